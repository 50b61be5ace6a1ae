//! Every filter and smoother against exact arithmetic, on linear systems that are hard in different ways.

use kalman::matrix::{MatrixFilter, MatrixSmoother, Observation, Transition};
use kalman::nalgebra::allocator::Allocator;
use kalman::nalgebra::{Const, DMatrix, DVector, DefaultAllocator, Dim, Dyn, OMatrix};
use kalman::{Filter, GaussianSmoother, KalmanFilter, Smoother};
use numerics::simd::Level;
use rand::{RngExt, SeedableRng};
use state_space::{Estimate, Generator, Row, Series};

use crate::exact::System;
use crate::support::{assert_near, model, smoothers, timed};

#[derive(Clone, Copy, Debug, Default)]
struct Hardship {
    /// The start's sds, and the states' units, are up to 2 to these powers.
    vagueness: i32,
    units: i32,
    has_singular_noise: bool,
    has_exact_sensors: bool,
}

/// Coefficients are small multiples of 1/4, so that a singular matrix is exactly so.
fn random_system(seed: u64, hardship: Hardship) -> System {
    let rng = &mut Generator::seed_from_u64(seed);
    let (n, m) = (rng.random_range(1..=4), rng.random_range(1..=3));
    let matrix = |rng: &mut Generator, rows, columns| {
        DMatrix::from_fn(rows, columns, |_, _| {
            f64::from(rng.random_bool(0.7)) * f64::from(rng.random_range(-4..=4)) / 4.0
        })
    };
    let factor = |rng: &mut Generator, size, is_singular| match is_singular {
        true => {
            let rank = rng.random_range(0..size);
            matrix(rng, size, rank)
        }
        false => matrix(rng, size, size).lower_triangle() + DMatrix::identity(size, size) * 1.25,
    };
    let (f, h) = (matrix(rng, n, n), matrix(rng, m, n));
    let [start, process, sensor] = [
        (n, hardship.has_singular_noise),
        (n, hardship.has_singular_noise),
        (m, hardship.has_exact_sensors),
    ]
    .map(|(size, is_singular)| factor(rng, size, is_singular));
    let mean = matrix(rng, n, 1).column(0).into_owned();
    let mut state = &mean + &start * matrix(rng, start.ncols(), 1);
    let mut rows = Vec::new();
    for _ in 0..6 {
        let values = &h * &state + &sensor * matrix(rng, sensor.ncols(), 1);
        rows.push(
            values
                .iter()
                .map(|&value| rng.random_bool(0.7).then_some(value))
                .collect(),
        );
        state = &f * state + &process * matrix(rng, process.ncols(), 1);
    }
    let mut covariance = &start * start.transpose();
    for i in (0..n).filter(|_| hardship.vagueness > 0) {
        if rng.random_bool(0.8) {
            covariance.fill_row(i, 0.0);
            covariance.fill_column(i, 0.0);
            covariance[(i, i)] = rng.random_range(1.0..4.0) * 4_f64.powi(hardship.vagueness);
        }
    }
    let units = DVector::from_fn(n, |_, _| {
        2_f64.powi(rng.random_range(-hardship.units..=hardship.units))
    });
    let (to, from) = (
        DMatrix::from_diagonal(&units),
        DMatrix::from_diagonal(&units.map(f64::recip)),
    );
    System {
        start: (&to * mean, &to * covariance * &to),
        transition: (&to * f * &from, &to * &process * process.transpose() * &to),
        observation: (h * from, &sensor * sensor.transpose()),
        rows,
    }
}

fn as_model(system: &System) -> model_file::ModelFile {
    with_start(system, None)
}

/// The system's model, with other lines for its initial stage if there are any.
fn with_start(system: &System, start: Option<&str>) -> model_file::ModelFile {
    let list = |items: &mut dyn Iterator<Item = String>, separator| {
        items.collect::<Vec<_>>().join(separator)
    };
    let entry = |letter: char, means: Vec<String>, covariance: &DMatrix<f64>| {
        let names = list(&mut (0..means.len()).map(|i| format!("{letter}{i}")), ", ");
        let row = |i| {
            format!(
                "[{}]",
                list(
                    &mut covariance.row(i).iter().map(|value| format!("{value:e}")),
                    ", "
                )
            )
        };
        format!(
            "'{names}' = 'mvnormal([{}], [{}])'",
            means.join(", "),
            list(&mut (0..means.len()).map(row), ", ")
        )
    };
    let linear = |(matrix, _): &(DMatrix<f64>, _)| -> Vec<String> {
        let sum = |i| {
            list(
                &mut (0..matrix.ncols()).map(|j| format!("({:e})*x{j}", matrix[(i, j)])),
                " + ",
            )
        };
        (0..matrix.nrows()).map(sum).collect()
    };
    model(
        start.unwrap_or(&entry(
            'x',
            system
                .start
                .0
                .iter()
                .map(|value| format!("{value:e}"))
                .collect(),
            &system.start.1,
        )),
        &entry('x', linear(&system.transition), &system.transition.1),
        &entry('y', linear(&system.observation), &system.observation.1),
    )
}

