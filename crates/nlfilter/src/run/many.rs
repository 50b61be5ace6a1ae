//! Filtering many series in parallel, and writing their rows in the order of the input.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use rayon::prelude::*;
use state_space::Model;

use super::mixture::Mixture;
use super::pass::Pass;
use super::row_sink::{RowSink, add_estimates};
use super::sketch::Sketch;
use super::summary::Tally;
use super::{Destinations, Summary};
use crate::table::{Batch, Dataset, Place, Record, Sink, Time};
use crate::{Draws, Error, Observer, Result};

/// Series are filtered in waves of about so many rows, and what is complete is written between them.
const WAVE_ROWS: usize = 1 << 16;

/// The rows that one thread turns into output at a time.
const PAGE_ROWS: usize = 1 << 10;

/// A series, and one of its rows.
type Turn = (usize, usize);

/// A series' output. It waits for its turn as numbers, which take a third of the room of their text.
#[derive(Default)]
struct SeriesOutput {
    cells: Vec<f64>,
    /// The number of the series' records, and the times of the rows that a forecast adds to them.
    records: usize,
    added: Vec<Time>,
    density: Option<Batch>,
}

struct Outcome {
    output: SeriesOutput,
    tally: Tally,
    sketch: Option<Sketch>,
    failure: Option<Error>,
}

/// Takes rows from the series in the order of the input.
struct Merger {
    width: usize,
    outputs: Vec<SeriesOutput>,
    /// For each series, how many of its records have had their turn.
    taken: Vec<usize>,
    position: usize,
    /// Output that is ready, and is written while the threads do their next piece of work.
    ready: Vec<Batch>,
    spare: Vec<Batch>,
}

pub(super) fn run(
    first: Pass,
    mut dataset: Dataset,
    destinations: &mut Destinations<'_>,
    summary: &mut Summary,
    observer: &dyn Observer,
) -> Result<()> {
    let (plan, total) = (Arc::clone(&first.plan), dataset.groups.len());
    let (idle, done) = (Mutex::new(vec![first]), AtomicUsize::new(0));
    let mut merger = Merger::new(plan.columns.width(), total, destinations.estimates.batch());
    let no_densities = destinations.density.as_ref().map(Sink::batch);
    summary.add_notes(std::mem::take(&mut dataset.notes));
    while merger.outputs.len() < total {
        let filter = |series: usize| {
            observer.check()?;
            let spare = idle.lock().ok().and_then(|mut idle| idle.pop());
            let pass = spare.map_or_else(|| Pass::new(&plan, &dataset.file), Ok)?;
            let mut pass = pass.begin(series, dataset.groups[series].name.as_deref());
            let outcome = match &plan.options.draws {
                Some(draws) => average_series(&mut pass, draws, &dataset, series, observer),
                None => filter_series(&mut pass, &dataset, series, no_densities.clone(), observer),
            };
            if let Ok(mut idle) = idle.lock() {
                idle.push(pass);
            }
            let done = 1 + done.fetch_add(1, Ordering::Relaxed);
            let share = done as f64 / total as f64;
            observer.progress(Some(share), &format_args!("{done} of {total} series"));
            Ok(outcome)
        };
        let wave = next_wave(&dataset, merger.outputs.len()).into_par_iter();
        let outcomes: Result<Vec<_>> = write_during(&mut merger.ready, destinations, || {
            wave.map(filter).collect()
        })?;
        observer.check()?;
        for mut outcome in outcomes? {
            summary.report(&mut outcome.tally, observer);
            let fault = dataset.groups[merger.outputs.len()].fault.take();
            match outcome.failure.or(fault.map(Error::from)) {
                Some(error) if dataset.groups[0].name.is_none() => return Err(error),
                Some(error) => summary.add_failure(&error, observer),
                None => {
                    summary.add_series(outcome.tally);
                    destinations.sketches.extend(outcome.sketch);
                }
            }
            if let Some((sink, mut rows)) = destinations
                .density
                .as_mut()
                .zip(outcome.output.density.take())
            {
                sink.append(&mut rows)?;
            }
            merger.outputs.push(outcome.output);
        }
        while merger.take_some(&dataset, destinations)? {}
    }
    write_during(&mut merger.ready, destinations, || ())
}

