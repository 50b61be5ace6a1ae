//! `nlfilter._native`: the `nlfilter` library as Python calls it. `_native.pyi` gives the types.
//!
//! This crate moves arrays and options across the boundary, and runs work off the interpreter's thread.
//! The package's Python files deal with frames, and present the results.
#![cfg(feature = "extension")]

mod answers;
mod columns;
mod inference;
mod likelihood;
mod model;
mod run;
mod work;

use std::ffi::OsString;

use pyo3::prelude::*;

/// Runs the command line, and returns its exit status.
#[pyfunction]
fn command_line(python: Python<'_>, arguments: Vec<OsString>) -> PyResult<u8> {
    python.detach(|| work::guard(|| Ok(nlfilter::cli::main(arguments))))
}

/// Each built-in example's name, model and data.
#[pyfunction]
fn examples() -> Vec<(&'static str, &'static str, &'static str)> {
    let all = nlfilter::examples::ALL.iter();
    all.map(|it| (it.name, it.model, it.data)).collect()
}

#[pymodule(name = "_native")]
fn native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add("Error", module.py().get_type::<work::Error>())?;
    module.add_class::<model::Model>()?;
    module.add_function(wrap_pyfunction!(command_line, module)?)?;
    module.add_function(wrap_pyfunction!(examples, module)?)?;
    answers::register(module)?;
    inference::register(module)?;
    likelihood::register(module)?;
    run::register(module)
}
