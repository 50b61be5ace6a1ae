//! The Chapman–Kolmogorov prediction of a piecewise density or of atoms, or without noise their push-forward.

use state_space::{ErrorKind, Result};

use super::chebyshev::{self, Block, NODES, Span};
use super::convolution::{Convolution, Integral, sum_over_nodes};
use super::critical_points;
use super::density::{Kink, LabelMap, PiecewiseLogDensity, Samples};
use super::fit::Fit;
use super::sketch::PredictionSketch;
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::atoms::Atom;
use crate::one_state::model::kernel::{Family, Kernel};
use crate::one_state::model::row::RowModel;

/// A jump in a higher derivative than this is left for the fit to find.
const HIGHEST_KINK: i32 = 7;
/// The most kinks followed from row to row.
const KINK_BUDGET: usize = 96;

/// The belief at a row before its observations.
pub(crate) enum Prediction {
    /// After noise that forgets the share `mixing` of earlier errors.
    Convolved {
        density: PiecewiseLogDensity,
        mixing: f64,
        cut_depth: f64,
    },
    /// After a transition without noise, with the way back to the labels before it.
    PushedForward {
        density: PiecewiseLogDensity,
        back: LabelMap,
    },
    Atoms(Vec<Atom>),
}

/// The prediction from atoms, which if `is_grid` are the nodes of a point-mass grid.
pub(crate) fn from_atoms(
    model: &mut RowModel<'_>,
    mut atoms: Vec<Atom>,
    is_grid: bool,
    accuracy: AccuracyTarget,
) -> Result<Prediction> {
    let mut kernel = Kernel::default();
    kernel.fill(
        model,
        &atoms.iter().map(|atom| atom.position).collect::<Vec<_>>(),
    );
    let invalid = || {
        atoms
            .iter()
            .enumerate()
            .filter(|(index, _)| !kernel.is_valid(*index))
    };
    let lost: f64 = invalid().map(|(_, atom)| atom.weight).sum();
    if let Some((_, atom)) = invalid().next().filter(|_| lost > accuracy.tolerance) {
        return Err(model.undefined(model.transition_entry(), atom.position, lost));
    }
    let valid: Vec<usize> = (0..atoms.len())
        .filter(|&index| kernel.is_valid(index))
        .collect();
    if valid.iter().all(|&index| kernel.is_noiseless(index)) {
        let moved = |&index: &usize| Atom {
            position: kernel.state_at_centre(index),
            ..atoms[index]
        };
        return Ok(Prediction::Atoms(valid.iter().map(moved).collect()));
    }
    if !is_grid && valid.iter().any(|&index| kernel.is_noiseless(index)) {
        let requirement = "noise that is zero for all of the possible states or for none";
        return Err(model.error_in(
            model.transition_entry(),
            ErrorKind::Unsupported { requirement },
        ));
    }
    atoms.iter_mut().for_each(|atom| atom.weight /= 1.0 - lost);
    let log_weights: Vec<f64> = atoms.iter().map(|atom| atom.weight.ln()).collect();
    let errors: Vec<f64> = atoms.iter().map(|atom| atom.error).collect();
    let sketch = PredictionSketch::new(&kernel, &log_weights, &log_weights, accuracy);
    let order = kernel.family.roughness().filter(|_| !is_grid);
    let knots = valid
        .iter()
        .flat_map(|&index| (0..kernel.knot_count()).map(move |knot| (knot, index)));
    let kinks = knots
        .filter_map(|(knot, index)| {
            Some(Kink {
                label: kernel.knot(knot, index),
                order: order?,
            })
        })
        .collect();
    let mut terms = log_weights.clone();
    let mean_error = atoms.iter().map(|atom| atom.weight * atom.error).sum();
    let fit = PredictionFit {
        sketch,
        kinks,
        mean_error,
        accuracy,
    };
    fit.tabulate(model, &kernel, &mut |target| {
        terms.copy_from_slice(&log_weights);
        kernel.add_to(target, 0..terms.len(), &mut terms);
        sum_over_nodes(&mut terms, &errors, is_grid)
    })
}

