//! One step of the smoother: p(xₖ | all rows) = p(xₖ | rows to k) · βₖ(xₖ).
//!
//! The backward likelihood βₖ is the transition's expectation of the next row's smoothed density over its
//! prediction. Each row's error is measured under its final, smoothed belief, which no later row can magnify.
//! So one number carries it backwards, where the filter needs an envelope.

use std::sync::Arc;

use state_space::{Error, ErrorKind, Result, Stage};

use super::accuracy::AccuracyTarget;
use super::atoms::Atom;
use super::engine::{Engine, Workspace};
use super::report::Moments;
use super::representation::{FilteredRow, Link, Representation};
use crate::one_state::fokker_planck::backward::backward_likelihood;
use crate::one_state::fokker_planck::solver::{Solver, deepened_to};
use crate::one_state::model::row::RowModel;
use crate::one_state::piecewise::backward::{BackwardLikelihood, SmoothingRatio, smooth_atoms};
use crate::one_state::piecewise::convolution::Integral;
use crate::one_state::piecewise::density::{LabelMap, PiecewiseLogDensity};
use crate::one_state::point_mass::stepper::PointMassStepper;

/// A row's belief given every row.
#[derive(Clone, Debug)]
pub(crate) enum Smoothed {
    /// The factor β on each node of the filter's grid.
    Betas(Vec<f64>),
    /// A density, and the way from its labels to those of the filter's.
    Piecewise(PiecewiseLogDensity, LabelMap),
    /// Points, with the filter's labels.
    Atoms(Vec<Atom>),
}

#[derive(Clone, Debug)]
pub(crate) struct SmoothedRow {
    pub smoothed: Smoothed,
    pub moments: Moments,
    /// The largest error of this row or of a later one, as far as it reaches back.
    envelope: f64,
    /// The errors that the backward pass has added, likewise.
    added: f64,
}

impl SmoothedRow {
    pub(crate) fn error(&self) -> f64 {
        self.envelope + self.added
    }
}

