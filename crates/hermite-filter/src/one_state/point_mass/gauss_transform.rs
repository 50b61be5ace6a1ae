//! A fast Gauss transform with one Hermite expansion: a sum of normal kernels whose centres lie within a few sds of each other.
//!
//! About a centre c, with d = (a − c)/σ and u = (x′ − c)/σ, the kernel is φ(u) Σ Heₙ(u) dⁿ/n!. So the
//! sum needs only the power sums of d, and one polynomial in u. This is Celant and Di Masi's kernel
//! (17), centred afresh at each row. The cost is the nodes times the terms, not the nodes squared.

use std::sync::LazyLock;

use hermite_poly::CHARLIER;
use numerics::normal::LN_SQRT_2PI;
use numerics::simd::{lanes, prelude::*};
use state_space::Values;

use super::source::Source;
use super::vectors::{LANES, load, signs, splat, starts, store, store_sums, zero};
use crate::one_state::model::kernel::Family;

/// Terms come in groups of this many.
const GROUP: usize = LANES;
const MAX_TERMS: usize = 64;
/// The square of this exponential is still a normal number.
const MIN_EXPONENT: f64 = -340.0;
/// The share of what the noise wipes from the envelope that its own truncation may put back.
const ENVELOPE_SLACK: f64 = 0.12;

type Terms = [f64; MAX_TERMS];

/// Power sums, with a group of zeros after the last.
#[derive(Clone, Debug)]
#[repr(align(64))]
struct Sums([f64; MAX_TERMS + GROUP]);

impl Default for Sums {
    fn default() -> Self {
        Self([0.0; MAX_TERMS + GROUP])
    }
}

struct Constants {
    /// 1/n!
    inverse_factorials: Terms,
    /// 1/√n!, with one more at the end.
    norms: [f64; MAX_TERMS + 1],
    /// The series of exp(−d²/2) in d², which turns powers into Hermite polynomials.
    gaussian: [f64; MAX_TERMS / 2],
}

static CONSTANTS: LazyLock<Constants> = LazyLock::new(|| {
    let inverse_factorial = |n: usize| (1..=n).map(|k| k as f64).product::<f64>().recip();
    Constants {
        inverse_factorials: std::array::from_fn(inverse_factorial),
        norms: std::array::from_fn(|n| inverse_factorial(n).sqrt()),
        gaussian: std::array::from_fn(|k| (-0.5_f64).powi(k as i32) * inverse_factorial(k)),
    }
});

/// A number of terms, and a bound on Σ |d|ⁿ/√n! over the rest.
#[derive(Clone, Copy, Debug)]
struct Truncation {
    terms: usize,
    tail: f64,
}

impl Truncation {
    /// The fewest groups of terms that leave at most `tolerance`, for |d| up to `radius`.
    #[inline]
    fn new(radius: f64, tolerance: f64) -> Option<Self> {
        let (step, mut power) = (radius.powi(GROUP as i32), 1.0);
        (GROUP..=MAX_TERMS).step_by(GROUP).find_map(|terms| {
            power *= step;
            let ratio = radius * CONSTANTS.norms[terms] / CONSTANTS.norms[terms - 1];
            let tail = power * CONSTANTS.norms[terms] / (1.0 - ratio);
            (ratio < 1.0 && tail <= tolerance).then_some(Self { terms, tail })
        })
    }
}

/// An expansion that serves one source.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Expansion {
    centre: f64,
    scale: f64,
    radius: f64,
    belief: Truncation,
    envelope: Truncation,
}

/// Scratch space.
#[derive(Clone, Debug, Default)]
pub(crate) struct GaussTransform {
    offsets: Vec<f64>,
    powers: Vec<f64>,
    plain: Sums,
    alternating: Sums,
    errors: Sums,
    masses: Vec<f64>,
}

