//! A smooth function held on cells: made by spreading weighted points, and read by gathering.

use numerics::simd::{self, prelude::*};

use super::kernel::{Kernel, Taps};
use super::precision::Precision;
use super::profile::Profiles;
use super::space::{Matrix, Vector};
use super::sums::{self, Aligned, convolve};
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
    pub(crate) fn position(&self, coordinates: &Vector) -> Vector {
        self.to_cells * coordinates + self.offset
    }

    pub(crate) fn has_sinc(&self) -> bool {
        let is_sinc = |kernel: &Kernel| matches!(kernel, Kernel::Sinc { .. });
        self.kernels.iter().any(is_sinc)
    }

    /// About how long one point takes to spread or gather, in nanoseconds.
    pub(crate) fn cost(&self) -> usize {
        50 + self
            .kernels
            .iter()
            .map(|kernel| kernel.width())
            .product::<usize>()
            / 15
    }

    #[inline(always)]
    fn taps<S: Simd>(&self, simd: S, points: Points<'_>, index: usize, taps: &mut [Taps; 3]) {
        let position = self.position(&points.coordinates[index]);
        for (axis, taps) in taps.iter_mut().enumerate() {
            if self.kernels[axis] == Kernel::Unused && taps.len > 0 {
                break;
            }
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

impl<'a> Points<'a> {
    /// Points without noise of their own.
    pub(crate) fn plain(coordinates: &'a [Vector]) -> Self {
        Self {
            coordinates,
            profiles: None,
        }
    }
}

/// Weighted points blurred by noise, as a density on a chart.
#[derive(Debug)]
pub(super) struct Field {
    pub cells: Cells,
    values: Aligned,
    /// The logarithm of the density at each cell.
    sketch: Vec<f32>,
    /// The logarithm of the least density that can be told from zero.
    floor: f64,
    /// The logarithm of the deepest trough below zero. Where a tail was cut, a sinc leaves such ripples.
    pub ripple: f64,
}

impl Field {
    /// Spreads the weights. The depth is counted from the density at `peak`.
    pub(crate) fn new(
        cells: Cells,
        points: Points<'_>,
        weights: &[f64],
        peak: &Vector,
        precision: &Precision,
    ) -> Self {
        let plane = cells.counts[0] * cells.counts[1];
        let mut values = Aligned::zeros(plane * cells.counts[2]);
        // Every cell receives its terms in the points' order, however the planes are shared out.
        let is_shared = threads::is_worthwhile(weights.len(), cells.cost());
        let slabs = if is_shared {
            rayon::current_num_threads().min(8)
        } else {
            1
        };
        let size = plane * cells.counts[2].div_ceil(slabs);
        threads::in_pieces(&mut values[..], size, is_shared, &|offset, slab| {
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
            ripple: f64::NEG_INFINITY,
        };
        field.draw_sketch(peak, precision);
        field
    }

    fn draw_sketch(&mut self, peak: &Vector, precision: &Precision) {
        let mut blurred: Option<Aligned> = None;
        for (axis, &kernel) in self.cells.kernels.iter().enumerate() {
            if let Kernel::Gaussian { sd, radius } = kernel {
                let offsets = -radius as i32..=radius as i32;
                let stencil: Vec<f64> = offsets
                    .map(|k| numerics::normal::pdf(f64::from(k) / sd) / sd)
                    .collect();
                let values = blurred.as_ref().unwrap_or(&self.values);
                blurred = Some(convolve(values, self.cells.counts, axis, &stencil));
            }
        }
        let density = &blurred.as_ref().unwrap_or(&self.values)[..];
        let mut height = [0.0];
        self.gather(Points::plain(&[*peak]), &mut height);
        self.floor = (height[0].abs().ln() - precision.depth).max(-690.0);
        if self.cells.has_sinc() {
            self.ripple = (-density.iter().fold(
                0.0,
                |least, &value| if value < least { value } else { least },
            ))
            .ln();
        }
        let least = (self.floor - 4.0).exp();
        self.sketch.reserve_exact(density.len());
        let mut logs = [0.0; 512];
        for piece in density.chunks(logs.len()) {
            let logs = &mut logs[..piece.len()];
            for (log, value) in logs.iter_mut().zip(piece) {
                *log = value.abs() + least;
            }
            simd::ln(logs);
            self.sketch.extend(logs.iter().map(|&log| log as f32));
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        12 * self.values.len()
    }

    /// Writes the density at each point.
    pub(crate) fn gather(&self, points: Points<'_>, out: &mut [f64]) {
        threads::in_chunks(out, self.cells.cost(), &|offset, out| {
            numerics::dispatch!(simd => gather(simd, self, points, offset, out));
        });
    }

    /// As [`sketch`](Self::sketch), but below the floor a parabola leads a search towards the cells.
    pub(crate) fn sketch_from_afar(&self, points: Points<'_>) -> Vec<f64> {
        let mut logs = vec![0.0; points.coordinates.len()];
        if points.profiles.is_some() {
            self.gather(points, &mut logs);
        }
        let half = super::space::to_vector(self.cells.counts.map(|count| count - 1)) / 2.0;
        threads::in_chunks(&mut logs, 15, &|offset, logs| {
            let coordinates = &points.coordinates[offset..];
            match points.profiles {
                Some(_) => logs.iter_mut().for_each(|log| *log = log.abs().ln()),
                None => self.sketch(coordinates, logs),
            }
            for (log, point) in logs.iter_mut().zip(coordinates) {
                if log.is_nan() || *log < self.floor {
                    let offsets =
                        (self.cells.position(point) - half).component_div(&half.add_scalar(1.0));
                    *log = (self.floor - 2.0 * offsets.norm_squared()).max(f64::NEG_INFINITY);
                }
            }
        });
        logs
    }

    /// Writes quick and rough logarithms of the density. They are −∞ below the floor.
    pub(crate) fn sketch(&self, points: &[Vector], logs: &mut [f64]) {
        let pairs = logs.iter_mut().zip(points);
        match self
            .cells
            .kernels
            .iter()
            .position(|&kernel| kernel == Kernel::Unused)
        {
            Some(0) => pairs.for_each(|(log, _)| *log = self.sketch[0].into()),
            Some(1) => pairs.for_each(|(log, point)| *log = self.spline::<1>(point)),
            Some(_) => pairs.for_each(|(log, point)| *log = self.spline::<2>(point)),
            None => pairs.for_each(|(log, point)| *log = self.spline::<3>(point)),
        }
    }

    /// The quadratic spline of the logarithms at the cells.
    #[inline(always)]
    fn spline<const RANK: usize>(&self, coordinates: &Vector) -> f64 {
        let Cells {
            to_cells,
            offset,
            counts,
            ..
        } = &self.cells;
        let (mut first, mut stride, mut splines) = (0, 1, [[1.0, 0.0, 0.0]; 3]);
        for axis in 0..RANK {
            let terms = (0..RANK).map(|k| to_cells[(axis, k)] * coordinates[k]);
            let position = terms.fold(offset[axis] - 0.5, |sum, term| sum + term);
            if !(position >= 0.0 && position < f64::from(counts[axis] as i32 - 2)) {
                return f64::NEG_INFINITY;
            }
            let cell = position as i32;
            let part = (position - f64::from(cell)) as f32;
            let (before, after) = (0.5 * (1.0 - part) * (1.0 - part), 0.5 * part * part);
            splines[axis] = [before, 1.0 - before - after, after];
            first += cell as usize * stride;
            stride *= counts[axis];
        }
        let (mut sum, [a, b, c]) = (0.0, splines[0]);
        for k in 0..if RANK > 2 { 3 } else { 1 } {
            for j in 0..if RANK > 1 { 3 } else { 1 } {
                let line = &self.sketch[first + (k * counts[1] + j) * counts[0]..][..3];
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
    let mut taps: [Taps; 3] = Default::default();
    for (index, &weight) in weights.iter().enumerate() {
        cells.taps(simd, points, index, &mut taps);
        sums::spread(simd, (&taps, weight), cells.counts, first_plane, slab);
    }
}

#[inline(always)]
fn gather<S: Simd>(simd: S, field: &Field, points: Points<'_>, offset: usize, out: &mut [f64]) {
    let (mut taps, values) = (<[Taps; 3]>::default(), &field.values[..]);
    for (index, out) in (offset..).zip(out) {
        field.cells.taps(simd, points, index, &mut taps);
        *out = sums::gather(simd, &taps, field.cells.counts, values);
    }
}
