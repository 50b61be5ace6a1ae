//! The adaptive Hermite filter.

use hermite_filter::{DEFAULT_TOLERANCE, HermiteFilter, HermiteSmoother};
use model_file::ModelFile;
use state_space::{Domain, Entry, Form, Model, Stage, Tails};

use super::{About, Engine, Held, Method, MethodError, MethodOption, Outputs, Settings};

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
        let filter = HermiteFilter::new(model.clone())?.with_tolerance(tolerance(settings))?;
        Ok(Held::filter(filter)
            .with_meter((HermiteFilter::work, HermiteFilter::limit_work))
            .into())
    }

    fn smoother(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        let smoother = HermiteSmoother::new(model.clone())?.with_tolerance(tolerance(settings))?;
        Ok(Held::smoother(smoother)
            .with_meter((HermiteSmoother::work, HermiteSmoother::limit_work))
            .into())
    }

    /// A grid's cost grows as a power of the digits asked for. One state is cheap at any tolerance.
    fn tolerances_to_try(&self, model: &ModelFile) -> &'static [f64] {
        let layout = model.layout();
        let continuous = (0..layout.states().len()).filter(|&it| layout.domain(it) == Domain::Real);
        let has_power_tails =
            |entry: &Entry| matches!(entry.form(), Form::Draw(law) if law.tails() == Tails::Power);
        let sensors = layout.entries(Stage::Observation);
        match continuous.count() {
            ..=1 => &[],
            // Wild readings make the smoother far dearer than the filter, whose work the budget sees.
            _ if sensors.iter().any(has_power_tails) => &[DEFAULT_TOLERANCE],
            _ => &[DEFAULT_TOLERANCE, 1e-4, 1e-2],
        }
    }

    fn too_costly(&self, model: &ModelFile, settings: &Settings) -> Option<String> {
        let filter = HermiteFilter::new(model.clone()).ok()?;
        let cause = filter
            .with_tolerance(tolerance(settings))
            .ok()?
            .slowness()?;
        Some(format!(
            "{cause}; to wait for it, use --method hermite --tolerance 1e-4"
        ))
    }
}