impl Expansion {
    /// An expansion that is right to `tolerance` of the prediction's peak, if few terms can be.
    #[inline]
    pub(crate) fn new(source: &Source, tolerance: f64) -> Option<Self> {
        let (Family::Normal, Values::Uniform(scale)) =
            (source.kernel.family, source.kernel.scales())
        else {
            return None;
        };
        let (low, high) = (source.summary.lowest_centre, source.summary.highest_centre);
        let radius = 0.5 * (high - low) / scale;
        // The polynomials' terms cancel, and leave rounding of this size.
        let rounding = f64::EPSILON * (radius * radius).exp();
        let belief = Truncation::new(radius, tolerance).filter(|_| rounding < tolerance)?;
        let belief = Truncation {
            tail: belief.tail + rounding,
            ..belief
        };
        Some(Self {
            centre: low.midpoint(high),
            scale,
            radius,
            belief,
            envelope: Truncation::new(radius, ENVELOPE_SLACK * source.summary.mixing())?,
        })
    }

    /// The kernel's density at its centre.
    #[inline(always)]
    fn peak(&self) -> f64 {
        (-LN_SQRT_2PI).exp() / self.scale
    }

    #[inline(always)]
    fn distances<S: Simd>(&self, simd: S, targets: &[f64], start: usize) -> S::f64s {
        (load(simd, targets, start) - self.centre) * self.scale.recip()
    }
}

impl GaussTransform {
    /// Writes the predicted density at each target, the envelope of its error, and the part of that error
    /// which comes from the source's spacing.
    #[inline]
    pub(crate) fn forward(
        &mut self,
        expansion: &Expansion,
        source: &Source,
        targets: &[f64],
        out: [&mut [f64]; 3],
    ) {
        numerics::dispatch!(simd => self.forward_with(simd, expansion, source, targets, out));
    }

    #[inline(always)]
    fn forward_with<S: Simd>(
        &mut self,
        simd: S,
        expansion: &Expansion,
        source: &Source,
        targets: &[f64],
        [densities, errors, aliases]: [&mut [f64]; 3],
    ) {
        let Expansion {
            belief, envelope, ..
        } = *expansion;
        self.set_offsets(expansion, &source.centres);
        let (offsets, powers) = (&self.offsets, &mut self.powers);
        let sums = (&mut self.plain, Some(&mut self.alternating));
        power_sums(simd, (&source.weights, offsets), powers, belief.terms, sums);
        let sums = (&mut self.errors, None);
        power_sums(
            simd,
            (&source.errors, offsets),
            powers,
            envelope.terms,
            sums,
        );
        let truncation = CHARLIER * (belief.tail + envelope.tail * self.errors.0[0]);
        let mut alias = splat(simd, 0.0);
        for start in starts(simd, belief.terms) {
            let sum = load(simd, &self.alternating.0, start).abs();
            alias = sum.mul_add(load(simd, &CONSTANTS.norms, start), alias);
        }
        let alias = alias.reduce_sum();
        let polynomial = to_polynomial(simd, &mut self.plain, belief.terms);
        let error_polynomial = to_polynomial(simd, &mut self.errors, envelope.terms);
        let alias = if source.is_grid {
            CHARLIER * alias
        } else {
            0.0
        };
        // An exponential is one long chain. In a loop of their own, those of many vectors overlap.
        self.powers.resize(targets.len(), 0.0);
        for start in starts(simd, targets.len()) {
            let distance = expansion.distances(simd, targets, start);
            let [root] = lanes::exp_each::<S, 1>([distance * distance * -0.25], MIN_EXPONENT);
            store(simd, root, &mut self.powers, start);
        }
        let (unit, roots) = (expansion.peak(), &self.powers[..]);
        for pair in pairs(simd, targets.len()) {
            let distances = [
                expansion.distances(simd, targets, pair[0]),
                expansion.distances(simd, targets, pair[1]),
            ];
            let (values, bounds) = (
                horner(simd, polynomial, distances),
                horner(simd, error_polynomial, distances),
            );
            for (half, start) in pair.into_iter().enumerate() {
                let root = load(simd, roots, start);
                let (envelope_factor, gaussian) = (root * unit, root * unit * root);
                store(simd, (gaussian * values[half]).max(0.0), densities, start);
                store(
                    simd,
                    envelope_factor.mul_add(truncation, (gaussian * bounds[half]).abs()),
                    errors,
                    start,
                );
                store(simd, envelope_factor * alias, aliases, start);
            }
        }
    }

