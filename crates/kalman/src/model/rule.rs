//! The ways in which a [`GaussianFilter`] finds the moments of nonlinear entries.

use std::sync::Arc;

use numerics::TaylorSpace;
use state_space::{Differentiable, ErrorKind, Model, Result};

use super::GaussianFilter;
use super::engine::Engine;
use super::points::Points;
use super::stage::{LinearisedStage, Rule};

/// The rule of a [`KalmanFilter`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Linear;

/// The rule of an [`ExtendedFilter`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Extended;

/// The rule of an [`UnscentedFilter`].
#[derive(Clone, Copy, Debug)]
pub struct Unscented {
    alpha: f64,
    beta: f64,
    kappa: f64,
}

/// The rule of a [`CubatureFilter`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Cubature;

/// The rule of a [`GaussHermiteFilter`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct GaussHermite;

/// The exact filter of a linear-Gaussian model. Its `error` is 0.
pub type KalmanFilter<'m> = GaussianFilter<'m, Linear>;
/// The extended Kalman filter: each entry is replaced by its tangent at the mean.
pub type ExtendedFilter<'m> = GaussianFilter<'m, Extended>;
/// The unscented Kalman filter, on 2n + 1 points that are drawn afresh for each update.
pub type UnscentedFilter<'m> = GaussianFilter<'m, Unscented>;
/// The cubature Kalman filter, on 2n points of equal weight.
pub type CubatureFilter<'m> = GaussianFilter<'m, Cubature>;
/// The Gauss–Hermite Kalman filter, on a grid of pⁿ points.
pub type GaussHermiteFilter<'m> = GaussianFilter<'m, GaussHermite>;

impl<'m> KalmanFilter<'m> {
    /// Fails, naming an entry, unless every law is normal or exact, with a mean that the layout calls
    /// affine in the state and a noise that does not depend on it.
    pub fn new(model: impl Model + 'm) -> Result<Self> {
        let layout = model.layout();
        for (id, entry) in state_space::Stage::ALL
            .into_iter()
            .flat_map(|stage| layout.entries_with_ids(stage))
        {
            let requirement = match super::part::Part::new(id, entry) {
                Ok(part) if part.is_gaussian() && part.is_linear => continue,
                Ok(part) if part.is_gaussian() && part.has_constant_noise => {
                    "formulas that are linear in the state"
                }
                Ok(part) if part.is_gaussian() => "noise that does not depend on the state",
                _ => "normal laws",
            };
            return Err(layout.error_in(id, ErrorKind::Unsupported { requirement }));
        }
        let mut engine = Engine::new(Arc::new(model))?;
        engine.declare_exact();
        Ok(Self {
            engine,
            rule: Linear,
        })
    }
}

impl<'m> ExtendedFilter<'m> {
    /// Derivatives come from the model. Fails, naming an entry, if a law has no variance.
    pub fn new(model: impl Differentiable + 'm) -> Result<Self> {
        let model: Arc<dyn Differentiable + 'm> = Arc::new(model);
        let mut engine = Engine::new(model.clone())?;
        let space = TaylorSpace::new(engine.states(), 1).map_err(|_| ErrorKind::Unsupported {
            requirement: "fewer states",
        })?;
        engine.approximation.rule = Rule::Tangent(model, Box::new(space));
        Ok(Self {
            engine,
            rule: Extended,
        })
    }
}

impl<'m> UnscentedFilter<'m> {
    /// Starts with α = 1, β = 0 and κ = max(3 − n, 1), which make every weight positive. Fails, naming an
    /// entry, if a law has no variance.
    ///
    /// Any setting with β + α²κ/n ≥ 0 keeps covariances semidefinite, even if a weight is negative. With
    /// another, a step whose covariance would be impossible leaves out the negative term, and warns.
    pub fn new(model: impl Model + 'm) -> Result<Self> {
        let engine = Engine::new(Arc::new(model))?;
        let kappa = (3.0 - engine.states() as f64).max(1.0);
        let rule = Unscented {
            alpha: 1.0,
            beta: 0.0,
            kappa,
        };
        Ok(Self { engine, rule }.with_new_points())
    }

    /// Sets α, which scales the points' distance from the mean.
    pub fn with_alpha(mut self, alpha: f64) -> Result<Self> {
        // Closer points leave nothing of the curvature but rounding.
        require(
            (1e-4..=1e4).contains(&alpha),
            "alpha",
            "from 0.0001 to 10000",
            alpha,
        )?;
        self.rule.alpha = alpha;
        Ok(self.with_new_points())
    }

    /// Sets β, which is added to the centre's weight in covariances.
    pub fn with_beta(mut self, beta: f64) -> Result<Self> {
        require(beta.is_finite(), "beta", "finite", beta)?;
        self.rule.beta = beta;
        Ok(self.with_new_points())
    }

    /// Sets κ. The points lie α√(n + κ) sds from the mean.
    pub fn with_kappa(mut self, kappa: f64) -> Result<Self> {
        let is_valid = kappa.is_finite() && kappa > -(self.engine.states() as f64);
        require(
            is_valid,
            "kappa",
            "finite, and above minus the number of states",
            kappa,
        )?;
        self.rule.kappa = kappa;
        Ok(self.with_new_points())
    }

    fn with_new_points(mut self) -> Self {
        let Unscented { alpha, beta, kappa } = self.rule;
        self.engine
            .set_points(Points::unscented(self.engine.states(), alpha, beta, kappa));
        self
    }
}

impl<'m> CubatureFilter<'m> {
    /// Fails, naming an entry, if a law has no variance.
    pub fn new(model: impl Model + 'm) -> Result<Self> {
        let mut engine = Engine::new(Arc::new(model))?;
        engine.set_points(Points::unscented(engine.states(), 1.0, 0.0, 0.0));
        Ok(Self {
            engine,
            rule: Cubature,
        })
    }
}

impl<'m> GaussHermiteFilter<'m> {
    /// Starts with 5 points on each axis, or 3 for more than five states. Fails if a law has no variance,
    /// or if a nonlinear model would need more than 250,000 points in all.
    pub fn new(model: impl Model + 'm) -> Result<Self> {
        let engine = Engine::new(Arc::new(model))?;
        let points = if engine.states() <= 5 { 5 } else { 3 };
        Self {
            engine,
            rule: GaussHermite,
        }
        .with_points(points)
    }

    /// Sets the number p of points on each axis. Moments are exact for polynomials of degree below p.
    pub fn with_points(mut self, points: usize) -> Result<Self> {
        let rule = (3..=1000)
            .contains(&points)
            .then(|| hermite_poly::GaussHermite::new(points).ok());
        let rule = rule.flatten().ok_or(ErrorKind::BadOption {
            option: "points",
            expected: "from 3 to 1000",
            value: points as f64,
        })?;
        if !self.engine.stages.iter().all(LinearisedStage::is_linear) {
            self.engine
                .set_points(Points::gauss_hermite(self.engine.states(), &rule)?);
        }
        Ok(self)
    }
}

fn require(is_valid: bool, option: &'static str, expected: &'static str, value: f64) -> Result<()> {
    if is_valid {
        return Ok(());
    }
    Err(ErrorKind::BadOption {
        option,
        expected,
        value,
    }
    .into())
}
