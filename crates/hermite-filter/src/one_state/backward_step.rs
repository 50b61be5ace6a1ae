//! One step of the smoother: p(xₖ | all rows) = p(xₖ | rows to k) · βₖ(xₖ).
//!
//! The backward likelihood βₖ is the transition's expectation of the next row's smoothed density over its
//! prediction. Each row's error is measured under its final, smoothed belief, which no later row can magnify.
//! So one number carries it backwards, where the filter needs an envelope.

use state_space::{Row, Stage, Values};

use super::accuracy::AccuracyTarget;
use super::atoms::{Atom, coincide};
use super::mixture::{Share, mixture_moments};
use super::report::{Moments, log_sum};
use super::representation::{FilteredRow, Link, Part, Representation};
use super::step::Workspace;
use crate::one_state::fokker_planck::backward::backward_likelihood;
use crate::one_state::fokker_planck::solver::{Solver, deepened_to};
use crate::one_state::model::kernel::Kernel;
use crate::one_state::model::row::RowModel;
use crate::one_state::piecewise::backward::{BackwardLikelihood, SmoothingRatio, smooth_atoms};
use crate::one_state::piecewise::breakpoints::transition_spans;
use crate::one_state::piecewise::density::{LabelMap, PiecewiseLogDensity};
use crate::one_state::piecewise::integral::Integral;
use crate::one_state::piecewise::quadrature::unexplained_mass;
use crate::one_state::point_mass::grid::PointMassGrid;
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
pub(crate) struct SmoothedPart {
    pub smoothed: Smoothed,
    pub moments: Moments,
    /// The part of the moments' error that the backward step added.
    added: f64,
    /// The logarithm of the part's probability over that of the filter.
    log_gain: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct SmoothedRow {
    /// One for each of the filter's parts, unless the later rows rule it out.
    pub parts: Vec<Option<SmoothedPart>>,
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

    /// The last row, which the filter has smoothed.
    pub(crate) fn last(filtered: &FilteredRow) -> Self {
        let part = |part: &Part| {
            let smoothed = match &part.belief {
                Representation::PointMass(grid) => Smoothed::Betas(vec![1.0; grid.nodes.len()]),
                Representation::Piecewise(density) => {
                    Smoothed::Piecewise(PiecewiseLogDensity::clone(density), LabelMap::NONE)
                }
                Representation::Atoms(atoms) => Smoothed::Atoms(atoms.clone()),
            };
            Some(SmoothedPart {
                smoothed,
                moments: part.report.moments,
                added: 0.0,
                log_gain: 0.0,
            })
        };
        let moments = filtered.report.moments;
        Self {
            parts: filtered.parts.iter().map(part).collect(),
            moments,
            envelope: moments.error,
            added: 0.0,
        }
    }

    /// Each part that is left, with the filter's, and its share.
    pub(crate) fn with<'a>(
        &'a self,
        filtered: &'a [Part],
    ) -> impl Iterator<Item = (&'a SmoothedPart, &'a Part, Share)> + Clone {
        self.parts.iter().zip(filtered).filter_map(|(own, part)| {
            let own = own.as_ref()?;
            let weight = if self.parts.len() == 1 {
                1.0
            } else {
                (part.log_weight + own.log_gain).exp()
            };
            Some((
                own,
                part,
                Share {
                    regime: part.regime,
                    weight,
                    moments: own.moments,
                },
            ))
        })
    }
}

/// A backward step's view of the next row.
pub(crate) struct NextRow<'a> {
    pub row: Row<'a>,
    pub filtered: &'a FilteredRow,
    pub smoothed: &'a SmoothedRow,
}

