//! What nodes alone would miss: modes that fade and return, narrow features, waves, and pulses in time.
//!
//! The first state moves by itself, so a brute force on one state gives its answer. The second depends on it.

use super::one_state::{brute_force, normal};
use super::{Data, check, run, series};

pub(super) fn text(start: &str, step: &str, sensors: &str) -> String {
    format!(
        r#"initial = {{ x = "{start}", a = "normal(0, 1)" }}
        transition = {{ x = "{step}", a = "normal(0.5*a + 0.2*x, 1)" }}
        observation = {{ {sensors} }}"#
    )
}

/// Ends of panels, so many to a unit, between two values.
pub(super) fn breaks(per_unit: i32, low: i32, high: i32) -> impl Fn(f64) -> Vec<f64> {
    move |_| {
        (low * per_unit..high * per_unit)
            .map(|k| f64::from(k) / f64::from(per_unit))
            .collect()
    }
}

#[test]
fn a_mode_that_fades_returns_however_slowly() {
    for (sd, rows) in [(1.0, 2), (4.5, 30)] {
        let sensors = format!(r#"y = "normal(x^2, 1)", z = "normal(x, {sd})""#);
        let readings: Vec<Option<f64>> = (0..2 * rows + 1)
            .map(|k| Some(if k < rows { 4.0 } else { -4.0 }))
            .collect();
        let sensor = |z, x: f64| normal(16.0, x * x, 1.0) * normal(z, x, sd);
        let answer = brute_force(
            |x| normal(x, 0.0, 3.0),
            |to, from| normal(to, from, 0.15),
            sensor,
            breaks(2, -6, 6),
            (-6.0, 6.0),
            &readings,
        );
        let data: Data = readings.iter().map(|&z| vec![Some(16.0), z]).collect();
        check(
            &text("normal(0, 3)", "normal(x, 0.15)", &sensors),
            &series(&vec![1.0; data.len()], &data),
            &answer,
            1e-4,
            1e-9,
        );
    }
}

#[test]
fn a_narrow_bump_in_a_sensor_or_a_map() {
    let bump = |x: f64| (-((x - 1.3) / 0.03).powi(2)).exp();
    let (formula, readings) = ("exp(-((x - 1.3)/0.03)^2)", [Some(0.6), Some(-0.2)]);
    let rows = series(&[1.0; 2], &readings.map(|y| vec![y]).into());
    for (in_map, in_sensor) in [(0.0, 1.0), (1.0, 0.0)] {
        let kernel = |to, from: f64| normal(to, 0.5 * from + in_map * bump(from), 0.7);
        let sensor = |y, x: f64| normal(y, 0.2 * x + in_sensor * bump(x), 0.5);
        let answer = brute_force(
            |x| normal(x, 0.0, 1.0),
            kernel,
            sensor,
            breaks(30, 1, 2),
            (-9.0, 9.0),
            &readings,
        );
        let text = text(
            "normal(0, 1)",
            &format!("normal(0.5*x + {in_map}*{formula}, 0.7)"),
            &format!(r#"y = "normal(0.2*x + {in_sensor}*{formula}, 0.5)""#),
        );
        check(&text, &rows, &answer, 1e-5, 1e-10);
    }
}

/// The later rows' likelihood has a weak, narrow bend between the two kinks of the map.
#[test]
fn the_two_filters_share_no_panel_between_kinks() {
    let readings = [None, Some(0.58), Some(-0.83)];
    let kernel = |to, from: f64| normal(to, from.clamp(-1.25, 1.0), 0.05);
    let sensor = |y, x: f64| normal(y, 0.5 * x + 0.8, 1.0 + 0.3 * x.abs());
    let answer = brute_force(
        |x| normal(x, 0.0, 0.55),
        kernel,
        sensor,
        breaks(8, -2, 2),
        (-6.0, 6.0),
        &readings,
    );
    let text = text(
        "normal(0, 0.55)",
        "normal(clamp(x, -1.25, 1), 0.05)",
        r#"y = "normal(0.5*x + 0.8, 1 + 0.3*abs(x))""#,
    );
    check(
        &text,
        &series(&[1.0; 3], &readings.map(|y| vec![y]).into()),
        &answer,
        1e-7,
        1e-11,
    );
}

/// The belief is so wide that the sensor says nothing of where in it the state lies.
#[test]
fn a_periodic_sensor_under_a_wide_belief() {
    for sd in [9.0, 11.0, 13.1, 17.7, 23.0, 37.0] {
        let text = text(
            &format!("normal(0, {sd})"),
            "normal(x, 1)",
            r#"y = "normal(sin(x), 0.3)""#,
        );
        let [filtered, _] = run(&text, &series(&[1.0], &vec![vec![Some(1.0)]]), 1e-6);
        let estimate = &filtered[0];
        assert!(
            estimate.warning().is_none() && estimate.mean()[0].abs() <= estimate.error(0).unwrap(),
            "{estimate:?}"
        );
        assert!((estimate.sd(0) / sd - 1.0).abs() < 1e-6, "{estimate:?}");
    }
}

/// The second state's drift decides whether the model is linear. The first is the same in both.
#[test]
fn pulses_in_a_drift_and_in_a_noise() {
    let (width, root_pi) = (0.004_f64, std::f64::consts::PI.sqrt());
    let mean = 100.0 * width * root_pi * (-0.63 + width * width / 4.0).exp();
    let burst = 9.0 * width * root_pi / 2_f64.sqrt() * (-1.26 + width * width / 2.0).exp()
        + 1.8 * width * root_pi * (-1.26 + width * width).exp();
    let variance = 0.09 * (-2_f64).exp() + 0.045 * (1.0 - (-2_f64).exp()) + burst;
    for (drift, tolerance) in [("-a", 1e-8), ("-a + 0.3*sin(x)", 1e-4)] {
        let text = format!(
            r#"initial = {{ x = "normal(0, 0.3)", a = "normal(0, 1)" }}
            transition.x = {{ drift = "-x + 100*exp(-((t - 0.37)/0.004)^2)", diffusion = "0.3 + 3*exp(-((t - 0.37)/0.004)^2)" }}
            transition.a = {{ drift = "{drift}", diffusion = "1" }}
            observation.y = "normal(x, 1)""#
        );
        let mut filter = super::smoother(&text, tolerance);
        let last =
            state_space::Filter::run(&mut filter, &series(&[0.0, 1.0], &vec![vec![None]; 2]))
                .unwrap()
                .pop()
                .unwrap();
        assert!(
            last.warning().is_none() && (last.mean()[0] - mean).abs() <= last.error(0).unwrap(),
            "{last:?}"
        );
        assert!(
            (last.sd(0) / variance.sqrt() - 1.0).abs() < tolerance,
            "{last:?}"
        );
    }
}
