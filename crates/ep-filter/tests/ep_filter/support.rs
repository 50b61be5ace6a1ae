//! What the tests share.

use ep_filter::{EpFilter, EpSmoother};
use hermite_filter::HermiteSmoother;
use model_file::ModelFile;
use sde_sim::Simulator;
use state_space::{Estimate, Model, Row, Series, Smoother};

pub(crate) fn model(text: &str) -> ModelFile {
    text.parse().unwrap_or_else(|error| panic!("{error}"))
}

/// A model of the one state x.
pub(crate) fn one_state(start: &str, step: &str, sensor: &str) -> ModelFile {
    model(&format!(
        "[initial]\nx = \"{start}\"\n[transition]\nx = \"{step}\"\n[observation]\ny = \"{sensor}\""
    ))
}

/// Simulated rows at uneven times, with every seventh reading missing.
pub(crate) fn simulate(model: &(impl Model + Clone), rows: usize, seed: u64) -> Series {
    let mut simulator = Simulator::new(model.clone()).with_seed(seed);
    let (mut series, mut time, mut cell) = (Series::new(), 0.0, 0);
    let blank = vec![None; model.layout().observations().len()];
    for index in 0..rows {
        let dt = if index == 0 {
            0.0
        } else {
            0.5 + (index % 3) as f64 * 0.4
        };
        time += dt;
        let inputs = vec![(index as f64).sin(); model.layout().inputs().len()];
        let row = Row::new(index, &blank)
            .with_time(time, dt)
            .with_inputs(&inputs);
        let drawn = simulator.step(&row).unwrap().observations().to_vec();
        let keep = |value: Option<f64>| {
            cell += 1;
            value.filter(|_| cell % 7 != 0)
        };
        let readings: Vec<Option<f64>> = drawn.into_iter().map(keep).collect();
        series.push(&row.with_observations(&readings));
    }
    series
}

/// The filtered estimates, then the smoothed ones.
pub(crate) fn both(smoother: &mut dyn Smoother, series: &Series) -> Vec<Estimate> {
    let mut estimates = smoother.run(series).unwrap();
    estimates.extend(smoother.smoothed().unwrap());
    estimates
}

pub(crate) fn ep(model: &impl Model) -> EpSmoother<'_> {
    EpSmoother::new(EpFilter::new(model).unwrap())
}

pub(crate) fn exact(model: &ModelFile, series: &Series) -> Vec<Estimate> {
    both(&mut HermiteSmoother::new(model).unwrap(), series)
}

/// The sum of the log-likelihoods of [`both`]'s filtered half.
pub(crate) fn total(estimates: &[Estimate]) -> f64 {
    (estimates[..estimates.len() / 2].iter())
        .map(Estimate::log_likelihood)
        .sum()
}

/// The largest gaps between the means and the sds, and the largest stated error, all in sds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Gaps {
    pub mean: f64,
    pub sd: f64,
    pub stated: f64,
    pub warned: usize,
}

/// Also asserts that every mean without a warning is within its error, and `slack` sds.
pub(crate) fn gaps(found: &[Estimate], truth: &[Estimate], slack: f64) -> Gaps {
    assert_eq!(found.len(), truth.len());
    let mut gaps = Gaps::default();
    for (row, (found, truth)) in found.iter().zip(truth).enumerate() {
        if found.warning().is_some() {
            gaps.warned += 1;
            continue;
        }
        for state in
            (0..truth.mean().len()).filter(|&it| truth.sd(it) > 0.0 && !found.is_diffuse(it))
        {
            let sd = truth.sd(state);
            let gap = (found.mean()[state] - truth.mean()[state]).abs() / sd;
            let stated = found.error(state).unwrap() / sd;
            assert!(
                gap <= stated + slack,
                "row {row}, state {state}: {gap:e} sds off, and {stated:e} stated"
            );
            gaps.mean = gaps.mean.max(gap);
            gaps.sd = gaps.sd.max((found.sd(state) / sd - 1.0).abs());
            gaps.stated = gaps.stated.max(stated);
        }
    }
    gaps
}
