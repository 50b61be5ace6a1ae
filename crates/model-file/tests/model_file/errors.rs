//! Each mistake gets its cause, its place and its fix.

use model_file::{ErrorKind, MAX_BYTES, MAX_STATES, ModelFile};

use crate::observing;

const MODEL: &str = r#"time = "month"
inputs = ["rain"]
[parameters]
growth = 0.15
sd = { value = 0.47, min = 0 }
[initial]
x = "normal(0, 1)"
[transition]
x = "normal(x + growth, sd)"
[observation]
count = "poisson(exp(x))"
"#;

/// Replaces `from` in the model, and expects an error that starts at `place` and holds `words`.
#[track_caller]
fn check(from: &str, to: &str, place: &str, words: &str) {
    let text = MODEL.replacen(from, to, 1);
    let error = text.parse::<ModelFile>().unwrap_err();
    let at = error.place().unwrap();
    let rest: String = text
        .lines()
        .nth(at.line - 1)
        .unwrap()
        .chars()
        .skip(at.column - 1)
        .collect();
    assert!(
        rest.starts_with(place) && error.to_string().contains(words),
        "{error}"
    );
}

#[test]
fn an_error_underlines_its_place() {
    let text = MODEL.replace("x + growth", "x + grwoth");
    let expected = r#"unknown name `grwoth`
 --> herd.toml:9:17
  |
9 | x = "normal(x + grwoth, sd)"
  |                 ^^^^^^
  |
  = help: did you mean `growth`?"#;
    assert_eq!(
        ModelFile::from_bytes("herd.toml", text.as_bytes())
            .unwrap_err()
            .to_string(),
        expected
    );
}

#[test]
fn unknown_words() {
    check(
        "[transition]",
        "[transitions]",
        "transitions",
        "did you mean `transition`?",
    );
    check("inputs", "input", "input", "did you mean `inputs`?");
    check("min =", "minimum =", "minimum", "did you mean `min`?");
    check("poisson", "poison", "poison", "did you mean `poisson`?");
    check(
        "normal(0",
        "Gaussian(0",
        "Gaussian",
        "did you mean `normal`?",
    );
    check(
        "poisson",
        "zipf_law",
        "zipf_law",
        "the laws are normal, student_t",
    );
    check("exp(x)", "epx(x)", "epx", "did you mean `exp`?");
    check("poisson(exp(x))", "ln(x)", "ln", "did you mean `log`?");
    check("+ growth", "+ month", "month", "call the time `t`");
    check("+ growth", "+ count", "count", "write `lag(count, 1)`");
    check("+ growth", "+ wind", "wind", "list it in `inputs`");
    check(
        "time =",
        "time_unit = 'dyas'\ntime =",
        "'dyas",
        "did you mean `days`?",
    );
    check(
        "time =",
        "format = 2\nnovelty = 1\ntime =",
        "2",
        "in format 2",
    );
}

#[test]
fn malformed_entries() {
    let step = "\"normal(x + growth, sd)\"";
    check(", sd)", ")", "normal", "`normal` takes 2 arguments, not 1");
    check("exp(x)", "exp(x, 2)", "exp", "takes 1 argument, not 2");
    check(
        step,
        "'x + normal(0, 1)'",
        "normal",
        "a law must be the whole entry",
    );
    check(
        step,
        "'normal(0, 1) + x'",
        "+",
        "a law must be the whole entry",
    );
    check(
        step,
        "'log_density(x)'",
        "log_density",
        "is for observations",
    );
    check(
        step,
        "'von_mises(x, 1)'",
        "von_mises",
        "wrap it where it is observed",
    );
    check(step, "'normal([x], 1)'", "[x]", "not a list");
    check(step, "true", "true", "a formula or a law");
    check(step, "''", "'", "the end of the formula");
    check(
        step,
        "'''\n  normal(x,\n  sdd)'''",
        "sdd",
        "did you mean `sd`?",
    );
    check(step, "{ drift = '-x' }", "{", "`diffusion` is missing");
    check(
        step,
        "{ drift = '-x', difusion = 1 }",
        "difusion",
        "did you mean `diffusion`?",
    );
    check(
        step,
        "{ drift = [1, 2], diffusion = 1 }",
        "[1",
        "expected 1, found 2",
    );
    check(
        step,
        "{ drift = 1, diffusion = [[]] }",
        "[]",
        "expected 1, found 0",
    );
    check(
        "\"normal(0, 1)\"",
        "{ drift = 1, diffusion = 1 }",
        "{",
        "cannot stand in [initial]",
    );
    check(
        "normal(0, 1)",
        "normal(x, 1)",
        "x, 1",
        "cannot depend on the state `x`",
    );
    check("count =", "'a, b' =", "'a, b'", "use `mvnormal`");
    check(
        "[transition]",
        "v = 0\n[transition]\nv = { drift = 1, diffusion = 1 }",
        "x =",
        "all diffusions or none",
    );
    check(
        "x + growth",
        &format!("{}x{}", "(".repeat(5000), ")".repeat(5000)),
        "(",
        "more than 100 levels",
    );
}

