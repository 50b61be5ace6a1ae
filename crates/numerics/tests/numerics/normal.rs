use numerics::normal::{cdf, ln_cdf, quantile};

#[test]
fn the_distribution_function_matches_400_digit_arithmetic() {
    for (x, probability, logarithm) in [
        (-1000.0, 0.0, -500007.82669481216),
        (-37.0, 5.725571222524577e-300, -689.0305855768906),
        (-30.5, 1.3029379131780763e-204, -469.4627373229121),
        (-20.0, 2.7536241186062337e-89, -203.91715537109727),
        (-8.3, 5.205569744890254e-17, -37.49421742374825),
        (-1.5, 0.06680720126885807, -2.7059444008238898),
        (0.25, 0.5987063256829237, -0.5129840754094305),
        (6.0, 0.9999999990134123, -9.865876455243758e-10),
    ] {
        assert!((cdf(x) - probability).abs() <= 1e-15 * probability, "{x}");
        assert!((ln_cdf(x) / logarithm - 1.0).abs() <= 1e-15, "{x}");
    }
    assert_eq!([cdf(f64::NEG_INFINITY), cdf(f64::INFINITY)], [0.0, 1.0]);
    assert_eq!(ln_cdf(f64::NEG_INFINITY), f64::NEG_INFINITY);
}

#[test]
fn the_quantile_inverts_it() {
    for x in (-3700..100).map(|i| f64::from(i) / 100.0) {
        assert!(
            (quantile(cdf(x)) - x).abs() <= 1e-15 * x.abs().max(1.0),
            "{x}"
        );
    }
    assert!((ln_cdf(quantile(5e-324)) - 5e-324_f64.ln()).abs() < 1e-12);
    assert_eq!(
        [0.0, 0.5, 1.0].map(quantile),
        [f64::NEG_INFINITY, 0.0, f64::INFINITY]
    );
    assert!(
        [-0.1, 1.1, f64::NAN]
            .map(quantile)
            .iter()
            .all(|x| x.is_nan())
    );
}
