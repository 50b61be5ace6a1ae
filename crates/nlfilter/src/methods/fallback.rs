//! A filter that turns to the next of `auto`'s candidates when one is too slow or falls short.
//!
//! A candidate that passes its budget is dropped. One that falls short on a row is kept, since it often
//! recovers, as after a vague start: the next is brought up to that row, and the better answer is taken.

use std::ops::Deref;

use model_file::ModelFile;
use state_space::{
    Belief, Error, ErrorKind, Estimate, Filter, Generator, Paths, Result, Row, SavedBelief, Series,
    Smoother, StateFunction, Warning,
};

use super::auto::Candidate;
use super::engine::Report;
use super::{Engine, Settings};

/// Rows are kept for another candidate up to so many. After them the one in use stays, with its warnings.
const KEPT_ROWS: usize = 2000;
/// An error in sds past which the next candidate may do better. A particle filter's is about 0.01, and
/// counts three times, since it is a standard error.
const GOOD_ERROR: f64 = 0.05;
const STANDARD_ERRORS: f64 = 3.0;
/// A candidate is dropped once it has lost so many rows, and more than it has won.
const MOST_LOSSES: usize = 20;

struct Entrant {
    candidate: Candidate,
    engine: Option<Engine>,
    is_dropped: bool,
    /// The rows that it has stepped, the sum of their log-likelihoods, and the last estimate.
    rows: usize,
    log_likelihood: f64,
    estimate: Estimate,
    poor_rows: usize,
    wins: usize,
    losses: usize,
}

pub(super) struct Fallback {
    model: ModelFile,
    settings: Settings,
    smooth: bool,
    entrants: Vec<Entrant>,
    /// The one whose estimate was last reported.
    current: usize,
    /// Every row, while another candidate may yet need them.
    kept: Option<Series>,
    rows: usize,
    /// The sum of the log-likelihoods that were reported.
    reported: f64,
    /// Why each candidate first gave way.
    notes: Vec<(usize, String)>,
}

/// Whether a warning means that the row's error is not known.
pub(crate) fn voids_the_error(warning: &Warning) -> bool {
    !matches!(
        warning,
        Warning::ToleranceNotMet { .. } | Warning::MomentDoesNotExist { .. }
    )
}

/// How far an estimate may be off, in sds, or infinity if it cannot tell.
fn shortfall(estimate: &Estimate, candidate: &Candidate) -> f64 {
    if estimate.warning().is_some_and(voids_the_error) {
        return f64::INFINITY;
    }
    let states =
        (0..estimate.mean().len()).filter(|&it| estimate.has_mean(it) && !estimate.is_diffuse(it));
    let errors = states.filter_map(|state| Some(estimate.error(state)? / estimate.sd(state)));
    let largest = errors.filter(|error| error.is_finite()).fold(0.0, f64::max);
    largest
        * if candidate.method.about().is_deterministic {
            1.0
        } else {
            STANDARD_ERRORS
        }
}

/// Whether the fault may be the method's, and not the model's or the data's.
fn is_methods_fault(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::TooLarge { .. }
            | ErrorKind::NoConvergence { .. }
            | ErrorKind::NotSemidefinite { .. }
            | ErrorKind::NotFinite { .. }
            | ErrorKind::Unsupported { .. }
    )
}

/// Missing a tolerance that nobody asked for is no cause for a warning, while the error is still good.
fn is_needless_warning(estimate: &Estimate, candidate: &Candidate) -> bool {
    candidate.tolerance.is_some()
        && matches!(estimate.warning(), Some(Warning::ToleranceNotMet { .. }))
        && shortfall(estimate, candidate) <= GOOD_ERROR
}

