//! The Taylor step: a solution's power series along a segment, by a linear recurrence.
//!
//! With `d(τ) Q′ = P(τ) Q` and `Q = Σ qₙ τⁿ`,
//! `(n + 1) d₀ qₙ₊₁ = Σₖ Pₖ qₙ₋ₖ − Σₖ₌₁ (n + 1 − k) dₖ qₙ₊₁₋ₖ`.

use fearless_simd::{f64x8, prelude::*};

use crate::error::check_size;
use crate::segment::{Block, GROUP, LANES, Segment};
use crate::{CompiledSystem, Error, Result};

const MAX_TERMS: usize = 60;

/// The solution at the end of a Taylor step: `exp(log_scale) · values`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Step {
    /// The solution, less its scale.
    pub values: Vec<f64>,
    /// An estimate of each value's error, from the last terms and from rounding in the sum. It
    /// leaves out the growth of errors that the start already had.
    pub errors: Vec<f64>,
    /// The logarithm of the factor that was taken out.
    pub log_scale: f64,
    /// How many terms followed the first.
    pub terms: usize,
}

/// Takes single Taylor steps, and keeps its memory between them.
#[derive(Clone, Debug, Default)]
pub struct TaylorStepper {
    segment: Segment,
    direction: Vec<f64>,
    monomials: Vec<f64>,
    series: Series,
}

impl TaylorStepper {
    /// Carries `start` from one point to another in one step, adding terms until the last two are
    /// within `allowed` in each component. The series converges if no complex singular point of
    /// the line is nearer to `from` than `to` is.
    ///
    /// The first component's rate of growth is taken out, into [`Step::log_scale`], so that the
    /// series only has to follow the components' ratios. That component should be far from 0.
    pub fn step(
        &mut self,
        system: &CompiledSystem,
        from: &[f64],
        to: &[f64],
        start: &[f64],
        allowed: &[f64],
    ) -> Result<&Step> {
        system.check_points(from, to)?;
        check_size("a solution", system.rank(), start.len())?;
        check_size("the allowed errors", system.rank(), allowed.len())?;
        self.direction.clear();
        self.direction
            .extend(to.iter().zip(from).map(|(to, from)| to - from));
        numerics::dispatch!(simd => {
            system.write_segment(simd, from, &self.direction, &mut self.monomials, &mut self.segment);
            self.series.step.log_scale = remove_growth(&mut self.segment, start);
            self.series.sum(simd, &self.segment, start, allowed)
        })?;
        Ok(&self.series.step)
    }
}

