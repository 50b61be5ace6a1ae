//! The filter for quadratic functionals, against closed forms and brute force.

use estimation_algebra::state_space::{Estimate, Row};
use estimation_algebra::{Filter, FiniteFilter};
use model_file::ModelFile;

use crate::joint_gaussian::{System, answers};
use crate::support::{assert_near, file, filter, series};

const NAN: f64 = f64::NAN;
const SQUARE: &str = "x = { drift = '0', diffusion = '1' }\ny = { drift = 'x^2', diffusion = '0' }";
const PATH: &str = "z = { drift = 'x', diffusion = '1' }";

fn last(model: &ModelFile, rows: &[(f64, &[f64])]) -> Estimate {
    let estimates = filter(model).unwrap().run(&series(model, rows));
    estimates.unwrap().pop().unwrap()
}

fn assert_matches(model: &ModelFile, system: &System, rows: &[(f64, &[f64])]) {
    let series = series(model, rows);
    let mut filter = filter(model).unwrap().with_cumulants(3).unwrap();
    let estimates = filter.run(&series).unwrap();
    let (estimate, states) = (&estimates[rows.len() - 1], 2 + system.forms.len());
    let mut found = vec![estimates.iter().map(Estimate::log_likelihood).sum()];
    found.extend(&estimate.mean()[..2]);
    for state in 2..states {
        found.extend(filter.cumulants(state).unwrap());
        found.extend([0, 2].map(|other| estimate.covariance()[state * states + other]));
        assert_eq!(estimate.mean()[state], filter.cumulants(state).unwrap()[0]);
    }
    for (found, expected) in found.into_iter().zip(answers(system, &series)) {
        assert_near(found, expected, 3e-7 * expected.abs().max(1.0));
    }
    assert_eq!(estimate.warning(), None);
}

#[test]
fn two_functionals_of_a_forced_oscillator_match_brute_force() {
    let model = file(
        "'x, v' = 'mvnormal([1, -0.5], [[0.5, 0.2], [0.2, 0.3]])'\nenergy = 0\nwork = 0",
        "'x, v' = { drift = ['v', 'u - 2*x - 0.3*v'], diffusion = [['0.2', '0'], ['0.5', 'sqrt(0.5)']] }
         energy = { drift = '(x + v)^2 - 2*x*v + x^2', diffusion = '0' }
         work = { drift = 'v*(pi - x) + 1', diffusion = '0' }",
        "'a, b' = 'mvnormal([x + 1, u*v - x], [[0.4, 0.1*u], [0.1*u, 0.2]])'",
    );
    let half_pi = std::f64::consts::FRAC_PI_2;
    let system = System {
        mean: [1.0, -0.5],
        covariance: [0.5, 0.2, 0.2, 0.3],
        slope: [0.0, 1.0, -2.0, -0.3],
        intercept: |u| [0.0, u],
        diffusion: [0.2, 0.0, 0.5, 0.5_f64.sqrt()],
        forms: vec![
            [0.0, 0.0, 0.0, 0.0, 2.0, 0.0, 0.0, 0.0, 1.0],
            [1.0, 0.0, half_pi, 0.0, 0.0, -0.5, half_pi, -0.5, 0.0],
        ],
        sensors: |row| {
            let u = row.inputs()[0];
            (
                vec![1.0, 1.0, 0.0, 0.0, -1.0, u],
                vec![0.4, 0.1 * u, 0.1 * u, 0.2],
            )
        },
    };
    let rows: [(f64, &[f64]); 4] = [
        (0.0, &[NAN, -1.0]),
        (0.6, &[1.7, -1.4]),
        (0.6, &[1.5, NAN]),
        (0.7, &[1.2, -0.9]),
    ];
    assert_matches(&model, &system, &rows);
}

