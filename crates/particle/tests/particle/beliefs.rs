use particle::ParticleFilter;
use state_space::builder::{linear, of_state};
use state_space::{Filter, Law, ModelBuilder, Row, Series, Warning};

use crate::reference::{autoregression, normal};

#[test]
fn quantiles_densities_and_expectations_match_a_gaussian_posterior() {
    let model = autoregression(0.5, 1.0)
        .observation("y", Law::Normal, (linear([[1.0]]), 1.0))
        .build()
        .unwrap();
    let mut filter = ParticleFilter::new(model).with_particles(200_000);
    filter.step(&Row::new(0, &[Some(1.0)])).unwrap();
    let (belief, sd) = (filter.belief().unwrap(), 0.5_f64.sqrt());
    assert!((belief.quantile(0, 0.975).unwrap() - (0.5 + 1.959_964 * sd)).abs() < 0.02);
    let (points, mut densities) = ([-1.0, 0.5, 1.2, 30.0], [0.0; 4]);
    belief.density(0, &points, &mut densities).unwrap();
    assert!(
        points
            .iter()
            .zip(densities)
            .all(|(x, density)| (density - normal(x - 0.5, sd)).abs() < 0.012)
    );
    let exponential = belief.expectation(&mut |states, out| {
        out.iter_mut()
            .zip(states.coordinate(0))
            .for_each(|(out, x)| *out = x.exp());
    });
    assert!((exponential.unwrap() - 0.75_f64.exp()).abs() < 0.02);
    assert!(belief.quantile(0, 1.0).is_err() && belief.quantile(1, 0.5).is_err());
    drop(belief);
    let ahead = filter
        .predict(&Row::new(1, &[Some(50.0)]))
        .unwrap()
        .estimate()
        .clone();
    assert!((ahead.mean()[0] - 0.25).abs() < 0.01 && (ahead.covariance()[0] - 1.125).abs() < 0.02);
}

#[test]
fn the_density_keeps_distant_modes_narrow() {
    let model = autoregression(0.5, 1.0)
        .observation("y", Law::Normal, (of_state(|[x]| x.abs()), 0.02))
        .build()
        .unwrap();
    let mut filter = ParticleFilter::new(model).with_particles(200_000);
    filter.step(&Row::new(0, &[Some(1.0)])).unwrap();
    let mut densities = [0.0; 2];
    filter
        .belief()
        .unwrap()
        .density(0, &[-1.0, 1.0], &mut densities)
        .unwrap();
    assert!(
        densities
            .iter()
            .all(|density| (density / normal(0.0, 0.02) - 0.5).abs() < 0.06),
        "{densities:?}"
    );
}

#[test]
fn predicting_and_resetting_leave_no_trace() {
    let model = autoregression(0.9, 1.0)
        .observation("y", Law::Normal, (linear([[1.0]]), 0.5))
        .build()
        .unwrap();
    let (mut filter, series) = (
        ParticleFilter::new(model).with_particles(300),
        Series::from_values([0.2, 1.0, -0.4]),
    );
    let first = filter.run(&series).unwrap();
    filter.reset();
    for (row, expected) in series.rows().zip(&first) {
        filter.predict(&row).unwrap();
        assert_eq!(filter.step(&row).unwrap(), expected);
    }
}

#[test]
fn moments_that_do_not_exist_are_withheld() {
    let model = ModelBuilder::new(["jumpy", "follower", "calm"])
        .initial("jumpy", Law::Normal, (0.0, 1.0))
        .initial("follower", Law::Normal, (0.0, 1.0))
        .initial("calm", Law::Normal, (0.0, 1.0))
        .transition("jumpy", Law::Cauchy, (linear([[0.5, 0.0, 0.0]]), 1.0))
        .transition("follower", Law::Normal, (linear([[1.0, 0.0, 0.0]]), 1.0))
        .transition(
            "calm",
            Law::Normal,
            (of_state(|[jumpy, _, _]| jumpy.tanh()), 1.0),
        )
        .observation("y", Law::Cauchy, (linear([[1.0, 0.0, 0.0]]), 1.0))
        .build()
        .unwrap();
    let series = Series::from_values([Some(0.0), Some(1.0), None, None, Some(0.5)]);
    let estimates = ParticleFilter::new(model).run(&series).unwrap();
    let exists: Vec<_> = estimates
        .iter()
        .map(|estimate| {
            [0, 1, 2].map(|state| estimate.has_mean(state) && estimate.sd(state).is_finite())
        })
        .collect();
    assert_eq!(
        exists,
        [
            [true; 3],
            [true; 3],
            [false, true, true],
            [false, false, true],
            [true; 3]
        ]
    );
    assert!(matches!(
        estimates[2].warning(),
        Some(Warning::MomentDoesNotExist { .. })
    ));
}
