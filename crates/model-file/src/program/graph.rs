//! Lowers formulas to operations, each done once and as early as it can be: when the model is
//! compiled, once a row, or for each state.

use std::collections::HashMap;

use formula::{Expr, Function};

use super::operation::{Binary, Instruction, Operand, Operation};
use super::{Program, RowProgram};
use crate::document::{Meaning, OBSERVED, Scope};
use crate::{Parameter, Variable};

/// Whole powers up to this one become products.
const MAX_PRODUCT_POWER: f64 = 16.0;
/// So many terms of the form number × state in a row become one instruction.
const MIN_LINEAR_TERMS: usize = 3;

/// The operations of one stage. Here a register is an index into `by_state`.
pub(crate) struct Graph<'a> {
    scope: &'a Scope,
    parameters: &'a [Parameter],
    by_row: RowProgram,
    by_state: Vec<Operation>,
    known: HashMap<Operation, Operand>,
}

/// A product not yet carried out: a uniform coefficient and the factor that depends on the state.
#[derive(Clone, Copy)]
struct Term {
    coefficient: Operand,
    factor: Option<Operand>,
}

impl<'a> Graph<'a> {
    pub(crate) fn new(scope: &'a Scope, parameters: &'a [Parameter]) -> Self {
        Self {
            scope,
            parameters,
            by_row: RowProgram::default(),
            by_state: Vec::new(),
            known: HashMap::new(),
        }
    }

    pub(crate) fn program(&self, outputs: &[Operand]) -> Program {
        super::schedule::schedule(&self.by_state, outputs)
    }

    pub(crate) fn into_row_program(self) -> RowProgram {
        self.by_row
    }

    /// The value of a formula of parameters alone.
    pub(crate) fn constant(&mut self, expr: &Expr) -> Option<f64> {
        self.lower(expr).as_number()
    }

    /// The mean and sd of a path's increment.
    pub(crate) fn increment(&mut self, drift: Operand, diffusion: Operand) -> [Operand; 2] {
        let dt = self.variable(Variable::Step);
        let root = self.operation(Operation::Unary(Function::Sqrt, dt));
        [
            self.binary(Binary::Mul, dt, drift),
            self.binary(Binary::Mul, root, diffusion),
        ]
    }

    pub(crate) fn lower(&mut self, expr: &Expr) -> Operand {
        match expr {
            Expr::Number(value) => Operand::number(value.to_f64().value()),
            Expr::Pi => Operand::number(std::f64::consts::PI),
            // A stray `observed` is refused, but a check may meet it first.
            Expr::Name(name) if name == OBSERVED => self.variable(Variable::Reading(usize::MAX)),
            Expr::Name(name) => match self.scope[name] {
                Meaning::Parameter(index) => Operand::number(self.parameters[index].value),
                Meaning::Variable(variable) => self.variable(variable),
                Meaning::Infinity => Operand::number(f64::INFINITY),
                Meaning::Definition(_) => Operand::number(f64::NAN),
            },
            Expr::Neg(_) | Expr::Product(_) | Expr::Div(..) => {
                let term = self.term(expr);
                self.multiply_out(term)
            }
            Expr::Sum(terms) => self.sum(terms),
            Expr::Pow(base, exponent) => {
                let (base, exponent) = (self.lower(base), self.lower(exponent));
                self.power(base, exponent)
            }
            Expr::Call(function, arguments) => {
                let arguments: Vec<_> = arguments
                    .iter()
                    .map(|argument| self.lower(argument))
                    .collect();
                match (function, arguments.as_slice()) {
                    (Function::If, &[condition, a, b]) => match condition.as_number() {
                        Some(0.0) => b,
                        Some(value) => {
                            if value.is_nan() {
                                condition
                            } else {
                                a
                            }
                        }
                        None => self.operation(Operation::Select(condition, a, b)),
                    },
                    (Function::Interp, [x, table @ ..]) => {
                        self.operation(Operation::Interpolate(*x, table.into()))
                    }
                    (Function::Min, &[a, b]) => self.binary(Binary::Min, a, b),
                    (Function::Max, &[a, b]) => self.binary(Binary::Max, a, b),
                    (Function::Clamp, &[x, low, high]) => {
                        let raised = self.binary(Binary::Max, x, low);
                        self.binary(Binary::Min, raised, high)
                    }
                    (_, &[a, b]) => self.binary(Binary::Call(*function), a, b),
                    _ => self.operation(Operation::Unary(*function, arguments[0])),
                }
            }
        }
    }

    fn variable(&mut self, variable: Variable) -> Operand {
        match variable {
            Variable::State(index) => Operand::State(index),
            _ => Operand::Row(self.by_row.slot_of(variable)),
        }
    }

    /// Adds in the order written: regrouping could undo a cancellation that the brackets protect.
    fn sum(&mut self, terms: &[Expr]) -> Operand {
        let terms: Vec<_> = terms.iter().map(|term| self.term(term)).collect();
        let linear = |term: &Term| match (term.coefficient, term.factor) {
            (Operand::Number(bits), Some(Operand::State(index)))
                if !is_undefined(term.coefficient) =>
            {
                Some((bits, index))
            }
            _ => None,
        };
        let mut sum = None;
        for run in terms.chunk_by(|a, b| linear(a).is_some() && linear(b).is_some()) {
            if run.len() >= MIN_LINEAR_TERMS {
                let start = sum.unwrap_or(Operand::number(0.0));
                sum = Some(self.operation(Operation::Linear(
                    start,
                    run.iter().filter_map(linear).collect(),
                )));
                continue;
            }
            for &term in run {
                sum = Some(match (sum, term.factor) {
                    (None, _) => self.multiply_out(term),
                    (Some(sum), Some(factor)) if term.coefficient.as_number() == Some(-1.0) => {
                        self.binary(Binary::Sub, sum, factor)
                    }
                    (Some(sum), _) => {
                        let value = self.multiply_out(term);
                        self.binary(Binary::Add, sum, value)
                    }
                });
            }
        }
        sum.unwrap_or(Operand::number(0.0))
    }

