//! One pass of the search for the support: which points of a grid may have mass, and the curvature there.

use crate::grid::geometry::sheared_grid::ShearedGrid;
use crate::grid::geometry::vector::{BoundingBox, Vector, to_vector};
use crate::grid::precision::Precision;
use crate::grid::support::modes::KeptModes;
use crate::grid::support::support_grid::{RESOLVED, SupportGrid};
use crate::grid::update::integrand::{Integrand, RoughLogs};

/// Margin: a parabola's peak lies at most an eighth of its second difference above the nearest point. This
/// allows for peaks that are nearly three times sharper.
const RISE_PER_CURVATURE: f64 = 0.35;
/// Speed: mass on the grid's edge within this many nats of the depth does not widen the grid.
const EDGE_SLACK: f64 = 3.0;
/// Speed: below this drop, the ripples of an interpolated prior do not count as curvature.
const RIPPLE_DROP: f64 = 5.0;
/// Speed: scales the curvature that stands for a pole of the likelihood. It is fitted to Student's t.
const POLE_COST: f64 = 0.7;

/// What one pass found besides the support grid.
pub(crate) struct ScanFindings {
    /// The indices near which there may be mass.
    pub kept: Vec<Vector>,
    /// The box of the indices whose mass could not be ignored if it went on past the grid.
    pub significant: BoundingBox,
    pub peak: Vector,
}

/// The drops along one axis of a grid, about one point.
#[derive(Clone, Copy)]
struct AxisNeighbours<'a> {
    drops: &'a [f64],
    at: usize,
    stride: usize,
    place: usize,
    count: usize,
}

impl AxisNeighbours<'_> {
    /// The drops on each side. They are infinite at the grid's edge.
    #[inline(always)]
    fn sides(self) -> [f64; 2] {
        if self.place > 0 && self.place + 1 < self.count {
            [
                self.drops[self.at - self.stride],
                self.drops[self.at + self.stride],
            ]
        } else {
            [f64::INFINITY; 2]
        }
    }

    /// The second difference, or zero if there is none.
    #[inline(always)]
    fn second_difference(self) -> f64 {
        let [before, after] = self.sides();
        let bend = before + after - 2.0 * self.drops[self.at];
        if bend < f64::INFINITY { bend } else { 0.0 }
    }

    /// A bound on how much higher a ridge between this point and its neighbours is.
    #[inline(always)]
    fn rise(self) -> f64 {
        let ([before, after], drop) = (self.sides(), self.drops[self.at]);
        if drop <= before && drop <= after {
            RISE_PER_CURVATURE * self.second_difference()
        } else {
            0.0
        }
    }

    /// The second difference at an inner point. Beside a zero the logarithm bends sharply at one point, though the
    /// density is smooth, so there the neighbours must bend too.
    fn true_curvature(self) -> f64 {
        let heights = self.sides().map(|side| (self.drops[self.at] - side).exp());
        if heights[0] + heights[1] < 2.0 {
            return self.second_difference();
        }
        let sides = [
            (self.at - self.stride, self.place - 1),
            (self.at + self.stride, self.place + 1),
        ];
        let beside = sides.map(|(at, place)| Self { at, place, ..self }.second_difference());
        self.second_difference().min(beside[0]).min(beside[1])
    }
}

