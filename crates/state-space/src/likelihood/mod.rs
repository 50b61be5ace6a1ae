//! The log-density of a whole stage at a batch of states.

mod joint;
mod switches;

use crate::law::{Irregular, meets};
use crate::{
    EntryId, ErrorKind, Evaluator, Form, Model, Result, Row, Stage, States, Values,
    factor_semidefinite,
};
use joint::Joint;

/// The entries that spoiled part of a batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Faults {
    /// The entry that was undefined (NaN) at the most states, if any was.
    /// [`Evaluator::check_arguments`] tells why.
    pub undefined: Option<EntryId>,
    /// The entry that gave probability zero (−∞) at the most states, if any did.
    pub impossible: Option<EntryId>,
}

/// Scratch space for the log-likelihood of a row, and for the log-density of a move.
#[derive(Clone, Debug, Default)]
pub struct Likelihood {
    joint: Joint,
    point_masses: Vec<u32>,
}

impl Likelihood {
    /// Adds to `out` the log-likelihood of the row's observations at each state.
    ///
    /// The evaluator must be prepared for the row's observation stage. Missing observations add
    /// nothing. An exact observation adds 0 where it is met and −∞ elsewhere.
    pub fn add<M: Model + ?Sized>(
        &mut self,
        model: &M,
        evaluator: &mut Evaluator,
        row: &Row<'_>,
        states: States<'_>,
        out: &mut [f64],
    ) -> Faults {
        let observed = |target: usize| row.observations()[target].map(Values::Uniform);
        let all = 0..model.layout().entries(Stage::Observation).len();
        self.add_entries(
            model,
            evaluator,
            (Stage::Observation, all, row),
            states,
            observed,
            out,
        )
    }

    /// Like [`add`](Self::add), for one observation entry.
    pub fn add_entry<M: Model + ?Sized>(
        &mut self,
        model: &M,
        evaluator: &mut Evaluator,
        EntryId { stage, index }: EntryId,
        row: &Row<'_>,
        states: States<'_>,
        out: &mut [f64],
    ) -> Faults {
        let observed = |target: usize| row.observations()[target].map(Values::Uniform);
        self.add_entries(
            model,
            evaluator,
            (stage, index..index + 1, row),
            states,
            observed,
            out,
        )
    }

    /// Adds to `out` the log-density of `to` given `from`, under a prepared initial or transition stage.
    ///
    /// Each batch is as long as `out` or holds one state. A diffusion and a diffuse start have no such
    /// density, and are undefined everywhere.
    #[allow(clippy::too_many_arguments, reason = "those of `add`, and the move")]
    pub fn add_move<M: Model + ?Sized>(
        &mut self,
        model: &M,
        evaluator: &mut Evaluator,
        stage: Stage,
        row: &Row<'_>,
        from: States<'_>,
        to: States<'_>,
        out: &mut [f64],
    ) -> Faults {
        let reached = |target: usize| Some(Values::Varying(to.coordinate(target)).spread());
        let all = 0..model.layout().entries(stage).len();
        self.add_entries(model, evaluator, (stage, all, row), from, reached, out)
    }

    /// Like [`add_move`](Self::add_move), for the targets of one entry.
    #[allow(clippy::too_many_arguments, reason = "those of `add_move`")]
    pub fn add_entry_move<M: Model + ?Sized>(
        &mut self,
        model: &M,
        evaluator: &mut Evaluator,
        EntryId { stage, index }: EntryId,
        row: &Row<'_>,
        from: States<'_>,
        to: States<'_>,
        out: &mut [f64],
    ) -> Faults {
        let reached = |target: usize| Some(Values::Varying(to.coordinate(target)).spread());
        self.add_entries(
            model,
            evaluator,
            (stage, index..index + 1, row),
            from,
            reached,
            out,
        )
    }

    /// For each state of the last batch, how many values met a point mass. `None` if none did.
    ///
    /// A mass outweighs any density, so only the possible states with the largest count matter.
    pub fn point_masses(&self) -> Option<&[u32]> {
        (!self.point_masses.is_empty()).then_some(&self.point_masses)
    }

