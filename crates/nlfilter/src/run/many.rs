//! Filtering many series in parallel, and writing their rows in the order of the input.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;

use super::pass::{Pass, Sheet};
use super::sketch::Sketch;
use super::summary::Tally;
use super::{Destinations, Summary};
use crate::table::Dataset;
use crate::{Error, Failure, Observer, Result};

const BATCH_BYTES: usize = 1 << 16;

/// Series are filtered in waves of about so many rows, and what is complete is written between them.
const WAVE_ROWS: usize = 1 << 16;

struct Outcome {
    sheet: Sheet,
    tally: Tally,
    sketch: Option<Sketch>,
    failure: Option<Failure>,
}

/// A series' output, and how many of its records have had their turn.
struct Queue {
    sheet: Sheet,
    taken: usize,
}

pub(super) fn run(
    first: Pass<'_>,
    mut dataset: Dataset,
    destinations: &mut Destinations<'_>,
    summary: &mut Summary,
    observer: &dyn Observer,
) -> Result<()> {
    let plan = first.plan;
    let idle = Mutex::new(vec![first]);
    let done = AtomicUsize::new(0);
    let (mut queues, mut written) = (Vec::new(), 0);
    while queues.len() < dataset.groups.len() {
        let filter = |series: usize| {
            let spare = idle.lock().ok().and_then(|mut idle| idle.pop());
            let pass = spare.map_or_else(|| Pass::new(plan), Ok)?;
            let mut pass = pass.begin(series, dataset.groups[series].name.as_deref());
            let outcome = filter_series(&mut pass, &dataset, series);
            if let Ok(mut idle) = idle.lock() {
                idle.push(pass);
            }
            let (done, total) = (
                1 + done.fetch_add(1, Ordering::Relaxed),
                dataset.groups.len(),
            );
            let share = done as f64 / total as f64;
            observer.progress(Some(share), &format_args!("{done} of {total} series"));
            Ok(outcome)
        };
        let wave = next_wave(&dataset, queues.len()).into_par_iter();
        for mut outcome in wave.map(filter).collect::<Result<Vec<_>, Failure>>()? {
            summary.report(&mut outcome.tally, observer);
            let fault = dataset.groups[queues.len()].fault.take();
            match outcome.failure.map(Error::from).or(fault.map(Error::from)) {
                Some(error) => summary.add_failure(&error, observer),
                None => {
                    summary.add_series(outcome.tally);
                    destinations.sketches.extend(outcome.sketch);
                }
            }
            destinations.write(&[], &std::mem::take(&mut outcome.sheet.density))?;
            queues.push(Queue {
                sheet: outcome.sheet,
                taken: 0,
            });
        }
        written = write_ready(&dataset, &mut queues, written, destinations)?;
    }
    Ok(())
}

fn next_wave(dataset: &Dataset, start: usize) -> std::ops::Range<usize> {
    let fewest = 16 * rayon::current_num_threads();
    let (mut end, mut rows) = (start, 0);
    while end < dataset.groups.len() && (rows < WAVE_ROWS || end - start < fewest) {
        rows += dataset.groups[end].positions.len();
        end += 1;
    }
    start..end
}

fn filter_series(pass: &mut Pass<'_>, dataset: &Dataset, series: usize) -> Outcome {
    let (group, mut sheet) = (&dataset.groups[series], Sheet::default());
    (sheet.estimates).reserve(group.positions.len() * (16 + 20 * pass.plan.columns.width()));
    sheet.row_ends.reserve(group.positions.len());
    let mut outcome =
        (dataset.records(series)).try_for_each(|record| pass.step(&record, &mut sheet));
    if outcome.is_ok() && group.fault.is_none() {
        outcome = pass.finish(&mut sheet);
    }
    Outcome {
        sheet,
        tally: std::mem::take(&mut pass.tally),
        sketch: pass.take_sketch(),
        failure: outcome.err(),
    }
}

/// Writes the records from `start` until one whose series is still to be filtered, and returns its place.
fn write_ready(
    dataset: &Dataset,
    queues: &mut [Queue],
    start: usize,
    destinations: &mut Destinations<'_>,
) -> Result<usize> {
    let (mut batch, mut position) = (Vec::with_capacity(2 * BATCH_BYTES), start);
    while position < dataset.len() {
        let series = dataset.series_of(position);
        let Some(queue) = queues.get_mut(series) else {
            break;
        };
        // A series that failed has fewer rows than records, and a forecast follows the last record.
        let Sheet {
            estimates,
            row_ends,
            ..
        } = &queue.sheet;
        let end_of = |row: usize| row_ends.get(row).copied().unwrap_or(estimates.len());
        let from = queue.taken.checked_sub(1).map_or(0, end_of);
        if queue.taken + 1 == dataset.groups[series].positions.len() {
            batch.extend_from_slice(&estimates[from..]);
            queue.sheet = Sheet::default();
        } else {
            batch.extend_from_slice(&estimates[from..end_of(queue.taken)]);
        }
        queue.taken += 1;
        position += 1;
        if batch.len() >= BATCH_BYTES {
            destinations.write(&batch, &[])?;
            batch.clear();
        }
    }
    destinations.write(&batch, &[])?;
    Ok(position)
}
