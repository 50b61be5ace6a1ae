//! Choosing how many children each particle has.

use rand::RngExt;
use rand_distr::Exp1;
use state_space::{ErrorKind, Generator, Result};

/// A way to draw parents in proportion to their weights. All are unbiased and take linear time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resampling {
    /// One uniform draw places an even comb. The fastest, and usually the least noisy.
    #[default]
    Systematic,
    /// One uniform draw in each of equal strata.
    Stratified,
    /// The whole part of each expected count, and the rest multinomially.
    Residual,
    /// Independent draws.
    Multinomial,
}

impl Resampling {
    /// Draws as many parents as there are weights, in ascending order. The weights need not sum to 1.
    pub fn parents(self, weights: &[f64], rng: &mut Generator) -> Result<Vec<usize>> {
        let total = checked_total(weights)?;
        let shares: Vec<f64> = weights.iter().map(|weight| weight / total).collect();
        let mut selection = Selection::default();
        selection.draw(self, &shares, shares.len(), rng);
        Ok(selection
            .parents()
            .iter()
            .map(|&parent| parent as usize)
            .collect())
    }
}

/// The sum of a caller's weights.
pub(crate) fn checked_total(weights: &[f64]) -> Result<f64> {
    let total: f64 = weights.iter().sum();
    let negative = weights.iter().copied().find(|&weight| weight < 0.0);
    let (option, expected, value) = match negative {
        Some(weight) => ("a weight", "at least 0", weight),
        None => ("the sum of the weights", "finite and positive", total),
    };
    if !(value > 0.0 && value.is_finite()) {
        return Err(ErrorKind::BadOption {
            option,
            expected,
            value,
        }
        .into());
    }
    crate::settings::check_room("the number of weights", weights.len(), 1)?;
    Ok(total)
}

/// The outcome of resampling. Children keep the order of their parents.
#[derive(Clone, Debug, Default)]
pub(crate) struct Selection {
    /// How many children each particle and those before it have.
    ends: Vec<u32>,
    parents: Vec<u32>,
    points: Vec<f64>,
}

impl Selection {
    pub(crate) fn ends(&self) -> &[u32] {
        &self.ends
    }

    pub(crate) fn parents(&self) -> &[u32] {
        &self.parents[..self.parents.len().saturating_sub(1)]
    }

    /// Draws `count` children by weights that sum to 1.
    pub(crate) fn draw(
        &mut self,
        scheme: Resampling,
        weights: &[f64],
        count: usize,
        rng: &mut Generator,
    ) {
        let size = count as f64;
        self.ends.resize(weights.len(), 0);
        match scheme {
            Resampling::Systematic => {
                // Fixed point makes the running sum one quick instruction.
                let unit = size * (1_u64 << 32) as f64;
                let mut reached = u64::from(rng.random::<u32>());
                for (end, weight) in self.ends.iter_mut().zip(weights) {
                    reached += (weight * unit + 0.5) as i64 as u64;
                    *end = (reached >> 32) as u32;
                }
            }
            Resampling::Stratified => {
                self.points.clear();
                self.points
                    .extend((0..count).map(|stratum| stratum as f64 + rng.random::<f64>()));
                self.count_points(weights, size, |expected| (0, expected));
            }
            Resampling::Residual => {
                let whole: usize = weights.iter().map(|weight| (weight * size) as usize).sum();
                self.scatter_points(count.saturating_sub(whole), rng);
                self.count_points(weights, size, |expected| {
                    (expected as u32, expected.fract())
                });
            }
            Resampling::Multinomial => {
                self.scatter_points(count, rng);
                self.count_points(weights, size, |expected| (0, expected));
            }
        }
        // Rounding may leave a child over or short. The last particle with any weight settles that.
        let last = weights
            .iter()
            .rposition(|&weight| weight > 0.0)
            .unwrap_or(0);
        self.ends[last..].fill(count as u32);
        for end in self.ends[..last]
            .iter_mut()
            .rev()
            .take_while(|end| **end > count as u32)
        {
            *end = count as u32;
        }
        self.list_parents(count);
    }

    /// Sorted uniform points on `[0, count]`, from exponential spacings.
    fn scatter_points(&mut self, count: usize, rng: &mut Generator) {
        let mut reached = 0.0;
        self.points.clear();
        self.points.resize_with(count, || {
            reached += rng.sample::<f64, _>(Exp1);
            reached
        });
        let scale = count as f64 / (reached + rng.sample::<f64, _>(Exp1));
        self.points.iter_mut().for_each(|point| *point *= scale);
    }

    /// `split` divides an expected count into sure children, and a length that earns the points in it.
    fn count_points(&mut self, weights: &[f64], size: f64, split: impl Fn(f64) -> (u32, f64)) {
        let (mut sure, mut reached, mut passed) = (0, 0.0, 0);
        for (end, weight) in self.ends.iter_mut().zip(weights) {
            let (whole, length) = split(weight * size);
            (sure, reached) = (sure + whole, reached + length);
            while self
                .points
                .get(passed)
                .is_some_and(|&point| point < reached)
            {
                passed += 1;
            }
            *end = sure + passed as u32;
        }
    }

    /// Marks each first child and fills in the siblings, with no branch to mispredict.
    fn list_parents(&mut self, count: usize) {
        self.parents.clear();
        self.parents.resize(count + 1, 0);
        for (next, &end) in (1..).zip(&self.ends) {
            self.parents[end as usize] = next;
        }
        let mut parent = 0;
        for mark in &mut self.parents {
            parent = parent.max(*mark);
            *mark = parent;
        }
    }
}

/// Writes the states at `indices` to `out`. Both batches are stored by coordinate.
pub(crate) fn gather(states: &[f64], count: usize, indices: &[u32], out: &mut Vec<f64>) {
    out.clear();
    for column in states.chunks_exact(count) {
        out.extend(indices.iter().map(|&index| column[index as usize]));
    }
}
