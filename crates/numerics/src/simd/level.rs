//! Which instruction set the kernels use.

use std::cell::Cell;
use std::sync::LazyLock;

const VARIABLE: &str = "NLFILTER_SIMD";

/// An instruction set that this processor has.
#[derive(Debug, Clone, Copy)]
pub struct Level(Token);

/// What [`dispatch!`](crate::dispatch) matches on. It leaves out the SSE levels, which would add
/// two copies of every kernel for little gain over what the compiler makes of the scalar one.
#[derive(Debug, Clone, Copy)]
#[doc(hidden)]
pub enum Token {
    Scalar(fearless_simd::Fallback),
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    Avx2(fearless_simd::Avx2),
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    Avx512(fearless_simd::Avx512),
    #[cfg(target_arch = "aarch64")]
    Neon(fearless_simd::Neon),
}

/// The name is not that of an instruction set which this processor has.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("`{name}` is not a SIMD level of this processor, which has: {}", available.join(", "))]
#[non_exhaustive]
pub struct LevelError {
    /// The name asked for.
    pub name: String,
    /// The names that would do.
    pub available: Vec<&'static str>,
}

thread_local! {
    static FORCED: Cell<Option<Level>> = const { Cell::new(None) };
}

/// The level in use: the one forced by [`Level::run`], else the one named by the environment
/// variable `NLFILTER_SIMD` (read once, and ignored if unusable), else the best.
#[inline]
pub fn level() -> Level {
    static DEFAULT: LazyLock<Level> =
        LazyLock::new(|| Level::from_environment().unwrap_or_else(|_| Level::best()));
    FORCED.get().unwrap_or_else(|| *DEFAULT)
}

impl Level {
    /// One lane at a time in the source, on any processor.
    pub fn scalar() -> Self {
        Self(Token::Scalar(fearless_simd::Fallback::new()))
    }

    /// The widest level of this processor.
    pub fn best() -> Self {
        Self::available().last().unwrap_or_else(Self::scalar)
    }

    /// Every level of this processor, from scalar to widest.
    pub fn available() -> impl Iterator<Item = Self> {
        let tokens = [
            Some(Self::scalar().0),
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            fearless_simd::Level::new().as_avx2().map(Token::Avx2),
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            fearless_simd::Level::new().as_avx512().map(Token::Avx512),
            #[cfg(target_arch = "aarch64")]
            fearless_simd::Level::new().as_neon().map(Token::Neon),
        ];
        tokens.into_iter().flatten().map(Self)
    }

    /// The level that `NLFILTER_SIMD` names, or the best if it is unset or empty. A program can
    /// call this to report a setting that [`level`] would ignore.
    pub fn from_environment() -> Result<Self, LevelError> {
        match std::env::var_os(VARIABLE) {
            Some(name) if !name.is_empty() => name.to_string_lossy().parse(),
            _ => Ok(Self::best()),
        }
    }

    /// `scalar`, `avx2`, `avx512` or `neon`.
    pub fn name(self) -> &'static str {
        match self.0 {
            Token::Scalar(_) => "scalar",
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            Token::Avx2(_) => "avx2",
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            Token::Avx512(_) => "avx512",
            #[cfg(target_arch = "aarch64")]
            Token::Neon(_) => "neon",
        }
    }

    /// Runs `work` with this level forced on the current thread, for tests and benchmarks.
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        struct Restore(Option<Level>);
        impl Drop for Restore {
            fn drop(&mut self) {
                FORCED.set(self.0);
            }
        }
        let _restore = Restore(FORCED.replace(Some(self)));
        work()
    }

    #[doc(hidden)]
    #[inline]
    pub fn token(self) -> Token {
        self.0
    }
}

impl std::str::FromStr for Level {
    type Err = LevelError;

    fn from_str(name: &str) -> Result<Self, LevelError> {
        let found = Self::available().find(|level| level.name().eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| LevelError {
            name: name.to_owned(),
            available: Self::available().map(Self::name).collect(),
        })
    }
}
