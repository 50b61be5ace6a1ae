//! Runs a program on intervals, with the first two derivatives along one state.

use std::cell::RefCell;
use std::f64::consts::{FRAC_2_SQRT_PI, SQRT_2};

use formula::{Function, Interval};
use state_space::{Bounds, Enclosure};

use super::Program;
use super::operation::{Binary, Operand, Operation};

/// A value and its first two derivatives. Interval arithmetic makes zero times anything zero, so what
/// does not depend on the state keeps derivatives of exactly zero.
#[derive(Clone, Copy)]
struct Jet {
    value: Interval,
    slope: Interval,
    curvature: Interval,
}

fn point(value: f64) -> Interval {
    Interval::point(value)
}

/// A number that is known to rounding.
fn near(value: f64) -> Interval {
    Interval::new(
        value * (1.0 - 4.0 * f64::EPSILON),
        value * (1.0 + 4.0 * f64::EPSILON),
    )
}

fn square(x: Interval) -> Interval {
    x.power(point(2.0))
}

fn is_point(x: Interval) -> bool {
    x.low() == x.high()
}

impl Jet {
    fn flat(value: Interval) -> Self {
        Self {
            value,
            slope: point(0.0),
            curvature: point(0.0),
        }
    }

    fn number(value: f64) -> Self {
        // A division by zero is the public way to an interval that is not defined.
        Self::flat(if value.is_nan() {
            point(1.0) / point(0.0)
        } else {
            point(value)
        })
    }

    /// A value that may jump.
    fn rough(value: Interval) -> Self {
        Self {
            value,
            slope: Interval::ALL,
            curvature: Interval::ALL,
        }
    }

    fn is_flat(&self) -> bool {
        self.slope.magnitude() == 0.0 && self.curvature.magnitude() == 0.0
    }

    /// A function of this, given enclosures of its value and its own first two derivatives.
    fn chain(self, value: Interval, [first, second]: [Interval; 2]) -> Self {
        Self {
            value,
            slope: first * self.slope,
            curvature: second * square(self.slope) + first * self.curvature,
        }
    }

    fn plus(self, other: Self) -> Self {
        if self.is_flat() || other.is_flat() {
            let moving = if self.is_flat() { other } else { self };
            return Self {
                value: self.value + other.value,
                ..moving
            };
        }
        Self {
            value: self.value + other.value,
            slope: self.slope + other.slope,
            curvature: self.curvature + other.curvature,
        }
    }

    fn negated(self) -> Self {
        Self {
            value: -self.value,
            slope: -self.slope,
            curvature: -self.curvature,
        }
    }

    fn times(self, other: Self) -> Self {
        let value = self.value * other.value;
        if self.is_flat() && other.is_flat() {
            return Self::flat(value);
        }
        let cross = self.slope * other.slope;
        Self {
            value,
            slope: self.slope * other.value + self.value * other.slope,
            curvature: self.curvature * other.value + cross + cross + self.value * other.curvature,
        }
    }

    fn to_power(self, exponent: Interval) -> Self {
        let value = self.value.power(exponent);
        if self.is_flat() {
            return Self::flat(value);
        }
        let lowered = |by: f64| self.value.power(exponent - point(by));
        self.chain(
            value,
            [
                exponent * lowered(1.0),
                exponent * (exponent - point(1.0)) * lowered(2.0),
            ],
        )
    }

    /// One of two that agree where they change over.
    fn kinked(self, other: Self, value: Interval) -> Self {
        Self {
            value,
            slope: self.slope.hull(other.slope),
            curvature: Interval::ALL,
        }
    }

