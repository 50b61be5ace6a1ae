use super::*;
use state_space::builder::{of_row, of_state_and_row};
use state_space::{Form, Row, Warning};

fn drift(x: f64) -> f64 {
    1.5 * x.sin() + 0.7
}

fn check(
    law: Law,
    arguments: impl ArgumentList<'static, 1>,
    y: f64,
    breaks: &[f64],
    likelihood: impl Fn(f64) -> f64,
) {
    let model = moving(of_state(|[x]| drift(x)))
        .observation("y", law, arguments)
        .build()
        .unwrap();
    let (mut filter, mut dense) = (FixedFilter::new(model).unwrap(), Dense::new(breaks));
    for k in 0..3 {
        dense.step(drift, &likelihood);
        dense.assert_matches(filter.step(&Row::new(k, &[Some(y)])).unwrap(), 1e-8);
    }
}

fn ladder(peaks: &[f64], width: f64) -> Vec<f64> {
    let rungs = |peak: f64| {
        (0..14).flat_map(move |k| [-1.0, 1.0].map(|side| peak + side * width * 2_f64.powi(k)))
    };
    peaks.iter().copied().flat_map(rungs).collect()
}

#[test]
fn any_observation_law_will_do() {
    let same = || of_state(|[x]| x);
    check(Law::Poisson, of_state(|[x]| x.exp()), 3.0, &[], |x| {
        (3.0 * x - x.exp()).exp() / 6.0
    });
    check(Law::Laplace, (same(), 0.5), 0.31, &[0.31], |x| {
        (-2.0 * (x - 0.31).abs()).exp()
    });
    let window = of_state(|[x]| [x - 0.01, x + 0.01]);
    check(Law::Uniform, window, 0.3, &[0.29, 0.31], |x| {
        if (x - 0.3).abs() < 0.01 { 50.0 } else { 0.0 }
    });
    check(
        Law::Normal,
        (0.0, of_state(|[x]| (0.5 * x).exp())),
        0.8,
        &[],
        |x| normal::pdf(0.8 * (-0.5 * x).exp()) * (-0.5 * x).exp(),
    );
}

#[test]
fn narrow_peaks_are_found() {
    let square = of_state(|[x]| x * x);
    check(
        Law::Normal,
        (square, 1e-3),
        1.69,
        &ladder(&[-1.3, 1.3], 4e-4),
        |x| 1e3 * normal::pdf(1e3 * (x * x - 1.69)),
    );
    let cauchy = |x: f64| 1e4 / (std::f64::consts::PI * (1.0 + (1e4 * (x - 0.77)).powi(2)));
    check(
        Law::Cauchy,
        (of_state(|[x]| x), 1e-4),
        0.77,
        &ladder(&[0.77], 1e-4),
        cauchy,
    );
}

#[test]
fn many_narrow_peaks_are_all_counted() {
    // The peaks lie at multiples of π/25, and sample the prior so finely that it keeps its moments.
    let model = moving(0.4)
        .observation("y", Law::Normal, (of_state(|[x]| (25.0 * x).sin()), 0.02))
        .build()
        .unwrap();
    let estimate = &run(&model, 3, &[None, Some(0.0)])[1];
    let error = (estimate.mean()[0] - 0.4).abs();
    assert!(
        estimate.error(0).is_none_or(|bound| error <= bound),
        "{estimate:?}"
    );
    assert!(
        error < 1e-6 && (estimate.sd(0) - 1.0).abs() < 1e-6,
        "{estimate:?}"
    );
}

#[test]
fn steep_and_jumping_drifts() {
    let steep = |x: f64| (1e4 * (x - 0.0731)).tanh();
    let jump = |x: f64| (x - 0.0731).signum();
    let functions: [(&dyn Fn(f64) -> f64, _); 2] = [
        (&steep, of_state(|[x]| steep(x))),
        (
            &jump,
            of_state(|[x]| jump(x)).with_kinks(|[x], _| x - 0.0731),
        ),
    ];
    for (drift, function) in functions {
        let model = moving(function)
            .observation("y", Law::Normal, (of_state(|[x]| x), 1.0))
            .build()
            .unwrap();
        let mut dense = Dense::new(&[ladder(&[0.0731], 5e-5), vec![0.0731]].concat());
        for estimate in run(&model, 30, &[Some(0.5); 3]) {
            dense.step(drift, |x| normal::pdf(x - 0.5));
            dense.assert_matches(&estimate, 1e-9);
        }
    }
}