    /// The transpose: writes for each transition the sum of its densities at `targets` times `gains`. Returns a
    /// bound on the error of each sum.
    pub(crate) fn backward(
        &mut self,
        expansion: &Expansion,
        centres: &[f64],
        targets: &[f64],
        gains: &[f64],
        out: &mut [f64],
    ) -> f64 {
        numerics::dispatch!(simd => self.backward_with(simd, expansion, centres, targets, gains, out))
    }

    #[inline(always)]
    fn backward_with<S: Simd>(
        &mut self,
        simd: S,
        expansion: &Expansion,
        centres: &[f64],
        targets: &[f64],
        gains: &[f64],
        out: &mut [f64],
    ) -> f64 {
        let (terms, mut envelope_factor) = (expansion.belief.terms, splat(simd, 0.0));
        zero(&mut self.offsets, targets.len());
        let mut masses = std::mem::take(&mut self.masses);
        zero(&mut masses, targets.len());
        for start in starts(simd, targets.len()) {
            let distance = expansion.distances(simd, targets, start);
            let root = lanes::exp::<S>(distance * distance * -0.25);
            let ratio = load(simd, gains, start) * root * expansion.peak();
            envelope_factor += ratio;
            store(simd, distance, &mut self.offsets, start);
            store(simd, ratio * root, &mut masses, start);
        }
        let sums = (&mut self.plain, Some(&mut self.alternating));
        power_sums(
            simd,
            (&masses, &self.offsets),
            &mut self.powers,
            terms,
            sums,
        );
        self.masses = masses;
        let (polynomial, aliases) = (
            to_transposed(simd, &self.plain, terms),
            to_transposed(simd, &self.alternating, terms),
        );
        self.set_offsets(expansion, centres);
        for pair in pairs(simd, centres.len()) {
            let offsets = [
                load(simd, &self.offsets, pair[0]),
                load(simd, &self.offsets, pair[1]),
            ];
            for (value, start) in horner(simd, &polynomial[..terms], offsets)
                .into_iter()
                .zip(pair)
            {
                store(simd, value.max(0.0), out, start);
            }
        }
        let alias = aliases[..terms]
            .iter()
            .rev()
            .fold(0.0, |sum, term| sum * expansion.radius + term.abs());
        alias + CHARLIER * expansion.belief.tail * envelope_factor.reduce_sum()
    }

    #[inline(always)]
    fn set_offsets(&mut self, expansion: &Expansion, centres: &[f64]) {
        let inverse = expansion.scale.recip();
        self.offsets.clear();
        self.offsets.extend(
            centres
                .iter()
                .map(|centre| (centre - expansion.centre) * inverse),
        );
    }
}

/// The starts of the vectors in `len` values, two by two. The last may come twice.
#[inline(always)]
fn pairs<S: Simd>(_: S, len: usize) -> impl Iterator<Item = [usize; 2]> {
    let width = S::f64s::LEN;
    (0..len.div_ceil(2 * width))
        .map(move |pair| [2 * pair * width, ((2 * pair + 1) * width).min(len - width)])
}

