//! Expectation propagation.

use ep_filter::{EpFilter, EpSmoother};
use model_file::ModelFile;
use state_space::Series;

use super::{
    About, Engine, Limits, Method, MethodError, MethodOption, Outputs, Settings, Total, Warm,
};

pub(super) const METHODS: &[&dyn Method] = &[&Ep];

struct Ep;

fn configured(model: &ModelFile, settings: &Settings) -> state_space::Result<EpFilter<'static>> {
    let filter = EpFilter::new(model.clone())?;
    match settings.number(&MethodOption::TOLERANCE) {
        Some(tolerance) => filter.with_tolerance(tolerance),
        None => Ok(filter),
    }
}

impl Method for Ep {
    fn about(&self) -> About {
        About {
            name: "ep",
            description: "Expectation propagation with Hermite corrections: linear states, any sensors",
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
        Ok(Engine::from_filter(configured(model, settings)?))
    }

    fn smoother(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        let filter = configured(model, settings)?;
        Ok(Engine::from_smoother(EpSmoother::new(filter)))
    }

    fn may_fall_short(&self) -> bool {
        true
    }

    fn total(
        &self,
        model: &ModelFile,
        settings: &Settings,
        rows: &Series,
        warm: &mut Warm,
        _: &Limits<'_>,
    ) -> Result<Total, MethodError> {
        let mut filter = configured(model, settings)?;
        let total = filter.log_likelihood(rows, warm.get())?;
        Ok(Total {
            log_likelihood: total.value,
            error: total.error,
            terms: total.terms,
            warning: total.warning,
            work: filter.work(),
        })
    }
}
