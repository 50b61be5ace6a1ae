//! Which methods apply to a model, why the others do not, and what its estimation algebra is.

mod algebra;
mod verify;
mod words;

use model_file::ModelFile;
use serde::Serialize;
use state_space::Model;

use crate::Failure;
use crate::methods::{self, Choice, Method, Outputs, Settings};
pub use algebra::{AlgebraReport, Structure};
pub use verify::{Verified, verify};

/// What can be said of a model without data.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Analysis {
    /// The names of the states.
    pub states: Vec<String>,
    /// The names of the observations.
    pub observations: Vec<String>,
    /// The method that `auto` picks, if any.
    pub auto: Option<&'static str>,
    /// Every method.
    pub methods: Vec<Applicability>,
    /// Whether an exact filter of finite dimension is to be expected.
    pub estimation_algebra: AlgebraReport,
}

/// Whether one method takes a model.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Applicability {
    /// The method's name.
    pub name: &'static str,
    /// Whether it takes the model.
    pub applies: bool,
    /// Why it does not, or else what it does.
    pub reason: String,
}

/// Asks every method whether it takes `model`, and searches for a proof of what its algebra is.
pub fn analyze(model: &ModelFile) -> Analysis {
    let auto = Choice::default().resolve(model, Outputs::default());
    Analysis {
        states: model.layout().states().to_vec(),
        observations: model.layout().observations().to_vec(),
        auto: auto.ok().map(|chosen| chosen.name()),
        methods: methods::all().map(|method| ask(method, model)).collect(),
        estimation_algebra: AlgebraReport::new(model),
    }
}

fn ask(method: &dyn Method, model: &ModelFile) -> Applicability {
    let (about, verdict) = (method.about(), method.check(model));
    let applies = verdict.is_ok();
    let reason = match verdict.map(|()| method.too_costly(model, &Settings::default())) {
        Ok(None) => about.description.into(),
        Ok(Some(cost)) => format!("`auto` passes it over: {cost}"),
        Err(cause) => Failure::in_brief(model, &cause),
    };
    Applicability {
        name: about.name,
        applies,
        reason,
    }
}
