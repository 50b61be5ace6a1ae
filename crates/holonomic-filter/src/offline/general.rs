//! The paper's Algorithm 2.

use holonomic::{
    Budget, Hyperexponential, Ideal, Monomial, Operator, PfaffianSystem, Rational, RationalFunction,
};
use state_space::{ErrorKind, Stage};

use super::{Parts, Route, refusal};
use crate::SymbolicModel;
use crate::integrand::{Factor, INNER, Integrand, OUTER, product_of};
use crate::plan::Plan;

/// The index of ξ, which takes the place of the state.
const XI: usize = INNER;

/// The equations of the quasi moment generating function `T(ξ, z) = ∫∫ exp(ξx) p(y|x) p(x|t) N(t; m, v) dt dx`.
///
/// The variables are `xi`, the transition's inputs `u`, the observations `y` less their offsets, and
/// the previous state's mean `m` and variance `v`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct QuasiMgf {
    /// Annihilates the joint density of the state and the observations: the paper's (24).
    pub joint: Ideal,
    /// Annihilates `T`: the paper's (25).
    pub ideal: Ideal,
    /// The derivatives of `T` that make up `Q`: the paper's (26).
    pub standard_monomials: Vec<Monomial>,
    /// The system that `Q` obeys.
    pub system: PfaffianSystem,
    /// The rows `C⁽⁰⁾`, `C⁽¹⁾` and `C⁽²⁾`, whose products with `Q` are `T`, `∂ξT` and `∂ξ²T`.
    pub read_off: [Vec<RationalFunction>; 3],
}

impl QuasiMgf {
    /// Runs Algorithm 2 for a row that observes every column of a model with one state.
    pub fn new(model: &SymbolicModel, budget: &Budget) -> state_space::Result<Self> {
        let observed = vec![true; model.layout().observations().len()];
        let core = Plan::new(model, Stage::Transition, &observed, Route::General)?
            .core
            .filter(|core| core.integrand.integrals == 2);
        let core = core.ok_or(ErrorKind::Unsupported {
            requirement: "an observation",
        })?;
        derive(&core.integrand, budget, &|_| ())
            .map_err(|error| model.layout().error_in(core.entry, refusal(error)))
    }

    pub(super) fn at_zero(&self, integrand: &Integrand) -> holonomic::Result<Parts> {
        let system = self.system.at(XI, &Rational::ZERO)?;
        let read_off = self
            .read_off
            .iter()
            .map(|row| self.system.row_at(row, XI, &Rational::ZERO));
        let function = integrand.function();
        let basis = self.standard_monomials.iter().map(|monomial| {
            // Under the integral and at ξ = 0, ∂ξ is multiplication by x.
            let under = monomial
                .with_order(XI, 0)
                .with_power(INNER, monomial.order(XI));
            let weight = function.multiplier(
                &Operator::term(under, Rational::ONE).rename(&|at| at + usize::from(at >= OUTER)),
            );
            vec![
                (weight.numerator().clone(), 1),
                (weight.denominator().clone(), -1),
            ]
        });
        Ok((
            system,
            basis.collect(),
            read_off.collect::<holonomic::Result<_>>()?,
        ))
    }
}

pub(super) fn derive(
    integrand: &Integrand,
    budget: &Budget,
    progress: &dyn Fn(&str),
) -> holonomic::Result<QuasiMgf> {
    progress("annihilating the densities");
    // A sensor whose density is exp(g), with g a polynomial, is free of the previous state and easy
    // to multiply by, so it stays out of the integration.
    let variables = || 0..integrand.count();
    let (easy, hard): (Vec<Factor>, Vec<Factor>) =
        integrand.factors.iter().cloned().partition(|factor| {
            let slope = |at| factor.function().log_derivative(at);
            slope(OUTER).is_zero() && variables().all(|at| slope(at).as_polynomial().is_some())
        });
    let product = times_gaussian(&product_of(&hard), integrand, budget)?;
    progress("integrating over the previous state");
    let joint = times_exponential(&product.integrate(OUTER, budget)?, &product_of(&easy))?;
    let ideal = joint.fourier(INNER, "xi")?;
    progress("finding the standard monomials");
    let basis = ideal.rational_basis(budget)?;
    progress("finding the Pfaffian matrices");
    let system = basis.pfaffian_system(budget)?;
    let unit: Vec<_> = (0..system.rank())
        .map(|at| RationalFunction::constant(u8::from(at == 0)))
        .collect();
    let first = system.differentiate(&unit, XI)?;
    let second = system.differentiate(&first, XI)?;
    let standard_monomials = basis.standard_monomials().unwrap_or_default().to_vec();
    Ok(QuasiMgf {
        joint,
        ideal,
        standard_monomials,
        system,
        read_off: [unit, first, second],
    })
}

/// Annihilates a function times the prior. Since `∂t + ∂m` kills `N(t; m, v)`, it acts on
/// the product as `∂t` does on the function, and no restriction is needed to multiply them.
fn times_gaussian(
    function: &Hyperexponential,
    integrand: &Integrand,
    budget: &Budget,
) -> holonomic::Result<Ideal> {
    let (m, v) = (integrand.count() - 2, integrand.count() - 1);
    let (x, d) = (Operator::variable, Operator::derivation);
    let others = holonomic::Variables::new(integrand.variables.names()[..m].to_vec())?;
    let likelihood = function.annihilator(&others, budget)?;
    let moved = likelihood
        .generators()
        .iter()
        .map(|own| own.substitute(&|at| (at == OUTER).then(|| (x(at), d(at) + d(m)))));
    let gaussian = [
        x(v) * d(m) - x(OUTER) + x(m),
        d(m).pow(2) - d(v).scale(&2.into()),
    ];
    Ideal::new(integrand.variables.clone(), moved.chain(gaussian).collect())
}

/// Annihilates a function times `exp(g)`, by `∂ → ∂ − ∂g`. The polynomial `g` is in the integrand's
/// variables, and `ideal` in those without the previous state.
fn times_exponential(ideal: &Ideal, factor: &Hyperexponential) -> holonomic::Result<Ideal> {
    let image = |at: usize| {
        ideal.variables().names().get(at)?;
        let slope = factor.log_derivative(at + usize::from(at >= OUTER));
        let slope = slope.as_polynomial().filter(|own| !own.is_zero())?;
        let slope = Operator::from(slope.rename(&|at| at - usize::from(at > OUTER)));
        Some((Operator::variable(at), Operator::derivation(at) - slope))
    };
    let generators = ideal.generators().iter().map(|own| own.substitute(&image));
    Ideal::new(ideal.variables().clone(), generators.collect())
}
