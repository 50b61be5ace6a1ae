//! Elementary functions of one vector, for use inside a dispatched kernel.
//!
//! The polynomials are Chebyshev interpolants on each reduced range, lowest power first.

use super::prelude::*;
use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_PI, LN_2, LOG2_E};

/// Adding this rounds to an integer, and leaves that integer in the low bits.
const ROUNDER: f64 = 1.5 * (1_u64 << 52) as f64;
/// ln 2 in two parts, the first short enough that its product with an exponent is exact.
const LN_2_PARTS: [f64; 2] = [0.693_147_180_601_954_5, -4.200_915_072_681_084_6e-11];
const ONE_BITS: u64 = 1.0_f64.to_bits();

/// Horner's rule on the even and odd terms apart, which halves the chain of dependent operations.
#[inline(always)]
fn polynomial<S: Simd, const N: usize>(x: S::f64s, coefficients: [f64; N]) -> S::f64s {
    let square = x * x;
    let mut sums = [S::f64s::splat(x.token(), coefficients[N - 1]); 2];
    sums[N % 2] = S::f64s::splat(x.token(), coefficients[N - 2]);
    for k in (0..N - 2).rev() {
        sums[k % 2] = sums[k % 2].mul_add(square, coefficients[k]);
    }
    sums[1].mul_add(x, sums[0])
}

#[inline(always)]
fn splat<S: Simd>(like: S::f64s, value: f64) -> S::f64s {
    S::f64s::splat(like.token(), value)
}

/// 2ᵏ from `k + ROUNDER`, for k in the range of normal numbers.
#[inline(always)]
fn power_of_two<S: Simd>(rounded: S::f64s) -> S::f64s {
    S::f64s::from_bits((rounded.to_bits() << 52) + ONE_BITS)
}

/// (exp r − 1 − r) / r².
const EXP_REMAINDER: [f64; 10] = [
    0.5000000000000001,
    0.16666666666666669,
    0.04166666666662413,
    0.008333333333330062,
    0.0013888888917213717,
    0.00019841269863053618,
    2.4801521295954376e-05,
    2.7557268459997064e-06,
    2.7620088445409746e-07,
    2.510038549551032e-08,
];

/// `(k + ROUNDER, q)` such that `exp x = 2ᵏ (1 + q)`.
#[inline(always)]
fn reduce_exp<S: Simd>(x: S::f64s) -> (S::f64s, S::f64s) {
    let rounded = x.mul_add(LOG2_E, ROUNDER);
    let k = rounded - ROUNDER;
    let r = k.mul_add(-LN_2_PARTS[1], k.mul_add(-LN_2_PARTS[0], x));
    (
        rounded,
        (r * r).mul_add(polynomial::<S, _>(r, EXP_REMAINDER), r),
    )
}

/// The exponential, within 1 ulp.
#[inline(always)]
pub fn exp<S: Simd>(x: S::f64s) -> S::f64s {
    let (rounded, q) = reduce_exp::<S>(x);
    if x.abs().simd_lt(708.0).all_true() {
        return S::f64s::from_bits((q + 1.0).to_bits() + (rounded.to_bits() << 52));
    }
    // Scaling in two halves reaches subnormal results. Lanes that underflow altogether are kept
    // out of it, because subnormal arithmetic is slow and far tails are common.
    let saturated = x.abs().simd_gt(746.0);
    let k = saturated.select(splat::<S>(x, 0.0), rounded - ROUNDER);
    let half = k.mul_add(0.5, ROUNDER);
    let rest = k - (half - ROUNDER) + ROUNDER;
    let scaled = (q + 1.0) * power_of_two::<S>(half) * power_of_two::<S>(rest);
    let limit = x
        .simd_lt(0.0)
        .select(splat::<S>(x, 0.0), splat::<S>(x, f64::INFINITY));
    saturated.select(limit, scaled)
}

/// The exponentials of several vectors of numbers that are not above 709, within |x| + 2 ulp. Those below
/// `least`, which is at least −708, count as `least`.
///
/// It has no branch and works on the vectors in step, so their chains of operations overlap.
#[inline(always)]
pub fn exp_each<S: Simd, const N: usize>(mut x: [S::f64s; N], least: f64) -> [S::f64s; N] {
    let (mut rounded, mut sums) = (x, [splat::<S>(x[0], EXP_REMAINDER[9]); N]);
    for (x, rounded) in x.iter_mut().zip(&mut rounded) {
        let bounded = x.max(least);
        *rounded = bounded.mul_add(LOG2_E, ROUNDER);
        *x = (*rounded - ROUNDER).mul_add(-LN_2, bounded);
    }
    for power in (0..11).rev() {
        let coefficient = if power < 2 {
            1.0
        } else {
            EXP_REMAINDER[power - 2]
        };
        for (sum, &x) in sums.iter_mut().zip(&x) {
            *sum = sum.mul_add(x, coefficient);
        }
    }
    for (sum, rounded) in sums.iter_mut().zip(rounded) {
        *sum = S::f64s::from_bits(sum.to_bits() + (rounded.to_bits() << 52));
    }
    sums
}

