//! Quantiles, densities and expectations, against closed forms.

use state_space::{Belief, ErrorKind, Filter, Row, Series, Smoother};

use super::one_state::normal;
use super::smoother;

const TRACK: &str = r#"initial = { x = "normal(0, 2)", v = "normal(1, 1)" }
    transition = { x = "x + v", v = "normal(v, 0.4)" }
    observation.y = "normal(x, 0.7)""#;

fn expect(belief: &dyn Belief, function: impl Fn(f64, f64) -> f64) -> state_space::Result<f64> {
    belief.expectation(&mut |states, out| {
        let pairs = states.coordinate(0).iter().zip(states.coordinate(1));
        out.iter_mut()
            .zip(pairs)
            .for_each(|(out, (&x, &v))| *out = function(x, v));
    })
}

#[track_caller]
fn assert_close(value: f64, exact: f64) {
    assert!((value - exact).abs() < 1e-7, "{value} against {exact}");
}

/// The moments themselves are checked elsewhere.
fn assert_gaussian(belief: &dyn Belief) {
    let estimate = belief.estimate();
    for state in 0..2 {
        let (mean, sd, mut density) = (estimate.mean()[state], estimate.sd(state), [0.0]);
        assert_close(
            belief.quantile(state, 0.975).unwrap(),
            mean + 1.959_963_984_540_054 * sd,
        );
        belief.density(state, &[mean - sd], &mut density).unwrap();
        assert_close(density[0], normal(mean - sd, mean, sd));
    }
    let (&[x, v], sd) = (estimate.mean(), estimate.sd(0)) else {
        panic!("two states")
    };
    assert_close(
        expect(belief, |x, v| x * v).unwrap(),
        x * v + estimate.covariance()[1],
    );
    assert_close(
        expect(belief, |at, _| (at - x).max(0.0)).unwrap(),
        sd * normal(0.0, 0.0, 1.0),
    );
}

#[test]
fn filtered_predicted_and_smoothed_beliefs_of_a_linear_model_are_gaussian() {
    let mut smoother = smoother(TRACK, 1e-8);
    smoother.run(&Series::from_values([0.3, 1.1, 2.9])).unwrap();
    assert_gaussian(&*smoother.belief().unwrap());
    assert_gaussian(&*smoother.predict(&Row::new(3, &[None])).unwrap());
    smoother
        .smooth(&mut |_, belief| {
            assert_gaussian(belief);
            Ok(())
        })
        .unwrap();
}

#[test]
fn a_belief_with_edges() {
    let text = r#"initial = { x = "uniform(0, 1)", v = "exponential(2)" }
        transition = { x = "x + v", v = "normal(v, 0.4)" }
        observation.y = "uniform(x - 0.5, x + 0.5)""#;
    let (mut smoother, mut density) = (smoother(text, 1e-8), [0.0; 2]);
    smoother.step(&Row::new(0, &[Some(0.9)])).unwrap();
    let belief = smoother.belief().unwrap();
    assert_close(belief.quantile(0, 0.25).unwrap(), 0.55);
    assert_close(belief.quantile(1, 0.5).unwrap(), 2_f64.ln() / 2.0);
    belief.density(0, &[0.39, 0.41], &mut density).unwrap();
    assert_close(density[0], 0.0);
    assert_close(density[1], 1.0 / 0.6);
    assert_close(expect(&*belief, |x, v| x * v).unwrap(), 0.7 * 0.5);
}

#[test]
fn questions_without_an_answer_are_errors() {
    let mut smoother = smoother(&TRACK.replace("normal(1, 1)", "1"), 1e-6);
    smoother.step(&Row::new(0, &[Some(0.3)])).unwrap();
    let belief = smoother.belief().unwrap();
    let kind = |result: state_space::Result<f64>| result.unwrap_err().kind().clone();
    assert!(matches!(
        kind(belief.quantile(0, 1.0)),
        ErrorKind::BadOption { .. }
    ));
    assert!(matches!(
        kind(belief.quantile(2, 0.5)),
        ErrorKind::BadOption { .. }
    ));
    assert!(matches!(
        kind(expect(&*belief, |x, _| x.ln())),
        ErrorKind::Undefined { .. }
    ));
    for function in [|x: f64, _| 1.0 / (x * x), |x: f64, _| (2.0 * x * x).exp()] {
        assert!(matches!(
            kind(expect(&*belief, function)),
            ErrorKind::NoConvergence { .. }
        ));
    }
    assert_eq!(belief.quantile(1, 0.3), Ok(1.0));
    let error = belief.density(1, &[1.0], &mut [0.0]).unwrap_err();
    assert!(matches!(error.kind(), ErrorKind::DoesNotExist { .. }));
}

/// The position has no noise of its own, so a path must keep x′ = x + v exactly.
#[test]
fn paths_follow_the_dynamics_and_have_the_smoothed_moments() {
    use rand::SeedableRng;
    use state_space::{Filter, Smoother};

    let text = r#"initial = { x = "normal(0, 1)", v = "uniform(-1, 1)" }
        transition = { x = "x + v", v = "normal(0.8*v - 0.3*sin(x), 0.4)" }
        observation.y = "normal(x, 0.7)""#;
    let mut smoother = super::smoother(text, 1e-2);
    smoother
        .run(&state_space::Series::from_values([0.3, 1.0, 1.1, 0.2]))
        .unwrap();
    let count = 4000;
    let paths = smoother
        .draw_paths(count, &mut state_space::Generator::seed_from_u64(2))
        .unwrap();
    for (row, estimate) in smoother.smoothed().unwrap().iter().enumerate() {
        for state in 0..2 {
            let scores = || {
                paths
                    .at(row)
                    .coordinate(state)
                    .iter()
                    .map(|x| (x - estimate.mean()[state]) / estimate.sd(state))
            };
            assert!((scores().sum::<f64>() / count as f64).abs() < 0.06);
            assert!((scores().map(|z| z * z).sum::<f64>() / count as f64 - 1.0).abs() < 0.09);
        }
    }
    let [x, v, next] =
        [(1, 0), (1, 1), (2, 0)].map(|(row, state)| paths.at(row).coordinate(state)[7]);
    assert!((x + v - next).abs() < 1e-14);
}
