//! Models that EP cannot do well, and input that it cannot take. It may warn, but never be silently wrong.

use ep_filter::{EpFilter, WarmStart};
use model_file::ModelFile;
use state_space::{ErrorKind, Estimate, Evaluator, Filter, Likelihood, Row, Series, Stage, States};

use crate::support::{both, ep, exact, gaps, model, one_state, simulate, total};

/// The filtered estimates, then the smoothed ones, by plain sums on a grid from −`reach` to `reach`.
fn on_a_grid(model: &ModelFile, series: &Series, reach: f64) -> Vec<Estimate> {
    const POINTS: usize = 1000;
    let spacing = 2.0 * reach / POINTS as f64;
    let grid: Vec<f64> = (0..POINTS)
        .map(|k| (k as f64 + 0.5) * spacing - reach)
        .collect();
    let (mut evaluator, mut likelihood) = (Evaluator::default(), Likelihood::default());
    let mut weights = |stage: Stage, row: &Row<'_>, from: f64| -> Vec<f64> {
        let (mut logs, states) = (vec![0.0; POINTS], States::new(&grid, POINTS));
        evaluator.prepare(model, stage, row);
        if stage == Stage::Observation {
            likelihood.add(model, &mut evaluator, row, states, &mut logs);
            return logs.into_iter().map(f64::exp).collect();
        }
        likelihood.add_move(
            model,
            &mut evaluator,
            stage,
            row,
            States::single(&[from]),
            states,
            &mut logs,
        );
        let weight = |log: f64| {
            if log < -200.0 {
                0.0
            } else {
                log.exp() * spacing
            }
        };
        logs.into_iter().map(weight).collect()
    };
    let kernel: Vec<Vec<f64>> = grid
        .iter()
        .map(|&x| weights(Stage::Transition, &series.row(1), x))
        .collect();
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let times =
        |a: &[f64], b: &[f64]| -> Vec<f64> { a.iter().zip(b).map(|(a, b)| a * b).collect() };
    let summary = |masses: &[f64]| {
        let (mut estimate, sum) = (Estimate::new(1), masses.iter().sum::<f64>());
        estimate.set_log_likelihood(sum.ln());
        let (mean, variance) = estimate.moments_mut();
        mean[0] = dot(masses, &grid) / sum;
        variance[0] = dot(masses, &times(&grid, &grid)) / sum - mean[0] * mean[0];
        estimate
    };
    let (mut predicted, mut rows) = (weights(Stage::Initial, &series.row(0), 0.0), Vec::new());
    for row in series.rows() {
        let evidence = weights(Stage::Observation, &row, 0.0);
        let masses = times(&predicted, &evidence);
        let sum: f64 = masses.iter().sum();
        predicted.fill(0.0);
        for (mass, moves) in masses.iter().zip(&kernel) {
            predicted
                .iter_mut()
                .zip(moves)
                .for_each(|(to, chance)| *to += chance * (mass / sum));
        }
        rows.push((masses, evidence));
    }
    let (mut future, mut smoothed) = (vec![1.0; POINTS], Vec::new());
    for (masses, evidence) in rows.iter().rev() {
        smoothed.push(summary(&times(masses, &future)));
        let later = times(evidence, &future);
        future = kernel.iter().map(|moves| dot(moves, &later)).collect();
    }
    (rows.iter().map(|row| summary(&row.0)))
        .chain(smoothed.into_iter().rev())
        .collect()
}

#[test]
fn a_shift_in_level_under_a_heavy_tailed_sensor_is_followed_with_a_warning() {
    let model = one_state("normal(0, 1)", "normal(x, 0.05)", "student_t(4, x, 0.5)");
    let series = Series::from_values((0..45).map(|row| if row < 15 { 0.0 } else { 4.0 }));
    let (found, truth) = (
        both(&mut ep(&model), &series),
        on_a_grid(&model, &series, 7.0),
    );
    assert!(gaps(&found, &truth, 1e-7).warned > 0);
    assert!((found[44].mean()[0] - truth[44].mean()[0]).abs() < 0.1);
    let whole = EpFilter::new(&model)
        .unwrap()
        .log_likelihood(&series, &mut WarmStart::default())
        .unwrap();
    assert!(whole.warning.is_some() || (whole.value - total(&truth)).abs() < whole.error.unwrap());
}

