//! Sigma points, and the regression of a model's entries on them.

use std::ops::Range;

use hermite_poly::GaussHermite;
use state_space::{Arguments, ErrorKind, States};

use super::part::{Factor, Part};
use crate::sqrt::{Linearisation, SqrtGaussian, short_way};

/// The most points in a Gauss–Hermite product rule.
pub(crate) const MAX_POINTS: usize = 250_000;
/// The weight of the points at which an entry may be undefined.
const NEGLIGIBLE: f64 = 1e-8;

/// A symmetric rule for the standard normal law that is exact for quadratics. Point 0 is the centre.
#[derive(Clone, Debug)]
pub(crate) struct Points {
    /// By coordinate.
    nodes: Vec<f64>,
    /// For each coordinate, the points outside which it is zero.
    supports: Vec<Range<usize>>,
    weights: Vec<f64>,
    /// The total weight W away from point 0.
    outer_weight: f64,
    /// The coefficient of the squared shift of the mean in the covariance: β − α² + 1/W.
    excess: f64,
}

impl Points {
    /// The scaled unscented rule. With (1, 0, 0) it is the cubature rule.
    pub(crate) fn unscented(states: usize, alpha: f64, beta: f64, kappa: f64) -> Self {
        let (count, square) = (2 * states + 1, alpha * alpha * (states as f64 + kappa));
        let mut nodes = vec![0.0; states * count];
        for axis in 0..states {
            nodes[axis * count + 1 + 2 * axis..][..2]
                .copy_from_slice(&[square.sqrt(), -square.sqrt()]);
        }
        let outer_weight = states as f64 / square;
        let mut weights = vec![0.5 / square; count];
        weights[0] = 1.0 - outer_weight;
        Self {
            nodes,
            supports: (0..states).map(|axis| 1 + 2 * axis..3 + 2 * axis).collect(),
            weights,
            outer_weight,
            excess: beta + alpha * alpha * kappa / states as f64,
        }
    }

    /// The product of one rule along each axis.
    pub(crate) fn gauss_hermite(states: usize, rule: &GaussHermite) -> Result<Self, ErrorKind> {
        let order = rule.nodes().len();
        let size = (0..states).fold(1_usize, |size, _| size.saturating_mul(order));
        if size > MAX_POINTS {
            return Err(ErrorKind::TooLarge {
                quantity: "the number of Gauss–Hermite points",
                needed: size,
                limit: MAX_POINTS,
            });
        }
        let (mut nodes, mut weights) = (vec![0.0; states * (size + 1)], vec![1.0; size + 1]);
        weights[0] = 0.0;
        for point in 1..=size {
            let mut digits = point - 1;
            for axis in 0..states {
                nodes[axis * (size + 1) + point] = rule.nodes()[digits % order];
                weights[point] *= rule.weights()[digits % order];
                digits /= order;
            }
        }
        Ok(Self {
            nodes,
            supports: vec![1..size + 1; states],
            weights,
            outer_weight: 1.0,
            excess: 0.0,
        })
    }

    pub(crate) fn has_negative_weight(&self) -> bool {
        self.weights[0] < 0.0
    }

    /// For each coordinate, the first point of its support and its values there.
    fn axes(&self) -> impl Iterator<Item = (usize, &[f64])> {
        let axes = self
            .nodes
            .chunks_exact(self.weights.len())
            .zip(&self.supports);
        axes.map(|(nodes, support)| (support.start, &nodes[support.clone()]))
    }

    /// The weighted sum of products over the points from `first`, for as many as `right` has.
    #[inline]
    fn mean_of_product(&self, first: usize, left: &[f64], right: &[f64]) -> f64 {
        const WIDTH: usize = 4;
        let [
            (weights, last_weights),
            (left, last_left),
            (right, last_right),
        ] = [&self.weights[first..], left, right].map(|it| it[..right.len()].as_chunks::<WIDTH>());
        // Separate sums vectorise, where one would wait for each addition.
        let mut sums = [0.0; WIDTH];
        for ((weights, left), right) in weights.iter().zip(left).zip(right) {
            (0..WIDTH).for_each(|i| sums[i] += weights[i] * left[i] * right[i]);
        }
        let last = last_weights.iter().zip(last_left).zip(last_right);
        last.fold(sums.iter().sum(), |sum, ((weight, a), b)| {
            sum + weight * a * b
        })
    }
}