impl SupportGrid {
    /// `None` if the integrand is zero at every point.
    pub(crate) fn read(
        lattice: &ShearedGrid,
        rough_logs: &RoughLogs,
        (integrand, prior_top): (&Integrand, f64),
        precision: &Precision,
    ) -> Option<(Self, ScanFindings)> {
        let top = largest(&rough_logs.whole);
        if !top.is_finite() {
            return None;
        }
        let mut drops: Vec<f64> = rough_logs
            .whole
            .iter()
            .map(|log| (top - log).min(f64::INFINITY))
            .collect();
        let deepest_before = integrand.prior.deepest_mode;
        let is_ripple =
            |at: usize| rough_logs.prior[at] < rough_logs.ripple && deepest_before == 0.0;
        let prior_drop = |at: usize| {
            if is_ripple(at) {
                f64::INFINITY
            } else {
                prior_top - rough_logs.prior[at]
            }
        };
        // No later row can bring back what a smoothed belief has lost.
        let modes = match integrand.future.is_empty() {
            true => KeptModes::find(lattice, &drops, prior_drop, deepest_before, precision),
            false => KeptModes::default(),
        };
        let mut findings = ScanFindings {
            kept: Vec::with_capacity(drops.len()),
            significant: BoundingBox::empty(),
            peak: Vector::zeros(),
        };
        let (mut bounds, mut curvature, mut tail_lift) =
            (BoundingBox::empty(), Vector::zeros(), 0.0);
        let (strides, counts, mut peak) = (lattice.strides(), lattice.counts, 0);
        for (at, index) in lattice.indices().enumerate() {
            let drop = drops[at];
            if drop == f64::INFINITY {
                continue;
            }
            let lift = prior_top - rough_logs.prior[at] - drop;
            tail_lift = if lift > tail_lift { lift } else { tail_lift };
            let run = |axis: usize| AxisNeighbours {
                drops: &drops,
                at,
                stride: strides[axis],
                place: index[axis],
                count: counts[axis],
            };
            let credit = modes.credits.get(at).copied().unwrap_or(0.0);
            let drop = drop - credit;
            let least_drop = drop - run(0).rise() - run(1).rise() - run(2).rise();
            if least_drop > precision.depth {
                continue;
            }
            let point = to_vector(index);
            bounds.include(&point, &Vector::zeros());
            findings.kept.push(point);
            if drop < precision.depth - EDGE_SLACK {
                findings.significant.include(&point, &Vector::zeros());
            }
            if drop == 0.0 {
                (findings.peak, peak) = (point, at);
            }
            if rough_logs.prior[at] < rough_logs.ripple && drop > RIPPLE_DROP && credit == 0.0 {
                continue;
            }
            let weight = precision.accuracy_at(least_drop + 2.0) / precision.accuracy;
            for axis in 0..3 {
                if weight * run(axis).second_difference() > curvature[axis] {
                    curvature[axis] =
                        f64::max(curvature[axis], weight * run(axis).true_curvature());
                }
            }
        }
        drops
            .iter_mut()
            .zip(&modes.credits)
            .for_each(|(drop, credit)| *drop -= credit);
        let (lattice, mask, size, is_over_budget) = (lattice.clone(), Vec::new(), 0, false);
        let support = Self {
            peak: lattice.point(&findings.peak),
            prior_drop: prior_top - rough_logs.prior[peak],
            peak_likelihood: rough_logs.likelihood[peak],
            prior_top,
            deepest_mode: modes.deepest,
            hides_feature: false,
            lattice,
            top,
            drops,
            mask,
            bounds,
            curvature,
            tail_lift,
            size,
            is_over_budget,
        };
        Some((support, findings))
    }

    /// Adds to the curvature what a Student's t likelihood costs beyond a Gaussian with the same peak.
    pub(crate) fn allow_for_poles(
        &mut self,
        rough_logs: &RoughLogs,
        freedom: f64,
        precision: &Precision,
    ) {
        let (lattice, strides) = (&self.lattice, self.lattice.strides());
        let likelihood = |at: usize| rough_logs.likelihood[at];
        let mut extra = Vector::zeros();
        for (at, index) in lattice.indices().enumerate() {
            let accuracy = precision.accuracy_at(self.drops[at] + 2.0);
            for axis in (0..3).filter(|&axis| (1..lattice.counts[axis] - 1).contains(&index[axis]))
            {
                let sides = likelihood(at - strides[axis]) + likelihood(at + strides[axis]);
                let bend = (2.0 * likelihood(at) - sides).clamp(0.0, 2.0 * RESOLVED);
                if sides.is_finite() {
                    extra[axis] = f64::max(extra[axis], bend * accuracy * accuracy);
                }
            }
        }
        self.curvature += extra * POLE_COST / (precision.accuracy * (freedom + 1.0));
    }
}

/// The largest value that is not NaN.
pub(crate) fn largest(values: &[f64]) -> f64 {
    let larger = |most: f64, &value: &f64| if value > most { value } else { most };
    values.iter().fold(f64::NEG_INFINITY, larger)
}
