//! Which methods apply to a model, why the others do not, and what its estimation algebra is.

mod algebra;
mod verify;
mod words;

use model_file::ModelFile;
use serde::Serialize;
use state_space::Model;

use crate::Failure;
use crate::methods::{self, Choice, Chosen, Method, MethodOption, Outputs, Settings};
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
    /// What `auto` will do, in words: the independent blocks, and the methods that it tries on each.
    pub plan: Option<String>,
    /// Why it starts with that method.
    pub reasons: Vec<String>,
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
    let auto = Choice::default().resolve(model, Outputs::default()).ok();
    Analysis {
        states: model.layout().states().to_vec(),
        observations: model.layout().observations().to_vec(),
        auto: auto.as_ref().map(Chosen::name),
        plan: auto.as_ref().map(|chosen| chosen.describe(model)),
        reasons: auto.map_or(Vec::new(), |chosen| reasons(model, chosen)),
        methods: methods::all().map(|method| ask(method, model)).collect(),
        estimation_algebra: AlgebraReport::new(model),
    }
}

/// What stands in the way of each exact method that `auto` would rather use.
fn reasons(model: &ModelFile, chosen: Chosen) -> Vec<String> {
    if chosen.is_split() {
        let reason = "states that share no entry are filtered apart, each block by its best method";
        return [reason.into()].into_iter().chain(chosen.notes).collect();
    }
    let better = methods::all().take_while(|method| method.about().name != chosen.name());
    let refusers = better.filter(|method| method.about().is_exact && method.check(model).is_err());
    let names: Vec<&str> = refusers.map(|method| method.about().name).collect();
    let first = match names[..] {
        [] => "no method is more accurate".into(),
        _ => format!(
            "{} cannot take the model; the table says why",
            names.join(", ")
        ),
    };
    [first].into_iter().chain(chosen.notes).collect()
}

fn ask(method: &dyn Method, model: &ModelFile) -> Applicability {
    let (about, verdict) = (method.about(), method.check(model));
    let applies = verdict.is_ok();
    // With tolerances to try, `auto` loosens the method before it passes it over.
    let loosest = method.tolerances_to_try(model).last();
    let settings = loosest.map_or(Settings::default(), |&it| {
        Settings::default().with_number(&MethodOption::TOLERANCE, it)
    });
    let reason = match verdict.map(|()| method.too_costly(model, &settings)) {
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
