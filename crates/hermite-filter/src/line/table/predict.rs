//! Moving a belief to the next row, by tables.

use state_space::{ErrorKind, Result};

use super::chebyshev::{self, Block, NODES, Span};
use super::convolution::{Convolution, Integral, sum_over_nodes};
use super::fit::Fit;
use super::outline::Outline;
use super::{Kink, Samples, Table, landmarks};
use crate::line::effort::Effort;
use crate::line::kernel::{Family, Kernel};
use crate::line::level::{Point, Relabel, Shape};
use crate::line::row_model::RowModel;

/// A jump in a higher derivative than this is left for the fit to find.
const HIGHEST_KINK: i32 = 7;
/// The most kinks followed from row to row.
const KINK_BUDGET: usize = 96;

/// The belief at a row before its observations.
pub(crate) enum Prediction {
    /// After noise that wipes out the share `mixing` of earlier errors.
    Spread {
        table: Table,
        mixing: f64,
    },
    /// After a move without noise, with the way back to the labels before it.
    Carried {
        table: Table,
        back: Relabel,
    },
    Points(Vec<Point>),
}

pub(crate) fn predict(
    model: &mut RowModel<'_>,
    before: &Shape,
    effort: Effort,
) -> Result<Prediction> {
    match before {
        Shape::Table(table) => from_table(model, table, effort),
        Shape::Lattice(lattice) => from_points(model, lattice.points(), true, effort),
        Shape::Points(points) => from_points(model, points.clone(), false, effort),
    }
}

fn from_points(
    model: &mut RowModel<'_>,
    mut points: Vec<Point>,
    is_lattice: bool,
    effort: Effort,
) -> Result<Prediction> {
    let mut kernel = Kernel::default();
    kernel.fill(
        model,
        &points
            .iter()
            .map(|point| point.position)
            .collect::<Vec<_>>(),
    );
    let invalid = || {
        points
            .iter()
            .enumerate()
            .filter(|(index, _)| !kernel.is_valid(*index))
    };
    let lost: f64 = invalid().map(|(_, point)| point.weight).sum();
    if let Some((_, point)) = invalid().next().filter(|_| lost > effort.tolerance) {
        return Err(model.undefined(model.move_entry(), point.position, lost));
    }
    let valid: Vec<usize> = (0..points.len())
        .filter(|&index| kernel.is_valid(index))
        .collect();
    if valid.iter().all(|&index| kernel.is_noiseless(index)) {
        let moved = |&index: &usize| Point {
            position: kernel.state_at_centre(index),
            ..points[index]
        };
        return Ok(Prediction::Points(valid.iter().map(moved).collect()));
    }
    if !is_lattice && valid.iter().any(|&index| kernel.is_noiseless(index)) {
        let requirement = "noise that is zero for all of the possible states or for none";
        return Err(model.error_in(model.move_entry(), ErrorKind::Unsupported { requirement }));
    }
    points
        .iter_mut()
        .for_each(|point| point.weight /= 1.0 - lost);
    let log_weights: Vec<f64> = points.iter().map(|point| point.weight.ln()).collect();
    let errors: Vec<f64> = points.iter().map(|point| point.error).collect();
    let outline = Outline::new(&kernel, &log_weights, &log_weights, effort);
    let order = kernel.family.roughness().filter(|_| !is_lattice);
    let marks = valid
        .iter()
        .flat_map(|&index| (0..kernel.mark_count()).map(move |mark| (mark, index)));
    let kinks = marks
        .filter_map(|(mark, index)| {
            Some(Kink {
                label: kernel.mark(mark, index),
                order: order?,
            })
        })
        .collect();
    let mut terms = log_weights.clone();
    let mean_error = points.iter().map(|point| point.weight * point.error).sum();
    let spread = Spreading {
        outline,
        kinks,
        mean_error,
        effort,
    };
    spread.tabulate(model, &kernel, &mut |target| {
        terms.copy_from_slice(&log_weights);
        kernel.add_to(target, 0..terms.len(), &mut terms);
        sum_over_nodes(&mut terms, &errors, is_lattice)
    })
}

