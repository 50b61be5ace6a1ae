//! Affine coordinates in which a belief has unit covariance, on the subspace that holds it.

use crate::grid::geometry::vector::{Matrix, Vector};

/// Margin: a spread below this share of a state's size is the rounding of a few operations.
const ROUNDING_SPREAD: f64 = 32.0 * f64::EPSILON;

/// Coordinates on the affine subspace that holds a belief: state = origin + axes · coordinates.
///
/// Each axis has a pivot: a state that the later axes leave alone.
#[derive(Clone, Debug)]
pub(crate) struct Chart {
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
    /// whose spread is only rounding gets no axis. One with a positive `local` spread has noise of its
    /// own that is not in `noise`, and gets an axis that moves it alone.
    pub(crate) fn fit(points: &[Vector], weights: &[f64], noise: &Matrix, local: &Vector) -> Self {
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
            let unit = largest[state].max(local[state]).max(f64::MIN_POSITIVE);
            let products: Vector = rests.iter().map(|rest| rest * (rest[state] / unit)).sum();
            let spread = ((products[state] / unit).sqrt() * unit).hypot(local[state]);
            if spread <= ROUNDING_SPREAD * sizes[state] || spread < 1e-290 {
                continue;
            }
            let mut slopes = Vector::ith(state, 1.0);
            for later in (state + 1..3).filter(|&s| local[s] == 0.0 && local[state] == 0.0) {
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
pub(crate) fn decorrelate(mut noise: Matrix) -> (Matrix, Vector) {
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
