use sde_sim::{Brownian, Scheme};
use state_space::builder::{of_row, of_state, of_state_and_row};
use state_space::{Form, Model, ModelBuilder, Row};

use crate::{average, diffusion};

/// The order at which `error` falls from 8 steps to 64, on paths drawn in `2^depth` steps.
fn order(
    model: &dyn Model,
    scheme: Scheme,
    (finest, start): (&Brownian, &[f64]),
    depth: u32,
    error: impl Fn(&[f64]) -> f64,
) -> f64 {
    let error = |paths: &Brownian| {
        error(
            &paths
                .solve(model, scheme, &Row::new(1, &[]), start)
                .unwrap(),
        )
    };
    let fine = (6..depth).fold(finest.clone(), |paths, _| paths.coarsened());
    (error(&fine.coarsened().coarsened().coarsened()) / error(&fine)).log2() / 3.0
}

fn distance(exact: &[f64]) -> impl Fn(&[f64]) -> f64 {
    move |found| found.iter().zip(exact).map(|(a, b)| (a - b).abs()).sum()
}

#[test]
fn strong_orders_against_a_closed_form() {
    // Solved by sinh(t + W + asinh x₀).
    let model = diffusion(0.0, of_state(|[x]| [0.5 * x + x.hypot(1.0), x.hypot(1.0)]));
    let paths = Brownian::new(1, 2000, 64, 1.0, 1).unwrap();
    let exact: Vec<f64> = paths.ends(0).iter().map(|w| (1.0 + w).sinh()).collect();
    for (scheme, range) in [
        (Scheme::EulerMaruyama, 0.45..0.7),
        (Scheme::Milstein, 0.85..1.15),
        (Scheme::Platen, 0.85..1.15),
    ] {
        let found = order(&model, scheme, (&paths, &[0.0]), 6, distance(&exact));
        assert!(range.contains(&found), "{scheme:?}: {found}");
    }
}

#[test]
fn strong_order_with_additive_noise_that_changes_in_time() {
    let drift = of_state_and_row(|[x], row| (3.0 * x).sin() + row.time());
    let model = diffusion(0.0, (drift, of_row(|row| 1.0 + row.time())));
    let paths = Brownian::new(1, 200, 8192, 1.0, 2).unwrap();
    // The reference comes from another scheme, so that a wrong limit would show.
    let exact = paths
        .solve(&model, Scheme::Platen, &Row::new(1, &[]), &[0.0])
        .unwrap();
    let found = order(
        &model,
        Scheme::Roessler,
        (&paths, &[0.0]),
        13,
        distance(&exact),
    );
    assert!((1.4..1.8).contains(&found), "{found}");
}

#[test]
fn milstein_keeps_its_order_when_noises_do_not_commute() {
    let arguments = (
        [0.0, 0.0],
        of_state(|[a, b]| [[b.cos(), 0.3], [0.2, a.sin()]]),
    );
    let model = ModelBuilder::new(["a", "b"])
        .initial("a", Form::Exact, 0.0)
        .initial("b", Form::Exact, 0.0)
        .transition("a, b", Form::Diffusion { noises: 2 }, arguments)
        .build()
        .unwrap();
    let (paths, start) = (Brownian::new(2, 200, 4096, 1.0, 3).unwrap(), [0.5, 1.0]);
    let exact = paths
        .solve(&model, Scheme::Platen, &Row::new(1, &[]), &start)
        .unwrap();
    let found = order(
        &model,
        Scheme::Milstein,
        (&paths, &start),
        12,
        distance(&exact),
    );
    assert!((0.85..1.2).contains(&found), "{found}");
}

#[test]
fn weak_orders_against_a_closed_form() {
    let model = diffusion(1.0, of_state(|[x]| [1.5 * x, 0.2 * x]));
    let paths = Brownian::new(1, 20_000, 64, 1.0, 4).unwrap();
    let exact = average(&paths.ends(0), |w| (1.48 + 0.2 * w).exp().powi(2));
    for (scheme, range) in [
        (Scheme::EulerMaruyama, 0.85..1.1),
        (Scheme::Platen, 1.8..2.2),
    ] {
        let bias = |found: &[f64]| (average(found, |x| x * x) - exact).abs();
        let found = order(&model, scheme, (&paths, &[1.0]), 6, bias);
        assert!(range.contains(&found), "{scheme:?}: {found}");
    }
}
