//! A Pfaffian system in floating point.

use std::collections::BTreeMap;

use fearless_simd::prelude::*;
use holonomic::{PfaffianSystem, RationalFunction};
use num_complex::Complex64;
use numerics::polynomial;

use crate::error::{check_finite, check_size};
use crate::monomials::{Monomials, Terms, leading_coefficient};
use crate::segment::{Block, LANES, Segment};
use crate::{Error, Result};

/// One block of a column of one variable's matrix, times one coefficient of a monomial's series.
#[derive(Clone, Copy, Debug)]
struct Contribution {
    variable: u32,
    /// Where the coefficient is among the monomials' series.
    coefficient: u32,
    block: u32,
    /// Where the product goes in a [`Segment`].
    place: u32,
}

/// A Pfaffian system `∂ᵢ Q = Aᵢ Q`, compiled for fast evaluation along straight segments.
#[derive(Clone, Debug)]
pub struct CompiledSystem {
    dimension: usize,
    rank: usize,
    /// One more than the highest degree.
    length: usize,
    monomials: Monomials,
    denominator: Terms,
    locus: Terms,
    blocks: Vec<Block>,
    contributions: Vec<Contribution>,
}

impl CompiledSystem {
    /// Fails if a coefficient is outside the range of floating point.
    pub fn new(system: &PfaffianSystem) -> Result<Self> {
        let (dimension, rank) = (system.matrices().len(), system.rank());
        let (common, numerators) =
            RationalFunction::common_denominator(system.matrices().iter().flatten().flatten());
        let degree = numerators
            .iter()
            .map(|entry| entry.degree())
            .fold(common.degree(), u32::max);
        let (length, scale) = (degree as usize + 1, leading_coefficient(&common));
        let (mut monomials, mut shape) = (Monomials::default(), Segment::default());
        shape.clear(rank, length);
        let mut blocks = BTreeMap::<[usize; 3], Block>::new();
        for (at, numerator) in numerators.iter().enumerate() {
            let (variable, row, column) = (at / (rank * rank), at / rank % rank, at % rank);
            for (monomial, coefficient) in monomials.compile(numerator, &scale)? {
                let key = [variable, monomial, shape.place(0, row, column)];
                blocks.entry(key).or_default().0[row % LANES] = coefficient;
            }
        }
        let mut contributions = Vec::new();
        for (block, &[variable, monomial, place]) in (0..).zip(blocks.keys()) {
            contributions.extend((0..=monomials.degree(monomial)).map(|power| Contribution {
                variable: variable as u32,
                coefficient: (monomial * length + power) as u32,
                block,
                place: (place - power * shape.stride()) as u32,
            }));
        }
        let (denominator, locus) = (monomials.compile(&common, &scale)?, common.squarefree());
        let locus = monomials.compile(&locus, &leading_coefficient(&locus))?;
        Ok(Self {
            dimension,
            rank,
            length,
            monomials,
            denominator,
            locus,
            blocks: blocks.into_values().collect(),
            contributions,
        })
    }

    /// The number of variables.
    pub fn dimension(&self) -> usize {
        self.dimension
    }

    /// The length of a solution `Q`.
    pub fn rank(&self) -> usize {
        self.rank
    }

    /// The matrix `Σ directionᵢ Aᵢ` at a point, row by row.
    pub fn matrix(&self, point: &[f64], direction: &[f64]) -> Result<Vec<f64>> {
        self.check_points(point, direction)?;
        self.first_matrix(&self.segment(point, direction))
    }

    /// For each variable, about how far one can move from `point` before the solutions' ratios
    /// change by a factor e, or the common denominator does. It may be infinite.
    pub fn length_scales(&self, point: &[f64]) -> Result<Vec<f64>> {
        self.check_points(point, point)?;
        let scale = |variable: usize| {
            let axis: Vec<f64> = (0..self.dimension)
                .map(|at| f64::from(at == variable))
                .collect();
            let segment = self.segment(point, &axis);
            Ok(spectral_spread(self.first_matrix(&segment)?, self.rank)
                .max(root_rate(&segment.denominator))
                .recip())
        };
        (0..self.dimension).map(scale).collect()
    }

    /// The fractions of the way from `from` to `to` at which the segment meets the singular locus,
    /// ascending. A segment that lies in the locus gives 0.
    pub fn crossings(&self, from: &[f64], to: &[f64]) -> Result<Vec<f64>> {
        self.check_points(from, to)?;
        let locus = self.locus_along(from, &difference(to, from));
        if locus.iter().all(|&coefficient| coefficient == 0.0) {
            return Ok(vec![0.0]);
        }
        Ok(polynomial::real_roots(&locus, 0.0, 1.0))
    }

    /// The polynomial in τ whose roots are where `from + τ · direction` is singular.
    pub(crate) fn locus_along(&self, from: &[f64], direction: &[f64]) -> Vec<f64> {
        let (mut series, mut locus) = (Vec::new(), vec![0.0; self.length]);
        self.monomials
            .along(from, direction, self.length, &mut series);
        self.add_terms(&self.locus, &series, &mut locus);
        locus
    }

