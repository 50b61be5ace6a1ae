use state_space::{ErrorKind, LinearStep};

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    for (a, b) in found.iter().zip(expected) {
        assert!(
            (a - b).abs() <= tolerance * b.abs(),
            "{found:?} {expected:?}"
        );
    }
}

#[test]
fn one_state_matches_the_closed_form_for_any_rate_and_gap() {
    let cases: [(f64, f64); 6] = [
        (-0.5, 0.3),
        (-1e9, 7.0),
        (-2.0, 100.0),
        (-1e-12, 3.0),
        (3.0, 100.0),
        (-1.0, 1e300),
    ];
    for (rate, dt) in cases {
        let step = LinearStep::exact(&[rate], &[2.0], &[0.3, 0.4], dt).unwrap();
        assert_close(step.transition(), &[(rate * dt).exp()], 1e-12);
        assert_close(step.offset(), &[2.0 * (rate * dt).exp_m1() / rate], 1e-12);
        let variance = 0.25 * (2.0 * rate * dt).exp_m1() / (2.0 * rate);
        assert_close(step.covariance(), &[variance], 1e-12);
    }
}

#[test]
fn a_chain_of_integrators_is_right_in_every_element() {
    let slope = [0.0, 1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0];
    for t in [0.0, 1e-9, 0.7, 1e9_f64] {
        let step = LinearStep::exact(&slope, &[0.0, 0.0, 6.0], &[0.0, 0.0, 1.0], t).unwrap();
        let [t2, t3, t4, t5] = [2, 3, 4, 5].map(|power| t.powi(power));
        assert_close(
            step.transition(),
            &[1.0, t, t2 / 2.0, 0.0, 1.0, t, 0.0, 0.0, 1.0],
            1e-14,
        );
        assert_close(step.offset(), &[t3, 3.0 * t2, 6.0 * t], 1e-14);
        let covariance = [
            [t5 / 20.0, t4 / 8.0, t3 / 6.0],
            [t4 / 8.0, t3 / 3.0, t2 / 2.0],
            [t3 / 6.0, t2 / 2.0, t],
        ];
        assert_close(step.covariance(), covariance.as_flattened(), 1e-14);
    }
}

#[test]
fn a_fast_mode_does_not_spoil_a_slow_one() {
    let (fast, slow) = (1e12, 0.01_f64);
    let step = LinearStep::exact(&[-fast, fast, 0.0, -slow], &[0.0; 2], &[0.0, 1.0], 5.0).unwrap();
    let (decay, variance) = ((-5.0 * slow).exp(), -(-10.0 * slow).exp_m1() / (2.0 * slow));
    assert_close(step.transition(), &[0.0, decay, 0.0, decay], 1e-12);
    assert_close(step.covariance(), &[variance; 4], 1e-11);
}

#[test]
fn an_oscillator_in_lopsided_units_keeps_its_phase() {
    let (unit, t) = (1e10, 1000.0_f64);
    let step = LinearStep::exact(&[0.0, unit, -1.0 / unit, 0.0], &[0.0; 2], &[], t).unwrap();
    let expected = [t.cos(), unit * t.sin(), -t.sin() / unit, t.cos()];
    assert_close(step.transition(), &expected, 1e-11);
}

#[test]
fn bad_input_is_refused() {
    let kind = |slope: &[f64], dt| {
        LinearStep::exact(slope, &[0.0], &[1.0], dt)
            .unwrap_err()
            .kind()
            .clone()
    };
    assert_eq!(kind(&[1.0], 1e4), ErrorKind::Explodes);
    assert!(matches!(
        kind(&[f64::NAN], 1.0),
        ErrorKind::NotFinite { .. }
    ));
    assert!(matches!(
        kind(&[1.0, 2.0], 1.0),
        ErrorKind::SizeMismatch { .. }
    ));
    assert!(matches!(
        kind(&[1.0], -1.0),
        ErrorKind::TimeRunsBackwards { .. }
    ));
}
