//! Means, likelihoods and stated errors over many seeds, against a filter on a grid.

use particle::{ParticleFilter, Proposal, Resampling};
use state_space::builder::{linear, of_state};
use state_space::{Filter, Form, Law, ModelBuilder, Series};

use crate::reference::*;

const PROPOSALS: [Proposal; 3] = [Proposal::Bootstrap, Proposal::Guided, Proposal::Auxiliary];

fn sensor(sd: f64) -> impl Fn(f64, &[Option<f64>]) -> f64 {
    move |x, row| row[0].map_or(1.0, |y| normal(y - x, sd))
}

fn folding() -> (ParticleFilter<'static>, Series, Exact) {
    let map = |x: f64| 4.0 * x / (1.0 + x * x) + 0.3;
    let model = ModelBuilder::new(["x"])
        .initial("x", Law::Normal, (0.0, 1.0))
        .transition("x", Law::Normal, (of_state(move |[x]| map(x)), 1.0))
        .observation("y", Law::Normal, (linear([[1.0]]), 3.0))
        .build()
        .unwrap();
    let series = simulate(&model, 60);
    let exact = on_grid(&series, |from, to| normal(to - map(from), 1.0), sensor(3.0));
    (
        ParticleFilter::new(model).with_particles(1000),
        series,
        exact,
    )
}

#[test]
fn errors_are_calibrated_for_every_scheme_and_threshold() {
    let (filter, series, exact) = folding();
    for scheme in [
        Resampling::Systematic,
        Resampling::Stratified,
        Resampling::Residual,
        Resampling::Multinomial,
    ] {
        for threshold in [0.5, 1.0] {
            let filter = filter
                .clone()
                .with_resampling(scheme)
                .with_threshold(threshold);
            assert_calibrated(
                &format!("{scheme:?} at {threshold}"),
                &score_filter(&filter, &series, &exact, 60),
            );
        }
    }
    assert_calibrated("smoother", &score_smoother(&filter, &series, &exact, 60));
}

#[test]
fn the_error_falls_as_the_root_of_the_count() {
    let (filter, series, exact) = folding();
    let [few, many] = [500, 32_000]
        .map(|count| score_filter(&filter.clone().with_particles(count), &series, &exact, 20));
    assert_calibrated("many", &many);
    assert!(
        (6.5..10.0).contains(&(few.rms / many.rms)),
        "{few:?} {many:?}"
    );
}

#[test]
fn errors_are_calibrated_when_the_state_forgets_slowly() {
    let model = autoregression(1.0, 0.08)
        .observation("y", Law::Normal, (linear([[1.0]]), 1.0))
        .build()
        .unwrap();
    let series = simulate(&model, 120);
    let exact = on_grid(&series, |from, to| normal(to - from, 0.08), sensor(1.0));
    for threshold in [0.5, 1.0] {
        let filter = ParticleFilter::new(&model)
            .with_particles(2000)
            .with_threshold(threshold);
        assert_calibrated("slow filter", &score_filter(&filter, &series, &exact, 80));
        assert_calibrated(
            "slow smoother",
            &score_smoother(&filter, &series, &exact, 40),
        );
    }
}

#[test]
fn guides_beat_the_bootstrap_on_a_sharp_sensor_and_stay_calibrated() {
    let model = autoregression(0.8, 1.0)
        .observation("y", Law::Normal, (linear([[1.0]]), 0.2))
        .build()
        .unwrap();
    let series = simulate(&model, 30);
    let exact = on_grid(
        &series,
        |from, to| normal(to - 0.8 * from, 1.0),
        sensor(0.2),
    );
    let filter = ParticleFilter::new(model).with_particles(4000);
    let [plain, guided, auxiliary] = PROPOSALS.map(|proposal| {
        let score = score_filter(&filter.clone().with_proposal(proposal), &series, &exact, 30);
        assert_calibrated(&format!("sharp {proposal:?}"), &score);
        let estimates = filter.clone().with_proposal(proposal).run(&series).unwrap();
        // A guide has nothing to go by on a row without a reading.
        let observed = estimates
            .iter()
            .zip(series.rows())
            .filter(|(_, row)| row.is_observed());
        let squares = observed.map(|(estimate, _)| estimate.error(0).unwrap().powi(2));
        squares.sum::<f64>().sqrt()
    });
    assert!(
        guided.max(auxiliary) < 0.7 * plain,
        "{plain} {guided} {auxiliary}"
    );
    assert_calibrated(
        "sharp smoother",
        &score_smoother(&filter, &series, &exact, 30),
    );
}

