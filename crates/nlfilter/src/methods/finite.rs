//! The exact filters of finite dimension.

use super::Method;

pub(super) const METHODS: &[&dyn Method] = &[];
