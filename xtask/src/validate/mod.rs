//! `cargo xtask validate`: the exact filter and smoother against brute force, on random models.

mod report;
mod trial;

use std::path::PathBuf;

use brute_force::{Verdict, kinds};
use clap::builder::PossibleValuesParser;
use hermite_filter::DEFAULT_TOLERANCE;
use indicatif::ProgressBar;
use rayon::prelude::*;

use crate::{Result, in_repository, write};
use trial::Trial;

/// The share of models without a planted outlier or shift that may be warned of or refused.
const EXCUSED_SHARE: f64 = 0.02;
/// The share of models that may be beyond the brute force.
const UNRESOLVED_SHARE: f64 = 0.02;

/// The arguments of `cargo xtask validate`.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// How many models to draw
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    models: u32,
    /// The seed of the models and their data
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
    /// Run only the models of these numbers, and write them whatever their verdicts
    #[arg(long, value_name = "I", value_delimiter = ',', conflicts_with_all = ["models", "kind"])]
    only: Vec<usize>,
    /// Draw models of one kind alone
    #[arg(long, value_parser = PossibleValuesParser::new(kinds()))]
    kind: Option<String>,
    /// The filter's tolerance, in posterior sds
    #[arg(long, default_value_t = DEFAULT_TOLERANCE)]
    tolerance: f64,
    /// Where to write the report and the models at fault [default: target/validate]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl Options {
    fn numbers(&self) -> Vec<usize> {
        if !self.only.is_empty() {
            return self.only.clone();
        }
        let cycle: Vec<_> = kinds().collect();
        let is_wanted = |number: &usize| {
            self.kind
                .as_ref()
                .is_none_or(|kind| kind == cycle[number % cycle.len()])
        };
        (0..).filter(is_wanted).take(self.models as usize).collect()
    }
}

/// Runs the models. Fails if one is silently wrong, or too many are excused or left unchecked.
pub fn run(options: &Options) -> Result {
    let default = || in_repository("target/validate");
    let folder = options.out.clone().unwrap_or_else(default);
    let path = folder.join("report.md");
    write(&path, "")?;
    let numbers = options.numbers();
    let progress = ProgressBar::new(numbers.len() as u64);
    let run = |number: usize| -> Result<Trial> {
        let trial = Trial::run(options.seed, number, options.tolerance)?;
        if trial.verdict() != Some(Verdict::Within) || !options.only.is_empty() {
            trial.save(&folder.join(format!("{}-{number}", options.seed)))?;
            progress.suspend(|| eprintln!("{}", trial.line()));
        }
        progress.inc(1);
        Ok(trial)
    };
    let trials = numbers
        .into_par_iter()
        .with_max_len(1)
        .map(run)
        .collect::<Result<Vec<_>>>()?;
    progress.finish_and_clear();
    let summary = report::summary(&trials, options.seed, options.tolerance);
    write(&path, format!("{summary}\n{}", report::details(&trials)))?;
    write(&folder.join("models.csv"), report::models(&trials).to_csv())?;
    println!("{summary}\nThe whole report is {}", path.display());
    check(&trials)
}

fn check(trials: &[Trial]) -> Result {
    let count =
        |is_counted: fn(&Trial) -> bool| trials.iter().filter(|trial| is_counted(trial)).count();
    let wrong = count(|trial| trial.verdict() == Some(Verdict::SilentlyWrong));
    let unplanted = count(|trial| !trial.random.is_planted);
    let excused = count(|trial| {
        !trial.random.is_planted
            && matches!(trial.verdict(), Some(Verdict::Warned | Verdict::Refused))
    });
    let unresolved = count(|trial| trial.verdict().is_none());
    let fault = if wrong > 0 {
        format!("{wrong} of {} models are silently wrong", trials.len())
    } else if excused as f64 > EXCUSED_SHARE * unplanted as f64 {
        format!("{excused} of {unplanted} models with nothing planted are warned of or refused")
    } else if unresolved as f64 > UNRESOLVED_SHARE * trials.len() as f64 {
        format!("{unresolved} of {} models have no reference", trials.len())
    } else {
        return Ok(());
    };
    Err(fault.into())
}
