//! The filter for a linear diffusion with quadratic functionals.

mod belief;
mod exponent;
mod passage;
mod rounding;
mod short_step;
mod stepper;
mod summary;
mod system;

use numerics::Monomials;
use state_space::{ErrorKind, Estimate, Gaussian, Result, Row, Stage};

use super::sensors::Sensors;
use super::start::{self, StartKind};
use crate::model::Diffusion;
use belief::PartlyGaussian;
use exponent::{Exponent, Series};
use passage::{Passage, Scratch};
use rounding::Rounding;
use stepper::Stepper;
use system::System;

/// The most multiplications, in millions, that one set of coefficients may cost.
const MAX_MILLIONS: usize = 2000;

#[derive(Clone, Debug, Default)]
struct Held {
    belief: Passage,
    /// Twice the functionals' cumulant generating function.
    total: Exponent,
    rounding: Rounding,
}

#[derive(Clone, Debug)]
pub(super) struct Functionals {
    system: System,
    sensors: Sensors,
    series: Series,
    stepper: Stepper,
    accepted: Held,
    proposed: Held,
    scratch: Scratch,
    sizes: Vec<[f64; 2]>,
}

impl Functionals {
    /// A filter that keeps the joint cumulants up to `order`.
    pub(crate) fn new(model: &Diffusion, order: usize) -> Result<Self> {
        let (system, sensors) = System::recognise(model)?;
        for &state in &system.functionals {
            let (id, kind) = start::kind(model, state);
            if kind == StartKind::Other && order > 2 {
                let requirement = "a normal or known start, for cumulants above the second";
                return Err(model.blame(id)(ErrorKind::Unsupported { requirement }));
            }
            if !model.arguments(id).iter().any(|it| model.uses_row(it)) {
                start::entry_moments(model, id, &Row::new(0, &[])).map_err(model.blame(id))?;
            }
        }
        Ok(Self {
            series: series(&system, order)?,
            stepper: Stepper::new(&system),
            system,
            sensors,
            accepted: Held::default(),
            proposed: Held::default(),
            scratch: Scratch::default(),
            sizes: Vec::new(),
        })
    }

    pub(crate) fn states(&self) -> &[usize] {
        &self.system.functionals
    }

    pub(crate) fn propose(
        &mut self,
        model: &Diffusion,
        stage: Stage,
        row: &Row<'_>,
        estimate: &mut Estimate,
    ) -> Result<()> {
        match stage {
            Stage::Initial => self.start(model, row)?,
            _ => self.advance(model, row)?,
        }
        let (system, series, scratch) = (&self.system, &self.series, &mut self.scratch);
        let Held {
            belief,
            total,
            rounding,
        } = &mut self.proposed;
        let numbers = 0..system.functionals.len();
        self.sizes.clear();
        (self.sizes).extend(numbers.map(|it| rounding::central_sizes(series, belief, it)));
        let log_likelihood =
            (self.sensors).read(model, row, |it| belief.absorb(series, &it, scratch))?;
        summary::generating_function((system, series), belief, total, &mut scratch.line);
        if !total.is_finite() {
            let quantity = "a cumulant of a functional";
            return Err(ErrorKind::NotFinite { quantity }.into());
        }
        summary::write_moments((system, series), belief, total, estimate);
        estimate.set_log_likelihood(log_likelihood);
        rounding.count_readings(series, &self.sizes, belief);
        if let Some(coefficients) = self
            .stepper
            .coefficients()
            .filter(|_| stage != Stage::Initial)
        {
            rounding.count_drifts((system, coefficients), row.dt(), estimate);
        }
        rounding.report(system, estimate);
        Ok(())
    }

    pub(crate) fn accept(&mut self) {
        std::mem::swap(&mut self.accepted, &mut self.proposed);
    }

    pub(crate) fn belief(&self, estimate: &Estimate) -> PartlyGaussian<'_> {
        PartlyGaussian {
            gaussian: Gaussian::new(estimate.clone()),
            functionals: self.states(),
        }
    }

    pub(crate) fn cumulants(&self, state: usize) -> Option<Vec<f64>> {
        let number = self.states().iter().position(|&own| own == state)?;
        let (monomials, mut term, mut factorial) = (&self.series.monomials, 0, 1.0);
        let cumulants = (1..=monomials.degree()).map(|order| {
            term = monomials.products(term)[1 + number] as usize;
            factorial *= order as f64;
            0.5 * factorial * self.accepted.total.row(term, 0)[0]
        });
        Some(cumulants.collect())
    }

    fn start(&mut self, model: &Diffusion, row: &Row<'_>) -> Result<()> {
        // Each series starts from the same origin, so that its rounding does not depend on the last.
        self.stepper.restart();
        let (mut mean, mut covariance) = start::moments(model, row)?;
        let (gaussian, states) = (&self.system.gaussian, mean.len());
        let (belief, n) = (&mut self.proposed.belief, gaussian.len());
        belief.exponent.reset(&self.series, 1 + n);
        for (number, &state) in self.system.functionals.iter().enumerate() {
            if start::kind(model, state).1 != StartKind::JointNormal {
                let square = summary::product_term(&self.series, number, number);
                let variance = &mut covariance[state * (states + 1)];
                belief.exponent.row_mut(1 + number, 0)[0] = 2.0 * std::mem::take(&mut mean[state]);
                belief.exponent.row_mut(square, 0)[0] = std::mem::take(variance);
            }
        }
        let block = (0..n * n).map(|at| covariance[gaussian[at / n] * states + gaussian[at % n]]);
        let root = start::square_root(&block.collect::<Vec<_>>(), n, "the start's covariance")?;
        belief.map.clear();
        for (place, &state) in gaussian.iter().enumerate() {
            belief.map.push(mean[state]);
            belief.map.extend_from_slice(&root.factor[place * n..][..n]);
        }
        self.proposed.rounding.cancelled = vec![[0.0; 2]; self.system.functionals.len()];
        Ok(())
    }

    fn advance(&mut self, model: &Diffusion, row: &Row<'_>) -> Result<()> {
        let (before, after) = (&self.accepted, &mut self.proposed);
        let (series, scratch) = (&self.series, &mut self.scratch);
        let (passage, origin) =
            (self.stepper).passage((model, &self.system, series), row, &before.belief, scratch)?;
        (after.belief).compose(series, (&before.belief, passage), origin, scratch);
        (after.rounding.cancelled).clone_from(&before.rounding.cancelled);
        match after.belief.is_finite() {
            true => Ok(()),
            false => Err(ErrorKind::Explodes.into()),
        }
    }
}

/// The series in λ, unless a step's Taylor series would cost too much with it.
fn series(system: &System, order: usize) -> Result<Series> {
    let (functionals, gaussians) = (system.functionals.len(), system.gaussian.len());
    let pairs = (1..=order).fold(1.0, |count, k| {
        count * (2 * functionals + k) as f64 / k as f64
    });
    let powers = short_step::power_count(gaussians, order) as f64;
    // A product of small matrices costs about as much as one of side 4.
    let product = (gaussians as f64 + 1.0).max(4.0).powi(3);
    let needed = (1.5e-6 * powers * powers * (pairs - 1.0) * product) as usize;
    let too_large = ErrorKind::TooLarge {
        quantity: "a step's cost in millions of multiplications",
        needed,
        limit: MAX_MILLIONS,
    };
    let monomials = (needed <= MAX_MILLIONS).then(|| Monomials::new(functionals, order).ok());
    Ok(Series::new(monomials.flatten().ok_or(too_large)?))
}
