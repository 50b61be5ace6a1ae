//! A smooth function held on cells: made by spreading weighted points, and read by gathering.

use numerics::simd::{self, prelude::*};

use super::kernel::{Kernel, Taps};
use super::precision::Precision;
use super::profile::Profiles;
use super::space::{Matrix, Vector};
use super::threads;

/// Where a field's cells lie in a chart: cell = to_cells · coordinates + offset.
#[derive(Clone, Debug)]
pub(super) struct Cells {
    pub to_cells: Matrix,
    pub offset: Vector,
    /// The first runs fastest.
    pub counts: [usize; 3],
    pub kernels: [Kernel; 3],
    /// The sd of the Gaussian noise along each axis, in cells.
    pub noise: Vector,
}

impl Cells {
    #[inline(always)]
    pub fn position(&self, coordinates: &Vector) -> Vector {
        self.to_cells * coordinates + self.offset
    }

    /// About how long one point takes to spread or gather, in nanoseconds.
    pub fn cost(&self) -> usize {
        50 + self
            .kernels
            .iter()
            .map(|kernel| kernel.width(false))
            .product::<usize>()
            / 10
    }

    #[inline(always)]
    fn taps<S: Simd>(&self, simd: S, points: Points<'_>, index: usize, taps: &mut [Taps; 3]) {
        let position = self.position(&points.coordinates[index]);
        for (axis, taps) in taps.iter_mut().enumerate() {
            if !points
                .profiles
                .is_some_and(|profiles| profiles.taps(self, axis, index, taps))
            {
                self.kernels[axis].taps(simd, position[axis], self.counts[axis], axis == 0, taps);
            }
        }
    }
}

/// Points of a chart, with the noise of their own that they carry, if any.
#[derive(Clone, Copy)]
pub(super) struct Points<'a> {
    pub coordinates: &'a [Vector],
    pub profiles: Option<&'a Profiles>,
}

/// Weighted points blurred by noise, as a density on a chart.
#[derive(Clone, Debug)]
pub(super) struct Field {
    pub cells: Cells,
    values: Vec<f64>,
    /// The logarithm of the density at each cell.
    sketch: Vec<f32>,
    /// The logarithm of the least density that can be told from zero.
    floor: f64,
}

impl Field {
    /// Spreads the weights. The depth is counted from the density at `peak`.
    pub fn new(
        cells: Cells,
        points: Points<'_>,
        weights: &[f64],
        peak: &Vector,
        precision: &Precision,
    ) -> Self {
        let plane = cells.counts[0] * cells.counts[1];
        let mut values = vec![0.0; plane * cells.counts[2]];
        // Every cell receives its terms in the points' order, however the planes are shared out.
        let is_shared = threads::is_worthwhile(weights.len(), cells.cost());
        let slabs = if is_shared {
            rayon::current_num_threads().min(8)
        } else {
            1
        };
        let size = plane * cells.counts[2].div_ceil(slabs);
        threads::in_pieces(&mut values, size, is_shared, &|offset, slab| {
            numerics::dispatch!(simd => spread(simd, &cells, points, weights, offset / plane, slab));
        });
        let per_volume = cells.to_cells.determinant().abs();
        values.iter_mut().for_each(|value| *value *= per_volume);
        for (axis, &kernel) in cells.kernels.iter().enumerate() {
            if matches!(kernel, Kernel::Sinc { .. }) && cells.noise[axis] > 1e-9 {
                let stencil = kernel.blur(cells.noise[axis], precision);
                values = convolve(&values, cells.counts, axis, &stencil);
            }
        }
        let mut field = Self {
            cells,
            values,
            sketch: Vec::new(),
            floor: 0.0,
        };
        field.draw_sketch(peak, precision);
        field
    }

