//! One step x′ = F(x, z) of a path, with z standard normal: its tangent, and the best law for z.

use nalgebra::{DMatrix, DVector};

use super::quadratic::Quadratic;

/// Central differences reach this many sds, and this share of a state's level so that rounding is small.
const REACH: f64 = 1e-3;
const LEVEL_REACH: f64 = 1e-6;

/// Near the path, x′ = `to` + d + B (z − `normals`), where d = A (x − `from`). Given x and all later rows,
/// z is normal with mean `normals` + `shift` − `gain`·d and precision U Uᵀ.
#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub(crate) from: DVector<f64>,
    pub(crate) normals: DVector<f64>,
    pub(crate) to: DVector<f64>,
    /// A and B.
    pub(crate) by_state: DMatrix<f64>,
    pub(super) by_noise: DMatrix<f64>,
    pub(crate) shift: DVector<f64>,
    pub(crate) gain: DMatrix<f64>,
    /// U, and U⁻ᵀ, which is a factor of z's covariance.
    pub(crate) precision_root: DMatrix<f64>,
    pub(crate) root: DMatrix<f64>,
}

impl Step {
    pub(super) fn new(states: usize, normals: usize) -> Self {
        Self {
            from: DVector::zeros(states),
            normals: DVector::zeros(normals),
            to: DVector::zeros(states),
            by_state: DMatrix::zeros(states, states),
            by_noise: DMatrix::zeros(states, normals),
            shift: DVector::zeros(normals),
            gain: DMatrix::zeros(normals, states),
            precision_root: DMatrix::identity(normals, normals),
            root: DMatrix::identity(normals, normals),
        }
    }

    /// Finds A and B. `map` takes states and normals, by coordinate, to states.
    pub(super) fn linearise(
        &mut self,
        sds: &DVector<f64>,
        map: impl FnOnce(&[f64], &[f64], &mut [f64]),
    ) {
        let (n, k) = self.by_noise.shape();
        let len = 2 * (n + k);
        let centre = self.from.iter().chain(&self.normals);
        let mut points: Vec<f64> = centre.flat_map(|&x| std::iter::repeat_n(x, len)).collect();
        let reaches: Vec<f64> = (0..n)
            .map(|i| (REACH * sds[i] + LEVEL_REACH * self.from[i].abs()).max(1e-100))
            .chain(std::iter::repeat_n(REACH, k))
            .collect();
        for (i, reach) in reaches.iter().enumerate() {
            points[i * len + 2 * i] += reach;
            points[i * len + 2 * i + 1] -= reach;
        }
        let mut images = vec![0.0; n * len];
        map(&points[..n * len], &points[n * len..], &mut images);
        let slope = |i: usize, j: usize| {
            let (up, down, here) = (
                images[i * len + 2 * j],
                images[i * len + 2 * j + 1],
                self.to[i],
            );
            // At the edge of a domain one side must do.
            let rises = [0.5 * (up - down), up - here, here - down];
            rises.into_iter().find(|it| it.is_finite()).unwrap_or(0.0) / reaches[j]
        };
        (self.by_state, self.by_noise) = (
            DMatrix::from_fn(n, n, slope),
            DMatrix::from_fn(n, k, |i, j| slope(i, n + j)),
        );
    }

    /// Turns the log-likelihood of all that follows x′ into that for x, by integrating z out: one step of the
    /// backward information filter. Returns the rise that moving z would bring, or `None` if z has no maximum.
    pub(super) fn integrate(&mut self, future: &mut Quadratic) -> Option<f64> {
        future.recentre(&self.to);
        let (b, k) = (&self.by_noise, self.normals.len());
        let pulled = b.transpose() * &future.curvature;
        let factor = (DMatrix::identity(k, k) + &pulled * b).cholesky()?;
        let slope = b.tr_mul(&future.slope) - &self.normals;
        (self.shift, self.gain) = (factor.solve(&slope), factor.solve(&pulled));
        self.precision_root = factor.unpack();
        self.root = self
            .precision_root
            .tr_solve_lower_triangular(&DMatrix::identity(k, k))?;
        let rise = 0.5 * slope.dot(&self.shift);
        future.value += rise - 0.5 * self.normals.norm_squared() - self.log_narrowing();
        future.slope = self
            .by_state
            .tr_mul(&(&future.slope - pulled.tr_mul(&self.shift)));
        // Joseph's form, which subtracts nothing however sharp the sensors are.
        let feedback = &self.gain * &self.by_state;
        let closed = &self.by_state - b * &feedback;
        let curvature =
            closed.transpose() * &future.curvature * closed + feedback.transpose() * feedback;
        future.curvature = curvature.symmetric_part();
        future.centre.copy_from(&self.from);
        (future.value.is_finite() && rise.is_finite()).then_some(rise)
    }

    /// The logarithm of the factor by which the later rows shrink the volume of z.
    pub(crate) fn log_narrowing(&self) -> f64 {
        (0..self.normals.len())
            .map(|i| self.precision_root[(i, i)].ln())
            .sum()
    }

    /// Carries the mean and covariance of x to those of x′.
    pub(super) fn carry(&self, mean: &mut DVector<f64>, covariance: &mut DMatrix<f64>) {
        let closed = &self.by_state - &self.by_noise * (&self.gain * &self.by_state);
        *mean = &self.to + &closed * (&*mean - &self.from) + &self.by_noise * &self.shift;
        let noise = &self.by_noise * &self.root;
        *covariance = &closed * &*covariance * closed.transpose() + &noise * noise.transpose();
    }
}
