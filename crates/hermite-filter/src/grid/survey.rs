//! Finding where a belief lies and how sharp it is, from cheap logarithms of its density.
//!
//! A narrow peak shows from afar in the logarithm, as a parabola. Each pass keeps the points near which
//! there may be mass, and lays the next lattice over them, sheared to follow any ridge.

use state_space::{ErrorKind, Model, Result};

use super::integrand::{Integrand, Sketch};
use super::precision::{NODE_BUDGET, Precision};
use super::reading::{Findings, largest};
use super::space::{Bounds, Lattice, Matrix, Vector, to_vector};

const MAX_PASSES: usize = 60;
/// A lattice sees a density well once no second difference of its logarithm is above this.
pub(super) const RESOLVED: f64 = 1.5;

/// The fewest points along an axis of a lattice.
pub(super) fn base_count(rank: usize) -> f64 {
    [1.0, 41.0, 25.0, 19.0][rank]
}

/// Scales counts down until their product is within a budget, and says whether they had to be.
pub(super) fn fit_budget(counts: &mut Vector, rank: usize, budget: f64) -> bool {
    let mut is_clipped = false;
    counts.apply(|count| *count = count.clamp(1.0, 2.0 * budget));
    while counts.iter().take(rank).product::<f64>() > budget {
        let largest = counts.rows(0, rank).imax();
        counts[largest] *= 0.9;
        is_clipped = true;
    }
    is_clipped
}

/// An integrand's rough logarithm on a lattice that resolves it.
#[derive(Debug)]
pub(super) struct Survey {
    pub lattice: Lattice,
    /// The largest logarithm.
    pub top: f64,
    /// How far below the top each point is. Infinite where the integrand is zero.
    pub drops: Vec<f64>,
    /// The points that have mass, and their neighbours.
    pub mask: Vec<bool>,
    /// The box of the indices that have mass.
    pub bounds: Bounds,
    /// Along each axis, the inverse variance in steps of a Gaussian that is as hard to integrate.
    pub curvature: Vector,
    /// The logarithm of the most by which a point's share of the peak exceeds its share in the prior.
    pub surprise: f64,
    /// The number of points that have mass.
    pub size: usize,
    pub is_clipped: bool,
}

impl Survey {
    /// `has_jumps` says that refining may never resolve the integrand.
    pub(crate) fn new(
        model: &dyn Model,
        integrand: &Integrand,
        precision: &Precision,
        has_jumps: bool,
    ) -> Result<Self> {
        let mut lattice = integrand.prior.overview.clone();
        let (mut prior_top, mut is_clipped) = (f64::NEG_INFINITY, false);
        let mut unresolved = Vector::repeat(f64::INFINITY);
        for pass in 0.. {
            let points = lattice.points();
            let sketch = integrand.sketch(model, &points)?;
            prior_top = prior_top.max(largest(&sketch.prior));
            if pass == 0 {
                check_defined(model, &sketch, prior_top, precision.tolerance)?;
            }
            let (mut frame, mut bounds, mut counts) = (
                Matrix::identity(),
                Bounds::empty(),
                to_vector(lattice.counts),
            );
            if let Some((mut survey, findings)) =
                Self::read(&lattice, &sketch, prior_top, precision)
            {
                for axis in 0..lattice.rank {
                    if has_jumps && survey.curvature[axis] > 0.8 * unresolved[axis] {
                        survey.curvature[axis] = survey.curvature[axis].min(RESOLVED);
                    }
                }
                match survey.next_pass(&findings, &mut unresolved) {
                    Some(next) if !is_clipped && pass < MAX_PASSES => {
                        (frame, bounds, counts) = next
                    }
                    next => {
                        survey.finish(&findings, next.is_some(), precision);
                        if let Some(freedom) = integrand.least_freedom(model) {
                            survey.allow_for_poles(&sketch, freedom, precision);
                        }
                        return Ok(survey);
                    }
                }
            } else if is_clipped || lattice.rank == 0 || pass >= MAX_PASSES {
                return Err(integrand.explain_void(model, sketch.faults.impossible));
            } else {
                // The support may be a sliver between the points.
                let half = counts.add_scalar(-1.0) / 2.0;
                bounds.include(&half, &half);
                counts *= 2.3;
            }
            is_clipped = fit_budget(&mut counts, lattice.rank, precision.allowed(NODE_BUDGET));
            lattice = lattice.cover(&frame, &bounds, &counts);
        }
        unreachable!("the last pass returns")
    }

