//! Vector kernels against the standard library, and Taylor arithmetic.
#![allow(
    missing_docs,
    reason = "criterion's macros define undocumented functions"
)]

use criterion::{Criterion, criterion_group, criterion_main};
use numerics::simd::{self, Level};
use numerics::{Scalar, Taylor, TaylorSpace};
use std::hint::black_box;

fn kernel(criterion: &mut Criterion, name: &str, vector: fn(&mut [f64]), standard: fn(f64) -> f64) {
    let arguments: [f64; 50] = std::array::from_fn(|i| 0.1 + 0.37 * i as f64);
    let mut group = criterion.benchmark_group(format!("{name} of 50 values"));
    group.bench_function("std", |bencher| {
        bencher.iter(|| black_box(arguments).map(standard))
    });
    for level in Level::available() {
        group.bench_function(level.name(), |bencher| {
            level.run(|| bencher.iter(|| vector(black_box(&mut { arguments }))));
        });
    }
}

fn kernels(criterion: &mut Criterion) {
    kernel(criterion, "exp", simd::exp, f64::exp);
    kernel(criterion, "ln", simd::ln, f64::ln);
    kernel(criterion, "sin", simd::sin, f64::sin);
    kernel(criterion, "tanh", simd::tanh, f64::tanh);
}

/// Σ sin xᵢ + xᵢ/(1 + xᵢ²).
fn taylor(criterion: &mut Criterion) {
    for (variables, degree) in [(1, 1), (1, 3), (1, 6), (3, 4), (10, 3), (50, 1)] {
        let mut space = TaylorSpace::new(variables, degree).expect("within the limits");
        criterion.bench_function(
            &format!("taylor/{variables} variables, degree {degree}"),
            |bencher| {
                bencher.iter(|| {
                    space.clear();
                    let states = (0..variables).map(|i| space.variable(i, black_box(0.3)));
                    states
                        .fold(Taylor::default(), |sum, x| {
                            sum + x.sin() + x / (1.0 + x * x)
                        })
                        .partial(0)
                });
            },
        );
    }
}

criterion_group!(benches, kernels, taylor);
criterion_main!(benches);
