//! Mixtures, truncation and censoring, which the grid takes by their properties.

use numerics::normal::cdf;

use super::hidden::{breaks, text};
use super::one_state::{brute_force, normal};
use super::{check, series};

const READINGS: [Option<f64>; 3] = [Some(0.4), Some(1.0), Some(0.1)];
type Law = (&'static str, fn(f64, f64) -> f64);
const START: Law = ("normal(0, 1)", |x, _| normal(x, 0.0, 1.0));
const STEP: Law = ("normal(0.5*x, 0.6)", |to, from| normal(to, 0.5 * from, 0.6));
const SENSOR: Law = ("normal(x, 0.7)", |y, x| normal(y, x, 0.7));

#[track_caller]
fn check_laws(start: Law, step: Law, sensor: Law) {
    let answer = brute_force(
        |x| start.1(x, 0.0),
        step.1,
        sensor.1,
        breaks(10, -1, 2),
        (-9.0, 9.0),
        &READINGS,
    );
    let text = text(start.0, step.0, &format!(r#"y = "{}""#, sensor.0));
    check(
        &text,
        &series(&[1.0; 3], &READINGS.map(|y| vec![y]).into()),
        &answer,
        1e-5,
        1e-9,
    );
}

#[test]
fn sensors() {
    let spike: Law = (
        "mixture([0.1, 0.9], [normal(x, 0.03), normal(x, 2)])",
        |y, x| 0.1 * normal(y, x, 0.03) + 0.9 * normal(y, x, 2.0),
    );
    let censored: Law = ("censored(normal(x, 0.5), -inf, 1)", |y, x| {
        if y < 1.0 {
            normal(y, x, 0.5)
        } else {
            cdf((x - 1.0) / 0.5)
        }
    });
    let written: Law = ("log_density(-log(2*cosh(pi*(observed - x)/2)))", |y, x| {
        0.5 / (std::f64::consts::FRAC_PI_2 * (y - x)).cosh()
    });
    for sensor in [spike, censored, written] {
        check_laws(START, STEP, sensor);
    }
}

#[test]
fn starts() {
    let two: Law = (
        "mixture([0.3, 0.7], [normal(1.5, 0.05), normal(-2, 0.6)])",
        |x, _| 0.3 * normal(x, 1.5, 0.05) + 0.7 * normal(x, -2.0, 0.6),
    );
    let beta: Law = ("beta(2, 3)", |x, _| {
        12.0 * x.max(0.0) * (1.0 - x).max(0.0).powi(2)
    });
    let half: Law = ("truncated(normal(0, 1), 0, inf)", |x, _| {
        2.0 * normal(x, 0.0, 1.0) * f64::from(x > 0.0)
    });
    for start in [two, beta, half] {
        check_laws(start, STEP, SENSOR);
    }
}

#[test]
fn a_step_with_jumps() {
    let jumps: Law = (
        "mixture([0.9, 0.1], [normal(0.5*x, 0.3), normal(0.5*x + 2, 0.8)])",
        |to, from| 0.9 * normal(to, 0.5 * from, 0.3) + 0.1 * normal(to, 0.5 * from + 2.0, 0.8),
    );
    check_laws(START, jumps, SENSOR);
}
