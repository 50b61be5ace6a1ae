//! A coarse filter and a fine one, whose gap measures the error.
//!
//! The two share no nodes, and each carries its own errors from row to row through the true dynamics.
//! So their gap shrinks as the filter forgets, and grows when an unlikely observation lifts a tail.

use state_space::{Estimate, Model, Result, Warning};

use crate::control::{Diagnosis, Refinement, TailBound};
use crate::grid::geometry::vector::Vector;
use crate::grid::model::warped::WarpedModel;
use crate::grid::precision::Precision;
use crate::grid::quadrature::posterior::{GridPosterior, PosteriorMoments};
use crate::grid::threads;
use crate::grid::update::integrand::Integrand;

/// Margin: the fine filter's error is at most this many gaps if it is at most 2/3 of the coarse one's.
const GAP_FACTOR: f64 = 2.0;
/// Margin: the two filters can cross by chance, so this share of the last row's gap still counts.
const GAP_CARRY: f64 = 0.4;
/// Margin: mass at the cut lies up to about this many sds from the mean.
const CUT_DISTANCE: f64 = 10.0;
/// Margin: the bound on cut tails may take this share of the tolerance.
const TAIL_SHARE: f64 = 0.25;
/// Margins: the rounding of a mean and of a log-likelihood, relative to their size, which is no gap.
const MEAN_ROUNDING: f64 = 64.0 * f64::EPSILON;
const LOG_ROUNDING: f64 = 16.0 * f64::EPSILON;
/// Margins: the share of a row's rounding that the next still has, and the multiple of it that is allowed.
const ROUNDING_CARRY: f64 = 0.9;
const ROUNDOFF_FACTOR: f64 = 8.0;
/// Speed: a row that lifts a tail this far beyond the extra depth has used up the spare depth.
const SPARE_LIFT: f64 = 8.0;
/// Speed: a gap within this factor of what the row makes of the last one was handed on, and is not new.
const INHERITED_GROWTH: f64 = 10.0;
/// Speed: the rows that forget an error when noise blurs every direction, and when it does not.
const MEMORY_ROWS: [usize; 2] = [6, 16];

/// How large a pair's error is, and what points to its cause.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ErrorSymptoms {
    /// The error over what it may be.
    pub excess: f64,
    /// The most nats by which the row has raised a tail against the peak.
    pub tail_lift: f64,
    /// How many nats the bound on cut tails is above its share of the tolerance. Negative when it is met.
    pub tail_shortfall: f64,
    /// Whether either is more than the depth allows for, and whether the peak itself lies against the cut.
    pub is_too_shallow: bool,
    pub is_pressed: bool,
    /// Whether the gap is no more than the row would make of the gap before it.
    pub is_inherited: bool,
    pub is_over_budget: bool,
    /// The rows after which an error is likely to be forgotten.
    pub memory: usize,
    pub bytes: usize,
}

impl ErrorSymptoms {
    pub(crate) fn diagnosis(&self) -> Diagnosis {
        Diagnosis {
            excess: self.excess,
            missing_depth: self.tail_shortfall.max(0.0),
            is_truncated: self.is_too_shallow,
        }
    }
}

#[derive(Debug)]
pub(crate) struct CoarseFinePair {
    /// The coarse one, then the fine one.
    pub posteriors: [GridPosterior; 2],
    moments: [PosteriorMoments; 2],
    pub refinement: Refinement,
    pub tail_bound: TailBound,
    /// The rounding that the belief has met lately, as a share of its width.
    rounding: f64,
    /// What still counts of the gaps at the rows before.
    earlier_gap: f64,
}

/// Gives one filter's integrand, and the hint for [`GridPosterior::summarise`].
type MakeIntegrand<'a> = dyn Fn(usize, &Precision) -> Result<(Integrand, Vector)> + Sync + 'a;

impl CoarseFinePair {
    pub(crate) fn new(
        model: &WarpedModel<'_>,
        tolerance: f64,
        refinement: Refinement,
        make: &MakeIntegrand<'_>,
    ) -> Result<Self> {
        let precisions = Precision::pair(tolerance, refinement);
        let [coarse, fine] = threads::for_pair(|member| {
            let (integrand, spacing_hint) = make(member, &precisions[member])?;
            let mut posterior = GridPosterior::new(model, integrand, &precisions[member])?;
            let moments = posterior.summarise(model, &spacing_hint)?;
            Ok((posterior, moments))
        })?;
        Ok(Self {
            rounding: fine.1.rounding,
            posteriors: [coarse.0, fine.0],
            moments: [coarse.1, fine.1],
            refinement,
            tail_bound: TailBound::default(),
            earlier_gap: 0.0,
        })
    }

    /// Remembers the pair from which this one came.
    pub(crate) fn after(mut self, before: &Self) -> Self {
        self.rounding = self.rounding.max(ROUNDING_CARRY * before.rounding);
        self.earlier_gap = GAP_CARRY * before.gap().max(before.earlier_gap);
        self
    }

    pub(crate) fn bytes(&self) -> usize {
        self.posteriors.iter().map(GridPosterior::bytes).sum()
    }