#[test]
fn a_drift_may_use_inputs() {
    let model = moving(of_state_and_row(|[x], row| {
        row.inputs()[0] * (x.tanh() + 0.5)
    }))
    .with_inputs(["gain"])
    .observation(
        "y",
        Law::Normal,
        (of_state(|[x]| x), of_row(|row| 1.0 + row.time())),
    )
    .build()
    .unwrap();
    let (mut filter, mut dense) = (FixedFilter::new(model).unwrap(), Dense::new(&[]));
    for (k, gain) in [0.0, 2.0, -1.0, 0.0, 2.5].into_iter().enumerate() {
        let sd = 1.0 + k as f64;
        dense.step(
            |x| gain * (x.tanh() + 0.5),
            |x| normal::pdf((x - 1.0) / sd) / sd,
        );
        dense.assert_matches(
            filter
                .step(&Row::new(k, &[Some(1.0)]).with_inputs(&[gain]))
                .unwrap(),
            1e-8,
        );
    }
}

#[test]
fn units_and_origin_do_not_matter() {
    let observations = [Some(0.3), Some(5.0), None, Some(-2.0)];
    let standard = run(&cubic_sensor(), 45, &observations);
    for (origin, unit, within) in [(0.0, 1e-12, 1e-10), (3e20, 1e20, 1e-10), (1e7, 0.01, 1e-3)] {
        let clamped = move |x: f64| ((x - origin) / unit).clamp(-2.0, 2.0);
        let kinks =
            move |[x]: [f64; 1], _: &Row<'_>| [x - origin - 2.0 * unit, x - origin + 2.0 * unit];
        let model = ModelBuilder::new(["x"])
            .initial("x", Form::JointNormal, (origin, unit * unit))
            .transition(
                "x",
                Form::JointNormal,
                (
                    of_state(|[x]| origin + unit * clamped(x)).with_kinks(kinks),
                    unit * unit,
                ),
            )
            .observation(
                "y",
                Law::Normal,
                (of_state(|[x]| clamped(x).powi(3)).with_kinks(kinks), 1.0),
            )
            .build()
            .unwrap();
        for (scaled, standard) in run(&model, 45, &observations).iter().zip(&standard) {
            let error = ((scaled.mean()[0] - origin) / unit - standard.mean()[0]).abs();
            let bound = scaled.error(0).unwrap() / unit;
            assert!(
                error <= bound + standard.error(0).unwrap() && bound < within,
                "{unit}: {error:e} {bound:e}"
            );
        }
    }
}

#[test]
fn any_initial_law_will_do() {
    // Each law, with E sin x from its characteristic function.
    let cases = [
        (
            Law::Normal,
            vec![0.5, 1e-7],
            0.5_f64.sin() * (-5e-15_f64).exp(),
        ),
        (Law::Normal, vec![0.5, 30.0], 0.0),
        (Law::Normal, vec![0.5, 0.0], 0.5_f64.sin()),
        (Law::Uniform, vec![0.0, 2.0], 0.5 * (1.0 - 2_f64.cos())),
        (Law::Laplace, vec![1.0, 2.0], 1_f64.sin() / 5.0),
        (Law::Exponential, vec![2.0], 0.4),
        (
            Law::Gamma,
            vec![0.5, 1.0],
            2_f64.powf(-0.25) * std::f64::consts::FRAC_PI_8.sin(),
        ),
    ];
    for (law, arguments, expected) in cases {
        let start = law.with(&arguments).unwrap();
        let model = ModelBuilder::new(["x"])
            .initial("x", law, arguments)
            .transition("x", Law::Normal, (of_state(|[x]| x.sin()), 1.0));
        let estimates = FixedFilter::new(model.build().unwrap())
            .unwrap()
            .run(&[0, 1].iter().fold(Series::new(), |mut series, &k| {
                series.push(&Row::new(k, &[]));
                series
            }));
        for (estimate, mean) in estimates.unwrap().iter().zip([start.centre(), expected]) {
            assert!(
                (estimate.mean()[0] - mean).abs() <= estimate.error(0).unwrap(),
                "{law:?}: {estimate:?}"
            );
            assert_eq!(estimate.warning(), None, "{law:?}: {estimate:?}");
        }
    }
}

