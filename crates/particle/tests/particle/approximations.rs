//! The Laplace approximation and the ensemble filter, against closed forms and dense algebra.

use std::f64::consts::TAU;

use nalgebra::{DMatrix, DVector};
use particle::{EnsembleFilter, LaplaceFilter, ParticleFilter};
use sde_sim::stream;
use state_space::builder::{linear, of_state};
use state_space::{ErrorKind, Filter, Form, Law, ModelBuilder, Row, Series, Smoother};

use crate::reference::{Track, assert_near, autoregression, simulate};

#[test]
fn laplace_is_exact_on_a_linear_model_with_singular_noise() {
    let track = Track::new(40);
    let mut filter = LaplaceFilter::new(&track.model).unwrap().with_history();
    let filtered = filter.run(&track.series).unwrap();
    assert_near(&filtered, &track.filtered, |_, _| 1e-6);
    assert_near(&filter.smoothed().unwrap(), &track.smoothed, |_, _| 1e-6);
    let total = filter.log_likelihood(&track.series).unwrap();
    assert!((total.value - track.log_likelihood).abs() < 1e-6);
    for (estimate, term) in filtered.iter().zip(&total.terms) {
        assert!((estimate.log_likelihood() - term).abs() < 1e-6);
    }
    let paths = filter.draw_paths(20_000, &mut stream(1, &[])).unwrap();
    track.assert_paths(&paths, 0.04);

    let mut resumed = LaplaceFilter::new(&track.model).unwrap();
    resumed.resume(&filter.save().unwrap()).unwrap();
    let row = Row::new(40, &[Some(1.0), Some(2.0)]);
    assert!(
        (resumed.step(&row).unwrap().mean()[0] - filter.step(&row).unwrap().mean()[0]).abs() < 1e-6
    );

    // Twisting by an exact approximation leaves only the untwisted share's noise.
    let twisted = ParticleFilter::new(&track.model)
        .with_particles(1000)
        .twisted_log_likelihood(&track.series)
        .unwrap();
    let error = twisted.error.unwrap();
    assert!(
        error < 0.03 && (twisted.value - track.log_likelihood).abs() < 4.0 * error,
        "{twisted:?}"
    );
    assert!((twisted.terms.iter().sum::<f64>() - twisted.value).abs() < 1e-9);
}

#[test]
fn laplace_matches_newtons_method_on_the_whole_path() {
    let counts: [f64; 8] = [0.0, 3.0, 1.0, 9.0, 0.0, 0.0, 2.0, 5.0];
    let model = autoregression(0.8, 0.6).observation("y", Law::Poisson, of_state(|[x]| x.exp()));
    let covariance = DMatrix::from_fn(8, 8, |i, j| 0.8_f64.powi(i.abs_diff(j) as i32));
    let precision = covariance.clone().try_inverse().unwrap();
    let (mut path, counts) = (DVector::<f64>::zeros(8), DVector::from(counts.to_vec()));
    let hessian = |path: &DVector<f64>| &precision + DMatrix::from_diagonal(&path.map(f64::exp));
    for _ in 0..60 {
        let slope = &counts - path.map(f64::exp) - &precision * &path;
        path += hessian(&path).try_inverse().unwrap() * slope * 0.5;
    }
    let factorials: f64 = counts
        .iter()
        .flat_map(|&count| 1..=count as u32)
        .map(|k| f64::from(k).ln())
        .sum();
    let expected = counts.dot(&path)
        - path.map(f64::exp).sum()
        - factorials
        - 0.5 * path.dot(&(&precision * &path))
        - 0.5 * (covariance * hessian(&path)).determinant().ln();
    let mut filter = LaplaceFilter::new(model.build().unwrap())
        .unwrap()
        .with_history();
    let series = Series::from_values(counts.iter().copied());
    assert!((filter.log_likelihood(&series).unwrap().value - expected).abs() < 1e-4);
    filter.run(&series).unwrap();
    let variances = hessian(&path).try_inverse().unwrap().diagonal();
    for ((estimate, mode), variance) in filter.smoothed().unwrap().iter().zip(&path).zip(&variances)
    {
        assert!(
            (estimate.mean()[0] - mode).abs() < 1e-4
                && (estimate.covariance()[0] - variance).abs() < 1e-4
        );
    }
}

