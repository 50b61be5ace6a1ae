//! Passes over a whole series, for its likelihood or for smoothing. Small trial runs choose the proposal.

use state_space::{Features, Filter, Result, Row, Series};

use super::remedies::{NEGLIGIBLE_MODE, SEVERAL_MODES};
use super::{AdaptiveFilter, INCOME, RESERVE, sds_of};
use crate::laplace::{Approximation, Guess, checked_rows};
use crate::series::UNTWISTED;
use crate::{ParticleFilter, ParticleSmoother, Proposal, SeriesLikelihood};

/// The particles of a trial run.
const TRIAL: usize = 400;
/// A trial whose log-likelihood has at most this variance for each row and particle needs no rival but the bootstrap.
const GOOD_ENOUGH: f64 = 0.5;
/// A likelihood aims at this many times the tolerance, with this share of the filter's budget. A fit takes about a
/// hundred of them, and averages out their noise.
const LIKELIHOOD_ERROR: f64 = 7.0;
const LIKELIHOOD_SHARE: f64 = 0.04;
/// Smoothing may spend this share of the filter's budget again, and hold this many numbers.
const SMOOTHING_SHARE: f64 = 0.8;
const SMOOTHING_NUMBERS: f64 = 1e8;

/// A margin: a filtered sd this many times the twist's own shows a mode or a tail that the twist lacks.
const WIDER: f64 = 2.5;

/// A way through the series, and how its trial went.
struct Trial {
    proposal: Proposal,
    twist: Option<Approximation>,
    /// Whether the twist leaves out a mode that matters.
    has_rival: bool,
    total: SeriesLikelihood,
    /// The variance of the log-likelihood times the particles, and the work of one particle for all the rows.
    variance: f64,
    cost: f64,
}

impl AdaptiveFilter<'_> {
    /// The log-likelihood of a series, the same for the same seed. It aims at a standard error of seven times the
    /// tolerance within a twenty-fifth of the budget, unless `particles` sets their number. The filter does not move.
    pub fn log_likelihood(
        &self,
        series: &Series,
        particles: Option<usize>,
    ) -> Result<SeriesLikelihood> {
        self.check_options()?;
        let (mut filter, rows): (_, Vec<Row<'_>>) = (self.filter.clone(), series.rows().collect());
        let trial = self.best_trial(&mut filter, series, None)?;
        let wanted = trial.variance / (LIKELIHOOD_ERROR * self.tolerance).powi(2);
        // Few counts, so that a small change of the model seldom changes the random numbers.
        let count = wanted
            .min(LIKELIHOOD_SHARE * self.budget(series) / trial.cost)
            .clamp(TRIAL as f64, 1e6);
        let count = particles.unwrap_or(TRIAL << (count / TRIAL as f64).log2().round() as u32);
        // Fresh random numbers, since the trial that won was partly lucky.
        filter.reset();
        filter.configure(trial.proposal, count, self.seed);
        let mut total = filter.pass(&rows, trial.twist.as_ref(), |_| {})?;
        if let Some(twist) = &trial.twist {
            total.split_as(twist)?;
        }
        if trial.has_rival {
            (total.error, total.warning) = (None, Some((0, SEVERAL_MODES)));
        }
        Ok(total)
    }

    fn budget(&self, series: &Series) -> f64 {
        (RESERVE + INCOME * series.len() as f64) * self.effort
    }

    /// The likeliest mode of the whole series, and whether another may matter. `sds` are a particle filter's.
    fn whole_twist(
        filter: &mut ParticleFilter<'_>,
        series: &Series,
        sds: &[f64],
    ) -> Option<(Approximation, bool)> {
        filter.reset();
        let rows = checked_rows(filter.model.layout(), series).ok()?;
        let search = |guess| filter.approximate(&filter.current, &rows, guess).ok();
        let (mut twist, mut has_rival) = (search(Guess::Filtered)?, false);
        if let Some(other) =
            search(Guess::Scattered).filter(|other| twist.last_apart(other).is_some())
        {
            let gap = other.log_likelihood - twist.log_likelihood;
            has_rival = gap.abs() < 0.5 * NEGLIGIBLE_MODE;
            twist = if gap > 0.0 { other } else { twist };
        }
        let n = filter.model.layout().states().len();
        let compare = |position: usize, root: &nalgebra::DMatrix<f64>| {
            for (state, &sd) in sds.iter().skip(position * n).take(n).enumerate() {
                let own = root.row(state).norm();
                has_rival |= own > 0.0 && sd > WIDER * own;
            }
        };
        twist.filter(compare).ok()?;
        Some((twist, has_rival))
    }

    /// The way with the least variance for its work, among those that lose no likelihood beside the others or
    /// beside `known`, a log-likelihood and its standard error.
    fn best_trial(
        &self,
        filter: &mut ParticleFilter<'_>,
        series: &Series,
        known: Option<(f64, f64)>,
    ) -> Result<Trial> {
        let (rows, mut trials) = (series.rows().collect::<Vec<_>>(), Vec::<Trial>::new());
        let mut run = |filter: &mut ParticleFilter<'_>,
                       proposal,
                       twist: Option<(Approximation, bool)>,
                       sds: &mut Vec<f64>| {
            filter.reset();
            filter.configure(proposal, TRIAL, !self.seed);
            let (has_rival, twist) = (twist.as_ref().is_some_and(|it| it.1), twist.map(|it| it.0));
            let total = filter.pass(&rows, twist.as_ref(), |it| sds.extend(sds_of(it)))?;
            let variance = TRIAL as f64 * filter.current.cloud.health.variance;
            let cost = filter.cost(proposal) * rows.len().max(1) as f64;
            trials.push(Trial {
                proposal: filter.effective(proposal),
                twist,
                has_rival,
                total,
                variance,
                cost,
            });
            Ok(!has_rival && variance < GOOD_ENOUGH * rows.len() as f64)
        };
        let mut sds = Vec::new();
        let plain: Result<bool> = run(filter, Proposal::Bootstrap, None, &mut sds);
        let is_conditionally_linear =
            filter.linear_states().len() == filter.model.layout().states().len();
        let mut is_settled = filter.has_diffuse_start();
        if is_conditionally_linear && !is_settled {
            // Only scales are drawn. The outliers that they stand for make many modes, and defeat a twist.
            is_settled =
                run(filter, Proposal::RaoBlackwellised, None, &mut Vec::new()).is_ok_and(|_| {
                    let variance = filter.current.cloud.health.variance;
                    variance < 1.0
                        && filter
                            .current
                            .cloud
                            .estimate
                            .log_likelihood_error()
                            .is_some()
                });
        }
        let is_cheap =
            !is_settled && filter.search_cost() * (rows.len() as f64) < 0.5 * self.budget(series);
        if let Some(twist) = is_cheap
            .then(|| {
                Self::whole_twist(
                    filter,
                    series,
                    if known.is_some() { &self.sds } else { &sds },
                )
            })
            .flatten()
        {
            is_settled = run(filter, Proposal::Twisted, Some(twist), &mut sds) == Ok(true);
        }
        if !is_settled && !is_conditionally_linear && !filter.linear_states().is_empty() {
            is_settled = run(filter, Proposal::RaoBlackwellised, None, &mut sds) == Ok(true);
        }
        if !is_settled
            && plain != Ok(true)
            && !filter
                .model
                .layout()
                .features()
                .contains(Features::DISCRETE_STATES)
        {
            let is_smooth = is_cheap && crate::laplace::check(filter.model.layout()).is_ok();
            let _ = run(
                filter,
                if is_smooth {
                    Proposal::Twisted
                } else {
                    Proposal::Guided
                },
                None,
                &mut sds,
            );
        }
        if trials.is_empty() {
            // So few particles may all miss what more would meet.
            plain.or_else(|error| {
                if *error.kind() == state_space::ErrorKind::ZeroWeights {
                    Ok(false)
                } else {
                    Err(error)
                }
            })?;
            let (proposal, total) = (Proposal::Bootstrap, SeriesLikelihood::default());
            let cost = filter.cost(proposal) * rows.len() as f64;
            return Ok(Trial {
                proposal,
                twist: None,
                has_rival: false,
                total,
                variance: f64::INFINITY,
                cost,
            });
        }
        let margin = |error: Option<f64>| 3.0 * error.unwrap_or(1.0).min(1.0) + 0.05;
        let floors = trials
            .iter()
            .map(|it| it.total.value - margin(it.total.error));
        let floor = floors
            .chain(known.map(|(value, error)| value - margin(Some(error))))
            .fold(f64::NEG_INFINITY, f64::max);
        let badness = |trial: &Trial| {
            // An estimate of variance v is about v/2 too low. One lower still has lost a mode.
            let variance = trial.variance / TRIAL as f64;
            let lack =
                (floor - trial.total.value - margin(trial.total.error) - 0.5 * variance.min(10.0))
                    .max(0.0);
            let is_twisted = trial.twist.is_some();
            let lost = if is_twisted && lack > 0.0 { 1e3 } else { 0.0 }
                + 2.0 * lack
                + if trial.has_rival { 50.0 } else { 0.0 };
            // A twisted likelihood is nearly smooth, and its particles are where smoothing needs them.
            (variance + lost) * trial.cost * if is_twisted { 0.4 } else { 1.0 }
        };
        let best =
            (0..trials.len()).min_by(|&a, &b| badness(&trials[a]).total_cmp(&badness(&trials[b])));
        Ok(trials.swap_remove(best.unwrap_or(0)))
    }
}

