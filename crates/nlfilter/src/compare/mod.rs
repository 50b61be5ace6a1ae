//! Every applicable method on the same data: how far each is from the most accurate, and at what cost.

mod trial;

use std::fmt;
use std::time::Duration;

use model_file::ModelFile;
use serde::Serialize;

use crate::methods::{self, Choice, Method};
use crate::table::{Dataset, Reader, Rows, Schema, Table, Time};
use crate::text::{significant, write_aligned};
use crate::{BySeries, Error, Failure, Observer, Result};
use trial::{Contender, Track};

/// A reference's error is shown from this many sds.
const NOTABLE_ERROR: f64 = 1e-4;

/// What to compare.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct CompareOptions {
    /// `auto`, with any method's options.
    pub settings: Choice,
    /// The methods to try besides the reference. If it is empty, all are tried.
    pub methods: Vec<String>,
}

/// The methods side by side. It displays as a table.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// The most accurate method that ran.
    pub reference: &'static str,
    /// The error that the reference states, as a distance. A smaller distance says nothing.
    pub reference_error: Option<f64>,
    /// The number of rows.
    pub rows: usize,
    /// The methods that ran, the reference first.
    pub methods: Vec<Score>,
    /// The others.
    pub skipped: Vec<Skipped>,
    #[serde(skip)]
    pub(crate) time_column: Option<String>,
    #[serde(skip)]
    pub(crate) times: Vec<Option<Time>>,
}

/// How one method did.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Score {
    /// The method's name.
    pub name: &'static str,
    /// The root mean square gap between its means and the reference's, in the reference's sds.
    pub distance: f64,
    /// The total log-likelihood.
    #[serde(rename = "loglik")]
    pub log_likelihood: f64,
    /// The time to filter all rows.
    pub seconds: f64,
    /// The time to make the filter, which is not part of `seconds`.
    pub setup_seconds: f64,
    /// The root mean square error of its means, over the true states that the table holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rmse: Option<f64>,
    /// Its first warning.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// The distance at each row, or NaN where there is none.
    #[serde(skip)]
    pub(crate) gaps: Vec<f64>,
}

/// A method that gave no answer.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Skipped {
    /// The method's name.
    pub name: &'static str,
    /// Why it does not apply, is too slow, or failed.
    pub reason: String,
}

/// Runs the methods on `table`, one at a time so that their times are fair.
pub fn compare(
    model: &ModelFile,
    table: Table,
    options: &CompareOptions,
    observer: &dyn Observer,
) -> Result<BySeries<Comparison>> {
    for name in &options.methods {
        methods::find(name)?;
    }
    let schema = Schema::of(model).with_truths(model);
    let mut dataset = Dataset::read(Reader::open(table, schema)?, observer)?;
    let (exact, others): (Vec<_>, Vec<_>) = methods::all().partition(|it| it.about().is_exact);
    let contender = |method| Contender::new(method, &options.settings.settings);
    let mut contenders: Vec<Contender> = exact.into_iter().chain(others).map(contender).collect();
    let faults = dataset.take_faults();
    let outcomes = faults.into_iter().enumerate().map(|(series, fault)| {
        let rows = fault.and_then(|()| Rows::new(model, &dataset, series));
        let outcome = rows.and_then(|rows| race(model, &rows, &mut contenders, options, observer));
        (dataset.groups[series].name.clone(), outcome)
    });
    BySeries::collect(outcomes, observer)
}

