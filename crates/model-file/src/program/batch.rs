//! Runs instructions over columns of numbers, with the widest vectors that the processor has.

use formula::{Function, power};
use numerics::simd::{self, lanes, prelude::*};
use state_space::States;
use state_space::Values::{self, Uniform, Varying};

use super::operation::{Binary, Instruction, Operand, Operation, interpolate, unary};

/// States taken at a time, so that one instruction's result is still in cache for the next.
const BLOCK: usize = 512;

/// `registers` has a column of the batch's length for each register.
#[inline]
pub(super) fn run(
    instructions: &[Instruction],
    row: &[f64],
    states: States<'_>,
    registers: &mut [f64],
) {
    match states.len() {
        1 => run_one(instructions, row, states, 0, registers),
        _ => numerics::dispatch!(simd => run_blocks(simd, instructions, row, states, registers)),
    }
}

/// Out of line, so that each kernel stays a small function: inlined together, they make the
/// compiler hoist every loop's set-up into every call.
#[inline(never)]
fn run_blocks<S: Simd>(
    simd: S,
    instructions: &[Instruction],
    row: &[f64],
    states: States<'_>,
    registers: &mut [f64],
) {
    let stride = states.len();
    if stride < S::f64s::LEN {
        return (0..stride).for_each(|index| run_one(instructions, row, states, index, registers));
    }
    let mut start = 0;
    while start < stride {
        // The last block is long rather than short, so that each holds a whole vector.
        let len = if stride - start < 2 * BLOCK {
            stride - start
        } else {
            BLOCK
        };
        let states = states.slice(start..start + len);
        for Instruction { operation, target } in instructions {
            let (below, rest) = registers[start..].split_at_mut(target * stride);
            let (out, above) = rest.split_at_mut(len);
            let sources = Sources {
                row,
                states,
                below,
                above,
                target: *target,
                stride,
            };
            execute(simd, operation, &sources, out);
        }
        start += len;
    }
}

/// Runs the instructions for one state of a batch.
#[inline(always)]
fn run_one(
    instructions: &[Instruction],
    row: &[f64],
    states: States<'_>,
    index: usize,
    registers: &mut [f64],
) {
    let place = |register: usize| register * states.len() + index;
    for Instruction { operation, target } in instructions {
        let state = |coordinate| states.coordinate(coordinate)[index];
        registers[place(*target)] =
            operation.evaluate(row, state, |register| registers[place(register)]);
    }
}

/// What an instruction may read: everything but its target.
struct Sources<'a> {
    row: &'a [f64],
    states: States<'a>,
    below: &'a [f64],
    above: &'a [f64],
    target: usize,
    stride: usize,
}

impl<'a> Sources<'a> {
    #[inline(always)]
    fn read(&self, operand: Operand) -> Values<'a> {
        let len = self.states.len();
        match operand {
            Operand::Number(_) | Operand::Row(_) => Uniform(operand.uniform(self.row)),
            Operand::State(index) => Varying(self.states.coordinate(index)),
            Operand::Register(index) if index < self.target => {
                Varying(&self.below[index * self.stride..][..len])
            }
            Operand::Register(index) => {
                Varying(&self.above[(index - self.target) * self.stride - len..][..len])
            }
        }
    }
}

