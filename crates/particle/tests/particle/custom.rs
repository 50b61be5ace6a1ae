//! The caller's own sampler, likelihood and starting particles, and angles.

use std::f64::consts::{PI, TAU};

use particle::rand::RngExt;
use particle::rand_distr::StandardNormal;
use particle::{
    AdaptiveFilter, EnsembleFilter, LaplaceFilter, ParticleFilter, ParticleSmoother, Particles,
};
use state_space::builder::linear;
use state_space::{Belief, ErrorKind, Filter, Law, Series};

use crate::reference::*;

#[test]
fn closures_give_the_exact_filter_and_its_likelihood() {
    let series = Series::from_values([0.4, -1.0, 0.2, 2.1, 1.5, 0.7]);
    let exact = on_grid(
        &series,
        |from, to| normal(to - from.sin(), 0.5),
        |x, row| normal(row[0].unwrap() - x, 0.8),
    );
    let mut particles =
        Particles::draw(1, 20_000, 1, |x, rng| x[0] = rng.sample(StandardNormal)).unwrap();
    let mut total = 0.0;
    for (row, exact) in series.rows().zip(exact.filtered) {
        let estimate = particles
            .update(|x| normal(row.observations()[0].unwrap() - x[0], 0.8).ln())
            .unwrap();
        assert!((estimate.mean()[0] - exact).abs() < 4.0 * estimate.error(0).unwrap());
        total += estimate.log_likelihood();
        particles
            .predict(|x, rng| x[0] = x[0].sin() + 0.5 * rng.sample::<f64, _>(StandardNormal))
            .unwrap();
    }
    assert!(
        (total - exact.log_likelihood).abs()
            < 4.0 * particles.estimate().log_likelihood_error().unwrap()
    );

    let before = particles.estimate().clone();
    assert!(matches!(
        particles.update(|_| f64::NAN).unwrap_err().kind(),
        ErrorKind::NotFinite { .. }
    ));
    assert_eq!(
        particles.update(|_| f64::NEG_INFINITY).unwrap_err().kind(),
        &ErrorKind::ZeroWeights
    );
    assert!(particles.predict(|x, _| x[0] = f64::INFINITY).is_err());
    assert_eq!(particles.estimate(), &before);
    for (dimension, states, weights) in [
        (1, &[][..], &[][..]),
        (0, &[], &[1.0]),
        (2, &[1.0], &[1.0]),
        (1, &[f64::NAN], &[1.0]),
        (1, &[1.0], &[-1.0]),
    ] {
        assert!(Particles::new(dimension, states, weights, 0).is_err());
    }
}

#[test]
fn given_particles_stand_in_for_the_start() {
    let model = autoregression(1.0, 0.1).observation("y", Law::Normal, (linear([[1.0]]), 1.0));
    let filter = ParticleFilter::new(model.build().unwrap());
    let states: Vec<f64> = (0..1000)
        .map(|index| if index < 500 { 5.0 } else { 7.0 })
        .collect();
    let weights: Vec<f64> = states.iter().map(|state| state - 4.0).collect();
    let estimates = filter
        .clone()
        .with_start(&states, &weights)
        .run(&Series::from_values([Some(6.0), None]))
        .unwrap();
    assert!(
        (estimates[0].mean()[0] - 6.5).abs() < 1e-12 && (estimates[1].mean()[0] - 6.5).abs() < 0.01
    );
    assert!((estimates[0].log_likelihood() - normal(1.0, 1.0).ln()).abs() < 1e-12);
    assert!(
        filter
            .with_start(&states, &weights[1..])
            .run(&Series::from_values([0.0]))
            .is_err()
    );
}

#[test]
fn an_angle_is_averaged_the_short_way_round() {
    let particles = Particles::new(1, &[PI - 0.1, 0.3 - PI, 3.0 * PI + 0.1], &[1.0; 3], 0).unwrap();
    let particles = particles.with_angles(&[0]).unwrap();
    assert!((particles.estimate().mean()[0] - (0.1 - PI)).abs() < 1e-12);
    assert!((particles.belief().quantile(0, 0.1).unwrap() + 0.1 + PI).abs() < 1e-12);
    assert!(particles.with_angles(&[1]).is_err());

    // A vague heading has a mode at every turn.
    let model = state_space::ModelBuilder::new(["heading"])
        .initial("heading", Law::Normal, (0.0, 3.0 * TAU))
        .transition("heading", Law::Normal, (linear([[1.0]]), 0.1))
        .observation("compass", Law::WrappedNormal, (linear([[1.0]]), 0.2));
    let mut filter = ParticleFilter::new(model.build().unwrap()).with_angles(&[0]);
    let estimate = &filter.run(&Series::from_values([3.0])).unwrap()[0];
    assert!(
        (estimate.mean()[0] - 3.0).abs() < 4.0 * estimate.error(0).unwrap()
            && (estimate.sd(0) - 0.2).abs() < 0.02
    );
}

/// Filters can be copied, printed and shared.
const _: () = {
    const fn check<T: Clone + std::fmt::Debug + Send + Sync>() {}
    check::<(
        ParticleFilter<'_>,
        ParticleSmoother<'_>,
        AdaptiveFilter<'_>,
        Particles,
    )>();
    check::<(LaplaceFilter<'_>, EnsembleFilter<'_>)>();
};
