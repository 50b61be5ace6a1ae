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