/// Gives `work` the backward likelihood at the row of `earlier`, from the smoothed belief of the next row, which came
/// by noise.
fn with_backward_likelihood<T>(
    model: &mut RowModel<'_>,
    (stepper, solver): (&mut PointMassStepper, &mut Solver),
    (earlier, filtered, later): (&Representation, &FilteredRow, &Smoothed),
    accuracy: AccuracyTarget,
    work: impl FnOnce(&mut BackwardLikelihood<'_>) -> Option<T>,
) -> Option<T> {
    let ratio = match (later, &filtered.belief, &filtered.link) {
        (Smoothed::Betas(betas), Representation::PointMass(grid), _) => SmoothingRatio::Nodes {
            coordinates: grid.nodes.coordinates.clone(),
            log_ratios: stepper.log_ratios(model, &grid.nodes, betas).to_vec(),
            is_grid: true,
        },
        (Smoothed::Piecewise(smoothed, back), _, Link::Predicted(predicted)) => {
            SmoothingRatio::Ratio {
                smoothed,
                back: *back,
                predicted,
            }
        }
        (Smoothed::Atoms(atoms), _, Link::Predicted(predicted)) => SmoothingRatio::Nodes {
            coordinates: atoms.iter().map(|atom| atom.label).collect(),
            log_ratios: atoms
                .iter()
                .map(|atom| atom.weight.ln() - predicted.log_density(atom.label))
                .collect(),
            is_grid: false,
        },
        _ => return None,
    };
    if let (true, Link::Predicted(predicted)) = (model.is_diffusing(), &filtered.link) {
        // The filter may have gone deeper on this row, for a reason that holds backwards too.
        let accuracy = deepened_to(accuracy, filtered.report.cut_depth);
        return backward_likelihood(
            solver,
            model,
            (earlier.measure()?, predicted),
            &ratio,
            accuracy,
            work,
        );
    }
    ratio.pull_back(
        model,
        accuracy.piecewise_tolerance(filtered.report.mixing),
        work,
    )
}

/// A smoothed belief, its moments, and the part of their error that the backward step added.
type Step = (Smoothed, Moments, f64);

fn finish_density(
    mut density: PiecewiseLogDensity,
    back: LabelMap,
    filtered: Option<&PiecewiseLogDensity>,
) -> Option<Step> {
    let (log_mass, quadrature) = density.normalise();
    let moments = density.moments(&quadrature);
    let added = filtered.map_or(0.0, |filtered| {
        let masses = quadrature
            .cells
            .iter()
            .flat_map(|cell| (0..cell.labels.len()).map(move |node| (cell, node)));
        let added = masses.map(|(cell, node)| {
            cell.masses[node] * (cell.errors[node] - filtered.error(cell.labels[node])).max(0.0)
        });
        added.sum::<f64>() / quadrature.bulk_width()
    });
    (log_mass + moments.error).is_finite().then_some((
        Smoothed::Piecewise(density, back),
        moments,
        added,
    ))
}

fn finish_atoms(atoms: Vec<Atom>) -> Step {
    let moments = Moments::of_atoms(&atoms);
    (Smoothed::Atoms(atoms), moments, 0.0)
}

/// Undoes a transition without noise: the masses stay, and the positions go back.
fn pull_back(
    belief: &Representation,
    later: &Smoothed,
    step: LabelMap,
    accuracy: AccuracyTarget,
) -> Option<Step> {
    match (later, belief) {
        (Smoothed::Piecewise(smoothed, back), Representation::Piecewise(density)) => {
            finish_density(
                smoothed.moved_back(density, back.then(step), accuracy)?,
                back.then(step),
                None,
            )
        }
        (Smoothed::Atoms(atoms), _) => {
            let moved = |atom: &Atom| {
                let label = step.apply(atom.label);
                let position = match belief {
                    Representation::Atoms(earlier) => {
                        earlier
                            .iter()
                            .find(|earlier| earlier.label == label)?
                            .position
                    }
                    Representation::Piecewise(density) => density.position(label),
                    Representation::PointMass(_) => return None,
                };
                Some(Atom {
                    label,
                    position,
                    ..*atom
                })
            };
            atoms
                .iter()
                .map(moved)
                .collect::<Option<_>>()
                .map(finish_atoms)
        }
        _ => None,
    }
}

/// The smoothed belief at `position`, from that of the next row unless it is the last.
pub(crate) fn backward_step(
    engine: &mut Engine<'_>,
    position: usize,
    later: Option<&SmoothedRow>,
    accuracy: AccuracyTarget,
) -> Option<SmoothedRow> {
    let filtered = engine.history.belief(position)?;
    let Some(later) = later else {
        let smoothed = match &filtered.belief {
            Representation::PointMass(grid) => Smoothed::Betas(vec![1.0; grid.nodes.len()]),
            Representation::Piecewise(density) => {
                Smoothed::Piecewise(PiecewiseLogDensity::clone(density), LabelMap::NONE)
            }
            Representation::Atoms(atoms) => Smoothed::Atoms(atoms.clone()),
        };
        return Some(SmoothedRow {
            smoothed,
            moments: filtered.report.moments,
            envelope: filtered.report.moments.error,
            added: 0.0,
        });
    };
    let next = engine.history.belief(position + 1)?;
    let Workspace {
        model,
        scratch,
        stepper,
        solver,
    } = &mut engine.workspace;
    let mut model = RowModel::new(
        &**model,
        engine.history.row(position + 1),
        Stage::Transition,
        scratch,
    );
    let from_next = (&filtered.belief, next, &later.smoothed);
    let (smoothed, moments, added) = match (&filtered.belief, &next.link) {
        (belief, Link::PushedForward(step)) => pull_back(belief, &later.smoothed, *step, accuracy)?,
        (Representation::Piecewise(density), _) => {
            let tolerance = accuracy.piecewise_tolerance(next.report.mixing);
            let smoothed = with_backward_likelihood(
                &mut model,
                (stepper, solver),
                from_next,
                accuracy,
                |backward| density.smoothed(backward, accuracy, tolerance),
            )?;
            finish_density(smoothed, LabelMap::NONE, Some(density))?
        }
        (Representation::Atoms(atoms), _) => finish_atoms(with_backward_likelihood(
            &mut model,
            (stepper, solver),
            from_next,
            accuracy,
            |backward| smooth_atoms(atoms, backward),
        )?),
        (Representation::PointMass(grid), _) => {
            let (mut betas, mut errors) = (Vec::new(), Vec::new());
            if let (Representation::PointMass(later_grid), Smoothed::Betas(later_betas)) =
                (&next.belief, &later.smoothed)
            {
                stepper.backward_step(
                    &mut model,
                    grid,
                    (later_grid, later_betas),
                    accuracy,
                    [&mut betas, &mut errors],
                )?;
            } else {
                let mut integrals = vec![Integral::ZERO; grid.nodes.len()];
                with_backward_likelihood(
                    &mut model,
                    (stepper, solver),
                    from_next,
                    accuracy,
                    |backward| {
                        backward(grid.nodes.states(), &mut integrals);
                        Some(())
                    },
                )?;
                let peak = integrals
                    .iter()
                    .map(|integral| integral.log_value)
                    .fold(f64::NEG_INFINITY, f64::max);
                betas.extend(
                    integrals
                        .iter()
                        .map(|integral| (integral.log_value - peak).exp()),
                );
                errors.extend(
                    integrals
                        .iter()
                        .zip(&betas)
                        .map(|(integral, beta)| integral.own * beta),
                );
            }
            let (moments, added) = stepper.smoothed_moments(grid, &mut betas, &errors)?;
            (Smoothed::Betas(betas), moments, added)
        }
    };
    let kept = 1.0 - next.report.mixing;
    Some(SmoothedRow {
        smoothed,
        moments,
        envelope: moments.error.max(kept * later.envelope),
        added: added + kept * later.added,
    })
}

/// The smoothed belief at `position` as a piecewise density or as atoms. `later` is that of the next row.
pub(crate) fn smoothed_piecewise(
    engine: &Engine<'_>,
    position: usize,
    (row, later): (&SmoothedRow, Option<&SmoothedRow>),
    accuracy: AccuracyTarget,
) -> Result<Representation> {
    let (history, failure) = (&engine.history, || smoother_failure(engine, position));
    let filtered = match &row.smoothed {
        Smoothed::Piecewise(density, _) => {
            return Ok(Representation::Piecewise(Box::new(density.clone())));
        }
        Smoothed::Atoms(atoms) => return Ok(Representation::Atoms(atoms.clone())),
        Smoothed::Betas(_) => history.belief(position).ok_or_else(failure)?,
    };
    let filtered = engine.as_piecewise((history.row(position), position), filtered, accuracy)?;
    let (Representation::Piecewise(density), Some((next, later))) =
        (&filtered, history.belief(position + 1).zip(later))
    else {
        return Ok(filtered);
    };
    let Workspace {
        model,
        scratch,
        stepper,
        solver,
    } = &mut Workspace::new(Arc::clone(&engine.workspace.model));
    let model = &mut RowModel::new(
        &**model,
        history.row(position + 1),
        Stage::Transition,
        scratch,
    );
    let multiply = |backward: &mut BackwardLikelihood<'_>| {
        density.smoothed(backward, accuracy, accuracy.piecewise_tolerance(1.0))
    };
    let from_next = (&filtered, next, &later.smoothed);
    let mut smoothed =
        with_backward_likelihood(model, (stepper, solver), from_next, accuracy, multiply)
            .ok_or_else(failure)?;
    smoothed.normalise();
    Ok(Representation::Piecewise(Box::new(smoothed)))
}

pub(crate) fn smoother_failure(engine: &Engine<'_>, position: usize) -> Error {
    Error::from(ErrorKind::NoConvergence {
        procedure: "the smoother",
    })
    .at_row(engine.history.row(position).index())
}
