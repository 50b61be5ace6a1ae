//! Tests of the public interface.

mod laws;
mod orders;
mod simulator;

use state_space::builder::{ArgumentList, ClosureModel};
use state_space::{Form, ModelBuilder};

/// A diffusion of one state from a known start.
fn diffusion(start: f64, arguments: impl ArgumentList<'static, 1>) -> ClosureModel<'static> {
    ModelBuilder::new(["x"])
        .initial("x", Form::Exact, start)
        .transition("x", Form::Diffusion { noises: 1 }, arguments)
        .build()
        .unwrap()
}

fn average(values: &[f64], function: impl Fn(f64) -> f64) -> f64 {
    values.iter().map(|&value| function(value)).sum::<f64>() / values.len() as f64
}
