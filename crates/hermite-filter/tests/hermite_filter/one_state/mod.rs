//! The adaptive filter for one state.

mod beliefs;
mod dense;
mod diffusions;
mod hidden;
mod laws;
mod linear;
mod modes;
mod random;
mod refusals;
mod regimes;
mod saved;
mod steady;

use model_file::ModelFile;
use sde_sim::Simulator;
use state_space::{Row, Series};

/// A model of the state `x` and the observation `y`.
fn model(initial: &str, transition: &str, observation: &str) -> ModelFile {
    let text = format!(
        "initial.x = '{initial}'\ntransition.x = '{transition}'\nobservation.y = '{observation}'"
    );
    text.parse().unwrap()
}

fn simulate(model: &ModelFile, rows: usize) -> Vec<Option<f64>> {
    let mut simulator = Simulator::new(model).with_seed(3);
    let draw = |index| {
        simulator
            .step(&Row::new(index, &[]))
            .unwrap()
            .observations()[0]
    };
    (0..rows).map(draw).collect()
}

fn simulated_series(model: &ModelFile, rows: usize) -> Series {
    Series::from_values(simulate(model, rows))
}
