//! The coefficients of affine arguments, from values alone.

use crate::{EntryId, Evaluator, Model, Row, States};

impl Evaluator {
    /// Writes to `out`, for each argument of a prepared entry, its value at the origin and then its slope
    /// along each state. This is exact for an [`Affine`](crate::Dependence::Affine) argument, and
    /// meaningless for a general one.
    pub fn affine_coefficients<M: Model + ?Sized>(
        &mut self,
        model: &M,
        entry: EntryId,
        row: &Row<'_>,
        out: &mut Vec<f64>,
    ) {
        self.leading_coefficients(model, entry, row, usize::MAX, out);
    }

    /// The same for the first `count` arguments.
    pub(crate) fn leading_coefficients<M: Model + ?Sized>(
        &mut self,
        model: &M,
        entry: EntryId,
        row: &Row<'_>,
        count: usize,
        out: &mut Vec<f64>,
    ) {
        /// 2²⁰⁰: so far out that no intercept blurs a slope, and exact to divide by.
        const FAR: f64 = f64::from_bits((1023 + 200) << 52);
        let states = model.layout().states().len();
        let points = states + 1;
        out.clear();
        out.resize(states * points, 0.0);
        for state in 0..states {
            out[state * points + state + 1] = FAR;
        }
        let arguments = self.arguments(model, entry, row, States::new(out, points));
        out.clear();
        for values in (0..arguments.count().min(count)).map(|argument| arguments.get(argument)) {
            out.push(values.at(0));
            out.extend((1..points).map(|point| (values.at(point) - values.at(0)) / FAR));
        }
    }
}
