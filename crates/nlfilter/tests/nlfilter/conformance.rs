//! Every listed method on the same edge cases. One that takes a model must reach the stated verdict.

use model_file::ModelFile;
use nlfilter::methods::{self, About, Choice};
use state_space::{ErrorKind, Filter, Row};

/// A random walk whose variance grows by `noise`² in unit time, as a law and as a diffusion.
fn walks(start: &str, noise: f64, sensors: [&str; 2]) -> Vec<ModelFile> {
    let steps = [
        format!("'normal(x, {noise}*sqrt(dt))'"),
        format!("{{ drift = '0', diffusion = '{noise}' }}"),
    ];
    let sensors: String = (["y", "z"].iter().zip(sensors))
        .filter(|(_, law)| !law.is_empty())
        .map(|(name, law)| format!("{name} = '{law}'\n"))
        .collect();
    let text = |step| {
        format!(
            "time = 't'\ninitial.x = '{start}'\ntransition.x = {step}\n[observation]\n{sensors}"
        )
    };
    steps.map(|step| text(step).parse().unwrap()).into()
}

#[derive(Clone, Copy, Debug)]
enum Verdict {
    /// The mean and the variance.
    Belief(f64, f64),
    Impossible,
    Backwards,
}

use Verdict::{Backwards, Belief, Impossible};

/// A row's time and readings, of which NaN is missing, and what must come of it.
type Step = (f64, [f64; 2], Verdict);
const NONE: f64 = f64::NAN;

/// Whether the method took the model, or else how it departed from the verdicts.
fn conforms(
    about: &About,
    filter: &mut dyn Filter,
    sensors: usize,
    steps: &[Step],
) -> Result<bool, String> {
    let tolerance = if about.is_deterministic { 1e-6 } else { 0.15 };
    let (mut index, mut last) = (0, steps[0].0);
    for &(time, values, verdict) in steps {
        let values = values.map(|value| (!value.is_nan()).then_some(value));
        let row = Row::new(index, &values[..sensors]).with_time(time, (time - last).abs());
        let outcome = filter.step(&row);
        let is_met = match (outcome.as_ref().map_err(|error| error.kind()), verdict) {
            (Err(ErrorKind::Unsupported { .. }), _) => return Ok(false),
            (Err(ErrorKind::BadArgument { expected, .. }), _)
                if expected.ends_with("for this method") =>
            {
                return Ok(false);
            }
            (Ok(found), Belief(mean, variance)) => {
                (index, last) = (index + 1, time);
                (found.mean()[0] - mean).abs() <= tolerance
                    && (found.sd(0) - variance.sqrt()).abs() <= tolerance
                    && found.log_likelihood().is_finite()
                    && (row.is_observed() || found.log_likelihood() == 0.0)
            }
            (Err(ErrorKind::ImpossibleObservation | ErrorKind::ZeroWeights), Impossible) => true,
            (Err(ErrorKind::TimeRunsBackwards { .. }), Backwards) => true,
            _ => false,
        };
        if !is_met {
            return Err(format!(
                "at time {time}, {values:?} gave {outcome:?}, not {verdict:?}"
            ));
        }
    }
    Ok(true)
}

/// A failed step leaves the belief as it was, so the rows go on after one.
#[track_caller]
fn check(models: &[ModelFile], steps: &[Step]) {
    check_all_but("", models, steps);
}

/// Exact readings may differ by rounding. Every method but `hermite` also allows for printed digits.
const GAPS: [(f64, &str); 2] = [(1e-15, ""), (1e-10, "hermite")];

#[track_caller]
fn check_all_but(exception: &str, models: &[ModelFile], steps: &[Step]) {
    let (mut failures, mut takers) = (Vec::new(), Vec::new());
    for (about, model) in methods::list()
        .filter(|about| about.name != exception)
        .flat_map(|about| models.iter().map(move |model| (about, model)))
    {
        let Ok(mut filter) = Choice::new(about.name).unwrap().start(model) else {
            continue;
        };
        let sensors = state_space::Model::layout(model).observations().len();
        match conforms(&about, &mut *filter, sensors, steps) {
            Ok(has_taken) => takers.extend(has_taken.then_some(about.name)),
            Err(failure) => failures.push(format!("{}: {failure}", about.name)),
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    for name in ["kalman", "ukf", "hermite", "asymptotic"] {
        assert!(
            takers.contains(&name) || name == exception,
            "{name} took neither model"
        );
    }
}

#[test]
fn two_exact_sensors_may_differ_by_rounding_and_no_more() {
    let pairs = [["x", "x"], ["normal(x, 0)", "normal(x, 0)"]];
    for (sensors, (gap, exception)) in pairs
        .into_iter()
        .flat_map(|pair| GAPS.map(|gap| (pair, gap)))
    {
        let steps = [
            (0.0, [0.7, 0.7], Belief(0.7, 0.0)),
            (1.0, [1.3, 1.3 + gap], Belief(1.3, 0.0)),
            (2.0, [1.1, 1.1 + 1e-6], Impossible),
            (2.0, [NONE, NONE], Belief(1.3, 1.0)),
        ];
        check_all_but(exception, &walks("normal(0, 1)", 1.0, sensors), &steps);
    }
}

#[test]
fn a_state_without_noise_stays_where_it_is() {
    let steps = [
        (0.0, [3.0, NONE], Belief(2.0, 0.0)),
        (1.0, [0.0, NONE], Belief(2.0, 0.0)),
    ];
    check(&walks("2", 0.0, ["normal(x, 1)", ""]), &steps);
    let steps = [
        (0.0, [1.0, NONE], Belief(0.5, 0.5)),
        (1.0, [2.0, NONE], Belief(1.0, 1.0 / 3.0)),
    ];
    check(&walks("normal(0, 1)", 0.0, ["normal(x, 1)", ""]), &steps);
}

#[test]
fn an_exact_reading_of_a_known_state_must_agree_with_it() {
    for (gap, exception) in GAPS {
        let steps = [
            (0.0, [2.0, NONE], Belief(2.0, 0.0)),
            (1.0, [2.001, NONE], Impossible),
            (1.0, [2.0 + gap, NONE], Belief(2.0, 0.0)),
        ];
        check_all_but(exception, &walks("2", 0.0, ["x", ""]), &steps);
    }
}

#[test]
fn rows_of_one_time_read_one_state() {
    let steps = [
        (0.0, [1.0, NONE], Belief(0.5, 0.5)),
        (0.0, [2.0, NONE], Belief(1.0, 1.0 / 3.0)),
    ];
    check(&walks("normal(0, 1)", 1.0, ["normal(x, 1)", ""]), &steps);
}

#[test]
fn time_must_not_run_backwards() {
    let steps = [
        (5.0, [1.0, NONE], Belief(0.5, 0.5)),
        (4.0, [1.0, NONE], Backwards),
        (5.5, [1.5, NONE], Belief(1.0, 0.5)),
    ];
    check(&walks("normal(0, 1)", 1.0, ["normal(x, 1)", ""]), &steps);
}

#[test]
fn an_empty_row_only_predicts() {
    let steps = [
        (0.0, [NONE, NONE], Belief(0.0, 1.0)),
        (1.0, [NONE, 3.0], Belief(2.0, 2.0 / 3.0)),
        (2.0, [NONE, NONE], Belief(2.0, 5.0 / 3.0)),
    ];
    check(
        &walks("normal(0, 1)", 1.0, ["normal(x, 2)", "normal(x, 1)"]),
        &steps,
    );
}