    /// The frame, box and counts of a better lattice, unless this one will do.
    fn next_pass(
        &self,
        findings: &Findings,
        unresolved: &mut Vector,
    ) -> Option<(Matrix, Bounds, Vector)> {
        let (rank, used) = (self.lattice.rank, self.lattice.used());
        let base = Vector::repeat(base_count(rank));
        let mut cropped = self.bounds;
        (cropped.low, cropped.high) = (cropped.low - used, cropped.high + used);
        if let Some((bounds, is_chase)) = self.widen(cropped, findings) {
            let counts = if is_chase {
                base
            } else {
                bounds.extent().sup(&base)
            };
            return Some((Matrix::identity(), bounds, counts));
        }
        let volume = |sides: Vector| sides.iter().take(rank).product::<f64>();
        let (frame, sheared) = shear(&findings.kept, &used);
        if volume(sheared.extent()) < 0.85 * volume(cropped.extent()) {
            let slopes = Vector::from_fn(|axis, _| frame.column(axis).amax());
            // A slight shear leaves the curvature as it is, so one pass can mend both.
            let refined = |slope: f64, curvature: f64| match curvature > RESOLVED && slope <= 1.0 {
                true => (1.5 * curvature).sqrt().min(2.0),
                false => slope,
            };
            let counts = sheared
                .extent()
                .component_mul(&slopes.zip_map(&self.curvature, refined));
            return Some((frame, sheared, counts.sup(&base)));
        }
        let extent = cropped.extent();
        let is_small = (0..rank).any(|axis| extent[axis] < 0.55 * base[axis]);
        let mut counts = extent.add_scalar(1.0).sup(&base);
        if !is_small {
            if self.curvature.max() <= RESOLVED {
                return None;
            }
            for axis in (0..rank).filter(|&axis| self.curvature[axis] > RESOLVED) {
                counts[axis] =
                    counts[axis].max(extent[axis] * (1.5 * self.curvature[axis]).sqrt().min(4.0));
                unresolved[axis] = self.curvature[axis];
            }
        }
        Some((Matrix::identity(), cropped, counts))
    }

    /// A wider box if mass reaches the lattice's edge, and whether the peak itself lies there.
    fn widen(&self, mut bounds: Bounds, findings: &Findings) -> Option<(Bounds, bool)> {
        let (mut is_wider, mut is_chase, extent) = (false, false, bounds.extent());
        for axis in 0..self.lattice.rank {
            let last = (self.lattice.counts[axis] - 1) as f64;
            let sides = [
                (findings.weighty.low[axis], 0.0, &mut bounds.low[axis], -1.0),
                (
                    findings.weighty.high[axis],
                    last,
                    &mut bounds.high[axis],
                    1.0,
                ),
            ];
            for (reached, edge, bound, direction) in sides {
                if reached == edge {
                    let holds_peak = findings.peak[axis] == edge;
                    *bound += direction
                        * if holds_peak {
                            3.0 * last
                        } else {
                            0.5 * extent[axis] + 2.0
                        };
                    (is_wider, is_chase) = (true, is_chase || holds_peak);
                }
            }
        }
        is_wider.then_some((bounds, is_chase))
    }

