//! The Chapman–Kolmogorov prediction of a piecewise density or of atoms, or without noise their push-forward.

use state_space::{Error, ErrorKind, Result, Values};

use super::breakpoints::transition_spans;
use super::chebyshev::{self, Block, NODES, Span};
use super::convolution::Convolution;
use super::critical_points;
use super::density::{Kink, LabelMap, PiecewiseLogDensity, Samples};
use super::fit::Fit;
use super::integral::{Integral, sum_over_nodes};
use super::quadrature::unexplained_mass;
use super::sketch::PredictionSketch;
use super::trimming::{Trimming, mass_outside};
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::atoms::{Atom, reweigh};
use crate::one_state::model::kernel::Kernel;
use crate::one_state::model::row::RowModel;

/// A jump in a higher derivative than this is left for the fit to find.
const HIGHEST_KINK: i32 = 7;
/// Margin: the relative error that a panel's own rule may leave in the mass beyond a trimmed prediction.
const OUTSIDE_ERROR: f64 = 1e-4;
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

/// A normalised prediction, with the logarithm of the mass that its kernel's weights gave it, unless that is 0.
type Weighted = Result<Option<(Prediction, f64)>>;

/// The prediction from atoms, which if `is_grid` are the nodes of a point-mass grid.
pub(crate) fn from_atoms(
    model: &mut RowModel<'_>,
    mut atoms: Vec<Atom>,
    is_grid: bool,
    accuracy: AccuracyTarget,
) -> Weighted {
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
        let mut moved: Vec<Atom> = valid.iter().map(moved).collect();
        let logs: Vec<f64> = valid
            .iter()
            .map(|&index| atoms[index].weight.ln() + kernel.log_weight(index))
            .collect();
        return Ok(reweigh(&mut moved, &logs).map(|log_mass| (Prediction::Atoms(moved), log_mass)));
    }
    if !is_grid && valid.iter().any(|&index| kernel.is_noiseless(index)) {
        let requirement = "noise that is zero for all of the possible states or for none";
        return Err(model.error_in(
            model.transition_entry(),
            ErrorKind::Unsupported { requirement },
        ));
    }
    atoms.iter_mut().for_each(|atom| atom.weight /= 1.0 - lost);
    let mut log_weights: Vec<f64> = atoms.iter().map(|atom| atom.weight.ln()).collect();
    let errors: Vec<f64> = atoms.iter().map(|atom| atom.error).collect();
    let sketch = PredictionSketch::new(&kernel, &log_weights, &log_weights, accuracy);
    (log_weights.iter_mut().enumerate()).for_each(|(index, log)| *log += kernel.log_weight(index));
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
    let fit = PredictionFit::new(model, sketch, kinks, mean_error, accuracy);
    let fitted = fit.fit(&kernel, None, &mut |target| {
        terms.copy_from_slice(&log_weights);
        kernel.add_to(target, 0..terms.len(), &mut terms);
        sum_over_nodes(&mut terms, &errors, is_grid)
    });
    unless_lost(model, &kernel, fitted)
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
) -> Weighted {
    let (spans, switches) = transition_spans(model, belief, accuracy);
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
    kinks.extend(switches.into_iter().map(|label| Kink { label, order: 1 }));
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
    let tolerance = accuracy.piecewise_tolerance(sketch.mixing * model.scratch.regime_mixing);
    let fit = PredictionFit::new(model, sketch, kinks, mean_error, accuracy);
    let trimming = Trimming::new(model, &kernel, &fit.spans, accuracy);
    let density = Box::new(|labels: &Block, out: &mut Samples| belief.sample(labels, out));
    let position = Box::new(|label| belief.position(label));
    let mut convolution = Convolution::new(Some(model), density, position, &spans, tolerance);
    let mut fitted = fit.fit(
        &kernel,
        trimming
            .as_ref()
            .map(|trimming| (trimming, &log_masses[..])),
        &mut |target| convolution.to(target),
    );
    drop(convolution);
    if let Some((Prediction::Convolved { density, .. }, _)) = &mut fitted {
        density.may_be_heavy |= belief.may_be_heavy;
    }
    unless_lost(model, &kernel, fitted)
}

/// A term of a sum may have no mass, which the sum's total checks. A whole prediction must have some.
fn unless_lost(
    model: &RowModel<'_>,
    kernel: &Kernel,
    fitted: Option<(Prediction, f64)>,
) -> Weighted {
    if fitted.is_none() && !kernel.is_weighted {
        return Err(not_finite(model));
    }
    Ok(fitted)
}

