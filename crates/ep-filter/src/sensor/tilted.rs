//! The tilted law of a signal, its cavity times its true likelihood, as a Hermite series.

use std::sync::LazyLock;

use hermite_poly::NormalisedProbabilists;
use kalman_core::dense::add_scaled;
use numerics::normal::LN_SQRT_2PI;
use numerics::{Integrator, QuadratureError, simd};

use super::profile::{climb, widths};
use super::{Profile, Signal};
use crate::site::{Coefficients, DEGREE, Factor};

/// A cavity's precision below this share of the marginal's is the rounding of a flat one.
const FLAT: f64 = 1e-11;
/// A part of the tilted law so many nats below the whole is ignored: e⁻²⁸ is 7e-13.
const DEPTH: f64 = 28.0;
/// A rule is accepted if its even and odd nodes agree this well. On a smooth integrand its own error is
/// about the square of that.
const AGREEMENT: f64 = 1e-5;
const ADAPTIVE_TOLERANCE: f64 = 1e-9;
const ADAPTIVE_BUDGET: usize = 6000;

/// A trapezoid rule in the standardised signal, with the Hermite polynomials at its nodes.
struct Rule {
    spacing: f64,
    nodes: Vec<f64>,
    polynomials: Vec<Coefficients>,
    /// The share of the mass that its end nodes may hold, given how h₁₀ has grown there.
    end_share: f64,
}

static RULES: LazyLock<[Rule; 2]> = LazyLock::new(|| {
    [(0.5, 20, 1e-11), (0.25, 72, 1e-13)].map(|(spacing, side, end_share): (f64, i32, f64)| {
        let nodes: Vec<f64> = (-side..=side).map(|k| f64::from(k) * spacing).collect();
        Rule {
            spacing,
            polynomials: nodes.iter().map(|&z| polynomials(z)).collect(),
            nodes,
            end_share,
        }
    })
});

/// √l and 1/√l!.
static ROOTS: LazyLock<[Coefficients; 2]> = LazyLock::new(|| {
    let factorial = |l: usize| (1..=l).product::<usize>() as f64;
    [
        std::array::from_fn(|l| (l as f64).sqrt()),
        std::array::from_fn(|l| factorial(l).sqrt().recip()),
    ]
});

fn polynomials(z: f64) -> Coefficients {
    let mut values = NormalisedProbabilists::values(z);
    std::array::from_fn(|_| values.next().unwrap_or_default())
}

/// A signal's marginal with its factor taken out: exp(constant + slope·z − precision·z²/2), where the
/// signal is mean + sd·z.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cavity {
    mean: f64,
    sd: f64,
    constant: f64,
    slope: f64,
    precision: f64,
}

impl Cavity {
    pub(crate) fn new(mean: f64, sd: f64, factor: &Factor) -> Self {
        let precision = 1.0 - factor.precision * sd * sd;
        let is_flat = precision.abs() < FLAT;
        Self {
            mean,
            sd,
            constant: -LN_SQRT_2PI - factor.log_value(mean),
            slope: if is_flat {
                0.0
            } else {
                -sd * factor.slope_at(mean)
            },
            precision: if is_flat { 0.0 } else { precision },
        }
    }

    /// The mean and sd of the signal, unless the cavity is improper.
    pub(crate) fn moments(&self) -> Option<(f64, f64)> {
        let width = self.sd / self.precision.sqrt();
        (self.precision > 0.0).then(|| (self.mean + self.sd * self.slope / self.precision, width))
    }

    #[inline]
    fn log_density(&self, signal: f64) -> f64 {
        let z = (signal - self.mean) / self.sd;
        self.constant + z * (self.slope - 0.5 * self.precision * z)
    }

    /// The weight of the second likeliest peak of the likelihood, times its distance from the first in sds.
    pub(crate) fn ambiguity(&self, profile: &Profile) -> f64 {
        let spread = self.moments().map_or(f64::MAX, |(_, sd)| sd);
        let peaks = profile.features.iter().filter(|feature| feature.is_peak);
        let weighed = peaks.map(|peak| {
            let width = (peak.widths[0] + peak.widths[1]).min(spread);
            (
                peak.at,
                peak.log_likelihood + self.log_density(peak.at) + width.ln(),
                width,
            )
        });
        let Some(first) = weighed.clone().max_by(|a, b| a.1.total_cmp(&b.1)) else {
            return 0.0;
        };
        let doubts = weighed.map(|(at, weight, _)| (weight - first.1).exp() * (at - first.0).abs());
        doubts.fold(0.0, f64::max) / first.2
    }
}

/// The mass and moments of a tilted law.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tilted {
    pub log_mass: f64,
    pub mean: f64,
    pub sd: f64,
    /// The expectations of the hₗ of the standardised signal, from degree 3.
    pub coefficients: Coefficients,
    /// The rule that served. The adaptive one comes after the fixed ones.
    pub rule: usize,
}

