//! The backward pass.

pub(super) mod message;
pub(super) mod pass;
pub(super) mod paths;
