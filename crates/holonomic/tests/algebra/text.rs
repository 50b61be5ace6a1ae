use holonomic::{Error, Variables};
use proptest::prelude::*;

use crate::random::{config, function, operator};

fn variables() -> Variables {
    Variables::new(["x", "y", "dx"]).unwrap()
}

proptest! {
    #![proptest_config(config(100))]

    #[test]
    fn printed_text_reads_back(operator in operator(3), function in function()) {
        let names = variables();
        prop_assert_eq!(names.parse_operator(&operator.display(&names).to_string())?, operator);
        prop_assert_eq!(names.parse_rational_function(&function.display(&names).to_string())?, function);
    }
}

#[test]
fn products_keep_their_order() {
    let names = variables();
    let operator = names.parse_operator("0.5*dy^2*y^2").unwrap();
    assert_eq!(
        operator.display(&names).to_string(),
        "y^2*dy^2/2 + 2*y*dy + 1"
    );
}

#[test]
fn bad_formulas_are_refused_with_the_cause() {
    let names = variables();
    let message = |text| names.parse_polynomial(text).unwrap_err().to_string();
    assert_eq!(message("1 + sin(x)"), "`sin(x)` is not a rational function");
    assert_eq!(message("1/x"), "`1/x` is not a polynomial");
    assert_eq!(message("z"), "`z` is not one of the variables");
    assert!(message("1/(x - x)").contains("divides by zero"));
    for huge in [
        "x^100000",
        "(x^150)^2",
        "(1 + x + y + dx)^15*(2 + x + y + dx)^15",
        "((9^200)^200)^200",
    ] {
        assert!(
            matches!(names.parse_polynomial(huge), Err(Error::TooLarge { .. })),
            "{huge}"
        );
    }
    assert!(matches!(
        names.parse_operator("1/dy"),
        Err(Error::WrongKind { .. })
    ));
    assert!(matches!(
        Variables::new(["x", "x"]),
        Err(Error::RepeatedName { .. })
    ));
}
