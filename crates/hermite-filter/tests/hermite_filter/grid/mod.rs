//! Two and three states, against answers that share nothing with the grid.

mod beliefs;
mod diffusions;
mod hidden;
mod kalman;
mod laws;
mod linear;
mod nonlinear;
mod one_state;
mod refusals;
mod rotated;

use hermite_filter::HermiteSmoother;
use model_file::ModelFile;
use sde_sim::Simulator;
use state_space::{Estimate, Filter, Row, Series, Smoother};

/// The moments at one row.
#[derive(Clone, Debug)]
struct Moments {
    mean: Vec<f64>,
    sd: Vec<f64>,
}

/// The exact filter and smoother.
#[derive(Default)]
struct Answer {
    filtered: Vec<Moments>,
    smoothed: Vec<Moments>,
    log_likelihoods: Vec<f64>,
}

type Data = Vec<Vec<Option<f64>>>;

fn parse(text: &str) -> ModelFile {
    text.parse().unwrap_or_else(|error| panic!("{error}"))
}

fn smoother(text: &str, tolerance: f64) -> HermiteSmoother<'static> {
    let smoother = HermiteSmoother::new(parse(text)).unwrap();
    smoother.with_tolerance(tolerance).unwrap()
}

/// Rows with these times between them. The first is not used.
fn series(steps: &[f64], data: &Data) -> Series {
    let (mut series, mut time) = (Series::new(), 0.0);
    for (index, observations) in data.iter().enumerate() {
        let dt = if index == 0 { 0.0 } else { steps[index] };
        time += dt;
        series.push(&Row::new(index, observations).with_time(time, dt));
    }
    series
}

fn simulate(text: &str, steps: &[f64], seed: u64) -> Data {
    let mut simulator = Simulator::new(parse(text)).with_seed(seed);
    let width = state_space::Model::layout(&parse(text))
        .observations()
        .len();
    let blank = series(steps, &vec![vec![None; width]; steps.len()]);
    blank
        .rows()
        .map(|row| simulator.step(&row).unwrap().observations().to_vec())
        .collect()
}

/// Runs the filter and the smoother.
fn run(text: &str, series: &Series, tolerance: f64) -> [Vec<Estimate>; 2] {
    let mut smoother = smoother(text, tolerance);
    let filtered = smoother
        .run(series)
        .unwrap_or_else(|error| panic!("{error}\n{text}"));
    [
        filtered,
        smoother
            .smoothed()
            .unwrap_or_else(|error| panic!("smoothing: {error}\n{text}")),
    ]
}

/// Checks that there is no warning, and that each mean is within its error and each error within the
/// tolerance. `slack` is the error of the answer, and the rounding of the states, in sds.
#[track_caller]
fn check(text: &str, series: &Series, answer: &Answer, tolerance: f64, slack: f64) {
    let [filtered, smoothed] = run(text, series, tolerance);
    for (pass, estimates, exact) in [
        ("filtered", &filtered, &answer.filtered),
        ("smoothed", &smoothed, &answer.smoothed),
    ] {
        assert_eq!(estimates.len(), exact.len());
        for (row, (estimate, exact)) in estimates.iter().zip(exact).enumerate() {
            let place = format!("{pass} row {row}: {estimate:?}\n{exact:?}\n{text}");
            assert_eq!(estimate.warning(), None, "{place}");
            for (state, (mean, &sd)) in exact.mean.iter().zip(&exact.sd).enumerate() {
                let (error, slack) = (
                    estimate.error(state).unwrap(),
                    slack * sd + 1e-14 * mean.abs(),
                );
                assert!(
                    (estimate.mean()[state] - mean).abs() <= error + slack,
                    "mean of {place}"
                );
                assert!(error <= 1.01 * tolerance * sd + slack, "error of {place}");
                assert!(
                    (estimate.sd(state) - sd).abs() <= tolerance * sd + slack,
                    "sd of {place}"
                );
            }
            let gap = (estimate.log_likelihood() - answer.log_likelihoods[row]).abs();
            assert!(
                gap <= tolerance + slack * (1.0 + answer.log_likelihoods[row].abs()),
                "log-likelihood off by {gap:e} at {place}"
            );
        }
    }
}
