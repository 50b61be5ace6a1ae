//! States that share no entry are separate filters, whose log-likelihoods add.

mod belief;
mod remote;

use model_file::{Block, ModelFile};
use state_space::{
    Belief, Censoring, EntryId, Error, ErrorKind, Estimate, Features, Filter, Gaussian, Generator,
    Model, Paths, Result, Row, SavedBelief, Series, Smoother, Stage, StateLaw,
};

use super::engine::Report;
use super::{Engine, MethodError, Total};
use belief::Product;
use remote::Remote;

/// So many blocks are named in a summary.
const MOST_NAMED: usize = 6;

/// A block with its filter.
pub(super) struct Part {
    pub block: Block,
    pub engine: Engine,
    /// The method, unless the engine reports another.
    pub method: &'static str,
    pub is_gaussian: bool,
}

pub(super) struct Blocks {
    model: ModelFile,
    parts: Vec<Part>,
    estimate: Estimate,
    readings: Readings,
    has_started: bool,
    /// Whether a step failed after some blocks had taken it.
    is_torn: bool,
}

/// Scratch space for a block's share of a row.
#[derive(Default)]
struct Readings {
    values: Vec<Option<f64>>,
    censoring: Vec<Censoring>,
}

impl Readings {
    fn of<'a>(&'a mut self, block: &Block, row: &Row<'a>) -> Row<'a> {
        self.values.clear();
        self.values
            .extend(block.observations.iter().map(|&it| row.observations()[it]));
        self.censoring.clear();
        if row.is_censored() {
            self.censoring
                .extend(block.observations.iter().map(|&it| row.censoring(it)));
        }
        row.with_observations(&self.values)
            .with_censoring(&self.censoring)
    }
}

/// A block's share of each row.
pub(super) fn rows_of(block: &Block, rows: &Series) -> Series {
    let (mut series, mut readings) = (Series::new(), Readings::default());
    rows.rows()
        .for_each(|row| series.push(&readings.of(block, &row)));
    series
}

/// A block's error, pointing at the entry of the whole model.
fn placed(model: &ModelFile, block: &Block, error: Error) -> Error {
    let Some(id) = error.entry() else {
        return error;
    };
    let targets = if id.stage == Stage::Observation {
        &block.observations
    } else {
        &block.states
    };
    let target = targets[block.model.layout().entry(id).targets()[0]];
    let mut entries = model.layout().entries(id.stage).iter();
    let placed = match entries.position(|entry| entry.targets().contains(&target)) {
        Some(index) => model
            .layout()
            .error_in(EntryId { index, ..id }, error.kind().clone()),
        None => error.kind().clone().into(),
    };
    error.row().into_iter().fold(placed, Error::at_row)
}

pub(super) fn placed_cause(model: &ModelFile, block: &Block, cause: MethodError) -> MethodError {
    match cause.downcast::<Error>() {
        Ok(error) => placed(model, block, *error).into(),
        // Its sources would point at the block's entries.
        Err(other) => other.to_string().into(),
    }
}

/// Adds a block's total to those of the blocks before it.
pub(super) fn add_total(sum: Option<Total>, part: Total) -> Total {
    let Some(mut sum) = sum else {
        return part;
    };
    sum.log_likelihood += part.log_likelihood;
    sum.error = sum.error.zip(part.error).map(|(sum, part)| sum + part);
    sum.terms
        .iter_mut()
        .zip(part.terms)
        .for_each(|(sum, term)| *sum += term);
    sum.warning = sum
        .warning
        .into_iter()
        .chain(part.warning)
        .min_by_key(|it| it.0);
    sum.work += part.work;
    sum
}

/// The visible states of a block, joined by commas.
pub(super) fn names(model: &ModelFile, states: &[usize]) -> String {
    let names = states
        .iter()
        .filter_map(|&state| model.layout().visible_states().get(state));
    names.map(String::as_str).collect::<Vec<_>>().join(", ")
}

/// "3 independent blocks: …", from a line on each.
pub(super) fn listing(lines: impl ExactSizeIterator<Item = String>) -> String {
    let count = lines.len();
    let more = if count > MOST_NAMED { ", and more" } else { "" };
    format!(
        "{count} independent blocks: {}{more}",
        lines.take(MOST_NAMED).collect::<Vec<_>>().join(" | ")
    )
}

/// Starts the whole's estimate for a new row.
fn clear(whole: &mut Estimate) {
    whole.set_log_likelihood(0.0);
    whole.set_log_likelihood_error(Some(0.0));
    whole.set_warning(None);
}

/// Writes a block's estimate into the whole's, whose covariances between blocks stay 0.
fn insert(whole: &mut Estimate, states: &[usize], part: &Estimate) {
    let n = whole.mean().len();
    for (place, &state) in states.iter().enumerate() {
        let (mean, covariance) = whole.moments_mut();
        mean[state] = part.mean()[place];
        for (&other, &value) in states
            .iter()
            .zip(&part.covariance()[place * states.len()..])
        {
            covariance[state * n + other] = value;
        }
        whole.set_error(state, part.error(place));
        whole.set_has_mean(state, part.has_mean(place));
        whole.set_diffuse(state, part.is_diffuse(place));
        let probabilities = part.probabilities(place);
        if !probabilities.is_empty() {
            whole
                .probabilities_mut(state, probabilities.len())
                .copy_from_slice(probabilities);
        }
    }
    whole.set_log_likelihood(whole.log_likelihood() + part.log_likelihood());
    let errors = whole
        .log_likelihood_error()
        .zip(part.log_likelihood_error());
    whole.set_log_likelihood_error(errors.map(|(whole, part)| whole + part));
    // A moment that does not exist is seen in its cell, and must not hide a graver warning.
    let is_mild = |warning| matches!(warning, &state_space::Warning::MomentDoesNotExist { .. });
    if part.warning().is_some() && whole.warning().is_none_or(is_mild) {
        whole.set_warning(part.warning().cloned());
    }
}

