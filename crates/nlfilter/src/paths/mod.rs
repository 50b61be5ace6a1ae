//! Joint draws of states and observations given all the data, and ahead.

mod forward;

use model_file::ModelFile;
use rayon::prelude::*;
use state_space::{ErrorKind, Model, Paths};

use crate::methods::{Choice, Chosen, Outputs, find};
use crate::run::Horizon;
use crate::table::{Clock, Dataset, Key, Place, Reader, Record, Rows, Schema, Sink, Table, Time};
use crate::{BySeries, Draws, Error, Failure, Observer, Result};
use forward::Forward;

/// The most numbers that one batch of paths holds: 80 MB.
const BATCH: usize = 10_000_000;

/// The most [paths](PathOptions::count), and the most [rows ahead](PathOptions::forecast).
const MOST: usize = 10_000_000;

/// What to draw.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PathOptions {
    /// The number of paths for each series. The default is 1.
    pub count: usize,
    /// The number of rows to add past the data.
    pub forecast: usize,
    /// The time between those rows, if it is not to be as in the data.
    pub step: Option<f64>,
    /// The same seed gives the same paths, on any number of cores.
    pub seed: u64,
    /// Draws of the parameters, among which the paths are shared evenly.
    pub draws: Option<Draws>,
}

impl Default for PathOptions {
    fn default() -> Self {
        Self {
            count: 1,
            forecast: 0,
            step: None,
            seed: 0,
            draws: None,
        }
    }
}

impl PathOptions {
    fn model(&self, model: &ModelFile, draw: usize) -> Result<ModelFile> {
        (self.draws.as_ref()).map_or(Ok(model.clone()), |draws| draws.model(model, draw))
    }

    fn check(&self, model: &ModelFile) -> Result<()> {
        let refuse = |option, expected, value: &dyn ToString| {
            let value = value.to_string();
            Err(Error::BadOption {
                option,
                expected,
                value,
            })
        };
        match self.step {
            _ if !(1..=MOST).contains(&self.count) => {
                refuse("count", "from 1 to 10000000", &self.count)
            }
            _ if self.forecast > MOST => refuse("forecast", "at most 10000000", &self.forecast),
            Some(step) if !(step > 0.0 && step.is_finite()) => {
                refuse("dt", "a positive number", &step)
            }
            Some(step) if step != 1.0 && model.time_column().is_none() => {
                let rule = "--dt needs a time column: add `time = \"t\"` at the top of the model";
                Err(Error::Usage { rule })
            }
            _ => Ok(()),
        }
    }
}

/// Writes a long table of `path`, time, states and observations, path by path, for each series of `table`.
///
/// Observations that the data hold are repeated, and missing and future ones are drawn.
pub fn paths(
    model: &ModelFile,
    table: Table,
    options: &PathOptions,
    method: &Choice,
    mut sink: Sink<'_>,
    observer: &dyn Observer,
) -> Result<()> {
    options.check(model)?;
    let by = table.by().map(String::from);
    let mut reader = Reader::open(table, Schema::of(model))?;
    let model = &reader.adapt(model, observer)?;
    let mut dataset = Dataset::read(reader, observer)?;
    let wanted = Outputs {
        smoothing: true,
        ..Outputs::default()
    };
    let chosen = method.resolve(&options.model(model, 0)?, wanted)?;
    // The particle smoother draws paths for the few models whose exact one cannot.
    let reserve = find("particle").ok().filter(|_| method.is_auto());
    let reserve = reserve.map(|particle| Chosen::new(particle, method.settings.clone()));
    let methods: Vec<Chosen> = [chosen].into_iter().chain(reserve).collect();
    write_header(model, by.as_deref(), &mut sink)?;
    let mut outcomes = Vec::new();
    for (number, fault) in dataset.take_faults().into_iter().enumerate() {
        let rows = fault.and_then(|()| Rows::new(model, &dataset, number));
        let series = rows.and_then(|rows| Drawer::new(model, rows, number, options));
        match series.and_then(|series| series.write(model, &methods, &mut sink, observer)) {
            Err(error @ (Error::Write(_) | Error::Cancelled)) => return Err(error),
            outcome => outcomes.push((dataset.groups[number].name.clone(), outcome)),
        }
    }
    sink.flush()?;
    BySeries::collect(outcomes, observer)?.check()
}

