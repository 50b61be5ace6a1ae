//! The default online stage: one Taylor step from an anchor that is made on first use.

use std::sync::Arc;

use pfaffian_ode::{CompiledSystem, TaylorStepper};
use state_space::ErrorKind;

use super::carrier::Carrier;
use super::gauge::Gauge;
use super::lattice::{Extent, Lattice, Status};
use crate::integrand::{Integrand, Moments, Query};
use crate::offline::Derivation;

/// How much too large a cell may prove to be, and still keep the anchor that was made for it.
const SLACK: f64 = 1.5;
/// How many cells, each half of the last, a row tries before it falls back.
const ATTEMPTS: usize = 8;
/// The size of the series' last terms, as a share of the filter's tolerance.
const TRUNCATION: f64 = 1e-2;
/// When the anchors and cells take this much memory, they are dropped and made again as needed.
const MAX_BYTES: usize = 256 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Anchors {
    carrier: Carrier,
    tolerance: f64,
    lattice: Lattice,
    /// The [`Record`] of each anchor, one after another.
    store: Vec<f64>,
    stepper: TaylorStepper,
    point: Vec<f64>,
    scratch: Vec<f64>,
}

/// What is kept of an anchor. The solution there is `exp(log_scale) · start`.
struct Record<'a> {
    log_scale: f64,
    centre: &'a [f64],
    start: &'a [f64],
    /// The integrals of the magnitudes.
    sizes: &'a [f64],
    /// What rounding does to the solution on its way across the cell.
    noise: &'a [f64],
    /// How fast the solution changes along each axis.
    rates: &'a [f64],
}

impl<'a> Record<'a> {
    #[inline]
    fn length(system: &CompiledSystem) -> usize {
        1 + 2 * system.dimension() + 3 * system.rank()
    }

    #[inline]
    fn new(store: &'a [f64], anchor: u32, system: &CompiledSystem) -> Self {
        let (length, rank) = (Self::length(system), system.rank());
        let record = &store[anchor as usize * length..][..length];
        let (centre, rest) = record[1..].split_at(system.dimension());
        let (start, rest) = rest.split_at(rank);
        let (sizes, rest) = rest.split_at(rank);
        let (noise, rates) = rest.split_at(rank);
        Self {
            log_scale: record[0],
            centre,
            start,
            sizes,
            noise,
            rates,
        }
    }
}

enum Attempt {
    Answered(Moments),
    TryCloser,
    /// Even the anchor's own digits are too few, so no shorter step would help.
    Hopeless,
}

impl Anchors {
    pub(crate) fn new(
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

    /// The answer, if an anchor gives it within the tolerance. Adds the anchors that were integrated to `made`.
    pub(crate) fn carry(&mut self, query: &Query<'_>, made: &mut usize) -> Option<Moments> {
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
                cell = self.examine(cell, made);
            }
            if let Status::Anchored(anchor) = self.lattice.cells[cell].status {
                match self.attempt(anchor, query) {
                    Attempt::Answered(moments) => return Some(moments),
                    Attempt::Hopeless => return None,
                    Attempt::TryCloser => {}
                }
            }
            cell = self.lattice.half(cell, &self.point);
        }
        None
    }

    #[inline]
    fn attempt(&mut self, anchor: u32, query: &Query<'_>) -> Attempt {
        let Record {
            log_scale,
            centre,
            start,
            sizes,
            noise,
            ..
        } = Record::new(&self.store, anchor, &self.carrier.system);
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
                log_scale + step.log_scale,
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
            log_scale,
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
    fn examine(&mut self, mut cell: usize, made: &mut usize) -> usize {
        loop {
            let extent = self.lattice.extent(cell, &self.point);
            let (status, axis) = self.judge(&extent, made);
            self.lattice.decide(cell, axis, extent.centre[axis], status);
            if !status.is_coarse() {
                return cell;
            }
            cell = self.lattice.half(cell, &self.point);
        }
    }

    /// A cell's status, and the axis along which to halve it.
    fn judge(&mut self, extent: &Extent, made: &mut usize) -> (Status, usize) {
        let system = Arc::clone(&self.carrier.system);
        let gauge = Gauge::new(&system, extent);
        let rates = extent
            .enclosing_anchor
            .map(|anchor| self.record(anchor).rates);
        let (size, axis) = gauge.size(rates);
        if size > 1.0 {
            let status = if gauge.may_be_halved(axis) {
                Status::Coarse
            } else {
                Status::Barren
            };
            return (status, axis);
        }
        *made += 1;
        let Some(solution) = self.carrier.solve(&extent.centre) else {
            return (Status::Barren, axis);
        };
        let rates = gauge.rates(&mut self.stepper, &solution);
        let (size, axis) = gauge.size(Some(&rates));
        let noise = (size <= SLACK)
            .then(|| gauge.carried_noise(&mut self.stepper, &solution))
            .flatten();
        let number = (self.store.len() / Record::length(&self.carrier.system)) as u32;
        let status = match noise {
            Some(_) => Status::Anchored(number),
            None if gauge.is_stiff() && gauge.may_be_halved(axis) => Status::Surveyed(number),
            None => return (Status::Barren, axis),
        };
        let noise = noise.as_ref().unwrap_or(&solution.noise);
        self.store.push(solution.log_mass);
        for part in [
            &extent.centre,
            &solution.values,
            &solution.sizes,
            noise,
            &rates,
        ] {
            self.store.extend(part);
        }
        (status, axis)
    }

    fn record(&self, anchor: u32) -> Record<'_> {
        Record::new(&self.store, anchor, &self.carrier.system)
    }
}
