//! Models, and the choice of a method.

use std::path::PathBuf;

use nlfilter::ModelFile;
use nlfilter::methods::Choice;
use pyo3::prelude::*;
use state_space::Model as _;

use crate::columns::table_options;
use crate::work::guard;

/// A method's name, and its options as the command line would get them.
pub(crate) type Method = (String, Vec<(String, String)>);

pub(crate) fn choice((name, options): &Method) -> nlfilter::Result<Choice> {
    let set = |choice: Choice, (name, value): &(String, String)| choice.with_option(name, value);
    options.iter().try_fold(Choice::new(name)?, set)
}

#[pyclass(frozen, module = "nlfilter._native")]
pub(crate) struct Model(pub ModelFile);

#[pymethods]
impl Model {
    #[new]
    fn new(name: &str, text: &str) -> PyResult<Self> {
        guard(|| Ok(Self(ModelFile::from_bytes(name, text.as_bytes())?)))
    }

    #[staticmethod]
    fn open(path: PathBuf) -> PyResult<Self> {
        guard(|| Ok(Self(ModelFile::open(path)?)))
    }

    fn with_values(&self, values: Vec<(String, f64)>) -> PyResult<Self> {
        guard(|| Ok(Self(self.0.with_values(values)?)))
    }

    fn text(&self) -> String {
        self.0.to_toml()
    }

    fn parameters(&self) -> Vec<(&str, f64)> {
        let parameters = self.0.parameters().iter();
        parameters.map(|it| (it.name(), it.value())).collect()
    }

    fn states(&self) -> &[String] {
        self.0.layout().visible_states()
    }

    fn observations(&self) -> &[String] {
        self.0.layout().observations()
    }

    fn inputs(&self) -> &[String] {
        self.0.layout().recorded_inputs()
    }

    fn time_column(&self) -> Option<&str> {
        self.0.time_column()
    }

    /// For each header, whether a command may read its column.
    fn may_read(&self, reading: &Bound<'_, PyAny>, headers: Vec<String>) -> PyResult<Vec<bool>> {
        let options = table_options(reading)?;
        Ok(headers
            .iter()
            .map(|it| options.may_read(&self.0, it))
            .collect())
    }
}
