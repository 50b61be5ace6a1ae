//! The step of paths near an edge where the noise vanishes.
//!
//! There the distance d from the edge is nearly a Cox–Ingersoll–Ross process, dd = (a + k d) dt + σ √d dW,
//! whose step is a multiple of a noncentral χ². The coefficients are read at the middle of the step, so it is
//! exact for that process itself. The other states take the same innovation through the noises that they
//! share, and the rest of their noise at the average of the old and the new distance.

use rand::RngExt;
use rand_distr::{ChiSquared, Distribution, Exp1, StandardNormal};
use state_space::{Generator, Model, Row};

use super::brownian::Increment;
use super::edges::Edge;
use super::field::{Coefficients, Field};
use crate::stream;

/// A path is near an edge within this many sds of a step. Farther out a Taylor scheme is accurate.
const NEAR: f64 = 4.0;
/// An edge is probed at this share of the distance from it, since a formula may be undefined on it.
const BESIDE: f64 = 1e-12;
/// With more than this share of the variance left there, the edge has moved with the time or another state.
const VANISHED: f64 = 1e-3;

/// dd = (inflow + growth · d) dt + √(spread · d) dW.
#[derive(Clone, Copy, Debug)]
struct Feller {
    inflow: f64,
    growth: f64,
    spread: f64,
}

impl Feller {
    /// The distance after `step`, and its innovation in sds, which follows `normal`. With no generator it
    /// is a smooth function of `normal` with the right mean and variance.
    fn step(self, from: f64, step: f64, normal: f64, rng: Option<&mut Generator>) -> (f64, f64) {
        let rise = (self.growth * step).exp_m1();
        let exposure = if rise == 0.0 {
            step
        } else {
            rise / self.growth
        };
        let (carried, added) = (from * (1.0 + rise), self.inflow * exposure);
        let unit = 0.25 * self.spread * exposure;
        let (mean, sd) = (
            carried + added,
            (unit * (4.0 * carried + 2.0 * added)).sqrt(),
        );
        if sd == 0.0 {
            return (mean, normal);
        }
        let to = match rng {
            Some(rng) => unit * noncentral_chi_squared(added / unit, carried / unit, normal, rng),
            None => {
                let log_variance = (sd / mean).min(1e100).powi(2).ln_1p();
                mean * (log_variance.sqrt() * normal - 0.5 * log_variance).exp()
            }
        };
        (to, (to - mean) / sd)
    }
}

/// A draw with any degrees of freedom, even 0, that follows `normal` where the noncentrality is large.
fn noncentral_chi_squared(freedom: f64, centre: f64, normal: f64, rng: &mut Generator) -> f64 {
    let central = |freedom: f64, rng: &mut Generator| {
        ChiSquared::new(freedom).map_or(0.0, |law| law.sample(rng))
    };
    if freedom >= 1.0 {
        return (normal + centre.sqrt()).powi(2) + central(freedom - 1.0, rng);
    }
    // The law is a Poisson sum of χ² of two degrees. After the first arrival, what is left has two.
    let left = centre - 2.0 * rng.sample::<f64, _>(Exp1);
    let mut draw = central(freedom, rng);
    if left > 0.0 {
        draw += (normal + left.sqrt()).powi(2) + rng.sample::<f64, _>(StandardNormal).powi(2);
    }
    draw
}

/// Scratch space for the paths near an edge, which are gathered into a batch of their own.
#[derive(Clone, Debug, Default)]
pub(super) struct SquareRootStep {
    pub(super) edges: Vec<Edge>,
    /// The paths of the last step that were near an edge.
    pub(super) paths: Vec<usize>,
    /// By coordinate, for those paths: how far the step's mean and variance may be off, and the rate at
    /// which the variance grew.
    pub(super) mean_defects: Vec<f64>,
    pub(super) variance_defects: Vec<f64>,
    pub(super) variances: Vec<f64>,
    /// The edge that each coordinate is near, and its process once that is known.
    near: Vec<Option<(Edge, Option<Feller>)>>,
    start: Vec<f64>,
    middle: Vec<f64>,
    point: Vec<f64>,
    end: Vec<f64>,
    /// The Brownian increments, with the innovations in them and without those directions.
    changes: Vec<f64>,
    orthogonal: Vec<f64>,
    at_middle: Coefficients,
    at_point: Coefficients,
}

