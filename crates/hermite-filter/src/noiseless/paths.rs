//! Carrying starts through the rows: their states, and the logarithms of their posterior densities.

use std::sync::Arc;

use state_space::{
    EntryId, ErrorKind, Evaluator, Likelihood, Model, Result, Row, Series, Stage, States,
};

use crate::control::WorkMeter;
use crate::noiseless::start::{StartMap, StartPoint};
use crate::ode::{self, FlowAccuracy};

/// Speed: the nodes that are carried together, few enough to stay in the cache.
const BATCH: usize = 256;
/// Roughly the nanoseconds of one formula at one node.
const FORMULA_COST: usize = 4;
/// Speed: the most intervals between two stops, for the nodes of the answer and for those that only search.
const INTERVALS: usize = 20_000;
const SEARCH_INTERVALS: usize = 300;
/// Speed: far nodes often explode, and those that only search are not followed closely while they do.
const SEARCH_HALVINGS: i32 = 8;
/// Speed: nodes that only search may have this many times the error, up to a limit.
const SEARCH_SLACK: f64 = 1e4;
const LOOSEST_SEARCH: f64 = 1e-6;

/// What a lattice is for, which decides how closely its paths are followed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum LatticeRole {
    Search,
    Coarse,
    Fine,
}

/// Nodes at one row.
#[derive(Clone, Debug, Default)]
pub(crate) struct PathEnds {
    /// By coordinate.
    pub states: Vec<f64>,
    /// The log-density of the coordinates and of the rows so far: −∞ once a path is impossible or lost.
    pub logs: Vec<f64>,
}

impl PathEnds {
    pub(crate) fn len(&self) -> usize {
        self.logs.len()
    }

    pub(crate) fn batch(&self) -> States<'_> {
        States::new(&self.states, self.len())
    }

    pub(crate) fn append(&mut self, other: &Self) {
        let count = (self.states.len() + other.states.len()) / (self.len() + other.len()).max(1);
        let joined = (0..count).flat_map(|state| {
            [
                self.batch().coordinate(state),
                other.batch().coordinate(state),
            ]
        });
        self.states = joined.collect::<Vec<_>>().concat();
        self.logs.extend_from_slice(&other.logs);
    }
}

/// The nodes that one row made undefined or infinite, and the entries that spoiled any.
#[derive(Clone, Debug, Default)]
pub(crate) struct PathLosses {
    /// The log-density that each had before.
    pub logs: Vec<f64>,
    /// The highest of those, with that node's entry and its state before the entry, and whether it overflowed.
    pub worst: Option<(f64, EntryId, Vec<f64>, bool)>,
    pub impossible: Option<EntryId>,
}

impl PathLosses {
    fn add(&mut self, log: f64, describe: impl FnOnce() -> (EntryId, Vec<f64>, bool)) {
        self.logs.push(log);
        if self.worst.as_ref().is_none_or(|worst| log > worst.0) {
            let (id, state, has_overflowed) = describe();
            self.worst = Some((log, id, state, has_overflowed));
        }
    }
}

/// A model without noise, with the rows so far.
#[derive(Clone)]
pub(crate) struct PathSolver<'m> {
    pub model: Arc<dyn Model + 'm>,
    pub start: StartMap,
    pub rows: Series,
    pub work: WorkMeter,
}

