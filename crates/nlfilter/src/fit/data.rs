//! The series of a table, taken one by one or all together.

use std::sync::atomic::{AtomicUsize, Ordering};

use model_file::ModelFile;
use rayon::prelude::*;

use crate::observer::Muted;
use crate::table::{Dataset, Reader, Rows, Schema, Table, quote};
use crate::{BySeries, Observer, Result};

/// Work on series that share their parameters.
pub(crate) type Work<'w, T> = dyn Fn(&[Rows<'_>], &dyn Observer) -> Result<T> + Sync + 'w;

/// Does `work` for each series of `table`, or once for all if they are pooled, and tells `observer` of the
/// `warnings` in each answer.
pub(crate) fn for_each_series<T: Send>(
    model: &ModelFile,
    (table, pool): (Table, bool),
    observer: &dyn Observer,
    work: &Work<'_, T>,
    warnings: fn(&T) -> &[String],
) -> Result<BySeries<T>> {
    let mut dataset = Dataset::read(Reader::open(table, Schema::of(model))?, observer)?;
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
