//! Points, frames and lattices of up to three dimensions. Unused coordinates are zero.

use state_space::States;

pub(super) type Vector = nalgebra::Vector3<f64>;
pub(super) type Matrix = nalgebra::Matrix3<f64>;

/// Points stored by coordinate, as a model takes them.
pub(super) struct Columns {
    values: Vec<f64>,
    len: usize,
}

impl Columns {
    pub(crate) fn new(points: impl ExactSizeIterator<Item = Vector>) -> Self {
        let len = points.len();
        let mut values = vec![0.0; 3 * len];
        let (first, rest) = values.split_at_mut(len);
        let (second, third) = rest.split_at_mut(len);
        for (((x, y), z), point) in first.iter_mut().zip(second).zip(third).zip(points) {
            (*x, *y, *z) = (point.x, point.y, point.z);
        }
        Self { values, len }
    }

    pub(crate) fn states(&self) -> States<'_> {
        States::new(&self.values, self.len)
    }
}

/// Coordinates on the affine subspace that holds a belief: state = origin + axes · coordinates.
///
/// Each axis has a pivot: a state that the later axes leave alone.
#[derive(Clone, Debug)]
pub(super) struct Chart {
    pub origin: Vector,
    pub axes: Matrix,
    pub rank: usize,
    /// Takes a change of state within the subspace to the change of coordinates.
    pub inverse: Matrix,
    /// The volume of a unit cube of coordinates, measured on the pivots.
    pub volume: f64,
}

impl Chart {
    /// The chart in which weighted points, each blurred by the columns of `noise`, have unit covariance.
    ///
    /// Gram–Schmidt on the points keeps twice the digits that factoring their covariance would. A state
    /// whose spread is only rounding gets no axis. One with a positive `loose` spread has noise of its
    /// own that is not in `noise`, and gets an axis that moves it alone.
    pub(crate) fn fit(points: &[Vector], weights: &[f64], noise: &Matrix, loose: &Vector) -> Self {
        let total: f64 = weights.iter().sum();
        let first = points.first().copied().unwrap_or_default();
        let weighted = || points.iter().zip(weights);
        let shift: Vector = weighted().map(|(point, w)| (point - first) * *w).sum();
        let origin = first + shift / total;
        let mut rests: Vec<Vector> = weighted()
            .map(|(point, w)| (point - origin) * (w / total).sqrt())
            .chain(noise.column_iter().map(|column| column.into_owned()))
            .collect();
        let largest = rests
            .iter()
            .fold(Vector::zeros(), |most, rest| most.sup(&rest.abs()));
        let mut sizes = origin.abs() + 8.0 * largest;
        let (mut axes, mut pivots) = (Matrix::zeros(), Vec::new());
        for state in 0..3 {
            // Scaling keeps the squares in range whatever the units.
            let unit = largest[state].max(loose[state]).max(f64::MIN_POSITIVE);
            let products: Vector = rests.iter().map(|rest| rest * (rest[state] / unit)).sum();
            let spread = ((products[state] / unit).sqrt() * unit).hypot(loose[state]);
            if spread <= 32.0 * f64::EPSILON * sizes[state] || spread < 1e-290 {
                continue;
            }
            let mut slopes = Vector::ith(state, 1.0);
            for later in (state + 1..3).filter(|&s| loose[s] == 0.0 && loose[state] == 0.0) {
                slopes[later] = products[later] / products[state];
            }
            rests
                .iter_mut()
                .for_each(|rest| *rest -= slopes * rest[state]);
            sizes += slopes.abs() * sizes[state];
            axes.set_column(pivots.len(), &(slopes * spread));
            pivots.push(state);
        }
        let (mut inverse, mut volume) = (Matrix::zeros(), 1.0);
        for (axis, &pivot) in pivots.iter().enumerate() {
            let known = axes.row(pivot) * inverse;
            let unit = Vector::ith(pivot, 1.0).transpose();
            inverse.set_row(axis, &((unit - known) / axes[(pivot, axis)]));
            volume *= axes[(pivot, axis)];
        }
        Self {
            origin,
            axes,
            rank: pivots.len(),
            inverse,
            volume,
        }
    }

