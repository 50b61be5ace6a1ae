use holonomic::Ideal;
use holonomic_filter::{Budget, HolonomicFilter, Method, QuasiMgf, Route};
use state_space::{ErrorKind, Filter, Result, Row};

use crate::support::*;

const WITH_INPUT: [&str; 3] = [PAPER[0], "normal(4*x/(1 + x^2) + u, 1)", PAPER[2]];

/// Single steps of the example: the previous mean and variance, u, y, and the three results.
/// The last 20 are extreme.
fn steps() -> Vec<Vec<f64>> {
    let lines = include_str!("one_step.csv").lines().skip(1);
    lines
        .map(|line| line.split(',').map(|cell| cell.parse().unwrap()).collect())
        .collect()
}

fn error(filter: &mut HolonomicFilter, step: &[f64]) -> Result<f64> {
    filter.set_belief(&step[..1], &step[1..2])?;
    let found = filter.step(&Row::new(1, &[Some(step[3])]).with_inputs(&step[2..3]))?;
    let found = [
        found.log_likelihood(),
        found.mean()[0],
        found.covariance()[0],
    ];
    let errors = found
        .iter()
        .zip(&step[4..])
        .map(|(own, exact)| (own - exact).abs());
    Ok(errors.max_by(f64::total_cmp).unwrap())
}

#[test]
fn single_steps_are_right_to_nine_digits() {
    let (file, steps) = (scalar(WITH_INPUT), steps());
    assert_eq!(steps.len(), 40);
    let mut fast = filter(&file, Route::Fast);
    let mut others = [
        filter(&file, Route::General),
        fast.clone().with_quadrature_only(),
    ];
    for (at, step) in steps.iter().enumerate() {
        for filter in others.iter_mut().chain([&mut fast]) {
            assert!(error(filter, step).unwrap() < 1e-9, "step {at}");
        }
        assert!(
            at >= 20 || fast.counts().carried == at + 1,
            "step {at} fell back"
        );
    }
    assert_eq!(others[1].counts().fallbacks, 40);
    assert_eq!(others[1].counts().quadratures, 40);
    assert!(fast.counts().quadratures >= fast.counts().new_anchors + fast.counts().fallbacks);
}

#[test]
fn algorithm_2_gives_the_published_equations() {
    let budget = &Budget::default();
    let derived = QuasiMgf::new(&symbolic(&scalar(WITH_INPUT)), budget).unwrap();
    let holds = |ideal: &Ideal, equations: &[&str]| {
        ideal
            .contains(
                &Ideal::parse(ideal.variables().clone(), equations).unwrap(),
                budget,
            )
            .unwrap()
    };
    assert!(holds(&derived.joint, &["dy + dx + du", "-9*dy + x - y"]));
    assert!(holds(&derived.ideal, &["dy - xi + du", "-9*dy + dxi - y"]));
    assert!(!holds(&derived.ideal, &["dy + xi + du"]));
    let system = &derived.system;
    assert_eq!(system.rank(), 7);
    assert_eq!(
        system
            .singular_locus()
            .display(system.variables())
            .to_string(),
        "m*v"
    );
    assert!(system.is_integrable(budget).unwrap());
}

#[test]
fn the_two_routes_agree() {
    for (transition, observation, rank) in [
        (PAPER[1], PAPER[2], 7),
        (
            "normal(0.6*x + 3/(1 + x^2) - 1 + u, 0.7)",
            "normal(2*x - 1, 1.5)",
            7,
        ),
        ("normal(0.9*x, 0.8)", "cauchy(x, 0.5)", 3),
        ("normal(0.85*x + u, 0.6)", "normal(x + x^2/4, 0.8)", 3),
        ("cauchy(0.8*x, 0.5)", "normal(x, 1)", 3),
    ] {
        let file = scalar([PAPER[0], transition, observation]);
        let series = simulate(&file, 8, |_, _| false);
        let [fast, general] = [Route::Fast, Route::General].map(|route| {
            let mut filter = filter(&file, route);
            assert_eq!(
                filter.compiled().derivations()[0].system().rank(),
                rank,
                "{transition}"
            );
            let estimates = filter.run(&series).unwrap();
            assert_eq!(filter.counts().carried, 7, "{transition} by {route:?}");
            estimates
        });
        assert!(
            fast.iter().zip(&general).all(|(a, b)| gap(a, b) < 1e-9),
            "{transition}"
        );
    }
}

#[test]
fn the_fast_routes_systems_are_integrable() {
    for derivation in filter(&scalar(PAPER), Route::Fast).compiled().derivations() {
        assert!(
            derivation
                .system()
                .is_integrable(&Budget::default())
                .unwrap()
        );
    }
}

#[test]
fn algorithm_1_converges_and_fails_on_the_singular_locus() {
    let grid: [(&str, &[f64]); 4] = [
        ("y", &[-4.0, 4.0]),
        ("u", &[-0.1, 0.1]),
        ("m", &[-2.0, 2.0]),
        ("v", &[2.0, 4.0]),
    ];
    let (general, steps) = (filter(&scalar(WITH_INPUT), Route::General), steps());
    let [mut coarse, mut fine] = [20, 200].map(|steps| {
        let method = Method::AdamsBashforthMoulton { steps };
        general.clone().with_fixed_anchors(&grid, method).unwrap()
    });
    for step in &steps[10..14] {
        let (coarse, fine) = (
            error(&mut coarse, step).unwrap(),
            error(&mut fine, step).unwrap(),
        );
        assert!(
            fine < 1e-7 && fine < 1e-3 * coarse,
            "{coarse:e}, then {fine:e}"
        );
    }
    // This step starts from the mean 0.
    let failure = error(&mut fine, &steps[4]).unwrap_err();
    assert!(
        matches!(failure.kind(), ErrorKind::DoesNotExist { .. }),
        "{failure}"
    );
}
