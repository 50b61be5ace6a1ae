//! Formulas as register programs, run on a batch of states, on one state, or on Taylor series.

mod batch;
mod enclose;
mod graph;
mod operation;
mod schedule;

use numerics::Taylor;
use state_space::{Arguments, Row, States};

pub(crate) use graph::Graph;
use operation::{Instruction, Operand};

use crate::Variable;

/// Computes the values that depend on the row but not on the state.
#[derive(Clone, Debug, Default)]
pub(crate) struct RowProgram {
    /// The variables in use, each with its slot.
    loads: Vec<(Variable, usize)>,
    instructions: Vec<Instruction>,
}

impl RowProgram {
    fn slot_count(&self) -> usize {
        self.loads.len() + self.instructions.len()
    }

    fn slot_of(&mut self, variable: Variable) -> usize {
        let position = self
            .loads
            .binary_search_by_key(&variable, |(loaded, _)| *loaded);
        let position = position.unwrap_or_else(|position| {
            self.loads.insert(position, (variable, self.slot_count()));
            position
        });
        self.loads[position].1
    }

    pub(crate) fn run(&self, row: &Row<'_>, slots: &mut Vec<f64>) {
        slots.resize(self.slot_count(), f64::NAN);
        for &(variable, slot) in &self.loads {
            slots[slot] = match variable {
                Variable::Index => row.index() as f64,
                Variable::Time => row.time(),
                Variable::Step => row.dt(),
                Variable::Input(index) => row.inputs().get(index).copied().unwrap_or(f64::NAN),
                Variable::Reading(index) => row
                    .observations()
                    .get(index)
                    .copied()
                    .flatten()
                    .unwrap_or(f64::NAN),
                Variable::LowLimit(index) => row.limits(index)[0],
                Variable::HighLimit(index) => row.limits(index)[1],
                Variable::State(_) => f64::NAN,
            };
        }
        for Instruction { operation, target } in &self.instructions {
            slots[*target] = operation.evaluate(slots, |_| f64::NAN, |_| f64::NAN);
        }
    }
}

/// Computes some functions of the state, given the slots of a [`RowProgram`].
#[derive(Clone, Debug, Default)]
pub(crate) struct Program {
    instructions: Vec<Instruction>,
    registers: usize,
    /// Each is uniform or a register.
    outputs: Vec<Operand>,
}

impl Program {
    /// A program whose outputs are these numbers.
    pub(crate) fn of_numbers(numbers: &[f64]) -> Self {
        let outputs = numbers.iter().copied().map(Operand::number).collect();
        Self {
            outputs,
            ..Self::default()
        }
    }

    /// The outputs of a program that does not use the state.
    pub(crate) fn uniform_outputs(&self, row: &[f64]) -> impl Iterator<Item = f64> {
        self.outputs.iter().map(|output| output.uniform(row))
    }

    fn new_register(&mut self) -> usize {
        self.registers += 1;
        self.registers - 1
    }

    pub(crate) fn run(&self, row: &[f64], states: States<'_>, out: &mut Arguments) {
        out.begin(self.outputs.len(), states.len());
        let registers = out.columns_mut(self.registers);
        if !registers.is_empty() {
            batch::run(&self.instructions, row, states, registers);
        }
        for (argument, output) in self.outputs.iter().enumerate() {
            match *output {
                Operand::Register(column) => out.set_column(argument, column),
                uniform => out.set_uniform(argument, uniform.uniform(row)),
            }
        }
    }

    pub(crate) fn expand<'s>(&self, row: &[f64], state: &[Taylor<'s>], out: &mut [Taylor<'s>]) {
        // Series borrow their space, so registers cannot be kept between calls: use the stack.
        match self.registers {
            0..=8 => self.expand_in(&mut [Taylor::default(); 8], row, state, out),
            9..=128 => self.expand_in(&mut [Taylor::default(); 128], row, state, out),
            count => self.expand_in(&mut vec![Taylor::default(); count], row, state, out),
        }
    }

    fn expand_in<'s>(
        &self,
        registers: &mut [Taylor<'s>],
        row: &[f64],
        state: &[Taylor<'s>],
        out: &mut [Taylor<'s>],
    ) {
        for Instruction { operation, target } in &self.instructions {
            registers[*target] =
                operation.evaluate(row, |index| state[index], |index| registers[index]);
        }
        for (series, output) in out.iter_mut().zip(&self.outputs) {
            *series = match *output {
                Operand::Register(index) => registers[index],
                uniform => uniform.uniform(row).into(),
            };
        }
    }
}
