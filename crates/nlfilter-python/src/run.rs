//! The commands that give a table.

use std::sync::{Arc, Mutex};

use nlfilter::run::{Destinations, RunOptions, SavedRun};
use nlfilter::simulate::{SimulateOptions, simulate_into};
use nlfilter::table::{Frame, Problem, Sink};
use nlfilter::{Draws, ModelFile, Observer, PlotFormat};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};

use crate::columns::{Data, frame_to_python};
use crate::model::{Method, Model, choice};
use crate::work::{Pace, guard, in_background, lock};

pub(crate) fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Stepper>()?;
    module.add_function(wrap_pyfunction!(check_columns, module)?)?;
    module.add_function(wrap_pyfunction!(column_names, module)?)?;
    module.add_function(wrap_pyfunction!(run, module)?)?;
    module.add_function(wrap_pyfunction!(simulate, module)?)
}

/// The package's `Request`.
#[derive(FromPyObject)]
struct Request {
    method: Method,
    smooth: bool,
    cov: bool,
    residuals: bool,
    quantiles: Vec<f64>,
    expect: Vec<(String, String)>,
    forecast: Option<usize>,
    dt: Option<f64>,
    panels: Vec<String>,
    #[pyo3(from_py_with = Data::optional)]
    draws: Option<Data>,
    /// A name for messages, and the bytes.
    resume: Option<(String, Vec<u8>)>,
}

impl Request {
    fn options(self, model: &ModelFile, observer: &dyn Observer) -> nlfilter::Result<RunOptions> {
        let mut options = RunOptions::default();
        options.method = choice(&self.method)?;
        (options.smooth, options.covariance, options.residuals) =
            (self.smooth, self.cov, self.residuals);
        (options.quantiles, options.expectations) = (self.quantiles, self.expect);
        (options.forecast, options.forecast_step) = (self.forecast, self.dt);
        options.panels = self.panels;
        let draws = self
            .draws
            .map(|data| Draws::read(model, data.open()?, observer));
        options.draws = draws.transpose()?;
        let resume = self
            .resume
            .map(|(name, bytes)| SavedRun::from_bytes(&name, &bytes));
        options.resume = resume.transpose()?;
        Ok(options)
    }
}

/// What a run makes besides its table: the package's `Extras`.
#[derive(FromPyObject)]
struct Extras {
    density: bool,
    belief: bool,
    /// The name of a picture's file, which gives its format.
    plot: Option<String>,
    plot_residuals: Option<String>,
}

#[derive(Default)]
struct Made {
    table: Frame,
    density: Frame,
    belief: Vec<u8>,
    plot: Vec<u8>,
    plot_residuals: Vec<u8>,
}

#[pyfunction]
fn run<'py>(
    model: &Model,
    data: &Bound<'py, PyAny>,
    request: Request,
    extras: Extras,
    monitor: &Bound<'py, PyAny>,
) -> PyResult<Bound<'py, PyDict>> {
    let (python, model, data) = (monitor.py(), model.0.clone(), Data::from_python(data)?);
    let (made, summary) = in_background(monitor, move |observer| {
        let (options, mut made) = (request.options(&model, observer)?, Made::default());
        let mut to = Destinations::from(Sink::frame(&mut made.table));
        if extras.density {
            to = to.with_density_in(Sink::frame(&mut made.density));
        }
        if extras.belief {
            to = to.with_belief(&mut made.belief);
        }
        if let Some(name) = extras.plot {
            to = to.with_plot(&mut made.plot, PlotFormat::of(name.as_ref())?);
        }
        if let Some(name) = extras.plot_residuals {
            to = to.with_residual_plot(&mut made.plot_residuals, PlotFormat::of(name.as_ref())?);
        }
        let summary = nlfilter::run::run(&model, data.open()?, &options, to, observer)?;
        Ok((made, summary))
    })?;
    let answer = PyDict::new(python);
    answer.set_item("table", frame_to_python(python, made.table)?)?;
    answer.set_item("density", frame_to_python(python, made.density)?)?;
    answer.set_item("belief", PyBytes::new(python, &made.belief))?;
    answer.set_item("plot", PyBytes::new(python, &made.plot))?;
    answer.set_item("plot_residuals", PyBytes::new(python, &made.plot_residuals))?;
    answer.set_item("summary", summary.to_string())?;
    answer.set_item("method", summary.method)?;
    answer.set_item("series", summary.series)?;
    answer.set_item("loglik", summary.log_likelihood)?;
    answer.set_item("largest_error", summary.largest_error)?;
    answer.set_item("notes", summary.notes)?;
    Ok(answer)
}

