//! The forward pass.

use std::collections::VecDeque;
use std::sync::Arc;

use state_space::{Belief, ErrorKind, Estimate, Filter, Model, Result, Row, Stage};

use super::belief::GridBelief;
use super::integrand::Integrand;
use super::leap::KeptRow;
use super::motion;
use super::precision::Effort;
use super::prior::Prior;
use super::rescue::{Pace, Span, rescue};
use super::space::Vector;
use super::support::restate;
use super::twins::Twins;
use super::warped::Warped;

/// The most rows, and the most bytes, that are kept for replays.
const WINDOW_ROWS: usize = 256;
const WINDOW_BYTES: usize = 1 << 28;

/// All that is needed to filter on from a row, or to smooth it.
#[derive(Clone, Debug)]
pub(super) struct Record {
    pub row: KeptRow,
    pub priors: [Arc<Prior>; 2],
    pub effort: Effort,
}

impl Record {
    pub(crate) fn new(row: &KeptRow, twins: &Twins) -> Self {
        Self {
            row: row.clone(),
            priors: twins.priors(),
            effort: twins.effort,
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.priors.iter().map(|prior| prior.bytes()).sum()
    }
}

/// A model and a tolerance.
#[derive(Clone)]
pub(super) struct Problem<'m> {
    pub model: Arc<Warped<'m>>,
    pub tolerance: f64,
}

impl Problem<'_> {
    pub(crate) fn states(&self) -> usize {
        self.model.layout().states().len()
    }

    /// The twins at `row`, from those at the row before or else from the initial stage.
    pub(crate) fn step(
        &self,
        before: Option<&Twins>,
        row: &KeptRow,
        effort: Effort,
    ) -> Result<Twins> {
        let model = &*self.model;
        let twins = Twins::new(model, self.tolerance, effort, &|twin, precision| {
            let (prior, foresight) = match before {
                Some(before) => motion::advance(model, &before.posteriors[twin], row, precision)?,
                // The first row's nodes are cheap, and a poor start would raise the next rows' effort.
                None => (
                    Arc::new(Prior::start(model, row, precision)?),
                    Vector::repeat(0.7),
                ),
            };
            Ok((Integrand::new(prior, Some(row), Vec::new()), foresight))
        })?;
        Ok(match before {
            Some(before) => twins.after(before),
            None => twins,
        })
    }

    /// Filters from a record's priors through later rows, each with at least its own effort and `effort`.
    /// Gives the last twins, and the later rows' new records.
    pub(crate) fn replay(
        &self,
        from: &Record,
        rows: &[(KeptRow, Effort)],
        effort: Effort,
    ) -> Result<(Twins, Vec<Record>)> {
        let mut twins = Twins::new(
            &self.model,
            self.tolerance,
            from.effort.max(effort),
            &|twin, _| {
                Ok((
                    Integrand::new(from.priors[twin].clone(), Some(&from.row), Vec::new()),
                    Vector::repeat(1.0),
                ))
            },
        )?;
        let (mut records, mut bytes) = (Vec::new(), 0);
        for (row, own) in rows {
            twins = self.step(Some(&twins), row, own.max(effort))?;
            let record = Record::new(row, &twins);
            bytes += record.bytes();
            if bytes > 4 * WINDOW_BYTES {
                let (quantity, limit) = ("the bytes of a replay", 4 * WINDOW_BYTES);
                return Err(ErrorKind::TooLarge {
                    quantity,
                    needed: bytes,
                    limit,
                }
                .into());
            }
            records.push(record);
        }
        Ok((twins, records))
    }

    /// How much likelier the row's heavy-tailed observations would be if the state were elsewhere, in logarithms.
    fn shortfall(&self, row: &KeptRow, state: &Vector) -> f64 {
        let values = Vector::from_fn(|k, _| self.model.warps[k].value(state[k]));
        let laws = row.heavy_tailed(&*self.model, &values).into_iter();
        let shortfalls = laws.map(|(y, law)| law.log_density(law.centre()) - law.log_density(y));
        shortfalls.sum::<f64>().min(25.0)
    }
}

/// A run of rows that a heavy-tailed sensor takes for outliers. If they are a lasting shift instead, its
/// mass grows unseen beyond the depth, by at most `size` in logarithms.
#[derive(Clone, Copy, Debug, Default)]
struct Doubt {
    size: f64,
    rows: usize,
}

/// A row that has been filtered and not yet adopted.
struct Outcome {
    twins: Twins,
    /// New records for the last rows, this one included.
    records: Vec<Record>,
    pace: Pace,
    doubt: Doubt,
}

/// The exact filter for a model of two or three states.
pub(crate) struct GridFilter<'m> {
    pub(super) problem: Problem<'m>,
    /// The records of the recent rows.
    pub(super) window: VecDeque<Record>,
    pub(super) current: Option<(Twins, Estimate)>,
    pace: Pace,
    doubt: Doubt,
}

