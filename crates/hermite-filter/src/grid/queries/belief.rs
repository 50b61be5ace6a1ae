//! Quantiles, densities and expectations of a belief, each checked between the two filters of the pair.

use std::borrow::Borrow;
use std::cell::OnceCell;

use state_space::{Belief, ErrorKind, Estimate, Result, StateFunction, States};

use crate::grid::model::warped::WarpedModel;
use crate::grid::pair::CoarseFinePair;
use crate::grid::queries::expectation::{QUERY_ALLOWANCE, expectation};
use crate::grid::queries::marginal::MarginalDensity;

/// Margin: the gap in probability that is always allowed between interpolated beliefs. Replays aim at their
/// moments alone, so their shapes can differ by more than the tolerance.
const SHAPE_GAP: f64 = 1e-5;

/// Twins, owned or borrowed, with the marginals that have been asked for so far.
pub(crate) struct GridBelief<'a, T> {
    model: &'a WarpedModel<'a>,
    pair: T,
    estimate: Estimate,
    marginals: [OnceCell<Result<MarginalDensity>>; 3],
}

impl<'a, T: Borrow<CoarseFinePair>> GridBelief<'a, T> {
    pub(crate) fn new(model: &'a WarpedModel<'a>, pair: T, estimate: Estimate) -> Self {
        Self {
            model,
            pair,
            estimate,
            marginals: Default::default(),
        }
    }

    /// `None` for a state that is known exactly.
    fn marginal(&self, state: usize) -> Result<Option<&MarginalDensity>> {
        if state >= self.estimate.mean().len() {
            let (option, expected) = ("the state's number", "below the number of states");
            return Err(ErrorKind::BadOption {
                option,
                expected,
                value: state as f64,
            }
            .into());
        }
        let [coarse, posterior] = &self.pair.borrow().posteriors;
        if posterior.integrand.prior.chart.axes.row(state).amax() == 0.0 {
            return Ok(None);
        }
        let marginal = self.marginals[state].get_or_init(|| {
            let marginal = MarginalDensity::new(self.model, posterior, state)?;
            // A sinc keeps the moments of detail that is finer than its cells, but not the shape.
            let gap = match posterior.integrand.has_sinc() {
                true => marginal.distance(&MarginalDensity::new(self.model, coarse, state)?),
                false => 0.0,
            };
            let allowed = self.allowed_error();
            if marginal.error > allowed || gap > allowed.max(SHAPE_GAP) {
                return Err(ErrorKind::NoConvergence {
                    procedure: "the marginal density",
                }
                .into());
            }
            Ok(marginal)
        });
        marginal.as_ref().map(Some).map_err(Clone::clone)
    }

    /// The relative error past which an answer is refused: well above the tolerance and the means' error.
    fn allowed_error(&self) -> f64 {
        let states = (0..self.estimate.mean().len()).filter(|&state| self.estimate.sd(state) > 0.0);
        let errors =
            states.filter_map(|state| Some(self.estimate.error(state)? / self.estimate.sd(state)));
        QUERY_ALLOWANCE
            * errors.fold(
                self.pair.borrow().posteriors[1]
                    .precision
                    .tolerance
                    .max(1e-12),
                f64::max,
            )
    }
}

impl<T: Borrow<CoarseFinePair>> Belief for GridBelief<'_, T> {
    fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        state_space::check_probability(probability)?;
        match self.marginal(state)? {
            Some(marginal) => Ok(self.model.warps[state].state(marginal.quantile(probability)?)),
            None => Ok(self.estimate.mean()[state]),
        }
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        if points.len() != out.len() {
            let (expected, found) = (points.len(), out.len());
            return Err(ErrorKind::SizeMismatch {
                quantity: "the densities",
                expected,
                found,
            }
            .into());
        }
        let quantity = "the density of a state that is known exactly";
        let marginal = self
            .marginal(state)?
            .ok_or(ErrorKind::DoesNotExist { quantity })?;
        let warp = self.model.warps[state];
        for (out, &point) in out.iter_mut().zip(points) {
            let value = warp.value(point);
            *out = match marginal.density(value) {
                0.0 => 0.0,
                density => density * (-warp.ln_slope(value)).exp(),
            };
        }
        Ok(())
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        expectation(
            self.model,
            &self.pair.borrow().posteriors,
            &mut |values, out| {
                function(States::new(&self.model.states(values), values.len()), out);
            },
            self.allowed_error(),
        )
    }
}
