//! Narrow modes that lie between the places where a search looks.

use hermite_filter::HermiteFilter;
use state_space::{Filter, Row};

use super::model;

/// The mean and sd of a normal start after one normal reading, by a sum over a very fine even grid.
fn dense(start: (f64, f64), sensor: fn(f64) -> f64, noise: f64, reading: f64) -> (f64, f64) {
    let mut sums = [0.0; 3];
    for x in (-25_000..25_000).map(|node| f64::from(node) * 1e-3) {
        let misses = [(x - start.0) / start.1, (sensor(x) - reading) / noise];
        let density = (-0.5 * (misses[0].powi(2) + misses[1].powi(2))).exp();
        (0..3).for_each(|power| sums[power] += density * x.powi(power as i32));
    }
    let mean = sums[1] / sums[0];
    (mean, (sums[2] / sums[0] - mean * mean).sqrt())
}

#[test]
fn every_root_of_a_sharp_folding_sensor_is_found() {
    for trial in 0..60 {
        let share = |step: f64| (f64::from(trial) * step).fract();
        let start = (2.0 * share(0.618) - 1.0, 3.0 + 12.0 * share(0.414));
        let noise = 0.004 + 0.02 * share(0.732);
        // Near ±1.36 two of the three roots meet.
        let reading = (1.36 - share(0.236).powi(2)) * if trial % 2 == 0 { 1.0 } else { -1.0 };
        let model = model(
            &format!("normal({}, {})", start.0, start.1),
            "normal(x, 1)",
            &format!("normal(x^3/100 - x/2, {noise})"),
        );
        let mut filter = HermiteFilter::new(model).unwrap();
        let estimate = filter.step(&Row::new(0, &[Some(reading)])).unwrap();
        let (mean, sd) = dense(start, |x| x.powi(3) / 100.0 - x / 2.0, noise, reading);
        let miss = (estimate.mean()[0] - mean).abs() + (estimate.sd(0) - sd).abs();
        assert!(miss < 1e-8 * sd, "trial {trial}: {estimate:?}, not {mean}");
    }
}
