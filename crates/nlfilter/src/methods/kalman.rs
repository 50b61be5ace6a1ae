//! The Gaussian filters.

use super::Method;

pub(super) const METHODS: &[&dyn Method] = &[];
