//! What one pass of a survey reads from the logarithms on its lattice.

use super::integrand::Sketch;
use super::precision::Precision;
use super::space::{Bounds, Lattice, Vector, to_vector};
use super::survey::{RESOLVED, Survey};

/// What one pass found besides the survey.
pub(super) struct Findings {
    /// The indices near which there may be mass.
    pub kept: Vec<Vector>,
    /// The box of the indices whose mass could not be ignored if it went on past the lattice.
    pub weighty: Bounds,
    pub peak: Vector,
}

/// The drops along one axis of a lattice, about one point.
#[derive(Clone, Copy)]
struct Run<'a> {
    drops: &'a [f64],
    at: usize,
    stride: usize,
    place: usize,
    count: usize,
}

impl Run<'_> {
    /// The drops on each side. They are infinite at the lattice's edge.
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
    fn bend(self) -> f64 {
        let [before, after] = self.sides();
        let bend = before + after - 2.0 * self.drops[self.at];
        if bend < f64::INFINITY { bend } else { 0.0 }
    }

    /// A bound on how much higher a ridge between this point and its neighbours is.
    #[inline(always)]
    fn rise(self) -> f64 {
        let ([before, after], drop) = (self.sides(), self.drops[self.at]);
        if drop <= before && drop <= after {
            0.35 * self.bend()
        } else {
            0.0
        }
    }

    /// The bend of an inner point. Beside a zero the logarithm bends sharply at one point, though the
    /// density is smooth, so there the neighbours must bend too.
    fn true_bend(self) -> f64 {
        let heights = self.sides().map(|side| (self.drops[self.at] - side).exp());
        if heights[0] + heights[1] < 2.0 {
            return self.bend();
        }
        let sides = [
            (self.at - self.stride, self.place - 1),
            (self.at + self.stride, self.place + 1),
        ];
        let beside = sides.map(|(at, place)| Self { at, place, ..self }.bend());
        self.bend().min(beside[0]).min(beside[1])
    }
}

impl Survey {
    /// `None` if the integrand is zero at every point.
    pub(crate) fn read(
        lattice: &Lattice,
        sketch: &Sketch,
        prior_top: f64,
        precision: &Precision,
    ) -> Option<(Self, Findings)> {
        let top = largest(&sketch.whole);
        if !top.is_finite() {
            return None;
        }
        let drops: Vec<f64> = sketch
            .whole
            .iter()
            .map(|log| (top - log).min(f64::INFINITY))
            .collect();
        let mut findings = Findings {
            kept: Vec::with_capacity(drops.len()),
            weighty: Bounds::empty(),
            peak: Vector::zeros(),
        };
        let (mut bounds, mut curvature, mut surprise) = (Bounds::empty(), Vector::zeros(), 0.0);
        let (strides, counts) = (lattice.strides(), lattice.counts);
        for (at, index) in lattice.indices().enumerate() {
            let drop = drops[at];
            if drop == f64::INFINITY {
                continue;
            }
            let lift = prior_top - sketch.prior[at] - drop;
            surprise = if lift > surprise { lift } else { surprise };
            let run = |axis: usize| Run {
                drops: &drops,
                at,
                stride: strides[axis],
                place: index[axis],
                count: counts[axis],
            };
            let least_drop = drop - run(0).rise() - run(1).rise() - run(2).rise();
            if least_drop > precision.depth {
                continue;
            }
            let point = to_vector(index);
            bounds.include(&point, &Vector::zeros());
            findings.kept.push(point);
            if drop < precision.depth - 3.0 {
                findings.weighty.include(&point, &Vector::zeros());
            }
            if drop == 0.0 {
                findings.peak = point;
            }
            if sketch.prior[at] < sketch.ripple && drop > 5.0 {
                continue;
            }
            let weight = precision.accuracy_at(least_drop + 2.0) / precision.accuracy;
            for axis in 0..3 {
                if weight * run(axis).bend() > curvature[axis] {
                    curvature[axis] = f64::max(curvature[axis], weight * run(axis).true_bend());
                }
            }
        }
        let (lattice, mask, size, is_clipped) = (lattice.clone(), Vec::new(), 0, false);
        let survey = Self {
            lattice,
            top,
            drops,
            mask,
            bounds,
            curvature,
            surprise,
            size,
            is_clipped,
        };
        Some((survey, findings))
    }

    /// Adds to the curvature what a Student's t likelihood costs beyond a Gaussian with the same peak.
    pub(crate) fn allow_for_poles(&mut self, sketch: &Sketch, freedom: f64, precision: &Precision) {
        let (lattice, strides) = (&self.lattice, self.lattice.strides());
        let likelihood = |at: usize| sketch.likelihood[at];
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
        self.curvature += extra * 0.7 / (precision.accuracy * (freedom + 1.0));
    }
}

/// The largest value that is not NaN.
pub(super) fn largest(values: &[f64]) -> f64 {
    let larger = |most: f64, &value: &f64| if value > most { value } else { most };
    values.iter().fold(f64::NEG_INFINITY, larger)
}