/// The natural logarithm, within 1 ulp.
#[inline(always)]
pub fn ln<S: Simd>(x: S::f64s) -> S::f64s {
    let finite = x.simd_lt(f64::INFINITY);
    if (x.simd_ge(f64::MIN_POSITIVE) & finite).all_true() {
        return ln_of_normal::<S>(x, splat::<S>(x, 0.0));
    }
    let tiny = x.simd_lt(f64::MIN_POSITIVE);
    let shift = tiny.select(splat::<S>(x, 54.0), splat::<S>(x, 0.0));
    let logarithm = ln_of_normal::<S>(tiny.select(x * (1_u64 << 54) as f64, x), shift);
    let edge = x.simd_eq(0.0).select(splat::<S>(x, f64::NEG_INFINITY), x);
    let edge = x.simd_lt(0.0).select(splat::<S>(x, f64::NAN), edge);
    (x.simd_gt(0.0) & finite).select(logarithm, edge)
}

/// `ln(x / 2^shift)` for a positive normal x.
#[inline(always)]
fn ln_of_normal<S: Simd>(x: S::f64s, shift: S::f64s) -> S::f64s {
    const REMAINDER: [f64; 7] = [
        0.666666666666667,
        0.39999999999899444,
        0.2857142862600327,
        0.22222211130259878,
        0.18182889455674947,
        0.15331710618210773,
        0.14616585424888623,
    ];
    // x = 2ᵏ (1 + f) with 1 + f between √½ and √2, and ln(1 + f) = 2 atanh s.
    let bits = x.to_bits() + (ONE_BITS - FRAC_1_SQRT_2.to_bits());
    let k = S::f64s::from_bits((bits >> 52) | ROUNDER.to_bits()) - (shift + (ROUNDER + 1023.0));
    let f = S::f64s::from_bits((bits & ((1 << 52) - 1)) + FRAC_1_SQRT_2.to_bits()) - 1.0;
    let s = f / (f + 2.0);
    let (z, half_square) = (s * s, f * f * 0.5);
    let small = s.mul_add(
        z.mul_add(polynomial::<S, _>(z, REMAINDER), half_square),
        k * LN_2_PARTS[1],
    );
    k.mul_add(LN_2_PARTS[0], small - half_square + f)
}

/// The hyperbolic tangent, within 4 ulp.
#[inline(always)]
pub fn tanh<S: Simd>(x: S::f64s) -> S::f64s {
    let size = x.abs().simd_gt(20.0).select(splat::<S>(x, 20.0), x.abs());
    let (rounded, q) = reduce_exp::<S>(size + size);
    let scale = power_of_two::<S>(rounded);
    let exp_minus_one = scale.mul_add(q, scale - 1.0);
    (exp_minus_one / (exp_minus_one + 2.0)).copysign(x)
}

/// The sine and the cosine, within 2 ulp. Lanes beyond ±10⁶ take the scalar route.
#[inline(always)]
pub fn sin_cos<S: Simd>(x: S::f64s) -> (S::f64s, S::f64s) {
    const HALF_PI_PARTS: [f64; 4] = [
        1.5707963267341256,
        6.077100506303966e-11,
        2.0222662487111665e-21,
        8.4784276603689e-32,
    ];
    const SINE: [f64; 6] = [
        -0.16666666666666666,
        0.008333333333330946,
        -0.0001984126983675497,
        2.755731610068303e-06,
        -2.5051131455427946e-08,
        1.591810123027412e-10,
    ];
    const COSINE: [f64; 6] = [
        0.041666666666666664,
        -0.0013888888888887395,
        2.4801587298763433e-05,
        -2.7557317270560326e-07,
        2.0876146024689743e-09,
        -1.1382614868556182e-11,
    ];
    const LIMIT: f64 = 1e6;
    let rounded = x.mul_add(FRAC_2_PI, ROUNDER);
    let mut r = x;
    for part in HALF_PI_PARTS {
        r = (rounded - ROUNDER).mul_add(-part, r);
    }
    let z = r * r;
    let sine = (r * z).mul_add(polynomial::<S, _>(z, SINE), r);
    let cosine = z.mul_add(z.mul_add(polynomial::<S, _>(z, COSINE), -0.5), 1.0);
    let quadrant = rounded.to_bits();
    let even = (quadrant & 1).simd_eq(0);
    let sine_bits = even.select(sine, cosine).to_bits() ^ ((quadrant & 2) << 62);
    let cosine_bits = even.select(cosine, sine).to_bits() ^ (((quadrant + 1) & 2) << 62);
    let mut sine = x.simd_eq(0.0).select(x, S::f64s::from_bits(sine_bits));
    let mut cosine = S::f64s::from_bits(cosine_bits);
    if x.abs().simd_gt(LIMIT).any_true() {
        for lane in 0..S::f64s::LEN {
            if x[lane].abs() > LIMIT {
                (sine[lane], cosine[lane]) = x[lane].sin_cos();
            }
        }
    }
    (sine, cosine)
}

/// The sine, as in [`sin_cos`].
#[inline(always)]
pub fn sin<S: Simd>(x: S::f64s) -> S::f64s {
    sin_cos::<S>(x).0
}

/// The cosine, as in [`sin_cos`].
#[inline(always)]
pub fn cos<S: Simd>(x: S::f64s) -> S::f64s {
    sin_cos::<S>(x).1
}