fn series(system: &System) -> Series {
    let mut series = Series::new();
    system
        .rows
        .iter()
        .enumerate()
        .for_each(|(index, values)| series.push(&Row::new(index, values)));
    series
}

fn halves(system: &System) -> (Transition<Dyn>, Observation<Dyn, Dyn>) {
    let System {
        transition: (f, q),
        observation: (h, r),
        ..
    } = system.clone();
    (
        Transition::new(f, q).unwrap(),
        Observation::new(h, r).unwrap(),
    )
}

/// The runs of one form at a dynamic size, and at a fixed size, whose kernels differ, on every CPU level.
fn matrix_filters<const SQUARE_ROOT: bool>(system: &System) -> Vec<Vec<Estimate>> {
    let n = system.start.0.len();
    let fixed = || match n {
        1 => matrix_filter::<_, SQUARE_ROOT>(system, Const::<1>),
        2 => matrix_filter::<_, SQUARE_ROOT>(system, Const::<2>),
        3 => matrix_filter::<_, SQUARE_ROOT>(system, Const::<3>),
        _ => matrix_filter::<_, SQUARE_ROOT>(system, Const::<4>),
    };
    let mut runs = vec![matrix_filter::<_, SQUARE_ROOT>(system, Dyn(n))];
    for level in Level::available().filter(|_| n <= 4) {
        runs.push(level.run(fixed));
    }
    runs
}

fn matrix_filter<N: Dim, const SQUARE_ROOT: bool>(system: &System, n: N) -> Vec<Estimate>
where
    DefaultAllocator: Allocator<N, N> + Allocator<N> + Allocator<N, Dyn>,
{
    let square =
        |matrix: &DMatrix<f64>| OMatrix::from_column_slice_generic(n, n, matrix.as_slice());
    let ((f, q), (h, r)) = (&system.transition, &system.observation);
    let transition = Transition::new(square(f), square(q)).unwrap();
    let h = OMatrix::<f64, Dyn, N>::from_column_slice_generic(Dyn(h.nrows()), n, h.as_slice());
    let observation = Observation::<Dyn, N>::new(h, r.clone()).unwrap();
    let mean = OMatrix::from_column_slice_generic(n, Const::<1>, system.start.0.as_slice());
    let mut filter = MatrixFilter::<N, SQUARE_ROOT>::new(mean, square(&system.start.1)).unwrap();
    let estimates = system.rows.iter().map(|values| {
        let mut estimate = Estimate::new(filter.mean().len());
        estimate.set_log_likelihood(
            filter
                .update_partly::<Dyn>(&observation, values)
                .unwrap()
                .log_likelihood(),
        );
        estimate
            .moments_mut()
            .0
            .copy_from_slice(filter.mean().as_slice());
        estimate
            .moments_mut()
            .1
            .copy_from_slice(filter.covariance().as_slice());
        filter.predict(&transition).unwrap();
        estimate
    });
    estimates.collect()
}

fn matrix_smoother(system: &System) -> Vec<Estimate> {
    let ((transition, observation), (mean, covariance)) = (halves(system), system.start.clone());
    let mut smoother = MatrixSmoother::new(mean, covariance).unwrap();
    for (row, values) in system.rows.iter().enumerate() {
        if row > 0 {
            smoother.predict(&transition).unwrap();
        }
        smoother.update(&observation, values).unwrap();
    }
    smoother.smoothed().unwrap()
}

