//! A model together with its Pfaffian systems.

use std::sync::Arc;
use std::time::Duration;

use holonomic::Budget;
use state_space::{Result, Stage};

use super::{Derivation, Route};
use crate::SymbolicModel;
use crate::plan::{Core, Plan};

/// The options of the offline stage.
#[derive(Clone, Copy, Debug)]
pub struct Compiler {
    pub(crate) route: Route,
    time: Duration,
    bytes: usize,
}

impl Default for Compiler {
    fn default() -> Self {
        Self {
            route: Route::Fast,
            time: Budget::DEFAULT_TIME,
            bytes: Budget::DEFAULT_BYTES,
        }
    }
}

impl Compiler {
    /// Sets the route, which is the fast one by default.
    #[must_use]
    pub fn with_route(self, route: Route) -> Self {
        Self { route, ..self }
    }

    /// Sets the time and the memory that the algebra may use: see [`Budget`].
    #[must_use]
    pub fn with_budget(self, time: Duration, bytes: usize) -> Self {
        Self {
            time,
            bytes,
            ..self
        }
    }

    /// Derives the systems for rows that observe every column, and for rows that observe none.
    /// A filter derives those for other sets of columns when it first meets them.
    pub fn compile(&self, model: &SymbolicModel) -> Result<CompiledModel> {
        self.compile_with_progress(model, &|_| ())
    }

    /// Like [`compile`](Self::compile), and names each step to `progress` as it begins.
    pub fn compile_with_progress(
        &self,
        model: &SymbolicModel,
        progress: &dyn Fn(&str),
    ) -> Result<CompiledModel> {
        let budget = self.budget();
        let derive = |(core, is_observed): (Core, bool)| {
            let derivation = Derivation::new(&core, is_observed, &budget, progress);
            derivation.map_err(|kind| model.layout().error_in(core.entry, kind))
        };
        let derivations = self
            .cores(model)?
            .into_iter()
            .map(derive)
            .collect::<Result<_>>()?;
        Ok(CompiledModel {
            model: Arc::new(model.clone()),
            compiler: *self,
            derivations,
        })
    }

    pub(crate) fn budget(&self) -> Budget {
        Budget::new(self.time, self.bytes)
    }

    /// The integrals to derive ahead, each with whether its rows observe anything.
    pub(super) fn cores(&self, model: &SymbolicModel) -> Result<Vec<(Core, bool)>> {
        model.check_class()?;
        let plan = |is_observed| {
            Plan::new(
                model,
                Stage::Transition,
                &vec![is_observed; model.layout().observations().len()],
                self.route,
            )
        };
        let full = plan(true)?.core.map(|core| (core, true));
        // Some models can only take rows that observe something; the others fail if they come.
        let empty = plan(false)
            .ok()
            .and_then(|plan| plan.core)
            .map(|core| (core, false));
        Ok(full.into_iter().chain(empty).collect())
    }
}

/// The result of the offline stage. It is cheap to clone, and can be [written](Self::to_text) to a file.
#[derive(Clone, Debug)]
pub struct CompiledModel {
    pub(crate) model: Arc<SymbolicModel>,
    pub(crate) compiler: Compiler,
    pub(crate) derivations: Arc<[Derivation]>,
}

impl CompiledModel {
    /// The algebra for rows that observe everything, then for rows that observe nothing. Either is
    /// left out if such a step is linear and Gaussian, and so needs none.
    pub fn derivations(&self) -> &[Derivation] {
        &self.derivations
    }
}
