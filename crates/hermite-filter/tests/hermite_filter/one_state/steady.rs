//! What holds on every route through a step: the same answer at each SIMD level, and no allocation.

use hermite_filter::{HermiteFilter, HermiteSmoother};
use numerics::simd::Level;
use state_space::{Filter, Smoother};

use super::{model, simulated_series};

/// A move and a sensor for each vector kernel: the Hermite transform, direct sums with each profile,
/// graded nodes, and last a table.
const ROUTES: [(&str, &str); 9] = [
    ("normal(4*x/(1 + x^2) + cos(0.6*k), 1)", "normal(x, 3)"),
    ("normal(0.97*x, 0.17)", "normal(0, exp(x/2))"),
    ("normal(0.7*x, sqrt(0.2 + 0.1*x^2))", "poisson(exp(x))"),
    ("student_t(3, 0.9*x, 0.4)", "normal(x, 0.7)"),
    ("student_t(4.5, 0.9*x, 0.4)", "normal(x, 0.7)"),
    ("normal(0.8*x + sin(x), 0.6)", "cauchy(x, 0.3)"),
    ("normal(clamp(x, -2, 2), 1)", "normal(clamp(x, -2, 2)^3, 1)"),
    ("gamma(9, 9/(1 + x^2/(1 + x^2)))", "normal(x, 0.3)"),
    ("normal(0.8*x, 0.5)", "uniform(x - 1, x + 1)"),
];

#[test]
fn every_simd_level_agrees_with_the_scalar_code() {
    for (transition, observation) in ROUTES {
        let model = model("normal(0, 1)", transition, observation);
        let series = simulated_series(&model, 8);
        let run = || {
            let mut smoother = HermiteSmoother::new(&model).unwrap();
            [smoother.run(&series), smoother.smoothed()].map(Result::unwrap)
        };
        let scalar = Level::scalar().run(run).concat();
        for level in Level::available().skip(1) {
            for (estimate, expected) in level.run(run).concat().iter().zip(&scalar) {
                let gap = (estimate.mean()[0] - expected.mean()[0]).abs()
                    + (estimate.sd(0) - expected.sd(0)).abs()
                    + (estimate.log_likelihood() - expected.log_likelihood()).abs();
                assert!(gap < 1e-10, "{transition}, {}: {gap:e}", level.name());
            }
        }
    }
}

#[test]
fn a_long_series_holds_no_more_buffers_and_seldom_allocates() {
    for (transition, observation) in &ROUTES[..3] {
        let model = model("normal(0, 1)", transition, observation);
        let series = simulated_series(&model, 6000);
        let (mut filter, mut rows) = (HermiteFilter::new(&model).unwrap(), series.rows());
        let mut pass = |count| {
            let rows = rows.by_ref().take(count);
            allocation_counter::measure(|| rows.for_each(|row| assert!(filter.step(&row).is_ok())))
        };
        let (first, second) = (pass(4000), pass(2000));
        // A buffer still grows when a row needs more nodes than it has ever held.
        assert!(second.count_total < 200, "{transition}: {second:?}");
        assert!(first.count_current > 1000 && second.count_current < 20);
    }
}
