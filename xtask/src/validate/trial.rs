//! One random model, solved both ways.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use brute_force::{Judgement, RandomCase, Reference, Unresolved, Verdict, judge};
use hermite_filter::{HermiteFilter, HermiteSmoother};

use crate::{Result, write};

/// After this long a model's number is shown, so that one that hangs can be found.
const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Trial {
    pub(super) number: usize,
    pub(super) random: RandomCase,
    pub(super) outcome: std::result::Result<(Reference, Judgement), Unresolved>,
    pub(super) reference_seconds: f64,
}

/// The word for a verdict, or for the lack of one.
pub(super) fn word(verdict: Option<Verdict>) -> &'static str {
    match verdict {
        Some(Verdict::Within) => "within",
        Some(Verdict::Warned) => "warned",
        Some(Verdict::Refused) => "refused",
        Some(Verdict::SilentlyWrong) => "silently wrong",
        None => "no reference",
    }
}

fn examine(random: &RandomCase, reference: &Reference, tolerance: f64) -> Result<Judgement> {
    let (model, series) = random.case.load()?;
    let unrun = |verdict, reason| Judgement {
        verdict,
        reason,
        seconds: f64::NAN,
    };
    let (filter, smoother) = match (HermiteFilter::new(&model), HermiteSmoother::new(&model)) {
        (Ok(filter), Ok(smoother)) => (filter, smoother),
        (Err(error), _) | (_, Err(error)) => return Ok(unrun(Verdict::Refused, error.to_string())),
    };
    let (mut filter, mut smoother) = (
        filter.with_tolerance(tolerance)?,
        smoother.with_tolerance(tolerance)?,
    );
    let run = || {
        judge(
            (&mut filter, &mut smoother),
            tolerance,
            &series,
            random.case.units,
            reference,
        )
    };
    Ok(catch_unwind(AssertUnwindSafe(run))
        .unwrap_or_else(|_| unrun(Verdict::SilentlyWrong, "a panic".into())))
}

impl Trial {
    pub(super) fn run(seed: u64, number: usize, tolerance: f64) -> Result<Self> {
        let (_running, ended) = mpsc::channel::<()>();
        std::thread::spawn(move || {
            if ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
                eprintln!("model {number} is still running after {PATIENCE:?}");
            }
        });
        let (random, start) = (RandomCase::new(seed, number), Instant::now());
        let reference = Reference::new(&random.case);
        let reference_seconds = start.elapsed().as_secs_f64();
        let outcome = match reference {
            Ok(reference) => {
                let judgement = examine(&random, &reference, tolerance)?;
                Ok((reference, judgement))
            }
            Err(cause) => Err(cause),
        };
        Ok(Self {
            number,
            random,
            outcome,
            reference_seconds,
        })
    }

    pub(super) fn verdict(&self) -> Option<Verdict> {
        Some(self.outcome.as_ref().ok()?.1.verdict)
    }

    /// The filter's time for a row, in microseconds.
    pub(super) fn microseconds(&self) -> Option<f64> {
        let seconds =
            Some(self.outcome.as_ref().ok()?.1.seconds).filter(|seconds| seconds.is_finite())?;
        Some(1e6 * seconds / self.random.case.records.len() as f64)
    }

    pub(super) fn reason(&self) -> String {
        match &self.outcome {
            Ok((_, judgement)) => judgement.reason.clone(),
            Err(cause) => cause.to_string(),
        }
    }

    pub(super) fn line(&self) -> String {
        let traits = [&[self.random.kind], &self.random.features[..]]
            .concat()
            .join(", ");
        let line = format!(
            "model {} ({traits}): {}: {}",
            self.number,
            word(self.verdict()),
            self.reason()
        );
        line.trim_end_matches([':', ' ']).into()
    }

    /// Writes `model.toml`, `data.csv` and, if there is a reference, `expected.csv`.
    pub(super) fn save(&self, folder: &Path) -> Result {
        let case = &self.random.case;
        write(
            &folder.join("model.toml"),
            format!("# {}\n\n{}", self.line(), case.to_toml()),
        )?;
        write(&folder.join("data.csv"), case.to_csv())?;
        match &self.outcome {
            Ok((reference, _)) => write(&folder.join("expected.csv"), reference.to_csv(case.units)),
            Err(_) => Ok(()),
        }
    }
}
