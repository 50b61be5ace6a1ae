//! Works out from an entry's formulas what the layout says about it.
//!
//! Fixed parameters count as their exact values and free ones as unknowns, so that a method chosen
//! for a model still applies while the model is fitted.

mod dependence;
mod domains;
mod structure;
mod switches;

use std::collections::BTreeSet;
use std::sync::OnceLock;

use formula::{Expr, Interval};
use state_space::{Bounds, Dependence, Domain, Entry, Form, Layout, Shape, Stage};

use crate::blocks::AnalysedBlock;
use crate::document::{Document, Meaning, WrittenEntry};
use crate::error::{Checked, ErrorKind};
use crate::turns::Markers;
use crate::{Parameter, Variable};
use structure::Signal;
use switches::Switches;
pub(crate) use switches::whole_crossings;

/// The formulas to compile for one entry.
#[derive(Debug)]
pub(crate) struct EntryFormulas {
    pub arguments: Vec<Expr>,
    pub switches: Vec<Expr>,
    /// `None` if they are just the states that it reads.
    pub signals: Option<Vec<Signal>>,
}

#[derive(Debug)]
pub(crate) struct Analysis {
    pub layout: Layout,
    pub stages: [Vec<EntryFormulas>; 3],
    pub markers: Markers,
    /// Found when they are first asked for.
    pub blocks: OnceLock<Vec<AnalysedBlock>>,
}

pub(crate) fn analyse(document: &Document, parameters: &[Parameter]) -> Checked<Analysis> {
    let mut analyser = Analyser {
        document,
        parameters,
        visits_left: switches::MAX_VISITS,
        spare_steps: dependence::SPARE_STEPS,
        structure_steps: structure::STRUCTURE_STEPS,
        domains: vec![Domain::Real; document.states.len()],
    };
    analyser.find_domains()?;
    let (mut entries, mut stages): ([Vec<_>; 3], [Vec<_>; 3]) = Default::default();
    for (stage, written) in document.stages.iter().enumerate() {
        for written in written {
            let (entry, formulas) = analyser
                .entry(Stage::ALL[stage], written)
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
    )
    .and_then(|layout| {
        layout
            .with_hidden_states(document.hidden_states)
            .with_lags(document.lags.clone())
    });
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
        blocks: OnceLock::new(),
    })
}

struct Analyser<'a> {
    document: &'a Document,
    parameters: &'a [Parameter],
    visits_left: usize,
    spare_steps: usize,
    structure_steps: usize,
    domains: Vec<Domain>,
}

