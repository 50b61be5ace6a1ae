//! Filtering many series in parallel, and writing their rows in the order of the input.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;

use super::pass::Pass;
use super::scribe::{Sheet, prefix_of, write_line};
use super::sketch::Sketch;
use super::summary::Tally;
use super::{Destinations, Summary};
use crate::table::{Dataset, Time};
use crate::{Error, Failure, Observer, Result};

/// Series are filtered in waves of about so many rows, and what is complete is written between them.
const WAVE_ROWS: usize = 1 << 16;

/// The rows that one thread turns into text at a time.
const PAGE_ROWS: usize = 1 << 10;

/// A series, and one of its rows.
type Turn = (usize, usize);

/// A series' output. It waits for its turn as numbers, which take a third of the room of their text.
#[derive(Default)]
struct Waiting {
    prefix: Vec<u8>,
    cells: Vec<f64>,
    /// The number of the series' records, and the times of the rows that a forecast adds to them.
    records: usize,
    added: Vec<Time>,
    density: Vec<u8>,
}

struct Outcome {
    output: Waiting,
    tally: Tally,
    sketch: Option<Sketch>,
    failure: Option<Failure>,
}

/// Takes rows from the series in the order of the input.
struct Merger {
    width: usize,
    outputs: Vec<Waiting>,
    /// For each series, how many of its records have had their turn.
    taken: Vec<usize>,
    position: usize,
    /// Text that is ready, and is written while the threads do their next piece of work.
    ready: Vec<Vec<u8>>,
    spare: Vec<Vec<u8>>,
}

pub(super) fn run(
    first: Pass<'_>,
    mut dataset: Dataset,
    destinations: &mut Destinations<'_>,
    summary: &mut Summary,
    observer: &dyn Observer,
) -> Result<()> {
    let (plan, total) = (first.plan, dataset.groups.len());
    let (idle, done) = (Mutex::new(vec![first]), AtomicUsize::new(0));
    let mut merger = Merger::new(plan.columns.width(), total);
    while merger.outputs.len() < total {
        let filter = |series: usize| {
            let spare = idle.lock().ok().and_then(|mut idle| idle.pop());
            let pass = spare.map_or_else(|| Pass::new(plan), Ok)?;
            let mut pass = pass.begin(series, dataset.groups[series].name.as_deref());
            let outcome = filter_series(&mut pass, &dataset, series);
            if let Ok(mut idle) = idle.lock() {
                idle.push(pass);
            }
            let done = 1 + done.fetch_add(1, Ordering::Relaxed);
            let share = done as f64 / total as f64;
            observer.progress(Some(share), &format_args!("{done} of {total} series"));
            Ok(outcome)
        };
        let wave = next_wave(&dataset, merger.outputs.len()).into_par_iter();
        let outcomes: Result<Vec<_>, Failure> =
            write_during(&mut merger.ready, destinations, || {
                wave.map(filter).collect()
            })?;
        for mut outcome in outcomes? {
            summary.report(&mut outcome.tally, observer);
            let fault = dataset.groups[merger.outputs.len()].fault.take();
            match outcome.failure.map(Error::from).or(fault.map(Error::from)) {
                Some(error) => summary.add_failure(&error, observer),
                None => {
                    summary.add_series(outcome.tally);
                    destinations.sketches.extend(outcome.sketch);
                }
            }
            destinations.write(&[], &std::mem::take(&mut outcome.output.density))?;
            merger.outputs.push(outcome.output);
        }
        while merger.take_some(&dataset, destinations)? {}
    }
    write_during(&mut merger.ready, destinations, || ())
}

/// Writes and empties `pages` on this thread, while the others do `work`.
fn write_during<T: Send>(
    pages: &mut [Vec<u8>],
    destinations: &mut Destinations<'_>,
    work: impl FnOnce() -> T + Send,
) -> Result<T> {
    let mut outcome = None;
    rayon::in_place_scope(|scope| {
        scope.spawn(|_| outcome = Some(work()));
        (pages.iter()).try_for_each(|page| destinations.write(page, &[]))
    })?;
    pages.iter_mut().for_each(Vec::clear);
    Ok(outcome.expect("a scope waits for its work"))
}