/// Writes Σ w dⁿ for n below `terms`, and if asked the same with every other sign turned.
#[inline(always)]
fn power_sums<S: Simd>(
    simd: S,
    (weights, offsets): (&[f64], &[f64]),
    powers: &mut Vec<f64>,
    terms: usize,
    (plain, mut alternating): (&mut Sums, Option<&mut Sums>),
) {
    powers.resize(weights.len(), 0.0);
    for first in (0..terms / GROUP).map(|group| group * GROUP) {
        let mut sums = [splat(simd, 0.0); GROUP];
        let width = S::f64s::LEN;
        let vectors = offsets.chunks_exact(width).zip(weights.chunks_exact(width));
        for ((offsets, weights), powers) in vectors.zip(powers.chunks_exact_mut(width)) {
            let offset = load(simd, offsets, 0);
            let mut power = load(simd, if first == 0 { weights } else { powers }, 0);
            let square = offset * offset;
            for pair in 0..GROUP / 2 {
                sums[2 * pair] += power;
                sums[2 * pair + 1] = power.mul_add(offset, sums[2 * pair + 1]);
                power *= square;
            }
            store(simd, power, powers, 0);
        }
        store_sums(simd, sums, &mut plain.0[first..]);
        if let Some(alternating) = &mut alternating {
            for sum in &mut sums {
                *sum *= signs(simd);
            }
            store_sums(simd, sums, &mut alternating.0[first..]);
        }
    }
    plain.0[terms..terms + GROUP].fill(0.0);
}

/// Replaces power sums by the coefficients in u of Σ sumsₙ Heₙ(u)/n!.
#[inline(always)]
fn to_polynomial<S: Simd>(simd: S, Sums(sums): &mut Sums, terms: usize) -> &[f64] {
    let constants = &*CONSTANTS;
    for start in starts(simd, terms) {
        let mut halves = [splat(simd, 0.0); 2];
        let bells = constants.gaussian[..(terms - start).div_ceil(4) * 2]
            .as_chunks::<2>()
            .0;
        for (k, bells) in bells.iter().enumerate() {
            for half in 0..2 {
                halves[half] =
                    load(simd, sums, start + 4 * k + 2 * half).mul_add(bells[half], halves[half]);
            }
        }
        let coefficients =
            (halves[0] + halves[1]) * load(simd, &constants.inverse_factorials, start);
        store(simd, coefficients, sums, start);
    }
    &sums[..terms]
}

/// The coefficients in d of Σ w Σₙ Heₙ(u) dⁿ/n!, from the power sums of u.
#[inline(always)]
fn to_transposed<S: Simd>(simd: S, Sums(sums): &Sums, terms: usize) -> Terms {
    let (mut padded, mut polynomial) = ([0.0; GROUP + MAX_TERMS], [0.0; MAX_TERMS]);
    for (slot, (sum, inverse)) in padded[GROUP..]
        .iter_mut()
        .zip(sums.iter().zip(&CONSTANTS.inverse_factorials))
    {
        *slot = sum * inverse;
    }
    for start in starts(simd, terms) {
        let mut sum = splat(simd, 0.0);
        for (k, &gaussian) in CONSTANTS.gaussian[..(start + S::f64s::LEN) / 2]
            .iter()
            .enumerate()
        {
            sum = load(simd, &padded, GROUP + start - 2 * k).mul_add(gaussian, sum);
        }
        store(simd, sum, &mut polynomial, start);
    }
    polynomial
}

/// A polynomial with whole groups of coefficients, in eight chains that overlap in the processor.
#[inline(always)]
fn horner<S: Simd>(simd: S, coefficients: &[f64], x: [S::f64s; 2]) -> [S::f64s; 2] {
    let squares = [x[0] * x[0], x[1] * x[1]];
    let fourths = [squares[0] * squares[0], squares[1] * squares[1]];
    let (mut sums, mut values) = ([[splat(simd, 0.0); 4]; 2], x);
    for group in coefficients.as_chunks::<4>().0.iter().rev() {
        for chain in 0..4 {
            for half in 0..2 {
                sums[half][chain] = sums[half][chain].mul_add(fourths[half], group[chain]);
            }
        }
    }
    for (half, [a, b, c, d]) in sums.into_iter().enumerate() {
        values[half] = d
            .mul_add(x[half], c)
            .mul_add(squares[half], b.mul_add(x[half], a));
    }
    values
}