impl<'a> NextRow<'a> {
    /// Each part, with the logarithm of the factor that its smoothed density over its prediction lacks.
    fn parts(&self) -> impl Iterator<Item = (&'a Smoothed, &'a Part, f64)> + use<'a> {
        let evidence = self.filtered.report.log_likelihood;
        self.smoothed
            .with(&self.filtered.parts)
            .map(move |(own, part, _)| {
                // A grid's ratio is the likelihood itself. A density's has been divided by the part's evidence.
                let own_evidence = if part.belief.grid().is_some() {
                    0.0
                } else {
                    part.report.log_likelihood
                };
                (&own.smoothed, part, own.log_gain + own_evidence - evidence)
            })
    }
}

/// The smoothed density of a part over its prediction, unless it came without noise.
fn smoothing_ratio<'a>(
    model: &mut RowModel<'_>,
    stepper: &mut PointMassStepper,
    smoothed: &'a Smoothed,
    part: &'a Part,
) -> Option<SmoothingRatio<'a>> {
    model.to = part.regime;
    Some(match (smoothed, &part.belief, &part.link) {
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
    })
}

/// The logarithm of that ratio at a state that a branch without noise leads to, as an atom or not.
fn log_ratio_at(smoothed: &Smoothed, link: &Link, state: f64, is_atom: bool) -> Option<f64> {
    let weight = |atoms: &[Atom]| {
        Some(
            atoms
                .iter()
                .find(|atom| coincide(atom.position, state))?
                .weight
                .ln(),
        )
    };
    let log_ratio = match (smoothed, link) {
        (Smoothed::Atoms(atoms), Link::Merged(predicted)) if is_atom => {
            weight(atoms)? - weight(predicted)?
        }
        (Smoothed::Piecewise(density, _), Link::Predicted(predicted)) if !is_atom => {
            let label = predicted.axis.coordinate(state);
            density.log_density(label) - predicted.log_density(label)
        }
        _ => return None,
    };
    log_ratio.is_finite().then_some(log_ratio)
}

/// Gives `work` the backward likelihood at the row before `next`, where the belief is `earlier`.
fn with_backward_likelihood<T>(
    model: &mut RowModel<'_>,
    (stepper, solver): (&mut PointMassStepper, &mut Solver),
    (earlier, next): (&Representation, &NextRow<'_>),
    accuracy: AccuracyTarget,
    work: impl FnOnce(&mut BackwardLikelihood<'_>) -> Option<T>,
) -> Option<T> {
    let (mut terms, report) = (Vec::new(), next.filtered.report);
    for (smoothed, part, log_factor) in next.parts() {
        let ratio = smoothing_ratio(model, stepper, smoothed, part);
        if let (true, Link::Predicted(predicted)) = (model.is_diffusing(), &part.link) {
            // The filter may have gone deeper on this row, for a reason that holds backwards too.
            let accuracy = deepened_to(accuracy, report.cut_depth);
            return backward_likelihood(
                solver,
                model,
                (earlier.measure()?, predicted),
                &ratio?,
                accuracy,
                work,
            );
        }
        let expectation =
            ratio.map(|ratio| ratio.into_expectation(accuracy.piecewise_tolerance(report.mixing)));
        terms.extend((!model.is_switch_impossible()).then_some((
            smoothed,
            part,
            log_factor,
            expectation,
        )));
    }
    let (mut kernel, is_density) = (
        Kernel::default(),
        matches!(earlier, Representation::Piecewise(_)),
    );
    work(&mut |states, out| {
        out.fill(Integral::ZERO);
        for (smoothed, part, log_factor, expectation) in &mut terms {
            for branch in 0..model.branches().len() {
                (model.to, model.branch) = (part.regime, branch);
                kernel.fill(model, states);
                let is_atom = !is_density || matches!(kernel.centres(), Values::Uniform(_));
                for (index, sum) in out
                    .iter_mut()
                    .enumerate()
                    .filter(|(index, _)| kernel.is_valid(*index))
                {
                    let integral = if kernel.is_weighted && kernel.is_noiseless(index) {
                        let log_ratio = log_ratio_at(
                            smoothed,
                            &part.link,
                            kernel.state_at_centre(index),
                            is_atom,
                        );
                        log_ratio.map(|log_value| Integral {
                            log_value,
                            ..Integral::ZERO
                        })
                    } else {
                        expectation
                            .as_mut()
                            .map(|expectation| expectation(&kernel, index))
                    };
                    let integral = integral.unwrap_or(Integral::ZERO);
                    sum.add(Integral {
                        log_value: integral.log_value + kernel.log_weight(index) + *log_factor,
                        ..integral
                    });
                }
            }
        }
    })
}

fn finish_density(
    mut density: PiecewiseLogDensity,
    back: LabelMap,
    filtered: Option<&PiecewiseLogDensity>,
) -> Option<SmoothedPart> {
    let (log_gain, quadrature) = density.normalise();
    let moments = density.moments(&quadrature);
    let added = filtered.map_or(0.0, |filtered| {
        let nodes = quadrature
            .cells
            .iter()
            .flat_map(|cell| (0..cell.labels.len()).map(move |node| (cell, node)));
        let added = nodes.map(|(cell, node)| {
            cell.masses[node] * (cell.errors[node] - filtered.error(cell.labels[node])).max(0.0)
        });
        added.sum::<f64>() / quadrature.bulk_width()
    });
    (log_gain + moments.error)
        .is_finite()
        .then_some(SmoothedPart {
            smoothed: Smoothed::Piecewise(density, back),
            moments,
            added,
            log_gain,
        })
}

fn finish_atoms((atoms, log_gain): (Vec<Atom>, f64)) -> SmoothedPart {
    SmoothedPart {
        moments: Moments::of_atoms(&atoms),
        smoothed: Smoothed::Atoms(atoms),
        added: 0.0,
        log_gain,
    }
}

/// Undoes a transition without noise: the masses stay, and the positions go back.
fn pull_back(
    belief: &Representation,
    later: &Smoothed,
    step: LabelMap,
    accuracy: AccuracyTarget,
) -> Option<SmoothedPart> {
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
                .map(|atoms| finish_atoms((atoms, 0.0)))
        }
        _ => None,
    }
}

