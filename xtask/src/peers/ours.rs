//! Our methods, on a model read from a file and on one thread.

use std::time::{Duration, Instant};

use hermite_filter::HermiteFilter;
use kalman::{ExtendedFilter, UnscentedFilter};
use model_file::ModelFile;
use particle::ParticleFilter;
use state_space::{Estimate, Filter, Series};

use super::{PARTICLES, Run, SEEDS};
use crate::Result;

const TOLERANCES: [f64; 3] = [1e-2, 1e-5, 1e-8];
const EXACT_TOLERANCE: f64 = 1e-13;
/// A method is run again and again for this long, and its best time is kept.
const PATIENCE: Duration = Duration::from_millis(100);

/// The answer that every error is measured from.
pub(super) fn exact(model: &ModelFile, series: &Series) -> Result<Vec<Estimate>> {
    let filter = HermiteFilter::new(model)?;
    Ok(filter.with_tolerance(EXACT_TOLERANCE)?.run(series)?)
}

fn time(method: &str, setting: String, filter: &mut dyn Filter, series: &Series) -> Result<Run> {
    let (mut means, mut least, began) = (Vec::new(), Duration::MAX, Instant::now());
    while means.is_empty() || began.elapsed() < PATIENCE {
        means.clear();
        filter.reset();
        let start = Instant::now();
        for row in series.rows() {
            means.push(filter.step(&row)?.mean()[0]);
        }
        least = least.min(start.elapsed());
    }
    Ok(Run {
        method: format!("nlfilter {method}"),
        setting,
        seconds: least.as_secs_f64(),
        means,
    })
}

pub(super) fn runs(model: &ModelFile, series: &Series) -> Result<Vec<Run>> {
    let one_thread = rayon::ThreadPoolBuilder::new().num_threads(1).build()?;
    one_thread.install(|| {
        let mut runs = Vec::new();
        let mut add = |method, setting, filter: &mut dyn Filter| {
            time(method, setting, filter, series).map(|run| runs.push(run))
        };
        for tolerance in TOLERANCES {
            let mut filter = HermiteFilter::new(model)?.with_tolerance(tolerance)?;
            add("hermite", format!("tolerance {tolerance:e}"), &mut filter)?;
        }
        for count in PARTICLES {
            for seed in 0..SEEDS {
                let filter = ParticleFilter::new(model).with_particles(count);
                let setting = format!("{count} particles");
                add("particle", setting, &mut filter.with_seed(seed))?;
            }
        }
        add("ekf", String::new(), &mut ExtendedFilter::new(model)?)?;
        add("ukf", String::new(), &mut UnscentedFilter::new(model)?)?;
        Ok(runs)
    })
}
