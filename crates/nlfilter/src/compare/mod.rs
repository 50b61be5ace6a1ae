//! Every applicable method on the same data: how far each is from the most accurate, and at what cost.

mod trial;

use std::fmt;
use std::time::Duration;

use model_file::ModelFile;
use serde::Serialize;

use crate::methods::{self, Choice, Chosen, Method, Outputs};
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
    /// Whether it is near enough to exact to measure against. If not, every distance is NaN.
    pub reference_is_trusted: bool,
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
    /// The root mean square gap between its means and the reference's, in the reference's sds, over the
    /// rows at which the reference can tell its error.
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
    let mut reader = Reader::open(table, schema)?;
    let model = &reader.adapt(model, observer)?;
    let mut dataset = Dataset::read(reader, observer)?;
    let mut contenders = contenders(model, options);
    let faults = dataset.take_faults();
    let outcomes = faults.into_iter().enumerate().map(|(series, fault)| {
        let rows = fault.and_then(|()| Rows::new(model, &dataset, series));
        let outcome = rows.and_then(|rows| race(model, &rows, &mut contenders, options, observer));
        (dataset.groups[series].name.clone(), outcome)
    });
    BySeries::collect(outcomes, observer)
}

/// Every method in the order in which it may become the reference. `auto`'s plan comes before the exact
/// methods, except one that the user named and that is at least as good as its first.
fn contenders(model: &ModelFile, options: &CompareOptions) -> Vec<Contender> {
    let settings = &options.settings.settings;
    let auto = options.settings.resolve(model, Outputs::default()).ok();
    let lead = auto
        .as_ref()
        .and_then(|chosen| methods::rank(chosen.name()));
    let order = |method: &&dyn Method| {
        let about = method.about();
        let is_named = options.methods.iter().any(|name| name == about.name);
        let is_preferred = is_named && about.is_deterministic && !method.may_fall_short();
        // A better method that refuses the model comes first too, so that its reason is given.
        let is_preferred = is_preferred || method.check(model).is_err();
        (
            !about.is_exact,
            !(is_preferred && methods::rank(about.name) <= lead),
        )
    };
    let mut all: Vec<&dyn Method> = methods::all().collect();
    all.sort_by_key(order);
    let place = all
        .iter()
        .take_while(|method| order(method) == (false, false))
        .count();
    let plain = |method| Contender::new(Chosen::new(method, settings.clone()), false);
    let mut contenders: Vec<Contender> = all.into_iter().map(plain).collect();
    contenders.splice(
        place..place,
        auto.map(|chosen| Contender::new(chosen.for_reference(), true)),
    );
    contenders
}

fn race(
    model: &ModelFile,
    rows: &Rows<'_>,
    contenders: &mut [Contender],
    options: &CompareOptions,
    observer: &dyn Observer,
) -> Result<Comparison> {
    let (mut reference, mut first_failure) = (None::<Track>, None);
    let (mut methods, mut skipped) = (Vec::<Score>::new(), Vec::<Skipped>::new());
    let count = contenders.len();
    for (position, contender) in contenders.iter_mut().enumerate() {
        observer.check()?;
        let (method, about) = (contender.chosen.method, contender.chosen.method.about());
        let is_named = options.methods.iter().any(|name| name == about.name);
        let is_wanted = match methods.first() {
            None => about.is_exact,
            Some(first) => {
                !contender.is_auto
                    && first.name != about.name
                    && (is_named || options.methods.is_empty())
            }
        };
        if !is_wanted || (!contender.is_auto && skipped.iter().any(|it| it.name == about.name)) {
            continue;
        }
        observer.progress(Some(position as f64 / count as f64), &about.name);
        let mut skip = |reason| {
            skipped.push(Skipped {
                name: about.name,
                reason,
            })
        };
        // A method that `auto` would give a budget has shown what it can do in that.
        let is_passed_over = reference.is_some() && !method.tolerances_to_try(model).is_empty();
        if !contender.is_auto
            && let Some(reason) = objection(method, model, options, (is_named, is_passed_over))
        {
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
    let (Some(first), Some(track)) = (methods.first(), reference) else {
        let refusal = || options.settings.resolve(model, Default::default()).err();
        let rule = "no exact method is quick enough to be the reference: name one with --methods";
        return Err(first_failure
            .or_else(refusal)
            .unwrap_or(Error::Usage { rule }));
    };
    let (name, is_trusted) = (first.name, track.is_trusted());
    let cause = first
        .warning
        .as_deref()
        .unwrap_or("its own error is too large");
    if !is_trusted {
        observer.warning(&format_args!(
            "there is no reference to trust, so no distance is given: the best method, {name}, is in doubt: {cause}"
        ));
    } else if first.warning.is_some() {
        observer.warning(&format_args!("the reference, {name}, is in doubt: {cause}"));
    }
    Ok(Comparison {
        reference: name,
        reference_is_trusted: is_trusted,
        reference_error: track.stated_error().filter(|_| is_trusted),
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
    (is_named, is_passed_over): (bool, bool),
) -> Option<String> {
    match method.check(model) {
        Err(cause) => Some(Failure::in_brief(model, &cause)),
        Ok(()) if is_named => None,
        Ok(()) => (method.too_costly(model, &options.settings.settings)).or_else(|| {
            is_passed_over.then(|| "too slow here; to wait for it, name it with --methods".into())
        }),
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
                    _ if !self.reference_is_trusted => "unknown".into(),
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
        match self.reference_is_trusted {
            true => writeln!(
                formatter,
                "\nA distance is the RMS gap between a method's means and those of {reference}, in posterior sds."
            ),
            false => writeln!(
                formatter,
                "\nNo method is sure enough of its answer to measure the others against."
            ),
        }?;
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
