//! Densities, quantiles, expectations, characteristic functions and predictions.

use state_space::{Belief, Filter, Row, Series, States};

use crate::support::*;

/// The largest gap between two beliefs' densities, quantiles and expectations of a cosine.
fn distance(found: &dyn Belief, expected: &dyn Belief) -> f64 {
    let states = expected.estimate().mean().len();
    let answers = |belief: &dyn Belief| {
        let mut answers = Vec::new();
        for state in 0..states {
            let (mean, sd) = (expected.estimate().mean(), expected.estimate().sd(state));
            let points = [-2.0, -1.0, 0.0, 0.7, 2.5].map(|z| mean[state] + z * sd);
            let mut densities = [0.0; 5];
            belief.density(state, &points, &mut densities).unwrap();
            answers.extend(densities.map(|density| density * sd));
            answers.extend([0.05, 0.5, 0.9].map(|p| belief.quantile(state, p).unwrap() / sd));
        }
        let mut wave = |at: States<'_>, out: &mut [f64]| {
            for (k, out) in out.iter_mut().enumerate() {
                let phase: f64 = (0..states).map(|state| at.coordinate(state)[k]).sum();
                *out = (8.0 * phase).cos();
            }
        };
        answers.push(belief.expectation(&mut wave).unwrap());
        answers
    };
    let pairs = answers(found).into_iter().zip(answers(expected));
    pairs.map(|(a, b)| (a - b).abs()).fold(0.0, f64::max)
}

/// Each filter's belief, and its prediction, must be ten times nearer the exact one than the last's.
#[track_caller]
fn assert_approach(filters: [impl Filter; 3], mut expected: impl Filter, series: &Series) {
    expected.run(series).unwrap();
    let next = Row::new(series.len(), series.row(0).observations());
    let distances = filters.map(|mut filter| {
        filter.run(series).unwrap();
        let now = distance(&*filter.belief().unwrap(), &*expected.belief().unwrap());
        let later = filter.predict(&next).unwrap();
        now.max(distance(&*later, &*expected.predict(&next).unwrap()))
    });
    assert!(distances.is_sorted_by(|a, b| *b < 0.1 * a), "{distances:?}");
}

#[test]
fn beliefs_near_the_exact_ones_as_the_order_rises() {
    let two_states = "a = 'normal(1, ε)'; b = 'normal(0.5, ε)' \
        | a = 'normal(0.4 + a/2 + 0.3*sin(2*b), ε)'; b = 'normal(0.2 + 0.4*a*b, ε)' \
        | y = 'normal(exp(a/2) + b, ε)'";
    for text in [SMOOTH, two_states] {
        let model = model_at(text, 0.07);
        let filters = [0, 2, 4].map(|order| moving(&model, order));
        assert_approach(filters, exact(&model, 1e-8), &simulate(&model, 4, 1.0, 1));
    }
}

#[test]
fn so_do_those_of_the_papers_filter() {
    let model =
        model("x = 'normal(0, 0.4)' | x = 'normal(0.7*x, 0.3)' | y = 'normal(x + x^3/50, 0.5)'");
    let filters = [0, 2, 4].map(|order| fixed(&model, order));
    assert_approach(filters, exact(&model, 1e-10), &simulate(&model, 6, 1.0, 2));
}

#[test]
fn the_characteristic_function_is_the_transform_of_the_density() {
    let model = papers_model("0.2*x^3");
    let series = simulate(&model, 300, 0.01, 3);
    let (mut papers, mut ours) = (fixed(&model, 2), moving(&model, 3));
    assert!(papers.marginal().is_none() && ours.marginal(0).is_none());
    let means = [papers.run(&series), ours.run(&series)].map(|run| run.unwrap()[299].mean()[0]);
    for (law, mean) in [papers.marginal(), ours.marginal(0)].into_iter().zip(means) {
        let law = law.unwrap();
        let integral = |function: &dyn Fn(f64) -> f64| -> f64 {
            let grid = (-500..500).map(|step| 0.01 * f64::from(step));
            grid.map(|x| 0.01 * function(x) * law.density(x).unwrap())
                .sum()
        };
        assert_near(integral(&|x| x), mean, 1e-12);
        assert_near(integral(&|_| 1.0), 1.0, 1e-12);
        for frequency in [0.0, -1.5, 6.0] {
            let found = law.characteristic_function(frequency);
            assert_near(found.re, integral(&|x| (frequency * x).cos()), 1e-12);
            assert_near(found.im, integral(&|x| (frequency * x).sin()), 1e-12);
        }
    }
}

#[test]
fn neither_a_prediction_nor_an_earlier_series_leaves_a_trace() {
    let model = papers_model("0.2*x^3");
    let series = simulate(&model, 20, 0.1, 4);
    let filters: [&mut dyn Filter; 2] = [&mut moving(&model, 3), &mut fixed(&model, 3)];
    for filter in filters {
        let expected = filter.run(&series).unwrap();
        filter.reset();
        assert!(filter.belief().is_none());
        for (row, expected) in series.rows().zip(&expected) {
            filter.predict(&row).unwrap();
            assert_eq!(filter.step(&row).unwrap(), expected);
        }
    }
}
