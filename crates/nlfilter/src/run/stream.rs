//! Filtering rows as they are read.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::pass::Pass;
use super::{Destinations, Summary};
use crate::table::{Arrival, Reader};
use crate::{Error, Observer, Result};

/// How long a slow method's rows may wait to be shown.
const LONGEST_DELAY: Duration = Duration::from_millis(100);

struct Stream<'a, 'd> {
    /// A filter for each series, until that series fails.
    passes: Vec<Option<Pass>>,
    has_many: bool,
    destinations: &'a mut Destinations<'d>,
    summary: &'a mut Summary,
    observer: &'a dyn Observer,
}

pub(super) fn run(
    first: Pass,
    mut reader: Reader,
    destinations: &mut Destinations<'_>,
    summary: &mut Summary,
    observer: &dyn Observer,
) -> Result<()> {
    let mut stream = Stream {
        passes: Vec::new(),
        has_many: reader.schema().series.is_some(),
        destinations,
        summary,
        observer,
    };
    stream.filter(first, &mut reader)?;
    stream.summary.add_notes(reader.notes());
    stream.finish()
}

impl Stream<'_, '_> {
    fn filter(&mut self, first: Pass, reader: &mut Reader) -> Result<()> {
        let (plan, mut spare) = (Arc::clone(&first.plan), Some(first));
        let mut pacer = Pacer::new();
        loop {
            self.observer.check()?;
            let series = match reader.advance(self.observer) {
                Ok(Arrival::Ready) => reader.record().series,
                Ok(Arrival::End) => return Ok(()),
                Ok(Arrival::Waiting) => {
                    self.destinations.flush()?;
                    continue;
                }
                Err(error) => {
                    match error.series {
                        Some((series, _)) => self.fail(series, error.into())?,
                        None => return Err(error.into()),
                    }
                    continue;
                }
            };
            if series == self.passes.len() {
                let pass = spare
                    .take()
                    .map_or_else(|| Pass::new(&plan, reader.file()), Ok)?;
                (self.passes).push(Some(pass.begin(series, reader.series_name(series))));
            }
            if let Some(pass) = &mut self.passes[series] {
                if pacer.rows == 0 {
                    pass.check_follows(&reader.record(), true)?;
                }
                let outcome = pass.step(&reader.record(), self.destinations);
                self.summary.report(&mut pass.tally, self.observer);
                outcome.or_else(|failure| self.fail(series, failure.into()))?;
            }
            self.destinations.write_if_full()?;
            if pacer.is_due() {
                self.destinations.flush()?;
                (self.observer).progress(reader.progress(), &format_args!("{} rows", pacer.rows));
            }
        }
    }

    fn finish(&mut self) -> Result<()> {
        for series in 0..self.passes.len() {
            let Some(pass) = &mut self.passes[series] else {
                continue;
            };
            if pass.plan.options.smooth {
                self.observer.progress(None, &"smoothing");
            }
            let outcome = pass.finish(self.destinations, self.observer);
            self.summary.report(&mut pass.tally, self.observer);
            outcome.or_else(|error| self.fail(series, error))?;
            if let Some(mut pass) = self.passes[series].take() {
                self.destinations.sketches.extend(pass.sketch.take());
                self.destinations.saved = pass.saved.take();
                if !self.has_many {
                    self.summary.add_notes(pass.method_summary());
                    self.summary.method = pass.method();
                }
                self.summary.add_series(pass.tally);
            }
        }
        Ok(())
    }

    /// Ends one series of many, or else the run.
    #[cold]
    fn fail(&mut self, series: usize, error: Error) -> Result<()> {
        if !self.has_many || matches!(error, Error::Cancelled) {
            return Err(error);
        }
        let is_new = series == self.passes.len();
        if is_new {
            self.passes.push(None);
        }
        if self.passes[series].take().is_some() || is_new {
            self.summary.add_failure(&error, self.observer);
        }
        Ok(())
    }
}

/// Says when it is time to show progress, and reads the clock only as often as rows are slow.
struct Pacer {
    rows: u64,
    next_look: u64,
    stride: u64,
    last_look: Instant,
    last_due: Instant,
}

impl Pacer {
    fn new() -> Self {
        Self {
            rows: 0,
            next_look: 1,
            stride: 1,
            last_look: Instant::now(),
            last_due: Instant::now(),
        }
    }

    #[inline]
    fn is_due(&mut self) -> bool {
        self.rows += 1;
        if self.rows < self.next_look {
            return false;
        }
        let now = Instant::now();
        let is_quick = now - self.last_look < LONGEST_DELAY / 10;
        self.stride = if is_quick {
            256.min(2 * self.stride)
        } else {
            1
        };
        (self.next_look, self.last_look) = (self.rows + self.stride, now);
        let is_due = now - self.last_due >= LONGEST_DELAY;
        if is_due {
            self.last_due = now;
        }
        is_due
    }
}
