//! A formula that is proved to be a polynomial of low degree in the states.

use formula::{Expr, Rational};
use holonomic::{MAX_VARIABLES, Monomial, Polynomial, RationalFunction};
use state_space::{ErrorKind, Result, Row};

use crate::model::{Diffusion, NOT_POLYNOMIAL, Symbols, refusal, to_f64};

/// A polynomial in the states, whose coefficients may change from row to row.
#[derive(Clone, Debug)]
pub(super) struct StatePolynomial {
    written: Expr,
    /// `None` for a formula without states, which is evaluated as it was written.
    expansion: Option<(Symbols, RationalFunction)>,
    pub degree: usize,
    /// The states that occur.
    pub states: Vec<usize>,
    pub varies_by_row: bool,
}

impl StatePolynomial {
    /// Fails with `reason` unless the formula is a polynomial of at most this degree.
    pub(crate) fn new(
        model: &Diffusion,
        formula: &Expr,
        degree: usize,
        reason: &'static str,
    ) -> Result<Self, ErrorKind> {
        let mut polynomial = Self {
            written: formula.clone(),
            expansion: None,
            degree: 0,
            states: Vec::new(),
            varies_by_row: model.uses_row(formula),
        };
        if model.uses_state(formula) {
            let mut symbols = Symbols::default();
            let function = symbols.expand(model, formula).map_err(|kind| match kind {
                ErrorKind::UnsupportedFormula {
                    reason: NOT_POLYNOMIAL,
                    ..
                } => refusal(formula, reason),
                kind => kind,
            })?;
            for (monomial, _) in function.numerator().terms() {
                let factors = factors(&symbols, &monomial);
                polynomial.degree = polynomial.degree.max(factors.len());
                polynomial.states.extend(factors);
            }
            if polynomial.degree > degree || !symbols.is_polynomial(&function) {
                return Err(refusal(formula, reason));
            }
            polynomial.expansion = Some((symbols, function));
        }
        Ok(polynomial)
    }

    pub(crate) fn is_zero(&self) -> bool {
        match &self.expansion {
            Some((_, function)) => function.is_zero(),
            None => self.written.is_zero(),
        }
    }

    /// Shows `visit` each term of the polynomial in x − `origin`: the states that it multiplies, and
    /// its coefficient. The shift is exact, so that a large origin cancels no digits.
    pub(crate) fn visit_terms(
        &self,
        model: &Diffusion,
        row: &Row<'_>,
        origin: &dyn Fn(usize) -> f64,
        mut visit: impl FnMut(&[usize], f64),
    ) -> Result<(), ErrorKind> {
        let undefined = || ErrorKind::NotFinite {
            quantity: "a coefficient of the formula",
        };
        let finite = |value: f64| value.is_finite().then_some(value).ok_or_else(undefined);
        let Some((symbols, function)) = &self.expansion else {
            visit(&[], finite(model.evaluate(&self.written, row))?);
            return Ok(());
        };
        let mut polynomial = symbols.at_row(model, function, row).ok_or_else(undefined)?;
        for variable in 0..MAX_VARIABLES {
            if let Some(shift) = symbols.state(variable).map(origin).filter(|&it| it != 0.0) {
                let shift =
                    Polynomial::constant(Rational::try_from(shift).map_err(|_| undefined())?);
                polynomial =
                    polynomial.substitute(variable, &(Polynomial::variable(variable) + shift));
            }
        }
        for (monomial, coefficient) in polynomial.terms() {
            visit(&factors(symbols, &monomial), finite(to_f64(&coefficient))?);
        }
        Ok(())
    }

    /// The value of a polynomial of degree 0.
    pub(crate) fn value(&self, model: &Diffusion, row: &Row<'_>) -> Result<f64, ErrorKind> {
        let mut value = 0.0;
        self.visit_terms(model, row, &|_| 0.0, |_, constant| value = constant)?;
        Ok(value)
    }
}

/// The states in a monomial, each as often as it occurs.
fn factors(symbols: &Symbols, monomial: &Monomial) -> Vec<usize> {
    let states = (0..MAX_VARIABLES).filter_map(|at| Some((symbols.state(at)?, monomial.power(at))));
    (states.flat_map(|(state, power)| std::iter::repeat_n(state, power as usize))).collect()
}