    fn unary(self, function: Function) -> Self {
        use Function::*;
        let (x, one) = (self.value, point(1.0));
        let (of, value) = (
            |function: Function, x| function.enclose(&[x]),
            function.enclose(&[x]),
        );
        let derivatives = match function {
            _ if self.is_flat() => return Self::flat(value),
            Floor if is_point(value) => return Self::flat(value),
            Abs if x.low() > 0.0 => return self,
            Abs if x.high() < 0.0 => return self.negated(),
            Abs => return self.kinked(self.negated(), value),
            Exp => [value; 2],
            Expm1 => [of(Exp, x); 2],
            Log => [one / x, -square(one / x)],
            Log1p => [one / (one + x), -square(one / (one + x))],
            Sqrt => [point(0.5) / value, point(-0.25) / (value * x)],
            Sin => [of(Cos, x), -value],
            Cos => [-of(Sin, x), -value],
            Sinh => [of(Cosh, x), value],
            Cosh => [of(Sinh, x), value],
            Tan => with_ratio(one + square(value), point(2.0) * value),
            Tanh => with_ratio(one / square(of(Cosh, x)), point(-2.0) * value),
            Atan => with_ratio(one / (one + square(x)), point(-2.0) * x / (one + square(x))),
            Logistic => with_ratio(
                point(0.25) / square(of(Cosh, x * point(0.5))),
                one - point(2.0) * value,
            ),
            NormalCdf => with_ratio(
                near(0.25 * SQRT_2 * FRAC_2_SQRT_PI) * of(Exp, point(-0.5) * square(x)),
                -x,
            ),
            Erf => with_ratio(near(FRAC_2_SQRT_PI) * of(Exp, -square(x)), point(-2.0) * x),
            Lgamma => [0.0, 1.0].map(|order| Polygamma.enclose(&[point(order), x])),
            Logit => [
                one / x + one / (one - x),
                square(one / (one - x)) - square(one / x),
            ],
            Asin => with_ratio(one / of(Sqrt, one - square(x)), x / (one - square(x))),
            Acos => with_ratio(-one / of(Sqrt, one - square(x)), x / (one - square(x))),
            Sinc => sinc_derivatives(x, value),
            _ => return Self::rough(value),
        };
        self.chain(value, derivatives)
    }

    fn binary(self, binary: Binary, other: Self) -> Self {
        let (a, b) = (self.value, other.value);
        let function = match binary {
            Binary::Add => return self.plus(other),
            Binary::Sub => return self.plus(other.negated()),
            Binary::Mul => return self.times(other),
            Binary::Div => return self.times(other.to_power(point(-1.0))),
            Binary::Pow if other.is_flat() => return self.to_power(b),
            Binary::Pow => {
                let power = self.unary(Function::Log).times(other).unary(Function::Exp);
                return Self {
                    value: a.power(b),
                    ..power
                };
            }
            Binary::Min => Function::Min,
            Binary::Max => Function::Max,
            Binary::Call(function) => function,
        };
        let value = function.enclose(&[a, b]);
        let smooth = match function {
            _ if self.is_flat() && other.is_flat() => Self::flat(value),
            Function::Min | Function::Max if a.high() < b.low() || b.high() < a.low() => {
                if (a.high() < b.low()) == (function == Function::Min) {
                    self
                } else {
                    other
                }
            }
            Function::Min | Function::Max => self.kinked(other, value),
            Function::Hypot => self
                .to_power(point(2.0))
                .plus(other.to_power(point(2.0)))
                .unary(Function::Sqrt),
            Function::Atan2 if b.low() > 0.0 || !a.contains(0.0) => {
                let radius = square(a) + square(b);
                let slope = (b * self.slope - a * other.slope) / radius;
                let outward = point(2.0) * (a * self.slope + b * other.slope);
                let curvature =
                    (b * self.curvature - a * other.curvature - slope * outward) / radius;
                Self {
                    value,
                    slope,
                    curvature,
                }
            }
            Function::Mod => {
                let turns = self.binary(Binary::Div, other).unary(Function::Floor);
                self.plus(other.times(turns).negated())
            }
            Function::Polygamma if is_point(a) => other.chain(
                value,
                [1.0, 2.0].map(|more| function.enclose(&[a + point(more), b])),
            ),
            _ if function.is_comparison() && is_point(value) => Self::flat(value),
            _ => Self::rough(value),
        };
        Self { value, ..smooth }
    }

    fn select(self, a: Self, b: Self) -> Self {
        let value = Function::If.enclose(&[self.value, a.value, b.value]);
        match (self.value.contains(0.0), is_point(self.value)) {
            (false, _) => Self { value, ..a },
            (true, true) => Self { value, ..b },
            // Other states choose the branch, and this one does not change it.
            _ if self.is_flat() => Self {
                value,
                slope: a.slope.hull(b.slope),
                curvature: a.curvature.hull(b.curvature),
            },
            _ => Self::rough(value),
        }
    }

