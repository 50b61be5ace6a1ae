//! Holonomic ideals for functions given by formulas.

use formula::{Expr, Function};

use super::Ideal;
use crate::groebner::{Buchberger, Element, IDEAL};
use crate::variables::wrong_kind;
use crate::{
    Budget, Error, Hyperexponential, Operator, Polynomial, RationalFunction, Result, Variables,
};

impl Ideal {
    /// A holonomic ideal that annihilates a formula: a sum or product of rational functions, their
    /// rational powers, and `exp`, `sin`, `cos`, `sinh` and `cosh` of them.
    pub fn annihilating(variables: &Variables, formula: &Expr, budget: &Budget) -> Result<Self> {
        let refusal = match Hyperexponential::from_formula(variables, formula) {
            Ok(function) => return function.annihilator(variables, budget),
            Err(refusal @ Error::WrongKind { .. }) => refusal,
            Err(other) => return Err(other),
        };
        let of = |part: &Expr| Self::annihilating(variables, part, budget);
        let fold = |parts: &[Expr], join: fn(&Self, &Self, &Budget) -> Result<Self>| {
            let (first, rest) = parts.split_first().ok_or_else(|| refusal.clone())?;
            rest.iter()
                .try_fold(of(first)?, |so_far, part| join(&so_far, &of(part)?, budget))
        };
        match formula {
            Expr::Neg(operand) => of(operand),
            Expr::Sum(terms) => fold(terms, Self::of_sum),
            Expr::Product(factors) => fold(factors, Self::of_product),
            Expr::Div(top, bottom) => {
                let inverse = Hyperexponential::from_formula(variables, bottom)?.pow(&(-1).into());
                of(top)?.of_product(&inverse.annihilator(variables, budget)?, budget)
            }
            Expr::Pow(base, exponent) => {
                let whole = exponent
                    .simplified()
                    .as_number()
                    .and_then(|number| u8::try_from(number.clone()).ok());
                fold(
                    &vec![(**base).clone(); whole.unwrap_or(0).into()],
                    Self::of_product,
                )
            }
            Expr::Call(
                function @ (Function::Sin | Function::Cos | Function::Sinh | Function::Cosh),
                arguments,
            ) => {
                let phase = variables.rational_function(arguments.first().ok_or(refusal)?)?;
                wave(
                    variables,
                    &phase,
                    matches!(function, Function::Sin | Function::Cos),
                    budget,
                )
            }
            _ => Err(wrong_kind(formula, "a holonomic function of a known kind")),
        }
    }

    /// This ideal if it is holonomic, and else its closure with respect to `singular`.
    fn made_holonomic(self, singular: &Polynomial, budget: &Budget) -> Result<Self> {
        if self.groebner_basis(budget)?.is_holonomic() {
            return Ok(self);
        }
        self.closure(&singular.squarefree(), budget)
    }
}

impl Hyperexponential {
    /// A holonomic ideal that annihilates this function. It holds every first-order operator that does.
    pub fn annihilator(&self, variables: &Variables, budget: &Budget) -> Result<Ideal> {
        self.check_variables(variables)?;
        let count = variables.names().len();
        let slopes: Vec<_> = (0..count)
            .map(|variable| self.log_derivative(variable))
            .collect();
        let (denominator, numerators) = RationalFunction::common_denominator(&slopes);
        // Σ cᵢ ∂ᵢ + c kills the function just if Σ cᵢ Nᵢ + c E = 0: a syzygy, found by elimination.
        let top = IDEAL + count as u16 + 1;
        let rows =
            numerators
                .iter()
                .chain([&denominator])
                .zip(IDEAL..)
                .map(|(polynomial, component)| {
                    Element::from_operators(&[
                        (top, &polynomial.clone().into()),
                        (component, &Operator::one()),
                    ])
                });
        let module = Buchberger::new("the annihilator", budget).basis(rows.collect())?;
        let generators = module
            .iter()
            .filter(|element| element.leading().component < top)
            .map(|syzygy| {
                let derivatives = (0..count)
                    .map(|at| syzygy.component(IDEAL + at as u16) * Operator::derivation(at));
                derivatives.sum::<Operator>() + syzygy.component(top - 1)
            });
        Ideal::new(variables.clone(), generators.collect())?.made_holonomic(&denominator, budget)
    }
}

/// The equations of the sine and the cosine of `phase`, or of the hyperbolic ones.
fn wave(
    variables: &Variables,
    phase: &RationalFunction,
    circular: bool,
    budget: &Budget,
) -> Result<Ideal> {
    let cleared = |terms: &[(RationalFunction, Operator)]| -> Operator {
        let (_, numerators) =
            RationalFunction::common_denominator(terms.iter().map(|(coefficient, _)| coefficient));
        numerators
            .into_iter()
            .zip(terms)
            .map(|(numerator, (_, derivations))| Operator::from(numerator) * derivations)
            .sum()
    };
    let d = Operator::derivation;
    let (mut generators, mut singular) = (Vec::new(), Polynomial::zero());
    for at in 0..variables.names().len() {
        let slope = phase.derivative(at);
        if slope.is_zero() {
            generators.push(d(at));
            continue;
        }
        let stiffness = if circular {
            slope.pow(2)
        } else {
            -slope.pow(2)
        };
        let damping = -slope.derivative(at) / &slope;
        generators.push(cleared(&[
            (RationalFunction::one(), d(at).pow(2)),
            (damping, d(at)),
            (stiffness, Operator::one()),
        ]));
        generators.extend(
            (0..at).map(|other| {
                cleared(&[(slope.clone(), d(other)), (-phase.derivative(other), d(at))])
            }),
        );
        singular = slope.numerator() * phase.denominator();
    }
    Ideal::new(variables.clone(), generators)?.made_holonomic(&singular, budget)
}
