//! What the benchmarks share. Run one with `cargo bench -p benches --features peers --bench NAME`.

use sde_sim::Simulator;
use state_space::{Row, Series};

/// Draws `rows` rows that are `dt` apart.
pub fn simulate(mut simulator: Simulator<'_>, rows: usize, dt: f64) -> Series {
    let mut series = Series::new();
    for index in 0..rows {
        let row = Row::new(index, &[]).with_time(dt * index as f64, dt * index.min(1) as f64);
        let draw = simulator.step(&row).expect("a finite draw");
        series.push(&row.with_observations(draw.observations()));
    }
    series
}
