//! Densities held on regular cells, and the kernels that write and read them.

pub(super) mod cell_grid;
pub(super) mod density;
pub(super) mod kernel;
pub(super) mod local_noise;
pub(super) mod sums;
