//! A step of the finite filters, and the search for a proof.
#![allow(
    missing_docs,
    reason = "criterion's macros define undocumented functions"
)]

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use estimation_algebra::{Diffusion, DiffusionBuilder, EstimationAlgebra, FiniteFilter};
use state_space::{Filter, Series, Timeline};

const ROWS: usize = 1000;

fn one_state(drift: &str) -> DiffusionBuilder {
    Diffusion::builder().state("x", (0.0, 0.0), drift, "1")
}

/// Rows 0.05 apart, each then moved by up to `jitter`.
fn series(model: &Diffusion, jitter: f64) -> Series {
    let (mut timeline, mut series) = (Timeline::new(model.layout()), Series::new());
    for k in (0..ROWS).map(|k| k as f64) {
        let (time, value) = (0.05 * k + jitter * (k * k).sin(), (0.3 * k).sin());
        let row = timeline.advance(Some(time), &[], &[Some(value)]);
        series.push(&row.expect("time runs forwards"));
    }
    series
}

fn steps(criterion: &mut Criterion) {
    let read = |drift| one_state(drift).reading("z", "x", "1.5");
    let functional = || (one_state("0").state("y", (0.0, 0.0), "x^2", "0")).path("z", "x", "1");
    let oscillator = Diffusion::builder()
        .state("x", (0.0, 1.0), "v", "0")
        .state("v", (0.0, 1.0), "-x - 0.2*v", "1")
        .state("y", (0.0, 0.0), "x^2 + v^2", "0");
    let mut group = criterion.benchmark_group("finite, 1000 rows");
    for (name, model, jitter, order) in [
        ("Benes, tanh", read("tanh(x)"), 0.0, 2),
        ("Benes, rational", read("x + 4*x/(1 + 2*x^2)"), 0.0, 2),
        ("functional", functional(), 0.0, 2),
        ("functional, 4 cumulants", functional(), 0.0, 4),
        ("functional, uneven", functional(), 0.02, 2),
        (
            "functional of two states",
            oscillator.path("z", "x", "1"),
            0.0,
            2,
        ),
    ] {
        let model = model.build().expect("a valid model");
        let series = series(&model, jitter);
        let filter = FiniteFilter::new(model).and_then(|filter| filter.with_cumulants(order));
        let mut filter = filter.expect("a model with a finite filter");
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                filter.reset();
                for row in series.rows() {
                    black_box(filter.step(&row).expect("possible observations"));
                }
            });
        });
    }
}

fn proofs(criterion: &mut Criterion) {
    let bilinear =
        (Diffusion::builder().state("x", (0.0, 1.0), "y", "y")).state("y", (0.0, 1.0), "0", "1");
    let mut group = criterion.benchmark_group("estimation algebra");
    for (name, model) in [
        ("cubic sensor", one_state("0").path("z", "x^3", "1")),
        ("mixed bilinear", bilinear.path("z", "x", "1")),
    ] {
        let algebra = model
            .build()
            .and_then(|model| EstimationAlgebra::new(&model));
        let algebra = algebra.expect("a polynomial model");
        group.bench_function(name, |bencher| bencher.iter(|| algebra.decide()));
    }
}

criterion_group!(benches, steps, proofs);
criterion_main!(benches);