/// The moves from the nodes of some spans of a table, with each node's log-density and log-mass.
fn survey(model: &mut RowModel<'_>, table: &Table, spans: &[Span]) -> (Kernel, Vec<f64>, Vec<f64>) {
    let (mut kernel, mut samples) = (Kernel::default(), Samples::default());
    let (mut log_densities, mut log_masses) = (Vec::new(), Vec::new());
    let log_weights = chebyshev::weights().map(f64::ln);
    for span in spans {
        table.sample(&span.nodes(), &mut samples);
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

fn from_table(model: &mut RowModel<'_>, table: &Table, effort: Effort) -> Result<Prediction> {
    let mut switches = landmarks::find(table.spans(), false, &mut |labels, out| {
        model.move_switches(&table.positions(labels), out);
    });
    let spans = chebyshev::cut(table.spans(), switches.roots.iter().copied());
    let (kernel, ..) = survey(model, table, &spans);
    let restricted = (0..kernel.len())
        .find(|&index| !kernel.is_valid(index))
        .map(|index| {
            let state = table.position(spans[index / NODES].nodes()[index % NODES]);
            where_defined(model, table, &spans, state, effort)
        });
    let restricted = restricted.transpose()?;
    let (table, spans) = restricted
        .as_ref()
        .map_or((table, spans), |table| (table, table.spans().collect()));
    let mut kinks = table.kinks.clone();
    kinks.extend(
        switches
            .roots
            .drain(..)
            .map(|label| Kink { label, order: 1 }),
    );
    if (0..kernel.len()).all(|index| !kernel.is_valid(index) || kernel.is_noiseless(index)) {
        return carry(model, table, &spans, kinks, effort);
    }

    let mut probe = Kernel::default();
    let turns = landmarks::find(spans.iter().copied(), true, &mut |labels, out| {
        probe.fill(model, &table.positions(labels));
        for mark in 0..probe.mark_count() {
            out.extend((0..labels.len()).map(|index| probe.mark(mark, index)));
        }
    });
    let spans = chebyshev::cut(turns.spans, turns.turns.iter().copied());
    kinks.extend(turns.turns.iter().map(|&label| Kink { label, order: -1 }));
    let (kernel, log_densities, log_masses) = survey(model, table, &spans);
    let outline = Outline::new(&kernel, &log_densities, &log_masses, effort);
    let kinks = images(model, table, &kinks, &mut probe);
    let mean_error = table.quadrature().average(|_, error| error);
    let tolerance = effort.table_tolerance(outline.mixing);
    let spread = Spreading {
        outline,
        kinks,
        mean_error,
        effort,
    };
    let (density, position) = (
        &mut |labels: &Block, out: &mut Samples| table.sample(labels, out),
        &|label| table.position(label),
    );
    let mut convolution = Convolution::new(Some(model), density, position, &spans, tolerance);
    let mut spread = spread.fit(&kernel, &mut |target| convolution.to(target));
    if let Some(Prediction::Spread {
        table: predicted, ..
    }) = &mut spread
    {
        predicted.may_be_heavy |= table.may_be_heavy;
    }
    spread.ok_or_else(|| not_finite(model))
}

fn not_finite(model: &RowModel<'_>) -> state_space::Error {
    model.error_in(
        model.move_entry(),
        ErrorKind::NotFinite {
            quantity: "the predicted density",
        },
    )
}

/// The part of a table from which the move is defined, if little enough is lost. It is undefined at `state`.
fn where_defined(
    model: &mut RowModel<'_>,
    table: &Table,
    spans: &[Span],
    state: f64,
    effort: Effort,
) -> Result<Table> {
    let mut kernel = Kernel::default();
    let mut part = |keeps_valid: bool| {
        Fit::like(table, effort, effort.table_tolerance(0.0)).run(spans, &mut |labels, out| {
            table.sample(labels, out);
            kernel.fill(model, &out.position);
            for node in (0..NODES).filter(|&node| kernel.is_valid(node) != keeps_valid) {
                out.log_density[node] = f64::NEG_INFINITY;
            }
        })
    };
    let lost = part(false).map_or(0.0, |lost| lost.quadrature().log_mass().exp());
    match part(true).filter(|_| lost <= effort.tolerance) {
        Some(mut kept) => {
            kept.inherit(table);
            kept.normalise();
            Ok(kept)
        }
        None => Err(model.undefined(model.move_entry(), state, lost)),
    }
}

/// Where the kinks of a belief lie after a move whose own law has a kink or an edge.
fn images(
    model: &mut RowModel<'_>,
    table: &Table,
    kinks: &[Kink],
    kernel: &mut Kernel,
) -> Vec<Kink> {
    let mut images = Vec::new();
    for kink in kinks {
        kernel.fill(model, &[table.position(kink.label)]);
        let order = kernel
            .family
            .roughness()
            .map_or(i32::MAX, |roughness| kink.order + roughness + 1);
        if order <= HIGHEST_KINK && kernel.is_valid(0) {
            images.extend((0..kernel.mark_count()).map(|mark| Kink {
                label: kernel.mark(mark, 0),
                order,
            }));
        }
    }
    images.sort_by_key(|kink| kink.order);
    images.truncate(KINK_BUDGET);
    images
}

/// Moves a table's positions, without noise.
fn carry(
    model: &mut RowModel<'_>,
    table: &Table,
    spans: &[Span],
    kinks: Vec<Kink>,
    effort: Effort,
) -> Result<Prediction> {
    let (mut kernel, mut has_moved) = (Kernel::default(), false);
    let fit = Fit {
        is_mapped: true,
        ..Fit::like(table, effort, effort.table_tolerance(0.0))
    };
    let moved = fit.run(spans, &mut |labels, out| {
        table.sample(labels, out);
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
        return Ok(Prediction::Carried {
            table: table.clone(),
            back: Relabel::NONE,
        });
    }
    let mut moved = moved.ok_or_else(|| not_finite(model))?;
    (moved.kinks, moved.may_be_heavy) = (kinks, table.may_be_heavy);
    let back = moved.spread_labels();
    Ok(Prediction::Carried { table: moved, back })
}

/// What is known of a prediction before it is tabulated.
struct Spreading {
    outline: Outline,
    kinks: Vec<Kink>,
    /// The mean relative error of the belief before.
    mean_error: f64,
    effort: Effort,
}

impl Spreading {
    fn tabulate(
        self,
        model: &RowModel<'_>,
        kernel: &Kernel,
        density: &mut dyn FnMut(f64) -> Integral,
    ) -> Result<Prediction> {
        self.fit(kernel, density).ok_or_else(|| not_finite(model))
    }

    fn fit(self, kernel: &Kernel, density: &mut dyn FnMut(f64) -> Integral) -> Option<Prediction> {
        let (effort, mixing) = (self.effort, self.outline.mixing);
        let spans = self.outline.spans(self.kinks.iter().map(|kink| kink.label));
        let fit = Fit {
            effort,
            tolerance: effort.table_tolerance(mixing),
            axis: kernel.axis,
            is_mapped: false,
        };
        let mut table = fit.run(&spans, &mut |targets, out| {
            let mut jitters = [0.0; NODES];
            out.position = *targets;
            kernel.axis.to_states(&mut out.position);
            for (node, &target) in targets.iter().enumerate() {
                let integral = density(target);
                let forgotten = mixing * integral.inherited.min(self.mean_error);
                out.log_density[node] = integral.log_value;
                out.error[node] = integral.inherited - forgotten + integral.own;
                jitters[node] = integral.own + integral.rounding;
            }
            out.set_jitter(&jitters);
        })?;
        table.kinks.extend(self.kinks);
        table.may_be_heavy = self.outline.reaches_horizon;
        if kernel.family != Family::Uniform {
            table.mark_ends_as_cut();
        }
        table
            .close_prediction()
            .then_some(Prediction::Spread { table, mixing })
    }
}
