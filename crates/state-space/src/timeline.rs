//! From recorded values to rows.

use std::collections::VecDeque;

use crate::row::check_size;
use crate::{Censoring, Error, ErrorKind, Form, Lag, LagPart, Lagged, Layout, Result, Row, Stage};

/// The last values of one column, the latest first, with NaN for one that is missing.
#[derive(Clone, Debug)]
struct History {
    source: Lagged,
    depth: usize,
    values: VecDeque<f64>,
}

/// An observation entry that cannot be evaluated without some lags.
#[derive(Clone, Debug)]
struct Conditional {
    inputs: Vec<usize>,
    targets: Vec<usize>,
}

/// Numbers the rows of a series, finds the time between them, turns paths into increments, and fills
/// in [lags](Layout::lags).
///
/// To simulate, [`advance`](Self::advance) with no readings, draw them, and [`record`](Self::record) the draws.
#[derive(Clone, Debug)]
pub struct Timeline {
    next_index: usize,
    last_time: f64,
    /// Each path's column, and its value at the row before.
    paths: Vec<(usize, Option<f64>)>,
    observations: Vec<Option<f64>>,
    censoring: Vec<Censoring>,
    /// The observations that are counts.
    counts: Vec<usize>,
    /// Each lag, with the number of its history.
    lags: Vec<(Lag, usize)>,
    histories: Vec<History>,
    conditionals: Vec<Conditional>,
    /// The recorded inputs and then the lags.
    inputs: Vec<f64>,
    presample: f64,
    skipped_rows: usize,
}

impl Timeline {
    /// A timeline before the first row of a model's data.
    pub fn new(layout: &Layout) -> Self {
        let entries = || layout.entries(Stage::Observation).iter();
        let paths = entries().filter(|entry| entry.is_increment());
        let counts =
            entries().filter(|entry| matches!(entry.form(), Form::Draw(law) if law.is_discrete()));
        let mut histories: Vec<History> = Vec::new();
        let mut lags = Vec::new();
        for &lag in layout.lags() {
            let known = histories
                .iter()
                .position(|history| history.source == lag.source);
            let number = known.unwrap_or_else(|| {
                histories.push(History {
                    source: lag.source,
                    depth: 0,
                    values: VecDeque::new(),
                });
                histories.len() - 1
            });
            histories[number].depth = histories[number].depth.max(lag.rows);
            lags.push((lag, number));
        }
        let recorded = layout.recorded_inputs().len();
        let conditionals = entries().filter_map(|entry| {
            let inputs: Vec<_> = entry
                .inputs()
                .iter()
                .copied()
                .filter(|&input| input >= recorded)
                .collect();
            (!inputs.is_empty()).then(|| Conditional {
                inputs,
                targets: entry.targets().to_vec(),
            })
        });
        Self {
            next_index: 0,
            last_time: 0.0,
            paths: paths.map(|entry| (entry.targets()[0], None)).collect(),
            observations: vec![None; layout.observations().len()],
            censoring: Vec::new(),
            counts: counts.map(|entry| entry.targets()[0]).collect(),
            lags,
            histories,
            conditionals: conditionals.collect(),
            inputs: vec![f64::NAN; layout.inputs().len()],
            presample: f64::NAN,
            skipped_rows: 0,
        }
    }

    /// Takes lagged values from before the first row to be `value`, as a simulation must. Otherwise
    /// they are missing.
    #[must_use]
    pub fn with_presample(self, value: f64) -> Self {
        Self {
            presample: value,
            ..self
        }
    }

    /// A timeline that goes on from one whose [`memory`](Self::memory) was kept.
    pub fn resume(
        layout: &Layout,
        next_index: usize,
        last_time: f64,
        memory: &[f64],
    ) -> Result<Self> {
        let mut timeline = Self {
            next_index,
            last_time,
            ..Self::new(layout)
        };
        check_size(
            "the memory of earlier rows",
            timeline.memory().len(),
            memory.len(),
        )?;
        let mut values = memory.iter().copied();
        for (_, before) in &mut timeline.paths {
            *before = values.next().filter(|value| !value.is_nan());
        }
        for history in &mut timeline.histories {
            history.values = values.by_ref().take(history.depth).collect();
            history.values.truncate(next_index);
        }
        Ok(timeline)
    }

    /// The index of the next row.
    pub fn next_index(&self) -> usize {
        self.next_index
    }

    /// The time of the last row, if there was one.
    pub fn last_time(&self) -> Option<f64> {
        (self.next_index > 0).then_some(self.last_time)
    }

    /// What later rows need of earlier ones: each path's last value, and then the last values of each
    /// lagged column, the latest first. NaN marks one that is missing.
    pub fn memory(&self) -> Vec<f64> {
        let paths = self.paths.iter().map(|(_, before)| *before);
        let lags = (self.histories.iter())
            .flat_map(|history| (0..history.depth).map(|back| history.values.get(back).copied()));
        paths
            .chain(lags)
            .map(|value| value.unwrap_or(f64::NAN))
            .collect()
    }

    /// The number of rows so far with a reading that was left out, as its entry lacked a lagged value.
    pub fn skipped_rows(&self) -> usize {
        self.skipped_rows
    }

