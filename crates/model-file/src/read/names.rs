//! Declares the names of a model, and refuses those that clash.

use std::collections::BTreeMap;

use formula::is_name;

use crate::document::{INDEX, Meaning, STEP, Scope, Variable};
use crate::error::{Checked, ErrorKind};
use crate::source::Span;
use crate::{MAX_NAMES, MAX_STATES};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    Time,
    Input,
    Parameter,
    Definition,
    State,
    Observation,
}

impl Role {
    const ALL: [Self; 6] = [
        Self::Time,
        Self::Input,
        Self::Parameter,
        Self::Definition,
        Self::State,
        Self::Observation,
    ];

    fn phrase(self) -> &'static str {
        match self {
            Self::Time => "the time column",
            Self::Input => "an input",
            Self::Parameter => "a parameter",
            Self::Definition => "a definition",
            Self::State => "a state",
            Self::Observation => "an observation",
        }
    }

    /// Formulas cannot name the time column or an observation, so those may reuse some names.
    fn may_share_with(self, other: Self) -> bool {
        matches!(
            (self.min(other), self.max(other)),
            (Self::Time, Self::Input | Self::Parameter | Self::Definition)
                | (
                    Self::Parameter | Self::Definition | Self::State,
                    Self::Observation
                )
        )
    }
}

/// For each role, its names and their numbers in order of declaration.
#[derive(Default)]
pub(super) struct Names([BTreeMap<String, usize>; 6]);

impl Names {
    pub(crate) fn declare(&mut self, role: Role, name: &str, span: &Span) -> Checked<()> {
        let is_column = matches!(role, Role::Time | Role::Observation);
        if name.is_empty() || !(is_column || is_name(name)) {
            let fault = ErrorKind::BadName {
                name: name.to_owned(),
                role: role.phrase(),
            }
            .at(span);
            return Err(fault.help("a name is a letter or `_`, then letters, digits, `_` and `.`"));
        }
        for other in Role::ALL {
            if self.number(other, name).is_none() || role.may_share_with(other) {
                continue;
            }
            let (name, first, second) = (name.to_owned(), other.phrase(), role.phrase());
            return Err(match other == role {
                true => ErrorKind::Duplicate { name }.at(span),
                false => ErrorKind::NameClash {
                    name,
                    first,
                    second,
                }
                .at(span)
                .help("rename one of them"),
            });
        }
        let names = &mut self.0[role as usize];
        let (quantity, limit) = match role {
            Role::State => ("states", MAX_STATES),
            Role::Parameter => ("parameters", MAX_NAMES),
            Role::Definition => ("definitions", MAX_NAMES),
            Role::Input => ("inputs", MAX_NAMES),
            Role::Time | Role::Observation => ("observations", MAX_NAMES),
        };
        if names.len() == limit {
            return Err(ErrorKind::TooLarge { quantity, limit }.at(span));
        }
        names.insert(name.to_owned(), names.len());
        Ok(())
    }

    pub(crate) fn number(&self, role: Role, name: &str) -> Option<usize> {
        self.0[role as usize].get(name).copied()
    }

    pub(crate) fn in_order(&self, role: Role) -> Vec<String> {
        let mut names: Vec<_> = self.0[role as usize].iter().collect();
        names.sort_by_key(|(_, number)| **number);
        names.into_iter().map(|(name, _)| name.clone()).collect()
    }

    pub(crate) fn scope(&self) -> Scope {
        let built_in = [
            ("k", Variable::Index),
            ("t", Variable::Time),
            ("dt", Variable::Step),
            (INDEX, Variable::Index),
            (STEP, Variable::Step),
            // The law that it stands in gives the observation.
            ("observed", Variable::Reading(usize::MAX)),
        ];
        let mut scope = Scope::from(
            built_in.map(|(name, variable)| (name.to_owned(), Meaning::Variable(variable))),
        );
        scope.insert("inf".to_owned(), Meaning::Infinity);
        let mut add = |role: Role, meaning: fn(usize) -> Meaning| {
            scope.extend(
                self.0[role as usize]
                    .iter()
                    .map(|(name, &number)| (name.clone(), meaning(number))),
            );
        };
        add(Role::Input, |number| {
            Meaning::Variable(Variable::Input(number))
        });
        add(Role::State, |number| {
            Meaning::Variable(Variable::State(number))
        });
        add(Role::Parameter, Meaning::Parameter);
        add(Role::Definition, Meaning::Definition);
        scope
    }
}
