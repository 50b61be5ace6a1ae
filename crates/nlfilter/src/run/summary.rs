//! What a run has to say besides its rows.

use std::fmt::{self, Display};
use std::time::Duration;

use state_space::{Estimate, Layout};

use super::Plan;
use super::columns::{Columns, Role};
use super::residuals::Scores;
use crate::table::Place;
use crate::{Error, Observer, Result};

/// More warnings or failures than this, as from thousands of series, are only counted.
const MOST_SHOWN: usize = 20;

/// The first row affected by one cause.
struct Concern {
    /// The cause without its figures, which change from row to row.
    kind: String,
    message: String,
}

/// The totals of one series.
#[derive(Default)]
pub(super) struct Tally {
    rows: usize,
    log_likelihood: f64,
    largest_error: Option<f64>,
    warned_rows: usize,
    last_warned_row: Option<usize>,
    concerns: Vec<Concern>,
    reported: usize,
    is_backwards: bool,
    pub residuals: Vec<Scores>,
    /// The rows with a reading that was left out for want of a lagged value.
    pub conditional_rows: usize,
    /// The number of paths, if a forecast was simulated.
    pub simulated_paths: Option<usize>,
}

impl Tally {
    /// A tally for the smoother, which meets the first row affected last.
    pub(crate) fn backwards() -> Self {
        Self {
            is_backwards: true,
            ..Self::default()
        }
    }

    pub(super) fn log_likelihood(&self) -> f64 {
        self.log_likelihood
    }

    #[inline]
    pub(crate) fn add_row(&mut self, estimate: &Estimate, states: usize, place: &Place<'_>) {
        self.rows += 1;
        self.log_likelihood += estimate.log_likelihood();
        self.add_estimate(estimate, states, place);
    }

    /// Takes the estimate of the first so many `states`, which are those that are shown.
    #[inline]
    pub(crate) fn add_estimate(&mut self, estimate: &Estimate, states: usize, place: &Place<'_>) {
        let mut has_moments = true;
        for state in (0..states).filter(|&state| !estimate.is_diffuse(state)) {
            let error = estimate.error(state).filter(|error| error.is_finite());
            if error > self.largest_error && estimate.has_mean(state) {
                self.largest_error = error;
            }
            has_moments &= estimate.has_mean(state) && estimate.sd(state).is_finite();
        }
        match estimate.warning() {
            Some(warning) => self.warn(place, warning),
            None if has_moments => {}
            None => self.warn(
                place,
                &"a mean or an sd does not exist, so its cell is empty",
            ),
        }
    }

    #[cold]
    pub(crate) fn warn(&mut self, place: &Place<'_>, cause: &dyn Display) {
        self.warned_rows += usize::from(self.last_warned_row.replace(place.row) != Some(place.row));
        let cause = cause.to_string();
        let is_figure = |word: &&str| word.starts_with(|first: char| first.is_ascii_digit());
        let kind: String = cause.split(' ').filter(|word| !is_figure(word)).collect();
        let known = self.concerns.iter().position(|known| known.kind == kind);
        match known {
            Some(known) if self.is_backwards => {
                self.concerns[known].message = format!("{place}: in smoothing, {cause}");
            }
            Some(_) => {}
            None => {
                let stage = if self.is_backwards {
                    "in smoothing, "
                } else {
                    ""
                };
                let message = format!("{place}: {stage}{cause}");
                self.concerns.push(Concern { kind, message });
            }
        }
    }

    /// Counts a row of a simulated forecast, whose error the summary states apart.
    pub(super) fn add_simulated_row(&mut self) {
        self.rows += 1;
    }

    /// Takes the warnings of one draw of the parameters, as far as they are of a new kind.
    pub(super) fn add_draw(&mut self, draw: Tally) {
        self.warned_rows = self.warned_rows.max(draw.warned_rows);
        (self.conditional_rows, self.simulated_paths) =
            (draw.conditional_rows, draw.simulated_paths);
        for concern in draw.concerns {
            if self.concerns.iter().all(|known| known.kind != concern.kind) {
                self.concerns.push(concern);
            }
        }
    }

    /// Takes a row of the average over draws.
    pub(super) fn add_averaged_row(&mut self, columns: &Columns, cells: &[f64]) {
        self.rows += 1;
        self.log_likelihood += cells[columns.log_likelihood];
        for (role, &cell) in columns.roles.iter().zip(cells) {
            if matches!(role, Role::Error) && cell.is_finite() {
                self.largest_error = larger(self.largest_error, Some(cell));
            }
        }
    }

    pub(crate) fn add_smoothed(&mut self, smoothed: Tally) {
        self.largest_error = larger(self.largest_error, smoothed.largest_error);
        self.warned_rows = self.warned_rows.max(smoothed.warned_rows);
        self.concerns.extend(smoothed.concerns);
    }
}

fn larger(first: Option<f64>, second: Option<f64>) -> Option<f64> {
    if second > first { second } else { first }
}