    pub(crate) fn check_points(&self, from: &[f64], to: &[f64]) -> Result<()> {
        check_size("a point", self.dimension, from.len())?;
        check_size("a point", self.dimension, to.len())?;
        check_finite("a point", from.iter().chain(to))
    }

    pub(crate) fn segment(&self, from: &[f64], direction: &[f64]) -> Segment {
        let mut segment = Segment::default();
        numerics::dispatch!(simd => self.write_segment(simd, from, direction, &mut Vec::new(), &mut segment));
        segment
    }

    /// `series` is scratch space.
    #[inline(always)]
    pub(crate) fn write_segment<S: Simd>(
        &self,
        simd: S,
        from: &[f64],
        direction: &[f64],
        series: &mut Vec<f64>,
        segment: &mut Segment,
    ) {
        self.monomials.along(from, direction, self.length, series);
        segment.clear(self.rank, self.length);
        self.add_terms(&self.denominator, series, &mut segment.denominator);
        self.add_matrices(simd, direction, series, segment);
    }

    pub(crate) fn complex_segment(&self, from: &[Complex64], direction: &[Complex64]) -> Segment {
        let mut series = Vec::new();
        self.monomials
            .along(from, direction, self.length, &mut series);
        let parts = |numbers: &[Complex64]| -> (Vec<f64>, Vec<f64>) {
            numbers.iter().map(|z| (z.re, z.im)).unzip()
        };
        let ((series_re, series_im), (along_re, along_im)) = (parts(&series), parts(direction));
        let negated: Vec<f64> = along_im.iter().map(|part| -part).collect();
        let [real, imaginary] = [
            (&series_re, &series_im, &negated),
            (&series_im, &series_re, &along_im),
        ]
        .map(|(own, other, across)| {
            let mut segment = Segment::default();
            segment.clear(self.rank, self.length);
            self.add_terms(&self.denominator, own, &mut segment.denominator);
            for (direction, series) in [(&along_re, own), (across, other)] {
                numerics::dispatch!(simd => self.add_matrices(simd, direction, series, &mut segment));
            }
            segment
        });
        Segment::from_complex(&real, &imaginary)
    }

    #[inline(always)]
    fn add_terms(&self, terms: &Terms, series: &[f64], total: &mut [f64]) {
        for &(monomial, coefficient) in terms {
            for (total, own) in total.iter_mut().zip(&series[monomial * self.length..]) {
                *total += coefficient * own;
            }
        }
    }

    #[inline(always)]
    fn add_matrices<S: Simd>(
        &self,
        simd: S,
        direction: &[f64],
        series: &[f64],
        segment: &mut Segment,
    ) {
        let (blocks, columns) = (&self.blocks[..], &mut segment.columns[..]);
        for own in &self.contributions {
            let weight = direction[own.variable as usize] * series[own.coefficient as usize];
            let total = &mut columns[own.place as usize];
            let sum = blocks[own.block as usize]
                .load(simd)
                .mul_add(weight, total.load(simd));
            sum.store_slice(&mut total.0);
        }
    }

    fn first_matrix(&self, segment: &Segment) -> Result<Vec<f64>> {
        let entry =
            |at: usize| segment.entry(0, at / self.rank, at % self.rank) / segment.denominator[0];
        let matrix: Vec<f64> = (0..self.rank * self.rank).map(entry).collect();
        match segment.denominator[0] {
            0.0 => Err(Error::Singular { fraction: 0.0 }),
            _ => check_finite("the system's matrix", &matrix).map(|()| matrix),
        }
    }
}

pub(crate) fn difference<T: Copy + std::ops::Sub<Output = T>>(to: &[T], from: &[T]) -> Vec<T> {
    to.iter().zip(from).map(|(&to, &from)| to - from).collect()
}

/// No root of the polynomial is nearer to 0 than half the reciprocal of this.
pub(crate) fn root_rate(coefficients: &[f64]) -> f64 {
    let rate = |power: usize| {
        (coefficients[power] / coefficients[0])
            .abs()
            .powf(1.0 / power as f64)
    };
    (1..coefficients.len()).map(rate).fold(0.0, f64::max)
}

/// About how far the eigenvalues lie from their mean, from the traces of three powers.
fn spectral_spread(mut matrix: Vec<f64>, rank: usize) -> f64 {
    let mean = matrix.iter().step_by(rank + 1).sum::<f64>() / rank as f64;
    matrix
        .iter_mut()
        .step_by(rank + 1)
        .for_each(|entry| *entry -= mean);
    let product = |a: &[f64], b: &[f64], at: usize| -> f64 {
        a[at / rank * rank..][..rank]
            .iter()
            .zip(b[at % rank..].iter().step_by(rank))
            .map(|(a, b)| a * b)
            .sum()
    };
    let square: Vec<f64> = (0..rank * rank)
        .map(|at| product(&matrix, &matrix, at))
        .collect();
    let moment = |a: &[f64], b: &[f64]| {
        ((0..rank)
            .map(|at| product(a, b, at * (rank + 1)))
            .sum::<f64>()
            / rank as f64)
            .abs()
    };
    moment(&matrix, &matrix)
        .sqrt()
        .max(moment(&square, &matrix).cbrt())
        .max(moment(&square, &square).sqrt().sqrt())
}
