//! The expansion about the moving estimate.

mod applicability;
mod belief;
mod conditioning;
mod expansion;
mod kinks;
mod likelihood;
mod modes;
mod predict;
mod remainder;
mod rivals;
mod sources;
mod spread;
mod unroll;
mod update;

use std::sync::Arc;

use state_space::{
    Belief, Differentiable, ErrorKind, Estimate, Filter, Result, Row, Stage, Warning,
};

use crate::Edgeworth;
use crate::algebra::Shape;
use belief::CumulantBelief;
use expansion::Expansion;
use kinks::KinkWatch;
use predict::Predictor;
use rivals::Rivals;
use update::Updater;

/// The small-noise expansion of the exact filter about its own estimate, to any order.
///
/// The belief is a mean, a covariance and the cumulants up to the order plus 2. When all noises shrink
/// by a factor ε, the error of the mean at order K shrinks by ε^(K+2). Order 0 is the extended Kalman
/// filter if the noises are additive and Gaussian, and Laplace's method otherwise.
///
/// From order 1 on, [`Estimate::error`] is the size of the last order and of what the series leaves out:
/// an estimate, and not a bound. Where
/// the series diverges, the filter goes on at a lower order and sets a [`Warning`].
#[derive(Clone)]
pub struct AsymptoticFilter<'m> {
    model: Arc<dyn Differentiable + 'm>,
    order: usize,
    /// Built at the first step, when the order is final.
    engine: Option<Box<Engine>>,
}

impl<'m> AsymptoticFilter<'m> {
    /// The filter of order 2.
    ///
    /// Refuses a model with a kink, a heavy-tailed law, or a nonlinear observation without noise. The
    /// origin of a distance and the jump of an angle are taken, with a warning where the belief reaches them.
    pub fn new(model: impl Differentiable + 'm) -> Result<Self> {
        applicability::check(model.layout())?;
        Ok(Self {
            model: Arc::new(model),
            order: crate::DEFAULT_ORDER,
            engine: None,
        })
    }

    /// Sets the order, and forgets every row.
    ///
    /// Refuses an order above 8, or one at which a step would take over ten million multiplications. The
    /// first step makes the same check of the default order.
    pub fn with_order(self, order: usize) -> Result<Self> {
        Shape::check(self.model.layout().states().len(), order)?;
        Ok(Self {
            order,
            engine: None,
            ..self
        })
    }

    /// A state's marginal law after the last step. `None` before the first, or if there is no such state.
    pub fn marginal(&self, state: usize) -> Option<Edgeworth> {
        self.engine.as_ref()?.belief()?.marginal(state).ok()
    }

    #[inline]
    fn parts(&mut self) -> Result<(&dyn Differentiable, &mut Engine)> {
        let engine = match self.engine.take() {
            Some(engine) => engine,
            None => Box::new(Engine::new(&*self.model, self.order)?),
        };
        Ok((&*self.model, self.engine.insert(engine)))
    }
}

impl std::fmt::Debug for AsymptoticFilter<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let started = self.engine.as_ref().filter(|engine| engine.has_started);
        (formatter.debug_struct("AsymptoticFilter"))
            .field("order", &self.order)
            .field("estimate", &started.map(|engine| &engine.estimate))
            .finish_non_exhaustive()
    }
}

impl Filter for AsymptoticFilter<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        let (model, engine) = self.parts()?;
        engine
            .step(model, row)
            .map_err(|error| error.at_row(row.index()))?;
        Ok(&engine.estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        let (model, engine) = self.parts()?;
        let order = engine
            .predict(model, row)
            .map_err(|error| error.at_row(row.index()))?;
        let mut estimate = Estimate::new(engine.shape.states);
        engine.next.summarise(&engine.shape, &mut estimate);
        estimate.set_warning((order < engine.shape.order).then_some(Warning::Diverged { order }));
        Ok(Box::new(CumulantBelief::new(
            &engine.shape,
            &engine.next,
            estimate,
        )))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        Some(Box::new(self.engine.as_ref()?.belief()?))
    }

    fn reset(&mut self) {
        if let Some(engine) = &mut self.engine {
            (engine.has_started, engine.time) = (false, None);
            engine.rivals.clear();
        }
    }
}

#[derive(Clone)]
struct Engine {
    shape: Shape,
    predictor: Predictor,
    updater: Updater,
    transition_kinks: KinkWatch,
    observation_kinks: KinkWatch,
    rivals: Rivals,
    found: Vec<f64>,
    last: Expansion,
    /// A step works here, so that its failure leaves `last` alone.
    next: Expansion,
    estimate: Estimate,
    has_started: bool,
    /// The time of the last row, if a row led to the belief.
    time: Option<f64>,
}

