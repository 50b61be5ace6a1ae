//! Integrates an integrand numerically: for an anchor, for the first row, and as the fallback.
//!
//! The integrand's logarithm has a rational derivative, so its peaks are among the real roots of a
//! polynomial. Each gets break points of its own, and none can be missed.

mod line;
mod mesh;
mod problem;
mod rounded;
mod weights;

use numerics::Integrator;
use numerics::normal::LN_SQRT_2PI;
use state_space::{ErrorKind, Law};

use crate::integrand::{Factor, Integrand, Moments, Query, Shape};
use line::Density;
use problem::Problem;
use rounded::Rounded;
pub(crate) use weights::Basis;
use weights::Centred;

/// What the embedded Gauss rule must reach. The Kronrod rule, which is used, is then exact but for rounding.
const TOLERANCE: f64 = 1e-11;
/// An integral whose estimated error stays above this has no answer.
const USELESS: f64 = 1e-5;
const EVALUATIONS: usize = 8000;
const FAILURE: ErrorKind = ErrorKind::NoConvergence {
    procedure: "the quadrature of the step's moments",
};

#[derive(Clone, Debug)]
pub(crate) struct Quadrature {
    integrals: usize,
    decays: bool,
    densities: Vec<Density<Rounded>>,
    /// The logarithm of the densities' normalising constants.
    log_constant: f64,
    statistics: Vec<[Rounded; 2]>,
    extra_variance: [Rounded; 2],
    integrators: [Integrator; 2],
}

/// A system's solution at one point: `exp(log_mass) · values`, with the prior normalised.
#[derive(Clone, Debug)]
pub(crate) struct Solution {
    pub log_mass: f64,
    pub values: Vec<f64>,
    /// The integrals of the magnitudes.
    pub sizes: Vec<f64>,
    /// What rounding may have done to each value.
    pub noise: Vec<f64>,
}

impl Quadrature {
    pub(crate) fn new(integrand: &Integrand) -> Self {
        let round = |function| Rounded::quotient(function, integrand.integrals);
        let freedom = |factor: &Factor| match &factor.shape {
            Shape::Student(freedom) => Some(freedom.to_f64().value()),
            _ => None,
        };
        let log_constant = |factor: &Factor| match (freedom(factor), &factor.shape) {
            (Some(freedom), _) => Law::StudentT.log_density(0.0, &[freedom, 0.0, 1.0]),
            (None, Shape::Normal) => -LN_SQRT_2PI,
            (None, _) => 0.0,
        };
        let densities = integrand.factors.iter().map(|factor| Density {
            freedom: freedom(factor),
            is_normalised: factor.shape != Shape::Penalty,
            residual: round(&factor.residual),
            precision: round(&factor.precision),
        });
        Self {
            integrals: integrand.integrals,
            decays: integrand.decays(),
            densities: densities.collect(),
            log_constant: integrand.factors.iter().map(log_constant).sum(),
            statistics: integrand.statistics.iter().map(round).collect(),
            extra_variance: round(&integrand.extra_variance),
            integrators: std::array::from_fn(|_| {
                Integrator::new()
                    .with_tolerance(TOLERANCE)
                    .with_budget(EVALUATIONS)
            }),
        }
    }

    /// Answers a query directly. The prior's variance may be 0.
    pub(crate) fn moments(&mut self, query: &Query<'_>) -> Result<Moments, ErrorKind> {
        let problem = self.problem(query.parameters, query.mean, query.variance);
        let (mesh, peak) = problem.survey().ok_or(FAILURE)?;
        let fill = |parts: &[Rounded; 2]| parts.each_ref().map(|part| part.at(query.parameters));
        let weights = Centred::new(
            self.statistics.iter().map(fill).collect(),
            fill(&self.extra_variance),
            peak,
            query.floors,
        );
        let sums = problem
            .integrate(&mesh, &weights, &mut self.integrators)
            .filter(|sums| sums.shortfall < USELESS)
            .ok_or(FAILURE)?;
        let ratios: Vec<f64> = sums
            .values
            .iter()
            .map(|value| value / sums.values[0])
            .collect();
        let log_mass = self.log_constant + sums.log_scale + sums.values[0].ln();
        Ok(Moments {
            log_mass,
            is_rough: sums.shortfall > 1e-9,
            ..weights.moments(&ratios)
        })
    }

    /// The basis integrals at a point of the system, if they can be had to full precision.
    pub(crate) fn solution(
        &mut self,
        basis: &Basis,
        point: &[f64],
        mean: f64,
        variance: f64,
    ) -> Option<Solution> {
        let (problem, weights) = (self.problem(point, mean, variance), basis.at(point));
        let (mesh, peak) = problem.survey().filter(|_| variance > 0.0)?;
        let sums = problem
            .integrate(&mesh, &weights, &mut self.integrators)
            .filter(|sums| sums.shortfall == 0.0)?;
        let over_mass = |integrals: &[f64]| -> Vec<f64> {
            integrals[1..]
                .iter()
                .map(|own| own / sums.values[0])
                .collect()
        };
        let (values, sizes) = (over_mass(&sums.values), over_mass(&sums.sizes));
        // The logarithm is rounded too, though over many nodes that partly averages out. So are the
        // nodes of a narrow peak, but that moves mass within the peak, which the ratios barely feel.
        let relative = 2.0 + 0.25 * mesh.top.abs() + 0.01 * mesh.origin.abs() / mesh.width;
        let rounding = weights.rounding(point, peak);
        let noise = sizes
            .iter()
            .zip(&rounding[1..])
            .map(|(size, lost)| f64::EPSILON * (relative * size + lost));
        Some(Solution {
            log_mass: self.log_constant + sums.log_scale + sums.values[0].ln(),
            noise: noise.collect(),
            values,
            sizes,
        })
    }

    fn problem(&self, point: &[f64], mean: f64, variance: f64) -> Problem {
        let densities = self
            .densities
            .iter()
            .map(|density| density.map(|part| part.at(point)))
            .collect();
        Problem {
            densities,
            mean,
            variance,
            is_double: self.integrals == 2,
            decays: self.decays,
        }
    }
}
