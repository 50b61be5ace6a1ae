//! Nodes laid on the support of a belief, and its moments.

pub(super) mod nodes;
pub(super) mod posterior;
pub(super) mod pushforward;