    /// The initial density is exact, and has no cut for a row to lift.
    fn tail_lift(&self) -> f64 {
        let fine = &self.posteriors[1];
        fine.integrand
            .prior
            .cell_density()
            .map_or(0.0, |_| fine.support.tail_lift)
    }

    fn tail_shortfall(&self) -> f64 {
        self.tail_bound.log_mass() - (TAIL_SHARE * self.posteriors[1].precision.tolerance).ln()
    }

    /// Whether no run of surprising rows is under way.
    pub(crate) fn is_tail_quiet(&self) -> bool {
        self.tail_shortfall() < -SPARE_LIFT
    }

    pub(crate) fn symptoms(&self) -> ErrorSymptoms {
        let (tail_lift, tail_shortfall, gap) =
            (self.tail_lift(), self.tail_shortfall(), self.gap());
        let beyond_depth = tail_lift - self.refinement.extra_depth;
        let cells = self.posteriors[1].integrand.prior.cell_density();
        ErrorSymptoms {
            excess: (GAP_FACTOR * gap + self.unseen()) / self.allowance(),
            tail_lift,
            tail_shortfall,
            is_too_shallow: beyond_depth > SPARE_LIFT || tail_shortfall > 0.0,
            is_pressed: beyond_depth > self.posteriors[0].precision.accuracy,
            is_inherited: gap < INHERITED_GROWTH * self.earlier_gap * (2.0 * tail_lift).exp(),
            is_over_budget: self.moments.iter().any(|moments| moments.is_over_budget),
            memory: MEMORY_ROWS[usize::from(cells.is_some_and(|density| density.cells.has_sinc()))],
            bytes: self.bytes(),
        }
    }

    /// The largest difference in a mean or an sd, in sds, or in the log-likelihood.
    fn gap(&self) -> f64 {
        let [coarse, fine] = &self.moments;
        let differences = (coarse.mean - fine.mean)
            .abs()
            .sup(&((coarse.sd - fine.sd).abs() * 0.5));
        let beyond_rounding = differences - fine.mean.abs() * MEAN_ROUNDING;
        let in_sds =
            beyond_rounding.zip_map(
                &fine.sd,
                |difference, sd| if sd > 0.0 { difference / sd } else { 0.0 },
            );
        let is_filtered = self.posteriors[1].integrand.future.is_empty();
        let in_mass = (coarse.ln_mass - fine.ln_mass).abs() - LOG_ROUNDING * fine.ln_mass.abs();
        in_sds
            .max()
            .max(if is_filtered { in_mass } else { 0.0 })
            .max(0.0)
    }

    /// The error, in sds, that neither filter can see: mass beyond the cuts of both, and the fine one's aim.
    fn unseen(&self) -> f64 {
        let precision = self.posteriors[1].loosest();
        let prior = &self.posteriors[1].integrand.prior.precision;
        let lifted = self.tail_lift() - precision.depth.min(prior.depth);
        CUT_DISTANCE * (lifted.min(0.0).exp() + (-precision.accuracy).exp())
            + self.tail_bound.log_mass().min(CUT_DISTANCE.ln()).exp()
    }

    /// What the error may be, in sds: the tolerance, unless rounding stands in its way.
    fn allowance(&self) -> f64 {
        self.posteriors[1].precision.tolerance + ROUNDOFF_FACTOR * (self.rounding + MEAN_ROUNDING)
    }

    pub(crate) fn estimate(&self, model: &WarpedModel<'_>) -> Estimate {
        let states = model.layout().states().len();
        let [coarse, fine] = &self.moments;
        let mut estimate = Estimate::new(states);
        let (mean, covariance) = estimate.moments_mut();
        mean.copy_from_slice(&fine.mean.as_slice()[..states]);
        for (at, value) in covariance.iter_mut().enumerate() {
            let (row, column) = (at / states, at % states);
            *value = fine.covariance[(row.max(column), row.min(column))];
        }
        let error = GAP_FACTOR * self.gap().max(self.earlier_gap) + self.unseen();
        for state in 0..states {
            let own = (coarse.mean[state] - fine.mean[state]).abs();
            let rounding =
                fine.sd[state] * self.rounding + 2.0 * f64::EPSILON * fine.mean[state].abs();
            estimate.set_error(state, Some((error * fine.sd[state]).max(own) + rounding));
        }
        if self.posteriors[1].integrand.row.is_some() {
            estimate.set_log_likelihood(fine.ln_mass);
        }
        estimate.set_warning(
            (error > self.allowance()).then(|| Warning::ToleranceNotMet {
                cause: self.cause(),
            }),
        );
        estimate.set_log_likelihood_error(Some(error));
        if self.posteriors.iter().any(|posterior| {
            posterior.support.hides_feature || posterior.integrand.prior.hides_feature
        }) {
            (0..states).for_each(|state| estimate.set_error(state, None));
            let cause = "a formula has a feature that is too narrow for the budget of nodes";
            estimate.set_warning(Some(Warning::NoBound { cause }));
        }
        estimate
    }

    fn cause(&self) -> &'static str {
        let symptoms = self.symptoms();
        if symptoms.is_too_shallow {
            "the observations lie too far out in the belief's tail"
        } else if symptoms.is_over_budget {
            "the belief needs more nodes than the budget allows"
        } else {
            "replaying the recent rows with more nodes did not settle the belief"
        }
    }
}
