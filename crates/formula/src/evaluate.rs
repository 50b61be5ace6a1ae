//! Evaluation at one point, in floating point.

use crate::Expr;

/// A variable of the formula was given no value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{0}` has no value")]
pub struct UnboundName(pub String);

/// `base^exponent` as formulas define it: like [`f64::powf`], but a NaN never turns into 1.
#[inline]
pub fn power(base: f64, exponent: f64) -> f64 {
    if base.is_nan() || exponent.is_nan() {
        f64::NAN
    } else {
        base.powf(exponent)
    }
}

impl Expr {
    /// The value at the given values of the variables; NaN where the formula is undefined.
    pub fn evaluate(&self, values: &[(&str, f64)]) -> Result<f64, UnboundName> {
        self.evaluate_with(&|name| Some(values.iter().find(|(own, _)| *own == name)?.1))
    }

    /// Like [`evaluate`](Self::evaluate), asking `value_of` for each variable.
    pub fn evaluate_with(
        &self,
        value_of: &dyn Fn(&str) -> Option<f64>,
    ) -> Result<f64, UnboundName> {
        let value = |operand: &Self| operand.evaluate_with(value_of);
        Ok(match self {
            Self::Number(number) => number.to_f64().value(),
            Self::Pi => std::f64::consts::PI,
            Self::Name(name) => value_of(name).ok_or_else(|| UnboundName(name.clone()))?,
            Self::Neg(operand) => -value(operand)?,
            Self::Sum(terms) => terms.iter().map(value).sum::<Result<_, _>>()?,
            Self::Product(factors) => factors.iter().map(value).product::<Result<_, _>>()?,
            Self::Div(top, bottom) => value(top)? / value(bottom)?,
            Self::Pow(base, exponent) => power(value(base)?, value(exponent)?),
            Self::Call(function, arguments) => {
                function.apply(&arguments.iter().map(value).collect::<Result<Vec<_>, _>>()?)
            }
        })
    }
}
