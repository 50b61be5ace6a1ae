//! The filter: the smoother of the latest rows, with the earlier ones retired.

use std::sync::Arc;

use kalman_core::dense::add_scaled;
use state_space::{
    Belief, Error, ErrorKind, Estimate, Features, Filter, Model, Result, Row, SavedBelief, Series,
    Stage, StateLaw,
};

use crate::belief::{EpBelief, Posterior, Skews};
use crate::chain::{Chain, Fit, Marginal, Node, Solver, rows_holding, suspicious_runs};
use crate::dynamics::{Dynamics, Prior};
use crate::expansion::{Covariances, Expansion, Retired};
use crate::matrix::{Cholesky, transposed};
use crate::report::{self, Accuracy, Slack};
use crate::sensor::Sensors;
use crate::site::{Factor, Site};

const FEATURES: Features = Features::GENERAL_SENSORS.union(Features::DIFFUSE_START);

/// Speed settings, since what retiring a site costs is in the stated error. All of the first so many sites
/// stay live: early ones move the most, and short series are cheap.
const EARLY_SITES: usize = 320;
/// The limit then falls to so many sites, or so many rows if that is more.
const LATE_SITES: usize = 32;
const LATE_ROWS: usize = 8;
/// Rows retire at least so many at a time, which spreads the cost.
const BATCH: usize = 8;
/// A site counts as at least this strong, since it may be stronger where later rows move it.
const LEAST_STRENGTH: f64 = 0.01;

/// Expectation propagation with Hermite corrections, for linear-Gaussian states seen through any laws.
///
/// Each row revisits the factors of the earlier rows that still move, up to a limit, so the time and the
/// memory that a row takes are bounded.
#[derive(Clone, Debug)]
pub struct EpFilter<'m> {
    pub(crate) solver: Solver<'m>,
    pub(crate) accuracy: Accuracy,
    dynamics: Dynamics,
    pub(crate) live: Option<Live>,
    last_time: Option<f64>,
    /// A smoother's first prior and retired rows.
    pub(crate) history: Option<History>,
}

pub(crate) type History = (Option<Prior>, Vec<Node>);

/// The rows whose factors are still matched, and what is kept of those before.
#[derive(Clone, Debug)]
pub(crate) struct Live {
    pub chain: Chain,
    retired: Retired,
    /// The number of rows and sites that have retired, counting a row without sites as one.
    retired_size: usize,
    /// The corrected log-likelihood of all rows, less EP's of the retired ones.
    log_likelihood: f64,
    /// The Gaussian law of the last row, and its corrected one.
    last: Marginal,
    posterior: Option<Posterior>,
    /// Whether the readings have yet to make a flat start's posterior proper.
    is_improper: bool,
}

impl Live {
    fn new(prior: Prior) -> Self {
        Self {
            last: Marginal::of(&prior),
            is_improper: !prior.flat.is_empty(),
            chain: Chain::new(prior),
            retired: Retired::default(),
            retired_size: 0,
            log_likelihood: 0.0,
            posterior: None,
        }
    }

