//! The filter: select parents, move and weigh their children, and summarise.

use std::sync::Arc;

use sde_sim::{Plan, Stepping, stream};
use state_space::{
    Belief, Error, ErrorKind, Estimate, Evaluator, Features, Filter, Generator, Model, Result, Row,
    SavedBelief, Series, Stage, States,
};

use crate::belief::View;
use crate::guide::Guidance;
use crate::health::has_one_mode;
use crate::heavy_tails::RayTracer;
use crate::laplace::{Approximation, Guess, Solver};
use crate::marginal::Columns;
use crate::mover::{Job, Kernel, Mover};
use crate::population::Population;
use crate::resampling::{Selection, gather};
use crate::settings::{Purpose, Settings};
use crate::sums::normalise;
use crate::twist::Twist;
use crate::{Cloud, Proposal, Resampling};

/// What any particles take beyond the plain kinds of entry. A diffuse start has no draws, and needs Kalman filters.
const FEATURES: Features = Features::GENERAL_SENSORS
    .union(Features::GENERAL_STATE_LAWS)
    .union(Features::DISCRETE_STATES);
/// The share of an auxiliary filter's parents that are chosen without looking ahead, which bounds the
/// harm of a poor prediction.
const BLIND: f64 = 0.1;
/// The share of draws that a twist by one row leaves alone. It keeps alive the modes that the twist lacks.
const UNTWISTED: f64 = 0.15;

/// A particle filter, by default a bootstrap filter of 10,000 particles with seed 0.
///
/// An [`Estimate`]'s `error` is the Monte Carlo standard error of its mean, with the bias of a diffusion's
/// steps. Setting an option restarts the filter, and a bad option fails the next step.
#[derive(Clone)]
pub struct ParticleFilter<'m> {
    pub(crate) model: Arc<dyn Model + 'm>,
    pub(crate) settings: Settings,
    has_one_mode: bool,
    angles: Vec<usize>,
    /// The states and weights that stand in for the initial stage.
    given: Option<Arc<(Vec<f64>, Vec<f64>)>>,
    /// The layout of Rao-Blackwellised particles, if any state is linear.
    pub(crate) columns: Option<Arc<Columns>>,
    pub(crate) current: Population,
    /// Where a step works, so that a failure leaves `current` alone.
    next: Population,
    pub(crate) plan: Plan,
    /// The steps that the last transition took.
    pub(crate) steps_a_row: usize,
    mover: Mover,
    tracer: RayTracer,
    evaluator: Evaluator,
    selection: Selection,
    has_resampled: bool,
    /// The parents' states after resampling, and the children's log-weights before the row.
    sources: Vec<f64>,
    prior: Vec<f64>,
    scratch: Vec<f64>,
}

impl std::fmt::Debug for ParticleFilter<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (formatter.debug_struct("ParticleFilter"))
            .field("settings", &self.settings)
            .field("estimate", &self.cloud().map(Cloud::estimate))
            .finish_non_exhaustive()
    }
}

impl<'m> ParticleFilter<'m> {
    /// A filter before its first row. It takes every model, but for a diffuse start of a state that Kalman filters
    /// cannot carry or that a drawn state depends on. With a diffuse start, it is always Rao-Blackwellised.
    pub fn new(model: impl Model + 'm) -> Self {
        let settings = Settings::default();
        let population = Population::blank(&model, &[]);
        Self {
            columns: Columns::new(model.layout(), &[]).map(Arc::new),
            has_one_mode: has_one_mode(model.layout()),
            model: Arc::new(model),
            settings,
            angles: Vec::new(),
            given: None,
            current: population.clone(),
            next: population,
            plan: Plan::new(settings.stepping()),
            steps_a_row: 1,
            mover: Mover::default(),
            tracer: RayTracer::default(),
            evaluator: Evaluator::default(),
            selection: Selection::default(),
            has_resampled: false,
            sources: Vec::new(),
            prior: Vec::new(),
            scratch: Vec::new(),
        }
    }

