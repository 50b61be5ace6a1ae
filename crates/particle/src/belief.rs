//! Quantiles, densities and expectations of a cloud.

use std::cell::OnceCell;

use numerics::normal;
use state_space::{Belief, ErrorKind, Estimate, Result, StateFunction, States};

use crate::Cloud;
use crate::resampling::gather;

/// One coordinate of the particles that have weight, sorted.
pub(crate) struct Marginal {
    /// Each value, and the weight up to and including it.
    points: Vec<(f64, f64)>,
}

impl Cloud {
    pub(crate) fn marginal(&self, state: usize) -> Marginal {
        let values = self.draws(state).iter().copied();
        let mut points: Vec<_> = values
            .zip(self.weights.iter().copied())
            .filter(|point| point.1 > 0.0)
            .collect();
        points.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut total = 0.0;
        for point in &mut points {
            total += point.1;
            point.1 = total;
        }
        Marginal { points }
    }
}

impl Marginal {
    pub(crate) fn quantile(&self, probability: f64) -> f64 {
        let position = self.points.partition_point(|point| point.1 < probability);
        self.points[position.min(self.points.len() - 1)].0
    }

    /// The sd of a normal law whose densest quarter is as narrow as this one's. Unlike the sd itself, it
    /// follows the width of a mode and not the distance between modes.
    fn mode_width(&self) -> f64 {
        const CENTRAL_QUARTER: f64 = 0.637;
        let widths = (0..30).map(|step| {
            let low = (f64::from(step) + 0.5) / 40.0;
            self.quantile(low + 0.25) - self.quantile(low)
        });
        widths
            .filter(|&width| width > 0.0)
            .fold(f64::INFINITY, f64::min)
            / CENTRAL_QUARTER
    }

    fn kernel_sum(&self, at: f64, bandwidth: f64) -> f64 {
        let first = self
            .points
            .partition_point(|point| point.0 < at - 7.0 * bandwidth);
        let near = self.points[first..]
            .iter()
            .take_while(|point| point.0 <= at + 7.0 * bandwidth);
        let mut before = first.checked_sub(1).map_or(0.0, |last| self.points[last].1);
        let term = |&(value, reached): &(f64, f64)| {
            (reached - std::mem::replace(&mut before, reached))
                * normal::pdf((value - at) / bandwidth)
        };
        near.map(term).fold(0.0, |sum, term| sum + term) / bandwidth
    }
}

/// A cloud that remembers its sorted marginals between questions.
pub(crate) struct View<'a> {
    cloud: &'a Cloud,
    marginals: Vec<OnceCell<Marginal>>,
}

impl<'a> View<'a> {
    pub(crate) fn new(cloud: &'a Cloud) -> Self {
        let marginals = (0..cloud.dimension()).map(|_| OnceCell::new()).collect();
        Self { cloud, marginals }
    }

    fn marginal(&self, state: usize) -> Result<&Marginal> {
        crate::cloud::check_states(&[state], self.marginals.len())?;
        let cell = &self.marginals[state];
        Ok(cell.get_or_init(|| self.cloud.marginal(state)))
    }
}

impl Belief for View<'_> {
    fn estimate(&self) -> &Estimate {
        &self.cloud.estimate
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        state_space::check_probability(probability)?;
        Ok(self.marginal(state)?.quantile(probability))
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        if points.len() != out.len() {
            let (expected, found) = (points.len(), out.len());
            return Err(ErrorKind::SizeMismatch {
                quantity: "the densities",
                expected,
                found,
            }
            .into());
        }
        if points.iter().any(|point| point.is_nan()) {
            return Err(ErrorKind::NotFinite {
                quantity: "a point of the density",
            }
            .into());
        }
        let marginal = self.marginal(state)?;
        let width = marginal.mode_width().min(self.estimate().sd(state));
        if !(width.is_finite() && width > 8.0 * f64::EPSILON * self.estimate().mean()[state].abs())
        {
            return Err(ErrorKind::DoesNotExist {
                quantity: "the density of a state with no spread",
            }
            .into());
        }
        // Silverman's rule.
        let bandwidth = 0.9 * width * self.cloud.effective_size.powf(-0.2);
        for (density, &point) in out.iter_mut().zip(points) {
            *density = marginal.kernel_sum(point, bandwidth);
        }
        Ok(())
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        const BATCH: usize = 1024;
        if (self.cloud.rays).are_outgrown_by(self.cloud.dimension(), function) {
            let quantity = "the expectation";
            return Err(ErrorKind::DoesNotExist { quantity }.into());
        }
        let (weights, mut states, mut values) = (&self.cloud.weights, Vec::new(), [0.0; BATCH]);
        let living: Vec<u32> = (0..)
            .zip(weights)
            .filter_map(|(index, &weight)| (weight > 0.0).then_some(index))
            .collect();
        let mut total = 0.0;
        for batch in living.chunks(BATCH) {
            gather(
                &self.cloud.states[..self.cloud.dimension() * weights.len()],
                weights.len(),
                batch,
                &mut states,
            );
            function(
                States::new(&states, batch.len()),
                &mut values[..batch.len()],
            );
            total += batch
                .iter()
                .zip(&values)
                .map(|(&index, value)| weights[index as usize] * value)
                .sum::<f64>();
        }
        if total.is_finite() {
            Ok(total)
        } else {
            Err(ErrorKind::NotFinite {
                quantity: "the function, at some particle,",
            }
            .into())
        }
    }
}
