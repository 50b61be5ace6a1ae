//! From the belief at one row to that before the next row's observations.

use kalman_core::dense::multiply_transposed;
use state_space::{Dependence, Differentiable, Evaluator, Layout, Result, Row, Stage};

use super::expansion::Expansion;
use super::remainder::Remainder;
use super::sources::Sources;
use super::spread::SpreadCheck;
use super::unroll::unroll_for_one;
use crate::algebra::{MoveProgram, Shape};
use crate::expander::Expander;
use crate::flow::{Flow, TOO_STIFF};

/// The error allowed in a step of a diffusion's equations, in sds, from order 0 on. The last also serves
/// higher orders, and linear diffusions, for which every order is exact.
const TOLERANCES: [f64; 4] = [1e-8, 1e-8, 1e-9, 1e-10];
/// The most products spent on a diffusion between two rows: some seconds' work.
const MAX_WORK: usize = 2_000_000_000;

#[derive(Clone)]
pub(super) struct Predictor {
    initial: Sources,
    transition: Sources,
    program: MoveProgram,
    expander: Expander,
    evaluator: Evaluator,
    spread: SpreadCheck,
    /// `None` where the transition is linear, or no error is stated.
    remainder: Option<Remainder>,
    flow: Flow,
    tolerance: f64,
    is_diffusion: bool,
    varies_in_time: bool,
    wide: Vec<f64>,
}

impl Predictor {
    pub(crate) fn new(layout: &Layout, shape: &Shape) -> Self {
        let transition = Sources::new(layout, Stage::Transition, shape);
        let is_diffusion = layout.is_diffusion();
        let record = if is_diffusion {
            MoveProgram::diffusion
        } else {
            MoveProgram::transition
        };
        let entries = layout.entries(Stage::Transition);
        let mut arguments = entries.iter().flat_map(|entry| entry.dependence());
        let is_linear = arguments.all(|&argument| argument != Dependence::General);
        Self {
            initial: Sources::new(layout, Stage::Initial, shape),
            program: record(shape, &transition.list),
            transition,
            expander: Expander::new(shape.states, shape.order + 1),
            evaluator: Evaluator::default(),
            spread: SpreadCheck::default(),
            remainder: (!is_linear && shape.order > 0).then(|| Remainder::new(shape.order + 1)),
            flow: Flow::default(),
            tolerance: TOLERANCES[if is_linear { 3 } else { shape.order.min(3) }],
            is_diffusion,
            varies_in_time: entries
                .iter()
                .any(|entry| entry.varies_by_row().contains(&true)),
            wide: vec![0.0; 2 * shape.states * shape.states],
        }
    }

    /// Writes the settled belief before `row`'s observations to `next`, and returns the order kept.
    pub(crate) fn predict(
        &mut self,
        model: &dyn Differentiable,
        shape: &Shape,
        row: &Row<'_>,
        mut last: Option<&mut Expansion>,
        next: &mut Expansion,
    ) -> Result<usize> {
        let mut most = shape.order;
        next.doubt = last.as_ref().map_or(0.0, |last| last.doubt);
        match last.as_deref_mut() {
            None => self.start(model, shape, row, next)?,
            Some(last) if !self.is_diffusion => {
                self.jump(model, shape, row, last, next)?;
                let (evaluator, noise) = (&mut self.evaluator, &self.transition.noise);
                if most == 1
                    && !self
                        .spread
                        .holds(model, evaluator, row, [last, next], noise)
                {
                    most = 0;
                }
            }
            Some(last) => {
                // Corrections can overflow where the Gaussian does not.
                if let Err(error) = self.flow(model, shape, row, last, next, true) {
                    if shape.order == 0 {
                        return Err(error);
                    }
                    self.flow(model, shape, row, last, next, false)?;
                    most = 0;
                }
            }
        }
        let order = next.settle(shape, most).0;
        if let (Some(last), Some(remainder)) = (last, &mut self.remainder) {
            let sds = remainder.of_transition(model, &mut self.evaluator, row, [last, next]);
            next.add_doubt(sds);
            if sds > crate::LARGEST_CORRECTION {
                return Ok(0);
            }
        }
        Ok(order)
    }

    fn start(
        &mut self,
        model: &dyn Differentiable,
        shape: &Shape,
        row: &Row<'_>,
        next: &mut Expansion,
    ) -> Result<()> {
        self.evaluator.prepare(model, Stage::Initial, row);
        let context = self.evaluator.context(Stage::Initial, row);
        next.centre.fill(0.0);
        self.initial
            .expand(model, context, &mut self.expander, &next.centre)?;
        next.cumulants.fill(0.0);
        for (index, source) in self.initial.list.iter().enumerate() {
            let value = self.initial.series(index)[0];
            match shape.monomials.degree_of(source.monomial) {
                1 => next.centre[index] = value,
                degree => next.cumulants[shape.part(degree - 2).start + source.monomial] = value,
            }
        }
        next.factor.copy_from_slice(&self.initial.noise);
        next.square_factor()
    }

