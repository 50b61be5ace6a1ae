//! A row of the particle filter, and the laws' log-densities.
#![allow(
    clippy::print_stdout,
    reason = "criterion reports times, and this also reports variances"
)]

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use model_file::ModelFile;
use particle::{ParticleFilter, Proposal, Resampling};
use sde_sim::Simulator;
use state_space::Values::{Uniform, Varying};
use state_space::{Filter, Law, Series};

const RATIONAL: &str = "normal(4*x/(1 + x^2) + cos(0.6*k), 1)";

/// A model of one state seen through noise, and simulated rows of it.
fn scene(transition: &str) -> (ModelFile, Series) {
    let text = format!(
        "[initial]\nx = 'normal(0, 1)'\n[transition]\nx = {transition}\n[observation]\ny = 'normal(x, 3)'"
    );
    let model: ModelFile = text.parse().unwrap();
    let series = benches::simulate(Simulator::new(&model), 1000, 1.0);
    (model, series)
}

fn steps(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("particle/row");
    let mut time = |name: &str, series: &Series, mut filter: ParticleFilter<'_>| {
        let mut rows = (0..series.len())
            .cycle()
            .map(|position| series.row(position));
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                let row = rows.next().unwrap();
                if row.index() == 0 {
                    filter.reset();
                }
                filter.step(&row).unwrap().mean()[0]
            });
        });
    };
    let (model, series) = scene(&format!("'{RATIONAL}'"));
    let filter = ParticleFilter::new(model).with_particles(1000);
    for proposal in [
        Proposal::Bootstrap,
        Proposal::Guided,
        Proposal::Auxiliary,
        Proposal::Twisted,
    ] {
        time(
            &format!("{proposal:?}"),
            &series,
            filter.clone().with_proposal(proposal),
        );
    }
    for scheme in [
        Resampling::Systematic,
        Resampling::Stratified,
        Resampling::Residual,
        Resampling::Multinomial,
    ] {
        let always = filter.clone().with_resampling(scheme).with_threshold(1.0);
        time(&format!("{scheme:?} at every row"), &series, always);
    }
    time("100000 particles", &series, filter.with_particles(100_000));
    let (model, series) = scene("{ drift = 'x - x^3', diffusion = '0.7' }");
    time(
        "double well",
        &series,
        ParticleFilter::new(model).with_particles(1000),
    );
}

/// Prints each log-likelihood's variance times its time, which compares the two at equal time.
fn likelihoods(criterion: &mut Criterion) {
    const SEEDS: u64 = 60;
    let text = "[initial]\nx = 'normal(0, 1)'\n[transition]\nx = 'normal(0.5*x + 0.4*sin(x), 0.6)'\n[observation]\ny = 'poisson(3000*exp(x))'";
    let model: ModelFile = text.parse().unwrap();
    let series = benches::simulate(Simulator::new(&model), 100, 1.0);
    let mut group = criterion.benchmark_group("particle/log-likelihood of 100 sharp rows");
    for (name, count) in [("twisted", 10_000), ("bootstrap", 30_000)] {
        let run = |seed: u64| {
            let mut filter = ParticleFilter::new(&model)
                .with_particles(count)
                .with_seed(seed);
            match name {
                "twisted" => filter.twisted_log_likelihood(&series).unwrap().value,
                _ => filter
                    .run(&series)
                    .unwrap()
                    .iter()
                    .map(|it| it.log_likelihood())
                    .sum(),
            }
        };
        let report = std::sync::Once::new();
        group.bench_function(name, |bencher| {
            report.call_once(|| {
                let start = std::time::Instant::now();
                let values: Vec<f64> = (0..SEEDS).map(run).collect();
                let seconds = start.elapsed().as_secs_f64() / SEEDS as f64;
                let mean = values.iter().sum::<f64>() / SEEDS as f64;
                let variance =
                    values.iter().map(|it| (it - mean).powi(2)).sum::<f64>() / (SEEDS - 1) as f64;
                println!(
                    "\n{name}: variance {variance:.2e}, times seconds {:.2e}",
                    variance * seconds
                );
            });
            bencher.iter(|| run(black_box(0)));
        });
    }
}

fn densities(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("particle/log-density of 64");
    let column: Vec<f64> = (1..=64).map(|index| 0.1 * f64::from(index)).collect();
    let varying = Varying(&column);
    for (law, varied, arguments) in [
        (Law::Normal, "mean", vec![varying, Uniform(0.7)]),
        (Law::Normal, "sd", vec![Uniform(0.0), varying]),
        (
            Law::StudentT,
            "location",
            vec![Uniform(3.0), varying, Uniform(0.4)],
        ),
        (Law::Poisson, "rate", vec![varying]),
        (Law::NegativeBinomial, "mean", vec![varying, Uniform(6.0)]),
    ] {
        let mut out = [0.0; 64];
        group.bench_function(BenchmarkId::new(law.name(), varied), |bencher| {
            bencher.iter(|| law.add_log_density(black_box(Uniform(3.0)), &arguments, &mut out));
        });
    }
}

criterion_group!(benches, steps, likelihoods, densities);
criterion_main!(benches);