/// The totals of a run. It displays as a few lines for people.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary {
    /// The method that ran.
    pub method: &'static str,
    /// The number of series that were filtered to their end.
    pub series: usize,
    /// The number of series that failed.
    pub failed_series: usize,
    /// The number of rows, with those of a forecast.
    pub rows: usize,
    /// The number of rows that drew a warning.
    pub warned_rows: usize,
    /// The sum of the rows' log-likelihoods.
    pub log_likelihood: f64,
    /// The largest error of a mean, if the method states any.
    pub largest_error: Option<f64>,
    /// The time from start to end.
    pub elapsed: Duration,
    /// Why this method ran, what it counted, and what the residuals show.
    pub notes: Vec<String>,
    warnings: usize,
    conditional_rows: usize,
    simulated_paths: Option<usize>,
    residuals: Vec<Scores>,
}

impl Summary {
    /// Fails if any series did.
    pub fn check(&self) -> Result<()> {
        match self.failed_series {
            0 => Ok(()),
            failed => Err(Error::SeriesFailed {
                failed,
                total: failed + self.series,
            }),
        }
    }

    pub(super) fn new(plan: &Plan) -> Self {
        Self {
            method: plan.chosen.name(),
            series: 0,
            failed_series: 0,
            rows: 0,
            warned_rows: 0,
            log_likelihood: 0.0,
            largest_error: None,
            elapsed: Duration::ZERO,
            notes: plan.chosen.notes.clone(),
            warnings: 0,
            conditional_rows: 0,
            simulated_paths: None,
            residuals: Vec::new(),
        }
    }

    /// Passes on the warnings that are new in `tally`.
    #[inline]
    pub(super) fn report(&mut self, tally: &mut Tally, observer: &dyn Observer) {
        for concern in &tally.concerns[tally.reported..] {
            if self.warnings < MOST_SHOWN {
                observer.warning(&concern.message);
            }
            self.warnings += 1;
        }
        tally.reported = tally.concerns.len();
    }

    pub(super) fn add_series(&mut self, tally: Tally) {
        self.series += 1;
        self.conditional_rows += tally.conditional_rows;
        self.simulated_paths = self
            .simulated_paths
            .into_iter()
            .chain(tally.simulated_paths)
            .min();
        self.rows += tally.rows;
        self.warned_rows += tally.warned_rows;
        self.log_likelihood += tally.log_likelihood;
        self.largest_error = larger(self.largest_error, tally.largest_error);
        if self.residuals.len() < tally.residuals.len() {
            (self.residuals).resize_with(tally.residuals.len(), Scores::default);
        }
        for (total, scores) in self.residuals.iter_mut().zip(&tally.residuals) {
            total.merge(scores);
        }
    }

    pub(super) fn add_failure(&mut self, error: &Error, observer: &dyn Observer) {
        observer.series_failed(error);
        self.failed_series += 1;
    }

    pub(super) fn add_notes(&mut self, notes: Vec<String>) {
        self.notes.extend(notes);
    }

    pub(super) fn finish(&mut self, layout: &Layout, elapsed: Duration, observer: &dyn Observer) {
        self.elapsed = elapsed;
        if self.warnings > MOST_SHOWN {
            let hidden = self.warnings - MOST_SHOWN;
            observer.warning(&format_args!("{hidden} more warnings are not shown"));
        }
        if self.rows > 0 && self.log_likelihood == 0.0 {
            (self.notes).push("no observation entered the estimates".into());
        }
        if let rows @ 1.. = self.conditional_rows {
            let rows = if rows == 1 {
                "1 row".into()
            } else {
                format!("{rows} rows")
            };
            (self.notes).push(format!(
                "the likelihood is conditional on {rows} whose lagged values are missing"
            ));
        }
        if let Some(paths) = self.simulated_paths {
            let error = (paths as f64).sqrt().recip();
            (self.notes).push(format!(
                "readings feed back, so forecasts past one row come from {paths} simulated paths: their means are good to {error:.3} sds"
            ));
        }
        for (scores, name) in self.residuals.iter().zip(layout.observations()) {
            if let Some(signs) = scores.signs_of_misfit() {
                (self.notes).push(format!("the model does not fit `{name}`: {signs}"));
            }
        }
    }
}

impl Display for Summary {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "method          {}", self.method)?;
        write!(formatter, "rows            {}", self.rows)?;
        if self.series + self.failed_series > 1 {
            write!(formatter, " in {} series", self.series)?;
        }
        if self.warned_rows > 0 {
            write!(formatter, ", {} affected by a warning", self.warned_rows)?;
        }
        writeln!(formatter, "\nlog-likelihood  {:.6}", self.log_likelihood)?;
        match self.largest_error {
            None => writeln!(formatter, "largest error   unknown"),
            Some(0.0) => writeln!(formatter, "largest error   0, but for rounding"),
            Some(error) => writeln!(formatter, "largest error   {error:.1e}"),
        }?;
        let each = self.elapsed.div_f64(self.rows.max(1) as f64);
        write!(
            formatter,
            "time            {:.1?} ({each:.1?} a row)",
            self.elapsed
        )?;
        (self.notes.iter()).try_for_each(|note| write!(formatter, "\n{note}"))
    }
}