    /// `table` has x₀, y₀, x₁, y₁, …
    fn interpolate(self, table: &[Operand], row: &[f64]) -> Self {
        let (x, points) = (self.value, table.as_chunks::<2>().0);
        let before = points.partition_point(|[own, _]| own.uniform(row) < x.low());
        let after = points.partition_point(|[own, _]| own.uniform(row) <= x.high());
        let nearby = points[before.saturating_sub(1)..points.len().min(after + 1)].as_flattened();
        let numbers = nearby
            .iter()
            .map(|own| Self::number(own.uniform(row)).value);
        let arguments: Vec<_> = [x].into_iter().chain(numbers).collect();
        let segments = arguments[1..].as_chunks::<2>().0.windows(2);
        let slopes = segments.map(|pair| (pair[1][1] - pair[0][1]) / (pair[1][0] - pair[0][0]));
        let outside = (before == 0 || after == points.len()).then_some(point(0.0));
        let slope = slopes
            .chain(outside)
            .reduce(Interval::hull)
            .unwrap_or(Interval::ALL);
        let curvature = if before == after {
            point(0.0)
        } else {
            Interval::ALL
        };
        self.chain(Function::Interp.enclose(&arguments), [slope, curvature])
    }
}

/// A first derivative, and a second one that is `ratio` times it.
fn with_ratio(first: Interval, ratio: Interval) -> [Interval; 2] {
    [first, first * ratio]
}

fn sinc_derivatives(x: Interval, value: Interval) -> [Interval; 2] {
    if x.low() >= 0.25 || x.high() <= -0.25 {
        let first = (Function::Cos.enclose(&[x]) - value) / x;
        return [first, -value - point(2.0) * first / x];
    }
    // Two terms of each series, with the third as a bound on the rest.
    let rest = square(square(x)) * Interval::new(-1.0, 0.0);
    [
        x * (near(-1.0 / 3.0) + square(x) * near(1.0 / 30.0) + rest * near(1.0 / 840.0)),
        near(-1.0 / 3.0) + square(x) * near(0.1) + rest * near(1.0 / 168.0),
    ]
}

impl Program {
    pub(crate) fn enclose(
        &self,
        row: &[f64],
        region: &[Bounds],
        along: Option<usize>,
        out: &mut Vec<Enclosure>,
    ) {
        thread_local! {
            static REGISTERS: RefCell<Vec<Jet>> = const { RefCell::new(Vec::new()) };
        }
        let read = |registers: &[Jet], operand: Operand| match operand {
            Operand::Register(index) => registers[index],
            Operand::State(index) => Jet {
                slope: point(f64::from(along == Some(index))),
                ..Jet::flat(Interval::new(region[index].low, region[index].high))
            },
            uniform => Jet::number(uniform.uniform(row)),
        };
        REGISTERS.with_borrow_mut(|registers| {
            registers.resize(self.registers, Jet::number(0.0));
            for instruction in &self.instructions {
                let jet = instruction
                    .operation
                    .enclose(row, &|operand| read(registers, operand));
                // Across a pole or an edge, bounds on the derivatives say nothing of the values.
                registers[instruction.target] = match jet.value.is_defined() || jet.is_flat() {
                    true => jet,
                    false => Jet::rough(jet.value),
                };
            }
            out.clear();
            out.extend(self.outputs.iter().map(|&output| {
                let jet = read(registers, output);
                let jet = if along.is_some() {
                    jet
                } else {
                    Jet::rough(jet.value)
                };
                let bounds = [jet.value, jet.slope, jet.curvature]
                    .map(|own| Bounds::new(own.low(), own.high()));
                Enclosure::new(bounds, jet.value.is_defined())
            }));
        });
    }
}

impl Operation {
    fn enclose(&self, row: &[f64], read: &dyn Fn(Operand) -> Jet) -> Jet {
        // Taking `x*x` as a square keeps it from going negative.
        let product = |a: Operand, b: Operand| match a == b {
            true => read(a).to_power(point(2.0)),
            false => read(a).times(read(b)),
        };
        match *self {
            Self::Copy(a) => read(a),
            Self::Unary(function, a) => read(a).unary(function),
            Self::Binary(Binary::Mul, a, b) => product(a, b),
            Self::Binary(binary, a, b) => read(a).binary(binary, read(b)),
            Self::MulAdd(a, b, c) => product(a, b).plus(read(c)),
            Self::Select(condition, a, b) => read(condition).select(read(a), read(b)),
            Self::Interpolate(x, ref table) => read(x).interpolate(table, row),
            Self::Linear(start, ref terms) => {
                (terms.iter()).fold(read(start), |sum, &(bits, state)| {
                    sum.plus(product(Operand::Number(bits), Operand::State(state)))
                })
            }
        }
    }
}
