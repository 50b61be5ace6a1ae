//! Long series of counts under a level, a slope and a monthly season: 13 states.
//!
//! A pass takes seconds, so each is timed once, not sampled.

use std::time::Instant;

use ep_filter::{EpFilter, EpSmoother, WarmStart};
use model_file::ModelFile;
use sde_sim::Simulator;
use state_space::{Estimate, Filter, Smoother};

const MODEL: &str = r#"
[initial]
level = "normal(2, 0.5)"
slope = "normal(0, 0.001)"
season = "normal(0, 0.1)"

[transition]
level = "normal(2 + 0.995*(level - 2) + slope, 0.025)"
slope = "normal(0.99*slope, 0.0002)"
season = "seasonal(12, 0.002)"

[observation]
count = "poisson(exp(level + season))"
"#;

fn timed<T>(task: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (task(), start.elapsed().as_secs_f64())
}

#[expect(clippy::print_stdout, reason = "the table is the result")]
fn main() -> state_space::Result<()> {
    let model: ModelFile = MODEL.parse().expect("a valid model");
    println!(
        "rows, log-likelihood (s), filter (s), filter and smoother (s), largest smoothed error (sds)"
    );
    for rows in [10_000, 100_000] {
        let series = benches::simulate(Simulator::new(&model), rows, 1.0);
        let mut filter = EpFilter::new(&model)?;
        let (total, alone) = timed(|| filter.log_likelihood(&series, &mut WarmStart::default()));
        total?;
        let mut smoother = EpSmoother::new(filter);
        let (stepped, forward) = timed(|| {
            series
                .rows()
                .try_for_each(|row| smoother.step(&row).map(drop))
        });
        stepped?;
        let relative = |it: &Estimate| it.error(0).map_or(f64::INFINITY, |error| error / it.sd(0));
        let mut largest = 0.0_f64;
        let (smoothed, backward) = timed(|| {
            smoother.smooth(&mut |_, belief| {
                largest = largest.max(relative(belief.estimate()));
                Ok(())
            })
        });
        smoothed?;
        println!(
            "{rows}, {alone:.2}, {forward:.2}, {:.2}, {largest:.1e}",
            forward + backward
        );
    }
    Ok(())
}
