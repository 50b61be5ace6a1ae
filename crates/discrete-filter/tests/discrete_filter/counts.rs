use discrete_filter::DiscreteSmoother;
use rand::SeedableRng;
use state_space::{Filter, Generator, Series, Smoother};

use crate::{assert_near, assert_resumes, filter, run, total};

const BRANCHING: &str = r#"initial.n = "poisson(5)"
    transition.n = "poisson(0.9*n + 2)"
    observation.y = "binomial(n, 0.6)""#;

#[test]
fn what_a_binomial_misses_of_a_poisson_count_is_poisson_even_far_in_the_tail() {
    for seen in [0.0, 4.0, 900.0] {
        let estimate = &run(filter(BRANCHING), &[seen])[0][0];
        let ln_factorial: f64 = (1..=seen as u32).map(|k| f64::from(k).ln()).sum();
        assert_near(estimate.mean()[0], seen + 2.0, estimate.error(0).unwrap());
        assert_near(estimate.sd(0), 2_f64.sqrt(), 1e-10);
        assert_near(
            estimate.log_likelihood(),
            seen * 3_f64.ln() - 3.0 - ln_factorial,
            1e-9,
        );
    }
}

#[test]
fn the_smoother_and_its_paths_match_a_closed_form() {
    // Each of the unseen first count leaves a Poisson number of seen young, with the mean 0.54.
    let [filtered, smoothed] = run(filter(BRANCHING), &[f64::NAN, 0.0]);
    let mean = 5.0 * (-0.54_f64).exp();
    assert_near(smoothed[0].mean()[0], mean, 1e-12);
    assert_near(total(&filtered), mean - 5.0 - 1.2, 1e-12);

    let mut smoother = DiscreteSmoother::new(filter(BRANCHING));
    smoother
        .run(&Series::from_values([None, Some(0.0)]))
        .unwrap();
    let paths = smoother
        .draw_paths(20_000, &mut Generator::seed_from_u64(1))
        .unwrap();
    let [first, second] = [0, 1].map(|row| paths.at(row).coordinate(0));
    let covariance = first
        .iter()
        .zip(second)
        .map(|(a, b)| (a - mean) * b)
        .sum::<f64>()
        / 20_000.0;
    assert_near(covariance, 0.36 * mean, 0.12);
    assert_eq!(smoother.belief().unwrap().quantile(0, 0.01).unwrap(), 0.0);
    assert_resumes(BRANCHING, &[3.0, 5.0, 4.0, 9.0]);
}

#[test]
fn a_reading_that_needs_a_cut_tail_is_warned_of() {
    let text = r#"initial.n = "poisson(5)"
        transition.n = "n"
        observation.y = "normal(n, 1)""#;
    let [filtered, smoothed] = run(filter(text), &[f64::NAN, 400.0]);
    assert!(
        filtered[0].warning().is_none()
            && filtered[1].warning().is_some()
            && smoothed[0].warning().is_some()
    );
}
