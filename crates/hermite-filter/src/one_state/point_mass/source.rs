//! One term of a prediction: the weighted states before a step, each with its transition kernel.

use numerics::simd::prelude::*;
use state_space::{Entry, Values};

use super::grid::PointMassGrid;
use super::kinks::has_unresolved_kink;
use super::nodes::Nodes;
use super::vectors::{LANES, load, splat, starts, store, zero};
use crate::one_state::accuracy::MAX_GRID_DEPTH;
use crate::one_state::atoms::Atom;
use crate::one_state::model::kernel::{Family, Kernel};
use crate::one_state::model::row::RowModel;

/// The transitions taken together.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct MixtureSummary {
    pub lowest_centre: f64,
    pub highest_centre: f64,
    pub mean: f64,
    /// The weighted root mean square of the scales.
    pub scale: f64,
    /// The variance of the centres, plus the square of that scale.
    pub variance: f64,
    /// The weighted root mean square of the step between neighbouring centres, in scales.
    pub stride: f64,
}

impl MixtureSummary {
    /// The share of earlier errors that the noise forgets.
    pub(crate) fn mixing(self) -> f64 {
        self.scale * self.scale / self.variance
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Source {
    pub states: Vec<f64>,
    pub weights: Vec<f64>,
    pub errors: Vec<f64>,
    /// False for points, whose sum is exact, and which have no `nodes`.
    pub is_grid: bool,
    pub nodes: Nodes,
    pub kernel: Kernel,
    /// Each transition's centre, with a harmless value where the transition is undefined.
    pub centres: Vec<f64>,
    pub summary: MixtureSummary,
    /// The regime that the states are in, and this term's share of the prediction.
    pub regime: usize,
    pub share: f64,
    /// A few of the transitions, and the logarithm of the mass that each stands for in a sketch.
    pub sketched: Vec<usize>,
    pub log_masses: Vec<f64>,
}

impl Source {
    #[inline]
    pub(crate) fn set_grid(&mut self, grid: &PointMassGrid) {
        grid.nodes.states().clone_into(&mut self.states);
        self.nodes.copy_from(&grid.nodes);
        self.weights.clone_from(&grid.weights);
        self.errors.clone_from(&grid.errors);
        self.is_grid = true;
    }

    pub(crate) fn set_atoms(&mut self, points: &[Atom]) {
        let len = points.len().next_multiple_of(LANES);
        zero(&mut self.states, len).fill(points[0].position);
        let (weights, errors) = (zero(&mut self.weights, len), zero(&mut self.errors, len));
        for (index, point) in points.iter().enumerate() {
            (self.states[index], weights[index], errors[index]) =
                (point.position, point.weight, point.weight * point.error);
        }
        self.is_grid = false;
    }

    /// Whether the row's transition has a kink that the nodes do not cluster round.
    #[inline]
    pub(crate) fn has_unresolved_kink(
        &mut self,
        model: &mut RowModel<'_>,
        negligible: f64,
    ) -> bool {
        self.is_grid
            && model
                .model
                .layout()
                .entries(model.stage)
                .iter()
                .any(Entry::has_kinks)
            && {
                self.centres.clear();
                model.transition_switches(&self.states, &mut self.centres);
                has_unresolved_kink(&self.centres, &self.nodes, &self.weights, negligible)
            }
    }

    /// Evaluates the transitions, and returns the logarithm of the mass that their weights leave. `None` if they
    /// have no noise, or are undefined at more than the mass `negligible`.
    #[inline]
    pub(crate) fn set_transitions(
        &mut self,
        model: &mut RowModel<'_>,
        negligible: f64,
    ) -> Option<f64> {
        self.read_transitions(model);
        let log_mass = if self.kernel.is_weighted {
            self.apply_weights()?
        } else {
            0.0
        };
        if log_mass > f64::NEG_INFINITY && !self.summarise() {
            self.drop_undefined(model, negligible)?;
        }
        Some(log_mass)
    }

    /// Multiplies the masses by the kernel's weights, and normalises them. `None` if a truncation is within
    /// reach, since nodes cannot follow its edge.
    fn apply_weights(&mut self) -> Option<f64> {
        let (kernel, nodes) = (&self.kernel, 0..self.states.len());
        let is_cut = |node: usize| {
            let ((below, above), (low, high)) = (
                kernel.extent(node, 2.0 * MAX_GRID_DEPTH),
                kernel.limits(node),
            );
            kernel.centre(node) - below < low || kernel.centre(node) + above > high
        };
        let highest = nodes
            .clone()
            .map(|node| kernel.log_weight(node))
            .fold(f64::MIN, f64::max);
        if kernel.is_truncated && nodes.clone().any(is_cut) {
            return None;
        }
        let (mut mass, mut last) = (0.0, (highest, 1.0));
        for node in nodes {
            if kernel.log_weight(node) != last.0 {
                last = (
                    kernel.log_weight(node),
                    (kernel.log_weight(node) - highest).exp(),
                );
            }
            (self.weights[node], self.errors[node]) =
                (self.weights[node] * last.1, self.errors[node] * last.1);
            mass += self.weights[node];
        }
        self.weights
            .iter_mut()
            .chain(&mut self.errors)
            .for_each(|value| *value /= mass);
        (!mass.is_nan()).then(|| highest + mass.ln())
    }

    /// Picks the transitions that sketch the prediction, and returns the interval that they reach.
    #[inline]
    pub(crate) fn choose_sketch(&mut self, depth: f64) -> (f64, f64) {
        let group = match self.is_grid {
            false => 1,
            true if self.summary.stride > 0.3 => LANES / 2,
            true => LANES,
        };
        self.sketched.clear();
        self.sketched.extend(
            (group / 2..self.weights.len())
                .step_by(group)
                .filter(|&index| self.weights[index] > 0.0),
        );
        self.log_masses.clear();
        self.log_masses.extend(
            self.sketched
                .iter()
                .map(|&index| self.weights[index] * group as f64 * self.share),
        );
        numerics::simd::ln(&mut self.log_masses);
        let (kernel, (mut low, mut high)) = (
            &self.kernel,
            (self.summary.lowest_centre, self.summary.highest_centre),
        );
        if let (Family::Normal | Family::Student, Values::Uniform(_)) =
            (kernel.family, kernel.scales())
        {
            let (below, above) =
                kernel.extent(self.sketched.first().copied().unwrap_or(0), depth + 8.0);
            (low, high) = (low - below, high + above);
        } else {
            for (&index, log_mass) in self.sketched.iter().zip(&self.log_masses) {
                let (below, above) = kernel.extent(index, (depth + 12.0 + log_mass).max(1.0));
                (low, high) = (
                    low.min(kernel.centre(index) - below),
                    high.max(kernel.centre(index) + above),
                );
            }
        }
        (kernel.axis.limit(low), kernel.axis.limit(high))
    }

    #[inline]
    fn read_transitions(&mut self, model: &mut RowModel<'_>) {
        self.kernel.fill(model, &self.states);
        match self.kernel.centres() {
            Values::Uniform(centre) => zero(&mut self.centres, self.states.len()).fill(centre),
            Values::Varying(centres) => {
                self.centres.clear();
                self.centres.extend_from_slice(centres);
            }
        }
    }

    /// Gives the states with no transition, or none with noise, the weight zero and a neighbour's place.
    #[cold]
    fn drop_undefined(&mut self, model: &mut RowModel<'_>, negligible: f64) -> Option<()> {
        let is_usable =
            |kernel: &Kernel, index| kernel.is_valid(index) && !kernel.is_noiseless(index);
        let mut stand_in = (0..self.states.len()).find(|&index| is_usable(&self.kernel, index))?;
        let mut lost = 0.0;
        for index in 0..self.states.len() {
            if is_usable(&self.kernel, index) {
                stand_in = index;
            } else {
                lost += self.weights[index];
                self.errors[stand_in] += self.weights[index];
                (self.states[index], self.weights[index], self.errors[index]) =
                    (self.states[stand_in], 0.0, 0.0);
            }
        }
        self.read_transitions(model);
        (lost <= negligible && self.summarise()).then_some(())
    }

    /// Fills in the summary, and says whether every transition is defined and has noise.
    #[inline]
    fn summarise(&mut self) -> bool {
        let (scales, is_grid) = (self.kernel.scales(), self.is_grid);
        let (summary, least_scale) =
            numerics::dispatch!(simd => summarise(simd, &self.weights, &self.centres, scales));
        self.summary = MixtureSummary {
            stride: if is_grid { summary.stride } else { 0.0 },
            ..summary
        };
        let size = summary
            .lowest_centre
            .abs()
            .max(summary.highest_centre.abs());
        let all_valid = || (0..self.states.len()).all(|index| self.kernel.is_valid(index));
        summary.variance.is_finite()
            && least_scale > 1e-300
            && summary.scale
                > 16.0 * f64::EPSILON * size.min(1e6 * self.centres[self.centres.len() / 2].abs())
            && (self.kernel.family == Family::Normal || all_valid())
    }

    /// Margin: takes from the envelope what the noise forgets. An error in proportion to the belief is
    /// harmless, and mixing turns any other into one; a tail that has far more than its share keeps it.
    #[inline]
    pub(crate) fn contract_errors(&mut self, mixing: f64) {
        numerics::dispatch!(simd => contract_errors(simd, &self.weights, &mut self.errors, mixing));
    }
}

#[inline(always)]
fn summarise<S: Simd>(
    simd: S,
    weights: &[f64],
    centres: &[f64],
    scales: Values<'_>,
) -> (MixtureSummary, f64) {
    let (len, zeros) = (weights.len(), splat(simd, 0.0));
    let origin = centres[len / 2];
    let (mut lowest, mut highest, mut least) = (
        splat(simd, origin),
        splat(simd, origin),
        splat(simd, scales.at(0)),
    );
    let [mut first, mut second, mut noise, mut stride] = [zeros; 4];
    for start in starts(simd, len) {
        let (weight, centre) = (load(simd, weights, start), load(simd, centres, start));
        let neighbour = load(
            simd,
            centres,
            if start == 0 { 1 } else { start - 1 }.min(len - S::f64s::LEN),
        );
        let (offset, mut step) = (centre - origin, centre - neighbour);
        (lowest, highest) = (lowest.min(centre), highest.max(centre));
        first = weight.mul_add(offset, first);
        second = (weight * offset).mul_add(offset, second);
        if let Values::Varying(scales) = scales {
            let scale = load(simd, scales, start);
            (least, noise) = (least.min(scale), (weight * scale).mul_add(scale, noise));
            step /= scale;
        }
        stride = (weight * step).mul_add(step, stride);
    }
    let (scale, stride) = match scales {
        Values::Uniform(scale) => (scale, stride.reduce_sum().sqrt() / scale),
        Values::Varying(_) => (noise.reduce_sum().sqrt(), stride.reduce_sum().sqrt()),
    };
    let variance = (second.reduce_sum() - first.reduce_sum().powi(2)).abs() + scale * scale;
    let summary = MixtureSummary {
        lowest_centre: lowest.reduce_min(),
        highest_centre: highest.reduce_max(),
        mean: origin + first.reduce_sum(),
        scale,
        variance,
        stride,
    };
    (summary, least.reduce_min())
}

#[inline(always)]
fn contract_errors<S: Simd>(simd: S, weights: &[f64], errors: &mut [f64], mixing: f64) {
    let mut total = splat(simd, 0.0);
    for start in starts(simd, errors.len()) {
        total += load(simd, errors, start);
    }
    let total = total.reduce_sum();
    for start in starts(simd, errors.len()) {
        let error = load(simd, errors, start);
        let share = error.min(load(simd, weights, start) * total);
        store(simd, share.mul_add(-mixing, error), errors, start);
    }
}

/// The summary of a whole prediction, from its terms. Its scale is their least.
#[inline]
pub(crate) fn combined_summary(sources: &[Source]) -> MixtureSummary {
    let mut all = sources[0].summary;
    if sources.len() > 1 {
        let mean: f64 = sources
            .iter()
            .map(|source| source.share * source.summary.mean)
            .sum();
        let moment = |Source { summary, share, .. }: &Source| {
            share * (summary.variance + (summary.mean - mean).powi(2))
        };
        (all.mean, all.variance) = (mean, sources.iter().map(moment).sum());
        all.scale = sources
            .iter()
            .map(|source| source.summary.scale)
            .fold(all.scale, f64::min);
    }
    all
}
