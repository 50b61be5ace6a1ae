//! Models and data in few words.

use estimation_algebra::state_space::{Model, Result, Series, Timeline};
use estimation_algebra::{Diffusion, EstimationAlgebra, FiniteFilter};
use model_file::ModelFile;

/// A model file with the input `u`, from the lines of its three tables.
pub(crate) fn file(initial: &str, transition: &str, observation: &str) -> ModelFile {
    let text = format!(
        "time = 'when'\ninputs = ['u']\n[initial]\n{initial}\n[transition]\n{transition}\n\
         [observation]\n{observation}\n"
    );
    text.parse().unwrap_or_else(|error| panic!("{error}"))
}

pub(crate) fn diffusion(file: &ModelFile) -> Result<Diffusion> {
    Diffusion::new(file.layout(), |entry| file.formulas(entry))
}

pub(crate) fn filter(file: &ModelFile) -> Result<FiniteFilter> {
    FiniteFilter::new(diffusion(file)?)
}

/// The algebra of the states x, y and w, each with its drift and diffusion, seen through unit noise.
pub(crate) fn algebra(states: &[[&str; 2]], sensors: &[&str]) -> Result<EstimationAlgebra> {
    let mut builder = Diffusion::builder();
    for (name, [drift, diffusion]) in ["x", "y", "w"].iter().zip(states) {
        builder = builder.state(name, (0.0, 0.0), drift, diffusion);
    }
    for (number, sensor) in sensors.iter().enumerate() {
        builder = builder.path(&format!("z{number}"), sensor, "1");
    }
    EstimationAlgebra::new(&builder.build()?)
}

/// Rows of a time and the recorded values, with NaN for a missing one. The input is 1 + sin(time)/2.
pub(crate) fn series(file: &ModelFile, rows: &[(f64, &[f64])]) -> Series {
    let (mut timeline, mut series) = (Timeline::new(file.layout()), Series::new());
    for (time, values) in rows {
        let values: Vec<_> = values
            .iter()
            .map(|&it| (!it.is_nan()).then_some(it))
            .collect();
        let inputs = [1.0 + 0.5 * time.sin()];
        series.push(&timeline.advance(Some(*time), &inputs, &values).unwrap());
    }
    series
}

#[track_caller]
pub(crate) fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!(
        (found - expected).abs() <= tolerance,
        "{found} is not within {tolerance:e} of {expected}"
    );
}
