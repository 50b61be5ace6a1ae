//! The series of a table, taken one by one or all together.

use std::sync::atomic::{AtomicUsize, Ordering};

use model_file::ModelFile;
use rayon::prelude::*;

use super::axis::Axis;
use super::likelihood::Filtered;
use crate::methods::{Choice, Outputs};
use crate::observer::Muted;
use crate::table::{Dataset, Reader, Rows, Schema, Table, quote};
use crate::{BySeries, Observer, Result};

/// What to make of the likelihood of each series.
pub(crate) struct Job<'a, T> {
    pub model: &'a ModelFile,
    pub axes: &'a [Axis],
    pub method: &'a Choice,
    /// Whether all series share their parameters, and so give one answer.
    pub pool: bool,
    pub work: &'a (dyn Fn(&Filtered<'_>) -> Result<T> + Sync),
    /// The warnings in an answer.
    pub warnings: fn(&T) -> &[String],
}

/// Does `job` for each series of `table`, and tells `observer` of the warnings.
pub(crate) fn for_each_series<T: Send>(
    job: Job<'_, T>,
    table: Table,
    observer: &dyn Observer,
) -> Result<BySeries<T>> {
    let Job {
        axes,
        pool,
        warnings,
        ..
    } = job;
    let mut reader = Reader::open(table, Schema::of(job.model))?;
    let model = &reader.adapt(job.model, observer)?;
    let chosen = job.method.resolve(model, Outputs::default())?;
    let work = |series: &[Rows<'_>], observer: &dyn Observer| {
        let chosen = chosen.clone();
        (job.work)(&Filtered {
            model,
            axes,
            series,
            chosen,
            observer,
        })
    };
    let mut dataset = Dataset::read(reader, observer)?;
    let faults = dataset.take_faults();
    let rows = |(series, fault): (usize, Result<()>)| {
        fault.and_then(|()| Rows::new(model, &dataset, series))
    };
    let (done, total) = (AtomicUsize::new(0), faults.len());
    let alone = |(series, fault): (usize, Result<()>)| {
        let muted = Muted(observer);
        let watcher = if total == 1 { observer } else { &muted };
        let outcome = rows((series, fault)).and_then(|rows| work(&[rows], watcher));
        let done = 1 + done.fetch_add(1, Ordering::Relaxed);
        let share = done as f64 / total as f64;
        observer.progress(Some(share), &format_args!("{done} of {total} series"));
        (dataset.groups[series].name.clone(), outcome)
    };
    let outcomes: Vec<_> = if pool {
        // Leaving a series out would change the answer for the others.
        let all: Vec<Rows<'_>> = faults
            .into_iter()
            .enumerate()
            .map(rows)
            .collect::<Result<_>>()?;
        vec![(None, work(&all, observer))]
    } else {
        faults.into_par_iter().enumerate().map(alone).collect()
    };
    let answers = BySeries::collect(outcomes, observer)?;
    for (name, answer) in answers.iter() {
        let series = name.map_or(String::new(), |name| format!("series {}: ", quote(name)));
        (warnings(answer).iter())
            .for_each(|text| observer.warning(&format_args!("{series}{text}")));
    }
    Ok(answers)
}
