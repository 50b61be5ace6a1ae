//! The instruction set, and its meaning for one number or one Taylor series.

use formula::Function;
use numerics::Scalar;
use state_space::functions;

/// Where an instruction finds a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Operand {
    /// The bits of a number known when the model is compiled.
    Number(u64),
    /// One of the values computed once a row.
    Row(usize),
    State(usize),
    /// An earlier result that depends on the state.
    Register(usize),
}

impl Operand {
    pub(crate) fn number(value: f64) -> Self {
        Self::Number(value.to_bits())
    }

    pub(crate) fn as_number(self) -> Option<f64> {
        match self {
            Self::Number(bits) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }

    /// Whether it is the same for every state.
    pub(crate) fn is_uniform(self) -> bool {
        matches!(self, Self::Number(_) | Self::Row(_))
    }

    /// Its value if it is uniform, and otherwise NaN.
    #[inline(always)]
    pub(crate) fn uniform(self, row: &[f64]) -> f64 {
        match self {
            Self::Number(bits) => f64::from_bits(bits),
            Self::Row(slot) => row[slot],
            Self::State(_) | Self::Register(_) => f64::NAN,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Binary {
    Add,
    Sub,
    Mul,
    Div,
    Pow,
    Min,
    Max,
    /// Any other function of two arguments.
    Call(Function),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub(super) enum Operation {
    Copy(Operand),
    Unary(Function, Operand),
    Binary(Binary, Operand, Operand),
    /// `a*b + c`, rounded twice so that every processor gives the same bits.
    MulAdd(Operand, Operand, Operand),
    /// The second operand unless the first is zero, and otherwise the third.
    Select(Operand, Operand, Operand),
    /// Interpolation among uniform operands x₀, y₀, x₁, y₁, …, whose xs ascend.
    Interpolate(Operand, Box<[Operand]>),
    /// An operand plus, from the left, numbers (as bits) times the states of these indices.
    Linear(Operand, Box<[(u64, usize)]>),
}

#[derive(Clone, Debug)]
pub(super) struct Instruction {
    pub operation: Operation,
    pub target: usize,
}

impl Operation {
    /// The operands that may be registers.
    pub(crate) fn operands_mut(&mut self) -> impl Iterator<Item = &mut Operand> {
        let operands = match self {
            Self::Copy(a) | Self::Unary(_, a) | Self::Linear(a, _) | Self::Interpolate(a, _) => {
                [Some(a), None, None]
            }
            Self::Binary(_, a, b) => [Some(a), Some(b), None],
            Self::MulAdd(a, b, c) | Self::Select(a, b, c) => [Some(a), Some(b), Some(c)],
        };
        operands.into_iter().flatten()
    }

    #[inline(always)]
    pub(crate) fn evaluate<S: Scalar>(
        &self,
        row: &[f64],
        state: impl Fn(usize) -> S,
        register: impl Fn(usize) -> S,
    ) -> S {
        macro_rules! read {
            ($operand:expr) => {
                match *$operand {
                    Operand::Register(index) => register(index),
                    Operand::State(index) => state(index),
                    uniform => uniform.uniform(row).into(),
                }
            };
        }
        match self {
            Self::Copy(a) => read!(a),
            Self::Unary(function, a) => unary(*function, read!(a)),
            Self::Binary(Binary::Pow, a, b) if b.is_uniform() => {
                let (base, exponent): (S, _) = (read!(a), b.uniform(row));
                defined_with(base.powf(exponent), base.value(), exponent)
            }
            Self::Binary(Binary::Div, a, b) if b.is_uniform() => read!(a) / b.uniform(row),
            Self::Binary(binary, a, b) => binary.apply(read!(a), read!(b)),
            Self::MulAdd(a, b, c) => read!(a) * read!(b) + read!(c),
            Self::Select(condition, a, b) => select(read!(condition), read!(a), read!(b)),
            Self::Interpolate(x, table) => interpolate(read!(x), table, row),
            Self::Linear(start, terms) => (terms.iter())
                .fold(read!(start), |sum, (coefficient, index)| {
                    sum + state(*index) * f64::from_bits(*coefficient)
                }),
        }
    }
}

impl Binary {
    #[inline(always)]
    pub(crate) fn apply<S: Scalar>(self, a: S, b: S) -> S {
        match self {
            Self::Add => a + b,
            Self::Sub => a - b,
            Self::Mul => a * b,
            Self::Div => a / b,
            Self::Pow => defined_with(a.pow(b), a.value(), b.value()),
            Self::Call(Function::Equal) if !(a.value() - b.value()).is_nan() => {
                f64::from(a.value() == b.value()).into()
            }
            Self::Call(function) => call(function, a, b),
            Self::Min => a.min(b),
            Self::Max => a.max(b),
        }
    }
}

#[inline]
fn select<S: Scalar>(condition: S, a: S, b: S) -> S {
    match condition.value() {
        0.0 => b,
        value if value.is_nan() => condition,
        _ => a,
    }
}

#[inline(never)]
pub(super) fn interpolate<S: Scalar>(x: S, table: &[Operand], row: &[f64]) -> S {
    let points = table.as_chunks::<2>().0;
    let after = points.partition_point(|[own, _]| own.uniform(row) <= x.value());
    let pair = [after.saturating_sub(1), after.min(points.len() - 1)];
    let [xs, ys] = [0, 1].map(|part| pair.map(|index| points[index][part].uniform(row)));
    functions::interp(x, &xs, &ys)
}

#[inline(never)]
fn call<S: Scalar>(function: Function, a: S, b: S) -> S {
    let (first, second) = (a.value(), b.value());
    match function {
        Function::Atan2 => a.atan2(b),
        Function::Hypot => functions::hypot(a, b),
        Function::Mod => functions::modulo(a, b),
        Function::Polygamma => b.compose(function.apply(&[first, second]), |coefficients| {
            let mut factorial = 1.0;
            for (coefficient, k) in coefficients.iter_mut().skip(1).zip(1..) {
                factorial *= f64::from(k);
                *coefficient = function.apply(&[first + f64::from(k), second]) / factorial;
            }
        }),
        // A comparison has no slope.
        _ => function.apply(&[first, second]).into(),
    }
}

/// Floating point makes 1 of NaN⁰ and 1^NaN, which would hide an undefined formula.
fn defined_with<S: Scalar>(power: S, base: f64, exponent: f64) -> S {
    if base.is_nan() || exponent.is_nan() {
        f64::NAN.into()
    } else {
        power
    }
}

pub(super) fn unary<S: Scalar>(function: Function, x: S) -> S {
    match function {
        Function::Exp => x.exp(),
        Function::Log => x.ln(),
        Function::Sqrt => x.sqrt(),
        Function::Abs => x.abs(),
        Function::Sin => x.sin(),
        Function::Cos => x.cos(),
        Function::Tan => x.tan(),
        Function::Sinh => x.sinh(),
        Function::Cosh => x.cosh(),
        Function::Tanh => x.tanh(),
        Function::Atan => x.atan(),
        Function::Logistic => x.logistic(),
        Function::NormalCdf => functions::normal_cdf(x),
        Function::Erf => functions::erf(x),
        Function::Lgamma if x.value() >= 0.0 => x.lgamma(),
        Function::Log1p => x.ln_1p(),
        Function::Expm1 => functions::expm1(x),
        Function::Logit => functions::logit(x),
        Function::Asin => functions::asin(x),
        Function::Acos => functions::acos(x),
        Function::Sinc => functions::sinc(x),
        Function::Floor => functions::floor(x),
        // The rest take more arguments, and are undefined on one.
        _ => f64::NAN.into(),
    }
}
