//! Solving a diffusion's equations from one row to the next.

use numerics::{DormandPrince, OdeError};
use state_space::{Differentiable, ErrorKind, Result, Row};

pub(crate) const TOO_STIFF: ErrorKind = ErrorKind::NoConvergence {
    procedure: "the stiff or very long diffusion between these rows",
};

#[derive(Clone, Default)]
pub(crate) struct Flow {
    solver: DormandPrince,
    stops: Vec<f64>,
}

impl Flow {
    /// Carries `values` from the row before to `row`, stopping wherever the model turns sharply.
    ///
    /// `rate` is given the row with the running time. `allowed` writes the errors that a step may add.
    #[inline]
    pub(crate) fn solve(
        &mut self,
        model: &dyn Differentiable,
        row: &Row<'_>,
        values: &mut [f64],
        mut rate: impl FnMut(&Row<'_>, &[f64], &mut [f64]) -> Result<()>,
        mut allowed: impl FnMut(&[f64], &mut [f64]),
    ) -> Result<()> {
        model.turning_times(row, &mut self.stops);
        let mut start = 0.0;
        for stop in self.stops.iter().copied().chain([row.dt()]) {
            let mut fault = None;
            let rate = |elapsed: f64, values: &[f64], out: &mut [f64]| {
                let time = row.time() - row.dt() + (start + elapsed);
                fault = rate(&row.with_time(time, row.dt()), values, out).err();
                if fault.is_some() {
                    out.fill(f64::NAN);
                }
            };
            match self.solver.solve(values, stop - start, rate, &mut allowed) {
                Ok(()) => start = stop,
                Err(OdeError::Stalled { .. }) => {
                    return Err(fault.unwrap_or_else(|| ErrorKind::Explodes.into()));
                }
                Err(_) => return Err(TOO_STIFF.into()),
            }
        }
        Ok(())
    }
}
