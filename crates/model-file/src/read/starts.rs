//! Completes the starts: those of components' and lags' hidden states, and the stationary ones.

use std::collections::BTreeMap;

use formula::{Expr, Function};
use state_space::{Form, Law, Stage};

use super::components::{Component, sum_and_terms};
use super::expand::Expander;
use super::values::expected;
use crate::blocks::Partition;
use crate::document::{Document, INDEX, WrittenEntry};
use crate::error::{Checked, ErrorKind};
use crate::footprint::footprint;
use crate::{MAX_STATIONARY, Variable};

const INITIAL: usize = Stage::Initial as usize;
const TRANSITION: usize = Stage::Transition as usize;

impl Expander<'_> {
    /// `components` is by each one's own state.
    pub(super) fn complete_starts(
        &mut self,
        components: &BTreeMap<usize, Component>,
    ) -> Checked<()> {
        for entry in std::mem::take(&mut self.document.stages[INITIAL]) {
            let span = entry.span.clone();
            let entries = self
                .spread(entry, components)
                .map_err(|fault| fault.or_at(&span))?;
            self.document.stages[INITIAL].extend(entries);
        }
        self.document.add_state_lags()?;
        self.document.join_stationary_starts()
    }

    /// Gives each state of a component the law of its start, independently.
    fn spread(
        &mut self,
        mut entry: WrittenEntry,
        components: &BTreeMap<usize, Component>,
    ) -> Checked<Vec<WrittenEntry>> {
        let own: Vec<_> = entry
            .targets
            .iter()
            .filter_map(|target| components.get(target))
            .collect();
        let Some(component) = own.first() else {
            return Ok(vec![entry]);
        };
        let span = entry.span.clone();
        if entry.form == Form::Diffuse {
            let unseen: Vec<_> = own
                .iter()
                .filter_map(|own| own.unseen)
                .filter(|_| !entry.is_stationary)
                .collect();
            let hidden = own.iter().flat_map(|own| &own.states[1..]);
            entry
                .targets
                .extend(hidden.filter(|state| !unseen.contains(state)));
            let zero = |state| {
                WrittenEntry::generated((Form::Exact, vec![state], vec![Expr::ZERO]), &span)
            };
            return Ok([entry]
                .into_iter()
                .chain(unseen.into_iter().map(zero))
                .collect());
        }
        if entry.targets.len() > 1 {
            return Err(expected("a component's start on a line of its own", &span));
        }
        let (count, nodes) = (
            component.summed.len() + 1,
            entry.arguments.iter().map(|own| footprint(&own.expr) + 3),
        );
        self.charge(nodes.sum::<usize>() * (component.states.len() + count * count))?;
        let copy = |&state: &usize| WrittenEntry {
            targets: vec![state],
            ..entry.clone()
        };
        let mut entries: Vec<_> = component.states.iter().map(copy).collect();
        if count > 1 {
            let total = Expr::from(count as i64) * entry.arguments[0].expr.clone();
            match entry.form {
                Form::Exact => entries[0].arguments[0].expr = total,
                Form::Draw(Law::Normal) => {
                    let targets: Vec<_> = entry
                        .targets
                        .iter()
                        .chain(&component.summed)
                        .copied()
                        .collect();
                    entries.retain(|own| !targets.contains(&own.targets[0]));
                    let mut means = vec![entry.arguments[0].expr.clone(); count];
                    means[0] = total;
                    let joint = sum_and_terms(targets, means, &entry.arguments[1].expr);
                    entries.push(WrittenEntry::generated(joint, &span));
                }
                _ => {
                    return Err(expected(
                        "a normal law, a number or `diffuse()` to start several harmonics",
                        &span,
                    ));
                }
            }
        }
        Ok(entries)
    }
}

impl Document {
    /// The transition entry of each state.
    fn transitions(&self) -> Vec<Option<&WrittenEntry>> {
        let mut entries = vec![None; self.states.len()];
        for entry in &self.stages[TRANSITION] {
            entry
                .targets
                .iter()
                .for_each(|&target| entries[target] = Some(entry));
        }
        entries
    }

    /// Which states start from a stationary law and are not discrete.
    fn stationary_reals(&self) -> Vec<bool> {
        let (transitions, mut flags) = (self.transitions(), vec![false; self.states.len()]);
        for entry in self.stages[INITIAL]
            .iter()
            .filter(|entry| entry.is_stationary)
        {
            for &target in &entry.targets {
                flags[target] =
                    !transitions[target].is_some_and(|own| own.law().is_some_and(Law::is_discrete));
            }
        }
        flags
    }

