//! Where a belief has mass, how sharp it is, and where it has kinks.

pub(super) mod kinks;
pub(super) mod modes;
pub(super) mod resolve;
pub(super) mod scan;
pub(super) mod search;
pub(super) mod support_grid;
