//! The exact filter and smoother by nested quadrature, run at rising effort until two runs agree.
//!
//! There is no backward pass: each node carries the moments of all earlier states given that node.

mod posterior;
mod prediction;
mod rule;
mod stretch;
mod update;

use posterior::Posterior;
use prediction::Prediction;
use stretch::{Axis, Step, Stretch};
use update::{Effort, update};

use crate::{Case, Units};

/// The tolerance of each run, and where it splits a span. The first run only finds how surprising the
/// rows are.
const RUNS: [(f64, f64); 4] = [(1e-3, 0.5), (3e-8, 0.48), (3e-10, 0.53), (1e-11, 0.45)];
/// Two runs that are this close end the refinement.
const CLOSE: f64 = 2e-9;
/// A reference that is less sure than this is of no use.
const USABLE: f64 = 1e-8;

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
    /// What errors are measured in: the sd, unless the state is all but known.
    pub(crate) fn scale(self) -> f64 {
        self.sd.max(1e-5 * (1.0 + self.mean.abs()))
    }
}

/// The exact answer at one row, in standard units.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Answer {
    /// The state given the rows so far.
    pub filtered: Moments,
    /// The state given all rows.
    pub smoothed: Moments,
    /// The log-density of the row's observations as they are written, given the earlier rows.
    pub log_likelihood: f64,
}

/// The exact answers for a case.
#[derive(Clone, Debug, PartialEq)]
pub struct Reference {
    /// An answer for each row.
    pub answers: Vec<Answer>,
    /// The largest gap between the last two runs: in sds for moments, and absolute for log-likelihoods.
    pub error: f64,
}

impl Reference {
    /// Solves a case, whose states must be of moderate size in standard units and have a variance.
    pub fn new(case: &Case) -> Result<Self, Unresolved> {
        let steps: Vec<_> = (0..case.records.len())
            .map(|row| Step::new(case, row))
            .collect();
        let (mut answers, mut outcome) = (None::<Vec<Answer>>, Err(Unresolved::Impossible));
        for (number, (tolerance, split)) in (0..).zip(RUNS) {
            let lift = 5.0 + 3.0 * f64::from(number);
            let finer = match run(
                &steps,
                Effort {
                    tolerance,
                    lift,
                    split,
                },
                answers.as_deref(),
            ) {
                Ok(finer) => finer,
                Err(cause) => return outcome.or(Err(cause)),
            };
            if let Some(coarser) = answers.as_ref().filter(|_| number > 1) {
                let error = distance(coarser, &finer);
                let reference = || Self {
                    answers: in_written_units(case, finer.clone()),
                    error,
                };
                outcome = (error <= USABLE)
                    .then(reference)
                    .ok_or(Unresolved::NotConverged(error));
                if error <= CLOSE {
                    break;
                }
            }
            answers = Some(finer);
        }
        outcome
    }

    /// The answers in a case's units, under the names that `nlfilter run --smooth` gives them.
    pub fn to_csv(&self, units: Units) -> String {
        let cells =
            |Moments { mean, sd }| format!("{:?},{:?}", units.written(mean), units.unit * sd);
        let line = |answer: &Answer| {
            let (filtered, smoothed) = (cells(answer.filtered), cells(answer.smoothed));
            format!("{:?},{filtered},{smoothed}\n", answer.log_likelihood)
        };
        let lines: String = self.answers.iter().map(line).collect();
        format!("loglik,x_mean,x_sd,x_smooth_mean,x_smooth_sd\n{lines}")
    }
}

/// Takes the units of the readings into the log-likelihoods.
fn in_written_units(case: &Case, mut answers: Vec<Answer>) -> Vec<Answer> {
    for (answer, record) in answers.iter_mut().zip(&case.records) {
        let sensors = case
            .sensors
            .iter()
            .zip(&record.observations)
            .filter(|(_, y)| y.is_some());
        let units = sensors.map(|(sensor, _)| case.units.of(sensor.family).unit.ln());
        answer.log_likelihood -= units.sum::<f64>();
    }
    answers
}

fn distance(left: &[Answer], right: &[Answer]) -> f64 {
    let gaps = left.iter().zip(right).flat_map(|(left, right)| {
        let apart =
            |a: Moments, b: Moments| ((a.mean - b.mean).abs() + (a.sd - b.sd).abs()) / b.scale();
        let likelihood = (left.log_likelihood - right.log_likelihood).abs();
        [
            apart(left.filtered, right.filtered),
            apart(left.smoothed, right.smoothed),
            likelihood,
        ]
    });
    gaps.map(f64::abs).max_by(f64::total_cmp).unwrap_or(0.0)
}

/// One pass over the rows. An earlier pass's answers say how deep into the tails each row must go:
/// no state gains more from a later row than that row's ceiling over its likelihood.
fn run(
    steps: &[Step],
    effort: Effort,
    earlier: Option<&[Answer]>,
) -> Result<Vec<Answer>, Unresolved> {
    let surprise = |(step, answer): (&Step, &Answer)| {
        (step.ln_ceiling(answer.filtered.mean) - answer.log_likelihood).max(0.0)
    };
    let surprises: Vec<f64> = steps
        .iter()
        .zip(earlier.unwrap_or_default())
        .map(surprise)
        .collect();
    let origin = |row: usize| earlier.map_or(0.0, |answers| answers[row].smoothed.mean);
    let origins: Vec<f64> = (0..steps.len()).map(origin).collect();

    let mut posterior = Posterior::point(Stretch {
        axis: Axis::Point(0.0),
        steps: &[],
    });
    let (mut prediction, mut first, mut rows) = (None, 0, Vec::new());
    for (row, step) in steps.iter().enumerate() {
        let mut ln_before = posterior.ln_mass;
        if step.has_noise() {
            prediction = Some(Prediction::new(posterior, &step.arrival, &origins[..row]));
            (first, ln_before) = (row, 0.0);
        }
        let arrival = &steps[first].arrival;
        let axis = match prediction {
            None => Axis::Point(arrival.centre.at(0.0)),
            Some(_) if arrival.family.is_positive() => Axis::Log,
            Some(_) => Axis::Line,
        };
        let stretch = Stretch {
            axis,
            steps: &steps[first..=row],
        };
        let next = steps
            .get(row + 1)
            .filter(|next| next.has_noise())
            .map(|next| &next.arrival);
        let later: f64 = earlier.map_or(15.0, |_| surprises[row + 1..].iter().sum());
        let effort = Effort {
            lift: effort.lift + if next.is_some() { later } else { 0.0 },
            ..effort
        };
        posterior = match &prediction {
            Some(prediction) => update(prediction, stretch, next, effort)?,
            None => Posterior::point(stretch),
        };
        rows.push((posterior.moments(), posterior.ln_mass - ln_before));
    }
    let answer = |((filtered, log_likelihood), smoothed)| Answer {
        filtered,
        smoothed,
        log_likelihood,
    };
    Ok(rows
        .into_iter()
        .zip(posterior.smoothed(&origins))
        .map(answer)
        .collect())
}
