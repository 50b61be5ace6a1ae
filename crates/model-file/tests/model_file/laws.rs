//! Compound laws, as files write them, against values computed independently.

use numerics::TaylorSpace;
use rand::{RngExt, SeedableRng};
use state_space::{
    Bounds, Censoring, Distribution, ErrorKind, Evaluator, Features, Form, Generator, Law,
    Likelihood, Model, Row, Stage, States, Taylor, Timeline,
};

use crate::{SENSOR, arguments_at, load, observing};

fn law(text: &str) -> Distribution {
    let model = load(&observing(text));
    let Form::Draw(law) = model.layout().entry(SENSOR).form() else {
        panic!("{text} is no law")
    };
    let row = Row::new(0, &[None]);
    law.with(&arguments_at(&model, SENSOR, &row, &[0.0; 2]))
        .unwrap()
}

/// A law, a value, its log-density and both tails there, and the law's mean and variance.
fn table() -> impl Iterator<Item = (Distribution, [f64; 6])> {
    include_str!("compound_values.txt")
        .lines()
        .skip(1)
        .map(|line| {
            let words: Vec<_> = line.split(' ').collect();
            (
                law(words[0]),
                std::array::from_fn(|k| words[k + 1].parse().unwrap()),
            )
        })
}

fn log_likelihood(model: &dyn Model, row: &Row<'_>, state: &[f64]) -> f64 {
    let (mut evaluator, mut out) = (Evaluator::default(), [0.0]);
    evaluator.prepare(model, Stage::Observation, row);
    Likelihood::default().add(model, &mut evaluator, row, States::single(state), &mut out);
    out[0]
}

#[test]
fn densities_tails_moments_and_quantiles_match() {
    for (law, [x, log_density, cdf, survival, mean, variance]) in table() {
        for (what, found, expected) in [
            ("density", law.log_density(x).exp(), log_density.exp()),
            ("cdf", law.cdf(x), cdf),
            ("survival", law.survival(x), survival),
            ("mean", law.mean().unwrap(), mean),
            ("variance", law.variance(), variance),
        ] {
            let is_close = (found - expected).abs() <= 1e-9 * expected.abs();
            assert!(
                is_close,
                "{what} of {law:?} at {x}: {found}, not {expected}"
            );
        }
        let found = law.quantile(cdf * (1.0 - 1e-11));
        let is_atom = law.atom(x) > 0.0;
        let tolerance = if is_atom {
            0.0
        } else {
            1e-8 * x.abs() + 1e-10 / log_density.exp()
        };
        assert!(
            (found - x).abs() <= tolerance || survival < 1e-9,
            "{law:?}: {found}, not {x}"
        );
    }
}

#[test]
fn draws_fall_below_each_value_as_often_as_they_should() {
    const COUNT: usize = 1500;
    let mut rng = Generator::seed_from_u64(5);
    for (law, [x, _, cdf, survival, ..]) in table() {
        let (low, high) = law.support();
        let draws = (0..COUNT).map(|_| law.sample(&mut rng));
        let below = draws
            .inspect(|draw| assert!((low..=high).contains(draw)))
            .filter(|&draw| draw <= x);
        let share = below.count() as f64 / COUNT as f64;
        let sd = (cdf * survival / COUNT as f64).sqrt();
        assert!(
            (share - cdf).abs() <= 4.5 * sd + 1e-9,
            "{law:?} at {x}: {share}, not {cdf}"
        );
    }
}

