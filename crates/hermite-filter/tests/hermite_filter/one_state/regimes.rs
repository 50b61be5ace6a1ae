//! Regimes beside the real state, and mixtures as its transition.

use hermite_filter::{HermiteFilter, HermiteSmoother};
use model_file::ModelFile;
use rand::SeedableRng;
use state_space::{Filter, Generator, Series, Smoother};

use super::dense::{Dense, even, normal};
use super::model;

const READINGS: [f64; 5] = [0.2, 1.9, 2.4, -0.3, 0.1];

fn switching(chain: &str, transition: &str, sensor: &str) -> ModelFile {
    let text = format!(
        "initial = {{ s = 'categorical([0.7, 0.3])', x = 'normal(0, 1)' }}
        transition = {{ s = '{chain}', x = '{transition}' }}
        observation.y = '{sensor}'"
    );
    text.parse().unwrap()
}

#[test]
fn a_regime_steers_the_state_and_the_state_steers_the_regime() {
    for slope in [0.0, 1.5] {
        let chain = format!("bernoulli(logistic(3*s - 2 + {slope}*x))");
        let model = switching(
            &chain,
            "normal(0.7*x + s, pick(s, 0.2, 0.6))",
            "normal(x + 0.3*s, pick(s, 0.4, 0.8))",
        );
        let dense = Dense {
            nodes: even(2, (-9.0, 10.0), 200),
            initial: &|(s, x)| [0.7, 0.3][s] * normal(x, 0.0, 1.0),
            transition: &|(s, x), (next_s, next)| {
                let up = 1.0 / (1.0 + (2.0 - 3.0 * s as f64 - slope * x).exp());
                [1.0 - up, up][next_s] * normal(next, 0.7 * x + s as f64, [0.2, 0.6][s])
            },
            likelihood: &|(s, x), y| normal(y, x + 0.3 * s as f64, [0.4, 0.8][s]),
        };
        dense.check(&model, &READINGS, 1e-11);
    }
}

/// Laplace steps take piecewise densities. Their kinks leave the plain filter only four digits.
#[test]
fn regimes_on_piecewise_densities() {
    let model = switching(
        "markov([[0.9, 0.1], [0.3, 0.7]])",
        "laplace(0.7*x + s, pick(s, 0.4, 0.6))",
        "normal(x, 0.5)",
    );
    let dense = Dense {
        nodes: even(2, (-5.0, 7.0), 500),
        initial: &|(s, x)| [0.7, 0.3][s] * normal(x, 0.0, 1.0),
        transition: &|(s, x), (next_s, next)| {
            let scale = [0.4, 0.6][s];
            [[0.9, 0.1], [0.3, 0.7]][s][next_s] * (-(next - 0.7 * x - s as f64).abs() / scale).exp()
                / (2.0 * scale)
        },
        likelihood: &|(_, x), y| normal(y, x, 0.5),
    };
    dense.check(&model, &READINGS[..3], 2e-4);
}

#[test]
fn a_level_that_jumps_now_and_then() {
    let dense = Dense {
        nodes: even(1, (-9.0, 9.0), 400),
        initial: &|(_, x)| normal(x, 0.0, 1.0),
        transition: &|(_, x), (_, next)| {
            0.9 * normal(next, x, 0.1) + 0.1 * normal(next, 0.5 * x, 1.5)
        },
        likelihood: &|(_, x), y| normal(y, x, 0.5),
    };
    let transition = "mixture([0.9, 0.1], [normal(x, 0.1), normal(0.5*x, 1.5)])";
    dense.check(
        &model("normal(0, 1)", transition, "normal(x, 0.5)"),
        &READINGS,
        1e-11,
    );
}

