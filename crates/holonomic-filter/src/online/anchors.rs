//! The default online stage: one Taylor step from an anchor that is made on first use.

use pfaffian_ode::TaylorStepper;
use state_space::ErrorKind;

use super::carrier::Carrier;
use super::lattice::{Lattice, Status};
use crate::integrand::{Integrand, Moments, Query};
use crate::offline::Derivation;
use crate::quadrature::Solution;

/// The most that a cell's half-widths may add up to, in the system's length scales.
const REACH: f64 = 1.0;
/// How many cells, each half of the last, a row tries before it falls back.
const ATTEMPTS: usize = 5;
/// How many cells a row may examine. Near the singular locus they would shrink for ever.
const MAX_DEPTH: usize = 240;
/// The size of the series' last terms, as a share of the filter's tolerance.
const TRUNCATION: f64 = 2e-3;
/// When the anchors and cells take this much memory, they are dropped and made again as needed.
const MAX_BYTES: usize = 256 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Anchors {
    carrier: Carrier,
    tolerance: f64,
    lattice: Lattice,
    /// For each anchor: its logarithmic scale, its point, then `Q`, the sizes of `Q`'s integrands,
    /// and the noise that `Q` has once carried across the cell.
    store: Vec<f64>,
    stepper: TaylorStepper,
    point: Vec<f64>,
    scratch: Vec<f64>,
}

enum Attempt {
    Answered(Moments),
    TryCloser,
    /// Even the anchor's own digits are too few, so no shorter step would help.
    Hopeless,
}

impl Anchors {
    pub fn new(
        integrand: &Integrand,
        derivation: &Derivation,
        tolerance: f64,
    ) -> Result<Self, ErrorKind> {
        let carrier = Carrier::new(integrand, derivation)?;
        let (lattice, stepper) = Default::default();
        Ok(Self {
            carrier,
            tolerance,
            lattice,
            store: Vec::new(),
            stepper,
            point: Vec::new(),
            scratch: Vec::new(),
        })
    }

    /// The answer, if an anchor gives it within the tolerance. Sets `made` if one had to be computed.
    pub fn carry(&mut self, query: &Query<'_>, made: &mut bool) -> Option<Moments> {
        self.carrier.locate(query, &mut self.point);
        if !self.point.iter().all(|value| value.abs() < 1e300) {
            return None;
        }
        if size_of_val(&self.store[..]) + size_of_val(&self.lattice.cells[..]) > MAX_BYTES {
            (self.store, self.lattice) = Default::default();
        }
        let mut cell = self.lattice.root(&self.point);
        for _ in 0..ATTEMPTS {
            cell = self.lattice.descend(cell, &self.point);
            if self.lattice.cells[cell].status == Status::Unexamined {
                cell = self.examine(cell);
                *made = true;
            }
            if let Status::Anchored(anchor) = self.lattice.cells[cell].status {
                match self.attempt(anchor as usize, query) {
                    Attempt::Answered(moments) => return Some(moments),
                    Attempt::Hopeless => return None,
                    Attempt::TryCloser => {}
                }
            }
            cell = self.lattice.half(cell, &self.point);
        }
        None
    }

    fn record_length(&self) -> usize {
        1 + self.carrier.system.dimension() + 3 * self.carrier.system.rank()
    }

    #[inline]
    fn attempt(&mut self, anchor: usize, query: &Query<'_>) -> Attempt {
        let (length, rank) = (self.record_length(), self.carrier.system.rank());
        let record = &self.store[anchor * length..][..length];
        let (centre, rest) = record[1..].split_at(self.point.len());
        let (start, sizes, noise) = (&rest[..rank], &rest[rank..2 * rank], &rest[2 * rank..]);
        let mut share = TRUNCATION * self.tolerance;
        // Where the read-off cancels, a longer series is all that is needed.
        for _ in 0..2 {
            self.scratch.clear();
            self.scratch.extend(sizes.iter().map(|size| share * size));
            let Ok(step) = self.stepper.step(
                &self.carrier.system,
                centre,
                &self.point,
                start,
                &self.scratch,
            ) else {
                return Attempt::TryCloser;
            };
            self.scratch
                .iter_mut()
                .zip(step.errors.iter().zip(noise))
                .for_each(|(total, (own, noise))| *total = own + noise);
            let solution = [&step.values[..], &self.scratch];
            if let Some(moments) = self.carrier.read(
                &self.point,
                record[0] + step.log_scale,
                solution,
                query.floors,
                self.tolerance,
            ) {
                return Attempt::Answered(moments);
            }
            share = 0.25 * f64::EPSILON;
        }
        self.scratch
            .iter_mut()
            .zip(sizes)
            .for_each(|(least, size)| *least = 8.0 * f64::EPSILON * size);
        match self.carrier.read(
            centre,
            record[0],
            [start, &self.scratch],
            query.floors,
            self.tolerance,
        ) {
            Some(_) => Attempt::TryCloser,
            None => Attempt::Hopeless,
        }
    }

