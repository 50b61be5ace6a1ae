//! `cargo xtask validate`: every method that states an error against brute force, on random models.

mod methods;
mod report;
mod trial;

use std::path::PathBuf;

use brute_force::{Verdict, kinds, numbers};
use clap::builder::PossibleValuesParser;
use indicatif::ProgressBar;
use nlfilter::methods::list;
use rayon::prelude::*;

use crate::{Result, in_repository, write};
use methods::{Attempt, EXACT, METHODS};
use trial::Trial;

/// The share of models with nothing planted that the exact filter may warn of or refuse.
const EXCUSED_SHARE: f64 = 0.01;
/// The share of models that may be beyond the brute force.
const UNRESOLVED_SHARE: f64 = 0.02;

fn method_names() -> impl Iterator<Item = &'static str> {
    let others = list()
        .map(|about| about.name)
        .filter(|name| !METHODS.contains(name));
    METHODS.into_iter().chain(others)
}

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
    /// Draw models of these kinds alone
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(kinds()))]
    kind: Vec<String>,
    /// The methods to judge
    #[arg(long, value_delimiter = ',', default_values = METHODS, value_parser = PossibleValuesParser::new(method_names()))]
    methods: Vec<String>,
    /// The exact filter's tolerance, in posterior sds [default: from 1e-8 to 1e-4, by the number of states]
    #[arg(long)]
    tolerance: Option<f64>,
    /// Where to write the report and the models at fault [default: target/validate]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl Options {
    fn numbers(&self) -> Vec<usize> {
        if !self.only.is_empty() {
            return self.only.clone();
        }
        let is_wanted = |kind: &str| self.kind.is_empty() || self.kind.iter().any(|it| it == kind);
        let wanted = numbers().filter_map(|(number, kind)| is_wanted(kind).then_some(number));
        wanted.take(self.models as usize).collect()
    }

    fn methods(&self) -> impl Iterator<Item = &'static str> {
        method_names().filter(|name| self.methods.iter().any(|it| it == name))
    }
}

/// Whether a finding needs a look. An approximate method may well warn or refuse.
fn is_fault(attempt: &Attempt) -> bool {
    let verdict = attempt.judgement.verdict;
    verdict == Verdict::SilentlyWrong || (verdict != Verdict::Within && attempt.method == EXACT)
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
        let trial = Trial::run(number, options)?;
        let lines = trial.lines(|attempt| is_fault(attempt) || !options.only.is_empty());
        if !lines.is_empty() {
            trial.save(&folder.join(format!("{}-{number}", options.seed)))?;
            progress.suspend(|| eprintln!("{}", lines.join("\n")));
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
    let methods: Vec<_> = options.methods().collect();
    let summary = report::summary(&trials, options.seed, &methods);
    write(
        &path,
        format!("{summary}\n{}", report::details(&trials, &methods)),
    )?;
    write(&folder.join("models.csv"), report::models(&trials).to_csv())?;
    println!("{summary}\nThe whole report is {}", path.display());
    check(&trials)
}

fn check(trials: &[Trial]) -> Result {
    let count =
        |is_counted: fn(&Trial) -> bool| trials.iter().filter(|trial| is_counted(trial)).count();
    let wrong = count(|trial| {
        trial
            .attempts
            .iter()
            .any(|it| it.judgement.verdict == Verdict::SilentlyWrong)
    });
    let unplanted = count(|trial| !trial.random.is_planted);
    let excused = count(|trial| !trial.random.is_planted && trial.attempts.iter().any(is_fault));
    let unresolved = count(|trial| trial.solution.is_err());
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