#[test]
fn names_that_clash_or_lack_a_partner() {
    check(
        "[transition]",
        "[transition]\nv = 'v'",
        "v =",
        "the state `v` has no start",
    );
    check(
        "[initial]",
        "[initial]\nv = 0",
        "v =",
        "no entry in [transition]",
    );
    check(
        "growth =",
        "x = 1\ngrowth =",
        "x = \"normal(x",
        "both a parameter and a state",
    );
    check(
        "growth =",
        "rain = 1\ngrowth =",
        "rain",
        "both an input and a parameter",
    );
    check(
        "count =",
        "month =",
        "month",
        "both the time column and an observation",
    );
    check("\"rain\"", "\"rain\", 'rain'", "'rain'", "given twice");
    check(
        "\"rain\"",
        "\"rain fall\"",
        "\"rain fall",
        "cannot be the name of an input",
    );
    check(
        "[observation]",
        "'v, x' = '0'\n[observation]",
        "x'",
        "`x` is given twice",
    );
    check(
        "[observation]",
        "x = 'x'\n[observation]",
        "x = 'x'",
        "duplicate key",
    );
}

#[test]
fn values_out_of_range() {
    check(
        "normal(0, 1)",
        "normal(0, -growth)",
        "-growth",
        "the sd must be",
    );
    check("normal(0, 1)", "uniform(2, 1)", "1)", "the high must be");
    check(
        "poisson(exp(x))",
        "binomial(2.5, logistic(x))",
        "2.5",
        "the trials must be",
    );
    check(
        "normal(0, 1)",
        "normal(0, sqrt(growth - 1))",
        "sqrt",
        "undefined",
    );
    check("x + growth", "x/(growth - 0.15)", "x/", "undefined");
    check("0.47", "-0.47", "-0.47", "outside its bounds");
    check("min = 0", "min = 1, max = 0", "{", "above `max`");
    check("0.15", "nan", "nan", "a finite number");
    check("0.15", "'0.15'", "'0.15'", "a finite number");
    check("value = 0.47, ", "", "{", "`value` is missing");
}

#[test]
fn bad_covariances() {
    let joint = |covariance: &str, place, words| {
        let entry = format!("'a, b' = 'mvnormal([x, x], {covariance})'");
        check("count = \"poisson(exp(x))\"", &entry, place, words);
    };
    joint("[[1, 0.5], [0.4, 1]]", "0.4", "not symmetric");
    joint("[[1e-20, 5e-21], [4e-21, 1e-20]]", "4e-21", "not symmetric");
    joint("[[dt, dt/2], [dt^2/2, dt]]", "dt^2", "not symmetric");
    joint("[[1, 2], [2, 1]]", "1, 2", "not positive semidefinite");
    joint(
        "[[0, 1e-9], [1e-9, 1]]",
        "0, 1e-9",
        "not positive semidefinite",
    );
    joint("[[dt, 0], [0, -1]]", "-1", "the variance must be");
    joint(
        "[[1, 0]]",
        "[[1",
        "rows of the covariance: expected 2, found 1",
    );
    joint("[1, 1]", "1, 1", "a list in square brackets");
}

#[test]
fn slips_of_typing() {
    check("\"normal(0, 1)\"", "“normal(0, 1)”", "“", "curly quotes");
    check("\"normal(0, 1)\"", "normal(0, 1)", "", "in quotes");
    check(
        "x = \"normal(0, 1)\"",
        "x ~ normal(0, 1)",
        "",
        "write an entry as",
    );
    check("0.15", "0,15", "", "with a point");
    check("growth =", "σ =", "", "put this key in quotes");
    check(
        "growth =",
        "time = 'year'\ngrowth =",
        "time",
        "top of the file",
    );
}

#[test]
fn missing_parts_are_named() {
    let message = |text: &str| text.parse::<ModelFile>().unwrap_err().to_string();
    assert!(message("").contains("the table [transition] is missing"));
    assert!(
        message(MODEL.split("[observation]").next().unwrap()).contains("[observation] is missing")
    );
    assert!(message("month,count\n1,5\n").contains("a data file?"));
    assert!(matches!(
        ModelFile::open("no/such/model.toml").unwrap_err().kind(),
        ErrorKind::Io(_)
    ));
}

#[test]
fn limits_refuse() {
    let states: String = (0..=MAX_STATES).map(|i| format!("x{i} = 0\n")).collect();
    let kinks: Vec<_> = (0..2000).map(|i| format!("abs(x - {i})")).collect();
    let cases = [
        ("#".repeat(MAX_BYTES + 1), "bytes"),
        (
            format!("[initial]\n{states}[transition]\n{states}[observation]\ny = 0"),
            "states",
        ),
        (
            observing(&kinks.join(" + ")),
            "kinks and edges in one entry",
        ),
        (
            format!("inputs = [{}]", "{a=1},".repeat(100_000)),
            "tables and lists",
        ),
    ];
    for (text, expected) in cases {
        let error = text.parse::<ModelFile>().unwrap_err();
        assert!(
            matches!(error.kind(), ErrorKind::TooLarge { quantity, .. } if *quantity == expected),
            "{error}"
        );
    }
    assert!(
        format!("a = {}", "[".repeat(100_000))
            .parse::<ModelFile>()
            .is_err()
    );
}