/// Changes to the system of `exp(−λτ) Q`, whose first component starts level, and returns λ.
#[inline(always)]
fn remove_growth(segment: &mut Segment, start: &[f64]) -> f64 {
    let first_row = segment.columns[segment.place(0, 0, 0)..].iter().zip(start);
    let rate = first_row.fold(0.0, |total, (column, value)| total + column.0[0] * value)
        / (segment.denominator[0] * start[0]);
    if !rate.is_finite() {
        return 0.0;
    }
    for power in 0..segment.denominator.len() {
        let shift = rate * segment.denominator[power];
        if shift != 0.0 {
            (0..segment.rank).for_each(|at| *segment.entry_mut(power, at, at) -= shift);
        }
    }
    rate
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Series {
    /// The terms so far, one padded vector after another.
    terms: Vec<Block>,
    allowed: Vec<Block>,
    pub step: Step,
}

impl Series {
    #[inline(always)]
    pub(crate) fn sum<S: Simd>(
        &mut self,
        simd: S,
        segment: &Segment,
        start: &[f64],
        allowed: &[f64],
    ) -> Result<()> {
        let (blocks, length) = (segment.blocks(), segment.denominator.len());
        if segment.denominator[0] == 0.0 {
            return Err(Error::Singular { fraction: 0.0 });
        }
        self.terms
            .resize((MAX_TERMS + 1) * blocks, Block::default());
        self.allowed.resize(blocks, Block::default());
        Block::fill(&mut self.terms[..blocks], start);
        Block::fill(&mut self.allowed, allowed);
        // The recurrence looks `length` terms back, so small terms can be a gap, as in exp(τ³).
        // A series that fades is over after two of them; one that stops dead must stay so.
        let (mut small_run, mut needed_run) = (0, length);
        for n in 0..MAX_TERMS {
            let [too_large, fading] = self.add_term(simd, segment, n);
            if too_large {
                (small_run, needed_run) = (0, length);
                continue;
            }
            small_run += 1;
            if fading && n + 1 >= length {
                needed_run = small_run.max(2);
            }
            if small_run >= needed_run.max(2) {
                return self.add_up(simd, segment, n + 1);
            }
        }
        Err(Error::NoConvergence {
            method: "the Taylor series",
        })
    }

    /// Computes term `n + 1`, and says whether it passes what is allowed, and a thousandth of that.
    #[inline(always)]
    fn add_term<S: Simd>(&mut self, simd: S, segment: &Segment, n: usize) -> [bool; 2] {
        let (blocks, length) = (segment.blocks(), segment.denominator.len());
        let (known, new) = self.terms.split_at_mut((n + 1) * blocks);
        let depth = length.min(n + 1);
        let stride = segment.stride();
        let scale = 1.0 / ((n + 1) as f64 * segment.denominator[0]);
        let (zero, mut too_large, mut fading) = (f64x8::splat(simd, 0.0), false, false);
        for (block, (new, allowed)) in new.iter_mut().zip(&self.allowed).enumerate() {
            let mut totals = [zero; GROUP];
            for k in 1..depth {
                let weight = -((n + 1 - k) as f64) * segment.denominator[k];
                totals[GROUP - 1] = known[(n + 1 - k) * blocks + block]
                    .load(simd)
                    .mul_add(weight, totals[GROUP - 1]);
            }
            // The latest term comes last, so that the rest need not wait for it.
            for k in (0..depth).rev() {
                let columns = &segment.columns[segment.place(k, block * LANES, 0)..][..stride];
                let term = &known[(n - k) * blocks..][..blocks];
                for (group, columns) in columns.as_chunks::<GROUP>().0.iter().enumerate() {
                    let values = &term[group * GROUP / LANES].0[group * GROUP % LANES..][..GROUP];
                    for at in 0..GROUP {
                        totals[at] = columns[at].load(simd).mul_add(values[at], totals[at]);
                    }
                }
            }
            let term = ((totals[0] + totals[1]) + (totals[2] + totals[3])) * scale;
            term.store_slice(&mut new.0);
            let (size, allowed) = (term.abs(), allowed.load(simd));
            too_large |= size.simd_gt(allowed).any_true();
            fading |= size.simd_gt(allowed * 1e-3).any_true();
        }
        [too_large, fading]
    }

    /// Adds the terms from the smallest up.
    #[inline(always)]
    fn add_up<S: Simd>(&mut self, simd: S, segment: &Segment, last: usize) -> Result<()> {
        let (blocks, step) = (segment.blocks(), &mut self.step);
        step.terms = last;
        step.values.resize(blocks * LANES, 0.0);
        step.errors.resize(blocks * LANES, 0.0);
        let mut finite = true;
        for block in 0..blocks {
            let (mut total, mut size) = (f64x8::splat(simd, 0.0), f64x8::splat(simd, 0.0));
            for n in (0..=last).rev() {
                let term = self.terms[n * blocks + block].load(simd);
                (total, size) = (total + term, size + term.abs());
            }
            let tail = self.terms[last * blocks + block].load(simd).abs()
                + self.terms[(last - 1) * blocks + block].load(simd).abs();
            total.store_slice(&mut step.values[block * LANES..][..LANES]);
            size.mul_add(f64::EPSILON, tail)
                .store_slice(&mut step.errors[block * LANES..][..LANES]);
            finite &= size.reduce_sum().is_finite();
        }
        step.values.truncate(segment.rank);
        step.errors.truncate(segment.rank);
        finite.then_some(()).ok_or(Error::NotFinite {
            quantity: "the solution",
        })
    }
}
