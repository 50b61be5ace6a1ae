//! Works out from an entry's formulas what the layout says about it.
//!
//! Fixed parameters count as their exact values and free ones as unknowns, so that a method chosen
//! for a model still applies while the model is fitted.

mod dependence;
mod switches;

use std::collections::BTreeSet;

use formula::{Expr, Interval};
use state_space::{Entry, Form, Layout, Stage};

use crate::document::{Document, Meaning, WrittenEntry};
use crate::error::{Checked, ErrorKind};
use crate::turns::Markers;
use crate::{Parameter, Variable};
use switches::Switches;

/// The formulas to compile for one entry.
#[derive(Debug)]
pub(crate) struct EntryFormulas {
    pub arguments: Vec<Expr>,
    pub switches: Vec<Expr>,
}

#[derive(Debug)]
pub(crate) struct Analysis {
    pub layout: Layout,
    pub stages: [Vec<EntryFormulas>; 3],
    pub markers: Markers,
}

pub(crate) fn analyse(document: &Document, parameters: &[Parameter]) -> Checked<Analysis> {
    let mut analyser = Analyser {
        document,
        parameters,
        visits_left: switches::MAX_VISITS,
        spare_steps: dependence::SPARE_STEPS,
    };
    let (mut entries, mut stages): ([Vec<_>; 3], [Vec<_>; 3]) = Default::default();
    for (stage, written) in document.stages.iter().enumerate() {
        for written in written {
            let (entry, formulas) = analyser
                .entry(written)
                .map_err(|fault| fault.at(&written.span))?;
            entries[stage].push(entry);
            stages[stage].push(formulas);
        }
    }
    let Document {
        states,
        observations,
        inputs,
        ..
    } = document;
    let layout = Layout::new(
        states.clone(),
        observations.clone(),
        inputs.clone(),
        entries,
    );
    let (layout, mut markers) = (layout.map_err(ErrorKind::Layout)?, Markers::default());
    if layout.is_diffusion() {
        let entries = stages[Stage::Transition as usize].iter();
        for argument in entries.flat_map(|entry: &EntryFormulas| &entry.arguments) {
            markers.add(argument, false, &document.scope);
        }
    }
    Ok(Analysis {
        layout,
        stages,
        markers,
    })
}

struct Analyser<'a> {
    document: &'a Document,
    parameters: &'a [Parameter],
    visits_left: usize,
    spare_steps: usize,
}

impl Analyser<'_> {
    fn entry(&mut self, written: &WrittenEntry) -> Checked<(Entry, EntryFormulas)> {
        let (document, parameters) = (self.document, self.parameters);
        let fixed_value = |name: &str| match document.scope[name] {
            Meaning::Parameter(index) if !parameters[index].is_free() => {
                Some(parameters[index].exact.clone().into())
            }
            _ => None,
        };
        let arguments: Vec<_> = (written.arguments.iter())
            .map(|argument| self.reduced(argument.expr.substitute_with(&fixed_value)))
            .collect();

        let mut switches = Switches::default();
        for argument in &arguments {
            self.find_switches(argument, false, &mut switches)?;
        }
        if let Form::Draw(law) = written.form {
            self.find_law_edges(law, &arguments, &mut switches)?;
        }

        let mut inputs = BTreeSet::new();
        let mut varies_by_row = vec![written.is_path; arguments.len()];
        for (argument, varies) in arguments.iter().zip(&mut varies_by_row) {
            for name in argument.names() {
                match self.document.scope[name] {
                    Meaning::Parameter(_) | Meaning::Variable(Variable::State(_)) => continue,
                    Meaning::Variable(Variable::Input(input)) => drop(inputs.insert(input)),
                    Meaning::Variable(_) => {}
                }
                *varies = true;
            }
        }
        let dependence: Vec<_> = arguments
            .iter()
            .map(|argument| self.plain_dependence(argument))
            .collect();
        let entry = Entry::new(written.form, written.targets.clone())
            .with_dependence(dependence)
            .with_row_variation(varies_by_row)
            .with_inputs(Vec::from_iter(inputs))
            .with_switches(switches.functions.len(), switches.has_kinks)
            .with_only_polar_kinks(switches.has_kinks && !switches.has_other_kinks);
        let entry = if written.is_path {
            entry.with_increments()
        } else {
            entry
        };
        Ok((
            entry,
            EntryFormulas {
                arguments,
                switches: switches.functions,
            },
        ))
    }

    fn is_state(&self, name: &str) -> bool {
        matches!(
            self.document.scope[name],
            Meaning::Variable(Variable::State(_))
        )
    }

    fn uses_state(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Name(name) => self.is_state(name),
            _ => expr.children().any(|child| self.uses_state(child)),
        }
    }

    fn interval_of(&self, name: &str) -> Interval {
        match self.document.scope[name] {
            Meaning::Parameter(index) => self.parameters[index].interval(),
            Meaning::Variable(Variable::Index | Variable::Step) => {
                Interval::new(0.0, f64::INFINITY)
            }
            Meaning::Variable(_) => Interval::ALL,
        }
    }
}

/// The number of nodes.
fn size(expr: &Expr) -> usize {
    1 + expr.children().map(size).sum::<usize>()
}
