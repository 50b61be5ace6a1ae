//! The commands that give a report.

use std::fmt::Display;

use nlfilter::compare::{CompareOptions, Comparison};
use nlfilter::fit::FitOptions;
use nlfilter::{BySeries, PlotFormat};
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use serde::Serialize;

use crate::columns::Data;
use crate::model::{Method, Model, choice};
use crate::work::{guard, in_background};

pub(crate) fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Chart>()?;
    module.add_function(wrap_pyfunction!(analyze, module)?)?;
    module.add_function(wrap_pyfunction!(compare, module)?)?;
    module.add_function(wrap_pyfunction!(compile, module)?)?;
    module.add_function(wrap_pyfunction!(fit, module)?)?;
    module.add_function(wrap_pyfunction!(verify, module)?)
}

/// A series' name, its report as JSON, and the same as the command prints it.
pub(crate) type Answer = (Option<String>, String, String);

pub(crate) fn answer(
    series: Option<&str>,
    report: &(impl Serialize + Display),
) -> nlfilter::Result<Answer> {
    let json = serde_json::to_string(report).map_err(std::io::Error::from)?;
    Ok((series.map(String::from), json, report.to_string()))
}

pub(crate) fn answers<T: Serialize + Display>(
    reports: &BySeries<T>,
) -> nlfilter::Result<Vec<Answer>> {
    reports
        .iter()
        .map(|(series, report)| answer(series, report))
        .collect()
}

type Render = dyn Fn(PlotFormat) -> nlfilter::Result<Vec<u8>> + Send + Sync;

/// A report's picture, which is drawn when it is asked for.
#[pyclass(frozen, module = "nlfilter._native")]
pub(crate) struct Chart(pub Box<Render>);

#[pymethods]
impl Chart {
    /// The bytes of a file with this name.
    fn render<'py>(&self, python: Python<'py>, name: &str) -> PyResult<Bound<'py, PyBytes>> {
        let bytes = python.detach(|| guard(|| self.0(PlotFormat::of(name.as_ref())?)))?;
        Ok(PyBytes::new(python, &bytes))
    }
}

/// `pool`, `starts` and `profile`.
#[derive(FromPyObject)]
pub(crate) struct FitRequest(bool, usize, bool);

impl FitRequest {
    pub(crate) fn options(&self) -> FitOptions {
        let mut options = FitOptions::default();
        (options.pool, options.starts, options.profile) = (self.0, self.1, self.2);
        options
    }
}

#[pyfunction]
fn fit(
    model: &Model,
    data: &Bound<'_, PyAny>,
    method: Method,
    request: FitRequest,
    monitor: &Bound<'_, PyAny>,
) -> PyResult<Vec<Answer>> {
    let (model, data) = (model.0.clone(), Data::from_python(data)?);
    in_background(monitor, move |observer| {
        let (options, method) = (request.options(), choice(&method)?);
        answers(&nlfilter::fit::fit_with(
            &model,
            data.open()?,
            &options,
            &method,
            observer,
        )?)
    })
}

#[pyfunction]
fn compare(
    model: &Model,
    data: &Bound<'_, PyAny>,
    settings: Method,
    methods: Vec<String>,
    monitor: &Bound<'_, PyAny>,
) -> PyResult<(Vec<Answer>, Chart)> {
    let (model, data) = (model.0.clone(), Data::from_python(data)?);
    in_background(monitor, move |observer| {
        let mut options = CompareOptions::default();
        (options.settings, options.methods) = (choice(&settings)?, methods);
        let found: BySeries<Comparison> =
            nlfilter::compare::compare(&model, data.open()?, &options, observer)?;
        Ok((
            answers(&found)?,
            Chart(Box::new(move |format| found.plot(format))),
        ))
    })
}

/// The analysis, and the certificate of its verdict if it has one.
#[pyfunction]
fn analyze(model: &Model, monitor: &Bound<'_, PyAny>) -> PyResult<(Answer, Option<String>)> {
    let model = model.0.clone();
    in_background(monitor, move |_| {
        let analysis = nlfilter::analyze::analyze(&model);
        let certificate = analysis.estimation_algebra.certificate.as_ref();
        Ok((
            answer(None, &analysis)?,
            certificate.map(|proof| proof.to_json()),
        ))
    })
}

#[pyfunction]
fn verify(model: &Model, certificate: String, monitor: &Bound<'_, PyAny>) -> PyResult<Answer> {
    let model = model.0.clone();
    let verdict = in_background(monitor, move |_| {
        match nlfilter::analyze::verify(&model, &certificate) {
            Ok(verified) => answer(None, &verified).map(Ok),
            Err(error) => Ok(Err(error.to_string())),
        }
    })?;
    verdict.map_err(crate::work::Error::new_err)
}

/// The text of the compiled filter, and the report.
#[pyfunction]
fn compile(
    model: &Model,
    is_general: bool,
    budget: (Option<f64>, Option<f64>),
    monitor: &Bound<'_, PyAny>,
) -> PyResult<(String, String)> {
    use nlfilter::compile::{Budget, Compiler, Route};
    use std::time::Duration;
    let (seconds, megabytes) = budget;
    let time = seconds.map(|it| Duration::try_from_secs_f64(it.max(0.0)).unwrap_or(Duration::MAX));
    let bytes = megabytes.map_or(Budget::DEFAULT_BYTES, |it| (1e6 * it) as usize);
    let (model, route) = (
        model.0.clone(),
        if is_general {
            Route::General
        } else {
            Route::Fast
        },
    );
    in_background(monitor, move |observer| {
        let compiler = Compiler::default()
            .with_route(route)
            .with_budget(time.unwrap_or(Budget::DEFAULT_TIME), bytes);
        let compilation = nlfilter::compile::compile(&model, &compiler, observer)?;
        Ok((compilation.compiled().to_text(), compilation.to_string()))
    })
}
