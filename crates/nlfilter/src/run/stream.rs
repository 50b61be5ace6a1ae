//! Filtering rows as they are read.

use std::time::{Duration, Instant};

use super::pass::Pass;
use super::scribe::{Sheet, write_line};
use super::{Destinations, Summary};
use crate::table::{Arrival, Reader, Time};
use crate::{Error, Observer, Result};

const BATCH_BYTES: usize = 1 << 16;

/// How long a slow method's rows may wait to be shown.
const LONGEST_DELAY: Duration = Duration::from_millis(100);

/// Output that is ready to be written.
#[derive(Default)]
struct Text {
    estimates: Vec<u8>,
    density: Vec<u8>,
}

impl Sheet for Text {
    #[inline]
    fn add_row(&mut self, prefix: &[u8], time: Time, cells: &[f64]) {
        write_line(&mut self.estimates, prefix, time, cells);
    }

    fn density(&mut self) -> &mut Vec<u8> {
        &mut self.density
    }
}

struct Stream<'p, 'a, 'd> {
    /// A filter for each series, until that series fails.
    passes: Vec<Option<Pass<'p>>>,
    sheet: Text,
    has_many: bool,
    destinations: &'a mut Destinations<'d>,
    summary: &'a mut Summary,
    observer: &'a dyn Observer,
}

pub(super) fn run(
    first: Pass<'_>,
    mut reader: Reader,
    destinations: &mut Destinations<'_>,
    summary: &mut Summary,
    observer: &dyn Observer,
) -> Result<()> {
    let mut stream = Stream {
        passes: Vec::new(),
        sheet: Text::default(),
        has_many: reader.schema().series.is_some(),
        destinations,
        summary,
        observer,
    };
    let outcome = stream
        .filter(first, &mut reader)
        .and_then(|()| stream.finish());
    let flushed = stream.flush();
    outcome.and(flushed)
}

impl<'p> Stream<'p, '_, '_> {
    fn filter(&mut self, first: Pass<'p>, reader: &mut Reader) -> Result<()> {
        let (plan, mut spare) = (first.plan, Some(first));
        let mut pacer = Pacer::new();
        loop {
            self.observer.check()?;
            let series = match reader.advance(self.observer) {
                Ok(Arrival::Ready) => reader.record().series,
                Ok(Arrival::End) => return Ok(()),
                Ok(Arrival::Waiting) => {
                    self.flush()?;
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
                let pass = spare.take().map_or_else(|| Pass::new(plan), Ok)?;
                (self.passes).push(Some(pass.begin(series, reader.series_name(series))));
            }
            if let Some(pass) = &mut self.passes[series] {
                let outcome = pass.step(&reader.record(), &mut self.sheet);
                self.summary.report(&mut pass.tally, self.observer);
                outcome.or_else(|failure| self.fail(series, failure.into()))?;
            }
            if self.sheet.estimates.len().max(self.sheet.density.len()) >= BATCH_BYTES {
                self.write()?;
            }
            if pacer.is_due() {
                self.flush()?;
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
            let outcome = pass.finish(&mut self.sheet);
            self.summary.report(&mut pass.tally, self.observer);
            outcome.or_else(|failure| self.fail(series, failure.into()))?;
            if let Some(mut pass) = self.passes[series].take() {
                self.destinations.sketches.extend(pass.take_sketch());
                if !self.has_many {
                    self.summary.add_notes(pass.method_summary());
                }
                self.summary.add_series(pass.tally);
            }
        }
        Ok(())
    }

    /// Ends one series of many, or else the run.
    #[cold]
    fn fail(&mut self, series: usize, error: Error) -> Result<()> {
        if !self.has_many {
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

    fn write(&mut self) -> Result<()> {
        let outcome = (self.destinations).write(&self.sheet.estimates, &self.sheet.density);
        self.sheet.estimates.clear();
        self.sheet.density.clear();
        outcome
    }

    fn flush(&mut self) -> Result<()> {
        self.write()?;
        self.destinations.flush()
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
