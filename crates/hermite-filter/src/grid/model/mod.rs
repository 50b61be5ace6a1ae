//! The model as the grid sees it: warped states, and a transition as a map followed by noise.

pub(super) mod drift;
pub(super) mod row;
pub(super) mod scope;
pub(super) mod step;
pub(super) mod warp;
pub(super) mod warped;