/// Splits the nonlinear entries of a stage into a part that is linear in the points and a remainder.
#[derive(Clone, Debug, Default)]
pub(crate) struct Regression {
    states: Vec<f64>,
    /// The targets taken so far.
    targets: Vec<usize>,
    /// For each of them, the remainder at each point.
    remainders: Vec<f64>,
    average: Vec<f64>,
    /// The covariance of the remainders.
    covariance: Vec<f64>,
    factor: Factor,
}

/// What [`Regression::push_remainder`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Remainder {
    /// It was added beside the entries' own noise.
    Apart,
    /// It was added together with the entries' own noise, which made up for a negative direction.
    WithNoise,
    /// It was added without the negative term that made it impossible.
    Mended,
}

impl Regression {
    /// Spreads the points over a belief.
    pub(crate) fn begin(
        &mut self,
        points: &Points,
        belief: &SqrtGaussian,
        map: &mut Linearisation,
    ) {
        let count = points.weights.len();
        map.regression.reset(map.base.len(), belief.mean.len());
        self.targets.clear();
        self.remainders.clear();
        self.states.clear();
        self.states.resize(points.nodes.len(), 0.0);
        for (state, values) in self.states.chunks_exact_mut(count).enumerate() {
            for (axis, (first, nodes)) in points.axes().enumerate().take(state + 1) {
                let loading = belief.loadings(state)[axis];
                values[first..]
                    .iter_mut()
                    .zip(nodes)
                    .for_each(|(value, node)| *value += loading * node);
            }
            values
                .iter_mut()
                .for_each(|value| *value += belief.mean[state]);
        }
    }

