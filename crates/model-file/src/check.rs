//! The checks that need the parameters' values, but no data.

use formula::Expr;
use state_space::{Arguments, Form, Law, Row, Shape, States, factor_semidefinite};

use crate::compile::CompiledStage;
use crate::document::{Document, WrittenEntry};
use crate::error::{Checked, ErrorKind, Fault};
use crate::program::{Graph, Program};
use crate::source::Span;

/// How far rounding may have moved weights from a sum of 1.
const WEIGHT_SLACK: f64 = 1e-9;

/// What some formulas must satisfy, which the entries made of them no longer show.
#[derive(Clone, Debug)]
pub(crate) struct Check {
    pub requirement: Requirement,
    pub formulas: Vec<Expr>,
    pub span: Span,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Requirement {
    SumToOne(&'static str),
    Ascend(&'static str),
    Sd,
    Period,
    Damping,
}

impl Check {
    /// Checks the formulas that depend on parameters alone.
    pub(crate) fn run(&self, graph: &mut Graph<'_>) -> Checked<()> {
        let known: Vec<_> = self
            .formulas
            .iter()
            .map(|formula| graph.constant(formula))
            .collect();
        let values: Vec<f64> = known.iter().copied().flatten().collect();
        let each = |argument, expected, holds: fn(f64) -> bool| {
            let value = values.iter().copied().find(|&value| !holds(value))?;
            Some(ErrorKind::BadArgument {
                argument,
                expected,
                value,
            })
        };
        let fault = match self.requirement {
            Requirement::Sd => each("sd", "finite and not negative", |sd| {
                (0.0..f64::INFINITY).contains(&sd)
            }),
            Requirement::Period => each("period", "finite and positive", |period| {
                period.is_finite() && period > 0.0
            }),
            Requirement::Damping => each("damping", "between 0 and 1", |damping| {
                (0.0..=1.0).contains(&damping)
            }),
            Requirement::Ascend(what) => (values.windows(2))
                .find(|pair| {
                    pair[0]
                        .partial_cmp(&pair[1])
                        .is_none_or(|order| order.is_ge())
                })
                .map(|pair| ErrorKind::NotAscending {
                    what,
                    earlier: pair[0],
                    later: pair[1],
                }),
            Requirement::SumToOne(what) => {
                let sum: f64 = values.iter().sum();
                let is_short = sum < 1.0 - WEIGHT_SLACK && values.len() == known.len();
                // Twelve digits hide the rounding of a sum such as 0.7 + 0.2.
                let shown = (sum * 1e12).round() / 1e12;
                each("probability", "between 0 and 1", |p| {
                    (p - 0.5).abs() <= 0.5 + WEIGHT_SLACK
                })
                .or((is_short || sum > 1.0 + WEIGHT_SLACK)
                    .then_some(ErrorKind::BadSum { what, sum: shown }))
            }
        };
        fault.map_or(Ok(()), |kind| Err(kind.at(&self.span)))
    }
}

/// `constants` has, for each entry, the value of each argument that depends only on parameters.
pub(crate) fn check_stage(
    document: &Document,
    entries: &[WrittenEntry],
    constants: &[Vec<Option<f64>>],
    stage: &CompiledStage,
) -> Checked<()> {
    let mut probes = None;
    for ((entry, constants), compiled) in entries.iter().zip(constants).zip(&stage.entries) {
        // A limit may be infinite.
        let is_undefined = |position: usize, value: f64| {
            !value.is_finite()
                && entry
                    .law()
                    .is_none_or(|law| law.check_argument(position, value).is_err())
        };
        if entry.is_stationary {
            continue;
        }
        if let Some(position) =
            (0..constants.len()).find(|&k| constants[k].is_some_and(|value| is_undefined(k, value)))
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

pub(crate) fn check_law(law: Law, entry: &WrittenEntry, constants: &[Option<f64>]) -> Checked<()> {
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
    // What is left to check relates the last argument of a law, or of one inside it, to the others.
    for (part, first) in law.parts().into_iter().chain(law.shape().map(|_| (law, 0))) {
        let own = &constants[first..][..part.argument_names().len()];
        if let Some(all) = own.iter().copied().collect::<Option<Vec<_>>>() {
            part.check_arguments(&all)
                .map_err(|kind| fault(kind, first + all.len() - 1))?;
        }
    }
    // A law of no width inside another has no density to weigh.
    let is_point = |&(part, first): &(Law, usize)| {
        part.scale()
            .is_some_and(|scale| constants[first + scale] == Some(0.0))
    };
    let is_weighted = !matches!(law.shape(), None | Some(Shape::Censored(_)));
    match law
        .parts()
        .into_iter()
        .filter(|_| is_weighted)
        .find(is_point)
    {
        Some((part, first)) => {
            let kind = ErrorKind::BadArgument {
                argument: "width of a law inside another",
                expected: "positive",
                value: 0.0,
            };
            Err(kind.at(&entry.arguments[first + part.scale().unwrap_or(0)].span))
        }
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
