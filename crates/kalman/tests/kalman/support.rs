use kalman::{
    CubatureFilter, ExtendedFilter, GaussHermiteFilter, GaussianSmoother, KalmanFilter, Smoother,
    UnscentedFilter,
};
use model_file::ModelFile;
use state_space::{Row, Series};

/// A model from the lines of its three stages, separated by semicolons.
pub(crate) fn model(initial: &str, transition: &str, observation: &str) -> ModelFile {
    let text = format!(
        "time = 't'\n[initial]\n{initial}\n[transition]\n{transition}\n[observation]\n{observation}"
    );
    text.replace(';', "\n")
        .parse()
        .unwrap_or_else(|error| panic!("{error}"))
}

/// The smoothers of the extended, unscented, cubature and Gauss–Hermite rules, then the linear one if it
/// applies.
pub(crate) fn smoothers(model: &ModelFile) -> Vec<Box<dyn Smoother + '_>> {
    let mut all: Vec<Box<dyn Smoother>> = vec![
        Box::new(GaussianSmoother::new(ExtendedFilter::new(model).unwrap())),
        Box::new(GaussianSmoother::new(UnscentedFilter::new(model).unwrap())),
        Box::new(GaussianSmoother::new(CubatureFilter::new(model).unwrap())),
        Box::new(GaussianSmoother::new(
            GaussHermiteFilter::new(model).unwrap(),
        )),
    ];
    if let Ok(filter) = KalmanFilter::new(model) {
        all.push(Box::new(GaussianSmoother::new(filter)));
    }
    all
}

/// Rows of one observation at the given times. NaN is a missing observation.
pub(crate) fn timed(rows: &[(f64, f64)]) -> Series {
    let mut series = Series::new();
    for (index, &(time, value)) in rows.iter().enumerate() {
        let dt = time - rows[index.saturating_sub(1)].0;
        series.push(&Row::new(index, &[(!value.is_nan()).then_some(value)]).with_time(time, dt));
    }
    series
}

#[track_caller]
pub(crate) fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!(
        (found - expected).abs() <= tolerance,
        "{found} is not within {tolerance:e} of {expected}"
    );
}