#[test]
fn series_give_the_slopes_of_a_log_density() {
    let space = TaylorSpace::new(1, 1).unwrap();
    for (text, x, moved) in [
        ("censored(normal(60, 1), 0, inf)", 0.0, 0),
        ("censored(gamma(2, 3), 0, 1)", 1.0, 0),
        ("censored(student_t(4, 0, 1), 0, 1)", 0.0, 1),
        ("censored(negative_binomial(3, 2), 0, 9)", 9.0, 1),
        ("truncated(poisson(2), 1, inf)", 3.0, 0),
        ("truncated(beta(2, 3), 0.2, 0.7)", 0.5, 1),
        ("zero_inflated(0.3, poisson(2))", 0.0, 1),
        (
            "mixture([0.8, 0.2], [normal(1, 0.3), uniform(-8, 8)])",
            1.7,
            2,
        ),
    ] {
        let law = law(text);
        let mut series: Vec<Taylor<'_>> = law.arguments().iter().map(|&a| a.into()).collect();
        series[moved] = space.variable(0, law.arguments()[moved]);
        let slope = law.law().log_density(x.into(), &series).partial(0);
        let at = |shift: f64| {
            let mut arguments = law.arguments().to_vec();
            arguments[moved] += shift;
            law.law().log_density(x, &arguments)
        };
        let expected = (at(1e-5) - at(-1e-5)) / 2e-5;
        assert!(
            (slope - expected).abs() < 1e-6 * expected.abs(),
            "{text}: {slope}, not {expected}"
        );
    }
}

#[test]
fn heavy_tails_survive_one_limit_and_not_two() {
    assert_eq!(law("truncated(cauchy(0, 1), 0, inf)").mean(), None);
    let cut = law("truncated(cauchy(0, 1), -1, 1)");
    assert!((cut.variance() - (4.0 / std::f64::consts::PI - 1.0)).abs() < 1e-9);
    assert_eq!(
        law("mixture([0.5, 0.5], [normal(0, 1), student_t(3, 0, 1)])").tail_index(),
        3.0
    );
}

#[test]
fn a_mixture_of_angles_has_the_integral_of_its_density_as_its_cdf() {
    for text in [
        "mixture([0.7, 0.3], [wrapped_normal(3, 0.5), uniform(-pi, pi)])",
        "mixture([0.7, 0.3], [von_mises(3, 2), wrapped_normal(-0.4, 0.6)])",
    ] {
        let law = law(text);
        let (start, step) = (law.support().0, 1e-3);
        let mut sum = 0.0;
        for k in 1..6000 {
            let x = start + f64::from(k) * step;
            sum += law.log_density(x - 0.5 * step).exp() * step;
            assert!(
                k % 500 != 0 || (law.cdf(x) - sum).abs() < 1e-6,
                "{text} at {x}"
            );
        }
    }
}

#[test]
fn an_own_log_density_sees_the_reading_and_has_no_draws() {
    let model = load(&observing("log_density(x - observed - exp(x - observed))"));
    let row = Row::new(0, &[Some(0.5)]).with_inputs(&[0.0; 2]);
    assert_eq!(log_likelihood(&model, &row, &[1.5, 0.0]), 1.0 - 1_f64.exp());
    assert!(matches!(
        Law::LogDensity.with(&[0.0]),
        Err(ErrorKind::DoesNotExist { .. })
    ));
}

#[test]
fn a_censored_cell_is_a_tail_once_the_model_takes_it() {
    let plain = load(&observing("poisson(2)"));
    let model = plain.with_censored_readings(&[0]).unwrap();
    let mut timeline = Timeline::new(model.layout());
    // Of a Poisson law of mean 2, 3/e² lies below 2, and 2/e² on it.
    let unit = (-2_f64).exp();
    for (side, expected) in [
        (Censoring::Below, 3.0 * unit),
        (Censoring::None, 2.0 * unit),
        (Censoring::Above, 1.0 - 5.0 * unit),
    ] {
        let row = timeline
            .advance_censored(None, &[0.0; 2], &[Some(2.0)], &[side])
            .unwrap();
        assert!((log_likelihood(&model, &row, &[0.0; 2]).exp() - expected).abs() < 1e-14);
        let check = |model: &dyn Model| {
            model
                .layout()
                .check_row_accepting(&row, Stage::Initial, Features::ALL)
        };
        assert_eq!(
            (check(&model).is_ok(), check(&plain).is_ok()),
            (true, side == Censoring::None)
        );
        assert!(model.layout().check_row(&row, Stage::Initial).is_err());
    }
    assert!(load(&observing("x")).with_censored_readings(&[0]).is_err());
}

