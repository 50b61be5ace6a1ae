//! One random model, solved by brute force and by each method.

use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use brute_force::{Judgement, RandomProblem, Solution, Unresolved, Verdict};
use state_space::Model;

use super::Options;
use super::methods::{Attempt, attempt};
use crate::{Result, write};

/// After this long a model's number is shown, so that one that hangs can be found.
const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Trial {
    pub(super) number: usize,
    pub(super) random: RandomProblem,
    pub(super) states: Vec<String>,
    pub(super) solution: std::result::Result<Solution, Unresolved>,
    pub(super) reference_seconds: f64,
    pub(super) attempts: Vec<Attempt>,
}

pub(super) fn word(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Within => "within",
        Verdict::Warned => "warned",
        Verdict::Refused => "refused",
        Verdict::SilentlyWrong => "silently wrong",
    }
}

impl Trial {
    pub(super) fn run(number: usize, options: &Options) -> Result<Self> {
        let (_running, ended) = mpsc::channel::<()>();
        std::thread::spawn(move || {
            if ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
                eprintln!("model {number} is still running after {PATIENCE:?}");
            }
        });
        let mut random = RandomProblem::new(options.seed, number)
            .ok_or(format!("no model has the number {number}"))?;
        let start = Instant::now();
        let solution = random.solve();
        let reference_seconds = start.elapsed().as_secs_f64();
        random.tolerance = options.tolerance.unwrap_or(random.tolerance);
        let mut attempts = Vec::new();
        if let Ok(solution) = &solution {
            for method in options.methods() {
                attempts.extend(attempt(method, &random, solution)?);
            }
        }
        let states = random.problem.load()?.0.layout().states().to_vec();
        Ok(Self {
            number,
            random,
            states,
            solution,
            reference_seconds,
            attempts,
        })
    }

    pub(super) fn judgement(&self, method: &str) -> Option<&Judgement> {
        let attempt = self
            .attempts
            .iter()
            .find(|attempt| attempt.method == method)?;
        Some(&attempt.judgement)
    }

    /// A filter's time for a row, in microseconds.
    pub(super) fn microseconds(&self, method: &str) -> Option<f64> {
        let rows = self.random.problem.records.len();
        Some(1e6 * self.judgement(method)?.seconds / rows as f64).filter(|time| time.is_finite())
    }

    /// A line for the lack of a reference, and one for each method that `is_listed`.
    pub(super) fn lines(&self, is_listed: impl Fn(&Attempt) -> bool) -> Vec<String> {
        let traits = [&[self.random.kind], &self.random.features[..]]
            .concat()
            .join(", ");
        let of_method = |Attempt { method, judgement }: &Attempt| {
            format!(
                "{method}: {}: {}",
                word(judgement.verdict),
                judgement.reason
            )
        };
        let lack = self
            .solution
            .as_ref()
            .err()
            .map(|cause| format!("no reference: {cause}"));
        let listed = self.attempts.iter().filter(|attempt| is_listed(attempt));
        let line = |what: String| {
            format!(
                "model {} ({traits}): {}",
                self.number,
                what.trim_end_matches([':', ' '])
            )
        };
        lack.into_iter()
            .chain(listed.map(of_method))
            .map(line)
            .collect()
    }

    /// Writes `model.toml`, `data.csv` and, if there is a reference, `expected.csv`.
    pub(super) fn save(&self, folder: &Path) -> Result {
        let RandomProblem {
            problem, tolerance, ..
        } = &self.random;
        let lines = self.lines(|_| true).join("\n").replace('\n', "\n# ");
        let text = format!(
            "# {lines}\n# The exact filter's tolerance was {tolerance:e}.\n\n{}",
            problem.model
        );
        write(&folder.join("model.toml"), text)?;
        write(&folder.join("data.csv"), problem.to_csv())?;
        match &self.solution {
            Ok(solution) => write(&folder.join("expected.csv"), solution.to_csv(&self.states)),
            Err(_) => Ok(()),
        }
    }
}
