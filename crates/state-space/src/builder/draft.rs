//! An entry as it was given to the builder, and its checks.

use std::iter::repeat_n;

use super::function::{ArgumentList, Piece, Source};
use crate::likelihood::check_values;
use crate::row::check_size;
use crate::{
    Dependence, Domain, Entry, Error, ErrorKind, Evaluator, Form, Law, Model, Result, Row, Stage,
};

#[derive(Clone)]
pub(super) struct Draft<'a> {
    pub targets: Vec<String>,
    pub form: Form,
    pub pieces: Vec<Piece<'a>>,
    pub is_increment: bool,
    pub takes_censored_readings: bool,
    /// A start that stands as a diffuse one until the transition is known.
    pub is_stationary: bool,
}

fn positions(wanted: &[String], names: &[String], role: &'static str) -> Result<Vec<usize>> {
    let position = |name: &String| {
        let unknown = || {
            ErrorKind::UnknownName {
                role,
                name: name.clone(),
            }
            .into()
        };
        names
            .iter()
            .position(|known| known == name)
            .ok_or_else(unknown)
    };
    wanted.iter().map(position).collect()
}

impl<'a> Draft<'a> {
    pub(crate) fn new<const N: usize>(
        targets: &str,
        form: Form,
        arguments: impl ArgumentList<'a, N>,
    ) -> Self {
        let mut functions = Vec::new();
        arguments.append_to(&mut functions);
        let names = targets
            .split(',')
            .map(str::trim)
            .filter(|name| !name.is_empty());
        Self {
            targets: names.map(str::to_owned).collect(),
            form,
            pieces: functions.into_iter().map(|function| function.0).collect(),
            is_increment: false,
            takes_censored_readings: false,
            is_stationary: false,
        }
    }

    pub(crate) fn entry(
        &self,
        stage: Stage,
        target_names: &[String],
        input_names: &[String],
    ) -> Result<Entry> {
        let targets = positions(&self.targets, target_names, "state")?;
        let (mut dependence, mut varies, mut inputs, mut switches) = (vec![], vec![], vec![], 0);
        for piece in &self.pieces {
            dependence.extend(repeat_n(piece.dependence, piece.count));
            varies.extend(repeat_n(piece.sees_row || self.is_increment, piece.count));
            match &piece.inputs {
                Some(names) => inputs.extend(positions(names, input_names, "input")?),
                None if piece.sees_row => inputs.extend(0..input_names.len()),
                None => {}
            }
            switches += piece.switches.iter().map(|(count, _)| count).sum::<usize>();
        }
        check_size(
            "the list of arguments",
            self.form.argument_count(targets.len()),
            dependence.len(),
        )?;
        let sees_state =
            switches > 0 || dependence.iter().any(|&kind| kind != Dependence::Constant);
        if stage == Stage::Initial && sees_state {
            let rule = "no state comes before the initial one: give numbers or `of_row`";
            return Err(ErrorKind::Malformed { rule }.into());
        }
        inputs.sort_unstable();
        inputs.dedup();
        let entry = Entry::new(self.form, targets)
            .with_dependence(dependence)
            .with_row_variation(varies)
            .with_inputs(inputs)
            .with_switches(switches, switches > 0);
        let entry = if self.takes_censored_readings {
            entry.with_censored_readings()
        } else {
            entry
        };
        Ok(if self.is_increment {
            entry.with_increments()
        } else {
            entry
        })
    }

    /// Adds to `entry` what the pieces tell of the states that they read, and tries their promises.
    pub(super) fn add_structure(
        &self,
        entry: Entry,
        states: &[String],
        row: &Row<'_>,
    ) -> Result<Entry> {
        let (mut pairs, mut first, mut signals) = (Vec::new(), 0, Some(0));
        for piece in &self.pieces {
            let named = piece
                .states
                .as_ref()
                .map(|names| positions(names, states, "state"));
            let named = named.transpose()?;
            piece.try_promises(states.len(), named.as_deref(), row)?;
            if piece.dependence != Dependence::Constant {
                let read = named.unwrap_or_else(|| (0..states.len()).collect());
                let all = || {
                    (0..piece.count)
                        .flat_map(|k| read.iter().map(move |&state| (k, state)))
                        .collect()
                };
                let own = piece.reads.clone().unwrap_or_else(all);
                pairs.extend(own.into_iter().map(|(k, state)| (first + k, state)));
                signals = signals
                    .zip(piece.signals.as_ref())
                    .map(|(sum, (count, _))| sum + count);
            }
            first += piece.count;
        }
        let sees_row = self.pieces.iter().any(|piece| piece.sees_row);
        let entry = entry.with_states_read(pairs);
        let entry = if sees_row {
            entry
        } else {
            entry.with_time_use(false)
        };
        Ok(match signals {
            Some(count) => entry.with_signals(count),
            None => entry,
        })
    }

    /// Refuses a covariance of plain numbers that no law has.
    pub(super) fn check_covariance(&self) -> Result<()> {
        let size = self.targets.len();
        let number = |piece: &Piece<'_>| match piece.source {
            Source::Number(value) => Some(value),
            Source::Closure(..) => None,
        };
        let cells = self.pieces.iter().rev().take(size * size).rev();
        match cells.map(number).collect::<Option<Vec<_>>>() {
            Some(cells) if self.form == Form::JointNormal && cells.len() == size * size => Ok(
                check_values(self.form, size, &[vec![0.0; size], cells].concat())?,
            ),
            _ => Ok(()),
        }
    }

    /// Gives a stationary start its law, from the model's transition over one unit of time.
    pub(super) fn solve_stationary<const N: usize>(
        &self,
        model: &dyn Model,
        row: &Row<'_>,
    ) -> Result<Self> {
        let layout = model.layout();
        let states = positions(&self.targets, layout.states(), "state")?;
        let mut evaluator = Evaluator::default();
        let mut solve = |row: &Row<'_>| match states[..] {
            [state] if layout.domain(state) != Domain::Real => {
                let probabilities = evaluator.stationary_probabilities(model, state, row)?;
                Ok::<_, Error>((Law::categorical(probabilities.len())?.into(), probabilities))
            }
            _ => {
                let (mean, covariance) = evaluator.stationary_moments(model, &states, row)?;
                Ok((Form::JointNormal, [mean, covariance].concat()))
            }
        };
        let (form, numbers) = solve(row)?;
        let inputs = vec![-1.3; row.inputs().len()];
        let later = Row::new(8, row.observations())
            .with_time(12.34, 1.0)
            .with_inputs(&inputs);
        if solve(&later).ok() != Some((form, numbers.clone())) {
            return Err(ErrorKind::NotStationary {
                reason: "it changes from row to row",
            }
            .into());
        }
        Ok(Self::new::<N>(&self.targets.join(","), form, numbers))
    }
}
