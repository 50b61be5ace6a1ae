//! Every way in which the discrete states can move from one row to the next.

use std::sync::Arc;

use state_space::{
    Arguments, EntryId, Error, ErrorKind, Evaluator, Form, Law, Likelihood, Model, Result, Row,
    Stage, States, Values,
};

use crate::mixture::Mixture;
use crate::space::Space;

/// The most moves in one row, which take 100 MB.
const MAX_MOVES: usize = 1 << 22;
/// A state with less than this probability counts as impossible where a formula is undefined. More is an error.
const NEGLIGIBLE_SHARE: f64 = 1e-12;

/// A model with the scratch space to evaluate it.
#[derive(Clone)]
pub(crate) struct Dynamics<'m> {
    pub(crate) model: Arc<dyn Model + 'm>,
    pub(crate) space: Space,
    pub(crate) evaluator: Evaluator,
    pub(crate) likelihood: Likelihood,
}

/// One outcome of all the discrete entries but a drawn count.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Move {
    /// The component that it leaves.
    pub(crate) source: usize,
    /// Where it arrives.
    pub(crate) key: u64,
    pub(crate) log_probability: f64,
}

/// The law of a count that is drawn, with its arguments at each source.
pub(crate) struct CountLaw {
    pub(crate) law: Law,
    pub(crate) arguments: Arguments,
}

impl Dynamics<'_> {
    /// The moves from `sources` in the order of their keys, and within a key in that of their sources.
    /// The stage is left prepared.
    pub(crate) fn moves(
        &mut self,
        stage: Stage,
        row: &Row<'_>,
        sources: &Mixture,
    ) -> Result<(Vec<Move>, Option<CountLaw>)> {
        let (model, len) = (Arc::clone(&self.model), sources.len());
        self.evaluator.prepare(&*model, stage, row);
        let states = self.space.decode(&sources.keys);
        // The entries with one outcome come first, so that only those with several multiply the moves.
        let mut moves: Vec<Move> = (0..len)
            .map(|source| Move {
                source,
                key: 0,
                log_probability: 0.0,
            })
            .collect();
        let (mut draws, mut count_law) = (Vec::new(), None);
        for (id, entry) in model.layout().entries_with_ids(stage) {
            let Some(digit) = self.space.digit(entry.targets()[0]) else {
                continue;
            };
            let arguments = self
                .evaluator
                .arguments(&*model, id, row, States::new(&states, len));
            let mut undefined = Vec::new();
            match entry.form() {
                Form::Draw(law)
                    if self
                        .space
                        .count
                        .is_some_and(|count| count.state == digit.state) =>
                {
                    undefined.extend((0..len).filter(|&source| law.at(arguments, source).is_err()));
                    count_law = Some(CountLaw {
                        law,
                        arguments: arguments.clone(),
                    });
                }
                Form::Draw(law) => {
                    let mut table = vec![0.0; digit.base as usize * len];
                    for (value, column) in table.chunks_mut(len).enumerate() {
                        law.add_log_density_of(Values::Uniform(value as f64), arguments, column);
                    }
                    undefined.extend((0..len).filter(|&source| table[source].is_nan()));
                    draws.push((digit.stride, table));
                }
                _ => {
                    let values = arguments.get(0);
                    for it in &mut moves {
                        match digit.of(values.at(it.source)) {
                            Some(part) => it.key += part,
                            None => undefined.push(it.source),
                        }
                    }
                }
            }
            self.tolerate(id, row, sources, &undefined)?;
            moves.retain(|it| undefined.binary_search(&it.source).is_err());
        }
        for (stride, table) in draws {
            let mut branched = Vec::with_capacity(2 * moves.len());
            for (value, column) in (0..).zip(table.chunks(len)) {
                let branch = |it: &Move| Move {
                    key: it.key + value * stride,
                    log_probability: it.log_probability + column[it.source],
                    ..*it
                };
                branched.extend(
                    moves
                        .iter()
                        .map(branch)
                        .filter(|it| it.log_probability.is_finite()),
                );
                if branched.len() > MAX_MOVES {
                    let quantity = "the moves between regimes in one row";
                    return Err(ErrorKind::TooLarge {
                        quantity,
                        needed: branched.len(),
                        limit: MAX_MOVES,
                    }
                    .into());
                }
            }
            moves = branched;
        }
        moves.sort_unstable_by_key(|it| (it.key, it.source));
        Ok((moves, count_law))
    }

    /// Fails unless the components where a prepared entry is `undefined` are negligible in a normalised mixture.
    pub(crate) fn tolerate(
        &mut self,
        id: EntryId,
        row: &Row<'_>,
        mixture: &Mixture,
        undefined: &[usize],
    ) -> Result<()> {
        let weight = |&component: &usize| mixture.log_weights[component].exp();
        let share: f64 = undefined.iter().map(weight).sum();
        let likeliest = undefined
            .iter()
            .max_by(|a, b| weight(a).total_cmp(&weight(b)));
        match likeliest.filter(|_| share > NEGLIGIBLE_SHARE) {
            Some(&component) => Err(self.explain(id, row, mixture.keys[component], share)),
            None => Ok(()),
        }
    }

    /// Why a prepared entry has no law at a key.
    pub(crate) fn explain(&mut self, id: EntryId, row: &Row<'_>, key: u64, share: f64) -> Error {
        let (model, state) = (&*self.model, self.space.decode(&[key]));
        if let Err(error) = self.evaluator.check_arguments(model, id, row, &state) {
            return error;
        }
        let value = self
            .evaluator
            .arguments(model, id, row, States::single(&state))
            .get(0)
            .at(0);
        let kind = match (model.layout().entry(id).form(), id.stage) {
            (Form::Exact, Stage::Initial | Stage::Transition) => ErrorKind::BadArgument {
                argument: "value",
                expected: "one that this regime or count can have",
                value,
            },
            _ => ErrorKind::Undefined { share },
        };
        model.layout().error_in(id, kind)
    }

    /// The error for a row that no state explains.
    pub(crate) fn impossible(&self, culprit: Option<EntryId>) -> Error {
        let kind = ErrorKind::ImpossibleObservation;
        culprit.map_or(kind.clone().into(), |id| {
            self.model.layout().error_in(id, kind)
        })
    }
}
