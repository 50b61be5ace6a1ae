//! Long series, in which most factors retire, and diffuse starts.

use ep_filter::{EpFilter, WarmStart};
use state_space::builder::{linear, of_state};
use state_space::{Filter, Form, Law, Model, ModelBuilder, SavedBelief, Series, Smoother};

use crate::support::{ep, model, one_state, simulate};

fn slice(series: &Series, range: std::ops::Range<usize>) -> Series {
    let mut part = Series::new();
    range.for_each(|position| part.push(&series.row(position)));
    part
}

/// A constant rate with a flat start has a gamma posterior, whose logarithm has the mean ψ(Σy) − ln n.
#[test]
fn a_constant_state_stays_within_its_error_long_after_its_factors_retire() {
    let model = ModelBuilder::new(["x"])
        .initial("x", Form::Diffuse, ())
        .transition("x", Form::Exact, linear([[1.0]]))
        .observation("y", Law::Poisson, of_state(|[x]| x.exp()))
        .build()
        .unwrap();
    let counts = simulate(&one_state("0", "x", "poisson(0.5)"), 1500, 1);
    let mut smoother = ep(&model);
    let (mut sum, mut seen, mut log_factorials, mut log_likelihood) = (0.0, 0.0, 0.0, 0.0);
    let digamma = |a: f64| a.ln() - 0.5 / a - 1.0 / (12.0 * a * a) + 1.0 / (120.0 * a.powi(4));
    let log_gamma = |a: f64| (1..a as usize).map(|k| (k as f64).ln()).sum::<f64>();
    for row in counts.rows() {
        let estimate = smoother.step(&row).unwrap();
        log_likelihood += estimate.log_likelihood();
        if let Some(count) = row.observations()[0] {
            (sum, seen) = (sum + count, seen + 1.0);
            log_factorials += log_gamma(count + 1.0);
        }
        assert_eq!(estimate.is_diffuse(0), sum == 0.0, "row {}", row.index());
        if sum > 20.0 {
            let (gap, sd) = (
                (estimate.mean()[0] - digamma(sum) + f64::ln(seen)).abs(),
                sum.sqrt().recip(),
            );
            let error = estimate.error(0).unwrap();
            assert!(
                gap < error && error < 0.03 * sd,
                "row {}: {gap} and {error}",
                row.index()
            );
        }
    }
    let truth =
        log_gamma(sum) - sum * f64::ln(seen) - log_factorials - 0.5 * std::f64::consts::TAU.ln();
    let error = smoother
        .belief()
        .unwrap()
        .estimate()
        .log_likelihood_error()
        .unwrap();
    assert!((log_likelihood - truth).abs() < error.min(0.02));
    let whole = EpFilter::new(&model)
        .unwrap()
        .log_likelihood(&counts, &mut WarmStart::default())
        .unwrap();
    assert!(
        (whole.value - truth).abs() < 1e-4,
        "{} for {truth}",
        whole.value
    );
    for estimate in smoother.smoothed().unwrap() {
        let gap = (estimate.mean()[0] - digamma(sum) + f64::ln(seen)).abs();
        assert!(gap < estimate.error(0).unwrap() && gap < 1e-4 * estimate.sd(0));
    }
}

fn trend(start: Option<f64>) -> impl Model + Clone {
    let builder = ModelBuilder::new(["x", "b"]);
    let builder = match start {
        Some(sd) => {
            builder
                .initial("x", Law::Normal, (0.0, sd))
                .initial("b", Law::Normal, (0.0, sd))
        }
        None => builder.initial("x, b", Form::Diffuse, ()),
    };
    builder
        .transition("x", Law::Normal, (linear([[1.0, 1.0]]), 0.1))
        .transition("b", Law::Normal, (linear([[0.0, 1.0]]), 0.02))
        .observation(
            "y",
            Law::Poisson,
            of_state(|[x, _]| x.exp()).with_states(&["x"]),
        )
        .build()
        .unwrap()
}

