//! Symbolic differentiation.

use crate::{Expr, Function};

impl Expr {
    /// The partial derivative with respect to the variable `name`, simplified.
    ///
    /// At a kink of `abs`, `min`, `max` or `clamp` the result is undefined, as the derivative is.
    /// At a jump, or a point of `interp`, it is the derivative on one side.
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
        (NormalCdf, [x]) => {
            call(Exp, &(-square(x) / 2.into())) / call(Sqrt, &(Expr::from(2) * Expr::Pi))
        }
        (Erf, [x]) => Expr::from(2) * call(Exp, &-square(x)) / call(Sqrt, &Expr::Pi),
        (Lgamma, [x]) => Expr::call(Polygamma, vec![Expr::ZERO, x.clone()]),
        (Polygamma, [order, x]) => {
            return Expr::call(Polygamma, vec![order.clone() + Expr::ONE, x.clone()])
                * slope(x, name);
        }
        (Log1p, [x]) => return slope(x, name) / (Expr::ONE + x.clone()),
        (Expm1, [x]) => call(Exp, x),
        (Logit, [x]) => return slope(x, name) / (x.clone() * (Expr::ONE - x.clone())),
        (Asin, [x]) => return slope(x, name) / call(Sqrt, &(Expr::ONE - square(x))),
        (Acos, [x]) => return -call_slope(Asin, std::slice::from_ref(x), name),
        (Sinc, [x]) => {
            // The quotient cancels near zero, where two terms of the series are good to rounding.
            let is_near = Expr::call(Less, vec![call(Abs, x), Expr::ONE / 1000.into()]);
            let series = x.clone() * (square(x) / 30.into() - Expr::ONE / 3.into());
            Expr::call(
                If,
                vec![is_near, series, (call(Cos, x) - call(Sinc, x)) / x.clone()],
            )
        }
        (Hypot, [x, y]) => {
            let length = Expr::call(Hypot, arguments.to_vec());
            return (x.clone() * slope(x, name) + y.clone() * slope(y, name)) / length;
        }
        (Floor, [_]) | (Less | LessOrEqual | Equal, [_, _]) => return Expr::ZERO,
        (Mod, [x, m]) => {
            return slope(x, name) - call(Floor, &(x.clone() / m.clone())) * slope(m, name);
        }
        (If, [condition, a, b]) => {
            return Expr::call(If, vec![condition.clone(), slope(a, name), slope(b, name)]);
        }
        (Interp, [x, points @ ..]) if !points.is_empty() && points.len() % 2 == 0 => {
            return interpolation_slope(x, points.as_chunks().0, name);
        }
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

/// Chooses the segment by halving, which keeps the result shallow.
fn interpolation_slope(x: &Expr, points: &[[Expr; 2]], name: &str) -> Expr {
    fn choose(x: &Expr, points: &[[Expr; 2]], slopes: &[Expr]) -> Expr {
        let middle = points.len() / 2;
        let Some([point, _]) = points.get(middle) else {
            return slopes[0].clone();
        };
        let is_before = Expr::call(Function::Less, vec![x.clone(), point.clone()]);
        let before = choose(x, &points[..middle], &slopes[..=middle]);
        let after = choose(x, &points[middle + 1..], &slopes[middle + 1..]);
        Expr::call(Function::If, vec![is_before, before, after])
    }
    let segment = |pair: &[[Expr; 2]]| {
        let ([x0, y0], [x1, y1]) = (pair[0].clone(), pair[1].clone());
        (x.clone() - x0.clone()) * (y1 - y0.clone()) / (x1 - x0) + y0
    };
    let ends = [&points[0], &points[points.len() - 1]].map(|[_, y]| y.clone());
    let [first, last] = ends;
    let pieces = [first]
        .into_iter()
        .chain(points.windows(2).map(segment))
        .chain([last]);
    choose(
        x,
        points,
        &pieces.map(|piece| slope(&piece, name)).collect::<Vec<_>>(),
    )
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
