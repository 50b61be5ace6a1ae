//! Where a series fails, the output stays finite and says so.

use asymptotic_filter::Trials;
use state_space::{Estimate, Series, Warning};

use crate::support::*;

#[track_caller]
fn assert_finite(estimates: &[Estimate]) {
    for estimate in estimates {
        let others = [estimate.error(0).unwrap(), estimate.log_likelihood()];
        let mut numbers = estimate
            .mean()
            .iter()
            .chain(estimate.covariance())
            .chain(&others);
        assert!(numbers.all(|number| number.is_finite()), "{estimate:?}");
        assert!(estimate.covariance()[0] >= 0.0);
    }
}

#[test]
fn a_warning_comes_no_later_than_the_first_row_that_is_far_out() {
    for text in [
        "x = 'normal(0, 2)' | x = 'normal(x/2 + 25*x/(1 + x^2) + 8*cos(1.2*k), sqrt(10))' \
         | y = 'normal(x^2/20, 1)'",
        "x = 'normal(0.1, 0.5)' | x = 'normal(0.9*x, 0.2)' | y = 'normal(x^2, 0.05)'",
        "x = 'normal(0, 1)' | x = 'normal(0.8*x, 1)' | y = 'normal(2*x/(1 + x^2), 0.3)'",
    ] {
        let model = model(text);
        for seed in 0..12 {
            let series = simulate(&model, 40, 1.0, seed);
            let expected = run(exact(&model, 1e-4), &series);
            for order in [1, 2, 3, 4, 8] {
                let found = run(moving(&model, order), &series);
                assert_finite(&found);
                let is_far = |(a, b): (&Estimate, &Estimate)| {
                    (a.mean()[0] - b.mean()[0]).abs() > b.sd(0) || b.sd(0) > 2.0 * a.sd(0)
                };
                let far = found.iter().zip(&expected).position(is_far);
                let warned = first_warning(&found).unwrap();
                assert!(
                    far.is_none_or(|far| warned <= far),
                    "{text}, {seed}, {order}"
                );
            }
        }
    }
}

#[test]
fn the_warning_names_the_order_that_was_kept_and_then_ends() {
    let model = model_at(SMOOTH, 0.1);
    let mut values = vec![Some(1.8); 30];
    values[5] = Some(-40.0);
    let found = run(moving(&model, 4), &Series::from_values(values));
    assert_finite(&found);
    assert_eq!(first_warning(&found), Some(5));
    assert!(matches!(
        found[5].warning(),
        Some(Warning::Diverged { order: 0..4 })
    ));
    assert!(found[5].error(0).unwrap() >= 0.9 * found[5].sd(0));
    assert!(found[29].warning().is_none() && found[29].error(0).unwrap() < 0.01);
}

#[test]
fn the_papers_filter_warns_on_every_row_that_is_far_out() {
    let model = papers_model("0.6*x^3");
    let trials = Trials::new(1, 3000, 0.05).unwrap();
    let (_, series) = trials.path(&mut fixed(&model, 0), 0).unwrap();
    let expected = run(moving(&model, 2), &series);
    for order in [1, 2, 4] {
        let found = run(fixed(&model, order), &series);
        assert_finite(&found);
        let pairs = found.iter().zip(&expected);
        let far = pairs.filter(|(a, b)| (a.mean()[0] - b.mean()[0]).abs() > 1.5 * b.sd(0));
        let far: Vec<_> = far.map(|(found, _)| found.warning()).collect();
        assert!(!far.is_empty() && far.iter().all(Option::is_some));
    }
}

/// A target that starts at (`east`, 3) and moves south across the axis, seen from the origin.
fn radar(east: f64, bearing_law: &str) -> model_file::ModelFile {
    model(&format!(
        "a = 'normal({east}, 0.3)'; b = 'normal(3, 0.3)' \
         | a = 'normal(a, 0.2)'; b = 'normal(b - 0.6, 0.2)' \
         | range = 'normal(sqrt(a^2 + b^2), 0.2)'; bearing = '{bearing_law}(atan2(b, a), 0.03)'"
    ))
}

#[test]
fn range_and_bearing_are_taken_where_they_are_smooth() {
    for (east, law) in [(10.0, "normal"), (-10.0, "wrapped_normal")] {
        let model = radar(east, law);
        let series = simulate(&model, 8, 1.0, 1);
        let found = run(moving(&model, 3), &series);
        assert_eq!(first_warning(&found), None);
        assert_same(&found, &run(exact(&model, 1e-6), &series), 1e-5);
    }
}

#[test]
fn a_belief_that_reaches_the_jump_of_a_bearing_has_a_warning() {
    let model = radar(-10.0, "normal");
    let series = simulate(&radar(-10.0, "wrapped_normal"), 8, 1.0, 1);
    let found = run(moving(&model, 2), &series);
    assert_finite(&found);
    let warned = first_warning(&found).unwrap();
    assert!((2..=4).contains(&warned) && found[warned].mean()[1] > 0.0);
    let warning = found[warned].warning().unwrap();
    assert!(warning.to_string().contains("jump of an angle"));
}

#[test]
fn a_row_without_a_warning_is_near_its_error_where_terms_vanish_or_modes_hide() {
    for (text, readings) in [
        (
            "x = 'normal(0, 1)' | x = 'normal(x, 0.05)' | y = 'normal(x^5, 0.05)'",
            &[1.0][..],
        ),
        (
            "x = 'normal(0, 0.2)' | x = 'normal(x, 0.01)' | y = 'normal(x^5, 1)'",
            &[1.0, 1.0],
        ),
        (
            "x = 'normal(0, 0.3)' | x = 'normal(x^6, 0.1)' | y = 'normal(x, 1)'",
            &[0.0, 0.0],
        ),
        (
            "x = 'normal(0, 2)' | x = 'normal(x, 0.1)' | y = 'wrapped_normal(x, 0.1)'",
            &[1.0, 1.1, 1.0],
        ),
        // The mode at −2 is faint at first, and wins as the sensor's slope turns round.
        (
            "x = 'normal(3, 1)' | x = 'normal(x, 0.02)' | y = 'normal(x^2 + 0.05*k*x, 0.2)'",
            &[4.0, 3.9, 3.8, 3.7, 3.6, 3.5, 3.4, 3.3, 3.2, 3.1],
        ),
    ] {
        let (model, series) = (
            model(text),
            Series::from_values(readings.iter().map(|&y| Some(y))),
        );
        let expected = run(exact(&model, 1e-9), &series);
        for (found, expected) in run(moving(&model, 2), &series).iter().zip(&expected) {
            let gap = (found.mean()[0] - expected.mean()[0]).abs();
            assert!(
                found.warning().is_some() || gap <= 10.0 * found.error(0).unwrap() + 1e-9,
                "{text}: {gap} for {found:?}"
            );
        }
    }
}
