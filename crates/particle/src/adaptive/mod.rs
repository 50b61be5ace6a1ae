//! A particle filter that tunes itself, within a budget of work.

mod cost;
mod remedies;
mod whole;

use state_space::{
    Belief, ErrorKind, Estimate, Filter, Generator, Model, Paths, Result, Row, SavedBelief, Series,
    Smoother, StateFunction, Warning,
};

use crate::population::Population;
use crate::series::collect_rows;
use crate::{EnsembleFilter, ParticleFilter, Proposal, Resampling};

/// The budget, in about nanoseconds: a reserve at the start, and an income for each row.
const RESERVE: f64 = 1.2e9;
const INCOME: f64 = 2.2e7;
/// Ordinary steps may take this share of the income. The rest pays for going back over rows.
const ORDINARY_SHARE: f64 = 0.5;
/// The most rows that are gone back over.
const LONGEST_REPLAY: u64 = 256;
/// The fewest particles, and the most numbers in one population.
const FEWEST: usize = 500;
const MOST_NUMBERS: f64 = 6e6;
/// With this many states, particles that stay collapsed for so many rows give way to an ensemble.
const MANY_STATES: usize = 8;
const PATIENCE: u32 = 3;
const HANDED_OVER: Warning = Warning::NoBound {
    cause: "there are too many states for particles, so an ensemble Kalman filter took over",
};

/// A particle filter that chooses its own proposal and number of particles.
///
/// It aims at a standard error of 0.01 sds in every mean, and spends at most about a second and then 20 ms a row.
/// Work is counted, not timed, so a seed gives the same result on any machine. Where a row's error is too large it
/// tries other proposals, goes back over the last rows with particles twisted towards them, and adds particles. It
/// warns only if those fail. A row's log-likelihood includes any such revision of the earlier ones, so that their sum
/// is always the best estimate.
///
/// If eight or more states stay collapsed, an [`EnsembleFilter`] takes over, and every later row warns of it.
#[derive(Clone, Debug)]
pub struct AdaptiveFilter<'m> {
    filter: ParticleFilter<'m>,
    tolerance: f64,
    effort: f64,
    seed: u64,
    keeps_rows: bool,
    /// The rows since the oldest checkpoint, or all rows if they are kept for smoothing.
    rows: Series,
    /// The sds of the kept rows.
    sds: Vec<f64>,
    /// Earlier populations, of doubling ages.
    checkpoints: Vec<Population>,
    ledger: Ledger,
    ensemble: Option<Box<EnsembleFilter<'m>>>,
    estimate: Option<Estimate>,
}

/// What has been spent and learnt so far.
#[derive(Clone, Copy, Debug)]
struct Ledger {
    credit: f64,
    proposal: Proposal,
    count: usize,
    /// How many runs have been made, each of which takes random numbers of its own.
    runs: u64,
    /// The sum of the log-likelihoods that were reported.
    reported: f64,
    races: Backoff,
    twists: Backoff,
    collapsed_rows: u32,
}

/// Puts off a remedy that failed, for twice as long each time.
#[derive(Clone, Copy, Debug, Default)]
struct Backoff {
    next_row: u64,
    failures: u32,
}

impl Backoff {
    fn record(&mut self, row: u64, has_helped: bool) {
        self.failures = if has_helped {
            0
        } else {
            (self.failures + 1).min(7)
        };
        self.next_row = row + (1 << self.failures);
    }
}

/// The largest error of a mean, in sds, with 1 more if it cannot be trusted.
fn relative_error(population: &Population) -> f64 {
    let (cloud, estimate) = (&population.cloud, &population.cloud.estimate);
    // A discrete state that is nearly certain is judged by the gap between its values.
    let least_sd = |state: usize| match cloud.domains[state] {
        state_space::Domain::Real => 1e-12 * estimate.mean()[state].abs(),
        _ => 0.2,
    };
    let errors = (0..cloud.dimension())
        .filter_map(|state| Some(estimate.error(state)? / estimate.sd(state).max(least_sd(state))));
    errors.fold(cloud.effective_size.sqrt().recip(), f64::max) + f64::from(cloud.is_in_doubt())
}

