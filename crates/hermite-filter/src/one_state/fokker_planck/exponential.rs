//! The exponential of a generator, by its (6, 8) Padé approximant in partial fractions.
//!
//! That has order 14 and damps stiff modes fully. Its four pairs of poles lie side by side in a vector,
//! each with its own band factorisation.

use numerics::simd::{f64x4, prelude::*};

use super::generator::Rates;
use super::mesh::{RADIUS, STENCIL};

/// The real and the imaginary parts of a number for each pole.
type Stored = [[f64; 4]; 2];

/// exp(z) ≈ Σ Re(residue / (pole − z)).
const POLES: Stored = [
    [
        9.161628867584668,
        8.40225298514952,
        6.741261817878965,
        3.694856329386847,
    ],
    [
        1.5583773940619035,
        4.691162756054332,
        7.885949689485411,
        11.269699300097058,
    ],
];
const RESIDUES: Stored = [
    [
        -1003.4311175159183,
        1565.3696169695008,
        -625.6359520667701,
        63.697452613187515,
    ],
    [
        9469.994619600167,
        -4507.881092316186,
        857.1892267502466,
        -29.90563732473608,
    ],
];
/// Added to every value, since subnormal numbers are very slow.
pub(crate) const FLOOR: f64 = 1e-280;

#[derive(Clone, Copy)]
struct Complex<S: Simd>(f64x4<S>, f64x4<S>);

impl<S: Simd> Complex<S> {
    #[inline(always)]
    fn load(simd: S, [real, imaginary]: &Stored) -> Self {
        Self(
            f64x4::from_slice(simd, real),
            f64x4::from_slice(simd, imaginary),
        )
    }

    #[inline(always)]
    fn real(simd: S, value: f64) -> Self {
        Self(f64x4::splat(simd, value), f64x4::splat(simd, 0.0))
    }

    #[inline(always)]
    fn stored(self) -> Stored {
        [self.0.into(), self.1.into()]
    }

    #[inline(always)]
    fn times(self, other: Self) -> Self {
        Self(
            self.0.mul_add(other.0, -(self.1 * other.1)),
            self.0.mul_add(other.1, self.1 * other.0),
        )
    }

    #[inline(always)]
    fn less_product(self, left: Self, right: Self) -> Self {
        Self(
            left.1.mul_add(right.1, (-left.0).mul_add(right.0, self.0)),
            (-left.1).mul_add(right.0, (-left.0).mul_add(right.1, self.1)),
        )
    }

    /// Less the product that `pair` gives for each distance. The far ones are summed apart, and the
    /// nearest comes last, since only it has to be waited for.
    #[inline(always)]
    fn less_neighbours<'a>(self, simd: S, pair: impl Fn(usize) -> [&'a Stored; 2]) -> Self {
        let mut sums = [Self::real(simd, 0.0), self];
        for k in (1..RADIUS).rev() {
            let ([entry, value], sum) = (pair(k), &mut sums[usize::from(k < 3)]);
            *sum = sum.less_product(Self::load(simd, entry), Self::load(simd, value));
        }
        let [entry, value] = pair(0);
        Self(sums[0].0 + sums[1].0, sums[0].1 + sums[1].1)
            .less_product(Self::load(simd, entry), Self::load(simd, value))
    }

    #[inline(always)]
    fn inverse(self) -> Self {
        let scale = self.0.mul_add(self.0, self.1 * self.1).recip();
        Self(self.0 * scale, -(self.1 * scale))
    }
}

/// One row of L·D·U, where L and U have unit diagonals. Entries count outwards from the diagonal.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
struct Factors {
    /// The row of L·D, and of U.
    lower: [Stored; RADIUS],
    upper: [Stored; RADIUS],
    inverse_pivot: Stored,
    /// The sum of the row of U.
    sum: Stored,
}

/// Which way a step goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    /// Masses move on in time.
    Forward,
    /// The values of a function go back in time.
    Backward,
}

/// One time step.
#[derive(Clone, Debug, Default)]
pub(crate) struct Exponential {
    /// With [`RADIUS`] rows of zeros before, and as many spare ones after.
    rows: Vec<Factors>,
    work: Vec<Stored>,
}

