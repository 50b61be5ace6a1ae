//! The smoother's memory, and its backward passes.
//!
//! Rauch, Tung and Striebel's smoother inverts each predicted covariance. This one works on the
//! whitened state s = (z, δ), whose passage from row to row is, once the start is fixed, a block of an
//! orthogonal matrix. Nothing is inverted and no rank is judged, and rounding cannot grow on the way back.

use kalman_core::dense::add_scaled;
use kalman_core::{Real, diffuse};
use state_space::{Error, ErrorKind, Estimate, Gaussian, Paths, Result};

use super::{Array, SparseRow, SqrtGaussian, check_moments, mark_diffuse, set_sparse};

/// For each row, the state and the s of the row before, as affine functions of the row's own s and of a
/// standard normal u that bears on nothing later.
#[derive(Clone, Debug)]
pub(crate) struct History {
    states: usize,
    values: Vec<f64>,
    /// Where each row starts in `values`, and the length of its δ.
    rows: Vec<(usize, usize)>,
}

/// One variable of a row: `mean + residue + terms · s + noise · u`.
struct Variable<'a> {
    mean: f64,
    residue: f64,
    terms: &'a [(usize, f64)],
    noise: &'a [f64],
}

impl History {
    pub(crate) fn new(states: usize) -> Self {
        Self {
            states,
            values: Vec::new(),
            rows: Vec::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        if let Some(&(start, _)) = self.rows.get(len) {
            self.values.truncate(start);
            self.rows.truncate(len);
        }
    }

    /// Records a belief that was made with a link.
    pub(crate) fn push(&mut self, belief: &SqrtGaussian) {
        self.rows.push((self.values.len(), belief.flat.stride()));
        self.values.extend_from_slice(&belief.residue);
        for (row, &mean) in belief.mean.iter().chain(&belief.link).enumerate() {
            self.values.push(mean);
            if belief.flat.rows() > 0 {
                self.values.extend_from_slice(belief.flat.row(row));
            }
            let loadings = belief.factor.row(row)[1..].iter().copied();
            (self.values).extend(loadings.chain(std::iter::repeat(0.0)).take(row + 1));
        }
    }

    /// Shows `visit` each variable of a row, the states first.
    fn read(
        &self,
        position: usize,
        terms: &mut SparseRow,
        mut visit: impl FnMut(usize, Variable<'_>),
    ) {
        let (n, (start, flats)) = (self.states, self.rows[position]);
        let (residues, mut record) = self.values[start..].split_at(n);
        for row in 0..2 * n + flats {
            let mut take = |count: usize| record.split_off(..count).unwrap_or_default();
            let (mean, flat, loadings) = (take(1)[0], take(flats), take(row + 1));
            let (carried, noise) = loadings.split_at(n.min(row + 1));
            set_sparse(terms, carried.iter().copied());
            terms.extend((n..).zip(flat.iter().copied()).filter(|term| term.1 != 0.0));
            let residue = residues.get(row).copied().unwrap_or(0.0);
            visit(
                row,
                Variable {
                    mean,
                    residue,
                    terms,
                    noise,
                },
            );
        }
    }

    /// Shows `visit` each row's position and its belief given all rows, from the last to the first.
    pub(crate) fn smooth(
        &self,
        visit: &mut dyn FnMut(usize, &mut Gaussian) -> Result<()>,
    ) -> Result<()> {
        let (n, terms) = (self.states, &mut SparseRow::new());
        let mut belief = Gaussian::new(Estimate::new(n));
        // Given all rows, s has the mean `centre`, the factor `root` and the flat directions `flat`.
        let (mut centre, mut root, mut flat) = (vec![0.0; n], Array::zeros(n, n), Array::default());
        (0..n).for_each(|i| root[(i, i)] = 1.0);
        let mut next_centre = Vec::new();
        let [mut next_root, mut next_flat, mut state_root, mut state_flat] =
            <[Array; 4]>::default();
        for (position, &(_, flats)) in self.rows.iter().enumerate().rev() {
            let size = n + flats;
            if centre.len() < size {
                // No later row depends on this row's δ.
                centre.resize(size, 0.0);
                root.set_rows(size);
                flat.reset(size, flats);
                (0..flats).for_each(|i| flat[(n + i, i)] = 1.0);
            }
            next_centre.clear();
            state_root.reset(n, size);
            next_root.reset(size, 2 * size.next_multiple_of(kalman_core::dense::LANES));
            state_flat.reset(n.min(flat.rows()), flats);
            next_flat.reset(flat.rows(), flats);
            let (mean, covariance) = belief.estimate_mut().moments_mut();
            numerics::dispatch!(_simd => {
                let span = state_root.stride();
                self.read(position, terms, #[inline(always)] |row, it| {
                    let change = it.terms.iter().fold(it.residue, |sum, &(at, weight)| sum + weight * centre[at]);
                    let (row, loadings, directions) = if row < n {
                        mean[row] = it.mean + change;
                        (row, &mut state_root, &mut state_flat)
                    } else {
                        next_centre.push(it.mean + change);
                        next_root.row_mut(row - n)[span..][..it.noise.len()].copy_from_slice(it.noise);
                        (row - n, &mut next_root, &mut next_flat)
                    };
                    root.combine(it.terms, f64::CANCELLED, &mut loadings.row_mut(row)[..span]);
                    if flats > 0 {
                        flat.combine(it.terms, diffuse::margin(), directions.row_mut(row));
                    }
                });
                state_root.write_square(n, size, covariance);
                next_root.triangularise(0);
            });
            check_moments(mean, covariance).map_err(|kind| Error::from(kind).at_row(position))?;
            mark_diffuse(&state_flat, belief.estimate_mut());
            visit(position, &mut belief)?;
            std::mem::swap(&mut root, &mut next_root);
            std::mem::swap(&mut flat, &mut next_flat);
            std::mem::swap(&mut centre, &mut next_centre);
        }
        Ok(())
    }

    /// Draws joint paths of the states by backward sampling. `normal` gives standard normal draws.
    pub(crate) fn draw_paths(
        &self,
        count: usize,
        mut normal: impl FnMut() -> f64,
    ) -> Result<Paths> {
        if self.rows.first().is_some_and(|&(_, flats)| flats > 0) {
            self.smooth(&mut |position, belief| {
                let quantity = "a path of a state that the data leave diffuse";
                match belief.estimate_mut().has_diffuse() {
                    true => Err(Error::from(ErrorKind::DoesNotExist { quantity }).at_row(position)),
                    false => Ok(()),
                }
            })?;
        }
        let (n, terms) = (self.states, &mut SparseRow::new());
        let mut paths = Paths::new(self.len(), n, count);
        // A row for each part of s or u, and a column for each path.
        let mut draws: Vec<f64> = (0..n * count).map(|_| normal()).collect();
        let (mut earlier, mut noise) = (Vec::new(), Vec::new());
        for (position, &(_, flats)) in self.rows.iter().enumerate().rev() {
            let size = (n + flats) * count;
            draws.resize(size, 0.0);
            earlier.resize(size, 0.0);
            noise.clear();
            noise.resize_with(size, &mut normal);
            let states = paths.at_mut(position);
            self.read(position, terms, |row, it| {
                let out = match row.checked_sub(n) {
                    None => &mut states[row * count..][..count],
                    Some(row) => &mut earlier[row * count..][..count],
                };
                out.fill(it.residue);
                for &(at, weight) in it.terms {
                    add_scaled(out, weight, &draws[at * count..]);
                }
                for (at, &weight) in it.noise.iter().enumerate() {
                    add_scaled(out, weight, &noise[at * count..]);
                }
                out.iter_mut().for_each(|value| *value += it.mean);
            });
            std::mem::swap(&mut draws, &mut earlier);
        }
        Ok(paths)
    }
}
