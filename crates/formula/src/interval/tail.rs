//! Enclosures far from the origin, where plain interval arithmetic meets ∞/∞ and 0·∞.

use super::Interval;
use crate::{Expr, Function, UnboundName};

/// exp(y) ≥ yⁿ/n! for y ≥ 0 compares an exponential with a power. This is n.
const EXPONENTIAL_ORDER: i64 = 16;

/// The numbers `|x|^order · scale`.
#[derive(Clone, Copy)]
struct Growth {
    order: f64,
    scale: Interval,
}

impl From<Interval> for Growth {
    fn from(scale: Interval) -> Self {
        Self { order: 0.0, scale }
    }
}

/// A range of one variable x that keeps clear of zero.
pub(super) struct Tail<'a> {
    pub variable: &'a str,
    pub x: Interval,
    /// Gives every variable, x included.
    pub interval_of: &'a dyn Fn(&str) -> Option<Interval>,
}

impl Tail<'_> {
    pub(crate) fn enclose(&self, expr: &Expr) -> Result<Interval, UnboundName> {
        Ok(self.scale_at(self.growth(expr)?, 0.0))
    }

    /// The scale that expresses `growth` at another order.
    fn scale_at(&self, growth: Growth, order: f64) -> Interval {
        growth.scale
            * self
                .x
                .abs()
                .power(Interval::point(growth.order) - Interval::point(order))
    }

    /// `|x|^order · scale`, where rounding may have left the order uncertain.
    fn with_order(&self, order: Interval, scale: Interval) -> Growth {
        match order.low == order.high {
            true => Growth {
                order: order.low,
                scale,
            },
            false => (scale * self.x.abs().power(order)).into(),
        }
    }

    fn growth(&self, expr: &Expr) -> Result<Growth, UnboundName> {
        let parts = expr
            .children()
            .map(|child| self.growth(child))
            .collect::<Result<Vec<_>, _>>()?;
        let order = |part: &Growth| Interval::point(part.order);
        let power = |base: &Growth, exponent| {
            self.with_order(order(base) * exponent, base.scale.power(exponent))
        };
        Ok(match (expr, parts.as_slice()) {
            (Expr::Name(name), _) if name == self.variable => Growth {
                order: 1.0,
                scale: self.x.sign(),
            },
            (Expr::Neg(_), [a]) => Growth {
                scale: -a.scale,
                ..*a
            },
            (Expr::Sum(_), [first, ..]) => {
                let order = parts
                    .iter()
                    .fold(first.order, |order, part| order.max(part.order));
                let scale = parts.iter().fold(Interval::point(0.0), |sum, part| {
                    sum + self.scale_at(*part, order)
                });
                Growth { order, scale }
            }
            (Expr::Product(_), _) => {
                parts
                    .iter()
                    .fold(Interval::point(1.0).into(), |product: Growth, part| {
                        self.with_order(order(&product) + order(part), product.scale * part.scale)
                    })
            }
            (Expr::Div(..), [a, b]) => self.with_order(order(a) - order(b), a.scale / b.scale),
            (Expr::Pow(..), [a, b]) => power(a, self.scale_at(*b, 0.0)),
            (Expr::Call(Function::Sqrt, _), [a]) => power(a, Interval::point(0.5)),
            (Expr::Call(Function::Abs, _), [a]) => Growth {
                scale: a.scale.abs(),
                ..*a
            },
            (Expr::Call(function @ (Function::Exp | Function::Cosh), _), [a])
                if a.order > 0.0 && !a.scale.contains(0.0) =>
            {
                self.exponential(*function, a)
            }
            (Expr::Call(function, _), _) => {
                let arguments: Vec<_> =
                    parts.iter().map(|part| self.scale_at(*part, 0.0)).collect();
                Interval::apply(*function, &arguments).into()
            }
            _ => expr.enclose(self.interval_of)?.into(),
        })
    }

    /// For an argument of one sign that grows with |x|.
    fn exponential(&self, function: Function, argument: &Growth) -> Growth {
        let n = EXPONENTIAL_ORDER;
        // The 2 is for cosh(y) ≥ exp(|y|)/2.
        let divisor = Interval::point((2 * (1..=n).product::<i64>()) as f64);
        let at_least = Interval::new((argument.scale.whole_power(n) / divisor).low, f64::INFINITY);
        let order = Interval::point(argument.order) * Interval::point(n as f64);
        match function == Function::Exp && argument.scale.high < 0.0 {
            true => self.with_order(-order, Interval::point(1.0) / at_least),
            false => self.with_order(order, at_least),
        }
    }
}