    #[inline]
    fn jump(
        &mut self,
        model: &dyn Differentiable,
        shape: &Shape,
        row: &Row<'_>,
        last: &mut Expansion,
        next: &mut Expansion,
    ) -> Result<()> {
        let n = shape.states;
        self.evaluator.prepare(model, Stage::Transition, row);
        let context = self.evaluator.context(Stage::Transition, row);
        self.transition
            .expand(model, context, &mut self.expander, &last.centre)?;
        unroll_for_one!(n, {
            for i in 0..n {
                let mean = self.transition.series(i);
                next.centre[i] = mean[0];
                let (carried, fresh) = self.wide[2 * n * i..][..2 * n].split_at_mut(n);
                match mean.get(1..=n) {
                    Some(slope) => multiply_transposed(&last.factor, slope, carried),
                    None => carried.fill(0.0),
                }
                fresh.copy_from_slice(&self.transition.noise[i * n..][..n]);
            }
            kalman_core::sqrt::triangularise(&mut self.wide[..2 * n * n], 2 * n);
            for i in 0..n {
                next.factor[i * n..][..n].copy_from_slice(&self.wide[2 * n * i..][..n]);
            }
        });
        shape.set_hessian(&last.covariance, &mut last.cumulants);
        self.program.run(
            &last.cumulants,
            &self.transition.values,
            &mut next.cumulants,
        );
        next.square_factor()
    }

    /// Solves the equations of all cumulants together. The linear terms of order 0 hold the centre.
    fn flow(
        &mut self,
        model: &dyn Differentiable,
        shape: &Shape,
        row: &Row<'_>,
        last: &Expansion,
        next: &mut Expansion,
        has_corrections: bool,
    ) -> Result<()> {
        let (n, gaussian_len) = (shape.states, shape.part(0).end);
        next.cumulants.copy_from_slice(&last.cumulants);
        if !has_corrections {
            next.cumulants[gaussian_len..].fill(0.0);
        }
        next.cumulants[1..=n].copy_from_slice(&last.centre);
        shape.set_hessian(&last.covariance, &mut next.cumulants);
        let mut work = 0_usize;
        self.evaluator.prepare(model, Stage::Transition, row);
        let rate = |now: &Row<'_>, cumulants: &[f64], rate: &mut [f64]| {
            work = work.saturating_add(self.program.cost());
            if work > MAX_WORK {
                return Err(TOO_STIFF.into());
            }
            if self.varies_in_time {
                self.evaluator.prepare(model, Stage::Transition, now);
            }
            let context = self.evaluator.context(Stage::Transition, now);
            self.transition
                .expand(model, context, &mut self.expander, &cumulants[1..=n])?;
            self.program.run(cumulants, &self.transition.values, rate);
            (0..n).for_each(|i| rate[1 + i] = self.transition.series(i)[0]);
            if !has_corrections {
                rate[gaussian_len..].fill(0.0);
            }
            Ok(())
        };
        let allowed = |cumulants: &[f64], out: &mut [f64]| {
            allowed_errors(shape, self.tolerance, cumulants, out);
        };
        self.flow
            .solve(model, row, &mut next.cumulants, rate, allowed)?;
        next.centre.copy_from_slice(&next.cumulants[1..=n]);
        next.covariance.fill(0.0);
        shape.add_hessian(&next.cumulants, &mut next.covariance);
        next.factor_covariance()
    }
}

/// Measures each cumulant against the sds of its states, or against itself if that is more.
fn allowed_errors(shape: &Shape, tolerance: f64, cumulants: &[f64], out: &mut [f64]) {
    let last = shape.part(shape.order);
    let (lower, scales) = out.split_at_mut(last.start);
    scales[0] = tolerance;
    for i in 0..shape.states {
        let sd = (2.0 * cumulants[shape.pair(i, i)]).abs().sqrt();
        for (monomial, &raised) in shape.monomials.products(1 + i).iter().enumerate() {
            scales[raised as usize] = scales[monomial] * sd;
        }
    }
    for order in 0..shape.order {
        let part = &mut lower[shape.part(order)];
        part.copy_from_slice(&scales[..part.len()]);
    }
    for (at, (allowed, value)) in out.iter_mut().zip(cumulants).enumerate() {
        let is_centre = at <= shape.states;
        let relative = if is_centre {
            16.0 * f64::EPSILON
        } else {
            tolerance
        };
        *allowed += relative * value.abs() + f64::MIN_POSITIVE;
    }
}
