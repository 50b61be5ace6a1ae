use hermite_poly::{
    CHARLIER, NormalisedProbabilists, ln_tail_sum, tail_sum, terms_for, truncation_bound,
};
use proptest::prelude::*;

fn generating_sum(t: f64, x: f64, terms: usize) -> f64 {
    let (mut sum, mut power) = (0.0, 1.0);
    for (n, value) in NormalisedProbabilists::values(x).take(terms).enumerate() {
        sum += value * power;
        power *= t / (n as f64 + 1.0).sqrt();
    }
    sum
}

#[test]
fn tail_sums_match_60_digit_arithmetic() {
    for (t, first, expected) in [
        (0.5, 0, 0.5562580808884168),
        (2.0, 0, 3.1293282798450424),
        (2.0, 40, -27.062355413017503),
        (5.0, 10, 14.102642180520542),
        (40.0, 0, 802.6504434969847),
        (1.0, 1000, -2956.0319725170702),
    ] {
        assert!(
            (ln_tail_sum(t, first) / expected - 1.0).abs() < 1e-14,
            "{t} {first}"
        );
    }
    assert_eq!(
        [
            tail_sum(0.0, 0),
            tail_sum(0.0, 1),
            tail_sum(1e9, 5),
            tail_sum(3.0, usize::MAX)
        ],
        [1.0, 0.0, f64::INFINITY, 0.0]
    );
    assert_eq!(
        [
            terms_for(1.0, 0.0),
            terms_for(f64::NAN, 1.0),
            terms_for(0.0, 0.1)
        ],
        [None, None, Some(1)]
    );
}

proptest! {
    #![proptest_config(crate::seeded())]

    /// Celant and Di Masi's P.1.
    #[test]
    fn the_generating_function(t in -3.0..3.0_f64, x in -6.0..6.0_f64) {
        let error = generating_sum(t, x, 150) - (t * x - 0.5 * t * t).exp();
        prop_assert!(error.abs() < 1e-14 * truncation_bound(t, x, 0));
    }

    /// Celant and Di Masi's P.3.
    #[test]
    fn charliers_inequality(x in -50.0..50.0_f64) {
        let bound = CHARLIER * (0.25 * x * x).exp();
        prop_assert!(NormalisedProbabilists::values(x).take(1001).all(|h| h.abs() <= bound));
    }

    #[test]
    fn the_truncation_bound(t in -3.0..3.0_f64, x in -6.0..6.0_f64, terms in 0..40_usize) {
        let error = generating_sum(t, x, terms) - (t * x - 0.5 * t * t).exp();
        let rounding = 1e-14 * truncation_bound(t, x, 0);
        prop_assert!(error.abs() <= truncation_bound(t, x, terms) + rounding);
    }

    #[test]
    fn terms_are_enough_and_no_more(t in 0.0..30.0_f64, digits in 1..100_i32) {
        let tolerance = 0.1_f64.powi(digits);
        let terms = terms_for(t, tolerance).unwrap();
        prop_assert!(tail_sum(t, terms) <= tolerance && tail_sum(t, terms - 1) > tolerance);
    }
}
