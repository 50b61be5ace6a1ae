//! The numbers that a step gives besides its belief.

/// The moments of a belief, and how far to trust them.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Moments {
    /// The mean, or the mode where there is no mean.
    pub mean: f64,
    pub has_mean: bool,
    /// Infinite where it does not exist.
    pub variance: f64,
    /// The sd, or the width of the bulk where there is no sd.
    pub width: f64,
    /// The envelope's mass, weighted so as to cover the errors of the mean and the sd, in widths.
    pub error: f64,
}

/// What a step found out, besides the belief.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RowReport {
    pub moments: Moments,
    pub log_likelihood: f64,
    /// The share of earlier errors that the row's noise forgets.
    pub mixing: f64,
    /// How many nats a state beyond the cut can have gained on the belief in this row, beyond what
    /// it would gain from the likeliest observations.
    pub surprise: f64,
    /// How many nats below its peak the density was cut.
    pub cut_depth: f64,
    /// The error, in widths, that the rounding of large numbers can cause in one row.
    pub rounding: f64,
}

/// The logarithm of the sum of two exponentials.
#[inline]
pub(crate) fn log_sum(a: f64, b: f64) -> f64 {
    let (low, high) = (a.min(b), a.max(b));
    if low == f64::NEG_INFINITY {
        high
    } else {
        high + (low - high).exp().ln_1p()
    }
}

/// Writes a function's value at each of some values of the real state.
pub(crate) type RealFunction<'a> = dyn FnMut(&[f64], &mut [f64]) + 'a;

/// What to take out of a function before averaging it: its value at the mode if it strays little from that
/// on average, and otherwise 0. An error in the mass then counts only by the function's variation.
pub(crate) fn common_value(at_mode: f64, mean_deviation: f64) -> f64 {
    if mean_deviation < 0.1 * at_mode.abs() && at_mode.is_finite() {
        at_mode
    } else {
        0.0
    }
}
