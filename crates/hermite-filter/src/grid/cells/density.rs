//! A sum of weighted points convolved with noise, held on cells: a discrete Gauss transform.
//!
//! Spreading the points costs one small product of kernels each, and so does gathering the value at any
//! other point. The cost is thus linear in the nodes, where a plain point-mass filter's is quadratic.

use numerics::simd::{self, prelude::*};

use crate::grid::cells::cell_grid::CellGrid;
use crate::grid::cells::kernel::{SpreadingKernel, Taps};
use crate::grid::cells::local_noise::LocalKernels;
use crate::grid::cells::sums::{self, Aligned, convolve};
use crate::grid::geometry::vector::{Vector, to_vector};
use crate::grid::precision::Precision;
use crate::grid::threads;

/// Points of a chart, with the noise of their own that they carry, if any.
#[derive(Clone, Copy)]
pub(crate) struct ChartPoints<'a> {
    pub coordinates: &'a [Vector],
    pub local_kernels: Option<&'a LocalKernels>,
}

impl<'a> ChartPoints<'a> {
    /// Points without noise of their own.
    pub(crate) fn plain(coordinates: &'a [Vector]) -> Self {
        Self {
            coordinates,
            local_kernels: None,
        }
    }
}

/// Weighted points blurred by noise, as a density on a chart.
#[derive(Debug)]
pub(crate) struct CellDensity {
    pub cells: CellGrid,
    values: Aligned,
    /// The logarithm of the density at each cell.
    rough_logs: Vec<f32>,
    /// The logarithm of the least density that can be told from zero.
    floor: f64,
    /// The logarithm of the deepest trough below zero. Where a tail was cut, a sinc leaves such ripples.
    pub ripple: f64,
}

impl CellDensity {
    /// Spreads the weights. The depth is counted from the density at `peak`, and further by the drop of the
    /// deepest mode that is kept.
    pub(crate) fn new(
        cells: CellGrid,
        points: ChartPoints<'_>,
        weights: &[f64],
        peak: (&Vector, f64),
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
            if matches!(kernel, SpreadingKernel::Sinc { .. }) && cells.noise[axis] > 1e-9 {
                let stencil = kernel.blur(cells.noise[axis], precision);
                values = convolve(&values, cells.counts, axis, &stencil);
            }
        }
        let mut cell_density = Self {
            cells,
            values,
            rough_logs: Vec::new(),
            floor: 0.0,
            ripple: f64::NEG_INFINITY,
        };
        cell_density.tabulate_logs(peak, precision);
        cell_density
    }

    fn tabulate_logs(&mut self, (peak, deepest_mode): (&Vector, f64), precision: &Precision) {
        let mut blurred: Option<Aligned> = None;
        for (axis, &kernel) in self.cells.kernels.iter().enumerate() {
            if let SpreadingKernel::Gaussian { sd, radius } = kernel {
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
        self.gather(ChartPoints::plain(&[*peak]), &mut height);
        self.floor = (height[0].abs().ln() - precision.depth - deepest_mode).max(-690.0);
        if self.cells.has_sinc() {
            self.ripple = (-density.iter().fold(
                0.0,
                |least, &value| if value < least { value } else { least },
            ))
            .ln();
        }
        let least = (self.floor - 4.0).exp();
        self.rough_logs.reserve_exact(density.len());
        let mut logs = [0.0; 512];
        for piece in density.chunks(logs.len()) {
            let logs = &mut logs[..piece.len()];
            for (log, value) in logs.iter_mut().zip(piece) {
                *log = value.abs() + least;
            }
            simd::ln(logs);
            self.rough_logs.extend(logs.iter().map(|&log| log as f32));
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        12 * self.values.len()
    }

    /// Writes the density at each point.
    pub(crate) fn gather(&self, points: ChartPoints<'_>, out: &mut [f64]) {
        threads::in_chunks(out, self.cells.cost(), &|offset, out| {
            numerics::dispatch!(simd => gather(simd, self, points, offset, out));
        });
    }

    /// As [`rough_logs`](Self::rough_logs), but below the floor a parabola leads a search towards the cells.
    pub(crate) fn rough_logs_extended(&self, points: ChartPoints<'_>) -> Vec<f64> {
        let mut logs = vec![0.0; points.coordinates.len()];
        if points.local_kernels.is_some() {
            self.gather(points, &mut logs);
        }
        let half = to_vector(self.cells.counts.map(|count| count - 1)) / 2.0;
        threads::in_chunks(&mut logs, 15, &|offset, logs| {
            let coordinates = &points.coordinates[offset..];
            match points.local_kernels {
                Some(_) => logs.iter_mut().for_each(|log| *log = log.abs().ln()),
                None => self.rough_logs(coordinates, logs),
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
    pub(crate) fn rough_logs(&self, points: &[Vector], logs: &mut [f64]) {
        let pairs = logs.iter_mut().zip(points);
        match self
            .cells
            .kernels
            .iter()
            .position(|&kernel| kernel == SpreadingKernel::Unused)
        {
            Some(0) => pairs.for_each(|(log, _)| *log = self.rough_logs[0].into()),
            Some(1) => pairs.for_each(|(log, point)| *log = self.spline::<1>(point)),
            Some(_) => pairs.for_each(|(log, point)| *log = self.spline::<2>(point)),
            None => pairs.for_each(|(log, point)| *log = self.spline::<3>(point)),
        }
    }

    /// The quadratic spline of the logarithms at the cells.
    #[inline(always)]
    fn spline<const RANK: usize>(&self, coordinates: &Vector) -> f64 {
        let CellGrid {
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
                let line = &self.rough_logs[first + (k * counts[1] + j) * counts[0]..][..3];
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
    cells: &CellGrid,
    points: ChartPoints<'_>,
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
fn gather<S: Simd>(
    simd: S,
    cell_density: &CellDensity,
    points: ChartPoints<'_>,
    offset: usize,
    out: &mut [f64],
) {
    let (mut taps, values) = (<[Taps; 3]>::default(), &cell_density.values[..]);
    for (index, out) in (offset..).zip(out) {
        cell_density.cells.taps(simd, points, index, &mut taps);
        *out = sums::gather(simd, &taps, cell_density.cells.counts, values);
    }
}

impl CellGrid {
    /// The taps of one point along each axis.
    #[inline(always)]
    fn taps<S: Simd>(&self, simd: S, points: ChartPoints<'_>, index: usize, taps: &mut [Taps; 3]) {
        let position = self.position(&points.coordinates[index]);
        for (axis, taps) in taps.iter_mut().enumerate() {
            if self.kernels[axis] == SpreadingKernel::Unused && taps.len > 0 {
                break;
            }
            if !points
                .local_kernels
                .is_some_and(|local_kernels| local_kernels.taps(self, axis, index, taps))
            {
                self.kernels[axis].taps(simd, position[axis], self.counts[axis], axis == 0, taps);
            }
        }
    }
}
