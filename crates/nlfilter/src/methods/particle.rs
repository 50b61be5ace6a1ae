//! The particle filter.

use super::Method;

pub(super) const METHODS: &[&dyn Method] = &[];