#[test]
fn heavy_tails_at_the_start_have_no_moments_and_are_then_forgotten() {
    for (df, has_mean, variance) in [
        (1.0, false, f64::INFINITY),
        (2.0, true, f64::INFINITY),
        (3.0, true, 3.0),
    ] {
        let model = ModelBuilder::new(["x"])
            .initial("x", Law::StudentT, (df, 0.0, 1.0))
            .transition(
                "x",
                Law::Normal,
                (
                    of_state(|[x]| f64::from(x > 1.0)).with_kinks(|[x], _| x - 1.0),
                    1.0,
                ),
            )
            .observation("y", Law::Normal, (0.0, 1.0));
        let estimates = run(&model.build().unwrap(), 30, &[None, None]);
        let first = &estimates[0];
        assert_eq!(first.has_mean(0), has_mean);
        assert!(
            first.covariance()[0] == variance || (first.covariance()[0] - variance).abs() < 1e-9,
            "{first:?}"
        );
        assert_eq!(
            matches!(first.warning(), Some(Warning::MomentDoesNotExist { .. })),
            df < 3.0
        );
        let above = Law::StudentT.with(&[df, 0.0, 1.0]).unwrap().survival(1.0);
        let bound = estimates[1].error(0).unwrap();
        assert!((estimates[1].mean()[0] - above).abs() <= bound && bound < 1e-10);
    }
}

#[test]
fn extreme_initial_laws_are_covered_or_warned_of() {
    let cases = [
        (Law::Gamma, [0.1, 1.0], true),
        (Law::Gamma, [0.02, 1.0], false),
        (Law::Gamma, [0.001, 0.001], false),
        (Law::Gamma, [1e6, 1e3], true),
        (Law::LogNormal, [0.0, 3.0], true),
        (Law::LogNormal, [0.0, 10.0], false),
        (Law::Uniform, [-1e9, 1e9], true),
    ];
    for (law, arguments, needs_bound) in cases {
        let start = ModelBuilder::new(["x"]).initial("x", law, arguments);
        let model = start
            .transition("x", Law::Normal, (0.0, 1.0))
            .build()
            .unwrap();
        let estimate = FixedFilter::new(model)
            .unwrap()
            .step(&Row::new(0, &[]))
            .unwrap()
            .clone();
        let error = (estimate.mean()[0] - law.with(&arguments).unwrap().mean().unwrap()).abs();
        match estimate.error(0) {
            Some(bound) => assert!(error <= bound, "{law:?} {arguments:?}: {estimate:?}"),
            None => assert!(
                !needs_bound && estimate.warning().is_some(),
                "{law:?} {arguments:?}: {estimate:?}"
            ),
        }
    }
}

#[test]
fn undeclared_kinks_are_found_wherever_they_lie() {
    // These fall on either side of a point where the quadrature breaks.
    for limit in [1.5725, 1.5735, 1.4265, 1.4275] {
        let clamped = |power| of_state(move |[x]| x.clamp(-limit, limit).powi(power));
        let [declared, undeclared] = [
            [saturated(limit, 1), saturated(limit, 3)],
            [clamped(1), clamped(3)],
        ]
        .map(|[drift, sensor]| {
            let model = moving(drift)
                .observation("y", Law::Normal, (sensor, 1.0))
                .build()
                .unwrap();
            run(&model, 40, &[None, Some(3.0), Some(-3.0), Some(0.0)])
        });
        for (declared, undeclared) in declared.iter().zip(undeclared) {
            let bound = undeclared.error(0).unwrap() + declared.error(0).unwrap();
            assert!(
                (declared.mean()[0] - undeclared.mean()[0]).abs() <= bound && bound < 1e-8,
                "{limit}"
            );
        }
    }
}