    fn term(&mut self, expr: &Expr) -> Term {
        match expr {
            Expr::Neg(operand) => {
                let term = self.term(operand);
                self.times(term, Term::from(Operand::number(-1.0)))
            }
            Expr::Product(factors) => {
                factors
                    .iter()
                    .fold(Operand::number(1.0).into(), |product, factor| {
                        let factor = self.term(factor);
                        self.times(product, factor)
                    })
            }
            Expr::Div(top, bottom) => {
                let (top, bottom) = (self.term(top), self.lower(bottom));
                self.ratio(top, bottom)
            }
            _ => self.lower(expr).into(),
        }
    }

    fn times(&mut self, a: Term, b: Term) -> Term {
        let factor = match (a.factor, b.factor) {
            (Some(a), Some(b)) => Some(self.binary(Binary::Mul, a, b)),
            (a, b) => a.or(b),
        };
        Term {
            coefficient: self.binary(Binary::Mul, a.coefficient, b.coefficient),
            factor,
        }
    }

    fn ratio(&mut self, top: Term, bottom: Operand) -> Term {
        match top.factor {
            _ if bottom.is_uniform() => Term {
                coefficient: self.binary(Binary::Div, top.coefficient, bottom),
                ..top
            },
            Some(factor) => Term {
                factor: Some(self.binary(Binary::Div, factor, bottom)),
                ..top
            },
            None => self.binary(Binary::Div, top.coefficient, bottom).into(),
        }
    }

    fn multiply_out(&mut self, term: Term) -> Operand {
        match term.factor {
            None => term.coefficient,
            Some(_) if is_undefined(term.coefficient) => Operand::number(f64::NAN),
            Some(factor) => self.binary(Binary::Mul, term.coefficient, factor),
        }
    }

    fn power(&mut self, base: Operand, exponent: Operand) -> Operand {
        match exponent.as_number().filter(|_| base.as_number().is_none()) {
            Some(0.5) => self.operation(Operation::Unary(Function::Sqrt, base)),
            Some(n) if n.fract() == 0.0 && (1.0..=MAX_PRODUCT_POWER).contains(&n.abs()) => {
                let power = self.whole_power(base, n.abs() as u32);
                if n < 0.0 {
                    self.binary(Binary::Div, Operand::number(1.0), power)
                } else {
                    power
                }
            }
            _ => self.binary(Binary::Pow, base, exponent),
        }
    }

    fn whole_power(&mut self, base: Operand, exponent: u32) -> Operand {
        if exponent == 1 {
            return base;
        }
        let root = self.whole_power(base, exponent / 2);
        let square = self.binary(Binary::Mul, root, root);
        if exponent % 2 == 1 {
            self.binary(Binary::Mul, square, base)
        } else {
            square
        }
    }

    fn binary(&mut self, binary: Binary, a: Operand, b: Operand) -> Operand {
        match (binary, a.as_number(), b.as_number()) {
            (Binary::Mul, Some(1.0), _) => b,
            (Binary::Mul, _, Some(1.0)) => a,
            _ => self.operation(Operation::Binary(binary, a, b)),
        }
    }

    fn operation(&mut self, mut operation: Operation) -> Operand {
        let (mut is_known, mut is_uniform) = (true, !matches!(operation, Operation::Linear(..)));
        if let Operation::Interpolate(_, table) = &operation {
            is_known = table.iter().all(|operand| operand.as_number().is_some());
        }
        // A branch that is not taken may be undefined.
        let is_strict = !matches!(operation, Operation::Select(..));
        for operand in operation.operands_mut() {
            if is_strict && operand.as_number().is_some_and(f64::is_nan) {
                return *operand;
            }
            is_known &= operand.as_number().is_some();
            is_uniform &= operand.is_uniform();
        }
        if is_known && is_uniform {
            return Operand::number(operation.evaluate(&[], |_| f64::NAN, |_| f64::NAN));
        }
        *self.known.entry(operation).or_insert_with_key(|operation| {
            let operation = operation.clone();
            if is_uniform {
                let target = self.by_row.slot_count();
                self.by_row
                    .instructions
                    .push(Instruction { operation, target });
                Operand::Row(target)
            } else {
                self.by_state.push(operation);
                Operand::Register(self.by_state.len() - 1)
            }
        })
    }
}

impl From<Operand> for Term {
    fn from(operand: Operand) -> Self {
        match operand.is_uniform() {
            true => Self {
                coefficient: operand,
                factor: None,
            },
            false => Self {
                coefficient: Operand::number(1.0),
                factor: Some(operand),
            },
        }
    }
}

/// Whether a state multiplied by this gives no number, as in `x/0`.
fn is_undefined(coefficient: Operand) -> bool {
    coefficient
        .as_number()
        .is_some_and(|value| !value.is_finite())
}
