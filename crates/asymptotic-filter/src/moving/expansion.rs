//! The belief as the filter keeps it, and the test of whether its series can be trusted.

use kalman_core::dense::{add_scaled, square};
use state_space::{ErrorKind, Estimate, Result, factor_semidefinite};

use super::unroll::unroll_for_one;
use crate::LARGEST_CORRECTION;
use crate::algebra::Shape;

/// A Gaussian, and corrections to its cumulants by order.
#[derive(Clone, Debug)]
pub(super) struct Expansion {
    pub centre: Vec<f64>,
    /// A square root of `covariance`.
    pub factor: Vec<f64>,
    pub covariance: Vec<f64>,
    /// Laid out by [`Shape`]. Order 0 is working space.
    pub cumulants: Vec<f64>,
    /// The error, in sds, that is left from rows where the series failed or missed a part of the model.
    pub doubt: f64,
    spare: Vec<f64>,
    pivots: Vec<usize>,
}

impl Expansion {
    pub(crate) fn new(shape: &Shape) -> Self {
        let n = shape.states;
        Self {
            centre: vec![0.0; n],
            factor: vec![0.0; n * n],
            covariance: vec![0.0; n * n],
            cumulants: vec![0.0; shape.len()],
            doubt: 0.0,
            spare: vec![0.0; 2 * n * n],
            pivots: vec![0; n],
        }
    }

    #[inline]
    pub(crate) fn variance(&self, state: usize) -> f64 {
        self.covariance[state * (self.centre.len() + 1)]
    }

    /// Adds an error of so many sds, from a cause that is apart from the earlier ones.
    pub(crate) fn add_doubt(&mut self, sds: f64) {
        self.doubt = (self.doubt * self.doubt + sds * sds).sqrt().min(1.0);
    }

    /// Makes the covariance follow a change of the factor, and refuses a Gaussian that overflowed.
    #[inline]
    pub(crate) fn square_factor(&mut self) -> Result<()> {
        let n = self.centre.len();
        let is_finite = unroll_for_one!(n, {
            square(&self.factor, n, &mut self.covariance);
            (0..n).all(|i| self.centre[i].is_finite() && self.covariance[i * (n + 1)].is_finite())
        });
        if is_finite {
            return Ok(());
        }
        Err(ErrorKind::NotFinite {
            quantity: "the estimate",
        }
        .into())
    }

    /// Factors a covariance that an ODE gave, whose error may have left it slightly indefinite.
    pub(crate) fn factor_covariance(&mut self) -> Result<()> {
        let n = self.centre.len();
        for inflation in [0.0, 1e-9, 1e-7] {
            for variance in self.covariance.iter_mut().step_by(n + 1) {
                *variance = variance.max(0.0) * (1.0 + inflation);
            }
            if factor_semidefinite(&self.covariance, &mut self.factor, &mut self.pivots).is_some() {
                return self.square_factor();
            }
        }
        Err(ErrorKind::NotSemidefinite {
            quantity: "the predicted covariance",
        }
        .into())
    }

    /// Ends a stage: drops the orders that fail, or that pass `most`, and moves the Gaussian onto all
    /// but the last order. Returns the highest order kept, and the correction to the log of the mass.
    ///
    /// The last order stays apart so that it accumulates from row to row, as the error does.
    #[inline]
    pub(crate) fn settle(&mut self, shape: &Shape, most: usize) -> (usize, f64) {
        let kept = self.sound_orders(shape, most);
        if kept < shape.order {
            self.cumulants[shape.part(kept).end..].fill(0.0);
            self.doubt = 1.0;
        }
        let log_mass = (1..=kept)
            .map(|order| self.cumulants[shape.part(order).start])
            .sum();
        if shape.order > 1 {
            self.absorb_moments(shape);
        }
        for order in 2..shape.order {
            for degree in 3..order + 2 {
                let (from, to) = (shape.part(order).start, shape.part(degree - 2).start);
                for monomial in shape.monomials.of_degree(degree) {
                    self.cumulants[to + monomial] +=
                        std::mem::take(&mut self.cumulants[from + monomial]);
                }
            }
        }
        (kept, log_mass)
    }