fn next_wave(dataset: &Dataset, start: usize) -> Range<usize> {
    let fewest = 16 * rayon::current_num_threads();
    let (mut end, mut rows) = (start, 0);
    while end < dataset.groups.len() && (rows < WAVE_ROWS || end - start < fewest) {
        rows += dataset.groups[end].rows;
        end += 1;
    }
    start..end
}

fn filter_series(pass: &mut Pass<'_>, dataset: &Dataset, series: usize) -> Outcome {
    let group = &dataset.groups[series];
    let mut output = Waiting {
        prefix: prefix_of(group.name.as_deref()),
        cells: Vec::with_capacity(group.rows * pass.plan.columns.width()),
        records: group.rows,
        ..Waiting::default()
    };
    let mut outcome =
        (dataset.records(series)).try_for_each(|record| pass.step(&record, &mut output));
    if outcome.is_ok() && group.fault.is_none() {
        outcome = pass.finish(&mut output);
    }
    Outcome {
        output,
        tally: std::mem::take(&mut pass.tally),
        sketch: pass.take_sketch(),
        failure: outcome.err(),
    }
}

impl Sheet for Waiting {
    #[inline]
    fn add_row(&mut self, _: &[u8], time: Time, cells: &[f64]) {
        if self.cells.len() >= self.records * cells.len() {
            self.added.push(time);
        }
        self.cells.extend_from_slice(cells);
    }

    fn density(&mut self) -> &mut Vec<u8> {
        &mut self.density
    }
}

impl Waiting {
    /// Writes a record's row, unless the series failed before it, and after the last one the forecast.
    #[inline]
    fn write(&self, row: usize, time: Option<Time>, width: usize, out: &mut Vec<u8>) {
        let mut rows = (self.cells.get(row * width..).unwrap_or_default()).chunks_exact(width);
        if let Some(cells) = rows.next() {
            write_line(out, &self.prefix, Time::or_row(time, row), cells);
        }
        if row + 1 == self.records {
            for (&time, cells) in self.added.iter().zip(rows) {
                write_line(out, &self.prefix, time, cells);
            }
        }
    }
}

impl Merger {
    fn new(width: usize, series: usize) -> Self {
        let pages = vec![Vec::new(); 32 * rayon::current_num_threads()];
        Self {
            width,
            outputs: Vec::with_capacity(series),
            taken: vec![0; series],
            position: 0,
            ready: pages.clone(),
            spare: pages,
        }
    }

    /// Makes text of the next records whose series have been filtered, and says whether there were any.
    fn take_some(
        &mut self,
        dataset: &Dataset,
        destinations: &mut Destinations<'_>,
    ) -> Result<bool> {
        let ahead = dataset.series()[self.position..].iter().copied();
        let ready = (ahead.take(PAGE_ROWS * self.spare.len()))
            .take_while(|&series| series < self.outputs.len());
        let take_turn = |series: usize| {
            self.taken[series] += 1;
            (series, self.taken[series] - 1)
        };
        let turns: Vec<Turn> = ready.map(take_turn).collect();
        if turns.is_empty() {
            return Ok(false);
        }
        let work = self.spare.par_iter_mut().zip(turns.par_chunks(PAGE_ROWS));
        let fill = |(number, (page, turns)): (usize, (&mut Vec<u8>, &[Turn]))| {
            // The threads' vectors lie side by side, and must not share a cache line as they grow.
            let mut text = std::mem::take(page);
            for (position, &(series, row)) in (self.position + number * PAGE_ROWS..).zip(turns) {
                self.outputs[series].write(row, dataset.time_at(position), self.width, &mut text);
            }
            *page = text;
        };
        write_during(&mut self.ready, destinations, || {
            work.enumerate().for_each(fill)
        })?;
        std::mem::swap(&mut self.ready, &mut self.spare);
        for &(series, row) in &turns {
            if row + 1 == self.outputs[series].records {
                self.outputs[series] = Waiting::default();
            }
        }
        self.position += turns.len();
        Ok(true)
    }
}
