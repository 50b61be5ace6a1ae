//! One step of the transition: a deterministic map, and then noise.
//!
//! Noise that is the same Gaussian at every state is held as one matrix. Any other is called local: each
//! node has its own law for it.

use std::sync::Arc;

use state_space::{Dependence, Entry, Form, Law, Model, Result, Stage, States};

use crate::grid::cells::local_noise::LocalLaws;
use crate::grid::geometry::vector::{Columns, Matrix, Vector};
use crate::grid::model::drift::{LinearisedDrift, SplitFlow, linear_moments};
use crate::grid::model::row::{SharedRow, square_root};
use crate::grid::model::warped::WarpedModel;
use crate::grid::threads;
use crate::ode;

#[derive(Clone, Debug)]
pub(crate) enum StepMap {
    Identity,
    /// The centres of a row's entries.
    Entries(SharedRow, Stage),
    /// A part of a diffusion.
    SplitFlow(Arc<SplitFlow>),
}

/// The move from x to map(x) + noise · ξ for a standard normal ξ, plus the noise of any state with local noise.
#[derive(Clone, Debug)]
pub(crate) struct TransitionStep {
    pub map: StepMap,
    pub noise: Matrix,
}

/// The law of an entry whose noise is not one Gaussian for every state. Its target is called loose.
pub(crate) fn local_law(entry: &Entry) -> Option<Law> {
    match entry.form() {
        Form::Draw(Law::Normal) if entry.dependence()[1] == Dependence::Constant => None,
        Form::Draw(law) => Some(law),
        _ => None,
    }
}

impl TransitionStep {
    /// The initial stage or the transition in discrete time. `state` is any state that the belief allows.
    pub(crate) fn of_entries(
        model: &WarpedModel<'_>,
        row: &SharedRow,
        stage: Stage,
        state: &Vector,
    ) -> Result<Self> {
        let (mut evaluator, layout) = (row.evaluator(model, stage), model.layout());
        let mut noise = Matrix::zeros();
        for (id, entry) in layout.entries_with_ids(stage) {
            let (targets, size) = (entry.targets(), entry.targets().len());
            let arguments =
                evaluator.arguments(model, id, &row.get(), States::single(state.as_slice()));
            if entry.form() == Form::JointNormal {
                let covariance: Vec<f64> = (size..arguments.count())
                    .map(|k| arguments.get(k).at(0))
                    .collect();
                let root = square_root(&covariance, targets, "the covariance");
                noise += root.map_err(|kind| layout.error_in(id, kind))?;
            } else if let (Form::Draw(law), None) = (entry.form(), local_law(entry)) {
                let sd = arguments.get(1).at(0);
                law.with(&[0.0, sd])
                    .map_err(|kind| layout.error_in(id, kind))?;
                noise[(targets[0], targets[0])] = sd;
            }
        }
        Ok(Self {
            map: StepMap::Entries(row.clone(), stage),
            noise,
        })
    }

    /// The exact step to a row, if the drift is affine.
    pub(crate) fn of_linear_diffusion(
        model: &WarpedModel<'_>,
        row: &SharedRow,
    ) -> Result<Option<TransitionStep>> {
        let (entries, dt) = (model.layout().entries(Stage::Transition), row.get().dt());
        if dt == 0.0 {
            return Ok(Some(TransitionStep {
                map: StepMap::Identity,
                noise: Matrix::zeros(),
            }));
        }
        let mut dependences = entries.iter().flat_map(|entry| entry.dependence());
        if dependences.any(|&dependence| dependence > Dependence::Affine) {
            return Ok(None);
        }
        let stops = ode::stops(&*model.inner, &row.get());
        if stops.len() == 1 {
            let drift = LinearisedDrift::affine(model, row, 0.5 * dt)?;
            return Self::of_splitting(model, &drift, (0.5 * dt, 0.5 * dt), dt).map(Some);
        }
        Ok(
            linear_moments(model, row, &stops).and_then(|(split, covariance)| {
                let noise =
                    square_root(&covariance, &[0, 1, 2][..model.layout().states().len()], "")
                        .ok()?;
                Some(Self {
                    map: StepMap::SplitFlow(Arc::new(split)),
                    noise,
                })
            }),
        )
    }

    /// One step of a Strang splitting: see [`LinearisedDrift::split`].
    pub(crate) fn of_splitting(
        model: &WarpedModel<'_>,
        drift: &LinearisedDrift,
        flow: (f64, f64),
        length: f64,
    ) -> Result<Self> {
        let (split, noise) = drift.split(model, flow, length)?;
        let map = StepMap::SplitFlow(Arc::new(split));
        Ok(Self { map, noise })
    }

    /// The row whose entries give this move, unless it is linear.
    pub(crate) fn row(&self) -> Option<&SharedRow> {
        match &self.map {
            StepMap::Entries(row, _) => Some(row),
            StepMap::SplitFlow(split) => split.row(),
            StepMap::Identity => None,
        }
    }

    /// Replaces each state by its image, with NaN where that is undefined.
    pub(crate) fn apply(&self, model: &WarpedModel<'_>, points: &mut [Vector]) -> Result<()> {
        let results = match &self.map {
            StepMap::Identity => return Ok(()),
            StepMap::SplitFlow(split) => {
                threads::in_chunks(points, 200, &|_, points| split.apply(model, points))
            }
            StepMap::Entries(row, stage) => threads::in_chunks(points, 10, &|_, points| {
                centres(model, row, *stage, points);
                Ok(())
            }),
        };
        results.into_iter().collect()
    }

    /// The laws that the states with local noise have after a move from each of `states`.
    pub(crate) fn laws(&self, model: &WarpedModel<'_>, states: &[Vector]) -> LocalLaws {
        let mut laws = LocalLaws::default();
        let StepMap::Entries(row, stage) = &self.map else {
            return laws;
        };
        for (id, entry) in model.layout().entries_with_ids(*stage) {
            if let Some(law) = local_law(entry) {
                let (mut evaluator, columns) = (
                    row.evaluator(model, *stage),
                    Columns::new(states.iter().copied()),
                );
                let arguments = evaluator.arguments(model, id, &row.get(), columns.states());
                laws[entry.targets()[0]] = (0..states.len())
                    .map(|i| law.at(arguments, i).ok())
                    .collect();
            }
        }
        laws
    }

    /// The least positive number for each state with local noise, and zero for the others.
    pub(crate) fn local(&self, model: &WarpedModel<'_>) -> Vector {
        let mut marks = Vector::zeros();
        if let StepMap::Entries(_, stage) = &self.map {
            for entry in model.layout().entries(*stage) {
                if local_law(entry).is_some() {
                    marks[entry.targets()[0]] = f64::MIN_POSITIVE;
                }
            }
        }
        marks
    }
}

fn centres(model: &WarpedModel<'_>, row: &SharedRow, stage: Stage, points: &mut [Vector]) {
    let (mut evaluator, columns) = (
        row.evaluator(model, stage),
        Columns::new(points.iter().copied()),
    );
    for (id, entry) in model.layout().entries_with_ids(stage) {
        let arguments = evaluator.arguments(model, id, &row.get(), columns.states());
        for (place, &state) in entry.targets().iter().enumerate() {
            let (law, values) = (local_law(entry), arguments.get(place));
            for (index, point) in points.iter_mut().enumerate() {
                point[state] = match law {
                    Some(law) => law
                        .at(arguments, index)
                        .map_or(f64::NAN, |law| law.centre()),
                    None => values.at(index),
                };
            }
        }
    }
}
