//! The parts of a model that share no state.

use std::collections::BTreeMap;
use std::sync::Arc;

use state_space::Stage;

use crate::analysis::{Analysis, analyse};
use crate::document::{Document, Meaning, WrittenEntry};
use crate::error::Checked;
use crate::{ModelFile, Parameter, Variable};

/// A part of a model that is independent of the rest, from [`ModelFile::blocks`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Block {
    /// The part as a model. Its rows hold all the inputs of the whole model's rows, lags included, and
    /// its own observations, with their censoring.
    pub model: ModelFile,
    /// The number, in the whole model, of each of its states.
    pub states: Vec<usize>,
    /// Likewise for its observations, of which there may be none.
    pub observations: Vec<usize>,
}

/// What a block keeps while the values of free parameters change.
#[derive(Debug)]
pub(crate) struct AnalysedBlock {
    pub document: Arc<Document>,
    pub analysis: Arc<Analysis>,
    pub states: Vec<usize>,
    pub observations: Vec<usize>,
}

/// Sets of numbers that can be merged. The root of each is its least member.
pub(crate) struct Partition(Vec<usize>);

impl Partition {
    pub(crate) fn new(count: usize) -> Self {
        Self((0..count).collect())
    }

    pub(crate) fn root(&mut self, mut member: usize) -> usize {
        while self.0[member] != member {
            self.0[member] = self.0[self.0[member]];
            member = self.0[member];
        }
        member
    }

    pub(crate) fn join(&mut self, members: impl IntoIterator<Item = usize>) {
        let roots: Vec<_> = members
            .into_iter()
            .map(|member| self.root(member))
            .collect();
        let least = roots.iter().copied().min().unwrap_or(0);
        roots.into_iter().for_each(|root| self.0[root] = least);
    }
}

/// The blocks in the order of their first states, or none if the model does not split. An observation
/// that reads no state goes with the first.
pub(crate) fn split(document: &Document, parameters: &[Parameter]) -> Checked<Vec<AnalysedBlock>> {
    let mut partition = Partition::new(document.states.len());
    let mut members = Vec::new();
    for (stage, entries) in Stage::ALL.into_iter().zip(&document.stages) {
        for entry in entries {
            let states = match stage {
                Stage::Observation => document.states_read(entry).collect(),
                _ => document.states_in(entry),
            };
            members.push((stage, entry, states.first().copied().unwrap_or(0)));
            // Each state of a diffuse start is independent of the others.
            if entry.form != state_space::Form::Diffuse {
                partition.join(states);
            }
        }
    }
    let mut groups: BTreeMap<usize, [Vec<WrittenEntry>; 3]> = BTreeMap::new();
    for (stage, entry, state) in members {
        let mut push = |state: usize, entry| {
            groups.entry(partition.root(state)).or_default()[stage as usize].push(entry)
        };
        match entry.form {
            state_space::Form::Diffuse => (entry.targets.iter()).for_each(|&state| {
                push(
                    state,
                    WrittenEntry {
                        targets: vec![state],
                        ..entry.clone()
                    },
                )
            }),
            _ => push(state, entry.clone()),
        }
    }
    let parts = groups.len();
    groups
        .into_values()
        .filter(|_| parts > 1)
        .map(|stages| block(document, parameters, stages))
        .collect()
}

fn block(
    whole: &Document,
    parameters: &[Parameter],
    mut stages: [Vec<WrittenEntry>; 3],
) -> Checked<AnalysedBlock> {
    let [_, states, observations] = stages.each_ref().map(|entries| {
        let mut targets: Vec<_> = entries
            .iter()
            .flat_map(|entry| entry.targets.clone())
            .collect();
        targets.sort_unstable();
        targets
    });
    let place = |kept: &[usize], number: usize| kept.binary_search(&number).ok();
    for (entries, kept) in stages.iter_mut().zip([&states, &states, &observations]) {
        for entry in entries {
            entry.targets = entry
                .targets
                .iter()
                .filter_map(|&target| place(kept, target))
                .collect();
        }
    }
    let renumbered = |(name, meaning): (&String, &Meaning)| {
        let variable = match *meaning {
            Meaning::Definition(_) => return None,
            Meaning::Variable(Variable::State(own)) => Variable::State(place(&states, own)?),
            Meaning::Variable(Variable::Reading(own)) => {
                Variable::Reading(place(&observations, own)?)
            }
            Meaning::Variable(Variable::LowLimit(own)) => {
                Variable::LowLimit(place(&observations, own)?)
            }
            Meaning::Variable(Variable::HighLimit(own)) => {
                Variable::HighLimit(place(&observations, own)?)
            }
            other => return Some((name.clone(), other)),
        };
        Some((name.clone(), Meaning::Variable(variable)))
    };
    let names = |all: &[String], kept: &[usize]| kept.iter().map(|&own| all[own].clone()).collect();
    let visible = whole.states.len() - whole.hidden_states;
    let document = Document {
        time_column: whole.time_column.clone(),
        time_unit: whole.time_unit,
        states: names(&whole.states, &states),
        hidden_states: states.iter().filter(|&&state| state >= visible).count(),
        observations: names(&whole.observations, &observations),
        inputs: whole.inputs.clone(),
        scope: whole.scope.iter().filter_map(renumbered).collect(),
        stages,
        ..Document::default()
    };
    Ok(AnalysedBlock {
        analysis: Arc::new(analyse(&document, parameters)?),
        document: Arc::new(document),
        states,
        observations,
    })
}
