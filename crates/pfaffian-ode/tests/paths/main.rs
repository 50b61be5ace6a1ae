//! Carried solutions against closed forms.

use std::f64::consts::PI;

use holonomic::{Budget, Ideal, PfaffianSystem, Variables};
use numerics::simd::Level;
use pfaffian_ode::{CompiledRows, CompiledSystem, Complex64, Error, Method, TaylorStepper};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const TAYLOR: Method = Method::Taylor { tolerance: 1e-14 };
const METHODS: &[Method] = &[
    TAYLOR,
    Method::AdamsBashforthMoulton { steps: 2000 },
    #[cfg(feature = "runge-kutta")]
    Method::RungeKutta { tolerance: 1e-12 },
];

fn exact(names: &[&str], generators: &[&str]) -> PfaffianSystem {
    let (variables, budget) = (
        Variables::new(names.iter().copied()).unwrap(),
        &Budget::default(),
    );
    Ideal::parse(variables, generators)
        .unwrap()
        .rational_basis(budget)
        .unwrap()
        .pfaffian_system(budget)
        .unwrap()
}

fn system(names: &[&str], generators: &[&str]) -> CompiledSystem {
    CompiledSystem::new(&exact(names, generators)).unwrap()
}

/// The system of cos(xy), which is singular at x = 0 though the function is smooth.
fn cosine() -> CompiledSystem {
    system(&["x", "y"], &["dy^2 + x^2", "x*dx - y*dy"])
}

fn cosine_at([x, y]: [f64; 2]) -> [f64; 2] {
    [(x * y).cos(), -x * (x * y).sin()]
}

fn gap(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b).abs()).sum()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_method_reaches_the_closed_form(from in [0.5..2.0, -2.0..2.0_f64], to in [0.5..2.0, -2.0..2.0_f64]) {
        for &method in METHODS {
            let end = cosine().carry(&from, &to, &cosine_at(from), method)?;
            prop_assert!(gap(&end, &cosine_at(to)) < 1e-9, "{method:?}");
        }
    }

    #[test]
    fn the_result_does_not_depend_on_the_path(points in prop::array::uniform3([0.1..0.4, 0.6..0.9_f64]), start in [-1.0..1.0_f64, -1.0..1.0, -1.0..1.0]) {
        let appell = system(&["x", "y"], &[
            "x*(1 - x)*dx^2 + y*(1 - x)*dx*dy + (7/2 - 6*x)*dx - 3*y*dy - 6",
            "y*(1 - y)*dy^2 + x*(1 - y)*dx*dy + (7/2 - 8*y)*dy - 5*x*dx - 10",
            "(x - y)*dx*dy - 5*dx + 3*dy",
        ]);
        let [a, b, c] = points;
        let direct = appell.carry(&a, &c, &start, TAYLOR)?;
        let bent = appell.carry(&b, &c, &appell.carry(&a, &b, &start, TAYLOR)?, TAYLOR)?;
        prop_assert!(gap(&direct, &bent) < 1e-8 * gap(&direct, &[0.0; 3]));
    }

    #[test]
    fn a_step_is_within_its_error_at_every_vector_width(to in [0.7..1.3, 0.2..0.8_f64], digits in 4..15) {
        let (from, allowed) = ([1.0, 0.5], [0.1_f64.powi(digits); 2]);
        for level in Level::available() {
            let step = level.run(|| TaylorStepper::default().step(&cosine(), &from, &to, &cosine_at(from), &allowed).cloned())?;
            for (at, truth) in cosine_at(to).iter().enumerate() {
                prop_assert!((step.values[at] - truth / step.log_scale.exp()).abs() <= step.errors[at] + 5e-16);
                prop_assert!(step.errors[at] <= 2.0 * allowed[at] + 1e-15);
            }
        }
    }
}

#[test]
fn adams_bashforth_moulton_has_order_four() {
    let (from, to) = ([1.0, 0.5], [2.0, 1.5]);
    let error = |steps| {
        gap(
            &cosine()
                .carry(
                    &from,
                    &to,
                    &cosine_at(from),
                    Method::AdamsBashforthMoulton { steps },
                )
                .unwrap(),
            &cosine_at(to),
        )
    };
    assert!((14.0..18.0).contains(&(error(200) / error(400))));
}

#[test]
fn a_gap_in_the_series_does_not_end_it() {
    let end = system(&["x"], &["dx - 5*x^4"])
        .carry(&[0.0], &[1.0], &[1.0], TAYLOR)
        .unwrap();
    assert!((end[0] - 1_f64.exp()).abs() < 1e-13);
}

