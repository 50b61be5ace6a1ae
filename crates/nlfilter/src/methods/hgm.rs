//! The holonomic gradient filter.

use super::Method;

pub(super) const METHODS: &[&dyn Method] = &[];
