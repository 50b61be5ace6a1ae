//! The paper's Algorithm 1: a few fixed anchors, and a general-purpose integrator.

use pfaffian_ode::Method;
use state_space::ErrorKind;

use super::carrier::Carrier;
use crate::integrand::{Integrand, Moments, Query};
use crate::offline::Derivation;
use crate::quadrature::Solution;

const MAX_ANCHORS: usize = 100_000;

#[derive(Clone, Debug)]
pub(crate) struct FixedAnchors {
    carrier: Carrier,
    method: Method,
    anchors: Vec<(Vec<f64>, Solution)>,
    point: Vec<f64>,
}

impl FixedAnchors {
    /// Anchors every combination of the values that `grid` gives the variables.
    pub(crate) fn new(
        integrand: &Integrand,
        derivation: &Derivation,
        grid: &[(&str, &[f64])],
        method: Method,
    ) -> Result<Self, ErrorKind> {
        let names = derivation.system.variables().names();
        if let Some((name, _)) = grid
            .iter()
            .find(|(name, _)| !names.iter().any(|own| own == name))
        {
            return Err(ErrorKind::UnknownName {
                role: "variable in its Pfaffian system",
                name: (*name).to_owned(),
            });
        }
        let mut points = vec![Vec::new()];
        for name in names {
            let values = grid
                .iter()
                .find(|(own, values)| own == name && !values.is_empty())
                .map(|(_, values)| *values);
            let values = values.ok_or(ErrorKind::Malformed {
                rule: "the anchors need a value for each variable of the system",
            })?;
            let needed = points.len() * values.len();
            if needed > MAX_ANCHORS {
                return Err(ErrorKind::TooLarge {
                    quantity: "the number of anchors",
                    needed,
                    limit: MAX_ANCHORS,
                });
            }
            points = points
                .iter()
                .flat_map(|point| values.iter().map(|value| [&point[..], &[*value]].concat()))
                .collect();
        }
        let mut carrier = Carrier::new(integrand, derivation)?;
        let anchors = points
            .into_iter()
            .map(|point| carrier.solve(&point).map(|solution| (point, solution)));
        let anchors = anchors
            .collect::<Option<_>>()
            .ok_or(ErrorKind::NoConvergence {
                procedure: "the quadrature at an anchor",
            })?;
        Ok(Self {
            carrier,
            method,
            anchors,
            point: Vec::new(),
        })
    }

    /// Carries the solution from the nearest anchor whose segment misses the singular locus.
    pub(crate) fn carry(&mut self, query: &Query<'_>) -> Result<Moments, ErrorKind> {
        self.carrier.locate(query, &mut self.point);
        let distance = |point: &[f64]| {
            point
                .iter()
                .zip(&self.point)
                .map(|(a, b)| (a - b).powi(2))
                .sum::<f64>()
        };
        let mut order: Vec<(f64, usize)> = self
            .anchors
            .iter()
            .map(|(point, _)| distance(point))
            .zip(0..)
            .collect();
        order.sort_by(|a, b| a.0.total_cmp(&b.0));
        let failure = ErrorKind::NoConvergence {
            procedure: "the integration from the anchor",
        };
        for (_, at) in order {
            let (point, solution) = &self.anchors[at];
            let values =
                match self
                    .carrier
                    .system
                    .carry(point, &self.point, &solution.values, self.method)
                {
                    Ok(values) => values,
                    Err(pfaffian_ode::Error::Singular { .. }) => continue,
                    Err(_) => return Err(failure),
                };
            // As in the paper, the error is not judged; only a mass or a variance below 0 is refused.
            let unjudged = [&values[..], &vec![0.0; values.len()]];
            return self
                .carrier
                .read(&self.point, solution.log_mass, unjudged, query.floors, 1.0)
                .ok_or(failure);
        }
        Err(ErrorKind::DoesNotExist {
            quantity: "a segment from an anchor that misses the singular locus",
        })
    }
}
