//! Picks the operations that some outputs need, fuses them, and gives them registers.

use std::collections::BTreeMap;

use super::Program;
use super::operation::{Binary, Instruction, Operand, Operation};

struct Needed {
    operation: Operation,
    uses: usize,
}

/// In `graph` and `outputs`, a register is the index of an earlier operation of `graph`.
pub(super) fn schedule(graph: &[Operation], outputs: &[Operand]) -> Program {
    let mut needed = reachable(graph, outputs);
    fuse_products(&mut needed);

    let mut program = Program::default();
    let mut assigned = BTreeMap::new();
    let mut free = Vec::new();
    for (
        index,
        Needed {
            mut operation,
            uses,
        },
    ) in needed
    {
        // Chosen before the operands are released, so that a target is never also a source.
        let target = free.pop().unwrap_or_else(|| program.new_register());
        for operand in operation.operands_mut() {
            if let Operand::Register(source) = operand
                && let Some((register, uses_left)) = assigned.get_mut(source)
            {
                *source = *register;
                *uses_left -= 1;
                free.extend((*uses_left == 0).then_some(*register));
            }
        }
        assigned.insert(index, (target, uses));
        program.instructions.push(Instruction { operation, target });
    }
    for &output in outputs {
        let place = match output {
            Operand::Register(index) => Operand::Register(assigned[&index].0),
            Operand::State(_) => {
                let target = free.pop().unwrap_or_else(|| program.new_register());
                program.instructions.push(Instruction {
                    operation: Operation::Copy(output),
                    target,
                });
                Operand::Register(target)
            }
            uniform => uniform,
        };
        program.outputs.push(place);
    }
    program
}

fn reachable(graph: &[Operation], outputs: &[Operand]) -> BTreeMap<usize, Needed> {
    let mut needed = BTreeMap::new();
    let mut pending = outputs.to_vec();
    while let Some(operand) = pending.pop() {
        if let Operand::Register(index) = operand {
            let first_use = || {
                let mut operation = graph[index].clone();
                pending.extend(operation.operands_mut().map(|operand| *operand));
                Needed { operation, uses: 0 }
            };
            needed.entry(index).or_insert_with(first_use).uses += 1;
        }
    }
    needed
}

/// Merges each product that only one sum uses into that sum, which saves a pass over the batch.
fn fuse_products(needed: &mut BTreeMap<usize, Needed>) {
    for index in needed.keys().copied().collect::<Vec<_>>() {
        let Needed {
            operation: Operation::Binary(Binary::Add, left, right),
            uses,
        } = needed[&index]
        else {
            continue;
        };
        for (product, addend) in [(right, left), (left, right)] {
            if let Operand::Register(source) = product
                && let Needed {
                    operation: Operation::Binary(Binary::Mul, a, b),
                    uses: 1,
                } = needed[&source]
            {
                let (a, b) = if b.is_uniform() { (b, a) } else { (a, b) };
                needed.remove(&source);
                needed.insert(
                    index,
                    Needed {
                        operation: Operation::MulAdd(a, b, addend),
                        uses,
                    },
                );
                break;
            }
        }
    }
}
