//! A step of the asymptotic filters against the order and the number of states, and the paper's paths.
#![allow(
    missing_docs,
    reason = "criterion's macros define undocumented functions"
)]

use std::hint::black_box;

use asymptotic_filter::{AsymptoticFilter, FixedAsymptoticFilter, Trials};
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use model_file::ModelFile;
use sde_sim::Simulator;
use state_space::Filter;

const ROWS: usize = 100;

/// A model whose state number i has the initial law, the transition and the sensor that `lines` gives.
fn model(states: usize, lines: impl Fn(usize) -> [String; 3]) -> ModelFile {
    let entries = |i| {
        let [initial, transition, sensor] = lines(i);
        format!(
            "initial.x{i} = {initial}\ntransition.x{i} = {transition}\nobservation.y{i} = {sensor}\n"
        )
    };
    let entries: String = (0..states).map(entries).collect();
    format!("time = 't'\n{entries}")
        .parse()
        .expect("a valid model")
}

/// Every state's step and sensor is a nonlinear function of all the states.
fn coupled(states: usize) -> ModelFile {
    let names: Vec<String> = (0..states).map(|i| format!("x{i}")).collect();
    let average = format!("({})/{states}", names.join(" + "));
    model(states, |i| {
        [
            "'normal(1, 0.2)'".into(),
            format!("'normal(0.3 + 0.6*x{i} + 0.4*sin(2*{average}), 0.2)'"),
            format!("'normal(exp((x{i} + {average})/4), 0.2)'"),
        ]
    })
}

fn lorenz_96(states: usize) -> ModelFile {
    model(states, |i| {
        let [next, last, second_last] = [1, states - 1, states - 2].map(|by| (i + by) % states);
        let drift = format!("(x{next} - x{second_last})*x{last} - x{i} + 8");
        [
            format!("'normal(3*sin({i}), 0.3)'"),
            format!("{{ drift = '{drift}', diffusion = '0.3' }}"),
            format!("'normal(x{i}, 1)'"),
        ]
    })
}

fn time_steps(criterion: &mut Criterion, name: &str, model: &ModelFile, dt: f64, orders: &[usize]) {
    let series = benches::simulate(Simulator::new(model), ROWS, dt);
    let mut group = criterion.benchmark_group(format!("asymptotic, {ROWS} rows, {name}"));
    group.throughput(Throughput::Elements(ROWS as u64));
    for &order in orders {
        let mut filter = AsymptoticFilter::new(model)
            .and_then(|filter| filter.with_order(order))
            .expect("a smooth model");
        group.bench_function(format!("order {order}"), |bencher| {
            bencher.iter(|| {
                filter.reset();
                for row in series.rows() {
                    black_box(filter.step(&row).expect("possible observations"));
                }
            });
        });
    }
}

fn moving(criterion: &mut Criterion) {
    time_steps(criterion, "1 state", &coupled(1), 1.0, &[0, 1, 2, 4]);
    time_steps(criterion, "2 states", &coupled(2), 1.0, &[0, 1, 2, 4]);
    time_steps(criterion, "10 states", &coupled(10), 1.0, &[0, 1, 2]);
    time_steps(criterion, "Lorenz 96", &lorenz_96(10), 0.05, &[0, 1]);
}

/// One of the paper's 1000 paths: simulating it, and the errors of orders 0 to 2.
fn papers_path(criterion: &mut Criterion) {
    let lines = [
        "'0'",
        "{ drift = '-0.4*x0', diffusion = '0.5' }",
        "{ drift = 'x0 + 0.2*x0^3', diffusion = '0.3' }",
    ];
    let model = model(1, |_| lines.map(String::from));
    let mut filter = FixedAsymptoticFilter::new(model).expect("the paper's model");
    let trials = Trials::new(1, 10_000, 0.01).expect("positive sizes");
    criterion.bench_function("asymptotic-fixed, a path of 10000 rows", |bencher| {
        bencher.iter(|| {
            let errors = trials.squared_errors(&mut filter, &[f64::INFINITY]);
            errors.expect("a finite path")
        });
    });
}

criterion_group!(benches, moving, papers_path);
criterion_main!(benches);
