//! The Hermite filter with a fixed number of terms.

use super::Method;

pub(super) const METHODS: &[&dyn Method] = &[];
