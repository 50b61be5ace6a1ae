//! One integral in logarithms, with its errors, and the rules that give one from a single set of nodes.

use std::sync::LazyLock;

use hermite_poly::GaussHermite;

use super::chebyshev::{Block, NODES, Span, largest, relative};
use super::density::Samples;
use super::fit::Density;
use crate::one_state::report::log_sum;

/// The nodes of the finer of two Gauss–Hermite rules. The coarser has the rest of a block.
const FINE_NODES: usize = 14;
/// Margin: a peak must lie this many widths inside its span, which leaves exp(−36) of it outside.
pub(crate) const CLEARANCE: f64 = 8.5;
/// Speed: how often the rules are centred anew.
const MAX_CENTRINGS: usize = 4;

/// Both rules' nodes in ascending order, each with the logarithm of its weight over the normal density, and
/// with its rule: 0 for the finer.
static RULES: LazyLock<Vec<(f64, f64, usize)>> = LazyLock::new(|| {
    let rules = [FINE_NODES, NODES - FINE_NODES]
        .into_iter()
        .flat_map(GaussHermite::new)
        .enumerate();
    let mut nodes = Vec::new();
    for (index, rule) in rules {
        let unweighted = |(&node, ln_weight): (&f64, &f64)| {
            (
                node,
                ln_weight + 0.5 * node * node + numerics::normal::LN_SQRT_2PI,
                index,
            )
        };
        nodes.extend(rule.nodes().iter().zip(rule.ln_weights()).map(unweighted));
    }
    nodes.sort_by(|a, b| a.0.total_cmp(&b.0));
    nodes
});

/// One integral.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Integral {
    pub log_value: f64,
    /// The relative error that came with the density.
    pub inherited: f64,
    /// The relative error of the quadrature.
    pub own: f64,
    /// The relative error that rounding can cause.
    pub rounding: f64,
}

impl Integral {
    pub(crate) const ZERO: Self = Self {
        log_value: f64::NEG_INFINITY,
        inherited: 0.0,
        own: 0.0,
        rounding: 0.0,
    };

    /// Adds another, whose relative errors count by its share.
    pub(crate) fn add(&mut self, other: Self) {
        if self.log_value == f64::NEG_INFINITY || other.log_value == f64::NEG_INFINITY {
            return *self = if other.log_value > self.log_value {
                other
            } else {
                *self
            };
        }
        let log_value = log_sum(self.log_value, other.log_value);
        let shares = [self.log_value, other.log_value].map(|log| (log - log_value).exp());
        let mix = |own: f64, other: f64| shares[0] * own + shares[1] * other;
        *self = Self {
            log_value,
            inherited: mix(self.inherited, other.inherited),
            own: mix(self.own, other.own),
            rounding: mix(self.rounding, other.rounding),
        };
    }
}

/// The sum over nodes of the exponentials of `log_terms`, which is overwritten.
///
/// Where the nodes are a grid, the gap between the even and the odd ones is the quadrature's error.
pub(crate) fn sum_over_nodes(log_terms: &mut [f64], errors: &[f64], is_grid: bool) -> Integral {
    let mut peak = f64::NEG_INFINITY;
    for term in log_terms.iter_mut() {
        *term = if *term < f64::INFINITY {
            *term
        } else {
            f64::NEG_INFINITY
        };
        peak = if *term > peak { *term } else { peak };
    }
    if peak == f64::NEG_INFINITY {
        return Integral::ZERO;
    }
    log_terms.iter_mut().for_each(|term| *term -= peak);
    numerics::simd::exp(log_terms);
    let (mut sums, mut inherited) = ([0.0; 2], 0.0);
    for (index, (term, error)) in log_terms.iter().zip(errors).enumerate() {
        sums[index % 2] += term;
        inherited += term * error;
    }
    let sum = sums[0] + sums[1];
    let own = if is_grid {
        (sums[0] - sums[1]).abs() / sum
    } else {
        0.0
    };
    Integral {
        log_value: peak + sum.ln(),
        inherited: inherited / sum,
        own,
        rounding: 0.0,
    }
}

/// The integral of a nearly Gaussian peak within `span`, from a guess at its centre and width. `None` unless
/// two Gauss–Hermite rules agree to the relative `tolerance`.
pub(crate) fn integrate_peak(
    span: Span,
    (mut centre, mut width): (f64, f64),
    tolerance: f64,
    integrand: &mut Density<'_>,
) -> Option<Integral> {
    let (rules, mut samples) = (&RULES[..NODES], Samples::default());
    for _ in 0..MAX_CENTRINGS {
        if !(span.low + CLEARANCE * width..=span.high - CLEARANCE * width).contains(&centre) {
            return None;
        }
        integrand(
            &std::array::from_fn(|node| centre + width * rules[node].0),
            &mut samples,
        );
        let logs: Block = std::array::from_fn(|node| samples.log_density[node] + rules[node].1);
        let (peak, mut sums, mut inherited) = (largest(&logs), [0.0; 2], 0.0);
        for ((term, error), &(.., rule)) in relative(&logs, peak)
            .into_iter()
            .zip(samples.error)
            .zip(rules)
        {
            sums[rule] += term;
            inherited += 0.5 * term * error;
        }
        let (own, inherited) = ((sums[1] / sums[0] - 1.0).abs(), inherited / sums[0]);
        let rounding =
            2.0 * (span.ulp() / width + samples.noise_level) + 4.0 * f64::EPSILON * peak.abs();
        // The parabola through the outer nodes and an inner one tells where the peak is.
        let [(a, fa), (b, fb), (c, fc)] =
            [0, NODES / 2, NODES - 1].map(|node| (rules[node].0, samples.log_density[node]));
        let (rise, fall) = ((fb - fa) / (b - a), (fc - fb) / (c - b));
        let curvature = 2.0 * (rise - fall) / (c - a);
        let offset = 0.5 * (a + b) + rise / curvature;
        let is_centred = offset.abs() < 1.0 && (0.8..1.25).contains(&curvature);
        if is_centred && own <= 0.25 * tolerance + rounding + 0.01 * inherited.min(1.0) {
            return Some(Integral {
                log_value: peak + (sums[0] * width).ln(),
                inherited,
                own,
                rounding,
            });
        }
        (centre, width) = (centre + offset * width, width / curvature.sqrt());
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peak_is_found_from_afar_and_a_kink_is_refused() {
        let of = |log: fn(f64) -> f64| {
            let span = Span {
                low: -1.0,
                high: 1.0,
            };
            integrate_peak(span, (0.1, 2e-3), 1e-10, &mut |labels, out| {
                out.log_density = labels.map(log)
            })
        };
        let integral = of(|x| -0.5 * (x / 1e-3).powi(2) + 300.0 * x).unwrap();
        let exact = (1e-3 * std::f64::consts::TAU.sqrt()).ln() + 0.5 * 0.3 * 0.3;
        assert!((integral.log_value - exact).abs() < 1e-12);
        assert!(of(|x| -0.5 * (x / 1e-3).powi(2) - 10.0 * x.abs()).is_none());
    }
}
