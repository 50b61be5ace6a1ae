//! Bayes' rule on a grid: the product with the likelihood, its moments and their aliasing error.

use numerics::simd::{lanes, prelude::*};

use super::grid::PointMassGrid;
use super::vectors::{alternating_sum, load, neighbourhood, splat, starts, store};
use crate::one_state::report::Moments;

/// Margin: a peak of the log-likelihood that bends more than this between probes may be far higher than it looks.
pub(crate) const SHARP_SECOND_DIFFERENCE: f64 = 1.5;

/// Adds to the end nodes' errors the mass that lies beyond them, were it to keep falling as it does there.
///
/// Margin: that geometric series is doubled, for a tail that flattens, and cut at a thousand terms.
#[inline]
pub(crate) fn add_cut_tails(weights: &[f64], errors: &mut [f64]) {
    let last = weights.len() - 1;
    for (end, inner) in [(0, 1), (last, last - 1)] {
        let ratio = weights[end] / weights[inner];
        errors[end] += weights[end]
            * if ratio < 0.999 {
                2.0 / (1.0 - ratio)
            } else {
                2000.0
            };
    }
}

/// The highest log-likelihood, and whether it peaks anywhere too sharply for the nodes.
#[inline(always)]
pub(crate) fn scan<S: Simd>(simd: S, logs: &[f64]) -> (f64, bool) {
    let (mut highest, mut bend) = (
        splat(simd, logs[0].max(logs[logs.len() - 1])),
        splat(simd, 0.0),
    );
    for start in starts(simd, logs.len()) {
        let start = start.clamp(1, logs.len() - 1 - S::f64s::LEN);
        let (middle, rise, fall) = neighbourhood(simd, logs, start);
        highest = highest.max(middle);
        bend = (rise.simd_ge(0.0) & fall.simd_ge(0.0)).select(bend.max(rise + fall), bend);
    }
    (
        highest.reduce_max(),
        bend.reduce_max() > SHARP_SECOND_DIFFERENCE,
    )
}

/// Sums over a product, before it is normalised.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Product {
    pub mass: f64,
    /// The error that comes from the source's spacing.
    pub alias: f64,
    /// The highest density after the likelihood, and before.
    pub largest: f64,
    pub largest_factor: f64,
}

/// Turns a predicted density and its errors into masses times the likelihood, in units of the exponential of `highest`.
#[inline(always)]
pub(crate) fn condition<S: Simd>(
    simd: S,
    grid: &mut PointMassGrid,
    aliases: &[f64],
    logs: &[f64],
    highest: f64,
) -> Product {
    let [mut mass, mut alias, mut largest, mut largest_factor] = [splat(simd, 0.0); 4];
    for start in starts(simd, logs.len()) {
        let likelihood = lanes::exp::<S>((load(simd, logs, start) - highest).max(-700.0));
        let prior = load(simd, &grid.weights, start);
        let factor = likelihood * load(simd, &grid.nodes.widths, start);
        let (weight, aliased) = (prior * factor, load(simd, aliases, start) * factor);
        (mass, alias, largest, largest_factor) = (
            mass + weight,
            alias + aliased,
            largest.max(prior * likelihood),
            largest_factor.max(prior),
        );
        store(simd, weight, &mut grid.weights, start);
        store(
            simd,
            load(simd, &grid.errors, start).mul_add(factor, aliased),
            &mut grid.errors,
            start,
        );
    }
    Product {
        mass: mass.reduce_sum(),
        alias: alias.reduce_sum(),
        largest: largest.reduce_max(),
        largest_factor: largest_factor.reduce_max(),
    }
}

/// Divides the weights and errors by `mass`. Returns the moments at `states`, and their error from the
/// grid's own spacing.
#[inline(always)]
pub(crate) fn normalise<S: Simd>(
    simd: S,
    weights: &mut [f64],
    errors: &mut [f64],
    states: &[f64],
    mass: f64,
) -> (Moments, f64) {
    let (inverse, origin) = (mass.recip(), states[states.len() / 2]);
    let [
        mut shift,
        mut zeroth,
        mut first,
        mut second,
        mut error,
        mut error_second,
    ] = [splat(simd, 0.0); 6];
    for start in starts(simd, states.len()) {
        shift = load(simd, weights, start).mul_add(load(simd, states, start) - origin, shift);
    }
    let shift = shift.reduce_sum() * inverse;
    for start in starts(simd, states.len()) {
        let (weight, bound) = (
            load(simd, weights, start) * inverse,
            load(simd, errors, start) * inverse,
        );
        let offset = load(simd, states, start) - origin - shift;
        let square = offset * offset;
        (zeroth, first, second) = (
            zeroth + weight,
            weight.mul_add(offset, first),
            weight.mul_add(square, second),
        );
        (error, error_second) = (error + bound, bound.mul_add(square, error_second));
        store(simd, weight, weights, start);
        store(simd, bound, errors, start);
    }
    let variance = second.reduce_sum();
    let width = variance.sqrt();
    let alias = alternating_sum(simd, zeroth).abs()
        + alternating_sum(simd, first).abs() / width
        + 0.5 * alternating_sum(simd, second).abs() / variance;
    let error = 0.5 * (error.reduce_sum() + error_second.reduce_sum() / variance);
    (
        Moments {
            mean: origin + (shift + first.reduce_sum()),
            has_mean: true,
            variance,
            width,
            error,
        },
        alias,
    )
}
