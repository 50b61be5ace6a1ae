//! The Gauss–Legendre rule that replaces the trapezoid rule beside a kink.

use std::sync::LazyLock;

use numerics::GaussLegendre;

/// The rule on each panel.
pub(crate) static PANEL: LazyLock<GaussLegendre> =
    LazyLock::new(|| GaussLegendre::new(16).expect("sixteen points are within the limit"));
/// Mathematics: a panel of this many spacings is as accurate as the trapezoid rule, since Gauss–Legendre
/// nodes need about π/2 times the density, and a few more.
pub(crate) const PANEL_LENGTH: f64 = 7.0;
