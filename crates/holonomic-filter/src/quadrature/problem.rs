//! One integral, single or double, at one point.

use numerics::normal::LN_SQRT_2PI;
use numerics::{Integrator, QuadratureError, simd};

use super::TOLERANCE;
use super::line::{Density, Line};
use super::mesh::{Mesh, summit};
use super::rounded::Grid;
use super::weights::Weights;
use crate::integrand::{INNER, OUTER};

/// Integrals, each `exp(log_scale)` times too small.
pub(super) struct Sums {
    pub log_scale: f64,
    pub values: Vec<f64>,
    pub sizes: Vec<f64>,
    /// The largest error that stayed above the tolerance, relative to its size; else 0.
    pub shortfall: f64,
}

/// An integrand with its parameters filled in.
pub(super) struct Problem {
    pub densities: Vec<Density<Grid>>,
    pub mean: f64,
    pub variance: f64,
    pub is_double: bool,
    pub decays: bool,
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
    pub(crate) fn survey(&self) -> Option<(Mesh, [f64; 2])> {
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

    pub(crate) fn integrate(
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
