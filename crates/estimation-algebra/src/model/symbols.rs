//! Formulas as rational functions, however they are spelled.
//!
//! What is not rational becomes a symbol: a constant such as π, a square root, or one exponential of
//! the state. An identity between the rational functions then holds between the formulas, so a model
//! may go unrecognised but is never recognised wrongly.

use formula::{Expr, Function, Rational};
use holonomic::{MAX_VARIABLES, Polynomial, RationalFunction, Variables};
use state_space::{ErrorKind, Result, Row};

use super::{Diffusion, refusal};

/// Each divisor that holds a state costs a greatest common divisor, of ever larger polynomials.
const MAX_DIVISORS: usize = 8;
pub(crate) const NOT_POLYNOMIAL: &str = "it is not a polynomial in the states";
const TOO_LARGE: &str = "it is too large to multiply out";

#[derive(Clone, Debug, PartialEq)]
enum Symbol {
    State(usize),
    /// A formula without states.
    Constant(Expr),
    /// A square root or an absolute value, with its square.
    Root(Expr, RationalFunction),
    /// The exponential of [`Symbols::exponent`].
    Exponential,
}

/// What each variable of a rational function stands for.
#[derive(Clone, Debug, Default)]
pub(crate) struct Symbols {
    list: Vec<Symbol>,
    /// An affine formula of the state, of which every other exponent is a whole multiple plus a constant.
    exponent: Option<(Expr, RationalFunction)>,
    takes_roots_of_states: bool,
}

pub(crate) fn to_f64(value: &Rational) -> f64 {
    value.to_f64().value()
}

impl Symbols {
    /// Symbols whose first variables are the first `count` states.
    pub(crate) fn with_states(count: usize) -> Self {
        Self {
            list: (0..count).map(Symbol::State).collect(),
            ..Self::default()
        }
    }

    /// Also takes `sqrt(x)`, and with it formulas that are undefined at some states.
    pub(crate) fn with_roots_of_states(mut self) -> Self {
        self.takes_roots_of_states = true;
        self
    }

    /// Lets the exponentials and hyperbolic functions in `formula` be powers of one symbol. The only
    /// state must be variable 0.
    pub(crate) fn allow_exponentials(&mut self, model: &Diffusion, formula: &Expr) -> Option<()> {
        let mut pending = vec![formula];
        while let Some(part) = pending.pop() {
            let Some(argument) = exponential_argument(part).filter(|it| model.uses_state(it))
            else {
                pending.extend(part.children());
                continue;
            };
            let earlier = self.exponent.take();
            let own = self.expand(model, argument).ok()?;
            let slope = own.derivative(0);
            if slope.is_zero() || self.uses_state(&slope) || !self.is_polynomial(&own) {
                return None;
            }
            let (written, unit) = earlier.unwrap_or((argument.clone(), own.clone()));
            let share = Rational::ONE / Rational::from(self.ratio(&own, &unit)?.into_parts().1);
            self.exponent = Some((written * share.clone().into(), unit.scale(&share)));
        }
        Some(())
    }

    /// The variable that stands for the exponential, and its exponent.
    pub(crate) fn exponential(&self) -> Option<(usize, &RationalFunction)> {
        let variable = self.list.iter().position(|it| *it == Symbol::Exponential)?;
        Some((variable, &self.exponent.as_ref()?.1))
    }

    /// The state that a variable stands for.
    pub(crate) fn state(&self, variable: usize) -> Option<usize> {
        match self.list.get(variable) {
            Some(Symbol::State(state)) => Some(*state),
            _ => None,
        }
    }

    /// The formula as a rational function of the symbols, in which no root is squared.
    pub(crate) fn expand(
        &mut self,
        model: &Diffusion,
        formula: &Expr,
    ) -> Result<RationalFunction, ErrorKind> {
        if count_divisors(model, formula) > MAX_DIVISORS {
            return Err(refusal(formula, NOT_POLYNOMIAL));
        }
        let lowered = self.lower(model, formula)?;
        let names = Variables::new((0..self.list.len()).map(|variable| variable.to_string()));
        let function = names.and_then(|names| names.rational_function(&lowered));
        match function.map(|function| self.reduce(&function)) {
            Ok(Some(function)) => Ok(function),
            Err(holonomic::Error::TooLarge { .. }) => Err(refusal(formula, TOO_LARGE)),
            _ => Err(refusal(formula, "it divides by zero")),
        }
    }

    /// Like [`expand`](Self::expand), for a formula that must be a polynomial in the states.
    pub(crate) fn expand_polynomial(
        &mut self,
        model: &Diffusion,
        formula: &Expr,
    ) -> Result<RationalFunction, ErrorKind> {
        let function = self.expand(model, formula)?;
        match self.is_polynomial(&function) {
            true => Ok(function),
            false => Err(refusal(formula, NOT_POLYNOMIAL)),
        }
    }