impl SquareRootStep {
    /// Finds the paths that are near an edge, and says whether all are.
    pub(super) fn select(
        &mut self,
        field: &Field,
        here: &Coefficients,
        start: &[f64],
        step: f64,
    ) -> bool {
        self.paths.clear();
        if self.edges.is_empty() {
            return false;
        }
        let (n, len) = (field.states, start.len() / field.states);
        let is_near = |edge: &Edge, path: usize| {
            let distance = edge.distance(start[edge.state * len + path]);
            let variance = field.variance(here, edge.state, path, len);
            distance >= 0.0 && distance * distance <= NEAR * NEAR * variance * step
        };
        let has_edge = |&path: &usize| self.edges.iter().any(|edge| is_near(edge, path));
        self.paths.extend((0..len).filter(has_edge));
        let count = self.paths.len();
        self.start.clear();
        for column in start.chunks_exact(len) {
            self.start
                .extend(self.paths.iter().map(|&path| column[path]));
        }
        self.near.clear();
        self.near.resize(n * count, None);
        for edge in &self.edges {
            for (place, &path) in self.paths.iter().enumerate() {
                let at = edge.state * count + place;
                let is_nearest = self.near[at].is_none_or(|(other, _)| {
                    edge.distance(self.start[at]) < other.distance(self.start[at])
                });
                if is_nearest && is_near(edge, path) {
                    self.near[at] = Some((*edge, None));
                }
            }
        }
        count == len
    }

