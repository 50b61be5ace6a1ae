//! Runs `kfilter` and `bayes_estimate` on one series, with each model compiled in.
//!
//! Usage: `rust-peers MODEL FILE`, where the file holds an observation a line. Each method prints its
//! name, an empty setting, its least time in seconds, then a mean for each row.

use std::f64::consts::PI;
use std::hint::black_box;
use std::time::Instant;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// x′ = drift(x, k) + noise, and a reading of sensor(x) + noise. Each function comes with its slope.
trait Model {
    /// The variances of the start, of a step and of a reading.
    const VARIANCES: [f64; 3];

    fn drift(x: f64, k: f64) -> (f64, f64);

    fn sensor(x: f64) -> (f64, f64) {
        (x, 1.0)
    }

    fn reading(y: f64) -> f64 {
        y
    }
}

struct Rational;
struct Growth;
/// Made linear in the usual way, by the logarithm of the squared observation.
struct Volatility;

impl Model for Rational {
    const VARIANCES: [f64; 3] = [1.0, 1.0, 9.0];

    fn drift(x: f64, k: f64) -> (f64, f64) {
        let bottom = 1.0 + x * x;
        (4.0 * x / bottom + (0.6 * k).cos(), 4.0 * (1.0 - x * x) / (bottom * bottom))
    }
}

impl Model for Growth {
    const VARIANCES: [f64; 3] = [5.0, 10.0, 1.0];

    fn drift(x: f64, k: f64) -> (f64, f64) {
        let bottom = 1.0 + x * x;
        let slope = 0.5 + 25.0 * (1.0 - x * x) / (bottom * bottom);
        (0.5 * x + 25.0 * x / bottom + 8.0 * (1.2 * k).cos(), slope)
    }

    fn sensor(x: f64) -> (f64, f64) {
        (x * x / 20.0, x / 10.0)
    }
}

const PHI: f64 = 0.9731;
const SIGMA: f64 = 0.1726;
const BETA: f64 = 0.6338;
/// The mean of the logarithm of a squared standard normal.
const MEAN_LOG_SQUARE: f64 = -1.270_362_845_461_478_2;

impl Model for Volatility {
    const VARIANCES: [f64; 3] = [SIGMA * SIGMA / (1.0 - PHI * PHI), SIGMA * SIGMA, PI * PI / 2.0];

    fn drift(x: f64, _: f64) -> (f64, f64) {
        (PHI * x, PHI)
    }

    fn reading(y: f64) -> f64 {
        (y / BETA).powi(2).ln() - MEAN_LOG_SQUARE
    }
}

fn extended<M: Model>(data: &[f64]) -> Result<Vec<f64>> {
    use kfilter::{EKF, KalmanFilter, KalmanPredictInput, KalmanUpdate};
    use kfilter::{measurement::LinearMeasurement, system::StepReturn};
    use nalgebra_for_kfilter::Matrix1;

    let step = |x: Matrix1<f64>, k: Matrix1<f64>| {
        let (state, slope) = M::drift(x[0], k[0]);
        let [state, jacobian, covariance] = [state, slope, M::VARIANCES[1]].map(Matrix1::new);
        StepReturn { state, jacobian, covariance }
    };
    let mut filter = EKF::new_ekf_with_input(step, Matrix1::zeros(), Matrix1::new(M::VARIANCES[0]));
    let mut means = Vec::with_capacity(data.len());
    for (k, &y) in data.iter().enumerate() {
        if k > 0 {
            filter.predict(Matrix1::new(k as f64)).map_err(|error| format!("{error:?}"))?;
        }
        // Its nonlinear measurement has no way to set the slope, so it is given the tangent.
        let x = filter.state()[0];
        let (expected, slope) = M::sensor(x);
        let tangent = [slope, M::VARIANCES[2], M::reading(y) - expected + slope * x];
        let [slope, noise, reading] = tangent.map(Matrix1::new);
        let updated = filter.update(&LinearMeasurement::new(slope, noise, reading));
        means.push(updated.map_err(|error| format!("{error:?}"))?[0]);
    }
    Ok(means)
}

fn unscented<M: Model>(data: &[f64]) -> Result<Vec<f64>> {
    use bayes_estimate::estimators::unscented::UnscentedState;
    use bayes_estimate::models::{FunctionalObserver, FunctionalPredictor, KalmanState};
    use bayes_estimate::noise::CorrelatedNoise;
    use nalgebra::Matrix1;

    let [start, step, sensor] = M::VARIANCES.map(Matrix1::new);
    let [step, sensor] = [step, sensor].map(|variance| CorrelatedNoise { Q: variance });
    let start = KalmanState { x: Matrix1::zeros(), X: start };
    // It has no κ. These α and β give the points and weights of the usual α = 1, β = 2, κ = 2.
    let mut filter = UnscentedState::from_kalman_state(start, 3_f64.sqrt(), 4.0)?;
    let mut means = Vec::with_capacity(data.len());
    for (k, &y) in data.iter().enumerate() {
        if k > 0 {
            filter.predict(|x| Matrix1::new(M::drift(x[0], k as f64).0), &step)?;
        }
        filter.observe(&Matrix1::new(M::reading(y)), |x| Matrix1::new(M::sensor(x[0]).0), &sensor)?;
        means.push(filter.kalman.x[0]);
    }
    Ok(means)
}

fn report(method: &str, data: &[f64], run: fn(&[f64]) -> Result<Vec<f64>>) -> Result<()> {
    let mut least = f64::INFINITY;
    for _ in 0..200 {
        let start = Instant::now();
        black_box(run(black_box(data))?);
        least = least.min(start.elapsed().as_secs_f64());
    }
    let means: Vec<_> = run(data)?.iter().map(f64::to_string).collect();
    println!("{method},,{least},{}", means.join(","));
    Ok(())
}

fn report_all<M: Model>(data: &[f64]) -> Result<()> {
    report("kfilter EKF", data, extended::<M>)?;
    report("bayes_estimate UKF", data, unscented::<M>)
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, model, file] = &arguments[..] else {
        return Err("usage: rust-peers MODEL FILE".into());
    };
    let text = std::fs::read_to_string(file)?;
    let data = text.lines().map(|line| Ok(line.parse()?)).collect::<Result<Vec<f64>>>()?;
    match model.as_str() {
        "rational" => report_all::<Rational>(&data),
        "growth" => report_all::<Growth>(&data),
        "volatility" => report_all::<Volatility>(&data),
        _ => Err(format!("no model is named {model}").into()),
    }
}
