//! Notices when a functional is the small difference of large numbers.

use state_space::{Estimate, Warning};

use super::exponent::Series;
use super::passage::Passage;
use super::summary::product_term;
use super::system::{Coefficients, System};

/// The share of a cancelled quantity that rounding may leave behind.
const RESIDUE: f64 = 4.0 * f64::EPSILON;
/// The rounding, in sds, that is worth a warning.
const NOTICEABLE: f64 = 1e-8;

/// For each functional, how much has cancelled so far in its mean and in its variance.
#[derive(Clone, Debug, Default)]
pub(super) struct Rounding {
    pub cancelled: Vec<[f64; 2]>,
}

/// The sizes of a functional's mean and variance where all noises are 0.
pub(super) fn central_sizes(series: &Series, belief: &Passage, number: usize) -> [f64; 2] {
    let corner = |term| belief.exponent.row(term, 0)[0].abs();
    [
        0.5 * corner(1 + number),
        corner(product_term(series, number, number)),
    ]
}

impl Rounding {
    /// Counts what the row's readings took from the [`central_sizes`] that there were `before` them.
    pub(crate) fn count_readings(
        &mut self,
        series: &Series,
        before: &[[f64; 2]],
        belief: &Passage,
    ) {
        for (number, (cancelled, before)) in self.cancelled.iter_mut().zip(before).enumerate() {
            let after = central_sizes(series, belief, number);
            (0..2).for_each(|at| cancelled[at] += (before[at] - after[at]).max(0.0));
        }
    }

    /// Counts what cancels in a drift such as (a − b)², when a and b are vague and their difference is not.
    pub(crate) fn count_drifts(
        &mut self,
        (system, coefficients): (&System, &Coefficients),
        gap: f64,
        estimate: &Estimate,
    ) {
        let states = estimate.mean().len();
        for (cancelled, form) in self.cancelled.iter_mut().zip(&coefficients.forms) {
            let (mut sizes, mut sum) = (0.0, 0.0);
            for (i, state) in (1..).zip(&system.gaussian) {
                for (j, other) in (1..).zip(&system.gaussian) {
                    let term = form[(i, j)] * estimate.covariance()[state * states + other];
                    (sizes, sum) = (sizes + term.abs(), sum + term);
                }
            }
            cancelled[0] += gap * (sizes - sum.abs());
        }
    }

    /// Sets the errors, which are 0 unless there is a warning.
    pub(crate) fn report(&self, system: &System, estimate: &mut Estimate) {
        estimate.set_warning(None);
        (0..estimate.mean().len()).for_each(|state| estimate.set_error(state, Some(0.0)));
        for (&state, cancelled) in system.functionals.iter().zip(&self.cancelled) {
            let (sd, [mean, variance]) = (estimate.sd(state), cancelled.map(|it| RESIDUE * it));
            if mean > NOTICEABLE * sd || variance > NOTICEABLE * sd * sd {
                let cause = "a functional is the small difference of large numbers; \
                             make the start less vague, or centre the states";
                estimate.set_error(state, Some(mean));
                estimate.set_warning(Some(Warning::ToleranceNotMet { cause }));
            }
        }
    }
}