    pub(crate) fn states(&self, points: &Points) -> States<'_> {
        States::new(&self.states, points.weights.len())
    }

    /// Writes an entry's mean and loadings to `map`, and leaves its mean covariance in `part`.
    pub(crate) fn take(
        &mut self,
        points: &Points,
        part: &mut Part,
        batch: &Arguments,
        map: &mut Linearisation,
    ) -> Result<(), ErrorKind> {
        let (count, start) = (points.weights.len(), self.remainders.len());
        self.remainders
            .resize(start + part.targets.len() * count, 0.0);
        self.gather(points, part, batch, start, map)?;
        self.targets.extend_from_slice(&part.targets);
        let rows = self.remainders[start..].chunks_exact_mut(count);
        for (&target, values) in part.targets.iter().zip(rows) {
            map.kinds[target].is_coupled = true;
            // Whatever is within the rounding of the values is not curvature.
            let size = values.iter().fold(0.0, |size, value| value.abs().max(size));
            let rounding = 2.0 * f64::EPSILON * (map.base[target].abs() + size);
            let unless_rounding = |value: f64, limit| if value.abs() < limit { 0.0 } else { value };
            let shift = points
                .weights
                .iter()
                .zip(&*values)
                .map(|(w, value)| w * value)
                .sum();
            map.shift[target] = unless_rounding(shift, rounding * points.outer_weight);
            for (axis, (first, nodes)) in points.axes().enumerate() {
                map.regression[(target, axis)] =
                    points.mean_of_product(first, &values[first..], nodes);
            }
            for (axis, (first, nodes)) in points.axes().enumerate() {
                let loading = map.regression[(target, axis)];
                values[first..]
                    .iter_mut()
                    .zip(nodes)
                    .for_each(|(value, node)| *value -= loading * node);
            }
            let centre = map.shift[target] / points.outer_weight;
            values
                .iter_mut()
                .for_each(|value| *value = unless_rounding(*value - centre, rounding));
        }
        Ok(())
    }

    /// Writes each point's mean less the centre's, from `start` on, and averages the covariance.
    fn gather(
        &mut self,
        points: &Points,
        part: &mut Part,
        batch: &Arguments,
        start: usize,
        map: &mut Linearisation,
    ) -> Result<(), ErrorKind> {
        let (count, is_angle) = (points.weights.len(), part.is_angle());
        part.read(batch, 0)?;
        for (&target, &mean) in part.targets.iter().zip(&part.mean) {
            map.base[target] = mean;
        }
        self.average.clear();
        self.average.extend(
            part.covariance
                .iter()
                .map(|value| points.weights[0] * value),
        );
        let mut undefined = 0.0;
        for (point, &weight) in points.weights.iter().enumerate().skip(1) {
            if !(part.has_constant_noise && part.read_mean(|at| batch.get(at).at(point)))
                && let Err(kind) = part.read(batch, point)
            {
                undefined += weight;
                if undefined > NEGLIGIBLE {
                    return Err(kind);
                }
                part.read(batch, 0)?;
            }
            for (place, (&target, mean)) in part.targets.iter().zip(&part.mean).enumerate() {
                self.remainders[start + place * count + point] =
                    short_way(mean - map.base[target], is_angle);
            }
            if !part.has_constant_noise {
                for (average, value) in self.average.iter_mut().zip(&part.covariance) {
                    *average += weight * value;
                }
            }
        }
        if !part.has_constant_noise {
            part.covariance.copy_from_slice(&self.average);
        }
        Ok(())
    }

    /// Adds the remainders to `map` as noise. `parts` are those that were taken, in order.
    pub(crate) fn push_remainder<'p>(
        &mut self,
        points: &Points,
        parts: impl Iterator<Item = &'p Part>,
        map: &mut Linearisation,
    ) -> Result<Remainder, ErrorKind> {
        let size = self.targets.len();
        let mut outcome = Remainder::Apart;
        if points.excess >= 0.0 && size > points.weights.len() {
            self.push_points(points, map);
            return Ok(outcome);
        }
        self.find_covariance(points, points.excess, map);
        if points.excess < 0.0 {
            let mut corner = 0;
            for part in parts {
                let side = part.targets.len();
                for (at, value) in part.covariance.iter().enumerate() {
                    self.covariance[(corner + at / side) * size + corner + at % side] += value;
                }
                corner += side;
            }
            outcome = Remainder::WithNoise;
            if !self.factor.set(&self.covariance, size) {
                self.find_covariance(points, 0.0, map);
                outcome = Remainder::Mended;
            }
        }
        if !self.factor.set(&self.covariance, size) {
            let quantity = "the covariance of the sigma points";
            return Err(ErrorKind::NotFinite { quantity });
        }
        map.push_noise(&self.targets, &self.factor.values, self.factor.rank);
        Ok(outcome)
    }

    /// With more targets than points, the remainders themselves are the narrower factor.
    fn push_points(&mut self, points: &Points, map: &mut Linearisation) {
        let count = points.weights.len();
        for (row, &target) in self.remainders.chunks_exact_mut(count).zip(&self.targets) {
            row.iter_mut()
                .zip(&points.weights)
                .for_each(|(value, weight)| *value *= weight.sqrt());
            row[0] = points.excess.sqrt() * map.shift[target];
        }
        map.push_noise(&self.targets, &self.remainders, count);
    }

    /// The textbook sum has the centre's weight, which may be negative. Measuring the other points from
    /// shift/W instead gives the same covariance as a sum of squares, plus `excess` times shift².
    fn find_covariance(&mut self, points: &Points, excess: f64, map: &Linearisation) {
        let (size, count) = (self.targets.len(), points.weights.len());
        let row = |i: usize| &self.remainders[i * count..][1..count];
        self.covariance.resize(size * size, 0.0);
        for i in 0..size {
            for j in 0..=i {
                let shifts = map.shift[self.targets[i]] * map.shift[self.targets[j]];
                let value = points.mean_of_product(1, row(i), row(j)) + excess * shifts;
                (self.covariance[i * size + j], self.covariance[j * size + i]) = (value, value);
            }
        }
    }
}
