//! The expansion about the estimate, against the exact filter.

use state_space::{Filter, Row, Series};

use crate::support::*;

/// For each order K up to `highest`, halving the noise must divide the error of the mean by 2^(K+2),
/// that of the covariance by 2^(K+3), and that of the log-likelihood by 2^(K+1).
///
/// The same seed gives the same standardised noises at both levels.
#[track_caller]
fn assert_rates(text: &str, noise: f64, rows: usize, highest: usize, tolerance: f64) {
    assert_rates_against(text, text, noise, rows, highest, tolerance);
}

/// The same, where the data and the exact filter come from `twin`, which has the same law.
#[track_caller]
fn assert_rates_against(
    text: &str,
    twin: &str,
    noise: f64,
    rows: usize,
    highest: usize,
    tolerance: f64,
) {
    let [coarse, fine] = [noise, 0.5 * noise].map(|noise| {
        let (model, twin) = (model_at(text, noise), model_at(twin, noise));
        let series = simulate(&twin, rows, 0.5, 5);
        let expected = run(exact(&twin, tolerance), &series);
        let at_order = |order| {
            let found = run(moving(&model, order), &series);
            assert_eq!(first_warning(&found), None, "{text} at order {order}");
            gaps(&found, &expected)
        };
        (0..=highest).map(at_order).collect::<Vec<_>>()
    });
    for (order, (coarse, fine)) in coarse.iter().zip(&fine).enumerate() {
        let rates = [0, 1, 2].map(|part| (coarse[part] / fine[part]).log2() - order as f64);
        let [mean, covariance, log_likelihood] = rates;
        assert!(
            (1.5..3.2).contains(&mean) && covariance > 2.5 && log_likelihood > 0.5,
            "{text} at order {order}: {rates:?}"
        );
    }
}

#[test]
fn the_error_falls_as_the_noise_to_the_order_plus_two() {
    assert_rates(SMOOTH, 0.06, 60, 5, 1e-12);
}

#[test]
fn so_it_does_with_noise_that_depends_on_the_state() {
    let text = "x = 'normal(1, ε)' | x = 'normal(0.5 + x/2, ε*exp(x - 1))' | y = 'normal(x, ε*x)'";
    assert_rates(text, 0.04, 40, 4, 1e-12);
}

#[test]
fn so_it_does_with_skewed_laws_for_the_state() {
    for text in [
        "x = 'lognormal(0, ε)' | x = 'lognormal(0.7*log(x), ε)' | y = 'normal(x, ε)'",
        "x = 'gamma(1/ε^2, 1/ε^2)' | x = 'gamma(1/ε^2, 2/ε^2/(1 + x))' | y = 'normal(x, ε)'",
    ] {
        assert_rates(text, 0.05, 20, 3, 1e-10);
    }
}

#[test]
fn so_it_does_with_other_laws_for_the_observation() {
    for law in [
        "poisson(exp(x)/ε^2)",
        "gamma(1/ε^2, exp(x)/ε^2)",
        "lognormal(sin(x), ε)",
        "von_mises(x^2 + 2, 1/ε^2)",
        "wrapped_normal(x^2 + 2, ε)",
        "binomial(1/ε^2, logistic(2*x))",
        "negative_binomial(exp(x)/ε^2, 1/ε^2)",
    ] {
        let text = format!("x = 'normal(1, ε)' | x = 'normal(0.2 + 0.8*x, ε)' | y = '{law}'");
        assert_rates(&text, 0.0625, 100, 3, 1e-11);
    }
}

#[test]
fn so_it_does_for_two_states_and_two_sensors() {
    let text = "a = 'normal(1, ε)'; b = 'normal(0.5, ε)' \
        | a = 'normal(0.4 + a/2 + 0.3*sin(2*b), ε)'; b = 'normal(0.2 + 0.4*a*b, ε*a)' \
        | y = 'normal(exp(a/2) + b, ε)'; z = 'normal(a*b, 2*ε)'";
    assert_rates(text, 0.06, 12, 4, 1e-9);
}

