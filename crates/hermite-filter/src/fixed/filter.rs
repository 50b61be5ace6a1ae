//! The recursion over rows.

use super::belief::SeparableBelief;
use super::density::Prediction;
use super::hermite::{HermiteKernel, Length};
use super::kernel::SeparableKernel;
use super::posterior::Posterior;
use super::row_model::PreparedModel;
use state_space::{
    Belief, ErrorKind, Estimate, Filter, Form, Layout, Model, Result, Row, Stage, Warning,
};
use std::sync::Arc;

const DEFAULT_TOLERANCE: f64 = 1e-8;

/// The finite filter of a separable transition density: the paper's equations (5) and (6).
///
/// Beside the N coefficients it carries an envelope that bounds the distance to the exact density.
/// That gives each estimate's error, or [`Warning::NoBound`].
#[derive(Clone)]
pub struct SeparableFilter<'m, K> {
    current: Posterior<'m, K>,
    /// Where a step works, so that a failure leaves `current` alone.
    next: Posterior<'m, K>,
    has_started: bool,
    /// The error in sds past which an estimate carries a warning.
    tolerance: Option<f64>,
}

/// Celant and Di Masi's filter, for one state whose transition is normal with a bounded mean.
pub type FixedFilter<'m> = SeparableFilter<'m, HermiteKernel<'m>>;

fn check_layout(layout: &Layout) -> Result<()> {
    if layout.states().len() != 1 {
        return Err(ErrorKind::Unsupported {
            requirement: "a model of one state",
        }
        .into());
    }
    let mut observations = layout.entries_with_ids(Stage::Observation);
    match observations.find(|(_, entry)| entry.form() == Form::Exact) {
        Some((id, _)) => Err(layout.error_in(
            id,
            ErrorKind::Unsupported {
                requirement: "observations with noise",
            },
        )),
        None => Ok(()),
    }
}

impl<'m> FixedFilter<'m> {
    /// A filter with enough terms for a tolerance of 1e-8. Fails, and says why, unless the model suits.
    ///
    /// Kinks that the model does not declare cost time, since the quadrature has to find them.
    pub fn new(model: impl Model + 'm) -> Result<Self> {
        check_layout(model.layout())?;
        let model: Arc<dyn Model + 'm> = Arc::new(model);
        let kernel = HermiteKernel::new(Arc::clone(&model), Length::Tolerance(DEFAULT_TOLERANCE))?;
        Ok(Self::assemble(model, kernel, Some(DEFAULT_TOLERANCE)))
    }

    /// Uses this many terms, in place of a tolerance, and starts the series again.
    pub fn with_terms(self, terms: usize) -> Result<Self> {
        if !(1..=HermiteKernel::MAX_TERMS).contains(&terms) {
            let (option, expected) = ("the number of terms", "from 1 to 500");
            return Err(ErrorKind::BadOption {
                option,
                expected,
                value: terms as f64,
            }
            .into());
        }
        Ok(self.with_length(Length::Terms(terms), None))
    }

    /// Chooses the terms so that the error stays below this many posterior sds, with a warning where it
    /// does not, and starts the series again.
    pub fn with_tolerance(self, tolerance: f64) -> Result<Self> {
        if !(tolerance > 0.0 && tolerance < 1.0) {
            let (option, expected) = ("the tolerance", "between 0 and 1");
            return Err(ErrorKind::BadOption {
                option,
                expected,
                value: tolerance,
            }
            .into());
        }
        Ok(self.with_length(Length::Tolerance(tolerance), Some(tolerance)))
    }

    fn with_length(mut self, length: Length, tolerance: Option<f64>) -> Self {
        self.current.density.kernel.set_length(length);
        self.next.density.kernel.set_length(length);
        Self {
            tolerance,
            has_started: false,
            ..self
        }
    }
}

impl<'m, K: SeparableKernel> SeparableFilter<'m, K> {
    /// A filter with the initial and observation laws of `model`, and `kernel` in place of its transition.
    pub fn from_kernel(model: impl Model + 'm, kernel: K) -> Result<Self> {
        check_layout(model.layout())?;
        Ok(Self::assemble(Arc::new(model), kernel, None))
    }

