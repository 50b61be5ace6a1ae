//! Quantiles, densities and expectations, against closed forms.

use std::f64::consts::TAU;

use hermite_filter::{HermiteFilter, HermiteSmoother};
use numerics::normal;
use state_space::{Belief, ErrorKind, Filter, Law, Result, Row, Series, Smoother};

use super::{model, simulated_series};

fn expect(belief: &dyn Belief, function: impl Fn(f64) -> f64) -> Result<f64> {
    belief.expectation(&mut |states, out| {
        for (slot, &x) in out.iter_mut().zip(states.coordinate(0)) {
            *slot = function(x);
        }
    })
}

/// Checks a belief against the normal law with its own moments, which other tests vouch for.
fn check_normal(belief: &dyn Belief) {
    let (mean, sd) = (belief.estimate().mean()[0], belief.estimate().sd(0));
    for probability in [1e-6, 0.003, 0.05, 0.5, 0.9, 0.9999] {
        let score = (belief.quantile(0, probability).unwrap() - mean) / sd;
        let miss = score - normal::quantile(probability);
        assert!(miss.abs() < 1e-7, "{probability}: {miss:e}");
    }
    let (scores, mut densities) = ([-4.0, 0.0, 1.3], [0.0; 3]);
    let points = scores.map(|z| mean + z * sd);
    belief.density(0, &points, &mut densities).unwrap();
    for (z, density) in scores.into_iter().zip(densities) {
        assert!((density * sd * TAU.sqrt() / (-0.5 * z * z).exp() - 1.0).abs() < 1e-6);
    }
    type Function = fn(f64) -> f64;
    let cases: [(Function, f64); 6] = [
        (|z| z.powi(4), 3.0),
        (|z| (2.0 * z).exp(), 2_f64.exp()),
        (|z| (3.0 * z).cos(), (-4.5_f64).exp()),
        (f64::abs, 2.0 / TAU.sqrt()),
        (|z| f64::from(z.abs() < 1.0), 0.682_689_492_137_086),
        (|z| f64::from(z > 3.0), 1.349_898_031_630_09e-3),
    ];
    for (case, (function, exact)) in cases.into_iter().enumerate() {
        let miss = expect(belief, |x| function((x - mean) / sd)).unwrap() - exact;
        assert!(miss.abs() < 1e-7 * exact.max(1.0), "case {case}: {miss:e}");
    }
}

#[test]
fn filtered_predicted_and_smoothed_beliefs_are_whole() {
    let model = model("normal(1, 5)", "normal(0.9*x, 0.3)", "normal(x, 2)");
    let mut smoother = HermiteSmoother::new(&model).unwrap();
    for row in simulated_series(&model, 6).rows() {
        check_normal(&*smoother.predict(&row).unwrap());
        smoother.step(&row).unwrap();
        check_normal(&*smoother.belief().unwrap());
    }
    let mut visit = |_, belief: &dyn Belief| {
        check_normal(belief);
        Ok(())
    };
    smoother.smooth(&mut visit).unwrap();
}

#[test]
fn a_constant_rate_has_its_conjugate_gamma_law() {
    let mut filter = HermiteFilter::new(model("gamma(2, 1)", "x", "poisson(x)")).unwrap();
    filter.run(&Series::from_values([3.0, 0.0, 4.0])).unwrap();
    let (belief, exact) = (filter.belief().unwrap(), Law::Gamma.with(&[9.0, 4.0]));
    for probability in [0.001, 0.3, 0.99] {
        let reached = exact
            .as_ref()
            .unwrap()
            .cdf(belief.quantile(0, probability).unwrap());
        assert!((reached - probability).abs() < 1e-9);
    }
    assert!((expect(&*belief, f64::recip).unwrap() - 0.5).abs() < 1e-8);
}

#[test]
fn every_row_of_a_hard_model_answers_and_agrees_with_its_estimate() {
    let models = [
        ("normal(0.8*x + sin(x), 0.6)", "cauchy(x, 0.3)"),
        ("normal(x/2 + 25*x/(1 + x^2), 3)", "normal(x^2/20, 1)"),
        ("normal(clamp(x, -2, 2), 1)", "normal(clamp(x, -2, 2)^3, 1)"),
        ("student_t(3, 0.9*x, 0.4)", "normal(x, 0.7)"),
        ("normal(x, 0.01 + 3*max(sin(2*k), 0))", "normal(x, 0.2)"),
    ];
    let mut visit = |row, belief: &dyn Belief| {
        let (mean, sd) = (belief.estimate().mean()[0], belief.estimate().sd(0));
        let variance = expect(belief, |x| ((x - mean) / sd).powi(2))?;
        let quantile = belief.quantile(0, 0.2)?;
        let below = expect(belief, |x| f64::from(x < quantile))?;
        let miss = (variance - 1.0).abs() + (below - 0.2).abs();
        assert!(miss < 1e-7, "row {row}: {variance}, {below}");
        Ok(())
    };
    for (transition, observation) in models {
        let model = model("normal(0, 1)", transition, observation);
        let mut smoother = HermiteSmoother::new(&model).unwrap();
        for row in simulated_series(&model, 12).rows() {
            smoother.step(&row).unwrap();
            visit(row.index(), &*smoother.belief().unwrap()).expect(transition);
        }
        smoother.smooth(&mut visit).expect(transition);
    }
}

#[test]
fn a_question_without_an_answer_is_refused() {
    let mut filter = HermiteFilter::new(model("normal(0, 1)", "x", "normal(x, 1)")).unwrap();
    filter.step(&Row::new(0, &[None])).unwrap();
    let belief = filter.belief().unwrap();
    for probability in [0.0, 1.0, -0.5, f64::NAN] {
        let error = belief.quantile(0, probability).unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::BadOption { .. }));
    }
    let functions: [fn(f64) -> f64; 3] = [
        |x| (x * x).exp(),
        |x| (1e-3 * x.powi(4)).exp(),
        |x| x.powi(-2),
    ];
    for function in functions {
        let error = expect(&*belief, function).unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::DoesNotExist { .. }));
    }
    let error = expect(&*belief, f64::ln).unwrap_err();
    assert!(matches!(error.kind(), ErrorKind::Undefined { .. }));
}