pub(crate) fn not_finite(model: &RowModel<'_>) -> Error {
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
) -> Weighted {
    let (mut kernel, mut has_moved) = (Kernel::default(), false);
    let mut log_weights = (f64::INFINITY, f64::NEG_INFINITY);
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
                out.log_density[node] += kernel.log_weight(node);
                log_weights = (
                    log_weights.0.min(kernel.log_weight(node)),
                    log_weights.1.max(kernel.log_weight(node)),
                );
            } else {
                out.log_density[node] = f64::NEG_INFINITY;
            }
        }
    });
    if !has_moved && log_weights.0 == log_weights.1 {
        let (density, back) = (belief.clone(), LabelMap::NONE);
        return Ok(
            Some((Prediction::PushedForward { density, back }, log_weights.0))
                .filter(|_| moved.is_some()),
        );
    }
    let pushed = moved.map(|mut density| {
        (density.kinks, density.may_be_heavy) = (kinks, belief.may_be_heavy);
        let log_mass = if kernel.is_weighted {
            density.normalise().0
        } else {
            0.0
        };
        if kernel.is_weighted && matches!(kernel.centres(), Values::Uniform(_)) {
            let error = density.quadrature().average(|_, error| error);
            return (
                Prediction::Atoms(vec![Atom {
                    error,
                    ..Atom::certain(kernel.state_at_centre(0))
                }]),
                log_mass,
            );
        }
        let back = density.spread_labels();
        (Prediction::PushedForward { density, back }, log_mass)
    });
    unless_lost(model, &kernel, pushed)
}

/// What is known of a prediction before it is fitted.
struct PredictionFit {
    sketch: PredictionSketch,
    spans: Vec<Span>,
    kinks: Vec<Kink>,
    /// The mean relative error of the belief before.
    mean_error: f64,
    regime_mixing: f64,
    accuracy: AccuracyTarget,
}

impl PredictionFit {
    fn new(
        model: &RowModel<'_>,
        sketch: PredictionSketch,
        kinks: Vec<Kink>,
        mean_error: f64,
        accuracy: AccuracyTarget,
    ) -> Self {
        let (spans, regime_mixing) = (
            sketch.spans(kinks.iter().map(|kink| kink.label)),
            model.scratch.regime_mixing,
        );
        Self {
            sketch,
            spans,
            kinks,
            mean_error,
            regime_mixing,
            accuracy,
        }
    }

    /// A `trimming` comes with the logarithm of the mass of each of the kernel's transitions.
    fn fit(
        self,
        kernel: &Kernel,
        trimming: Option<(&Trimming, &[f64])>,
        density: &mut dyn FnMut(f64) -> Integral,
    ) -> Option<(Prediction, f64)> {
        let (accuracy, mixing) = (self.accuracy, self.sketch.mixing * self.regime_mixing);
        let spans = trimming.map_or(&self.spans[..], |(trimming, _)| {
            trimming.kept(&self.spans, self.sketch.width, density)
        });
        let trimming = trimming.filter(|_| spans.len() < self.spans.len());
        let fit = Fit {
            accuracy,
            tolerance: accuracy.piecewise_tolerance(mixing),
            axis: kernel.axis,
            is_mapped: false,
        };
        let mut belief = fit.run(spans, &mut |targets, out| {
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
        belief.mark_ends_as_cut(self.sketch.is_cut);
        let (extent, limits) = (belief.extent(), kernel.limits(0));
        let edges = [limits.0, limits.1]
            .into_iter()
            .filter(|limit| (extent.low..=extent.high).contains(limit));
        belief
            .kinks
            .extend(edges.map(|label| Kink { label, order: 0 }));
        let (log_mass, cut_depth) = match trimming {
            None if kernel.is_weighted => (belief.normalise().0, f64::INFINITY),
            None => (belief.normalise_prediction().then_some(0.0)?, f64::INFINITY),
            Some((trimming, log_masses)) => {
                // The panels' rule gives the masses only roughly, so its own error excuses a little.
                let (quadrature, total) = (
                    belief.quadrature(),
                    log_masses.iter().map(|log| log.exp()).sum::<f64>(),
                );
                let outside = mass_outside(kernel, log_masses, extent);
                let excused = quadrature.average(|_, error| error)
                    + (total - 1.0).abs()
                    + OUTSIDE_ERROR * outside;
                belief.add_error(unexplained_mass(
                    (quadrature.log_mass().exp() + outside).ln(),
                    excused,
                ));
                (0.0, trimming.depth)
            }
        };
        log_mass.is_finite().then_some((
            Prediction::Convolved {
                density: belief,
                mixing,
                cut_depth,
            },
            log_mass,
        ))
    }
}
