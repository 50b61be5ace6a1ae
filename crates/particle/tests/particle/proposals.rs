//! Twisted and Rao-Blackwellised particles, and discrete states.

use particle::{ParticleFilter, ParticleSmoother, Proposal};
use sde_sim::stream;
use state_space::builder::{linear, of_state};
use state_space::{Filter, Form, Law, ModelBuilder, Row, Series, Smoother};

use crate::reference::*;

#[test]
fn a_twisted_proposal_is_calibrated_on_a_curved_model_with_other_laws() {
    let map = |x: f64| 0.5 * x + x.sin();
    let model = ModelBuilder::new(["x"])
        .initial("x", Law::Normal, (0.0, 1.0))
        .transition("x", Law::Laplace, (of_state(move |[x]| map(x)), 0.4))
        .observation("y", Law::Normal, (of_state(|[x]| (0.5 * x).sinh()), 0.1))
        .build()
        .unwrap();
    let series = simulate(&model, 25);
    let exact = on_grid(
        &series,
        |from, to| (-(to - map(from)).abs() / 0.4).exp() / 0.8,
        |x, row| row[0].map_or(1.0, |y| normal(y - (0.5 * x).sinh(), 0.1)),
    );
    let filter = ParticleFilter::new(model)
        .with_particles(1000)
        .with_proposal(Proposal::Twisted);
    assert_calibrated("twisted", &score_filter(&filter, &series, &exact, 30));
}

#[test]
fn kalman_filters_over_students_scales_are_calibrated() {
    let model = ModelBuilder::new(["x"])
        .initial("x", Law::Normal, (0.0, 1.0))
        .transition("x", Law::StudentT, (9.0, linear([[0.8]]), 0.4))
        .observation("y", Law::StudentT, (2.0, linear([[1.0]]), 0.3))
        .build()
        .unwrap();
    let student =
        |gap: f64, df: f64, scale: f64| Law::StudentT.log_density(gap, &[df, 0.0, scale]).exp();
    let series = simulate(&model, 25);
    let exact = on_grid(
        &series,
        |from, to| student(to - 0.8 * from, 9.0, 0.4),
        |x, row| row[0].map_or(1.0, |y| student(y - x, 2.0, 0.3)),
    );
    let filter = ParticleFilter::new(model)
        .with_particles(1000)
        .with_proposal(Proposal::RaoBlackwellised);
    assert_eq!(filter.linear_states(), [0]);
    assert_calibrated("scales", &score_filter(&filter, &series, &exact, 30));
    assert_calibrated(
        "smoothed scales",
        &score_smoother(&filter, &series, &exact, 20),
    );
}

#[test]
fn with_nothing_to_draw_every_particle_is_the_kalman_filter() {
    let track = Track::new(20);
    let filter = ParticleFilter::new(&track.model)
        .with_particles(3000)
        .with_proposal(Proposal::RaoBlackwellised);
    let mut smoother = ParticleSmoother::new(filter);
    let filtered = smoother.run(&track.series).unwrap();
    assert_near(&filtered, &track.filtered, |_, _| 1e-9);
    assert!(
        (filtered.iter().map(|it| it.log_likelihood()).sum::<f64>() - track.log_likelihood).abs()
            < 1e-9
    );
    assert_near(
        &smoother.smoothed().unwrap(),
        &track.smoothed,
        |estimate, state| 0.08 * estimate.sd(state),
    );
    track.assert_paths(
        &smoother.draw_paths(20_000, &mut stream(2, &[])).unwrap(),
        0.04,
    );
}

#[test]
fn a_drawn_state_informs_the_linear_ones_that_move_it() {
    // The position is seen through a curve, so it is drawn. Its speed is known only through it.
    let model = ModelBuilder::new(["p", "v"])
        .initial("p", Law::Normal, (0.0, 1.0))
        .initial("v", Law::Normal, (0.0, 0.5))
        .transition("p", Law::Normal, (linear([[0.9, 1.0]]), 0.3))
        .transition("v", Law::Normal, (linear([[0.0, 0.8]]), 0.2))
        .observation(
            "y",
            Law::Poisson,
            of_state(|[p, _]| 3.0 * (0.5 * p).exp()).with_states(&["p"]),
        )
        .build()
        .unwrap();
    let (series, filter) = (simulate(&model, 15), ParticleFilter::new(&model));
    assert_eq!(filter.linear_states(), [1]);
    let [plain, marginal] = [
        (Proposal::Bootstrap, 60_000),
        (Proposal::RaoBlackwellised, 8000),
    ]
    .map(|(proposal, count)| {
        let mut smoother =
            ParticleSmoother::new(filter.clone().with_proposal(proposal).with_particles(count));
        [smoother.run(&series).unwrap(), smoother.smoothed().unwrap()].concat()
    });
    for (plain, marginal) in plain.iter().zip(&marginal) {
        for state in 0..2 {
            let error = plain
                .error(state)
                .unwrap()
                .hypot(marginal.error(state).unwrap());
            assert!((plain.mean()[state] - marginal.mean()[state]).abs() < 4.5 * error);
            assert!((plain.sd(state) / marginal.sd(state) - 1.0).abs() < 0.07);
        }
    }
}