impl Tilted {
    /// From the integrals of the hₗ((signal − centre)/scale), divided by exp(`log_unit`).
    fn new(sums: &[f64], log_unit: f64, (centre, scale): (f64, f64), rule: usize) -> Option<Self> {
        let [roots, weights] = &*ROOTS;
        let shift = sums[1] / sums[0];
        let variance = 1.0 + roots[2] * sums[2] / sums[0] - shift * shift;
        if !(sums[0] > 0.0 && variance > 0.0 && variance.is_finite()) {
            return None;
        }
        // The generating function A(t) = Σ aₗ tˡ/√l! = E exp(t z − t²/2) of the standardised variable
        // is A(t/s) exp(−m t/s + (1/s² − 1) t²/2).
        let gain = variance.sqrt().recip();
        let (mut series, mut change, mut power) =
            ([0.0; DEGREE + 1], [1.0; DEGREE + 1], sums[0].recip());
        change[1] = -shift * gain;
        for l in 0..=DEGREE {
            series[l] = sums[l] * weights[l] * power;
            power *= gain;
            if l >= 2 {
                change[l] =
                    (change[1] * change[l - 1] + (gain * gain - 1.0) * change[l - 2]) / l as f64;
            }
        }
        let coefficient = |l: usize| match l {
            ..3 => 0.0,
            _ => (0..=l).map(|k| series[k] * change[l - k]).sum::<f64>() / weights[l],
        };
        Some(Self {
            log_mass: log_unit + sums[0].ln(),
            mean: centre + scale * shift,
            sd: scale / gain,
            coefficients: std::array::from_fn(coefficient),
            rule,
        })
    }
}

/// Scratch space for tilted laws.
#[derive(Clone, Debug)]
pub(crate) struct Quadrature {
    signals: Vec<f64>,
    values: Vec<f64>,
    integrator: Integrator,
}

impl Default for Quadrature {
    fn default() -> Self {
        Self {
            signals: Vec::new(),
            values: Vec::new(),
            integrator: (Integrator::new().with_tolerance(ADAPTIVE_TOLERANCE))
                .with_budget(ADAPTIVE_BUDGET),
        }
    }
}

impl Quadrature {
    /// The tilted law, by the cheapest rule from `first_rule` on that passes its checks. `None` if it has
    /// no mass or no variance.
    pub(crate) fn tilt(
        &mut self,
        signal: &mut Signal<'_, '_>,
        cavity: &Cavity,
        profile: &Profile,
        first_rule: usize,
    ) -> Option<Tilted> {
        (first_rule..RULES.len())
            .find_map(|rule| self.by_rule(rule, signal, cavity, profile))
            .or_else(|| self.adaptively(signal, cavity, profile))
    }

    fn by_rule(
        &mut self,
        number: usize,
        signal: &mut Signal<'_, '_>,
        cavity: &Cavity,
        profile: &Profile,
    ) -> Option<Tilted> {
        let rule = &RULES[number];
        let (count, reach) = (rule.nodes.len(), -rule.nodes[0] * cavity.sd);
        // A heavy tail leaves a second mode at the cavity's own mean.
        let holds_cavity = |(mean, _): (f64, f64)| (mean - cavity.mean).abs() < reach;
        if !(profile.is_concave || cavity.moments().is_some_and(holds_cavity)) {
            return None;
        }
        self.signals.clear();
        (self.signals).extend(rule.nodes.iter().map(|z| cavity.mean + cavity.sd * z));
        self.values.resize(count, 0.0);
        signal.log_likelihood(&self.signals, &mut self.values);
        let mut top = f64::NEG_INFINITY;
        for (value, z) in self.values.iter_mut().zip(&rule.nodes) {
            *value += z * (cavity.slope - 0.5 * cavity.precision * z);
            top = if *value > top { *value } else { top };
        }
        self.values.iter_mut().for_each(|value| *value -= top);
        simd::exp(&mut self.values);
        let mut halves = [[0.0; DEGREE + 1]; 2];
        for (node, (&weight, polynomials)) in self.values.iter().zip(&rule.polynomials).enumerate()
        {
            add_scaled(&mut halves[node % 2], weight, polynomials);
        }
        let sums: Coefficients = std::array::from_fn(|l| halves[0][l] + halves[1][l]);
        let top = top + cavity.constant;
        let is_missed = |feature: &super::profile::Feature| {
            let is_narrow = feature.least_width() < 0.6 * rule.spacing * cavity.sd;
            let is_outside = (feature.at - cavity.mean).abs() > reach;
            // Beside an edge the likelihood is not that at the edge itself.
            let height = match feature.log_likelihood.is_finite() {
                true => feature.log_likelihood,
                false => profile.top,
            };
            (is_narrow || is_outside) && height + cavity.log_density(feature.at) > top - DEPTH
        };
        let is_sound = (0..3).all(|l| (halves[0][l] - halves[1][l]).abs() < AGREEMENT * sums[0])
            && self.values[0] + self.values[count - 1] < rule.end_share * sums[0]
            && !profile.features.iter().any(is_missed);
        let frame = (cavity.mean, cavity.sd);
        is_sound.then(|| Tilted::new(&sums, top + rule.spacing.ln(), frame, number))?
    }

