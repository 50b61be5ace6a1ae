use formula::{
    ArgumentValue, Expr, Interval, MAX_DEPTH, ParseErrorKind, Parser, Rational, shortest_decimal,
};
use proptest::prelude::*;

use crate::{parsed, random};

#[test]
fn operators_bind_as_in_mathematics() {
    let cases = [
        ("-3^2", -9.0),
        ("2^3^2", 512.0),
        ("2**-1", 0.5),
        ("8/4/2", 1.0),
        ("8/4*2", 4.0),
        ("1 - 2 - 3", -4.0),
        ("2*-3", -6.0),
        ("+.5 + 5. + 1E1", 15.5),
        ("(-2)^3", -8.0),
        ("-2^-2", -0.25),
        ("clamp(5, -1, 2)", 2.0),
        ("atan2(0, -1)/pi", 1.0),
        ("0e999999999999999999999", 0.0),
    ];
    for (text, value) in cases {
        assert_eq!(parsed(text).evaluate(&[]), Ok(value), "{text}");
    }
}

#[test]
fn an_undefined_part_makes_the_whole_undefined() {
    for text in [
        "min(sqrt(-1), 2)",
        "max(2, log(-1))",
        "sqrt(-1)^0",
        "1^sqrt(-1)",
        "(-8)^(1/3)",
    ] {
        assert!(parsed(text).evaluate(&[]).unwrap().is_nan(), "{text}");
    }
}

#[test]
fn decimals_are_exact() {
    assert_eq!(parsed("0.1 + 0.2 - 0.3").simplified(), Expr::ZERO);
    assert_eq!(
        shortest_decimal(-0.1),
        Some(Rational::from(-1) / Rational::from(10))
    );
    assert_eq!(shortest_decimal(f64::NAN), None);
    assert_eq!(shortest_decimal(f64::INFINITY), None);
}

#[test]
fn errors_point_at_the_fault() {
    let parser = Parser::new().with_names(["x", "growth"]);
    let cases = [
        (
            "x + grwoth",
            "grwoth",
            "unknown name `grwoth` did you mean `growth`?",
        ),
        ("2x", "x", "a product needs `*`"),
        ("growth(1 - x)", "(", "a product needs `*`"),
        ("ln(x)", "ln", "did you mean `log`?"),
        (
            "1 + max(x)",
            "max(x)",
            "takes 2 arguments, not 1 write `max(a, b)`",
        ),
        ("sin(x", "(", "never closed"),
        ("x)", ")", "expected an operator"),
        ("x +", "", "found the end of the formula"),
        ("x − 1", "−", "write a plain `-`"),
        ("1e999999999", "1e999999999", "too large or too small"),
        ("1e-999999999", "1e-999999999", "too large or too small"),
    ];
    for (text, place, words) in cases {
        let error = parser.formula(text).unwrap_err();
        let message = format!("{error} {}", error.kind.help().unwrap_or_default());
        assert_eq!(&text[error.span], place);
        assert!(message.contains(words), "{text}: {message}");
    }
}

#[test]
fn a_declared_name_hides_pi() {
    assert_eq!(parsed("pi"), Expr::Pi);
    assert_eq!(
        Parser::new().with_names(["pi"]).formula("pi"),
        Ok(Expr::name("pi"))
    );
}

#[test]
fn calls_keep_their_lists_and_spans() {
    let text = "law([x, 1], 2*x)";
    let call = Parser::new().call(text).unwrap();
    assert_eq!(call.name, "law");
    assert!(matches!(&call.arguments[0].value, ArgumentValue::List(items) if items.len() == 2));
    assert_eq!(&text[call.arguments[1].span.clone()], "2*x");
}

#[test]
fn every_kind_of_nesting_is_limited() {
    for (before, after) in [
        ("(", ")"),
        ("-", ""),
        ("x^", ""),
        ("sin(", ")"),
        ("", "/x"),
        ("", "/x*x"),
    ] {
        let nested = |depth: usize| {
            format!("{}x{}", before.repeat(depth), after.repeat(depth)).parse::<Expr>()
        };
        assert!(nested(MAX_DEPTH).is_ok());
        for depth in [MAX_DEPTH + 1, 50_000] {
            assert_eq!(nested(depth).unwrap_err().kind, ParseErrorKind::TooDeep);
        }
    }
    let lists = format!("law({}", "[".repeat(50_000));
    assert_eq!(
        Parser::new().call(&lists).unwrap_err().kind,
        ParseErrorKind::TooDeep
    );
    assert_eq!(
        "x+".repeat(600_000).parse::<Expr>().unwrap_err().kind,
        ParseErrorKind::TooLong
    );
}

#[test]
fn the_deepest_and_the_longest_formulas_fit_the_stack() {
    let deep = format!(
        "{}x{}",
        "1+x*abs(".repeat(MAX_DEPTH),
        ")^2/3*x".repeat(MAX_DEPTH)
    );
    let long = vec!["x"; 50_000].join(" + ");
    for text in [deep, long] {
        let expr = parsed(&text);
        let value = expr.evaluate(&[("x", 0.5)]).unwrap();
        assert_eq!(parsed(&expr.to_string()), expr);
        assert!(expr.derivative("x").evaluate(&[("x", 0.5)]).unwrap() > 0.0);
        assert!(
            expr.enclose(&|_| Some(Interval::new(0.4, 0.6)))
                .unwrap()
                .contains(value)
        );
    }
}

proptest! {
    #![proptest_config(random::config(2000))]

    #[test]
    fn printing_reads_back_as_the_same_tree(text in random::formula()) {
        let expr = parsed(&text);
        prop_assert_eq!(parsed(&expr.to_string()), expr);
    }

    #[test]
    fn every_float_prints_and_reads_back(bits: u64) {
        let value = f64::from_bits(bits);
        if let Some(exact) = shortest_decimal(value) {
            prop_assert_eq!(parsed(&Expr::from(exact).to_string()).evaluate(&[]), Ok(value));
        }
    }

    #[test]
    fn damaged_text_is_read_or_refused_at_a_place_in_it(
        text in random::formula(),
        edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6),
        noise: Vec<u8>,
    ) {
        let mut bytes = text.into_bytes();
        for (place, byte) in edits {
            *place.get_mut(&mut bytes) = byte % 136;
        }
        for bytes in [bytes, noise] {
            let text = String::from_utf8_lossy(&bytes);
            for error in [text.parse::<Expr>().err(), Parser::new().call(&text).err()].into_iter().flatten() {
                prop_assert!(text.get(error.span).is_some());
            }
        }
    }
}