impl Engine {
    #[cold]
    fn new(model: &dyn Differentiable, order: usize) -> Result<Self> {
        let layout = model.layout();
        let shape = Shape::new(layout.states().len(), order)?;
        Ok(Self {
            predictor: Predictor::new(layout, &shape),
            updater: Updater::new(layout, &shape),
            transition_kinks: KinkWatch::new(layout, Stage::Transition),
            observation_kinks: KinkWatch::new(layout, Stage::Observation),
            rivals: Rivals::new(&shape),
            found: vec![0.0; shape.states],
            last: Expansion::new(&shape),
            next: Expansion::new(&shape),
            estimate: Estimate::new(shape.states),
            has_started: false,
            time: None,
            shape,
        })
    }

    fn belief(&self) -> Option<CumulantBelief<'_>> {
        self.has_started
            .then(|| CumulantBelief::new(&self.shape, &self.last, self.estimate.clone()))
    }

    #[inline]
    fn predict(&mut self, model: &dyn Differentiable, row: &Row<'_>) -> Result<usize> {
        let stage = if self.has_started {
            Stage::Transition
        } else {
            Stage::Initial
        };
        model.layout().check_row(row, stage)?;
        row.check_follows(self.time)?;
        let last = self.has_started.then_some(&mut self.last);
        self.predictor
            .predict(model, &self.shape, row, last, &mut self.next)
    }

    #[inline]
    fn step(&mut self, model: &dyn Differentiable, row: &Row<'_>) -> Result<()> {
        let mut order = self.predict(model, row)?;
        let (mut log_likelihood, mut cause, mut log_odds) = (0.0, None, f64::NEG_INFINITY);
        let reaches_kink = self.observation_kinks.is_reached(model, row, &self.next)
            || (self.has_started && self.transition_kinks.is_reached(model, row, &self.last));
        if row.is_observed() {
            let outcome = self
                .updater
                .update(model, &self.shape, row, &mut self.next)?;
            (log_likelihood, log_odds) = (outcome.log_likelihood, self.updater.modes.log_odds);
            order = order.min(outcome.order.unwrap_or(0));
            if outcome.order.is_none() {
                cause = Some("the expansion diverged, as the belief has no clear peak");
            } else if outcome.has_second_mode {
                cause =
                    Some("the expansion diverged, as the belief has a second mode or a long tail");
            } else if outcome.remainder > crate::LARGEST_CORRECTION {
                cause = Some("the series at the estimate misses much of the likelihood");
            }
        }
        if reaches_kink {
            cause = Some("the belief reaches the origin of a distance, or the jump of an angle");
            self.next.doubt = 1.0;
        }
        if !log_likelihood.is_finite() {
            return Err(ErrorKind::NotFinite {
                quantity: "the log-likelihood",
            }
            .into());
        }
        std::mem::swap(&mut self.last, &mut self.next);
        (self.has_started, self.time) = (true, Some(row.time()));
        self.last.summarise(&self.shape, &mut self.estimate);
        self.follow_rivals(model, row, log_likelihood, log_odds);
        if self.rivals.are_serious() {
            cause = cause.or(Some("the belief has a second mode"));
        }
        self.estimate.set_log_likelihood(log_likelihood);
        let diverged = (order < self.shape.order).then_some(Warning::Diverged { order });
        self.estimate
            .set_warning(diverged.or(cause.map(|cause| Warning::NoBound { cause })));
        Ok(())
    }

    /// Steps the other modes, takes up one that the row's search found at `log_odds`, and widens the errors.
    fn follow_rivals(
        &mut self,
        model: &dyn Differentiable,
        row: &Row<'_>,
        log_likelihood: f64,
        log_odds: f64,
    ) {
        // The other modes are searched too, which overwrites what the belief's search found.
        self.found.copy_from_slice(&self.updater.modes.other);
        let parts = (&self.shape, &mut self.predictor, &mut self.updater);
        (self.rivals).step(model, parts, row, (&self.last, log_likelihood));
        if log_odds > -modes::FORGOTTEN_DEPTH {
            self.rivals.add(&self.last, &self.found, log_odds);
        }
        for state in 0..self.shape.states {
            let pull = self.rivals.pull(state, self.estimate.mean()[state]);
            (self.estimate).set_error(state, self.estimate.error(state).map(|error| error + pull));
        }
    }
}
