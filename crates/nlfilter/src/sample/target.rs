//! The posterior's density, and its modes.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;
use state_space::ErrorKind;

use super::mixture::{Mixture, StudentT};
use super::prior::Prior;
use crate::fit::derivatives::{decompose, unit_diagonal};
use crate::fit::likelihood::Request;
use crate::fit::objective::{Objective, Point, Space};
use crate::fit::optimum::{self, Optimum};
use crate::fit::{quasi_newton, starts};
use crate::observer::Muted;
use crate::{Error, Result};

/// Two mirror images are both found with a probability of 98%.
const STARTS: usize = 6;

/// A mode that is lower by more nats is left out: it would have to be e⁸ times as wide to hold 0.1%.
const DEEPEST_MODE: f64 = 15.0;

/// A position with the logarithm of prior times likelihood there.
#[derive(Clone)]
pub(super) struct Sample {
    pub position: DVector<f64>,
    pub log_density: f64,
    /// The error of the log-likelihood, if the method tells it.
    pub error: Option<f64>,
    /// The method's warning, or its failure where the density may not be zero.
    pub doubt: Option<String>,
}

/// Weighted draws from the posterior.
pub(super) struct Weighted {
    pub samples: Vec<Sample>,
    /// They sum to 1.
    pub weights: Vec<f64>,
    /// The number of chains of equal length that the samples are, one after another, or 0 if they are independent.
    pub chains: usize,
    /// With its standard error.
    pub log_evidence: (f64, f64),
    pub warnings: Vec<String>,
    /// The share of the proposals at which the method failed, and one such failure.
    pub failures: (f64, Option<String>),
}

pub(super) struct Target<'a> {
    pub objective: Objective<'a>,
    pub modes: Vec<(Point, StudentT)>,
}

impl<'a> Target<'a> {
    /// Looks for more modes than `first`, from starts across the priors, unless the likelihood is random.
    pub(super) fn new(
        objective: Objective<'a>,
        first: &Optimum,
        priors: &[Prior],
        is_random: bool,
    ) -> Result<Self> {
        let (axes, observer) = (objective.space.axes, objective.space.observer);
        observer.progress(None, &"looking for other modes");
        let muted = Muted(observer);
        let quiet = Space {
            observer: &muted,
            ..objective.space
        }
        .with(objective.likelihood);
        let descend = |shares: Vec<f64>| {
            let along = axes.iter().zip(priors).zip(shares);
            let start = along.map(|((axis, prior), share)| axis.position(prior.quantile(share)));
            let start = quiet.at(start.collect(), first.here.within(8)).ok()?;
            let end = quasi_newton::descend(&quiet, start, None, &|_| 0.3)
                .ok()?
                .here;
            (end.cost < first.here.cost + DEEPEST_MODE).then_some(end)
        };
        let shares = starts::latin_hypercube(if is_random { 0 } else { STARTS }, axes.len());
        let ends: Vec<Point> = shares.into_par_iter().filter_map(descend).collect();
        let distinct = starts::distinct(&quiet, [&first.here].into_iter().chain(&ends), 0.0);
        let others = distinct[1..]
            .iter()
            .filter_map(|(end, _)| optimum::maximise(&quiet, (*end).clone()).ok());
        let optima: Vec<Optimum> = [first.clone()].into_iter().chain(others).collect();
        observer.check()?;
        let laplace = |it: &Optimum| {
            let law =
                StudentT::with_scale(it.here.position.clone().into(), covariance(&objective, it))?;
            Some((it.here.clone(), law))
        };
        let modes = optima.iter().filter_map(laplace).collect();
        Ok(Self { objective, modes })
    }

    /// The Laplace approximation at each mode.
    pub(super) fn first_proposal(&self) -> Result<Mixture> {
        let log_mass =
            |(mode, law): &(Point, StudentT)| law.factor.diagonal().map(f64::ln).sum() - mode.cost;
        let largest = self.modes.iter().map(log_mass).fold(f64::MIN, f64::max);
        let part =
            |mode: &(Point, StudentT)| ((log_mass(mode) - largest).exp().max(0.05), mode.1.clone());
        Mixture::new(self.modes.iter().map(part).collect()).ok_or(Error::Inference {
            problem: "the posterior has no mode to sample around: try other starting values".into(),
        })
    }

    /// Each `replicate` of a random likelihood must be used once.
    pub(super) fn at(&self, position: DVector<f64>, replicate: u64) -> Sample {
        let distance = |(_, law): &&(Point, StudentT)| law.distance(&position);
        let nearest = self
            .modes
            .iter()
            .min_by(|a, b| distance(a).total_cmp(&distance(b)));
        let request = Request {
            replicate: (1 << 40) + replicate,
            ..nearest.map_or(Request::default(), |(mode, _)| {
                mode.rival(100, 10.0 + position.len() as f64)
            })
        };
        let (log_density, error, doubt) =
            match self.objective.at(position.as_slice().into(), request) {
                Ok(point) => (-point.cost, point.pass.error, point.pass.warning.clone()),
                Err(Error::Failed(failure)) if is_numerical(failure.kind()) => {
                    (f64::NEG_INFINITY, None, Some(failure.brief().into()))
                }
                Err(_) => (f64::NEG_INFINITY, None, None),
            };
        Sample {
            position,
            log_density,
            error,
            doubt,
        }
    }
}

/// Whether a failure is the method's, and does not mean that the model rules the values out.
fn is_numerical(kind: Option<&ErrorKind>) -> bool {
    use ErrorKind::{NoConvergence, TooLarge, Undefined};
    matches!(
        kind,
        None | Some(TooLarge { .. } | NoConvergence { .. } | Undefined { .. })
    )
}

/// The share of `samples` at which the method failed, and the first failure.
pub(super) fn failures(samples: &[Sample]) -> (f64, Option<String>) {
    let failed = samples.iter().filter(|it| it.log_density.is_infinite());
    let mut causes = failed.filter_map(|it| it.doubt.as_ref());
    (
        causes.clone().count() as f64 / samples.len() as f64,
        causes.next().cloned(),
    )
}

/// The inverse of the Hessian, made positive and finite where that is level or curves down.
fn covariance(objective: &Objective<'_>, optimum: &Optimum) -> DMatrix<f64> {
    let mut hessian = optimum.hessian.clone();
    for (index, axis) in objective.space.axes.iter().enumerate() {
        let at = optimum.here.position[index];
        let widest: f64 = if axis.is_bounded() {
            5.0
        } else {
            1e6 * at.abs().max(1e3)
        };
        hessian[(index, index)] = hessian[(index, index)].abs() + widest.powi(-2);
    }
    let units = hessian.diagonal().map(|own| own.sqrt().recip());
    let mut eigen = decompose(unit_diagonal(&hessian));
    eigen
        .eigenvalues
        .apply(|it| *it = it.abs().max(1e-9).recip());
    (eigen.recompose()).map_with_location(|i, j, it| it * units[i] * units[j])
}
