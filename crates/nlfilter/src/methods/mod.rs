//! The list of methods, and the choice among them.
//!
//! Each family of methods is one file here, which implements `Method` and lists its members in
//! `METHODS`. Commands know the methods only through that trait.

mod auto;
mod blocks;
mod choice;
mod chosen;
mod engine;
mod fallback;
mod settings;
mod total;

mod asymptotic;
mod discrete;
mod enkf;
mod ep;
mod finite;
mod hermite;
mod hermite_fixed;
mod hgm;
mod kalman;
mod laplace;
mod particle;

use model_file::ModelFile;
use state_space::Series;

pub(crate) use choice::find;
pub use choice::{AUTO, Choice};
pub(crate) use chosen::Chosen;
pub(crate) use engine::{Engine, Held};
pub(crate) use fallback::voids_the_error;
pub use settings::MethodOption;
pub(crate) use settings::{OptionKind, Settings};
pub(crate) use total::{Limits, Total, Warm};

/// The families, in the order in which `auto` tries them.
const FAMILIES: &[&[&dyn Method]] = &[
    kalman::METHODS,
    finite::METHODS,
    discrete::METHODS,
    hermite::METHODS,
    discrete::SWITCHING,
    ep::METHODS,
    particle::METHODS,
    laplace::METHODS,
    enkf::METHODS,
    hermite_fixed::METHODS,
    asymptotic::METHODS,
    hgm::METHODS,
];

/// Any error of a method's own crate. A `state_space::Error` in its chain of sources points at an
/// entry of the model file.
pub(crate) type MethodError = Box<dyn std::error::Error + Send + Sync>;

/// What a method is, whatever the model.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct About {
    /// Its name after `--method`.
    pub name: &'static str,
    /// One line on what it does.
    pub description: &'static str,
    /// The options that it takes.
    pub options: &'static [MethodOption],
    /// Whether it is within its stated error of the exact filter, or warns, on every model that it takes.
    /// `auto` picks only such a method, and `compare` measures against one.
    pub is_exact: bool,
    /// Whether it draws no random numbers, as `fit` needs.
    pub is_deterministic: bool,
    /// Whether its belief is the Gaussian with its estimate's moments.
    pub is_gaussian: bool,
}

/// What a method gives besides the filtered estimate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Outputs {
    pub smoothing: bool,
    pub quantiles: bool,
    pub density: bool,
    /// Forecasts of observations and residuals are expectations too.
    pub expectations: bool,
}

impl Outputs {
    pub(crate) const ALL: Self = Self {
        smoothing: true,
        quantiles: true,
        density: true,
        expectations: true,
    };

    /// The first of `wanted` that these lack.
    fn lacks(self, wanted: Self) -> Option<&'static str> {
        let each = [
            (wanted.smoothing && !self.smoothing, "smoothed estimates"),
            (wanted.quantiles && !self.quantiles, "quantiles"),
            (wanted.density && !self.density, "a density"),
            (
                wanted.expectations && !self.expectations,
                "expectations, forecasts of observations or residuals",
            ),
        ];
        (each.into_iter()).find_map(|(is_lacking, name)| is_lacking.then_some(name))
    }
}

/// A way of filtering, as the commands see it.
pub(crate) trait Method: Sync {
    fn about(&self) -> About;

    /// What it can give for a model that it takes.
    fn outputs(&self, model: &ModelFile) -> Outputs;

    /// Makes a filter, from the options that the user gave.
    fn filter(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError>;

    /// Makes a smoother. It is called only if [`outputs`](Self::outputs) has smoothing.
    fn smoother(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        self.filter(model, settings)
    }

    /// The log-likelihood of a whole series. `warm` comes from an earlier pass over the same rows.
    fn total(
        &self,
        model: &ModelFile,
        settings: &Settings,
        rows: &Series,
        warm: &mut Warm,
        limits: &Limits<'_>,
    ) -> Result<Total, MethodError> {
        let _ = warm;
        let mut engine = self.filter(model, settings)?;
        engine.limit_work(limits.work);
        let total = Total::by_steps(engine.filter(), rows, limits)?;
        Ok(Total {
            work: engine.work(),
            ..total
        })
    }

    /// Why it cannot take the model. This must be quick: override it if making a filter is not.
    fn check(&self, model: &ModelFile) -> Result<(), MethodError> {
        self.filter(model, &Settings::default()).map(drop)
    }

    /// Why it would be far too slow on a model that it takes, to follow "was passed over: ". `auto`
    /// and `compare` then leave it out, and say so.
    fn too_costly(&self, model: &ModelFile, settings: &Settings) -> Option<String> {
        let _ = (model, settings);
        None
    }

    /// The tolerances, tightest first, at which `auto` tries it under a budget of work. There are none
    /// if its cost is no concern.
    fn tolerances_to_try(&self, model: &ModelFile) -> &'static [f64] {
        let _ = model;
        &[]
    }

    /// Whether more work cannot lower its error. Where that is large, `auto` asks the next method too.
    fn may_fall_short(&self) -> bool {
        false
    }
}

/// A method's place in the order of `auto`.
pub(crate) fn rank(name: &str) -> Option<usize> {
    all().position(|method| method.about().name == name)
}

pub(crate) fn all() -> impl Iterator<Item = &'static dyn Method> {
    FAMILIES.iter().copied().flatten().copied()
}

/// Every method.
pub fn list() -> impl Iterator<Item = About> {
    all().map(Method::about)
}

/// Every method's options, each once.
pub fn options() -> Vec<MethodOption> {
    let mut options: Vec<MethodOption> = Vec::new();
    for option in list().flat_map(|about| about.options) {
        if options.iter().all(|known| known.name != option.name) {
            options.push(*option);
        }
    }
    options
}
