//! The filters against sums over every path, closed forms, and each other.

mod counts;
mod refusals;
mod regimes;
mod switching;

use discrete_filter::{DiscreteFilter, DiscreteSmoother};
use model_file::ModelFile;
use state_space::{Estimate, Filter, Series, Smoother};

fn filter(text: &str) -> DiscreteFilter<'static> {
    DiscreteFilter::new(text.parse::<ModelFile>().unwrap()).unwrap()
}

/// The filtered and the smoothed estimates.
fn run(filter: DiscreteFilter<'_>, readings: &[f64]) -> [Vec<Estimate>; 2] {
    let mut smoother = DiscreteSmoother::new(filter);
    let series = Series::from_values(readings.iter().map(|&y| (!y.is_nan()).then_some(y)));
    [smoother.run(&series).unwrap(), smoother.smoothed().unwrap()]
}

fn total(estimates: &[Estimate]) -> f64 {
    estimates.iter().map(Estimate::log_likelihood).sum()
}

#[track_caller]
fn assert_near(found: f64, exact: f64, within: f64) {
    assert!(
        (found - exact).abs() <= within,
        "{found} is not within {within:e} of {exact}"
    );
}

/// Saves after half of the rows, and requires the same last estimate as from an unbroken run.
fn assert_resumes(text: &str, readings: &[f64]) {
    let (series, mut whole, mut resumed) = (
        Series::from_values(readings.iter().copied()),
        filter(text),
        filter(text),
    );
    for row in series.rows() {
        if row.index() == readings.len() / 2 {
            resumed.resume(&whole.save().unwrap()).unwrap();
        }
        let exact = whole.step(&row).unwrap();
        if row.index() >= readings.len() / 2 {
            let found = resumed.step(&row).unwrap();
            assert_near(found.mean()[0], exact.mean()[0], 1e-10);
            assert_near(found.log_likelihood(), exact.log_likelihood(), 1e-10);
        }
    }
}
