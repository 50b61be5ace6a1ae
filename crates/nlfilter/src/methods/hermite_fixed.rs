//! The Hermite filter with a fixed number of terms.

use hermite_filter::fixed::{FixedFilter, SeparableKernel};
use model_file::ModelFile;

use super::{About, Engine, Method, MethodError, MethodOption, OptionKind, Outputs, Settings};

pub(super) const METHODS: &[&dyn Method] = &[&HermiteFixed];

const TERMS: MethodOption = MethodOption {
    name: "terms",
    placeholder: "N",
    help: "The number of Hermite terms, in place of a tolerance [default: enough for the tolerance]",
    kind: OptionKind::Count,
};

struct HermiteFixed;

impl Method for HermiteFixed {
    fn about(&self) -> About {
        About {
            name: "hermite-fixed",
            description: "Celant and Di Masi's filter for one state with a bounded drift, with a bound on its error",
            options: &[TERMS, MethodOption::TOLERANCE],
            is_exact: false,
            is_deterministic: true,
            is_gaussian: false,
        }
    }

    fn outputs(&self, _: &ModelFile) -> Outputs {
        Outputs {
            smoothing: false,
            ..Outputs::ALL
        }
    }

    fn filter(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        let mut filter = FixedFilter::new(model.clone())?;
        if let Some(tolerance) = settings.number(&MethodOption::TOLERANCE) {
            filter = filter.with_tolerance(tolerance)?;
        }
        if let Some(terms) = settings.count(&TERMS) {
            filter = filter.with_terms(terms)?;
        }
        Ok(Engine::with_summary(filter, summary))
    }
}

fn summary(filter: &FixedFilter<'_>) -> Vec<String> {
    let (terms, reach) = (filter.kernel().terms(), filter.kernel().reach());
    let line = format!("{terms} terms, for a drift within {reach:.3} sds of its centre");
    reach.is_finite().then_some(line).into_iter().collect()
}
