//! Coordinates and grids, with no knowledge of models or densities.

pub(super) mod chart;
pub(super) mod panel;
pub(super) mod sheared_grid;
pub(super) mod vector;
