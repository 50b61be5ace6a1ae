//! The belief before a step, as weighted states with their moves.

use numerics::simd::prelude::*;
use state_space::Values;

use super::features::{MoveFeatures, has_bare_kink, kink_focus};
use super::nodes::{Focus, Grader, Grading};
use super::vectors::{load, splat, starts, store};
use super::{LANES, Lattice, Nodes, zero};
use crate::line::effort::{Effort, LATTICE_DEPTH};
use crate::line::kernel::Kernel;
use crate::line::level::Point;
use crate::line::row_model::RowModel;
use crate::line::table::chebyshev::{NODES, Span};
use crate::line::table::{Samples, Table};

/// The moves taken together.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Spread {
    pub lowest_centre: f64,
    pub highest_centre: f64,
    /// The weighted root mean square of the scales.
    pub scale: f64,
    /// The variance of the centres, plus the square of that scale.
    pub variance: f64,
    /// The weighted root mean square of the step between neighbouring centres, in scales.
    pub stride: f64,
}

impl Spread {
    /// The share of earlier errors that the noise wipes out.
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
    pub is_lattice: bool,
    pub nodes: Nodes,
    pub kernel: Kernel,
    /// Each move's centre, with a harmless value where the move is undefined.
    pub centres: Vec<f64>,
    pub spread: Spread,
}

impl Source {
    #[inline]
    pub(crate) fn set_lattice(&mut self, lattice: &Lattice) {
        lattice.nodes.states().clone_into(&mut self.states);
        self.nodes.copy_from(&lattice.nodes);
        self.weights.clone_from(&lattice.weights);
        self.errors.clone_from(&lattice.errors);
        self.is_lattice = true;
    }

    pub(crate) fn set_points(&mut self, points: &[Point]) {
        let len = points.len().next_multiple_of(LANES);
        zero(&mut self.states, len).fill(points[0].position);
        let (weights, errors) = (zero(&mut self.weights, len), zero(&mut self.errors, len));
        for (index, point) in points.iter().enumerate() {
            (self.states[index], weights[index], errors[index]) =
                (point.position, point.weight, point.weight * point.error);
        }
        self.is_lattice = false;
    }

    /// Samples a table down to `depth`. `None` if that needs too many nodes.
    pub(crate) fn set_table(
        &mut self,
        table: &Table,
        (grader, features): (&mut Grader, &MoveFeatures),
        effort: Effort,
        most_spacing: f64,
    ) -> Option<()> {
        let peak = table.summit().peak;
        let peaks: Vec<f64> = table.panels.iter().map(|panel| panel.peak).collect();
        let floor = peak
            - effort
                .depth
                .max(super::window::depth_of_modes(&peaks, peak))
                .min(LATTICE_DEPTH);
        let (mut samples, mut window) = (
            Samples::default(),
            Span {
                low: f64::INFINITY,
                high: f64::NEG_INFINITY,
            },
        );
        for panel in table.panels.iter().filter(|panel| panel.peak > floor) {
            let labels = panel.span.nodes();
            table.sample(&labels, &mut samples);
            for node in (0..NODES).filter(|&node| samples.log_density[node] > floor) {
                window.low = window.low.min(labels[node.saturating_sub(1)]);
                window.high = window.high.max(labels[(node + 1).min(NODES - 1)]);
            }
        }
        let mut grading = grading_of(table, window, floor, effort)?;
        let depth_at = |label| peak - table.log_density(label) - effort.extra_depth();
        let range = (table.axis, window.low, window.high);
        features.add_to(&mut grading, range, depth_at, effort.negligible())?;
        grading.spacing = grading.spacing.min(most_spacing);
        let nodes = &mut self.nodes;
        grader.lay(nodes, table.axis, (window.low, window.high), &grading)?;
        [&mut self.states, &mut self.weights, &mut self.errors]
            .into_iter()
            .for_each(Vec::clear);
        for (labels, widths) in nodes
            .coordinates
            .chunks(NODES)
            .zip(nodes.widths.chunks(NODES))
        {
            let padded = std::array::from_fn(|node| labels[node.min(labels.len() - 1)]);
            table.sample(&padded, &mut samples);
            for (node, width) in widths.iter().enumerate() {
                let weight = samples.log_density[node].exp() * width;
                self.states.push(samples.position[node]);
                self.weights.push(weight);
                self.errors.push(weight * samples.error[node]);
            }
        }
        super::weigh::add_cut_tails(&self.weights, &mut self.errors);
        self.is_lattice = true;
        ((self.weights.iter().sum::<f64>() - 1.0).abs() < 1e-3).then_some(())
    }

