//! The two floating-point types, and the rounding margins of each.

use core::fmt::Debug;

use num_traits::{Float, FloatConst, NumAssignOps};

mod sealed {
    pub trait Sealed {}
    impl Sealed for f32 {}
    impl Sealed for f64 {}
}

/// `f32` or `f64`. The constants are margins for rounding: they decide what counts as zero.
pub trait Real:
    sealed::Sealed + Float + FloatConst + NumAssignOps + Default + Debug + Send + Sync + 'static
{
    /// A sum that is below this share of its terms is their rounding. Left in place, it would pass
    /// for information about a vague direction, or for noise in an exact one.
    const CANCELLED: Self;
    /// A prediction is exact if no more than this share of its sd is left. Without noise the least
    /// remnant would pin a whole direction, so this is a few times [`CANCELLED`](Self::CANCELLED).
    const KNOWN: Self;
    /// An exact reading may differ from an exact prediction by this share of their size, which
    /// allows for data that were printed with fewer digits than the type holds.
    const AGREEMENT: Self;
    /// How far, as a correlation, rounding may have moved a matrix from symmetry or semidefiniteness.
    const SLACK: Self;

    /// The nearest value of this type.
    fn of(value: f64) -> Self;
}

impl Real for f64 {
    const CANCELLED: Self = 128.0 * Self::EPSILON;
    const KNOWN: Self = 1e-13;
    const AGREEMENT: Self = 1e-9;
    const SLACK: Self = 1e-10;

    #[inline(always)]
    fn of(value: f64) -> Self {
        value
    }
}

// With seven digits in all, the margins must be nearer to the rounding itself.
impl Real for f32 {
    const CANCELLED: Self = 4.0 * Self::EPSILON;
    const KNOWN: Self = 16.0 * Self::EPSILON;
    const AGREEMENT: Self = 1e-5;
    const SLACK: Self = 1e-4;

    #[inline(always)]
    fn of(value: f64) -> Self {
        value as Self
    }
}