impl PathSolver<'_> {
    /// The nodes at `points` before the first row.
    pub(crate) fn begin(&self, points: &[StartPoint]) -> PathEnds {
        let constant = self.start.rank() as f64 * numerics::normal::LN_SQRT_2PI;
        let logs = points
            .iter()
            .map(|point| -0.5 * point.norm_squared() - constant)
            .collect();
        PathEnds {
            states: self.start.states(points),
            logs,
        }
    }

    /// The nodes at `points` after every row.
    pub(crate) fn run(
        &self,
        points: &[StartPoint],
        accuracy: (LatticeRole, f64),
    ) -> Result<PathEnds> {
        let mut ends = self.begin(points);
        (0..self.rows.len())
            .try_for_each(|position| self.step(&mut ends, position, accuracy).map(drop))?;
        Ok(ends)
    }

    /// Moves nodes to the row at `position` and weighs them by its observations.
    pub(crate) fn step(
        &self,
        ends: &mut PathEnds,
        position: usize,
        accuracy: (LatticeRole, f64),
    ) -> Result<PathLosses> {
        let mut losses = self.predict(ends, position, accuracy)?;
        self.update(ends, &self.rows.row(position), &mut losses)?;
        Ok(losses)
    }

    /// Moves nodes to the row at `position`. `relative` is the error allowed in an interval of a flow.
    pub(crate) fn predict(
        &self,
        ends: &mut PathEnds,
        position: usize,
        (role, relative): (LatticeRole, f64),
    ) -> Result<PathLosses> {
        let (model, row, mut losses) =
            (&*self.model, self.rows.row(position), PathLosses::default());
        if position == 0 {
            return Ok(losses);
        }
        let (layout, mut evaluator, len) = (model.layout(), Evaluator::default(), ends.len());
        let (count, is_search) = (layout.states().len(), role == LatticeRole::Search);
        let accuracy = FlowAccuracy {
            relative: if is_search {
                (SEARCH_SLACK * relative).min(LOOSEST_SEARCH)
            } else {
                relative
            },
            absolute: &[],
            intervals: if is_search {
                SEARCH_INTERVALS
            } else {
                INTERVALS
            },
            halvings: if is_search {
                SEARCH_HALVINGS
            } else {
                ode::MAX_HALVINGS
            },
            is_lower_order: role == LatticeRole::Coarse,
        };
        let stops = if layout.is_diffusion() {
            ode::stops(model, &row)
        } else {
            Vec::new()
        };
        evaluator.prepare(model, Stage::Transition, &row);
        let alive: Vec<usize> = (0..len)
            .filter(|&node| ends.logs[node] > f64::NEG_INFINITY)
            .collect();
        for nodes in alive.chunks(BATCH) {
            let (size, mut formulas, mut time) = (nodes.len(), nodes.len(), 0.0);
            let before: Vec<f64> = ends
                .states
                .chunks_exact(len)
                .flat_map(|values| nodes.iter().map(|&node| values[node]))
                .collect();
            let mut after = before.clone();
            if stops.is_empty() {
                ode::first_arguments(
                    model,
                    &mut evaluator,
                    &row,
                    States::new(&before, size),
                    &mut after,
                );
            }
            for &stop in &stops {
                // A single stop means that the drift does not change on the way.
                formulas += ode::flow(
                    &mut after,
                    size,
                    (time, stop),
                    accuracy,
                    &mut |time, states, out| match stops.len() {
                        1 => ode::first_arguments(model, &mut evaluator, &row, states, out),
                        _ => ode::drift(model, &mut evaluator, (&row, time), states, out),
                    },
                );
                time = stop;
            }
            self.work.charge(FORMULA_COST * count * formulas)?;
            for (place, &node) in nodes.iter().enumerate() {
                let value = |state: usize| after[state * size + place];
                (0..count).for_each(|state| ends.states[state * len + node] = value(state));
                if let Some(state) = (0..count).find(|&state| !value(state).is_finite()) {
                    losses.add(
                        std::mem::replace(&mut ends.logs[node], f64::NEG_INFINITY),
                        || {
                            let index = layout
                                .entries(Stage::Transition)
                                .iter()
                                .position(|entry| entry.targets().contains(&state));
                            let id = EntryId {
                                stage: Stage::Transition,
                                index: index.unwrap_or(0),
                            };
                            (
                                id,
                                before[place..].iter().step_by(size).copied().collect(),
                                value(state).is_infinite(),
                            )
                        },
                    );
                }
            }
        }
        Ok(losses)
    }

    fn update(&self, ends: &mut PathEnds, row: &Row<'_>, losses: &mut PathLosses) -> Result<()> {
        if !row.is_observed() {
            return Ok(());
        }
        let (model, len, mut evaluator, mut likelihood) = (
            &*self.model,
            ends.len(),
            Evaluator::default(),
            Likelihood::default(),
        );
        self.work
            .charge(4 * FORMULA_COST * row.observations().len() * (len + BATCH / 4))?;
        evaluator.prepare(model, Stage::Observation, row);
        let states = States::new(&ends.states, len);
        for (first, logs) in (0..).step_by(BATCH).zip(ends.logs.chunks_mut(BATCH)) {
            let terms = &mut [0.0; BATCH][..logs.len()];
            let faults = likelihood.add(
                model,
                &mut evaluator,
                row,
                states.slice(first..first + logs.len()),
                terms,
            );
            losses.impossible = losses.impossible.or(faults.impossible);
            for ((node, log), term) in (first..).zip(logs).zip(terms) {
                if let Some(id) = faults
                    .undefined
                    .filter(|_| term.is_nan() && log.is_finite())
                {
                    losses.add(*log, || {
                        (
                            id,
                            ends.states[node..].iter().step_by(len).copied().collect(),
                            false,
                        )
                    });
                }
                *log = if term.is_nan() {
                    f64::NEG_INFINITY
                } else {
                    *log + *term
                };
            }
        }
        Ok(())
    }

    /// Why the last row lost this share of the belief.
    pub(crate) fn explain(&self, losses: &PathLosses, share: f64) -> state_space::Error {
        let (model, layout) = (&*self.model, self.model.layout());
        let Some((_, id, state, has_overflowed)) = &losses.worst else {
            let kind = ErrorKind::ImpossibleObservation;
            return losses
                .impossible
                .map_or(kind.clone().into(), |id| layout.error_in(id, kind));
        };
        let kind = match (has_overflowed, layout.is_diffusion()) {
            // Stiffness needs a fast state beside a slow one.
            (true, true) if layout.states().len() == 1 => ErrorKind::Explodes,
            (true, true) => ErrorKind::NoConvergence {
                procedure: "the ODE since the row before, which explodes or is too stiff,",
            },
            (true, false) => ErrorKind::NotFinite {
                quantity: "the next state",
            },
            (false, _) => ErrorKind::Undefined { share },
        };
        let (row, mut evaluator) = (self.rows.row(self.rows.len() - 1), Evaluator::default());
        evaluator.prepare(model, id.stage, &row);
        let everywhere = evaluator
            .check_arguments(model, *id, &row, state)
            .err()
            .filter(|_| share > 0.999);
        everywhere.unwrap_or_else(|| layout.error_in(*id, kind))
    }
}