/// The largest error in sds, or in the state's unit if it is known exactly.
fn worst(found: &[Estimate], expected: &[Estimate], has_likelihood: bool) -> f64 {
    assert_eq!(found.len(), expected.len());
    let mut errors = Vec::new();
    for (found, expected) in found.iter().zip(expected) {
        let n = expected.mean().len();
        let scale = |i| {
            if expected.sd(i) > 0.0 {
                expected.sd(i)
            } else {
                1.0
            }
        };
        for i in 0..n {
            errors.push((found.mean()[i] - expected.mean()[i]) / scale(i));
            errors.push((found.sd(i) - expected.sd(i)) / scale(i));
            let gap = |j| {
                (found.covariance()[i * n + j] - expected.covariance()[i * n + j])
                    / scale(i)
                    / scale(j)
            };
            errors.extend((0..i).map(gap));
        }
        errors.extend(has_likelihood.then(|| found.log_likelihood() - expected.log_likelihood()));
    }
    errors
        .into_iter()
        .map(f64::abs)
        .max_by(f64::total_cmp)
        .unwrap()
}

fn check(hardship: Hardship, tolerance: f64) {
    let mut failures = Vec::new();
    for seed in 0..60 {
        let system = random_system(seed, hardship);
        let ((filtered, smoothed), model) = (system.solve(), as_model(&system));
        let mut smoother = GaussianSmoother::new(KalmanFilter::new(&model).unwrap());
        // With tied sensors the density depends on which of them is taken to be redundant.
        let has_likelihood = !hardship.has_exact_sensors;
        let mut errors = vec![
            worst(&smoother.run(&series(&system)).unwrap(), &filtered, true),
            worst(&smoother.smoothed().unwrap(), &smoothed, true),
            worst(
                &KalmanFilter::new(&model)
                    .unwrap()
                    .run(&series(&system))
                    .unwrap(),
                &filtered,
                true,
            ),
            worst(&matrix_smoother(&system), &smoothed, false),
        ];
        let terms = KalmanFilter::new(&model)
            .unwrap()
            .log_likelihoods(&series(&system))
            .unwrap();
        errors.extend(
            terms
                .iter()
                .zip(&filtered)
                .map(|(term, exact)| (term - exact.log_likelihood()).abs()),
        );
        for run in matrix_filters::<true>(&system) {
            errors.push(worst(&run, &filtered, has_likelihood));
        }
        if hardship.vagueness == 0 && !hardship.has_exact_sensors && !hardship.has_singular_noise {
            for run in matrix_filters::<false>(&system) {
                errors.push(worst(&run, &filtered, true));
            }
        }
        if !errors.iter().all(|&error| error <= tolerance) {
            failures.push(format!("seed {seed}: {errors:?}"));
        }
    }
    assert!(failures.is_empty(), "{hardship:?}\n{}", failures.join("\n"));
}

#[test]
fn units_do_not_matter() {
    check(
        Hardship {
            units: 100,
            ..Hardship::default()
        },
        1e-11,
    );
}

#[test]
fn singular_starts_and_noises_are_exact() {
    check(
        Hardship {
            has_singular_noise: true,
            ..Hardship::default()
        },
        1e-9,
    );
}

#[test]
fn exact_and_tied_sensors_are_exact() {
    for has_singular_noise in [false, true] {
        check(
            Hardship {
                has_singular_noise,
                has_exact_sensors: true,
                ..Hardship::default()
            },
            1e-9,
        );
    }
}

#[test]
fn very_vague_starts_lose_nothing() {
    for vagueness in [20, 33, 50, 150] {
        check(
            Hardship {
                vagueness,
                units: 20,
                ..Hardship::default()
            },
            1e-6,
        );
    }
}

/// The diffuse log-likelihood is the limit of the ordinary one plus ½ ln κ for each direction that is fixed.
#[test]
fn a_diffuse_start_is_the_limit_of_a_vague_one() {
    let kappa = 2_f64.powi(200);
    for seed in 0..80 {
        let hardship = Hardship {
            has_singular_noise: seed % 2 == 1,
            has_exact_sensors: seed % 4 >= 2,
            ..Hardship::default()
        };
        let mut system = random_system(seed, hardship);
        let is_diffuse = |i: usize| (seed as usize / 4 + i) % 3 != 2;
        let n = system.start.0.len();
        system.start.1 = DMatrix::from_fn(n, n, |i, j| {
            f64::from(i == j) * if is_diffuse(i) { kappa } else { 1.0 }
        });
        let line = |i| match is_diffuse(i) {
            true => format!("x{i} = 'diffuse()';"),
            false => format!("x{i} = 'normal({}, 1)';", system.start.0[i]),
        };
        let mut filter = KalmanFilter::new(with_start(
            &system,
            Some(&(0..n).map(line).collect::<String>()),
        ))
        .unwrap();
        let (mut smoother, (filtered, smoothed)) =
            (GaussianSmoother::new(filter.clone()), system.solve());
        let runs = [
            filter.run(&series(&system)),
            smoother.run(&series(&system)),
            smoother.smoothed(),
        ];
        for (run, expected) in runs.into_iter().zip([&filtered, &filtered, &smoothed]) {
            for (found, expected) in run.unwrap().iter().zip(expected) {
                let fixed =
                    (found.log_likelihood() - expected.log_likelihood()) / (0.5 * kappa.ln());
                assert!(
                    (fixed - fixed.round()).abs() < 1e-10,
                    "seed {seed}: {fixed}"
                );
                for i in 0..n {
                    assert_eq!(found.is_diffuse(i), expected.sd(i) > 1e20, "seed {seed}");
                    let gap = (found.mean()[i] - expected.mean()[i]).abs()
                        + (found.sd(i) - expected.sd(i)).abs();
                    assert!(
                        found.is_diffuse(i) || gap < 1e-9 * (1.0 + expected.sd(i)),
                        "seed {seed}: {gap}"
                    );
                }
            }
        }
    }
}

