use formula::{Expr, Function, Interval};
use proptest::prelude::*;

use crate::{parsed, random};

#[test]
fn constants_fold_exactly_and_within_bounds() {
    let cases = [
        ("0*x + 1*y^1", "y"),
        ("2*x*3/4", "1.5*x"),
        ("x/3 - 2*y", "1/3*x - 2*y"),
        ("--x", "x"),
        ("sqrt(9/4) + sqrt(2)", "1.5 + sqrt(2)"),
        ("2^-2", "0.25"),
        ("9^9^9", "9^387420489"),
        ("1/0", "1/0"),
        ("0^-1", "0^-1"),
        ("sqrt(-4)", "sqrt(-4)"),
        ("(1/3)^x", "(1/3)^x"),
        ("(0 - 2)^x", "(-2)^x"),
    ];
    for (text, simplified) in cases {
        assert_eq!(parsed(text).simplified().to_string(), simplified);
    }
}

#[test]
fn substitution_is_simultaneous() {
    let swap = |name: &str| Some(Expr::name(if name == "x" { "y" } else { "x" }));
    assert_eq!(parsed("x - 2*y").substitute_with(&swap), parsed("y - 2*x"));
    assert_eq!(
        parsed("x^2").substitute("x", &parsed("a + b")).to_string(),
        "(a + b)^2"
    );
}

#[test]
fn derivatives_match_differences() {
    let call = |function: &Function| {
        format!(
            "{}({})",
            function.name(),
            ["x^2 + 0.2", "1.3*x", "1.9 - x"][..function.arity()].join(", ")
        )
    };
    let others = [
        "x^x",
        "2^x",
        "x^-2.5",
        "x*x*sin(x)*(1 - x)*3",
        "x/(1 + x^2)",
        "abs(1 - x)",
    ];
    for text in Function::ALL
        .iter()
        .map(call)
        .chain(others.map(String::from))
    {
        let expr = parsed(&text);
        for x in [0.1, 0.5, 1.4] {
            let at = |x: f64| expr.evaluate(&[("x", x)]).unwrap();
            let difference = (at(x + 1e-6) - at(x - 1e-6)) / 2e-6;
            let slope = expr.derivative("x").evaluate(&[("x", x)]).unwrap();
            if at(x).is_nan() && x > 1.0 {
                continue;
            }
            assert!(
                (slope - difference).abs() < 1e-7 * (1.0 + slope.abs()),
                "{text} at {x}"
            );
        }
    }
}

proptest! {
    #![proptest_config(random::config(2000))]

    #[test]
    fn simplifying_and_printing_keep_the_value(text in random::formula(), x in -3.0..3.0, y in -3.0..3.0) {
        let expr = parsed(&text);
        let at = |name: &str| Some(Interval::point(if name == "x" { x } else { y }));
        let before = expr.enclose(&at).unwrap();
        let after = parsed(&expr.simplified().to_string()).enclose(&at).unwrap();
        prop_assert!(!before.is_defined() || (before.low() <= after.high() && after.low() <= before.high()));
    }

    #[test]
    fn the_mean_value_theorem_holds(text in random::formula(), x in -3.0..3.0_f64, y in -3.0..3.0) {
        let expr = parsed(&text);
        let over = |expr: &Expr, x: Interval| {
            expr.enclose(&|name| Some(if name == "x" { x } else { Interval::point(y) })).unwrap()
        };
        let (from, to) = (Interval::point(x), Interval::point(x + 1e-4));
        let slopes = over(&expr.derivative("x"), from.hull(to));
        let chord = (over(&expr, to) - over(&expr, from)) / (to - from);
        if slopes.is_defined() && over(&expr, from.hull(to)).is_defined() {
            prop_assert!(slopes.low() <= chord.high() && chord.low() <= slopes.high());
        }
    }
}

#[test]
fn comparisons_tables_and_special_functions_have_their_values_and_slopes() {
    use std::f64::consts::PI;
    const EULER: f64 = 0.577_215_664_901_532_9;
    const ZETA_3: f64 = 1.202_056_903_159_594;
    for (text, x, value, slope) in [
        ("1 + x > 2*x", 0.5, 1.0, 0.0),
        (
            "(x >= 2) + 2*(x <= 2) + 4*(x == 2) + 8*(x < 2)",
            2.0,
            7.0,
            0.0,
        ),
        ("if(x > 0, log(x), x^2)", -3.0, 9.0, -6.0),
        ("interp(2*x, [0, 1, 3], [5, 7, 1])", 1.0, 4.0, -6.0),
        ("interp(x, [0, 1, 3], [5, 7, 1])", 4.0, 1.0, 0.0),
        ("mod(x, 3) + floor(x)", -0.5, 1.5, 1.0),
        ("sinc(x)", 0.0, 1.0, 0.0),
        ("lgamma(x)", 0.5, 0.5 * PI.ln(), -EULER - 4_f64.ln()),
        ("polygamma(1, x)", 1.0, PI * PI / 6.0, -2.0 * ZETA_3),
    ] {
        let expr: Expr = text.parse().unwrap();
        assert_eq!(expr.to_string().parse(), Ok(expr.clone()));
        for (formula, expected) in [(expr.derivative("x"), slope), (expr, value)] {
            let found = formula.evaluate(&[("x", x)]).unwrap();
            assert!((found - expected).abs() < 1e-14, "{formula}: {found}");
            let enclosure = formula
                .enclose(&|_| Some(formula::Interval::new(x - 0.1, x + 0.1)))
                .unwrap();
            assert!(enclosure.contains(expected), "{formula}: {enclosure:?}");
        }
    }
}
