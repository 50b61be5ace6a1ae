//! Laws beyond the normal one: as transitions, as sensors and as a diffuse start.

use hermite_filter::{HermiteFilter, HermiteSmoother};
use numerics::Scalar;
use numerics::normal::cdf;
use state_space::{Filter, Series, Smoother};

use super::dense::{Dense, even, normal, warped};
use super::{model, simulated_series};

#[test]
fn beta_steps() {
    let beta = |x: f64, a: f64, b: f64| {
        ((a - 1.0) * x.ln() + (b - 1.0) * (-x).ln_1p() + (a + b).lgamma() - a.lgamma() - b.lgamma())
            .exp()
    };
    let dense = Dense {
        nodes: warped(1, (-18.0, 18.0), 300, |u| {
            (1.0 / (1.0 + (-u).exp()), 0.25 / (0.5 * u).cosh().powi(2))
        }),
        initial: &|(_, x)| beta(x, 2.0, 3.0),
        transition: &|(_, x), (_, next)| beta(next, 2.0 + 8.0 * x, 10.0 - 8.0 * x),
        likelihood: &|(_, x), y| normal(y, x, 0.2),
    };
    dense.check(
        &model("beta(2, 3)", "beta(2 + 8*x, 10 - 8*x)", "normal(x, 0.2)"),
        &[0.3, 0.8, 0.6],
        1e-11,
    );
}

#[test]
fn weibull_steps() {
    let weibull = |x: f64, scale: f64| 2.0 * x / (scale * scale) * (-(x / scale).powi(2)).exp();
    let dense = Dense {
        nodes: warped(1, (-16.0, 3.0), 400, |u| (u.exp(), u.exp())),
        initial: &|(_, x)| weibull(x, 1.0),
        transition: &|(_, x), (_, next)| weibull(next, 0.5 + 0.5 * x),
        likelihood: &|(_, x), y| normal(y, x, 0.5),
    };
    dense.check(
        &model("weibull(2, 1)", "weibull(2, 0.5 + 0.5*x)", "normal(x, 0.5)"),
        &[0.3, 1.8, 0.6],
        1e-11,
    );
}

#[test]
fn truncated_steps() {
    let truncated = |x: f64, mean: f64, sd: f64| normal(x, mean, sd) / cdf(mean / sd);
    let dense = Dense {
        nodes: warped(1, (-28.0, 2.2), 600, |u| (u.exp(), u.exp())),
        initial: &|(_, x)| truncated(x, 0.5, 1.0),
        transition: &|(_, x), (_, next)| truncated(next, x - 0.6, 0.5),
        likelihood: &|(_, x), y| normal(y, x, 0.5),
    };
    let model = model(
        "truncated(normal(0.5, 1), 0, inf)",
        "truncated(normal(x - 0.6, 0.5), 0, inf)",
        "normal(x, 0.5)",
    );
    dense.check(&model, &[0.3, -0.4, 1.1], 1e-10);
}

#[test]
fn cauchy_steps_and_a_sensor_with_clutter_and_a_limit() {
    let clutter = |x: f64, y: f64| 0.8 * normal(y, x, 0.3) + 0.2 / 16.0;
    let censored = |x: f64, y: f64| {
        if y > 0.0 {
            normal(y, x, 0.3)
        } else {
            cdf(-x / 0.3)
        }
    };
    let check = |transition: (&str, &dyn Fn(f64) -> f64),
                 sensor: &str,
                 likelihood: &dyn Fn(f64, f64) -> f64| {
        let dense = Dense {
            nodes: even(1, (-9.0, 9.0), 700),
            initial: &|(_, x)| normal(x, 0.0, 1.0),
            transition: &|(_, x), (_, next)| transition.1(next - 0.8 * x),
            likelihood: &|(_, x), y| likelihood(x, y),
        };
        dense.check(
            &model("normal(0, 1)", transition.0, sensor),
            &[0.4, 0.0, 5.0, 0.7],
            1e-10,
        );
    };
    let steps: (&str, &dyn Fn(f64) -> f64) = ("normal(0.8*x, 0.9)", &|step| normal(step, 0.0, 0.9));
    check(
        steps,
        "mixture([0.8, 0.2], [normal(x, 0.3), uniform(-8, 8)])",
        &clutter,
    );
    check(steps, "censored(normal(x, 0.3), 0, inf)", &censored);
    let cauchy = |step: f64| 0.1 / (std::f64::consts::PI * (0.01 + step * step));
    check(
        ("cauchy(0.8*x, 0.1)", &cauchy),
        "normal(x, 0.5)",
        &|x, y| normal(y, x, 0.5),
    );
}

