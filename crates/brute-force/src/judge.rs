//! Whether a filter and a smoother kept their promise on a problem.

use std::time::{Duration, Instant};

use state_space::{Belief, Estimate, Filter, Series, Smoother, Warning};

use crate::{Figure, Moments, Quantity, Solution, SolvedRow};

/// The stated error is that of the mean. The sd, the log-likelihood, quantiles and forecasts may be off
/// by this many times that error or the tolerance, whichever is more.
const LEEWAY: f64 = 30.0;
/// The brute force's own rounding, in sds.
const ROUNDING: f64 = 1e-10;
/// A mean that is off by more than this many stated errors is counted.
const COUNTED_MULTIPLE: f64 = 3.0;

/// What a method's stated error means.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Promise {
    /// The mean is within it, and it is within this tolerance. All else has an error of that order.
    Bound(f64),
    /// It is the usual size of the error, which never reaches this many times as much.
    Estimate(f64),
}

/// How a problem came out, from best to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// Every row kept the promise.
    #[default]
    Within,
    /// Every row kept it or had a warning.
    Warned,
    /// So it was until an error came.
    Refused,
    /// A row broke it without a warning.
    SilentlyWrong,
}

/// A verdict with its grounds.
#[derive(Clone, Debug, Default)]
pub struct Judgement {
    /// The worst verdict of any row, filtered or smoothed.
    pub verdict: Verdict,
    /// The first row with that verdict, and what happened there. Empty for [`Verdict::Within`].
    pub reason: String,
    /// The time that the filter's steps took, without the smoother.
    pub seconds: f64,
    /// The means, filtered and smoothed, that had no warning.
    pub means: usize,
    /// Those of them that were off by more than three times their stated error.
    pub far_means: usize,
}

impl Judgement {
    /// Keeps a finding if it is worse than those before.
    pub fn note(&mut self, verdict: Verdict, reason: String) {
        if verdict > self.verdict {
            (self.verdict, self.reason) = (verdict, reason);
        }
    }
}

/// The errors of one state's estimate, in sds.
struct Errors {
    mean: f64,
    sd: f64,
    stated: f64,
    rounding: f64,
    /// What the brute force and rounding can explain.
    doubt: f64,
}

impl Errors {
    /// `None` if no error is stated.
    fn of(estimate: &Estimate, state: usize, exact: Moments, solution: &Solution) -> Option<Self> {
        let (mean, scale) = (estimate.mean()[state], exact.scale());
        let in_sds = |written: f64| written / solution.units.unit / scale;
        let rounding = in_sds(f64::EPSILON * mean.abs());
        Some(Self {
            mean: ((solution.units.standard(mean) - exact.mean) / scale).abs(),
            sd: (in_sds(estimate.sd(state)) - exact.sd / scale).abs(),
            stated: in_sds(estimate.error(state)?),
            rounding,
            doubt: solution.error + ROUNDING + 4.0 * rounding,
        })
    }
}

/// What is said of a gap that is too large, or NaN.
fn excess(what: &str, gap: f64, allowed: f64) -> Result<(), String> {
    match gap.abs() <= allowed {
        true => Ok(()),
        false => Err(format!(
            "{what} is off by {:.1e}, where {allowed:.1e} is allowed",
            gap.abs()
        )),
    }
}

impl Figure {
    /// `loose` is the error allowed in the belief.
    fn check(&self, found: f64, loose: f64) -> Result<(), String> {
        let doubt = (self.error + 4.0 * f64::EPSILON * self.value.abs()) / self.scale;
        excess(
            &format!("{:?}", self.quantity),
            (found - self.value) / self.scale,
            loose + doubt,
        )
    }
}

struct Judge<'s> {
    solution: &'s Solution,
    promise: Promise,
    judgement: Judgement,
}

