//! Summing the kernel move by move. Every term is positive, so far tails keep their relative accuracy.

use numerics::normal::LN_SQRT_2PI;
use numerics::simd::{self, lanes, prelude::*};

use super::source::Source;
use super::vectors::{alternating_sum, indices, load, splat, starts, store};
use super::{Nodes, zero};
use crate::line::kernel::Family;

/// When one vector of nodes spans more sds than this, the ratios of the recurrence could overflow.
const WIDEST_STEP: f64 = 12.0;

/// Scratch space.
#[derive(Clone, Debug, Default)]
pub struct March {
    /// How many nats of each move's kernel matter.
    depths: Vec<f64>,
    coordinates: Vec<f64>,
    row: Vec<f64>,
}

impl March {
    /// As [`Transform::forward`](super::hermite::Transform::forward), leaving out terms below `floor`.
    #[inline]
    pub fn forward(&mut self, source: &Source, nodes: Nodes, floor: f64, out: [&mut [f64]; 3]) {
        self.depths.clear();
        let unit = nodes.spacing / floor;
        let heights = source.weights.iter().zip(&source.errors).enumerate();
        self.depths.extend(
            heights.map(|(index, (weight, error))| {
                (weight + error) * unit / source.kernel.scale(index)
            }),
        );
        simd::ln(&mut self.depths);
        self.coordinates.clear();
        numerics::dispatch!(simd => self.forward_with(simd, source, nodes, floor, out));
    }

    #[inline(always)]
    fn forward_with<S: Simd>(
        &mut self,
        simd: S,
        source: &Source,
        nodes: Nodes,
        floor: f64,
        [even, errors, odd]: [&mut [f64]; 3],
    ) {
        let mut gauge = Gauge::default();
        for index in 0..source.weights.len() {
            let (weight, error) = (source.weights[index], source.errors[index]);
            let masses = if index % 2 == 0 {
                &mut *even
            } else {
                &mut *odd
            };
            self.visit(
                simd,
                source,
                index,
                nodes,
                &mut gauge,
                #[inline(always)]
                |start, kernel| {
                    store::<S>(
                        kernel.mul_add(weight, load(simd, masses, start)),
                        masses,
                        start,
                    );
                    store::<S>(
                        kernel.mul_add(error, load(simd, errors, start)),
                        errors,
                        start,
                    );
                },
            );
        }
        let (left_out, counts) = (
            0.25 * floor * source.weights.len() as f64,
            f64::from(source.spacing.is_some()),
        );
        for start in starts::<S>(nodes.len) {
            let (first, second) = (load(simd, even, start), load(simd, odd, start));
            store::<S>(first + second, even, start);
            store::<S>((first - second).abs() * counts, odd, start);
            store::<S>(load(simd, errors, start) + left_out, errors, start);
        }
    }

    /// The transpose: for each move, the sum of its masses on the nodes times `gains`, and that sum's
    /// error. Terms that add less than `floor` to the weighted total are left out.
    pub fn backward(
        &mut self,
        source: &Source,
        nodes: Nodes,
        gains: &[f64],
        floor: f64,
        out: [&mut [f64]; 2],
    ) {
        self.depths.clear();
        let unit = gains.iter().fold(0.0_f64, |most, &gain| most.max(gain)) * nodes.spacing / floor;
        let heights = source.weights.iter().zip(&source.errors).enumerate();
        self.depths.extend(
            heights.map(|(index, (weight, error))| {
                (weight + error) * unit / source.kernel.scale(index)
            }),
        );
        simd::ln(&mut self.depths);
        self.coordinates.clear();
        numerics::dispatch!(simd => self.backward_with(simd, source, nodes, gains, out));
    }

