//! Dynamics without noise, against closed forms and plain sums over the start.

use hermite_filter::{HermiteFilter, HermiteSmoother};
use model_file::ModelFile;
use numerics::normal;
use rand::SeedableRng;
use state_space::{ErrorKind, Estimate, Filter, Generator, Row, Series, Smoother};

fn smoother(text: &str) -> HermiteSmoother<'static> {
    HermiteSmoother::new(text.parse::<ModelFile>().unwrap()).unwrap()
}

fn series(dt: f64, readings: &[f64]) -> Series {
    let mut series = Series::new();
    for (k, &y) in readings.iter().enumerate() {
        series
            .push(&Row::new(k, &[Some(y)]).with_time(k as f64 * dt, if k == 0 { 0.0 } else { dt }));
    }
    series
}

fn log_normal(y: f64, mean: f64, sd: f64) -> f64 {
    -0.5 * ((y - mean) / sd).powi(2) - sd.ln() - normal::LN_SQRT_2PI
}

/// Checks the first state of the filter and the smoother against sums over standard normal coordinates.
/// `path(u, k)` is that state at row k, and `sensor(y, state)` a log-density.
#[track_caller]
fn check(
    text: &str,
    rows: &Series,
    (rank, step): (usize, f64),
    path: impl Fn([f64; 2], usize) -> f64,
    sensor: impl Fn(f64, f64) -> f64,
) {
    let axis = |used: bool| {
        if used {
            (0..(20.0 / step) as usize)
                .map(|k| -10.0 + k as f64 * step)
                .collect()
        } else {
            vec![0.0]
        }
    };
    let (first, second) = (axis(true), axis(rank > 1));
    let points: Vec<[f64; 2]> = first
        .iter()
        .flat_map(|&u| second.iter().map(move |&v| [u, v]))
        .collect();
    let mut logs: Vec<f64> = points
        .iter()
        .map(|u| {
            u[..rank]
                .iter()
                .map(|&u| log_normal(u, 0.0, 1.0) + step.ln())
                .sum()
        })
        .collect();
    let compare = |estimate: &Estimate, logs: &[f64], k: usize| {
        let top = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let terms: Vec<(f64, f64)> = logs
            .iter()
            .zip(&points)
            .filter(|(log, _)| **log > top - 60.0)
            .map(|(log, &u)| ((log - top).exp(), path(u, k)))
            .collect();
        let mass: f64 = terms.iter().map(|term| term.0).sum();
        let mean = terms.iter().map(|(w, x)| w * x).sum::<f64>() / mass;
        let sd = (terms
            .iter()
            .map(|(w, x)| w * (x - mean).powi(2))
            .sum::<f64>()
            / mass)
            .sqrt();
        let error = estimate.error(0).unwrap();
        assert!(
            estimate.warning().is_none() && error <= 1.01e-8 * sd + 2e-13 * mean.abs(),
            "row {k}: {estimate:?}"
        );
        assert!(
            (estimate.mean()[0] - mean).abs() <= error + 1e-12 * sd
                && (estimate.sd(0) - sd).abs() <= 1e-8 * sd,
            "row {k}: {mean} {sd} {estimate:?}"
        );
        top + mass.ln()
    };
    let (mut smoother, mut total) = (smoother(text), 0.0);
    for (k, row) in rows.rows().enumerate() {
        let y = row.observations()[0].unwrap();
        logs.iter_mut()
            .zip(&points)
            .for_each(|(log, &u)| *log += sensor(y, path(u, k)));
        let estimate = smoother.step(&row).unwrap();
        total += estimate.log_likelihood();
        assert!((total - compare(estimate, &logs, k)).abs() < 1e-8);
    }
    for (k, estimate) in smoother.smoothed().unwrap().iter().enumerate() {
        compare(estimate, &logs, k);
    }
}

const GROWTH: &str = r#"initial = { x = "lognormal(-3, 0.3)", rate = "normal(1, 0.3)", twice = "0", sum = "1" }
    transition.x = { drift = "rate*x*(1 - x)", diffusion = "0" }
    transition.rate = { drift = "0", diffusion = "0" }
    transition.twice = { drift = "2*rate*x*(1 - x)", diffusion = "0" }
    transition.sum = { drift = "x", diffusion = "0" }
    observation.y = "normal(x, 0.05)""#;
const GROWTH_READINGS: [f64; 8] = [0.02, 0.13, 0.15, 0.31, 0.38, 0.62, 0.71, 0.86];