#[test]
fn exact_sensors_resolve_a_very_vague_state_beside_an_ordinary_one() {
    let model = model(
        "a = 'normal(0, 1e16)'; b = 'normal(0, 1)'",
        "a = 'a'; b = 'b'",
        "sum = 'a + b'; gap = 'a - b'",
    );
    let mut filter = KalmanFilter::new(&model).unwrap();
    let estimate = filter.step(&Row::new(0, &[Some(5.0), Some(2.0)])).unwrap();
    for (state, mean) in [3.5, 1.5].into_iter().enumerate() {
        assert_near(estimate.mean()[state], mean, 1e-12);
        assert_near(estimate.sd(state), 0.0, 1e-12);
    }
    assert!(filter.step(&Row::new(1, &[Some(5.1), None])).is_err());
}

#[test]
fn rounding_in_a_known_state_does_not_contradict_an_exact_sensor() {
    let f = DMatrix::from_row_slice(2, 2, &[0.0, 0.0, 3.0, -1.0]);
    let system = System {
        start: (DVector::from_vec(vec![0.1, 0.3]), DMatrix::zeros(2, 2)),
        transition: (f, DMatrix::zeros(2, 2)),
        observation: (
            DMatrix::from_row_slice(1, 2, &[0.0, 1.0]),
            DMatrix::zeros(1, 1),
        ),
        rows: vec![vec![Some(0.3)], vec![Some(0.0)], vec![Some(0.0)]],
    };
    for run in matrix_filters::<true>(&system) {
        assert_near(run[2].mean()[1], 0.0, 1e-16);
    }
}

#[test]
fn many_states_agree_with_the_covariance_form_on_every_cpu_level() {
    let rng = &mut Generator::seed_from_u64(1);
    for n in [7, 17, 41] {
        let mut matrix = |rows| DMatrix::from_fn(rows, n, |_, _| rng.random_range(-0.2..0.2));
        let system = System {
            start: (DVector::zeros(n), DMatrix::identity(n, n)),
            transition: (matrix(n), DMatrix::identity(n, n)),
            observation: (matrix(5), DMatrix::identity(5, 5)),
            rows: vec![vec![Some(1.0); 5]; 3],
        };
        let (expected, model) = (
            matrix_filter::<_, false>(&system, Dyn(n)),
            as_model(&system),
        );
        for level in Level::available() {
            let found = level.run(|| KalmanFilter::new(&model).unwrap().run(&series(&system)));
            assert!(worst(&found.unwrap(), &expected, true) < 1e-11);
        }
    }
}

#[test]
fn precise_sensors_that_almost_repeat_each_other_are_told_apart() {
    let small = 2_f64.powi(-27);
    let system = System {
        start: (DVector::zeros(3), DMatrix::identity(3, 3)),
        transition: (DMatrix::identity(3, 3), DMatrix::zeros(3, 3)),
        observation: (
            DMatrix::from_row_slice(2, 3, &[1.0, 1.0, 1.0, 1.0, 1.0, 1.0 + small]),
            DMatrix::identity(2, 2) * small * small,
        ),
        rows: [0.3, -1.1, 0.8]
            .map(|noise| vec![Some(0.6 + noise * small), Some(0.6 - noise * small)])
            .into(),
    };
    let (filtered, smoothed) = system.solve();
    for mut smoother in smoothers(&as_model(&system)) {
        assert!(worst(&smoother.run(&series(&system)).unwrap(), &filtered, true) < 1e-6);
        assert!(worst(&smoother.smoothed().unwrap(), &smoothed, true) < 1e-6);
    }
    for run in matrix_filters::<true>(&system) {
        assert!(worst(&run, &filtered, true) < 1e-6);
    }
}

