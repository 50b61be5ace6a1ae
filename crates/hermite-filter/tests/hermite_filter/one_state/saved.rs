//! Saving a belief, and going on from it.

use hermite_filter::HermiteFilter;
use state_space::{Filter, Row};

use super::{model, simulate};

#[test]
fn a_resumed_filter_equals_an_unbroken_one() {
    let cases = [
        ("normal(0.9*x, 0.5)", "poisson(exp(x))", 30),
        ("normal(0.9*x, 0.5)", "poisson(exp(x))", 1100),
        ("normal(x, 0)", "normal(x, 1)", 1100),
    ];
    for (transition, sensor, rows) in cases {
        let model = model("normal(0, 1)", transition, sensor);
        let (readings, mut unbroken) = (
            simulate(&model, rows + 1),
            HermiteFilter::new(&model).unwrap(),
        );
        for index in 0..rows {
            unbroken
                .step(&Row::new(index, &readings[index..=index]))
                .unwrap();
        }
        let (saved, mut resumed) = (
            unbroken.save().unwrap(),
            HermiteFilter::new(&model).unwrap(),
        );
        assert_eq!(saved.law().is_some(), rows > 1024);
        resumed.resume(&saved).unwrap();
        let last = Row::new(rows, &readings[rows..]);
        let (a, b) = (unbroken.step(&last).unwrap(), resumed.step(&last).unwrap());
        assert!(
            (a.mean()[0] - b.mean()[0]).abs() <= a.error(0).unwrap() + b.error(0).unwrap(),
            "{a:?} {b:?}"
        );
        assert!(b.warning().is_none() && (a.log_likelihood() - b.log_likelihood()).abs() < 1e-8);
    }
}