impl<'m> GridFilter<'m> {
    /// A filter whose means are within `tolerance` posterior sds of the exact filter's.
    pub(crate) fn new(model: Arc<dyn Model + 'm>, tolerance: f64) -> Result<Self> {
        let model = Arc::new(restate(model)?);
        Ok(Self {
            problem: Problem { model, tolerance },
            window: VecDeque::new(),
            current: None,
            pace: Pace::default(),
            doubt: Doubt::default(),
        })
    }

    /// Filters the last `rows` rows again, and then `row`.
    fn replay(&self, row: &KeptRow, effort: Effort, rows: usize) -> Result<(Twins, Vec<Record>)> {
        let mut records = self.window.range(self.window.len() - rows..);
        let Some(from) = records.next() else {
            let twins =
                self.problem
                    .step(self.current.as_ref().map(|(twins, _)| twins), row, effort)?;
            let records = vec![Record::new(row, &twins)];
            return Ok((twins, records));
        };
        let later = records.map(|record| (record.row.clone(), record.effort));
        let later: Vec<_> = later.chain([(row.clone(), effort)]).collect();
        self.problem.replay(from, &later, effort)
    }

    /// The first try at a row. An observation that seems impossible may only lie beyond the depth.
    fn attempt(&self, row: &KeptRow) -> Result<(Twins, Vec<Record>)> {
        let error = match self.replay(row, self.pace.effort, 0) {
            Err(error) if *error.kind() == ErrorKind::ImpossibleObservation => error,
            outcome => return outcome,
        };
        let deeper =
            [60.0, 260.0].map(|surprise| self.pace.effort.max(Effort { level: 0, surprise }));
        let rows = self.window.len().min(3);
        deeper
            .into_iter()
            .find_map(|effort| self.replay(row, effort, rows).ok())
            .ok_or(error)
    }

    fn solve(&self, row: &Row<'_>) -> Result<Outcome> {
        let stage = if self.current.is_some() {
            Stage::Transition
        } else {
            Stage::Initial
        };
        self.problem.model.layout().check_row(row, stage)?;
        let kept = KeptRow::new(row);
        let (mut twins, mut records) = self
            .attempt(&kept)
            .map_err(|error| error.at_row(row.index()))?;
        let doubt_at = |twins: &Twins| {
            let size = (0.95 * self.doubt.size + self.problem.shortfall(&kept, &twins.mean())
                - 3.0)
                .max(0.0);
            Doubt {
                size,
                rows: if size > 0.0 { self.doubt.rows + 1 } else { 0 },
            }
        };
        twins.surprise = twins.surprise.max(doubt_at(&twins).size);
        let first_excess = twins.excess();
        if self.pace.should_rescue(&twins) {
            let span = Span {
                least: doubt_at(&twins).rows + 2,
                most: self.window.len(),
            };
            let rescued = rescue(&twins, span, |effort, rows| {
                let (mut twins, records) = self.replay(&kept, effort, rows)?;
                twins.surprise = twins.surprise.max(doubt_at(&twins).size);
                Ok((twins, records))
            });
            (twins, records) = rescued.unwrap_or((twins, records));
        }
        let (mut pace, doubt) = (self.pace, doubt_at(&twins));
        pace.record(&twins, first_excess, doubt.size);
        Ok(Outcome {
            twins,
            records,
            pace,
            doubt,
        })
    }

    /// Steps, and returns the records that have left the window.
    pub(super) fn advance(&mut self, row: &Row<'_>) -> Result<Vec<Record>> {
        let Outcome {
            twins,
            records,
            pace,
            doubt,
        } = self.solve(row)?;
        self.window.truncate(self.window.len() + 1 - records.len());
        self.window.extend(records);
        let (mut bytes, mut left) = (
            self.window.iter().map(Record::bytes).sum::<usize>(),
            Vec::new(),
        );
        while self.window.len() > WINDOW_ROWS || (bytes > WINDOW_BYTES && self.window.len() > 2) {
            left.extend(
                self.window
                    .pop_front()
                    .inspect(|record| bytes -= record.bytes()),
            );
        }
        let estimate = twins.estimate(self.problem.states());
        (self.current, self.pace, self.doubt) = (Some((twins, estimate)), pace, doubt);
        Ok(left)
    }

    /// The estimate of a step that has just succeeded.
    pub(super) fn estimate(&self) -> &Estimate {
        &self.current.as_ref().expect("a step leaves a belief").1
    }
}

impl Filter for GridFilter<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.advance(row)?;
        Ok(self.estimate())
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        let nothing = vec![None; row.observations().len()];
        let twins = self.solve(&row.with_observations(&nothing))?.twins;
        let estimate = twins.estimate(self.problem.states());
        Ok(Box::new(GridBelief::new(
            &self.problem.model,
            twins,
            estimate,
        )))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        let (twins, estimate) = self.current.as_ref()?;
        Some(Box::new(GridBelief::new(
            &self.problem.model,
            twins,
            estimate.clone(),
        )))
    }

    fn reset(&mut self) {
        self.window.clear();
        (self.current, self.pace, self.doubt) = (None, Pace::default(), Doubt::default());
    }
}