impl Analyser<'_> {
    /// Whether no term of a sum uses both a state and the row.
    fn is_only_shifted(&self, formula: &Expr) -> bool {
        if matches!(formula, Expr::Sum(_) | Expr::Neg(_)) {
            return formula.children().all(|term| self.is_only_shifted(term));
        }
        let is_state = |name: &str| match self.document.scope[name] {
            Meaning::Variable(variable) => Some(matches!(variable, Variable::State(_))),
            _ => None,
        };
        formula
            .names()
            .into_iter()
            .filter_map(is_state)
            .collect::<BTreeSet<_>>()
            .len()
            < 2
    }

    fn entry(&mut self, stage: Stage, written: &WrittenEntry) -> Checked<(Entry, EntryFormulas)> {
        let arguments: Vec<_> = (written.arguments.iter())
            .map(|argument| self.reduced(self.with_fixed_values(&argument.expr)))
            .collect();

        let mut switches = Switches::default();
        for argument in &arguments {
            self.find_switches(argument, false, &mut switches)?;
        }
        if let Form::Draw(law) = written.form {
            self.find_law_edges(law, &arguments, &mut switches)?;
        }

        // A stationary start lists no arguments, and they are all constant.
        let count = written.form.argument_count(written.targets.len());
        let (mut inputs, mut reads, mut uses_time) = (BTreeSet::new(), Vec::new(), false);
        let mut varies_by_row = vec![written.is_path; count];
        let mut dependence = vec![Dependence::Constant; count];
        for (position, argument) in arguments.iter().enumerate() {
            dependence[position] = self.plain_dependence(argument);
            for name in argument.names() {
                let Meaning::Variable(variable) = self.document.scope[name] else {
                    continue;
                };
                match variable {
                    Variable::State(state) => reads.push((position, state)),
                    Variable::Input(input) => drop(inputs.insert(input)),
                    _ => uses_time |= variable == Variable::Time,
                }
                varies_by_row[position] |= !matches!(variable, Variable::State(_));
            }
        }
        let states_read = reads
            .iter()
            .map(|&(_, state)| state)
            .collect::<BTreeSet<_>>()
            .len();
        let signals = (stage == Stage::Observation)
            .then(|| self.signals(&arguments, states_read))
            .flatten();
        let mut entry = Entry::new(written.form, written.targets.clone())
            .with_dependence(dependence)
            .with_row_variation(varies_by_row)
            .with_only_row_shifts(
                !written.is_path && arguments.iter().all(|it| self.is_only_shifted(it)),
            )
            .with_inputs(Vec::from_iter(inputs))
            .with_switches(switches.functions.len(), switches.has_kinks)
            .with_only_polar_kinks(switches.has_kinks && !switches.has_other_kinks)
            .with_states_read(reads)
            .with_time_use(uses_time)
            .with_signals(signals.as_ref().map_or(states_read, Vec::len))
            .with_reading_limits(self.reading_limits(written, &arguments));
        if let Some(couplings) = self.couplings(&arguments) {
            entry = entry.with_couplings(couplings);
        }
        if stage == Stage::Transition {
            entry = entry.with_domain(self.domains[written.targets[0]]);
        }
        if written.is_path {
            entry = entry.with_increments();
        }
        if written.takes_censored_readings {
            entry = entry.with_censored_readings();
        }
        let switches = switches.functions;
        Ok((
            entry,
            EntryFormulas {
                arguments,
                switches,
                signals,
            },
        ))
    }

    fn with_fixed_values(&self, expr: &Expr) -> Expr {
        expr.substitute_with(&|name| match self.document.scope[name] {
            Meaning::Parameter(index) if !self.parameters[index].is_free() => {
                Some(self.parameters[index].exact().into())
            }
            _ => None,
        })
    }

    /// The limits of a truncated or censored law, where they are plain numbers.
    fn reading_limits(&self, written: &WrittenEntry, arguments: &[Expr]) -> Bounds {
        let shape = written.law().and_then(|law| law.shape());
        let (Some(Shape::Truncated(_) | Shape::Censored(_)), [.., low, high]) = (shape, arguments)
        else {
            return Bounds::ALL;
        };
        let low = low.evaluate(&[]).unwrap_or(f64::NEG_INFINITY);
        Bounds::new(low, high.evaluate(&[]).unwrap_or(f64::INFINITY))
    }

    fn is_state(&self, name: &str) -> bool {
        self.document.state_number(name).is_some()
    }

    fn states_of(&self, expr: &Expr) -> Vec<usize> {
        expr.names()
            .into_iter()
            .filter_map(|name| self.document.state_number(name))
            .collect()
    }

    fn is_continuous_state(&self, name: &str) -> bool {
        (self.document.state_number(name)).is_some_and(|state| self.domains[state] == Domain::Real)
    }

    /// Only such a formula has kinks to find: a discrete state never lies between its values.
    fn uses_continuous_state(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Name(name) => self.is_continuous_state(name),
            _ => expr
                .children()
                .any(|child| self.uses_continuous_state(child)),
        }
    }

    fn interval_of(&self, name: &str) -> Interval {
        match self.document.scope[name] {
            Meaning::Parameter(index) => self.parameters[index].interval(),
            Meaning::Variable(Variable::Index | Variable::Step) => {
                Interval::new(0.0, f64::INFINITY)
            }
            Meaning::Infinity => Interval::point(f64::INFINITY),
            Meaning::Variable(_) | Meaning::Definition(_) => Interval::ALL,
        }
    }
}

/// The number of nodes.
pub(crate) fn size(expr: &Expr) -> usize {
    1 + expr.children().map(size).sum::<usize>()
}
