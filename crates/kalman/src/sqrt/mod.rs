//! The square-root filter and smoother that every moment rule feeds, on the kernels of [`kalman_core`].

mod array;
mod covariance;
mod history;
mod linearisation;
mod saved;
mod update;

use kalman_core::dense::{LANES, is_finite};
use kalman_core::{Real, diffuse};
use state_space::{ErrorKind, Estimate};

pub(crate) use array::{Array, SparseRow, set_sparse};
pub(crate) use covariance::CovarianceForm;
pub(crate) use history::History;
pub(crate) use linearisation::Linearisation;
pub use update::Innovation;
pub(crate) use update::{Evidence, Workspace, short_way};

/// Terms that went into a mean in the past count by this share in the size against which an exact
/// reading is judged. With `AGREEMENT` it allows for a few hundred roundings of them.
pub(crate) const OLD_SHARE: f64 = 1e-4;
/// A factor is narrowed once it has this many columns, or twice as many as states. A speed setting.
const LEAST_WIDE: usize = 12;

/// A Gaussian belief: the state is `mean + residue + L z + A δ`, where z is standard normal and δ has a
/// flat prior.
///
/// Each noise adds a column to L, which is narrowed to a triangle only now and then. So a step costs
/// O(n) for each non-zero of the transition, and O(n²) for each noise and each reading.
///
/// For a smoother, the z and δ of the row before are further rows of L and A, the *link*, which take part
/// in every rotation.
#[derive(Clone, Debug)]
pub(crate) struct SqrtGaussian {
    pub mean: Vec<f64>,
    /// What rounding took from the mean, so that small updates to a large level add up.
    pub residue: Vec<f64>,
    /// The largest term that has ever gone into each mean, whose rounding may still be there.
    peaks: Vec<f64>,
    /// L, from column 1 on. Column 0 is left for the noise of a reading.
    factor: Array,
    /// The columns of L that are in use: at least one for each state.
    sources: usize,
    /// A, which has no rows once the start is forgotten.
    flat: Array,
    /// The mean of the link.
    link: Vec<f64>,
    form: Form,
}

/// What a belief must keep up, in order of cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Form {
    Wide,
    /// L is always a lower triangle, as sigma points need.
    Triangular,
    /// It is triangular, and has a link.
    Linked,
}

impl SqrtGaussian {
    /// The state zero, known exactly.
    pub(crate) fn new(states: usize, form: Form) -> Self {
        let mut factor = Array::zeros(states, 1 + states);
        factor.reserve(states + LANES, usual_width(states));
        Self {
            mean: vec![0.0; states],
            residue: vec![0.0; states],
            peaks: vec![0.0; states],
            factor,
            sources: states,
            flat: Array::default(),
            link: Vec::new(),
            form,
        }
    }

    /// Keeps up at least this form from now on.
    pub(crate) fn require(&mut self, form: Form) {
        self.form = self.form.max(form);
        self.narrow();
    }

    /// Forgets the past, before another series.
    pub(crate) fn forget(&mut self) {
        self.mean.fill(0.0);
        self.residue.fill(0.0);
        self.peaks.fill(0.0);
        self.sources = self.mean.len();
        self.factor.reset(self.sources, 1 + self.sources);
        self.flat.reset(0, 0);
    }

    /// The columns of L on which the state depends.
    #[inline(always)]
    fn width(&self) -> usize {
        match self.form {
            Form::Wide => self.sources,
            _ => self.mean.len(),
        }
    }

    /// A state's row of L.
    #[inline(always)]
    pub(crate) fn loadings(&self, state: usize) -> &[f64] {
        &self.factor.row(state)[1..][..self.width()]
    }

    pub(crate) fn loadings_mut(&mut self, state: usize) -> &mut [f64] {
        let width = self.width();
        &mut self.factor.row_mut(state)[1..][..width]
    }

    #[inline(always)]
    pub(crate) fn sd(&self, state: usize) -> f64 {
        self.factor.row_norm(state)
    }

    /// Whether some state still has a flat prior.
    #[inline]
    pub(crate) fn is_diffuse(&self) -> bool {
        self.flat.rows() > 0 && !(0..self.mean.len()).all(|state| self.flat.is_row_zero(state))
    }

    /// Becomes the belief about the targets of `map`, which was made from `before`.
    pub(crate) fn predict(&mut self, before: &Self, map: &Linearisation) -> Result<(), ErrorKind> {
        self.predict_flat(before, map);
        numerics::dispatch!(_simd => self.predict_inline(before, map))
    }

