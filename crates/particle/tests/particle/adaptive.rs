//! Particles that cannot keep up: a fixed filter must warn, and the adaptive one recover.

use particle::{AdaptiveFilter, ParticleFilter};
use state_space::builder::{linear, of_state};
use state_space::{Estimate, Filter, Form, Law, ModelBuilder, Row, Series, Smoother, Warning};

use crate::reference::*;

/// The rows that warn. Every other mean must be within its error.
#[track_caller]
fn warned_rows(estimates: &[Estimate], exact: &[f64]) -> usize {
    for (position, (estimate, exact)) in estimates.iter().zip(exact).enumerate() {
        let miss = (estimate.mean()[0] - exact).abs() / (estimate.error(0).unwrap() + 1e-9);
        assert!(
            miss < 6.0 || estimate.warning().is_some(),
            "row {position}, for {exact}: {estimate:?}"
        );
    }
    estimates.iter().filter(|it| it.warning().is_some()).count()
}

#[test]
fn a_level_shift_is_followed_or_warned_of_while_the_harm_lasts() {
    let series = Series::from_values((0..100).map(|row| if row < 15 { 0.0 } else { 4.0 }));
    for (law, arguments) in [
        (Law::Normal, [0.0, 0.5, 0.0]),
        (Law::StudentT, [4.0, 0.0, 0.5]),
    ] {
        let model = match law {
            Law::Normal => autoregression(1.0, 0.05).observation("y", law, (linear([[1.0]]), 0.5)),
            _ => autoregression(1.0, 0.05).observation("y", law, (4.0, linear([[1.0]]), 0.5)),
        };
        let model = model.build().unwrap();
        let likelihood =
            |x: f64, row: &[Option<f64>]| law.log_density(row[0].unwrap() - x, &arguments).exp();
        let exact = on_grid(&series, |from, to| normal(to - from, 0.05), likelihood);
        for seed in 0..4 {
            let estimates = ParticleFilter::new(&model)
                .with_seed(seed)
                .run(&series)
                .unwrap();
            assert!(
                warned_rows(&estimates, &exact.filtered) > 5 && estimates[14].warning().is_none()
            );
        }
        let mut adaptive = AdaptiveFilter::new(&model)
            .with_tolerance(0.03)
            .with_history();
        let estimates = adaptive.run(&series).unwrap();
        let filtered_warnings = warned_rows(&estimates, &exact.filtered);
        assert!(
            (estimates.iter().map(Estimate::log_likelihood).sum::<f64>() - exact.log_likelihood)
                .abs()
                < 0.3
        );
        let smoothed_warnings = warned_rows(&adaptive.smoothed().unwrap(), &exact.smoothed);
        // Under heavy tails the belief passes through two modes, and that is warned of.
        assert_eq!(
            filtered_warnings + smoothed_warnings == 0,
            law == Law::Normal
        );
    }
}

#[test]
fn a_warning_clears_once_the_state_has_forgotten() {
    let model = autoregression(0.5, 1.0).observation("y", Law::Normal, (linear([[1.0]]), 0.7));
    let series = Series::from_values((0..20).map(|row| if row == 5 { 12.0 } else { 0.3 }));
    let estimates = ParticleFilter::new(model.build().unwrap())
        .run(&series)
        .unwrap();
    assert!(estimates[5].warning().is_some() && estimates[6].warning().is_some());
    assert!(estimates[14..].iter().all(|it| it.warning().is_none()));
}

