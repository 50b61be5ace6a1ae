//! The exact filters of finite dimension.

use estimation_algebra::{Diffusion, FiniteFilter};
use model_file::ModelFile;
use state_space::{ErrorKind, Model, Result};

use super::{About, Engine, Method, MethodError, MethodOption, OptionKind, Outputs, Settings};

pub(super) const METHODS: &[&dyn Method] = &[&Finite];

const CUMULANTS: MethodOption = MethodOption {
    name: "cumulants",
    placeholder: "K",
    help: "Give each functional's first K cumulants at the last row, in the summary",
    kind: OptionKind::Count,
};

struct Finite;

fn recognise(model: &ModelFile) -> Result<FiniteFilter> {
    FiniteFilter::new(Diffusion::new(model.layout(), |id| model.formulas(id))?)
}

/// The model with each free parameter moved a little, by amounts that have nothing in common.
fn nudged(model: &ModelFile) -> Option<ModelFile> {
    let free = || model.parameters().iter().filter(|it| it.is_free());
    let moved = |share: f64| {
        let values = free().zip(2..).map(|(parameter, number)| {
            let (value, step) = (parameter.value(), share * f64::from(number).cbrt());
            let size = if value == 0.0 { 1.0 } else { value.abs() };
            let room = [parameter.max() - value, parameter.min() - value];
            let room = room[usize::from(room[0] < -room[1])].clamp(-size, size);
            (parameter.name(), value + step * room)
        });
        model.with_values(values).ok()
    };
    free().next()?;
    [1e-3, 1e-9].into_iter().find_map(moved)
}

fn cumulant_lines(filter: &FiniteFilter) -> Vec<String> {
    let line = |&state: &usize| {
        let cumulants = filter.cumulants(state)?;
        let texts: Vec<_> = cumulants.iter().map(|value| format!("{value:?}")).collect();
        let name = &filter.model().layout().states()[state];
        Some(format!(
            "cumulants of {name} at the last row: {}",
            texts.join(", ")
        ))
    };
    match filter.functionals() {
        [] => vec!["--cumulants was ignored: no state is a functional".into()],
        states => states.iter().filter_map(line).collect(),
    }
}

impl Method for Finite {
    fn about(&self) -> About {
        About {
            name: "finite",
            description: "The exact filter for Beneš diffusions, and linear ones with quadratic functionals",
            options: &[CUMULANTS],
            is_exact: true,
            is_deterministic: true,
            is_gaussian: false,
        }
    }

    fn outputs(&self, model: &ModelFile) -> Outputs {
        match recognise(model).is_ok_and(|filter| filter.functionals().is_empty()) {
            true => Outputs {
                smoothing: false,
                ..Outputs::ALL
            },
            false => Outputs::default(),
        }
    }

    fn filter(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        let filter = recognise(model)?;
        Ok(match settings.count(&CUMULANTS) {
            Some(order) => Engine::with_summary(filter.with_cumulants(order)?, cumulant_lines),
            None => Engine::from_filter(filter),
        })
    }

    /// A free parameter counts as unknown, so that `fit` can move it: `a*tanh(x)` is not taken at a = 1.
    fn check(&self, model: &ModelFile) -> Result<(), MethodError> {
        recognise(model)?;
        if nudged(model).is_some_and(|nudged| recognise(&nudged).is_err()) {
            let requirement = "the model to keep its kind as its free parameters change; \
                               write them as plain numbers to fix them";
            return Err(state_space::Error::from(ErrorKind::Unsupported { requirement }).into());
        }
        Ok(())
    }
}