#[test]
fn a_reading_beyond_a_fixed_limit_is_named() {
    let model = load(&observing("truncated(normal(x, 1), 0, 5)"));
    let row = Row::new(0, &[Some(5.5)]).with_inputs(&[0.0; 2]);
    let error = model
        .layout()
        .check_row_accepting(&row, Stage::Initial, Features::ALL)
        .unwrap_err();
    assert!(matches!(
        error.kind(),
        ErrorKind::BeyondLimit { high: 5.0, .. }
    ));
    assert_eq!(error.entry(), Some(SENSOR));
}

#[test]
fn the_bound_on_a_log_likelihood_holds_and_closes_in() {
    let mut rng = Generator::seed_from_u64(6);
    let (mut evaluator, inputs) = (Evaluator::default(), [0.0; 2]);
    for (text, reading) in [
        ("normal(sin(x), exp(y))", 0.4),
        ("student_t(2 + exp(x), y, exp(x/2))", 0.4),
        ("cauchy(x, exp(y))", 0.4),
        ("laplace(x*y, exp(y))", 0.4),
        ("lognormal(x, exp(y))", 0.4),
        ("gamma(exp(x), exp(y))", 0.4),
        ("exponential(exp(x))", 0.4),
        ("weibull(exp(x/3), exp(y))", 0.4),
        ("beta(exp(x), exp(y))", 0.4),
        ("uniform(x - 2, x + exp(y))", 0.4),
        ("von_mises(3*x, exp(y))", 0.4),
        ("wrapped_normal(3*x, exp(y/2))", 0.4),
        ("poisson(exp(x))", 3.0),
        ("bernoulli(logistic(x))", 0.0),
        ("binomial(8, logistic(x))", 3.0),
        ("negative_binomial(exp(x), exp(y))", 3.0),
        ("beta_binomial(8, exp(x), exp(y))", 3.0),
        ("categorical([logistic(x), logistic(-x)])", 1.0),
        (
            "mixture([logistic(y), logistic(-y)], [normal(x, 0.3), uniform(-8, 8)])",
            0.4,
        ),
        ("zero_inflated(logistic(y), poisson(exp(x)))", 0.0),
        ("truncated(normal(x, exp(y/3)), 0, 2)", 0.4),
        ("censored(normal(x, exp(y)), 0.4, inf)", 0.4),
        ("censored(gamma(exp(x), exp(y)), 0, 0.4)", 0.4),
        ("log_density(x - observed - exp(x - observed))", 0.4),
    ] {
        let (model, readings) = (load(&observing(text)), [Some(reading)]);
        let row = Row::new(0, &readings).with_inputs(&inputs);
        evaluator.prepare(&model, Stage::Observation, &row);
        for width in [3.0, 0.3, 1e-7].repeat(12) {
            let region = [(); 2]
                .map(|()| rng.random_range(-2.0..2.0))
                .map(|low| Bounds::new(low, low + width));
            let bound = evaluator
                .log_likelihood_bound(&model, &row, &region)
                .unwrap();
            for _ in 0..8 {
                let state = region
                    .map(|own| own.low + width * rng.random_range(-0.2..1.2_f64).clamp(0.0, 1.0));
                let found = log_likelihood(&model, &row, &state);
                assert!(
                    found <= bound,
                    "{text} at {state:?}: {found} passes {bound}"
                );
                let is_tight = bound == found || bound - found < 1e-4 * (1.0 + found.abs());
                assert!(
                    width > 1e-6 || is_tight,
                    "{text} at {state:?}: {bound} for {found}"
                );
            }
        }
    }
}