fn write_header(model: &ModelFile, by: Option<&str>, sink: &mut Sink<'_>) -> Result<()> {
    let layout = model.layout();
    let cells = layout.visible_states().iter().chain(layout.observations());
    let cells: Vec<&str> = cells.map(String::as_str).collect();
    let keys: Vec<&str> = (by.into_iter())
        .chain(["path", model.time_column().unwrap_or("k")])
        .collect();
    let all = [&keys[..], &cells].concat();
    if let Some(index) = (0..all.len()).find(|&index| all[..index].contains(&all[index])) {
        let name = all[index].into();
        return Err(Error::RepeatedOutput { name });
    }
    Ok(sink.header(&keys, &cells)?)
}

/// The paths of one series.
struct Drawer<'a> {
    rows: Rows<'a>,
    number: u64,
    options: &'a PathOptions,
    /// Of the data's rows, and then of those ahead.
    times: Vec<Option<Time>>,
    /// The rows up to the last reading. Later ones are simulated, so that drawn readings feed back.
    smoothed: usize,
}

/// Some paths of one model.
struct Batch {
    model: ModelFile,
    paths: std::ops::Range<usize>,
}

impl<'a> Drawer<'a> {
    fn new(
        model: &ModelFile,
        rows: Rows<'a>,
        number: usize,
        options: &'a PathOptions,
    ) -> Result<Self> {
        let (mut horizon, clock, length) =
            (Horizon::default(), Clock::new(model), rows.series.len());
        let mut times = Vec::new();
        for (position, row) in rows.series.rows().enumerate() {
            horizon.note(&rows.record(position), row.dt());
            times.push(rows.record(position).time);
        }
        let schedule = horizon.schedule(options.forecast, options.step, model.layout(), &clock);
        for ahead in 1..=schedule.rows {
            let time = schedule
                .time(&clock, ahead)
                .map_err(state_space::Error::from);
            times.push(time.map_err(|error| Failure::new(model, &"the forecast", error.into()))?);
        }
        let is_read = |&position: &usize| {
            rows.record(position)
                .observations
                .iter()
                .any(Option::is_some)
        };
        let smoothed = (0..length).rfind(is_read).map_or(0, |last| last + 1);
        Ok(Self {
            rows,
            number: number as u64,
            options,
            times,
            smoothed,
        })
    }

