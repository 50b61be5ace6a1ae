//! Iori and Ohtsuka: the holonomic gradient filter, on their rational drift.

mod algebra;
mod basis;
mod figures;
mod runs;

use holonomic_filter::SymbolicModel;
use model_file::ModelFile;
use state_space::Model;

use super::{Paper, Section};
use crate::Result;

pub(super) const PAPER: Paper = Paper {
    name: "iori-ohtsuka",
    title: "Iori and Ohtsuka: Nonlinear Bayesian filtering via holonomic gradient method with quasi moment generating function",
    reproduce,
};

fn reproduce(section: &mut Section) -> Result {
    section.text(
        "The paper's example is x′ = 4x/(1 + x²) + u + N(0, 1) and y = x′ + N(0, 9), with u = cos(0.6k). \
         Here t is the previous state, and m and v are its mean and variance.",
    );
    let model: ModelFile = r#"
        initial.x = "normal(0, 1)"
        transition.x = "normal(4*x/(1 + x^2) + cos(0.6*k), 1)"
        observation.y = "normal(x, 3)"
        "#
    .parse()?;
    let symbolic = SymbolicModel::new(model.layout(), |entry| model.formulas(entry))?;
    algebra::reproduce(section, &symbolic)?;

    section.heading("The experiment");
    let paths = runs::simulate(&model, section.full_or_quick(300, 100))?;
    section.text(&format!(
        "{} runs of {} rows. The paper does not give its start or the settings of its other filters. We \
         start from N(0, 1), resample bootstrap particles systematically at every row, and give the UKF \
         α = 1, β = 0 and κ = 2. \"Algorithm 1\" is the paper's online stage, with its 16 anchors and {} \
         Adams–Bashforth–Moulton steps. Its Runge–Kutta form uses the Dormand–Prince method of \
         `ode_solvers`, to a tolerance of {:e}. \"hgm\" is ours, and \"exact\" is the optimal filter.",
        paths.len(),
        runs::ROWS,
        runs::ABM_STEPS,
        runs::RUNGE_KUTTA_TOLERANCE,
    ));
    let outcomes = runs::filter_all(&model, &symbolic, &paths)?;
    figures::reproduce(section, &paths, &outcomes)
}