    fn add_entries<'v, M: Model + ?Sized>(
        &mut self,
        model: &M,
        evaluator: &mut Evaluator,
        (stage, indices, row): (Stage, std::ops::Range<usize>, &Row<'_>),
        states: States<'_>,
        value_of: impl Fn(usize) -> Option<Values<'v>>,
        out: &mut [f64],
    ) -> Faults {
        self.point_masses.clear();
        let (mut faults, mut worst, len) = (Faults::default(), [0, 0], out.len());
        for (index, entry) in indices.clone().zip(&model.layout().entries(stage)[indices]) {
            let id = EntryId { stage, index };
            let targets = entry.targets();
            let Some(value) = targets.iter().find_map(|&target| value_of(target)) else {
                continue;
            };
            let arguments = evaluator.arguments(model, id, row, states);
            let mut counts = [0_usize; 2];
            let irregular = &mut |index: usize, term: f64| {
                if term == f64::INFINITY {
                    self.point_masses.resize(len, 0);
                    self.point_masses[index] += 1;
                    return 0.0;
                }
                counts[usize::from(!term.is_nan())] += 1;
                term
            };
            match entry.form() {
                Form::Draw(law) => law.add_entry_log_density(value, arguments, out, irregular),
                Form::Exact => add_exact(value, arguments.get(0).spread(), out, irregular),
                Form::JointNormal => {
                    let value_at = |place: usize| value_of(targets[place]);
                    self.joint
                        .add(targets.len(), &value_at, arguments, out, irregular);
                }
                Form::Diffusion { .. } | Form::Diffuse => {
                    add_exact(value, Values::Uniform(f64::NAN), out, irregular)
                }
            }
            if counts[0] > worst[0] {
                (worst[0], faults.undefined) = (counts[0], Some(id));
            }
            if counts[1] > worst[1] {
                (worst[1], faults.impossible) = (counts[1], Some(id));
            }
        }
        faults
    }
}

fn add_exact(value: Values<'_>, point: Values<'_>, out: &mut [f64], irregular: &mut Irregular<'_>) {
    for (index, sum) in out.iter_mut().enumerate() {
        let term = match point.at(index) {
            point if point.is_nan() => f64::NAN,
            point if meets(value.at(index), point) => f64::INFINITY,
            _ => f64::NEG_INFINITY,
        };
        *sum += irregular(index, term);
    }
}

impl Evaluator {
    /// Checks a prepared entry's arguments at one state. The error names the row, the entry and the
    /// argument at fault. This allocates: it is for explaining a NaN that has already appeared.
    pub fn check_arguments<M: Model + ?Sized>(
        &mut self,
        model: &M,
        entry: EntryId,
        row: &Row<'_>,
        state: &[f64],
    ) -> Result<()> {
        let layout = model.layout();
        let arguments = self.arguments(model, entry, row, States::single(state));
        let values: Vec<f64> = (0..arguments.count())
            .map(|argument| arguments.get(argument).at(0))
            .collect();
        let size = layout.entry(entry).targets().len();
        check_values(layout.entry(entry).form(), size, &values)
            .map_err(|kind| layout.error_in(entry, kind).at_row(row.index()))
    }
}

pub(crate) fn check_values(form: Form, size: usize, values: &[f64]) -> Result<(), ErrorKind> {
    let names = match form {
        Form::Draw(law) => return law.check_arguments(values),
        Form::Exact | Form::Diffuse => ["value"; 2],
        Form::JointNormal => ["mean", "covariance"],
        Form::Diffusion { .. } => ["drift", "diffusion"],
    };
    if let Some(position) = values.iter().position(|value| !value.is_finite()) {
        return Err(ErrorKind::BadArgument {
            argument: names[usize::from(position >= size)],
            expected: "a finite number",
            value: values[position],
        });
    }
    if form == Form::JointNormal {
        let (mut factor, mut pivots) = (vec![0.0; size * size], vec![0; size]);
        let quantity = "the covariance";
        factor_semidefinite(&values[size..], &mut factor, &mut pivots)
            .ok_or(ErrorKind::NotSemidefinite { quantity })?;
    }
    Ok(())
}
