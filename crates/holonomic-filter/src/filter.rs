//! The filter.

use pfaffian_ode::Method;
use state_space::{Belief, ErrorKind, Estimate, Filter, Gaussian, Result, Row, Stage, Warning};

use crate::integrand::Query;
use crate::online::{Anchors, Conditioning, Counts, FixedAnchors, Request};
use crate::plan::{Core, Plan};
use crate::quadrature::Quadrature;
use crate::{CompiledModel, Compiler, Derivation, SymbolicModel};

const DEFAULT_TOLERANCE: f64 = 1e-9;
/// So many sets of observed columns are remembered.
const MAX_PLANS: usize = 64;

/// Iori and Ohtsuka's filter. Its belief is Gaussian, and each step matches the exact mean and
/// covariance that follow from the last belief. That is not the optimal filter, so it states no error.
#[derive(Clone, Debug)]
pub struct HolonomicFilter {
    compiled: CompiledModel,
    /// The error allowed in one step, or `None` to integrate every row.
    tolerance: Option<f64>,
    patterns: Vec<Pattern>,
    /// Each with its integrand's key. Sets of columns that leave the same integral share one.
    stages: Vec<(String, OnlineStage)>,
    conditioning: Conditioning,
    estimate: Estimate,
    next: Estimate,
    has_started: bool,
    /// The time of the last row, if a row led to the belief.
    time: Option<f64>,
    counts: Counts,
}

/// How the rows that observe one set of columns are done.
#[derive(Clone, Debug)]
struct Pattern {
    stage: Stage,
    is_observed: Vec<bool>,
    plan: Plan,
    quadrature: Option<Quadrature>,
    online_stage: Option<usize>,
}

#[derive(Clone, Debug)]
enum OnlineStage {
    Lattice(Box<Anchors>),
    Fixed(Box<FixedAnchors>),
}

impl HolonomicFilter {
    /// Runs the offline stage with its default options. Fails if the model is outside the class.
    pub fn new(model: &SymbolicModel) -> Result<Self> {
        Ok(Self::from_compiled(Compiler::default().compile(model)?))
    }

    /// A filter whose offline stage is done.
    pub fn from_compiled(compiled: CompiledModel) -> Self {
        let estimate = Estimate::new(compiled.model.layout().states().len());
        Self {
            compiled,
            tolerance: Some(DEFAULT_TOLERANCE),
            patterns: Vec::new(),
            stages: Vec::new(),
            conditioning: Conditioning::default(),
            next: estimate.clone(),
            estimate,
            has_started: false,
            time: None,
            counts: Counts::default(),
        }
    }

    /// Sets the numerical error allowed in one step, 1e-9 by default: of a mean in sds, of a
    /// variance relatively, and of the log-likelihood. A row that would pass it falls back to quadrature.
    pub fn with_tolerance(self, tolerance: f64) -> Result<Self> {
        if !(tolerance > 0.0 && tolerance < 1.0) {
            return Err(ErrorKind::BadOption {
                option: "the tolerance",
                expected: "between 0 and 1",
                value: tolerance,
            }
            .into());
        }
        Ok(self.with_online_stage(Some(tolerance)))
    }

    /// Integrates every row at its own point, as the fallback does: the same filter without the
    /// Pfaffian system, to check or to time it against.
    #[must_use]
    pub fn with_quadrature_only(self) -> Self {
        self.with_online_stage(None)
    }

    fn with_online_stage(mut self, tolerance: Option<f64>) -> Self {
        self.patterns.clear();
        self.stages
            .retain(|(_, stage)| tolerance.is_some() && matches!(stage, OnlineStage::Fixed(_)));
        Self { tolerance, ..self }
    }

    /// Uses the paper's Algorithm 1 on rows that observe every column. `grid` gives values for each
    /// of the system's [variables](Derivation::variables), and every combination is an anchor. A row
    /// is carried from the nearest one whose segment misses the singular locus. Nothing controls the
    /// error and there is no fallback, so this is for reproducing the paper.
    pub fn with_fixed_anchors(mut self, grid: &[(&str, &[f64])], method: Method) -> Result<Self> {
        let model = &self.compiled.model;
        let plan = Plan::new(
            model,
            Stage::Transition,
            &vec![true; model.layout().observations().len()],
            self.compiled.compiler.route,
        )?;
        let core = plan.core.ok_or(ErrorKind::Unsupported {
            requirement: "a step that is not linear and Gaussian, to have anchors",
        })?;
        let anchors = FixedAnchors::new(&core.integrand, &self.derivation(&core)?, grid, method)?;
        self.patterns.clear();
        self.stages = vec![(core.integrand.key(), OnlineStage::Fixed(Box::new(anchors)))];
        Ok(Self {
            tolerance: self.tolerance.or(Some(DEFAULT_TOLERANCE)),
            ..self
        })
    }

    /// Replaces the belief, so that the next row takes a transition from it. The covariance is
    /// listed row by row.
    pub fn set_belief(&mut self, mean: &[f64], covariance: &[f64]) -> Result<()> {
        let states = self.estimate.mean().len();
        for (quantity, expected, found) in [
            ("the mean", states, mean.len()),
            ("the covariance", states * states, covariance.len()),
        ] {
            if expected != found {
                return Err(ErrorKind::SizeMismatch {
                    quantity,
                    expected,
                    found,
                }
                .into());
            }
        }
        if !mean.iter().all(|value| value.is_finite()) {
            return Err(ErrorKind::NotFinite {
                quantity: "the mean",
            }
            .into());
        }
        state_space::factor_semidefinite(
            covariance,
            &mut covariance.to_vec(),
            &mut vec![0; states],
        )
        .ok_or(ErrorKind::NotSemidefinite {
            quantity: "the covariance",
        })?;
        (self.estimate, self.has_started, self.time) = (Estimate::new(states), true, None);
        let (own_mean, own_covariance) = self.estimate.moments_mut();
        own_mean.copy_from_slice(mean);
        own_covariance.copy_from_slice(covariance);
        Ok(())
    }

