use std::sync::{LazyLock, Mutex};

use holonomic_filter::{HolonomicFilter, Route};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use state_space::{Filter, Row};

use crate::support::*;

const MODELS: [[&str; 3]; 5] = [
    PAPER,
    [PAPER[0], PAPER[1], "normal(x, 0.2)"],
    [PAPER[0], "normal(0.9*x, 0.8)", "cauchy(x, 0.5)"],
    [
        PAPER[0],
        "normal(0.85*x + u/2, 0.6)",
        "normal(x + x^2/4, 0.8)",
    ],
    [
        PAPER[0],
        "normal(x/2 + 25*x/(1 + x^2) + 8*cos(1.2*k), sqrt(10))",
        "normal(x, 1)",
    ],
];

#[test]
fn a_long_series_seldom_needs_quadrature() {
    const ROWS: usize = 60_000;
    for model in MODELS {
        let file = scalar(model);
        let mut filter = filter(&file, Route::Fast);
        filter.run(&simulate(&file, ROWS, |_, _| false)).unwrap();
        let counts = filter.counts();
        assert_eq!(counts.carried + counts.fallbacks, ROWS - 1);
        assert!(
            counts.fallbacks < ROWS / 100 && counts.new_anchors < ROWS / 10,
            "{model:?}: {counts:?}"
        );
    }
}

#[test]
fn an_answer_does_not_depend_on_the_anchors_made_before() {
    let file = scalar(MODELS[1]);
    let series = simulate(&file, 300, |row, _| row % 11 == 5);
    let (mut fresh, mut used) = (filter(&file, Route::Fast), filter(&file, Route::Fast));
    used.run(&simulate(&file, 1000, |row, _| row % 3 == 0))
        .unwrap();
    used.reset();
    assert_eq!(fresh.run(&series).unwrap(), used.run(&series).unwrap());
}

/// Each model's filter, and its twin that integrates every row.
static TWINS: LazyLock<Mutex<[[HolonomicFilter; 2]; 5]>> = LazyLock::new(|| {
    let twins = |filter: HolonomicFilter| [filter.clone(), filter.with_quadrature_only()];
    Mutex::new(MODELS.map(|model| twins(filter(&scalar(model), Route::Fast))))
});

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_carried_row_is_within_the_tolerance(
        model in 0..MODELS.len(),
        [mean, y] in [-3.5..3.5_f64, -4.0..4.0_f64],
        log_variance in -8.0..5.0_f64,
        is_observed in prop::bool::weighted(0.9),
    ) {
        let mut twins = TWINS.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        let [carried, integrated] = twins[model].each_mut().map(|filter| {
            filter.set_belief(&[mean.sinh()], &[log_variance.exp()]).unwrap();
            filter.step(&Row::new(1, &[is_observed.then_some(y.sinh())]).with_inputs(&[0.4])).unwrap().clone()
        });
        prop_assert!(gap(&carried, &integrated) < 1e-9, "{:e}", gap(&carried, &integrated));
    }
}
