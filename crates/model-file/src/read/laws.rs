//! The names of laws, and what people call them elsewhere.

use formula::{Function, nearest_name};
use state_space::{Law, Stage};

use crate::error::{ErrorKind, Fault};
use crate::source::Span;

pub(super) const JOINT_NORMAL: &str = "mvnormal";

/// Laws that hold lists or other laws, each with its arguments.
const COMPOUND: [(&str, &str); 5] = [
    ("categorical", "[p0, p1, …]"),
    ("mixture", "[weights], [laws]"),
    ("zero_inflated", "p, law"),
    ("truncated", "law, low, high"),
    ("censored", "law, low, high"),
];

/// The calls that stand only as a whole entry of one stage, each with its arguments.
const OF_ONE_STAGE: [(&str, &str, Stage); 7] = [
    ("diffuse", "", Stage::Initial),
    ("stationary", "", Stage::Initial),
    ("markov", "[[0.9, 0.1], [0.2, 0.8]]", Stage::Transition),
    ("seasonal", "period, sd", Stage::Transition),
    ("harmonics", "period, count, sd", Stage::Transition),
    ("cycle", "period, damping, sd", Stage::Transition),
    ("arma", "[a1, …], [b1, …], sd", Stage::Transition),
];

fn plain() -> impl Iterator<Item = Law> {
    Law::ALL.iter().copied().chain([Law::LogDensity])
}

fn names() -> impl Iterator<Item = &'static str> {
    let others = COMPOUND
        .map(|own| own.0)
        .into_iter()
        .chain(OF_ONE_STAGE.map(|own| own.0));
    plain().map(Law::name).chain([JOINT_NORMAL]).chain(others)
}

pub(super) fn named(name: &str) -> Option<Law> {
    plain().find(|law| law.name() == name)
}

pub(super) fn is_compound(name: &str) -> bool {
    COMPOUND.iter().any(|own| own.0 == name)
}

pub(super) fn is_scalar_law(name: &str) -> bool {
    is_compound(name) || named(name).is_some()
}

/// Whether a call of `name` is a whole entry.
pub(super) fn is_law(name: &str) -> bool {
    names().any(|own| own == name)
}

/// The only stage in which a call of `name` may stand, if there is one.
pub(super) fn only_stage(name: &str) -> Option<Stage> {
    Some(OF_ONE_STAGE.iter().find(|own| own.0 == name)?.2)
}

/// The name of a law, and how to write it.
pub(super) fn signature(name: &str) -> (&'static str, String) {
    let special = COMPOUND
        .into_iter()
        .chain(OF_ONE_STAGE.map(|own| (own.0, own.1)));
    let found =
        (named(name).map(|law| (law.name(), law.argument_names().join(", ")))).or_else(|| {
            special
                .into_iter()
                .find(|own| own.0 == name)
                .map(|own| (own.0, own.1.to_owned()))
        });
    match found {
        Some((name, arguments)) => (name, format!("write `{name}({arguments})`")),
        None => (
            JOINT_NORMAL,
            "write \"a, b\" = \"mvnormal([0, 0], [[1, 0], [0, 1]])\"".to_owned(),
        ),
    }
}

pub(super) fn law_in_formula(span: &Span) -> Fault {
    (ErrorKind::LawInFormula.at(span))
        .help("move the formula into the law's arguments: `normal(x, 1)`, not `x + normal(0, 1)`")
}

pub(super) fn not_for_states(law: Law, span: &Span) -> Fault {
    let help = match law.period() {
        Some(_) => "let the angle run on with `normal`, and wrap it where it is observed",
        None => {
            "a state needs draws, and is either a count or has a density: see `truncated` and `mixture`"
        }
    };
    ErrorKind::LawNotForStates { law: law.name() }
        .at(span)
        .help(help)
}

/// The fault of an entry that starts with a call of `name`, which is neither law nor function.
/// `function_help` is the suggestion for an unknown function of that name.
pub(super) fn unknown(name: &str, function_help: Option<String>) -> Fault {
    let known: Vec<_> = names().collect();
    let elsewhere = match name.to_lowercase().as_str() {
        "n" | "gauss" | "gaussian" | "dnorm" | "rnorm" => Some("normal"),
        "t" | "dt" | "studentt" => Some("student_t"),
        "mvn" | "multi_normal" | "multivariate_normal" => Some(JOINT_NORMAL),
        "nb" | "negbin" | "nbinom" | "neg_binomial" | "neg_binomial_2" => Some("negative_binomial"),
        "arima" | "ar" | "ma" => Some("arma"),
        "zip" => Some("zero_inflated"),
        "double_exponential" => Some("laplace"),
        _ => None,
    };
    let functions = Function::ALL.iter().map(|function| function.name());
    let nearest = elsewhere.or_else(|| nearest_name(name, known.iter().copied().chain(functions)));
    match nearest {
        Some(law) if is_law(law) => {
            Fault::unknown("law", name, &known).help(format!("did you mean `{law}`?"))
        }
        _ if function_help.is_some() => {
            Fault::unknown("function", name, &[]).maybe_help(function_help)
        }
        _ => Fault::unknown("law or function", name, &known)
            .help(format!("the laws are {}", known.join(", "))),
    }
}
