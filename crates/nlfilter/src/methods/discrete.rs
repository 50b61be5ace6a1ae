//! The filters for regimes and counts.

use discrete_filter::{DiscreteFilter, DiscreteSmoother};
use model_file::ModelFile;
use state_space::ErrorKind;

use super::{About, Engine, Method, MethodError, MethodOption, OptionKind, Outputs, Settings};

pub(super) const METHODS: &[&dyn Method] = &[&Discrete { is_exact: true }];
/// It stands later in `auto`'s order: one continuous state beside regimes has an exact filter.
pub(super) const SWITCHING: &[&dyn Method] = &[&Discrete { is_exact: false }];

const PATHS: MethodOption = MethodOption {
    name: "regime-paths",
    placeholder: "N",
    help: "The paths of regimes that keep a Kalman filter of their own [default: 256]",
    kind: OptionKind::Count,
};

struct Discrete {
    /// Whether it is for models whose states are all discrete.
    is_exact: bool,
}

impl Discrete {
    fn configured(
        &self,
        model: &ModelFile,
        settings: &Settings,
    ) -> state_space::Result<DiscreteFilter<'static>> {
        let filter = DiscreteFilter::new(model.clone())?;
        if filter.is_exact() != self.is_exact {
            let requirement = match self.is_exact {
                true => "states that are all regimes or a count",
                false => "a continuous state beside the regimes",
            };
            return Err(ErrorKind::Unsupported { requirement }.into());
        }
        match settings.count(&PATHS) {
            Some(paths) => filter.with_paths(paths),
            None => Ok(filter),
        }
    }
}

impl Method for Discrete {
    fn about(&self) -> About {
        let (name, description, options): (_, _, &[_]) = match self.is_exact {
            true => ("discrete", "the exact sum over regimes and one count", &[]),
            false => (
                "switching",
                "Kalman filters for the likeliest paths of regimes, beside linear states",
                &[PATHS],
            ),
        };
        About {
            name,
            description,
            options,
            is_exact: true,
            is_deterministic: true,
            is_gaussian: false,
        }
    }

    fn may_fall_short(&self) -> bool {
        !self.is_exact
    }

    fn outputs(&self, _: &ModelFile) -> Outputs {
        Outputs::ALL
    }

    fn filter(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        Ok(Engine::from_filter(self.configured(model, settings)?))
    }

    fn smoother(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        Ok(Engine::from_smoother(DiscreteSmoother::new(
            self.configured(model, settings)?,
        )))
    }
}
