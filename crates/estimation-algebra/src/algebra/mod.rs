//! The estimation algebra of a model, and what can be proved of it.

mod closure;
mod generators;
mod grading;
mod lie;
mod relation;
mod search;
mod span;
mod weights;
mod work;

use holonomic::{MAX_VARIABLES, Operator, Variables};
use serde::{Deserialize, Serialize};
use state_space::{Error, ErrorKind, Result};

use crate::{Certificate, Diffusion};
use closure::Closure;
pub use lie::{LieAlgebra, vector_field};
use span::Span;
pub(crate) use work::Work;

/// The depth to which the growth of an algebra that is not known to be finite is listed.
const GROWTH_DEPTH: usize = 6;

/// What is proved of an estimation algebra.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Verdict {
    /// Its dimension is finite.
    Finite,
    /// Its dimension is infinite. It may or may not be the whole Weyl algebra.
    Infinite,
    /// It is the whole Weyl algebra: every differential operator with polynomial coefficients.
    Weyl,
    /// Nothing was proved within the budget.
    Undecided,
}

impl std::fmt::Display for Verdict {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(match self {
            Self::Finite => "finite",
            Self::Infinite => "infinite",
            Self::Weyl => "weyl",
            Self::Undecided => "undecided",
        })
    }
}

/// The answer of [`EstimationAlgebra::decide`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Decision {
    /// What is proved.
    pub verdict: Verdict,
    /// For each d from 0, the dimension that brackets of up to d + 1 generators span. For a finite
    /// algebra the list ends at its dimension; otherwise at d = 6, or sooner if the budget runs out.
    pub growth: Vec<usize>,
    /// The proof, unless the verdict is undecided.
    pub certificate: Option<Certificate>,
    /// The algebra, if it is finite and small enough for its structure to be worked out.
    pub structure: Option<LieAlgebra>,
}

/// The Lie algebra that the operators of a model's Zakai equation generate.
///
/// For dx = f dt + G dw and dzⱼ = hⱼ dt + σⱼ dvⱼ, the unnormalised density of the state obeys
/// dρ = Aρ dt + Σ Bⱼρ ∘ dzⱼ, with A = ½ Σ ∂ᵢ∂ₖ (GGᵀ)ᵢₖ − Σ ∂ᵢ fᵢ − ½ Σ hⱼ²/σⱼ² and Bⱼ = hⱼ/σⱼ².
#[derive(Clone, Debug)]
pub struct EstimationAlgebra {
    variables: Variables,
    generators: Vec<Operator>,
    is_conjugated: bool,
    budget: u64,
}

impl EstimationAlgebra {
    /// The operations on terms that the main search for a proof may take. The two lesser searches get
    /// a quarter and a half as many, and the growth four times. A linear model gets tenfold of each.
    pub const DEFAULT_BUDGET: u64 = 2_000_000;

    /// Fails, naming the entry and the reason, unless f, GGᵀ and h are polynomials with rational
    /// coefficients and each σ is a positive constant. A Beneš drift is taken too.
    ///
    /// A reading `normal(h, s)` counts as continuous observation with σ = s.
    pub fn new(model: &Diffusion) -> Result<Self> {
        let states = model.layout().states();
        let variables = Variables::new(states).map_err(|_| ErrorKind::TooLarge {
            quantity: "the number of states",
            needed: states.len(),
            limit: MAX_VARIABLES,
        })?;
        let generators = generators::of(model)?;
        // Operators of degree 2 or less close among themselves, so the search is sure to end.
        let must_close = generators.operators.iter().all(|it| it.degree() <= 2);
        Ok(Self {
            variables,
            generators: generators.operators,
            is_conjugated: generators.are_conjugated,
            budget: Self::DEFAULT_BUDGET * if must_close { 10 } else { 1 },
        })
    }

    /// Sets the budget. An operation on long numbers counts as several.
    #[must_use]
    pub fn with_budget(self, operations: u64) -> Self {
        Self {
            budget: operations,
            ..self
        }
    }

    /// The states' names, with which to read and print operators.
    pub fn variables(&self) -> &Variables {
        &self.variables
    }

    /// A, and then each B.
    pub fn generators(&self) -> &[Operator] {
        &self.generators
    }

    /// Whether the drift is of Beneš's kind, so that each generator P stands for ψ⁻¹Pψ with
    /// ψ = exp ∫ f/g². That makes them polynomial, and changes no bracket.
    pub fn is_conjugated(&self) -> bool {
        self.is_conjugated
    }

    /// For each d from 0 to `depth`, the dimension that brackets of up to d + 1 generators span. The
    /// list ends sooner if it stops rising, or if the budget runs out.
    pub fn growth(&self, depth: usize) -> Vec<usize> {
        let (generators, work) = (
            &self.generators,
            &mut Work::new(self.budget.saturating_mul(4)),
        );
        let Some(mut closure) = Closure::new(generators, generators, &|it| it, work) else {
            return Vec::new();
        };
        closure.deepen_to(depth, work);
        closure.growth
    }

    /// Searches for a proof of what the algebra is.
    pub fn decide(&self) -> Decision {
        let certificate = relation::find(self, &mut Work::new(self.budget / 4))
            .or_else(|| search::find(self, &mut Work::new(self.budget)))
            .or_else(|| grading::find(self, &mut Work::new(self.budget / 2)));
        let verdict = (certificate.as_ref()).map_or(Verdict::Undecided, Certificate::verdict);
        let is_finite = verdict == Verdict::Finite;
        let structure = is_finite.then(|| LieAlgebra::generated_by(&self.generators));
        let structure = structure.and_then(Result::ok);
        let growth = match &structure {
            Some(structure) => structure.growth().to_vec(),
            None => self.growth(if is_finite { usize::MAX } else { GROWTH_DEPTH }),
        };
        Decision {
            verdict,
            growth,
            certificate,
            structure,
        }
    }

    pub(crate) fn states(&self) -> usize {
        self.variables.names().len()
    }

    /// The states that occur in no generator, so that their derivations commute with the algebra.
    pub(crate) fn absent_states(&self) -> Vec<usize> {
        let terms = || self.generators.iter().flat_map(Operator::terms);
        let is_absent = |&state: &usize| terms().all(|(monomial, _)| monomial.power(state) == 0);
        (0..self.states()).filter(is_absent).collect()
    }
}

fn over_budget(step: &'static str, operations: u64) -> Error {
    let budget = format!("{operations} operations");
    ErrorKind::OverBudget { step, budget }.into()
}
