//! The checks that need the parameters' values, but no data.

use state_space::{Arguments, Form, Law, Row, States, factor_semidefinite};

use crate::compile::CompiledStage;
use crate::document::{Document, WrittenEntry};
use crate::error::{Checked, ErrorKind, Fault};
use crate::program::Program;

/// `constants` has, for each entry, the value of each argument that depends only on parameters.
pub(crate) fn check_stage(
    document: &Document,
    entries: &[WrittenEntry],
    constants: &[Vec<Option<f64>>],
    stage: &CompiledStage,
) -> Checked<()> {
    let mut probes = None;
    for ((entry, constants), compiled) in entries.iter().zip(constants).zip(&stage.entries) {
        if let Some(position) = constants
            .iter()
            .position(|value| value.is_some_and(|value| !value.is_finite()))
        {
            return Err((ErrorKind::Undefined.at(&entry.arguments[position].span))
                .help("look for a division by zero, an overflow, or a root or logarithm of a negative number"));
        }
        match entry.form {
            Form::Draw(law) => check_law(law, entry, constants)?,
            Form::JointNormal => {
                for probe in probes
                    .get_or_insert_with(|| [1, 2, 3].map(|seed| Probe::new(document, stage, seed)))
                {
                    probe.check_symmetry(entry, &compiled.arguments)?;
                }
                check_semidefinite(entry, &constants[entry.targets.len()..])?;
            }
            _ => {}
        }
    }
    Ok(())
}

fn check_law(law: Law, entry: &WrittenEntry, constants: &[Option<f64>]) -> Checked<()> {
    let fault = |kind, position: usize| {
        let kind = match kind {
            state_space::ErrorKind::BadArgument {
                argument,
                expected,
                value,
            } => ErrorKind::BadArgument {
                argument: if entry.is_path { "diffusion" } else { argument },
                expected,
                value,
            },
            other => ErrorKind::Layout(other.into()),
        };
        kind.at(&entry.arguments[position].span)
    };
    for (position, value) in constants.iter().enumerate() {
        if let Some(value) = value {
            law.check_argument(position, *value)
                .map_err(|kind| fault(kind, position))?;
        }
    }
    // What is left to check relates the last argument to the first.
    match constants.iter().copied().collect::<Option<Vec<_>>>() {
        Some(all) => law
            .with(&all)
            .map(drop)
            .map_err(|kind| fault(kind, all.len() - 1)),
        None => Ok(()),
    }
}

/// Checks the variances that are known, and then the largest block of known entries found greedily.
fn check_semidefinite(entry: &WrittenEntry, covariance: &[Option<f64>]) -> Checked<()> {
    let n = entry.targets.len();
    let cells = &entry.arguments[n..];
    let mut block: Vec<usize> = Vec::new();
    for i in 0..n {
        let Some(value) = covariance[i * n + i] else {
            continue;
        };
        if value < 0.0 {
            let (argument, expected) = ("variance", "zero or more");
            return Err(ErrorKind::BadArgument {
                argument,
                expected,
                value,
            }
            .at(&cells[i * n + i].span));
        }
        if block
            .iter()
            .all(|&j| covariance[i * n + j].and(covariance[j * n + i]).is_some())
        {
            block.push(i);
        }
    }
    let matrix: Vec<_> = block
        .iter()
        .flat_map(|i| block.iter().filter_map(move |j| covariance[i * n + j]))
        .collect();
    match factor_semidefinite(&matrix, &mut vec![0.0; matrix.len()], &mut block) {
        Some(_) => Ok(()),
        None => Err(Fault::from(ErrorKind::NotSemidefinite)
            .at(&(cells[0].span.start..cells[n * n - 1].span.end))
            .help(
                "some combination has a negative variance; the diagonal holds variances, not sds",
            )),
    }
}

/// A state and a row with nothing special about them. Formulas that differ there are not the same.
struct Probe {
    state: Vec<f64>,
    slots: Vec<f64>,
    values: Arguments,
}

impl Probe {
    fn new(document: &Document, stage: &CompiledStage, seed: usize) -> Self {
        // Multiples of the golden ratio spread evenly over (0, 1) and never repeat.
        let mut numbers = (1000 * seed..).map(|i| (i as f64 * 0.618_033_988_749_895).fract());
        let state = numbers.by_ref().take(document.states.len()).collect();
        let rest: Vec<_> = numbers.take(2 + document.inputs.len()).collect();
        let row = Row::new(1 + seed, &[])
            .with_time(1.0 + rest[0], rest[1])
            .with_inputs(&rest[2..]);
        let mut slots = Vec::new();
        stage.by_row.run(&row, &mut slots);
        Self {
            state,
            slots,
            values: Arguments::default(),
        }
    }

    fn check_symmetry(&mut self, entry: &WrittenEntry, program: &Program) -> Checked<()> {
        const ROUNDING: f64 = 1e-10;
        program.run(&self.slots, States::single(&self.state), &mut self.values);
        let n = entry.targets.len();
        let cell = |i: usize, j: usize| self.values.get(n + i * n + j).at(0);
        for (i, j) in (0..n).flat_map(|i| (0..i).map(move |j| (i, j))) {
            let scale = (cell(i, i).abs().sqrt() * cell(j, j).abs().sqrt()).max(cell(i, j).abs());
            if (cell(i, j) - cell(j, i)).abs() > ROUNDING * scale {
                let kind = ErrorKind::NotSymmetric {
                    row: i + 1,
                    column: j + 1,
                };
                return Err(kind.at(&entry.arguments[n + i * n + j].span));
            }
        }
        Ok(())
    }
}
