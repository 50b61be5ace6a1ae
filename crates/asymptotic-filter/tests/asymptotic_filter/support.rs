use asymptotic_filter::{AsymptoticFilter, FixedAsymptoticFilter};
use hermite_filter::HermiteFilter;
use model_file::ModelFile;
use sde_sim::Simulator;
use state_space::{Estimate, Filter, Model, Row, Series, Timeline};

/// A model from its initial, transition and observation stages. Bars part the stages, and semicolons
/// their lines.
pub(crate) fn model(text: &str) -> ModelFile {
    let stages = ["initial", "transition", "observation"].into_iter();
    let sections = stages.zip(text.split('|'));
    let sections: String = sections
        .map(|(name, lines)| format!("[{name}]\n{}\n", lines.replace(';', "\n")))
        .collect();
    format!("time = 't'\n{sections}")
        .parse()
        .unwrap_or_else(|error| panic!("{error}"))
}

/// The same, with `noise` in place of each ε.
pub(crate) fn model_at(text: &str, noise: f64) -> ModelFile {
    model(&text.replace('ε', &noise.to_string()))
}

/// Smooth nonlinear dynamics and a smooth nonlinear sensor.
pub(crate) const SMOOTH: &str =
    "x = 'normal(1, ε)' | x = 'normal(0.3 + 0.6*x + 0.4*sin(2*x), ε)' | y = 'normal(exp(x/2), ε)'";

/// The paper's model, with this perturbation of the sensor.
pub(crate) fn papers_model(perturbation: &str) -> ModelFile {
    model(&format!(
        "x = '0' | x = {{ drift = '-0.4*x', diffusion = '0.5' }} \
         | y = {{ drift = 'x + {perturbation}', diffusion = '0.3' }}"
    ))
}

/// Rows `dt` apart, drawn from the model.
pub(crate) fn simulate(model: &ModelFile, rows: usize, dt: f64, seed: u64) -> Series {
    let mut simulator = Simulator::new(model).with_seed(seed);
    let (mut timeline, mut series) = (Timeline::new(model.layout()), Series::new());
    for index in 0..rows {
        let time = index as f64 * dt;
        let row = Row::new(index, &[]).with_time(time, dt.min(time));
        let recorded = simulator.step(&row).unwrap().observations();
        series.push(&timeline.advance(Some(time), &[], recorded).unwrap());
    }
    series
}

/// The same rows, with every third value missing.
pub(crate) fn with_gaps(series: &Series) -> Series {
    let mut gappy = Series::new();
    for row in series.rows() {
        let values = row.observations().iter().zip(row.index()..);
        let kept: Vec<_> = values.map(|(y, at)| y.filter(|_| at % 3 != 2)).collect();
        gappy.push(&row.with_observations(&kept));
    }
    gappy
}

pub(crate) fn moving(model: &ModelFile, order: usize) -> AsymptoticFilter<'_> {
    let filter = AsymptoticFilter::new(model).unwrap();
    filter.with_order(order).unwrap()
}

pub(crate) fn fixed(model: &ModelFile, order: usize) -> FixedAsymptoticFilter<'_> {
    let filter = FixedAsymptoticFilter::new(model).unwrap();
    filter.with_order(order).unwrap()
}

pub(crate) fn exact(model: &ModelFile, tolerance: f64) -> HermiteFilter<'_> {
    let filter = HermiteFilter::new(model).unwrap();
    filter.with_tolerance(tolerance).unwrap()
}

pub(crate) fn run(mut filter: impl Filter, series: &Series) -> Vec<Estimate> {
    filter.run(series).unwrap()
}

pub(crate) fn rms(values: impl IntoIterator<Item = f64>) -> f64 {
    let squares: Vec<f64> = values.into_iter().map(|value| value * value).collect();
    (squares.iter().sum::<f64>() / squares.len() as f64).sqrt()
}

/// The RMS gaps between the means, the covariances and the log-likelihoods of two runs.
pub(crate) fn gaps(found: &[Estimate], expected: &[Estimate]) -> [f64; 3] {
    assert_eq!(found.len(), expected.len());
    let pairs = || found.iter().zip(expected);
    let gap = |part: fn(&Estimate) -> &[f64]| {
        rms(pairs().flat_map(|(a, b)| part(a).iter().zip(part(b)).map(|(a, b)| a - b)))
    };
    [
        gap(Estimate::mean),
        gap(Estimate::covariance),
        rms(pairs().map(|(a, b)| a.log_likelihood() - b.log_likelihood())),
    ]
}

pub(crate) fn first_warning(estimates: &[Estimate]) -> Option<usize> {
    estimates.iter().position(|e| e.warning().is_some())
}

#[track_caller]
pub(crate) fn assert_same(found: &[Estimate], expected: &[Estimate], tolerance: f64) {
    let gaps = gaps(found, expected);
    assert!(gaps.iter().all(|&gap| gap <= tolerance), "{gaps:?}");
}

#[track_caller]
pub(crate) fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!(
        (found - expected).abs() <= tolerance,
        "{found} is not within {tolerance:e} of {expected}"
    );
}
