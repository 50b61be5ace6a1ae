//! Listing, changing and writing back parameters.

use model_file::ErrorKind;
use state_space::{Dependence, Model, Row};

use crate::{SENSOR, arguments_at, load, observing};

#[test]
fn parameters_are_listed_in_order_with_their_bounds() {
    let model = load(&observing("x").replace(
        "off = 0",
        "off = { value = -1_000, min = -inf, max = 0x10 }",
    ));
    let listed = model
        .parameters()
        .iter()
        .map(|p| (p.name(), p.value(), p.is_free(), p.min(), p.max()));
    let infinity = f64::INFINITY;
    assert_eq!(
        listed.collect::<Vec<_>>(),
        [
            ("a", 0.75, false, -infinity, infinity),
            ("off", -1e3, true, -infinity, 16.0),
            ("b", 2.0, true, 0.0, infinity)
        ]
    );
}

#[test]
fn new_values_reach_the_programs_and_the_exact_formulas() {
    let model = load(&observing("normal(a*x + off*x^2, b)"));
    let changed = model.with_values([("b", 0.1), ("off", 0.3)]).unwrap();
    let row = Row::new(0, &[]);
    assert_eq!(arguments_at(&model, SENSOR, &row, &[1.0, 0.0]), [0.75, 2.0]);
    assert_eq!(
        arguments_at(&changed, SENSOR, &row, &[1.0, 0.0]),
        [1.05, 0.1]
    );
    assert_eq!(
        changed.layout().entry(SENSOR).dependence()[0],
        Dependence::General
    );
    let printed: Vec<_> = changed
        .formulas(SENSOR)
        .iter()
        .map(ToString::to_string)
        .collect();
    assert_eq!(printed, ["0.75*x + 0.3*x^2", "0.1"]);
}

#[test]
fn a_kink_that_appears_on_a_bound_is_found() {
    let model = load(&observing("sqrt(b + x^2)"));
    assert_eq!(
        model.with_values([("b", 1e-9)]).unwrap().layout(),
        model.layout()
    );
    assert!(
        model
            .with_values([("b", 0.0)])
            .unwrap()
            .layout()
            .entry(SENSOR)
            .has_kinks()
    );
}

#[test]
fn new_values_are_checked() {
    let model = load(&observing("normal(x, a)"));
    let error = |name: &str, value| model.with_values([(name, value)]).unwrap_err();
    assert!(matches!(
        error("b", -1.0).kind(),
        ErrorKind::OutOfBounds { .. }
    ));
    assert!(matches!(
        error("a", -1.0).kind(),
        ErrorKind::BadArgument { argument: "sd", .. }
    ));
    assert!(matches!(
        error("b", f64::NAN).kind(),
        ErrorKind::BadArgument { .. }
    ));
    assert_eq!(error("of", 1.0).help(), Some("did you mean `off`?"));
}

#[test]
fn writing_back_changes_only_the_values() {
    let text = observing("x")
        .replace("0.75", "7.50e-1")
        .replace('\n', "\r\n");
    for value in [1.0 / 3.0, 1e-7, 5e22, 3.0] {
        let written = load(&text)
            .with_values([("b", value), ("a", 0.75)])
            .unwrap()
            .to_toml();
        assert_eq!(
            written,
            text.replace("value = 2", &format!("value = {value:?}"))
        );
        assert_eq!(load(&written).parameters()[2].value(), value);
    }
}