impl Fallback {
    /// `first` is the engine of the first candidate.
    pub(super) fn new(
        model: &ModelFile,
        (candidates, first): (&[Candidate], Engine),
        settings: &Settings,
        smooth: bool,
    ) -> Self {
        let mut first = Some(first);
        let entrant = |&candidate: &Candidate| Entrant::new(candidate, first.take());
        Self {
            model: model.clone(),
            settings: settings.clone(),
            smooth,
            entrants: candidates.iter().map(entrant).collect(),
            current: 0,
            kept: Some(Series::new()),
            rows: 0,
            reported: 0.0,
            notes: Vec::new(),
        }
    }

    pub(super) fn report(&self) -> Report {
        let used = self.entrants.iter().filter(|entrant| entrant.wins > 0);
        let main = (used.clone().max_by_key(|entrant| entrant.wins))
            .unwrap_or(&self.entrants[self.current]);
        let mut notes: Vec<String> = self.notes.iter().map(|note| note.1.clone()).collect();
        if used.clone().count() > 1 {
            let share = |it: &Entrant| format!("{} by {}", it.wins, it.describe());
            notes.push(format!(
                "rows: {}",
                used.map(share).collect::<Vec<_>>().join(", ")
            ));
        }
        notes.extend(main.engine.iter().flat_map(Engine::summary));
        Report {
            method: Some(main.candidate.name()),
            notes,
        }
    }

    fn has_successor(&self, place: usize) -> bool {
        self.kept.is_some() && self.entrants[place + 1..].iter().any(|it| !it.is_dropped)
    }

    fn note(&mut self, place: usize, note: impl FnOnce(String) -> String) {
        if self.notes.iter().all(|known| known.0 != place) {
            self.notes
                .push((place, note(self.entrants[place].describe())));
        }
    }

    fn drop_entrant(&mut self, place: usize, error: &Error) {
        let (name, row) = (
            self.entrants[place].candidate.name(),
            self.entrants[place].rows,
        );
        self.note(place, |method| match error.kind() {
            ErrorKind::TooLarge { .. } => format!(
                "{method} was too slow at row {row}; to wait for it, use --method {name} and choose a --tolerance"
            ),
            kind => format!("{method} gave up at row {row}: {kind}"),
        });
        let entrant = &mut self.entrants[place];
        (entrant.is_dropped, entrant.engine) = (true, None);
    }

    /// Steps a candidate through the rows that it has missed, and then through `row`, if there is one.
    fn catch_up(&mut self, place: usize, row: Option<&Row<'_>>) -> Result<()> {
        let has_budget =
            self.entrants[place].candidate.tolerance.is_some() && self.has_successor(place);
        let entrant = &mut self.entrants[place];
        let engine = match &mut entrant.engine {
            Some(engine) => engine,
            none => {
                let started = entrant
                    .candidate
                    .start(&self.model, &self.settings, self.smooth);
                let requirement = "options that it can start with";
                none.insert(started.map_err(|cause| match cause.downcast::<Error>() {
                    Ok(error) => *error,
                    Err(_) => ErrorKind::Unsupported { requirement }.into(),
                })?)
            }
        };
        let missed = self
            .kept
            .iter()
            .flat_map(Series::rows)
            .take(self.rows)
            .skip(entrant.rows);
        for row in missed.chain(row.copied()) {
            engine.limit_work(
                has_budget.then(|| entrant.candidate.allowance(entrant.rows + 1, self.smooth)),
            );
            let outcome = engine
                .step(&row)
                .map(|estimate| entrant.estimate.clone_from(estimate));
            engine.limit_work(None);
            outcome?;
            entrant.rows += 1;
            entrant.log_likelihood += entrant.estimate.log_likelihood();
            entrant.poor_rows +=
                usize::from(shortfall(&entrant.estimate, &entrant.candidate) > GOOD_ERROR);
        }
        Ok(())
    }

