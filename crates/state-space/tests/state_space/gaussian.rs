use std::f64::consts::PI;

use numerics::normal::{cdf, pdf};
use state_space::{Belief, ErrorKind, Estimate, Gaussian, Result};

fn gaussian(mean: &[f64], covariance: &[f64]) -> Gaussian {
    let mut estimate = Estimate::new(mean.len());
    estimate.moments_mut().0.copy_from_slice(mean);
    estimate.moments_mut().1.copy_from_slice(covariance);
    Gaussian::new(estimate)
}

fn standard(n: usize) -> Gaussian {
    let identity: Vec<f64> = (0..n * n).map(|at| f64::from(at % (n + 1) == 0)).collect();
    gaussian(&vec![0.0; n], &identity)
}

fn expect(belief: &Gaussian, function: impl Fn(&[f64]) -> f64) -> Result<f64> {
    let mut state = belief.estimate().mean().to_vec();
    belief.expectation(&mut |states, out| {
        for (at, value) in out.iter_mut().enumerate() {
            (0..state.len()).for_each(|i| state[i] = states.coordinate(i)[at]);
            *value = function(&state);
        }
    })
}

#[track_caller]
fn assert_near(found: Result<f64>, expected: f64, tolerance: f64) {
    let found = found.unwrap();
    assert!(
        (found - expected).abs() <= tolerance,
        "{found} is not {expected}"
    );
}

#[test]
fn quantiles_and_densities_are_those_of_the_marginals() {
    let belief = gaussian(&[1.0, 5.0], &[4.0, 0.0, 0.0, 0.0]);
    assert_near(
        belief.quantile(0, 0.975),
        1.0 + 2.0 * 1.959_963_984_540_054,
        1e-14,
    );
    assert_eq!(belief.quantile(1, 0.01), Ok(5.0));
    assert!(belief.quantile(0, 1.0).is_err() && belief.quantile(2, 0.5).is_err());
    let mut out = [0.0];
    belief.density(0, &[3.0], &mut out).unwrap();
    assert_near(Ok(out[0]), (-0.5_f64).exp() / (8.0 * PI).sqrt(), 1e-16);
    let error = belief.density(1, &[5.0], &mut out).unwrap_err();
    assert!(matches!(error.kind(), ErrorKind::DoesNotExist { .. }));
}

#[test]
fn kinks_and_jumps_are_found_wherever_they_are() {
    let belief = standard(1);
    for step in 0..1000 {
        let at = -5.0 + 0.01 * f64::from(step);
        assert_near(
            expect(&belief, |x| (x[0] - at).max(0.0)),
            pdf(at) - at * cdf(-at),
            1e-9,
        );
        assert_near(expect(&belief, |x| f64::from(x[0] < at)), cdf(at), 1e-8);
    }
}

#[test]
fn functions_of_several_states_match_closed_forms() {
    let pair = gaussian(&[0.0; 2], &[1.0, 0.5, 0.5, 1.0]);
    assert_near(expect(&pair, |x| x[0].max(x[1])), (0.5 / PI).sqrt(), 1e-8);
    assert_near(
        expect(&pair, |x| f64::from(x[0] > 0.0 && x[1] > 0.0)),
        1.0 / 3.0,
        1e-7,
    );
    let many = standard(12);
    assert_near(expect(&many, |x| x[3].hypot(x[7])), (PI / 2.0).sqrt(), 1e-8);
    let length = |x: &[f64]| (x[0] * x[0] + x[1] * x[1] + x[2] * x[2]).sqrt();
    assert_near(expect(&many, length), (8.0 / PI).sqrt(), 1e-6);
    assert_near(
        expect(&many, |x| x.iter().sum::<f64>().abs()),
        (24.0 / PI).sqrt(),
        1e-8,
    );
    assert_near(expect(&many, |x| x.iter().map(|x| x * x).sum()), 12.0, 1e-7);
    assert_near(
        expect(&standard(4), |x| x.iter().map(|x| x * x).product()),
        1.0,
        1e-8,
    );
    let rough = expect(&standard(5), |x| x.iter().map(|x| x.abs()).sum()).unwrap_err();
    assert!(matches!(rough.kind(), ErrorKind::NoConvergence { .. }));
}

#[test]
fn singular_and_distant_beliefs_are_integrated() {
    let line = gaussian(&[7.0, 3.0], &[1.0, -1.0, -1.0, 1.0]);
    assert_near(expect(&line, |x| x[0] * x[1]), 20.0, 1e-10);
    assert_eq!(expect(&gaussian(&[2.0], &[0.0]), |x| x[0].powi(3)), Ok(8.0));
    let distant = gaussian(&[1e7], &[1e-4]);
    assert_near(
        expect(&distant, |x| (x[0] - 1e7).abs()),
        0.01 * (2.0 / PI).sqrt(),
        1e-8,
    );
    assert_near(
        expect(&standard(1), |x| (10.0 * x[0] - 50.0).exp()),
        1.0,
        1e-9,
    );
}

#[test]
fn what_does_not_exist_is_refused() {
    let belief = gaussian(&[1.0], &[1.0]);
    let absent: [fn(&[f64]) -> f64; 4] = [
        |x| 1.0 / x[0],
        |x| x[0].powi(-2),
        |x| (x[0] * x[0]).exp(),
        |x| x[0].tan(),
    ];
    for function in absent {
        let error = expect(&belief, function).unwrap_err();
        assert!(
            matches!(error.kind(), ErrorKind::DoesNotExist { .. }),
            "{error}"
        );
    }
    assert!(expect(&standard(2), |x| x[0] / x[1]).is_err());
    match expect(&belief, |x| x[0].sqrt()).unwrap_err().kind() {
        ErrorKind::Undefined { share } => assert!((share - cdf(-1.0)).abs() < 1e-6),
        other => panic!("{other}"),
    }
    assert_near(
        expect(&gaussian(&[7.0], &[1.0]), |x| x[0].sqrt().powi(2)),
        7.0,
        1e-9,
    );
    let log_abs = -0.5 * (0.577_215_664_901_532_9 + 2_f64.ln());
    assert_near(expect(&standard(1), |x| x[0].abs().ln()), log_abs, 1e-9);
}
