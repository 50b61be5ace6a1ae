//! The Laplace approximation.

use model_file::ModelFile;
use particle::LaplaceFilter;
use state_space::Series;

use super::total::{Limits, Total, Warm};
use super::{About, Engine, Method, MethodError, Outputs, Settings};

pub(super) const METHODS: &[&dyn Method] = &[&Laplace];

struct Laplace;

impl Method for Laplace {
    fn about(&self) -> About {
        About {
            name: "laplace",
            description: "The Gaussian around the most likely path: smooth models of any size, with no error",
            options: &[],
            is_exact: false,
            is_deterministic: true,
            is_gaussian: true,
        }
    }

    fn outputs(&self, _: &ModelFile) -> Outputs {
        Outputs::ALL
    }

    fn filter(&self, model: &ModelFile, _: &Settings) -> Result<Engine, MethodError> {
        Ok(Engine::from_filter(LaplaceFilter::new(model.clone())?))
    }

    fn smoother(&self, model: &ModelFile, _: &Settings) -> Result<Engine, MethodError> {
        Ok(Engine::from_smoother(
            LaplaceFilter::new(model.clone())?.with_history(),
        ))
    }

    fn total(
        &self,
        model: &ModelFile,
        _: &Settings,
        rows: &Series,
        _: &mut Warm,
        _: &Limits<'_>,
    ) -> Result<Total, MethodError> {
        Ok(LaplaceFilter::new(model)?.log_likelihood(rows)?.into())
    }
}