#[test]
fn a_diffuse_start_is_the_limit_of_a_wide_one() {
    const WIDE: f64 = 300.0;
    for first in [[14.0, 9.0, 12.0], [0.0, 0.0, 0.0]] {
        let series =
            Series::from_values(first.into_iter().chain([11.0, 15.0, 9.0, 20.0, 18.0, 25.0]));
        let (flat, wide) = (trend(None), trend(Some(WIDE)));
        let (flat, wide) = (
            ep(&flat).run(&series).unwrap(),
            ep(&wide).run(&series).unwrap(),
        );
        assert!(flat[0].is_diffuse(1) && flat[0].warning().is_none());
        assert_eq!(flat[0].is_diffuse(0), first[0] == 0.0);
        for state in 0..2 {
            assert!(
                (flat[8].mean()[state] - wide[8].mean()[state]).abs() < 1e-4 * wide[8].sd(state)
            );
        }
        let [flat, wide] =
            [flat, wide].map(|it| it.iter().map(|row| row.log_likelihood()).sum::<f64>());
        assert!(
            (flat - wide - 2.0 * WIDE.ln()).abs() < 1e-3,
            "{flat} and {wide}"
        );
    }
}

#[test]
fn a_vague_season_keeps_its_first_rows_until_they_have_settled() {
    let seasonal = |start: &str| {
        model(&format!(
            "[initial]\nlevel = '{start}'\nseason = '{start}'\n\
             [transition]\nlevel = 'normal(level, 0.03)'\nseason = 'seasonal(12, 0)'\n\
             [observation]\ny = 'poisson(8*exp(level + season))'"
        ))
    };
    let series = simulate(&seasonal("normal(0, 0.1)"), 72, 5);
    let mut filter = EpFilter::new(seasonal("normal(0, 1000)")).unwrap();
    let sum: f64 = filter
        .run(&series)
        .unwrap()
        .iter()
        .map(|row| row.log_likelihood())
        .sum();
    let mut flat = EpFilter::new(seasonal("diffuse()")).unwrap();
    let limit = flat
        .log_likelihood(&series, &mut WarmStart::default())
        .unwrap()
        .value;
    assert!(
        (sum + 12.0 * 1000_f64.ln() - limit).abs() < 1e-3,
        "{sum} and {limit}"
    );
}

#[test]
fn one_heavy_tailed_reading_fixes_a_diffuse_state() {
    let model = one_state("diffuse()", "normal(x, 1)", "student_t(4, x, 0.5)");
    let estimate = &ep(&model).run(&Series::from_values([3.0])).unwrap()[0];
    assert!(!estimate.has_diffuse() && (estimate.mean()[0] - 3.0).abs() < 1e-6);
    assert!((estimate.sd(0) - 0.5 * 2_f64.sqrt()).abs() < 1e-5);
}

#[test]
fn a_row_costs_no_more_as_a_stream_goes_on() {
    let model = one_state(
        "normal(0, 1)",
        "normal(0.99*x, 0.05)",
        "poisson(exp(1 + x))",
    );
    let (series, mut filter) = (simulate(&model, 900, 2), EpFilter::new(&model).unwrap());
    let mut costs = [0..300, 300..600, 600..900].map(|range| {
        let before = filter.work();
        filter.run(&slice(&series, range)).unwrap();
        (filter.work() - before, filter.save().unwrap().rows().len())
    });
    costs.reverse();
    assert!(
        costs[0].0 < costs[1].0 * 3 / 2 && costs[0].1 < 150,
        "{costs:?}"
    );
}

#[test]
fn a_resumed_run_equals_an_unbroken_one() {
    let model = one_state("normal(0, 1)", "normal(0.9*x, 0.2)", "poisson(exp(1 + x))");
    let series = simulate(&model, 90, 3);
    let unbroken = EpFilter::new(&model).unwrap().run(&series).unwrap();
    for stop in [0, 5, 70] {
        let (mut first, mut second) = (EpFilter::new(&model).unwrap(), ep(&model));
        first.run(&slice(&series, 0..stop)).unwrap();
        second
            .resume(&SavedBelief::from_bytes(&first.save().unwrap().to_bytes()).unwrap())
            .unwrap();
        for (found, truth) in second
            .run(&slice(&series, stop..90))
            .unwrap()
            .iter()
            .zip(&unbroken[stop..])
        {
            assert!((found.mean()[0] - truth.mean()[0]).abs() < truth.error(0).unwrap().min(1e-4));
            assert!((found.log_likelihood() - truth.log_likelihood()).abs() < 1e-4);
        }
        assert_eq!(second.smoothed().unwrap().len(), 90 - stop);
    }
}