    /// Sets the number of particles.
    #[must_use]
    pub fn with_particles(self, count: usize) -> Self {
        self.with(|settings| settings.count = count)
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        self.with(|settings| settings.seed = seed)
    }

    /// Chooses where new particles come from.
    #[must_use]
    pub fn with_proposal(self, proposal: Proposal) -> Self {
        self.with(|settings| settings.proposal = proposal)
    }

    /// Sets how parents are drawn.
    #[must_use]
    pub fn with_resampling(self, resampling: Resampling) -> Self {
        self.with(|settings| settings.resampling = resampling)
    }

    /// Resamples when the effective sample size is below this share of the particles: ½ by default.
    #[must_use]
    pub fn with_threshold(self, share: f64) -> Self {
        self.with(|settings| settings.threshold = share)
    }

    /// Sets how diffusions are crossed. By default the tolerance falls with the Monte Carlo error.
    #[must_use]
    pub fn with_stepping(self, stepping: Stepping) -> Self {
        self.with(|settings| settings.stepping = Some(stepping))
    }

    /// Says which states are angles in radians, equal when a full turn apart. Their estimates and quantiles are
    /// taken within half a turn of the mean, which lies in [−π, π]. The particles themselves are not wrapped.
    #[must_use]
    pub fn with_angles(mut self, states: &[usize]) -> Self {
        self.angles = states.to_vec();
        self.columns = Columns::new(self.model.layout(), states).map(Arc::new);
        self.with(|_| {})
    }

    /// Starts from these particles in place of the model's initial stage: they are the belief at the first row,
    /// before its observations. `states` is stored by coordinate, and the weights need not sum to 1.
    #[must_use]
    pub fn with_start(mut self, states: &[f64], weights: &[f64]) -> Self {
        self.given = Some(Arc::new((states.to_vec(), weights.to_vec())));
        self.with(|_| {})
    }

    /// The states that [`Proposal::RaoBlackwellised`] leaves to Kalman filters.
    pub fn linear_states(&self) -> &[usize] {
        self.columns
            .as_deref()
            .map_or(&[], |columns| &columns.linear)
    }

    /// The particles after the last step, or `None` before the first.
    pub fn cloud(&self) -> Option<&Cloud> {
        (self.current.steps > 0).then_some(&self.current.cloud)
    }

    /// Refuses a model that the filter does not take, as its first step would.
    pub fn check(&self) -> Result<()> {
        self.model.layout().check_features(self.features())
    }

    fn features(&self) -> Features {
        if self.has_diffuse_start() {
            Features::ALL
        } else {
            FEATURES
        }
    }

    pub(crate) fn has_diffuse_start(&self) -> bool {
        self.columns
            .as_ref()
            .is_some_and(|columns| columns.carries_diffuse)
    }

    /// The proposal that runs when `proposal` is asked for.
    pub(crate) fn effective(&self, proposal: Proposal) -> Proposal {
        if self.has_diffuse_start() {
            Proposal::RaoBlackwellised
        } else {
            proposal
        }
    }

    pub(crate) fn has_given_start(&self) -> bool {
        self.given.is_some()
    }

