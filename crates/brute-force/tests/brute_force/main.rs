//! The brute force against closed forms, and the judge against filters that are known to be right or wrong.

mod closed_forms;
mod judge;
mod random;

use brute_force::{Case, Entry, Record, Units};

/// A case of evenly spaced rows, in standard units.
fn case(initial: Entry, transition: Entry, sensor: Entry, readings: &[Option<f64>]) -> Case {
    let record = |(row, &y): (usize, &Option<f64>)| Record {
        time: row as f64,
        input: 0.0,
        observations: vec![y],
    };
    Case {
        initial,
        transition,
        sensors: vec![sensor],
        records: readings.iter().enumerate().map(record).collect(),
        units: Units::STANDARD,
    }
}
