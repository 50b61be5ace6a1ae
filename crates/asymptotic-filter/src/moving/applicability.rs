//! Which models have an expansion.

use state_space::{
    Dependence, Entry, ErrorKind, Features, Form, Law, Layout, Result, Stage, Tails,
};

use super::sources::is_skewed;

pub(super) const NEEDS_NOISE: ErrorKind = ErrorKind::Unsupported {
    requirement: "noise on an observation that is not linear in the state",
};

/// Refuses the first entry that no Taylor series describes.
pub(super) fn check(layout: &Layout) -> Result<()> {
    layout.check_features(Features::NONE)?;
    for stage in Stage::ALL {
        for (id, entry) in layout.entries_with_ids(stage) {
            if let Some(kind) = obstacle(stage, entry) {
                return Err(layout.error_in(id, kind));
            }
        }
    }
    Ok(())
}

fn obstacle(stage: Stage, entry: &Entry) -> Option<ErrorKind> {
    let is_observation = stage == Stage::Observation;
    let requirement = match entry.form() {
        _ if entry.has_kinks() && !entry.has_only_polar_kinks() && stage != Stage::Initial => {
            "smooth formulas, and this one has a kink or a jump"
        }
        Form::Draw(law) if law.tails() == Tails::Power => {
            "laws with light tails, and this one's are heavy"
        }
        Form::Draw(law) if !law.corners().is_empty() => {
            "smooth densities, and this one has a kink or a jump"
        }
        // These are the laws whose cumulants are known as series.
        Form::Draw(law) if !is_observation && law != Law::Normal && !is_skewed(entry) => {
            "smooth densities, and this one has a jump"
        }
        Form::Exact if is_observation && entry.dependence()[0] == Dependence::General => {
            return Some(NEEDS_NOISE);
        }
        _ => return None,
    };
    Some(ErrorKind::Unsupported { requirement })
}

/// Whether an observation is a function of the state plus Gaussian noise of a fixed size.
pub(super) fn is_additive(entry: &Entry) -> bool {
    let spread = &entry.dependence()[entry.targets().len()..];
    matches!(
        entry.form(),
        Form::Draw(Law::Normal) | Form::JointNormal | Form::Exact
    ) && spread
        .iter()
        .all(|&argument| argument == Dependence::Constant)
}

pub(super) fn is_linear(entry: &Entry) -> bool {
    is_additive(entry) && !entry.dependence().contains(&Dependence::General)
}
