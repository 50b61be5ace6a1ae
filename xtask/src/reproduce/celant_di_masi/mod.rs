//! Celant and Di Masi: the Hermite expansion of the kernel, on the saturated cubic sensor.

mod errors;
mod formulas;

use model_file::ModelFile;

use super::{Paper, Section};
use crate::Result;

pub(super) const PAPER: Paper = Paper {
    name: "celant-di-masi",
    title: "Celant and Di Masi: Hermite polynomials expansions for discrete-time nonlinear filtering",
    reproduce,
};

/// Where the example's drift and sensor saturate. It is also the bound A on the drift.
const LIMIT: f64 = 2.0;
/// The growth of the weight in the paper's norm, ‖g‖ = ∫ exp(α|x|) |g(x)| dx.
const ALPHA: f64 = 1.0;

fn reproduce(section: &mut Section) -> Result {
    section.text(&format!(
        "The paper's example is x′ = a(x) + v and y = a(x)³ + w, where a clamps x to ±{LIMIT} and v and \
         w are standard normal. The paper prints no numerical results, so its formulas and bounds are \
         what is checked, with α = {ALPHA}."
    ));
    let model: ModelFile = format!(
        r#"
        initial.x = "normal(0, 1)"
        transition.x = "normal(clamp(x, -{LIMIT}, {LIMIT}), 1)"
        observation.y = "normal(clamp(x, -{LIMIT}, {LIMIT})^3, 1)"
        "#
    )
    .parse()?;
    errors::reproduce(section, &model)?;
    formulas::reproduce(section, &model)
}
