use discrete_filter::DiscreteSmoother;
use nalgebra::{DMatrix, DVector};
use rand::{RngExt, SeedableRng};
use state_space::{Filter, Generator, Series, Smoother};

use crate::{assert_near, assert_resumes, filter, run, total};

const ROWS: usize = 11;
const MATRIX: [[f64; 2]; 2] = [[0.6, 0.4], [0.1, 0.9]];

/// An autoregression of order two that the regime pushes and shakes, of which the change is read.
fn model(sensor_sd: f64) -> String {
    format!(
        r#"initial = {{ s = "categorical([0.3, 0.7])", x = "normal(0, 2)", before = "normal(0, 1)" }}
        transition.s = "markov({MATRIX:?})"
        transition.x = "normal(1.2*x - 0.4*before + pick(s, -0.5, 0.2), pick(s, 1, 0.5))"
        transition.before = "x"
        observation.y = "normal(pick(s, -1.5, 1) + x - before, {sensor_sd})""#
    )
}

/// The log-likelihood, the probability of regime 0 at each row, and the mean and covariance of x over the
/// rows, by conditioning one joint Gaussian for every path of the regimes.
fn every_path(sensor_sd: f64, readings: &[f64]) -> (f64, DVector<f64>, DVector<f64>, DMatrix<f64>) {
    let rows = readings.len();
    let (mut all, mut low, mut means, mut squares) = (
        0.0,
        DVector::zeros(rows),
        DVector::zeros(rows),
        DMatrix::zeros(rows, rows),
    );
    for number in 0..1_usize << rows {
        let regime = |row: usize| number >> row & 1;
        // Row i + 1 is x at row i, in a constant and the standard normal sources.
        let mut x = DMatrix::zeros(rows + 1, rows + 2);
        (x[(0, 1)], x[(1, 2)]) = (1.0, 2.0);
        let mut weight = [0.3, 0.7][regime(0)];
        for row in 1..rows {
            x.set_row(row + 1, &(1.2 * x.row(row) - 0.4 * x.row(row - 1)));
            x[(row + 1, 0)] += [-0.5, 0.2][regime(row - 1)];
            x[(row + 1, row + 2)] = [1.0, 0.5][regime(row - 1)];
            weight *= MATRIX[regime(row - 1)][regime(row)];
        }
        let change = x.rows(1, rows) - x.rows(0, rows);
        let (own, seen) = (
            x.view((1, 1), (rows, rows + 1)),
            change.columns(1, rows + 1),
        );
        let surprise = DVector::from_fn(rows, |row, _| {
            readings[row] - [-1.5, 1.0][regime(row)] - change[(row, 0)]
        });
        let spread = (seen * seen.transpose() + DMatrix::identity(rows, rows) * sensor_sd.powi(2))
            .cholesky()
            .unwrap();
        weight *= (-0.5 * surprise.dot(&spread.solve(&surprise))).exp()
            / (spread.determinant() * std::f64::consts::TAU.powi(rows as i32)).sqrt();
        let cross = own * seen.transpose();
        let mean = x.view((1, 0), (rows, 1)) + &cross * spread.solve(&surprise);
        squares += (own * own.transpose() - &cross * spread.solve(&cross.transpose())
            + &mean * mean.transpose())
            * weight;
        low += DVector::from_fn(rows, |row, _| f64::from(regime(row) == 0)) * weight;
        (all, means) = (all + weight, means + mean.column(0) * weight);
    }
    means /= all;
    let covariance = squares / all - &means * means.transpose();
    (f64::ln(all), low / all, means, covariance)
}

fn readings(seed: u64) -> Vec<f64> {
    let mut rng = Generator::seed_from_u64(seed);
    (0..ROWS).map(|_| rng.random_range(-2.0..2.0)).collect()
}

#[test]
fn with_room_for_every_path_it_is_exact() {
    for sensor_sd in [0.0, 0.7] {
        let readings = &readings(1)[..8];
        let (log_likelihood, low, means, covariance) = every_path(sensor_sd, readings);
        let [filtered, smoothed] = run(filter(&model(sensor_sd)), readings);
        assert_near(total(&filtered), log_likelihood, 1e-10);
        for (row, estimate) in smoothed.iter().enumerate() {
            assert_near(estimate.probabilities(0)[0], low[row], 1e-10);
            assert_near(estimate.mean()[1], means[row], 1e-9);
            assert_near(estimate.sd(1), covariance[(row, row)].sqrt(), 1e-9);
        }
    }
}

#[test]
fn merged_paths_are_within_their_stated_error() {
    for (seed, sensor_sd) in (0..8).zip([0.0, 0.7].into_iter().cycle()) {
        let readings = readings(seed);
        let (log_likelihood, low, means, _) = every_path(sensor_sd, &readings);
        let [filtered, smoothed] =
            run(filter(&model(sensor_sd)).with_paths(64).unwrap(), &readings);
        assert_near(
            total(&filtered),
            log_likelihood,
            filtered[ROWS - 1].log_likelihood_error().unwrap(),
        );
        for (row, estimate) in smoothed.iter().enumerate() {
            assert_near(
                estimate.probabilities(0)[0],
                low[row],
                estimate.error(0).unwrap(),
            );
            assert_near(
                estimate.mean()[1],
                means[row],
                estimate.error(1).unwrap().min(0.01),
            );
        }
    }
}

#[test]
fn paths_have_the_covariances_between_rows_and_a_belief_resumes() {
    const COUNT: usize = 4000;
    let readings = &readings(2)[..5];
    let (_, _, means, covariance) = every_path(0.0, readings);
    let mut smoother = DiscreteSmoother::new(filter(&model(0.0)));
    smoother
        .run(&Series::from_values(readings.iter().copied()))
        .unwrap();
    let paths = smoother
        .draw_paths(COUNT, &mut Generator::seed_from_u64(1))
        .unwrap();
    for (i, j) in [(0, 0), (0, 1), (1, 4), (4, 4)] {
        let pairs = paths
            .at(i)
            .coordinate(1)
            .iter()
            .zip(paths.at(j).coordinate(1));
        let found = pairs
            .map(|(a, b)| (a - means[i]) * (b - means[j]))
            .sum::<f64>()
            / COUNT as f64;
        assert_near(
            found,
            covariance[(i, j)],
            0.1 * (covariance[(i, i)] * covariance[(j, j)]).sqrt(),
        );
    }
    let belief = smoother.belief().unwrap();
    let median = belief.quantile(1, 0.5).unwrap();
    let below = paths
        .at(4)
        .coordinate(1)
        .iter()
        .filter(|&&x| x < median)
        .count();
    assert_near(below as f64 / COUNT as f64, 0.5, 0.04);
    assert_near(
        belief
            .expectation(&mut |states, out| out.copy_from_slice(states.coordinate(1)))
            .unwrap(),
        means[4],
        1e-8,
    );
    assert_resumes(&model(0.7), readings);
}