    /// Makes the next row from the [recorded inputs](Layout::recorded_inputs) and the readings. Without
    /// a `time`, the row's index is its time. A failure changes nothing.
    #[inline]
    pub fn advance<'a>(
        &'a mut self,
        time: Option<f64>,
        inputs: &'a [f64],
        recorded: &[Option<f64>],
    ) -> Result<Row<'a>> {
        self.advance_censored(time, inputs, recorded, &[])
    }

    /// Like [`advance`](Self::advance), where `censoring` is empty or tells of each reading whether it
    /// is only a limit. A count below 5 becomes one of at most 4. A lag of a limit is missing.
    pub fn advance_censored<'a>(
        &'a mut self,
        time: Option<f64>,
        inputs: &'a [f64],
        recorded: &[Option<f64>],
        censoring: &[Censoring],
    ) -> Result<Row<'a>> {
        let index = self.next_index;
        let time = time.unwrap_or(index as f64);
        let dt = if index == 0 {
            0.0
        } else {
            time - self.last_time
        };
        self.check(time, dt, [inputs.len(), recorded.len(), censoring.len()])
            .map_err(|error| error.at_row(index))?;
        self.observations.copy_from_slice(recorded);
        for (column, before) in &mut self.paths {
            let now = recorded[*column];
            let increment = now.zip(*before).map(|(now, before)| now - before);
            // A path that stands still in no time says nothing.
            self.observations[*column] = increment.filter(|&change| dt > 0.0 || change != 0.0);
            *before = now;
        }
        self.censoring.clear();
        if censoring.iter().any(|&side| side != Censoring::None) {
            self.censor(censoring);
        }
        self.next_index += 1;
        self.last_time = time;
        let inputs = if self.lags.is_empty() {
            inputs
        } else {
            self.fill_lags(inputs);
            self.remember(inputs, recorded);
            &self.inputs
        };
        Ok(Row::new(index, &self.observations)
            .with_time(time, dt)
            .with_inputs(inputs)
            .with_censoring(&self.censoring))
    }

    /// Replaces the readings of the last row, for the paths and lags of later ones.
    pub fn record(&mut self, recorded: &[Option<f64>]) {
        let reading = |column: usize| recorded.get(column).copied().flatten();
        for (column, before) in &mut self.paths {
            *before = reading(*column);
        }
        for history in &mut self.histories {
            if let (Lagged::Observation(column), Some(latest)) =
                (history.source, history.values.front_mut())
            {
                *latest = reading(column).unwrap_or(f64::NAN);
            }
        }
    }

    fn check(&self, time: f64, dt: f64, [inputs, readings, sides]: [usize; 3]) -> Result<()> {
        check_size("observations", self.observations.len(), readings)?;
        if sides > 0 {
            check_size("the list of censored readings", readings, sides)?;
        }
        if !self.lags.is_empty() {
            check_size("inputs", self.inputs.len() - self.lags.len(), inputs)?;
        }
        if !(time.is_finite() && dt.is_finite()) {
            return Err(Error::from(ErrorKind::NotFinite {
                quantity: "the time",
            }));
        }
        if dt < 0.0 {
            return Err(ErrorKind::TimeRunsBackwards {
                from: self.last_time,
                to: time,
            }
            .into());
        }
        Ok(())
    }

    fn censor(&mut self, censoring: &[Censoring]) {
        self.censoring.extend_from_slice(censoring);
        for &column in &self.counts {
            self.observations[column] =
                self.observations[column].map(|limit| match censoring[column] {
                    Censoring::None => limit,
                    Censoring::Below => limit.ceil() - 1.0,
                    Censoring::Above => limit.floor() + 1.0,
                });
        }
    }

    fn fill_lags(&mut self, recorded: &[f64]) {
        let (own, lagged) = self.inputs.split_at_mut(recorded.len());
        own.copy_from_slice(recorded);
        for (input, (lag, history)) in lagged.iter_mut().zip(&self.lags) {
            let value = self.histories[*history].values.get(lag.rows - 1).copied();
            let present = value.filter(|value| value.is_finite());
            *input = match lag.part {
                LagPart::Value => value.unwrap_or(self.presample),
                LagPart::ValueOrZero => present.unwrap_or(0.0),
                LagPart::Presence => f64::from(present.is_some()),
            };
        }
        let mut is_skipped = false;
        for Conditional { inputs, targets } in &self.conditionals {
            if inputs.iter().any(|&input| self.inputs[input].is_nan()) {
                for &target in targets {
                    is_skipped |= self.observations[target].take().is_some();
                }
            }
        }
        self.skipped_rows += usize::from(is_skipped);
    }

    fn remember(&mut self, inputs: &[f64], recorded: &[Option<f64>]) {
        for history in &mut self.histories {
            let is_exact = |column| {
                self.censoring
                    .get(column)
                    .is_none_or(|&side| side == Censoring::None)
            };
            history.values.truncate(history.depth - 1);
            history.values.push_front(match history.source {
                Lagged::Input(column) => inputs[column],
                Lagged::Observation(column) => recorded[column]
                    .filter(|_| is_exact(column))
                    .unwrap_or(f64::NAN),
            });
        }
    }
}
