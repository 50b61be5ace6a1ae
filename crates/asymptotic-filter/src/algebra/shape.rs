//! Where each coefficient of an expansion is kept, and how large an expansion may be.

use std::ops::Range;

use numerics::Monomials;
use state_space::{ErrorKind, Result};

/// The highest order.
const MAX_ORDER: usize = 8;
/// The most multiplications in a step, as [`cost`] estimates them.
const MAX_COST: usize = 10_000_000;

/// The layout of a cumulant generating function log E exp(θ·z), as a sum over orders.
///
/// The part of order k is a polynomial in θ of degree k + 2. The parts lie end to end, from order 0,
/// each numbered as [`Monomials`] are.
#[derive(Clone, Debug)]
pub(crate) struct Shape {
    pub states: usize,
    pub order: usize,
    pub monomials: Monomials,
    starts: Vec<usize>,
    pairs: Vec<usize>,
}

impl Shape {
    /// Refuses an order that is too high for so many states.
    pub(crate) fn check(states: usize, order: usize) -> Result<()> {
        let (quantity, needed, limit) = if order > MAX_ORDER {
            ("the order", order, MAX_ORDER)
        } else {
            let quantity = "at this order and number of states, the multiplications in a step";
            (quantity, cost(states, order), MAX_COST)
        };
        if needed > limit {
            return Err(ErrorKind::TooLarge {
                quantity,
                needed,
                limit,
            }
            .into());
        }
        Ok(())
    }

    pub(crate) fn new(states: usize, order: usize) -> Result<Self> {
        Self::check(states, order)?;
        let monomials = monomials(states, order);
        let mut starts = vec![0];
        for k in 0..=order {
            starts.push(starts[k] + monomials.count_up_to(k + 2));
        }
        let pairs = (1..=states).flat_map(|i| &monomials.products(i)[1..=states]);
        let pairs = pairs.map(|&index| index as usize).collect();
        Ok(Self {
            states,
            order,
            monomials,
            starts,
            pairs,
        })
    }

    /// The number of coefficients of all orders.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.starts[self.order + 1]
    }

    /// The coefficients of one order.
    #[inline]
    pub(crate) fn part(&self, order: usize) -> Range<usize> {
        self.starts[order]..self.starts[order + 1]
    }

    /// The monomial θᵢθⱼ.
    #[inline]
    pub(crate) fn pair(&self, i: usize, j: usize) -> usize {
        self.pairs[i * self.states + j]
    }

    /// The monomial θᵢ to a power.
    #[inline]
    pub(crate) fn power(&self, i: usize, power: usize) -> usize {
        let times = self.monomials.products(1 + i);
        (0..power).fold(0, |index, _| times[index] as usize)
    }

    /// Adds to `matrix` the second derivatives at 0 of a polynomial: for cumulants, the covariance.
    #[inline]
    pub(crate) fn add_hessian(&self, polynomial: &[f64], matrix: &mut [f64]) {
        if let [variance] = matrix {
            *variance += 2.0 * polynomial[2];
            return;
        }
        for (element, &pair) in matrix.iter_mut().zip(&self.pairs) {
            *element += polynomial[pair];
        }
        for i in 0..self.states {
            matrix[i * (self.states + 1)] += polynomial[self.pair(i, i)];
        }
    }

    /// Gives a polynomial the quadratic terms whose second derivatives are `matrix`.
    #[inline]
    pub(crate) fn set_hessian(&self, matrix: &[f64], polynomial: &mut [f64]) {
        if let [variance] = matrix {
            polynomial[2] = 0.5 * variance;
            return;
        }
        for (&element, &pair) in matrix.iter().zip(&self.pairs) {
            polynomial[pair] = element;
        }
        for i in 0..self.states {
            polynomial[self.pair(i, i)] *= 0.5;
        }
    }
}

/// The monomials of degree up to `order` + 2, for a size that [`Shape::check`] has passed.
pub(super) fn monomials(variables: usize, order: usize) -> Monomials {
    Monomials::new(variables, order + 2).expect("the limit on cost is below that on tables")
}

/// About how many multiplications a step takes when every function is nonlinear.
fn cost(states: usize, order: usize) -> usize {
    let n = states as f64;
    let monomials = (1..=order + 2).fold(1.0, |count, k| count * (2.0 * n + k as f64) / k as f64);
    (2.0 * n * monomials * 2_f64.powi(order as i32).max(1.0)) as usize
}
