//! The Gaussian filters.

use kalman::{
    CubatureFilter, ExtendedFilter, GaussHermiteFilter, GaussianFilter, GaussianSmoother,
    KalmanFilter, UnscentedFilter,
};
use model_file::ModelFile;
use state_space::{Result, Series};

use super::{
    About, Engine, Limits, Method, MethodError, MethodOption, OptionKind, Outputs, Settings, Total,
    Warm,
};

pub(super) const METHODS: &[&dyn Method] = &[
    &Gaussian {
        name: "kalman",
        description: "The Kalman filter, exact for linear-Gaussian models",
        options: &[],
        is_exact: true,
        make: |model, _| KalmanFilter::new(model),
    },
    &Gaussian {
        name: "ekf",
        description: "The extended Kalman filter, on the model's tangent at the mean",
        options: &[],
        is_exact: false,
        make: |model, _| ExtendedFilter::new(model),
    },
    &Gaussian {
        name: "ukf",
        description: "The unscented Kalman filter, on 2n + 1 points",
        options: &[ALPHA, BETA, KAPPA],
        is_exact: false,
        make: unscented,
    },
    &Gaussian {
        name: "ckf",
        description: "The cubature Kalman filter, on 2n points",
        options: &[],
        is_exact: false,
        make: |model, _| CubatureFilter::new(model),
    },
    &Gaussian {
        name: "ghkf",
        description: "The Gauss-Hermite Kalman filter, on a grid of points",
        options: &[POINTS],
        is_exact: false,
        make: gauss_hermite,
    },
];

const ALPHA: MethodOption = MethodOption {
    name: "alpha",
    placeholder: "A",
    help: "The scale of the unscented points' distance from the mean [default: 1]",
    kind: OptionKind::Positive,
};
const BETA: MethodOption = MethodOption {
    name: "beta",
    placeholder: "B",
    help: "The extra weight of the central unscented point in covariances [default: 0]",
    kind: OptionKind::Number,
};
const KAPPA: MethodOption = MethodOption {
    name: "kappa",
    placeholder: "K",
    help: "Puts the unscented points alpha*sqrt(n + kappa) sds out [default: max(3 - n, 1)]",
    kind: OptionKind::Number,
};
const POINTS: MethodOption = MethodOption {
    name: "points",
    placeholder: "N",
    help: "Gauss-Hermite points for each state, at least 3 [default: 5; 3 above five states]",
    kind: OptionKind::Count,
};

struct Gaussian<R> {
    name: &'static str,
    description: &'static str,
    options: &'static [MethodOption],
    is_exact: bool,
    make: fn(ModelFile, &Settings) -> Result<GaussianFilter<'static, R>>,
}

impl<R: Send + 'static> Method for Gaussian<R> {
    fn about(&self) -> About {
        About {
            name: self.name,
            description: self.description,
            options: self.options,
            is_exact: self.is_exact,
            is_deterministic: true,
            is_gaussian: true,
        }
    }

    fn outputs(&self, _: &ModelFile) -> Outputs {
        Outputs::ALL
    }

    fn filter(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        Ok(Engine::from_filter((self.make)(model.clone(), settings)?))
    }

    fn total(
        &self,
        model: &ModelFile,
        settings: &Settings,
        rows: &Series,
        _: &mut Warm,
        limits: &Limits<'_>,
    ) -> Result<Total, MethodError> {
        let mut filter = (self.make)(model.clone(), settings)?;
        // Only the approximate filters have warnings, which need their estimates.
        if !self.is_exact {
            return Ok(Total::by_steps(&mut filter, rows, limits)?);
        }
        let terms = filter.log_likelihoods(rows)?;
        // Kahan's sum: differences of totals are the derivatives, so their rounding matters.
        let (log_likelihood, _) = terms
            .iter()
            .fold((0.0, 0.0), |(sum, lost): (f64, f64), term| {
                let next = sum + (term - lost);
                (next, next - sum - (term - lost))
            });
        Ok(Total {
            log_likelihood,
            error: Some(0.0),
            terms,
            ..Total::default()
        })
    }

    fn smoother(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        let filter = (self.make)(model.clone(), settings)?;
        Ok(Engine::from_smoother(GaussianSmoother::new(filter)))
    }
}

fn unscented(model: ModelFile, settings: &Settings) -> Result<UnscentedFilter<'static>> {
    let mut filter = UnscentedFilter::new(model)?;
    if let Some(alpha) = settings.number(&ALPHA) {
        filter = filter.with_alpha(alpha)?;
    }
    if let Some(beta) = settings.number(&BETA) {
        filter = filter.with_beta(beta)?;
    }
    if let Some(kappa) = settings.number(&KAPPA) {
        filter = filter.with_kappa(kappa)?;
    }
    Ok(filter)
}

fn gauss_hermite(model: ModelFile, settings: &Settings) -> Result<GaussHermiteFilter<'static>> {
    let filter = GaussHermiteFilter::new(model)?;
    match settings.count(&POINTS) {
        Some(points) => filter.with_points(points),
        None => Ok(filter),
    }
}
