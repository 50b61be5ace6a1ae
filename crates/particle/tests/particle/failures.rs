use particle::{ParticleFilter, ParticleSmoother, Proposal};
use state_space::builder::{linear, of_state};
use state_space::{ErrorKind, Filter, Form, Law, Model, ModelBuilder, Row, Series, Stage};

use crate::reference::autoregression;

/// The stage and the cause of the failure at row 1, which every proposal must agree on.
fn failure(model: impl Model, observed: [Option<f64>; 2]) -> (Stage, ErrorKind) {
    let [first, others @ ..] =
        [Proposal::Bootstrap, Proposal::Guided, Proposal::Auxiliary].map(|proposal| {
            let mut filter = ParticleFilter::new(&model)
                .with_particles(500)
                .with_proposal(proposal);
            let before = filter.step(&Row::new(0, &observed[..1])).unwrap().clone();
            let error = filter.step(&Row::new(1, &observed[1..])).unwrap_err();
            assert_eq!(
                (error.row(), filter.belief().unwrap().estimate()),
                (Some(1), &before)
            );
            (error.entry().unwrap().stage, error.kind().clone())
        });
    for other in others {
        assert_eq!(
            (other.0, std::mem::discriminant(&other.1)),
            (first.0, std::mem::discriminant(&first.1))
        );
    }
    first
}

fn sensed(
    transition: impl state_space::builder::ArgumentList<'static, 1>,
    form: impl Into<Form>,
) -> impl Model {
    ModelBuilder::new(["x"])
        .initial("x", Law::Normal, (0.0, 1.0))
        .transition("x", form, transition)
        .observation("y", Law::Normal, (linear([[1.0]]), 1.0))
        .build()
        .unwrap()
}

#[test]
fn a_failure_names_its_row_and_entry_and_leaves_the_belief() {
    let seen = [Some(0.0); 2];
    let root = failure(sensed((of_state(|[x]| x.sqrt()), 1.0), Law::Normal), seen);
    assert!(
        matches!(
            root,
            (Stage::Transition, ErrorKind::Undefined { share: 0.4..0.6 })
        ),
        "{root:?}"
    );
    let negative = failure(
        sensed((0.0, of_state(|[x]| -1.0 - x * x)), Law::Normal),
        seen,
    );
    assert!(
        matches!(negative.1, ErrorKind::BadArgument { argument: "sd", .. }),
        "{negative:?}"
    );
    let covariance = failure(
        sensed((0.0, of_state(|[x]| -x * x)), Form::JointNormal),
        seen,
    );
    assert!(
        matches!(covariance.1, ErrorKind::NotSemidefinite { .. }),
        "{covariance:?}"
    );

    let counts = autoregression(1.0, 1.0).observation("y", Law::Poisson, linear([[1.0]]));
    let rate = failure(counts.build().unwrap(), [None, Some(1.0)]);
    assert!(
        matches!(rate, (Stage::Observation, ErrorKind::Undefined { .. })),
        "{rate:?}"
    );
    let window =
        autoregression(1.0, 1.0).observation("y", Law::Uniform, of_state(|[x]| [x - 1.0, x + 1.0]));
    assert_eq!(
        failure(window.build().unwrap(), [None, Some(99.0)]),
        (Stage::Observation, ErrorKind::ZeroWeights)
    );
}

#[test]
fn a_rarely_undefined_formula_counts_as_probability_zero() {
    let model = sensed((of_state(|[x]| (x + 3.5).sqrt()), 1.0), Law::Normal);
    let series = Series::from_values([None, None, Some(1.0)]);
    let estimates = ParticleFilter::new(model)
        .with_particles(100_000)
        .run(&series)
        .unwrap();
    assert!((estimates[1].mean()[0] - 1.85).abs() < 0.02 && estimates[2].mean()[0].is_finite());
}

#[test]
fn bad_options_and_rows_are_refused() {
    let filter = ParticleFilter::new(sensed((0.0, 1.0), Law::Normal));
    let row = Row::new(0, &[Some(0.0)]);
    let kind = |mut filter: ParticleFilter<'_>, row| filter.step(row).unwrap_err().kind().clone();
    assert!(matches!(
        kind(filter.clone().with_particles(0), &row),
        ErrorKind::BadOption { .. }
    ));
    assert!(matches!(
        kind(filter.clone().with_threshold(f64::NAN), &row),
        ErrorKind::BadOption { .. }
    ));
    assert!(matches!(
        kind(filter.clone().with_particles(usize::MAX), &row),
        ErrorKind::TooLarge { .. }
    ));
    assert!(matches!(
        kind(filter.clone(), &Row::new(0, &[])),
        ErrorKind::SizeMismatch { .. }
    ));
    let mut lone = ParticleSmoother::new(filter.with_particles(1));
    assert!(
        lone.run(&Series::from_values([0.0; 3]))
            .unwrap()
            .iter()
            .all(|estimate| estimate.warning().is_some())
    );
}
