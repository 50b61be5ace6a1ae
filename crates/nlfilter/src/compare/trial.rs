//! Running and scoring one method.

use std::time::{Duration, Instant};

use model_file::ModelFile;
use state_space::{ErrorKind, Filter, Model};

use super::Score;
use crate::Failure;
use crate::methods::{Chosen, Engine, voids_the_error};
use crate::table::Rows;

/// A first pass that is quicker than this is timed again, with its caches warm.
const QUICK: Duration = Duration::from_millis(20);

/// A reference may be in doubt at this share of the rows, which the distances leave out.
const MOST_DOUBTFUL: f64 = 0.1;
/// With a larger error of its own, in sds, it could not tell a good method from a poor one.
const LARGEST_ERROR: f64 = 0.2;

pub(super) struct Contender {
    pub chosen: Chosen,
    /// Whether it is `auto`'s plan, which serves only as the reference.
    pub is_auto: bool,
    /// The filter and the time that it took to make, which serves every series.
    engine: Option<(Engine, Duration)>,
}

/// One method's answers on one series, row by row and state by state.
pub(super) struct Track {
    name: &'static str,
    states: usize,
    /// NaN where there is no mean.
    means: Vec<f64>,
    sds: Vec<f64>,
    /// NaN where the method states no error.
    errors: Vec<f64>,
    /// For each row, whether a warning leaves its error unknown.
    doubts: Vec<bool>,
    log_likelihood: f64,
    warning: Option<String>,
    elapsed: Duration,
    setup: Duration,
}

impl Contender {
    pub(crate) fn new(chosen: Chosen, is_auto: bool) -> Self {
        Self {
            chosen,
            is_auto,
            engine: None,
        }
    }

    pub(crate) fn run(&mut self, model: &ModelFile, rows: &Rows<'_>) -> Result<Track, Failure> {
        let made = self.engine.take().map_or_else(|| self.start(model), Ok)?;
        let (engine, setup) = self.engine.insert(made);
        let states = model.layout().states().len();
        let mut track = Track {
            name: self.chosen.name(),
            states,
            means: vec![0.0; states * rows.series.len()],
            sds: vec![0.0; states * rows.series.len()],
            errors: vec![0.0; states * rows.series.len()],
            doubts: vec![false; rows.series.len()],
            log_likelihood: 0.0,
            warning: None,
            elapsed: Duration::MAX,
            setup: *setup,
        };
        track.follow(engine.filter(), model, rows)?;
        if track.elapsed < QUICK {
            track.follow(engine.filter(), model, rows)?;
        }
        track.name = engine.method().unwrap_or(track.name);
        Ok(track)
    }

    fn start(&self, model: &ModelFile) -> Result<(Engine, Duration), Failure> {
        let start = Instant::now();
        Ok((self.chosen.start(model, false)?, start.elapsed()))
    }
}

impl Track {
    pub(crate) fn score(&self, reference: &Track, rows: &Rows<'_>) -> Score {
        let gaps = (0..self.means.len()).filter_map(|at| self.gap(reference, at));
        let truths = (0..rows.series.len()).flat_map(|row| rows.record(row).truths);
        let errors = (truths.zip(&self.means)).filter_map(|(truth, mean)| Some(mean - (*truth)?));
        Score {
            name: self.name,
            distance: match reference.is_trusted() {
                true => root_mean_square(gaps).unwrap_or(0.0),
                false => f64::NAN,
            },
            log_likelihood: self.log_likelihood,
            seconds: self.elapsed.as_secs_f64(),
            setup_seconds: self.setup.as_secs_f64(),
            rmse: root_mean_square(errors),
            warning: self.warning.clone(),
            gaps: (0..rows.series.len())
                .map(|row| self.distance_at(reference, row))
                .collect(),
        }
    }

    fn distance_at(&self, reference: &Track, row: usize) -> f64 {
        let places = row * self.states..(row + 1) * self.states;
        root_mean_square(places.filter_map(|at| self.gap(reference, at))).unwrap_or(f64::NAN)
    }

    /// Whether it can be the reference.
    pub(crate) fn is_trusted(&self) -> bool {
        let doubtful = self
            .doubts
            .iter()
            .filter(|&&is_doubtful| is_doubtful)
            .count();
        doubtful as f64 <= MOST_DOUBTFUL * self.doubts.len() as f64
            && self
                .stated_error()
                .is_none_or(|error| error <= LARGEST_ERROR)
    }

    /// The root mean square of the errors that the method states, in its own sds.
    pub(crate) fn stated_error(&self) -> Option<f64> {
        let places = 0..self.errors.len();
        root_mean_square(places.filter_map(|at| Some(self.errors[at] / self.scale(at)?)))
    }

    /// The gap between two means in the reference's sds.
    fn gap(&self, reference: &Track, at: usize) -> Option<f64> {
        Some((self.means[at] - reference.means[at]) / reference.scale(at)?)
    }

    /// An sd, unless it is zero but for rounding, does not exist, or is in doubt.
    fn scale(&self, at: usize) -> Option<f64> {
        let sd = self.sds[at];
        (!self.doubts[at / self.states]
            && sd.is_finite()
            && sd > 64.0 * f64::EPSILON * self.means[at].abs())
        .then_some(sd)
    }

    fn follow(
        &mut self,
        filter: &mut dyn Filter,
        model: &ModelFile,
        rows: &Rows<'_>,
    ) -> Result<(), Failure> {
        filter.reset();
        self.log_likelihood = 0.0;
        let start = Instant::now();
        for (position, row) in rows.series.rows().enumerate() {
            let fail = |error| rows.place(position).failure(model, error);
            let estimate = filter.step(&row).map_err(fail)?;
            self.log_likelihood += estimate.log_likelihood();
            if !(self.log_likelihood + estimate.mean().iter().sum::<f64>()).is_finite() {
                let quantity = "the estimate";
                return Err(fail(ErrorKind::NotFinite { quantity }.into()));
            }
            for (state, &mean) in estimate.mean().iter().enumerate() {
                let at = position * self.states + state;
                self.means[at] = if estimate.has_mean(state) && !estimate.is_diffuse(state) {
                    mean
                } else {
                    f64::NAN
                };
                self.sds[at] = estimate.sd(state);
                self.errors[at] = estimate.error(state).unwrap_or(f64::NAN);
            }
            self.doubts[position] = estimate.warning().is_some_and(voids_the_error);
            if let Some(warning) = estimate.warning() {
                (self.warning).get_or_insert_with(|| format!("row {position}: {warning}"));
            }
        }
        self.elapsed = self.elapsed.min(start.elapsed());
        Ok(())
    }
}

fn root_mean_square(values: impl Iterator<Item = f64>) -> Option<f64> {
    let values = values.filter(|value| !value.is_nan());
    let (count, norm) = values.fold((0, 0.0), |(count, norm), value| {
        (count + 1, value.hypot(norm))
    });
    (count > 0).then(|| norm / f64::from(count).sqrt())
}
