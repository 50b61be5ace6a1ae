//! The log-likelihood of a whole series, which needs no filtered estimates.

use kalman_core::covariance::{correct, project};
use kalman_core::dense::dot;
use state_space::{Error, ErrorKind, Result, Series, Warning};

use crate::EpFilter;
use crate::chain::{Chain, Fit, Marginal, Node, rows_holding, suspicious_runs};
use crate::expansion::{Covariances, Expansion, Retired};
use crate::filter::is_proper;
use crate::report::{LARGEST_ERROR, Slack};
use crate::site::Factor;

/// Speed settings, since what lies beyond a span is in the stated error. A series of up to so many sites
/// is one span.
const SINGLE_SPAN: usize = 384;
/// A longer one is cut into blocks of so many sites, or of so many rows if that is more.
const BLOCK_SITES: usize = 64;
const BLOCK_ROWS: usize = 6;

/// The factors of an earlier pass over a series, from which a pass at nearby parameter values converges in
/// a few sweeps.
#[derive(Clone, Debug, Default)]
pub struct WarmStart(Vec<Factor>);

/// What [`EpFilter::log_likelihood`] gives.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SeriesLikelihood {
    /// The log-likelihood of all the rows.
    pub value: f64,
    /// How far that may be from the exact one, unless a warning says that this is not known.
    pub error: Option<f64>,
    /// Each row's part of the value: nearly its log-likelihood given the rows before.
    pub terms: Vec<f64>,
    /// The first reason to distrust the value, with its row's position.
    pub warning: Option<(usize, Warning)>,
}

/// Rows that are corrected together.
pub(crate) struct Block {
    pub first: usize,
    pub end: usize,
    /// The law of the state before its first step.
    pub start: Marginal,
    /// How far the sites before it could move a mean at its end, in sds.
    pub reach: f64,
}

impl EpFilter<'_> {
    /// The log-likelihood of a series, far faster than by stepping through it. The filter does not move.
    ///
    /// `warm` is read and then replaced. The result is smooth in the model's parameters, and depends on
    /// `warm` only where the posterior has several modes.
    pub fn log_likelihood(
        &mut self,
        series: &Series,
        warm: &mut WarmStart,
    ) -> Result<SeriesLikelihood> {
        let ambiguity = std::mem::take(&mut self.solver.ambiguity);
        let outcome = self.find_log_likelihood(series, warm);
        self.solver.ambiguity = ambiguity;
        outcome
    }

    fn find_log_likelihood(
        &mut self,
        series: &Series,
        warm: &mut WarmStart,
    ) -> Result<SeriesLikelihood> {
        let mut total = SeriesLikelihood {
            value: 0.0,
            error: Some(0.0),
            terms: Vec::new(),
            warning: None,
        };
        if series.is_empty() {
            return Ok(total);
        }
        let factors = std::mem::take(&mut warm.0);
        let tolerance = self.accuracy.series_sweeps();
        let mut chain = self.chain(series)?;
        let mut fit = None;
        if !factors.is_empty() && factors.len() == chain.sites().count() {
            for (site, factor) in chain.sites_mut().zip(factors) {
                site.factor = Factor {
                    doubt: 0.0,
                    ..factor
                };
            }
            fit = (self.solver.converge(&mut chain, tolerance).ok())
                .filter(|fit| fit.remainder <= tolerance);
            if fit.is_none() {
                (chain, self.solver.ambiguity) = (self.chain(series)?, 0.0);
            }
        }
        let mut fit = fit.map_or_else(|| self.solver.converge(&mut chain, tolerance), Ok)?;
        if self.search_modes(&mut chain) {
            fit = self.solver.converge(&mut chain, tolerance)?;
        }
        let mut slack = Slack::new(&fit, self.solver.ambiguity, self.accuracy);
        if !(chain.prior.flat.is_empty() || is_proper(&chain, &slack)) {
            let quantity = "the likelihood of readings that only bound a diffuse start";
            return Err(ErrorKind::DoesNotExist { quantity }.into());
        }
        slack.convergence = fit.remainder + tolerance;
        let (_, corrections) = self.correct_blocks(&mut chain, &fit)?;
        total.value = fit.log_evidence + corrections.settled;
        total.warning = first_warning(&chain, slack);
        total.error =
            (total.warning.is_none()).then_some(corrections.settled_error + slack.total());
        total.terms = terms(&chain, total.value);
        if total.warning.is_none() {
            warm.0 = chain.sites().map(|site| site.factor).collect();
        }
        Ok(total)
    }

    fn chain(&mut self, series: &Series) -> Result<Chain> {
        let first = series.row(0);
        let mut chain = Chain::new(
            self.start(&first)
                .map_err(|error| error.at_row(first.index()))?,
        );
        for (position, row) in series.rows().enumerate() {
            let fail = |error: Error| error.at_row(row.index());
            chain
                .nodes
                .push(self.node(&row, position == 0, true).map_err(fail)?);
        }
        Ok(chain)
    }

    /// Challenges each suspicious run on the rows round it, and says whether any factor has changed.
    fn search_modes(&mut self, chain: &mut Chain) -> bool {
        let (tolerance, mut has_changed) = (self.accuracy.sweeps(), false);
        let mut runs = suspicious_runs(&chain.nodes);
        runs.sort_by_key(|run| run.members[0].0);
        let (mut local, mut first) = (Chain::new(chain.prior.clone()), 0);
        for run in runs {
            let (from, to) = (run.members[0].0, run.last_row() + 1);
            let start = from
                - rows_holding(
                    chain.nodes[first..from].iter().rev(),
                    BLOCK_SITES,
                    BLOCK_ROWS,
                );
            let end = to + rows_holding(chain.nodes[to..].iter(), BLOCK_SITES / 2, BLOCK_ROWS);
            // The rows before enter as a prior, unless they are improper by themselves.
            local.nodes = chain.nodes[first..end].to_vec();
            if start > first
                && let Ok(head) = local.backward(start - first)
            {
                let filtered = local.forward(&head, start - first);
                if local.cut(start - first, filtered).is_ok() {
                    first = start;
                }
            }
            let Ok(fit) = self.solver.converge(&mut local, tolerance) else {
                continue;
            };
            let before = fit.log_evidence;
            let is_better = self
                .solver
                .challenge(&mut local, fit, (&run, first), tolerance)
                .log_evidence
                > before;
            has_changed |= is_better;
            for (site, other) in
                crate::chain::sites_mut(&mut chain.nodes[first..end]).zip(local.sites())
            {
                site.factor = if is_better {
                    other.factor
                } else {
                    Factor {
                        doubt: other.factor.doubt,
                        ..site.factor
                    }
                };
            }
        }
        has_changed
    }

    /// Gives every site of a converged chain its share. Each block is expanded with the next, and with a
    /// sample of all those before. The result holds the sums of the terms.
    pub(crate) fn correct_blocks(
        &mut self,
        chain: &mut Chain,
        fit: &Fit,
    ) -> Result<(Vec<Block>, Retired)> {
        let nodes = &mut chain.nodes[..];
        let is_short = rows_holding(nodes.iter(), SINGLE_SPAN, 0) == nodes.len();
        let sites = if is_short { SINGLE_SPAN } else { BLOCK_SITES };
        let end_of = |nodes: &[Node], first: usize| {
            first + rows_holding(nodes[first..].iter(), sites, BLOCK_ROWS)
        };
        let (mut blocks, mut retired, mut work) = (Vec::new(), Retired::default(), Vec::new());
        let (mut start, mut first, mut met) = (fit.head.marginal.clone(), 0, 0);
        while first < nodes.len() {
            let end = end_of(nodes, first);
            let span_end = end_of(nodes, end);
            let (span, own) = (&mut nodes[first..span_end], end - first);
            let mut covariances = Covariances::before(&start, span);
            let mut last = start.clone();
            for node in &span[..own] {
                covariances.pass(node);
                node.advance(&mut last, &mut work);
            }
            let at_end = covariances.without_correlations();
            span[own..].iter().for_each(|node| covariances.pass(node));
            retired.meet(span, met - first, &covariances);
            let expansion = Expansion::new(span, &covariances, self.accuracy.triples());
            expansion.share_out(&mut span[..own]);
            self.solver.sensors.work += expansion.cost() + own as u64 * retired.cost() / 4;
            let couplings = span
                .iter()
                .flat_map(Node::approximate_sites)
                .map(|site| site.share.far_coupling);
            let reach = retired.reach(&last, &at_end, couplings.fold(0.0, f64::max));
            retired = retired.joined((&start, &last), (&span[..own], &at_end), false)?;
            let start = std::mem::replace(&mut start, last);
            blocks.push(Block {
                first,
                end,
                start,
                reach,
            });
            (first, met) = (end, span_end);
        }
        Ok((blocks, retired))
    }
}

