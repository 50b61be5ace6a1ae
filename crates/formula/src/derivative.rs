//! Symbolic differentiation.

use crate::{Expr, Function};

impl Expr {
    /// The partial derivative with respect to the variable `name`, simplified.
    ///
    /// At a kink of `abs`, `min`, `max` or `clamp` the result is undefined, as the derivative is.
    pub fn derivative(&self, name: &str) -> Self {
        slope(&self.simplified(), name)
    }
}

fn slope(expr: &Expr, name: &str) -> Expr {
    if !expr.contains(name) {
        return Expr::ZERO;
    }
    match expr {
        Expr::Number(_) | Expr::Pi => Expr::ZERO,
        Expr::Name(_) => Expr::ONE,
        Expr::Neg(operand) => -slope(operand, name),
        Expr::Sum(terms) => Expr::sum(terms.iter().map(|term| slope(term, name))),
        Expr::Product(factors) => product_slope(factors, name),
        Expr::Div(top, bottom) => {
            let (top, bottom) = (&**top, &**bottom);
            slope(top, name) / bottom.clone() - top.clone() * slope(bottom, name) / square(bottom)
        }
        Expr::Pow(base, exponent) => {
            let (base, exponent) = (&**base, &**exponent);
            let lowered = base.clone().pow(exponent.clone() - Expr::ONE);
            exponent.clone() * lowered * slope(base, name)
                + expr.clone() * call(Function::Log, base) * slope(exponent, name)
        }
        Expr::Call(function, arguments) => call_slope(*function, arguments, name),
    }
}

/// Halving keeps the result to n log n factors, where the textbook rule gives n².
fn product_slope(factors: &[Expr], name: &str) -> Expr {
    match factors {
        [] => Expr::ZERO,
        [only] => slope(only, name),
        _ => {
            let (left, right) = factors.split_at(factors.len() / 2);
            product_slope(left, name) * Expr::product(right.iter().cloned())
                + Expr::product(left.iter().cloned()) * product_slope(right, name)
        }
    }
}

fn call_slope(function: Function, arguments: &[Expr], name: &str) -> Expr {
    use Function::*;
    let outer = match (function, arguments) {
        (Exp, [x]) => call(Exp, x),
        (Log, [x]) => return slope(x, name) / x.clone(),
        (Sqrt, [x]) => return slope(x, name) / (Expr::from(2) * call(Sqrt, x)),
        (Abs, [x]) => sign(x.clone()),
        (Sin, [x]) => call(Cos, x),
        (Cos, [x]) => -call(Sin, x),
        (Tan, [x]) => Expr::ONE + square(&call(Tan, x)),
        (Sinh, [x]) => call(Cosh, x),
        (Cosh, [x]) => call(Sinh, x),
        (Tanh, [x]) => Expr::ONE / square(&call(Cosh, x)),
        (Atan, [x]) => return slope(x, name) / (Expr::ONE + square(x)),
        (Logistic, [x]) => call(Logistic, x) * call(Logistic, &-x.clone()),
        (Atan2, [y, x]) => {
            let cross = x.clone() * slope(y, name) - y.clone() * slope(x, name);
            return cross / (square(x) + square(y));
        }
        (Min | Max, [a, b]) => {
            let a_is_larger = sign(a.clone() - b.clone());
            let a_wins = if function == Max {
                a_is_larger
            } else {
                -a_is_larger
            };
            let weight = |wins: Expr| (Expr::ONE + wins) / Expr::from(2);
            return weight(a_wins.clone()) * slope(a, name) + weight(-a_wins) * slope(b, name);
        }
        (Clamp, [x, low, high]) => {
            let raised = Expr::call(Max, vec![x.clone(), low.clone()]);
            return call_slope(Min, &[raised, high.clone()], name);
        }
        // A call with the wrong number of arguments is undefined, and so is its derivative.
        _ => return Expr::Call(function, arguments.to_vec()),
    };
    outer * slope(&arguments[0], name)
}

fn call(function: Function, argument: &Expr) -> Expr {
    Expr::call(function, vec![argument.clone()])
}

fn square(expr: &Expr) -> Expr {
    expr.clone().pow(2.into())
}

fn sign(expr: Expr) -> Expr {
    let magnitude = call(Function::Abs, &expr);
    expr / magnitude
}