    fn finish(&mut self, findings: &Findings, is_clipped: bool, precision: &Precision) {
        let (counts, strides) = (self.lattice.counts, self.lattice.strides());
        self.mask = vec![false; self.lattice.len()];
        for point in &findings.kept {
            self.mask[(0..3)
                .map(|axis| point[axis] as u32 as usize * strides[axis])
                .sum::<usize>()] = true;
        }
        for axis in 0..self.lattice.rank {
            let before = self.mask.clone();
            for (at, index) in self
                .lattice
                .indices()
                .enumerate()
                .filter(|&(at, _)| before[at])
            {
                self.mask[at - usize::from(index[axis] > 0) * strides[axis]] = true;
                self.mask[at + usize::from(index[axis] + 1 < counts[axis]) * strides[axis]] = true;
            }
            // Even a flat density needs as many nodes as a Gaussian does.
            let flat = (2.0 * precision.reach(0.0) / (self.bounds.extent()[axis] + 2.0)).powi(2);
            self.curvature[axis] = self.curvature[axis]
                .clamp(0.0, 4.0 * RESOLVED)
                .max(0.7 * flat);
        }
        (self.size, self.is_clipped) = (findings.kept.len(), is_clipped);
    }

    /// The spacing of nodes along each axis, in steps, that integrates the belief itself.
    pub(crate) fn spacing(&self, precision: &Precision) -> Vector {
        let unit = 0.9 * precision.quadrature_spacing() / precision.fineness;
        self.curvature.map(|curvature| {
            if curvature > 0.0 {
                unit / curvature.sqrt()
            } else {
                1.0
            }
        })
    }

    /// Whether there may be mass at a fractional index.
    #[inline(always)]
    pub(crate) fn covers(&self, index: &Vector) -> bool {
        let counts = self.lattice.counts;
        // The mask stops at the lattice's edge, where it would have spread one step farther.
        if (0..3).any(|axis| !(-1.0..=f64::from(counts[axis] as i32)).contains(&index[axis])) {
            return false;
        }
        let nearest = |axis: usize| ((index[axis] + 0.5) as u32 as usize).min(counts[axis] - 1);
        self.mask[(nearest(2) * counts[1] + nearest(1)) * counts[0] + nearest(0)]
    }

    /// About how many nodes a spacing gives.
    pub(crate) fn node_count(&self, spacing: &Vector) -> f64 {
        self.size as f64 / spacing.product()
    }
}

/// The unit lower triangle that decorrelates some indices, and their box, a step wider, in its frame.
fn shear(indices: &[Vector], used: &Vector) -> (Matrix, Bounds) {
    let count = indices.len() as f64;
    let mean = indices.iter().sum::<Vector>() / count;
    let scatter: Matrix = indices
        .iter()
        .map(|index| (index - mean) * (index - mean).transpose())
        .sum();
    let mut rest = scatter / count + Matrix::identity() / 4.0;
    let mut frame = Matrix::identity();
    for axis in 0..3 {
        let column = rest.column(axis) / rest[(axis, axis)];
        rest -= column * column.transpose() * rest[(axis, axis)];
        (axis + 1..3).for_each(|later| frame[(later, axis)] = column[later]);
    }
    let inverse = frame.try_inverse().unwrap_or_else(Matrix::identity);
    let (mut bounds, radius) = (Bounds::empty(), inverse.abs() * used);
    indices
        .iter()
        .for_each(|index| bounds.include(&(inverse * index), &radius));
    (frame, bounds)
}

/// Fails if an observation's formula is undefined on more of the prior than the tolerance.
fn check_defined(model: &dyn Model, sketch: &Sketch, prior_top: f64, tolerance: f64) -> Result<()> {
    let Some(entry) = sketch.faults.undefined else {
        return Ok(());
    };
    let masses = || sketch.prior.iter().map(|log| (log - prior_top).exp());
    let undefined: f64 = masses()
        .zip(&sketch.whole)
        .filter(|(_, log)| log.is_nan())
        .map(|(mass, _)| mass)
        .sum();
    let share = undefined / masses().sum::<f64>();
    if share > tolerance {
        return Err(model
            .layout()
            .error_in(entry, ErrorKind::Undefined { share }));
    }
    Ok(())
}
