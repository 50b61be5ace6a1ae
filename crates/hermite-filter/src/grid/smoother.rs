//! The backward pass.
//!
//! A smoothed belief is the row's prior, times its likelihood, times a message from the later rows. It
//! gets its own survey and nodes, so it may be far narrower than the filter's belief.

use std::collections::VecDeque;
use std::sync::Arc;

use state_space::{Belief, ErrorKind, Estimate, Filter, Model, Result, Row, Smoother};

use super::belief::GridBelief;
use super::filter::{GridFilter, Problem, Record};
use super::integrand::Integrand;
use super::leap::KeptRow;
use super::motion;
use super::precision::Effort;
use super::rescue::{Pace, Span, rescue};
use super::twins::Twins;

/// Past so many bytes of priors, only one row in `STRIDE` keeps its own, and the rest are filtered again.
const THRIFT_BYTES: usize = 1 << 29;
const STRIDE: usize = 16;
/// The most bytes of priors.
const MEMORY_BUDGET: usize = 1 << 31;
/// The most later rows, and the most bytes, that are kept for replays of the backward pass.
const TRAIL_ROWS: usize = 32;
const TRAIL_BYTES: usize = 1 << 28;

/// A past row, with its record unless that was dropped to save memory.
#[derive(Clone)]
struct Past {
    row: KeptRow,
    effort: Effort,
    record: Option<Record>,
}

impl From<Record> for Past {
    fn from(record: Record) -> Self {
        Self {
            row: record.row.clone(),
            effort: record.effort,
            record: Some(record),
        }
    }
}

/// The exact smoother for a model of two or three states.
pub(crate) struct GridSmoother<'m> {
    filter: GridFilter<'m>,
    /// The rows before the filter's window, and the bytes of their records.
    past: Vec<Past>,
    bytes: usize,
    thrift_bytes: usize,
    log_likelihoods: Vec<f64>,
}

impl<'m> GridSmoother<'m> {
    /// A smoother whose means are within `tolerance` posterior sds of the exact smoother's.
    pub(crate) fn new(model: Arc<dyn Model + 'm>, tolerance: f64) -> Result<Self> {
        Ok(Self {
            filter: GridFilter::new(model, tolerance)?,
            past: Vec::new(),
            bytes: 0,
            thrift_bytes: THRIFT_BYTES,
            log_likelihoods: Vec::new(),
        })
    }
}

impl Filter for GridSmoother<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        if self.bytes > MEMORY_BUDGET {
            let kind = ErrorKind::TooLarge {
                quantity: "the bytes kept for smoothing",
                needed: self.bytes,
                limit: MEMORY_BUDGET,
            };
            return Err(state_space::Error::from(kind).at_row(row.index()));
        }
        for record in self.filter.advance(row)? {
            let mut past = Past::from(record);
            if self.bytes > self.thrift_bytes && !self.past.len().is_multiple_of(STRIDE) {
                past.record = None;
            }
            self.bytes += past.record.as_ref().map_or(0, Record::bytes);
            self.past.push(past);
        }
        self.log_likelihoods
            .push(self.filter.estimate().log_likelihood());
        Ok(self.filter.estimate())
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        self.filter.predict(row)
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        self.filter.belief()
    }

    fn reset(&mut self) {
        self.filter.reset();
        self.past.clear();
        self.log_likelihoods.clear();
        self.bytes = 0;
    }
}

impl Smoother for GridSmoother<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        let Some((last, estimate)) = &self.filter.current else {
            return Ok(());
        };
        let problem = &self.filter.problem;
        let recent = self.filter.window.iter().cloned().map(Past::from);
        let rows: Vec<Past> = self.past.iter().cloned().chain(recent).collect();
        let count = rows.len();
        visit(
            count - 1,
            &GridBelief::new(&problem.model, last, estimate.clone()),
        )?;
        let mut pass = Backward {
            problem,
            rows,
            last,
            trail: VecDeque::new(),
            pace: Pace::default(),
        };
        for position in (0..count - 1).rev() {
            let index = pass.rows[position].row.get().index();
            let twins = pass
                .retreat(position)
                .map_err(|error| error.at_row(index))?;
            let mut estimate = twins.estimate(problem.states());
            estimate.set_log_likelihood(self.log_likelihoods[position]);
            visit(position, &GridBelief::new(&problem.model, twins, estimate))?;
        }
        Ok(())
    }
}

struct Backward<'a, 'm> {
    problem: &'a Problem<'m>,
    rows: Vec<Past>,
    /// The filter's twins at the last row.
    last: &'a Twins,
    /// The smoothed twins of the rows after the one in hand, the nearest first.
    trail: VecDeque<Twins>,
    pace: Pace,
}

impl Backward<'_, '_> {
    /// Filters again from the last record at or before `first` up to `last`. Gives the position of that
    /// record, the records from it on, and the last twins.
    fn refilter(
        &self,
        first: usize,
        last: usize,
        effort: Effort,
    ) -> Result<(usize, Vec<Record>, Twins)> {
        let mut kept = self.rows[..=first].iter().enumerate().rev();
        let found = kept.find_map(|(position, past)| Some((position, past.record.clone()?)));
        let (start, from) = found.expect("the first row keeps its record");
        let later: Vec<_> = self.rows[start + 1..=last]
            .iter()
            .map(|past| (past.row.clone(), past.effort))
            .collect();
        let (twins, mut records) = self.problem.replay(&from, &later, effort)?;
        records.insert(0, from);
        Ok((start, records, twins))
    }