/// The transitions from the nodes of some spans of a density, with each node's log-density and log-mass.
fn transitions_from(
    model: &mut RowModel<'_>,
    belief: &PiecewiseLogDensity,
    spans: &[Span],
) -> (Kernel, Vec<f64>, Vec<f64>) {
    let (mut kernel, mut samples) = (Kernel::default(), Samples::default());
    let (mut log_densities, mut log_masses) = (Vec::new(), Vec::new());
    let log_weights = chebyshev::weights().map(f64::ln);
    for span in spans {
        belief.sample(&span.nodes(), &mut samples);
        kernel.extend(model, &samples.position);
        log_densities.extend(samples.log_density);
        let log_width = span.width().ln();
        log_masses.extend(
            samples
                .log_density
                .iter()
                .zip(&log_weights)
                .map(|(density, weight)| density + weight + log_width),
        );
    }
    (kernel, log_densities, log_masses)
}

pub(crate) fn from_density(
    model: &mut RowModel<'_>,
    belief: &PiecewiseLogDensity,
    accuracy: AccuracyTarget,
) -> Result<Prediction> {
    let mut switches = critical_points::find(belief.spans(), false, &mut |labels, out| {
        model.transition_switches(&belief.positions(labels), out);
    });
    let spans = chebyshev::cut(belief.spans(), switches.roots.iter().copied());
    let (kernel, ..) = transitions_from(model, belief, &spans);
    let restricted = (0..kernel.len())
        .find(|&index| !kernel.is_valid(index))
        .map(|index| {
            let state = belief.position(spans[index / NODES].nodes()[index % NODES]);
            where_defined(model, belief, &spans, state, accuracy)
        });
    let restricted = restricted.transpose()?;
    let (belief, spans) = restricted
        .as_ref()
        .map_or((belief, spans), |belief| (belief, belief.spans().collect()));
    let mut kinks = belief.kinks.clone();
    kinks.extend(
        switches
            .roots
            .drain(..)
            .map(|label| Kink { label, order: 1 }),
    );
    if (0..kernel.len()).all(|index| !kernel.is_valid(index) || kernel.is_noiseless(index)) {
        return push_forward(model, belief, &spans, kinks, accuracy);
    }

    let mut probe = Kernel::default();
    let turns = critical_points::find(spans.iter().copied(), true, &mut |labels, out| {
        probe.fill(model, &belief.positions(labels));
        for knot in 0..probe.knot_count() {
            out.extend((0..labels.len()).map(|index| probe.knot(knot, index)));
        }
    });
    let spans = chebyshev::cut(turns.spans, turns.turns.iter().copied());
    kinks.extend(turns.turns.iter().map(|&label| Kink { label, order: -1 }));
    let (kernel, log_densities, log_masses) = transitions_from(model, belief, &spans);
    let sketch = PredictionSketch::new(&kernel, &log_densities, &log_masses, accuracy);
    let kinks = kink_images(model, belief, &kinks, &mut probe);
    let mean_error = belief.quadrature().average(|_, error| error);
    let tolerance = accuracy.piecewise_tolerance(sketch.mixing);
    let fit = PredictionFit {
        sketch,
        kinks,
        mean_error,
        accuracy,
    };
    let (density, position) = (
        &mut |labels: &Block, out: &mut Samples| belief.sample(labels, out),
        &|label| belief.position(label),
    );
    let mut convolution = Convolution::new(Some(model), density, position, &spans, tolerance);
    let mut fit = fit.fit(&kernel, &mut |target| convolution.to(target));
    if let Some(Prediction::Convolved {
        density: predicted, ..
    }) = &mut fit
    {
        predicted.may_be_heavy |= belief.may_be_heavy;
    }
    fit.ok_or_else(|| not_finite(model))
}

fn not_finite(model: &RowModel<'_>) -> state_space::Error {
    model.error_in(
        model.transition_entry(),
        ErrorKind::NotFinite {
            quantity: "the predicted density",
        },
    )
}

/// The part of a density from which the transition is defined, if little enough is lost. It is undefined at `state`.
fn where_defined(
    model: &mut RowModel<'_>,
    belief: &PiecewiseLogDensity,
    spans: &[Span],
    state: f64,
    accuracy: AccuracyTarget,
) -> Result<PiecewiseLogDensity> {
    let mut kernel = Kernel::default();
    let mut part = |keeps_valid: bool| {
        Fit::like(belief, accuracy, accuracy.piecewise_tolerance(0.0)).run(
            spans,
            &mut |labels, out| {
                belief.sample(labels, out);
                kernel.fill(model, &out.position);
                for node in (0..NODES).filter(|&node| kernel.is_valid(node) != keeps_valid) {
                    out.log_density[node] = f64::NEG_INFINITY;
                }
            },
        )
    };
    let lost = part(false).map_or(0.0, |lost| lost.quadrature().log_mass().exp());
    match part(true).filter(|_| lost <= accuracy.tolerance) {
        Some(mut kept) => {
            kept.inherit(belief);
            kept.normalise();
            Ok(kept)
        }
        None => Err(model.undefined(model.transition_entry(), state, lost)),
    }
}

