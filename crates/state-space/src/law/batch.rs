//! Log-densities by batch.
//!
//! Each vector formula serves ordinary values only. It comes out infinite or NaN anywhere else, and
//! those lanes are redone by [`Law::log_density`], which alone decides the edge cases.

use std::f64::consts::{PI, TAU};

use numerics::normal::LN_SQRT_2PI;
use numerics::simd::{lanes, prelude::*};

use super::Law;
use super::range::is_count;
use super::special::{
    BROAD_SD, ln_binomial_peak, ln_poisson_peak, ln_student_peak, ln_von_mises_mass, wrapped_terms,
};
use crate::Arguments;
use crate::Values::{self, Uniform};

/// Is told the position and value of each log-density that is not finite, and says what to add.
pub(crate) type Irregular<'a> = dyn FnMut(usize, f64) -> f64 + 'a;

struct Batch<'a, 'i> {
    law: Law,
    value: Values<'a>,
    arguments: [Values<'a>; 3],
    irregular: &'a mut Irregular<'i>,
}

/// Adds a vector formula of the listed inputs to `out`.
macro_rules! add {
    ($batch:ident, $simd:ident, $out:ident, [$($input:ident),*] => $formula:expr) => {
        $batch.accumulate($simd, [$($input),*], $out, #[inline(always)] |[$($input),*]| $formula)
    };
}

impl Law {
    /// Adds to each element of `out` the [log-density](Self::log_density) of `value` under `arguments`.
    ///
    /// Whatever is [`Varying`](Values::Varying) must be as long as `out`. Surplus arguments are
    /// ignored, so [`Arguments::leading`] suits every law that is not compound.
    #[inline]
    pub fn add_log_density(self, value: Values<'_>, arguments: &[Values<'_>], out: &mut [f64]) {
        self.add_log_density_with(value, arguments, out, &mut |_, term| term);
    }

    /// Like [`add_log_density`](Self::add_log_density), with all of an entry's arguments.
    #[inline]
    pub fn add_log_density_of(self, value: Values<'_>, arguments: &Arguments, out: &mut [f64]) {
        self.add_entry_log_density(value, arguments, out, &mut |_, term| term);
    }

    /// A batch of one state's arguments stands beside any number of values.
    #[inline]
    pub(crate) fn add_entry_log_density(
        self,
        value: Values<'_>,
        arguments: &Arguments,
        out: &mut [f64],
        irregular: &mut Irregular<'_>,
    ) {
        if arguments.count() <= 3 {
            let arguments = arguments.leading().map(Values::spread);
            return self.add_log_density_with(value, &arguments, out, irregular);
        }
        let mut all = [Uniform(f64::NAN); Law::MAX_ARGUMENTS];
        let all = &mut all[..arguments.count().min(Law::MAX_ARGUMENTS)];
        for (position, values) in all.iter_mut().enumerate() {
            *values = arguments.get(position).spread();
        }
        self.add_log_density_with(value, all, out, irregular);
    }

    #[inline(never)]
    fn add_compound(
        self,
        value: Values<'_>,
        arguments: &[Values<'_>],
        out: &mut [f64],
        irregular: &mut Irregular<'_>,
    ) {
        let mut point = [0.0; Law::MAX_ARGUMENTS];
        let point = &mut point[..arguments.len().min(self.argument_count())];
        for (index, sum) in out.iter_mut().enumerate() {
            for (own, values) in point.iter_mut().zip(arguments) {
                *own = values.at(index);
            }
            let term = self.log_density(value.at(index), point);
            *sum += if term.is_finite() {
                term
            } else {
                irregular(index, term)
            };
        }
    }

    fn add_log_density_with(
        self,
        value: Values<'_>,
        arguments: &[Values<'_>],
        out: &mut [f64],
        irregular: &mut Irregular<'_>,
    ) {
        if let Law::Compound(_) = self {
            return self.add_compound(value, arguments, out, irregular);
        }
        let argument = |index: usize| arguments.get(index).copied().unwrap_or(Uniform(f64::NAN));
        let mut batch = Batch {
            law: self,
            value,
            arguments: [argument(0), argument(1), argument(2)],
            irregular,
        };
        match value {
            _ if matches!(self, Law::Normal) => {
                numerics::dispatch!(simd => batch.add_normal(simd, out))
            }
            _ if !self.is_discrete() => {
                numerics::dispatch!(simd => batch.add_continuous(simd, out));
            }
            Uniform(count) if is_count(count) => {
                numerics::dispatch!(simd => batch.add_discrete(simd, count, out));
            }
            _ => batch.add_singly(out),
        }
    }
}

impl Batch<'_, '_> {
    #[inline(always)]
    fn add_normal<S: Simd>(&mut self, simd: S, out: &mut [f64]) {
        let (x, [mean, sd, _]) = (self.value, self.arguments);
        if let Uniform(sd) = sd {
            let (inverse, peak) = (sd.recip(), -sd.ln() - LN_SQRT_2PI);
            add!(self, simd, out, [x, mean] => {
                let z = (x - mean) * inverse;
                z.mul_add(z * -0.5, peak)
            });
        } else {
            add!(self, simd, out, [x, mean, sd] => normal::<S>(x - mean, sd));
        }
    }

    #[inline(always)]
    fn add_continuous<S: Simd>(&mut self, simd: S, out: &mut [f64]) {
        let (x, [a, b, c]) = (self.value, self.arguments);
        match (self.law, a, b) {
            (Law::StudentT, Uniform(df), _) => self.add_student(simd, df, b, c, out),
            (Law::Cauchy, ..) => add!(self, simd, out, [x, a, b] => {
                let z = (x - a) / b;
                -lanes::ln::<S>(z.mul_add(z, 1.0) * (b * PI))
            }),
            (Law::Laplace, ..) => {
                add!(self, simd, out, [x, a, b] => -(x - a).abs() / b - lanes::ln::<S>(b + b))
            }
            (Law::LogNormal, ..) => add!(self, simd, out, [x, a, b] => {
                let logarithm = lanes::ln::<S>(x);
                normal::<S>(logarithm - a, b) - logarithm
            }),
            (Law::Gamma, Uniform(shape), _) => {
                let peak = ln_poisson_peak(shape) + shape.ln();
                add!(self, simd, out, [x, b] => fall::<S>(b * x / shape).mul_add(-shape, peak) - lanes::ln::<S>(x));
            }
            (Law::Exponential, ..) => {
                add!(self, simd, out, [x, a] => only::<S>(x.simd_ge(0.0), lanes::ln::<S>(a) - a * x));
            }
            (Law::Uniform, ..) => {
                add!(self, simd, out, [x, a, b] => only::<S>(x.simd_ge(a) & x.simd_le(b), -lanes::ln::<S>(b - a)));
            }
            (Law::VonMises, _, Uniform(concentration)) if concentration >= 0.0 => {
                let peak = -ln_von_mises_mass(concentration);
                add!(self, simd, out, [x, a] => {
                    let sine = lanes::sin::<S>((x - a) * 0.5);
                    (sine * sine).mul_add(-2.0 * concentration, peak)
                });
            }
            (Law::WrappedNormal, _, Uniform(sd)) if sd <= BROAD_SD => {
                let (peak, precision) = (-sd.ln() - LN_SQRT_2PI, sd.powi(-2));
                add!(self, simd, out, [x, a] => wrapped::<S>(x - a, precision, wrapped_terms(sd)) + peak);
            }
            _ => self.add_singly(out),
        }
    }

    #[inline(always)]
    fn add_student<S: Simd>(
        &mut self,
        simd: S,
        df: f64,
        location: Values<'_>,
        scale: Values<'_>,
        out: &mut [f64],
    ) {
        let (x, power) = (self.value, -0.5 * (df + 1.0));
        if let Uniform(scale) = scale {
            let (peak, inverse) = (ln_student_peak(df, scale), (scale * df.sqrt()).recip());
            add!(self, simd, out, [x, location] => {
                let z = (x - location) * inverse;
                ln_1p::<S>(z * z).mul_add(power, peak)
            });
        } else {
            let (peak, inverse) = (ln_student_peak(df, 1.0), df.recip());
            add!(self, simd, out, [x, location, scale] => {
                let z = (x - location) / scale;
                ln_1p::<S>(z * z * inverse).mul_add(power, peak) - lanes::ln::<S>(scale)
            });
        }
    }

    #[inline(always)]
    fn add_discrete<S: Simd>(&mut self, simd: S, k: f64, out: &mut [f64]) {
        let [a, b, _] = self.arguments;
        let inverse = k.recip();
        match (self.law, a, b) {
            (Law::Poisson, ..) if k == 0.0 => {
                add!(self, simd, out, [a] => only::<S>(a.simd_ge(0.0), -a));
            }
            (Law::Poisson, ..) => {
                let peak = ln_poisson_peak(k);
                add!(self, simd, out, [a] => fall::<S>(a * inverse).mul_add(-k, peak));
            }
            (Law::Bernoulli, ..) if k <= 1.0 => self.add_binomial(simd, k, 1.0, a, out),
            (Law::Binomial, Uniform(trials), _) if is_count(trials) && k <= trials => {
                self.add_binomial(simd, k, trials, b, out);
            }
            (Law::NegativeBinomial, _, Uniform(size)) if size > 0.0 && k == 0.0 => {
                add!(self, simd, out, [a] => only::<S>(a.simd_ge(0.0), ln_1p::<S>(a / size) * -size));
            }
            (Law::NegativeBinomial, _, Uniform(size)) if size > 0.0 => {
                let peak = ln_binomial_peak(size, k) + (size / (size + k)).ln();
                add!(self, simd, out, [a] => {
                    let ratio = S::f64s::splat(simd, size + k) / (a + size);
                    let rest = fall::<S>(ratio * a * inverse).mul_add(-k, peak);
                    fall::<S>(ratio).mul_add(-size, rest)
                });
            }
            _ => self.add_singly(out),
        }
    }

    #[inline(always)]
    fn add_binomial<S: Simd>(
        &mut self,
        simd: S,
        successes: f64,
        trials: f64,
        p: Values<'_>,
        out: &mut [f64],
    ) {
        let failures = trials - successes;
        let peak = ln_binomial_peak(successes, failures);
        add!(self, simd, out, [p] => {
            let term = if failures == 0.0 {
                lanes::ln::<S>(p) * trials
            } else if successes == 0.0 {
                ln_1p::<S>(-p) * trials
            } else {
                let rest = fall::<S>(p * (trials / successes)).mul_add(-successes, peak);
                fall::<S>((-p + 1.0) * (trials / failures)).mul_add(-failures, rest)
            };
            only::<S>(p.simd_ge(0.0) & p.simd_le(1.0), term)
        });
    }

    #[inline(always)]
    fn accumulate<S: Simd, const N: usize>(
        &mut self,
        simd: S,
        inputs: [Values<'_>; N],
        out: &mut [f64],
        formula: impl Fn([S::f64s; N]) -> S::f64s,
    ) {
        let (len, width) = (out.len(), S::f64s::LEN);
        if len < width {
            return self.add_singly(out);
        }
        // The last vector overlaps the one before it, which spares a scalar remainder.
        let last = len - width;
        let mut done = 0;
        while done < len {
            let start = done.min(last);
            let mut loaded = [S::f64s::splat(simd, 0.0); N];
            for (vector, input) in loaded.iter_mut().zip(inputs) {
                *vector = match input {
                    Uniform(value) => S::f64s::splat(simd, value),
                    Values::Varying(values) => S::f64s::from_slice(simd, &values[start..][..width]),
                };
            }
            let (terms, chunk) = (formula(loaded), &mut out[start..][..width]);
            if !terms.abs().simd_lt(f64::INFINITY).all_true() {
                let fresh = done - start;
                let copy = terms;
                self.add_mended(done, &copy.as_slice()[fresh..], &mut chunk[fresh..]);
            } else if start < done {
                let lane = S::f64s::from_slice(simd, &LANES[..width]);
                let is_fresh = lane.simd_ge((done - start) as f64);
                let sums = S::f64s::from_slice(simd, chunk);
                is_fresh.select(sums + terms, sums).store_slice(chunk);
            } else {
                (S::f64s::from_slice(simd, chunk) + terms).store_slice(chunk);
            }
            done += width;
        }
    }

    #[cold]
    #[inline(never)]
    fn add_mended(&mut self, start: usize, terms: &[f64], out: &mut [f64]) {
        for (offset, (sum, &term)) in out.iter_mut().zip(terms).enumerate() {
            *sum += if term.is_finite() {
                term
            } else {
                self.term(start + offset)
            };
        }
    }

    #[inline(never)]
    fn add_singly(&mut self, out: &mut [f64]) {
        for (index, sum) in out.iter_mut().enumerate() {
            *sum += self.term(index);
        }
    }

    fn term(&mut self, index: usize) -> f64 {
        let arguments = self.arguments.map(|argument| argument.at(index));
        let term = self.law.log_density(self.value.at(index), &arguments);
        if term.is_finite() {
            term
        } else {
            (self.irregular)(index, term)
        }
    }
}

const LANES: [f64; 8] = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0];

/// Spoils the lanes that fail a condition, which sends them down the scalar route.
#[inline(always)]
fn only<S: Simd>(condition: S::mask64s, terms: S::f64s) -> S::f64s {
    condition.select(terms, S::f64s::splat(terms.token(), f64::NAN))
}

#[inline(always)]
fn normal<S: Simd>(gap: S::f64s, sd: S::f64s) -> S::f64s {
    let z = gap / sd;
    z.mul_add(z * -0.5, -LN_SQRT_2PI) - lanes::ln::<S>(sd)
}

/// `ratio − 1 − ln ratio`, the deviance for each unit counted.
#[inline(always)]
fn fall<S: Simd>(ratio: S::f64s) -> S::f64s {
    let is_normal = ratio.simd_ge(f64::MIN_POSITIVE);
    only::<S>(is_normal, ratio - 1.0 - lanes::ln::<S>(ratio))
}

#[inline(always)]
fn ln_1p<S: Simd>(x: S::f64s) -> S::f64s {
    let sum = x + 1.0;
    lanes::ln::<S>(sum) + (x - (sum - 1.0)) / sum
}

/// `ln Σₖ exp(−½ precision (gap + 2πk)²)`.
#[inline(always)]
fn wrapped<S: Simd>(gap: S::f64s, precision: f64, turns: u32) -> S::f64s {
    const ROUNDER: f64 = 1.5 * (1_u64 << 52) as f64;
    let gap = (gap - (gap / TAU + ROUNDER - ROUNDER) * TAU).abs();
    let mut sum = S::f64s::splat(gap.token(), 1.0);
    for k in 1..=turns {
        let shift = TAU * f64::from(k);
        sum += lanes::exp::<S>((gap + 0.5 * shift) * (-shift * precision))
            + lanes::exp::<S>((gap - 0.5 * shift) * (shift * precision));
    }
    let term = (gap * gap).mul_add(-0.5 * precision, lanes::ln::<S>(sum));
    only::<S>(gap.simd_le(PI), term)
}