    #[inline(always)]
    fn predict_inline(&mut self, before: &Self, map: &Linearisation) -> Result<(), ErrorKind> {
        let (n, carried) = (self.mean.len(), before.width());
        let mut next = 1 + carried + map.shared.rows();
        self.sources = next - 1 + map.sds.iter().filter(|&&sd| sd != 0.0).count();
        self.factor.reset(n + self.link.len(), 1 + self.sources);
        for (i, slope) in map.slopes.iter().enumerate() {
            (self.mean[i], self.residue[i]) = two_sum(map.base[i], map.offset(i, before));
            let terms = slope
                .iter()
                .map(|&(k, slope)| (slope * before.mean[k]).abs());
            self.peaks[i] = terms.fold(before.peaks[i], larger);
            let row = self.factor.row_mut(i);
            let span = (1 + carried).next_multiple_of(LANES);
            before
                .factor
                .combine(slope, f64::CANCELLED, &mut row[..span]);
            map.add_coupled(i, row, 1 + carried);
            if map.sds[i] != 0.0 {
                row[next] = map.sds[i];
                next += 1;
            }
        }
        for i in 0..n.min(self.link.len()) {
            self.factor[(n + i, 1 + i)] = 1.0;
        }
        if self.form != Form::Wide || self.sources >= LEAST_WIDE.max(2 * n) {
            self.narrow();
        }
        let is_bounded = is_finite(self.factor.values()) && is_finite(self.flat.values());
        check_moments(&self.mean, &[if is_bounded { 0.0 } else { f64::INFINITY }])
    }

    /// Finds A, and the size of the link.
    #[inline]
    fn predict_flat(&mut self, before: &Self, map: &Linearisation) {
        let n = self.mean.len();
        let started = (0..n).filter(|&i| map.kinds[i].is_diffuse);
        let width = match before.is_diffuse() {
            true => before.flat.stride(),
            false => started.clone().count().next_multiple_of(LANES),
        };
        self.link.clear();
        if self.form == Form::Linked {
            self.link.resize(n + width, 0.0);
        }
        if width == 0 {
            return self.flat.reset(0, 0);
        }
        self.flat.reset(n + self.link.len(), width);
        for (column, state) in started.enumerate() {
            self.flat[(state, column)] = 1.0;
        }
        if before.is_diffuse() {
            for (i, slope) in map.slopes.iter().enumerate() {
                before.carry_flat(slope, self.flat.row_mut(i));
            }
        }
        for (column, row) in (2 * n..self.flat.rows()).enumerate() {
            self.flat[(row, column)] = 1.0;
        }
    }

    /// Writes the row of A that belongs to a combination of the states.
    fn carry_flat(&self, slope: &[(usize, f64)], out: &mut [f64]) {
        let terms: SparseRow = diffuse_terms(slope).collect();
        self.flat.combine(&terms, diffuse::margin(), out);
    }

    /// Makes L a lower triangle.
    #[inline(always)]
    fn narrow(&mut self) {
        self.sources = (self.factor.triangularise(1) - 1).max(self.mean.len());
    }

    /// Writes the mean and the covariance, and fails if they overflowed.
    pub(crate) fn describe(&self, estimate: &mut Estimate) -> Result<(), ErrorKind> {
        let (mean, covariance) = estimate.moments_mut();
        mean.copy_from_slice(&self.mean);
        numerics::dispatch!(_simd => self.factor.write_square(mean.len(), 1 + self.width(), covariance));
        check_moments(mean, covariance)?;
        mark_diffuse(&self.flat, estimate);
        Ok(())
    }
}

/// The columns for which room is made at the start, so that later steps need not allocate.
fn usual_width(states: usize) -> usize {
    3 * states + 2 * LEAST_WIDE
}

/// The terms that count against a flat prior. There the least slope would fix a direction, so one that is
/// tiny, both in itself and beside the others, is taken for the rounding of a zero such as sin π.
fn diffuse_terms(slope: &[(usize, f64)]) -> impl Iterator<Item = (usize, f64)> {
    let largest = slope.iter().map(|term| term.1.abs()).fold(0.0, larger);
    let least = f64::KNOWN * largest.min(1.0);
    slope
        .iter()
        .copied()
        .filter(move |term| term.1.abs() > least)
}

/// Marks the states whose row of `flat` is not zero.
fn mark_diffuse(flat: &Array, estimate: &mut Estimate) {
    if flat.rows() > 0 || estimate.has_diffuse() {
        for state in 0..estimate.mean().len() {
            estimate.set_diffuse(state, flat.rows() > 0 && !flat.is_row_zero(state));
        }
    }
}

#[inline(always)]
fn larger(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}

#[inline]
fn check_moments(mean: &[f64], covariance: &[f64]) -> Result<(), ErrorKind> {
    let variances = covariance.iter().step_by(mean.len() + 1);
    let quantity = if !variances.into_iter().all(|value| value.is_finite()) {
        "the state's covariance"
    } else if !is_finite(mean) {
        "the state's mean"
    } else {
        return Ok(());
    };
    Err(ErrorKind::NotFinite { quantity })
}

/// The rounded sum, and exactly what it lost (Knuth).
#[inline(always)]
fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let b_part = sum - a;
    (sum, (a - (sum - b_part)) + (b - b_part))
}
