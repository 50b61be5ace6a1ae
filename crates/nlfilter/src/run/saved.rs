//! Stopping a run after its last row, to go on later with new rows only.
//!
//! The file is a [`SavedBelief`], with labels that tie it to its model and method, and with what later
//! rows need of earlier ones.

use std::collections::VecDeque;
use std::fmt::Display;

use model_file::ModelFile;
use state_space::{ErrorKind, Filter, Model, Row, SavedBelief, Series, Stage};

use super::Horizon;
use crate::table::{Clock, Date, Record, Time, quote};
use crate::{Error, Result};

const MODEL: &str = "model";
const METHOD: &str = "method";
const TIMES: &str = "last times";
const TIMELINE: &str = "timeline";

/// So many of the last times are kept, from which a later forecast learns the spacing and the calendar.
const TIMES_KEPT: usize = 64;

/// After so many rows the filter is asked whether it can save itself, and if so no more are kept.
const ROWS_BETWEEN_TRIALS: usize = 1 << 12;

/// The belief after a run's last row, which [`RunOptions::resume`](super::RunOptions::resume) goes on from.
#[derive(Clone, Debug)]
pub struct SavedRun {
    name: String,
    belief: SavedBelief,
}

impl SavedRun {
    /// Reads a saved belief, and refuses one that is damaged or of a later version. `name` stands for it
    /// in messages.
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Self> {
        let belief = SavedBelief::from_bytes(bytes).map_err(|error| refusal(name, error.kind()))?;
        let name = name.into();
        Ok(Self { name, belief })
    }

    /// The belief in a versioned format that every later release reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.belief.to_bytes()
    }

    pub(super) fn method(&self) -> Result<&str> {
        self.label(METHOD)
    }

    pub(super) fn refusal(&self, cause: impl Display) -> Error {
        refusal(&self.name, cause)
    }

    /// Fails unless `model` means what the saved one did. Comments and layout may differ.
    pub(super) fn check_model(&self, model: &ModelFile) -> Result<()> {
        let saved = ModelFile::from_bytes(&self.name, self.label(MODEL)?.as_bytes())?;
        for now in model.parameters() {
            let mut same = saved
                .parameters()
                .iter()
                .filter(|it| it.name() == now.name());
            if let Some(then) = same.find(|it| it.value() != now.value()) {
                let (name, then, now) = (quote(now.name()), then.value(), now.value());
                return Err(self.refusal(format_args!(
                    "it was saved with the parameter {name} = {then}, not {now}"
                )));
            }
        }
        let meaning = |model: &ModelFile| {
            let layout = model.layout();
            let stages = [Stage::Initial, Stage::Transition, Stage::Observation].into_iter();
            let entries = stages.flat_map(|stage| layout.entries_with_ids(stage));
            let entries = entries.map(|(id, it)| {
                (
                    it.form(),
                    it.is_increment(),
                    layout.entry_name(id),
                    model.formulas(id),
                )
            });
            let names =
                [layout.states(), layout.inputs(), layout.observations()].map(<[String]>::to_vec);
            let time = (
                model.time_column().is_some(),
                model.time_unit().unwrap_or_default(),
            );
            (entries.collect::<Vec<_>>(), names, time)
        };
        match meaning(&saved) == meaning(model) {
            true => Ok(()),
            false => Err(self.refusal("it was saved with another model")),
        }
    }

    /// Puts `filter` where the saved one was, and gives what else goes on from there.
    pub(super) fn restore(
        &self,
        model: &ModelFile,
        filter: &mut dyn Filter,
    ) -> Result<(Clock, Horizon, Recorder)> {
        let read = |text: &str| match text.parse() {
            Ok(number) => Some(Time::Number(number)),
            Err(_) => Date::parse(text, None).ok().map(Time::Date),
        };
        let times: Option<VecDeque<Time>> =
            self.label(TIMES)?.split_whitespace().map(read).collect();
        let (Some(times), Some([rows, time, memory @ ..])) = (times, self.belief.hint(TIMELINE))
        else {
            return Err(self.refusal("it does not say when its last row was"));
        };
        let fail = |error: state_space::Error| self.refusal(error.kind());
        let clock = Clock::resume(
            model,
            (*rows as usize, *time),
            memory,
            times.back().copied(),
        );
        let (clock, mut horizon) = (clock.map_err(fail)?, Horizon::default());
        for (position, &time) in times.iter().enumerate() {
            let span = clock.between(times[position.saturating_sub(1)], time);
            horizon.note(&Record::added(Some(time), &[], &[Some(0.0)]), span);
        }
        filter.resume(&self.belief).map_err(fail)?;
        let rows = self
            .belief
            .law()
            .is_none()
            .then(|| self.belief.rows().clone());
        Ok((clock, horizon, Recorder { rows, times }))
    }

    fn label(&self, name: &str) -> Result<&str> {
        (self.belief.label(name))
            .ok_or_else(|| self.refusal(format_args!("it does not name its {name}")))
    }
}

/// What saving needs besides the filter.
pub(super) struct Recorder {
    /// Every row, for as long as the filter may be one that cannot save itself.
    rows: Option<Series>,
    times: VecDeque<Time>,
}

impl Recorder {
    pub(super) fn new() -> Self {
        Self {
            rows: Some(Series::new()),
            times: VecDeque::new(),
        }
    }

    /// Takes a row that `filter` has taken.
    pub(super) fn note(&mut self, row: &Row<'_>, time: Option<Time>, filter: &dyn Filter) {
        if self.times.len() == TIMES_KEPT {
            self.times.pop_front();
        }
        self.times.extend(time);
        if let Some(rows) = &mut self.rows {
            rows.push(row);
            if rows.len().is_multiple_of(ROWS_BETWEEN_TRIALS)
                && filter.save().is_ok_and(|it| it.law().is_some())
            {
                self.rows = None;
            }
        }
    }

    pub(super) fn save(
        &self,
        model: &ModelFile,
        method: &str,
        filter: &dyn Filter,
        clock: &Clock,
    ) -> Result<SavedRun> {
        let name = "the saved belief".into();
        let belief = match (filter.save(), &self.rows) {
            (_, Some(rows)) if rows.is_empty() => SavedBelief::new(None, Series::new()),
            (Ok(belief), _) => belief,
            (Err(error), Some(rows)) if matches!(error.kind(), ErrorKind::Unavailable { .. }) => {
                SavedBelief::new(None, rows.clone())
            }
            (Err(error), _) => {
                return Err(
                    crate::Failure::new(model, &"cannot save the belief", error.into()).into(),
                );
            }
        };
        let times: Vec<String> = self
            .times
            .iter()
            .map(|time| time.to_string().replace(' ', "T"))
            .collect();
        let timeline = clock.timeline();
        let position = [
            timeline.next_index() as f64,
            timeline.last_time().unwrap_or(0.0),
        ];
        let belief = (belief
            .with_label(MODEL, model.to_toml())
            .with_label(METHOD, method))
        .with_label(TIMES, times.join(" "))
        .with_hint(TIMELINE, [&position[..], &timeline.memory()].concat());
        Ok(SavedRun { name, belief })
    }
}

fn refusal(name: &str, cause: impl Display) -> Error {
    let message = format!("cannot resume from {name}: {cause}");
    Error::CannotResume { message }
}
