//! The belief at one row, in whichever form suits it.

use super::lattice::Lattice;
use super::table::Table;

/// The coordinate in which a transition's density is smooth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Axis {
    /// The state itself.
    #[default]
    Linear,
    /// The logarithm of a positive state.
    Log,
}

impl Axis {
    /// Turns coordinates into states.
    #[inline]
    pub(crate) fn to_states(self, values: &mut [f64]) {
        if self == Axis::Log {
            numerics::simd::exp(values);
        }
    }

    /// The state at a coordinate.
    #[inline]
    pub(crate) fn state(self, coordinate: f64) -> f64 {
        match self {
            Axis::Linear => coordinate,
            Axis::Log => coordinate.exp(),
        }
    }

    /// How far a state can move on its way to this axis and back.
    pub(crate) fn rounding(self, state: f64) -> f64 {
        if self == Axis::Log {
            2.0 * f64::EPSILON * state * (1.0 + state.ln().abs())
        } else {
            0.0
        }
    }

    /// Keeps a coordinate where its state, and that state's square, are finite.
    pub(crate) fn limit(self, value: f64) -> f64 {
        match self {
            Axis::Linear => value.clamp(-1e150, 1e150),
            Axis::Log => value.clamp(-700.0, 345.0),
        }
    }
}

/// A state that has positive probability.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Point {
    /// Where the point lay in the table that it came from, if any. It stays as the point moves.
    pub label: f64,
    pub position: f64,
    pub weight: f64,
    /// The relative error of the weight.
    pub error: f64,
}

impl Point {
    /// A state known for certain.
    pub(crate) fn certain(position: f64) -> Self {
        Self {
            label: 0.0,
            position,
            weight: 1.0,
            error: 0.0,
        }
    }
}

/// A normalised belief, with an envelope of its error.
#[derive(Clone, Debug)]
pub(crate) enum Shape {
    /// Masses on nodes: fast, for smooth densities.
    Lattice(Box<Lattice>),
    /// Piecewise polynomials of the log-density: for any density.
    Table(Box<Table>),
    /// A known state, or the few that an exact observation allows.
    Points(Vec<Point>),
}

/// An exact change from one table's labels to those of a table before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Relabel {
    pub shift: f64,
    pub factor: f64,
}

impl Relabel {
    pub(crate) const NONE: Self = Self {
        shift: 0.0,
        factor: 1.0,
    };

    #[inline]
    pub(crate) fn apply(self, label: f64) -> f64 {
        self.shift + self.factor * label
    }

    /// This change, followed by `earlier`.
    pub(crate) fn then(self, earlier: Self) -> Self {
        Self {
            shift: earlier.apply(self.shift),
            factor: self.factor * earlier.factor,
        }
    }
}

/// How a row's belief came from the one before, which the smoother retraces.
#[derive(Clone, Debug)]
pub(crate) enum Link {
    /// Through noise, onto a lattice.
    Summed,
    /// Through noise, by way of this prediction.
    Predicted(Box<Table>),
    /// Without noise: every label kept its mass, and only its position moved.
    Carried(Relabel),
}

/// The moments of a belief, and how far to trust them.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Moments {
    /// The mean, or the mode where there is no mean.
    pub mean: f64,
    pub has_mean: bool,
    /// Infinite where it does not exist.
    pub variance: f64,
    /// The sd, or the width of the bulk where there is no sd.
    pub width: f64,
    /// The envelope's mass, weighted so as to cover the errors of the mean and the sd, in widths.
    pub error: f64,
}

impl Moments {
    /// The moments of a few points.
    pub(crate) fn of_points(points: &[Point]) -> Self {
        let origin = points[0].position;
        let shift: f64 = points
            .iter()
            .map(|point| point.weight * (point.position - origin))
            .sum();
        let square = |point: &Point| (point.position - origin - shift).powi(2);
        let variance: f64 = points
            .iter()
            .map(|point| point.weight * square(point))
            .sum();
        let weighted =
            |point: &Point| 0.5 * point.weight * point.error * (1.0 + square(point) / variance);
        let error = if variance > 0.0 {
            points.iter().map(weighted).sum()
        } else {
            0.0
        };
        Self {
            mean: origin + shift,
            has_mean: true,
            variance,
            width: variance.sqrt(),
            error,
        }
    }
}

/// What a step found out, besides the belief.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Report {
    pub moments: Moments,
    pub log_likelihood: f64,
    /// The share of earlier errors that the row's noise wipes out.
    pub mixing: f64,
    /// How many nats a state beyond the cut can have gained on the belief in this row, beyond what
    /// it would gain from the likeliest observations.
    pub surprise: f64,
    /// How many nats below its peak the density was cut.
    pub cut_depth: f64,
    /// The error, in widths, that the rounding of large numbers can cause in one row.
    pub rounding: f64,
}

/// One row's belief.
#[derive(Clone, Debug)]
pub(crate) struct Level {
    pub shape: Shape,
    pub link: Link,
    pub report: Report,
}
