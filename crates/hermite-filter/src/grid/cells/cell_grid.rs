//! Where the cells lie, and which kernel serves each of their axes.

use crate::grid::cells::kernel::SpreadingKernel;
use crate::grid::geometry::vector::{Matrix, Vector};

/// Where the cells lie in a chart: cell = to_cells · coordinates + offset.
#[derive(Clone, Debug)]
pub(crate) struct CellGrid {
    pub to_cells: Matrix,
    pub offset: Vector,
    /// The first runs fastest.
    pub counts: [usize; 3],
    pub kernels: [SpreadingKernel; 3],
    /// The sd of the Gaussian noise along each axis, in cells.
    pub noise: Vector,
}

impl CellGrid {
    #[inline(always)]
    pub(crate) fn position(&self, coordinates: &Vector) -> Vector {
        self.to_cells * coordinates + self.offset
    }

    pub(crate) fn has_sinc(&self) -> bool {
        let is_sinc = |kernel: &SpreadingKernel| matches!(kernel, SpreadingKernel::Sinc { .. });
        self.kernels.iter().any(is_sinc)
    }

    /// About how long it takes to make a density from so many points, in nanoseconds.
    pub(crate) fn work(&self, points: usize) -> usize {
        const CELL_COST: usize = 15;
        points * self.cost() + CELL_COST * self.counts.iter().product::<usize>()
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
}
