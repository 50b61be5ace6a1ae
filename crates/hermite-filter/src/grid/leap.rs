//! One move of the state: a map, and then noise.

use std::sync::Arc;

use state_space::{
    Dependence, Distribution, Entry, EntryId, ErrorKind, Evaluator, Form, Law, Model, Result, Row,
    Series, Stage, States, factor_semidefinite,
};

use super::drift::Split;
use super::profile::Laws;
use super::space::{Columns, Matrix, Vector};
use super::threads;

/// A row that owns its data and is cheap to copy.
#[derive(Clone, Debug)]
pub(super) struct KeptRow(Arc<Series>);

impl KeptRow {
    pub(crate) fn new(row: &Row<'_>) -> Self {
        let mut series = Series::new();
        series.push(row);
        Self(Arc::new(series))
    }

    pub(crate) fn get(&self) -> Row<'_> {
        self.0.row(0)
    }

    /// An evaluator that is ready for one stage of this row.
    pub(crate) fn evaluator(&self, model: &dyn Model, stage: Stage) -> Evaluator {
        let mut evaluator = Evaluator::default();
        evaluator.prepare(model, stage, &self.get());
        evaluator
    }

    /// Each observation that has a heavy-tailed law, with that law at `state`.
    pub(crate) fn heavy_tailed(
        &self,
        model: &dyn Model,
        state: &Vector,
    ) -> Vec<(f64, Distribution)> {
        let (row, states) = (self.get(), States::single(state.as_slice()));
        let of_entry = |(id, entry): (EntryId, &Entry)| {
            let Form::Draw(law @ (Law::StudentT | Law::Cauchy)) = entry.form() else {
                return None;
            };
            let observed = row.observations()[entry.targets()[0]]?;
            let mut evaluator = self.evaluator(model, Stage::Observation);
            let arguments = evaluator.arguments(model, id, &row, states);
            Some((observed, law.at(arguments, 0).ok()?))
        };
        let entries = model.layout().entries_with_ids(Stage::Observation);
        entries.filter_map(of_entry).collect()
    }
}

#[derive(Clone, Debug)]
pub(super) enum Map {
    Identity,
    /// The centres of a row's entries.
    Entries(KeptRow, Stage),
    /// A part of a diffusion.
    Split(Arc<Split>),
}

/// The move from x to map(x) + noise · ξ for a standard normal ξ, plus the noise of any loose state.
#[derive(Clone, Debug)]
pub(super) struct Leap {
    pub map: Map,
    pub noise: Matrix,
}

/// The law of an entry whose noise is not one Gaussian for every state. Its target is called loose.
pub(super) fn loose_law(entry: &Entry) -> Option<Law> {
    match entry.form() {
        Form::Draw(Law::Normal) if entry.dependence()[1] == Dependence::Constant => None,
        Form::Draw(law) => Some(law),
        _ => None,
    }
}

impl Leap {
    /// The initial stage or the transition in discrete time. `state` is any state that the belief allows.
    pub(crate) fn of_entries(
        model: &dyn Model,
        row: &KeptRow,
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
            } else if let (Form::Draw(law), None) = (entry.form(), loose_law(entry)) {
                let sd = arguments.get(1).at(0);
                law.with(&[0.0, sd])
                    .map_err(|kind| layout.error_in(id, kind))?;
                noise[(targets[0], targets[0])] = sd;
            }
        }
        Ok(Self {
            map: Map::Entries(row.clone(), stage),
            noise,
        })
    }

    /// The row whose entries give this move, if it is in discrete time.
    pub(crate) fn row(&self) -> Option<&KeptRow> {
        match &self.map {
            Map::Entries(row, _) => Some(row),
            _ => None,
        }
    }

    /// Replaces each state by its image, with NaN where that is undefined.
    pub(crate) fn apply(&self, model: &dyn Model, points: &mut [Vector]) -> Result<()> {
        let results = match &self.map {
            Map::Identity => return Ok(()),
            Map::Split(split) => {
                threads::in_chunks(points, 200, &|_, points| split.apply(model, points))
            }
            Map::Entries(row, stage) => threads::in_chunks(points, 10, &|_, points| {
                centres(model, row, *stage, points);
                Ok(())
            }),
        };
        results.into_iter().collect()
    }

    /// The laws that the loose states have after a move from each of `states`.
    pub(crate) fn laws(&self, model: &dyn Model, states: &[Vector]) -> Laws {
        let mut laws = Laws::default();
        let Map::Entries(row, stage) = &self.map else {
            return laws;
        };
        for (id, entry) in model.layout().entries_with_ids(*stage) {
            if let Some(law) = loose_law(entry) {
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

    /// The least positive number for each loose state, and zero for the others.
    pub(crate) fn loose(&self, model: &dyn Model) -> Vector {
        let mut marks = Vector::zeros();
        if let Map::Entries(_, stage) = &self.map {
            for entry in model.layout().entries(*stage) {
                if loose_law(entry).is_some() {
                    marks[entry.targets()[0]] = f64::MIN_POSITIVE;
                }
            }
        }
        marks
    }
}

/// The entry of a stage that gives the first coordinate of `image` that is not finite.
pub(super) fn entry_at_fault(model: &dyn Model, stage: Stage, image: &Vector) -> EntryId {
    let mut entries = model.layout().entries_with_ids(stage);
    let found = entries.find(|(_, entry)| entry.targets().iter().any(|&s| !image[s].is_finite()));
    found.map_or(EntryId { stage, index: 0 }, |(id, _)| id)
}

/// A factor of the covariance of `targets`, in their rows and columns of a matrix of zeros.
pub(super) fn square_root(
    covariance: &[f64],
    targets: &[usize],
    quantity: &'static str,
) -> Result<Matrix, ErrorKind> {
    let (size, mut factor, mut pivots) = (targets.len(), [0.0; 9], [0; 3]);
    factor_semidefinite(covariance, &mut factor, &mut pivots[..size])
        .ok_or(ErrorKind::NotSemidefinite { quantity })?;
    let mut root = Matrix::zeros();
    for (at, value) in factor[..size * size].iter().enumerate() {
        root[(targets[at / size], targets[at % size])] = *value;
    }
    Ok(root)
}

fn centres(model: &dyn Model, row: &KeptRow, stage: Stage, points: &mut [Vector]) {
    let (mut evaluator, columns) = (
        row.evaluator(model, stage),
        Columns::new(points.iter().copied()),
    );
    for (id, entry) in model.layout().entries_with_ids(stage) {
        let arguments = evaluator.arguments(model, id, &row.get(), columns.states());
        for (place, &state) in entry.targets().iter().enumerate() {
            let (law, values) = (loose_law(entry), arguments.get(place));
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
