//! Quantiles, densities, expectations, predictions and paths.

use hermite_filter::HermiteFilter;
use rand::SeedableRng;
use state_space::{Belief, Filter, Generator, Row, Smoother};

use crate::support::{ep, exact, one_state, simulate};

fn assert_agree(found: &dyn Belief, truth: &dyn Belief, within: f64) {
    let (mean, sd) = (truth.estimate().mean()[0], truth.estimate().sd(0));
    for probability in [0.01, 0.3, 0.5, 0.95] {
        let [found, truth] = [found, truth].map(|it| it.quantile(0, probability).unwrap());
        assert!(
            (found - truth).abs() < within * sd,
            "{probability}: {found} for {truth}"
        );
    }
    let [density, true_density] = [found, truth].map(|it| {
        let mut out = [0.0];
        it.density(0, &[mean + sd], &mut out).unwrap();
        out[0]
    });
    assert!((density - true_density).abs() * sd < within);
    let [cube, true_cube] = [found, truth].map(|it| {
        let cubes = |x: &f64| ((x - mean) / sd).powi(3);
        it.expectation(&mut |states, out| {
            out.iter_mut()
                .zip(states.coordinate(0))
                .for_each(|(out, x)| *out = cubes(x));
        })
        .unwrap()
    });
    assert!(
        (cube - true_cube).abs() < 3.0 * within,
        "{cube} for {true_cube}"
    );
}

#[test]
fn filtered_and_predicted_beliefs_have_the_exact_skew() {
    // The wide start leaves the first belief far more skewed than a series could give.
    let model = one_state("normal(0, 1.5)", "normal(0.8*x, 0.4)", "poisson(exp(x))");
    let (mut filter, mut exact) = (ep(&model), HermiteFilter::new(&model).unwrap());
    for row in simulate(&model, 25, 4).rows() {
        assert_agree(
            &*filter.predict(&row).unwrap(),
            &*exact.predict(&row).unwrap(),
            0.02,
        );
        filter.step(&row).unwrap();
        exact.step(&row).unwrap();
        assert_agree(&*filter.belief().unwrap(), &*exact.belief().unwrap(), 0.02);
    }
}

#[test]
fn one_reading_gives_the_exact_belief() {
    for (sensor, reading) in [("poisson(exp(x))", 0.0), ("student_t(3, x, 0.3)", 1.0)] {
        let model = one_state("normal(0, 2)", "normal(x, 1)", sensor);
        let (mut filter, mut exact) = (ep(&model), HermiteFilter::new(&model).unwrap());
        let readings = [Some(reading)];
        let row = Row::new(0, &readings);
        let gap = filter.step(&row).unwrap().log_likelihood()
            - exact.step(&row).unwrap().log_likelihood();
        assert!(gap.abs() < 1e-7);
        assert_agree(&*filter.belief().unwrap(), &*exact.belief().unwrap(), 2e-3);
    }
}

#[test]
fn paths_have_the_smoothers_moments_and_skew() {
    const COUNT: usize = 8000;
    let model = one_state("normal(0, 1)", "normal(0.9*x, 0.5)", "poisson(exp(x))");
    let series = simulate(&model, 10, 2);
    let mut smoother = ep(&model);
    smoother.run(&series).unwrap();
    let paths = smoother
        .draw_paths(COUNT, &mut Generator::seed_from_u64(1))
        .unwrap();
    let (truth, mut skews) = (exact(&model, &series), Vec::new());
    for (position, truth) in truth[10..].iter().enumerate() {
        let scores = paths
            .at(position)
            .coordinate(0)
            .iter()
            .map(|x| (x - truth.mean()[0]) / truth.sd(0));
        let moment = |power| scores.clone().map(|z| z.powi(power)).sum::<f64>() / COUNT as f64;
        assert!(moment(1).abs() < 0.04 && (moment(2) - 1.0).abs() < 0.06);
        skews.push(moment(3));
    }
    let mut true_skew = 0.0;
    let mut exact = hermite_filter::HermiteSmoother::new(&model).unwrap();
    exact.run(&series).unwrap();
    let mut add = |_, belief: &dyn Belief| {
        let (mean, sd) = (belief.estimate().mean()[0], belief.estimate().sd(0));
        true_skew += belief.expectation(&mut |states, out| {
            (out.iter_mut().zip(states.coordinate(0)))
                .for_each(|(out, x)| *out = ((x - mean) / sd).powi(3));
        })?;
        Ok(())
    };
    exact.smooth(&mut add).unwrap();
    assert!(true_skew < -1.0 && (skews.iter().sum::<f64>() / true_skew - 1.0).abs() < 0.4);
}
