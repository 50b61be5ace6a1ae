//! Exact sensors, singular noise, and particles that cannot keep up.

use particle::{ParticleFilter, ParticleSmoother, Proposal};
use state_space::builder::{linear, of_state};
use state_space::{Estimate, Filter, Form, Law, ModelBuilder, Row, Series, Smoother, Warning};

use crate::reference::{autoregression, normal, simulate};

fn has_collapsed(estimate: &Estimate) -> bool {
    matches!(estimate.warning(), Some(Warning::Collapse { .. }))
}

#[test]
fn an_exact_sensor_is_met_by_conditioning() {
    let model = ModelBuilder::new(["p", "v"])
        .initial("p", Law::Normal, (0.0, 3.0))
        .initial("v", Law::Normal, (1.0, 1.0))
        .transition(
            "p, v",
            Form::JointNormal,
            (linear([[1.0, 1.0], [0.0, 1.0]]), [[0.1, 0.15], [0.15, 0.3]]),
        )
        .observation("y", Form::Exact, linear([[1.0, 0.0]]))
        .build()
        .unwrap();
    let estimates = ParticleFilter::new(model)
        .run(&Series::from_values([0.5, 2.0]))
        .unwrap();
    assert!((estimates[0].log_likelihood() - normal(0.5, 3.0).ln()).abs() < 1e-12);
    let second = &estimates[1];
    assert!((second.mean()[0] - 2.0).abs() < 1e-14 && second.sd(0) < 1e-14);
    assert!((second.mean()[1] - (1.0 + 0.5 * 1.15 / 1.1)).abs() < 4.0 * second.error(1).unwrap());
    assert!((second.log_likelihood() - normal(0.5, 1.1_f64.sqrt()).ln()).abs() < 0.05);
    assert_eq!(second.warning(), None);
}

#[test]
fn a_point_mass_outweighs_any_density() {
    let model = autoregression(0.5, 1.0)
        .observation("y", Law::Normal, (0.0, of_state(|[x]| x.max(0.0))))
        .build()
        .unwrap();
    let estimate = ParticleFilter::new(model)
        .step(&Row::new(0, &[Some(0.0)]))
        .unwrap()
        .clone();
    assert!((estimate.mean()[0] + 2.0 * normal(0.0, 1.0)).abs() < 4.0 * estimate.error(0).unwrap());
    assert!((estimate.log_likelihood() - 0.5_f64.ln()).abs() < 0.05);
}

#[test]
fn singular_noise_conserves_its_total_in_filter_and_smoother() {
    let exchange = (
        linear([[0.75, 0.125], [0.25, 0.875]]),
        [[0.09, -0.09], [-0.09, 0.09]],
    );
    let model = ModelBuilder::new(["left", "right"])
        .initial("left", Form::Exact, 7.0)
        .initial("right", Form::Exact, 3.0)
        .transition("left, right", Form::JointNormal, exchange)
        .observation("y", Law::Normal, (linear([[1.0, 0.0]]), 0.5))
        .build()
        .unwrap();
    let mut smoother = ParticleSmoother::new(ParticleFilter::new(&model).with_particles(2000));
    let filtered = smoother.run(&simulate(&model, 12)).unwrap();
    for estimates in [filtered, smoother.smoothed().unwrap()] {
        assert_eq!(
            (
                estimates[0].mean(),
                estimates[0].sd(0),
                estimates[0].error(0)
            ),
            (&[7.0, 3.0][..], 0.0, Some(0.0))
        );
        for estimate in &estimates {
            assert!(
                (estimate.mean().iter().sum::<f64>() - 10.0).abs() < 1e-12
                    && estimate.warning().is_none()
            );
        }
    }
}

#[test]
fn weights_that_all_underflow_stay_finite_and_warn_unless_guided() {
    let model = autoregression(0.9, 1.0)
        .observation("y", Law::Normal, (linear([[1.0]]), 1e-7))
        .build()
        .unwrap();
    let (filter, series) = (
        ParticleFilter::new(model).with_particles(500),
        Series::from_values([0.3, -1.0, 0.8]),
    );
    for estimate in filter.clone().run(&series).unwrap() {
        assert!(
            has_collapsed(&estimate)
                && estimate.log_likelihood().is_finite()
                && estimate.mean()[0].is_finite()
        );
    }
    let guided = filter.with_proposal(Proposal::Guided).run(&series).unwrap();
    assert!(
        (guided[2].log_likelihood() - normal(0.8 + 0.9, 1.0).ln()).abs() < 1e-6
            && guided[2].warning().is_none()
    );
}

#[test]
fn a_constant_state_is_within_its_error_or_warned_of() {
    let model = autoregression(1.0, 0.0)
        .observation("y", Law::Normal, (linear([[1.0]]), 1.0))
        .build()
        .unwrap();
    let series = simulate(&model, 3000);
    for seed in 0..10 {
        let estimates = ParticleFilter::new(&model)
            .with_particles(100)
            .with_seed(seed)
            .run(&series)
            .unwrap();
        let (mut sum, mut count) = (0.0, 1.0);
        for (row, estimate) in series.rows().zip(&estimates) {
            if let Some(y) = row.observations()[0] {
                (sum, count) = (sum + y, count + 1.0);
            }
            let miss = (estimate.mean()[0] - sum / count).abs();
            assert!(
                miss < 6.0 * estimate.error(0).unwrap() || has_collapsed(estimate),
                "seed {seed}, {row:?}: {estimate:?}"
            );
        }
    }
}

#[test]
fn a_large_level_keeps_its_small_spread() {
    let model = ModelBuilder::new(["x"])
        .initial("x", Law::Normal, (1e9, 0.01))
        .transition("x", Law::Normal, (linear([[1.0]]), 0.01))
        .observation("y", Law::Normal, (linear([[1.0]]), 0.01))
        .build()
        .unwrap();
    let estimate = ParticleFilter::new(model)
        .step(&Row::new(0, &[Some(1e9 + 0.01)]))
        .unwrap()
        .clone();
    assert!((estimate.mean()[0] - 1e9 - 0.005).abs() < 4.0 * estimate.error(0).unwrap());
    assert!((estimate.covariance()[0] / 5e-5 - 1.0).abs() < 0.05);
}