#[test]
fn every_proposal_takes_varying_noise_and_mixed_observations() {
    let spread = |x: f64| (0.4 + 0.1 * x * x).sqrt();
    let model = ModelBuilder::new(["x"])
        .initial("x", Law::Normal, (0.0, 1.0))
        .transition("x", Law::Normal, of_state(move |[x]| [0.7 * x, spread(x)]))
        .observation("y", Law::Normal, (linear([[1.0]]), 1.0))
        .observation("count", Law::Poisson, of_state(|[x]| (1.0 + x).exp()))
        .build()
        .unwrap();
    let series = simulate(&model, 30);
    let likelihood = |x: f64, row: &[Option<f64>]| {
        let rate = (1.0 + x).exp();
        (1..=row[1].unwrap() as u32).fold((-rate).exp() * sensor(1.0)(x, row), |p, k| {
            p * rate / f64::from(k)
        })
    };
    let exact = on_grid(
        &series,
        |from, to| normal(to - 0.7 * from, spread(from)),
        likelihood,
    );
    for proposal in PROPOSALS {
        let filter = ParticleFilter::new(&model)
            .with_particles(3000)
            .with_proposal(proposal);
        assert_calibrated(
            &format!("mixed {proposal:?}"),
            &score_filter(&filter, &series, &exact, 30),
        );
        assert_calibrated(
            "mixed smoother",
            &score_smoother(&filter, &series, &exact, 15),
        );
    }
}

#[test]
fn diffusions_show_no_bias() {
    let build = |drift| {
        ModelBuilder::new(["x"])
            .initial("x", Law::Normal, (0.0, 1.0))
            .transition("x", Form::Diffusion { noises: 1 }, (drift, 1.0))
            .observation("y", Law::Normal, (linear([[1.0]]), 1.0))
            .build()
            .unwrap()
    };
    let series = Series::from_values([0.5, -1.0, 0.3, 1.4, 2.0, 0.1, -0.6, 0.9, 0.2, -1.5]);
    // Beneš's diffusion has a closed transition density.
    let benes =
        |from: f64, to: f64| to.cosh() / from.cosh() * (-0.5_f64).exp() * normal(to - from, 1.0);
    let decay = (-0.5_f64).exp();
    let reverting = |from: f64, to: f64| normal(to - decay * from, (1.0 - decay * decay).sqrt());
    for (model, exact) in [
        (
            build(of_state(|[x]| x.tanh())),
            on_grid(&series, benes, sensor(1.0)),
        ),
        (
            build(linear([[-0.5]])),
            on_grid(&series, reverting, sensor(1.0)),
        ),
    ] {
        let filter = ParticleFilter::new(model).with_particles(5000);
        assert_calibrated("diffusion", &score_filter(&filter, &series, &exact, 50));
        assert_calibrated(
            "diffusion smoother",
            &score_smoother(&filter, &series, &exact, 30),
        );
    }
}

#[test]
fn a_seed_gives_the_same_result_on_any_number_of_threads() {
    let model = ModelBuilder::new(["p", "v"])
        .initial(
            "p, v",
            Form::JointNormal,
            ([0.0; 2], [[1.0, 0.3], [0.3, 1.0]]),
        )
        .transition("p", Law::Normal, (linear([[1.0, 1.0]]), 0.3))
        .transition("v", Law::Laplace, (linear([[0.0, 0.9]]), 0.3))
        .observation("y", Law::Cauchy, (linear([[1.0, 0.0]]), 0.5))
        .build()
        .unwrap();
    let series = simulate(&model, 5);
    for proposal in PROPOSALS {
        let filter = ParticleFilter::new(&model)
            .with_particles(25_001)
            .with_proposal(proposal);
        let [one, three] = [1, 3].map(|threads| {
            let mut smoother = particle::ParticleSmoother::new(filter.clone());
            let pool = rayon::ThreadPoolBuilder::new()
                .num_threads(threads)
                .build()
                .unwrap();
            pool.install(|| {
                (
                    smoother.run(&series).unwrap(),
                    state_space::Smoother::smoothed(&mut smoother).unwrap(),
                )
            })
        });
        assert_eq!(one, three);
    }
}
