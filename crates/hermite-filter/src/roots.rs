//! Finding kinks and edges along a line, as the roots of functions that change sign there.

/// Appends the values of some functions at the given points, one function after another.
pub(crate) type Functions<'a> = dyn FnMut(&[f64], &mut Vec<f64>) + 'a;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Root {
    pub at: f64,
    /// The distance over which the function changes by 1 there, from the samples beside it.
    pub width: f64,
}

/// The indices of the values that have reached or crossed zero since the value before.
#[inline]
pub(crate) fn sign_changes(values: &[f64]) -> impl Iterator<Item = usize> {
    (1..values.len()).filter(|&index| {
        let (before, after) = (values[index - 1], values[index]);
        before < 0.0 && after >= 0.0 || before > 0.0 && after <= 0.0
    })
}

/// The roots of one of `functions` that its `values` at ascending `points` bracket, each to the share
/// `resolution` of its bracket. A bracket in which the function is undefined gives none.
pub(crate) fn locate(
    (points, values): (&[f64], &[f64]),
    (functions, function): (&mut Functions<'_>, usize),
    resolution: f64,
    buffer: &mut Vec<f64>,
) -> impl Iterator<Item = Root> {
    sign_changes(values).filter_map(move |index| {
        let (low, high) = (points[index - 1], points[index]);
        let value = |point: f64| {
            buffer.clear();
            functions(&[point], buffer);
            buffer[function]
        };
        let at = numerics::find_root(value, low, high, resolution * (high - low)).ok()?;
        let width = (high - low) / (values[index] - values[index - 1]).abs();
        Some(Root { at, width })
    })
}

/// Samples functions and [locates](locate) their roots, in memory that it keeps.
#[derive(Clone, Debug, Default)]
pub(crate) struct RootScanner {
    values: Vec<f64>,
    buffer: Vec<f64>,
    roots: Vec<Root>,
}

impl RootScanner {
    /// At most `limit` roots of each function.
    pub(crate) fn scan(
        &mut self,
        points: &[f64],
        (resolution, limit): (f64, usize),
        functions: &mut Functions<'_>,
    ) -> &[Root] {
        self.values.clear();
        self.roots.clear();
        functions(points, &mut self.values);
        for (function, values) in self.values.chunks_exact(points.len()).enumerate() {
            let roots = locate(
                (points, values),
                (functions, function),
                resolution,
                &mut self.buffer,
            );
            self.roots.extend(roots.take(limit));
        }
        &self.roots
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_on_a_sample_counts_once_and_an_undefined_bracket_gives_none() {
        let functions = &mut |points: &[f64], out: &mut Vec<f64>| {
            out.extend(points.iter().map(|x| x * x - 2.0));
            out.extend(points.iter().map(|x| 4.0 * (x - 1.0)));
            out.extend(points.iter().map(|x| (x - 0.5).sqrt() - 0.1));
        };
        let mut scanner = RootScanner::default();
        let roots = scanner.scan(&[-2.0, 0.0, 1.0, 2.0], (0.0, 9), functions);
        assert_eq!((roots.len(), roots[2].at, roots[2].width), (3, 1.0, 0.25));
        assert!((roots[0].at + 2_f64.sqrt()).abs() + (roots[1].at - 2_f64.sqrt()).abs() < 2e-15);
    }
}
