//! The method that will run, or `auto`'s plan: candidates for each independent block of states.

use model_file::{Block, ModelFile};
use state_space::{Model, Series};

use super::auto::{Candidate, Candidates};
use super::blocks::{self, Blocks, Part};
use super::fallback::Fallback;
use super::{
    Engine, Held, Limits, Method, MethodError, MethodOption, Outputs, Settings, Total, Warm, rank,
};
use crate::Failure;

/// Up to so many linear-Gaussian states, one Kalman filter is as quick as one for each block.
const UNSPLIT_GAUSSIAN_STATES: usize = 24;
/// A reference that draws random numbers aims at this error in sds, with this multiple of the usual work.
const REFERENCE_TOLERANCE: f64 = 0.005;
const REFERENCE_EFFORT: f64 = 4.5;

#[derive(Clone)]
pub(crate) struct Chosen {
    /// The method that is tried first. Among blocks, it is the one that `auto` ranks last.
    pub method: &'static dyn Method,
    pub settings: Settings,
    /// Why `auto` passed over a better method.
    pub notes: Vec<String>,
    plan: Vec<Candidates>,
}

impl Chosen {
    pub(crate) fn new(method: &'static dyn Method, settings: Settings) -> Self {
        let list = vec![Candidate {
            method,
            tolerance: None,
        }];
        Self {
            method,
            settings,
            notes: Vec::new(),
            plan: vec![Candidates {
                states: Vec::new(),
                list,
            }],
        }
    }

    /// `None` if some block has no exact method.
    pub(super) fn by_auto(model: &ModelFile, wanted: Outputs, settings: &Settings) -> Option<Self> {
        let (mut notes, mut plan) = (Vec::new(), Vec::new());
        let n = model.layout().states().len();
        let is_gaussian = |method: &dyn Method| {
            method.about().is_exact && method.about().is_gaussian && method.check(model).is_ok()
        };
        let is_whole = n == 1 || (n <= UNSPLIT_GAUSSIAN_STATES && super::all().any(is_gaussian));
        let parts = if is_whole { Vec::new() } else { model.blocks() };
        if parts.len() < 2 {
            plan.push(Candidates::new(model, wanted, settings, &mut notes));
        } else {
            for Block {
                model: part,
                states,
                ..
            } in parts
            {
                let mut own = Vec::new();
                let list = Candidates::new(&part, wanted, settings, &mut own).list;
                notes.extend(
                    own.iter()
                        .map(|note| format!("{}: {note}", blocks::names(model, &states))),
                );
                plan.push(Candidates { states, list });
            }
        }
        Some(Self {
            method: leader(&plan)?,
            settings: settings.clone(),
            notes,
            plan,
        })
    }

