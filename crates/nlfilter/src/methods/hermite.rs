//! The adaptive Hermite filter.

use super::Method;

pub(super) const METHODS: &[&dyn Method] = &[];
