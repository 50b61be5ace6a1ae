//! Proofs that can be stored, and checked without any search.

mod check;
mod criterion;
mod derivation;

use serde::{Deserialize, Serialize};

use crate::Verdict;
pub(crate) use criterion::{
    Criterion, brackets_never_vanish, heaviest_part, heaviest_term, linear_brackets_never_vanish,
    quadratic_count, squares_grow,
};
pub(crate) use derivation::Derivation;

/// A proof of a verdict: steps that build elements of the algebra, and a criterion that they meet.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Certificate {
    format: u64,
    verdict: Verdict,
    states: Vec<String>,
    generators: Vec<String>,
    criterion: Criterion,
    steps: Vec<Step>,
}

/// The claim that `result` = `factor` · (`source` + Σ coefficient · earlier result).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Step {
    source: Source,
    plus: Vec<(usize, String)>,
    factor: String,
    result: String,
}

/// Generators and steps are numbered from 0.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Source {
    Generator(usize),
    Bracket(usize, usize),
    Step(usize),
}

/// Why a certificate proves nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum Rejection {
    /// The text is not a certificate.
    #[error("this is not a certificate: {cause}")]
    Unreadable { cause: String },
    /// The certificate has another version of the format.
    #[error(
        "the certificate has format {found}, and only {} can be read",
        Certificate::FORMAT
    )]
    Format { found: u64 },
    /// The states or the generators are not those of the model.
    #[error("the certificate is for another model, or for other values of its parameters")]
    OtherModel,
    /// A step does not follow from those before.
    #[error("step {step} {fault}")]
    Step { step: usize, fault: &'static str },
    /// The steps are right, and do not prove the verdict.
    #[error("the steps do not prove the verdict `{verdict}`")]
    Criterion { verdict: Verdict },
}

impl Certificate {
    /// The version of the format that [`to_json`](Self::to_json) writes.
    pub const FORMAT: u64 = 1;

    /// Reads what [`to_json`](Self::to_json) wrote. It is only a claim until it is [checked](Self::check).
    pub fn from_json(text: &str) -> Result<Self, Rejection> {
        #[derive(Deserialize)]
        struct Header {
            format: u64,
        }
        let unreadable = |error: serde_json::Error| Rejection::Unreadable {
            cause: error.to_string(),
        };
        let text = text.trim_start_matches('\u{feff}');
        match serde_json::from_str(text).map_err(unreadable)? {
            Header {
                format: Self::FORMAT,
            } => serde_json::from_str(text).map_err(unreadable),
            Header { format: found } => Err(Rejection::Format { found }),
        }
    }

    /// The certificate as JSON, with a line for each step.
    pub fn to_json(&self) -> String {
        let whole = serde_json::to_string(self).expect("every key is a string");
        // Quotes within strings are escaped, so these patterns match only the structure.
        let keys = ["verdict", "states", "generators", "criterion", "steps"];
        let broken = keys.iter().fold(whole, |text, key| {
            text.replacen(&format!(",\"{key}\":"), &format!(",\n\"{key}\":"), 1)
        });
        broken.replace("{\"source\":", "\n  {\"source\":") + "\n"
    }

    /// The verdict that it claims.
    pub fn verdict(&self) -> Verdict {
        self.verdict
    }

    /// The dimension that it claims, if that is finite.
    pub fn dimension(&self) -> Option<usize> {
        match &self.criterion {
            Criterion::Closed { basis } => Some(basis.len()),
            _ => None,
        }
    }

    /// The number of steps.
    pub fn step_count(&self) -> usize {
        self.steps.len()
    }

    /// Why the steps prove the verdict, in a sentence or two.
    pub fn argument(&self) -> String {
        const LONGEST: usize = 60;
        let element = |step: &usize| match self.steps.get(*step) {
            Some(found) if found.result.len() <= LONGEST => found.result.clone(),
            _ => format!("the result of step {step}"),
        };
        match &self.criterion {
            Criterion::Closed { basis } => format!(
                "The generators lie in a space of dimension {} that no bracket leaves.",
                basis.len()
            ),
            Criterion::AllQuadratics { quadratics, .. } => format!(
                "Brackets give all {} monomials of degree 2 or less, and an operator of higher \
                 degree. Those generate every operator.",
                quadratics.len()
            ),
            Criterion::GrowingSquares { function } => format!(
                "Brackets give the function p = {}. Then [[A, p], p] is a function of higher \
                 degree, and so on without end.",
                element(function)
            ),
            Criterion::HeaviestTerms {
                operator, operand, ..
            } => format!(
                "Brackets give P = {} and Q = {}. Each of Q, [P, Q], [P, [P, Q]] and so on has \
                 another leading term, without end.",
                element(operator),
                element(operand)
            ),
            Criterion::HeaviestParts {
                operator, operand, ..
            } => format!(
                "Take P = {} and Q = {}. With suitable weights for the states, each of Q, [P, Q], \
                 [P, [P, Q]] and so on is heavier than the last, without end.",
                element(operator),
                element(operand)
            ),
            Criterion::Relation { chain, .. } => format!(
                "The first {} of B, [A, B], [A, [A, B]] and so on are independent, yet have a \
                 relation whose coefficients are derivatives that commute with the algebra. So the \
                 sequence never closes, and the algebra is not the whole Weyl algebra.",
                chain.len()
            ),
        }
    }
}
