//! Which models the grid takes, and on which it is slow.

use std::sync::Arc;

use state_space::{Dependence, ErrorKind, Features, Form, Law, Layout, Model, Result, Stage};

use crate::grid::model::step::local_law;
use crate::grid::model::warped::WarpedModel;

pub(crate) const NOISY_OBSERVATIONS: &str = "noise in every observation of two or three states";

/// What a model may have besides the plain laws.
pub(crate) const GRID_FEATURES: Features =
    Features::GENERAL_SENSORS.union(Features::GENERAL_STATE_LAWS);

/// The model as the grid follows it, unless the grid cannot.
pub(crate) fn restate<'m>(model: Arc<dyn Model + 'm>) -> Result<WarpedModel<'m>> {
    if model.layout().states().len() > 3 {
        return Err(ErrorKind::Unsupported {
            requirement: "at most three states, or no noise in its transition",
        }
        .into());
    }
    model.layout().check_features(GRID_FEATURES)?;
    let warped = WarpedModel::new(model)?;
    check(warped.layout())?;
    Ok(warped)
}

/// Fails with the first entry that the grid cannot follow honestly.
fn check(layout: &Layout) -> Result<()> {
    for stage in Stage::ALL {
        for (id, entry) in layout.entries_with_ids(stage) {
            let mut spreads = entry.dependence().iter().skip(entry.targets().len());
            let is_spread_constant = spreads.all(|&dependence| dependence == Dependence::Constant);
            let requirement = match (stage, entry.form()) {
                (Stage::Observation, Form::Exact) => NOISY_OBSERVATIONS,
                (Stage::Initial | Stage::Transition, Form::Draw(law)) if law.has_atoms() => {
                    "a law with a density for each of two or three states"
                }
                (Stage::Initial | Stage::Transition, Form::Draw(law))
                    if law.parts().iter().any(|(part, _)| *part == Law::Cauchy) =>
                {
                    "a law with a variance for each of two or three states"
                }
                (Stage::Transition, Form::JointNormal) if !is_spread_constant => {
                    "a joint covariance that does not depend on the state"
                }
                (Stage::Transition, Form::Diffusion { .. }) if !is_spread_constant => {
                    "a diffusion coefficient that is constant, or in proportion to its own state with a positive start, for two or three states"
                }
                _ => continue,
            };
            return Err(layout.error_in(id, ErrorKind::Unsupported { requirement }));
        }
    }
    Ok(())
}

/// What would make a row take some tenths of a second or more.
pub(crate) fn slowness(model: Arc<dyn Model + '_>, tolerance: f64) -> Option<&'static str> {
    let states = model.layout().states().len();
    if states == 1 {
        return None;
    }
    let model = restate(model).ok()?;
    let layout = model.layout();
    let entries = || layout.entries(Stage::Transition).iter();
    let local: Vec<Law> = entries().filter_map(local_law).collect();
    let is_nonlinear = entries().any(|entry| entry.dependence().contains(&Dependence::General));
    if local.iter().any(|&law| law != Law::Normal) {
        Some("several states with noise that is not normal are slow on a grid")
    } else if (0..states).any(|state| model.keeps_an_edge(state)) {
        Some("a static state with this initial law is slow on a grid")
    } else if states == 2 {
        None
    } else if layout.is_diffusion() && is_nonlinear {
        Some("a nonlinear diffusion of three states is slow on a grid")
    } else if !local.is_empty() {
        Some("three states with noise that depends on them are slow on a grid")
    } else {
        (tolerance < 1e-5).then_some("three states are slow on a grid at a tolerance below 1e-5")
    }
}