    #[inline(always)]
    pub(crate) fn state(&self, coordinates: &Vector) -> Vector {
        self.origin + self.axes * coordinates
    }

    #[inline(always)]
    pub(crate) fn coordinates(&self, state: &Vector) -> Vector {
        self.inverse * (state - self.origin)
    }
}

/// The rotation after which the coordinates of `noise` are independent, and their sds.
///
/// One-sided Jacobi rotations keep a small sd accurate beside a large one.
pub(super) fn decorrelate(mut noise: Matrix) -> (Matrix, Vector) {
    let mut rotation = Matrix::identity();
    let negligible = 1e-30 * noise.norm_squared();
    for (i, j) in [(0, 1), (0, 2), (1, 2)].into_iter().cycle().take(24) {
        let (first, second) = (noise.row(i), noise.row(j));
        let (a, b, cross) = (
            first.norm_squared(),
            second.norm_squared(),
            first.dot(&second),
        );
        if cross.abs() <= 1e-16 * (a * b).sqrt() || a.min(b) <= negligible {
            continue;
        }
        let (sin, cos) = (0.5 * (2.0 * cross / (a - b)).atan()).sin_cos();
        let mut turn = Matrix::identity();
        (turn[(i, i)], turn[(i, j)], turn[(j, i)], turn[(j, j)]) = (cos, sin, -sin, cos);
        (noise, rotation) = (turn * noise, turn * rotation);
    }
    (rotation, Vector::from_fn(|axis, _| noise.row(axis).norm()))
}

/// The smallest box that holds everything it was shown.
#[derive(Clone, Copy, Debug)]
pub(super) struct Bounds {
    pub low: Vector,
    pub high: Vector,
}

impl Bounds {
    pub(crate) fn empty() -> Self {
        Self {
            low: Vector::repeat(f64::INFINITY),
            high: Vector::repeat(f64::NEG_INFINITY),
        }
    }

    #[inline(always)]
    pub(crate) fn include(&mut self, centre: &Vector, radius: &Vector) {
        // Plain comparisons are several times quicker than `min` and `max`, and skip NaN alike.
        for axis in 0..3 {
            let (low, high) = (centre[axis] - radius[axis], centre[axis] + radius[axis]);
            self.low[axis] = if low < self.low[axis] {
                low
            } else {
                self.low[axis]
            };
            self.high[axis] = if high > self.high[axis] {
                high
            } else {
                self.high[axis]
            };
        }
    }

    pub(crate) fn centre(&self) -> Vector {
        (self.low + self.high) / 2.0
    }

    pub(crate) fn extent(&self) -> Vector {
        self.high - self.low
    }
}

/// The points corner + steps · index, with the first index running fastest.
///
/// `steps` is lower triangular, and the identity past the `rank` axes in use.
#[derive(Clone, Debug)]
pub(super) struct Lattice {
    pub corner: Vector,
    pub steps: Matrix,
    pub counts: [usize; 3],
    pub rank: usize,
}

impl Lattice {
    /// The lattice of unit steps from zero.
    pub(crate) fn unit(rank: usize) -> Self {
        Self {
            corner: Vector::zeros(),
            steps: Matrix::identity(),
            counts: [1; 3],
            rank,
        }
    }

    /// A lattice with so many points across `bounds`, which are in the coordinates `frame⁻¹ · index`.
    pub(crate) fn cover(&self, frame: &Matrix, bounds: &Bounds, counts: &Vector) -> Self {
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

    /// One for each axis in use, and zero for the others.
    pub(crate) fn used(&self) -> Vector {
        Vector::from_fn(|axis, _| f64::from(axis < self.rank))
    }
}

pub(super) fn to_vector(index: [usize; 3]) -> Vector {
    let [i, j, k] = index;
    Vector::new(
        f64::from(i as i32),
        f64::from(j as i32),
        f64::from(k as i32),
    )
}