#[test]
fn a_known_start_with_noise_along_one_direction_matches_brute_force() {
    let model = file(
        "x = 1\nv = 'normal(2, 0)'\ny = 0",
        "'x, v, y' = { drift = ['-x', '1 - v', 'x*v'], diffusion = [['1'], ['-2'], ['0']] }",
        "z = { drift = '2*x + v - 1', diffusion = '0.5' }",
    );
    let system = System {
        mean: [1.0, 2.0],
        covariance: [0.0; 4],
        slope: [-1.0, 0.0, 0.0, -1.0],
        intercept: |_| [0.0, 1.0],
        diffusion: [1.0, 0.0, -2.0, 0.0],
        forms: vec![[0.0, 0.0, 0.0, 0.0, 0.0, 0.5, 0.0, 0.5, 0.0]],
        sensors: |row| {
            (
                [-1.0, 2.0, 1.0].map(|it| it * row.dt()).into(),
                vec![0.25 * row.dt()],
            )
        },
    };
    assert_matches(
        &model,
        &system,
        &[(0.0, &[0.0]), (0.3, &[0.8]), (0.8, &[1.9])],
    );
}

#[test]
fn the_integral_of_a_squared_wiener_process_has_its_cumulants_to_any_order() {
    // Cameron and Martin: the generating function is −½ log cos(t√(2λ)), whose slope is a tangent.
    let mut tangent = vec![1.0];
    for k in 1..FiniteFilter::MAX_ORDER {
        let square: f64 = (0..k).map(|j| tangent[j] * tangent[k - 1 - j]).sum();
        tangent.push(square / (2 * k + 1) as f64);
    }
    let model = file("x = 0\ny = 0", SQUARE, PATH);
    for order in [4, 20] {
        let mut filter = filter(&model).unwrap().with_cumulants(order).unwrap();
        filter
            .run(&series(
                &model,
                &[(0.0, &[NAN]), (0.4, &[NAN]), (1.5, &[NAN])],
            ))
            .unwrap();
        let (cumulants, mut factor) = (filter.cumulants(1).unwrap(), 0.25);
        assert_eq!((cumulants.len(), filter.cumulants(0)), (order, None));
        for (k, cumulant) in cumulants.iter().enumerate() {
            factor *= 2.0 * 1.5 * 1.5 * k.max(1) as f64;
            assert_near(cumulant / (factor * tangent[k]), 1.0, 1e-12);
        }
    }
}

#[test]
fn a_stiff_drift_over_a_long_gap_keeps_its_slow_mode() {
    let model = file(
        "x = 'normal(0, sqrt(0.5e-6))'\ns = 1\ny = 0\nw = 0",
        "x = { drift = '-1e6*x', diffusion = '1' }\ns = { drift = '-1e-4*s', diffusion = '0' }
         y = { drift = 'x^2', diffusion = '0' }\nw = { drift = 's^2', diffusion = '0' }",
        PATH,
    );
    let estimate = last(&model, &[(0.0, &[NAN]), (1e4, &[NAN])]);
    assert_near(estimate.mean()[1], (-1.0_f64).exp(), 1e-13);
    assert_near(estimate.mean()[2] / 5e-3, 1.0, 1e-12);
    assert_near(
        estimate.sd(2).powi(2) / (0.5e-18 * (1e4 - 0.5e-6)),
        1.0,
        1e-12,
    );
    assert_near(
        estimate.mean()[3] / (5e3 * -(-2.0_f64).exp_m1()),
        1.0,
        1e-12,
    );
}

#[test]
fn a_vague_start_loses_no_digits() {
    let rows: [(f64, &[f64]); 5] = [
        (0.0, &[0.0]),
        (1.0, &[1.2]),
        (2.0, &[3.9]),
        (3.0, &[7.0]),
        (4.0, &[11.1]),
    ];
    let [vague, vaguer] = ["1e6", "1e12"].map(|sd| {
        let model = file(
            &format!("x = 'normal(0, {sd})'\nv = 'normal(0, {sd})'\ny = 0"),
            "x = { drift = 'v', diffusion = '0' }\nv = { drift = '0', diffusion = '1' }
             y = { drift = 'v^2 + x^2', diffusion = '0' }",
            PATH,
        );
        last(&model, &rows)
    });
    assert_near(vague.mean()[2], vaguer.mean()[2], 1e-9 * vague.sd(2));
    assert_near(vague.sd(2), vaguer.sd(2), 1e-9 * vague.sd(2));
    assert_eq!(vaguer.warning(), None);
}