#[test]
fn so_it_does_for_a_diffusion() {
    // The logarithm of the state is an Ornstein–Uhlenbeck process, so its steps have a known law.
    let with_step = |step: &str| {
        format!("x = 'normal(2, ε)' | x = {step} | y = {{ drift = 'exp(x/2)', diffusion = 'ε' }}")
    };
    let text = with_step("{ drift = 'x*(ε^2/2 - log(x))', diffusion = 'ε*x' }");
    let twin = with_step("'lognormal(exp(-dt)*log(x), ε*sqrt((1 - exp(-2*dt))/2))'");
    assert_rates_against(&text, &twin, 0.06, 20, 3, 1e-10);
}

#[test]
fn an_unobserved_diffusion_nears_its_known_variance() {
    let model = model("x = '1' | x = { drift = 'x/2', diffusion = '0.2*x' } | y = 'normal(x, 1)'");
    let series = Series::from_values([None, None]);
    // The variance of this geometric Brownian motion is e·(exp(0.04) − 1): a term for every second order.
    let (mut variance, mut term) = (0.0, 1_f64.exp());
    for pairs in 0..4 {
        term *= 0.04 / (pairs + 1) as f64;
        variance += term;
        let found = &run(moving(&model, 2 * pairs), &series)[1];
        assert_near(found.mean()[0], 0.5_f64.exp(), 1e-9);
        assert_near(found.covariance()[0], variance, 1e-9);
    }
}

#[test]
fn the_stated_error_covers_nearly_every_row_and_is_not_idle() {
    let model = model_at(SMOOTH, 0.15);
    let series = with_gaps(&simulate(&model, 300, 1.0, 6));
    let expected = run(exact(&model, 1e-10), &series);
    for order in 1..=4 {
        let found = run(moving(&model, order), &series);
        let stated = || found.iter().map(|estimate| estimate.error(0).unwrap());
        let misses = found.iter().zip(&expected);
        let misses = misses.map(|(a, b)| (a.mean()[0] - b.mean()[0]).abs());
        let covered = misses.zip(stated()).filter(|(miss, error)| miss <= error);
        assert!(covered.count() > 255, "order {order}");
        // The last order's size is about the error of the order before.
        let before = gaps(&run(moving(&model, order - 1), &series), &expected)[0];
        assert!(rms(stated()) < 4.0 * before, "order {order}");
    }
}

#[test]
fn a_precise_sensor_or_a_vague_start_does_no_harm() {
    for text in [
        "x = 'normal(1, 0.3)' | x = 'normal(0.2 + 0.8*x, 0.3)' | y = 'normal(exp(x), 1e-5)'",
        "x = 'normal(0, 100)' | x = 'normal(0.9*x, 0.1)' | y = 'normal(x + 0.1*x^3, 0.1)'",
    ] {
        let model = model(text);
        let series = simulate(&model, 30, 1.0, 7);
        let expected = run(exact(&model, 1e-7), &series);
        for (found, expected) in run(moving(&model, 2), &series).iter().zip(expected) {
            assert_near(found.mean()[0], expected.mean()[0], 1e-3 * expected.sd(0));
        }
    }
}

#[test]
fn units_and_origin_do_not_matter() {
    let plain = model_at(SMOOTH, 0.2);
    let series = simulate(&plain, 30, 1.0, 8);
    for (unit, origin) in [(1e-30, 0.0), (1e30, 0.0), (1.0, 1e5)] {
        let x = format!("((x - {origin})/{unit:e})");
        let moved = model(&format!(
            "x = 'normal({origin} + {unit:e}, 0.2*{unit:e})' \
             | x = 'normal({origin} + {unit:e}*(0.3 + 0.6*{x} + 0.4*sin(2*{x})), 0.2*{unit:e})' \
             | y = 'normal(exp({x}/2), 0.2)'"
        ));
        let (mut expected, mut found) = (moving(&plain, 4), moving(&moved, 4));
        let mean = |filter: &mut dyn Filter, row: &Row<'_>| filter.step(row).unwrap().mean()[0];
        for row in series.rows() {
            let restored = (mean(&mut found, &row) - origin) / unit;
            assert_near(restored, mean(&mut expected, &row), 1e-9);
        }
    }
}