impl Judge<'_> {
    /// Checks each state, and gives the error that is allowed in all else.
    fn check_moments(&mut self, estimate: &Estimate, exact: &[Moments]) -> Result<f64, String> {
        let errors = exact
            .iter()
            .enumerate()
            .map(|(state, &exact)| Errors::of(estimate, state, exact, self.solution));
        let errors: Vec<Errors> = errors.collect::<Option<_>>().ok_or("no error is stated")?;
        if estimate.warning().is_none() {
            let is_far = |it: &&Errors| it.mean > COUNTED_MULTIPLE * it.stated + it.doubt;
            self.judgement.means += errors.len();
            self.judgement.far_means += errors.iter().filter(is_far).count();
        }
        let (multiple, tolerance) = match self.promise {
            Promise::Bound(tolerance) => (1.0, tolerance),
            Promise::Estimate(multiple) => (multiple, f64::INFINITY),
        };
        let loose = errors
            .iter()
            .map(|it| LEEWAY * it.stated.max(tolerance) + it.doubt)
            .fold(0.0, f64::max);
        for it in errors {
            excess("the mean", it.mean, multiple * it.stated + it.doubt)?;
            if estimate.warning().is_none() && tolerance.is_finite() {
                excess("the sd", it.sd, loose)?;
                excess(
                    "by its stated error, the mean",
                    it.stated,
                    tolerance + 1e4 * it.rounding,
                )?;
            }
        }
        Ok(loose)
    }

    /// `total_gap` is the error of the sum of the log-likelihoods up to this row.
    fn check_filtered(
        &mut self,
        belief: &dyn Belief,
        row: usize,
        total_gap: f64,
    ) -> Result<(), String> {
        let (estimate, exact) = (belief.estimate(), &self.solution.rows[row]);
        let loose = self.check_moments(estimate, &exact.filtered)?;
        if estimate.warning().is_some() {
            return Ok(());
        }
        // A sharp reading magnifies the rounding of a far origin.
        let magnified = if self.solution.units.origin == 0.0 {
            1.0
        } else {
            exact.filtered[0].mean.abs() + 11.0
        };
        match self.promise {
            Promise::Bound(_) => {
                excess(
                    "the log-likelihood",
                    estimate.log_likelihood() - exact.log_likelihood,
                    loose * magnified,
                )?;
                check_quantiles(belief, exact, loose)
            }
            Promise::Estimate(multiple) => {
                estimate.log_likelihood_error().map_or(Ok(()), |stated| {
                    let rounding =
                        f64::EPSILON * self.solution.units.origin / self.solution.units.unit;
                    let doubt = LEEWAY
                        * (self.solution.error + ROUNDING + rounding)
                        * magnified
                        * (row + 1) as f64;
                    excess(
                        "the log-likelihood so far",
                        total_gap,
                        multiple * stated + doubt,
                    )
                })
            }
        }
    }

    fn note(&mut self, place: String, estimate: &Estimate, check: Result<(), String>) {
        let (verdict, what) = match (estimate.warning(), check) {
            (None, Ok(())) => return,
            (None, Err(fault)) => (Verdict::SilentlyWrong, fault),
            (Some(warning), Ok(())) => (Verdict::Warned, warning.to_string()),
            // This warning says that the stated error still holds.
            (Some(warning @ Warning::ToleranceNotMet { .. }), Err(fault))
                if matches!(self.promise, Promise::Bound(_)) =>
            {
                (Verdict::SilentlyWrong, format!("{fault}; {warning}"))
            }
            (Some(warning), Err(fault)) => (Verdict::Warned, format!("{warning}; {fault}")),
        };
        self.judgement.note(verdict, format!("{place}: {what}"));
    }

    /// Steps through the rows, and gives the time that the steps took.
    fn forward(
        &mut self,
        who: &str,
        filter: &mut dyn Filter,
        series: &Series,
    ) -> state_space::Result<Duration> {
        let (mut time, mut total_gap) = (Duration::ZERO, 0.0);
        for (index, row) in series.rows().enumerate() {
            let start = Instant::now();
            let estimate = filter.step(&row)?.clone();
            time += start.elapsed();
            total_gap += estimate.log_likelihood() - self.solution.rows[index].log_likelihood;
            let belief = filter
                .belief()
                .filter(|belief| *belief.estimate() == estimate);
            let check = match belief {
                Some(belief) => self.check_filtered(&*belief, index, total_gap),
                None => Err("the belief's estimate is not the step's".into()),
            };
            self.note(format!("{who}, row {index}"), &estimate, check);
        }
        Ok(time)
    }

    fn backward(
        &mut self,
        smoother: &mut dyn Smoother,
        series: &Series,
    ) -> state_space::Result<()> {
        self.forward("smoother, going forward", smoother, series)?;
        let estimates = smoother.smoothed()?;
        if estimates.len() != series.len() {
            self.judgement
                .note(Verdict::SilentlyWrong, "smoother: rows are missing".into());
        }
        for (index, (estimate, exact)) in estimates.iter().zip(&self.solution.rows).enumerate() {
            let check = self.check_moments(estimate, &exact.smoothed).map(drop);
            self.note(format!("smoother, row {index}"), estimate, check);
        }
        Ok(())
    }
}

fn check_quantiles(belief: &dyn Belief, exact: &SolvedRow, loose: f64) -> Result<(), String> {
    exact
        .figures
        .iter()
        .try_for_each(|figure| match figure.quantity {
            Quantity::Quantile(probability) => figure.check(
                belief
                    .quantile(0, probability)
                    .map_err(|error| error.to_string())?,
                loose,
            ),
            _ => Ok(()),
        })
}

/// Runs a fresh filter, and a fresh smoother if there is one, and compares every row with the solution.
/// A warning excuses its own row alone.
pub fn judge(
    filter: &mut dyn Filter,
    smoother: Option<&mut dyn Smoother>,
    promise: Promise,
    series: &Series,
    solution: &Solution,
) -> Judgement {
    let mut judge = Judge {
        solution,
        promise,
        judgement: Judgement::default(),
    };
    let time = judge.forward("filter", filter, series);
    judge.judgement.seconds = time.as_ref().map_or(f64::NAN, Duration::as_secs_f64);
    let smoothed = smoother.map_or(Ok(()), |smoother| judge.backward(smoother, series));
    for (who, error) in [("filter", time.err()), ("smoother", smoothed.err())] {
        if let Some(error) = error {
            judge
                .judgement
                .note(Verdict::Refused, format!("{who}: {error}"));
        }
    }
    judge.judgement
}

/// Compares the forecasts of the first observation that `found` gives for a row, under [`Promise::Bound`].
pub fn judge_forecasts(
    found: impl Fn(usize, Quantity) -> f64,
    tolerance: f64,
    solution: &Solution,
) -> Result<(), String> {
    for (index, row) in solution.rows.iter().enumerate() {
        let rounding =
            f64::EPSILON * solution.units.origin / solution.units.unit / row.filtered[0].scale();
        let loose = LEEWAY * (tolerance + LEEWAY * rounding) + solution.error;
        let forecasts = row
            .figures
            .iter()
            .filter(|figure| !matches!(figure.quantity, Quantity::Quantile(_)));
        for figure in forecasts {
            let check = figure.check(found(index, figure.quantity), loose);
            check.map_err(|fault| format!("forecast, row {index}: {fault}"))?;
        }
    }
    Ok(())
}
