//! The methods that state an error, each judged by what it promises.

use std::panic::{AssertUnwindSafe, catch_unwind};

use brute_force::{
    Judgement, PROBABILITIES, Promise, Quantity, RandomProblem, Solution, Verdict, judge,
    judge_forecasts,
};
use model_file::ModelFile;
use nlfilter::methods::{AUTO, Choice};
use nlfilter::run::{Destinations, RunOptions, run};
use nlfilter::table::Source;

use crate::Result;

/// The exact filter, which must take every model of up to three states.
pub(super) const EXACT: &str = "hermite";
/// The methods that are judged by default.
pub(super) const METHODS: [&str; 5] = [EXACT, AUTO, "ep", "particle", "asymptotic"];

/// How many times its stated error a mean may be off, where that error is no bound. A normal error
/// never comes near it, so there is room for a standard error that is itself a rough estimate.
const ESTIMATE_MULTIPLE: f64 = 10.0;
/// The share of its usual budget that `particle` gets. Its stated error must hold at any.
const PARTICLE_EFFORT: &str = "0.05";
/// The methods whose stated error is a bound.
const BOUNDED: [&str; 3] = [EXACT, "kalman", "finite"];

/// One method on one problem.
pub(super) struct Attempt {
    pub(super) method: &'static str,
    pub(super) judgement: Judgement,
}

/// Judges a method on a problem. `None` if the model is outside its class.
pub(super) fn attempt(
    method: &'static str,
    random: &RandomProblem,
    solution: &Solution,
) -> Result<Option<Attempt>> {
    let (model, series) = random.problem.load()?;
    let mut choice = Choice::new(method)?;
    if method == EXACT {
        choice = choice.with_option("tolerance", &random.tolerance.to_string())?;
    }
    if method == "particle" {
        choice = choice.with_option("effort", PARTICLE_EFFORT)?;
    }
    let refusal = |verdict, reason| Judgement {
        verdict,
        reason,
        seconds: f64::NAN,
        ..Judgement::default()
    };
    let must_take = method == AUTO || (method == EXACT && solution.rows[0].filtered.len() <= 3);
    let examine = || {
        let (picked, mut filter) = match (choice.name_for(&model), choice.start(&model)) {
            (Ok(picked), Ok(filter)) => (picked, filter),
            (Err(error), _) | (_, Err(error)) => {
                return must_take.then(|| refusal(Verdict::Refused, error.to_string()));
            }
        };
        let promise = match picked {
            _ if method == EXACT => Promise::Bound(random.tolerance),
            // `auto` may settle for less than the tolerance, so only its stated error is held to.
            _ if BOUNDED.contains(&picked) => Promise::Estimate(1.0),
            _ => Promise::Estimate(ESTIMATE_MULTIPLE),
        };
        let mut smoother = choice.start_smoother(&model).ok();
        let smoother = smoother.as_deref_mut().map(|smoother| smoother as _);
        let mut judgement = judge(&mut *filter, smoother, promise, &series, solution);
        if method == EXACT && judgement.verdict == Verdict::Within {
            let (verdict, reason) = forecasts(&model, choice.clone(), random, solution);
            judgement.note(verdict, reason);
        }
        if picked != method && judgement.verdict != Verdict::Within {
            judgement.reason = format!("{picked}: {}", judgement.reason);
        }
        Some(judgement)
    };
    let judgement = catch_unwind(AssertUnwindSafe(examine))
        .unwrap_or_else(|_| Some(refusal(Verdict::SilentlyWrong, "a panic".into())));
    Ok(judgement.map(|judgement| Attempt { method, judgement }))
}

/// Judges the columns that `nlfilter run --forecast 0` gives for the first observation.
fn forecasts(
    model: &ModelFile,
    method: Choice,
    random: &RandomProblem,
    solution: &Solution,
) -> (Verdict, String) {
    let mut figures = solution.rows.iter().flat_map(|row| &row.figures);
    if !figures.any(|figure| figure.quantity == Quantity::ForecastMean) {
        return (Verdict::Within, String::new());
    }
    let mut options = RunOptions::default();
    (options.method, options.forecast, options.quantiles) = (method, Some(0), PROBABILITIES.into());
    let (table, mut output) = (
        Source::from_bytes("data.csv", random.problem.to_csv()),
        Vec::new(),
    );
    let summary = match run(
        model,
        table.into(),
        &options,
        Destinations::new(&mut output),
        &(),
    ) {
        Ok(summary) => summary,
        Err(error) => return (Verdict::Refused, format!("forecast: {error}")),
    };
    let output = String::from_utf8_lossy(&output);
    let lines: Vec<Vec<&str>> = output
        .lines()
        .map(|line| line.split(',').collect())
        .collect();
    let found = |row: usize, quantity| {
        let name = match quantity {
            Quantity::ForecastMean => "y1_forecast_mean".into(),
            Quantity::ForecastSd => "y1_forecast_sd".into(),
            Quantity::ForecastQuantile(p) | Quantity::Quantile(p) => format!("y1_forecast_q{p}"),
        };
        let column = lines[0].iter().position(|known| *known == name);
        column
            .and_then(|column| lines.get(row + 1)?[column].parse().ok())
            .unwrap_or(f64::NAN)
    };
    match judge_forecasts(found, random.tolerance, solution) {
        Ok(()) => (Verdict::Within, String::new()),
        Err(fault) if summary.warned_rows > 0 => (Verdict::Warned, fault),
        Err(fault) => (Verdict::SilentlyWrong, fault),
    }
}
