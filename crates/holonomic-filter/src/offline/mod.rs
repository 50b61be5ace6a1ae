//! The offline stage: Pfaffian systems from formulas.

mod compiled;
mod file;
mod general;

use holonomic::{Budget, PfaffianSystem, Polynomial, RationalFunction};
use state_space::ErrorKind;

use crate::integrand::{Integrand, Prior};
pub use compiled::{CompiledModel, Compiler};
pub use file::{FORMAT_VERSION, FileError};
pub use general::QuasiMgf;

/// How the Pfaffian system is derived.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Route {
    /// Closed forms for what is Gaussian, then Hermite reduction.
    #[default]
    Fast,
    /// The paper's Algorithm 2, by Gröbner bases, for one state. Rows that observe nothing still
    /// take the fast route, since the paper's system for them can be singular at ξ = 0.
    General,
}

/// A rational function as a product of powers of polynomials, in which form it rounds least.
pub(crate) type Product = Vec<(Polynomial, i32)>;

/// The algebra for the rows that observe one set of columns.
#[derive(Clone, Debug)]
pub struct Derivation {
    /// The [key](Integrand::key) of the integrand.
    pub(crate) key: String,
    pub(crate) meanings: Vec<(String, String)>,
    pub(crate) is_observed: bool,
    pub(crate) system: PfaffianSystem,
    /// `Qⱼ` is the integral of the integrand times this.
    pub(crate) basis: Vec<Product>,
    /// For each of the integrand's [weights](Integrand::weights), the row that reads its integral off `Q`.
    pub(crate) read_off: Vec<Vec<RationalFunction>>,
}

impl Derivation {
    /// The system, which has the rank and the singular locus.
    pub fn system(&self) -> &PfaffianSystem {
        &self.system
    }

    /// Each of the system's variables, with what it stands for. `[y]` is the observed value of `y`.
    pub fn variables(&self) -> &[(String, String)] {
        &self.meanings
    }

    /// Whether this serves rows that observe every column, rather than none.
    pub fn is_observed(&self) -> bool {
        self.is_observed
    }

    pub(crate) fn new(
        core: &crate::plan::Core,
        is_observed: bool,
        budget: &Budget,
        progress: &dyn Fn(&str),
    ) -> Result<Self, ErrorKind> {
        let integrand = &core.integrand;
        let parts = match integrand.prior {
            Prior::Natural => by_hermite_reduction(integrand, budget, progress),
            Prior::Moments => general::derive(integrand, budget, progress)
                .and_then(|transform| transform.at_zero(integrand)),
        };
        let (system, basis, read_off) = parts.map_err(refusal)?;
        Ok(Self {
            key: integrand.key(),
            meanings: core.meanings.clone(),
            is_observed,
            system,
            basis,
            read_off,
        })
    }
}

/// A system, its basis and its read-off rows.
type Parts = (PfaffianSystem, Vec<Product>, Vec<Vec<RationalFunction>>);

fn by_hermite_reduction(
    integrand: &Integrand,
    budget: &Budget,
    progress: &dyn Fn(&str),
) -> holonomic::Result<Parts> {
    let mut system = integrand.function().pfaffian_system(&integrand.variables)?;
    let mut rows: Vec<_> = integrand
        .weights()
        .into_iter()
        .map(|weight| vec![weight])
        .collect();
    let mut basis = vec![Product::new()];
    for variable in 0..integrand.integrals {
        progress(
            [
                "Hermite reduction",
                "Hermite reduction of the outer integral",
            ][variable],
        );
        let reduction = system.integrate(0, &rows, budget)?;
        let pole = reduction.pole.rename(&|at| at + variable);
        let extended = reduction.basis.iter().map(|integral| {
            let own = [
                (Polynomial::variable(variable), integral.power as i32),
                (pole.clone(), -(integral.pole_order as i32)),
            ];
            basis[integral.component]
                .iter()
                .cloned()
                .chain(own.into_iter().filter(|(_, power)| *power != 0))
                .collect()
        });
        (basis, system, rows) = (extended.collect(), reduction.system, reduction.integrals);
    }
    Ok((system, basis, rows))
}

/// Says why the algebra failed, in the terms of a filter.
fn refusal(error: holonomic::Error) -> ErrorKind {
    use holonomic::Error;
    match error {
        Error::OutOfTime { step, limit } => ErrorKind::OverBudget {
            step,
            budget: format!("{} s", limit.as_secs_f64()),
        },
        Error::OutOfMemory { step, limit } => ErrorKind::OverBudget {
            step,
            budget: format!("{} MB", limit as f64 / 1e6),
        },
        Error::TooLarge { quantity, limit } => ErrorKind::TooLarge {
            quantity,
            needed: limit + 1,
            limit,
        },
        Error::Singular { .. } => ErrorKind::Unsupported {
            requirement: "a system that is regular at ξ = 0, and the general route's is not: take the fast route",
        },
        _ => ErrorKind::Unsupported {
            requirement: "an integral that obeys a Pfaffian system, and the algebra found none",
        },
    }
}
