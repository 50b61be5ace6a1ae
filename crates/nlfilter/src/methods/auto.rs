//! What `auto` does with a model: which methods it tries, in what order, and with how much work.

use model_file::ModelFile;
use state_space::{Model, Series};

use super::{
    Engine, Limits, Method, MethodError, MethodOption, Outputs, Settings, Total, Warm, all,
};

/// The work that a method may do before a cheaper one takes over, in roughly nanoseconds: so much at the
/// start, where a vague belief costs most, and so much more for each row.
const FIRST_WORK: u64 = 250_000_000;
const WORK_PER_ROW: u64 = 30_000_000;
/// A smoother costs about so many filters.
const SMOOTHER_COST: u64 = 3;
/// A fit passes over the rows dozens of times, so one pass may cost only this much a row.
const FIT_WORK_PER_ROW: u64 = 2_000_000;
/// At a rough tolerance, giving way means turning to particles, which are no quicker and less accurate.
/// So there the start may cost this much, and a smoother is allowed for in full.
const FIRST_ROUGH_WORK: u64 = 800_000_000;
/// A tolerance this loose, in sds, is no better than a method that may fall short usually is.
const ROUGH_TOLERANCE: f64 = 1e-3;
/// A log-likelihood with a larger stated error is worth checking by the next method.
const LARGEST_LIKELIHOOD_ERROR: f64 = 1.0;

/// A method that `auto` will try.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub method: &'static dyn Method,
    /// The tolerance that `auto` chose for it. Such a candidate has a budget of work.
    pub tolerance: Option<f64>,
}

/// The candidates for one block of states, best first.
#[derive(Clone)]
pub(super) struct Candidates {
    pub states: Vec<usize>,
    pub list: Vec<Candidate>,
}

impl Candidate {
    /// The work allowed for so many rows.
    pub(super) fn allowance(&self, rows: usize, smooth: bool) -> u64 {
        let (first, share) = match self.is_rough() {
            true => (FIRST_ROUGH_WORK, 1),
            false => (FIRST_WORK, if smooth { SMOOTHER_COST } else { 1 }),
        };
        first.saturating_add((WORK_PER_ROW / share).saturating_mul(rows as u64))
    }

    fn is_rough(&self) -> bool {
        self.tolerance >= Some(ROUGH_TOLERANCE)
    }

    pub(super) fn name(&self) -> &'static str {
        self.method.about().name
    }

    pub(super) fn start(
        &self,
        model: &ModelFile,
        settings: &Settings,
        smooth: bool,
    ) -> Result<Engine, MethodError> {
        match smooth {
            true => self.method.smoother(model, &self.settings(settings)),
            false => self.method.filter(model, &self.settings(settings)),
        }
    }

    pub(super) fn total(
        &self,
        model: &ModelFile,
        settings: &Settings,
        rows: &Series,
        warm: &mut Warm,
        limits: &Limits<'_>,
    ) -> Result<Total, MethodError> {
        (self.method).total(model, &self.settings(settings), rows, warm, limits)
    }

    fn settings(&self, given: &Settings) -> Settings {
        let asked = given.number(&MethodOption::TOLERANCE);
        match self.tolerance.filter(|&own| Some(own) > asked) {
            Some(own) => given.with_number(&MethodOption::TOLERANCE, own),
            None => given.clone(),
        }
    }
}

impl Candidates {
    /// The exact methods that take `model` and give `wanted`, up to the first that is sure to finish.
    /// `notes` receives why a better one was passed over.
    pub(super) fn new(
        model: &ModelFile,
        wanted: Outputs,
        settings: &Settings,
        notes: &mut Vec<String>,
    ) -> Self {
        let (mut list, mut rough, mut costly) = (Vec::new(), Vec::new(), None);
        let has_tolerance = settings.number(&MethodOption::TOLERANCE).is_some();
        let known = notes.len();
        for method in all().filter(|method| method.about().is_exact && method.check(model).is_ok())
        {
            let (about, plain) = (
                method.about(),
                Candidate {
                    method,
                    tolerance: None,
                },
            );
            if let Some(output) = method.outputs(model).lacks(wanted) {
                notes.push(format!(
                    "{} was passed over: it cannot give {output}",
                    about.name
                ));
                continue;
            }
            let tolerances = if has_tolerance {
                &[]
            } else {
                method.tolerances_to_try(model)
            };
            let budgeted = tolerances.iter().map(|&it| Candidate {
                tolerance: Some(it),
                ..plain
            });
            let mut objection = None;
            if !about.is_deterministic {
                list.append(&mut rough);
            }
            let before = list.len() + rough.len();
            for candidate in budgeted.chain(tolerances.is_empty().then_some(plain)) {
                match method.too_costly(model, &candidate.settings(settings)) {
                    Some(reason) => objection = Some(reason),
                    None if candidate.is_rough() => rough.push(candidate),
                    None => list.push(candidate),
                }
            }
            if let Some(reason) = objection.filter(|_| list.len() + rough.len() == before) {
                notes.push(format!("{} was passed over: {reason}", about.name));
                costly = costly.or(Some(plain));
            } else if tolerances.is_empty() && !method.may_fall_short() {
                break;
            }
        }
        list.append(&mut rough);
        // A slow answer is better than none.
        if list.is_empty() {
            notes.truncate(known);
            list.extend(costly);
        }
        Self {
            states: (0..model.layout().states().len()).collect(),
            list,
        }
    }

    /// The first candidate whose likelihood of `rows` is affordable and sound, and that likelihood unless it
    /// is the last, which needs no trial.
    pub(super) fn settle(
        &self,
        model: &ModelFile,
        settings: &Settings,
        rows: &Series,
        limits: &Limits<'_>,
    ) -> (Candidate, Option<Total>) {
        let (last, earlier) = self
            .list
            .split_last()
            .expect("a plan has a candidate for each block");
        let affordable = FIRST_WORK + FIT_WORK_PER_ROW * rows.len() as u64;
        let limits = Limits {
            work: Some(limits.work.map_or(affordable, |work| work.min(affordable))),
            floor: None,
        };
        let trial = |candidate: &Candidate| {
            let total = candidate
                .total(model, settings, rows, &mut Warm::default(), &limits)
                .ok()?;
            let is_doubtful =
                total.warning.is_some() || total.error > Some(LARGEST_LIKELIHOOD_ERROR);
            (!(candidate.method.may_fall_short() && is_doubtful))
                .then_some((*candidate, Some(total)))
        };
        // A rough grid's likelihood jumps as the parameters move, and says nothing of its noise.
        let mut smooth = earlier.iter().filter(|candidate| !candidate.is_rough());
        smooth.find_map(trial).unwrap_or((*last, None))
    }

    /// The order of the methods in words, such as "ep; if it falls short, particle".
    pub(super) fn describe(&self) -> String {
        let mut words = String::new();
        for (place, candidate) in self.list.iter().enumerate() {
            words += candidate.name();
            if let Some(tolerance) = candidate.tolerance {
                words += &format!(" to {tolerance:e}");
            }
            if place + 1 < self.list.len() {
                words += match candidate.method.may_fall_short() {
                    true => "; where that falls short, ",
                    false => "; if that is too slow, ",
                };
            }
        }
        words
    }
}
