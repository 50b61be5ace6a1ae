//! A stage's targets as an affine function of the state and of standard normal noises.

use super::{Array, SparseRow, SqrtGaussian};

/// The targets as `base + shift + H (x − mean) + D z + N w + diag(sds) e`, where the state is
/// x = mean + L z, and z, w and e are independent standard normals. Every moment rule comes down to this.
#[derive(Clone, Debug, Default)]
pub(crate) struct Linearisation {
    /// The targets' mean at the state's rounded mean.
    pub base: Vec<f64>,
    /// The rest of their mean, kept apart so that a large `base` does not round it away.
    pub shift: Vec<f64>,
    /// The rows of H, for the targets that were differentiated.
    pub slopes: Vec<SparseRow>,
    /// D, for the targets that were regressed on z. It has no rows if there are none.
    pub regression: Array,
    /// Nᵀ: a row for each noise that several targets may share.
    pub shared: Array,
    /// The sd of the noise that each target has to itself.
    pub sds: Vec<f64>,
    pub kinds: Vec<TargetKind>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TargetKind {
    /// Its noise is zero, or is tied to that of others.
    pub is_exact: bool,
    pub is_angle: bool,
    /// It may have a row in D or N.
    pub is_coupled: bool,
    /// It is a state whose start has a flat prior.
    pub is_diffuse: bool,
}

impl Linearisation {
    pub(crate) fn new(targets: usize) -> Self {
        Self {
            base: vec![0.0; targets],
            shift: vec![0.0; targets],
            slopes: vec![Vec::new(); targets],
            regression: Array::default(),
            shared: Array::zeros(0, targets),
            sds: vec![0.0; targets],
            kinds: vec![TargetKind::default(); targets],
        }
    }

    /// Clears the shifts, D and N.
    #[inline]
    pub(crate) fn begin(&mut self) {
        self.shift.fill(0.0);
        self.regression.set_rows(0);
        self.shared.set_rows(0);
    }

    /// Appends the first `rank` columns of a factor, listed row by row, as noise of `targets`.
    pub(crate) fn push_noise(&mut self, targets: &[usize], factor: &[f64], rank: usize) {
        let (first, width) = (self.shared.rows(), factor.len() / targets.len().max(1));
        self.shared.set_rows(first + rank);
        for (place, &target) in targets.iter().enumerate() {
            self.kinds[target].is_coupled = true;
            for source in 0..rank {
                self.shared[(first + source, target)] = factor[place * width + source];
            }
        }
    }

    /// The covariance of two targets' noises.
    pub(crate) fn noise_covariance(&self, i: usize, j: usize) -> f64 {
        let own = if i == j { self.sds[i].powi(2) } else { 0.0 };
        (0..self.shared.rows()).fold(own, |sum, k| {
            sum + self.shared[(k, i)] * self.shared[(k, j)]
        })
    }

    /// A target's mean, less its base.
    #[inline(always)]
    pub(super) fn offset(&self, target: usize, belief: &SqrtGaussian) -> f64 {
        let terms = self.slopes[target].iter();
        terms.fold(self.shift[target], |sum, &(state, slope)| {
            sum + slope * belief.residue[state]
        })
    }

    /// Adds a target's rows of D and N to its `loadings`, where N's start at the column `first`.
    #[inline(always)]
    pub(super) fn add_coupled(&self, target: usize, loadings: &mut [f64], first: usize) {
        if self.regression.rows() > 0 {
            kalman_core::dense::add_scaled(&mut loadings[1..], 1.0, self.regression.row(target));
        }
        for source in 0..self.shared.rows() {
            loadings[first + source] = self.shared[(source, target)];
        }
    }
}
