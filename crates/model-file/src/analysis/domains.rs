//! Finds the states that are regimes or counts, and checks what rests on that.

use formula::{Expr, Function};
use state_space::{Domain, Form, Law, Stage};

use super::{Analyser, size};
use crate::MAX_REGIME_COMBINATIONS;
use crate::document::WrittenEntry;
use crate::error::{Checked, ErrorKind};

/// The least domain that holds both.
fn join(a: Domain, b: Domain) -> Domain {
    match (a, b) {
        (Domain::Regime(a), Domain::Regime(b)) => Domain::Regime(a.max(b)),
        (Domain::Real, _) | (_, Domain::Real) => Domain::Real,
        _ => Domain::Count,
    }
}

fn of_law(law: Law) -> Domain {
    match law.categories() {
        Some(count) => Domain::Regime(count),
        None if law.is_discrete() => Domain::Count,
        None => Domain::Real,
    }
}

impl Analyser<'_> {
    /// A state is discrete if its law is. So is one without noise whose values are whole and come, by
    /// any chain of states, from a discrete law.
    pub(super) fn find_domains(&mut self) -> Checked<()> {
        let document = self.document;
        let [initial, transition, _] = &document.stages;
        let is_discrete = |entry: &WrittenEntry| entry.law().is_some_and(Law::is_discrete);
        let mut is_random = vec![false; document.states.len()];
        for entry in initial
            .iter()
            .chain(transition)
            .filter(|entry| is_discrete(entry))
        {
            is_random[entry.targets[0]] = true;
        }
        if is_random.contains(&true) {
            let exact = transition.iter().filter(|entry| entry.form == Form::Exact);
            let rules: Vec<_> = exact
                .map(|entry| {
                    (
                        entry,
                        self.with_fixed_values(&entry.arguments[0].expr)
                            .simplified(),
                    )
                })
                .collect();
            let mut starts = self.domains.clone();
            for entry in initial {
                starts[entry.targets[0]] = match entry.form {
                    Form::Exact => self.domain_of(
                        &self
                            .with_fixed_values(&entry.arguments[0].expr)
                            .simplified(),
                    ),
                    _ => entry.law().map_or(Domain::Real, of_law),
                };
            }
            for entry in transition {
                let own = entry.targets[0];
                self.domains[own] = match entry.form {
                    Form::Exact => starts[own],
                    _ => entry.law().map_or(Domain::Real, of_law),
                };
            }
            self.widen(&rules, &mut is_random)?;
            for (domain, _) in self
                .domains
                .iter_mut()
                .zip(&is_random)
                .filter(|(_, is_random)| !**is_random)
            {
                *domain = Domain::Real;
            }
            self.check_starts(&starts)?;
        }
        self.check_regimes()
    }

    /// Widens the domains of states without noise until each holds its own next values.
    fn widen(&mut self, rules: &[(&WrittenEntry, Expr)], is_random: &mut [bool]) -> Checked<()> {
        let mut has_changed = true;
        while std::mem::take(&mut has_changed) {
            for (entry, next) in rules {
                self.visit(size(next))?;
                let own = entry.targets[0];
                let is_drawn =
                    |state: usize| is_random[state] && self.domains[state] != Domain::Real;
                let now = (
                    join(self.domains[own], self.domain_of(next)),
                    is_random[own] || self.states_of(next).into_iter().any(is_drawn),
                );
                has_changed |= now != (self.domains[own], is_random[own]);
                (self.domains[own], is_random[own]) = now;
            }
        }
        Ok(())
    }

    fn domain_of(&self, expr: &Expr) -> Domain {
        use Function::{Abs, Clamp, Floor, If, Max, Min, Mod};
        let of_children = |skipped: usize, least| {
            expr.children()
                .skip(skipped)
                .map(|own| self.domain_of(own))
                .fold(least, join)
        };
        match expr {
            Expr::Number(value) if value.is_int() => match usize::try_from(value.clone()) {
                Ok(value) if value < Law::MAX_ARGUMENTS => Domain::Regime(value + 1),
                _ => Domain::Count,
            },
            Expr::Name(name) => self
                .document
                .state_number(name)
                .map_or(Domain::Real, |state| self.domains[state]),
            Expr::Call(If, _) => of_children(1, Domain::Regime(1)),
            Expr::Call(function, _) if function.is_comparison() => Domain::Regime(2),
            Expr::Call(Floor, _) => Domain::Count,
            Expr::Neg(_)
            | Expr::Sum(_)
            | Expr::Product(_)
            | Expr::Call(Abs | Min | Max | Clamp | Mod, _) => of_children(0, Domain::Count),
            _ => Domain::Real,
        }
    }

    fn check_starts(&self, starts: &[Domain]) -> Checked<()> {
        for entry in &self.document.stages[Stage::Initial as usize] {
            let is_outside =
                |&&state: &&usize| join(starts[state], self.domains[state]) != self.domains[state];
            let Some(&state) = entry.targets.iter().find(is_outside) else {
                continue;
            };
            let name = self.document.states[state].clone();
            let (values, help) = match self.domains[state] {
                Domain::Regime(count) => (
                    format!("a regime from 0 to {}", count - 1),
                    "start it from one of those numbers, `categorical([…])` or `stationary()`",
                ),
                _ => (
                    "a count".to_owned(),
                    "start it from a whole number, or a law such as `poisson(5)`",
                ),
            };
            // A start that depends on inputs or free parameters is known only when it is used.
            let is_open = entry.form == Form::Exact
                && !self
                    .with_fixed_values(&entry.arguments[0].expr)
                    .names()
                    .is_empty();
            if !is_open || self.domains[state] != Domain::Count {
                return Err(ErrorKind::BadStart { name, values }
                    .at(&entry.span)
                    .help(help));
            }
        }
        Ok(())
    }

    fn check_regimes(&self) -> Checked<()> {
        for pick in &self.document.picks {
            let name = self.document.states[pick.state].clone();
            match self.domains[pick.state] {
                Domain::Regime(count) if count == pick.count => {}
                Domain::Regime(count) => {
                    let kind = ErrorKind::Length {
                        items: "choices",
                        expected: count,
                        found: pick.count,
                    };
                    return Err(kind
                        .at(&pick.span)
                        .help(format!("give one for each value of `{name}`")));
                }
                _ => {
                    let help = "a regime has `markov([[…], …])` in [transition]; for other states use `if`";
                    return Err(ErrorKind::NotARegime { name }.at(&pick.span).help(help));
                }
            }
        }
        let mut combinations = 1_usize;
        for entry in &self.document.stages[Stage::Transition as usize] {
            if let Domain::Regime(count) = self.domains[entry.targets[0]] {
                combinations *= count;
            }
            if combinations > MAX_REGIME_COMBINATIONS {
                let quantity = "combinations of regimes and their lags";
                return Err(ErrorKind::TooLarge {
                    quantity,
                    limit: MAX_REGIME_COMBINATIONS,
                }
                .at(&entry.span));
            }
        }
        Ok(())
    }
}
