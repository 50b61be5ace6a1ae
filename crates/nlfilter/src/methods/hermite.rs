//! The adaptive Hermite filter.

use hermite_filter::{DEFAULT_TOLERANCE, HermiteFilter, HermiteSmoother};
use model_file::ModelFile;
use state_space::{Dependence, Form, Law, Layout, Model, Stage};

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

    fn too_costly(&self, model: &ModelFile, settings: &Settings) -> Option<String> {
        let cause = slowness(model.layout(), tolerance(settings))?;
        Some(format!(
            "{cause}; to wait for it, use --method hermite --tolerance 1e-4"
        ))
    }
}

/// What would make a row take some tenths of a second or more, as docs/several-states.md measures it.
fn slowness(layout: &Layout, tolerance: f64) -> Option<&'static str> {
    let entries = || layout.entries(Stage::Transition).iter();
    let has_other_noise =
        entries().any(|entry| matches!(entry.form(), Form::Draw(law) if law != Law::Normal));
    let has_varying_noise = entries().any(|entry| {
        matches!(entry.form(), Form::Draw(_))
            && entry.dependence().last() != Some(&Dependence::Constant)
    });
    let is_nonlinear = entries().any(|entry| entry.dependence().contains(&Dependence::General));
    match layout.states().len() {
        1 => None,
        _ if has_other_noise => {
            Some("several states with noise that is not normal are slow on a grid")
        }
        2 => None,
        _ if layout.is_diffusion() && is_nonlinear => {
            Some("a nonlinear diffusion of three states is slow on a grid")
        }
        _ if has_varying_noise => {
            Some("three states with noise that depends on them are slow on a grid")
        }
        _ if tolerance < 1e-5 => Some("three states are slow on a grid at a tolerance below 1e-5"),
        _ => None,
    }
}
