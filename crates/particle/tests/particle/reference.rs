//! A plain filter and smoother on a grid, and the comparison of seeded runs with it.

use std::f64::consts::TAU;

use nalgebra::{DMatrix, DVector, Matrix2, Vector2};
use particle::{ParticleFilter, ParticleSmoother};
use sde_sim::Simulator;
use state_space::builder::{ClosureModel, linear};
use state_space::{Estimate, Filter, Form, Law, Model, ModelBuilder, Paths, Row, Series, Smoother};

pub(crate) fn normal(gap: f64, sd: f64) -> f64 {
    (-0.5 * (gap / sd).powi(2)).exp() / (sd * TAU.sqrt())
}

/// A standard normal start and an autoregression, to which a test adds its observations.
pub(crate) fn autoregression(slope: f64, sd: f64) -> ModelBuilder<'static, 1> {
    ModelBuilder::new(["x"])
        .initial("x", Law::Normal, (0.0, 1.0))
        .transition("x", Law::Normal, (linear([[slope]]), sd))
}

/// Simulated rows, with the first observation missing from every seventh.
pub(crate) fn simulate(model: impl Model, rows: usize) -> Series {
    let (mut simulator, mut series) = (Simulator::new(model).with_seed(11), Series::new());
    for index in 0..rows {
        let mut observations = simulator
            .step(&Row::new(index, &[]))
            .unwrap()
            .observations()
            .to_vec();
        observations[0].take_if(|_| index % 7 == 3);
        series.push(&Row::new(index, &observations));
    }
    series
}

pub(crate) struct Exact {
    pub filtered: Vec<f64>,
    pub smoothed: Vec<f64>,
    pub log_likelihood: f64,
}

/// The means from a standard normal start, given `transition(from, to)` and `likelihood(x, row)`.
pub(crate) fn on_grid(
    series: &Series,
    transition: impl Fn(f64, f64) -> f64,
    likelihood: impl Fn(f64, &[Option<f64>]) -> f64,
) -> Exact {
    const STEP: f64 = 0.04;
    let grid: Vec<f64> = (-200..=200).map(|i| f64::from(i) * STEP).collect();
    let kernel: Vec<Vec<f64>> = grid
        .iter()
        .map(|&from| grid.iter().map(|&to| STEP * transition(from, to)).collect())
        .collect();
    let product =
        |a: &[f64], b: &[f64]| -> Vec<f64> { a.iter().zip(b).map(|(a, b)| a * b).collect() };
    let total = |values: &[f64]| values.iter().sum::<f64>();
    let mean = |masses: &[f64]| total(&product(masses, &grid)) / total(masses);
    let likelihoods: Vec<Vec<f64>> = series
        .rows()
        .map(|row| {
            grid.iter()
                .map(|&x| likelihood(x, row.observations()))
                .collect()
        })
        .collect();
    let mut prior: Vec<f64> = grid.iter().map(|&x| STEP * normal(x, 1.0)).collect();
    let mut forward = Vec::new();
    for likelihood in &likelihoods {
        let masses = product(&prior, likelihood);
        prior = (0..grid.len())
            .map(|to| {
                masses
                    .iter()
                    .zip(&kernel)
                    .map(|(mass, row)| mass * row[to])
                    .sum()
            })
            .collect();
        forward.push(masses);
    }
    let (mut future, mut smoothed) = (vec![1.0; grid.len()], Vec::new());
    for (masses, likelihood) in forward.iter().zip(&likelihoods).rev() {
        smoothed.insert(0, mean(&product(masses, &future)));
        let weighed = product(&future, likelihood);
        future = kernel
            .iter()
            .map(|row| total(&product(row, &weighed)))
            .collect();
    }
    Exact {
        filtered: forward.iter().map(|masses| mean(masses)).collect(),
        smoothed,
        log_likelihood: total(&forward[forward.len() - 1]).ln(),
    }
}

