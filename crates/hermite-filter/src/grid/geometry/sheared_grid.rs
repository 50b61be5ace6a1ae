//! Evenly spaced points on sheared axes, and how many of them to lay.

use crate::grid::geometry::vector::{BoundingBox, Matrix, Vector, to_vector};

/// The points corner + steps · index, with the first index running fastest.
///
/// `steps` is lower triangular, and the identity past the `rank` axes in use.
#[derive(Clone, Debug)]
pub(crate) struct ShearedGrid {
    pub corner: Vector,
    pub steps: Matrix,
    pub counts: [usize; 3],
    pub rank: usize,
}

impl ShearedGrid {
    /// The grid of unit steps from zero.
    pub(crate) fn unit(rank: usize) -> Self {
        Self {
            corner: Vector::zeros(),
            steps: Matrix::identity(),
            counts: [1; 3],
            rank,
        }
    }

    /// A grid with so many points across `bounds`, which are in the coordinates `frame⁻¹ · index`.
    pub(crate) fn cover(&self, frame: &Matrix, bounds: &BoundingBox, counts: &Vector) -> Self {
        let (mut low, mut spacing, mut whole) = (Vector::zeros(), Vector::repeat(1.0), [1; 3]);
        for axis in 0..self.rank {
            whole[axis] = (counts[axis].ceil() as usize).max(3);
            low[axis] = bounds.low[axis];
            spacing[axis] = bounds.extent()[axis] / (whole[axis] - 1) as f64;
        }
        Self {
            corner: self.point(&(frame * low)),
            steps: self.steps * frame * Matrix::from_diagonal(&spacing),
            counts: whole,
            rank: self.rank,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.counts.iter().product()
    }

    pub(crate) fn strides(&self) -> [usize; 3] {
        [1, self.counts[0], self.counts[0] * self.counts[1]]
    }

    #[inline(always)]
    pub(crate) fn point(&self, index: &Vector) -> Vector {
        self.corner + self.steps * index
    }

    pub(crate) fn points(&self) -> Vec<Vector> {
        let mut points = Vec::with_capacity(self.len());
        let step = self.steps.column(0).into_owned();
        for line in 0..self.counts[1] * self.counts[2] {
            let start = self.point(&to_vector([
                0,
                line % self.counts[1],
                line / self.counts[1],
            ]));
            points.extend((0..self.counts[0] as i32).map(|k| start + step * f64::from(k)));
        }
        points
    }

    /// Every index, in the order of storage.
    pub(crate) fn indices(&self) -> impl Iterator<Item = [usize; 3]> + use<> {
        let ([line, lines, _], [mut i, mut j, mut k]) = (self.counts, [0; 3]);
        (0..self.len()).map(move |_| {
            let index = [i, j, k];
            i += 1;
            if i == line {
                (i, j) = (0, j + 1);
                if j == lines {
                    (j, k) = (0, k + 1);
                }
            }
            index
        })
    }

    /// The places of the points beside one, along each axis.
    pub(crate) fn neighbours(&self, at: usize) -> impl Iterator<Item = usize> + use<> {
        let along = |(stride, count): (usize, usize)| {
            let place = at / stride % count;
            [
                (place > 0).then(|| at - stride),
                (place + 1 < count).then(|| at + stride),
            ]
        };
        let (strides, counts) = (self.strides(), self.counts);
        [0, 1, 2]
            .map(|axis| along((strides[axis], counts[axis])))
            .into_iter()
            .flatten()
            .flatten()
    }

    /// One for each axis in use, and zero for the others.
    pub(crate) fn used(&self) -> Vector {
        Vector::from_fn(|axis, _| f64::from(axis < self.rank))
    }
}

/// Margin: the fewest points along an axis. A Gaussian that fills the grid to the depth then has about one
/// point for each sd, so second differences of its logarithm measure its width.
pub(crate) fn base_count(rank: usize) -> f64 {
    [1.0, 41.0, 25.0, 19.0][rank]
}

/// Scales counts down until their product is within a budget, and says whether they had to be.
pub(crate) fn fit_budget(counts: &mut Vector, rank: usize, budget: f64) -> bool {
    let mut is_over_budget = false;
    counts.apply(|count| *count = count.clamp(1.0, 2.0 * budget));
    while counts.iter().take(rank).product::<f64>() > budget {
        let largest = counts.rows(0, rank).imax();
        counts[largest] *= 0.9;
        is_over_budget = true;
    }
    is_over_budget
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_thins_the_longest_axis_first() {
        let mut counts = Vector::new(1000.0, 20.0, 1.0);
        assert!(!fit_budget(&mut counts, 2, 20_000.0));
        assert!(fit_budget(&mut counts, 2, 4000.0));
        assert!((180.0..=200.0).contains(&counts.x) && counts.y == 20.0);
    }
}
