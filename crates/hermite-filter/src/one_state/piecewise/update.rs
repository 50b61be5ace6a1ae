//! Bayes' rule for a piecewise density or for atoms.

use state_space::{EntryId, Error, ErrorKind, Faults, Result, Stage};

use super::breakpoints::resolving_spans;
use super::chebyshev::{self, NODES, Span, largest};
use super::critical_points;
use super::density::{Kink, PiecewiseLogDensity};
use super::fit::Fit;
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::atoms::{Atom, reweigh};
use crate::one_state::model::likelihood::ExactObservation;
use crate::one_state::model::row::RowModel;
use crate::one_state::report::{Moments, RowReport};
use crate::roots::Functions;

/// A belief after a row's observations.
pub(crate) enum Posterior {
    Density(PiecewiseLogDensity),
    /// An exact observation leaves atoms.
    Atoms(Vec<Atom>),
}

fn impossible(model: &RowModel<'_>, entry: Option<EntryId>) -> Error {
    let first = EntryId {
        stage: Stage::Observation,
        index: 0,
    };
    model.error_in(entry.unwrap_or(first), ErrorKind::ImpossibleObservation)
}

/// The error, in widths, of rounding a state to a floating-point number.
fn rounding_of(moments: Moments) -> f64 {
    if moments.width > 0.0 {
        0.5 * f64::EPSILON * moments.mean.abs() / moments.width
    } else {
        0.0
    }
}

pub(crate) fn update_atoms(
    model: &mut RowModel<'_>,
    mut atoms: Vec<Atom>,
    accuracy: AccuracyTarget,
) -> Result<(Vec<Atom>, RowReport)> {
    let positions: Vec<f64> = atoms.iter().map(|atom| atom.position).collect();
    let mut logs: Vec<f64> = atoms.iter().map(|atom| atom.weight.ln()).collect();
    let faults = model.add_log_likelihood(&positions, &mut logs);
    let undefined = || {
        atoms
            .iter()
            .zip(&logs)
            .filter(|(_, log)| log.is_nan())
            .map(|(atom, _)| atom)
    };
    let lost: f64 = undefined().map(|atom| atom.weight).sum();
    if let (Some(entry), Some(atom)) = (
        faults.undefined.filter(|_| lost > accuracy.tolerance),
        undefined().next(),
    ) {
        return Err(model.undefined(entry, atom.position, lost));
    }
    if let Some(counts) = model.point_masses() {
        let most = counts
            .iter()
            .zip(&logs)
            .filter(|(_, log)| log.is_finite())
            .map(|(count, _)| *count)
            .max();
        logs.iter_mut()
            .zip(counts)
            .filter(|(_, count)| Some(**count) < most)
            .for_each(|(log, _)| *log = f64::NAN);
    }
    let log_mass =
        reweigh(&mut atoms, &logs).ok_or_else(|| impossible(model, faults.impossible))?;
    let log_likelihood = if model.row.is_observed() {
        log_mass
    } else {
        0.0
    };
    Ok(report_atoms(atoms, log_likelihood))
}

fn report_atoms(atoms: Vec<Atom>, log_likelihood: f64) -> (Vec<Atom>, RowReport) {
    let moments = Moments::of_atoms(&atoms);
    (
        atoms,
        RowReport {
            moments,
            log_likelihood,
            cut_depth: f64::INFINITY,
            rounding: rounding_of(moments),
            ..RowReport::default()
        },
    )
}

