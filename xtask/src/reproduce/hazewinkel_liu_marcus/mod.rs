//! Hazewinkel, Liu and Marcus: the Lie algebras of some filtering problems, and a finite filter.

mod examples;
mod filters;
#[path = "../../../../crates/estimation-algebra/tests/estimation_algebra/section_two.rs"]
mod section_two;
mod theorems;

use super::{Paper, Section};
use crate::Result;

pub(super) const PAPER: Paper = Paper {
    name: "hazewinkel-liu-marcus",
    title: "Hazewinkel, Liu and Marcus: Some examples of Lie algebraic structure in nonlinear estimation",
    reproduce,
};

fn reproduce(section: &mut Section) -> Result {
    section.text(
        "Section II of the paper studies dx = dw, dy = x² dt and dz = x dt + dv. All brackets here are \
         computed in exact arithmetic; in an operator, dx stands for ∂/∂x. Theorems 3 to 5 are about \
         the Weyl algebra in general, and are taken on trust.",
    );
    theorems::theorem_one(section)?;
    theorems::theorem_two(section)?;
    examples::reproduce(section)?;
    filters::reproduce(section)
}
