//! Measures whether one Taylor step from a cell's centre can cover the cell.
//!
//! Two things limit a step. The wanted solution's own change sets the number of terms. The system's
//! other solutions are present only as rounding errors, so they may grow by a far larger factor.

use pfaffian_ode::{CompiledSystem, TaylorStepper};

use super::lattice::Extent;
use crate::quadrature::Solution;

/// The most that a cell's half-widths may add up to, in the wanted solution's length scales.
const REACH: f64 = 0.8;
/// The same, in the length scales of the system's fastest solutions.
const STIFF_REACH: f64 = 6.0;
/// How often a cell may be halved. Near the singular locus cells would shrink for ever.
const MAX_DEPTH: f64 = 240.0;
/// The accuracy to which terms are counted: far above rounding, where the other solutions begin.
const PROBE: f64 = 1e-9;

pub(super) struct Gauge<'a> {
    system: &'a CompiledSystem,
    centre: &'a [f64],
    radii: &'a [f64],
    /// Each half-width in the system's length scale.
    spans: Vec<f64>,
}

impl<'a> Gauge<'a> {
    pub(crate) fn new(
        system: &'a CompiledSystem,
        Extent { centre, radii, .. }: &'a Extent,
    ) -> Self {
        // A centre on the singular locus has no scales; halving in turn moves off it.
        let scales = (system.length_scales(centre))
            .unwrap_or_else(|_| centre.iter().map(|own| 1e-30 * own.abs()).collect());
        let span = |at: usize| radii[at] / scales[at].min(4.0 * centre[at].abs().max(1.0));
        let spans = (0..centre.len()).map(span).collect();
        Self {
            system,
            centre,
            radii,
            spans,
        }
    }

    /// The cell's size, which should be at most 1, and the axis that adds most to it. `rates` are
    /// those of the wanted solution, if they are known.
    pub(crate) fn size(&self, rates: Option<&[f64]>) -> (f64, usize) {
        let share = |at: usize| {
            let wanted = rates.map_or(0.0, |rates| rates[at] * self.radii[at] / REACH);
            wanted.min(self.spans[at]).max(self.spans[at] / STIFF_REACH)
        };
        let axes = 0..self.spans.len();
        let longest = axes.clone().max_by(|&a, &b| share(a).total_cmp(&share(b)));
        (axes.map(share).sum(), longest.unwrap_or(0))
    }

    /// Whether some solution changes much across the cell.
    pub(crate) fn is_stiff(&self) -> bool {
        self.spans.iter().sum::<f64>() > 1.0
    }

    pub(crate) fn may_be_halved(&self, axis: usize) -> bool {
        let halvings = |(centre, radius): (&f64, &f64)| (centre.abs().max(1.0) / radius).log2();
        self.centre
            .iter()
            .zip(self.radii)
            .map(halvings)
            .sum::<f64>()
            < MAX_DEPTH
            && self.radii[axis] > 1e-9 * self.centre[axis].abs()
    }

    /// Along each axis, the rate λ for which `exp(λ²z²/2)` needs as many terms as the solution does.
    pub(crate) fn rates(&self, stepper: &mut TaylorStepper, solution: &Solution) -> Vec<f64> {
        let allowed: Vec<f64> = solution.sizes.iter().map(|size| PROBE * size).collect();
        let rate = |axis: usize| {
            let mut end = self.centre.to_vec();
            end[axis] += self.radii[axis];
            let step = stepper.step(self.system, self.centre, &end, &solution.values, &allowed);
            step.map_or(f64::INFINITY, |step| {
                let terms = (step.terms - 1) as f64;
                (terms / std::f64::consts::E).sqrt() * PROBE.powf(terms.recip()) / self.radii[axis]
            })
        };
        (0..self.centre.len()).map(rate).collect()
    }

    /// Measures what a step does to rounding errors, which a series cannot see. The solution is
    /// carried to a corner, disturbed by its noise, and carried back; what it then lacks is what a
    /// step in the opposite direction can lose.
    pub(crate) fn carried_noise(
        &self,
        stepper: &mut TaylorStepper,
        solution: &Solution,
    ) -> Option<Vec<f64>> {
        let Self {
            system,
            centre,
            radii,
            ..
        } = *self;
        let allowed: Vec<f64> = solution
            .sizes
            .iter()
            .map(|size| f64::EPSILON * size)
            .collect();
        let sign = |number: usize| if number.is_multiple_of(2) { 1.0 } else { -1.0 };
        let mut noise = solution.noise.clone();
        // Every corner, for up to four variables. Further ones follow the parity of several others.
        for trip in 0..1_usize << centre.len().min(4) {
            let side = |at: usize| {
                sign((trip & [1, 2, 4, 8, 7, 11, 13, 14][at % 8]).count_ones() as usize)
            };
            let corner: Vec<f64> = (0..centre.len())
                .map(|at| centre[at] + side(at) * radii[at])
                .collect();
            let there = stepper
                .step(system, centre, &corner, &solution.values, &allowed)
                .ok()?;
            let disturb = |at: usize| {
                there.values[at] + sign(at * (at + 1) / 2 + trip * at) * solution.noise[at]
            };
            let (disturbed, log_scale): (Vec<f64>, _) =
                ((0..noise.len()).map(disturb).collect(), there.log_scale);
            let back = stepper
                .step(system, &corner, centre, &disturbed, &allowed)
                .ok()?;
            let scale = (log_scale + back.log_scale).exp();
            for (at, noise) in noise.iter_mut().enumerate() {
                *noise = noise.max((scale * back.values[at] - solution.values[at]).abs());
            }
        }
        Some(noise)
    }
}
