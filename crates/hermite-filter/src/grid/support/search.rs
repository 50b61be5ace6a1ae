//! The search for the support of a belief, and for its curvature, from rough logarithms of its density.
//!
//! A narrow peak shows from afar in the logarithm, as a parabola. Each pass keeps the points near which
//! there may be mass, and lays the next grid over them, sheared to follow any ridge.

use state_space::{ErrorKind, Model, Result};

use crate::grid::geometry::sheared_grid::{ShearedGrid, base_count, fit_budget};
use crate::grid::geometry::vector::{BoundingBox, Matrix, Vector, to_vector};
use crate::grid::model::warped::WarpedModel;
use crate::grid::precision::{NODE_BUDGET, Precision};
use crate::grid::support::scan::{ScanFindings, largest};
use crate::grid::support::support_grid::{RESOLVED, SupportGrid};
use crate::grid::update::integrand::{Integrand, RoughLogs};

/// Speed: a search that has not settled by now is reported as over its budget.
const MAX_PASSES: usize = 60;
/// Speed: a grid that met no mass is refined by this factor, which lays no point on an old one.
const BLIND_REFINEMENT: f64 = 2.3;
/// Speed: a shear is worth a pass if it leaves less than this share of the box.
const SHEAR_GAIN: f64 = 0.85;
/// Margin: the mass must span this share of the fewest points along each axis, or the grid zooms in.
const LEAST_FILL: f64 = 0.55;
/// Speed: a curvature that a finer grid leaves above this share of its value is that of a jump.
const JUMP_PERSISTENCE: f64 = 0.8;
/// Speed: a box grows by this many times its length towards a peak on its edge, and else by this share.
const PEAK_WIDENING: f64 = 3.0;
const TAIL_WIDENING: f64 = 0.5;
/// Speed: a flat density counts as this share of the curvature of a Gaussian that fills its box.
const FLAT_CURVATURE: f64 = 0.7;

impl SupportGrid {
    /// Searches from a first grid. The logarithm of the prior's peak is at least `prior_top`.
    pub(crate) fn search(
        model: &WarpedModel<'_>,
        integrand: &Integrand,
        (mut lattice, mut prior_top): (ShearedGrid, f64),
        precision: &Precision,
        has_jumps: bool,
    ) -> Result<Self> {
        let mut is_over_budget = false;
        let mut unresolved = Vector::repeat(f64::INFINITY);
        for pass in 0.. {
            let points = lattice.points();
            let rough_logs = integrand.rough_logs(model, &points)?;
            prior_top = prior_top.max(largest(&rough_logs.prior));
            if pass == 0 {
                check_defined(model, &rough_logs, prior_top, precision.tolerance)?;
            }
            let (mut frame, mut bounds, mut counts) = (
                Matrix::identity(),
                BoundingBox::empty(),
                to_vector(lattice.counts),
            );
            if let Some((mut support, findings)) =
                Self::read(&lattice, &rough_logs, (integrand, prior_top), precision)
            {
                for axis in 0..lattice.rank {
                    if has_jumps && support.curvature[axis] > JUMP_PERSISTENCE * unresolved[axis] {
                        support.curvature[axis] = support.curvature[axis].min(RESOLVED);
                    }
                }
                match support.next_pass(&findings, &mut unresolved) {
                    Some(next) if !is_over_budget && pass < MAX_PASSES => {
                        (frame, bounds, counts) = next
                    }
                    next => {
                        support.finish(&findings, next.is_some(), precision);
                        if let Some(freedom) = integrand.least_freedom(model) {
                            support.allow_for_poles(&rough_logs, freedom, precision);
                        }
                        return Ok(support);
                    }
                }
            } else if is_over_budget || lattice.rank == 0 || pass >= MAX_PASSES {
                return Err(integrand.explain_zero_mass(model, rough_logs.faults.impossible));
            } else {
                // The support may be a sliver between the points.
                let half = counts.add_scalar(-1.0) / 2.0;
                bounds.include(&half, &half);
                counts *= BLIND_REFINEMENT;
            }
            is_over_budget = fit_budget(&mut counts, lattice.rank, precision.allowed(NODE_BUDGET));
            lattice = lattice.cover(&frame, &bounds, &counts);
        }
        unreachable!("the last pass returns")
    }