    fn draw_sketch(&mut self, peak: &Vector, precision: &Precision) {
        let mut density = self.values.clone();
        for (axis, &kernel) in self.cells.kernels.iter().enumerate() {
            if let Kernel::Gaussian { sd, radius } = kernel {
                let offsets = -radius as i32..=radius as i32;
                let stencil: Vec<f64> = offsets
                    .map(|k| numerics::normal::pdf(f64::from(k) / sd) / sd)
                    .collect();
                density = convolve(&density, self.cells.counts, axis, &stencil);
            }
        }
        let mut height = [0.0];
        self.gather(
            Points {
                coordinates: &[*peak],
                profiles: None,
            },
            &mut height,
        );
        self.floor = (height[0].abs().ln() - precision.depth).max(-690.0);
        let least = (self.floor - 4.0).exp();
        density
            .iter_mut()
            .for_each(|value| *value = value.abs() + least);
        simd::ln(&mut density);
        self.sketch = density.iter().map(|&value| value as f32).collect();
    }

    pub fn bytes(&self) -> usize {
        12 * self.values.len()
    }

    /// Writes the density at each point.
    pub fn gather(&self, points: Points<'_>, out: &mut [f64]) {
        threads::in_chunks(out, self.cells.cost(), &|offset, out| {
            numerics::dispatch!(simd => gather(simd, self, points, offset, out));
        });
    }

    /// As [`sketch`](Self::sketch), but below the floor a parabola leads a search towards the cells.
    pub fn sketch_from_afar(&self, points: Points<'_>) -> Vec<f64> {
        let mut logs = vec![0.0; points.coordinates.len()];
        if points.profiles.is_some() {
            self.gather(points, &mut logs);
        }
        let half = super::space::to_vector(self.cells.counts.map(|count| count - 1)) / 2.0;
        threads::in_chunks(&mut logs, 25, &|offset, logs| {
            for (log, point) in logs.iter_mut().zip(&points.coordinates[offset..]) {
                *log = if points.profiles.is_some() {
                    log.abs().ln()
                } else {
                    self.sketch(point)
                };
                if log.is_nan() || *log < self.floor {
                    let offsets =
                        (self.cells.position(point) - half).component_div(&half.add_scalar(1.0));
                    *log = (self.floor - 2.0 * offsets.norm_squared()).max(f64::NEG_INFINITY);
                }
            }
        });
        logs
    }

    /// A quick and rough logarithm of the density, from a quadratic spline. It is −∞ below the floor.
    #[inline]
    pub fn sketch(&self, coordinates: &Vector) -> f64 {
        let (position, counts) = (self.cells.position(coordinates), self.cells.counts);
        let (mut first, mut stride, mut splines) = (0, 1, [[1.0, 0.0, 0.0]; 3]);
        let mut spans = [1; 3];
        for axis in 0..3 {
            if self.cells.kernels[axis] != Kernel::Unused {
                if !(position[axis] >= 0.5 && position[axis] < counts[axis] as f64 - 1.5) {
                    return f64::NEG_INFINITY;
                }
                let cell = (position[axis] - 0.5) as usize;
                let part = (position[axis] - 0.5 - cell as f64) as f32;
                let (before, after) = (0.5 * (1.0 - part) * (1.0 - part), 0.5 * part * part);
                splines[axis] = [before, 1.0 - before - after, after];
                (first, spans[axis]) = (first + cell * stride, 3);
            }
            stride *= counts[axis];
        }
        let mut sum = 0.0;
        for k in 0..spans[2] {
            for j in 0..spans[1] {
                let line = &self.sketch[first + (k * counts[1] + j) * counts[0]..][..3];
                let [a, b, c] = splines[0];
                sum += splines[2][k] * splines[1][j] * (a * line[0] + b * line[1] + c * line[2]);
            }
        }
        if f64::from(sum) >= self.floor {
            f64::from(sum)
        } else {
            f64::NEG_INFINITY
        }
    }
}

