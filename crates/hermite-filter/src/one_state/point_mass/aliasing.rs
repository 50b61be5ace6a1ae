//! The aliasing that the gap between a grid's even and odd nodes does not show.
//!
//! That gap is the spectrum of the masses at the Nyquist frequency π, and the trapezoid rule's error is the
//! spectrum at 2π. A belief that spans many turns of a wave has a spectrum of lines, and π can fall between
//! two. And a wave that turns about once from node to node looks slow.

use std::f64::consts::PI;

/// Margin: the lines of a wave with four or more nodes a turn are at most π/2 apart, so one lies in this band.
const LOWEST_FREQUENCY: f64 = 0.75 * PI;
/// Margin: a spectrum that falls geometrically has F(2π) = F(ω)^(2π/ω). This lower power allows for a weak
/// wave, whose lines start low.
const EXTRAPOLATION: f64 = 1.5 * PI;
/// Margin: lines are distinct only if the belief's sd passes a turn. Its range then holds over sixteen
/// turns, each with two inflections and four nodes. These are fewer, to be safe.
const MIN_INFLECTIONS: usize = 8;
pub(crate) const MIN_WAVE_NODES: usize = 56;
/// The points between nodes at which a function without a formula is checked.
pub(crate) const CHECKS: usize = 8;

/// Whether a function's curvature changes its sign often, by more than rounding.
pub(crate) fn is_wavy(values: &[f64]) -> bool {
    let (mut inflections, mut was_convex) = (0, false);
    for three in values.windows(3) {
        let second = three[0] - 2.0 * three[1] + three[2];
        let is_new = second.abs()
            > 64.0 * f64::EPSILON * three[1].abs() + 1e-9 * (three[2] - three[0]).abs()
            && (second > 0.0) != was_convex;
        (inflections, was_convex) = (inflections + usize::from(is_new), was_convex ^ is_new);
    }
    inflections >= MIN_INFLECTIONS
}

/// The relative error of the sum of `terms`, from their spectrum in a band below the Nyquist frequency.
pub(crate) fn band_aliasing(terms: &[f64]) -> f64 {
    let moment = |power: i32| {
        terms
            .iter()
            .zip(0..)
            .map(|(term, node)| term * f64::from(node).powi(power))
            .sum::<f64>()
    };
    let total = moment(0);
    // A line is as wide as the reciprocal of the terms' sd, in nodes.
    let step = 2.0
        / (moment(2) / total - (moment(1) / total).powi(2))
            .max(16.0)
            .sqrt();
    let frequencies = Vec::from_iter(
        (0..)
            .map(|k| PI - step * f64::from(k))
            .take_while(|&frequency| frequency >= LOWEST_FREQUENCY),
    );
    let mut sums = Vec::from_iter(
        frequencies
            .iter()
            .map(|frequency| (frequency.sin_cos(), (0.0, 0.0))),
    );
    for term in terms {
        for ((sin, cos), (re, im)) in &mut sums {
            (*re, *im) = (*re * *cos - *im * *sin + term, *re * *sin + *im * *cos);
        }
    }
    let errors = sums
        .iter()
        .zip(frequencies)
        .map(|((_, (re, im)), frequency)| {
            (f64::hypot(*re, *im) / total).powf(EXTRAPOLATION / frequency)
        });
    errors.fold(0.0, f64::max)
}

/// Nodes all along a grid, each with a coordinate before it. Their shares of the gap are steps of the golden
/// ratio, which keep time with no period.
pub(crate) fn checkpoints(coordinates: &[f64]) -> [(usize, f64); CHECKS] {
    std::array::from_fn(|check| {
        let (node, share) = (
            2 + (coordinates.len() - 4) * (2 * check + 1) / (2 * CHECKS),
            (0.3 + 0.618_033_988_75 * check as f64).fract(),
        );
        (
            node,
            coordinates[node - 1] + share * (coordinates[node] - coordinates[node - 1]),
        )
    })
}

/// Whether a function's values at the [`checkpoints`] stray from the chords between its `values` at the
/// nodes, by more than its curvature there and `slack` explain.
pub(crate) fn strays(coordinates: &[f64], values: &[f64], checked: &[f64], slack: f64) -> bool {
    checkpoints(coordinates)
        .into_iter()
        .zip(checked)
        .any(|((node, coordinate), value)| {
            let slope = |node: usize| {
                (values[node] - values[node - 1]) / (coordinates[node] - coordinates[node - 1])
            };
            let turn =
                (slope(node) - slope(node - 1)).abs() + (slope(node + 1) - slope(node)).abs();
            let miss = value - values[node] - slope(node) * (coordinate - coordinates[node]);
            miss.abs()
                > turn * (coordinates[node] - coordinates[node - 1]) + slack + 1e-9 * value.abs()
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_band_shows_an_error_that_the_half_rules_miss() {
        let term = |node: i32| {
            (-0.5 * (f64::from(node) / 40.0).powi(2) + (0.4 * PI * f64::from(node)).cos()).exp()
        };
        let terms: Vec<f64> = (-400..400).map(term).collect();
        let (total, gap): (f64, f64) = (
            terms.iter().sum(),
            terms.chunks(2).map(|pair| pair[0] - pair[1]).sum(),
        );
        // The mean of exp(cos) is I₀(1).
        let error = (total / (40.0 * (2.0 * PI).sqrt() * 1.266_065_877_752_008_4) - 1.0).abs();
        assert!(gap.abs() < 1e-12 * total && error > 1e-4);
        assert!(is_wavy(&terms) && band_aliasing(&terms) > error);
    }

    #[test]
    fn a_wave_in_step_with_the_nodes_strays_between_them() {
        let coordinates: Vec<f64> = (0..32).map(f64::from).collect();
        let strays_at = |frequency: f64| {
            let values: Vec<f64> = coordinates.iter().map(|x| (frequency * x).sin()).collect();
            strays(
                &coordinates,
                &values,
                &checkpoints(&coordinates).map(|(_, x)| (frequency * x).sin()),
                1e-9,
            )
        };
        assert_eq!(
            [0.1, 1.0, 6.2, 4.0 * PI].map(strays_at),
            [false, false, true, true]
        );
    }
}