    /// The offline stage's result.
    pub fn compiled(&self) -> &CompiledModel {
        &self.compiled
    }

    /// How the steps were answered. Like the anchors, these outlast a [`reset`](Filter::reset).
    pub fn counts(&self) -> Counts {
        self.counts
    }

    fn derivation(&self, core: &Core) -> Result<Derivation> {
        let key = core.integrand.key();
        match self
            .compiled
            .derivations
            .iter()
            .find(|derivation| derivation.key == key)
        {
            Some(derivation) => Ok(derivation.clone()),
            None => Derivation::new(core, true, &self.compiled.compiler.budget(), &|_| ())
                .map_err(|kind| self.compiled.model.layout().error_in(core.entry, kind)),
        }
    }

    #[cold]
    fn add_pattern(&mut self, stage: Stage, row: &Row<'_>) -> Result<usize> {
        let is_observed: Vec<bool> = row.observations().iter().map(Option::is_some).collect();
        let plan = Plan::new(
            &self.compiled.model,
            stage,
            &is_observed,
            self.compiled.compiler.route,
        )?;
        let mut online_stage = None;
        if let (Some(core), Some(tolerance), Stage::Transition) =
            (&plan.core, self.tolerance, stage)
        {
            let key = core.integrand.key();
            if !self.stages.iter().any(|(own, _)| *own == key) {
                let anchors = Anchors::new(&core.integrand, &self.derivation(core)?, tolerance);
                let anchors = anchors
                    .map_err(|kind| self.compiled.model.layout().error_in(core.entry, kind))?;
                self.stages
                    .push((key.clone(), OnlineStage::Lattice(Box::new(anchors))));
            }
            online_stage = self.stages.iter().position(|(own, _)| *own == key);
        }
        self.patterns.truncate(MAX_PLANS - 1);
        let quadrature = plan
            .core
            .as_ref()
            .map(|core| Quadrature::new(&core.integrand));
        self.patterns.push(Pattern {
            stage,
            is_observed,
            plan,
            quadrature,
            online_stage,
        });
        Ok(self.patterns.len() - 1)
    }

    /// Writes the belief after `row` to `self.next`, and returns the counts with this row in them.
    fn compute(&mut self, row: &Row<'_>) -> Result<Counts> {
        let stage = if self.has_started {
            Stage::Transition
        } else {
            Stage::Initial
        };
        self.compiled.model.layout().check_row(row, stage)?;
        row.check_follows(self.time)?;
        let fits = |pattern: &Pattern| {
            pattern.stage == stage
                && pattern
                    .is_observed
                    .iter()
                    .zip(row.observations())
                    .all(|(own, value)| *own == value.is_some())
        };
        let at = match self.patterns.iter().position(fits) {
            Some(known) => known,
            None => self.add_pattern(stage, row)?,
        };
        let (
            layout,
            Pattern {
                plan,
                quadrature,
                online_stage,
                ..
            },
        ) = (self.compiled.model.layout(), &mut self.patterns[at]);
        for scale in &plan.scales {
            let position = scale.law.argument_names().len() - 1;
            scale
                .law
                .check_argument(position, scale.value.value(row))
                .map_err(|kind| layout.error_in(scale.entry, kind))?;
        }
        let mut counts = Counts {
            rows: self.counts.rows + 1,
            ..self.counts
        };
        let request: &mut Request<'_> = &mut |query: &Query<'_>| {
            let mut made = 0;
            let carried = match online_stage.map(|at| &mut self.stages[at].1) {
                Some(OnlineStage::Lattice(anchors)) => anchors.carry(query, &mut made),
                Some(OnlineStage::Fixed(anchors)) => Some(anchors.carry(query)?),
                None => None,
            };
            counts.new_anchors += usize::from(made > 0);
            counts.quadratures += made + usize::from(carried.is_none());
            counts.carried += usize::from(carried.is_some());
            counts.fallbacks += usize::from(carried.is_none() && stage == Stage::Transition);
            carried.map_or_else(
                || {
                    quadrature
                        .as_mut()
                        .expect("only a plan with a core asks")
                        .moments(query)
                },
                Ok,
            )
        };
        let previous = self.has_started.then_some(&self.estimate);
        let is_rough =
            self.conditioning
                .step(layout, plan, row, previous, request, &mut self.next)?;
        self.next
            .set_warning(is_rough.then_some(Warning::ToleranceNotMet {
                cause: "rounding in the model's formulas limited the quadrature",
            }));
        Ok(counts)
    }
}

impl Filter for HolonomicFilter {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.counts = self
            .compute(row)
            .map_err(|error| error.at_row(row.index()))?;
        std::mem::swap(&mut self.estimate, &mut self.next);
        (self.has_started, self.time) = (true, Some(row.time()));
        Ok(&self.estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        let nothing = vec![None; row.observations().len()];
        self.compute(&row.with_observations(&nothing))
            .map_err(|error| error.at_row(row.index()))?;
        Ok(Box::new(Gaussian::new(self.next.clone())))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        self.has_started
            .then(|| Box::new(Gaussian::new(self.estimate.clone())) as Box<dyn Belief>)
    }

    fn reset(&mut self) {
        (self.has_started, self.time) = (false, None);
    }
}
