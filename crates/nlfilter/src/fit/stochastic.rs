//! The maximum of a likelihood that is known only with random noise, by response surfaces.
//!
//! Each round evaluates a design of points about a standard error apart, with independent noise, and fits
//! a quadratic to all points nearby by least squares. The residuals tell how well the maximum is placed.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::derivatives::decompose;
use super::likelihood::{Evaluation, Request};
use super::objective::{Objective, Point};
use super::optimum::Optimum;
use crate::Result;

const MOST_ROUNDS: u64 = 40;

/// The rounds that may be spent at the maximum on placing it better.
const MOST_REFINEMENTS: usize = 8;

/// The noise in the maximum's place, in standard errors, that is aimed at.
const AIM: f64 = 0.05;

/// The noise that is still called converged. It adds 3% to a standard error.
const ACCEPTABLE: f64 = 0.25;

/// The longest semi-axis of a design along a logarithmic axis.
const WIDEST: f64 = 1.0;

/// A quadratic in the coordinates of a design.
struct Surface {
    gradient: DVector<f64>,
    hessian: DMatrix<f64>,
    /// The covariance of the gradient's noise.
    uncertainty: DMatrix<f64>,
}

/// Searches from `start`. The Hessian of a smooth approximation, if there is one, shapes the first design.
pub(super) fn maximise(
    objective: &Objective<'_>,
    start: Point,
    hessian: Option<&DMatrix<f64>>,
) -> Result<Optimum> {
    let (count, observer) = (start.position.len(), objective.space.observer);
    // A design must bend the cost by well over its noise, and no further than it is quadratic.
    let radius = (4.0 * start.pass.error.unwrap_or(0.5))
        .sqrt()
        .clamp(0.8, 2.5);
    let mut frame = first_frame(objective, &start, hessian, radius);
    let (mut centre, mut seen) = (start, Vec::<(DVector<f64>, f64)>::new());
    let (mut refinements, mut blur, mut hessian) = (0, f64::INFINITY, DMatrix::zeros(count, count));
    for round in 1..=MOST_ROUNDS {
        observer.check()?;
        let status = format_args!("round {round}, log-likelihood {:.2}", centre.pass.total);
        observer.progress(None, &status);
        narrow(objective, &mut frame);
        let at = |offset: &DVector<f64>, number: usize| {
            let request = Request {
                replicate: (round << 20) + number as u64,
                ..centre.within(30)
            };
            objective.at(centre.after(&(&frame * offset)), request).ok()
        };
        let design = design(count, round);
        let points = design
            .par_iter()
            .enumerate()
            .filter_map(|(i, it)| at(it, i));
        let points: Vec<Point> = points.collect();
        seen.extend(
            points
                .iter()
                .map(|it| (it.position.clone().into(), it.cost)),
        );
        let inverse = frame
            .clone()
            .try_inverse()
            .filter(|_| 4 * points.len() >= 3 * design.len());
        let Some((surface, inverse)) =
            inverse.and_then(|it| Some((regress(&seen, &centre, &it)?, it)))
        else {
            frame *= 0.4;
            continue;
        };
        let eigen = decompose(surface.hessian.clone());
        let bend = radius * radius;
        // A direction that is level within the noise gets a short step, and a wider design.
        let bends = eigen.eigenvalues.map(|it| it.abs().max(0.2 * bend));
        let along = |sizes: DVector<f64>| &eigen.eigenvectors * DMatrix::from_diagonal(&sizes);
        let whitening = along(bends.map(|it| it.sqrt().recip()));
        let step = -(&whitening * whitening.tr_mul(&surface.gradient));
        hessian = inverse.tr_mul(&(&surface.hessian * &inverse));
        let is_shaped = bends.max() < 4.0 * bend && (bends.min() > 0.25 * bend || refinements > 1);
        let noise = whitening.tr_mul(&(&surface.uncertainty * &whitening));
        let gain = -0.5 * step.dot(&surface.gradient);
        let is_near = step.norm() < 0.5 || gain < 0.05;
        blur = if is_near {
            noise.diagonal().max().sqrt()
        } else {
            f64::INFINITY
        };
        refinements += usize::from(is_near);
        let shortened = &step * (3.0 / step.norm()).min(1.0);
        let trial = |times: f64| at(&(&shortened * times), design.len() + times as usize);
        let mut next = trial(1.0).filter(|it| it.cost < centre.cost + 2.0 * bend);
        for times in [2.0, 4.0, 8.0].into_iter().filter(|_| step.norm() > 3.0) {
            match trial(times).filter(|it| next.as_ref().is_some_and(|best| it.cost < best.cost)) {
                Some(further) => next = Some(further),
                None => break,
            }
        }
        frame = match next {
            Some(_) => &frame * along(bends.map(|it| (bend / it).sqrt().max(0.1))),
            None => &frame * 0.5,
        };
        centre = next.unwrap_or(centre);
        if (is_shaped && blur < AIM) || refinements == MOST_REFINEMENTS {
            break;
        }
    }
    let levels = levels(objective, &centre, &hessian);
    observer.check()?;
    Ok(Optimum {
        here: centre,
        hessian,
        scores: Vec::new(),
        levels,
        has_converged: blur < ACCEPTABLE,
    })
}

/// The semi-axes of the first design, as columns.
fn first_frame(
    objective: &Objective<'_>,
    start: &Point,
    hessian: Option<&DMatrix<f64>>,
    radius: f64,
) -> DMatrix<f64> {
    let covariance = hessian.and_then(|it| it.clone().cholesky()?.inverse().cholesky());
    covariance.map_or_else(
        || DMatrix::from_diagonal(&super::derivatives::first_scales(objective, start).into()),
        |factor| factor.unpack() * radius,
    )
}

