//! Elementary functions on slices, and run-time dispatch for kernels written once.
//!
//! A kernel is an `#[inline(always)]` function generic over [`Simd`], called through
//! [`dispatch!`](crate::dispatch). Everything that it calls, closures included, must be
//! `#[inline(always)]` too, or it is compiled without the wider instructions.
//!
//! ```
//! use numerics::simd::{self, lanes, prelude::*};
//!
//! #[inline(always)]
//! fn bell<S: Simd>(simd: S, values: &mut [f64]) {
//!     simd::map(simd, values, #[inline(always)] |x| lanes::exp::<S>(x * x * -0.5));
//! }
//! let mut values = [0.0, 40.0, f64::INFINITY];
//! numerics::dispatch!(simd => bell(simd, &mut values));
//! assert_eq!(values, [1.0, 0.0, 0.0]);
//! ```

pub mod lanes;
mod level;

pub use fearless_simd::f64x4;
#[doc(hidden)]
pub use level::Token;
pub use level::{Level, LevelError, level};

/// The traits of `fearless_simd`, which give vectors their methods.
pub mod prelude {
    pub use fearless_simd::prelude::*;
}
use prelude::*;

/// Evaluates `simd => expression` with `simd` bound to the token of the [`level`] in use.
#[macro_export]
macro_rules! dispatch {
    ($simd:ident => $kernel:expr) => {
        match $crate::simd::level().token() {
            $crate::simd::Token::Scalar($simd) => $crate::dispatch!(@run $simd, $kernel),
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            $crate::simd::Token::Avx2($simd) => $crate::dispatch!(@run $simd, $kernel),
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            $crate::simd::Token::Avx512($simd) => $crate::dispatch!(@run $simd, $kernel),
            #[cfg(target_arch = "aarch64")]
            $crate::simd::Token::Neon($simd) => $crate::dispatch!(@run $simd, $kernel),
        }
    };
    (@run $simd:ident, $kernel:expr) => {
        $crate::simd::prelude::Simd::vectorize($simd, #[inline(always)] || $kernel)
    };
}

/// Replaces each value by `function` of it, a vector at a time, inside a dispatched kernel.
///
/// `function` must treat lanes independently: it may see a value twice.
#[inline(always)]
pub fn map<S: Simd>(simd: S, values: &mut [f64], function: impl Fn(S::f64s) -> S::f64s) {
    let (len, width) = (values.len(), S::f64s::LEN);
    if len < width {
        if let Some(&first) = values.first() {
            let mut padded = S::f64s::splat(simd, first);
            padded.as_mut_slice()[..len].copy_from_slice(values);
            values.copy_from_slice(&function(padded).as_slice()[..len]);
        }
        return;
    }
    // The last vector overlaps the one before it, which spares short slices a scalar remainder.
    let last = function(S::f64s::from_slice(simd, &values[len - width..]));
    for chunk in values[..len - 1].chunks_exact_mut(width) {
        function(S::f64s::from_slice(simd, chunk)).store_slice(chunk);
    }
    last.store_slice(&mut values[len - width..]);
}

macro_rules! on_slices {
    ($($(#[$doc:meta])* $name:ident),*) => {$(
        $(#[$doc])*
        pub fn $name(values: &mut [f64]) {
            #[inline(always)]
            fn kernel<S: Simd>(simd: S, values: &mut [f64]) {
                map(simd, values, #[inline(always)] |x| lanes::$name::<S>(x));
            }
            dispatch!(simd => kernel(simd, values))
        }
    )*};
}

on_slices! {
    /// Replaces each value by its exponential, within 1 ulp.
    exp,
    /// Replaces each value by its natural logarithm, within 1 ulp.
    ln,
    /// Replaces each value by its sine, within 2 ulp.
    sin,
    /// Replaces each value by its cosine, within 2 ulp.
    cos,
    /// Replaces each value by its hyperbolic tangent, within 4 ulp.
    tanh
}