    fn adaptively(
        &mut self,
        signal: &mut Signal<'_, '_>,
        cavity: &Cavity,
        profile: &Profile,
    ) -> Option<Tilted> {
        let mut log_density = |at: &[f64], out: &mut [f64]| {
            signal.log_likelihood(at, out);
            for (value, &at) in out.iter_mut().zip(at) {
                *value += cavity.log_density(at);
            }
        };
        let (breaks, top, mut frame) = break_points(&mut log_density, cavity, profile)?;
        let [roots, _] = &*ROOTS;
        let mut tilted = None;
        // High degrees keep their digits only in a frame near the law's own.
        for _ in 0..3 {
            let integrand = |at: &[f64], out: &mut [f64]| {
                let len = at.len();
                log_density(at, &mut out[..len]);
                out[..len]
                    .iter_mut()
                    .for_each(|value| *value = (*value - top).min(DEPTH));
                simd::exp(&mut out[..len]);
                for l in 1..=DEGREE {
                    let (lower, rest) = out.split_at_mut(l * len);
                    let (last, before) =
                        (&lower[(l - 1) * len..], &lower[l.saturating_sub(2) * len..]);
                    let (gain, pull) = (1.0 / (roots[l] * frame.1), roots[l - 1] / roots[l]);
                    for (((out, at), last), before) in rest.iter_mut().zip(at).zip(last).zip(before)
                    {
                        *out = (at - frame.0) * gain * last - pull * before;
                    }
                }
            };
            match self.integrator.integrate(&breaks, DEGREE + 1, integrand) {
                Ok(_) | Err(QuadratureError::NotConverged { .. }) => {}
                Err(_) => return None,
            }
            let sums = &self.integrator.last().values;
            let found = tilted.insert(Tilted::new(sums, top - cavity.sd.ln(), frame, RULES.len())?);
            if (found.mean - frame.0).abs() < 3.0 * found.sd && frame.1 < 3.0 * found.sd {
                break;
            }
            frame = (found.mean, found.sd);
        }
        tilted
    }
}

/// Ascending points that span a tilted law and resolve its features, its highest log-density, and the
/// place and width of its mode. `None` if it does not die away.
fn break_points(
    log_density: &mut impl FnMut(&[f64], &mut [f64]),
    cavity: &Cavity,
    profile: &Profile,
) -> Option<(Vec<f64>, f64, (f64, f64))> {
    /// Multiples of a width. Adaptive panels cope with the ratios between them.
    const LADDER: [f64; 6] = [3.0, 12.0, 60.0, 400.0, 1e4, 1e6];
    let ladder = |at: f64, widths: [f64; 2]| {
        let sides = LADDER
            .into_iter()
            .flat_map(move |it| [at - it * widths[0], at + it * widths[1]]);
        sides.chain([at]).filter(|point| point.is_finite())
    };
    let mut evaluate = |points: &mut Vec<(f64, f64)>, at: Vec<f64>| {
        let mut values = vec![0.0; at.len()];
        log_density(&at, &mut values);
        points.extend(at.into_iter().zip(values));
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        points.dedup_by(|a, b| a.0 == b.0);
    };
    let (centre, spread) = cavity.moments().unwrap_or((cavity.mean, cavity.sd));
    let mut at: Vec<f64> = ladder(centre, [spread; 2]).collect();
    for feature in &profile.features {
        at.push(feature.at);
        // The side of a jump that has no width needs no panels.
        let wider = feature.widths[0].max(feature.widths[1]);
        let widths = feature.widths.map(|it| {
            if it < 1e-5 * wider.min(spread) {
                spread
            } else {
                it
            }
        });
        if (feature.is_peak || !profile.is_concave) && widths[0].min(widths[1]) < spread {
            at.extend(ladder(feature.at, widths));
        }
    }
    let mut points = Vec::new();
    evaluate(&mut points, at);
    let best = (0..points.len()).max_by(|&a, &b| points[a].1.total_cmp(&points[b].1))?;
    let mode = climb(&mut *log_density, &points, best);
    let sides = widths(&mut *log_density, mode, cavity.sd);
    let width = sides[0].max(sides[1]);
    if !(mode.1.is_finite() && width.is_finite()) {
        return None;
    }
    let at: Vec<f64> = ladder(mode.0, [width; 2]).take(6).chain([mode.0]).collect();
    let mut values = vec![0.0; at.len()];
    log_density(&at, &mut values);
    points.extend(at.into_iter().zip(values));
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    points.dedup_by(|a, b| a.0 == b.0);
    // A point counts by what it could add to the variance.
    let depth =
        |&(at, value): &(f64, f64)| mode.1 - value - 3.0 * (1.0 + (at - mode.0).abs() / width).ln();
    // A power tail may still count a little at the farthest points.
    if depth(points.first()?).min(depth(points.last()?)) < 0.5 * DEPTH {
        return None;
    }
    let counts = |point: &(f64, f64)| depth(point) < DEPTH;
    let first = points.iter().position(counts)?.saturating_sub(1);
    let last = (points.iter().rposition(counts)? + 1).min(points.len() - 1);
    let breaks = points.get(first..=last)?.iter().map(|point| point.0);
    Some((breaks.collect(), mode.1, (mode.0, 2.0 * width)))
}
