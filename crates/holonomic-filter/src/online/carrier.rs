//! A derivation in floating point: solutions by quadrature, and moments from a solution.

use std::sync::Arc;

use pfaffian_ode::{CompiledRows, CompiledSystem};
use state_space::ErrorKind;

use crate::integrand::{Integrand, Moments, Prior, Query, pairs};
use crate::offline::Derivation;
use crate::quadrature::{Basis, Quadrature, Solution};

#[derive(Clone, Debug)]
pub(super) struct Carrier {
    pub system: Arc<CompiledSystem>,
    prior: Prior,
    statistics: usize,
    read_off: CompiledRows,
    basis: Basis,
    quadrature: Quadrature,
}

impl Carrier {
    pub(crate) fn new(integrand: &Integrand, derivation: &Derivation) -> Result<Self, ErrorKind> {
        let overflow = |_| ErrorKind::NotFinite {
            quantity: "a coefficient of the Pfaffian system",
        };
        Ok(Self {
            system: Arc::new(CompiledSystem::new(&derivation.system).map_err(overflow)?),
            prior: integrand.prior,
            statistics: integrand.statistics.len(),
            read_off: CompiledRows::new(&derivation.system, &derivation.read_off)
                .map_err(overflow)?,
            basis: Basis::new(&derivation.basis, integrand.integrals),
            quadrature: Quadrature::new(integrand),
        })
    }

    /// Writes a query as a point of the system.
    #[inline]
    pub(crate) fn locate(&self, query: &Query<'_>, point: &mut Vec<f64>) {
        point.clear();
        point.extend(
            query
                .parameters
                .iter()
                .copied()
                .chain(self.prior.variables(query.mean, query.variance)),
        );
    }

    /// The solution at a point. Its `log_mass` is that of the system's own integrand, whose prior
    /// may not be normalised.
    pub(crate) fn solve(&mut self, point: &[f64]) -> Option<Solution> {
        let of_prior = *point.last_chunk()?;
        let ((mean, variance), (exponent, factor)) = (
            self.prior.moments(of_prior),
            self.prior.normaliser(of_prior),
        );
        let mut solution = self
            .quadrature
            .solution(&self.basis, point, mean, variance)?;
        solution.log_mass += exponent - factor.ln();
        Some(solution)
    }

    /// The moments that the solution `exp(log_scale) · values` gives, if its `errors` keep them
    /// within `tolerance`: a mean in sds, a variance relatively, and the logarithm absolutely.
    #[inline]
    pub(crate) fn read(
        &mut self,
        point: &[f64],
        log_scale: f64,
        [values, errors]: [&[f64]; 2],
        floors: [f64; 2],
        tolerance: f64,
    ) -> Option<Moments> {
        let integrals = self.read_off.apply(point, values, errors).ok()?;
        let ((mass, mass_error), count) = (integrals[0], self.statistics);
        let (exponent, factor) = self.prior.normaliser(*point.last_chunk()?);
        let mut moments = Moments {
            log_mass: (log_scale - exponent) + (mass * factor).ln(),
            ..Moments::default()
        };
        let inverse = mass.recip();
        let ratio = |(integral, error): (f64, f64)| {
            (
                integral * inverse,
                (error + (integral * inverse).abs() * mass_error) * inverse,
            )
        };
        let (mut mean_errors, mut errors) = ([0.0; 2], [[0.0; 2]; 2]);
        (0..count).for_each(|at| (moments.means[at], mean_errors[at]) = ratio(integrals[1 + at]));
        let means = moments.means;
        for (&(i, j), &integral) in pairs(count).iter().zip(&integrals[1 + count..]) {
            let (second, error) = ratio(integral);
            moments.covariance[i][j] = second - means[i] * means[j];
            moments.covariance[j][i] = moments.covariance[i][j];
            errors[i][j] =
                error + means[i].abs() * mean_errors[j] + means[j].abs() * mean_errors[i];
        }
        // The allowed errors' squares, in the statistics' units. A negative variance allows none.
        let room = [0, 1].map(|at| tolerance * (moments.covariance[at][at] + floors[at]));
        let is_accurate = mass > 0.0
            && mass_error * inverse + f64::EPSILON * (log_scale.abs() + exponent) <= tolerance
            && (0..count).all(|at| mean_errors[at].powi(2) <= tolerance * room[at])
            && pairs(count)
                .iter()
                .all(|&(i, j)| errors[i][j].powi(2) <= room[i] * room[j]);
        is_accurate.then_some(moments)
    }
}
