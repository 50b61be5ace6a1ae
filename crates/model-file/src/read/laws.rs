//! The names of laws, and what people call them elsewhere.

use formula::{Function, nearest_name};
use state_space::Law;

use crate::error::Fault;

pub(super) const JOINT_NORMAL: &str = "mvnormal";
pub(super) const JOINT_NORMAL_USAGE: &str =
    "write \"a, b\" = \"mvnormal([0, 0], [[1, 0], [0, 1]])\"";

pub(super) fn named(name: &str) -> Option<Law> {
    Law::ALL.iter().copied().find(|law| law.name() == name)
}

pub(super) fn is_law(name: &str) -> bool {
    name == JOINT_NORMAL || named(name).is_some()
}

pub(super) fn usage(law: Law) -> String {
    format!(
        "write `{}({})`",
        law.name(),
        law.argument_names().join(", ")
    )
}

/// The fault of an entry that starts with a call of `name`, which is neither law nor function.
/// `function_help` is the suggestion for an unknown function of that name.
pub(super) fn unknown(name: &str, function_help: Option<String>) -> Fault {
    let mut known: Vec<_> = Law::ALL.iter().map(|law| law.name()).collect();
    known.push(JOINT_NORMAL);
    let elsewhere = match name.to_lowercase().as_str() {
        "n" | "gauss" | "gaussian" | "dnorm" | "rnorm" => Some("normal"),
        "t" | "dt" | "studentt" => Some("student_t"),
        "mvn" | "multi_normal" | "multivariate_normal" => Some(JOINT_NORMAL),
        "nb" | "negbin" | "nbinom" | "neg_binomial" | "neg_binomial_2" => Some("negative_binomial"),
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
