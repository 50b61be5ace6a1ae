//! The one form in which a belief and a step between two rows are both held.
//!
//! The Gaussian states are an affine function of standard normal noises, and the functionals' cumulant
//! generating function, given those noises, is a quadratic in them. Conditioning only moves and narrows
//! the noises. Unlike a covariance that is itself a series in λ, this loses no digits when a sharp
//! reading follows a vague belief.

use kalman_core::sqrt::gather;
use state_space::ErrorKind;

use super::exponent::{Exponent, Series, add_multiple};
use crate::filter::sensors::{Reading, log_normal};

/// With v = (1, the states before, a noise for each state): the states after are `map` · v, and
/// log E[exp λ·(the functionals' change) | v] is `exponent`. A belief has no states before.
#[derive(Clone, Debug, Default)]
pub(super) struct Passage {
    /// A row for each state.
    pub map: Vec<f64>,
    pub exponent: Exponent,
}

/// Working memory.
#[derive(Clone, Debug, Default)]
pub(super) struct Scratch {
    stack: Vec<f64>,
    exponent: Exponent,
    pub line: Vec<f64>,
}

impl Passage {
    /// The length of v.
    pub(crate) fn width(&self) -> usize {
        self.exponent.size
    }

    /// Each state's row of the map.
    pub(crate) fn rows(&self) -> std::slice::ChunksExact<'_, f64> {
        self.map.chunks_exact(self.width())
    }

    pub(crate) fn is_finite(&self) -> bool {
        self.exponent.is_finite() && self.map.iter().all(|value| value.is_finite())
    }

    /// Becomes `first` followed by `second`, which counts the states from `origin`.
    pub(crate) fn compose(
        &mut self,
        series: &Series,
        (first, second): (&Self, &Self),
        origin: &[f64],
        scratch: &mut Scratch,
    ) {
        let (n, kept) = (origin.len(), first.width());
        // The stack's columns are first's v and second's noises. Its rows give the states after,
        // then first's v, then second's v.
        let (width, stack) = (kept + n, &mut scratch.stack);
        stack.clear();
        stack.resize((n + kept + second.width()) * width, 0.0);
        let (after, rest) = stack.split_at_mut(n * width);
        let (firsts, seconds) = rest.split_at_mut(kept * width);
        (0..kept).for_each(|at| firsts[at * width + at] = 1.0);
        seconds[0] = 1.0;
        for (state, row) in first.rows().enumerate() {
            seconds[(1 + state) * width..][..kept].copy_from_slice(row);
            seconds[(1 + state) * width] -= origin[state];
            seconds[(1 + n + state) * width + kept + state] = 1.0;
        }
        for ((total, row), origin) in after.chunks_exact_mut(width).zip(second.rows()).zip(origin) {
            for (&factor, other) in row.iter().zip(seconds.chunks_exact(width)) {
                add_multiple(total, factor, other);
            }
            total[0] += origin;
        }
        for state in 0..n {
            let (own, later) = stack[state * width..].split_at_mut(width);
            gather(own, later, kept - n + state);
        }

        // The states no longer depend on the last n noises, which are averaged out.
        let (after, rest) = stack.split_at(n * width);
        let (firsts, seconds) = rest.split_at(kept * width);
        self.map.clear();
        (after.chunks_exact(width)).for_each(|row| self.map.extend_from_slice(&row[..kept]));
        let (exponent, line) = (&mut self.exponent, &mut scratch.line);
        exponent.reset(series, width);
        exponent.add_substituted(series, &first.exponent, firsts, line);
        exponent.add_substituted(series, &second.exponent, seconds, line);
        (0..n).for_each(|_| exponent.average_last(series, 1.0, line));
    }

    /// Conditions a belief on a reading, and returns the reading's log-density.
    pub(crate) fn absorb(
        &mut self,
        series: &Series,
        reading: &Reading<'_>,
        scratch: &mut Scratch,
    ) -> Result<f64, ErrorKind> {
        // The stack's rows give the reading's prediction, the states, and the old v.
        let (width, stack) = (self.width(), &mut scratch.stack);
        stack.clear();
        stack.resize(width, 0.0);
        for (&slope, row) in reading.slopes.iter().zip(self.rows()) {
            add_multiple(stack, slope, row);
        }
        stack.extend_from_slice(&self.map);
        stack.resize(2 * width * width, 0.0);
        (0..width).for_each(|at| stack[(width + at) * width + at] = 1.0);
        let (own, later) = stack.split_at_mut(width);
        let (predicted, spread) = (own[0], gather(own, later, 1));
        let (surprise, total) = (
            reading.value - predicted,
            spread * spread + reading.variance,
        );
        if !reading.is_news(predicted, total)? {
            return Ok(0.0);
        }
        if spread != 0.0 {
            let (shift, narrowing) = (spread / total * surprise, (reading.variance / total).sqrt());
            for row in stack.chunks_exact_mut(width) {
                (row[0], row[1]) = (row[0] + shift * row[1], narrowing * row[1]);
            }
            let (map, old) = stack[width..].split_at(self.map.len());
            self.map.copy_from_slice(map);
            scratch.exponent.reset(series, width);
            (scratch.exponent).add_substituted(series, &self.exponent, old, &mut scratch.line);
            std::mem::swap(&mut self.exponent, &mut scratch.exponent);
        }
        Ok(log_normal(surprise, total))
    }
}
