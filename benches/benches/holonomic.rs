//! The holonomic gradient filter: its offline stage, and its online step beside plain quadrature.
#![allow(
    missing_docs,
    reason = "criterion's macros define undocumented functions"
)]

use std::f64::consts::TAU;
use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use holonomic_filter::{Compiler, HolonomicFilter, Route, SymbolicModel};
use model_file::ModelFile;
use sde_sim::Simulator;
use state_space::{Filter, Model, Series};

const ROWS: usize = 100_000;
/// Each model's name, transition and observation. The first is Iori and Ohtsuka's.
const MODELS: [[&str; 3]; 4] = [
    [
        "rational",
        "normal(4*x/(1 + x^2) + cos(0.6*k), 1)",
        "normal(x, 3)",
    ],
    [
        "bump drift",
        "normal(0.6*x + 3/(1 + x^2) - 1 + sin(0.3*k), 0.7)",
        "normal(2*x - 1, 1.5)",
    ],
    ["Cauchy sensor", "normal(0.9*x, 0.8)", "cauchy(x, 0.5)"],
    [
        "quadratic sensor",
        "normal(0.85*x + sin(k)/2, 0.6)",
        "normal(x + x^2/4, 0.8)",
    ],
];

fn model([_, transition, observation]: [&str; 3]) -> (ModelFile, SymbolicModel) {
    let text = format!(
        "initial.x = 'normal(0, 1)'\ntransition.x = '{transition}'\nobservation.y = '{observation}'"
    );
    let file: ModelFile = text.parse().expect("a valid model");
    let symbolic = SymbolicModel::new(file.layout(), |entry| file.formulas(entry));
    (file, symbolic.expect("known names"))
}

fn simulate(file: &ModelFile, rows: usize) -> Series {
    benches::simulate(Simulator::new(file).with_seed(1), rows, 1.0)
}

fn log_likelihood(filter: &mut HolonomicFilter, series: &Series) -> f64 {
    filter.reset();
    let step = |row| filter.step(&row).expect("a step").log_likelihood();
    series.rows().map(step).sum()
}

/// The same filter written by hand for the paper's model alone, with no control of its error: the
/// trapezoid rule in `asinh` of the previous state.
fn by_trapezoid(series: &Series) -> f64 {
    const NODES: usize = 40;
    let mut readings = series
        .rows()
        .map(|row| row.observations()[0].expect("a full row"));
    let first = readings.next().expect("a first row");
    let (mut mean, mut variance) = (0.1 * first, 0.9_f64);
    let mut total = -0.05 * first * first - 0.5 * (10.0 * TAU).ln();
    for (k, y) in (1..).zip(readings) {
        let input = (0.6 * f64::from(k)).cos();
        let [low, high] = [-7.5, 7.5].map(|sds| (mean + sds * variance.sqrt()).asinh());
        let step = (high - low) / (NODES - 1) as f64;
        let mut growths: [f64; NODES] = std::array::from_fn(|at| low + step * at as f64);
        numerics::simd::exp(&mut growths);
        let states = growths.map(|growth| 0.5 * (growth - growth.recip()));
        let drifts = states.map(|state| 4.0 * state / (1.0 + state * state));
        let mut heights: [f64; NODES] = std::array::from_fn(|at| {
            -0.5 / variance * (states[at] - mean).powi(2) - 0.05 * (y - input - drifts[at]).powi(2)
        });
        numerics::simd::exp(&mut heights);
        let (mut mass, mut first, mut second) = (0.0, 0.0, 0.0);
        for at in 0..NODES {
            let weight = heights[at] * (growths[at] - states[at]);
            mass += weight;
            first += weight * drifts[at];
            second += weight * drifts[at].powi(2);
        }
        total += (mass * step / (TAU * (10.0 * variance).sqrt())).ln();
        mean = 0.9 * (first / mass + input) + 0.1 * y;
        variance = 0.9 + 0.81 * (second / mass - (first / mass).powi(2));
    }
    total
}

fn offline(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("hgm compile");
    group.sample_size(10);
    for entry in MODELS {
        let (_, symbolic) = model(entry);
        for (name, route) in [("fast", Route::Fast), ("general", Route::General)] {
            let compiler = Compiler::default().with_route(route);
            group.bench_function(format!("{}, {name}", entry[0]), |bencher| {
                bencher.iter(|| compiler.compile(&symbolic).expect("a model of the class"));
            });
        }
    }
}

fn online(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("hgm step");
    group.sample_size(10);
    for entry in MODELS {
        let (name, (file, symbolic)) = (entry[0], model(entry));
        let (series, short) = (simulate(&file, ROWS), simulate(&file, ROWS / 100));
        let cold = HolonomicFilter::new(&symbolic).expect("a model of the class");
        let (mut warm, mut integrating) = (cold.clone(), cold.clone().with_quadrature_only());
        let total = log_likelihood(&mut warm, &series);
        group.throughput(Throughput::Elements(series.len() as u64));
        group.bench_function(format!("{name}, warm"), |bencher| {
            bencher.iter(|| log_likelihood(&mut warm, &series));
        });
        group.bench_function(format!("{name}, making its anchors"), |bencher| {
            bencher.iter(|| log_likelihood(&mut cold.clone(), &series));
        });
        if entry == MODELS[0] {
            assert!((by_trapezoid(&series) - total).abs() < 1e-9 * ROWS as f64);
            group.bench_function(format!("{name}, trapezoid rule by hand"), |bencher| {
                bencher.iter(|| by_trapezoid(black_box(&series)));
            });
        }
        group.throughput(Throughput::Elements(short.len() as u64));
        group.bench_function(format!("{name}, adaptive quadrature"), |bencher| {
            bencher.iter(|| log_likelihood(&mut integrating, &short));
        });
    }
}

criterion_group!(benches, offline, online);
criterion_main!(benches);
