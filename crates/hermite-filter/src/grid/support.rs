//! Which models the grid takes.

use state_space::{Dependence, ErrorKind, Form, Law, Layout, Result, Stage};

use super::integrand::NOISY_OBSERVATIONS;

/// Fails with the first entry that the grid cannot follow honestly.
pub(crate) fn check(layout: &Layout) -> Result<()> {
    if layout.states().len() > 3 {
        return Err(ErrorKind::Unsupported {
            requirement: "at most three states",
        }
        .into());
    }
    for stage in Stage::ALL {
        for (id, entry) in layout.entries_with_ids(stage) {
            let mut spreads = entry.dependence().iter().skip(entry.targets().len());
            let is_spread_constant = spreads.all(|&dependence| dependence == Dependence::Constant);
            let requirement = match (stage, entry.form()) {
                (Stage::Observation, Form::Exact) => NOISY_OBSERVATIONS,
                (Stage::Initial | Stage::Transition, Form::Draw(Law::Cauchy)) => {
                    "a law with a variance for each of two or three states"
                }
                (Stage::Transition, Form::JointNormal) if !is_spread_constant => {
                    "a joint covariance that does not depend on the state"
                }
                (Stage::Transition, Form::Diffusion { .. }) if !is_spread_constant => {
                    "a diffusion coefficient that does not depend on the state, for two or three states"
                }
                _ => continue,
            };
            return Err(layout.error_in(id, ErrorKind::Unsupported { requirement }));
        }
    }
    Ok(())
}