#[test]
fn a_far_centre_loses_no_digits_or_is_warned_of() {
    let run = |centre: f64, start: &str| {
        let transition = SQUARE.replace("x^2", &format!("(x - {centre})^2"));
        let model = file(&format!("x = '{start}'\ny = 0"), &transition, PATH);
        let path = [0.5, -0.25, 1.0].map(|noise| [noise]);
        let path = [0, 1, 2].map(|at| [path[at][0] + centre * at as f64]);
        last(&model, &[(0.0, &path[0]), (1.0, &path[1]), (2.0, &path[2])])
    };
    let (near, far) = (run(0.0, "normal(0, 1)"), run(1e7, "normal(1e7, 1)"));
    assert_near(far.mean()[1], near.mean()[1], 1e-8);
    assert_near(far.sd(1), near.sd(1), 1e-8);
    assert_eq!((far.warning(), far.error(1)), (None, Some(0.0)));
    let (near, far) = (run(0.0, "normal(0, 1e12)"), run(1e7, "normal(0, 1e12)"));
    assert!(far.warning().is_some());
    assert_near(far.mean()[1], near.mean()[1], far.error(1).unwrap());
}

#[test]
fn a_functional_may_have_noise_and_any_start() {
    let rows: [(f64, &[f64]); 3] = [(0.0, &[0.0]), (1.0, &[0.7]), (2.0, &[1.1])];
    let plain = last(&file("x = 1\ny = 0", SQUARE, PATH), &rows);
    let noisy = SQUARE.replace("diffusion = '0'", "diffusion = '3'");
    let other = last(&file("x = 1\ny = 'gamma(4, 2)'", &noisy, PATH), &rows);
    assert_near(other.mean()[1], plain.mean()[1] + 2.0, 1e-13);
    assert_near(
        other.covariance()[3],
        plain.covariance()[3] + 1.0 + 18.0,
        1e-12,
    );
    assert_near(other.covariance()[1], plain.covariance()[1], 1e-13);

    // Here y is x + 5 plus the integral of x², and those two parts are uncorrelated.
    let shared = file(
        "'x, y' = 'mvnormal([0, 5], [[1, 1], [1, 1]])'",
        "'x, y' = { drift = ['0', 'x^2'], diffusion = [['1'], ['1']] }",
        PATH,
    );
    let estimate = last(&shared, &[(0.0, &[NAN]), (1.0, &[NAN])]);
    assert_near(estimate.mean()[1], 6.5, 1e-13);
    assert_near(estimate.covariance()[1], 2.0, 1e-13);
    assert_near(
        estimate.covariance()[3],
        2.0 + (2.0 + 4.0 / 3.0 + 1.0 / 3.0),
        1e-13,
    );
}

#[test]
fn predicting_and_failing_leave_the_belief_alone() {
    let model = file(
        "x = 'normal(1, 1)'\ny = 0",
        &SQUARE.replacen("'0'", "'x'", 1),
        PATH,
    );
    let series = series(&model, &[(0.0, &[0.0]), (1.0, &[2.0]), (2.0, &[NAN])]);
    let mut filter = filter(&model).unwrap();
    let expected = filter.run(&series).unwrap();
    filter.reset();
    assert!(filter.belief().is_none());
    filter.step(&series.row(0)).unwrap();
    filter.step(&series.row(1)).unwrap();
    let far = Row::new(2, &[None]).with_time(1e4, 1e4).with_inputs(&[1.0]);
    assert_eq!(filter.step(&far).unwrap_err().row(), Some(2));
    let prediction = filter
        .predict(&series.row(2).with_observations(&[Some(9.0)]))
        .unwrap();
    assert_eq!(*prediction.estimate(), expected[2]);
    assert_eq!(prediction.quantile(0, 0.5), Ok(expected[2].mean()[0]));
    assert!(prediction.quantile(1, 0.5).is_err());
    drop(prediction);
    assert_eq!(*filter.belief().unwrap().estimate(), expected[1]);
    assert_eq!(*filter.step(&series.row(2)).unwrap(), expected[2]);
}
