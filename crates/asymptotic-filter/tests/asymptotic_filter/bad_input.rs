//! Refusals, and steps that fail.

use asymptotic_filter::{AsymptoticFilter, FixedAsymptoticFilter, Trials};
use state_space::{ErrorKind, Filter, Result, Row, Series};

use crate::support::*;

#[track_caller]
fn assert_refused<T>(outcome: Result<T>, words: &[&str]) {
    let message = outcome.err().expect("a refusal").to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

fn with_stages(transition: &str, observation: &str) -> model_file::ModelFile {
    model(&format!(
        "x = 'normal(1, 0.1)' | x = '{transition}' | y = '{observation}'"
    ))
}

#[test]
fn kinks_and_heavy_tails_are_refused_by_name() {
    let plain = "normal(x, 1)";
    for (law, cause) in [
        ("normal(abs(x), 1)", "kink"),
        ("normal(clamp(x, -2, 2), 1)", "kink"),
        ("normal(x, max(x, 1))", "kink"),
        ("laplace(x, 1)", "kink"),
        ("uniform(x - 1, x + 1)", "jump"),
        ("cauchy(x, 1)", "heavy"),
        ("student_t(30, x, 1)", "heavy"),
    ] {
        let refusal = AsymptoticFilter::new(with_stages(law, plain));
        assert_refused(refusal, &["transition entry `x`", cause]);
        let refusal = AsymptoticFilter::new(with_stages(plain, law));
        assert_refused(refusal, &["observation entry `y`", cause]);
    }
    let refusal = AsymptoticFilter::new(with_stages(plain, "x^3"));
    assert_refused(refusal, &["`y`", "noise"]);
}

#[test]
fn the_papers_filter_refuses_every_other_form_of_model() {
    let plain = "normal(x, 1)";
    for (transition, observation, words) in [
        ("normal(sin(x), 1)", plain, ["`x`", "linear"]),
        ("normal(x, exp(x))", plain, ["`x`", "noise"]),
        ("cauchy(x, 1)", plain, ["`x`", "normal law"]),
        (plain, "poisson(exp(x))", ["`y`", "normal law"]),
        (plain, "normal(abs(x), 1)", ["`y`", "kink"]),
        (plain, "normal(x + sin(x)/1000, 1)", ["`y`", "polynomial"]),
        (plain, "normal(x + x^13, 1)", ["`y`", "degree 12"]),
    ] {
        let model = with_stages(transition, observation);
        assert_refused(FixedAsymptoticFilter::new(model), &words);
    }
    let two_sensors = model("x = '0' | x = 'x' | y = 'normal(x, 1)'; z = 'normal(x, 1)'");
    assert_refused(
        FixedAsymptoticFilter::new(two_sensors),
        &["one observation"],
    );
}

#[test]
fn sizes_past_the_limits_are_refused_before_any_work() {
    let with_states = |count: usize| {
        let lines = |law: &str| -> String {
            let line = |i| format!("x{i} = '{}';", law.replace('#', &format!("x{i}")));
            (0..count).map(line).collect()
        };
        let (initial, transition) = (lines("0"), lines("normal(sin(#), 1)"));
        model(&format!("{initial} | {transition} | y = 'normal(x0, 1)'"))
    };
    let at = |states, order| AsymptoticFilter::new(with_states(states))?.with_order(order);
    for (order, most_states) in [(0, 135), (1, 36), (2, 16), (3, 10), (4, 7), (6, 4), (8, 2)] {
        assert!(at(most_states, order).is_ok());
        assert_refused(at(most_states + 1, order), &["past the limit of 10000000"]);
    }
    assert_refused(at(1, 9), &["order", "limit of 8"]);
    assert_refused(at(1, usize::MAX), &["order", "limit of 8"]);
    let mut at_default = AsymptoticFilter::new(with_states(40)).unwrap();
    assert_refused(at_default.step(&Row::new(0, &[None])), &["past the limit"]);

    let cubic = papers_model("x^3");
    assert_refused(fixed(&cubic, 0).with_order(25), &["order", "limit of 24"]);
}

#[test]
fn bad_options_are_refused() {
    let model = papers_model("x^3");
    for value in [-0.1, f64::NAN] {
        assert_refused(fixed(&model, 2).with_damping(value), &["damping"]);
        assert_refused(Trials::new(1, 1, value), &["time step"]);
        let trials = Trials::new(1, 1, 1.0).unwrap();
        let errors = trials.squared_errors(&mut fixed(&model, 2), &[value]);
        assert_refused(errors, &["damping"]);
    }
    assert_refused(fixed(&model, 2).with_gain(f64::INFINITY), &["gain"]);
    assert_refused(Trials::new(0, 1, 1.0), &["paths"]);
}

#[test]
fn bad_questions_are_refused() {
    let model = papers_model("x^3");
    let filters: [&mut dyn Filter; 2] = [&mut moving(&model, 2), &mut fixed(&model, 2)];
    for filter in filters {
        filter.step(&Row::new(0, &[None])).unwrap();
        let belief = filter.belief().unwrap();
        assert_eq!(belief.quantile(0, 0.3).unwrap(), 0.0);
        assert_refused(belief.quantile(0, 1.0), &["between 0 and 1"]);
        assert_refused(belief.quantile(1, 0.5), &["number of states"]);
        assert_refused(belief.density(0, &[0.0], &mut [0.0]), &["known exactly"]);
        assert_refused(belief.density(0, &[0.0], &mut []), &["size"]);
    }
}

#[test]
fn a_failed_step_names_its_row_and_changes_nothing() {
    let model = with_stages("normal(0.9*x, 0.1)", "normal(x + x^3/10, 0.2)");
    let series = simulate(&model, 6, 1.0, 1);
    let filters: [&mut dyn Filter; 2] = [&mut moving(&model, 2), &mut fixed(&model, 2)];
    for filter in filters {
        let expected = filter.run(&series).unwrap();
        filter.reset();
        for (row, expected) in series.rows().zip(&expected) {
            for bad in [&[Some(f64::NAN)][..], &[Some(1e200)], &[]] {
                let error = filter.step(&row.with_observations(bad)).unwrap_err();
                assert_eq!(error.row(), Some(row.index()));
            }
            assert_eq!(filter.step(&row).unwrap(), expected);
        }
    }
}

#[test]
fn an_estimate_outside_a_formulas_domain_names_the_entry() {
    let model = with_stages("normal(x - 2, 0.1)", "poisson(x)");
    let outcome = moving(&model, 2).run(&Series::from_values([1.0, 1.0]));
    assert_refused(outcome, &["row 1", "`y`", "rate"]);
}

#[test]
fn a_diffusion_that_explodes_is_an_error() {
    let model = model("x = '2' | x = { drift = 'x^2', diffusion = '0.1' } | y = 'normal(x, 1)'");
    let error = moving(&model, 2).run(&Series::from_values([None, None]));
    assert_eq!(error.unwrap_err().kind(), &ErrorKind::Explodes);
}
