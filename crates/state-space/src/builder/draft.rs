//! An entry as it was given to the builder, and its checks.

use std::iter::repeat_n;

use super::function::{ArgumentList, Piece, Source};
use crate::row::check_size;
use crate::{Arguments, Dependence, Entry, ErrorKind, Form, Result, Row, Stage, States};

#[derive(Clone)]
pub(super) struct Draft<'a> {
    pub targets: Vec<String>,
    pub form: Form,
    pub pieces: Vec<Piece<'a>>,
    pub is_increment: bool,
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
        Ok(if self.is_increment {
            entry.with_increments()
        } else {
            entry
        })
    }

    /// Looks for a bend along one line through the states, since a false promise would make the
    /// Kalman filter silently wrong.
    pub(crate) fn try_affine_promises(
        &self,
        states: usize,
        observations: usize,
        inputs: usize,
    ) -> Result<()> {
        const POSITIONS: [f64; 5] = [-50.0, 50.0, -1.0, 0.3, 7.0];
        let (observations, inputs) = (vec![None; observations], vec![0.75; inputs]);
        let row = Row::new(0, &observations)
            .with_time(1.0, 1.0)
            .with_inputs(&inputs);
        let coordinate =
            |j: usize| POSITIONS.map(|t| t * (1.0 + j as f64).cos() + (1.0 + j as f64).sqrt());
        let line: Vec<f64> = (0..states).flat_map(coordinate).collect();
        let mut out = Arguments::default();
        for piece in self
            .pieces
            .iter()
            .filter(|piece| piece.dependence == Dependence::Affine)
        {
            let Source::Closure(batch, _) = &piece.source else {
                continue;
            };
            out.begin(piece.count, POSITIONS.len());
            batch(&row, States::new(&line, POSITIONS.len()), &mut out, 0);
            for values in (0..piece.count).map(|k| out.get(k)) {
                let (left, right) = (values.at(0), values.at(1));
                let slope = (right - left) / (POSITIONS[1] - POSITIONS[0]);
                let bend =
                    |i: usize| (values.at(i) - left - slope * (POSITIONS[i] - POSITIONS[0])).abs();
                if (2..POSITIONS.len()).any(|i| bend(i) > 1e-9 * (left.abs() + right.abs())) {
                    let rule = "an argument that was assumed affine in the state is not";
                    return Err(ErrorKind::Malformed { rule }.into());
                }
            }
        }
        Ok(())
    }
}