    pub(crate) fn name(&self) -> &'static str {
        self.method.about().name
    }

    /// Whether the states fall into independent blocks.
    pub(crate) fn is_split(&self) -> bool {
        self.plan.len() > 1
    }

    /// What will be used, in words.
    pub(crate) fn describe(&self, model: &ModelFile) -> String {
        let line =
            |it: &Candidates| format!("{} by {}", blocks::names(model, &it.states), it.describe());
        match &self.plan[..] {
            [only] => only.describe(),
            plan => blocks::listing(plan.iter().map(line)),
        }
    }

    /// The same plan, with more work for a method that draws random numbers, unless the user has set that.
    pub(crate) fn for_reference(mut self) -> Self {
        for candidate in self.plan.iter_mut().flat_map(|it| &mut it.list) {
            let about = candidate.method.about();
            if about.is_deterministic {
                continue;
            }
            if self.settings.number(&MethodOption::TOLERANCE).is_none() {
                candidate.tolerance = Some(REFERENCE_TOLERANCE);
            }
            let effort = about.options.iter().find(|option| option.name == "effort");
            if let Some(effort) = effort.filter(|effort| self.settings.number(effort).is_none()) {
                self.settings = self.settings.with_number(effort, REFERENCE_EFFORT);
            }
        }
        self
    }

    /// The plan with one candidate for each block, chosen by a trial on the longest of `series`. A fit needs
    /// that, so that its likelihood is one function of the parameters.
    pub(crate) fn settled_on<'a>(
        &self,
        model: &ModelFile,
        series: impl Iterator<Item = &'a Series>,
    ) -> Self {
        let mut settled = self.clone();
        let has_choice = self.plan.iter().any(|it| it.list.len() > 1);
        let Some(rows) = series.max_by_key(|rows| rows.len()).filter(|_| has_choice) else {
            return settled;
        };
        let (parts, limits) = (self.blocks(model), Limits::default());
        for (place, candidates) in settled.plan.iter_mut().enumerate() {
            let (candidate, _) = match parts.get(place) {
                Some(block) => candidates.settle(
                    &block.model,
                    &self.settings,
                    &blocks::rows_of(block, rows),
                    &limits,
                ),
                None => candidates.settle(model, &self.settings, rows, &limits),
            };
            candidates.list = vec![candidate];
        }
        settled.method = leader(&settled.plan).unwrap_or(self.method);
        settled
    }

    /// The log-likelihood of a whole series. See [`Method::total`].
    pub(crate) fn total(
        &self,
        model: &ModelFile,
        rows: &Series,
        warm: &mut Warm,
        limits: &Limits<'_>,
    ) -> Result<Total, MethodError> {
        let total = |candidates: &Candidates,
                     model,
                     rows: &Series,
                     warm: &mut Warm,
                     limits: &Limits<'_>| {
            match candidates.settle(model, &self.settings, rows, limits) {
                (_, Some(total)) => Ok(total),
                (candidate, None) => candidate.total(model, &self.settings, rows, warm, limits),
            }
        };
        if let [only] = &self.plan[..] {
            return total(only, model, rows, warm, limits);
        }
        let parts = self.blocks(model);
        if parts.is_empty() {
            return self
                .replanned(model)?
                .total(model, rows, &mut Warm::default(), limits);
        }
        let warm = warm.get::<Vec<Warm>>();
        warm.resize_with(parts.len(), Warm::default);
        // The floor is on the sum of all the blocks' terms.
        let (mut sum, limits) = (
            None,
            Limits {
                floor: None,
                ..*limits
            },
        );
        for ((block, candidates), warm) in parts.iter().zip(&self.plan).zip(warm) {
            let part = total(
                candidates,
                &block.model,
                &blocks::rows_of(block, rows),
                warm,
                &limits,
            );
            let part = part.map_err(|cause| blocks::placed_cause(model, block, cause))?;
            sum = Some(blocks::add_total(sum, part));
        }
        Ok(sum.unwrap_or_default())
    }

    pub(crate) fn start(&self, model: &ModelFile, smooth: bool) -> Result<Engine, Failure> {
        let context = || format!("{} cannot start", self.name());
        (self.engine(model, smooth)).map_err(|cause| Failure::new(model, &context(), cause))
    }

    fn engine(&self, model: &ModelFile, smooth: bool) -> Result<Engine, MethodError> {
        let settings = self.shared_settings();
        let engine = |Candidates { list, .. }: &Candidates,
                      model: &ModelFile|
         -> Result<Engine, MethodError> {
            let first = list[0].start(model, &settings, smooth)?;
            if list.len() == 1 {
                return Ok(first);
            }
            let fallback = Fallback::new(model, (list, first), &settings, smooth);
            Ok(Held::smoother(fallback)
                .with_report(Fallback::report)
                .into())
        };
        if let [only] = &self.plan[..] {
            return engine(only, model);
        }
        let part = |(block, candidates): (Block, &Candidates)| -> Result<Part, MethodError> {
            let about = candidates.list[0].method.about();
            Ok(Part {
                engine: engine(candidates, &block.model)
                    .map_err(|it| blocks::placed_cause(model, &block, it))?,
                method: about.name,
                is_gaussian: about.is_gaussian,
                block,
            })
        };
        let parts: Vec<Part> =
            (self.blocks(model).into_iter().zip(&self.plan).map(part)).collect::<Result<_, _>>()?;
        if parts.is_empty() {
            return self.replanned(model)?.engine(model, smooth);
        }
        Ok(Held::smoother(Blocks::new(model, parts))
            .with_report(Blocks::report)
            .into())
    }

    /// The settings, with the budget of a method that draws random numbers shared among the blocks that may
    /// need it. Each keeps at least a quarter, since a budget buys less the smaller it is.
    fn shared_settings(&self) -> Settings {
        let last = self.plan.iter().filter_map(|it| it.list.last());
        let options = last.flat_map(|candidate| candidate.method.about().options);
        let efforts: Vec<&MethodOption> =
            options.filter(|option| option.name == "effort").collect();
        match efforts[..] {
            [effort, _, ..] => {
                let whole = self.settings.number(effort).unwrap_or(1.0);
                self.settings
                    .with_number(effort, whole / efforts.len().min(4) as f64)
            }
            _ => self.settings.clone(),
        }
    }

    /// The model's blocks, if the plan has several and they are these.
    fn blocks(&self, model: &ModelFile) -> Vec<Block> {
        let parts = if self.plan.len() > 1 {
            model.blocks()
        } else {
            Vec::new()
        };
        let is_planned = parts
            .iter()
            .map(|it| &it.states)
            .eq(self.plan.iter().map(|it| &it.states));
        if is_planned { parts } else { Vec::new() }
    }

    /// A parameter on its bound may join or part the blocks.
    fn replanned(&self, model: &ModelFile) -> Result<Self, MethodError> {
        let plan = Self::by_auto(model, Outputs::default(), &self.settings);
        Ok(plan.ok_or("no exact method takes the model at these values")?)
    }
}

fn leader(plan: &[Candidates]) -> Option<&'static dyn Method> {
    let firsts: Option<Vec<&Candidate>> = plan.iter().map(|it| it.list.first()).collect();
    Some(firsts?.into_iter().max_by_key(|it| rank(it.name()))?.method)
}
