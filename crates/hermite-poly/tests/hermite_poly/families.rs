use hermite_poly::{
    GaussHermite, HermiteFunctions, NormalisedPhysicists, NormalisedProbabilists, Physicists,
    Probabilists,
};
use proptest::prelude::*;

#[test]
fn high_degrees_match_60_digit_arithmetic() {
    for (degree, x, expected) in [
        (0, 1.5, [1.0, 1.0, 0.24385476130642741]),
        (
            7,
            -0.3,
            [0.4044881683029369, 0.5185772311811638, 0.37237689362505677],
        ),
        (
            200,
            3.25,
            [-1.192435036582214, -17.94144172880482, -0.06854126857743639],
        ),
        (
            999,
            -17.1,
            [
                -1.091267350729394e+30,
                -4.1053493672230862e+62,
                -0.0984097043030508,
            ],
        ),
        (
            1000,
            0.01,
            [
                0.15094849139874608,
                0.14320390217049925,
                0.10755873091632415,
            ],
        ),
        (
            1000,
            44.0,
            [2.80861441472307e+209, -f64::INFINITY, -0.2804264785282391],
        ),
        (
            1000,
            50.0,
            [
                6.629646262379075e+269,
                f64::INFINITY,
                1.7381178618413235e-35,
            ],
        ),
        (
            300,
            41.0,
            [
                8.427709416092052e+161,
                2.211416194252728e+215,
                1.569896342885558e-150,
            ],
        ),
    ] {
        let families = [
            NormalisedProbabilists::value,
            NormalisedPhysicists::value,
            HermiteFunctions::value,
        ];
        for (family, expected) in families.into_iter().zip(expected) {
            let found = family(degree, x);
            assert!(
                found == expected || (found / expected - 1.0).abs() < 2e-13,
                "degree {degree} at {x}: {found:e}"
            );
        }
    }
}

#[test]
fn extreme_arguments_give_the_limits() {
    assert_eq!(NormalisedProbabilists::value(1, 1e300), 1e300);
    assert_eq!(NormalisedProbabilists::value(9, -1e300), f64::NEG_INFINITY);
    assert_eq!(
        [1e5, 1e200, f64::INFINITY].map(|x| HermiteFunctions::value(1000, x)),
        [0.0; 3]
    );
    assert!(HermiteFunctions::value(3, f64::NAN).is_nan());
    assert_eq!(Physicists::value(3, 2_i8), 40);
}

#[test]
fn hermite_functions_are_orthonormal_to_degree_1000() {
    let rule = GaussHermite::new(1001).unwrap();
    let degrees = [0, 1, 2, 501, 998, 999, 1000];
    let mut gram = [[0.0; 7]; 7];
    for (node, ln_weight) in rule.nodes().iter().zip(rule.ln_weights()) {
        let weight = (ln_weight + 0.5 * node * node).exp() * std::f64::consts::PI.sqrt();
        let values: Vec<f64> = HermiteFunctions::values(node / 2_f64.sqrt())
            .take(1001)
            .collect();
        for (row, m) in gram.iter_mut().zip(degrees) {
            row.iter_mut()
                .zip(degrees)
                .for_each(|(sum, n)| *sum += weight * values[m] * values[n]);
        }
    }
    assert!(
        (0..49).all(|k| (gram[k / 7][k % 7] - f64::from(k / 7 == k % 7)).abs() < 1e-12),
        "{gram:?}"
    );
}

fn factorial(n: usize) -> i128 {
    (1..=n as i128).product()
}

proptest! {
    #![proptest_config(crate::seeded())]

    /// Celant and Di Masi's P.2.
    #[test]
    fn the_explicit_sum(n in 0..24_usize, x in -9..9_i128) {
        let term = |m: usize| {
            let count = factorial(n) / (factorial(m) * factorial(n - 2 * m));
            (count * (-1_i128).pow(m as u32), (n - 2 * m) as u32)
        };
        let terms = || (0..=n / 2).map(term).zip(0..);
        let probabilists = terms().map(|((count, power), m)| count / (1 << m) * x.pow(power));
        prop_assert_eq!(Probabilists::value(n, x), probabilists.sum::<i128>());
        let physicists = terms().map(|((count, power), _)| count * (2 * x).pow(power));
        prop_assert_eq!(Physicists::value(n, x), physicists.sum::<i128>());
    }

    /// Celant and Di Masi's P.4.
    #[test]
    fn the_addition_formula(n in 0..20_usize, x in -9..9_i128, y in -9..9_i128) {
        let binomial = |m| factorial(n) / (factorial(m) * factorial(n - m));
        let terms = (0..=n).map(|m| binomial(m) * Probabilists::value(n - m, x) * y.pow(m as u32));
        prop_assert_eq!(Probabilists::value(n, x + y), terms.sum::<i128>());
    }

    #[test]
    fn the_recurrence(n in 1..1000_usize, x in -40.0..40.0_f64) {
        let [below, at, above] = [n - 1, n, n + 1].map(|n| NormalisedProbabilists::value(n, x));
        let (down, up) = ((n as f64).sqrt() * below, (n as f64 + 1.0).sqrt() * above);
        prop_assert!((x * at - down - up).abs() <= 1e-15 * (down.abs() + up.abs()));
    }

    #[test]
    fn orthogonality(m in 0..60_usize, n in 0..60_usize) {
        let rule = GaussHermite::new(60).unwrap();
        let h = NormalisedProbabilists::value;
        for n in [m, n] {
            prop_assert!((rule.expectation(|x| h(m, x) * h(n, x)) - f64::from(m == n)).abs() < 1e-13);
        }
    }
}