#[test]
fn four_states_with_two_uncertain_starts() {
    let path = |[u, v]: [f64; 2], k: usize| {
        1.0 / (1.0 + ((3.0 - 0.3 * u).exp() - 1.0) * (-(1.0 + 0.3 * v) * 0.6 * k as f64).exp())
    };
    check(
        GROWTH,
        &series(0.6, &GROWTH_READINGS),
        (2, 0.05),
        path,
        |y, x| log_normal(y, x, 0.05),
    );
}

/// The first rows fit a slow turn as well as the true one, and a gap then leaves many narrow modes.
#[test]
fn an_oscillator_of_unknown_frequency() {
    let text = r#"initial = { x = "1", v = "0", w = "normal(3, 1)" }
        transition."x, v, w" = { drift = ["w*v", "-w*x", "0"], diffusion = [["0"], ["0"], ["0"]] }
        observation.y = "normal(x, 0.2)""#;
    let readings: Vec<f64> = (0..12)
        .map(|k| (4.4 * 1.3 * f64::from(k)).cos() + 0.1 * f64::from(k * k).sin())
        .collect();
    check(
        text,
        &series(1.3, &readings),
        (1, 5e-4),
        |[u, _], k| ((3.0 + u) * 1.3 * k as f64).cos(),
        |y, x| log_normal(y, x, 0.2),
    );
}

/// The mode at −4 sinks by hundreds of nats, and then takes over.
#[test]
fn a_mode_that_fades_and_returns() {
    let text = r#"initial = { x = "normal(0, 3)", zero = "0" }
        transition = { x = "x", zero = "zero" }
        observation.y = "normal(x^2 + 0.25*k*x/max(k, 1), 0.05)""#;
    let readings: Vec<f64> = [16.0]
        .into_iter()
        .chain([17.0, 17.0, 15.0, 15.0, 15.0])
        .collect();
    let rows = series(1.0, &readings);
    let mut smoother = smoother(text);
    let last = smoother.run(&rows).unwrap().pop().unwrap();
    let density = |x: f64| {
        log_normal(x, 0.0, 3.0)
            + readings
                .iter()
                .enumerate()
                .map(|(k, &y)| log_normal(y, x * x + 0.25 * x * f64::from(k > 0), 0.05))
                .sum::<f64>()
    };
    let points: Vec<f64> = (-12_000..12_000).map(|k| f64::from(k) * 5e-4).collect();
    let top = points
        .iter()
        .map(|&x| density(x))
        .fold(f64::NEG_INFINITY, f64::max);
    let sum = |power: i32| {
        points
            .iter()
            .map(|&x| (density(x) - top).exp() * x.powi(power))
            .sum::<f64>()
    };
    assert!(
        last.warning().is_none()
            && (last.mean()[0] - sum(1) / sum(0)).abs() <= last.error(0).unwrap() + 1e-12,
        "{last:?}"
    );
}

#[test]
fn a_wave_under_a_wide_start_does_not_alias() {
    let text = r#"initial = { x = "normal(0, 125.6)", zero = "0" }
        transition = { x = "x", zero = "zero" }
        observation.y = "normal(sin(x), 0.5)""#;
    check(
        text,
        &series(1.0, &[0.9]),
        (1, 4e-4),
        |[u, _], _| 125.6 * u,
        |y, x| log_normal(y, x.sin(), 0.5),
    );
}

#[test]
fn a_known_start_follows_the_solution_through_a_pulse() {
    let text = r#"initial = { x = "1", v = "0" }
        transition.x = { drift = "v", diffusion = "0" }
        transition.v = { drift = "-x + 100*exp(-((t - 0.37)/0.004)^2)", diffusion = "0" }
        observation.y = "normal(x, 1)""#;
    let last = smoother(text)
        .run(&series(2.0, &[1.0, 0.0]))
        .unwrap()
        .pop()
        .unwrap();
    let push = 0.4 * std::f64::consts::PI.sqrt() * (-0.002_f64.powi(2)).exp();
    let exact = 2_f64.cos() + push * 1.63_f64.sin();
    assert!(
        (last.mean()[0] - exact).abs() <= last.error(0).unwrap() && last.error(0).unwrap() < 1e-9,
        "{last:?}"
    );
    assert_eq!((last.sd(0), last.warning()), (0.0, None));
    assert!((last.log_likelihood() - log_normal(0.0, exact, 1.0)).abs() < 1e-9);
}