    /// Whether the row's move has a kink that the nodes do not crowd round.
    #[inline]
    pub(crate) fn has_bare_kink(&mut self, model: &mut RowModel<'_>, negligible: f64) -> bool {
        self.is_lattice && model.model.layout().entry(model.move_entry()).has_kinks() && {
            self.centres.clear();
            model.move_switches(&self.states, &mut self.centres);
            has_bare_kink(&self.centres, &self.nodes, &self.weights, negligible)
        }
    }

    /// Evaluates the moves. `None` if they have no noise, or are undefined at more than the mass
    /// `negligible`.
    #[inline]
    pub(crate) fn set_moves(&mut self, model: &mut RowModel<'_>, negligible: f64) -> Option<()> {
        self.read_moves(model);
        if !self.measure() {
            self.mend_undefined(model, negligible)?;
        }
        Some(())
    }

    #[inline]
    fn read_moves(&mut self, model: &mut RowModel<'_>) {
        self.kernel.fill(model, &self.states);
        match self.kernel.centres() {
            Values::Uniform(centre) => zero(&mut self.centres, self.states.len()).fill(centre),
            Values::Varying(centres) => {
                self.centres.clear();
                self.centres.extend_from_slice(centres);
            }
        }
    }

    /// Gives the states with no move, or none with noise, the weight zero and a neighbour's place.
    #[cold]
    fn mend_undefined(&mut self, model: &mut RowModel<'_>, negligible: f64) -> Option<()> {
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
        self.read_moves(model);
        (lost <= negligible && self.measure()).then_some(())
    }

    /// Fills in the spread, and says whether every move is defined and has noise.
    #[inline]
    fn measure(&mut self) -> bool {
        let (scales, is_lattice) = (self.kernel.scales(), self.is_lattice);
        let (spread, least_scale) =
            numerics::dispatch!(simd => measure(simd, &self.weights, &self.centres, scales));
        self.spread = Spread {
            stride: if is_lattice { spread.stride } else { 0.0 },
            ..spread
        };
        let size = spread.lowest_centre.abs().max(spread.highest_centre.abs());
        let all_valid = || (0..self.states.len()).all(|index| self.kernel.is_valid(index));
        spread.variance.is_finite()
            && least_scale > 1e-300
            && spread.scale
                > 16.0 * f64::EPSILON * size.min(1e6 * self.centres[self.centres.len() / 2].abs())
            && (self.kernel.family == crate::line::kernel::Family::Normal || all_valid())
    }

    /// Takes from the envelope what the noise wipes out. An error in proportion to the belief is
    /// harmless, and mixing turns any other into one; a tail that has far more than its share keeps it.
    #[inline]
    pub(crate) fn forget(&mut self) {
        let mixing = self.spread.mixing();
        numerics::dispatch!(simd => forget(simd, &self.weights, &mut self.errors, mixing));
    }
}

/// The grading that a table's own shape calls for in `window`, where its log-density is above `floor`.
fn grading_of(table: &Table, window: Span, floor: f64, effort: Effort) -> Option<Grading> {
    let (peak, mut grading) = (table.summit().peak, Grading::default());
    grading.length = 0.35 * (-peak).exp();
    grading.spacing = 0.4 * grading.length;
    for kink in &table.kinks {
        let [below, above] =
            [-1e-9, 1e-9].map(|side| table.log_density(kink.label + side * window.width()));
        if below.max(above) < floor {
            continue;
        }
        let depth = peak - below.max(above) - effort.extra_depth();
        let focus = kink_focus(kink.label, depth, grading.length, effort.negligible());
        let focus = if (below - above).abs() < 1e-4 {
            focus
        } else {
            // At a jump the error goes with the spacing itself.
            focus.map(|focus| Focus {
                width: focus.width * (focus.width / grading.length).min(1.0),
                ..focus
            })
        };
        focus.map_or(Some(()), |focus| grading.add(focus))?;
    }
    (!table.may_be_heavy).then_some(grading)
}

#[inline(always)]
fn measure<S: Simd>(
    simd: S,
    weights: &[f64],
    centres: &[f64],
    scales: Values<'_>,
) -> (Spread, f64) {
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
    let spread = Spread {
        lowest_centre: lowest.reduce_min(),
        highest_centre: highest.reduce_max(),
        scale,
        variance,
        stride,
    };
    (spread, least.reduce_min())
}

#[inline(always)]
fn forget<S: Simd>(simd: S, weights: &[f64], errors: &mut [f64], mixing: f64) {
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
