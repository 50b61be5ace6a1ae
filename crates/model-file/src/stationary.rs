//! The numbers of stationary starts, at the present values of the parameters.

use state_space::{Evaluator, Form, Law, Model, Row, Stage};

use crate::document::{Document, WrittenEntry};
use crate::error::{Checked, ErrorKind, Fault};

/// A step unlike 1. A law that is stationary for both is taken to be so for every step.
const OTHER_STEP: f64 = 0.618_033_988_749_895;
/// How far, as a share of an sd or a probability, rounding may set the two laws apart.
const STEP_SLACK: f64 = 1e-8;

/// The arguments of a stationary start. `model` needs only its transition.
pub(crate) fn arguments(
    model: &dyn Model,
    document: &Document,
    entry: &WrittenEntry,
) -> Checked<Vec<f64>> {
    let (observations, inputs) = (
        vec![None; document.observations.len()],
        vec![0.0; document.inputs.len()],
    );
    let (mut evaluator, size) = (Evaluator::default(), entry.targets.len());
    let mut solve = |step: f64| {
        let row = Row::new(1, &observations)
            .with_time(step, step)
            .with_inputs(&inputs);
        match entry.form {
            Form::Draw(law) if law.is_discrete() => {
                evaluator.stationary_probabilities(model, entry.targets[0], &row)
            }
            form => (evaluator.stationary_moments(model, &entry.targets, &row)).map(
                |(mean, covariance)| match form {
                    Form::Draw(_) => vec![mean[0], covariance[0].sqrt()],
                    _ => [mean, covariance].concat(),
                },
            ),
        }
    };
    let values = solve(1.0).map_err(|error| match error.kind() {
        &state_space::ErrorKind::NotStationary { reason } => refusal(reason, entry),
        _ => ErrorKind::Layout(error).at(&entry.span),
    })?;
    let varies = |own: &state_space::Entry| own.varies_by_row().contains(&true);
    if document.time_column.is_some()
        && model.layout().entries(Stage::Transition).iter().any(varies)
    {
        let sd = |i: usize| values[size + i * (size + 1)].sqrt();
        let scale = |k: usize| match entry.form {
            Form::JointNormal if k >= size => sd((k - size) / size) * sd(k % size),
            Form::JointNormal => sd(k) + values[k].abs(),
            Form::Draw(Law::Normal) => values[1] + values[k].abs(),
            _ => 1.0,
        };
        let agrees = |other: Vec<f64>| {
            (0..values.len()).all(|k| (other[k] - values[k]).abs() <= STEP_SLACK * scale(k))
        };
        if !solve(OTHER_STEP).is_ok_and(agrees) {
            return Err(refusal("it would depend on `dt`", entry));
        }
    }
    Ok(values)
}

fn refusal(reason: &'static str, entry: &WrittenEntry) -> Fault {
    (ErrorKind::NotStationary { reason }.at(&entry.span))
        .help("give the start a law of its own, or `diffuse()` if the state wanders without limit")
}
