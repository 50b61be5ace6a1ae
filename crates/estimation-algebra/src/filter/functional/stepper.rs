//! The passage between two rows, for any gap.

use state_space::{ErrorKind, LinearStep, Result, Row};

use super::exponent::Series;
use super::passage::{Passage, Scratch};
use super::short_step::ShortStep;
use super::system::{Coefficients, System};
use crate::model::Diffusion;

/// Evenly spaced times give a few gaps that differ in their last bits, so several are remembered.
const REMEMBERED: usize = 6;
/// The origin moves to the mean once the terms of a functional's drift are this much larger than their sum.
const CANCELLATION: f64 = 1e3;

/// Finds and remembers passages.
#[derive(Clone, Debug)]
pub(super) struct Stepper {
    /// The point from which passages count the Gaussian vector.
    origin: Vec<f64>,
    coefficients: Option<Coefficients>,
    short_step: Option<ShortStep>,
    solved: Vec<(f64, Passage)>,
}

impl Stepper {
    pub(crate) fn new(system: &System) -> Self {
        Self {
            origin: vec![0.0; system.gaussian.len()],
            coefficients: None,
            short_step: None,
            solved: Vec::new(),
        }
    }

    /// Returns to the origin 0.
    pub(crate) fn restart(&mut self) {
        if self.origin.iter().any(|&value| value != 0.0) {
            self.origin.fill(0.0);
            self.coefficients = None;
        }
    }

    /// The coefficients of the last step.
    pub(crate) fn coefficients(&self) -> Option<&Coefficients> {
        self.coefficients.as_ref()
    }

    /// The passage that takes `belief` to `row`, and its origin.
    pub(crate) fn passage(
        &mut self,
        (model, system, series): (&Diffusion, &System, &Series),
        row: &Row<'_>,
        belief: &Passage,
        scratch: &mut Scratch,
    ) -> Result<(&Passage, &[f64])> {
        if system.varies_by_row || self.coefficients.is_none() {
            self.adopt(system.coefficients(model, row, &self.origin)?);
        }
        if self.cancels(belief, &mut scratch.line) {
            let mean: Vec<_> = belief.rows().map(|row| row[0]).collect();
            self.adopt(system.coefficients(model, row, &mean)?);
            self.origin = mean;
        }
        let known = self.solved.iter().position(|(gap, _)| *gap == row.dt());
        if known.is_none() {
            let passage = self.solve(series, row.dt(), scratch)?;
            self.solved.truncate(REMEMBERED - 1);
            self.solved.insert(0, (row.dt(), passage));
        }
        Ok((&self.solved[known.unwrap_or(0)].1, &self.origin))
    }

    fn adopt(&mut self, coefficients: Coefficients) {
        if self.coefficients.as_ref() != Some(&coefficients) {
            (self.coefficients, self.short_step) = (Some(coefficients), None);
            self.solved.clear();
        }
    }

    /// Whether a functional's drift loses digits where the belief is, as (x − 10⁶)² does near 10⁶.
    fn cancels(&self, belief: &Passage, scratch: &mut Vec<f64>) -> bool {
        scratch.clear();
        scratch.extend([1.0, 0.0]);
        for (row, origin) in belief.rows().zip(&self.origin) {
            scratch.extend([row[0] - origin, row[1..].iter().map(|it| it.abs()).sum()]);
        }
        let points = || scratch.chunks_exact(2).map(|pair| (pair[0], pair[1]));
        let mut forms = self.coefficients.iter().flat_map(|it| &it.forms);
        forms.any(|form| {
            let (mut terms, mut value, mut spread) = (0.0, 0.0, 0.0);
            for ((x, sd), line) in points().zip(form.as_slice().chunks_exact(form.nrows())) {
                let mut slope = 0.0;
                for ((other, other_sd), q) in points().zip(line) {
                    slope += q * other;
                    terms += (x * q * other).abs();
                    spread += sd * q.abs() * other_sd;
                }
                value += x * slope;
                spread += sd * slope.abs();
            }
            terms > CANCELLATION * (value.abs() + spread)
        })
    }

    /// Doubles a short step. Every part is a plain expectation, so none outgrows the state itself,
    /// however stiff the drift or long the gap.
    fn solve(&mut self, series: &Series, gap: f64, scratch: &mut Scratch) -> Result<Passage> {
        let coefficients = self
            .coefficients
            .as_ref()
            .expect("they have just been read");
        let (n, order) = (self.origin.len(), series.monomials.degree());
        let slope = coefficients.drift.view((1, 1), (n, n));
        let sums = slope
            .row_iter()
            .map(|row| row.iter().map(|it| it.abs()).sum());
        let rate = sums.fold(0.0, f64::max) * (2 * order + 2) as f64;
        if !rate.is_finite() {
            return Err(ErrorKind::Explodes.into());
        }
        // High orders lose digits in the short step, whose share of them a halving makes as small.
        let (mut time, mut doublings) = (gap, 0);
        while rate * time > 1.0 || (order > 4 && doublings == 0) {
            (time, doublings) = (0.5 * time, doublings + 1);
        }
        self.short_step.take_if(|step| time > 4.0 * step.unit);
        let unit = time.max(f64::MIN_POSITIVE);
        let short_step =
            (self.short_step.take()).unwrap_or_else(|| ShortStep::new(series, coefficients, unit));
        // One that overflows is not kept.
        let mut passage = short_step.passage(series, time)?;
        self.short_step = Some(short_step);
        let (mut doubled, origin) = (Passage::default(), vec![0.0; n]);
        for count in 1..=doublings {
            doubled.compose(series, (&passage, &passage), &origin, scratch);
            std::mem::swap(&mut passage, &mut doubled);
            time *= 2.0;
            if !passage.is_finite() {
                return Err(ErrorKind::Explodes.into());
            }
            if count % 6 == 0 {
                restore_slow_modes(&mut passage, coefficients, time)?;
            }
        }
        Ok(passage)
    }
}

/// Each doubling doubles the rounding of a mode that has hardly moved yet. [`LinearStep`] avoids that.
fn restore_slow_modes(passage: &mut Passage, coefficients: &Coefficients, time: f64) -> Result<()> {
    let (drift, width) = (&coefficients.drift, passage.width());
    let n = drift.nrows() - 1;
    let slope = drift.view((1, 1), (n, n)).transpose();
    let step = LinearStep::exact(slope.as_slice(), &drift.as_slice()[1..=n], &[], time)?;
    for (state, row) in passage.map.chunks_exact_mut(width).enumerate() {
        row[0] = step.offset()[state];
        row[1..=n].copy_from_slice(&step.transition()[state * n..][..n]);
    }
    Ok(())
}