    /// Replaces the square of each root by what is under it. `None` if that divides by zero.
    pub(crate) fn reduce(&self, function: &RationalFunction) -> Option<RationalFunction> {
        let mut function = function.clone();
        for (variable, symbol) in self.list.iter().enumerate().rev() {
            let Symbol::Root(_, square) = symbol else {
                continue;
            };
            let reduce = |polynomial: &Polynomial| -> RationalFunction {
                let coefficients = (0..).zip(polynomial.coefficients_in(variable));
                let term = |(power, coefficient): (u32, Polynomial)| {
                    let odd = Polynomial::variable(variable).pow(power % 2);
                    square.pow(power / 2) * RationalFunction::from(coefficient * odd)
                };
                coefficients.map(term).sum()
            };
            function = reduce(function.numerator()) * reduce(function.denominator()).recip()?;
        }
        Some(function)
    }

    /// Whether the function is a polynomial in the states, whatever its coefficients.
    pub(crate) fn is_polynomial(&self, function: &RationalFunction) -> bool {
        (0..self.list.len()).all(|variable| match self.list[variable] {
            Symbol::State(_) => !function.denominator().contains(variable),
            _ => !(self.varies(variable) && function.contains(variable)),
        })
    }

    pub(crate) fn uses_state(&self, function: &RationalFunction) -> bool {
        (0..self.list.len()).any(|variable| function.contains(variable) && self.varies(variable))
    }

    /// Whether a root of a state occurs, which need not be smooth.
    pub(crate) fn has_root_of_state(&self, function: &RationalFunction) -> bool {
        (0..self.list.len()).any(|variable| {
            matches!(self.list[variable], Symbol::Root(..))
                && function.contains(variable)
                && self.varies(variable)
        })
    }

    /// The function as a polynomial in the states with rational coefficients, if it is one.
    pub(crate) fn rational_polynomial(&self, function: &RationalFunction) -> Option<Polynomial> {
        let is_absent = |variable| self.state(variable).is_some() || !function.contains(variable);
        let polynomial = function.as_polynomial()?;
        ((0..self.list.len()).all(is_absent)).then(|| polynomial.clone())
    }

    /// The function with each constant replaced by its value at `row`, rounded to a float.
    pub(crate) fn at_row(
        &self,
        model: &Diffusion,
        function: &RationalFunction,
        row: &Row<'_>,
    ) -> Option<Polynomial> {
        let (mut top, mut bottom) = (function.numerator().clone(), function.denominator().clone());
        for (variable, symbol) in self.list.iter().enumerate() {
            if let Symbol::Constant(written) | Symbol::Root(written, _) = symbol
                && function.contains(variable)
            {
                let value = Rational::try_from(model.evaluate(written, row)).ok()?;
                let value = Polynomial::constant(value);
                top = top.substitute(variable, &value);
                bottom = bottom.substitute(variable, &value);
            }
        }
        let divisor = bottom.as_constant().filter(|value| !value.is_zero())?;
        Some(top.scale(&(Rational::ONE / divisor)))
    }

    fn varies(&self, variable: usize) -> bool {
        match &self.list[variable] {
            Symbol::State(_) | Symbol::Exponential => true,
            Symbol::Constant(_) => false,
            Symbol::Root(_, square) => self.uses_state(square),
        }
    }

    /// The ratio of the slopes of two affine functions, if it is rational.
    fn ratio(&self, own: &RationalFunction, unit: &RationalFunction) -> Option<Rational> {
        let ratio = own.derivative(0) * unit.derivative(0).recip()?;
        self.reduce(&ratio)?.as_constant()
    }

    /// The formula in terms of numbers, symbols, `+ - * /` and whole powers.
    fn lower(&mut self, model: &Diffusion, part: &Expr) -> Result<Expr, ErrorKind> {
        let is_constant = !model.uses_state(part);
        let lower_all = |symbols: &mut Self, parts: &[Expr]| -> Result<Vec<_>, _> {
            (parts.iter().map(|part| symbols.lower(model, part))).collect()
        };
        Ok(match part {
            Expr::Number(_) => part.clone(),
            _ if is_constant && model.uses_row(part) => self.constant(part)?,
            Expr::Name(name) if !is_constant => {
                self.symbol(Symbol::State(model.state(name).unwrap_or_default()), part)?
            }
            Expr::Neg(operand) => Expr::Neg(self.lower(model, operand)?.into()),
            Expr::Sum(terms) => Expr::Sum(lower_all(self, terms)?),
            Expr::Product(factors) => Expr::Product(lower_all(self, factors)?),
            Expr::Div(top, bottom) => Expr::Div(
                self.lower(model, top)?.into(),
                self.lower(model, bottom)?.into(),
            ),
            Expr::Pow(base, exponent) if exponent.as_number().is_some_and(Rational::is_int) => {
                Expr::Pow(self.lower(model, base)?.into(), exponent.clone())
            }
            Expr::Pow(base, exponent) if is_half_of_odd(exponent) => {
                let root = self.lower(model, &Expr::call(Function::Sqrt, vec![(**base).clone()]));
                Expr::Pow(root?.into(), ((**exponent).clone() * 2.into()).into())
            }
            Expr::Call(Function::Sqrt, inner) if is_constant || self.takes_roots_of_states => {
                let square = self.expand(model, &inner[0])?;
                self.root(part, square)?
            }
            _ if is_constant => self.constant(part)?,
            Expr::Call(Function::Abs, inner) => {
                let square = self.expand(model, &inner[0].clone().pow(2.into()))?;
                self.symbol(Symbol::Root(part.clone(), square), part)?
            }
            _ => (self.hyperbolic(model, part)).ok_or_else(|| refusal(part, NOT_POLYNOMIAL))?,
        })
    }