    /// The number of rows that should retire.
    fn spent_rows(&self, accuracy: Accuracy) -> usize {
        let nodes = &self.chain.nodes;
        let size = self.retired_size + size_of_rows(nodes);
        let limit = (EARLY_SITES.pow(3) / size.max(1) / size.max(1)).max(LATE_SITES);
        let excess = nodes.len() - rows_holding(nodes.iter().rev(), limit, LATE_ROWS);
        let Some(posterior) = self.posterior.as_ref().filter(|_| !self.is_improper) else {
            return excess;
        };
        let (cross, n) = (&posterior.skews[0].cross, self.last.mean.len());
        let count = cross.len() / n;
        let spent = |correlation: &dyn Fn(usize) -> f64| {
            let (mut influence, mut sites) = (0.0, 0..count);
            let is_spent = |node: &&Node| {
                for (site, m) in node.approximate_sites().zip(&mut sites) {
                    influence +=
                        site.factor.strength().max(LEAST_STRENGTH) * correlation(m).powi(3);
                }
                influence < 0.1 * accuracy.sweeps()
            };
            let older = &nodes[..nodes.len().saturating_sub(2)];
            older.iter().take_while(is_spent).count()
        };
        // Correlations with single states are a quick test. Under a vague start they can all be tiny while
        // a sum of the states fixes the signal, so the multiple correlation decides.
        let single = |m: usize| {
            let correlations = (0..n).map(|i| (cross[i * count + m] / self.last.sd(i)).abs());
            correlations.fold(0.0, f64::max)
        };
        if spent(&single) < BATCH.max(excess) {
            return excess;
        }
        let Ok(factor) = Cholesky::of_covariance(&self.last.covariance, n) else {
            return excess;
        };
        let white = factor.whiten(cross);
        let multiple = |m: usize| {
            let squares = white.iter().skip(m).step_by(count).map(|it| it * it);
            squares.sum::<f64>().sqrt()
        };
        spent(&multiple).max(excess)
    }

    /// Retires at least `count` rows: more, if factors of negative precision leave those alone improper.
    fn retire(&mut self, count: usize) -> Result<Vec<Node>> {
        let chain = &mut self.chain;
        let mut counts = count..=chain.nodes.len();
        let proper = counts.find_map(|count| Some((count, chain.backward(count).ok()?)));
        let procedure = "the search for rows that can be retired";
        let (count, head) = proper.ok_or(ErrorKind::NoConvergence { procedure })?;
        let end = chain.forward(&head, count);
        let nodes = &chain.nodes[..count];
        let covariances = Covariances::after(&head.marginal, nodes);
        let retired = (self.retired).joined((&head.marginal, &end), (nodes, &covariances), true)?;
        let nodes = chain.cut(count, end)?;
        self.retired = retired;
        self.retired_size += size_of_rows(&nodes);
        // Only differences are reported, and a total that grew without bound would lose their digits.
        self.log_likelihood -= head.log_evidence;
        Ok(nodes)
    }
}

fn size_of_rows(nodes: &[Node]) -> usize {
    nodes
        .iter()
        .map(|node| node.approximate_sites().count().max(1))
        .sum()
}

impl<'m> EpFilter<'m> {
    /// A filter for `model`. It fails, naming the entry, unless the states are linear and Gaussian and each
    /// reading is too, or depends on one weighted sum of them.
    pub fn new(model: impl Model + 'm) -> Result<Self> {
        model.layout().check_features(FEATURES)?;
        Dynamics::check(model.layout())?;
        Ok(Self {
            solver: Solver::new(Sensors::new(Arc::new(model))?),
            accuracy: Accuracy::default(),
            dynamics: Dynamics::default(),
            live: None,
            last_time: None,
            history: None,
        })
    }

    /// Warns of rows whose error passes `tolerance` sds. A loose one also saves work. A tight one cannot
    /// lower the error below the size of the corrections.
    pub fn with_tolerance(mut self, tolerance: f64) -> Result<Self> {
        if !(tolerance > 0.0 && tolerance.is_finite()) {
            return Err(ErrorKind::BadOption {
                option: "the tolerance",
                expected: "a positive number",
                value: tolerance,
            }
            .into());
        }
        self.accuracy.tolerance = Some(tolerance);
        Ok(self)
    }

    /// The work done so far, in roughly nanoseconds. It is counted, so it is the same in every run.
    pub fn work(&self) -> u64 {
        self.solver.sensors.work
    }

    pub(crate) fn start(&mut self, row: &Row<'_>) -> Result<Prior> {
        let model = &*self.solver.sensors.model;
        model
            .layout()
            .check_row_accepting(row, Stage::Initial, FEATURES)?;
        self.dynamics.start(model, row)
    }

