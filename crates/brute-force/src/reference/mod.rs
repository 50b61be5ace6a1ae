//! The exact filter and smoother of one state, by nested quadrature.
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

use crate::{Case, Figure, Moments, Solution, SolvedRow, Unresolved};

/// The tolerance of each run, and where it splits a span. The first run only finds how surprising the
/// rows are.
const RUNS: [(f64, f64); 4] = [(1e-3, 0.5), (3e-8, 0.48), (3e-10, 0.53), (1e-11, 0.45)];
/// A reference that is less sure than this is of no use.
const USABLE: f64 = 1e-8;

impl Case {
    /// Solves a case, whose states must be of moderate size in standard units and have a variance.
    pub fn solve(&self) -> Result<Solution, Unresolved> {
        let steps: Vec<_> = (0..self.records.len())
            .map(|row| Step::new(self, row))
            .collect();
        let mut earlier = None::<Vec<SolvedRow>>;
        let mut runs = (0..).zip(RUNS).map(|(number, (tolerance, split))| {
            let lift = 5.0 + 3.0 * f64::from(number);
            let effort = Effort {
                tolerance,
                lift,
                split,
            };
            let rows = run(self, &steps, effort, earlier.as_deref())?;
            earlier = Some(rows.clone());
            Ok(rows)
        });
        runs.next().transpose()?;
        let mut solution = Solution::refined(runs, USABLE, self.units)?;
        for (row, record) in solution.rows.iter_mut().zip(&self.records) {
            let sensors = self.sensors.iter().zip(&record.observations);
            let read = sensors.filter(|(_, y)| y.is_some());
            let units = read.map(|(sensor, _)| self.units.of(sensor.family).unit.ln());
            row.log_likelihood -= units.sum::<f64>();
        }
        Ok(solution)
    }
}

/// One pass over the rows. An earlier pass's answers say how deep into the tails each row must go:
/// no state gains more from a later row than that row's ceiling over its likelihood.
fn run(
    case: &Case,
    steps: &[Step],
    effort: Effort,
    earlier: Option<&[SolvedRow]>,
) -> Result<Vec<SolvedRow>, Unresolved> {
    let surprise = |(step, row): (&Step, &SolvedRow)| {
        (step.ln_ceiling(row.filtered[0].mean) - row.log_likelihood).max(0.0)
    };
    let surprises: Vec<f64> = steps
        .iter()
        .zip(earlier.unwrap_or_default())
        .map(surprise)
        .collect();
    let origin = |row: usize| earlier.map_or(0.0, |rows| rows[row].smoothed[0].mean);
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
        rows.push(summarise(
            case,
            step,
            &posterior,
            posterior.ln_mass - ln_before,
        ));
    }
    for (row, smoothed) in rows.iter_mut().zip(posterior.smoothed(&origins)) {
        row.smoothed.push(smoothed);
    }
    Ok(rows)
}

fn summarise(
    case: &Case,
    step: &Step,
    posterior: &Posterior<'_>,
    log_likelihood: f64,
) -> SolvedRow {
    let states = posterior.last_states();
    let filtered = Moments::of(states.iter().copied());
    let mut figures = Figure::quantiles(|p| posterior.quantile(p), filtered, case.units);
    // Where nothing is read, the posterior is the prediction.
    if step.readings.is_empty() && case.has_light_tails() {
        let points = states
            .iter()
            .map(|(x, weight)| (std::slice::from_ref(x), *weight));
        let units = case.units.of(step.first_sensor.family);
        figures.extend(Figure::forecasts(&step.first_sensor, points, units));
    }
    SolvedRow {
        filtered: vec![filtered],
        smoothed: Vec::new(),
        log_likelihood,
        figures,
    }
}