#[test]
fn several_modes_and_sharp_sensors_are_never_silently_wrong() {
    let cases = [
        ("normal(0.3, 1)", "normal(0.9*x, 0.3)", "normal(x^2, 0.2)"),
        ("normal(0, 2)", "normal(x, 0.1)", "normal(sin(x), 0.05)"),
        ("normal(0, 1)", "normal(x, 0.2)", "wrapped_normal(x, 0.3)"),
        ("normal(0, 1)", "normal(0.9*x, 0.5)", "cauchy(x, 0.1)"),
        ("normal(0, 2.5)", "normal(x, 0.1)", "bernoulli(logistic(x))"),
        (
            "normal(0, 1)",
            "normal(0.9*x, 0.3)",
            "normal(max(x, 0), 0.1)",
        ),
        ("normal(0, 1)", "normal(0.9*x, 0.5)", "student_t(3, x, 0.1)"),
    ];
    for (seed, (start, step, sensor)) in (0..).zip(cases) {
        let model = one_state(start, step, sensor);
        let series = simulate(&model, 30, seed);
        gaps(
            &both(&mut ep(&model), &series),
            &exact(&model, &series),
            1e-7,
        );
    }
}

#[test]
fn compound_laws_and_formulas_are_sensors_too() {
    let sensors = [
        "zero_inflated(0.15, poisson(exp(1 + x)))",
        "censored(normal(x, 0.7), 0, inf)",
        "truncated(normal(x, 1), -1, inf)",
        "mixture([0.9, 0.1], [normal(x, 0.7), normal(0, 3)])",
        "beta(8*logistic(x), 8*logistic(-x))",
        "weibull(2, exp(x))",
        "beta_binomial(10, 3*exp(x), 3)",
        "categorical([logistic(-1 - x), logistic(1 - x) - logistic(-1 - x), logistic(x - 1)])",
    ];
    let with_sensor = |sensor| one_state("normal(0, 0.7)", "normal(0.85*x, 0.35)", sensor);
    let formula = (
        with_sensor("log_density(-log(2*cosh(pi*(observed - x)/2)))"),
        with_sensor("normal(x, 1)"),
    );
    let cases = sensors.map(|sensor| (with_sensor(sensor), with_sensor(sensor)));
    for (seed, (model, source)) in (0..).zip(cases.into_iter().chain([formula])) {
        let series = simulate(&source, 40, seed);
        let (found, truth) = (
            both(&mut ep(&model), &series),
            on_a_grid(&model, &series, 6.0),
        );
        let gaps = gaps(&found, &truth, 1e-7);
        assert!(gaps.warned < 8 && gaps.mean < 5e-3, "{seed}: {gaps:?}");
        assert!((total(&found) - total(&truth)).abs() < 0.01, "{seed}");
    }
}

#[test]
fn a_model_outside_the_class_is_refused_by_its_entry() {
    let two = |step: &str, sensor: &str| {
        model(&format!(
            "[initial]\na = \"normal(0, 1)\"\nb = \"0\"\n[transition]\na = \"normal(a, 1)\"\nb = \"{step}\"\n[observation]\ny = \"{sensor}\""
        ))
    };
    let cases = [
        (
            two("normal(sin(a), 1)", "normal(a, 1)"),
            "transition entry `b`",
        ),
        (
            two("student_t(3, b, 1)", "normal(a, 1)"),
            "transition entry `b`",
        ),
        (
            two("normal(b, exp(a))", "normal(a, 1)"),
            "transition entry `b`",
        ),
        (two("b + a", "normal(a, exp(b))"), "observation entry `y`"),
        (two("b + a", "a"), "observation entry `y`"),
    ];
    for (model, entry) in cases {
        let error = EpFilter::new(model).unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::Unsupported { .. }));
        assert!(error.to_string().starts_with(entry), "{error}");
    }
}

#[test]
fn a_failed_step_names_its_cause_and_changes_nothing() {
    let model = one_state(
        "normal(0, 1)",
        "normal(0.9*x, 0.3)",
        "binomial(5, logistic(x))",
    );
    let mut filter = EpFilter::new(&model).unwrap();
    filter.run(&Series::from_values([1.0, 4.0])).unwrap();
    let mut untouched = filter.clone();
    let error = filter.step(&Row::new(2, &[Some(6.0)])).unwrap_err();
    assert_eq!(
        (error.kind(), error.row()),
        (&ErrorKind::ImpossibleObservation, Some(2))
    );
    let row = Row::new(2, &[Some(2.0)]);
    assert_eq!(filter.step(&row).unwrap(), untouched.step(&row).unwrap());

    let model = one_state("normal(1, 1)", "normal(x, 0.3)", "poisson(x)");
    let error = EpFilter::new(model)
        .unwrap()
        .step(&Row::new(0, &[Some(1.0)]))
        .unwrap_err();
    assert!(
        matches!(error.kind(), ErrorKind::Undefined { .. }),
        "{error}"
    );
}
