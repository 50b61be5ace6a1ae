//! The Gaussian part of an update, one factor of the likelihood at a time.

use kalman_core::dense::{add_scaled, dot, multiply_transposed};
use kalman_core::{Reading, Real, sqrt};
use state_space::ErrorKind;

use super::expansion::Expansion;
use super::unroll::unroll_for_one;

/// The least share of the prior's precision that a convex log-likelihood may leave.
const LEAST_PRECISION: f64 = 0.05;

/// A Gaussian prior times Gaussian factors, and how the product depends on the prior's mean.
#[derive(Clone)]
pub(super) struct Conditioning {
    /// The posterior mean, less the point about which the factors are given.
    pub offset: Vec<f64>,
    /// A square root of the posterior covariance.
    pub factor: Vec<f64>,
    /// The derivative J of the posterior mean in the prior mean: I − KH for a Kalman gain K.
    pub retained: Vec<f64>,
    /// The gradient g of `log_mass` in the prior mean: HᵀS⁻¹v for an innovation v of covariance S.
    pub score: Vec<f64>,
    /// Minus its Hessian, Σ = HᵀS⁻¹H.
    pub information: Vec<f64>,
    pub log_mass: f64,
    vectors: Vec<f64>,
    matrices: Vec<f64>,
}

impl Conditioning {
    pub(crate) fn new(n: usize) -> Self {
        Self {
            offset: vec![0.0; n],
            factor: vec![0.0; n * n],
            retained: vec![0.0; n * n],
            score: vec![0.0; n],
            information: vec![0.0; n * n],
            log_mass: 0.0,
            vectors: vec![0.0; 2 * n],
            matrices: vec![0.0; 2 * n * n],
        }
    }

    #[inline]
    pub(crate) fn begin(&mut self, prior: &Expansion, point: &[f64]) {
        let n = point.len();
        unroll_for_one!(n, {
            for (i, coordinate) in point[..n].iter().enumerate() {
                self.offset[i] = prior.centre[i] - coordinate;
                self.score[i] = 0.0;
                for j in 0..n {
                    self.factor[i * n + j] = prior.factor[i * n + j];
                    self.retained[i * n + j] = f64::from(i == j);
                    self.information[i * n + j] = 0.0;
                }
            }
        });
        self.log_mass = 0.0;
    }

    #[inline]
    pub(crate) fn variance(&self, state: usize) -> f64 {
        let n = self.offset.len();
        unroll_for_one!(n, {
            let row = &self.factor[state * n..][..n];
            dot(row, row)
        })
    }

    /// How many sds the mean is from `point`, in the state where that is most, beyond rounding.
    #[inline]
    pub(crate) fn distance(&self, point: &[f64]) -> f64 {
        let square = |(i, x): (usize, &f64)| {
            let gap = (self.offset[i].abs() - 4.0 * f64::EPSILON * x.abs()).max(0.0);
            gap * gap / self.variance(i)
        };
        point
            .iter()
            .enumerate()
            .map(square)
            .fold(0.0, f64::max)
            .sqrt()
    }

    /// Conditions on `residual` + `slope`·z being normal about 0. Its terms are as large as `size`.
    #[inline]
    pub(crate) fn observe(
        &mut self,
        [residual, sd, size]: [f64; 3],
        slope: &[f64],
    ) -> Result<(), ErrorKind> {
        let n = slope.len();
        unroll_for_one!(n, {
            let slope = &slope[..n];
            let (seen, gain) = self.vectors[..2 * n].split_at_mut(n);
            let reading = Reading::new(slope, -residual, sd * sd).with_size(size);
            let innovation = sqrt::observe(&mut self.offset[..n], &mut self.factor, reading, gain)?;
            if innovation.variance == 0.0 {
                return Ok(());
            }
            let precision = innovation.variance.recip();
            multiply_transposed(&self.retained, slope, seen);
            add_scaled(&mut self.score[..n], innovation.value * precision, seen);
            for i in 0..n {
                add_scaled(&mut self.retained[i * n..][..n], -gain[i], seen);
                add_scaled(
                    &mut self.information[i * n..][..n],
                    seen[i] * precision,
                    seen,
                );
            }
            self.log_mass += innovation.log_density();
            Ok(())
        })
    }

    /// After exact observations, clears the rounding from the states that they have fixed.
    pub(crate) fn clear_known(&mut self, prior: &Expansion) {
        let n = self.offset.len();
        for i in 0..n {
            if self.variance(i) <= f64::CANCELLED.powi(2) * prior.variance(i) {
                self.factor[i * n..][..n].fill(0.0);
                self.retained[i * n..][..n].fill(0.0);
            }
        }
    }

    /// Multiplies by exp(`value` + `gradient`·z + zᵀ`hessian` z/2). Returns false, and changes nothing, if
    /// the product has no clear peak.
    pub(crate) fn weigh(&mut self, value: f64, gradient: &[f64], hessian: &[f64]) -> bool {
        let n = gradient.len();
        let (product, root) = self.matrices.split_at_mut(n * n);
        let rows = |i: usize| i * n..(i + 1) * n;
        // The Cholesky factor C of I − LᵀHL, which turns L into L C⁻ᵀ.
        (0..n).for_each(|i| {
            multiply_transposed(&self.factor, &hessian[rows(i)], &mut product[rows(i)])
        });
        let mut log_mass = value;
        for i in 0..n {
            for j in 0..=i {
                let bend: f64 = (0..n)
                    .map(|k| self.factor[k * n + i] * product[k * n + j])
                    .sum();
                let rest = f64::from(i == j) - bend - dot(&root[i * n..][..j], &root[j * n..][..j]);
                if j < i {
                    root[i * n + j] = rest / root[j * n + j];
                } else if rest >= LEAST_PRECISION {
                    root[i * n + i] = rest.sqrt();
                    log_mass -= 0.5 * rest.ln();
                } else {
                    return false;
                }
            }
        }
        for i in 0..n {
            let row = &mut self.factor[rows(i)];
            for j in 0..n {
                row[j] = (row[j] - dot(&row[..j], &root[j * n..][..j])) / root[j * n + j];
            }
        }

        let (slope, whitened) = self.vectors.split_at_mut(n);
        (0..n).for_each(|i| slope[i] = gradient[i] + dot(&hessian[rows(i)], &self.offset));
        multiply_transposed(&self.factor, slope, whitened);
        log_mass += 0.5
            * (dot(gradient, &self.offset) + dot(slope, &self.offset) + dot(whitened, whitened));
        self.log_mass += log_mass;
        (0..n).for_each(|i| self.offset[i] += dot(&self.factor[rows(i)], whitened));

        // With P the new covariance: J′ = J + P H J, g′ = g + J′ᵀ slope, and Σ′ = Σ − (H J)ᵀ J′.
        (0..n).for_each(|i| {
            multiply_transposed(&self.retained, &hessian[rows(i)], &mut product[rows(i)])
        });
        kalman_core::dense::square(&self.factor, n, root);
        for i in 0..n {
            multiply_transposed(product, &root[rows(i)], whitened);
            add_scaled(&mut self.retained[rows(i)], 1.0, whitened);
            add_scaled(&mut self.score, slope[i], &self.retained[rows(i)]);
            for j in 0..n {
                add_scaled(
                    &mut self.information[rows(j)],
                    -product[i * n + j],
                    &self.retained[rows(i)],
                );
            }
        }
        true
    }
}
