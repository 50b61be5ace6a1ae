//! Where a belief lies and how sharp it is: the result of the search for its support.

use crate::grid::geometry::sheared_grid::ShearedGrid;
use crate::grid::geometry::vector::{BoundingBox, Vector};
use crate::grid::precision::Precision;

/// Speed: nodes lie a little closer than a Gaussian needs, as a belief is not one and its moments are wanted.
const SPACING_SHARE: f64 = 0.9;

/// Margin: a grid resolves a density once no second difference of its logarithm is above this. A Gaussian
/// then has a point for every 1.2 sds.
pub(crate) const RESOLVED: f64 = 1.5;

/// An integrand's rough logarithm on a grid that resolves it.
#[derive(Debug)]
pub(crate) struct SupportGrid {
    pub lattice: ShearedGrid,
    /// The largest logarithm.
    pub top: f64,
    /// How far below the top each point is, less the credit of a kept mode. Infinite where the integrand is zero.
    pub drops: Vec<f64>,
    /// The points that have mass, and their neighbours.
    pub mask: Vec<bool>,
    /// The box of the indices that have mass.
    pub bounds: BoundingBox,
    /// Along each axis, the inverse variance in steps of a Gaussian that is as hard to integrate.
    pub curvature: Vector,
    /// The logarithm of the most by which a point's share of the peak exceeds its share in the prior.
    pub tail_lift: f64,
    /// The highest point, in the prior's chart, and how many nats the prior lies there below its own peak.
    pub peak: Vector,
    pub prior_drop: f64,
    /// The row's log-likelihood there, and the logarithm of the prior's peak.
    pub peak_likelihood: f64,
    pub prior_top: f64,
    /// The drop of the deepest separate mode that is kept, or 0.
    pub deepest_mode: f64,
    /// Whether a feature of the model may lie between the nodes, as the budget allowed no closer ones.
    pub hides_feature: bool,
    /// The number of points that have mass.
    pub size: usize,
    pub is_over_budget: bool,
}

impl SupportGrid {
    /// The spacing of nodes along each axis, in steps, that integrates the belief itself.
    pub(crate) fn spacing(&self, precision: &Precision) -> Vector {
        let unit = SPACING_SHARE * precision.quadrature_spacing() / precision.fineness;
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
        // The mask stops at the grid's edge, where it would have spread one step farther.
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
