//! Kurisaki: the asymptotic expansion about a linear model, on the weak cubic sensor.

mod density;
mod experiment;
mod linear;
mod one_path;
mod statistics;

use asymptotic_filter::{AsymptoticFilter, FixedAsymptoticFilter};
use hermite_filter::HermiteFilter;
use kalman::ExtendedFilter;
use model_file::ModelFile;
use state_space::{Estimate, Filter};

use super::{Paper, Section};
use crate::Result;
use crate::figure::Style;

pub(super) const PAPER: Paper = Paper {
    name: "kurisaki",
    title: "Kurisaki: Asymptotic expansion for nonlinear filtering in the small system noise regime",
    reproduce,
};

/// The paper's ε, its best damping r, and the steps of each of its paths.
const EPSILON: f64 = 0.2;
const DAMPING: f64 = 0.2;
const STEPS: usize = 10_000;
const DT: f64 = 0.01;

/// The filters that the paper does not run, in the order of [`added_filters`].
const ADDED: [&str; 3] = ["true EKF", "our expansion, order 2", "exact filter"];
/// The exact filter's tolerance, in sds: far below every gap that is shown.
const TOLERANCE: f64 = 1e-4;

fn reproduce(section: &mut Section) -> Result {
    section.text(&format!(
        "Our copy of the paper lacks its formulas. The parameters and the damping rule are therefore \
         inferred, and the evidence for them is that they match its Table 1. \
         The model is dX = −0.4 X dt + 0.5 dV and dY = (X + ε g(X)) dt + 0.3 dW, with X₀ = 0, \
         ε = {EPSILON} and a step of {DT}. Orders 0, 1 and 2 are the paper's filter, `asymptotic-fixed`. \
         We add a true extended Kalman filter, our expansion about the moving estimate (`asymptotic`), \
         and the exact filter (`hermite`)."
    ));
    linear::reproduce(section)?;
    let cubic = model(EPSILON, 3)?;
    statistics::table_1_and_figure_3(section, &cubic)?;
    statistics::figure_5(section)?;
    one_path::reproduce(section, &cubic)
}

/// The paper's model with g(x) = x^`power`. The state's step is written as its exact law over [`DT`].
fn model(epsilon: f64, power: u32) -> Result<ModelFile> {
    let text = format!(
        r#"
        time = "t"
        initial.x = "0"
        transition.x = "normal(exp(-0.4*{DT})*x, 0.5*sqrt((1 - exp(-0.8*{DT}))/0.8))"
        observation.y = {{ drift = "x + {epsilon}*x^{power}", diffusion = "0.3" }}
        "#
    );
    Ok(text.parse()?)
}

fn papers_filter(
    model: &ModelFile,
    order: usize,
) -> state_space::Result<FixedAsymptoticFilter<'_>> {
    FixedAsymptoticFilter::new(model)?.with_order(order)
}

fn added_filters(model: &ModelFile) -> state_space::Result<[Box<dyn Filter + '_>; 3]> {
    Ok([
        Box::new(ExtendedFilter::new(model)?),
        Box::new(AsymptoticFilter::new(model)?.with_order(2)?),
        Box::new(HermiteFilter::new(model)?.with_tolerance(TOLERANCE)?),
    ])
}

/// The exact filter is dashed, as our expansion lies under it.
fn style_of(label: &str) -> Style {
    if label == ADDED[2] {
        Style::Dashed
    } else {
        Style::Line
    }
}

fn means(estimates: &[Estimate]) -> Vec<f64> {
    estimates
        .iter()
        .map(|estimate| estimate.mean()[0])
        .collect()
}

fn average(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The mean square of the gap between two paths.
fn squared_gap(path: &[f64], other: &[f64]) -> f64 {
    let squares = path.iter().zip(other).map(|(a, b)| (a - b).powi(2));
    squares.sum::<f64>() / path.len() as f64
}

/// Every fifth point of a path whose first value is at row `start`, which is as fine as a plot shows.
fn against_time(path: &[f64], start: usize) -> Vec<(f64, f64)> {
    let points = (start..).zip(path).step_by(5);
    points.map(|(row, &x)| (row as f64 * DT, x)).collect()
}

/// The place of the largest of some values.
fn peak(values: impl Iterator<Item = f64>) -> usize {
    let largest = values.enumerate().max_by(|a, b| a.1.total_cmp(&b.1));
    largest.map_or(0, |(place, _)| place)
}
