//! Tests of the `model-file` crate.

mod damaged;
mod errors;
mod evaluation;
mod format;
mod language;
mod laws;
mod layout;
mod manual;
mod parameters;
mod structure;

use model_file::ModelFile;
use proptest::prelude::ProptestConfig;
use proptest::test_runner::RngSeed;
use state_space::{EntryId, Evaluator, Model, Row, Stage, States};

const START: EntryId = EntryId {
    stage: Stage::Initial,
    index: 0,
};
const STEP: EntryId = EntryId {
    stage: Stage::Transition,
    index: 0,
};
const SENSOR: EntryId = EntryId {
    stage: Stage::Observation,
    index: 0,
};

/// A model with every kind of name, whose one observation has the given entry.
fn observing(entry: &str) -> String {
    format!(
        r#"inputs = ["u", "w"]
[parameters]
a = 0.75
off = 0
b = {{ value = 2, min = 0 }}  # to be fitted
[initial]
x = "normal(0, 1)"
y = "0"
[transition]
x = "normal(x, 1)"
y = "y"
[observation]
z = "{entry}"
"#
    )
}

fn load(text: &str) -> ModelFile {
    text.parse().unwrap()
}

fn arguments_at(model: &ModelFile, entry: EntryId, row: &Row<'_>, state: &[f64]) -> Vec<f64> {
    assert_eq!(state.len(), model.layout().states().len());
    let mut evaluator = Evaluator::default();
    evaluator.prepare(model, entry.stage, row);
    let arguments = evaluator.arguments(model, entry, row, States::single(state));
    (0..arguments.count())
        .map(|argument| arguments.get(argument).at(0))
        .collect()
}

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        ..Default::default()
    }
}
