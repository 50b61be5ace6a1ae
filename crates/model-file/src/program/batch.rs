//! Runs instructions over columns of numbers, with the widest vectors that the processor has.

use formula::{Function, power};
use numerics::simd::{self, lanes, prelude::*};
use state_space::States;
use state_space::Values::{self, Uniform, Varying};

use super::operation::{Binary, Instruction, Operand, Operation, unary};

/// States taken at a time, so that one instruction's result is still in cache for the next.
const BLOCK: usize = 512;

/// `registers` has a column of the batch's length for each register.
pub(super) fn run(
    instructions: &[Instruction],
    row: &[f64],
    states: States<'_>,
    registers: &mut [f64],
) {
    numerics::dispatch!(simd => run_blocks(simd, instructions, row, states, registers));
}

#[inline(always)]
fn run_blocks<S: Simd>(
    simd: S,
    instructions: &[Instruction],
    row: &[f64],
    states: States<'_>,
    registers: &mut [f64],
) {
    let stride = states.len();
    let mut start = 0;
    while start < stride {
        let len = BLOCK.min(stride - start);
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
    macro_rules! lanewise {
        ($($operand:ident),* => $body:expr) => {{
            $(let $operand = sources.read(*$operand);)*
            fill(simd, out, #[inline(always)] |at| {
                $(let $operand = load(simd, $operand, at);)*
                $body
            })
        }};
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
            for (coefficient, state) in terms {
                let coefficient = coefficient.uniform(sources.row);
                for (sum, x) in out.iter_mut().zip(sources.states.coordinate(*state)) {
                    *sum += x * coefficient;
                }
            }
        }
    }
}

/// The lanes of a column that make up one vector.
#[derive(Clone, Copy)]
enum Lanes {
    From(usize),
    /// The whole of a column shorter than a vector.
    Padded,
}

#[inline(always)]
fn fill<S: Simd>(_: S, out: &mut [f64], vector: impl Fn(Lanes) -> S::f64s) {
    let (len, width) = (out.len(), S::f64s::LEN);
    let Some(last) = len.checked_sub(width) else {
        return out.copy_from_slice(&vector(Lanes::Padded).as_slice()[..len]);
    };
    let mut start = 0;
    while start < last {
        vector(Lanes::From(start)).store_slice(&mut out[start..start + width]);
        start += width;
    }
    // The last vector overlaps the one before it, which spares a scalar remainder.
    vector(Lanes::From(last)).store_slice(&mut out[last..]);
}

#[inline(always)]
fn load<S: Simd>(simd: S, values: Values<'_>, lanes: Lanes) -> S::f64s {
    match (values, lanes) {
        (Uniform(value), _) => S::f64s::splat(simd, value),
        (Varying(column), Lanes::From(start)) => {
            S::f64s::from_slice(simd, &column[start..start + S::f64s::LEN])
        }
        (Varying(column), Lanes::Padded) => S::f64s::from_fn(
            simd,
            #[inline(always)]
            |lane| column.get(lane).copied().unwrap_or(1.0),
        ),
    }
}

fn copy(values: Values<'_>, out: &mut [f64]) {
    match values {
        Uniform(value) => out.fill(value),
        Varying(column) => out.copy_from_slice(column),
    }
}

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
