//! One row's prediction and update, for every regime, on grids or on piecewise densities.

use std::sync::Arc;

use state_space::{ErrorKind, Model, Result, Row, Stage};

use super::accuracy::AccuracyTarget;
use super::atoms::merge_atoms;
use super::report::{RowReport, log_sum};
use super::representation::{FilteredRow, Link, Part, Representation};
use crate::one_state::fokker_planck::forward;
use crate::one_state::fokker_planck::solver::Solver;
use crate::one_state::model::row::{ModelScratch, RowModel};
use crate::one_state::piecewise::density::LabelMap;
use crate::one_state::piecewise::predict::{Prediction, from_atoms, from_density, not_finite};
use crate::one_state::piecewise::quadrature::unexplained_mass;
use crate::one_state::piecewise::sum::sum_of;
use crate::one_state::piecewise::update::{Posterior, update_atoms, update_density};
use crate::one_state::point_mass::stepper::{PointMassStepper, Refusal, Request};

/// Regimes that steer a known state without noise multiply its possible values on every row.
const MAX_ATOMS: usize = 4096;

/// Speed: the rows whose memory is kept for reuse.
const SPARE_ROWS: usize = 64;

/// A model, with the scratch space of every kind of step.
#[derive(Clone)]
pub(crate) struct Workspace<'m> {
    pub model: Arc<dyn Model + 'm>,
    pub scratch: ModelScratch,
    pub stepper: PointMassStepper,
    pub solver: Solver,
    spare_parts: Vec<Vec<Part>>,
}

impl<'m> Workspace<'m> {
    pub(crate) fn new(model: Arc<dyn Model + 'm>, scratch: ModelScratch) -> Self {
        let stepper = PointMassStepper::new(scratch.regimes.len());
        Self {
            model,
            scratch,
            stepper,
            solver: Solver::default(),
            spare_parts: Vec::new(),
        }
    }

    /// Another, for a question that must not change this one.
    pub(crate) fn detached(&self) -> Self {
        Self::new(Arc::clone(&self.model), self.scratch.clone())
    }

    #[inline]
    pub(crate) fn recycle(&mut self, mut parts: Vec<Part>) {
        while let Some(part) = parts.pop() {
            if let Representation::PointMass(grid) = part.belief {
                self.stepper.recycle(grid);
            }
        }
        if self.spare_parts.len() < SPARE_ROWS {
            self.spare_parts.push(parts);
        }
    }