fn narrow(objective: &Objective<'_>, frame: &mut DMatrix<f64>) {
    for (mut row, axis) in frame.row_iter_mut().zip(objective.space.axes) {
        if axis.is_bounded() {
            row *= (WIDEST / row.norm()).min(1.0);
        }
    }
}

/// Points on the unit sphere that determine a quadratic with some to spare, and its centre twice.
fn design(count: usize, round: u64) -> Vec<DVector<f64>> {
    let unit = |axis: usize| DVector::from_fn(count, |i, _| f64::from(i == axis));
    let turn = if round.is_multiple_of(2) { 1.0 } else { -1.0 };
    let diagonal = |i, j| (unit(i) + unit(j) * turn) / 2_f64.sqrt();
    let diagonals = (0..count).flat_map(|i| (0..i).map(move |j| diagonal(i, j)));
    let halves = (0..count).map(unit).chain(diagonals);
    let halves = halves.chain([DVector::zeros(count)]);
    halves.flat_map(|point| [-&point, point]).collect()
}

/// Fits a quadratic to the costs near the design whose coordinates `inverse` gives.
fn regress(
    seen: &[(DVector<f64>, f64)],
    centre: &Point,
    inverse: &DMatrix<f64>,
) -> Option<Surface> {
    let (count, origin) = (
        inverse.nrows(),
        DVector::from_column_slice(&centre.position),
    );
    let near = seen
        .iter()
        .map(|(at, cost)| (inverse * (at - &origin), cost - centre.cost));
    let near: Vec<_> = near.filter(|(at, _)| at.norm() < 1.5).collect();
    let pairs: Vec<_> = (0..count)
        .flat_map(|i| (0..=i).map(move |j| (i, j)))
        .collect();
    let terms = DMatrix::from_fn(near.len(), 1 + count + pairs.len(), |point, term| {
        let at = &near[point].0;
        match term.checked_sub(count).map(|term| pairs.get(term)) {
            None => at[term],
            Some(Some(&(i, j))) => at[i] * at[j] * if i == j { 0.5 } else { 1.0 },
            Some(None) => 1.0,
        }
    });
    let spare = near.len().checked_sub(terms.ncols()).filter(|&it| it > 0)?;
    let costs = DVector::from_iterator(near.len(), near.iter().map(|(_, cost)| *cost));
    let spread = terms.tr_mul(&terms).cholesky()?.inverse();
    let fitted = &spread * terms.tr_mul(&costs);
    // The stated error counts as two more residuals, since a few alone may be small by chance.
    let stated = centre.pass.error.unwrap_or(1.0).powi(2);
    let variance = ((costs - terms * &fitted).norm_squared() + 2.0 * stated) / (spare + 2) as f64;
    let mut hessian = DMatrix::zeros(count, count);
    for (&(i, j), &value) in pairs.iter().zip(fitted.iter().skip(count)) {
        (hessian[(i, j)], hessian[(j, i)]) = (value, value);
    }
    Some(Surface {
        gradient: fitted.rows(0, count).into(),
        hessian,
        uncertainty: spread.view((0, 0), (count, count)) * variance,
    })
}

/// The sides of each logarithmic axis on which a factor of 1000 changes the cost by no more than noise.
fn levels(objective: &Objective<'_>, here: &Point, hessian: &DMatrix<f64>) -> Vec<[bool; 2]> {
    let noise = 3.0 * here.pass.error.unwrap_or(0.5);
    let sides = |index: usize| {
        let is_flat = objective.space.axes[index].is_bounded() && hessian[(index, index)] < 0.5;
        let there = |by| objective.at(here.moved(&[(index, by)]), here.within(30));
        [-7.0, 7.0].map(|by| is_flat && there(by).is_ok_and(|it| it.cost < here.cost + noise))
    };
    (0..here.position.len()).map(sides).collect()
}

/// The logarithm of the mean of independent likelihoods, as many as bring its error to 0.03, up to 16.
pub(super) fn averaged(
    evaluate: &(dyn Fn(Request<'_>) -> Result<Evaluation> + Sync),
) -> Result<Evaluation> {
    let first = evaluate(Request::default())?;
    let wanted = first.error.map_or(1.0, |error| (error / 0.03).powi(2));
    let replicate = |replicate| {
        evaluate(Request {
            replicate,
            ..Request::default()
        })
    };
    let others = (1..wanted.clamp(1.0, 16.0) as u64)
        .into_par_iter()
        .map(replicate);
    let mut all: Vec<Evaluation> = others.collect::<Result<_>>()?;
    all.insert(0, first);
    let count = all.len() as f64;
    let largest = all.iter().map(|it| it.total).fold(f64::MIN, f64::max);
    let mean = |part: &dyn Fn(&Evaluation) -> f64| all.iter().map(part).sum::<f64>() / count;
    let total = largest + mean(&|it| (it.total - largest).exp()).ln();
    let stated = mean(&|it| it.error.unwrap_or(0.0).powi(2));
    let seen = mean(&|it| (it.total - total).powi(2));
    // The logarithm of a noisy mean is low by half its variance.
    let variance = stated.max(seen).exp_m1() / count;
    let error = variance.ln_1p().sqrt().max(0.5 * variance.ln_1p());
    let first = all.swap_remove(0);
    Ok(Evaluation {
        total,
        error: first.error.map(|_| error),
        ..first
    })
}
