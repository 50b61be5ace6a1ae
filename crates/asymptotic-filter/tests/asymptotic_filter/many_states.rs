//! Ten states, against an exact answer that ten one-state filters give.

use std::f64::consts::PI;

use kalman::ExtendedFilter;
use state_space::{Estimate, Series};

use crate::support::*;

const STATES: usize = 10;

/// An orthogonal matrix without zeros: that of the fourth discrete cosine transform. It is its own inverse.
fn rotation(i: usize, j: usize) -> f64 {
    let n = STATES as f64;
    (2.0 / n).sqrt() * (PI / n * (i as f64 + 0.5) * (j as f64 + 0.5)).cos()
}

fn rotated(i: usize, part: impl Fn(usize) -> String) -> String {
    let terms = (0..STATES).map(|j| format!("({})*({})", rotation(i, j), part(j)));
    format!("({})", terms.collect::<Vec<_>>().join(" + "))
}

fn drift(i: usize, u: &str) -> String {
    format!("0.3 + {}*{u} + 0.4*sin(2*{u})", 0.4 + 0.03 * i as f64)
}

fn sensor(u: &str) -> String {
    format!("'normal(exp({u}/2), 0.15)'")
}

#[test]
fn order_one_is_five_times_closer_than_the_extended_kalman_filter() {
    // The noise is the same in every direction, so the rotation leaves its entries independent.
    let lines = |line: &dyn Fn(usize) -> String| (0..STATES).map(line).collect::<String>();
    let part = |i: usize| rotated(i, |j| format!("x{j}"));
    let whole = model(&format!(
        "{} | {} | {}",
        lines(&|i| format!("x{i} = 'normal({}, 0.15)';", rotated(i, |_| "1".into()))),
        lines(&|i| {
            let mean = rotated(i, |j| drift(j, &part(j)));
            format!("x{i} = 'normal({mean}, 0.15)';")
        }),
        lines(&|i| format!("y{i} = {};", sensor(&part(i)))),
    ));
    let series = simulate(&whole, 40, 1.0, 9);
    let alone = |i: usize| {
        let (drift, sensor) = (drift(i, "u"), sensor("u"));
        let model = model(&format!(
            "u = 'normal(1, 0.15)' | u = 'normal({drift}, 0.15)' | y = {sensor}"
        ));
        let values = series.rows().map(|row| row.observations()[i]);
        run(exact(&model, 1e-9), &Series::from_values(values))
    };
    let parts: Vec<_> = (0..STATES).map(alone).collect();
    let distance = |estimates: Vec<Estimate>| {
        assert_eq!(first_warning(&estimates), None);
        rms((0..series.len() * STATES).map(|at| {
            let (row, i) = (at / STATES, at % STATES);
            let terms = (0..STATES).map(|j| rotation(i, j) * parts[j][row].mean()[0]);
            estimates[row].mean()[i] - terms.sum::<f64>()
        }))
    };
    let extended = distance(run(ExtendedFilter::new(&whole).unwrap(), &series));
    let [first, second] = [1, 2].map(|order| distance(run(moving(&whole, order), &series)));
    assert!(5.0 * first < extended, "{first} against {extended}");
    assert!(3.0 * second < first, "{second} against {first}");
}
