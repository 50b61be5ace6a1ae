//! The terms of the paper's series.

use asymptotic_filter::damp;
use kalman::KalmanFilter;
use kalman::matrix::KalmanBucyFilter;
use kalman::nalgebra::{DMatrix, DVector};
use state_space::Filter;

use crate::support::*;

#[test]
fn with_a_linear_perturbation_the_series_converges_to_the_kalman_bucy_filter() {
    let model = papers_model("0.2*x");
    let dt = 0.001;
    let series = simulate(&model, 3000, dt, 1);
    let sampled = run(KalmanFilter::new(&model).unwrap(), &series);
    let at_order = |order| run(fixed(&model, order).with_gain(1.0).unwrap(), &series);
    let distances = [0, 1, 2, 4, 8, 12].map(|order| gaps(&at_order(order), &sampled)[0]);
    assert!(distances.is_sorted_by(|a, b| *b < 0.3 * a), "{distances:?}");
    assert!(distances[0] > 1e-2 && distances[5] < 1e-9, "{distances:?}");

    // The filter in continuous time differs from that of the sampled path by a multiple of dt.
    let matrix = |value| DMatrix::from_element(1, 1, value);
    let vector = |value| DVector::from_element(1, value);
    let [slope, diffusion, gain, noise] = [-0.4, 0.5, 1.2, 0.09].map(matrix);
    let (mean, variance) = (vector(0.0), matrix(0.0));
    let mut bucy =
        KalmanBucyFilter::new(mean, variance, &slope, &diffusion, &gain, &noise).unwrap();
    for (row, found) in series.rows().zip(at_order(6)).skip(1) {
        let increment = vector(row.observations()[0].unwrap());
        bucy.step(&increment, dt).unwrap();
        assert_near(found.mean()[0], bucy.mean()[0], 2.0 * dt);
        assert_near(found.covariance()[0], bucy.covariance()[0], dt);
    }
}

#[test]
fn the_error_falls_as_the_perturbation_to_the_order_plus_one() {
    for perturbation in ["x^2", "x^3", "(x^5/4 - x^4 + x^2*cos(k))"] {
        let text = format!(
            "x = 'normal(0.2, 0.4)' | x = 'normal(0.1 + 0.7*x, 0.3)' \
             | y = 'normal(1 + x + ε*{perturbation}, 0.5)'"
        );
        let series = with_gaps(&simulate(&model_at(&text, 0.0), 30, 1.0, 2));
        let [coarse, fine] = [0.004, 0.002].map(|size| {
            let model = model_at(&text, size);
            let expected = run(exact(&model, 1e-13), &series);
            [0, 1, 2, 3].map(|order| gaps(&run(fixed(&model, order), &series), &expected))
        });
        for (order, (coarse, fine)) in coarse.iter().zip(&fine).enumerate() {
            for (coarse, fine) in coarse.iter().zip(fine) {
                assert_near((coarse / fine).log2(), order as f64 + 1.0, 0.25);
            }
        }
    }
}

#[test]
fn each_term_is_a_power_of_the_perturbation_whatever_the_order() {
    let (single, double) = (papers_model("0.1*x^3"), papers_model("0.2*x^3"));
    let series = simulate(&single, 200, 0.01, 3);
    let (mut low, mut high) = (fixed(&single, 3), fixed(&double, 6));
    assert!(low.terms().is_empty());
    low.run(&series).unwrap();
    high.run(&series).unwrap();
    assert_eq!((low.terms().len(), high.terms().len()), (4, 7));
    for (power, (low, high)) in (0..).zip(low.terms().iter().zip(high.terms())) {
        assert_near(high / low, 2_f64.powi(power), 1e-9);
    }
}

#[test]
fn damping_clips_each_term_by_the_damped_one_before() {
    let damped = |terms: &[f64], damping| damp(terms, damping).collect::<Vec<_>>();
    assert_eq!(damped(&[-4.0, 9.0, -9.0, 0.1], 0.5), [-4.0, 2.0, -1.0, 0.1]);
    assert_eq!(damped(&[0.0, 1.0, 2.0], 0.5), [0.0; 3]);
    assert_eq!(damped(&[0.0, 1.0, 2.0], f64::INFINITY), [0.0, 1.0, 2.0]);
    assert_eq!(damped(&[3.0, 1.0], 0.0), [3.0, 0.0]);

    let model = papers_model("0.2*x^3");
    let mut filter = fixed(&model, 3).with_damping(0.05).unwrap();
    let mut clipped_rows = 0;
    for row in simulate(&model, 500, 0.01, 4).rows() {
        let mean = filter.step(&row).unwrap().mean()[0];
        let terms = damped(filter.terms(), 0.05);
        assert_near(mean, terms.iter().sum(), 1e-15);
        clipped_rows += usize::from(terms != filter.terms());
    }
    assert!(clipped_rows > 100);
}