    /// The candidate with the best estimate of `row`, among those that had to be asked.
    fn best_at(&mut self, row: &Row<'_>) -> Result<usize> {
        let mut best = None::<(usize, f64)>;
        for place in 0..self.entrants.len() {
            if self.entrants[place].is_dropped {
                continue;
            }
            match self.catch_up(place, Some(row)) {
                Err(error)
                    if best.is_some()
                        || (is_methods_fault(&error) && self.has_successor(place)) =>
                {
                    self.drop_entrant(place, &error);
                }
                Err(error) => return Err(error),
                Ok(()) => {
                    let Entrant {
                        estimate,
                        candidate,
                        ..
                    } = &self.entrants[place];
                    let shortfall = shortfall(estimate, candidate);
                    if best.is_none_or(|best| shortfall < best.1) {
                        best = Some((place, shortfall));
                    }
                    if shortfall <= GOOD_ERROR || !candidate.method.may_fall_short() {
                        break;
                    }
                }
            }
        }
        let procedure = "every method";
        Ok(best.ok_or(ErrorKind::NoConvergence { procedure })?.0)
    }

    /// Keeps to one candidate from now on.
    fn settle_on(&mut self, place: usize) {
        (self.current, self.kept) = (place, None);
        for (_, entrant) in self
            .entrants
            .iter_mut()
            .enumerate()
            .filter(|it| it.0 != place)
        {
            (entrant.is_dropped, entrant.engine) = (true, None);
        }
    }

    fn engine(&mut self) -> Result<&mut Engine> {
        if self.entrants[self.current].engine.is_none() {
            self.current = self
                .entrants
                .iter()
                .position(|it| !it.is_dropped)
                .unwrap_or(0);
            self.catch_up(self.current, None)?;
        }
        let engine = self.entrants[self.current].engine.as_mut();
        Ok(engine.expect("catching up starts the engine"))
    }

    /// The candidate for the whole series: the first whose smoothed rows are good, else the one that did best.
    fn best_smoother(&mut self) -> Result<usize> {
        let is_started = |place: &usize| self.entrants[*place].engine.is_some();
        let started: Vec<usize> = (0..self.entrants.len()).filter(is_started).collect();
        for &place in &started[..started.len().saturating_sub(1)] {
            let Entrant {
                engine,
                candidate,
                poor_rows,
                rows,
                ..
            } = &mut self.entrants[place];
            let is_good = |estimate: &Estimate| shortfall(estimate, candidate) <= GOOD_ERROR;
            let smoothed =
                |engine: &mut Engine| engine.smoothed().is_ok_and(|all| all.iter().all(is_good));
            if *rows == self.rows && (*poor_rows == 0 || engine.as_mut().is_some_and(smoothed)) {
                return Ok(place);
            }
        }
        let rank = |&place: &usize| self.entrants[place].poor_rows;
        match started.into_iter().min_by_key(rank) {
            Some(place) if self.catch_up(place, None).is_ok() => Ok(place),
            _ => self.engine().map(drop).map(|()| self.current),
        }
    }
}

impl Entrant {
    fn new(candidate: Candidate, engine: Option<Engine>) -> Self {
        Self {
            candidate,
            engine,
            is_dropped: false,
            rows: 0,
            log_likelihood: 0.0,
            estimate: Estimate::new(0),
            poor_rows: 0,
            wins: 0,
            losses: 0,
        }
    }

    fn describe(&self) -> String {
        match self.candidate.tolerance {
            Some(tolerance) => format!("{} to {tolerance:e}", self.candidate.name()),
            None => self.candidate.name().into(),
        }
    }
}