/// How the means of many seeded runs stand against the exact ones.
#[derive(Debug, Default)]
pub(crate) struct Score {
    pub rms: f64,
    /// The root mean square of each miss in units of its stated error: 1 if that is calibrated.
    pub calibration: f64,
    /// The same for each row's average miss over the seeds: about 1 if there is no bias.
    pub bias: f64,
    pub warnings: usize,
}

fn score(runs: &[Vec<Estimate>], exact: &[f64]) -> Score {
    let (mut score, count) = (Score::default(), (runs.len() * exact.len()) as f64);
    for (position, exact) in exact.iter().enumerate() {
        let (mut misses, mut variances) = (0.0, 0.0);
        for estimate in runs.iter().map(|run| &run[position]) {
            let (miss, error) = (estimate.mean()[0] - exact, estimate.error(0).unwrap());
            score.rms += miss * miss / count;
            score.calibration += (miss / error).powi(2) / count;
            score.warnings += usize::from(estimate.warning().is_some());
            (misses, variances) = (misses + miss, variances + error * error);
        }
        score.bias += misses * misses / variances * runs.len() as f64 / count;
    }
    Score {
        rms: score.rms.sqrt(),
        calibration: score.calibration.sqrt(),
        bias: score.bias.sqrt(),
        ..score
    }
}

/// Scores the filter, and checks that its likelihood is unbiased.
pub(crate) fn score_filter(
    filter: &ParticleFilter<'_>,
    series: &Series,
    exact: &Exact,
    seeds: u64,
) -> Score {
    let runs: Vec<_> = (0..seeds)
        .map(|seed| filter.clone().with_seed(seed).run(series).unwrap())
        .collect();
    let ratio = |run: &Vec<Estimate>| {
        (run.iter().map(Estimate::log_likelihood).sum::<f64>() - exact.log_likelihood).exp()
    };
    let mean = runs.iter().map(ratio).sum::<f64>() / seeds as f64;
    let error = runs
        .iter()
        .map(|run| (ratio(run) - mean).powi(2))
        .sum::<f64>()
        .sqrt()
        / seeds as f64;
    assert!(
        (mean - 1.0).abs() < 4.5 * error,
        "likelihood ratio {mean} ± {error}"
    );
    score(&runs, &exact.filtered)
}

pub(crate) fn score_smoother(
    filter: &ParticleFilter<'_>,
    series: &Series,
    exact: &Exact,
    seeds: u64,
) -> Score {
    let run = |seed| {
        let mut smoother = ParticleSmoother::new(filter.clone().with_seed(seed));
        smoother.run(series).unwrap();
        smoother.smoothed().unwrap()
    };
    score(&(0..seeds).map(run).collect::<Vec<_>>(), &exact.smoothed)
}

#[track_caller]
pub(crate) fn assert_calibrated(label: &str, score: &Score) {
    let is_calibrated = (0.8..1.25).contains(&score.calibration);
    assert!(
        is_calibrated && score.bias < 1.7 && score.warnings == 0,
        "{label}: {score:?}"
    );
}

/// The mean and the sd of each of two states.
pub(crate) type Moments = [(f64, f64); 2];

/// A position and a speed with one noise and two correlated sensors, solved as one dense Gaussian.
pub(crate) struct Track {
    pub(crate) model: ClosureModel<'static>,
    pub(crate) series: Series,
    pub(crate) filtered: Vec<Moments>,
    pub(crate) smoothed: Vec<Moments>,
    pub(crate) log_likelihood: f64,
    /// Of all states at all rows, given all rows.
    covariance: DMatrix<f64>,
}