impl Exponential {
    /// Factorises for a step of `time`.
    ///
    /// Each pivot comes from its row's sum, not from the diagonal, so however stiff a row is, the
    /// mass is kept to rounding.
    #[inline(always)]
    pub(crate) fn prepare<S: Simd>(&mut self, simd: S, generator: &[Rates], time: f64) {
        let (end, len) = (RADIUS + generator.len(), generator.len() + 2 * RADIUS);
        if self.rows.len() < len {
            self.rows.resize(len, Factors::default());
            self.work.resize(len, Stored::default());
        }
        self.rows[end..len]
            .iter_mut()
            .for_each(|row| row.lower = Default::default());
        self.work[end..len].fill(Stored::default());
        for (node, rates) in generator.iter().enumerate() {
            let mut row = [Complex::real(simd, 0.0); STENCIL];
            for (entry, rate) in row.iter_mut().zip(rates.band) {
                *entry = Complex::real(simd, -time * rate);
            }
            let mut sum = Complex::load(simd, &POLES);
            sum.0 += time * rates.leak;
            let near = &mut self.rows[node..][..=RADIUS];
            for column in 0..RADIUS {
                let (above, entry) = (&near[column], row[column]);
                for k in 0..RADIUS {
                    let upper = Complex::load(simd, &above.upper[k]);
                    row[column + 1 + k] = row[column + 1 + k].less_product(entry, upper);
                }
                sum = sum.less_product(entry, Complex::load(simd, &above.sum));
            }
            let mut pivot = sum;
            for entry in &row[RADIUS + 1..] {
                pivot = Complex(pivot.0 - entry.0, pivot.1 - entry.1);
            }
            let (inverse, factors) = (pivot.inverse(), &mut near[RADIUS]);
            for k in 0..RADIUS {
                factors.lower[k] = row[RADIUS - 1 - k].stored();
                factors.upper[k] = row[RADIUS + 1 + k].times(inverse).stored();
            }
            (factors.inverse_pivot, factors.sum) = (inverse.stored(), sum.times(inverse).stored());
        }
    }

    /// Takes one step.
    #[inline(always)]
    pub(crate) fn apply<S: Simd>(&mut self, simd: S, direction: Direction, values: &mut [f64]) {
        match direction {
            Direction::Forward => self.solve::<S, true>(simd, values),
            Direction::Backward => self.solve::<S, false>(simd, values),
        }
    }

    #[inline(always)]
    fn solve<S: Simd, const TRANSPOSED: bool>(&mut self, simd: S, values: &mut [f64]) {
        for (node, value) in values.iter().enumerate() {
            let (rows, work) = (
                &self.rows[node..][..=RADIUS],
                &mut self.work[node..][..=RADIUS],
            );
            let mut sum = Complex::real(simd, value + FLOOR).less_neighbours(
                simd,
                #[inline(always)]
                |k| {
                    let (other, own) = (RADIUS - 1 - k, &rows[RADIUS]);
                    [
                        if TRANSPOSED {
                            &rows[other].upper[k]
                        } else {
                            &own.lower[k]
                        },
                        &work[other],
                    ]
                },
            );
            if !TRANSPOSED {
                sum = sum.times(Complex::load(simd, &rows[RADIUS].inverse_pivot));
            }
            work[RADIUS] = sum.stored();
        }
        let residues = Complex::load(simd, &RESIDUES);
        for (node, value) in values.iter_mut().enumerate().rev() {
            let rows = &self.rows[node + RADIUS..][..=RADIUS];
            let work = &mut self.work[node + RADIUS..][..=RADIUS];
            let mut sum = Complex::load(simd, &work[0]).less_neighbours(
                simd,
                #[inline(always)]
                |k| {
                    [
                        if TRANSPOSED {
                            &rows[k + 1].lower[k]
                        } else {
                            &rows[0].upper[k]
                        },
                        &work[k + 1],
                    ]
                },
            );
            if TRANSPOSED {
                sum = sum.times(Complex::load(simd, &rows[0].inverse_pivot));
            }
            work[0] = sum.stored();
            *value = sum.times(residues).0.reduce_sum();
        }
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::{DMatrix, DVector};

    use super::super::generator::assemble;
    use super::super::mesh::Mesh;
    use super::*;
    use crate::one_state::model::coefficients::LocalCoefficients;

    #[test]
    fn steps_agree_with_a_plain_taylor_series_in_both_directions() {
        let (mesh, time) = (Mesh::even(-2.0, 0.1, 40), 0.001);
        let local = |&x: &f64| LocalCoefficients {
            drift: 3.0 - x,
            diffusivity: 1.0 + 0.2 * x,
        };
        let (locals, mut generator): (Vec<LocalCoefficients>, _) =
            (mesh.states().iter().map(local).collect(), Vec::new());
        assemble(&mesh, &locals, [false; 2], 1.0, &mut generator);
        let matrix = DMatrix::from_fn(40, 40, |row, column| {
            let Rates { band, leak } = generator[row];
            let beside = (column + RADIUS).checked_sub(row).and_then(|k| band.get(k));
            time * if row == column {
                -leak - band.iter().sum::<f64>()
            } else {
                *beside.unwrap_or(&0.0)
            }
        });
        let start = DVector::from_fn(40, |node, _| (node as f64).sin());
        for (direction, matrix) in [
            (Direction::Forward, matrix.transpose()),
            (Direction::Backward, matrix),
        ] {
            let (mut term, mut expected) = (start.clone(), start.clone());
            for power in 1..60 {
                term = &matrix * term / f64::from(power);
                expected += &term;
            }
            let (mut step, mut values) = (Exponential::default(), start.clone());
            numerics::dispatch!(simd => {
                step.prepare(simd, &generator, time);
                step.apply(simd, direction, values.as_mut_slice());
            });
            assert!((values - expected).amax() < 1e-11);
        }
    }
}
