//! Points and boxes of up to three dimensions. Unused coordinates are zero.

use state_space::States;

pub(crate) type Vector = nalgebra::Vector3<f64>;
pub(crate) type Matrix = nalgebra::Matrix3<f64>;

/// Points stored by coordinate, as a model takes them.
pub(crate) struct Columns {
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

/// The smallest box that holds everything it was shown.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BoundingBox {
    pub low: Vector,
    pub high: Vector,
}

impl BoundingBox {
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

pub(crate) fn to_vector(index: [usize; 3]) -> Vector {
    let [i, j, k] = index;
    Vector::new(
        f64::from(i as i32),
        f64::from(j as i32),
        f64::from(k as i32),
    )
}
