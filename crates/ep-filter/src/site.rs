//! One reading, and the Gaussian factor that stands for its likelihood.

use state_space::EntryId;

use crate::sensor::Profile;

/// The highest degree of a Hermite expansion.
pub(crate) const DEGREE: usize = 10;
/// The coefficients of the orthonormal Hermite polynomials h₀ to h₁₀.
pub(crate) type Coefficients = [f64; DEGREE + 1];

/// A reading that depends on the state through the signal θ = weights · x.
#[derive(Clone, Debug)]
pub(crate) struct Site {
    /// The entry whose likelihood the factor approximates, or `None` if the factor is exact.
    pub entry: Option<EntryId>,
    pub weights: Vec<f64>,
    pub factor: Factor,
    /// Found at the first visit.
    pub profile: Option<Profile>,
    /// The signal's covariance with its row's state, and its variance, at the last forward pass.
    pub cross: Vec<f64>,
    pub variance: f64,
    pub share: Share,
}

/// The factor exp(log_scale + slope·d − precision·d²/2) in d = θ − anchor, and how well it fits.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Factor {
    /// The signal's mean when the factor was last matched.
    pub anchor: f64,
    pub log_scale: f64,
    pub slope: f64,
    /// It may be zero or negative.
    pub precision: f64,
    /// The signal's sd when the factor was last matched, or 0 if it never was.
    pub sd: f64,
    /// The aₗ in likelihood / factor = 1 + Σ aₗ hₗ(d / sd). Matching makes those below a₃ zero.
    pub coefficients: Coefficients,
    /// How far the last match had to move the signal's mean and sd, in sds.
    pub residual: f64,
    /// The quadrature rule to try first.
    pub rule: usize,
    /// The weight of another mode of the posterior, times its distance from this signal's mean in sds.
    pub doubt: f64,
    /// Whether the last match failed, since the tilted law had no variance.
    pub is_unmatched: bool,
}

/// A site's part in the Hermite corrections, as of the last expansion that held it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Share {
    /// Its terms in the log-likelihood with later sites, and their error.
    pub term: f64,
    pub term_error: f64,
    /// Its terms with the sites that had been retired when it arrived.
    pub far_term: f64,
    pub far_error: f64,
    /// Σ strength · ρ² over those sites.
    pub far_coupling: f64,
    /// The size of its pull on the means, in sds of its signal.
    pub size: f64,
}

impl Site {
    pub(crate) fn new(entry: Option<EntryId>, weights: Vec<f64>, factor: Factor) -> Self {
        Self {
            entry,
            cross: vec![0.0; weights.len()],
            weights,
            factor,
            profile: None,
            variance: 0.0,
            share: Share::default(),
        }
    }

    /// Whether the site has a place in the Hermite expansion.
    pub(crate) fn is_approximate(&self) -> bool {
        self.entry.is_some()
    }

    /// 1/sd of the signal, or 0 if it is known exactly.
    pub(crate) fn scale(&self) -> f64 {
        match self.variance > 0.0 {
            true => self.variance.sqrt().recip(),
            false => 0.0,
        }
    }
}

impl Factor {
    #[inline]
    pub(crate) fn log_value(&self, signal: f64) -> f64 {
        let distance = signal - self.anchor;
        self.log_scale + distance * (self.slope - 0.5 * self.precision * distance)
    }

    #[inline]
    pub(crate) fn slope_at(&self, signal: f64) -> f64 {
        self.slope - self.precision * (signal - self.anchor)
    }

    /// How far the likelihood is from Gaussian where the posterior lies.
    #[inline]
    pub(crate) fn strength(&self) -> f64 {
        strength(&self.coefficients)
    }
}

/// The norm of the coefficients that enter the triple terms.
#[inline]
pub(crate) fn strength(coefficients: &Coefficients) -> f64 {
    coefficients[3..=6]
        .iter()
        .map(|a| a * a)
        .sum::<f64>()
        .sqrt()
}
