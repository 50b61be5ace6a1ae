//! A Gaussian fit to the posterior of a standard normal vector, along the likelihood's steepest direction.

use rand::RngExt;
use state_space::Generator;

/// Speed settings: the weights correct any fit. A step is limited to so many prior sds.
const NEWTON_STEPS: usize = 4;
const LONGEST_STEP: f64 = 3.0;
/// The share of draws left unguided. It bounds every weight by ten times the bootstrap filter's, so
/// that a poor fit costs little.
const UNGUIDED: f64 = 0.1;

#[derive(Clone, Debug, Default)]
pub(super) struct Laplace {
    /// A unit vector for each state, by coordinate. It is zero where the likelihood is flat.
    direction: Vec<f64>,
    centre: Vec<f64>,
    sd: Vec<f64>,
    point: Vec<f64>,
    /// The log-posterior one sd below the centre, at it, and one sd above.
    heights: [Vec<f64>; 3],
}

impl Laplace {
    /// Fits `len` states at once. `log_likelihood` takes vectors of `width`, stored by coordinate.
    pub(super) fn fit(
        &mut self,
        width: usize,
        len: usize,
        mut log_likelihood: impl FnMut(&[f64], &mut [f64]),
    ) {
        self.heights
            .iter_mut()
            .for_each(|heights| heights.resize(len, 0.0));
        self.find_direction(width, len, &mut log_likelihood);
        for (values, start) in [(&mut self.centre, 0.0), (&mut self.sd, 1.0)] {
            values.clear();
            values.resize(len, start);
        }
        for _ in 0..NEWTON_STEPS {
            for (heights, side) in self.heights.iter_mut().zip([-1.0, 0.0, 1.0]) {
                let along = || {
                    self.centre
                        .iter()
                        .zip(&self.sd)
                        .map(|(centre, sd)| centre + side * sd)
                };
                self.point.clear();
                for direction in self.direction.chunks_exact(len) {
                    self.point
                        .extend(direction.iter().zip(along()).map(|(unit, t)| unit * t));
                }
                log_likelihood(&self.point, heights);
                heights
                    .iter_mut()
                    .zip(along())
                    .for_each(|(height, t)| *height -= 0.5 * t * t);
            }
            let [below, at, above] = &self.heights;
            for (i, (centre, sd)) in self.centre.iter_mut().zip(&mut self.sd).enumerate() {
                let slope = (above[i] - below[i]) / (2.0 * *sd);
                let precision = ((2.0 * at[i] - above[i] - below[i]) / (*sd * *sd)).max(1.0);
                if slope.is_finite() && precision.is_finite() {
                    *centre += (slope / precision).clamp(-LONGEST_STEP, LONGEST_STEP);
                    *sd = precision.sqrt().recip();
                }
            }
        }
    }

    fn find_direction(
        &mut self,
        width: usize,
        len: usize,
        log_likelihood: &mut impl FnMut(&[f64], &mut [f64]),
    ) {
        self.point.clear();
        self.point.resize(width * len, 0.0);
        self.direction.clear();
        let [below, norms, above] = &mut self.heights;
        norms.fill(0.0);
        for place in 0..width {
            for (heights, offset) in [(&mut *below, -0.5), (&mut *above, 0.5)] {
                self.point[place * len..][..len].fill(offset);
                log_likelihood(&self.point, heights);
            }
            self.point[place * len..][..len].fill(0.0);
            for ((above, below), norm) in above.iter().zip(&*below).zip(&mut *norms) {
                let slope = Some(above - below)
                    .filter(|slope| (1e-100..1e100).contains(&slope.abs()))
                    .unwrap_or(0.0);
                self.direction.push(slope);
                *norm += slope * slope;
            }
        }
        for column in self.direction.chunks_exact_mut(len) {
            for (part, norm) in column.iter_mut().zip(&*norms) {
                *part /= norm.sqrt().max(f64::MIN_POSITIVE);
            }
        }
    }

    /// Adds the approximate log-likelihood with the vector integrated out.
    pub(super) fn add_evidence(&self, log_weights: &mut [f64]) {
        for ((log_weight, height), sd) in log_weights.iter_mut().zip(&self.heights[1]).zip(&self.sd)
        {
            *log_weight += height + sd.ln();
        }
    }

    /// Turns standard normal vectors into guided ones, and corrects the weights.
    pub(super) fn bend(&self, noise: &mut [f64], log_weights: &mut [f64], rng: &mut Generator) {
        let len = log_weights.len();
        for (index, log_weight) in log_weights.iter_mut().enumerate() {
            let places = (index..self.direction.len()).step_by(len);
            let plain: f64 = places
                .clone()
                .map(|at| self.direction[at] * noise[at])
                .sum();
            if plain == 0.0 {
                continue;
            }
            let (centre, sd) = (self.centre[index], self.sd[index]);
            let guided = if rng.random::<f64>() < UNGUIDED {
                plain
            } else {
                centre + sd * plain
            };
            places.for_each(|at| noise[at] += (guided - plain) * self.direction[at]);
            let standard = (guided - centre) / sd;
            let ratio = (0.5 * (guided * guided - standard * standard)).exp() / sd;
            *log_weight -= (UNGUIDED + (1.0 - UNGUIDED) * ratio).ln();
        }
    }
}