    fn assemble(model: Arc<dyn Model + 'm>, kernel: K, tolerance: Option<f64>) -> Self {
        let current = Posterior::new(PreparedModel::new(model), kernel);
        Self {
            next: current.clone(),
            current,
            has_started: false,
            tolerance,
        }
    }

    /// The kernel of the latest move.
    pub fn kernel(&self) -> &K {
        &self.current.density.kernel
    }

    /// The paper's d: the latest row's prediction was Σ dₙ φₙ. `None` before the second row.
    pub fn coefficients(&self) -> Option<&[f64]> {
        let density = &self.current.density;
        (self.has_started && density.initial.is_none()).then_some(&density.prediction.coefficients)
    }

    /// The paper's matrix B(y) of equation (6c), as its rows: Bᵢⱼ = ∫ φᵢ p(y | x) ψⱼ dx.
    ///
    /// The φᵢ and y are those of `row`, and the ψⱼ those of the move into `next`. The
    /// [`coefficients`](Self::coefficients) at `next` are proportional to those at `row` times B. The
    /// filter itself never forms it, since that costs N steps.
    pub fn matrix(&self, row: &Row<'_>, next: &Row<'_>) -> Result<Vec<Vec<f64>>> {
        let layout = self.current.density.prepared.model.layout();
        layout.check_row(row, Stage::Transition)?;
        layout.check_row(next, Stage::Transition)?;
        let (mut posterior, mut kernel) = (self.current.clone(), self.kernel().clone());
        posterior
            .density
            .kernel
            .prepare(row)
            .map_err(|error| error.at_row(row.index()))?;
        kernel
            .prepare(next)
            .map_err(|error| error.at_row(next.index()))?;
        let terms = posterior.density.kernel.terms();
        let mut projected = Prediction::default();
        let rows = (0..terms).map(|i| {
            let ln_scale = posterior.condition_term(i, row, self.undefined_share())?;
            posterior.project(&mut kernel, &mut projected)?;
            Ok(projected
                .coefficients
                .iter()
                .map(|entry| entry * ln_scale.exp())
                .collect())
        });
        rows.collect::<Result<_>>()
            .map_err(|error| error.at_row(row.index()))
    }

    fn undefined_share(&self) -> f64 {
        self.tolerance.unwrap_or(DEFAULT_TOLERANCE)
    }

    /// Finds the belief at `row` in `next`.
    fn advance(&mut self, row: &Row<'_>) -> Result<()> {
        let layout = self.current.density.prepared.model.layout();
        if self.has_started {
            layout.check_row(row, Stage::Transition)?;
            self.next.follow(&mut self.current, row)?;
        } else {
            layout.check_row(row, Stage::Initial)?;
            self.next.start(row)?;
        }
        self.next.condition(row, self.undefined_share())?;
        let estimate = &mut self.next.estimate;
        if let (Some(error), Some(tolerance)) = (estimate.error(0), self.tolerance)
            && error > tolerance * estimate.sd(0) + 4.0 * f64::EPSILON * estimate.mean()[0].abs()
        {
            let cause = "the bound has grown with the rows, an unlikely observation or rounding in the series";
            estimate.set_warning(Some(Warning::ToleranceNotMet { cause }));
        }
        Ok(())
    }
}

impl<K: SeparableKernel> Filter for SeparableFilter<'_, K> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.advance(row)
            .map_err(|error| error.at_row(row.index()))?;
        std::mem::swap(&mut self.current, &mut self.next);
        self.has_started = true;
        Ok(&self.current.estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        let nothing = vec![None; row.observations().len()];
        self.advance(&row.with_observations(&nothing))
            .map_err(|error| error.at_row(row.index()))?;
        Ok(Box::new(SeparableBelief::new(
            &self.next,
            self.undefined_share(),
        )))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        self.has_started
            .then(|| Box::new(SeparableBelief::new(&self.current, self.undefined_share())) as _)
    }

    fn reset(&mut self) {
        self.has_started = false;
    }
}
