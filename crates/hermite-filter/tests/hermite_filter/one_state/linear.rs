//! A random walk, against the Kalman filter and smoother written out.

use std::f64::consts::TAU;

use hermite_filter::HermiteSmoother;
use state_space::{Estimate, Filter, Series, Smoother};

use super::{model, simulate};

/// The variances of the start, of a step and of a reading, in units squared.
const VARIANCES: [f64; 3] = [100.0, 0.25, 1.0];

/// A linear move with normal noise.
#[derive(Clone, Copy)]
pub(crate) struct Move {
    pub factor: f64,
    pub offset: f64,
    pub variance: f64,
}

impl Move {
    fn of(self, [mean, variance, _]: [f64; 3]) -> (f64, f64) {
        (
            self.factor * mean + self.offset,
            self.factor.powi(2) * variance + self.variance,
        )
    }
}

/// The filtered mean, variance and log-likelihood at each row, from the variances of the start and the sensor.
pub(crate) fn kalman(
    start: f64,
    moves: &[Move],
    sensor: f64,
    readings: &[Option<f64>],
) -> Vec<[f64; 3]> {
    let mut rows: Vec<[f64; 3]> = Vec::new();
    for reading in readings {
        let (mean, variance) = rows
            .last()
            .map_or((0.0, start), |&last| moves[rows.len() - 1].of(last));
        rows.push(reading.map_or([mean, variance, 0.0], |reading| {
            let (miss, total) = (reading - mean, variance + sensor);
            [
                mean + variance / total * miss,
                variance * sensor / total,
                -0.5 * (miss * miss / total + (TAU * total).ln()),
            ]
        }));
    }
    rows
}

pub(crate) fn smooth(mut rows: Vec<[f64; 3]>, moves: &[Move]) -> Vec<[f64; 3]> {
    for row in (0..rows.len() - 1).rev() {
        let ([mean, variance, _], [later, spread, _]) = (rows[row], rows[row + 1]);
        let (expected, predicted) = moves[row].of(rows[row]);
        let gain = moves[row].factor * variance / predicted;
        rows[row][0] = mean + gain * (later - expected);
        rows[row][1] = variance + gain * gain * (spread - predicted);
    }
    rows
}

/// Runs standard `readings` as `origin + unit · y`.
fn check(readings: &[Option<f64>], origin: f64, unit: f64) {
    let [start, step, sensor] = VARIANCES.map(|variance| unit * variance.sqrt());
    let model = model(
        &format!("normal({origin:e}, {start:e})"),
        &format!("normal(x, {step:e})"),
        &format!("normal(x, {sensor:e})"),
    );
    let written: Vec<_> = (readings.iter().map(|y| y.map(|y| origin + unit * y))).collect();
    let rounded: Vec<_> = (written.iter().map(|y| y.map(|y| (y - origin) / unit))).collect();
    let mut smoother = HermiteSmoother::new(model).unwrap();
    let filtered = smoother.run(&Series::from_values(written)).unwrap();
    let allowed = 1e-8 + 100.0 * f64::EPSILON * origin / unit;
    let compare = |estimates: &[Estimate], exact: &[[f64; 3]]| {
        assert_eq!(estimates.len(), exact.len());
        for (row, (estimate, [mean, variance, _])) in estimates.iter().zip(exact).enumerate() {
            let (error, sd) = (estimate.error(0).unwrap() / unit, variance.sqrt());
            let miss = (estimate.mean()[0] - origin) / unit - mean;
            assert!(estimate.warning().is_none(), "row {row}: {estimate:?}");
            assert!(
                miss.abs() <= error + 1e-13,
                "row {row}: {miss:e} > {error:e}"
            );
            assert!(error <= allowed * sd, "row {row}: {error:e}");
            assert!(
                (estimate.sd(0) / unit / sd - 1.0).abs() < allowed,
                "row {row}"
            );
        }
    };
    let moves = vec![
        Move {
            factor: 1.0,
            offset: 0.0,
            variance: VARIANCES[1]
        };
        readings.len()
    ];
    let exact = kalman(VARIANCES[0], &moves, VARIANCES[2], &rounded);
    compare(&filtered, &exact);
    for ((estimate, [.., log_likelihood]), y) in filtered.iter().zip(&exact).zip(readings) {
        let shift = y.map_or(0.0, |_| unit.ln());
        assert!((estimate.log_likelihood() + shift - log_likelihood).abs() < 10.0 * allowed);
    }
    compare(&smoother.smoothed().unwrap(), &smooth(exact, &moves));
}

fn walk(rows: usize) -> Vec<Option<f64>> {
    simulate(
        &model("normal(0, 10)", "normal(x, 0.5)", "normal(x, 1)"),
        rows,
    )
}

#[test]
fn units_and_levels_change_nothing() {
    for (origin, unit) in [(0.0, 1.0), (0.0, 1e-60), (0.0, 1e60), (1e7, 0.01)] {
        check(&walk(60), origin, unit);
    }
}

#[test]
fn errors_do_not_build_up_over_a_long_series_with_gaps() {
    let mut readings = walk(3000);
    readings[0] = None;
    readings[1500..1560].fill(None);
    check(&readings, 0.0, 1.0);
}

#[test]
fn an_outlier_and_a_lasting_shift_reach_into_the_tails() {
    let (mut outlier, mut shift) = (walk(40), walk(40));
    outlier[20] = outlier[20].map(|y| y + 30.0);
    for reading in shift[20..].iter_mut().flatten() {
        *reading += 25.0;
    }
    check(&outlier, 0.0, 1.0);
    check(&shift, 0.0, 1.0);
}
