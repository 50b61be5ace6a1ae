//! The prediction: from the nodes of one row to the cells of the next.

pub(super) mod extent;
pub(super) mod plan;
pub(super) mod predict;
pub(super) mod splitting;
pub(super) mod spread;