#[inline(always)]
fn spread<S: Simd>(
    simd: S,
    cells: &Cells,
    points: Points<'_>,
    weights: &[f64],
    first_plane: usize,
    slab: &mut [f64],
) {
    let ([line, lines, _], width) = (cells.counts, S::f64s::LEN);
    let planes = first_plane..first_plane + slab.len() / (line * lines);
    let mut taps: [Taps; 3] = Default::default();
    for (index, &weight) in weights.iter().enumerate() {
        cells.taps(simd, points, index, &mut taps);
        let [inner, middle, outer] = &taps;
        for (plane, &outer_tap) in (outer.start..).zip(outer.weights()) {
            if !planes.contains(&plane) {
                continue;
            }
            let start = ((plane - first_plane) * lines + middle.start) * line;
            let block = &mut slab[start..][..middle.len * line];
            for (chunk, inner_taps) in inner.weights().chunks_exact(width).enumerate() {
                let scaled = S::f64s::from_slice(simd, inner_taps) * (weight * outer_tap);
                let mut at = inner.start + chunk * width;
                for &middle_tap in middle.weights() {
                    let sums = &mut block[at..at + width];
                    scaled
                        .mul_add(middle_tap, S::f64s::from_slice(simd, sums))
                        .store_slice(sums);
                    at += line;
                }
            }
        }
    }
}

#[inline(always)]
fn gather<S: Simd>(simd: S, field: &Field, points: Points<'_>, offset: usize, out: &mut [f64]) {
    let ([line, lines, _], width) = (field.cells.counts, S::f64s::LEN);
    let mut taps: [Taps; 3] = Default::default();
    for (index, out) in (offset..).zip(out) {
        field.cells.taps(simd, points, index, &mut taps);
        let [inner, middle, outer] = &taps;
        let mut total = S::f64s::splat(simd, 0.0);
        for (plane, &outer_tap) in (outer.start..).zip(outer.weights()) {
            let block = &field.values[(plane * lines + middle.start) * line..][..middle.len * line];
            for (chunk, inner_taps) in inner.weights().chunks_exact(width).enumerate() {
                let mut sum = S::f64s::splat(simd, 0.0);
                let mut at = inner.start + chunk * width;
                for &middle_tap in middle.weights() {
                    sum =
                        S::f64s::from_slice(simd, &block[at..at + width]).mul_add(middle_tap, sum);
                    at += line;
                }
                total = (S::f64s::from_slice(simd, inner_taps) * outer_tap).mul_add(sum, total);
            }
        }
        *out = total.reduce_sum();
    }
}

/// Applies a symmetric stencil of odd length along one axis, with zeros beyond the cells.
fn convolve(values: &[f64], counts: [usize; 3], axis: usize, stencil: &[f64]) -> Vec<f64> {
    #[inline(always)]
    fn run(values: &[f64], (stride, count): (usize, usize), stencil: &[f64], out: &mut [f64]) {
        let (block, centre) = (stride * count, stencil.len() / 2);
        for (values, out) in values.chunks_exact(block).zip(out.chunks_exact_mut(block)) {
            if values.iter().all(|&value| value == 0.0) {
                continue;
            }
            // Short pieces of the result stay in the cache while every tap is added.
            for (start, piece) in (0..).step_by(1024).zip(out.chunks_mut(1024)) {
                for (k, &tap) in stencil.iter().enumerate() {
                    let from = (start + k * stride) as isize - (centre * stride) as isize;
                    let sums = piece.get_mut((-from).max(0) as usize..).unwrap_or_default();
                    let terms = values.get(from.max(0) as usize..).unwrap_or_default();
                    sums.iter_mut()
                        .zip(terms)
                        .for_each(|(sum, term)| *sum += tap * term);
                }
            }
        }
    }
    let shape = (counts[..axis].iter().product(), counts[axis]);
    let mut out = vec![0.0; values.len()];
    numerics::dispatch!(_simd => run(values, shape, stencil, &mut out));
    out
}