#[test]
fn laplace_follows_a_diffusion_that_is_linear_in_its_logarithm() {
    let model = ModelBuilder::new(["x"])
        .initial("x", Law::LogNormal, (0.0, 1.0))
        .transition(
            "x",
            Form::Diffusion { noises: 1 },
            of_state(|[x]| [0.08 * x, 0.4 * x]),
        )
        .observation("y", Law::Normal, (of_state(|[x]| x.ln()), 0.1))
        .build()
        .unwrap();
    let readings = [0.3, 0.9, 0.4, -0.2, 0.1];
    let (mut mean, mut variance, mut expected) = (0.0, 1.0, 0.0);
    for reading in readings {
        let total: f64 = variance + 0.01;
        expected -= 0.5 * ((reading - mean) * (reading - mean) / total + (TAU * total).ln());
        (mean, variance) = (
            mean + variance / total * (reading - mean),
            variance * 0.01 / total + 0.16,
        );
    }
    let series = Series::from_values(readings);
    let found = LaplaceFilter::new(&model)
        .unwrap()
        .log_likelihood(&series)
        .unwrap();
    assert!(
        (found.value - expected).abs() < 0.02,
        "{found:?}, not {expected}"
    );
    let twisted = ParticleFilter::new(&model)
        .with_particles(4000)
        .twisted_log_likelihood(&series)
        .unwrap();
    assert!(
        (twisted.value - expected).abs() < 0.03,
        "{twisted:?}, not {expected}"
    );
}

#[test]
fn twisting_cuts_the_variance_on_a_sharp_sensor_and_states_it() {
    let model =
        autoregression(0.8, 0.6).observation("y", Law::Poisson, of_state(|[x]| 300.0 * x.exp()));
    let model = model.build().unwrap();
    let (series, filter) = (
        simulate(&model, 40),
        ParticleFilter::new(&model).with_particles(1000),
    );
    let moments = |runs: Vec<(f64, f64)>| {
        let count = runs.len() as f64;
        let mean = runs.iter().map(|run| run.0).sum::<f64>() / count;
        let variance = runs.iter().map(|run| (run.0 - mean).powi(2)).sum::<f64>() / (count - 1.0);
        let stated = runs.iter().map(|run| run.1 * run.1).sum::<f64>() / count;
        assert!(
            (0.5..2.0).contains(&(stated / variance)),
            "{stated} for {variance}"
        );
        (mean, variance)
    };
    let twisted = (0..40).map(|seed| {
        let total = filter
            .clone()
            .with_seed(seed)
            .twisted_log_likelihood(&series)
            .unwrap();
        (total.value, total.error.unwrap())
    });
    let plain = (0..40).map(|seed| {
        let run = filter
            .clone()
            .with_particles(8000)
            .with_seed(seed)
            .run(&series)
            .unwrap();
        (
            run.iter().map(|it| it.log_likelihood()).sum(),
            run[39].log_likelihood_error().unwrap(),
        )
    });
    let (twisted, plain) = (moments(twisted.collect()), moments(plain.collect()));
    assert!(8.0 * plain.1 > 300.0 * twisted.1, "{twisted:?} {plain:?}");
    assert!((twisted.0 - plain.0 - 0.5 * plain.1).abs() < 4.0 * (plain.1 / 40.0).sqrt());
}

#[test]
fn a_large_ensemble_is_the_kalman_filter() {
    let track = Track::new(20);
    let mut filter = EnsembleFilter::new(&track.model)
        .unwrap()
        .with_members(20_000)
        .with_history();
    let filtered = filter.run(&track.series).unwrap();
    assert_near(&filtered, &track.filtered, |estimate, state| {
        0.05 * estimate.sd(state)
    });
    assert_near(
        &filter.smoothed().unwrap(),
        &track.smoothed,
        |estimate, state| 0.05 * estimate.sd(state),
    );
    assert!(
        (filtered.iter().map(|it| it.log_likelihood()).sum::<f64>() - track.log_likelihood).abs()
            < 0.15
    );
    track.assert_paths(
        &filter.draw_paths(20_000, &mut stream(1, &[])).unwrap(),
        0.05,
    );

    let mut resumed = EnsembleFilter::new(&track.model)
        .unwrap()
        .with_members(20_000);
    resumed.resume(&filter.save().unwrap()).unwrap();
    let row = Row::new(20, &[Some(1.0), Some(2.0)]);
    assert_eq!(resumed.step(&row).unwrap(), filter.step(&row).unwrap());
}

#[test]
fn models_outside_a_class_are_refused_by_entry() {
    let exact = autoregression(0.5, 1.0).observation("y", Form::Exact, linear([[1.0]]));
    let wild = autoregression(0.5, 1.0).observation("y", Law::Cauchy, (linear([[1.0]]), 1.0));
    for error in [
        LaplaceFilter::new(exact.build().unwrap()).unwrap_err(),
        EnsembleFilter::new(wild.build().unwrap()).unwrap_err(),
    ] {
        assert!(matches!(error.kind(), ErrorKind::Unsupported { .. }) && error.entry().is_some());
    }
    let track = Track::new(1);
    let lone = EnsembleFilter::new(&track.model)
        .unwrap()
        .with_members(1)
        .run(&track.series);
    assert!(matches!(
        lone.unwrap_err().kind(),
        ErrorKind::BadOption { .. }
    ));
}
