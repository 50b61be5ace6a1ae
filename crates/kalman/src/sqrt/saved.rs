//! A belief to and from the form in which it is stored.

use state_space::{Result, SavedBelief, Series, StateLaw};

use super::{Array, SqrtGaussian};

impl SqrtGaussian {
    pub(crate) fn save(&self) -> SavedBelief {
        let states = 0..self.mean.len();
        let flat = states.clone().filter(|_| self.is_diffuse());
        let law = StateLaw::Gaussian {
            mean: self.mean.clone(),
            root: states.flat_map(|i| self.loadings(i)).copied().collect(),
            diffuse: flat.flat_map(|i| self.flat.row(i)).copied().collect(),
        };
        SavedBelief::new(Some(law), Series::new())
            .with_hint("mean residue", self.residue.clone())
            .with_hint("mean peaks", self.peaks.clone())
    }

    /// Becomes the `law` of `saved`.
    pub(crate) fn resume(&mut self, law: &StateLaw, saved: &SavedBelief) -> Result<()> {
        law.check(self.mean.len())?;
        let StateLaw::Gaussian {
            mean,
            root,
            diffuse,
        } = law
        else {
            return Err(law.unsupported());
        };
        self.set(mean, root, diffuse);
        for (name, values) in [
            ("mean residue", &mut self.residue),
            ("mean peaks", &mut self.peaks),
        ] {
            if let Some(hint) = saved.hint(name)
                && hint.len() == values.len()
                && kalman_core::dense::is_finite(hint)
            {
                values.copy_from_slice(hint);
            }
        }
        Ok(())
    }

    /// Becomes `mean + root z + flat δ`. Both matrices have a row for each state, and any width.
    pub(crate) fn set(&mut self, mean: &[f64], root: &[f64], flat: &[f64]) {
        let n = mean.len();
        self.forget();
        self.mean.copy_from_slice(mean);
        let fill = |array: &mut Array, first: usize, values: &[f64], least: usize| {
            let width = values.len() / n;
            array.reset(n, first + width.max(least));
            (0..n).for_each(|i| {
                array.row_mut(i)[first..][..width].copy_from_slice(&values[i * width..][..width])
            });
        };
        fill(&mut self.factor, 1, root, n);
        self.narrow();
        if !flat.is_empty() {
            fill(&mut self.flat, 0, flat, 0);
        }
    }
}
