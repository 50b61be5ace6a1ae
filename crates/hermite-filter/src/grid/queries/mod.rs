//! What a belief answers besides its moments.

pub(super) mod belief;
pub(super) mod expectation;
pub(super) mod marginal;