/// Writes and empties `pages` on this thread, while the others do `work`.
fn write_during<T: Send>(
    pages: &mut [Batch],
    destinations: &mut Destinations<'_>,
    work: impl FnOnce() -> T + Send,
) -> Result<T> {
    let mut outcome = None;
    rayon::in_place_scope(|scope| {
        scope.spawn(|_| outcome = Some(work()));
        (pages.iter_mut()).try_for_each(|page| destinations.estimates.append(page))
    })?;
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

fn filter_series(
    pass: &mut Pass,
    dataset: &Dataset,
    series: usize,
    density: Option<Batch>,
    observer: &dyn Observer,
) -> Outcome {
    let group = &dataset.groups[series];
    let mut output = SeriesOutput {
        cells: Vec::with_capacity(group.rows * pass.plan.columns.width()),
        records: group.rows,
        added: Vec::new(),
        density,
    };
    let mut outcome = dataset.records(series).try_for_each(|record| {
        observer.check()?;
        Ok(pass.step(&record, &mut output)?)
    });
    if outcome.is_ok() && group.fault.is_none() {
        outcome = pass.finish(&mut output, observer);
    }
    Outcome {
        output,
        tally: std::mem::take(&mut pass.tally),
        sketch: pass.sketch.take(),
        failure: outcome.err(),
    }
}

/// Filters a series once for each draw, a few at a time, and combines their cells.
fn average_series(
    pass: &mut Pass,
    draws: &Draws,
    dataset: &Dataset,
    series: usize,
    observer: &dyn Observer,
) -> Outcome {
    let (plan, count, name) = (
        &*pass.plan,
        draws.count(),
        dataset.groups[series].name.as_deref(),
    );
    let (mut tally, mut output, mut mixture) = (Tally::default(), SeriesOutput::default(), None);
    let filter = |draw: usize| {
        let plan = Arc::new(plan.of_draw(draws, draw)?);
        let mut pass = Pass::new(&plan, &dataset.file)?.begin(series, name);
        let mut outcome = filter_series(&mut pass, dataset, series, None, observer);
        outcome.failure.take().map_or(Ok((plan, outcome)), Err)
    };
    let at_once = 4 * rayon::current_num_threads();
    let failure = (0..count).step_by(at_once).try_for_each(|start| {
        if dataset.groups.len() == 1 {
            observer.progress(
                Some(start as f64 / count as f64),
                &format_args!("{start} of {count} draws"),
            );
        }
        let outcomes: Vec<Result<_>> = (start..count.min(start + at_once))
            .into_par_iter()
            .map(filter)
            .collect();
        for outcome in outcomes {
            let (of_draw, outcome) = outcome?;
            let new = || Mixture::new(&plan.columns, &of_draw.columns, count);
            mixture.get_or_insert_with(new).add(&outcome.output.cells);
            tally.add_draw(outcome.tally);
            output.added = outcome.output.added;
        }
        Ok(())
    });
    output.records = dataset.groups[series].rows;
    if let Some(mixture) = mixture.filter(|_| failure.is_ok()) {
        let layout = plan.model.layout();
        let unobserved = vec![None; layout.observations().len()];
        let added = (output.added.iter()).map(|&time| Record::added(Some(time), &[], &unobserved));
        output.cells = vec![f64::NAN; mixture.rows() * plan.columns.width()];
        let rows = (output.cells.chunks_mut(plan.columns.width()))
            .zip(dataset.records(series).chain(added));
        for (row, (cells, record)) in rows.enumerate() {
            mixture.fill(row, cells);
            tally.add_averaged_row(&plan.columns, cells);
            if let Some(sketch) = &mut pass.sketch {
                sketch.add_row(plan, (row, row), &record, cells);
                if plan.options.smooth {
                    sketch.add_smoothed(plan, row, cells);
                }
            }
        }
    }
    Outcome {
        output,
        tally,
        sketch: pass.sketch.take(),
        failure: failure.err(),
    }
}

impl RowSink for SeriesOutput {
    #[inline]
    fn add_row(&mut self, place: &Place<'_>, cells: &[f64]) {
        if place.origin.is_none() {
            self.added.push(Time::or_row(place.time, place.row));
        }
        self.cells.extend_from_slice(cells);
    }

    fn density(&mut self) -> Option<&mut Batch> {
        self.density.as_mut()
    }
}

impl SeriesOutput {
    /// Writes a record's row, unless the series failed before it, and after the last one the forecast.
    #[inline]
    fn write(
        &self,
        name: Option<&str>,
        row: usize,
        record: &Record<'_>,
        width: usize,
        out: &mut Batch,
    ) {
        let mut rows = (self.cells.get(row * width..).unwrap_or_default()).chunks_exact(width);
        if let Some(cells) = rows.next() {
            add_estimates(
                out,
                name,
                (record.origin, Time::or_row(record.time, row)),
                cells,
            );
        }
        if row + 1 == self.records {
            for (&time, cells) in self.added.iter().zip(rows) {
                add_estimates(out, name, (None, time), cells);
            }
        }
    }
}

impl Merger {
    fn new(width: usize, series: usize, page: Batch) -> Self {
        let pages = vec![page; 32 * rayon::current_num_threads()];
        Self {
            width,
            outputs: Vec::with_capacity(series),
            taken: vec![0; series],
            position: 0,
            ready: pages.clone(),
            spare: pages,
        }
    }

    /// Makes pages of the next records whose series have been filtered, and says whether there were any.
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
        let fill = |(number, (page, turns)): (usize, (&mut Batch, &[Turn]))| {
            // The threads' vectors lie side by side, and must not share a cache line as they grow.
            let mut rows = std::mem::replace(page, page.empty_like());
            for (position, &(series, row)) in (self.position + number * PAGE_ROWS..).zip(turns) {
                let (name, record) = (
                    dataset.groups[series].name.as_deref(),
                    dataset.record_at(position),
                );
                self.outputs[series].write(name, row, &record, self.width, &mut rows);
            }
            *page = rows;
        };
        write_during(&mut self.ready, destinations, || {
            work.enumerate().for_each(fill)
        })?;
        std::mem::swap(&mut self.ready, &mut self.spare);
        for &(series, row) in &turns {
            if row + 1 == self.outputs[series].records {
                self.outputs[series] = SeriesOutput::default();
            }
        }
        self.position += turns.len();
        Ok(true)
    }
}