    fn constant(&mut self, part: &Expr) -> Result<Expr, ErrorKind> {
        if part.evaluate(&[]).is_ok_and(|value| !value.is_finite()) {
            return Err(refusal(part, "it is undefined"));
        }
        self.symbol(Symbol::Constant(part.clone()), part)
    }

    /// A square root, as a multiple of an earlier one where it can be: √0.5 is √2/2.
    fn root(&mut self, part: &Expr, square: RationalFunction) -> Result<Expr, ErrorKind> {
        if part.evaluate(&[]).is_ok_and(|value| !value.is_finite()) {
            return Err(refusal(part, "it is undefined"));
        }
        let rational_root = |square: RationalFunction| {
            let root = Expr::call(Function::Sqrt, vec![square.as_constant()?.into()]);
            root.as_number().is_some().then_some(root)
        };
        let multiple = |(variable, symbol): (usize, &Symbol)| match symbol {
            Symbol::Root(_, earlier) => {
                Some(rational_root(&square * earlier.recip()?)? * name(variable))
            }
            _ => None,
        };
        let known = rational_root(square.clone());
        match known.or_else(|| self.list.iter().enumerate().find_map(multiple)) {
            Some(known) => Ok(known),
            None => self.symbol(Symbol::Root(part.clone(), square), part),
        }
    }

    /// `exp`, `sinh`, `cosh`, `tanh` or `logistic` of the state, in terms of the one exponential.
    fn hyperbolic(&mut self, model: &Diffusion, part: &Expr) -> Option<Expr> {
        let (argument, (written, unit)) = (exponential_argument(part)?, self.exponent.clone()?);
        let own = self.expand(model, argument).ok()?;
        let power = self.ratio(&own, &unit)?;
        let mut up = (self.symbol(Symbol::Exponential, part).ok()?).pow(power.clone().into());
        if !self.reduce(&(own - unit.scale(&power)))?.is_zero() {
            let rest = argument.clone() - written * power.into();
            let rest = rest.substitute_with(&|name| model.state(name).map(|_| Expr::ZERO));
            let factor = Expr::call(Function::Exp, vec![rest.simplified()]);
            up = up * self.lower(model, &factor).ok()?;
        }
        let down = Expr::ONE / up.clone();
        Some(match part {
            Expr::Call(Function::Sinh, _) => (up - down) / 2.into(),
            Expr::Call(Function::Cosh, _) => (up + down) / 2.into(),
            Expr::Call(Function::Tanh, _) => (up.clone() - down.clone()) / (up + down),
            Expr::Call(Function::Logistic, _) => Expr::ONE / (Expr::ONE + down),
            _ => up,
        })
    }

    fn symbol(&mut self, symbol: Symbol, part: &Expr) -> Result<Expr, ErrorKind> {
        if let Some(variable) = self.list.iter().position(|own| *own == symbol) {
            return Ok(name(variable));
        }
        if self.list.len() >= MAX_VARIABLES {
            let reason = "a formula may hold 15 states, inputs and irrational numbers in all";
            return Err(refusal(part, reason));
        }
        self.list.push(symbol);
        Ok(name(self.list.len() - 1))
    }
}

fn name(variable: usize) -> Expr {
    Expr::name(variable.to_string())
}

fn is_half_of_odd(exponent: &Expr) -> bool {
    (exponent.as_number()).is_some_and(|value| *value.denominator() == 2_u8.into())
}

fn exponential_argument(part: &Expr) -> Option<&Expr> {
    use Function::{Cosh, Exp, Logistic, Sinh, Tanh};
    match part {
        Expr::Call(Exp | Sinh | Cosh | Tanh | Logistic, arguments) => arguments.first(),
        _ => None,
    }
}

fn count_divisors(model: &Diffusion, part: &Expr) -> usize {
    let is_negative = |power: &Expr| power.as_number().is_some_and(|it| *it < Rational::ZERO);
    let divides = match part {
        Expr::Div(_, bottom) => model.uses_state(bottom),
        Expr::Pow(base, exponent) => is_negative(exponent) && model.uses_state(base),
        _ => exponential_argument(part).is_some_and(|argument| model.uses_state(argument)),
    };
    let inner = part.children().map(|child| count_divisors(model, child));
    usize::from(divides) + inner.sum::<usize>()
}
