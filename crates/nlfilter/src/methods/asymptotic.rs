//! Filters from the small-noise expansion.

use super::Method;

pub(super) const METHODS: &[&dyn Method] = &[];
