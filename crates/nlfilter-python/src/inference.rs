//! The commands that draw: `sample` and `paths`.

use nlfilter::Draws;
use nlfilter::paths::PathOptions;
use nlfilter::sample::{Posterior, SampleOptions};
use nlfilter::table::{Frame, Sink};
use pyo3::prelude::*;

use crate::answers::{Answer, Chart, answers};
use crate::columns::{Data, frame_to_python};
use crate::model::{Method, Model, choice};
use crate::work::in_background;

pub(crate) fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(paths, module)?)?;
    module.add_function(wrap_pyfunction!(sample, module)?)
}

/// Each series' report, their picture, and each series' draws.
#[pyfunction]
fn sample<'py>(
    model: &Model,
    data: &Bound<'py, PyAny>,
    method: Method,
    request: (usize, u64, bool),
    monitor: &Bound<'py, PyAny>,
) -> PyResult<(Vec<Answer>, Chart, Vec<Bound<'py, PyAny>>)> {
    let (model, data) = (model.0.clone(), Data::from_python(data)?);
    let (reports, tables, found) = in_background(monitor, move |observer| {
        let mut options = SampleOptions::default();
        (options.draws, options.seed, options.pool) = request;
        let found =
            nlfilter::sample::sample(&model, data.open()?, &options, &choice(&method)?, observer)?;
        let tables = found.iter().map(|(_, posterior)| table_of(posterior));
        Ok((
            answers(&found)?,
            tables.collect::<nlfilter::Result<Vec<_>>>()?,
            found,
        ))
    })?;
    let tables = tables
        .into_iter()
        .map(|table| frame_to_python(monitor.py(), table));
    let chart = Chart(Box::new(move |format| found.plot(format)));
    Ok((reports, chart, tables.collect::<PyResult<_>>()?))
}

fn table_of(posterior: &Posterior) -> nlfilter::Result<Frame> {
    let mut parameters = posterior.parameters.iter().enumerate();
    Ok(
        parameters.try_fold(Frame::new(), |frame, (position, parameter)| {
            let values: Vec<f64> = posterior.draws.iter().map(|draw| draw[position]).collect();
            frame.with(&parameter.name, values)
        })?,
    )
}

#[pyfunction]
fn paths<'py>(
    model: &Model,
    data: &Bound<'py, PyAny>,
    draws: &Bound<'py, PyAny>,
    method: Method,
    request: (usize, usize, Option<f64>, u64),
    monitor: &Bound<'py, PyAny>,
) -> PyResult<Bound<'py, PyAny>> {
    let (model, data, draws) = (
        model.0.clone(),
        Data::from_python(data)?,
        Data::optional(draws)?,
    );
    let table = in_background(monitor, move |observer| {
        let (mut options, mut table) = (PathOptions::default(), Frame::new());
        (options.count, options.forecast, options.step, options.seed) = request;
        options.draws = draws
            .map(|draws| Draws::read(&model, draws.open()?, observer))
            .transpose()?;
        let (method, sink) = (choice(&method)?, Sink::frame(&mut table));
        nlfilter::paths::paths(&model, data.open()?, &options, &method, sink, observer)?;
        Ok(table)
    })?;
    frame_to_python(monitor.py(), table)
}