impl<'m> AdaptiveFilter<'m> {
    /// A smoother that has run over all the rows.
    pub(super) fn smoother(&self) -> Result<ParticleSmoother<'m>> {
        let (series, mut filter) = (self.history()?, self.filter.clone());
        let health = &self.filter.current.cloud.health;
        let trial = self.best_trial(
            &mut filter,
            series,
            Some((health.log_likelihood, health.variance.sqrt())),
        )?;
        let (rows, n) = (
            series.len().max(1) as f64,
            filter.model.layout().states().len(),
        );
        let columns = filter
            .columns
            .as_ref()
            .filter(|_| trial.proposal == Proposal::RaoBlackwellised);
        let room = SMOOTHING_NUMBERS / rows / (columns.map_or(n, |it| it.width()) + 4) as f64;
        // The backward pass costs about twice the forward one, and adds as much noise again.
        let wanted = self.least_count() * (1.5 + 4.0 * trial.variance / rows);
        let count = self.affordable(
            wanted.min(room),
            trial.proposal,
            SMOOTHING_SHARE * self.budget(series) / (3.5 * rows),
        );
        filter.configure(trial.proposal, count, self.seed);
        let mut smoother = ParticleSmoother::new(filter);
        for (position, row) in series.rows().enumerate() {
            smoother.step_with(
                &row,
                trial.twist.as_ref().map(|it| it.twist(position, UNTWISTED)),
            )?;
        }
        let lack = health.log_likelihood - smoother.log_likelihood();
        if trial.has_rival
            || lack
                > 0.3
                    + 5.0
                        * (health.variance.min(1.0) + (trial.variance / count as f64).min(1.0))
                            .sqrt()
        {
            smoother.doubt(SEVERAL_MODES);
        }
        Ok(smoother)
    }
}
