use hermite_poly::{
    Basis, NormalisedPhysicists, NormalisedProbabilists, Physicists, Probabilists, Series,
};
use num_rational::BigRational;
use proptest::prelude::*;

fn rational() -> impl Strategy<Value = BigRational> {
    (-9..9, 1..5).prop_map(|(top, bottom): (i32, i32)| BigRational::new(top.into(), bottom.into()))
}

fn rationals() -> impl Strategy<Value = Vec<BigRational>> {
    prop::collection::vec(rational(), 0..8)
}

/// Checks each operation by its effect on values, which `values` gives without any series algebra.
fn check_exactly<B: Basis<BigRational>, I: Iterator<Item = BigRational>>(
    values: impl Fn(BigRational) -> I,
    [f, g]: [&[BigRational]; 2],
    [x, y]: [&BigRational; 2],
) {
    let dot = |c: &[BigRational], x: &BigRational| -> BigRational {
        c.iter().zip(values(x.clone())).map(|(c, p)| c * p).sum()
    };
    let at = |series: &Series<BigRational, B>| dot(series.coefficients(), x);
    let (a, b) = (
        Series::<_, B>::new(f.to_vec()),
        Series::<_, B>::new(g.to_vec()),
    );
    assert_eq!(a.evaluate(x.clone()), dot(f, x));
    assert_eq!(at(&(&a * &b)), at(&a) * at(&b));
    assert_eq!(at(&(&(&a - &b) + &-&b)), at(&a) - at(&b) - at(&b));
    assert_eq!(at(&a.shift(y.clone())), dot(f, &(x + y)));
    assert_eq!(at(&a.rescale(y.clone())), dot(f, &(x * y)));
    let monomials = a.to_monomials();
    let powers = || monomials.iter().zip(0..);
    assert_eq!(
        powers().map(|(c, k)| c * x.pow(k)).sum::<BigRational>(),
        at(&a)
    );
    let slopes = powers()
        .skip(1)
        .map(|(c, k)| c * x.pow(k - 1) * BigRational::from_integer(k.into()));
    assert_eq!(slopes.sum::<BigRational>(), at(&a.derivative()));
    assert_eq!(
        a.antiderivative().derivative().coefficients(),
        a.coefficients()
    );
    assert_eq!(
        Series::<_, B>::from_monomials(monomials).coefficients(),
        a.coefficients()
    );
    assert_eq!(a.convert::<Physicists>().evaluate(x.clone()), at(&a));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn algebra_is_exact_in_rationals(f in rationals(), g in rationals(), x in rational(), y in rational()) {
        check_exactly::<Probabilists, _>(Probabilists::values, [&f, &g], [&x, &y]);
        check_exactly::<Physicists, _>(Physicists::values, [&f, &g], [&x, &y]);
    }

    #[test]
    fn normalised_bases_agree_with_the_others(c in prop::collection::vec(-1.0..1.0_f64, 1..9), x in -2.0..2.0_f64) {
        let plain = Series::<f64>::new(c);
        let expected = (&plain.shift(0.3) * &plain.rescale(0.7).derivative()).evaluate(x);
        let first = plain.convert::<NormalisedProbabilists>();
        let second = first.convert::<NormalisedPhysicists>();
        for found in [
            (&first.shift(0.3) * &first.rescale(0.7).derivative()).evaluate(x),
            (&second.shift(0.3) * &second.rescale(0.7).derivative()).evaluate(x),
        ] {
            prop_assert!((found - expected).abs() < 1e-9 * expected.abs().max(1.0));
        }
    }

    #[test]
    fn the_derivative_formula_and_values_at_high_degree(n in 1..1000_usize, x in -9.0..9.0_f64) {
        let slope = Series::<f64, NormalisedProbabilists>::term(n).derivative().evaluate(x);
        let expected = (n as f64).sqrt() * NormalisedProbabilists::value(n - 1, x);
        prop_assert!((slope - expected).abs() < 1e-11 * (0.25 * x * x).exp());
    }

    #[test]
    fn the_product_formula_gives_the_norm(m in 0..300_usize, n in 0..300_usize) {
        let term = Series::<f64, NormalisedProbabilists>::term;
        for n in [m, n] {
            let product = &term(m) * &term(n);
            prop_assert_eq!(product.degree(), Some(m + n));
            prop_assert!((product.coefficients()[0] - f64::from(m == n)).abs() < 1e-13);
        }
    }
}
