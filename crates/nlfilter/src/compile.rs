//! The holonomic gradient filter's offline stage.

use std::fmt;
use std::time::{Duration, Instant};

pub use holonomic_filter::{Budget, Compiler, Route};
use holonomic_filter::{CompiledModel, SymbolicModel};
use model_file::ModelFile;
use state_space::Model;

use crate::{Failure, Observer, Result};

/// A compiled model. It displays as the rank and the singular locus of each system, and the time.
#[derive(Clone, Debug)]
pub struct Compilation {
    compiled: CompiledModel,
    time: Duration,
}

impl Compilation {
    /// The systems, and the text of the compiled file.
    pub fn compiled(&self) -> &CompiledModel {
        &self.compiled
    }
}

/// Derives a model's Pfaffian systems, and names each step to the observer.
pub fn compile(
    model: &ModelFile,
    compiler: &Compiler,
    observer: &dyn Observer,
) -> Result<Compilation> {
    let start = Instant::now();
    let progress = |step: &str| observer.progress(None, &step);
    let compiled = symbolic(model)
        .and_then(|symbolic| compiler.compile_with_progress(&symbolic, &progress))
        .map_err(|cause| Failure::new(model, &"cannot compile this model", cause.into()))?;
    let time = start.elapsed();
    Ok(Compilation { compiled, time })
}

pub(crate) fn symbolic(model: &ModelFile) -> state_space::Result<SymbolicModel> {
    SymbolicModel::new(model.layout(), |entry| model.formulas(entry))
}

impl fmt::Display for Compilation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.compiled.derivations().is_empty() {
            writeln!(
                formatter,
                "every step is linear and Gaussian, so it needs no system"
            )?;
        }
        for derivation in self.compiled.derivations() {
            let (system, locus) = (derivation.system(), derivation.system().singular_locus());
            let what = if derivation.is_observed() {
                "everything"
            } else {
                "nothing"
            };
            write!(
                formatter,
                "rows that observe {what}: rank {}, singular locus ",
                system.rank()
            )?;
            match locus.is_constant() {
                true => writeln!(formatter, "empty")?,
                false => writeln!(formatter, "{} = 0", locus.display(system.variables()))?,
            }
            for (name, meaning) in derivation.variables() {
                writeln!(formatter, "  {name}: {meaning}")?;
            }
        }
        writeln!(formatter, "compiled in {:.3} s", self.time.as_secs_f64())
    }
}
