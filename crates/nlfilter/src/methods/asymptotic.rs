//! Filters from the small-noise expansion.

use asymptotic_filter::{AsymptoticFilter, DEFAULT_ORDER, FixedAsymptoticFilter};
use model_file::ModelFile;
use state_space::Model;

use super::{About, Engine, Method, MethodError, MethodOption, OptionKind, Outputs, Settings};

pub(super) const METHODS: &[&dyn Method] = &[&Moving, &Fixed];

const ORDER: MethodOption = MethodOption {
    name: "order",
    placeholder: "K",
    help: "The order of the expansion [default: 2]",
    kind: OptionKind::Whole,
};

const DAMPING: MethodOption = MethodOption {
    name: "damping",
    placeholder: "R",
    help: "Clip each term of the mean to R times the one before [default: no damping]",
    kind: OptionKind::Number,
};

const OUTPUTS: Outputs = Outputs {
    smoothing: false,
    ..Outputs::ALL
};

fn order(settings: &Settings) -> usize {
    settings.count(&ORDER).unwrap_or(DEFAULT_ORDER)
}

struct Moving;

impl Method for Moving {
    fn about(&self) -> About {
        About {
            name: "asymptotic",
            description: "The extended Kalman filter plus corrections of any order, for small noise",
            options: &[ORDER],
            is_exact: false,
            is_deterministic: true,
            is_gaussian: false,
        }
    }

    fn outputs(&self, _: &ModelFile) -> Outputs {
        OUTPUTS
    }

    fn filter(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        let filter = AsymptoticFilter::new(model.clone())?.with_order(order(settings))?;
        Ok(Engine::from_filter(filter))
    }

    /// A model with too many states for the default order may still be taken at a lower one.
    fn check(&self, model: &ModelFile) -> Result<(), MethodError> {
        AsymptoticFilter::new(model)?.with_order(0)?;
        Ok(())
    }

    fn too_costly(&self, model: &ModelFile, settings: &Settings) -> Option<String> {
        let (order, states) = (order(settings), model.layout().states().len());
        let is_refused = AsymptoticFilter::new(model)
            .ok()?
            .with_order(order)
            .is_err();
        is_refused
            .then(|| format!("order {order} is too high for {states} states; try a lower --order"))
    }
}

struct Fixed;

impl Method for Fixed {
    fn about(&self) -> About {
        About {
            name: "asymptotic-fixed",
            description: "Kurisaki's series about one linear model, for a polynomial sensor",
            options: &[ORDER, DAMPING],
            is_exact: false,
            is_deterministic: true,
            is_gaussian: false,
        }
    }

    fn outputs(&self, _: &ModelFile) -> Outputs {
        OUTPUTS
    }

    fn filter(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        let filter = FixedAsymptoticFilter::new(model.clone())?
            .with_order(order(settings))?
            .with_damping(settings.number(&DAMPING).unwrap_or(f64::INFINITY))?;
        Ok(Engine::from_filter(filter))
    }
}