    /// Halves cells round the point until one is small enough, and anchors that one.
    #[cold]
    fn examine(&mut self, mut cell: usize) -> usize {
        loop {
            let (centre, radii) = self.lattice.extent(cell, &self.point);
            let depth: f64 = centre
                .iter()
                .zip(&radii)
                .map(|(centre, radius)| (centre.abs().max(1.0) / radius).log2())
                .sum();
            // A centre on the singular locus has no scales; halving in turn moves off it.
            let scales = self
                .carrier
                .system
                .length_scales(&centre)
                .unwrap_or_else(|_| centre.iter().map(|own| 1e-30 * own.abs()).collect());
            let spans: Vec<f64> = (0..centre.len())
                .map(|at| radii[at] / scales[at].min(4.0 * centre[at].abs().max(1.0)))
                .collect();
            let axis = (0..spans.len())
                .max_by(|&a, &b| spans[a].total_cmp(&spans[b]))
                .unwrap_or(0);
            let status = if spans.iter().sum::<f64>() <= REACH {
                self.anchor(&centre, &radii)
                    .map_or(Status::Barren, Status::Anchored)
            } else if depth < MAX_DEPTH as f64 && radii[axis] > 1e-9 * centre[axis].abs() {
                Status::Coarse
            } else {
                Status::Barren
            };
            self.lattice.decide(cell, axis, centre[axis], status);
            if status != Status::Coarse {
                return cell;
            }
            cell = self.lattice.half(cell, &self.point);
        }
    }

    fn anchor(&mut self, centre: &[f64], radii: &[f64]) -> Option<u32> {
        let solution = self.carrier.solve(centre)?;
        let noise = self.carried_noise(centre, radii, &solution)?;
        let number = self.store.len() / self.record_length();
        self.store.extend(
            [
                &[solution.log_mass],
                centre,
                &solution.values,
                &solution.sizes,
                &noise,
            ]
            .concat(),
        );
        Some(number as u32)
    }

    /// Measures what a step does to rounding errors, which a series cannot see: the system's other
    /// solutions may outgrow the wanted one. The solution is carried to a corner, disturbed by its
    /// noise, and carried back; what it then lacks is what a step in that direction can lose.
    fn carried_noise(
        &mut self,
        centre: &[f64],
        radii: &[f64],
        solution: &Solution,
    ) -> Option<Vec<f64>> {
        let allowed: Vec<f64> = solution
            .sizes
            .iter()
            .map(|size| f64::EPSILON * size)
            .collect();
        let mut noise = solution.noise.clone();
        for trip in 0..4_usize {
            let side = |at: usize| {
                if (trip + trip / 2 * at).is_multiple_of(2) {
                    1.0
                } else {
                    -1.0
                }
            };
            let corner: Vec<f64> = (0..centre.len())
                .map(|at| centre[at] + side(at) * radii[at])
                .collect();
            let there = self
                .stepper
                .step(
                    &self.carrier.system,
                    centre,
                    &corner,
                    &solution.values,
                    &allowed,
                )
                .ok()?
                .clone();
            let sign = |at: usize| {
                if (at * (at + 1) / 2 + trip * at).is_multiple_of(2) {
                    1.0
                } else {
                    -1.0
                }
            };
            let disturbed: Vec<f64> = (0..noise.len())
                .map(|at| there.values[at] + sign(at) * solution.noise[at])
                .collect();
            let back = self
                .stepper
                .step(&self.carrier.system, &corner, centre, &disturbed, &allowed)
                .ok()?;
            let scale = (there.log_scale + back.log_scale).exp();
            for (at, noise) in noise.iter_mut().enumerate() {
                *noise = noise.max((scale * back.values[at] - solution.values[at]).abs());
            }
        }
        Some(noise)
    }
}
