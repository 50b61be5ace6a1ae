//! Joint draws of the states given all the rows, from the first row to the last, by rejection.
//!
//! Given the state before it, a row's state has the transition's law times the likelihood of that row and
//! of the later ones. So a draw from the transition is accepted in proportion to that likelihood. This needs
//! no density of the transition, and so takes noise of any rank.

use rand::RngExt;
use state_space::{ErrorKind, Generator, Model, Paths, Result, Stage};

use crate::grid::geometry::vector::{Columns, Vector};
use crate::grid::model::row::SharedRow;
use crate::grid::model::step::TransitionStep;
use crate::grid::model::warped::WarpedModel;
use crate::grid::quadrature::posterior::GridPosterior;
use crate::grid::support::scan::largest;
use crate::grid::transition::predict::single_step;
use crate::grid::update::integrand::Integrand;

/// Margin: the likelihood is bounded over the points of the support within this many nats of the peak, and by
/// a little more for what lies between them. Elsewhere draws are too few by a part of their tiny mass.
const BOUNDED_DEPTH: f64 = 11.0;
const BOUND_SLACK: f64 = 0.4;
/// Speed: the least proposals in one batch, and the most for each path at one row, on average.
const BATCH: usize = 1024;
const MAX_PROPOSALS: usize = 20_000;

/// A row's smoothed integrand, and the bound on its log-likelihood.
pub(crate) struct RowTarget {
    integrand: Integrand,
    bound: f64,
}

impl RowTarget {
    pub(crate) fn new(model: &WarpedModel<'_>, posterior: &GridPosterior) -> Result<Self> {
        let (support, integrand) = (&posterior.support, posterior.integrand.clone());
        let near = support
            .lattice
            .points()
            .into_iter()
            .zip(&support.drops)
            .filter(|(_, drop)| **drop <= BOUNDED_DEPTH);
        let points: Vec<Vector> = near.map(|(point, _)| point).collect();
        let bound = largest(&integrand.log_likelihood(model, &points)?) + BOUND_SLACK;
        Ok(Self { integrand, bound })
    }

    /// Moves each of `states` by `step` to this row.
    fn draw(
        &self,
        model: &WarpedModel<'_>,
        (step, is_first): (&TransitionStep, bool),
        states: &mut [Vector],
        rng: &mut Generator,
    ) -> Result<()> {
        let (laws, mut centres) = (step.laws(model, states), states.to_vec());
        step.apply(model, &mut centres)?;
        let (mut waiting, mut proposals): (Vec<usize>, _) = ((0..states.len()).collect(), 0);
        while !waiting.is_empty() {
            let tries = BATCH.div_ceil(waiting.len());
            proposals += tries * waiting.len();
            if proposals > MAX_PROPOSALS * (states.len() + 100) {
                return Err(unavailable());
            }
            let mut propose = |path: usize| {
                let mut state = centres[path]
                    + step.noise
                        * Vector::from_fn(|_, _| {
                            numerics::normal::quantile(rng.random::<f64>().max(f64::MIN_POSITIVE))
                        });
                for (k, laws) in laws.iter().enumerate() {
                    if let Some(start) = model.starts[k].as_ref().filter(|_| is_first) {
                        state[k] = model.warps[k].value(start.sample(rng));
                    } else if let Some(law) = laws.get(path) {
                        state[k] = law.as_ref().map_or(f64::NAN, |law| law.sample(rng));
                    }
                }
                state
            };
            let drawn: Vec<Vector> = waiting
                .iter()
                .flat_map(|&path| std::iter::repeat_n(path, tries))
                .map(&mut propose)
                .collect();
            let points: Vec<Vector> = drawn
                .iter()
                .map(|state| self.integrand.prior.chart.coordinates(state))
                .collect();
            let logs = self.integrand.log_likelihood(model, &points)?;
            let mut batches = drawn.chunks(tries).zip(logs.chunks(tries));
            waiting.retain(|&path| {
                let mut candidates = batches
                    .next()
                    .into_iter()
                    .flat_map(|(drawn, logs)| drawn.iter().zip(logs));
                let accepted = candidates.find(|(state, log)| {
                    state.sum().is_finite() && rng.random::<f64>() < (*log - self.bound).exp()
                });
                accepted
                    .inspect(|(state, _)| states[path] = **state)
                    .is_none()
            });
        }
        Ok(())
    }
}

/// A nonlinear diffusion has no law to draw from, and a very sharp likelihood accepts too few draws.
fn unavailable() -> state_space::Error {
    ErrorKind::Unavailable {
        quantity: "joint paths of this model",
    }
    .into()
}

/// Draws paths through rows whose targets are given from the first to the last.
pub(crate) fn draw_through(
    model: &WarpedModel<'_>,
    rows: &[(SharedRow, RowTarget)],
    count: usize,
    rng: &mut Generator,
) -> Result<Paths> {
    let mut paths = Paths::new(rows.len(), model.layout().states().len(), count);
    let (mut states, mut typical) = (vec![Vector::zeros(); count], Vector::zeros());
    for (position, (row, target)) in rows.iter().enumerate() {
        let step = match position {
            0 => TransitionStep::of_entries(model, row, Stage::Initial, &typical)?,
            _ => single_step(model, row, &typical)?.ok_or_else(unavailable)?,
        };
        target.draw(model, (&step, position == 0), &mut states, rng)?;
        paths
            .at_mut(position)
            .copy_from_slice(&model.states(Columns::new(states.iter().copied()).states()));
        typical = target.integrand.prior.chart.origin;
    }
    Ok(paths)
}
