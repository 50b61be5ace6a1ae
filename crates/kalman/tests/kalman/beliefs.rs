//! Setting, gating, saving and drawing from the belief of a filter over a model.

use kalman::nalgebra::{Matrix2, Vector2, Vector3};
use kalman::{Filter, GaussianSmoother, KalmanFilter, Smoother, UnscentedFilter};
use model_file::ModelFile;
use rand::SeedableRng;
use state_space::{Generator, Row, SavedBelief, Series};

use crate::support::{assert_near, model};

const STEP: &str = "x = 'x + v'; v = 'normal(0.8*v, 0.5)'";

fn tracker(start: &str) -> ModelFile {
    model(start, STEP, "y = 'normal(x, 1)'")
}

fn readings() -> Series {
    Series::from_values([Some(1.0), Some(2.5), None, Some(2.0), Some(4.0), Some(3.0)])
}

#[test]
fn a_belief_that_is_set_acts_as_a_start() {
    let started = tracker("'x, v' = 'mvnormal([3, -1], [[4, 2], [2, 1]])'");
    let mut expected = KalmanFilter::new(&started).unwrap();
    expected.step(&Row::new(0, &[None])).unwrap();
    let mut filter = KalmanFilter::new(tracker("x = '0'; v = '0'")).unwrap();
    let mean = Vector2::new(3.0, -1.0);
    filter
        .set_belief(&mean, &Matrix2::new(4.0, 2.0, 2.0, 1.0))
        .unwrap();
    assert!(filter.set_belief(&mean, &-Matrix2::identity()).is_err());
    assert!(
        filter
            .set_belief(&Vector3::zeros(), &Default::default())
            .is_err()
    );
    assert_eq!(filter.estimate(), expected.estimate());
    let row = Row::new(1, &[Some(0.5)]);
    assert_eq!(filter.step(&row), expected.step(&row));
}

#[test]
fn a_gated_row_counts_as_empty() {
    let plain = KalmanFilter::new(tracker("x = 'normal(0, 3)'; v = '0'")).unwrap();
    let [mut gated, mut plain] = [plain.clone().with_gate(9.0).unwrap(), plain];
    assert_eq!(
        gated.step(&Row::new(0, &[Some(10.0)])),
        plain.step(&Row::new(0, &[None]))
    );
    assert!(gated.was_gated());
    assert_near(gated.squared_distance(), 10.0, 1e-13);
    let row = Row::new(1, &[Some(9.0)]);
    assert_eq!(gated.step(&row), plain.step(&row));
    assert!(!gated.was_gated() && plain.with_gate(0.0).is_err());
}

#[test]
fn a_resumed_filter_goes_on_as_an_unbroken_one() {
    for start in [
        "x = 'normal(1e9, 1e9)'; v = '0'",
        "x = 'diffuse()'; v = 'diffuse()'",
    ] {
        let (model, series) = (tracker(start), readings());
        let mut filter = UnscentedFilter::new(&model).unwrap();
        let whole = filter.run(&series).unwrap();
        filter.reset();
        for (row, expected) in series.rows().zip(&whole) {
            let saved = SavedBelief::from_bytes(&filter.save().unwrap().to_bytes()).unwrap();
            filter = UnscentedFilter::new(&model).unwrap();
            filter.resume(&saved).unwrap();
            let found = filter.step(&row).unwrap();
            assert_eq!(found.is_diffuse(1), expected.is_diffuse(1));
            assert_near(found.mean()[0], expected.mean()[0], 1e-12);
            assert_near(found.sd(0), expected.sd(0), 1e-12);
            assert_near(found.log_likelihood(), expected.log_likelihood(), 1e-12);
        }
    }
}

/// A second model carries the first position along, so that its filter knows the covariance between the
/// first row and the last.
#[test]
fn paths_have_the_exact_covariances_between_rows() {
    const COUNT: usize = 20_000;
    for start in ["normal(0, 2)", "diffuse()"] {
        let mut smoother = GaussianSmoother::new(
            KalmanFilter::new(tracker(&format!("x = '{start}'; v = '{start}'"))).unwrap(),
        );
        smoother.run(&readings()).unwrap();
        let paths = smoother
            .draw_paths(COUNT, &mut Generator::seed_from_u64(1))
            .unwrap();
        let check = |values: Vec<f64>, mean: f64, sd: f64| {
            let average = values.iter().sum::<f64>() / COUNT as f64;
            let square = values.iter().map(|it| (it - mean).powi(2)).sum::<f64>() / COUNT as f64;
            let margin = 4.0 / (COUNT as f64).sqrt();
            assert_near(average, mean, margin * sd);
            assert_near(square.sqrt(), sd, margin * sd);
        };
        for (row, estimate) in smoother.smoothed().unwrap().iter().enumerate() {
            (0..2).for_each(|i| {
                check(
                    paths.at(row).coordinate(i).to_vec(),
                    estimate.mean()[i],
                    estimate.sd(i),
                )
            });
        }
        let initial = format!("x = '0'; v = '{start}'; first = '{start}'");
        let carried = model(
            &initial,
            &format!("{STEP}; first = 'first'"),
            "y = 'normal(first + x, 1)'",
        );
        let last = KalmanFilter::new(carried)
            .unwrap()
            .run(&readings())
            .unwrap()
            .pop()
            .unwrap();
        let ends = paths
            .at(5)
            .coordinate(0)
            .iter()
            .zip(paths.at(0).coordinate(0));
        check(
            ends.map(|(last, first)| last - first).collect(),
            last.mean()[0],
            last.sd(0),
        );
    }
}