impl Filter for Fallback {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        let best = self.best_at(row)?;
        for place in 0..best {
            let entrant = &mut self.entrants[place];
            if !entrant.is_dropped {
                entrant.losses += 1;
                if entrant.losses >= MOST_LOSSES.max(entrant.wins) {
                    (entrant.is_dropped, entrant.engine) = (true, None);
                }
                let cause = entrant
                    .estimate
                    .warning()
                    .map_or("its error was large".into(), Warning::to_string);
                self.note(place, |method| {
                    format!("{method} fell short at row {}: {cause}", row.index())
                });
            }
        }
        (self.current, self.rows) = (best, self.rows + 1);
        if let Some(kept) = &mut self.kept {
            kept.push(row);
            // A row that the first candidate lost is no reason to leave it for good.
            let is_first = self.entrants[..best].iter().all(|it| it.is_dropped);
            if self.rows >= KEPT_ROWS && is_first {
                self.settle_on(best);
            }
        }
        let entrant = &mut self.entrants[best];
        entrant.wins += 1;
        // The terms add up to the total of the method in use, and so have the error that it states.
        let carried = entrant.log_likelihood - entrant.estimate.log_likelihood() - self.reported;
        if row.is_observed() && carried.abs() > 1e-12 * self.reported.abs() {
            entrant
                .estimate
                .set_log_likelihood(entrant.log_likelihood - self.reported);
        }
        self.reported += entrant.estimate.log_likelihood();
        if is_needless_warning(&entrant.estimate, &entrant.candidate) {
            entrant.estimate.set_warning(None);
        }
        Ok(&entrant.estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        self.engine()?.predict(row)
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        let Entrant {
            engine, estimate, ..
        } = &self.entrants[self.current];
        let (estimate, belief) = (estimate.clone(), engine.as_ref()?.belief()?);
        Some(match self.rows {
            0 => belief,
            _ => Box::new(Restated { estimate, belief }),
        })
    }

    /// Each series gets the same choice and budget, whatever came before it.
    fn reset(&mut self) {
        for entrant in &mut self.entrants {
            *entrant = Entrant::new(entrant.candidate, None);
        }
        (self.current, self.rows, self.reported) = (0, 0, 0.0);
        self.kept = Some(Series::new());
        self.notes.clear();
    }

    fn save(&self) -> Result<SavedBelief> {
        let Entrant {
            candidate, engine, ..
        } = &self.entrants[self.current];
        let Some(engine) = engine else {
            return Ok(SavedBelief::new(None, Series::new()));
        };
        let saved = engine.save()?.with_label(SAVED_METHOD, candidate.name());
        Ok(saved.with_hint(SAVED_TOLERANCE, candidate.tolerance.as_slice()))
    }

    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        self.reset();
        if saved.law().is_none() {
            return saved.replay(self);
        }
        let tolerance = saved
            .hint(SAVED_TOLERANCE)
            .and_then(|it| it.first().copied());
        let is_named = |it: &Entrant| {
            saved
                .label(SAVED_METHOD)
                .is_none_or(|name| name == it.candidate.name())
        };
        let is_same = |it: &Entrant| is_named(it) && it.candidate.tolerance == tolerance;
        let place = (self.entrants.iter().position(is_same))
            .or_else(|| self.entrants.iter().position(is_named));
        let problem =
            "was made by a method that `auto` does not try for this model: name it with --method";
        let place = place.ok_or(ErrorKind::BadSavedBelief { problem })?;
        self.settle_on(place);
        self.engine()?.resume(saved)
    }
}

const SAVED_METHOD: &str = "candidate";
const SAVED_TOLERANCE: &str = "candidate's tolerance";

impl Smoother for Fallback {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        let place = self.best_smoother()?;
        let Entrant {
            engine, candidate, ..
        } = &mut self.entrants[place];
        let engine = engine.as_mut().expect("the best smoother has been started");
        engine.smooth(&mut |position, belief| {
            if !is_needless_warning(belief.estimate(), candidate) {
                return visit(position, belief);
            }
            let mut estimate = belief.estimate().clone();
            estimate.set_warning(None);
            visit(position, &Restated { estimate, belief })
        })
    }

    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        let place = self.best_smoother()?;
        let engine = self.entrants[place].engine.as_mut();
        engine
            .expect("the best smoother has been started")
            .draw_paths(count, rng)
    }
}

/// A belief with another summary.
struct Restated<B> {
    estimate: Estimate,
    belief: B,
}

impl<'a, B: Deref<Target = dyn Belief + 'a>> Belief for Restated<B> {
    fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        self.belief.quantile(state, probability)
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        self.belief.density(state, points, out)
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        self.belief.expectation(function)
    }
}
