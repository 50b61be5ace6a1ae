//! The exact answers for a problem, and their refinement until two runs agree.

use crate::{Figure, Units};

/// Why the brute force has no answer.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Unresolved {
    /// It ran out of panels.
    #[error("the brute force passed its budget")]
    OverBudget,
    /// No state that it kept explains a row.
    #[error("the brute force finds an observation impossible")]
    Impossible,
    /// Its two finest runs are this many sds apart.
    #[error("the brute force's finest runs differ by {0:.0e} sd")]
    NotConverged(f64),
}

/// A mean and an sd.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Moments {
    /// The mean.
    pub mean: f64,
    /// The sd.
    pub sd: f64,
}

impl Moments {
    /// Those of some values with their weights.
    pub(crate) fn of(weighted: impl Iterator<Item = (f64, f64)> + Clone) -> Self {
        let total: f64 = weighted.clone().map(|(_, weight)| weight).sum();
        let average = |term: &dyn Fn(f64) -> f64| {
            weighted
                .clone()
                .map(|(x, weight)| term(x) * weight)
                .sum::<f64>()
                / total
        };
        let mean = average(&|x| x);
        let sd = average(&|x| (x - mean).powi(2)).sqrt();
        Self { mean, sd }
    }

    /// What errors are measured in: the sd, unless the state is all but known.
    pub(crate) fn scale(self) -> f64 {
        self.sd.max(1e-5 * (1.0 + self.mean.abs()))
    }

    fn distance(self, other: Self) -> f64 {
        ((self.mean - other.mean).abs() + (self.sd - other.sd).abs()) / other.scale()
    }
}

/// The exact answer at one row, in standard units.
#[derive(Clone, Debug, PartialEq)]
pub struct SolvedRow {
    /// Each state given the rows so far.
    pub filtered: Vec<Moments>,
    /// Each state given all rows.
    pub smoothed: Vec<Moments>,
    /// The log-density of the row's observations as they are written, given the earlier rows.
    pub log_likelihood: f64,
    /// The quantiles and forecasts that the brute force can tell.
    pub figures: Vec<Figure>,
}

/// The exact answers for a problem.
#[derive(Clone, Debug, PartialEq)]
pub struct Solution {
    /// An answer for each row.
    pub rows: Vec<SolvedRow>,
    /// The largest gap between the last two runs: in sds for moments, and absolute for log-likelihoods.
    pub error: f64,
    /// The units in which the problem writes its states.
    pub units: Units,
}

impl Solution {
    /// Takes runs of rising effort until two agree to a fifth of `usable`. Past `usable` there is no answer.
    pub(crate) fn refined(
        runs: impl Iterator<Item = Result<Vec<SolvedRow>, Unresolved>>,
        usable: f64,
        units: Units,
    ) -> Result<Self, Unresolved> {
        let (mut coarser, mut outcome) = (None::<Vec<SolvedRow>>, Err(Unresolved::Impossible));
        for run in runs {
            let mut rows = match run {
                Ok(rows) => rows,
                Err(cause) => return outcome.or(Err(cause)),
            };
            let Some(before) = coarser.replace(rows.clone()) else {
                continue;
            };
            let gaps = rows
                .iter_mut()
                .zip(&before)
                .map(|(row, before)| row.compare(before));
            let error = gaps.max_by(f64::total_cmp).unwrap_or(0.0);
            outcome = match error <= usable {
                true => Ok(Self { rows, error, units }),
                false => Err(Unresolved::NotConverged(error)),
            };
            if error <= 0.2 * usable {
                break;
            }
        }
        outcome
    }

    /// The answers in the problem's units, under the names that `nlfilter run --smooth` gives them.
    pub fn to_csv(&self, states: &[String]) -> String {
        let names = |suffix: &str| -> String {
            let pair = |state| format!(",{state}{suffix}_mean,{state}{suffix}_sd");
            states.iter().map(pair).collect()
        };
        let cells = |moments: &Moments| {
            format!(
                ",{:?},{:?}",
                self.units.written(moments.mean),
                self.units.unit * moments.sd
            )
        };
        let line = |row: &SolvedRow| {
            let cells: String = row
                .filtered
                .iter()
                .chain(&row.smoothed)
                .map(cells)
                .collect();
            format!("{:?}{cells}\n", row.log_likelihood)
        };
        let lines: String = self.rows.iter().map(line).collect();
        format!("loglik{}{}\n{lines}", names(""), names("_smooth"))
    }
}

impl SolvedRow {
    /// The distance from a coarser run's row. Each figure takes its own error from it.
    fn compare(&mut self, coarser: &Self) -> f64 {
        self.figures
            .retain_mut(|figure| figure.compare(&coarser.figures));
        let ours = self.filtered.iter().chain(&self.smoothed);
        let theirs = coarser.filtered.iter().chain(&coarser.smoothed);
        let gaps = ours
            .zip(theirs)
            .map(|(&ours, &theirs)| theirs.distance(ours));
        let gaps = gaps.chain([self.log_likelihood - coarser.log_likelihood]);
        // With its sign cleared, NaN is the greatest in this order.
        gaps.map(f64::abs).max_by(f64::total_cmp).unwrap_or(0.0)
    }
}
