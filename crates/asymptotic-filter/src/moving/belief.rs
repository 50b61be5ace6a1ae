//! Densities, quantiles and expectations from cumulants.

use hermite_poly::{GaussHermite, Probabilists};
use kalman_core::dense::{add_scaled, dot};
use numerics::{Scalar, Taylor, TaylorSpace};
use state_space::{
    Belief, ErrorKind, Estimate, Result, StateFunction, States, factor_semidefinite,
};

use super::expansion::Expansion;
use crate::algebra::Shape;
use crate::edgeworth::{Edgeworth, NEGLIGIBLE_TAIL, check_state};

/// The most points in the grid for a function of several states: three each for ten states.
const MAX_GRID: usize = 60_000;
const MAX_POINTS: usize = 40;
const TOO_MANY_STATES: ErrorKind = ErrorKind::Unavailable {
    quantity: "the expectation of a function of so many states",
};

/// The Edgeworth series about the estimate's own mean and covariance.
pub(super) struct CumulantBelief<'a> {
    shape: &'a Shape,
    estimate: Estimate,
    /// The cumulant generating function, of which the terms from degree 3 on are used.
    cumulants: Vec<f64>,
}

impl<'a> CumulantBelief<'a> {
    pub(crate) fn new(shape: &'a Shape, expansion: &Expansion, estimate: Estimate) -> Self {
        let mut cumulants = vec![0.0; shape.monomials.count()];
        for order in 1..=shape.order {
            add_scaled(&mut cumulants, 1.0, &expansion.cumulants[shape.part(order)]);
        }
        Self {
            shape,
            estimate,
            cumulants,
        }
    }

    pub(crate) fn marginal(&self, state: usize) -> Result<Edgeworth> {
        check_state(state, self.shape.states)?;
        let sd = self.estimate.sd(state);
        let standardise = |degree: usize| {
            let cumulant = self.cumulants[self.shape.power(state, degree)];
            if sd > 0.0 {
                (0..degree).fold(cumulant, |value, _| value / sd)
            } else {
                0.0
            }
        };
        let cumulants: Vec<f64> = (3..=self.shape.order + 2).map(standardise).collect();
        Ok(Edgeworth::from_cumulants(
            self.estimate.mean()[state],
            sd,
            &cumulants,
        ))
    }

    /// The uncertain states that change a function's value, tried at scattered points near and far.
    fn used_states(&self, function: &mut StateFunction<'_>) -> Vec<usize> {
        const PROBES: usize = 256;
        let n = self.shape.states;
        let scatter = |at: usize| {
            let (state, reach) = (
                at / PROBES % n,
                if at.is_multiple_of(2) { 2.0 } else { 8.0 },
            );
            self.estimate.mean()[state] + reach * self.estimate.sd(state) * ((at * at) as f64).sin()
        };
        let points: Vec<f64> = (0..n * PROBES).map(scatter).collect();
        let (mut values, mut changed) = ([0.0; PROBES], [0.0; PROBES]);
        function(States::new(&points, PROBES), &mut values);
        let is_used = |&state: &usize| {
            let mut moved = points.clone();
            (state * PROBES..(state + 1) * PROBES)
                .for_each(|at| moved[at] = scatter(at + n * PROBES));
            function(States::new(&moved, PROBES), &mut changed);
            values
                .iter()
                .zip(&changed)
                .any(|(a, b)| a.to_bits() != b.to_bits())
        };
        (0..n).filter(is_used).collect()
    }

    /// Every state at its mean, `count` times over.
    fn batch_at_mean(&self, count: usize) -> Vec<f64> {
        self.estimate
            .mean()
            .iter()
            .flat_map(|&mean| std::iter::repeat_n(mean, count))
            .collect()
    }

