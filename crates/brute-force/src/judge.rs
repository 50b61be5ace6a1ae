//! Whether a filter and a smoother kept their promise on a case.

use std::time::Instant;

use state_space::{Estimate, Filter, Series, Smoother};

use crate::{Moments, Reference, Units};

/// The stated error is that of the mean. The sd and the log-likelihood may be off by this many times
/// that error or the tolerance, whichever is more.
const LEEWAY: f64 = 30.0;

/// How a case came out, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// Every mean is within its stated error, and that within the tolerance.
    Within,
    /// A warning came no later than the first row that is not.
    Warned,
    /// An error came no later than that row.
    Refused,
    /// Neither did.
    SilentlyWrong,
}

/// A verdict with its grounds.
#[derive(Clone, Debug)]
pub struct Judgement {
    /// The worse of the filter's verdict and the smoother's.
    pub verdict: Verdict,
    /// The first row at fault, and what happened there. Empty for [`Verdict::Within`].
    pub reason: String,
    /// The time that the filter took, without the smoother.
    pub seconds: f64,
}

struct Judge {
    units: Units,
    reference_error: f64,
    tolerance: f64,
    findings: Vec<(Verdict, String)>,
}

impl Judge {
    /// What is wrong with an estimate, if anything.
    fn fault(
        &self,
        estimate: &Estimate,
        exact: Moments,
        log_likelihood: Option<f64>,
    ) -> Option<String> {
        let (mean, scale) = (estimate.mean()[0], exact.scale());
        let in_sds = |written: f64| written / self.units.unit / scale;
        let Some(stated) = estimate.error(0).map(in_sds) else {
            return Some("no error is stated".into());
        };
        let rounding = in_sds(f64::EPSILON * mean.abs());
        let doubt = self.reference_error + 1e-10 + 4.0 * rounding;
        let loose = LEEWAY * stated.max(self.tolerance) + doubt;
        let likelihood_gap = log_likelihood.map_or(0.0, |exact| estimate.log_likelihood() - exact);
        let checks = [
            (
                "the mean is off by",
                (self.units.standard(mean) - exact.mean) / scale,
                stated + doubt,
            ),
            (
                "the sd is off by",
                in_sds(estimate.sd(0)) - exact.sd / scale,
                loose,
            ),
            (
                "the log-likelihood is off by",
                likelihood_gap,
                loose * (1.0 + self.far(exact)),
            ),
            (
                "the stated error passes the tolerance, at",
                stated,
                self.tolerance + 1e4 * rounding,
            ),
        ];
        let is_met = |&(_, gap, allowed): &(&str, f64, f64)| gap.abs() <= allowed;
        let (what, gap, _) = checks.into_iter().find(|check| !is_met(check))?;
        Some(format!(
            "{what} {:.1e} (stated error {stated:.1e} sd)",
            gap.abs()
        ))
    }

    /// How much the rounding of a far origin is magnified in the log-likelihood of a sharp reading.
    fn far(&self, exact: Moments) -> f64 {
        if self.units.origin == 0.0 {
            0.0
        } else {
            exact.mean.abs() + 10.0
        }
    }

    /// Notes the first warning or fault among some estimates, in the order of their rows.
    fn note(&mut self, who: &str, rows: impl Iterator<Item = (Estimate, Moments, Option<f64>)>) {
        for (row, (estimate, exact, log_likelihood)) in rows.enumerate() {
            let fault = self.fault(&estimate, exact, log_likelihood);
            let (verdict, what) = match (estimate.warning(), fault) {
                (Some(warning), Some(fault)) => (Verdict::Warned, format!("{warning}; {fault}")),
                (Some(warning), None) => (Verdict::Warned, warning.to_string()),
                (None, Some(fault)) => (Verdict::SilentlyWrong, fault),
                (None, None) => continue,
            };
            return self
                .findings
                .push((verdict, format!("{who}, row {row}: {what}")));
        }
    }

    /// Steps through the rows, and gives the time that this took.
    fn forward(
        &mut self,
        who: &str,
        filter: &mut dyn Filter,
        series: &Series,
        reference: &Reference,
    ) -> f64 {
        let (start, mut estimates) = (Instant::now(), Vec::new());
        let mut rows = series.rows();
        let outcome = rows.try_for_each(|row| {
            filter
                .step(&row)
                .map(|estimate| estimates.push(estimate.clone()))
        });
        let seconds = start.elapsed().as_secs_f64();
        let rows = estimates.into_iter().zip(&reference.answers);
        self.note(
            who,
            rows.map(|(estimate, exact)| (estimate, exact.filtered, Some(exact.log_likelihood))),
        );
        self.findings.extend(
            outcome
                .err()
                .map(|error| (Verdict::Refused, format!("{who}: {error}"))),
        );
        seconds
    }
}

/// Runs a fresh filter and smoother, both set to `tolerance`, and compares them with the reference.
pub fn judge(
    (filter, smoother): (&mut dyn Filter, &mut dyn Smoother),
    tolerance: f64,
    series: &Series,
    units: Units,
    reference: &Reference,
) -> Judgement {
    let mut judge = Judge {
        units,
        reference_error: reference.error,
        tolerance,
        findings: Vec::new(),
    };
    let seconds = judge.forward("filter", filter, series, reference);
    let before = judge.findings.len();
    judge.forward("smoother, going forward", smoother, series, reference);
    // Every smoothed row rests on every row, so a warning on the way forward covers them all.
    if judge.findings.len() == before {
        match smoother.smoothed() {
            Ok(estimates) if estimates.len() != series.len() => {
                judge
                    .findings
                    .push((Verdict::SilentlyWrong, "smoother: rows are missing".into()));
            }
            Ok(estimates) => {
                let rows = estimates.into_iter().zip(&reference.answers);
                judge.note(
                    "smoother",
                    rows.map(|(estimate, exact)| (estimate, exact.smoothed, None)),
                );
            }
            Err(error) => judge
                .findings
                .push((Verdict::Refused, format!("smoother: {error}"))),
        }
    }
    let worst = judge
        .findings
        .into_iter()
        .rev()
        .max_by_key(|finding| finding.0);
    let (verdict, reason) = worst.unwrap_or((Verdict::Within, String::new()));
    Judgement {
        verdict,
        reason,
        seconds,
    }
}