    /// Overwrites the selected paths of `states` with their step.
    pub(super) fn advance(
        &mut self,
        field: &mut Field,
        (model, row, elapsed): (&dyn Model, &Row<'_>, f64),
        here: &Coefficients,
        increment: &Increment,
        states: &mut [f64],
    ) {
        let (count, len, step) = (
            self.paths.len(),
            states.len() / field.states,
            increment.step,
        );
        if count == 0 {
            return;
        }
        let halfway = elapsed + 0.5 * step;
        self.middle.clear();
        for (starts, drifts) in self
            .start
            .chunks_exact(count)
            .zip(here.drift.chunks_exact(len))
        {
            let moved = |(x, &path): (&f64, &usize)| x + 0.5 * step * drifts[path];
            self.middle
                .extend(starts.iter().zip(&self.paths).map(moved));
        }
        for ((middle, start), near) in self.middle.iter_mut().zip(&self.start).zip(&self.near) {
            if let Some((edge, _)) = near {
                *middle = edge.at_distance(edge.distance(*middle).max(0.5 * edge.distance(*start)));
            }
        }
        field.evaluate(model, row, halfway, &self.middle, &mut self.at_middle);
        self.read_processes(field, (model, row, halfway));
        self.draw_distances(field, increment);

        // The predictor: `end` holds the new distances, and `point` the averages with the old ones.
        field.evaluate(model, row, halfway, &self.point, &mut self.at_point);
        self.point.clear();
        let drifts = self.start.iter().zip(&self.at_middle.drift);
        self.point.extend(drifts.map(|(x, drift)| x + step * drift));
        for (element, &(state, noise)) in field.elements.iter().enumerate() {
            for place in 0..count {
                let (size, at) = (element * count + place, noise * count + place);
                self.point[state * count + place] += self.at_middle.noise[size]
                    * (self.changes[at] - self.orthogonal[at])
                    + self.at_point.noise[size] * self.orthogonal[at];
            }
        }
        for ((point, end), near) in self.point.iter_mut().zip(&self.end).zip(&self.near) {
            if let Some((_, Some(_))) = near {
                *point = *end;
            }
        }
        field.evaluate(model, row, elapsed + step, &self.point, &mut self.at_point);

        for values in [
            &mut self.mean_defects,
            &mut self.variance_defects,
            &mut self.variances,
        ] {
            values.clear();
            values.resize(self.start.len(), 0.0);
        }
        for state in 0..field.states {
            for (place, &path) in self.paths.iter().enumerate() {
                let (at, out) = (state * count + place, state * len + path);
                let (drift, value) = (self.at_point.drift[at], self.point[at]);
                let or_zero = |term: f64| {
                    if term.is_nan() {
                        0.0
                    } else {
                        0.5 * step * term
                    }
                };
                states[out] = value;
                self.variances[at] = field.variance(&self.at_middle, state, place, count);
                if let Some((edge, Some(process))) = self.near[at] {
                    let distance = edge.distance(value);
                    let assumed = edge.inwards * (process.inflow + process.growth * distance);
                    let variance = field.variance(&self.at_point, state, place, count);
                    self.mean_defects[at] = or_zero(drift - assumed);
                    self.variance_defects[at] = or_zero(variance - process.spread * distance);
                } else {
                    // The corrector: the trapezoid rule in place of the midpoint's drift.
                    let change = here.drift[out] + drift - 2.0 * self.at_middle.drift[at];
                    self.mean_defects[at] = or_zero(change);
                    states[out] += self.mean_defects[at];
                }
            }
        }
    }

    /// Reads each process from the coefficients at the middle of the step and at the edge.
    fn read_processes(
        &mut self,
        field: &mut Field,
        (model, row, time): (&dyn Model, &Row<'_>, f64),
    ) {
        let count = self.paths.len();
        for (state, near) in self.near.chunks_exact_mut(count).enumerate() {
            if near.iter().all(Option::is_none) {
                continue;
            }
            self.point.clone_from(&self.middle);
            for (value, near) in self.point[state * count..].iter_mut().zip(&*near) {
                if let Some((edge, _)) = near {
                    *value = edge.at_distance(BESIDE * edge.distance(*value));
                }
            }
            field.evaluate(model, row, time, &self.point, &mut self.at_point);
            for (place, near) in near.iter_mut().enumerate() {
                let Some((edge, process)) = near else {
                    continue;
                };
                let at = state * count + place;
                let distance = edge.distance(self.middle[at]);
                let [(drift, variance), (inflow, left)] =
                    [&self.at_middle, &self.at_point].map(|it| {
                        (
                            edge.inwards * it.drift[at],
                            field.variance(it, state, place, count),
                        )
                    });
                let per_distance = |value: f64| {
                    if distance > 0.0 {
                        value / distance
                    } else {
                        0.0
                    }
                };
                let spread = per_distance(variance);
                // A drift that truly points outwards is left to carry the path out of the domain.
                let holds = left <= VANISHED * variance && inflow >= -1e-6 * (drift.abs() + spread);
                *process = holds.then(|| Feller {
                    inflow: inflow.max(0.0),
                    growth: per_distance(drift - inflow),
                    spread,
                });
            }
        }
    }

    /// Draws the new distances into `end`, their averages with the old ones into `point`, and splits the
    /// Brownian increments.
    fn draw_distances(&mut self, field: &Field, increment: &Increment) {
        let (count, root) = (self.paths.len(), increment.step.sqrt());
        self.changes.clear();
        for noise in 0..field.noises {
            let change = increment.change(noise);
            self.changes
                .extend(self.paths.iter().map(|&path| change[path]));
        }
        self.orthogonal.clone_from(&self.changes);
        self.end.clone_from(&self.middle);
        self.point.clone_from(&self.middle);
        // Seeding from the increments keeps a step a function of them, as `Brownian` promises.
        let seed = increment.change(0)[0].to_bits();
        let mut rng = increment.is_random.then(|| stream(seed, &[]));
        for (state, near) in self.near.chunks_exact(count).enumerate() {
            for (place, near) in near.iter().enumerate() {
                let Some((edge, Some(process))) = near else {
                    continue;
                };
                let at = state * count + place;
                let size = field.variance(&self.at_middle, state, place, count).sqrt();
                let unit = edge.inwards / size.max(f64::MIN_POSITIVE);
                let direction = || {
                    (field.row(state)).map(|(element, noise)| {
                        (noise, unit * self.at_middle.noise[element * count + place])
                    })
                };
                let path = self.paths[place];
                let change: f64 = direction()
                    .map(|(k, u)| u * increment.change(k)[path])
                    .sum();
                let from = edge.distance(self.start[at]);
                let (to, innovation) =
                    process.step(from, increment.step, change / root, rng.as_mut());
                self.end[at] = edge.at_distance(to);
                self.point[at] = edge.at_distance(from.midpoint(to));
                for (values, wanted) in [
                    (&mut self.changes, root * innovation),
                    (&mut self.orthogonal, 0.0),
                ] {
                    let along: f64 = direction()
                        .map(|(k, u)| u * values[k * count + place])
                        .sum();
                    direction()
                        .for_each(|(k, u)| values[k * count + place] += u * (wanted - along));
                }
            }
        }
    }
}