#[test]
fn a_large_level_costs_only_the_rounding_of_the_answer() {
    // Multiples of 2⁻¹⁶ are exact at both levels, so the two answers differ by the level alone.
    let rng = &mut Generator::seed_from_u64(1);
    let values: Vec<f64> = (0..2000)
        .map(|_| f64::from(rng.random_range(-1000..1000)) / 65536.0)
        .collect();
    for (step, ulps) in [
        ("normal(x, 1e-5)", 1.0),
        ("normal(L + 0.9*(x - L), 0.01)", 3.0),
    ] {
        let [low, high] = [0.0, 1e7].map(|level| {
            let text = |text: &str| format!("x = '{}'", text.replace('L', &level.to_string()));
            let model = model(&text("normal(L, 1)"), &text(step), "y = 'normal(x, 0.01)'");
            let mut smoother = GaussianSmoother::new(KalmanFilter::new(model).unwrap());
            let filtered = smoother.run(&Series::from_values(
                values.iter().map(|value| value + level),
            ));
            [filtered.unwrap(), smoother.smoothed().unwrap()].concat()
        });
        for (low, high) in low.iter().zip(&high) {
            assert_near(high.mean()[0] - 1e7, low.mean()[0], ulps * 2_f64.powi(-29));
            assert_near(high.sd(0), low.sd(0), 1e-16);
            assert_eq!(high.error(0), Some(0.0));
        }
    }
}

#[test]
fn the_smoother_pairs_each_step_with_its_own_length() {
    let model = model("x = 'normal(0, 1)'", "x = 'normal(x, sqrt(dt))'", "y = 'x'");
    for mut smoother in smoothers(&model) {
        smoother
            .run(&timed(&[(0.0, 0.0), (1.0, f64::NAN), (10.0, 5.0)]))
            .unwrap();
        let bridge = &smoother.smoothed().unwrap()[1];
        assert_near(bridge.mean()[0], 0.5, 1e-15);
        assert_near(bridge.sd(0), 0.9_f64.sqrt(), 1e-15);
    }
}

#[test]
fn a_conserved_total_stays_known_over_many_rows() {
    let model = model(
        "a = '7'; b = '3'",
        "'a, b' = 'mvnormal([0.7*a + 0.1*b, 0.3*a + 0.9*b], [[0.09, -0.09], [-0.09, 0.09]])'",
        "y = 'normal(a, 0.5)'; total = 'a + b'",
    );
    let mut smoother = GaussianSmoother::new(KalmanFilter::new(model).unwrap());
    for index in 0..5000 {
        let values = [
            Some(2.5 + (index as f64).sin()),
            (index % 50 == 0).then_some(10.0),
        ];
        assert!(
            smoother
                .step(&Row::new(index, &values))
                .unwrap()
                .log_likelihood()
                < 0.0
        );
    }
    for estimate in &smoother.smoothed().unwrap()[1..] {
        assert_near(estimate.mean().iter().sum(), 10.0, 1e-10);
        assert!(estimate.sd(0) > 0.2);
    }
}

#[test]
fn innovations_predictions_and_resets_agree_with_hand_arithmetic() {
    let model = model(
        "x = 'normal(1, 2)'",
        "x = 'normal(2*x, 1)'",
        "a = 'normal(x, 2)'; b = 'x'; c = 'x'",
    );
    let mut filter = KalmanFilter::new(model).unwrap();
    let first = filter
        .step(&Row::new(0, &[Some(3.0), Some(0.0), None]))
        .unwrap()
        .clone();
    let [Some(a), Some(b), None] = filter.innovations() else {
        panic!()
    };
    for (found, expected) in [
        (a.value, 2.0),
        (a.sd, 8_f64.sqrt()),
        (b.value, -1.0),
        (b.sd, 2.0),
        (b.standardised, -(2_f64.sqrt())),
    ] {
        assert_near(found, expected, 1e-15);
    }
    let predicted = filter
        .predict(&Row::new(1, &[Some(9.0), None, None]))
        .unwrap()
        .estimate()
        .clone();
    assert_near(predicted.mean()[0], 0.0, 1e-15);
    assert_eq!(predicted.sd(0), 1.0);
    assert_eq!(filter.belief().unwrap().estimate(), &first);
    filter.reset();
    assert!(filter.belief().is_none());
    assert_eq!(
        filter.step(&Row::new(0, &[Some(3.0), Some(0.0), None])),
        Ok(&first)
    );
}
