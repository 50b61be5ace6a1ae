//! Drawing data from a model.

use std::io::Write;

use model_file::ModelFile;
use sde_sim::Simulator;
use state_space::Model;

use crate::table::{Clock, Key, Place, Reader, Record, Schema, Sink, Table, Time};
use crate::{Error, Observer, Result};

const ROWS_BETWEEN_REPORTS: usize = 1 << 12;

/// What to simulate.
#[derive(Default)]
#[non_exhaustive]
pub struct SimulateOptions {
    /// The number of rows. Without it there is one for each row of `inputs`.
    pub rows: Option<usize>,
    /// The seed. The same seed gives the same table.
    pub seed: u64,
    /// The time between rows, in place of 1, where `inputs` has no times.
    pub step: Option<f64>,
    /// A table of the model's inputs, its times, or both.
    pub inputs: Option<Table>,
}

/// Writes a CSV table of times, inputs, true states and observations, which [`run`](crate::run::run) reads.
pub fn simulate(
    model: &ModelFile,
    options: SimulateOptions,
    out: &mut dyn Write,
    observer: &dyn Observer,
) -> Result<()> {
    simulate_into(model, options, Sink::csv(out), observer)
}

/// Gives the table of [`simulate`] to any sink.
pub fn simulate_into(
    model: &ModelFile,
    options: SimulateOptions,
    mut sink: Sink<'_>,
    observer: &dyn Observer,
) -> Result<()> {
    check(model, &options)?;
    let schema = Schema {
        is_time_optional: !model.layout().recorded_inputs().is_empty(),
        observations: Vec::new(),
        ..Schema::of(model)
    };
    let mut reader = (options.inputs.map(|table| Reader::open(table, schema))).transpose()?;
    let is_written = write_header(model, &mut sink)?;
    let mut simulator = Simulator::new(model).with_seed(options.seed);
    let (mut clock, mut cells) = (Clock::new(model).simulated(), Vec::new());
    let unobserved = vec![None; model.layout().observations().len()];
    let mut write_rows = || {
        for index in 0..options.rows.unwrap_or(usize::MAX) {
            observer.check()?;
            if let Some(reader) = &mut reader
                && !reader.next(observer)?
            {
                let file = reader.file().into();
                return options.rows.map_or(Ok(()), |wanted| {
                    let found = index;
                    Err(Error::TooFewInputs {
                        file,
                        found,
                        wanted,
                    })
                });
            }
            let given = reader.as_ref().map(Reader::record);
            let span = index as f64 * options.step.unwrap_or(1.0);
            let regular = || clock.after(Time::Number(0.0), span);
            let time = given.and_then(|given| given.time).or_else(regular);
            let time = time.unwrap_or(Time::Number(span));
            let inputs = given.map_or(&[][..], |given| given.inputs);
            let record = Record {
                origin: given.and_then(|given| given.origin),
                ..Record::added(model.time_column().map(|_| time), inputs, &unobserved)
            };
            let place = Place {
                file: reader.as_ref().map_or("", Reader::file),
                series: None,
                origin: record.origin,
                row: index,
                time: record.time,
            };
            let draw = (clock.advance(&record)).and_then(|row| simulator.step(&row));
            let draw = draw.map_err(|error| place.failure(model, error))?;
            clock.record(draw.observations());
            let observations = draw.observations().iter().map(|it| it.unwrap_or(f64::NAN));
            let values = record
                .inputs
                .iter()
                .chain(&draw.state()[..model.layout().visible_states().len()])
                .copied();
            let values = values.chain(observations).zip(&is_written);
            cells.clear();
            cells.extend(values.filter_map(|(value, is_written)| is_written.then_some(value)));
            sink.row(&[Key::Time(time)], &cells)?;
            if index % ROWS_BETWEEN_REPORTS == 0 {
                let share = options.rows.map(|rows| index as f64 / rows as f64);
                observer.progress(share, &format_args!("{index} rows"));
            }
        }
        Ok(())
    };
    let outcome = write_rows();
    outcome.and(sink.flush().map_err(Error::from))
}

fn check(model: &ModelFile, options: &SimulateOptions) -> Result<()> {
    let usage = |rule| Err(Error::Usage { rule });
    match (options.step, &options.inputs) {
        (Some(step), _) if !(step > 0.0 && step.is_finite()) => Err(Error::BadOption {
            option: "dt",
            expected: "a positive number",
            value: step.to_string(),
        }),
        (Some(step), _) if step != 1.0 && model.time_column().is_none() => {
            usage("--dt needs a time column: add `time = \"t\"` at the top of the model")
        }
        (_, None) if !model.layout().recorded_inputs().is_empty() => {
            usage("the model has inputs: pass --inputs FILE, a table with a column for each")
        }
        (_, None) if options.rows.is_none() => usage("pass --rows N or --inputs FILE"),
        _ => Ok(()),
    }
}

/// Names the columns, and says for each input, state and observation whether it has a column of its own.
fn write_header(model: &ModelFile, sink: &mut Sink<'_>) -> Result<Vec<bool>> {
    let layout = model.layout();
    let truths = Schema::truth_columns(model);
    let values = layout
        .recorded_inputs()
        .iter()
        .chain(&truths)
        .chain(layout.observations());
    let is_free = |name: &&str| {
        values
            .clone()
            .all(|taken| !taken.eq_ignore_ascii_case(name))
    };
    let index = ["k", "row", "row_index"].into_iter().find(is_free);
    let time = model.time_column().or(index).unwrap_or("");
    let is_written = values.clone().map(|name| name != time).collect();
    let names = values.map(String::as_str).filter(|name| *name != time);
    sink.header(&[time], &names.collect::<Vec<_>>())?;
    Ok(is_written)
}