/// The first reading fixes a diffuse level at normal(reading, noise).
#[test]
fn a_diffuse_start_is_fixed_by_the_first_reading() {
    for level in [3.0, 4e6] {
        let mut smoother =
            HermiteSmoother::new(model("diffuse()", "normal(x, 1)", "normal(x, 2)")).unwrap();
        let estimates = smoother
            .run(&Series::from_values([None, Some(level), Some(level + 3.0)]))
            .unwrap();
        assert_eq!(
            estimates
                .iter()
                .map(|it| it.is_diffuse(0))
                .collect::<Vec<_>>(),
            [true, false, false]
        );
        assert!(
            (estimates[1].log_likelihood() + numerics::normal::LN_SQRT_2PI).abs() < 1e-8,
            "{estimates:?}"
        );
        assert!(
            (estimates[2].mean()[0] - level - 5.0 / 3.0).abs() < 1e-8,
            "{estimates:?}"
        );
        let first = &smoother.smoothed().unwrap()[0];
        assert!(
            (first.mean()[0] - level - 4.0 / 3.0).abs() + (first.sd(0).powi(2) - 29.0 / 9.0).abs()
                < 1e-7,
            "{first:?}"
        );
        assert!(
            estimates
                .iter()
                .chain([first])
                .all(|it| it.warning().is_none()),
            "{estimates:?} {first:?}"
        );
    }
}

/// Under a flat log-rate, a count k gives the rate a gamma(k, 1) law, and a zero leaves it diffuse.
#[test]
fn a_count_of_zero_does_not_fix_a_diffuse_rate() {
    let mut filter =
        HermiteFilter::new(model("diffuse()", "normal(x, 0)", "poisson(exp(x))")).unwrap();
    let estimates = filter.run(&Series::from_values([0.0, 1.0])).unwrap();
    assert!(estimates[0].is_diffuse(0) && !estimates[1].is_diffuse(0));
    assert!(
        (estimates[1].mean()[0] + 0.577_215_664_901_532_9 + 2_f64.ln()).abs() < 1e-8,
        "{estimates:?}"
    );
}

#[test]
fn uniform_steps_through_a_saturating_map_are_smoothed() {
    let model = model(
        "normal(0, 1)",
        "uniform(tanh(x) - 0.8, tanh(x) + 0.8)",
        "normal(x, 0.7)",
    );
    let mut smoother = HermiteSmoother::new(&model).unwrap();
    let filtered = smoother.run(&simulated_series(&model, 12)).unwrap();
    assert!(
        filtered
            .iter()
            .chain(&smoother.smoothed().unwrap())
            .all(|estimate| estimate.warning().is_none())
    );
}

/// After n steps the state is normal(0, √(1 + n/4)), and exp(2x) has its mean ever further out in the tail.
#[test]
fn an_expectation_far_in_a_tail_gets_deeper_tails() {
    let mut filter =
        HermiteFilter::new(model("normal(0, 1)", "normal(x, 0.5)", "normal(x, 1)")).unwrap();
    filter.run(&Series::from_values([None; 41])).unwrap();
    let belief = filter.belief().unwrap();
    let mean = belief.expectation(&mut |states, out| {
        out.iter_mut()
            .zip(states.coordinate(0))
            .for_each(|(slot, x)| *slot = (2.0 * x).exp())
    });
    assert!((mean.unwrap().ln() - 22.0).abs() < 1e-6);
    assert!((belief.quantile(0, cdf(-10.0)).unwrap() + 10.0 * 11_f64.sqrt()).abs() < 1e-6);
}