/// Fails as `run` would if a frame, which need have no rows, lacks a column.
#[pyfunction]
fn check_columns(model: &Model, data: &Bound<'_, PyAny>) -> PyResult<()> {
    let data = Data::from_python(data)?;
    guard(|| match data.open()?.check_columns(&model.0) {
        Err(nlfilter::Error::Table(error)) if matches!(*error.problem, Problem::NoRows) => Ok(()),
        outcome => outcome,
    })
}

/// The columns that `run` would give. It fails as `run` would on bad options.
#[pyfunction]
fn column_names(model: &Model, request: Request, by: Option<String>) -> PyResult<Vec<String>> {
    guard(|| nlfilter::run::column_names(&model.0, &request.options(&model.0, &())?, by.as_deref()))
}

#[pyfunction]
fn simulate<'py>(
    model: &Model,
    inputs: &Bound<'py, PyAny>,
    request: (Option<usize>, u64, Option<f64>),
    monitor: &Bound<'py, PyAny>,
) -> PyResult<Bound<'py, PyAny>> {
    let (model, inputs) = (model.0.clone(), Data::optional(inputs)?);
    let table = in_background(monitor, move |observer| {
        let (mut options, mut table) = (SimulateOptions::default(), Frame::new());
        (options.rows, options.seed, options.step) = request;
        options.inputs = inputs.map(Data::open).transpose()?;
        simulate_into(&model, options, Sink::frame(&mut table), observer)?;
        Ok(table)
    })?;
    frame_to_python(monitor.py(), table)
}

#[pyclass(frozen, module = "nlfilter._native")]
struct Stepper {
    stepper: Arc<Mutex<nlfilter::run::Stepper>>,
    pace: Pace,
}

#[pymethods]
impl Stepper {
    #[new]
    fn new(model: &Model, request: Request, monitor: &Bound<'_, PyAny>) -> PyResult<Self> {
        let model = model.0.clone();
        let stepper = in_background(monitor, move |observer| {
            nlfilter::run::Stepper::new(&model, &request.options(&model, observer)?)
        })?;
        Ok(Self {
            stepper: Arc::new(Mutex::new(stepper)),
            pace: Pace::default(),
        })
    }

    fn step<'py>(
        &self,
        data: &Bound<'py, PyAny>,
        monitor: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (stepper, data) = (Arc::clone(&self.stepper), Data::from_python(data)?);
        let table = self.pace.run(monitor, move |observer| {
            let mut table = Frame::new();
            lock(&stepper).step(data.open()?, Sink::frame(&mut table), observer)?;
            Ok(table)
        })?;
        frame_to_python(monitor.py(), table)
    }

    /// The method, the number of rows, and their log-likelihood.
    fn totals(&self, python: Python<'_>) -> (&'static str, usize, f64) {
        python.detach(|| {
            let stepper = lock(&self.stepper);
            (stepper.method(), stepper.rows(), stepper.log_likelihood())
        })
    }

    fn save<'py>(&self, python: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        let saved = python.detach(|| guard(|| Ok(lock(&self.stepper).save()?.to_bytes())))?;
        Ok(PyBytes::new(python, &saved))
    }
}