impl Track {
    pub(crate) fn new(rows: usize) -> Self {
        let (step, noise) = ([[0.9, 1.0], [0.0, 0.7]], [[0.0625, 0.125], [0.125, 0.25]]);
        let (sensors, errors) = ([[1.0, 0.0], [1.0, 1.0]], [[1.0, 0.4], [0.4, 2.0]]);
        let model = ModelBuilder::new(["p", "v"])
            .initial("p", Law::Normal, (0.0, 1.0))
            .initial("v", Law::Normal, (0.0, 1.0))
            .transition("p, v", Form::JointNormal, (linear(step), noise))
            .observation("a, b", Form::JointNormal, (linear(sensors), errors))
            .build()
            .unwrap();
        let series = simulate(&model, rows);
        // The states are a linear map of the start and the noises.
        let mut map = DMatrix::<f64>::identity(2 * rows, rows + 1);
        for row in 1..rows {
            let moved = Matrix2::from(step).transpose() * map.fixed_rows::<2>(2 * row - 2);
            map.fixed_rows_mut::<2>(2 * row).copy_from(&moved);
            map.fixed_view_mut::<2, 1>(2 * row, row + 1)
                .copy_from(&Vector2::new(0.25, 0.5));
        }
        let (mut mean, mut covariance) = (DVector::<f64>::zeros(2 * rows), &map * map.transpose());
        let at = |mean: &DVector<f64>, covariance: &DMatrix<f64>, row: usize| {
            [2 * row, 2 * row + 1].map(|i| (mean[i], covariance[(i, i)].sqrt()))
        };
        let (mut filtered, mut log_likelihood) = (Vec::new(), 0.0);
        for (position, row) in series.rows().enumerate() {
            let seen: Vec<usize> = (0..2)
                .filter(|&k| row.observations()[k].is_some())
                .collect();
            let slopes = DMatrix::from_fn(seen.len(), 2 * rows, |k, i| {
                if i / 2 == position {
                    sensors[seen[k]][i % 2]
                } else {
                    0.0
                }
            });
            let total = &slopes * &covariance * slopes.transpose()
                + DMatrix::from_fn(seen.len(), seen.len(), |k, l| errors[seen[k]][seen[l]]);
            let surprise =
                DVector::from_fn(seen.len(), |k, _| row.observations()[seen[k]].unwrap())
                    - &slopes * &mean;
            let inverse = total.clone().try_inverse().unwrap();
            log_likelihood -=
                0.5 * (surprise.dot(&(&inverse * &surprise)) + (total * TAU).determinant().ln());
            let gain = &covariance * slopes.transpose() * inverse;
            mean += &gain * surprise;
            covariance -= gain * (slopes * &covariance);
            filtered.push(at(&mean, &covariance, position));
        }
        let smoothed = (0..rows).map(|row| at(&mean, &covariance, row)).collect();
        Self {
            model,
            series,
            filtered,
            smoothed,
            log_likelihood,
            covariance,
        }
    }

    /// Checks the positions' means, and their covariances with those two rows later, in sds.
    #[track_caller]
    pub(crate) fn assert_paths(&self, paths: &Paths, within: f64) {
        let standard = |row: usize| {
            let (mean, sd) = self.smoothed[row][0];
            paths
                .at(row)
                .coordinate(0)
                .iter()
                .map(move |value| (value - mean) / sd)
        };
        for row in 0..paths.rows() - 2 {
            let count = paths.count() as f64;
            let product = standard(row)
                .zip(standard(row + 2))
                .map(|(a, b)| a * b)
                .sum::<f64>()
                / count;
            let exact = self.covariance[(2 * row, 2 * row + 4)]
                / (self.smoothed[row][0].1 * self.smoothed[row + 2][0].1);
            assert!(
                (standard(row).sum::<f64>() / count).abs() < within,
                "row {row}"
            );
            assert!(
                (product - exact).abs() < within,
                "row {row}: {product}, not {exact}"
            );
        }
    }
}

/// Checks means and sds, to within what `allowed` gives for a state.
#[track_caller]
pub(crate) fn assert_near(
    estimates: &[Estimate],
    exact: &[Moments],
    allowed: impl Fn(&Estimate, usize) -> f64,
) {
    assert_eq!(estimates.len(), exact.len());
    for (estimate, exact) in estimates.iter().zip(exact) {
        for (state, (mean, sd)) in exact.iter().enumerate() {
            let miss = (estimate.mean()[state] - mean)
                .abs()
                .max((estimate.sd(state) - sd).abs());
            assert!(
                miss <= allowed(estimate, state) && estimate.warning().is_none(),
                "{estimate:?}, not {exact:?}"
            );
        }
    }
}