/// A belief with another estimate.
struct Restated<B>(B, Estimate);

impl<'a, B: std::ops::Deref<Target = dyn Belief + 'a>> Belief for Restated<B> {
    fn estimate(&self) -> &Estimate {
        &self.1
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        self.0.quantile(state, probability)
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        self.0.density(state, points, out)
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        self.0.expectation(function)
    }
}

fn sds_of(estimate: &Estimate) -> impl Iterator<Item = f64> {
    (0..estimate.mean().len()).map(|state| estimate.sd(state))
}

fn handed_over(estimate: &Estimate) -> Estimate {
    let mut estimate = estimate.clone();
    estimate.set_warning(Some(HANDED_OVER));
    estimate
}

impl<'m> AdaptiveFilter<'m> {
    /// A filter before its first row. It takes the models of [`ParticleFilter::new`].
    pub fn new(model: impl Model + 'm) -> Self {
        let filter = ParticleFilter::new(model);
        let mut adaptive = Self {
            ledger: Ledger::new(&filter, 0.0),
            filter,
            tolerance: 0.01,
            effort: 1.0,
            seed: 0,
            keeps_rows: false,
            rows: Series::new(),
            sds: Vec::new(),
            checkpoints: Vec::new(),
            ensemble: None,
            estimate: None,
        };
        adaptive.reset();
        adaptive
    }