#[test]
fn a_diffuse_level_is_the_limit_of_a_vague_one() {
    let build = |is_diffuse: bool| {
        let builder = ModelBuilder::new(["level", "slope"]);
        let builder = match is_diffuse {
            true => builder.initial("level, slope", Form::Diffuse, ()),
            false => builder.initial(
                "level, slope",
                Form::JointNormal,
                ([0.0; 2], [1e10, 0.0, 0.0, 1e10]),
            ),
        };
        let model = builder
            .transition("level", Law::Normal, (linear([[1.0, 1.0]]), 0.3))
            .transition("slope", Law::Normal, (linear([[0.0, 1.0]]), 0.1))
            .observation("y", Law::StudentT, (5.0, linear([[1.0, 0.0]]), 0.5));
        let filter =
            ParticleFilter::new(model.build().unwrap()).with_proposal(Proposal::RaoBlackwellised);
        let mut smoother = ParticleSmoother::new(filter.with_particles(4000));
        let filtered = smoother
            .run(&Series::from_values([3.0, 4.1, 4.8, 6.3, 9.0, 8.1]))
            .unwrap();
        (filtered, smoother.smoothed().unwrap())
    };
    let ((diffuse, smoothed), (vague, vaguely_smoothed)) = (build(true), build(false));
    assert!(diffuse[0].is_diffuse(1) && !diffuse[0].is_diffuse(0) && !diffuse[1].has_diffuse());
    let gap: f64 = diffuse
        .iter()
        .zip(&vague)
        .map(|(a, b)| a.log_likelihood() - b.log_likelihood())
        .sum();
    assert!((gap - 1e10_f64.ln()).abs() < 0.1, "{gap}");
    for (a, b) in diffuse[1..]
        .iter()
        .zip(&vague[1..])
        .chain(smoothed.iter().zip(&vaguely_smoothed))
    {
        assert!(
            (a.mean()[1] - b.mean()[1]).abs() < 0.1 * b.sd(1) && a.warning().is_none(),
            "{a:?} {b:?}"
        );
    }
}

#[test]
fn a_regime_has_hamiltons_probabilities() {
    let model = ModelBuilder::new(["s"])
        .initial("s", Law::Bernoulli, 0.3)
        .transition("s", Law::Bernoulli, of_state(|[s]| 0.1 + 0.7 * s))
        .observation("y", Law::Normal, (linear([[2.0]]), 1.0))
        .build()
        .unwrap();
    let (series, mut prior) = (simulate(&model, 30), 0.3);
    for (row, estimate) in series
        .rows()
        .zip(ParticleFilter::new(&model).run(&series).unwrap())
    {
        let [low, high] =
            [0.0, 2.0].map(|mean| row.observations()[0].map_or(1.0, |y| normal(y - mean, 1.0)));
        let exact = prior * high / (prior * high + (1.0 - prior) * low);
        assert!((estimate.probabilities(0)[1] - exact).abs() < 4.5 * estimate.error(0).unwrap());
        assert_eq!(estimate.warning(), None);
        prior = 0.1 + 0.7 * exact;
    }
}

#[test]
fn a_square_root_diffusion_keeps_its_mean() {
    let model = ModelBuilder::new(["v"])
        .initial("v", Form::Exact, 0.04)
        .transition(
            "v",
            Form::Diffusion { noises: 1 },
            of_state(|[v]| [0.5 * (0.04 - v), v.sqrt()]),
        )
        .build()
        .unwrap();
    let mut filter = ParticleFilter::new(model).with_particles(20_000);
    for index in 0..5 {
        let estimate = filter.step(&Row::new(index, &[])).unwrap();
        let error = estimate.error(0).unwrap();
        assert!((estimate.mean()[0] - 0.04).abs() <= 4.0 * error && error < 0.002);
    }
}

#[test]
fn paths_and_saved_beliefs_keep_the_law() {
    let track = Track::new(12);
    let mut smoother =
        ParticleSmoother::new(ParticleFilter::new(&track.model).with_particles(60_000));
    smoother.run(&track.series).unwrap();
    track.assert_paths(
        &smoother.draw_paths(10_000, &mut stream(3, &[])).unwrap(),
        0.15,
    );

    let (mut first, mut second) = (
        ParticleFilter::new(&track.model),
        ParticleFilter::new(&track.model),
    );
    let mut later = Series::new();
    for row in track.series.rows() {
        if row.index() < 6 {
            first.step(&row).unwrap();
        } else {
            later.push(&row);
        }
    }
    second.resume(&first.save().unwrap()).unwrap();
    assert_near(
        &second.run(&later).unwrap(),
        &track.filtered[6..],
        |it, state| 4.5 * it.error(state).unwrap(),
    );
}