    /// Takes new records for the rows from `start` up to the one in hand.
    fn adopt(&mut self, start: usize, position: usize, records: Vec<Record>) {
        self.rows[start..=position]
            .iter_mut()
            .zip(records)
            .for_each(|(past, record)| *past = record.into());
    }

    /// The smoothed twins at `position`, from its record and the smoothed twins of the next row.
    fn step(
        &self,
        position: usize,
        record: &Record,
        later: &Twins,
        effort: Effort,
    ) -> Result<Twins> {
        let (model, next) = (&*self.problem.model, &self.rows[position + 1].row);
        let twins = Twins::new(
            model,
            self.problem.tolerance,
            record.effort.max(effort),
            &|twin, precision| {
                let mut integrand =
                    Integrand::new(record.priors[twin].clone(), Some(&record.row), Vec::new());
                let (future, foresight) = motion::retreat(
                    model,
                    &integrand,
                    (next, &later.posteriors[twin]),
                    precision,
                )?;
                integrand.future = future;
                Ok((integrand, foresight))
            },
        )?;
        Ok(twins.after(later))
    }

    /// Filters and smooths again, over so many rows on each side of `position`.
    fn replay(
        &self,
        position: usize,
        effort: Effort,
        rows: usize,
    ) -> Result<(Twins, (usize, Vec<Record>))> {
        let reaches_last = position + 1 + self.trail.len() == self.rows.len() - 1;
        let end = position + rows.min(self.trail.len() + usize::from(reaches_last));
        let (start, records, filtered) =
            self.refilter(position.saturating_sub(rows), end, effort)?;
        let later = self.trail.get(end - position - 1).unwrap_or(&filtered);
        let mut twins = self.step(end - 1, &records[end - 1 - start], later, effort)?;
        for earlier in (position..end - 1).rev() {
            twins = self.step(earlier, &records[earlier - start], &twins, effort)?;
        }
        Ok((twins, (start, records)))
    }

    fn retreat(&mut self, position: usize) -> Result<&Twins> {
        if self.rows[position].record.is_none() {
            let (start, records, _) = self.refilter(position, position, Effort::default())?;
            self.adopt(start, position, records);
        }
        let record = self.rows[position]
            .record
            .clone()
            .expect("the record was just restored");
        let mut twins = self.step(
            position,
            &record,
            self.trail.front().unwrap_or(self.last),
            self.pace.effort,
        )?;
        let first_excess = twins.excess();
        if self.pace.should_rescue(&twins) {
            let span = Span {
                least: 2,
                most: TRAIL_ROWS.min(self.rows.len()),
            };
            if let Some((better, (start, records))) = rescue(&twins, span, |effort, rows| {
                self.replay(position, effort, rows)
            }) {
                twins = better;
                self.adopt(start, position, records);
            }
        }
        self.pace.record(&twins, first_excess, 0.0);
        self.rows[position + 1].record = None;
        self.trail.push_front(twins);
        while self.trail.len() > TRAIL_ROWS
            || (self.trail.len() > 2
                && self.trail.iter().map(Twins::bytes).sum::<usize>() > TRAIL_BYTES)
        {
            self.trail.pop_back();
        }
        Ok(&self.trail[0])
    }
}

#[cfg(test)]
mod tests {
    use state_space::builder::{linear, of_state};
    use state_space::{Law, ModelBuilder, Series};

    use super::*;

    #[test]
    fn rows_that_keep_no_record_are_smoothed_alike() {
        let model = ModelBuilder::new(["x", "v"])
            .initial("x", Law::Normal, (0.0, 1.0))
            .initial("v", Law::Normal, (0.0, 1.0))
            .transition("x", Law::Normal, (linear([[0.7, 0.3]]), 0.5))
            .transition(
                "v",
                Law::Normal,
                (of_state(|[x, v]| 0.6 * v - 0.4 * f64::sin(x)), 0.5),
            )
            .observation("y", Law::Normal, (linear([[1.0, 0.0]]), 0.6));
        let model = Arc::new(model.build().unwrap());
        let series = Series::from_values((0..400).map(|k| f64::from(k).sin()));
        let [(full, full_bytes), (thrifty, thrifty_bytes)] =
            [THRIFT_BYTES, 0].map(|thrift_bytes| {
                let mut smoother = GridSmoother {
                    thrift_bytes,
                    ..GridSmoother::new(model.clone(), 1e-5).unwrap()
                };
                smoother.run(&series).unwrap();
                (smoother.smoothed().unwrap(), smoother.bytes)
            });
        assert!(
            10 * thrifty_bytes < full_bytes,
            "{thrifty_bytes} of {full_bytes}"
        );
        for (a, b) in full.iter().zip(&thrifty) {
            assert!((a.mean()[1] - b.mean()[1]).abs() <= a.error(1).unwrap() + b.error(1).unwrap());
        }
    }
}