    /// Sets the standard error to aim at, in sds. Like every option, it restarts the filter.
    #[must_use]
    pub fn with_tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }.restarted()
    }

    /// Multiplies the budget of work.
    #[must_use]
    pub fn with_effort(self, effort: f64) -> Self {
        Self { effort, ..self }.restarted()
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed, ..self }.restarted()
    }

    /// Sets how parents are drawn.
    #[must_use]
    pub fn with_resampling(mut self, resampling: Resampling) -> Self {
        self.filter = self.filter.with_resampling(resampling);
        self.restarted()
    }

    /// Says which states are angles, as [`ParticleFilter::with_angles`] does.
    #[must_use]
    pub fn with_angles(mut self, states: &[usize]) -> Self {
        self.filter = self.filter.with_angles(states);
        self.restarted()
    }

    /// Keeps every row, as smoothing needs.
    #[must_use]
    pub fn with_history(self) -> Self {
        Self {
            keeps_rows: true,
            ..self
        }
        .restarted()
    }

    /// The proposal and the number of particles that the next row will start with. `None` once an ensemble has
    /// taken over.
    pub fn tuning(&self) -> Option<(Proposal, usize)> {
        self.ensemble
            .is_none()
            .then_some((self.ledger.proposal, self.ledger.count))
    }

    fn restarted(mut self) -> Self {
        self.reset();
        self
    }

    fn check_options(&self) -> Result<()> {
        for (option, value) in [
            ("the tolerance", self.tolerance),
            ("the effort", self.effort),
        ] {
            if !(value > 0.0 && value.is_finite()) {
                let expected = "finite and positive";
                return Err(ErrorKind::BadOption {
                    option,
                    expected,
                    value,
                }
                .into());
            }
        }
        Ok(())
    }

    /// `wanted` particles, or as many as `work` pays for and memory holds.
    fn affordable(&self, wanted: f64, proposal: Proposal, work: f64) -> usize {
        let n = self.filter.model.layout().states().len();
        let columns = self
            .filter
            .columns
            .as_ref()
            .filter(|_| proposal == Proposal::RaoBlackwellised);
        let room = MOST_NUMBERS * self.effort.clamp(1.0, 4.0)
            / (columns.map_or(n, |it| it.width()) + 4) as f64;
        (wanted.min(work / self.filter.cost(proposal)).min(room) as usize).max(FEWEST)
    }

    /// Twice the independent draws that would meet the tolerance.
    fn least_count(&self) -> f64 {
        2.0 / self.tolerance.powi(2)
    }

    /// Sets the next row's count by this row's error.
    fn retune(&mut self, error: f64) {
        let count = self.ledger.count as f64;
        // Changing the count forces a resampling, so a small change is not made.
        let wanted = match (1.3 * count * (error / self.tolerance).powi(2)).max(self.least_count())
        {
            wanted if (0.5 * count..1.2 * count).contains(&wanted) => count,
            wanted => wanted.max(0.8 * count),
        };
        self.ledger.count = self.affordable(
            wanted,
            self.ledger.proposal,
            ORDINARY_SHARE * INCOME * self.effort,
        );
    }

    fn advance(&mut self, row: &Row<'_>) -> Result<Estimate> {
        self.check_options()?;
        if let Some(ensemble) = &mut self.ensemble {
            return Ok(handed_over(ensemble.step(row)?));
        }
        self.ledger.credit =
            (self.ledger.credit + INCOME * self.effort).min(2.0 * RESERVE * self.effort);
        let best = self.best_step(row)?;
        let has_collapsed = matches!(
            best.cloud.estimate.warning(),
            Some(Warning::Collapse { .. })
        );
        let is_lost = has_collapsed || (self.ledger.collapsed_rows > 0 && best.cloud.is_in_doubt());
        self.ledger.collapsed_rows = if is_lost {
            self.ledger.collapsed_rows + 1
        } else {
            0
        };
        let steps = best.steps;
        let mut estimate = best.cloud.estimate.clone();
        if row.is_observed() {
            let total = best.cloud.health.log_likelihood;
            estimate
                .set_log_likelihood(total - std::mem::replace(&mut self.ledger.reported, total));
        }
        if self.ledger.collapsed_rows >= PATIENCE
            && best.cloud.dimension() >= MANY_STATES
            && let Ok(estimate) = self.hand_over()
        {
            return Ok(estimate);
        }
        self.retune(relative_error(&best));
        self.filter.current = best;
        // The rounder a checkpoint's number, the longer it is kept.
        self.checkpoints.retain(|it| {
            steps - it.steps < LONGEST_REPLAY.min(2 << it.steps.trailing_zeros().min(20))
        });
        Ok(estimate)
    }

    /// The rows after `population`, up to the one being filtered.
    fn rows_after(&self, population: &Population) -> impl Iterator<Item = Row<'_>> {
        let count = self
            .checkpoints
            .last()
            .map_or(0, |last| last.steps + 1 - population.steps) as usize;
        (self.rows.len() - count..self.rows.len()).map(|position| self.rows.row(position))
    }

    /// Runs an ensemble from the oldest checkpoint to the row being filtered.
    fn hand_over(&mut self) -> Result<Estimate> {
        let mut ensemble = EnsembleFilter::new(self.filter.model.clone())?.with_seed(self.seed);
        let oldest = &self.checkpoints[0];
        ensemble.resume(&oldest.save(Series::new()))?;
        let estimates = ensemble.run(&collect_rows(self.rows_after(oldest)))?;
        self.ensemble = Some(Box::new(ensemble));
        self.checkpoints.clear();
        Ok(handed_over(&estimates[estimates.len() - 1]))
    }

    fn smoothing_ensemble(&self) -> Result<EnsembleFilter<'m>> {
        let mut ensemble = EnsembleFilter::new(self.filter.model.clone())?
            .with_seed(self.seed)
            .with_history();
        ensemble.run(self.history()?)?;
        Ok(ensemble)
    }

    fn history(&self) -> Result<&Series> {
        let quantity = "smoothed estimates unless it is made `with_history`, and not resumed";
        Ok(self
            .keeps_rows
            .then_some(&self.rows)
            .ok_or(ErrorKind::Unavailable { quantity })?)
    }
}