#[test]
fn a_regime_in_which_the_state_stays_where_it_is() {
    let dense = Dense {
        nodes: even(2, (-10.0, 10.0), 200),
        initial: &|(s, x)| [0.7, 0.3][s] * normal(x, 0.0, 1.0),
        transition: &|(s, x), (next_s, next)| {
            [0.8, 0.2][next_s] * [10.0 * f64::from(next == x), normal(next, x, 1.0)][s]
        },
        likelihood: &|(_, x), y| normal(y, x, 0.5),
    };
    dense.check(
        &switching(
            "bernoulli(0.2)",
            "normal(x, pick(s, 0, 1))",
            "normal(x, 0.5)",
        ),
        &READINGS,
        1e-11,
    );
}

#[test]
fn a_known_start_that_may_stay_keeps_an_atom() {
    let text = "initial = { x = '1', s = 'bernoulli(0.2)' }
        transition = { x = 'normal(x, pick(s, 0, 1))', s = 'bernoulli(0.2)' }
        observation.y = 'normal(x, 1)'";
    let model: ModelFile = text.parse().unwrap();
    let mut filter = HermiteFilter::new(model).unwrap();
    let estimates = filter
        .run(&Series::from_values([None, None, None]))
        .unwrap();
    assert!((estimates[2].sd(0).powi(2) - 0.4).abs() < 1e-9);
    let belief = filter.belief().unwrap();
    assert!((belief.quantile(0, 0.3).unwrap() - 1.0).abs() < 1e-12);
    // Of the mass, 0.32 has moved once and 0.04 twice.
    let below = 0.32 * numerics::normal::cdf(-1.0) + 0.04 * numerics::normal::cdf(-0.5_f64.sqrt());
    assert!(belief.quantile(0, below).unwrap().abs() < 1e-8);
}

#[test]
fn questions_mix_the_regimes() {
    let mut filter = HermiteFilter::new(switching(
        "markov([[1, 0], [0, 1]])",
        "normal(3*s, 1)",
        "normal(x, 1)",
    ))
    .unwrap();
    let estimates = filter.run(&Series::from_values([None, None])).unwrap();
    assert!((estimates[1].covariance()[1] - 0.63).abs() < 1e-9);
    let (belief, cdf) = (filter.belief().unwrap(), numerics::normal::cdf);
    assert!(
        (belief
            .quantile(1, 0.7 * cdf(1.2) + 0.3 * cdf(-1.8))
            .unwrap()
            - 1.2)
            .abs()
            < 1e-7
    );
    assert_eq!(
        [0.6, 0.8].map(|probability| belief.quantile(0, probability).unwrap()),
        [0.0, 1.0]
    );
    let product = belief.expectation(&mut |states, out| {
        (out.iter_mut().enumerate())
            .for_each(|(at, slot)| *slot = states.coordinate(0)[at] * states.coordinate(1)[at]);
    });
    assert!((product.unwrap() - 0.9).abs() < 1e-8);
}

#[test]
fn paths_have_the_smoothers_marginals() {
    const COUNT: usize = 4000;
    let model = switching(
        "markov([[0.9, 0.1], [0.3, 0.7]])",
        "normal(0.7*x + s, pick(s, 0.2, 0.6))",
        "normal(x, 0.5)",
    );
    let mut smoother = HermiteSmoother::new(model).unwrap();
    smoother.run(&Series::from_values(READINGS)).unwrap();
    let paths = smoother
        .draw_paths(COUNT, &mut Generator::seed_from_u64(1))
        .unwrap();
    for (position, estimate) in smoother.smoothed().unwrap().iter().enumerate() {
        let scores = |state| {
            paths
                .at(position)
                .coordinate(state)
                .iter()
                .map(move |x| (x - estimate.mean()[state]) / estimate.sd(state))
        };
        let limit = 4.0 * (COUNT as f64).sqrt();
        assert!(scores(0).sum::<f64>().abs() < limit && scores(1).sum::<f64>().abs() < limit);
        assert!(
            scores(1)
                .map(|score| score * score - 1.0)
                .sum::<f64>()
                .abs()
                < 1.5 * limit
        );
    }
}
