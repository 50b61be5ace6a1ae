//! A marginal density, on points between which straight lines follow it closely.

use state_space::{Belief, ErrorKind, Result};

/// The mass left out at each end: the first of these that the belief can place.
const TAILS: [f64; 3] = [1e-7, 1e-5, 1e-3];
const EVEN_POINTS: usize = 201;
const ROUGH_POINTS: usize = 48;
const QUANTILE_POINTS: usize = 64;
const MOST_POINTS: usize = 4000;

/// How far from 1 the area under evenly spaced points may be.
const AREA_TOLERANCE: f64 = 1e-5;

/// The area by which halving an interval must change the curve to be worth it.
const LEAST_GAIN: f64 = 3e-7;

#[derive(Default)]
pub(super) struct Curve {
    values: Vec<f64>,
    densities: Vec<f64>,
}

impl Curve {
    /// Each value of the state with its density.
    pub(crate) fn points(&self) -> impl Iterator<Item = [f64; 2]> {
        (self.values.iter().zip(&self.densities)).map(|(&value, &density)| [value, density])
    }

    /// Takes evenly spaced points if they hold the whole mass. Narrow modes, jumps and heavy tails
    /// get more, placed by quantile and then by halving.
    pub(crate) fn trace(&mut self, belief: &dyn Belief, state: usize) -> Result<()> {
        let (low, high) = (end(belief, state, false)?, end(belief, state, true)?);
        if low >= high {
            let quantity = "the density of a point";
            return Err(ErrorKind::DoesNotExist { quantity }.into());
        }
        let spacing = (high - low) / (EVEN_POINTS - 1) as f64;
        self.values.clear();
        (self.values).extend((0..EVEN_POINTS).map(|point| low + spacing * point as f64));
        self.evaluate(belief, state)?;
        if (self.densities.iter().sum::<f64>() * spacing - 1.0).abs() < AREA_TOLERANCE {
            return Ok(());
        }
        let shares = (1..QUANTILE_POINTS).map(|point| point as f64 / QUANTILE_POINTS as f64);
        let tails = [1e-6, 1e-5, 1e-4, 1e-3]
            .into_iter()
            .flat_map(|tail| [tail, 1.0 - tail]);
        (self.values).extend(
            shares
                .chain(tails)
                .filter_map(|p| belief.quantile(state, p).ok()),
        );
        loop {
            self.evaluate(belief, state)?;
            let count = self.values.len();
            self.add_midpoints(belief, state)?;
            if self.values.len() == count || self.values.len() > MOST_POINTS {
                return self.evaluate(belief, state);
            }
        }
    }

    /// Takes a few evenly spaced points. That does for a sample, whose density is smoothed and costly.
    pub(super) fn trace_roughly(&mut self, belief: &dyn Belief, state: usize) -> Result<()> {
        let (low, high) = (
            belief.quantile(state, TAILS[2])?,
            belief.quantile(state, 1.0 - TAILS[2])?,
        );
        let spacing = (high - low) / (ROUGH_POINTS - 1) as f64;
        self.values = (0..ROUGH_POINTS)
            .map(|point| low + spacing * point as f64)
            .collect();
        self.evaluate(belief, state)
    }

    fn evaluate(&mut self, belief: &dyn Belief, state: usize) -> Result<()> {
        self.values.sort_by(f64::total_cmp);
        self.values.dedup();
        self.densities.resize(self.values.len(), 0.0);
        belief.density(state, &self.values, &mut self.densities)
    }

    fn add_midpoints(&mut self, belief: &dyn Belief, state: usize) -> Result<()> {
        let middles: Vec<f64> = (self.values.windows(2))
            .map(|ends| ends[0].midpoint(ends[1]))
            .collect();
        let mut heights = vec![0.0; middles.len()];
        belief.density(state, &middles, &mut heights)?;
        for (left, (&middle, height)) in middles.iter().zip(heights).enumerate() {
            let (from, to) = (self.values[left], self.values[left + 1]);
            let chord = self.densities[left].midpoint(self.densities[left + 1]);
            if (height - chord).abs() * (to - from) > LEAST_GAIN && from < middle && middle < to {
                self.values.push(middle);
            }
        }
        Ok(())
    }
}

/// Where the curve starts, or ends.
fn end(belief: &dyn Belief, state: usize, is_upper: bool) -> Result<f64> {
    let (mean, sd) = (belief.estimate().mean()[state], belief.estimate().sd(state));
    let rough = mean + if is_upper { 6.0 * sd } else { -6.0 * sd };
    for tail in TAILS {
        match belief.quantile(state, if is_upper { 1.0 - tail } else { tail }) {
            Err(error) if matches!(error.kind(), ErrorKind::Unavailable { .. }) => {}
            // So much mass is not to be left out if the sd gives a wider range.
            Ok(end) if tail > TAILS[1] && sd.is_finite() && (rough > end) == is_upper => break,
            outcome => return outcome,
        }
    }
    let quantity = "a density";
    (rough.is_finite().then_some(rough)).ok_or_else(|| ErrorKind::Unavailable { quantity }.into())
}
