//! What a row is likely to cost.
/// x
pub fn cost_per_row() {}
