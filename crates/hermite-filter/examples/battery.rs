//! A battery's charge from its current and its voltage. The voltage comes from a lookup table that is
//! nearly flat in the middle, where the belief is wide and far from Gaussian.
#![allow(clippy::print_stdout, reason = "an example")]

use hermite_filter::HermiteFilter;
use hermite_filter::state_space::builder::of_state_and_row;
use hermite_filter::state_space::functions::interp;
use hermite_filter::state_space::{Error, Filter, Law, ModelBuilder, Row};
use sde_sim::Simulator;

/// The open-circuit voltage at each share of a full charge.
const CHARGES: [f64; 6] = [0.0, 0.1, 0.3, 0.7, 0.9, 1.0];
const VOLTS: [f64; 6] = [2.8, 3.18, 3.27, 3.29, 3.33, 3.55];
const AMPERE_HOURS: f64 = 2.5;
const OHMS: f64 = 0.05;

/// The load in amperes. Rows are a minute apart.
fn current(row: &Row<'_>) -> f64 {
    if row.index() % 20 < 12 { 2.0 } else { 0.2 }
}

fn main() -> Result<(), Error> {
    let model = |start: (f64, f64)| {
        let drained = of_state_and_row(|[charge], row| charge - current(row) / 60.0 / AMPERE_HOURS);
        let volts = of_state_and_row(|[charge], row| {
            interp(charge, &CHARGES, &VOLTS) - OHMS * current(row)
        })
        .with_kinks(|[charge], _| CHARGES.map(|corner| charge - corner));
        ModelBuilder::new(["charge"])
            .initial("charge", Law::Normal, start)
            .transition("charge", Law::Normal, (drained, 0.003))
            .observation("volts", Law::Normal, (volts, 0.02))
            .build()
    };
    let mut battery = Simulator::new(model((0.65, 0.0))?).with_seed(1);
    let mut filter = HermiteFilter::new(model((0.5, 0.25))?)?.with_tolerance(1e-6)?;
    println!("minute  charge  90% interval");
    for minute in 0..=64 {
        let row = Row::new(minute, &[]);
        let draw = battery.step(&row)?;
        filter.step(&row.with_observations(draw.observations()))?;
        if let Some(belief) = filter.belief().filter(|_| minute % 8 == 0) {
            let (low, high) = (belief.quantile(0, 0.05)?, belief.quantile(0, 0.95)?);
            println!("{minute:6}  {:6.3}  {low:.3} to {high:.3}", draw.state()[0]);
        }
    }
    Ok(())
}