    /// A row with its step, unless it `is_first`, and with its sites if it `is_read`.
    pub(crate) fn node(&mut self, row: &Row<'_>, is_first: bool, is_read: bool) -> Result<Node> {
        let sensors = &mut self.solver.sensors;
        let step = match is_first {
            true => None,
            false => {
                (sensors.layout()).check_row_accepting(row, Stage::Transition, FEATURES)?;
                Some(self.dynamics.step(&*sensors.model, row)?)
            }
        };
        let sites = if is_read {
            sensors.sites(row)?
        } else {
            Vec::new()
        };
        Ok(Node::new(row, step, sites, sensors.layout().states().len()))
    }

    fn advance(&mut self, live: &mut Live, row: &Row<'_>, is_first: bool) -> Result<()> {
        let ambiguity = self.solver.ambiguity;
        let mut node = self.node(row, is_first, true)?;
        let factors: Vec<Factor> = live.chain.sites().map(|site| site.factor).collect();
        let outcome = (self.solver.introduce(&mut node, live.last.clone())).and_then(|()| {
            live.chain.nodes.push(node);
            let outcome = self.revise(live);
            outcome.inspect_err(|_| drop(live.chain.nodes.pop()))
        });
        if let Err(error) = outcome {
            live.chain
                .sites_mut()
                .zip(factors)
                .for_each(|(site, factor)| site.factor = factor);
            self.solver.ambiguity = ambiguity;
            return Err(error);
        }
        let count = live.spent_rows(self.accuracy);
        // Rows that cannot retire now are tried again with the next.
        if count >= BATCH
            && let Ok(nodes) = live.retire(count)
        {
            self.solver.sensors.work += 4 * live.retired.cost();
            if let Some((_, rows)) = &mut self.history {
                rows.extend(nodes);
            }
        }
        Ok(())
    }

    /// Matches the live factors after a row has joined them, and finds that row's posterior.
    fn revise(&mut self, live: &mut Live) -> Result<()> {
        let (chain, tolerance) = (&mut live.chain, self.accuracy.sweeps());
        let newest = chain.nodes.len() - 1;
        let mut fit = self.solver.converge(chain, tolerance)?;
        for run in suspicious_runs(&chain.nodes)
            .iter()
            .filter(|run| run.last_row() == newest)
        {
            fit = self.solver.challenge(chain, fit, (run, 0), tolerance);
        }
        let slack = Slack::new(&fit, self.solver.ambiguity, self.accuracy);
        let is_improper = live.is_improper && !is_proper(chain, &slack);

        let covariances = Covariances::after(&fit.head.marginal, &chain.nodes);
        live.retired.meet(&mut chain.nodes, newest, &covariances);
        let expansion = Expansion::new(&chain.nodes, &covariances, self.accuracy.triples());
        expansion.share_out(&mut chain.nodes);
        let cross = covariances.with_signals();
        let mut correction = expansion.correction(&cross, fit.last.mean.len());
        let far_coupling = chain
            .sites()
            .map(|site| site.share.far_coupling)
            .next_back();
        let ends = (&fit.head.marginal, &fit.last);
        let stale = (live.retired).correct(
            ends,
            &covariances,
            far_coupling.unwrap_or(0.0),
            &mut correction,
        );
        self.solver.sensors.work += expansion.cost() + live.retired.cost();

        let is_exact = expansion.coefficients.is_empty() && live.retired.is_empty();
        let mut estimate =
            report::estimate(&fit.last, &correction, (slack, is_exact), self.accuracy)?;
        let shares = || chain.sites().map(|site| site.share);
        let stale_term = stale.log_likelihood / (1.0 + (stale.log_likelihood / 10.0).powi(4));
        let log_likelihood = fit.log_evidence
            + live.retired.settled
            + stale_term
            + shares()
                .map(|share| share.term + share.far_term)
                .sum::<f64>();
        let error = live.retired.settled_error
            + stale.log_likelihood_error
            + slack.doubt
            + slack.rounding
            + if is_exact { 0.0 } else { slack.convergence }
            + shares()
                .map(|share| share.term_error + share.far_error)
                .sum::<f64>();
        if is_improper {
            report::mark_unfixed(&mut estimate);
        } else if chain.nodes[newest].row().is_observed() {
            estimate.set_log_likelihood(log_likelihood - live.log_likelihood);
            live.log_likelihood = log_likelihood;
        }
        estimate.set_log_likelihood_error(
            Some(error).filter(|_| !is_improper && slack.warning().is_none()),
        );
        live.posterior = Some(Posterior::new(estimate, &chain.nodes, cross, stale.skews));
        live.last = if is_improper {
            restart(chain, fit)
        } else {
            fit.last
        };
        live.is_improper =
            is_improper || (live.is_improper && live.last.flat.iter().any(|&it| it != 0.0));
        Ok(())
    }

