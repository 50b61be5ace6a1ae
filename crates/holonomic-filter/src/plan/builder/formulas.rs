//! Reads formulas as rational functions, and refuses those that are not.

use formula::{Expr, Function};
use holonomic::{MAX_VARIABLES, Polynomial, Rational, RationalFunction, Variables};
use state_space::{EntryId, Result};

use super::Builder;
use crate::plan::draw::{constant, is_free_of};

impl Builder<'_> {
    /// A formula that depends on the states through one combination of them, which becomes `variable`.
    pub(crate) fn function(
        &mut self,
        formula: &Expr,
        direction: &[Rational],
        variable: usize,
    ) -> Result<RationalFunction> {
        let pivot = direction
            .iter()
            .position(|weight| !weight.is_zero())
            .unwrap_or(0);
        let in_one = self.with_parameters(formula)?.substitute_with(&|name| {
            let state = self.layout.states().iter().position(|own| own == name)?;
            Some(if state == pivot {
                Expr::name(slot(variable))
            } else {
                Expr::ZERO
            })
        });
        let function = self.expand(&in_one, (0..MAX_VARIABLES).map(slot).collect(), formula)?;
        if has_real_zero(function.denominator(), variable) {
            return Err(self.refuse(formula, "it has a pole at a real state"));
        }
        Ok(function)
    }

    /// The weights, with 1 as the first that is not 0, of the one combination of the states on which
    /// all the formulas depend.
    pub(crate) fn direction(&self, formulas: &[(EntryId, Expr)]) -> Result<Vec<Rational>> {
        let states = self.layout.states();
        let mut found: Option<Vec<Rational>> = None;
        for (id, formula) in formulas.iter().filter(|_| states.len() > 1) {
            let mut scratch = Builder::new(self.layout, *id);
            let renamed = scratch.with_parameters(formula)?;
            let names: Vec<String> = renamed.names().into_iter().map(str::to_owned).collect();
            let function = scratch.expand(&renamed, names.clone(), formula)?;
            let slope = |state: &String| {
                names
                    .iter()
                    .position(|name| name == state)
                    .map(|at| function.derivative(at))
            };
            let gradient: Vec<_> = states
                .iter()
                .map(|state| slope(state).unwrap_or_default())
                .collect();
            let Some(first) = gradient.iter().find(|own| !own.is_zero()) else {
                continue;
            };
            let own: Option<Vec<Rational>> = gradient
                .iter()
                .map(|own| (own / first).as_constant())
                .collect();
            if own.is_none()
                || found
                    .as_ref()
                    .is_some_and(|found| Some(found) != own.as_ref())
            {
                return Err(scratch.refuse(formula, "with several states, all that is nonlinear must depend on one fixed linear combination of them"));
            }
            found = own;
        }
        Ok(found.unwrap_or_else(|| {
            (0..states.len())
                .map(|state| u8::from(state == 0).into())
                .collect()
        }))
    }

    /// Replaces each largest part that is free of the state by a number or a parameter's slot.
    fn with_parameters(&mut self, formula: &Expr) -> Result<Expr> {
        let states = self.layout.states();
        if is_free_of(formula, states) {
            let function = self.free("u", formula)?;
            let variable = (0..MAX_VARIABLES).find(|&at| function.contains(at));
            return Ok(variable.map_or_else(
                || function.as_constant().unwrap_or_default().into(),
                |at| Expr::name(slot(at)),
            ));
        }
        let mut grouped = |parts: &[Expr], join: fn(Vec<Expr>) -> Expr| -> Result<Expr> {
            let (free, mut varying): (Vec<Expr>, Vec<Expr>) = parts
                .iter()
                .cloned()
                .partition(|part| is_free_of(part, states));
            varying.push(join(free));
            Ok(join(
                varying
                    .iter()
                    .map(|part| self.with_parameters(part))
                    .collect::<Result<_>>()?,
            ))
        };
        match formula {
            Expr::Sum(terms) => grouped(terms, Expr::sum),
            Expr::Product(factors) => grouped(factors, Expr::product),
            Expr::Neg(operand) => Ok(-self.with_parameters(operand)?),
            Expr::Div(top, bottom) => {
                Ok(self.with_parameters(top)? / self.with_parameters(bottom)?)
            }
            Expr::Pow(base, exponent) => match constant(exponent).filter(Rational::is_int) {
                Some(whole) => Ok(self.with_parameters(base)?.pow(whole.into())),
                None => Err(self.refuse(
                    formula,
                    "a power of the state needs a constant, whole exponent",
                )),
            },
            Expr::Call(Function::Abs | Function::Min | Function::Max | Function::Clamp, _) => {
                Err(self.refuse(formula, "it has a kink, and the densities must be smooth"))
            }
            Expr::Call(..) => Err(self.refuse(
                formula,
                "it is not a rational function of the state, which a holonomic density needs here",
            )),
            _ => Ok(formula.clone()),
        }
    }

    fn expand(
        &self,
        formula: &Expr,
        names: Vec<String>,
        original: &Expr,
    ) -> Result<RationalFunction> {
        Variables::new(names)
            .and_then(|variables| variables.rational_function(formula))
            .map_err(|error| match error {
                holonomic::Error::DivisionByZero { .. } => {
                    self.refuse(original, "it divides by zero")
                }
                _ => self.refuse(original, "it is too large to expand"),
            })
    }
}

/// A variable's name while it is built. No name of a model has a space.
fn slot(variable: usize) -> String {
    format!("slot {variable}")
}

/// Whether a polynomial has a real zero in a variable whatever the parameters, as far as is plain.
pub(super) fn has_real_zero(polynomial: &Polynomial, variable: usize) -> bool {
    let distinct = polynomial.factors_with(variable).squarefree();
    let fixed =
        (0..MAX_VARIABLES)
            .filter(|&at| at != variable)
            .fold(distinct.clone(), |rest, at| {
                rest.coefficients_in(at)
                    .iter()
                    .fold(Polynomial::zero(), |common, own| common.gcd(own))
            });
    distinct.degree_in(variable) % 2 == 1 || fixed.real_root_count().is_some_and(|count| count > 0)
}
