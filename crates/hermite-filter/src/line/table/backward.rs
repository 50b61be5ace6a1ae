//! What the later rows say of a state, by integrals and sums that suit any model.

use super::chebyshev::{Block, NODES};
use super::convolution::{Convolution, Integral, sum_over_nodes};
use super::fit::Fit;
use super::{Samples, Table};
use crate::line::effort::Effort;
use crate::line::kernel::Kernel;
use crate::line::level::{Point, Relabel};
use crate::line::row_model::RowModel;

/// Writes the likelihood of the later rows, β, at each of some states. Only ratios matter.
pub(crate) type Hindsight<'a> = dyn FnMut(&[f64], &mut [Integral]) + 'a;

/// The ratio of a row's smoothed density to its prediction.
pub(crate) enum Gain<'a> {
    /// Masses at coordinates.
    Nodes {
        coordinates: Vec<f64>,
        log_gains: Vec<f64>,
        is_lattice: bool,
    },
    /// A smoothed table, the way from its labels to coordinates, and the prediction.
    Ratio {
        smoothed: &'a Table,
        back: Relabel,
        predicted: &'a Table,
    },
}

impl Gain<'_> {
    /// Gives `work` the hindsight at the row before, through the move of `model`.
    pub(crate) fn pull_back<T>(
        &self,
        model: &mut RowModel<'_>,
        tolerance: f64,
        work: impl FnOnce(&mut Hindsight<'_>) -> T,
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
            Gain::Nodes {
                coordinates,
                log_gains,
                is_lattice,
            } => {
                let (mut terms, errors) = (log_gains.clone(), vec![0.0; log_gains.len()]);
                work(&mut |states, out| {
                    each_move(states, out, &mut |kernel, index| {
                        terms.copy_from_slice(log_gains);
                        kernel.add_from(index, coordinates, &mut terms);
                        sum_over_nodes(&mut terms, &errors, *is_lattice)
                    });
                })
            }
            Gain::Ratio {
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
                    for (gain, prior) in out.log_density.iter_mut().zip(prior.log_density) {
                        *gain = if prior.is_finite() {
                            *gain - prior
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

impl Table {
    /// This filtered table times the hindsight, not yet normalised.
    pub(crate) fn revised(
        &self,
        hindsight: &mut Hindsight<'_>,
        effort: Effort,
        tolerance: f64,
    ) -> Option<Table> {
        let (spans, mut betas) = (self.spans().collect::<Vec<_>>(), [Integral::ZERO; NODES]);
        let mut revised = Fit::like(self, effort, tolerance).run(&spans, &mut |labels, out| {
            self.sample(labels, out);
            hindsight(&out.position, &mut betas);
            for (node, beta) in betas.iter().enumerate() {
                out.log_density[node] += beta.log_value;
                out.error[node] += beta.own;
            }
            out.set_jitter(&betas.map(|beta| beta.own + beta.rounding));
        })?;
        revised.inherit(self);
        Some(revised)
    }

    /// This smoothed table with the positions that its labels had in `earlier`, reached by `back`.
    pub(crate) fn moved_back(
        &self,
        earlier: &Table,
        back: Relabel,
        effort: Effort,
    ) -> Option<Table> {
        if !self.is_mapped() {
            return Some(self.clone());
        }
        let spans: Vec<_> = self.spans().collect();
        let mut moved = Fit::like(self, effort, effort.table_tolerance(0.0)).run(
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

/// Filtered points times the hindsight, normalised. `None` if none is left.
pub(crate) fn revise_points(points: &[Point], hindsight: &mut Hindsight<'_>) -> Option<Vec<Point>> {
    let (mut points, mut betas) = (points.to_vec(), vec![Integral::ZERO; points.len()]);
    hindsight(
        &points
            .iter()
            .map(|point| point.position)
            .collect::<Vec<_>>(),
        &mut betas,
    );
    points
        .iter_mut()
        .zip(&betas)
        .for_each(|(point, beta)| point.error += beta.own);
    let logs: Vec<f64> = points
        .iter()
        .zip(&betas)
        .map(|(point, beta)| point.weight.ln() + beta.log_value)
        .collect();
    super::update::reweigh(&mut points, &logs).map(|_| points)
}
