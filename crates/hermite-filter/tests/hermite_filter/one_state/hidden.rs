//! Features of a model that could hide between nodes.

use hermite_filter::HermiteFilter;
use state_space::builder::of_state;
use state_space::{Estimate, Filter, Law, Model, ModelBuilder, Series};

use super::dense::{Dense, normal, warped};
use super::model;

fn first_row(model: impl Model, reading: f64) -> Estimate {
    HermiteFilter::new(model)
        .unwrap()
        .run(&Series::from_values([reading]))
        .unwrap()
        .remove(0)
}

/// A belief many turns wide learns nothing of its mean or its sd from a periodic sensor.
#[test]
fn a_periodic_sensor_leaves_a_wide_belief_as_wide() {
    for step in 0..12 {
        let sd = 9.0 * 1.13_f64.powi(step);
        let start = format!("normal(0, {sd})");
        let closure = ModelBuilder::new(["x"])
            .initial("x", Law::Normal, (0.0, sd))
            .transition("x", Law::Normal, (0.0, 1.0))
            .observation("y", Law::Normal, (of_state(|[x]| f64::sin(x)), 0.4));
        let sensors = [
            "normal(sin(x), 0.05)",
            "normal(sin(x), 2)",
            "cauchy(sin(x), 1)",
            "von_mises(x, 100)",
        ];
        let estimates = sensors.map(|sensor| first_row(model(&start, "normal(x, 1)", sensor), 0.3));
        for estimate in estimates
            .into_iter()
            .chain([first_row(closure.build().unwrap(), 0.3)])
        {
            assert!(
                estimate.warning().is_none() && estimate.mean()[0].abs() < 1e-8 * sd,
                "{estimate:?}"
            );
            assert!((estimate.sd(0) / sd - 1.0).abs() < 1e-8, "{estimate:?}");
        }
    }
}

#[test]
fn narrow_bumps_count_in_the_sensor_and_in_the_transition() {
    let bump = |x: f64| (-((x - 0.7) / 0.004).powi(2)).exp();
    for (in_transition, in_sensor) in [(2.0, 0.0), (0.0, 1.5), (0.02, 0.01)] {
        let transition = format!("normal(0.5*x + {in_transition}*exp(-((x - 0.7)/0.004)^2), 1)");
        let sensor = format!("normal(0.3*x + {in_sensor}*exp(-((x - 0.7)/0.004)^2), 0.5)");
        let dense = Dense {
            nodes: warped(1, (-8.7, 8.7), 900, |u| {
                (0.7 + 0.004 * u.sinh(), 0.004 * u.cosh())
            }),
            initial: &|(_, x)| normal(x, 0.0, 1.5),
            transition: &|(_, x), (_, next)| normal(next, 0.5 * x + in_transition * bump(x), 1.0),
            likelihood: &|(_, x), y| normal(y, 0.3 * x + in_sensor * bump(x), 0.5),
        };
        dense.check(
            &model("normal(0, 1.5)", &transition, &sensor),
            &[0.4, 1.6, -0.2],
            1e-10,
        );
    }
}

/// The reading is 40 sds from what the sensor gives anywhere but in a box, five sds out in the belief.
#[test]
fn a_narrow_box_far_out_holds_the_whole_posterior() {
    let estimate = first_row(
        model(
            "normal(0, 1)",
            "normal(x, 1)",
            "normal(4*(abs(x - 5) < 0.001), 0.1)",
        ),
        4.0,
    );
    assert!(
        (estimate.mean()[0] - (5.0 - 5e-6 / 3.0)).abs() < 1e-9,
        "{estimate:?}"
    );
}

/// From x ~ normal(0, s), the mean of sin²(x) is ½ to all digits.
#[test]
fn a_weak_wave_in_the_transition_keeps_its_variance() {
    for step in 0..20 {
        let sd = 9.0 * 1.07_f64.powi(step);
        let model = model(
            &format!("normal(0, {sd})"),
            "normal(0.4*sin(x), 1)",
            "normal(x, 1)",
        );
        let estimates = HermiteFilter::new(model)
            .unwrap()
            .run(&Series::from_values([None, None]))
            .unwrap();
        assert!(
            (estimates[1].sd(0) - 1.08_f64.sqrt()).abs() + estimates[1].mean()[0].abs() < 1e-8,
            "{estimates:?}"
        );
    }
}