    fn find_prediction(&mut self, row: &Row<'_>) -> Result<Posterior> {
        let Some(live) = &self.live else {
            let start = Marginal::of(&self.start(row)?);
            let estimate = prediction(&start, |_| Some(0.0));
            return Ok(Posterior::new(estimate, &[], Vec::new(), Skews::default()));
        };
        let mut marginal = live.last.clone();
        let mut posterior = (live.posterior.clone()).unwrap_or_else(|| {
            Posterior::new(
                prediction(&marginal, |_| None),
                &[],
                Vec::new(),
                Skews::default(),
            )
        });
        let node = self.node(row, false, false)?;
        let before = posterior.gaussian.estimate().clone();
        marginal.mean.copy_from_slice(before.mean());
        marginal.covariance.copy_from_slice(before.covariance());
        node.advance(&mut marginal, &mut Vec::new());
        let (step, _) = node.step.as_ref().expect("only a first row has no step");
        let error = |i: usize| {
            step.matrix
                .row(i)
                .map(|(j, it)| Some(it.abs() * before.error(j)?))
                .sum()
        };
        let mut estimate = prediction(&marginal, error);
        if before.has_diffuse() && marginal.flat.iter().all(|&it| it == 0.0) {
            for i in 0..marginal.mean.len() {
                estimate.set_diffuse(i, step.matrix.row(i).any(|(j, _)| before.is_diffuse(j)));
            }
        }
        estimate.set_warning(before.warning().cloned());
        *posterior.gaussian.estimate_mut() = estimate;
        for skews in &mut posterior.skews {
            skews.cross = step.matrix.times(&skews.cross);
        }
        Ok(posterior)
    }
}

/// Whether readings have made a posterior proper. Those that only bound a flat start, as zero counts do,
/// leave a factor without a match, or send the sweeps drifting away.
pub(crate) fn is_proper(chain: &Chain, slack: &Slack) -> bool {
    slack.is_converged() && !chain.sites().any(|site| site.factor.is_unmatched)
}

/// Takes every reading at its word again, after sweeps that drifted away.
fn restart(chain: &mut Chain, fit: Fit) -> Marginal {
    for Site {
        factor, profile, ..
    } in chain.sites_mut()
    {
        if let Some(profile) = profile {
            *factor = Factor::believing(profile, 1.0);
        }
    }
    let count = chain.nodes.len();
    chain
        .backward(count)
        .map_or(fit.last, |head| chain.forward(&head, count))
}

fn prediction(marginal: &Marginal, error: impl Fn(usize) -> Option<f64>) -> Estimate {
    let mut estimate = Estimate::new(marginal.mean.len());
    let (mean, covariance) = estimate.moments_mut();
    add_scaled(mean, 1.0, &marginal.mean);
    add_scaled(covariance, 1.0, &marginal.covariance);
    for state in 0..marginal.mean.len() {
        estimate.set_error(state, error(state));
        estimate.set_diffuse(state, marginal.is_flat(state));
    }
    estimate
}