    /// The belief at `row` on grids, from the belief `before` it.
    #[inline]
    pub(crate) fn grid_step(
        &mut self,
        (row, stage): (Row<'_>, Stage),
        before: &[Part],
        request: Request,
    ) -> Result<FilteredRow, Refusal> {
        let model = &mut RowModel::new(&*self.model, row, stage, &mut self.scratch);
        let (mut parts, mut refusal) = (self.spare_parts.pop().unwrap_or_default(), None);
        set_regime_mixing(model, before);
        let before = before
            .iter()
            .map(|part| (part.belief.as_before(), part.regime, part.log_weight));
        for regime in 0..model.scratch.regimes.len() {
            model.to = regime;
            match self.stepper.step(model, before.clone(), request) {
                Ok(None) => {}
                Ok(Some((grid, report, log_weight))) => {
                    parts.push(Part {
                        report,
                        ..Part::given(regime, log_weight, Representation::PointMass(grid))
                    });
                }
                Err(_)
                    if model.is_switching()
                        && model.enclosed_log_likelihood(f64::MIN, f64::MAX)
                            == Some(f64::NEG_INFINITY) => {}
                Err(error) => {
                    refusal = Some(error);
                    break;
                }
            }
        }
        if let Some(refusal) = refusal.or(parts.is_empty().then_some(Refusal::Unsuited)) {
            self.recycle(parts);
            return Err(refusal);
        }
        Ok(FilteredRow::new(parts, &self.scratch.regimes))
    }

    /// The belief at `row` as piecewise densities and atoms, from the belief `before` it.
    pub(crate) fn piecewise_step(
        &mut self,
        (row, stage): (Row<'_>, Stage),
        before: &[Part],
        accuracy: AccuracyTarget,
    ) -> Result<FilteredRow> {
        let model = &mut RowModel::new(&*self.model, row, stage, &mut self.scratch);
        set_regime_mixing(model, before);
        let mut predictions = Vec::new();
        for regime in 0..model.scratch.regimes.len() {
            model.to = regime;
            let terms = predict_terms(model, &mut self.solver, before, accuracy)?;
            let merged = if model.is_switching() {
                merge(model, terms, accuracy)?
            } else {
                terms
            };
            predictions.extend(
                merged
                    .into_iter()
                    .map(|(prediction, log_weight)| (regime, prediction, log_weight)),
            );
        }
        if model.is_switching() || !model.branches()[0].truncations.is_empty() {
            check_total_mass(&mut predictions);
        }
        let (mut parts, mut failure) = (Vec::new(), None);
        for (regime, prediction, log_weight) in predictions {
            model.to = regime;
            match update(model, prediction, accuracy) {
                Ok(part) => parts.push(Part {
                    regime,
                    log_weight,
                    ..part
                }),
                Err(error) if *error.kind() == ErrorKind::ImpossibleObservation => {
                    failure = Some(error)
                }
                Err(error) => return Err(error),
            }
        }
        if parts.is_empty() {
            return Err(failure.unwrap_or_else(|| not_finite(model)));
        }
        Ok(FilteredRow::new(parts, &self.scratch.regimes))
    }
}

/// Margin: the mass that the next regime's laws from all the parts have in common, at those parts' means.
/// That is Doeblin's bound on the share of an error in their probabilities that a row forgets.
#[inline]
fn set_regime_mixing(model: &mut RowModel<'_>, before: &[Part]) {
    let mut common = f64::from(before.len() == 1);
    for regime in (0..model.scratch.regimes.len()).take_while(|_| before.len() > 1) {
        let probabilities = before.iter().map(|part| {
            (model.from, model.to) = (part.regime, regime);
            model
                .log_switch_probability(part.report.moments.mean)
                .0
                .exp()
        });
        common += probabilities.fold(1.0, f64::min);
    }
    model.scratch.regime_mixing = common.min(1.0);
}

/// The predictions in the regime that `model` goes to, from each part by each branch, with the logarithms of
/// their probabilities.
fn predict_terms(
    model: &mut RowModel<'_>,
    solver: &mut Solver,
    before: &[Part],
    accuracy: AccuracyTarget,
) -> Result<Vec<(Prediction, f64)>> {
    if model.is_diffusing()
        && let Some(measure) = before[0].belief.measure()
        && let Some(prediction) = forward::predict(solver, model, measure, accuracy)?
    {
        return Ok(vec![(prediction, 0.0)]);
    }
    let mut terms = Vec::new();
    for part in before {
        model.from = part.regime;
        let branches = if model.is_switch_impossible() {
            0
        } else {
            model.branches().len()
        };
        for branch in 0..branches {
            model.branch = branch;
            let term = match &part.belief {
                Representation::Piecewise(density) => from_density(model, density, accuracy),
                Representation::PointMass(grid) => from_atoms(model, grid.atoms(), true, accuracy),
                Representation::Atoms(atoms) => from_atoms(model, atoms.clone(), false, accuracy),
            };
            terms.extend(
                term?.map(|(prediction, log_mass)| (prediction, log_mass + part.log_weight)),
            );
        }
    }
    Ok(terms)
}

/// Sums terms into at most one density and one list of atoms.
fn merge(
    model: &RowModel<'_>,
    terms: Vec<(Prediction, f64)>,
    accuracy: AccuracyTarget,
) -> Result<Vec<(Prediction, f64)>> {
    let (mut densities, mut atoms, mut merged) = (Vec::new(), Vec::new(), Vec::new());
    let (mut mixings, mut cut_depth) = (f64::NEG_INFINITY, f64::INFINITY);
    for (prediction, log_weight) in terms {
        match prediction {
            Prediction::Convolved {
                density,
                mixing,
                cut_depth: own,
            } => {
                (mixings, cut_depth) = (
                    log_sum(mixings, log_weight + mixing.ln()),
                    cut_depth.min(own),
                );
                densities.push((density, log_weight));
            }
            Prediction::PushedForward { density, .. } => densities.push((density, log_weight)),
            Prediction::Atoms(own) => atoms.extend(
                own.into_iter()
                    .map(|atom| (atom, log_weight + atom.weight.ln())),
            ),
        }
    }
    let log_weight = densities
        .iter()
        .map(|term| term.1)
        .fold(f64::NEG_INFINITY, log_sum);
    let mixing = (mixings - log_weight).exp();
    densities.iter_mut().for_each(|term| term.1 -= log_weight);
    if !densities.is_empty()
        && let Some(mut density) =
            sum_of(&densities, accuracy, accuracy.piecewise_tolerance(mixing))
    {
        let log_weight = log_weight + density.normalise().0;
        merged.push((
            Prediction::Convolved {
                density,
                mixing,
                cut_depth,
            },
            log_weight,
        ));
    }
    if let Some((atoms, log_weight)) = merge_atoms(atoms) {
        if atoms.len() > MAX_ATOMS {
            let (quantity, needed, limit) = (
                "the possible values of a state without noise",
                atoms.len(),
                MAX_ATOMS,
            );
            return Err(model.error_in(
                model.transition_entry(),
                ErrorKind::TooLarge {
                    quantity,
                    needed,
                    limit,
                },
            ));
        }
        merged.push((Prediction::Atoms(atoms), log_weight));
    }
    Ok(merged)
}

/// Normalises the probabilities of all the predictions, and adds to their errors what was missing.
fn check_total_mass(predictions: &mut [(usize, Prediction, f64)]) {
    let total = predictions
        .iter()
        .map(|term| term.2)
        .fold(f64::NEG_INFINITY, log_sum);
    let error = |(_, prediction, log_weight): &(usize, Prediction, f64)| match prediction {
        Prediction::Convolved { density, .. } => {
            log_weight.exp() * density.quadrature().average(|_, error| error)
        }
        _ => 0.0,
    };
    let unexplained = unexplained_mass(total, predictions.iter().map(error).sum());
    for (_, prediction, log_weight) in predictions {
        *log_weight -= total;
        match prediction {
            Prediction::Convolved { density, .. } | Prediction::PushedForward { density, .. } => {
                density.add_error(unexplained)
            }
            Prediction::Atoms(atoms) => atoms.iter_mut().for_each(|atom| atom.error += unexplained),
        }
    }
}

fn update(
    model: &mut RowModel<'_>,
    prediction: Prediction,
    accuracy: AccuracyTarget,
) -> Result<Part> {
    let ((posterior, report), link) = match prediction {
        Prediction::Convolved {
            density,
            mixing,
            cut_depth,
        } => {
            let (posterior, report) = update_density(model, &density, accuracy, mixing)?;
            let cut_depth = report.cut_depth.min(cut_depth);
            let report = RowReport {
                mixing,
                cut_depth,
                ..report
            };
            ((posterior, report), Link::Predicted(Box::new(density)))
        }
        Prediction::PushedForward { density, back } => (
            update_density(model, &density, accuracy, 0.0)?,
            Link::PushedForward(back),
        ),
        Prediction::Atoms(atoms) => {
            let link = if model.is_switching() {
                Link::Merged(atoms.clone())
            } else {
                Link::PushedForward(LabelMap::NONE)
            };
            let (atoms, report) = update_atoms(model, atoms, accuracy)?;
            ((Posterior::Atoms(atoms), report), link)
        }
    };
    let belief = match posterior {
        Posterior::Density(density) => Representation::Piecewise(Box::new(density)),
        Posterior::Atoms(atoms) => Representation::Atoms(atoms),
    };
    Ok(Part {
        link,
        report,
        ..Part::given(0, 0.0, belief)
    })
}
