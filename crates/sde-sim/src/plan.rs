//! What is decided once a row, for all the states that move.

use state_space::{Generator, Model, Result, Row, Stage, States};

use crate::diffusion::{LinearRoute, Mesh, Pilot};
use crate::{Scheme, Stepping};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Route {
    /// The model's own entries give the law.
    Direct(Stage),
    /// A linear diffusion has a Gaussian law.
    Linear,
    /// Any other is stepped along the pilot's mesh.
    Stepped(Scheme),
}

/// How a stage is drawn at one row. Threads share a plan, and each has its own [`Sampler`](crate::Sampler).
#[derive(Clone, Debug)]
pub struct Plan {
    stepping: Stepping,
    pub(crate) route: Route,
    linear: LinearRoute,
    pub(crate) mesh: Mesh,
    pilot: Box<Pilot>,
}

impl Plan {
    /// A plan for the initial stage, which will cross diffusions as `stepping` says.
    pub fn new(stepping: Stepping) -> Self {
        Self {
            stepping,
            route: Route::Direct(Stage::Initial),
            linear: LinearRoute::default(),
            mesh: Mesh::default(),
            pilot: Box::default(),
        }
    }

    /// Plans a stage at `row`. For a diffusion, trial paths from `from` choose the steps.
    pub fn prepare(
        &mut self,
        model: &dyn Model,
        stage: Stage,
        row: &Row<'_>,
        from: States<'_>,
        rng: &mut Generator,
    ) -> Result<()> {
        self.route = if stage == Stage::Transition && model.layout().is_diffusion() {
            let route = self.route_diffusion(model, row, from, rng);
            route.map_err(|error| error.at_row(row.index()))?
        } else {
            Route::Direct(stage)
        };
        Ok(())
    }

    /// The model in discrete time, and its stage, whose entries give the law of the planned move:
    /// `model` itself, or the exact step of a linear diffusion. Other diffusions have none.
    pub fn law<'a>(&'a self, model: &'a dyn Model) -> Option<(&'a dyn Model, Stage)> {
        match self.route {
            Route::Direct(stage) => Some((model, stage)),
            Route::Linear => Some((self.linear.model()?, Stage::Transition)),
            Route::Stepped(_) => None,
        }
    }

    /// How far the planned steps may move the mean of a state whose spread is `sd`: the bias that the
    /// trial paths measured, with the tolerance for what they could not. It is 0 for an exact move.
    pub fn bias(&self, state: usize, sd: f64) -> f64 {
        match self.route {
            Route::Stepped(_) if self.mesh.len() > 0 => self
                .pilot
                .bias(state)
                .hypot(self.stepping.unmeasured_bias() * sd),
            _ => 0.0,
        }
    }

    /// A small copy to keep, with steps that a slight change of the model does not move: an optimiser needs
    /// that. They are no longer than the planned ones on average.
    #[must_use]
    pub fn evened(&self) -> Self {
        Self {
            route: self.route,
            linear: self.linear.solution(),
            mesh: if self.stepping.has_fixed_step() {
                self.mesh.clone()
            } else {
                self.mesh.evened()
            },
            ..Self::new(self.stepping)
        }
    }

    fn route_diffusion(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        from: States<'_>,
        rng: &mut Generator,
    ) -> Result<Route> {
        self.stepping.check()?;
        let wanted = self.stepping.scheme;
        model.turning_times(row, &mut self.pilot.turns);
        if matches!(wanted, Scheme::Best | Scheme::Exact)
            && self.pilot.turns.is_empty()
            && self.linear.prepare(model, row)?
        {
            return Ok(Route::Linear);
        }
        let scheme = wanted.for_stepping(model.layout())?;
        let stepping = self.stepping.with_scheme(scheme);
        self.pilot
            .lay_mesh(model, row, stepping, from, &mut self.mesh, rng)?;
        Ok(Route::Stepped(scheme))
    }
}