impl Filter for EpFilter<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        let fail = |error: Error| error.at_row(row.index());
        row.check_follows(self.last_time)?;
        let is_first = self.live.is_none();
        let mut live = match self.live.take() {
            Some(live) => live,
            None => Live::new(self.start(row).map_err(fail)?),
        };
        if let Some((prior, _)) = self.history.as_mut().filter(|_| is_first) {
            *prior = Some(live.chain.prior.clone());
        }
        if let Err(error) = self.advance(&mut live, row, is_first) {
            self.live = (!is_first).then_some(live);
            return Err(fail(error));
        }
        self.last_time = Some(row.time());
        let posterior = self.live.insert(live).posterior.as_ref();
        Ok(posterior
            .expect("a step leaves a posterior")
            .gaussian
            .estimate())
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        let posterior = (self.find_prediction(row)).map_err(|error| error.at_row(row.index()))?;
        let sensors = &self.solver.sensors;
        Ok(Box::new(EpBelief { posterior, sensors }))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        let posterior = self.live.as_ref()?.posterior.as_ref()?;
        let sensors = &self.solver.sensors;
        Some(Box::new(EpBelief { posterior, sensors }))
    }

    fn reset(&mut self) {
        (self.live, self.last_time) = (None, None);
        self.solver.ambiguity = 0.0;
        if let Some(history) = &mut self.history {
            *history = History::default();
        }
    }

    /// The Gaussian law before the live rows, and those rows. Hints hold the retired sites.
    fn save(&self) -> Result<SavedBelief> {
        let mut rows = Series::new();
        let Some(live) = &self.live else {
            return Ok(SavedBelief::new(None, rows));
        };
        live.chain
            .nodes
            .iter()
            .for_each(|node| rows.push(&node.row()));
        let Prior { mean, root, flat } = &live.chain.prior;
        let columns = |rows: &[f64]| transposed(rows, rows.len() / mean.len());
        let has_law = live
            .chain
            .nodes
            .first()
            .is_none_or(|node| node.step.is_some());
        let law = has_law.then(|| StateLaw::Gaussian {
            mean: mean.clone(),
            root: columns(root),
            diffuse: columns(flat),
        });
        let finite = |numbers: Vec<f64>| -> Vec<f64> {
            numbers
                .into_iter()
                .map(|it| {
                    if it.is_nan() {
                        f64::MAX
                    } else {
                        it.clamp(f64::MIN, f64::MAX)
                    }
                })
                .collect()
        };
        Ok(SavedBelief::new(law, rows)
            .with_hint("retired sites", finite(live.retired.to_numbers()))
            .with_hint("retired size", [live.retired_size as f64])
            .with_hint("ambiguity", finite(vec![self.solver.ambiguity])))
    }

    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        self.reset();
        let n = self.solver.sensors.layout().states().len();
        let hint = |name: &str| {
            saved
                .hint(name)
                .and_then(|it| it.first().copied())
                .unwrap_or(0.0)
        };
        if let Some(law) = saved.law() {
            law.check(n)?;
            let StateLaw::Gaussian {
                mean,
                root,
                diffuse,
            } = law
            else {
                return Err(law.unsupported());
            };
            let prior = Prior {
                mean: mean.clone(),
                root: transposed(root, n),
                flat: transposed(diffuse, n),
            };
            if let Some((first, _)) = &mut self.history {
                *first = Some(prior.clone());
            }
            let live = self.live.insert(Live::new(prior));
            let retired = saved
                .hint("retired sites")
                .and_then(|it| Retired::from_numbers(it, n));
            live.retired = retired.unwrap_or_default();
            live.log_likelihood = live.retired.settled;
            live.retired_size = hint("retired size").min(1e15) as usize;
        }
        self.solver.ambiguity = hint("ambiguity").abs();
        saved.replay(self)
    }
}