    fn write(
        &self,
        model: &ModelFile,
        methods: &[Chosen],
        sink: &mut Sink<'_>,
        observer: &dyn Observer,
    ) -> Result<()> {
        let layout = model.layout();
        let width = layout.visible_states().len() + layout.observations().len();
        let most = (BATCH / (self.times.len() * (width + layout.states().len())).max(1)).max(1);
        let (count, mut batches) = (self.options.count, Vec::new());
        let draws = self.options.draws.as_ref().map_or(1, Draws::count);
        for draw in 0..draws {
            let [first, end] = [draw, draw + 1].map(|it| it * count / draws);
            for from in (first..end).step_by(most) {
                let (model, paths) = (self.options.model(model, draw)?, from..end.min(from + most));
                batches.push(Batch { model, paths });
            }
        }
        let mut has_warned = false;
        for batches in batches.chunks(rayon::current_num_threads()) {
            let done = batches[0].paths.start;
            observer.progress(
                Some(done as f64 / count as f64),
                &format_args!("{done} of {count} paths"),
            );
            let drawn: Vec<_> = batches
                .par_iter()
                .map(|it| self.draw(it, methods, observer))
                .collect();
            for (batch, drawn) in batches.iter().zip(drawn) {
                let (paths, warning) = drawn?;
                if let Some(warning) = warning.filter(|_| !has_warned) {
                    observer.warning(&warning);
                    has_warned = true;
                }
                for (path, cells) in batch.paths.clone().zip(paths) {
                    for (row, cells) in cells.chunks(width).enumerate() {
                        let time = Key::Time(Time::or_row(self.times[row], row));
                        let name = self.rows.name();
                        let keys = [Key::Text(name.unwrap_or("")), Key::Count(path), time];
                        sink.row(&keys[usize::from(name.is_none())..], cells)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Each path's cells, row by row, and the first warning.
    fn draw(
        &self,
        batch: &Batch,
        methods: &[Chosen],
        observer: &dyn Observer,
    ) -> Result<(Vec<Vec<f64>>, Option<String>)> {
        let (model, first) = (&batch.model, batch.paths.start);
        let mut drawn = self.smooth(batch, &methods[0], observer);
        if let (Err(Error::Failed(failure)), Some(reserve)) = (&drawn, methods.get(1))
            && matches!(failure.kind(), Some(ErrorKind::Unavailable { .. }))
        {
            drawn = self.smooth(batch, reserve, observer);
        }
        let (states, warning) = drawn?;
        let complete = |forward: &mut Forward<'_>, path: usize| {
            observer.check()?;
            self.complete(model, forward, (&states, path - first), path)
        };
        let paths = batch
            .paths
            .clone()
            .into_par_iter()
            .map_init(|| Forward::new(model), complete);
        let paths: Vec<Result<Vec<f64>>> = paths.collect();
        Ok((paths.into_iter().collect::<Result<_>>()?, warning))
    }

    /// The states up to the last reading.
    fn smooth(
        &self,
        batch: &Batch,
        chosen: &Chosen,
        observer: &dyn Observer,
    ) -> Result<(Paths, Option<String>)> {
        let (model, count, mut warning) = (&batch.model, batch.paths.len(), None);
        if self.smoothed == 0 {
            return Ok((Paths::new(0, 0, count), None));
        }
        let mut engine = chosen.start(model, true)?;
        for (position, row) in self.rows.series.rows().take(self.smoothed).enumerate() {
            observer.check()?;
            let place = self.rows.place(position);
            let estimate = engine
                .filter()
                .step(&row)
                .map_err(|error| place.failure(model, error))?;
            warning = warning.or_else(|| Some(format!("{place}: {}", estimate.warning()?)));
        }
        let rng = &mut sde_sim::stream(
            self.options.seed,
            &[0, self.number, batch.paths.start as u64],
        );
        let none = || {
            Err(ErrorKind::Unavailable {
                quantity: "joint paths",
            }
            .into())
        };
        let drawn = engine
            .smoother()
            .map_or_else(none, |smoother| smoother.draw_paths(count, rng));
        let context = format!("{} cannot draw paths", chosen.name());
        let drawn = drawn.map_err(|error| Failure::new(model, &context, error.into()))?;
        let own = drawn
            .warning()
            .map(|it| format!("the paths may be wrong: {it}"));
        Ok((drawn, own.or(warning)))
    }

    /// The cells of the path numbered `path`, which is at `index` among `states`.
    fn complete(
        &self,
        model: &ModelFile,
        forward: &mut Forward<'_>,
        (states, index): (&Paths, usize),
        path: usize,
    ) -> Result<Vec<f64>> {
        let (layout, length) = (model.layout(), self.rows.series.len());
        let rng = &mut sde_sim::stream(self.options.seed, &[1, self.number, path as u64]);
        let (mut clock, mut state) = (Clock::new(model), vec![0.0; layout.states().len()]);
        let inputs = vec![f64::NAN; layout.recorded_inputs().len()];
        let (blank, mut cells) = (vec![None; layout.observations().len()], Vec::new());
        for (row, &time) in self.times.iter().enumerate() {
            let record = match row < length {
                true => self.rows.record(row),
                false => Record::added(time, &inputs, &blank),
            };
            if row < self.smoothed {
                let drawn = states.at(row);
                (state.iter_mut().enumerate()).for_each(|(i, it)| *it = drawn.coordinate(i)[index]);
            }
            let readings = forward.next(&mut clock, &record, &mut state, row >= self.smoothed, rng);
            let readings = readings.map_err(|error| {
                let (origin, first) = (record.origin, self.rows.place(0));
                Place {
                    origin,
                    row,
                    time,
                    ..first
                }
                .failure(model, error)
            })?;
            cells.extend(&state[..layout.visible_states().len()]);
            cells.extend(readings.iter().map(|it| it.unwrap_or(f64::NAN)));
        }
        Ok(cells)
    }
}
