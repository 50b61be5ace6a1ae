//! Log-likelihoods for an outside optimiser, and fits to one that a cluster adds up.

use std::sync::{Arc, Mutex};

use nlfilter::ModelFile;
use nlfilter::fit::{self, LogLikelihood};
use pyo3::prelude::*;

use crate::answers::{Answer, FitRequest, answer};
use crate::columns::Data;
use crate::model::{Method, Model, choice};
use crate::work::{Error, Pace, in_background, lock};

/// A part's terms are summed into at most so many, which bounds what a worker sends back.
const MOST_TERMS: usize = 64;

pub(crate) fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Likelihood>()?;
    module.add_function(wrap_pyfunction!(likelihood_part, module)?)?;
    module.add_function(wrap_pyfunction!(maximize, module)?)
}

#[pyclass(frozen, module = "nlfilter._native")]
struct Likelihood {
    likelihood: Arc<nlfilter::Likelihood>,
    pace: Pace,
}

#[pymethods]
impl Likelihood {
    #[new]
    fn new(
        model: &Model,
        data: &Bound<'_, PyAny>,
        method: Method,
        monitor: &Bound<'_, PyAny>,
    ) -> PyResult<Self> {
        let (model, data) = (model.0.clone(), Data::from_python(data)?);
        let likelihood = in_background(monitor, move |observer| {
            nlfilter::Likelihood::new(&model, data.open()?, &choice(&method)?, observer)
        })?;
        Ok(Self {
            likelihood: Arc::new(likelihood),
            pace: Pace::default(),
        })
    }

    fn at(&self, values: Vec<(String, f64)>, monitor: &Bound<'_, PyAny>) -> PyResult<f64> {
        let likelihood = Arc::clone(&self.likelihood);
        self.pace
            .run(monitor, move |observer| likelihood.at(values, observer))
    }
}

/// The log-likelihood of some of the series, as JSON that `maximize` can add to that of the others.
#[pyfunction]
fn likelihood_part(
    model: &Model,
    data: &Bound<'_, PyAny>,
    method: Method,
    seed: u64,
    monitor: &Bound<'_, PyAny>,
) -> PyResult<String> {
    let (model, data) = (model.0.clone(), Data::from_python(data)?);
    in_background(monitor, move |observer| {
        let mut choice = choice(&method)?;
        if seed != 0 {
            // A method without the option has no use for a seed.
            choice = choice
                .clone()
                .with_option("seed", &seed.to_string())
                .unwrap_or(choice);
        }
        let mut part = fit::log_likelihood(&model, data.open()?, &choice, observer)?;
        let blocks = part
            .terms
            .chunks(part.terms.len().div_ceil(MOST_TERMS).max(1));
        part.terms = blocks.map(|block| block.iter().sum()).collect();
        Ok(serde_json::to_string(&part).map_err(std::io::Error::from)?)
    })
}

/// Fits to the sum of the parts that `parts(model, seed)` gives.
#[pyfunction]
fn maximize(
    model: &Model,
    parts: Py<PyAny>,
    request: FitRequest,
    monitor: &Bound<'_, PyAny>,
) -> PyResult<Answer> {
    let (model, raised) = (model.0.clone(), Arc::new(Mutex::new(None::<PyErr>)));
    let shared = Arc::clone(&raised);
    let outcome = in_background(monitor, move |messages| {
        let total = |model: &ModelFile, seed: u64| {
            let texts = Python::try_attach(|python| {
                let texts = parts.call1(python, (Model(model.clone()), seed));
                texts
                    .and_then(|texts| texts.extract::<Vec<String>>(python))
                    .map_err(|error| {
                        // The search stays away from values that fail. Anything else ends it.
                        let is_fatal = !error.is_instance_of::<Error>(python);
                        let mut first = lock(&shared);
                        if is_fatal || first.is_none() {
                            *first = Some(error);
                        }
                        is_fatal
                    })
            });
            let texts = texts.unwrap_or(Err(true)).map_err(|is_fatal| {
                if is_fatal {
                    messages.cancel();
                }
                nlfilter::Error::Usage {
                    rule: "a part of the log-likelihood failed",
                }
            })?;
            let parts = texts
                .iter()
                .map(|text| serde_json::from_str::<LogLikelihood>(text));
            let parts = parts
                .collect::<Result<Vec<_>, _>>()
                .map_err(std::io::Error::from)?;
            Ok(parts
                .into_iter()
                .reduce(|sum, part| sum + part)
                .unwrap_or_default())
        };
        answer(
            None,
            &fit::maximize(&model, &total, &request.options(), messages)?,
        )
    });
    outcome.map_err(|error| match error.is_instance_of::<Error>(monitor.py()) {
        true => lock(&raised).take().unwrap_or(error),
        false => error,
    })
}
