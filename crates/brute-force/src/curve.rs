//! A formula of the state at one row.

use formula::{Expr, Function, power};

/// A formula whose only variable is `x`.
#[derive(Clone, Debug)]
pub(crate) enum Curve {
    Number(f64),
    State,
    Sum(Vec<Curve>),
    Product(Vec<Curve>),
    Quotient(Box<[Curve; 2]>),
    Power(Box<[Curve; 2]>),
    Call(Function, Vec<Curve>),
}

impl Curve {
    /// Gives every name but `x` its value. Panics on a name that has none.
    pub(crate) fn new(formula: &Expr, values: &[(&str, f64)]) -> Self {
        if !formula.contains("x") {
            return Self::Number(formula.evaluate(values).expect("a known name"));
        }
        let bind = |part: &Expr| Self::new(part, values);
        let parts = || formula.children().map(bind).collect();
        match formula {
            Expr::Number(_) | Expr::Pi | Expr::Name(_) => Self::State,
            Expr::Neg(operand) => Self::Product(vec![Self::Number(-1.0), bind(operand)]),
            Expr::Sum(_) => Self::Sum(parts()),
            Expr::Product(_) => Self::Product(parts()),
            Expr::Div(top, bottom) => Self::Quotient(Box::new([bind(top), bind(bottom)])),
            Expr::Pow(base, exponent) => Self::Power(Box::new([bind(base), bind(exponent)])),
            Expr::Call(function, _) => Self::Call(*function, parts()),
        }
    }

    pub(crate) fn at(&self, x: f64) -> f64 {
        match self {
            Self::Number(value) => *value,
            Self::State => x,
            Self::Sum(terms) => terms.iter().map(|term| term.at(x)).sum(),
            Self::Product(factors) => factors.iter().map(|factor| factor.at(x)).product(),
            Self::Quotient(parts) => parts[0].at(x) / parts[1].at(x),
            Self::Power(parts) => power(parts[0].at(x), parts[1].at(x)),
            Self::Call(function, parts) => {
                let arguments = [0, 1, 2].map(|k| parts.get(k).map_or(0.0, |part| part.at(x)));
                function.apply(&arguments[..parts.len()])
            }
        }
    }

    /// Pairs of curves that cross where this one may have a kink.
    pub(crate) fn kinks(&self) -> Vec<[&Curve; 2]> {
        const ZERO: &Curve = &Curve::Number(0.0);
        let parts: &[Curve] = match self {
            Self::Number(_) | Self::State => &[],
            Self::Sum(parts) | Self::Product(parts) | Self::Call(_, parts) => parts,
            Self::Quotient(parts) | Self::Power(parts) => &parts[..],
        };
        let mut kinks: Vec<_> = parts.iter().flat_map(Self::kinks).collect();
        match self {
            Self::Call(Function::Abs, _) => kinks.push([&parts[0], ZERO]),
            Self::Call(Function::Min | Function::Max | Function::Clamp, _) => {
                kinks.extend(parts[1..].iter().map(|other| [&parts[0], other]));
            }
            _ => {}
        }
        kinks
    }
}
