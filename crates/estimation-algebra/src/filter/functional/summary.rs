//! From a belief to the moments of the states.

use state_space::Estimate;

use super::exponent::{Exponent, Series};
use super::passage::Passage;
use super::system::System;

/// The term of the series that is the product of two functionals' λ.
pub(super) fn product_term(series: &Series, first: usize, second: usize) -> usize {
    series.monomials.products(1 + first)[1 + second] as usize
}

/// Writes to `total` twice the functionals' joint cumulant generating function, as its only element.
pub(super) fn generating_function(
    (system, series): (&System, &Series),
    belief: &Passage,
    total: &mut Exponent,
    scratch: &mut Vec<f64>,
) {
    total.copy_from(&belief.exponent);
    for (number, &state) in system.functionals.iter().enumerate() {
        let own = system
            .place(state)
            .and_then(|place| belief.rows().nth(place));
        for (at, value) in own.into_iter().flatten().enumerate() {
            total.row_mut(1 + number, 0)[at] += value;
            total.row_mut(1 + number, at)[0] += value;
        }
    }
    (1..belief.width()).for_each(|_| total.average_last(series, 1.0, scratch));
}

/// Writes the mean and the covariance of all states, given the [`generating_function`].
pub(super) fn write_moments(
    (system, series): (&System, &Series),
    belief: &Passage,
    total: &Exponent,
    estimate: &mut Estimate,
) {
    let (mean, covariance) = estimate.moments_mut();
    let states = mean.len();
    let dot = |a: &[f64], b: &[f64]| a[1..].iter().zip(&b[1..]).map(|(a, b)| a * b).sum::<f64>();
    let gaussians = || system.gaussian.iter().zip(belief.rows());
    covariance.fill(0.0);
    for (&state, row) in gaussians() {
        mean[state] = row[0];
        for (&other, other_row) in gaussians() {
            covariance[state * states + other] = dot(row, other_row);
        }
    }
    for (number, &state) in system.functionals.iter().enumerate() {
        for (&other, row) in gaussians() {
            let shared = dot(row, belief.exponent.row(1 + number, 0));
            covariance[state * states + other] += shared;
            covariance[other * states + state] += shared;
        }
    }
    for (number, &state) in system.functionals.iter().enumerate() {
        mean[state] = 0.5 * total.row(1 + number, 0)[0];
        for (partner, &other) in system.functionals.iter().enumerate() {
            let share = if partner == number { 1.0 } else { 0.5 };
            let term = product_term(series, number, partner);
            covariance[state * states + other] = share * total.row(term, 0)[0];
        }
    }
}