/// `mixing` is the share of earlier errors that the prediction's noise forgot.
pub(crate) fn update_density(
    model: &mut RowModel<'_>,
    prior: &PiecewiseLogDensity,
    accuracy: AccuracyTarget,
    mixing: f64,
) -> Result<(Posterior, RowReport)> {
    let mut report = RowReport {
        cut_depth: accuracy.piecewise_depth(),
        ..RowReport::default()
    };
    if !model.row.is_observed() {
        report.moments = prior.moments(&prior.quadrature());
        report.rounding = rounding_of(report.moments);
        return Ok((Posterior::Density(prior.clone()), report));
    }
    let (mode_panel, spans) = (
        prior.mode_panel(),
        resolving_spans(model, Stage::Observation, prior, accuracy),
    );
    let exact = model.exact_observation(&prior.positions(&mode_panel.span.nodes()));
    if let Some(exact) = exact {
        let found = critical_points::find(spans.iter().copied(), false, &mut |labels, out| {
            model.exact_residuals(exact, &prior.positions(labels), out)
        });
        if !found.has_flat_zero {
            let (atoms, report) = invert_exact_observation(model, prior, exact, &found.roots)?;
            return Ok((Posterior::Atoms(atoms), report));
        }
    }
    let kinks = critical_points::find(spans.iter().copied(), false, &mut |labels, out| {
        model.sensor_kinks(&prior.positions(labels), out)
    });
    let peaks = critical_points::find(spans.iter().copied(), false, &mut |labels, out| {
        model.sensor_peaks(&prior.positions(labels), out)
    });
    let spans = chebyshev::cut(spans, kinks.roots.iter().chain(&peaks.roots).copied());

    let noise_level = 4.0
        * model
            .likelihood_bound(prior.position(mode_panel.peak_label))
            .rounding;
    let fit = Fit::like(prior, accuracy, accuracy.piecewise_tolerance(mixing));
    let (mut faults, mut undefined_at, mut highest) = (Faults::default(), 0.0, f64::NEG_INFINITY);
    let posterior = fit.run(&spans, &mut |labels, out| {
        prior.sample(labels, out);
        let mut logs = [0.0; NODES];
        let found = model.add_log_likelihood(&out.position, &mut logs);
        (faults.undefined, faults.impossible) = (
            faults.undefined.or(found.undefined),
            faults.impossible.or(found.impossible),
        );
        let (top, mut steepest) = (largest(&logs), 0.0_f64);
        for (node, log) in logs.into_iter().enumerate() {
            undefined_at = if log.is_nan() {
                out.position[node]
            } else {
                undefined_at
            };
            out.log_density[node] += if log.is_nan() { f64::NEG_INFINITY } else { log };
            let step = (out.position[node] - out.position[node.max(1) - 1]).abs();
            let slope = (log - logs[node.max(1) - 1]).abs() / step;
            steepest = steepest.max(if slope.is_finite() {
                slope * out.position[node].abs()
            } else {
                0.0
            });
        }
        highest = highest.max(top);
        // Mapped positions are rounded on their own, however fine the labels are.
        out.noise_level = noise_level
            + if prior.is_mapped() {
                (2.0 * f64::EPSILON * steepest).min(1e-3)
            } else {
                0.0
            };
    });
    if let Some(entry) = faults.undefined {
        let share = undefined_share(model, prior, &spans, fit);
        if share > accuracy.tolerance {
            return Err(model.undefined(entry, undefined_at, share));
        }
    }
    let mut posterior = posterior.ok_or_else(|| impossible(model, faults.impossible))?;
    posterior
        .kinks
        .extend(kinks.roots.iter().map(|&label| Kink { label, order: 0 }));
    posterior.inherit(prior);
    let (log_likelihood, quadrature) = posterior.normalise();
    if !log_likelihood.is_finite() {
        return Err(impossible(model, faults.impossible));
    }
    posterior.may_be_heavy = posterior.heavy_tails(&quadrature).is_some();
    let (bound, moments) = (
        model.likelihood_bound(quadrature.mode.1),
        posterior.moments(&quadrature),
    );
    let surprise = bound.peak_log_likelihood.max(highest) + mode_panel.peak
        - (posterior.mode_panel().peak + log_likelihood);
    let mut ends = [0.0; 2];
    model.add_log_likelihood(
        &prior.positions(&[prior.extent().low, prior.extent().high]),
        &mut ends,
    );
    report.surprise = model
        .scratch
        .sensor
        .limit_surprise(surprise, ends, highest, log_likelihood);
    report.rounding =
        rounding_of(moments) + 0.5 * bound.rounding + f64::EPSILON * log_likelihood.abs();
    Ok((
        Posterior::Density(posterior),
        RowReport {
            moments,
            log_likelihood,
            ..report
        },
    ))
}

/// The prior's mass where the likelihood is undefined.
fn undefined_share(
    model: &mut RowModel<'_>,
    prior: &PiecewiseLogDensity,
    spans: &[Span],
    fit: Fit,
) -> f64 {
    let part = fit.run(spans, &mut |labels, out| {
        prior.sample(labels, out);
        let mut logs = [0.0; NODES];
        model.add_log_likelihood(&out.position, &mut logs);
        (0..NODES)
            .filter(|&node| !logs[node].is_nan())
            .for_each(|node| out.log_density[node] = f64::NEG_INFINITY);
    });
    part.map_or(0.0, |part| part.quadrature().log_mass().exp())
}

/// The atoms that an exact observation allows, each weighted by the prior over the sensor's slope.
fn invert_exact_observation(
    model: &mut RowModel<'_>,
    prior: &PiecewiseLogDensity,
    exact: ExactObservation,
    roots: &[f64],
) -> Result<(Vec<Atom>, RowReport)> {
    let (mut atoms, mut logs) = (Vec::new(), Vec::new());
    for &label in roots {
        let room = prior.panel_near(label).span;
        let (slope, error) = slope_at(label, room, &mut |labels, out| {
            model.exact_residuals(exact, &prior.positions(labels), out)
        });
        let position = prior.position(label);
        atoms.push(Atom {
            label,
            position,
            weight: 0.0,
            error: prior.error(label) + error,
        });
        logs.push(
            prior.log_density(label) - slope.abs().ln()
                + model.log_likelihood_without(exact.target, position),
        );
    }
    if logs.contains(&f64::INFINITY) {
        return Err(model.error_in(
            exact.entry,
            ErrorKind::NotFinite {
                quantity: "the observation's density",
            },
        ));
    }
    let log_likelihood =
        reweigh(&mut atoms, &logs).ok_or_else(|| impossible(model, Some(exact.entry)))?;
    let (atoms, mut report) = report_atoms(atoms, log_likelihood);
    // Even a lone atom's error counts: it is that of the log-likelihood.
    report.moments.error = report
        .moments
        .error
        .max(atoms.iter().map(|atom| atom.weight * atom.error).sum());
    Ok((atoms, report))
}

/// A function's slope at a label and its relative error, from ever closer polynomials within `room`.
fn slope_at(label: f64, room: Span, function: &mut Functions<'_>) -> (f64, f64) {
    let (mut values, mut best, mut previous) = (Vec::new(), (f64::NAN, f64::INFINITY), f64::NAN);
    for halvings in 0..24 {
        let radius = room.width() / f64::from(1 << halvings);
        let span = Span {
            low: room.low.max(label - radius),
            high: room.high.min(label + radius),
        };
        values.clear();
        function(&span.nodes(), &mut values);
        let curve = chebyshev::Interpolant::through(&values.as_chunks().0[0]);
        let slope = curve.slope((label - span.middle()) / span.radius()) / span.radius();
        let error = (slope / previous - 1.0).abs();
        if error < best.1 && span != room {
            best = (slope, error);
        }
        if best.1 < 1e-12 {
            break;
        }
        previous = slope;
    }
    if best.0.is_nan() { (0.0, 1.0) } else { best }
}
