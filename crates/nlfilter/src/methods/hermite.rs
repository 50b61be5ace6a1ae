//! The adaptive Hermite filter.

use hermite_filter::{DEFAULT_TOLERANCE, HermiteFilter, HermiteSmoother};
use model_file::ModelFile;
use state_space::Model;

use super::{About, Engine, Method, MethodError, MethodOption, Outputs, Settings};

pub(super) const METHODS: &[&dyn Method] = &[&Hermite];

struct Hermite;

fn tolerance(settings: &Settings) -> f64 {
    settings
        .number(&MethodOption::TOLERANCE)
        .unwrap_or(DEFAULT_TOLERANCE)
}

impl Method for Hermite {
    fn about(&self) -> About {
        About {
            name: "hermite",
            description: "the exact filter to a stated tolerance, for one to three states",
            options: &[MethodOption::TOLERANCE],
            is_exact: true,
            is_deterministic: true,
            is_gaussian: false,
        }
    }

    fn outputs(&self, _: &ModelFile) -> Outputs {
        Outputs::ALL
    }

    fn filter(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        Ok(Engine::from_filter(
            HermiteFilter::new(model.clone())?.with_tolerance(tolerance(settings))?,
        ))
    }

    fn smoother(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        Ok(Engine::from_smoother(
            HermiteSmoother::new(model.clone())?.with_tolerance(tolerance(settings))?,
        ))
    }

    fn too_costly(&self, model: &ModelFile, _: &Settings) -> Option<String> {
        let layout = model.layout();
        (layout.states().len() == 3 && layout.is_diffusion())
            .then(|| "a diffusion of three states takes it seconds a row".into())
    }
}
