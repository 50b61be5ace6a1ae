//! The smoother's backward likelihood, by integrals and sums that suit any model.

use super::chebyshev::{Block, NODES, Span};
use super::convolution::Convolution;
use super::density::{LabelMap, PiecewiseLogDensity, Samples};
use super::fit::Fit;
use super::integral::{Integral, sum_over_nodes};
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::atoms::{Atom, reweigh};
use crate::one_state::axis::Axis;
use crate::one_state::model::kernel::Kernel;

/// Writes the likelihood of the later rows, β, at each of some states. Only ratios matter.
pub(crate) type BackwardLikelihood<'a> = dyn FnMut(&[f64], &mut [Integral]) + 'a;

/// Gives an integral against one of a kernel's transitions.
pub(crate) type Expectation<'a> = dyn FnMut(&Kernel, usize) -> Integral + 'a;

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

impl<'a> SmoothingRatio<'a> {
    /// The function that gives this ratio's expectation after one of a kernel's transitions, less its weight.
    pub(crate) fn into_expectation(self, tolerance: f64) -> Box<Expectation<'a>> {
        match self {
            Self::Nodes {
                coordinates,
                log_ratios,
                is_grid,
            } => {
                let (mut terms, errors) = (log_ratios.clone(), vec![0.0; log_ratios.len()]);
                Box::new(move |kernel, index| {
                    terms.copy_from_slice(&log_ratios);
                    kernel.add_from(index, &coordinates, &mut terms);
                    sum_over_nodes(&mut terms, &errors, is_grid)
                })
            }
            Self::Ratio {
                smoothed,
                back,
                predicted,
            } => {
                let mut by_axis: Vec<(Axis, Convolution<'a, 'a>)> = Vec::new();
                Box::new(move |kernel, index| {
                    if by_axis.iter().all(|(axis, _)| *axis != kernel.axis) {
                        by_axis.push((
                            kernel.axis,
                            ratio_convolution((smoothed, back, predicted), kernel.axis, tolerance),
                        ));
                    }
                    let found = by_axis.iter_mut().find(|(axis, _)| *axis == kernel.axis);
                    found.map_or(Integral::ZERO, |(_, convolution)| {
                        convolution.after(kernel, index)
                    })
                })
            }
        }
    }
}

/// The integrals of a smoothed density over its prediction against kernels on `axis`. That is the
/// prediction's own, unless it is the sum of branches on different axes.
fn ratio_convolution<'a>(
    (smoothed, back, predicted): (&'a PiecewiseLogDensity, LabelMap, &'a PiecewiseLogDensity),
    axis: Axis,
    tolerance: f64,
) -> Convolution<'a, 'a> {
    let (mut prior, is_own) = (Samples::default(), axis == predicted.axis);
    let density = Box::new(move |labels: &Block, out: &mut Samples| {
        let own = if is_own {
            *labels
        } else {
            labels.map(|label| axis.state(label))
        };
        smoothed.sample(&own, out);
        predicted.sample(&own.map(|label| back.apply(label)), &mut prior);
        (out.position, out.error) = (labels.map(|label| back.apply(label)), [0.0; NODES]);
        for (ratio, prior) in out.log_density.iter_mut().zip(prior.log_density) {
            *ratio = if prior.is_finite() {
                *ratio - prior
            } else {
                f64::NEG_INFINITY
            };
        }
    });
    let end = |label: f64| {
        if is_own {
            label
        } else {
            axis.limit(axis.coordinate(label))
        }
    };
    let spans = smoothed.spans().map(|span| Span {
        low: end(span.low),
        high: end(span.high),
    });
    let spans: Vec<Span> = spans.filter(|span| span.width() > 0.0).collect();
    Convolution::new(
        None,
        density,
        Box::new(move |label| back.apply(label)),
        &spans,
        tolerance,
    )
}

impl PiecewiseLogDensity {
    /// This filtered density times the backward likelihood, not yet normalised.
    pub(crate) fn smoothed(
        &self,
        (spans, backward): (&[Span], &mut BackwardLikelihood<'_>),
        accuracy: AccuracyTarget,
        tolerance: f64,
    ) -> Option<PiecewiseLogDensity> {
        let mut betas = [Integral::ZERO; NODES];
        let mut smoothed =
            Fit::like(self, accuracy, tolerance).run(spans, &mut |labels, out| {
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

/// Filtered atoms times the backward likelihood, normalised, and the logarithm of their mass. `None` if
/// none is left.
pub(crate) fn smooth_atoms(
    atoms: &[Atom],
    backward: &mut BackwardLikelihood<'_>,
) -> Option<(Vec<Atom>, f64)> {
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
    reweigh(&mut atoms, &logs).map(|log_mass| (atoms, log_mass))
}
