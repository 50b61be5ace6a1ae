//! Which exact filter takes a model.

use std::sync::Arc;

use state_space::{
    Belief, Dependence, Entry, ErrorKind, Estimate, Filter, Generator, Model, Paths, Result, Row,
    SavedBelief, Smoother, Stage,
};

use crate::control::WorkMeter;
use crate::grid::{self, GridFilter};
use crate::noiseless::{NoiselessFilter, uncertain_starts};
use crate::one_state::OneStateFilter;

#[derive(Clone)]
pub(crate) enum ExactFilter<'m> {
    OneState(Box<OneStateFilter<'m>>),
    Grid(Box<GridFilter<'m>>),
    Noiseless(Box<NoiselessFirst<'m>>),
}

/// The uncertain starts of a model that is best integrated over them.
fn noiseless_rank(model: &dyn Model) -> Option<usize> {
    let (rank, layout) = (uncertain_starts(model)?, model.layout());
    let is_nonlinear = |entry: &Entry| entry.dependence().contains(&Dependence::General);
    let is_best = match layout.states().len() {
        // The filter for one state moves a map or a linear flow exactly.
        1 => layout.is_diffusion() && layout.entries(Stage::Transition).iter().any(is_nonlinear),
        // Only the grid breaks its quadrature at the kinks of a sensor.
        states @ (2 | 3) => {
            rank < states
                || !layout
                    .entries(Stage::Observation)
                    .iter()
                    .any(Entry::has_likelihood_kinks)
        }
        _ => true,
    };
    is_best.then_some(rank)
}

/// Why a row may take some tenths of a second or more, if the form of the model foretells that.
pub(crate) fn slowness(model: Arc<dyn Model + '_>, tolerance: f64) -> Option<&'static str> {
    match noiseless_rank(&*model) {
        Some(rank) => (rank > 3 && tolerance < 1e-5)
            .then_some("four uncertain starts are slow at a tolerance below 1e-5"),
        None => grid::slowness(model, tolerance),
    }
}

impl<'m> ExactFilter<'m> {
    /// A filter that `keeps_all` can smooth.
    pub(crate) fn new(model: Arc<dyn Model + 'm>, tolerance: f64, keeps_all: bool) -> Result<Self> {
        let Some(rank) = noiseless_rank(&*model) else {
            return Self::general(model, tolerance, keeps_all);
        };
        let filter = NoiselessFilter::new(Arc::clone(&model), rank, tolerance)?;
        let general = Self::general(model, tolerance, keeps_all).ok();
        Ok(Self::Noiseless(Box::new(NoiselessFirst {
            filter,
            general,
            has_tried: false,
            has_switched: false,
        })))
    }

    fn general(model: Arc<dyn Model + 'm>, tolerance: f64, keeps_all: bool) -> Result<Self> {
        Ok(
            match model.layout().states().len() == 1 || OneStateFilter::suits(model.layout()) {
                true => Self::OneState(Box::new(OneStateFilter::new(model, tolerance, keeps_all)?)),
                false => Self::Grid(Box::new(GridFilter::new(model, tolerance, keeps_all)?)),
            },
        )
    }

    pub(crate) fn get(&self) -> &(dyn Smoother + 'm) {
        match self {
            Self::OneState(filter) => &**filter,
            Self::Grid(filter) => &**filter,
            Self::Noiseless(filter) => &**filter,
        }
    }

    #[inline]
    pub(crate) fn get_mut(&mut self) -> &mut (dyn Smoother + 'm) {
        match self {
            Self::OneState(filter) => &mut **filter,
            Self::Grid(filter) => &mut **filter,
            Self::Noiseless(filter) => &mut **filter,
        }
    }

    pub(crate) fn work(&self) -> u64 {
        match self {
            Self::OneState(filter) => filter.work(),
            Self::Grid(filter) => filter.meter().spent(),
            Self::Noiseless(first) => {
                first.filter.meter().spent() + first.general.as_ref().map_or(0, Self::work)
            }
        }
    }

    pub(crate) fn limit_work(&mut self, limit: u64) {
        let meter: &mut WorkMeter = match self {
            Self::OneState(filter) => return filter.limit_work(limit),
            Self::Grid(filter) => filter.meter_mut(),
            Self::Noiseless(first) => {
                first
                    .general
                    .iter_mut()
                    .for_each(|general| general.limit_work(limit));
                first.filter.meter_mut()
            }
        };
        meter.set_limit(limit);
    }
}

/// The filter without noise, until it first falls short. An unstable map can need more digits of the start
/// than there are, and an exact sensor leaves no density over it. The general filter then gets all the rows,
/// and takes over if it does better.
#[derive(Clone)]
pub(crate) struct NoiselessFirst<'m> {
    filter: NoiselessFilter<'m>,
    /// `None` if no general filter takes the model.
    general: Option<ExactFilter<'m>>,
    has_tried: bool,
    has_switched: bool,
}

impl<'m> NoiselessFirst<'m> {
    fn active(&mut self) -> &mut (dyn Smoother + 'm) {
        match &mut self.general {
            Some(general) if self.has_switched => general.get_mut(),
            _ => &mut self.filter,
        }
    }

    /// Whether the general filter can go through the rows so far, and then through `row` without a warning.
    fn does_better(&mut self, row: &Row<'_>) -> bool {
        let Some(general) = &mut self.general else {
            return false;
        };
        general.get_mut().reset();
        let is_accurate = |estimate: &Estimate| estimate.warning().is_none();
        general.get_mut().run(self.filter.rows()).is_ok()
            && general.clone().get_mut().step(row).is_ok_and(is_accurate)
    }
}

impl Filter for NoiselessFirst<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        if !self.has_switched {
            let outcome = self.filter.solve(row);
            let falls_short = match &outcome {
                Ok((_, estimate)) => {
                    estimate.warning().is_some() && !std::mem::replace(&mut self.has_tried, true)
                }
                Err(error) => *error.kind() == ErrorKind::ImpossibleObservation,
            };
            self.has_switched = falls_short && self.does_better(row);
            if !self.has_switched {
                return Ok(self.filter.adopt(row, outcome?));
            }
        }
        self.active().step(row)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        self.active().predict(row)
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        match &self.general {
            Some(general) if self.has_switched => general.get().belief(),
            _ => self.filter.belief(),
        }
    }

    fn reset(&mut self) {
        self.filter.reset();
        (self.has_tried, self.has_switched) = (false, false);
    }

    /// The belief is a function of all the rows, so they are what is saved.
    fn save(&self) -> Result<SavedBelief> {
        match self.has_switched {
            true => Err(ErrorKind::Unavailable {
                quantity: "a saved belief",
            }
            .into()),
            false => Ok(SavedBelief::new(None, self.filter.rows().clone())),
        }
    }
}

impl Smoother for NoiselessFirst<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        self.active().smooth(visit)
    }

    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        self.active().draw_paths(count, rng)
    }
}
