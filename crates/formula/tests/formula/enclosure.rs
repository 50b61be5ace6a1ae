use formula::{Expr, Interval, Rational};
use proptest::prelude::*;
use proptest::sample::select;

use crate::{parsed, random};

const INFINITY: f64 = f64::INFINITY;

fn range_on_line(expr: &Expr) -> Interval {
    expr.range("x", &|_| Some(Interval::ALL)).unwrap()
}

#[test]
fn bounded_formulas_get_tight_ranges_on_the_whole_line() {
    let peak = (-0.5_f64).exp();
    let cases = [
        ("4*x/(1 + x^2) + cos(0.6*k)", -3.0, 3.0),
        ("clamp(x, -2, 2)^3", -8.0, 8.0),
        ("x*exp(-x^2/2)", -peak, peak),
        ("x/sqrt(1 + x*x)", -1.0, 1.0),
        ("x/(1 + abs(x))", -1.0, 1.0),
        ("x^2/(1 + x^2)", 0.0, 1.0),
        ("1/(x^2 - x + 1)", 0.0, 4.0 / 3.0),
        ("x/cosh(x)", -0.662_743_419, 0.662_743_419),
        ("2 + sin(3*x)", 1.0, 3.0),
        ("3*logistic(x) - 1", -1.0, 2.0),
    ];
    for (text, low, high) in cases {
        let range = range_on_line(&parsed(text));
        assert!(
            range.contains(low) && range.contains(high),
            "{text}: {range:?}"
        );
        assert!(
            range.high() - range.low() < 1.001 * (high - low),
            "{text}: {range:?}"
        );
        assert!(range.is_defined(), "{text}");
    }
}

#[test]
fn unbounded_and_undefined_formulas_say_so() {
    for text in [
        "0.001*x + sin(x)",
        "x^3/(1 + x^2)",
        "1/(x - 0.3)",
        "tan(x)",
        "log(1 + x^2)",
        "x*exp(-x)",
        "x*sin(x)",
    ] {
        assert_eq!(range_on_line(&parsed(text)).magnitude(), INFINITY, "{text}");
    }
    for text in [
        "sin(sqrt(x))",
        "atan(1/x)",
        "tanh(log(abs(x)))",
        "cos(x^1.5)",
    ] {
        assert!(!range_on_line(&parsed(text)).is_defined(), "{text}");
    }
}

#[test]
fn the_slope_of_a_kink_is_bounded() {
    let slopes = range_on_line(&parsed("2*clamp(x, -1, 1)").derivative("x"));
    assert_eq!((slopes.low(), slopes.high()), (0.0, 2.0));
}

fn ends() -> impl Strategy<Value = f64> {
    prop_oneof![
        -4.0..4.0,
        select(&[-INFINITY, -1e3, -1.0, 0.0, 1.0, 50.0, INFINITY][..])
    ]
}

/// Whether `range` meets the enclosure at each of some points of `x`. A value in floating point
/// would not do: it has rounding of its own.
fn holds_points(expr: &Expr, range: Interval, x: Interval, y: f64) -> bool {
    let spread = (-40..=40).map(|i| (f64::from(i) * 0.17).sinh());
    spread
        .chain([x.low(), x.high(), 1e9, -1e9])
        .filter(|&at| x.contains(at) && at.is_finite())
        .all(|at| {
            let point = expr
                .enclose(&|name| Some(Interval::point(if name == "x" { at } else { y })))
                .unwrap();
            let value = expr.evaluate(&[("x", at), ("y", y)]).unwrap();
            let is_near =
                (value - value.clamp(point.low(), point.high())).abs() <= 1e-9 * value.abs();
            let meets = point.low() <= range.high() && range.low() <= point.high();
            !point.is_defined() || (meets && (is_near || !value.is_normal()))
        })
}

proptest! {
    #![proptest_config(random::config(1500))]

    #[test]
    fn arithmetic_holds_the_exact_result(a: u64, b: u64, shrink: bool) {
        let number = |bits| if shrink { (bits >> 40) as f64 / 7.0 - 1e6 } else { f64::from_bits(bits) };
        let (a, b) = (number(a), number(b));
        prop_assume!(a.is_finite() && b.is_finite() && b != 0.0);
        let exact = |value: f64| Rational::try_from(value).ok();
        let (p, q, x, y) = (exact(a).unwrap(), exact(b).unwrap(), Interval::point(a), Interval::point(b));
        for (truth, range) in [(&p + &q, x + y), (&p - &q, x - y), (&p * &q, x * y), (&p / &q, x / y)] {
            prop_assert!(exact(range.low()).is_none_or(|low| low <= truth));
            prop_assert!(exact(range.high()).is_none_or(|high| truth <= high));
        }
    }

    #[test]
    fn enclosures_are_sound(text in random::formula(), a in ends(), b in ends(), y in -3.0..3.0) {
        let (expr, x) = (parsed(&text), Interval::new(a, b));
        let range = expr.enclose(&|name| Some(if name == "x" { x } else { Interval::point(y) })).unwrap();
        prop_assert!(holds_points(&expr, range, x, y), "{range:?}");
    }
}

proptest! {
    #![proptest_config(random::config(200))]

    #[test]
    fn ranges_are_sound(top in random::formula(), bottom in random::formula(), y in -3.0..3.0) {
        let expr = parsed(&format!("({top})/(1 + ({bottom})^2)"));
        let range = expr.range("x", &|name| Some(if name == "x" { Interval::ALL } else { Interval::point(y) })).unwrap();
        prop_assert!(holds_points(&expr, range, Interval::ALL, y), "{range:?}");
    }
}
