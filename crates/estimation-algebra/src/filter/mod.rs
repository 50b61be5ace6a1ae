//! The exact filters that keep finitely many numbers.

mod benes;
mod functional;
mod polynomial;
mod sensors;
mod start;
mod tilted;

use state_space::{Belief, ErrorKind, Estimate, Filter, Result, Row, SavedBelief, Series, Stage};

use crate::model::{BenesDrift, Diffusion};
use benes::Benes;
use functional::Functionals;

/// The exact filter for a linear diffusion with quadratic functionals, or for a Beneš diffusion.
///
/// - In the first, some states have an affine drift, a constant diffusion and a normal or known start.
///   Each other one has a drift that is a quadratic in those, and occurs in no formula.
/// - In the second, the only state starts at a known point, has a constant diffusion g, and a smooth
///   drift f that makes f′ + f²/g² a quadratic.
///
/// The sensors must be affine in the states, with normal noise. All this is proved from the formulas,
/// in exact arithmetic.
#[derive(Clone, Debug)]
pub struct FiniteFilter {
    model: Diffusion,
    kind: Kind,
    has_started: bool,
    /// The time of the last row, if a row led to the belief.
    time: Option<f64>,
    estimate: Estimate,
    /// Where a step works, so that a failure changes nothing.
    draft: Estimate,
}

#[derive(Clone, Debug)]
enum Kind {
    Benes(Benes),
    Functionals(Box<Functionals>),
}

impl FiniteFilter {
    /// The highest order of a cumulant.
    pub const MAX_ORDER: usize = 32;

    /// Fails, naming the entry and the reason, unless the model is of one of the two kinds.
    pub fn new(model: Diffusion) -> Result<Self> {
        model.layout().check_features(state_space::Features::NONE)?;
        let kind = match BenesDrift::recognise(&model) {
            Some(drift) => Kind::Benes(Benes::new(&model, &drift)?),
            None => Kind::Functionals(Functionals::new(&model, 2)?.into()),
        };
        let estimate = Estimate::new(model.layout().states().len());
        Ok(Self {
            model,
            kind,
            has_started: false,
            time: None,
            draft: estimate.clone(),
            estimate,
        })
    }

    /// Keeps the functionals' cumulants up to this order, from 2, the default, to
    /// [`MAX_ORDER`](Self::MAX_ORDER). The filter starts afresh.
    pub fn with_cumulants(mut self, order: usize) -> Result<Self> {
        if !(2..=Self::MAX_ORDER).contains(&order) {
            return Err(ErrorKind::BadOption {
                option: "the order of the cumulants",
                expected: "from 2 to 32",
                value: order as f64,
            }
            .into());
        }
        if !self.functionals().is_empty() {
            self.kind = Kind::Functionals(Functionals::new(&self.model, order)?.into());
        }
        self.reset();
        Ok(self)
    }

    /// The model.
    pub fn model(&self) -> &Diffusion {
        &self.model
    }

    /// The numbers of the states that are functionals. They are not Gaussian, and the belief holds only
    /// their cumulants: it gives no quantiles or density for them, and no expectations at all.
    pub fn functionals(&self) -> &[usize] {
        match &self.kind {
            Kind::Benes(_) => &[],
            Kind::Functionals(filter) => filter.states(),
        }
    }

    /// A functional's cumulants after the last step: its mean, its variance, and so on up to the order
    /// that is kept. `None` before the first step, or if the state is not a functional.
    pub fn cumulants(&self, state: usize) -> Option<Vec<f64>> {
        match &self.kind {
            Kind::Functionals(filter) if self.has_started => filter.cumulants(state),
            _ => None,
        }
    }

    /// Works out the belief at `row` beside the present one, and its estimate in `draft`.
    fn propose(&mut self, row: &Row<'_>, observes: bool) -> Result<()> {
        let stage = match self.has_started {
            true => Stage::Transition,
            false => Stage::Initial,
        };
        let blank = vec![
            None;
            if observes {
                0
            } else {
                row.observations().len()
            }
        ];
        let row = &match observes {
            true => *row,
            false => row.with_observations(&blank),
        };
        self.model.layout().check_row(row, stage)?;
        row.check_follows(self.time)?;
        let (model, draft) = (&self.model, &mut self.draft);
        let outcome = match &mut self.kind {
            Kind::Benes(filter) => filter.propose(model, stage, row, draft),
            Kind::Functionals(filter) => filter.propose(model, stage, row, draft),
        };
        (outcome.and_then(|()| check_finite(draft))).map_err(|error| error.at_row(row.index()))
    }
}

fn check_finite(estimate: &Estimate) -> Result<()> {
    let mut moments = estimate.mean().iter().chain(estimate.covariance());
    let quantity = match moments.all(|value| value.is_finite()) {
        true if estimate.log_likelihood().is_finite() => return Ok(()),
        true => "the log-likelihood",
        false => "the belief's mean or variance",
    };
    Err(ErrorKind::NotFinite { quantity }.into())
}

impl Filter for FiniteFilter {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.propose(row, true)?;
        match &mut self.kind {
            Kind::Benes(filter) => filter.accept(),
            Kind::Functionals(filter) => filter.accept(),
        }
        std::mem::swap(&mut self.estimate, &mut self.draft);
        (self.has_started, self.time) = (true, Some(row.time()));
        Ok(&self.estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        self.propose(row, false)?;
        Ok(match &self.kind {
            Kind::Benes(filter) => Box::new(filter.proposed(&self.draft)),
            Kind::Functionals(filter) => Box::new(filter.belief(&self.draft)),
        })
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        self.has_started.then_some(())?;
        Some(match &self.kind {
            Kind::Benes(filter) => Box::new(filter.accepted(&self.estimate)),
            Kind::Functionals(filter) => Box::new(filter.belief(&self.estimate)),
        })
    }

    fn reset(&mut self) {
        (self.has_started, self.time) = (false, None);
    }

    /// Only a Beneš belief that is a mixture of two Gaussians has a stored form. For any other, save the
    /// rows themselves.
    fn save(&self) -> Result<SavedBelief> {
        let law = match &self.kind {
            _ if !self.has_started => return Ok(SavedBelief::new(None, Series::new())),
            Kind::Benes(filter) => filter.law(),
            Kind::Functionals(_) => None,
        };
        let quantity = "a belief to save";
        Ok(SavedBelief::new(
            Some(law.ok_or(ErrorKind::Unavailable { quantity })?),
            Series::new(),
        ))
    }

    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        self.reset();
        if let Some(law) = saved.law() {
            law.check(self.estimate.mean().len())?;
            let Kind::Benes(filter) = &mut self.kind else {
                return Err(law.unsupported());
            };
            filter
                .take_law(law, &mut self.estimate)
                .ok_or_else(|| law.unsupported())?;
            self.has_started = true;
        }
        saved.replay(self)
    }
}