/// Where the kinks of a belief lie after a transition whose own law has a kink or an edge.
fn kink_images(
    model: &mut RowModel<'_>,
    belief: &PiecewiseLogDensity,
    kinks: &[Kink],
    kernel: &mut Kernel,
) -> Vec<Kink> {
    let mut kink_images = Vec::new();
    for kink in kinks {
        kernel.fill(model, &[belief.position(kink.label)]);
        let order = kernel
            .family
            .roughness()
            .map_or(i32::MAX, |roughness| kink.order + roughness + 1);
        if order <= HIGHEST_KINK && kernel.is_valid(0) {
            kink_images.extend((0..kernel.knot_count()).map(|knot| Kink {
                label: kernel.knot(knot, 0),
                order,
            }));
        }
    }
    kink_images.sort_by_key(|kink| kink.order);
    kink_images.truncate(KINK_BUDGET);
    kink_images
}

/// Moves a density's positions, without noise.
fn push_forward(
    model: &mut RowModel<'_>,
    belief: &PiecewiseLogDensity,
    spans: &[Span],
    kinks: Vec<Kink>,
    accuracy: AccuracyTarget,
) -> Result<Prediction> {
    let (mut kernel, mut has_moved) = (Kernel::default(), false);
    let fit = Fit {
        is_mapped: true,
        ..Fit::like(belief, accuracy, accuracy.piecewise_tolerance(0.0))
    };
    let moved = fit.run(spans, &mut |labels, out| {
        belief.sample(labels, out);
        kernel.fill(model, &out.position);
        for node in 0..NODES {
            if kernel.is_valid(node) {
                let position = kernel.state_at_centre(node);
                has_moved |= (position - out.position[node]).abs() > kernel.axis.rounding(position);
                out.position[node] = position;
            } else {
                out.log_density[node] = f64::NEG_INFINITY;
            }
        }
    });
    if !has_moved {
        return Ok(Prediction::PushedForward {
            density: belief.clone(),
            back: LabelMap::NONE,
        });
    }
    let mut moved = moved.ok_or_else(|| not_finite(model))?;
    (moved.kinks, moved.may_be_heavy) = (kinks, belief.may_be_heavy);
    let back = moved.spread_labels();
    Ok(Prediction::PushedForward {
        density: moved,
        back,
    })
}

/// What is known of a prediction before it is fitted.
struct PredictionFit {
    sketch: PredictionSketch,
    kinks: Vec<Kink>,
    /// The mean relative error of the belief before.
    mean_error: f64,
    accuracy: AccuracyTarget,
}

impl PredictionFit {
    fn tabulate(
        self,
        model: &RowModel<'_>,
        kernel: &Kernel,
        density: &mut dyn FnMut(f64) -> Integral,
    ) -> Result<Prediction> {
        self.fit(kernel, density).ok_or_else(|| not_finite(model))
    }

    fn fit(self, kernel: &Kernel, density: &mut dyn FnMut(f64) -> Integral) -> Option<Prediction> {
        let (accuracy, mixing) = (self.accuracy, self.sketch.mixing);
        let spans = self.sketch.spans(self.kinks.iter().map(|kink| kink.label));
        let fit = Fit {
            accuracy,
            tolerance: accuracy.piecewise_tolerance(mixing),
            axis: kernel.axis,
            is_mapped: false,
        };
        let mut belief = fit.run(&spans, &mut |targets, out| {
            let mut noise_levels = [0.0; NODES];
            out.position = *targets;
            kernel.axis.to_states(&mut out.position);
            for (node, &target) in targets.iter().enumerate() {
                let integral = density(target);
                let forgotten = mixing * integral.inherited.min(self.mean_error);
                out.log_density[node] = integral.log_value;
                out.error[node] = integral.inherited - forgotten + integral.own;
                noise_levels[node] = integral.own + integral.rounding;
            }
            out.set_noise_level(&noise_levels);
        })?;
        belief.kinks.extend(self.kinks);
        belief.may_be_heavy = self.sketch.reaches_horizon;
        if kernel.family != Family::Uniform {
            belief.mark_ends_as_cut();
        }
        belief
            .normalise_prediction()
            .then_some(Prediction::Convolved {
                density: belief,
                mixing,
                cut_depth: f64::INFINITY,
            })
    }
}
