//! Bad input names its row and cause, and costs nothing that came before.

use hermite_filter::HermiteFilter;
use model_file::ModelFile;
use state_space::{ErrorKind, Filter, Row, Warning};

use super::model;

/// The error for `bad` in the second row, after which `good` must give what it would have anyway.
fn refusal(model: &ModelFile, good: f64, bad: f64) -> ErrorKind {
    let [mut filter, mut spared] = [(); 2].map(|()| HermiteFilter::new(model).unwrap());
    for filter in [&mut filter, &mut spared] {
        filter.step(&Row::new(0, &[Some(good)])).unwrap();
    }
    let error = filter.step(&Row::new(1, &[Some(bad)])).unwrap_err();
    assert_eq!(error.row(), Some(1));
    let [mean, expected] = [&mut filter, &mut spared]
        .map(|filter| filter.step(&Row::new(1, &[Some(good)])).unwrap().mean()[0]);
    assert!((mean - expected).abs() < 1e-8);
    error.kind().clone()
}

#[test]
fn a_refused_row_leaves_the_belief_as_it_was() {
    let bounded = model("uniform(0, 1)", "uniform(x, x + 1)", "uniform(x, x + 1)");
    assert_eq!(
        refusal(&bounded, 1.2, 9.0),
        ErrorKind::ImpossibleObservation
    );
    let counts = model("normal(0, 1)", "normal(x, 1)", "poisson(exp(x))");
    for bad in [-1.0, 2.5, f64::INFINITY, f64::NAN] {
        let kind = refusal(&counts, 2.0, bad);
        assert!(matches!(kind, ErrorKind::BadObservation { .. }), "{kind}");
    }
}

#[test]
fn a_formula_may_be_undefined_only_on_less_than_the_tolerance() {
    let first_step = |mean: f64| {
        let start = format!("normal({mean}, 1)");
        let mut filter = HermiteFilter::new(model(&start, "x", "normal(sqrt(x), 1)")).unwrap();
        filter.step(&Row::new(0, &[Some(2.0)])).map(drop)
    };
    assert_eq!(first_step(7.0), Ok(()));
    let error = first_step(2.0).unwrap_err();
    assert!(error.entry().is_some() && error.row() == Some(0));
    // Φ(−2)
    let is_right = |share: f64| (share - 0.022_750_132).abs() < 1e-6;
    assert!(matches!(error.kind(), ErrorKind::Undefined { share } if is_right(*share)));
}

#[test]
fn a_tolerance_out_of_range_is_refused() {
    for tolerance in [0.0, -1.0, 1e-20, 0.5, f64::NAN] {
        let filter = HermiteFilter::new(model("0", "normal(x, 1)", "normal(x, 1)")).unwrap();
        assert!(filter.with_tolerance(tolerance).is_err());
    }
}

#[test]
fn a_mean_that_does_not_exist_is_not_given() {
    let mut filter = HermiteFilter::new(model("0", "cauchy(x, 1)", "normal(x, 1)")).unwrap();
    filter.step(&Row::new(0, &[None])).unwrap();
    let estimate = filter.step(&Row::new(1, &[None])).unwrap();
    assert!(!estimate.has_mean(0));
    assert!(matches!(
        estimate.warning(),
        Some(Warning::MomentDoesNotExist { .. })
    ));
}