#[test]
fn a_sharp_sensor_gets_the_tolerance_and_a_repeatable_likelihood() {
    let map = |x: f64| 0.5 * x + x.sin();
    let model = ModelBuilder::new(["x"])
        .initial("x", Law::Normal, (0.0, 1.0))
        .transition("x", Law::Normal, (of_state(move |[x]| map(x)), 0.8))
        .observation("y", Law::Normal, (of_state(|[x]| (0.3 * x).sinh()), 0.025))
        .build()
        .unwrap();
    let series = simulate(&model, 30);
    let likelihood =
        |x: f64, row: &[Option<f64>]| row[0].map_or(1.0, |y| normal(y - (0.3 * x).sinh(), 0.025));
    let exact = on_grid(&series, |from, to| normal(to - map(from), 0.8), likelihood);
    let mut filter = AdaptiveFilter::new(&model)
        .with_tolerance(0.02)
        .with_history();
    let filtered = filter.run(&series).unwrap();
    assert_eq!(warned_rows(&filtered, &exact.filtered), 0);
    for estimate in filtered {
        assert!(
            estimate.error(0).unwrap() < 0.03 * estimate.sd(0),
            "{estimate:?}"
        );
    }
    // Smoothing is one pass, which states its error and need not reach the tolerance.
    assert_eq!(warned_rows(&filter.smoothed().unwrap(), &exact.smoothed), 0);
    let total = filter.log_likelihood(&series, None).unwrap();
    let many = filter.log_likelihood(&series, Some(4000)).unwrap();
    for total in [&total, &many] {
        assert!(
            (total.value - exact.log_likelihood).abs() < 4.0 * total.error.unwrap(),
            "{total:?}"
        );
    }
    assert!(many.error < Some(0.14), "{many:?}");
    assert_eq!(total, filter.log_likelihood(&series, None).unwrap());

    let before = filter.belief().unwrap().estimate().clone();
    assert!(filter.step(&Row::new(30, &[Some(f64::NAN)])).is_err());
    assert_eq!(filter.belief().unwrap().estimate(), &before);
    assert!(filter.step(&Row::new(30, &[Some(0.1)])).is_ok());
}

#[test]
fn a_twist_does_not_lose_the_other_sign_of_a_square() {
    let model =
        autoregression(0.9, 0.3).observation("y", Law::Normal, (of_state(|[x]| x * x), 0.15));
    let (model, series) = (
        model.build().unwrap(),
        Series::from_values([2.0, 2.4, 1.7, 2.2, 3.5, 2.9, 2.0, 1.1]),
    );
    let exact = on_grid(
        &series,
        |from, to| normal(to - 0.9 * from, 0.3),
        |x, row| normal(row[0].unwrap() - x * x, 0.15),
    );
    let mut filter = AdaptiveFilter::new(model)
        .with_tolerance(0.02)
        .with_history();
    assert_eq!(
        warned_rows(&filter.run(&series).unwrap(), &exact.filtered),
        0
    );
    assert_eq!(warned_rows(&filter.smoothed().unwrap(), &exact.smoothed), 0);
    let total = filter.log_likelihood(&series, None).unwrap();
    assert!(
        (total.value - exact.log_likelihood).abs() < 4.0 * total.error.unwrap(),
        "{total:?}"
    );
}

#[test]
fn an_ensemble_takes_over_from_particles_in_many_chaotic_states() {
    const N: usize = 24;
    let names: [String; N] = std::array::from_fn(|i| format!("x{i}"));
    let mut builder = ModelBuilder::new(names.each_ref().map(String::as_str));
    for (i, name) in names.iter().enumerate() {
        let drift = of_state(move |x: [f64; N]| {
            (x[(i + 1) % N] - x[(i + N - 2) % N]) * x[(i + N - 1) % N] - x[i] + 8.0
        });
        builder = builder.initial(name, Law::Normal, ((i % 5) as f64, 1.0));
        builder = builder.transition(name, Form::Diffusion { noises: 1 }, (drift, 0.3));
        builder = builder.observation(
            &format!("y{i}"),
            Law::Normal,
            (of_state(move |x: [f64; N]| x[i]), 1.0),
        );
    }
    let model = builder.build().unwrap();
    let (mut simulator, mut filter) = (
        sde_sim::Simulator::new(&model),
        AdaptiveFilter::new(&model).with_effort(0.02),
    );
    let mut squares = 0.0;
    for index in 0..20 {
        let row = Row::new(index, &[]).with_time(0.05 * index as f64, 0.05);
        let truth = simulator.step(&row).unwrap();
        let estimate = filter
            .step(&row.with_observations(truth.observations()))
            .unwrap();
        squares = estimate
            .mean()
            .iter()
            .zip(truth.state())
            .map(|(a, b)| (a - b).powi(2))
            .sum();
        assert!(index < 19 || matches!(estimate.warning(), Some(Warning::NoBound { .. })));
    }
    assert!(
        filter.tuning().is_none() && squares / (N as f64) < 0.25,
        "{squares}"
    );
}