impl Blocks {
    pub(super) fn new(model: &ModelFile, parts: Vec<Part>) -> Self {
        Self {
            estimate: Estimate::new(model.layout().states().len()),
            model: model.clone(),
            parts,
            readings: Readings::default(),
            has_started: false,
            is_torn: false,
        }
    }

    pub(super) fn report(&self) -> Report {
        let method = |part: &Part| part.engine.method().unwrap_or(part.method);
        let name = |part: &Part| names(&self.model, &part.block.states);
        let mut notes = vec![listing(
            self.parts
                .iter()
                .map(|part| format!("{} by {}", name(part), method(part))),
        )];
        for part in self.parts.iter().take(MOST_NAMED) {
            notes.extend(
                part.engine
                    .summary()
                    .iter()
                    .map(|note| format!("{}: {note}", name(part))),
            );
        }
        Report {
            method: self
                .parts
                .iter()
                .map(method)
                .max_by_key(|&name| super::rank(name)),
            notes,
        }
    }

    fn check(&self, row: &Row<'_>) -> Result<()> {
        if self.is_torn {
            let quantity = "more rows after one that only some independent blocks could take";
            return Err(ErrorKind::Unavailable { quantity }.into());
        }
        let stage = if self.has_started {
            Stage::Transition
        } else {
            Stage::Initial
        };
        self.model
            .layout()
            .check_row_accepting(row, stage, Features::ALL)
    }
}

impl Filter for Blocks {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.check(row)?;
        clear(&mut self.estimate);
        for Part { block, engine, .. } in &mut self.parts {
            let estimate = engine.step(&self.readings.of(block, row));
            insert(
                &mut self.estimate,
                &block.states,
                estimate.map_err(|it| placed(&self.model, block, it))?,
            );
            self.is_torn = true;
        }
        (self.has_started, self.is_torn) = (true, false);
        Ok(&self.estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        self.check(row)?;
        let mut beliefs = Vec::with_capacity(self.parts.len());
        for Part { block, engine, .. } in &mut self.parts {
            let belief = engine.predict(&self.readings.of(block, row));
            beliefs.push((
                &block.states[..],
                belief.map_err(|it| placed(&self.model, block, it))?,
            ));
        }
        Ok(Box::new(Product::new(self.model.layout(), beliefs)))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        let beliefs = self
            .parts
            .iter()
            .map(|part| Some((&part.block.states[..], part.engine.belief()?)));
        Some(Box::new(Product::new(
            self.model.layout(),
            beliefs.collect::<Option<_>>()?,
        )))
    }

    fn reset(&mut self) {
        self.parts.iter_mut().for_each(|part| part.engine.reset());
        (self.has_started, self.is_torn) = (false, false);
    }

    fn save(&self) -> Result<SavedBelief> {
        let parts = self
            .parts
            .iter()
            .map(|part| Ok((part.block.states.clone(), part.engine.save()?)));
        let law = StateLaw::Independent(parts.collect::<Result<_>>()?);
        Ok(SavedBelief::new(
            self.has_started.then_some(law),
            Series::new(),
        ))
    }

    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        self.reset();
        if let Some(law) = saved.law() {
            law.check(self.model.layout().states().len())?;
            let StateLaw::Independent(beliefs) = law else {
                return Err(law.unsupported());
            };
            for Part { block, engine, .. } in &mut self.parts {
                let own = beliefs.iter().find(|belief| belief.0 == block.states);
                let (_, own) = own.ok_or_else(|| law.unsupported())?;
                engine
                    .resume(own)
                    .map_err(|error| placed(&self.model, block, error))?;
            }
            self.has_started = true;
        }
        saved.replay(self)
    }
}

impl Smoother for Blocks {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        let model = &self.model;
        std::thread::scope(|scope| {
            let mut blocks = Vec::with_capacity(self.parts.len());
            for Part {
                block,
                engine,
                is_gaussian,
                ..
            } in &mut self.parts
            {
                let estimates = engine
                    .smoothed()
                    .map_err(|error| placed(model, block, error))?;
                let remote = (!*is_gaussian).then(|| Remote::new(scope, engine));
                blocks.push((&block.states[..], estimates, remote));
            }
            let rows = blocks.iter().map(|block| block.1.len()).min().unwrap_or(0);
            for position in (0..rows).rev() {
                let beliefs = blocks.iter().map(|(states, estimates, remote)| {
                    let estimate = &estimates[position];
                    let belief: Box<dyn Belief> = match remote {
                        Some(remote) => Box::new(remote.at(position, estimate)),
                        None => Box::new(Gaussian::new(estimate.clone())),
                    };
                    (*states, belief)
                });
                visit(position, &Product::new(model.layout(), beliefs.collect()))?;
            }
            Ok(())
        })
    }

    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        let (n, mut whole) = (self.model.layout().states().len(), None);
        for Part { block, engine, .. } in &mut self.parts {
            let paths = engine
                .draw_paths(count, rng)
                .map_err(|it| placed(&self.model, block, it))?;
            let whole = whole.get_or_insert_with(|| Paths::new(paths.rows(), n, count));
            for position in 0..paths.rows().min(whole.rows()) {
                for (place, &state) in block.states.iter().enumerate() {
                    let draws = paths.at(position).coordinate(place);
                    whole.at_mut(position)[state * count..][..count].copy_from_slice(draws);
                }
            }
            paths
                .warning()
                .into_iter()
                .for_each(|warning| whole.set_warning(warning.clone()));
        }
        Ok(whole.unwrap_or_else(|| Paths::new(0, n, count)))
    }
}
