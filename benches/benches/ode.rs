//! Our Dormand–Prince solver beside that of `ode_solvers`, on one short step such as a row needs: the mean
//! and covariance of a pendulum.

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use numerics::DormandPrince;
use ode_solvers::{DVector, Dopri5, OutputType, System};

const START: [f64; 5] = [1.0, 0.0, 0.1, 0.0, 0.1];
const SPAN: f64 = 0.2;
const TOLERANCE: f64 = 1e-8;

fn rate(y: &[f64], out: &mut [f64]) {
    let (sin, cos) = y[0].sin_cos();
    out.copy_from_slice(&[
        y[1],
        -sin,
        2.0 * y[3],
        y[4] - cos * y[2],
        0.1 - 2.0 * cos * y[3],
    ]);
}

struct Pendulum;

impl System<f64, DVector<f64>> for Pendulum {
    fn system(&self, _: f64, y: &DVector<f64>, out: &mut DVector<f64>) {
        rate(y.as_slice(), out.as_mut_slice());
    }
}

fn short_step(criterion: &mut Criterion) {
    let mut solver = DormandPrince::default();
    let mut ours = || {
        let mut y = black_box(START);
        (solver.solve(
            &mut y,
            SPAN,
            |_, y, out| rate(y, out),
            |_, out| out.fill(TOLERANCE),
        ))
        .unwrap();
        y[0]
    };
    let theirs = || {
        let start = DVector::from_column_slice(&black_box(START));
        let mut solver = Dopri5::new(Pendulum, 0.0, SPAN, SPAN, start, 0.0, TOLERANCE);
        solver.set_output(OutputType::Sparse);
        solver.integrate().unwrap();
        solver.y_out().last().unwrap()[0]
    };
    assert!((ours() - theirs()).abs() < TOLERANCE);
    let mut group = criterion.benchmark_group("short step");
    group.bench_function("ours", |bencher| bencher.iter(&mut ours));
    group.bench_function("ode_solvers", |bencher| bencher.iter(theirs));
}

criterion_group!(benches, short_step);
criterion_main!(benches);
