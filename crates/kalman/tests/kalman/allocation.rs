//! A steady step allocates nothing.

use kalman::matrix::{CovarianceFilter, Observation, SquareRootFilter, Transition};
use kalman::nalgebra::{DMatrix, DVector, Matrix2, Matrix2x4, Matrix4, Vector2, Vector4};
use kalman::{CubatureFilter, ExtendedFilter, Filter};
use state_space::Row;

use crate::support::model;

fn allocations(work: impl FnOnce()) -> u64 {
    allocation_counter::measure(work).count_total
}

#[test]
fn matrix_steps_allocate_nothing_at_fixed_or_dynamic_size() {
    let (f, h) = (
        Matrix4::from_fn(|i, j| 1.0 / (1 + i + 2 * j) as f64),
        Matrix2x4::identity(),
    );
    let transition = Transition::new(f, Matrix4::identity()).unwrap();
    let observation = Observation::new(h, Matrix2::new(2.0, 1.0, 1.0, 2.0)).unwrap();
    let mut fixed = CovarianceFilter::new(Vector4::zeros(), Matrix4::identity()).unwrap();
    let wide_transition = Transition::new(
        DMatrix::from_column_slice(4, 4, f.as_slice()),
        DMatrix::identity(4, 4),
    )
    .unwrap();
    let wide_observation = Observation::new(
        DMatrix::identity(2, 4),
        DMatrix::from_row_slice(2, 2, &[2.0, 1.0, 1.0, 2.0]),
    )
    .unwrap();
    let mut dynamic = SquareRootFilter::new(DVector::zeros(4), DMatrix::identity(4, 4)).unwrap();
    let count = allocations(|| {
        fixed.predict(&transition).unwrap();
        fixed.update(&observation, &Vector2::new(1.0, 2.0)).unwrap();
        dynamic.predict(&wide_transition).unwrap();
        dynamic
            .update_partly(&wide_observation, &[Some(1.0), Some(2.0)])
            .unwrap();
    });
    assert_eq!(count, 0);
    assert!(allocations(|| drop(std::hint::black_box(dynamic.covariance()))) > 0);
    assert!((fixed.mean() - dynamic.mean()).norm() < 1e-14);
}

#[test]
fn model_steps_allocate_nothing_once_warm() {
    for step in [
        "x = 'normal(0.9*x, dt)'",
        "x = 'normal(sin(x), 1)'",
        "x = { drift = '-x^3', diffusion = '1' }",
    ] {
        let model = model("x = 'normal(0, 1)'", step, "y = 'normal(x, 1)'");
        let filters: [&mut dyn Filter; 2] = [
            &mut CubatureFilter::new(&model).unwrap(),
            &mut ExtendedFilter::new(&model).unwrap(),
        ];
        for filter in filters {
            let mut run = |rows: std::ops::Range<usize>| {
                rows.for_each(|index| assert!(filter.step(&Row::new(index, &[Some(0.5)])).is_ok()))
            };
            run(0..4);
            assert_eq!(allocations(|| run(4..8)), 0, "{step}");
        }
    }
}