fn race(
    model: &ModelFile,
    rows: &Rows<'_>,
    contenders: &mut [Contender],
    options: &CompareOptions,
    observer: &dyn Observer,
) -> Result<Comparison> {
    let (mut reference, mut first_failure) = (None::<Track>, None);
    let (mut methods, mut skipped) = (Vec::new(), Vec::new());
    let count = contenders.len();
    for (position, contender) in contenders.iter_mut().enumerate() {
        let about = contender.method.about();
        let is_named = options.methods.iter().any(|name| name == about.name);
        let is_wanted = is_named || options.methods.is_empty();
        if (reference.is_none() && !about.is_exact) || (reference.is_some() && !is_wanted) {
            continue;
        }
        observer.progress(Some(position as f64 / count as f64), &about.name);
        let mut skip = |reason| {
            skipped.push(Skipped {
                name: about.name,
                reason,
            })
        };
        if let Some(reason) = objection(contender.method, model, options, is_named) {
            skip(reason);
            continue;
        }
        match contender.run(model, rows) {
            Ok(track) => {
                methods.push(track.score(reference.as_ref().unwrap_or(&track), rows));
                reference.get_or_insert(track);
            }
            Err(failure) => {
                skip(format!("failed: {}", failure.brief()));
                let error = Error::from(failure);
                if error.is_usage() {
                    return Err(error);
                }
                first_failure.get_or_insert(error);
            }
        }
    }
    let Some(first) = methods.first() else {
        let refusal = || options.settings.resolve(model, Default::default()).err();
        let rule = "no exact method is quick enough to be the reference: name one with --methods";
        return Err(first_failure
            .or_else(refusal)
            .unwrap_or(Error::Usage { rule }));
    };
    if let Some(warning) = &first.warning {
        observer.warning(&format_args!(
            "the reference, {}, is in doubt: {warning}",
            first.name
        ));
    }
    Ok(Comparison {
        reference: first.name,
        reference_error: reference.and_then(|track| track.stated_error()),
        rows: rows.series.len(),
        methods,
        skipped,
        time_column: model.time_column().map(String::from),
        times: (0..rows.series.len())
            .map(|row| rows.record(row).time)
            .collect(),
    })
}

/// Why a method is left out. One that is asked for by name may take as long as it needs.
fn objection(
    method: &dyn Method,
    model: &ModelFile,
    options: &CompareOptions,
    is_named: bool,
) -> Option<String> {
    match method.check(model) {
        Err(cause) => Some(Failure::in_brief(model, &cause)),
        Ok(()) if is_named => None,
        Ok(()) => method.too_costly(model, &options.settings.settings),
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let has_truth = self.methods.iter().any(|score| score.rmse.is_some());
        let mut header = vec!["method", "distance", "log-likelihood", "time a row"];
        header.extend(has_truth.then_some("RMSE"));
        let numeric = 1..header.len();
        header.push("");
        let mut rows = vec![header.into_iter().map(String::from).collect::<Vec<_>>()];
        for score in &self.methods {
            let each = Duration::from_secs_f64(score.seconds / self.rows.max(1) as f64);
            let mut row = vec![
                score.name.into(),
                match score.name == self.reference {
                    true => "reference".into(),
                    false => significant(score.distance, 2),
                },
                format!("{:.4}", score.log_likelihood),
                format!("{each:.1?}"),
            ];
            row.extend(score.rmse.map(|rmse| significant(rmse, 4)));
            row.extend(
                score
                    .warning
                    .as_ref()
                    .map(|warning| format!("warned at {warning}")),
            );
            rows.push(row);
        }
        write_aligned(formatter, &rows, numeric)?;
        let reference = self.reference;
        writeln!(
            formatter,
            "\nA distance is the RMS gap between a method's means and those of {reference}, in posterior sds."
        )?;
        if let Some(error) = self.reference_error.filter(|&error| error >= NOTABLE_ERROR) {
            let error = significant(error, 2);
            writeln!(
                formatter,
                "The reference's own error is about {error}, and is part of every distance."
            )?;
        }
        if self.skipped.is_empty() {
            return Ok(());
        }
        writeln!(formatter, "\nLeft out:")?;
        let line = |skipped: &Skipped| vec![skipped.name.into(), skipped.reason.clone()];
        write_aligned(
            formatter,
            &self.skipped.iter().map(line).collect::<Vec<_>>(),
            0..0,
        )
    }
}