/// x = exp(a + b·t) is lognormal, since a and b are jointly normal given readings of its logarithm.
#[test]
fn quantiles_densities_expectations_and_paths_of_a_lognormal_state() {
    let text = r#"initial = { x = "lognormal(0, 0.5)", b = "normal(0, 0.5)" }
        transition = { x = { drift = "b*x", diffusion = "0" }, b = { drift = "0", diffusion = "0" } }
        observation.y = "normal(log(x), 0.5)""#;
    let mut smoother = smoother(text);
    smoother.run(&series(1.0, &[0.0, 1.0])).unwrap();
    // The logarithm's variance is 1/8 after the first reading, 3/8 at the second, and 3/20 after it.
    let (mean, sd) = (0.6, 0.15_f64.sqrt());
    let belief = smoother.belief().unwrap();
    for probability in [0.001, 0.3, 0.95] {
        let exact = (mean + sd * normal::quantile(probability)).exp();
        assert!((belief.quantile(0, probability).unwrap() / exact - 1.0).abs() < 1e-6);
    }
    let mut density = [0.0];
    belief.density(0, &[2.0], &mut density).unwrap();
    assert!((density[0] - log_normal(2_f64.ln(), mean, sd).exp() / 2.0).abs() < 1e-6);
    let cube = belief.expectation(&mut |states, out| {
        out.iter_mut()
            .zip(states.coordinate(0))
            .for_each(|(out, x)| *out = x.powi(3))
    });
    assert!((cube.unwrap() / (3.0 * mean + 4.5 * sd * sd).exp() - 1.0).abs() < 1e-7);
    drop(belief);
    let paths = smoother
        .draw_paths(20_000, &mut Generator::seed_from_u64(1))
        .unwrap();
    let average = |power: i32| {
        paths
            .at(1)
            .coordinate(0)
            .iter()
            .map(|x| (x.ln() - mean).powi(power))
            .sum::<f64>()
            / 2e4
    };
    assert!(average(1).abs() < 0.01 && (average(2) / (sd * sd) - 1.0).abs() < 0.035);
    let ratio = paths.at(1).coordinate(0)[0] / paths.at(0).coordinate(0)[0];
    assert!((ratio.ln() - paths.at(0).coordinate(1)[0]).abs() < 1e-10);
}

#[test]
fn an_explosion_matters_only_where_the_belief_has_weight() {
    let text = r#"initial.x = "normal(0, 1)"
        transition.x = { drift = "x^2", diffusion = "0" }
        observation.y = "normal(x, 1)""#;
    let path = |[u, _]: [f64; 2], k: usize| u / (1.0 - 0.02 * k as f64 * u);
    check(
        text,
        &series(0.02, &[-0.5, 0.2, -1.0]),
        (1, 0.01),
        path,
        |y, x| log_normal(y, x, 1.0),
    );
    let mut smoother = smoother(text);
    let error = smoother.run(&series(1.0, &[0.0, 0.0])).unwrap_err();
    assert!(
        error.row() == Some(1) && error.to_string().contains("explodes"),
        "{error}"
    );
    assert_eq!(smoother.belief().unwrap().estimate().mean().len(), 1);
}

/// After 60 doublings a start has no digits left, while the state itself stays well known.
#[test]
fn the_grid_takes_over_from_an_unstable_map() {
    let text = r#"initial = { x = "normal(0, 1)", z = "normal(0, 1)" }
        transition = { x = "2*x - 1", z = "z" }
        observation.y = "normal(x, 1)""#;
    let last = smoother(text)
        .with_tolerance(1e-5)
        .unwrap()
        .run(&series(1.0, &[1.0; 70]))
        .unwrap()
        .pop()
        .unwrap();
    assert!(
        last.warning().is_none() && (last.sd(0) - 0.75_f64.sqrt()).abs() < 1e-5,
        "{last:?}"
    );
}

#[test]
fn work_is_counted_and_can_be_limited() {
    let noisy = r#"initial = { x = "normal(0, 1)", z = "normal(0, 1)" }
        transition = { x = "normal(sin(z), 1)", z = "normal(x, 1)" }
        observation.y = "normal(x, 1)""#;
    for text in [GROWTH, noisy] {
        let mut filter = HermiteFilter::new(text.parse::<ModelFile>().unwrap())
            .unwrap()
            .with_tolerance(1e-4)
            .unwrap();
        let (mut limited, rows) = (filter.clone(), series(0.6, &GROWTH_READINGS));
        filter.run(&rows).unwrap();
        limited.limit_work(filter.work() / 2);
        assert!(matches!(
            limited.run(&rows).unwrap_err().kind(),
            ErrorKind::TooLarge { .. }
        ));
        assert!(limited.work() < filter.work());
    }
}