#[inline(always)]
fn execute<S: Simd>(simd: S, operation: &Operation, sources: &Sources<'_>, out: &mut [f64]) {
    /// Makes a loop of its own for each mix of uniform and varying operands.
    macro_rules! lanewise {
        ($($operand:ident),* => $body:expr) => { lanewise!(@split [$($operand)*] [$($operand)*] $body) };
        (@split [$next:ident $($rest:ident)*] $all:tt $body:expr) => {
            match sources.read(*$next) {
                Uniform($next) => lanewise!(@split [$($rest)*] $all $body),
                Varying($next) => lanewise!(@split [$($rest)*] $all $body),
            }
        };
        (@split [] [$($operand:ident)*] $body:expr) => {
            simd.vectorize(#[inline(always)] move || {
                $(let $operand = $operand.cut(out.len());)*
                fill::<S>(out, #[inline(always)] |start| {
                    $(let $operand = $operand.vector(simd, start);)*
                    $body
                })
            })
        };
    }
    match operation {
        Operation::Binary(Binary::Add, a, b) => lanewise!(a, b => a + b),
        Operation::Binary(Binary::Sub, a, b) => lanewise!(a, b => a - b),
        Operation::Binary(Binary::Mul, a, b) => lanewise!(a, b => a * b),
        Operation::Binary(Binary::Div, a, b) => lanewise!(a, b => a / b),
        // The second choice lets a NaN on the right come through; one on the left does by itself.
        Operation::Binary(Binary::Min, a, b) => {
            lanewise!(a, b => b.simd_eq(b).select(b.simd_lt(a).select(b, a), b))
        }
        Operation::Binary(Binary::Max, a, b) => {
            lanewise!(a, b => b.simd_eq(b).select(a.simd_lt(b).select(b, a), b))
        }
        Operation::MulAdd(a, b, c) => lanewise!(a, b, c => a * b + c),
        Operation::Binary(Binary::Call(Function::Less), a, b) => {
            lanewise!(a, b => truth::<S>(a.simd_lt(b), a, b))
        }
        Operation::Binary(Binary::Call(Function::LessOrEqual), a, b) => {
            lanewise!(a, b => truth::<S>(a.simd_le(b), a, b))
        }
        Operation::Binary(Binary::Call(Function::Equal), a, b) => {
            lanewise!(a, b => truth::<S>(a.simd_eq(b), a, b))
        }
        Operation::Select(test, a, b) => {
            lanewise!(test, a, b => test.simd_eq(test).select(test.simd_eq(0.0).select(b, a), test))
        }
        Operation::Interpolate(x, table) => {
            copy(sources.read(*x), out);
            out.iter_mut()
                .for_each(|value| *value = interpolate(*value, table, sources.row));
        }
        Operation::Unary(Function::Sqrt, a) => lanewise!(a => a.sqrt()),
        Operation::Unary(Function::Abs, a) => lanewise!(a => a.abs()),
        Operation::Unary(Function::Exp, a) => lanewise!(a => lanes::exp::<S>(a)),
        Operation::Unary(Function::Logistic, a) => lanewise!(a => {
            let (small, one) = (lanes::exp::<S>(-a.abs()), S::f64s::splat(simd, 1.0));
            a.simd_lt(S::f64s::splat(simd, 0.0)).select(small, one) / (small + one)
        }),
        Operation::Unary(function, a) => apply(*function, sources.read(*a), out),
        Operation::Binary(Binary::Pow, a, b) => raise(sources.read(*a), sources.read(*b), out),
        Operation::Binary(binary, a, b) => {
            let (a, b) = (sources.read(*a), sources.read(*b));
            (out.iter_mut().enumerate())
                .for_each(|(i, value)| *value = binary.apply(a.at(i), b.at(i)));
        }
        Operation::Copy(a) => copy(sources.read(*a), out),
        Operation::Linear(start, terms) => {
            copy(sources.read(*start), out);
            simd.vectorize(
                #[inline(always)]
                || {
                    for (coefficient, state) in terms {
                        let coefficient = f64::from_bits(*coefficient);
                        for (sum, x) in out.iter_mut().zip(sources.states.coordinate(*state)) {
                            *sum += x * coefficient;
                        }
                    }
                },
            );
        }
    }
}

/// Stores `vector(start)` at each `start` of `out`, which is at least a vector long.
#[inline(always)]
fn fill<S: Simd>(out: &mut [f64], vector: impl Fn(usize) -> S::f64s) {
    let (len, width) = (out.len(), S::f64s::LEN);
    assert!(len >= width);
    let mut start = 0;
    while start < len - width {
        vector(start).store_slice(&mut out[start..][..width]);
        start += width;
    }
    // The last vector overlaps the one before it, which spares a scalar remainder.
    vector(len - width).store_slice(&mut out[len - width..]);
}

/// One number or a column of them.
trait Column: Copy {
    /// Tells the compiler the length, which takes the bounds checks out of the loop.
    fn cut(self, len: usize) -> Self;
    fn vector<S: Simd>(self, simd: S, start: usize) -> S::f64s;
}

impl Column for f64 {
    #[inline(always)]
    fn cut(self, _: usize) -> Self {
        self
    }

    #[inline(always)]
    fn vector<S: Simd>(self, simd: S, _: usize) -> S::f64s {
        S::f64s::splat(simd, self)
    }
}

impl Column for &[f64] {
    #[inline(always)]
    fn cut(self, len: usize) -> Self {
        &self[..len]
    }

    #[inline(always)]
    fn vector<S: Simd>(self, simd: S, start: usize) -> S::f64s {
        S::f64s::from_slice(simd, &self[start..][..S::f64s::LEN])
    }
}

#[inline(never)]
fn copy(values: Values<'_>, out: &mut [f64]) {
    match values {
        Uniform(value) => out.fill(value),
        Varying(column) => out.copy_from_slice(column),
    }
}

/// 1 or 0, and NaN where either side of the comparison is.
#[inline(always)]
fn truth<S: Simd>(holds: S::mask64s, a: S::f64s, b: S::f64s) -> S::f64s {
    let simd = a.token();
    let number = holds.select(S::f64s::splat(simd, 1.0), S::f64s::splat(simd, 0.0));
    (a.simd_eq(a) & b.simd_eq(b)).select(number, S::f64s::splat(simd, f64::NAN))
}

#[inline(never)]
fn apply(function: Function, argument: Values<'_>, values: &mut [f64]) {
    copy(argument, values);
    match function {
        Function::Log => simd::ln(values),
        Function::Sin => simd::sin(values),
        Function::Cos => simd::cos(values),
        Function::Tanh => simd::tanh(values),
        _ => values
            .iter_mut()
            .for_each(|value| *value = unary(function, *value)),
    }
}

#[inline(never)]
fn raise(a: Values<'_>, b: Values<'_>, out: &mut [f64]) {
    copy(a, out);
    simd::ln(out);
    out.iter_mut()
        .enumerate()
        .for_each(|(i, value)| *value *= b.at(i));
    simd::exp(out);
    // exp(b·ln a) loses |b·ln a| units in the last place, so it serves only near 1.
    for (i, value) in out.iter_mut().enumerate() {
        if !(0.01..100.0).contains(value) {
            *value = power(a.at(i), b.at(i));
        }
    }
}