#[test]
fn crossings_include_tangent_points() {
    let circle = system(
        &["x", "y"],
        &["(x^2 + y^2 - 1)*dx + 2*x", "(x^2 + y^2 - 1)*dy + 2*y"],
    );
    assert!(
        gap(
            &circle.crossings(&[-2.0, 0.0], &[2.0, 0.0]).unwrap(),
            &[0.25, 0.75]
        ) < 1e-15
    );
    assert_eq!(circle.crossings(&[-1.0, 1.0], &[1.0, 1.0]).unwrap(), [0.5]);
    assert!(
        circle
            .crossings(&[-1.0, 1.1], &[1.0, 1.1])
            .unwrap()
            .is_empty()
    );
    assert_eq!(cosine().crossings(&[0.0, 1.0], &[0.0, 2.0]).unwrap(), [0.0]);
}

#[test]
fn a_detour_passes_an_apparent_singularity() {
    let (from, to) = ([1.0, 0.5], [-1.0, 2.0]);
    assert_eq!(
        cosine().carry(&from, &to, &cosine_at(from), TAYLOR),
        Err(Error::Singular { fraction: 0.5 })
    );
    for &method in METHODS {
        let end = cosine()
            .carry_around(&from, &to, &cosine_at(from), method)
            .unwrap();
        assert!(
            end.iter()
                .zip(cosine_at(to))
                .all(|(found, truth)| (found - truth).norm() < 1e-9),
            "{method:?}"
        );
    }
    assert!(
        cosine()
            .carry_around(&from, &[0.0, 1.0], &cosine_at(from), TAYLOR)
            .is_err()
    );
}

#[test]
fn a_detour_stays_below_a_nearby_complex_singularity() {
    // x · √(x² + 1/100) would change sign if the path went above i/10.
    let root = system(&["x"], &["x*(x^2 + 1/100)*dx - 2*x^2 - 1/100"]);
    let end = root.carry_around(&[-1.0], &[1.0], &[-1.0], TAYLOR).unwrap();
    assert!((end[0] - 1.0).norm() < 1e-11);
}

#[test]
fn a_loop_round_a_branch_point_gives_the_monodromy() {
    let path = [
        Complex64::ONE,
        Complex64::I,
        -Complex64::ONE,
        -Complex64::I,
        Complex64::ONE,
    ]
    .map(|z| vec![z]);
    let end = system(&["x"], &["3*x*dx - 1"])
        .carry_complex(&path, &[Complex64::ONE], TAYLOR)
        .unwrap();
    assert!((end[0] - Complex64::cis(2.0 * PI / 3.0)).norm() < 1e-13);
}

#[test]
fn matrices_scales_and_rows_are_evaluated() {
    assert_eq!(
        cosine().matrix(&[2.0, 3.0], &[0.0, 1.0]).unwrap(),
        [0.0, 1.0, -4.0, 0.0]
    );
    assert_eq!(cosine().length_scales(&[2.0, 3.0]).unwrap()[1], 0.5);
    let exact = exact(&["x"], &["dx^2 + 1"]);
    let row = ["1/x", "x"].map(|text| exact.variables().parse_rational_function(text).unwrap());
    let mut rows = CompiledRows::new(&exact, &[row.to_vec()]).unwrap();
    let (value, error) = rows.apply(&[2.0], &[6.0, -1.0], &[2e-3, 1e-3]).unwrap()[0];
    assert!(value == 1.0 && (error - 3e-3).abs() < 1e-14);
}

#[test]
fn bad_input_is_refused() {
    let carry = |to: &[f64], start: &[f64], method| {
        cosine().carry(&[1.0, 1.0], to, start, method).unwrap_err()
    };
    assert!(matches!(
        carry(&[1.0], &[1.0, 0.0], TAYLOR),
        Error::SizeMismatch { .. }
    ));
    assert!(matches!(
        carry(&[1.0, f64::NAN], &[1.0, 0.0], TAYLOR),
        Error::NotFinite { .. }
    ));
    assert!(matches!(
        carry(&[1.0, 2.0], &[1.0, 0.0], Method::Taylor { tolerance: 0.0 }),
        Error::BadOption { .. }
    ));
    let mut stepper = TaylorStepper::default();
    let too_far = stepper.step(
        &system(&["x"], &["3*x*dx - 1"]),
        &[1.0],
        &[3.0],
        &[1.0],
        &[1e-12],
    );
    assert!(matches!(too_far, Err(Error::NoConvergence { .. })));
}