    /// The frame, box and counts of a better grid, unless this one will do.
    fn next_pass(
        &self,
        findings: &ScanFindings,
        unresolved: &mut Vector,
    ) -> Option<(Matrix, BoundingBox, Vector)> {
        let (rank, used) = (self.lattice.rank, self.lattice.used());
        let base = Vector::repeat(base_count(rank));
        let mut cropped = self.bounds;
        (cropped.low, cropped.high) = (cropped.low - used, cropped.high + used);
        if let Some((bounds, holds_the_peak)) = self.widen(cropped, findings) {
            let counts = if holds_the_peak {
                base
            } else {
                bounds.extent().sup(&base)
            };
            return Some((Matrix::identity(), bounds, counts));
        }
        let volume = |sides: Vector| sides.iter().take(rank).product::<f64>();
        let (frame, sheared) = shear(&findings.kept, &used);
        if volume(sheared.extent()) < SHEAR_GAIN * volume(cropped.extent()) {
            let slopes = Vector::from_fn(|axis, _| frame.column(axis).amax());
            // A slight shear leaves the curvature as it is, so one pass can mend both.
            let refined = |slope: f64, curvature: f64| match curvature > RESOLVED && slope <= 1.0 {
                true => refinement_for(curvature, 2.0),
                false => slope,
            };
            let counts = sheared
                .extent()
                .component_mul(&slopes.zip_map(&self.curvature, refined));
            return Some((frame, sheared, counts.sup(&base)));
        }
        let extent = cropped.extent();
        let is_small = (0..rank).any(|axis| extent[axis] < LEAST_FILL * base[axis]);
        let mut counts = extent.add_scalar(1.0).sup(&base);
        if !is_small {
            if self.curvature.max() <= RESOLVED {
                return None;
            }
            for axis in (0..rank).filter(|&axis| self.curvature[axis] > RESOLVED) {
                counts[axis] =
                    counts[axis].max(extent[axis] * refinement_for(self.curvature[axis], 4.0));
                unresolved[axis] = self.curvature[axis];
            }
        }
        Some((Matrix::identity(), cropped, counts))
    }

    /// A wider box if mass reaches the grid's edge, and whether the peak itself lies there.
    fn widen(
        &self,
        mut bounds: BoundingBox,
        findings: &ScanFindings,
    ) -> Option<(BoundingBox, bool)> {
        let (mut is_wider, mut holds_the_peak, extent) = (false, false, bounds.extent());
        for axis in 0..self.lattice.rank {
            let last = (self.lattice.counts[axis] - 1) as f64;
            let sides = [
                (
                    findings.significant.low[axis],
                    0.0,
                    &mut bounds.low[axis],
                    -1.0,
                ),
                (
                    findings.significant.high[axis],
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
                            PEAK_WIDENING * last
                        } else {
                            TAIL_WIDENING * extent[axis] + 2.0
                        };
                    (is_wider, holds_the_peak) = (true, holds_the_peak || holds_peak);
                }
            }
        }
        is_wider.then_some((bounds, holds_the_peak))
    }

    fn finish(&mut self, findings: &ScanFindings, is_over_budget: bool, precision: &Precision) {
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
                .max(FLAT_CURVATURE * flat);
        }
        (self.size, self.is_over_budget) = (findings.kept.len(), is_over_budget);
    }
}

/// The unit lower triangle that decorrelates some indices, and their box, a step wider, in its frame.
fn shear(indices: &[Vector], used: &Vector) -> (Matrix, BoundingBox) {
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
    let (mut bounds, radius) = (BoundingBox::empty(), inverse.abs() * used);
    indices
        .iter()
        .for_each(|index| bounds.include(&(inverse * index), &radius));
    (frame, bounds)
}

/// Fails if an observation's formula is undefined on more of the prior than the tolerance.
fn check_defined(
    model: &WarpedModel<'_>,
    rough_logs: &RoughLogs,
    prior_top: f64,
    tolerance: f64,
) -> Result<()> {
    let Some(entry) = rough_logs.faults.undefined else {
        return Ok(());
    };
    let masses = || rough_logs.prior.iter().map(|log| (log - prior_top).exp());
    let undefined: f64 = masses()
        .zip(&rough_logs.whole)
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

/// The factor, up to `most`, by which more points bring a second difference down to 1 / [`RESOLVED`].
fn refinement_for(curvature: f64, most: f64) -> f64 {
    (RESOLVED * curvature).sqrt().min(most)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refining_resolves_a_parabola_unless_it_is_capped() {
        let after = |curvature: f64| curvature / refinement_for(curvature, 4.0).powi(2);
        assert!(after(2.0) < RESOLVED && after(10.0) < RESOLVED);
        assert_eq!(after(1600.0), 100.0);
    }

    #[test]
    fn a_shear_makes_a_diagonal_ridge_narrow() {
        let ridge: Vec<Vector> = (0..40).map(|k| to_vector([k, 2 * k, 0])).collect();
        let (frame, bounds) = shear(&ridge, &Vector::new(1.0, 1.0, 0.0));
        assert!((frame[(1, 0)] - 2.0).abs() < 0.01 && bounds.extent().y < 7.0);
    }
}