pub(crate) fn first_warning(chain: &Chain, shared: Slack) -> Option<(usize, Warning)> {
    let at_row = |(position, node): (usize, &Node)| {
        let mut slack = shared;
        for site in node.approximate_sites() {
            // One site's size is a part of the error of the means round it.
            slack.series = slack.series.max(site.share.size.min(2.0 * LARGEST_ERROR));
            slack.doubt = slack
                .doubt
                .max(site.factor.doubt + f64::from(site.factor.is_unmatched));
        }
        Some((position, slack.warning()?))
    };
    chain.nodes.iter().enumerate().find_map(at_row)
}

/// Each row's term in the Kalman filter of the final factors. What that leaves of `total` is spread evenly.
fn terms(chain: &Chain, total: f64) -> Vec<f64> {
    /// Stands for a flat direction's variance, which only the first rows' shares depend on.
    const WIDE: f64 = 1e6;
    let (mut marginal, mut work) = (Marginal::of(&chain.prior), Vec::new());
    let n = marginal.mean.len();
    for axis in chain.prior.flat.chunks_exact(n) {
        correct(
            &mut marginal.mean,
            &mut marginal.covariance,
            axis,
            0.0,
            -WIDE,
        );
    }
    marginal.flat.clear();
    let mut cross = vec![0.0; n];
    let term = |node: &Node| {
        node.predict(&mut marginal, &mut work);
        let mut term = 0.0;
        for site in &node.sites {
            let Marginal {
                mean, covariance, ..
            } = &mut marginal;
            let (signal, variance) = (
                dot(&site.weights, mean),
                project(covariance, &site.weights, &mut cross),
            );
            let (slope, gain) = (
                site.factor.slope_at(signal),
                1.0 + site.factor.precision * variance,
            );
            let part =
                site.factor.log_value(signal) + 0.5 * (slope * slope * variance / gain - gain.ln());
            if part.is_finite() {
                term += part + site.share.term + site.share.far_term;
                correct(
                    mean,
                    covariance,
                    &cross,
                    slope / gain,
                    site.factor.precision / gain,
                );
            }
        }
        term
    };
    let mut terms: Vec<f64> = chain.nodes.iter().map(term).collect();
    let rest = (total - terms.iter().sum::<f64>()) / terms.len() as f64;
    terms.iter_mut().for_each(|term| *term += rest);
    terms
}