    /// A start cannot copy another state, so a lag starts at 0, and formulas read its source in its place
    /// until it has a value. The lag of a stationary linear state shares in that law instead.
    fn add_state_lags(&mut self) -> Checked<()> {
        let is_stationary = self.stationary_reals();
        for lag in &mut self.state_lags {
            if matches!(self.stages[TRANSITION][0].form, Form::Diffusion { .. }) {
                let form = "the lag of a diffusing state";
                return Err(ErrorKind::MisplacedForm {
                    form,
                    stage: Stage::Transition,
                }
                .at(&lag.span));
            }
            lag.is_stationary = is_stationary[lag.source];
            let entry = |form, arguments| {
                WrittenEntry::generated((form, vec![lag.state], arguments), &lag.span)
            };
            self.stages[TRANSITION].push(entry(
                Form::Exact,
                vec![Expr::name(&self.states[lag.previous])],
            ));
            self.stages[INITIAL].push(match lag.is_stationary {
                true => WrittenEntry {
                    is_stationary: true,
                    ..entry(Form::Diffuse, Vec::new())
                },
                false => entry(Form::Exact, vec![Expr::ZERO]),
            });
        }
        for stage in [Stage::Transition, Stage::Observation]
            .into_iter()
            .filter(|_| !self.state_lags.is_empty())
        {
            let mut entries = std::mem::take(&mut self.stages[stage as usize]);
            for argument in entries.iter_mut().flat_map(|entry| &mut entry.arguments) {
                argument.expr = self.with_first_values(&argument.expr, stage);
            }
            self.stages[stage as usize] = entries;
        }
        Ok(())
    }

    /// Makes each lag of a state read the state itself where the formula sees the first row's states.
    pub(crate) fn with_first_values(&self, expr: &Expr, stage: Stage) -> Expr {
        expr.substitute_with(&|name| {
            let state = self.state_number(name)?;
            let lag = &self.state_lags[self
                .state_lags
                .binary_search_by_key(&state, |lag| lag.state)
                .ok()?];
            let first = Expr::from(i64::from(stage == Stage::Transition));
            let is_first = Expr::Call(Function::Equal, vec![Expr::name(INDEX), first]);
            let choices = vec![
                is_first,
                Expr::name(&self.states[lag.source]),
                Expr::name(name),
            ];
            (!lag.is_stationary).then_some(Expr::Call(Function::If, choices))
        })
    }

    /// Gives each set of stationary states that move together one entry, however the lines were written.
    fn join_stationary_starts(&mut self) -> Checked<()> {
        let (is_real, transitions) = (self.stationary_reals(), self.transitions());
        let mut partition = Partition::new(self.states.len());
        for entry in self.stages[TRANSITION]
            .iter()
            .filter(|entry| entry.targets.iter().any(|&own| is_real[own]))
        {
            partition.join(
                self.states_in(entry)
                    .into_iter()
                    .filter(|&state| is_real[state]),
            );
        }
        let mut joined: BTreeMap<usize, WrittenEntry> = BTreeMap::new();
        for entry in self.stages[INITIAL]
            .iter()
            .filter(|entry| entry.is_stationary)
        {
            for &state in &entry.targets {
                let own = joined.entry(partition.root(state));
                let own = own.or_insert_with(|| WrittenEntry {
                    targets: Vec::new(),
                    ..entry.clone()
                });
                own.targets.push(state);
                let law = transitions[state]
                    .and_then(WrittenEntry::law)
                    .filter(|law| law.is_discrete());
                own.form = match law.map(|law| law.categories().map(Law::categorical)) {
                    Some(Some(Ok(law))) => law.into(),
                    Some(_) => {
                        return Err(
                            no_stationary_law("a count is not linear and Gaussian").at(&entry.span)
                        );
                    }
                    None if own.targets.len() == 1 => Law::Normal.into(),
                    None => Form::JointNormal,
                };
                if own.targets.len() > MAX_STATIONARY {
                    let quantity = "states in one stationary start";
                    return Err(ErrorKind::TooLarge {
                        quantity,
                        limit: MAX_STATIONARY,
                    }
                    .at(&entry.span));
                }
            }
        }
        for entry in &self.stages[TRANSITION] {
            let start = entry
                .targets
                .iter()
                .find_map(|&state| joined.get(&partition.root(state)));
            let changes = |variable| {
                matches!(
                    variable,
                    Variable::Index | Variable::Time | Variable::Input(_)
                )
            };
            if let Some(start) = start.filter(|_| self.variables_in(entry).any(changes)) {
                return Err(no_stationary_law("it changes from row to row").at(&start.span));
            }
        }
        self.stages[INITIAL].retain(|entry| !entry.is_stationary);
        self.stages[INITIAL].extend(joined.into_values());
        Ok(())
    }
}

fn no_stationary_law(reason: &'static str) -> ErrorKind {
    ErrorKind::NotStationary { reason }
}
