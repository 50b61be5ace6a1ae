//! Conditioning a predicted table, or points, on a row's observations.

use state_space::{EntryId, Error, ErrorKind, Faults, Result, Stage};

use super::chebyshev::{self, NODES, Span, largest};
use super::fit::Fit;
use super::predict::Prediction;
use super::{Kink, Table, landmarks};
use crate::line::effort::Effort;
use crate::line::level::{Level, Link, Moments, Point, Relabel, Report, Shape};
use crate::line::row_model::RowModel;
use crate::line::sensor::ExactObservation;

pub(crate) fn update(
    model: &mut RowModel<'_>,
    prediction: Prediction,
    effort: Effort,
) -> Result<Level> {
    let (prior, mixing, back) = match prediction {
        Prediction::Spread { table, mixing } => (table, mixing, None),
        Prediction::Carried { table, back } => (table, 0.0, Some(back)),
        Prediction::Points(points) => {
            let (points, report) = update_points(model, points, effort)?;
            return Ok(Level {
                shape: Shape::Points(points),
                link: Link::Carried(Relabel::NONE),
                report,
            });
        }
    };
    let (shape, report) = update_table(model, &prior, effort, mixing)?;
    let link = back.map_or_else(|| Link::Predicted(Box::new(prior)), Link::Carried);
    Ok(Level {
        shape,
        link,
        report: Report { mixing, ..report },
    })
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

fn update_points(
    model: &mut RowModel<'_>,
    mut points: Vec<Point>,
    effort: Effort,
) -> Result<(Vec<Point>, Report)> {
    let positions: Vec<f64> = points.iter().map(|point| point.position).collect();
    let mut logs: Vec<f64> = points.iter().map(|point| point.weight.ln()).collect();
    let faults = model.add_log_likelihood(&positions, &mut logs);
    let undefined = || {
        points
            .iter()
            .zip(&logs)
            .filter(|(_, log)| log.is_nan())
            .map(|(point, _)| point)
    };
    let lost: f64 = undefined().map(|point| point.weight).sum();
    if let (Some(entry), Some(point)) = (
        faults.undefined.filter(|_| lost > effort.tolerance),
        undefined().next(),
    ) {
        return Err(model.undefined(entry, point.position, lost));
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
        reweigh(&mut points, &logs).ok_or_else(|| impossible(model, faults.impossible))?;
    let log_likelihood = if model.row.is_observed() {
        log_mass
    } else {
        0.0
    };
    Ok(report_points(points, log_likelihood))
}

fn report_points(points: Vec<Point>, log_likelihood: f64) -> (Vec<Point>, Report) {
    let moments = Moments::of_points(&points);
    (
        points,
        Report {
            moments,
            log_likelihood,
            cut_depth: f64::INFINITY,
            rounding: rounding_of(moments),
            ..Report::default()
        },
    )
}

/// Gives points the normalised weights with these logarithms, drops those of none, and returns the
/// logarithm of the total. `None` if no weight is left.
pub(crate) fn reweigh(points: &mut Vec<Point>, logs: &[f64]) -> Option<f64> {
    let peak = logs
        .iter()
        .copied()
        .filter(|log| log.is_finite())
        .reduce(f64::max)?;
    for (point, log) in points.iter_mut().zip(logs) {
        // A point stays possible however unlikely it gets, as later rows may rule out the others.
        point.weight = if log.is_finite() {
            (log - peak).exp().max(1e-300)
        } else {
            0.0
        };
    }
    points.retain(|point| point.weight > 0.0);
    let total: f64 = points.iter().map(|point| point.weight).sum();
    points.iter_mut().for_each(|point| point.weight /= total);
    Some(peak + total.ln())
}

fn update_table(
    model: &mut RowModel<'_>,
    prior: &Table,
    effort: Effort,
    mixing: f64,
) -> Result<(Shape, Report)> {
    let mut report = Report {
        cut_depth: effort.table_depth(),
        ..Report::default()
    };
    if !model.row.is_observed() {
        report.moments = prior.moments(&prior.quadrature());
        report.rounding = rounding_of(report.moments);
        return Ok((Shape::Table(Box::new(prior.clone())), report));
    }
    let summit = prior.summit();
    let exact = model.exact_observation(&prior.positions(&summit.span.nodes()));
    if let Some(exact) = exact {
        let found = landmarks::find(prior.spans(), false, &mut |labels, out| {
            model.exact_gaps(exact, &prior.positions(labels), out)
        });
        if !found.has_flat_zero {
            let (points, report) = solve(model, prior, exact, &found.roots)?;
            return Ok((Shape::Points(points), report));
        }
    }
    let kinks = landmarks::find(prior.spans(), false, &mut |labels, out| {
        model.sensor_kinks(&prior.positions(labels), out)
    });
    let peaks = landmarks::find(prior.spans(), false, &mut |labels, out| {
        model.sensor_peaks(&prior.positions(labels), out)
    });
    let spans = chebyshev::cut(
        prior.spans(),
        kinks.roots.iter().chain(&peaks.roots).copied(),
    );

    let jitter = 4.0 * model.outlook(prior.position(summit.peak_label)).rounding;
    let fit = Fit::like(prior, effort, effort.table_tolerance(mixing));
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
        out.jitter = jitter
            + if prior.is_mapped() {
                (2.0 * f64::EPSILON * steepest).min(1e-3)
            } else {
                0.0
            };
    });
    if let Some(entry) = faults.undefined {
        let share = undefined_share(model, prior, &spans, fit);
        if share > effort.tolerance {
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
    let (outlook, moments) = (
        model.outlook(quadrature.mode.1),
        posterior.moments(&quadrature),
    );
    let surprise = outlook.ceiling + summit.peak - (posterior.summit().peak + log_likelihood);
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
        rounding_of(moments) + 0.5 * outlook.rounding + f64::EPSILON * log_likelihood.abs();
    Ok((
        Shape::Table(Box::new(posterior)),
        Report {
            moments,
            log_likelihood,
            ..report
        },
    ))
}

/// The prior's mass where the likelihood is undefined.
fn undefined_share(model: &mut RowModel<'_>, prior: &Table, spans: &[Span], fit: Fit) -> f64 {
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

/// The points that an exact observation allows, each weighted by the prior over the sensor's slope.
fn solve(
    model: &mut RowModel<'_>,
    prior: &Table,
    exact: ExactObservation,
    roots: &[f64],
) -> Result<(Vec<Point>, Report)> {
    let (mut points, mut logs) = (Vec::new(), Vec::new());
    for &label in roots {
        let room = prior.panel_near(label).span;
        let (slope, error) = slope_at(label, room, &mut |labels, out| {
            model.exact_gaps(exact, &prior.positions(labels), out)
        });
        let position = prior.position(label);
        points.push(Point {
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
        reweigh(&mut points, &logs).ok_or_else(|| impossible(model, Some(exact.entry)))?;
    let (points, mut report) = report_points(points, log_likelihood);
    // Even a lone point's error counts: it is that of the log-likelihood.
    report.moments.error = report
        .moments
        .error
        .max(points.iter().map(|point| point.weight * point.error).sum());
    Ok((points, report))
}

/// A function's slope at a label and its relative error, from ever closer polynomials within `room`.
fn slope_at(label: f64, room: Span, function: &mut landmarks::Functions<'_>) -> (f64, f64) {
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
