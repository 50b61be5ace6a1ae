//! The adaptive filter: each SIMD level, closures beside a file, the smoother, diffusions and several states.
#![allow(
    missing_docs,
    reason = "criterion's macros define undocumented functions"
)]

use std::hint::black_box;

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion, Throughput, criterion_group, criterion_main};
use hermite_filter::{DEFAULT_TOLERANCE, HermiteFilter, HermiteSmoother};
use model_file::ModelFile;
use numerics::simd::Level;
use sde_sim::Simulator;
use state_space::builder::{of_state, of_state_and_row};
use state_space::{Filter, Law, Model, ModelBuilder, Row, Series, Smoother};

const ROWS: usize = 1000;
/// A name, a move and a sensor.
const MODELS: [(&str, &str, &str); 6] = [
    (
        "rational",
        "normal(4*x/(1 + x^2) + cos(0.6*k), 1)",
        "normal(x, 3)",
    ),
    (
        "volatility",
        "normal(0.9731*x, 0.1726)",
        "normal(0, 0.6338*exp(x/2))",
    ),
    (
        "growth",
        "normal(x/2 + 25*x/(1 + x^2) + 8*cos(1.2*k), sqrt(10))",
        "normal(x^2/20, 1)",
    ),
    (
        "kinks",
        "normal(clamp(x, -2, 2), 1)",
        "normal(clamp(x, -2, 2)^3, 1)",
    ),
    (
        "heavy-tailed move",
        "student_t(3, 0.9*x, 0.4)",
        "normal(x, 0.7)",
    ),
    (
        "uniform sensor",
        "normal(0.8*x, 0.5)",
        "uniform(x - 1, x + 1)",
    ),
];

/// A name, a model file, the tolerance and the number of rows.
const HARDER: [(&str, &str, f64, usize); 3] = [
    (
        "double well",
        include_str!("../../crates/nlfilter/examples/double-well/model.toml"),
        DEFAULT_TOLERANCE,
        200,
    ),
    (
        "pendulum",
        include_str!("../../crates/nlfilter/examples/pendulum/model.toml"),
        1e-6,
        100,
    ),
    ("three states", include_str!("three-states.toml"), 1e-4, 20),
];

/// Rows half a unit of time apart.
fn simulate(model: &ModelFile, rows: usize) -> Series {
    benches::simulate(Simulator::new(model).with_seed(1), rows, 0.5)
}

fn with_series(transition: &str, observation: &str) -> (ModelFile, Series) {
    let text = format!(
        "initial.x = 'normal(0, 1)'\ntransition.x = '{transition}'\nobservation.y = '{observation}'"
    );
    let model: ModelFile = text.parse().expect("a valid model");
    let series = simulate(&model, ROWS);
    (model, series)
}

fn pass(filter: &mut dyn Filter, series: &Series) {
    filter.reset();
    for row in series.rows() {
        black_box(filter.step(&row).expect("a possible row"));
    }
}

fn group<'c>(
    criterion: &'c mut Criterion,
    name: &str,
    rows: usize,
) -> BenchmarkGroup<'c, WallTime> {
    let mut group = criterion.benchmark_group(format!("hermite, {rows} rows, {name}"));
    group.throughput(Throughput::Elements(rows as u64));
    group.sample_size(10);
    group
}

fn time(group: &mut BenchmarkGroup<'_, WallTime>, name: &str, model: impl Model, series: &Series) {
    let mut filter = HermiteFilter::new(model).expect("one state");
    group.bench_function(name, |bencher| bencher.iter(|| pass(&mut filter, series)));
}

fn routes(criterion: &mut Criterion) {
    let (file, series) = with_series(MODELS[0].1, MODELS[0].2);
    let mut group = group(criterion, "rational by route", ROWS);
    for level in Level::available() {
        level.run(|| time(&mut group, level.name(), &file, &series));
    }
    // The push is the same for every state of a batch, and the compiler lifts it out of the loop.
    let map =
        |[x]: [f64; 1], row: &Row<'_>| 4.0 * x / (1.0 + x * x) + (0.6 * row.index() as f64).cos();
    let closures = ModelBuilder::new(["x"])
        .initial("x", Law::Normal, (0.0, 1.0))
        .transition("x", Law::Normal, (of_state_and_row(map), 1.0))
        .observation("y", Law::Normal, (of_state(|[x]| x).assume_affine(), 3.0))
        .build()
        .expect("a valid model");
    time(&mut group, "closures", closures, &series);
}

fn filter_and_smooth(
    criterion: &mut Criterion,
    name: &str,
    model: &ModelFile,
    series: &Series,
    tolerance: f64,
) {
    let mut group = group(criterion, name, series.len());
    let filter = HermiteFilter::new(model).and_then(|filter| filter.with_tolerance(tolerance));
    let mut filter = filter.expect("a model that it takes");
    group.bench_function("filter", |bencher| {
        bencher.iter(|| pass(&mut filter, series))
    });
    let smoother =
        HermiteSmoother::new(model).and_then(|smoother| smoother.with_tolerance(tolerance));
    let mut smoother = smoother.expect("a model that it takes");
    group.bench_function("filter and smooth", |bencher| {
        bencher.iter(|| {
            pass(&mut smoother, series);
            smoother.smooth(&mut |_, _| Ok(())).expect("a smooth pass");
        })
    });
}

fn models(criterion: &mut Criterion) {
    for (name, transition, observation) in MODELS {
        let (model, series) = with_series(transition, observation);
        filter_and_smooth(criterion, name, &model, &series, DEFAULT_TOLERANCE);
    }
    for (name, text, tolerance, rows) in HARDER {
        let model = text.parse().expect("a valid model");
        filter_and_smooth(criterion, name, &model, &simulate(&model, rows), tolerance);
    }
}

criterion_group!(benches, routes, models);
criterion_main!(benches);