impl Ledger {
    fn new(filter: &ParticleFilter<'_>, credit: f64) -> Self {
        // Kalman filters repay their cost when they carry at least half of the states.
        let is_mostly_linear =
            2 * filter.linear_states().len() >= filter.model.layout().states().len();
        Self {
            credit,
            proposal: if is_mostly_linear || filter.has_diffuse_start() {
                Proposal::RaoBlackwellised
            } else {
                Proposal::Bootstrap
            },
            count: FEWEST,
            runs: 0,
            reported: 0.0,
            races: Backoff::default(),
            twists: Backoff::default(),
            collapsed_rows: 0,
        }
    }
}

impl Filter for AdaptiveFilter<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        let (ledger, known) = (self.ledger, self.rows.len());
        self.rows.push(row);
        if self.ensemble.is_none() {
            self.checkpoints.push(self.filter.current.clone());
        }
        match self.advance(row) {
            Ok(estimate) => {
                if !self.keeps_rows && self.rows.len() as u64 > 2 * LONGEST_REPLAY {
                    self.rows = collect_rows(self.rows.rows().skip(LONGEST_REPLAY as usize));
                }
                self.sds
                    .extend(sds_of(&estimate).filter(|_| self.keeps_rows));
                Ok(self.estimate.insert(estimate))
            }
            Err(error) => {
                self.ledger = ledger;
                self.rows.truncate(known);
                if let Some(before) = self.checkpoints.pop() {
                    self.filter.current = before;
                }
                Err(error.at_row(row.index()))
            }
        }
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        self.check_options()?;
        if let Some(ensemble) = &mut self.ensemble {
            let belief = ensemble.predict(row)?;
            let estimate = handed_over(belief.estimate());
            return Ok(Box::new(Restated(belief, estimate)));
        }
        self.filter
            .configure(self.ledger.proposal, self.ledger.count, self.seed);
        self.filter.predict(row)
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        let belief = self
            .ensemble
            .as_ref()
            .map_or_else(|| self.filter.belief(), |it| it.belief())?;
        let estimate = self.estimate.as_ref().unwrap_or(belief.estimate()).clone();
        Some(Box::new(Restated(belief, estimate)))
    }

    fn reset(&mut self) {
        self.filter.aim_steps_at(self.tolerance);
        self.filter.reset();
        self.rows.truncate(0);
        self.sds.clear();
        self.checkpoints.clear();
        (self.ensemble, self.estimate) = (None, None);
        self.ledger = Ledger::new(&self.filter, RESERVE * self.effort);
        self.retune(0.0);
    }

    fn save(&self) -> Result<SavedBelief> {
        match &self.ensemble {
            Some(ensemble) => Ok(ensemble.save()?.with_hint("ensemble", [1.0])),
            None => self.filter.save(),
        }
    }

    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        self.reset();
        self.keeps_rows &= saved.law().is_none();
        if saved.hint("ensemble").is_some() {
            let mut ensemble = EnsembleFilter::new(self.filter.model.clone())?.with_seed(self.seed);
            ensemble.resume(saved)?;
            self.estimate = ensemble
                .belief()
                .map(|belief| handed_over(belief.estimate()));
            self.ensemble = Some(Box::new(ensemble));
            return Ok(());
        }
        self.filter.restore(saved)?;
        saved.replay(self)
    }
}

impl Smoother for AdaptiveFilter<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        if self.ensemble.is_some() {
            let mut ensemble = self.smoothing_ensemble()?;
            return ensemble.smooth(&mut |position, it| {
                visit(position, &Restated(it, handed_over(it.estimate())))
            });
        }
        // The last row's smoothed belief is its filtered one.
        let (last, filtered) = (self.history()?.len().saturating_sub(1), self.belief());
        self.smoother()?.smooth(&mut |position, belief| {
            visit(
                position,
                filtered
                    .as_deref()
                    .filter(|_| position == last)
                    .unwrap_or(belief),
            )
        })
    }

    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        if self.ensemble.is_none() {
            return self.smoother()?.draw_paths(count, rng);
        }
        let mut paths = self.smoothing_ensemble()?.draw_paths(count, rng)?;
        paths.set_warning(HANDED_OVER);
        Ok(paths)
    }
}
