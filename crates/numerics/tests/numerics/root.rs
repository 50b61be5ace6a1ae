use numerics::{RootError, find_root};

#[test]
fn smooth_roots_take_few_evaluations_at_any_scale() {
    for scale in [1e-200, 1.0, 1e200] {
        let mut evaluations = 0;
        let function = |x: f64| {
            evaluations += 1;
            (x / scale).powi(3) - 2.0
        };
        let root = find_root(function, 0.0, 5.0 * scale, 0.0).unwrap();
        assert!((root / scale - 2_f64.cbrt()).abs() < 1e-15);
        assert!(evaluations < 16, "{evaluations}");
    }
}

#[test]
fn jumps_flat_roots_and_infinities_are_found() {
    for at in [0.0, 0.3] {
        let jump = |x: f64| if x < at { f64::NEG_INFINITY } else { 1.0 };
        assert!((find_root(jump, f64::MAX, f64::MIN, 0.0).unwrap() - at).abs() < 1e-15);
        assert!((find_root(|x| (x - at).powi(9), -1.0, 4.0, 1e-9).unwrap() - at).abs() <= 1e-9);
    }
    assert_eq!(find_root(|x| x, 0.0, 1.0, 0.0), Ok(0.0));
}

#[test]
fn bad_brackets_are_refused() {
    assert!(matches!(
        find_root(f64::exp, 0.0, 1.0, 0.0),
        Err(RootError::NotBracketed { .. })
    ));
    assert_eq!(
        find_root(f64::ln, -1.0, 2.0, 0.0),
        Err(RootError::Undefined { at: -1.0 })
    );
}