    #[inline(always)]
    fn backward_with<S: Simd>(
        &mut self,
        simd: S,
        source: &Source,
        nodes: Nodes,
        gains: &[f64],
        [sums, errors]: [&mut [f64]; 2],
    ) {
        let mut gauge = Gauge::default();
        for index in 0..source.weights.len() {
            let mut sum = splat(simd, 0.0);
            self.visit(
                simd,
                source,
                index,
                nodes,
                &mut gauge,
                #[inline(always)]
                |start, kernel| {
                    sum = kernel.mul_add(load(simd, gains, start), sum);
                },
            );
            (sums[index], errors[index]) = (sum.reduce_sum(), alternating_sum(simd, sum).abs());
        }
    }

    /// Shows `take` the masses that one move puts on the nodes, a vector at a time.
    #[inline(always)]
    fn visit<S: Simd>(
        &mut self,
        simd: S,
        source: &Source,
        index: usize,
        nodes: Nodes,
        gauge: &mut Gauge,
        mut take: impl FnMut(usize, S::f64s),
    ) {
        let (depth, width) = (self.depths[index], S::f64s::LEN);
        if depth <= 0.0 {
            return;
        }
        gauge.set(source.kernel.scale(index), nodes, width);
        if source.kernel.family != Family::Normal || gauge.step > WIDEST_STEP {
            self.write_row(source, index, nodes);
            for start in starts::<S>(nodes.len) {
                take(
                    start,
                    lanes::exp::<S>(load(simd, &self.row, start).max(-700.0)) * nodes.spacing,
                );
            }
            return;
        }
        // Distances are in sds. Outwards from the peak, each vector is the last one times a ratio
        // that itself falls geometrically.
        let origin = (nodes.start - source.centres[index]) * gauge.inverse_scale;
        let (reach, last) = (
            (2.0 * depth.min(650.0)).sqrt(),
            (nodes.len / width - 1) as f64,
        );
        let [low, peak, high] =
            [-reach, 0.0, reach].map(|distance| (distance - origin) * gauge.inverse_step);
        if high < 0.0 || low >= last + 1.0 {
            return;
        }
        let [low, peak, high] = [low, peak, high].map(|vector| vector.clamp(0.0, last) as usize);
        let distance = (indices(simd) + (peak * width) as f64)
            .mul_add(nodes.spacing * gauge.inverse_scale, origin);
        let top = lanes::exp::<S>(distance * distance * -0.5) * gauge.unit;
        let ratio = lanes::exp::<S>(distance.mul_add(-gauge.step, -0.5 * gauge.step * gauge.step));
        take(peak * width, top);
        let (mut kernel, mut factor) = (top, ratio);
        for vector in peak + 1..high + 1 {
            (kernel, factor) = (kernel * factor, factor * gauge.decay);
            take(vector * width, kernel);
        }
        (kernel, factor) = (top, splat(simd, gauge.decay) / ratio);
        for vector in (low..peak).rev() {
            (kernel, factor) = (kernel * factor, factor * gauge.decay);
            take(vector * width, kernel);
        }
    }

    /// Puts a move's log-density at every node in `row`.
    fn write_row(&mut self, source: &Source, index: usize, nodes: Nodes) {
        if self.coordinates.is_empty() {
            nodes.write_coordinates(&mut self.coordinates);
        }
        source
            .kernel
            .add_from(index, &self.coordinates, zero(&mut self.row, nodes.len));
    }
}

/// What the recurrence needs for one scale, which is often that of every move.
#[derive(Default)]
struct Gauge {
    scale: f64,
    inverse_scale: f64,
    /// The sds that one vector of nodes spans.
    step: f64,
    inverse_step: f64,
    decay: f64,
    /// The mass on a node at the peak.
    unit: f64,
}

impl Gauge {
    #[inline(always)]
    fn set(&mut self, scale: f64, nodes: Nodes, width: usize) {
        if scale != self.scale {
            let (inverse_scale, step) = (scale.recip(), width as f64 * nodes.spacing / scale);
            let unit = nodes.spacing * inverse_scale * (-LN_SQRT_2PI).exp();
            *self = Self {
                scale,
                inverse_scale,
                step,
                inverse_step: step.recip(),
                decay: (-step * step).exp(),
                unit,
            };
        }
    }
}
