//! Turns a stage's formulas into programs, at given values of the parameters.

use crate::Parameter;
use crate::analysis::EntryFormulas;
use crate::check::check_stage;
use crate::document::{Document, WrittenEntry};
use crate::error::Checked;
use crate::program::{Graph, Program, RowProgram};

#[derive(Clone, Debug)]
pub(crate) struct CompiledEntry {
    pub arguments: Program,
    pub switches: Program,
    /// The weights of its signals that are not plainly zero, one signal after another.
    pub weights: Program,
}

#[derive(Clone, Debug)]
pub(crate) struct CompiledStage {
    pub by_row: RowProgram,
    pub entries: Vec<CompiledEntry>,
}

pub(crate) fn compile_stage(
    document: &Document,
    parameters: &[Parameter],
    written: &[WrittenEntry],
    formulas: &[EntryFormulas],
) -> Checked<CompiledStage> {
    let mut graph = Graph::new(&document.scope, parameters);
    let mut constants = Vec::new();
    let mut entries = Vec::new();
    for (written, formulas) in written.iter().zip(formulas) {
        let mut arguments: Vec<_> = formulas
            .arguments
            .iter()
            .map(|expr| graph.lower(expr))
            .collect();
        constants.push(
            arguments
                .iter()
                .map(|operand| operand.as_number())
                .collect(),
        );
        if written.is_path {
            arguments = graph.increment(arguments[0], arguments[1]).into();
        }
        let switches: Vec<_> = formulas
            .switches
            .iter()
            .map(|expr| graph.lower(expr))
            .collect();
        let weights = formulas
            .signals
            .iter()
            .flatten()
            .flat_map(|signal| signal.values());
        let weights: Vec<_> = weights.map(|expr| graph.lower(expr)).collect();
        entries.push(CompiledEntry {
            weights: graph.program(&weights),
            arguments: graph.program(&arguments),
            switches: graph.program(&switches),
        });
    }
    let stage = CompiledStage {
        by_row: graph.into_row_program(),
        entries,
    };
    check_stage(document, written, &constants, &stage)?;
    Ok(stage)
}