    /// The Hermite coefficients of the density of u, where the states `used` are `factor`·u, as an array
    /// with `points` places along each of `rank` axes.
    fn hermite_coefficients(
        &self,
        used: &[usize],
        factor: &[f64],
        pivots: &[usize],
        points: usize,
    ) -> Result<Vec<f64>> {
        let (rank, order, monomials) = (pivots.len(), self.shape.order, &self.shape.monomials);
        let space = TaylorSpace::new(rank, 3 * order).map_err(|_| TOO_MANY_STATES)?;
        // θ = L⁻ᵀt on the pivot states, and 0 on the others.
        let mut theta = vec![Taylor::default(); self.shape.states];
        for (j, &pivot) in pivots.iter().enumerate().rev() {
            let element = |row: usize| factor[row * used.len() + j];
            let later = pivots[j + 1..]
                .iter()
                .map(|&row| theta[used[row]] * element(row));
            theta[used[pivot]] =
                later.fold(space.variable(j, 0.0), |rest, term| rest - term) / element(pivot);
        }
        let homogeneous = |degree: usize| {
            let terms = monomials.of_degree(degree).map(|monomial| {
                let powers = theta.iter().zip(monomials.exponents(monomial));
                powers.fold(
                    Taylor::constant(self.cumulants[monomial]),
                    |term, (t, &power)| term * t.powi(power.into()),
                )
            });
            terms.fold(Taylor::default(), |sum, term| sum + term)
        };
        let cumulants: Vec<Taylor> = (3..=order + 2).map(homogeneous).collect();
        let mut orders = vec![Taylor::constant(1.0)];
        for k in 1..=order {
            let terms = (1..=k).map(|j| cumulants[j - 1] * orders[k - j] * (j as f64 / k as f64));
            orders.push(terms.fold(Taylor::default(), |sum, term| sum + term));
        }
        let series = orders
            .into_iter()
            .fold(Taylor::default(), |sum, term| sum + term);
        let mut array = vec![0.0; points.pow(rank as u32)];
        for monomial in 0..space.monomials().count() {
            let exponents = space
                .monomials()
                .exponents(monomial)
                .iter()
                .map(|&power| usize::from(power));
            // Higher terms are orthogonal to whatever the grid can tell of a function.
            if exponents.clone().all(|power| power < points) {
                array[exponents.rev().fold(0, |at, power| at * points + power)] =
                    series.coefficient(monomial);
            }
        }
        Ok(array)
    }

    /// The exact expectation of the polynomial that meets the function on a Gauss–Hermite grid.
    fn expectation_on_grid(&self, used: &[usize], function: &mut StateFunction<'_>) -> Result<f64> {
        let (n, size) = (self.shape.states, used.len());
        let element = |at: usize| self.estimate.covariance()[used[at / size] * n + used[at % size]];
        let covariance: Vec<f64> = (0..size * size).map(element).collect();
        let (mut factor, mut pivots) = (vec![0.0; size * size], vec![0; size]);
        let quantity = "the belief's covariance";
        let rank = factor_semidefinite(&covariance, &mut factor, &mut pivots)
            .ok_or(ErrorKind::NotSemidefinite { quantity })?;
        let fits = |points: &usize| {
            points
                .checked_pow(rank as u32)
                .is_some_and(|count| count <= MAX_GRID)
        };
        let points = (3..=MAX_POINTS).rev().find(fits).ok_or(TOO_MANY_STATES)?;
        let rule = GaussHermite::new(points).expect("a small rule");
        let weighted = |(&node, weight): (&f64, &f64)| {
            Probabilists::values(node)
                .take(points)
                .map(|value| value * weight)
                .collect()
        };
        let basis: Vec<Vec<f64>> = rule
            .nodes()
            .iter()
            .zip(rule.weights())
            .map(weighted)
            .collect();

        let mut weights = self.hermite_coefficients(used, &factor, &pivots[..rank], points)?;
        let count = weights.len();
        let (mut states, mut distances) = (self.batch_at_mean(count), vec![0.0; count]);
        for axis in 0..rank {
            // Each pass turns the fastest axis from degrees to nodes, and makes it the slowest.
            weights = basis
                .iter()
                .flat_map(|row| weights.chunks(points).map(|line| dot(row, line)))
                .collect();
            let stride = points.pow(axis as u32);
            let nodes: Vec<f64> = (0..count)
                .map(|at| rule.nodes()[at / stride % points])
                .collect();
            distances
                .iter_mut()
                .zip(&nodes)
                .for_each(|(square, node)| *square += node * node);
            for (row, &state) in used.iter().enumerate() {
                add_scaled(
                    &mut states[state * count..],
                    factor[row * size + axis],
                    &nodes,
                );
            }
        }
        let mut values = vec![0.0; count];
        function(States::new(&states, count), &mut values);
        for (value, square) in values.iter_mut().zip(distances) {
            if !value.is_finite() && square.sqrt() > NEGLIGIBLE_TAIL {
                *value = 0.0;
            }
        }
        let expectation = Some(dot(&weights, &values)).filter(|value| value.is_finite());
        expectation.ok_or_else(|| {
            ErrorKind::NotFinite {
                quantity: "the expectation",
            }
            .into()
        })
    }
}

impl Belief for CumulantBelief<'_> {
    fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        self.marginal(state)?.quantile(probability)
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        self.marginal(state)?.write_density(points, out)
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        let used = if self.shape.states == 1 {
            Vec::new()
        } else {
            self.used_states(function)
        };
        if used.len() > 1 {
            return self.expectation_on_grid(&used, function);
        }
        let state = used.first().copied().unwrap_or(0);
        self.marginal(state)?.expectation(|points, values| {
            let mut states = self.batch_at_mean(points.len());
            states[state * points.len()..][..points.len()].copy_from_slice(points);
            function(States::new(&states, points.len()), values);
        })
    }
}
