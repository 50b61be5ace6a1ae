//! `nlfilter compile`

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::arguments::{ModelArguments, one_of};
use super::console::Console;
use super::error::Outcome;
use super::output::{Files, print};
use crate::compile::{Budget, Compiler, Route, compile};

const MEGABYTE: usize = 1_000_000;

/// Derive the differential equations that --method hgm uses, and save them
#[derive(Args)]
#[command(after_help = "Example:
  nlfilter compile model.toml -o model.hgm
  nlfilter run model.toml data.csv --method hgm --compiled model.hgm")]
pub(super) struct Compile {
    #[command(flatten)]
    model: ModelArguments,
    /// Write the compiled filter to this file [default: only report]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Hermite reduction (fast), or the paper's Gröbner bases (general)
    #[arg(long, default_value = "fast", value_parser = one_of(&[("fast", Route::Fast), ("general", Route::General)]))]
    route: Route,
    /// The time that the algebra may take
    #[arg(long, value_name = "S", default_value_t = Budget::DEFAULT_TIME.as_secs_f64(), value_parser = positive)]
    max_seconds: f64,
    /// The memory that a step of the algebra may hold
    #[arg(long, value_name = "MB", default_value_t = (Budget::DEFAULT_BYTES / MEGABYTE) as f64, value_parser = positive)]
    max_megabytes: f64,
}

impl Compile {
    pub(super) fn execute(self, console: &Console) -> Outcome {
        let model = self.model.load()?;
        let mut files = Files::default().reading(&self.model.model, "the model");
        let output = files.create_if_named(self.output.as_deref())?;
        let time = Duration::try_from_secs_f64(self.max_seconds).unwrap_or(Duration::MAX);
        let bytes = (self.max_megabytes * MEGABYTE as f64) as usize;
        let compiler = Compiler::default()
            .with_route(self.route)
            .with_budget(time, bytes);
        let compilation = compile(&model, &compiler, console)?;
        console.end_progress();
        if let Some(output) = output {
            output.commit_with(compilation.compiled().to_text().as_bytes())?;
        }
        // The report must not run into a compiled file on standard output.
        if self.output.is_some_and(|path| path.as_os_str() == "-") {
            console.note(&compilation.to_string().trim_end());
            return Ok(());
        }
        print(&compilation.to_string())
    }
}

fn positive(text: &str) -> Result<f64, &'static str> {
    let value = text.parse().ok().filter(|value: &f64| *value > 0.0);
    value.ok_or("expected a positive number")
}
