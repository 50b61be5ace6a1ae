//! Integrates an integrand numerically: for an anchor, for the first row, and as the fallback.
//!
//! The integrand's logarithm has a rational derivative, so its peaks are among the real roots of a
//! polynomial. Each gets break points of its own, and none can be missed.

mod line;
mod mesh;
mod rounded;
mod weights;

use numerics::normal::LN_SQRT_2PI;
use numerics::{Integrator, QuadratureError, simd};
use state_space::{ErrorKind, Law};

use crate::integrand::{Factor, INNER, Integrand, Moments, OUTER, Query, Shape};
use line::{Density, Line};
use mesh::{Mesh, summit};
use rounded::{Grid, Rounded};
pub(crate) use weights::Basis;
use weights::{Centred, Weights};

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

/// Integrals, each `exp(log_scale)` times too small.
struct Sums {
    log_scale: f64,
    values: Vec<f64>,
    sizes: Vec<f64>,
    /// The largest error that stayed above the tolerance, relative to its size; else 0.
    shortfall: f64,
}

/// An integrand with its parameters filled in.
struct Problem {
    densities: Vec<Density<Grid>>,
    mean: f64,
    variance: f64,
    is_double: bool,
    decays: bool,
}

impl Quadrature {
    pub fn new(integrand: &Integrand) -> Self {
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
    pub fn moments(&mut self, query: &Query<'_>) -> Result<Moments, ErrorKind> {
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
    pub fn solution(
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
        // The nodes and the logarithm are rounded too, though over many nodes that partly averages out.
        let relative = 2.0 + 0.25 * (mesh.top.abs() + mesh.origin.abs() / mesh.width);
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

impl Problem {
    fn line(&self, axis: usize, other: f64) -> Line {
        let has_prior = self.variance > 0.0 && self.is_double == (axis == OUTER);
        let densities = self
            .densities
            .iter()
            .map(|density| density.map(|part| part.along(axis, other)));
        Line::new(
            densities.collect(),
            has_prior.then(|| (self.mean, self.variance.recip())),
        )
    }

    fn prior_height(&self, origin: f64, offset: f64) -> f64 {
        if self.variance > 0.0 {
            -0.5 * ((origin - self.mean) + offset).powi(2) / self.variance
        } else {
            0.0
        }
    }

    /// The mesh of the variable that has the prior, and the place of the main peak.
    fn survey(&self) -> Option<(Mesh, [f64; 2])> {
        let mesh = if self.variance == 0.0 {
            Mesh {
                origin: self.mean,
                width: 0.0,
                top: 0.0,
                offsets: Vec::new(),
            }
        } else if self.is_double {
            self.outer_mesh()?
        } else {
            let line = self.line(INNER, 0.0);
            Mesh::new(
                &|origin, offset| line.height(origin, offset),
                &line.landmarks(),
                self.variance.sqrt(),
            )?
        };
        let peak = if self.is_double {
            [
                self.inner_mesh(&self.line(INNER, mesh.origin))?.origin,
                mesh.origin,
            ]
        } else {
            [mesh.origin, 0.0]
        };
        Some((mesh, peak))
    }

    fn inner_mesh(&self, line: &Line) -> Option<Mesh> {
        let mut mesh = Mesh::new(
            &|origin, offset| line.height(origin, offset),
            &line.landmarks(),
            1.0,
        )?;
        if !self.decays {
            mesh.offsets.insert(0, f64::NEG_INFINITY);
            mesh.offsets.push(f64::INFINITY);
        }
        Some(mesh)
    }

    /// The marginal has no rational slope. Its peaks are sought on the ridge of the inner maxima,
    /// between the landmarks of the lines through each inner landmark.
    fn outer_mesh(&self) -> Option<Mesh> {
        let ridge = |origin: f64, offset: f64| {
            let line = self.line(INNER, origin + offset);
            let heights = line
                .landmarks()
                .into_iter()
                .map(|place| line.height(place, 0.0));
            heights.fold(f64::NEG_INFINITY, f64::max) + self.prior_height(origin, offset)
        };
        let crossings = self.line(INNER, self.mean).landmarks().into_iter();
        let mut landmarks: Vec<f64> = crossings
            .flat_map(|x| self.line(OUTER, x).landmarks())
            .collect();
        let sd = self.variance.sqrt();
        landmarks.extend([-8.0, -3.0, 0.0, 3.0, 8.0].map(|sds| self.mean + sds * sd));
        landmarks.sort_by(f64::total_cmp);
        landmarks.dedup_by(|next, kept| *next - *kept < 1e-9 * sd);
        let summits: Vec<f64> = landmarks
            .windows(2)
            .map(|ends| summit(&|t| ridge(t, 0.0), ends[0], ends[1]))
            .collect();
        landmarks.extend(summits);
        landmarks.sort_by(f64::total_cmp);
        Mesh::new(&ridge, &landmarks, sd)
    }

    fn integrate(
        &self,
        mesh: &Mesh,
        weights: &dyn Weights,
        [inner, outer]: &mut [Integrator; 2],
    ) -> Option<Sums> {
        let [parts, functions] = weights.counts();
        let with_outer = |sums: Sums, t: f64| {
            let each = (0..functions).map(|function| weights.outer(function, t));
            let (values, sizes) = each
                .map(|(part, factor)| (factor * sums.values[part], factor.abs() * sums.sizes[part]))
                .unzip();
            Sums {
                values,
                sizes,
                ..sums
            }
        };
        let mut at_outer = |t: f64| {
            let line = self.line(INNER, t);
            Some(with_outer(
                along(&line, &self.inner_mesh(&line)?, t, weights, inner)?,
                t,
            ))
        };
        let mut sums = match (self.is_double, self.variance > 0.0) {
            (true, false) => return at_outer(self.mean),
            (false, false) => {
                let mut values = vec![0.0; parts];
                weights.inner(0.0, self.mean, &[0.0], &mut values);
                let log_scale = self.line(INNER, 0.0).height(self.mean, 0.0);
                return Some(with_outer(
                    Sums {
                        log_scale,
                        sizes: values.clone(),
                        values,
                        shortfall: 0.0,
                    },
                    0.0,
                ));
            }
            (false, true) => with_outer(
                along(&self.line(INNER, 0.0), mesh, 0.0, weights, inner)?,
                0.0,
            ),
            (true, true) => {
                let mut shortfall = 0.0_f64;
                let sums = run(outer, mesh, functions, &mut |offsets, out| {
                    for (node, &offset) in offsets.iter().enumerate() {
                        let Some(own) = at_outer(mesh.origin + offset) else {
                            return out.fill(f64::NAN);
                        };
                        let scale = (own.log_scale + self.prior_height(mesh.origin, offset)
                            - mesh.top)
                            .exp();
                        shortfall = shortfall.max(if scale > 1e-12 { own.shortfall } else { 0.0 });
                        out.iter_mut()
                            .skip(node)
                            .step_by(offsets.len())
                            .zip(own.values)
                            .for_each(|(out, value)| *out = scale * value);
                    }
                })?;
                Sums {
                    shortfall: shortfall.max(sums.shortfall),
                    ..sums
                }
            }
        };
        sums.log_scale -= LN_SQRT_2PI + 0.5 * self.variance.ln();
        Some(sums)
    }
}

/// Integrates the inner parts of the weights along a line.
fn along(
    line: &Line,
    mesh: &Mesh,
    t: f64,
    weights: &dyn Weights,
    integrator: &mut Integrator,
) -> Option<Sums> {
    let mut densities = Vec::new();
    run(
        integrator,
        mesh,
        weights.counts()[0],
        &mut |offsets, out| {
            densities.clear();
            densities.extend(
                offsets
                    .iter()
                    .map(|&offset| line.height(mesh.origin, offset) - mesh.top),
            );
            simd::exp(&mut densities);
            weights.inner(t, mesh.origin, offsets, out);
            for part in out.chunks_exact_mut(offsets.len()) {
                // Far out, a weight may overflow where the density has long been 0.
                part.iter_mut().zip(&densities).for_each(|(out, &density)| {
                    *out = if density == 0.0 { 0.0 } else { *out * density }
                });
            }
        },
    )
}

fn run(
    integrator: &mut Integrator,
    mesh: &Mesh,
    components: usize,
    integrand: &mut dyn FnMut(&[f64], &mut [f64]),
) -> Option<Sums> {
    let converged = match integrator.integrate(&mesh.offsets, components, integrand) {
        Ok(_) => true,
        Err(QuadratureError::NotConverged { .. }) => false,
        Err(_) => return None,
    };
    let integral = integrator.last();
    let relative = integral
        .errors
        .iter()
        .zip(&integral.sizes)
        .map(|(error, size)| error / size);
    let shortfall = if converged {
        0.0
    } else {
        relative.fold(TOLERANCE, f64::max)
    };
    let sums = Sums {
        log_scale: mesh.top,
        values: integral.values.clone(),
        sizes: integral.sizes.clone(),
        shortfall,
    };
    (sums.values[0] > 0.0).then_some(sums)
}