    /// The parent of each particle, if the last step resampled.
    pub(crate) fn parents(&self) -> Option<&[u32]> {
        self.has_resampled.then(|| self.selection.parents())
    }

    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        self.plan = Plan::new(self.settings.stepping());
        self.reset();
        self
    }

    /// Changes the options for the coming rows, without restarting.
    pub(crate) fn configure(&mut self, proposal: Proposal, count: usize, seed: u64) {
        self.settings = Settings {
            proposal,
            count,
            seed,
            ..self.settings
        };
    }

    /// Crosses diffusions as suits a standard error of `tolerance`, however many particles that takes.
    pub(crate) fn aim_steps_at(&mut self, tolerance: f64) {
        self.settings.stepping =
            Some(Stepping::default().with_tolerance((0.25 * tolerance).clamp(1e-3, 0.01)));
        (self.plan, self.steps_a_row) = (Plan::new(self.settings.stepping()), 1);
    }

    /// Finds how many steps the move to `row` will take. A failure is left for that step to report.
    pub(crate) fn preview(&mut self, row: &Row<'_>) {
        let (model, from) = (&*self.model, self.current.cloud.states());
        if model
            .layout()
            .check_row_accepting(row, Stage::Transition, self.features())
            .is_ok()
            && self
                .plan
                .prepare(model, Stage::Transition, row, from, &mut stream(0, &[]))
                .is_ok()
        {
            self.steps_a_row = self.plan.step_count();
        }
    }

    /// Steps with the noise drawn as `twist` says, if there is one. Until the last row of its approximation,
    /// the weights then hold the later rows too.
    pub(crate) fn step_with(
        &mut self,
        row: &Row<'_>,
        twist: Option<Twist<'_>>,
    ) -> Result<&Estimate> {
        self.advance(row, twist)
            .map_err(|error| error.at_row(row.index()))?;
        std::mem::swap(&mut self.current, &mut self.next);
        Ok(&self.current.cloud.estimate)
    }

    /// The Laplace approximation of `rows` after `population`.
    pub(crate) fn approximate(
        &self,
        population: &Population,
        rows: &[Row<'_>],
        guess: Guess,
    ) -> Result<Approximation> {
        crate::laplace::check(self.model.layout())?;
        let cloud = &population.cloud;
        let start = match population.steps {
            0 => Approximation::new(cloud.dimension()),
            _ => Approximation::after(cloud.estimate.mean(), cloud.estimate.covariance())?,
        };
        Solver::new(&*self.model, self.settings.stepping()).solve(
            start,
            rows,
            guess,
            crate::laplace::ROUGH,
        )
    }

    /// Fills `next` with the population at `row`.
    fn advance(&mut self, row: &Row<'_>, twist: Option<Twist<'_>>) -> Result<()> {
        let steps = self.current.steps;
        let stage = if steps == 0 {
            Stage::Initial
        } else {
            Stage::Transition
        };
        let columns = (self.columns.clone())
            .filter(|_| self.effective(self.settings.proposal) == Proposal::RaoBlackwellised);
        let n = self.current.cloud.dimension();
        self.settings
            .check(columns.as_ref().map_or(n, |columns| columns.width()))?;
        crate::cloud::check_states(&self.angles, n)?;
        self.model
            .layout()
            .check_row_accepting(row, stage, self.features())?;
        row.check_follows(self.current.time)?;
        let given = self.given.clone().filter(|_| steps == 0);
        let wants_twist = self.settings.proposal == Proposal::Twisted && row.is_observed();
        let single = (wants_twist && twist.is_none() && given.is_none())
            .then(|| {
                self.approximate(&self.current, &[*row], Guess::Filtered)
                    .ok()
            })
            .flatten();
        let twist = twist.or(single.as_ref().map(|single| single.twist(0, UNTWISTED)));
        let rng = &mut stream(self.settings.seed, &[steps, Purpose::Select as u64]);
        self.select(stage, row, twist, rng)?;

        let (model, next) = (&*self.model, &mut self.next);
        let (sources, prior) = match (stage, &given) {
            (_, Some(given)) => (&given.0[..], &self.prior),
            (Stage::Initial, _) => (&[][..], &self.prior),
            _ if self.has_resampled => (&self.sources[..], &self.prior),
            _ => (&self.current.cloud.states[..], &self.current.log_weights),
        };
        if twist.is_none() {
            (self.plan).prepare(model, stage, row, States::new(sources, prior.len()), rng)?;
        }
        let plan = twist.map_or(&self.plan, |twist| &twist.segment.plan);
        let before_is_diffuse = self.current.cloud.estimate.has_diffuse();
        let kernel = match (twist, columns.as_deref()) {
            _ if given.is_some() => Kernel::Stay,
            (Some(twist), _) => Kernel::Twisted(twist),
            (_, Some(columns)) if plan.law(model).is_some() => Kernel::Marginal(columns),
            _ if before_is_diffuse => {
                let requirement = "a linear diffusion that is constant between rows, until its diffuse start is fixed";
                return Err(ErrorKind::Unsupported { requirement }.into());
            }
            _ if self.settings.proposal != Proposal::Bootstrap && row.is_observed() => {
                Kernel::Guided(Guidance::Full)
            }
            _ => Kernel::Bootstrap,
        };
        let mut job = Job {
            model,
            plan,
            row,
            sources,
            source_columns: self.current.cloud.columns.as_deref(),
            prior,
            kernel,
            seed: self.settings.seed,
            step: steps,
        };
        let mut culprit = None;
        next.cloud.weights.resize(prior.len(), 0.0);
        let (log_total, effective_size) = loop {
            self.mover
                .run(&job, &mut next.cloud.states, &mut next.log_weights);
            self.mover.check_defined(model)?;
            if let Some(totals) = normalise(&mut next.log_weights, &mut next.cloud.weights) {
                break totals;
            }
            culprit = self.mover.impossible().or(culprit);
            // No free draw meets an exact observation, but one conditioned on it does.
            if !matches!(
                std::mem::replace(&mut job.kernel, Kernel::Guided(Guidance::Linear)),
                Kernel::Bootstrap
            ) {
                return Err(match culprit {
                    Some(entry) => model.layout().error_in(entry, ErrorKind::ZeroWeights),
                    None => Error::from(ErrorKind::ZeroWeights),
                });
            }
        };

        let (cloud, before) = (&mut next.cloud, &self.current.cloud);
        (next.steps, next.time) = (steps + 1, Some(row.time()));
        cloud.effective_size = effective_size;
        cloud.columns = columns
            .clone()
            .filter(|_| matches!(kernel, Kernel::Marginal(_)));
        let mut rays = std::mem::take(&mut cloud.rays);
        rays.clear();
        if given.is_none() {
            (self.tracer).trace(
                (model, plan, stage, row),
                (sources, cloud),
                &before.rays,
                &mut rays,
                rng,
            );
        }
        let log_likelihood = if row.is_observed() || twist.is_some() {
            log_total
        } else {
            0.0
        };
        let tail_index = |state| rays.tail_index(state, self.tracer.centre());
        cloud.follow(before, log_likelihood, tail_index, &mut self.scratch)?;
        cloud.rays = rays;
        if !self.has_one_mode && row.is_observed() && !cloud.estimate.has_diffuse() {
            self.evaluator.prepare(model, Stage::Observation, row);
            let count = cloud.gather_typical(&mut self.scratch);
            (cloud.health).test_readings(
                model,
                row,
                &mut self.evaluator,
                States::new(&self.scratch, count),
            );
        }
        for (state, carried) in cloud.health.carried.iter_mut().enumerate() {
            // Unlike the noise of different rows, the biases that were measured add up.
            let sd = Some(cloud.estimate.sd(state))
                .filter(|sd| sd.is_finite())
                .unwrap_or(0.0);
            *carried = (*carried + plan.bias(state, 0.0)).max(plan.bias(state, sd));
        }
        cloud.report();
        if stage == Stage::Transition {
            self.steps_a_row = plan.step_count();
        }
        Ok(())
    }

    /// Resamples if the weights have grown uneven, and passes the genealogy on.
    fn select(
        &mut self,
        stage: Stage,
        row: &Row<'_>,
        twist: Option<Twist<'_>>,
        rng: &mut Generator,
    ) -> Result<()> {
        let count = self.settings.count;
        let even = -(count as f64).ln();
        self.has_resampled = false;
        if stage == Stage::Initial {
            self.prior = match self.given.as_deref() {
                Some((states, weights)) => {
                    crate::cloud::log_weights_of(states, weights, self.next.cloud.dimension())?
                }
                None => vec![even; count],
            };
            self.next.cloud.genealogy.start(self.prior.len());
            return Ok(());
        }
        let has_looked = match twist {
            Some(twist) if twist.is_first => {
                self.next.log_weights.clone_from(&self.current.log_weights);
                let states = self.current.cloud.states();
                twist
                    .before
                    .add(1.0, states, &mut self.next.log_weights, &mut self.scratch);
                true
            }
            None if self.effective(self.settings.proposal) == Proposal::Auxiliary
                && row.is_observed() =>
            {
                self.look_ahead(row, rng)?;
                true
            }
            _ => false,
        };
        let (current, next) = (&self.current.cloud, &mut self.next);
        let parent_count = current.weights.len();
        next.cloud.weights.resize(parent_count, 0.0);
        let foreseen = has_looked
            .then(|| normalise(&mut next.log_weights, &mut next.cloud.weights))
            .flatten();
        let (next, size) = (
            &mut next.cloud,
            foreseen.map_or(current.effective_size, |(_, size)| size),
        );
        if size >= self.settings.threshold * count as f64 && parent_count == count {
            next.genealogy.copy(&current.genealogy);
            return Ok(());
        }
        self.has_resampled = true;
        for (chance, weight) in next
            .weights
            .iter_mut()
            .zip(&current.weights)
            .filter(|_| foreseen.is_some())
        {
            *chance += BLIND * (weight - *chance);
        }
        let chances = if foreseen.is_some() {
            &next.weights
        } else {
            &current.weights
        };
        self.selection
            .draw(self.settings.resampling, chances, count, rng);
        let parents = self.selection.parents();
        gather(&current.states, parent_count, parents, &mut self.sources);
        self.prior.clear();
        if foreseen.is_some() {
            let correction =
                |parent: usize| self.current.log_weights[parent] - chances[parent].ln();
            self.prior.extend(
                parents
                    .iter()
                    .map(|&parent| even + correction(parent as usize)),
            );
        } else {
            self.prior.resize(count, even);
        }
        next.genealogy
            .descend(&current.genealogy, self.selection.ends());
        Ok(())
    }

    /// Writes to `next` each particle's log-weight given how well it predicts the row.
    fn look_ahead(&mut self, row: &Row<'_>, rng: &mut Generator) -> Result<()> {
        let (model, current, next) = (&*self.model, &self.current, &mut self.next);
        self.plan
            .prepare(model, Stage::Transition, row, current.cloud.states(), rng)?;
        let job = Job {
            model,
            plan: &self.plan,
            row,
            sources: &current.cloud.states,
            source_columns: None,
            prior: &current.log_weights,
            kernel: Kernel::Guided(Guidance::LookAhead),
            seed: self.settings.seed,
            step: current.steps,
        };
        self.mover
            .run(&job, &mut next.cloud.states, &mut next.log_weights);
        Ok(())
    }
}

impl Filter for ParticleFilter<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.step_with(row, None)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        let unobserved = vec![None; row.observations().len()];
        let advanced = self.advance(&row.with_observations(&unobserved), None);
        advanced.map_err(|error| error.at_row(row.index()))?;
        Ok(Box::new(View::new(&self.next.cloud)))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        Some(Box::new(View::new(self.cloud()?)))
    }

    fn reset(&mut self) {
        self.current = Population::blank(&*self.model, &self.angles);
        self.next = self.current.clone();
    }

    fn save(&self) -> Result<SavedBelief> {
        if self.current.cloud.estimate.has_diffuse() {
            let quantity = "a saved belief while a state is diffuse";
            return Err(ErrorKind::Unavailable { quantity }.into());
        }
        Ok(self.current.save(Series::new()))
    }

    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        self.restore(saved)?;
        saved.replay(self)
    }
}
