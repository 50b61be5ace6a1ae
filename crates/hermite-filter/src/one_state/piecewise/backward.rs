//! The smoother's backward likelihood, by integrals and sums that suit any model.

use super::chebyshev::{Block, NODES};
use super::convolution::{Convolution, Integral, sum_over_nodes};
use super::density::{LabelMap, PiecewiseLogDensity, Samples};
use super::fit::Fit;
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::atoms::{Atom, reweigh};
use crate::one_state::model::kernel::Kernel;
use crate::one_state::model::row::RowModel;

/// Writes the likelihood of the later rows, β, at each of some states. Only ratios matter.
pub(crate) type BackwardLikelihood<'a> = dyn FnMut(&[f64], &mut [Integral]) + 'a;

/// The ratio of a row's smoothed density to its prediction.
pub(crate) enum SmoothingRatio<'a> {
    /// Masses at coordinates.
    Nodes {
        coordinates: Vec<f64>,
        log_ratios: Vec<f64>,
        is_grid: bool,
    },
    /// A smoothed density, the way from its labels to coordinates, and the prediction.
    Ratio {
        smoothed: &'a PiecewiseLogDensity,
        back: LabelMap,
        predicted: &'a PiecewiseLogDensity,
    },
}

impl SmoothingRatio<'_> {
    /// Gives `work` the backward likelihood at the row before, through the transition of `model`.
    pub(crate) fn pull_back<T>(
        &self,
        model: &mut RowModel<'_>,
        tolerance: f64,
        work: impl FnOnce(&mut BackwardLikelihood<'_>) -> T,
    ) -> T {
        let mut kernel = Kernel::default();
        let mut each_move =
            |states: &[f64],
             out: &mut [Integral],
             integral: &mut dyn FnMut(&Kernel, usize) -> Integral| {
                kernel.fill(model, states);
                for (index, slot) in out.iter_mut().enumerate() {
                    *slot = if kernel.is_valid(index) {
                        integral(&kernel, index)
                    } else {
                        Integral::ZERO
                    };
                }
            };
        match self {
            SmoothingRatio::Nodes {
                coordinates,
                log_ratios,
                is_grid,
            } => {
                let (mut terms, errors) = (log_ratios.clone(), vec![0.0; log_ratios.len()]);
                work(&mut |states, out| {
                    each_move(states, out, &mut |kernel, index| {
                        terms.copy_from_slice(log_ratios);
                        kernel.add_from(index, coordinates, &mut terms);
                        sum_over_nodes(&mut terms, &errors, *is_grid)
                    });
                })
            }
            SmoothingRatio::Ratio {
                smoothed,
                back,
                predicted,
            } => {
                let mut prior = Samples::default();
                let density = &mut |labels: &Block, out: &mut Samples| {
                    smoothed.sample(labels, out);
                    (out.position, out.error) =
                        (labels.map(|label| back.apply(label)), [0.0; NODES]);
                    predicted.sample(&out.position, &mut prior);
                    for (ratio, prior) in out.log_density.iter_mut().zip(prior.log_density) {
                        *ratio = if prior.is_finite() {
                            *ratio - prior
                        } else {
                            f64::NEG_INFINITY
                        };
                    }
                };
                let (position, spans) = (
                    &|label| back.apply(label),
                    smoothed.spans().collect::<Vec<_>>(),
                );
                let mut convolution = Convolution::new(None, density, position, &spans, tolerance);
                work(&mut |states, out| {
                    each_move(states, out, &mut |kernel, index| {
                        convolution.after(kernel, index)
                    })
                })
            }
        }
    }
}

impl PiecewiseLogDensity {
    /// This filtered density times the backward likelihood, not yet normalised.
    pub(crate) fn smoothed(
        &self,
        backward: &mut BackwardLikelihood<'_>,
        accuracy: AccuracyTarget,
        tolerance: f64,
    ) -> Option<PiecewiseLogDensity> {
        let (spans, mut betas) = (self.spans().collect::<Vec<_>>(), [Integral::ZERO; NODES]);
        let mut smoothed =
            Fit::like(self, accuracy, tolerance).run(&spans, &mut |labels, out| {
                self.sample(labels, out);
                backward(&out.position, &mut betas);
                for (node, beta) in betas.iter().enumerate() {
                    out.log_density[node] += beta.log_value;
                    out.error[node] += beta.own;
                }
                out.set_noise_level(&betas.map(|beta| beta.own + beta.rounding));
            })?;
        smoothed.inherit(self);
        Some(smoothed)
    }

    /// This smoothed density with the positions that its labels had in `earlier`, reached by `back`.
    pub(crate) fn moved_back(
        &self,
        earlier: &PiecewiseLogDensity,
        back: LabelMap,
        accuracy: AccuracyTarget,
    ) -> Option<PiecewiseLogDensity> {
        if !self.is_mapped() {
            return Some(self.clone());
        }
        let spans: Vec<_> = self.spans().collect();
        let mut moved = Fit::like(self, accuracy, accuracy.piecewise_tolerance(0.0)).run(
            &spans,
            &mut |labels, out| {
                self.sample(labels, out);
                out.position = labels.map(|label| earlier.position(back.apply(label)));
            },
        )?;
        moved.inherit(self);
        Some(moved)
    }
}

/// Filtered atoms times the backward likelihood, normalised. `None` if none is left.
pub(crate) fn smooth_atoms(
    atoms: &[Atom],
    backward: &mut BackwardLikelihood<'_>,
) -> Option<Vec<Atom>> {
    let (mut atoms, mut betas) = (atoms.to_vec(), vec![Integral::ZERO; atoms.len()]);
    backward(
        &atoms.iter().map(|atom| atom.position).collect::<Vec<_>>(),
        &mut betas,
    );
    atoms
        .iter_mut()
        .zip(&betas)
        .for_each(|(atom, beta)| atom.error += beta.own);
    let logs: Vec<f64> = atoms
        .iter()
        .zip(&betas)
        .map(|(atom, beta)| atom.weight.ln() + beta.log_value)
        .collect();
    reweigh(&mut atoms, &logs).map(|_| atoms)
}