/// β and its errors on the nodes of a grid whose next row is on grids too, and the logarithm of their unit.
fn betas_from_grids(
    model: &mut RowModel<'_>,
    stepper: &mut PointMassStepper,
    (grid, next): (&PointMassGrid, &NextRow<'_>),
    accuracy: AccuracyTarget,
) -> Option<([Vec<f64>; 2], f64)> {
    let mut total: Option<([Vec<f64>; 2], f64)> = None;
    for (smoothed, part, log_factor) in next.parts() {
        model.to = part.regime;
        let (Smoothed::Betas(betas), Some(later), false) =
            (smoothed, part.belief.grid(), model.is_switch_impossible())
        else {
            continue;
        };
        for branch in 0..model.branches().len() {
            model.branch = branch;
            let mut term = [Vec::new(), Vec::new()];
            let unit =
                stepper.backward_step(model, grid, (later, betas), accuracy, term.each_mut());
            let Some(unit) = unit
                .map(|unit| unit + log_factor)
                .filter(|unit| unit.is_finite())
            else {
                continue;
            };
            let Some((sums, common)) = &mut total else {
                total = Some((term, unit));
                continue;
            };
            let [kept, added] = [*common, unit].map(|own| (own - common.max(unit)).exp());
            *common = common.max(unit);
            (sums.iter_mut().flatten().zip(term.iter().flatten()))
                .for_each(|(sum, value)| *sum = kept * *sum + added * value);
        }
    }
    total
}

/// One part given all rows. `None` if the later rows rule it out, or if the step fails.
fn smooth_part(
    model: &mut RowModel<'_>,
    (stepper, solver): (&mut PointMassStepper, &mut Solver),
    (part, next): (&Part, &NextRow<'_>),
    accuracy: AccuracyTarget,
) -> Option<SmoothedPart> {
    model.from = part.regime;
    if let Some(step) = next.filtered.label_map() {
        return pull_back(&part.belief, next.parts().next()?.0, step, accuracy);
    }
    let rows = (&part.belief, next);
    match &part.belief {
        Representation::Piecewise(density) => {
            let tolerance = accuracy.piecewise_tolerance(next.filtered.report.mixing);
            let spans = if model.is_diffusing() {
                density.spans().collect()
            } else {
                transition_spans(model, density, accuracy).0
            };
            let multiply = |backward: &mut BackwardLikelihood<'_>| {
                density.smoothed((&spans, backward), accuracy, tolerance)
            };
            finish_density(
                with_backward_likelihood(model, (stepper, solver), rows, accuracy, multiply)?,
                LabelMap::NONE,
                Some(density),
            )
        }
        Representation::Atoms(atoms) => {
            with_backward_likelihood(model, (stepper, solver), rows, accuracy, |backward| {
                smooth_atoms(atoms, backward)
            })
            .map(finish_atoms)
        }
        Representation::PointMass(grid) => {
            let ([mut betas, errors], unit) = match next.filtered.parts[0].belief.grid() {
                Some(_) => betas_from_grids(model, stepper, (grid, next), accuracy),
                None => {
                    with_backward_likelihood(model, (stepper, solver), rows, accuracy, |backward| {
                        let mut integrals = vec![Integral::ZERO; grid.nodes.len()];
                        backward(grid.nodes.states(), &mut integrals);
                        let unit = integrals
                            .iter()
                            .map(|integral| integral.log_value)
                            .fold(f64::NEG_INFINITY, f64::max);
                        let betas = integrals
                            .iter()
                            .map(|integral| ((integral.log_value - unit).exp(), integral.own));
                        let (betas, errors) =
                            betas.map(|(beta, error)| (beta, beta * error)).unzip();
                        Some(([betas, errors], unit))
                    })
                }
            }?;
            let (moments, added, log_mass) = stepper.smoothed_moments(grid, &mut betas, &errors)?;
            Some(SmoothedPart {
                smoothed: Smoothed::Betas(betas),
                moments,
                added,
                log_gain: unit + log_mass,
            })
        }
    }
}

/// The smoothed belief at the row before `next`, from the filter's `parts` there. `None` if the step fails.
pub(crate) fn backward_step(
    workspace: &mut Workspace<'_>,
    parts: &[Part],
    next: &NextRow<'_>,
    accuracy: AccuracyTarget,
) -> Option<SmoothedRow> {
    let Workspace {
        model,
        scratch,
        stepper,
        solver,
        ..
    } = workspace;
    let model = &mut RowModel::new(&**model, next.row, Stage::Transition, scratch);
    let smoothed = parts
        .iter()
        .map(|part| smooth_part(model, (stepper, solver), (part, next), accuracy));
    let mut row = SmoothedRow {
        parts: smoothed.collect(),
        moments: Moments::default(),
        envelope: 0.0,
        added: 0.0,
    };
    let (first, ..) = row.with(parts).next()?;
    let (mut moments, mut added) = (first.moments, first.added);
    let total = row
        .with(parts)
        .map(|(own, part, _)| part.log_weight + own.log_gain)
        .fold(f64::NEG_INFINITY, log_sum);
    row.parts
        .iter_mut()
        .flatten()
        .for_each(|part| part.log_gain -= total);
    if parts.len() > 1 {
        moments = mixture_moments(
            &model.scratch.regimes,
            row.with(parts).map(|(.., share)| share),
        );
        added = row
            .with(parts)
            .map(|(own, _, share)| share.weight * own.added)
            .sum();
    }
    if model.is_switching() {
        // The smoothed masses sum to 1 of themselves, so a term that was lost shows.
        added += unexplained_mass(
            total,
            moments.error + added + next.smoothed.error() + next.filtered.report.rounding,
        );
    }
    let kept = 1.0 - next.filtered.report.mixing;
    Some(SmoothedRow {
        moments,
        envelope: moments.error.max(kept * next.smoothed.envelope),
        added: added + kept * next.smoothed.added,
        ..row
    })
}