    /// How many orders, up to `most`, are finite and together correct the Gaussian only a little.
    #[inline]
    fn sound_orders(&self, shape: &Shape, most: usize) -> usize {
        let (n, mut sound) = (shape.states, most);
        unroll_for_one!(n, {
            for state in 0..n {
                let limit = LARGEST_CORRECTION * self.covariance[state * (n + 1)];
                let (mut shift, mut spread, pair) = (0.0, 0.0, shape.pair(state, state));
                for order in 1..sound + 1 {
                    let part = &self.cumulants[shape.part(order)];
                    shift += part[1 + state].abs();
                    spread += 2.0 * part[pair].abs();
                    let is_small = shift * shift <= LARGEST_CORRECTION * limit
                        && spread <= limit
                        && part[0].abs() <= n as f64;
                    if !(is_small && (state > 0 || part.iter().all(|value| value.is_finite()))) {
                        sound = order - 1;
                        break;
                    }
                }
            }
        });
        sound
    }

    /// Moves the terms of degree 1 and 2 of all but the last order into the Gaussian.
    #[inline]
    fn absorb_moments(&mut self, shape: &Shape) {
        let n = shape.states;
        unroll_for_one!(n, {
            let pairs = 1 + n..(n + 1) * (n + 2) / 2;
            let (change, higher) = self.cumulants.split_at_mut(pairs.end);
            change.fill(0.0);
            for order in 1..shape.order {
                let part = &mut higher[shape.part(order).start - pairs.end..][..pairs.end];
                change
                    .iter_mut()
                    .zip(part)
                    .for_each(|(sum, term)| *sum += std::mem::take(term));
            }
            add_scaled(&mut self.centre[..n], 1.0, &change[1..]);
            if change[pairs.clone()].iter().all(|&term| term == 0.0) {
                return;
            }
            let (covariance, factor) = self.spare[..2 * n * n].split_at_mut(n * n);
            covariance.copy_from_slice(&self.covariance);
            shape.add_hessian(change, covariance);
            if n == 1 {
                // A sound correction leaves at least half of the variance.
                factor[0] = covariance[0].sqrt();
            } else if factor_semidefinite(covariance, factor, &mut self.pivots).is_none() {
                // A thin belief that turns is indefinite until a later order makes up for it.
                let last = &mut higher[shape.part(shape.order).start - pairs.end..];
                return add_scaled(&mut last[pairs.clone()], 1.0, &change[pairs]);
            }
            self.factor.copy_from_slice(factor);
            self.covariance.copy_from_slice(covariance);
        });
    }

    /// Writes the mean, the covariance and the error of a settled expansion.
    #[inline]
    pub(crate) fn summarise(&mut self, shape: &Shape, estimate: &mut Estimate) {
        let n = shape.states;
        let (mean, covariance) = estimate.moments_mut();
        let last = &self.cumulants[shape.part(shape.order)];
        unroll_for_one!(n, {
            let (mean, covariance) = (&mut mean[..n], &mut covariance[..n * n]);
            mean.copy_from_slice(&self.centre);
            covariance.copy_from_slice(&self.covariance);
            if shape.order == 0 {
                return;
            }
            add_scaled(mean, 1.0, &last[1..]);
            shape.add_hessian(last, covariance);
        });
        if n > 1 && factor_semidefinite(covariance, &mut self.spare, &mut self.pivots).is_none() {
            // The corrected variances, with the Gaussian's correlations.
            for (i, stretch) in self.spare[..n].iter_mut().enumerate() {
                let ratio = covariance[i * (n + 1)] / self.covariance[i * (n + 1)];
                *stretch = if ratio.is_nan() { 1.0 } else { ratio.sqrt() };
            }
            for (at, element) in covariance.iter_mut().enumerate() {
                *element = self.covariance[at] * (self.spare[at / n] * self.spare[at % n]);
            }
        }
        for state in 0..n {
            estimate.set_error(state, Some(self.error(shape, last, state)));
        }
    }

    /// The size of the last order. Its term in the mean alone often crosses zero, so its terms in the
    /// variance and the skewness count too, by how far they would move the mean at the next row.
    #[inline]
    fn error(&self, shape: &Shape, last: &[f64], state: usize) -> f64 {
        let variance = self.variance(state);
        if variance == 0.0 {
            return 0.0;
        }
        let (shift, spread) = (last[1 + state], last[shape.pair(state, state)]);
        let skew = last[shape.power(state, 3)] / variance;
        let squares = shift * shift + spread / variance * spread + skew * skew;
        (squares + self.doubt * self.doubt * variance).sqrt()
    }
}
