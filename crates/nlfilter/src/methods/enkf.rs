//! The ensemble Kalman filter.

use model_file::ModelFile;
use particle::EnsembleFilter;

use super::particle::{PARTICLES, SEED};
use super::{About, Engine, Method, MethodError, MethodOption, OptionKind, Outputs, Settings};

pub(super) const METHODS: &[&dyn Method] = &[&Enkf];

const INFLATION: MethodOption = MethodOption {
    name: "inflation",
    placeholder: "F",
    help: "The factor that spreads an ensemble before each reading [default: 1 + states/(10 members)]",
    kind: OptionKind::Positive,
};

struct Enkf;

fn configured(
    model: &ModelFile,
    settings: &Settings,
) -> Result<EnsembleFilter<'static>, MethodError> {
    let mut filter =
        EnsembleFilter::new(model.clone())?.with_seed(settings.whole(&SEED).unwrap_or(0));
    if let Some(count) = settings.count(&PARTICLES) {
        filter = filter.with_members(count);
    }
    if let Some(factor) = settings.number(&INFLATION) {
        filter = filter.with_inflation(factor);
    }
    Ok(filter)
}

impl Method for Enkf {
    fn about(&self) -> About {
        About {
            name: "enkf",
            description: "The ensemble Kalman filter: tens to hundreds of states, with no error",
            options: &[PARTICLES, SEED, INFLATION],
            is_exact: false,
            is_deterministic: false,
            is_gaussian: true,
        }
    }

    fn outputs(&self, _: &ModelFile) -> Outputs {
        Outputs::ALL
    }

    fn filter(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        Ok(Engine::from_filter(configured(model, settings)?))
    }

    fn smoother(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        Ok(Engine::from_smoother(
            configured(model, settings)?.with_history(),
        ))
    }
}
