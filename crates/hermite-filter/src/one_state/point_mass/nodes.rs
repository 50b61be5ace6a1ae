//! Placing nodes: evenly, or clustered round the places where an integrand changes quickly.
//!
//! Graded nodes are evenly spaced in u(x) = (x + Σ reach · length · asinh((x − centre) / width)) / spacing, summed
//! over the clusters. That is smooth, so the trapezoid rule in u still converges geometrically, and a
//! feature costs only the logarithm of its narrowness.

use numerics::simd::{lanes, prelude::*};

use super::vectors::{LANES, indices, load, splat, starts, store, zero};
use crate::one_state::axis::Axis;
use crate::one_state::model::features::NarrowFeature;

const MAX_NODES: usize = 4096;
const MIN_NODES: usize = 2 * LANES;
pub(crate) const MAX_CLUSTERS: usize = 6;
/// The reach of a cluster at a kink or a pole. Near its centre, the spacing is then the fraction of the
/// distance that such a point allows.
pub(crate) const KINK_STRENGTH: f64 = 2.3;
/// The first guess is within a seventh of a node's distance from its cluster, so these reach rounding.
const NEWTON_STEPS: usize = 5;

/// A place round which nodes cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct NodeCluster {
    pub centre: f64,
    pub width: f64,
    /// How many lengths from its centre it doubles the density of the nodes.
    pub strength: f64,
}

/// How nodes are to be spaced.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Grading {
    /// The spacing far from any cluster.
    pub spacing: f64,
    /// The distance over which the integrand changes there.
    pub length: f64,
    clusters: [NodeCluster; MAX_CLUSTERS],
    count: usize,
}

impl Grading {
    #[inline]
    pub(crate) fn clusters(&self) -> &[NodeCluster] {
        &self.clusters[..self.count]
    }

    /// Adds a cluster, or narrows one that is there already. `None` if there are too many.
    #[inline]
    pub(crate) fn add(&mut self, cluster: NodeCluster) -> Option<()> {
        let width = cluster.width.max(1e3 * f64::EPSILON * cluster.centre.abs());
        let cluster = NodeCluster { width, ..cluster };
        let is_same =
            |old: &&mut NodeCluster| (old.centre - cluster.centre).abs() < old.width.max(width);
        match self.clusters[..self.count].iter_mut().find(is_same) {
            Some(old) if old.width <= width => {}
            Some(old) => {
                *old = NodeCluster {
                    strength: old.strength.max(cluster.strength),
                    ..cluster
                }
            }
            None => {
                *self.clusters.get_mut(self.count)? = cluster;
                self.count += 1;
            }
        }
        Some(())
    }

    /// The spacing at a coordinate.
    fn spacing_at(&self, coordinate: f64) -> f64 {
        let boost = |cluster: &NodeCluster| {
            cluster.strength * self.length / cluster.width.hypot(coordinate - cluster.centre)
        };
        self.spacing / (1.0 + self.clusters().iter().map(boost).sum::<f64>())
    }

    /// Brings the nodes of a window of some `width` as close as `features` need: by a cluster where one is
    /// short, and everywhere else if not.
    pub(crate) fn resolve(&mut self, features: &[NarrowFeature], width: f64) {
        let mut sorted = features.to_vec();
        sorted.sort_by(|a, b| a.low.total_cmp(&b.low));
        sorted.dedup_by(|later, kept| {
            let is_beside =
                later.low - kept.high < (later.high - later.low).max(kept.high - kept.low);
            if is_beside {
                (kept.high, kept.length) =
                    (kept.high.max(later.high), kept.length.min(later.length));
            }
            is_beside
        });
        for NarrowFeature { low, high, length } in sorted {
            let (radius, widest) = (
                0.5 * (high - low),
                self.spacing_at(low).max(self.spacing_at(high)),
            );
            if widest <= length {
                continue;
            }
            // At a distance of its width, a cluster has 1/√2 of its peak. A rounder strength is reused more often.
            let strength = (1.5 * radius * self.spacing / (length * self.length))
                .log2()
                .ceil()
                .exp2();
            if 12.0 * radius < width && self.count < MAX_CLUSTERS {
                self.clusters[self.count] = NodeCluster {
                    centre: low + radius,
                    width: radius,
                    strength: strength.max(KINK_STRENGTH),
                };
                self.count += 1;
            } else {
                self.spacing *= length / widest;
            }
        }
    }

    /// Whether nodes placed with this grading will do for `wanted`, without much waste.
    #[inline]
    fn serves(&self, wanted: &Self) -> bool {
        (0.88 * wanted.spacing..=wanted.spacing).contains(&self.spacing)
            && (0.98 * wanted.length..1.06 * wanted.length).contains(&self.length)
            && self.clusters() == wanted.clusters()
    }

    /// u and its derivative.
    #[inline(always)]
    fn rank<S: Simd>(&self, simd: S, x: S::f64s) -> (S::f64s, S::f64s) {
        let (mut rank, mut density) = (x - self.clusters[0].centre, splat(simd, 1.0));
        for cluster in self.clusters() {
            let (strength, inverse) = (cluster.strength * self.length, cluster.width.recip());
            let offset = (x - cluster.centre) * inverse;
            let root = offset.mul_add(offset, 1.0).sqrt();
            let asinh = lanes::ln::<S>(offset.abs() + root).copysign(offset);
            rank = asinh.mul_add(strength, rank);
            density += splat(simd, strength * inverse) / root;
        }
        let inverse = self.spacing.recip();
        (rank * inverse, density * inverse)
    }
}

/// Ascending coordinates, each with the width that it stands for. Their number is a multiple of
/// [`LANES`].
#[derive(Clone, Debug, Default)]
pub(crate) struct Nodes {
    pub axis: Axis,
    /// As in the [`Grading`].
    pub spacing: f64,
    pub length: f64,
    pub coordinates: Vec<f64>,
    pub widths: Vec<f64>,
    /// The states, where they are not the coordinates.
    mapped: Vec<f64>,
}

impl Nodes {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.coordinates.len()
    }

    #[inline]
    pub(crate) fn states(&self) -> &[f64] {
        match self.axis {
            Axis::Linear => &self.coordinates,
            Axis::Log | Axis::Logit => &self.mapped,
        }
    }

    /// Whether the nodes are as close as a feature needs.
    pub(crate) fn resolves(&self, feature: &NarrowFeature) -> bool {
        let [first, last] = [feature.low, feature.high]
            .map(|end| self.coordinates.partition_point(|&node| node < end));
        let near = &self.coordinates[first.max(1) - 1..=last.min(self.len() - 1)];
        near.windows(2)
            .all(|pair| pair[1] - pair[0] <= 1.5 * feature.length)
    }

    /// Copies all but the states, into the memory that is there.
    #[inline]
    pub(crate) fn copy_from(&mut self, other: &Self) {
        (self.axis, self.spacing, self.length) = (other.axis, other.spacing, other.length);
        self.coordinates.clone_from(&other.coordinates);
        self.widths.clone_from(&other.widths);
    }

    /// Each node is a floating-point number exactly, so they stay even at a level far from zero.
    #[inline]
    fn place_evenly(&mut self, low: f64, high: f64, spacing: f64) -> Option<()> {
        let wanted = ((high - low) / spacing + 1.0).max(MIN_NODES as f64);
        let exponent = f64::from_bits(low.abs().max(high.abs()).to_bits() & (0x7ff << 52));
        let ulp = 2.0 * f64::EPSILON * exponent;
        let len =
            (wanted <= MAX_NODES as f64).then(|| (wanted as usize + 1).next_multiple_of(LANES))?;
        self.spacing = ((high - low) / ((len - 1) as f64 * ulp)) as i64 as f64 * ulp;
        let start = (low / ulp) as i64 as f64 * ulp;
        write_evenly(start, self.spacing, len, &mut self.coordinates);
        self.widths.clear();
        self.widths.resize(len, self.spacing);
        (self.spacing > 4.0 * ulp).then_some(())
    }
}

#[inline]
pub(crate) fn write_evenly(start: f64, spacing: f64, len: usize, out: &mut Vec<f64>) {
    out.clear();
    out.extend((0..len as i32).map(|index| start + spacing * f64::from(index)));
}

/// Places nodes. It keeps the last graded ones, since finding them costs more than using them.
#[derive(Clone, Debug, Default)]
pub(crate) struct NodeBuilder {
    grading: Grading,
    coordinates: Vec<f64>,
    widths: Vec<f64>,
    /// Coordinates between which u is nearly straight, and u at each.
    brackets: Vec<f64>,
    ranks: Vec<f64>,
}

impl NodeBuilder {
    /// Places `nodes` from `low` to `high` at least. `None` if there would be too many.
    #[inline]
    pub(crate) fn place(
        &mut self,
        nodes: &mut Nodes,
        axis: Axis,
        (low, high): (f64, f64),
        grading: &Grading,
    ) -> Option<()> {
        if grading.count == 0 {
            nodes.place_evenly(low, high, grading.spacing)?;
        } else {
            let is_known = self.grading.serves(grading);
            if !is_known || self.copy_to(nodes, low, high).is_none() {
                let margin = if is_known { 0.3 * (high - low) } else { 0.0 };
                if !is_known {
                    self.grading = *grading;
                }
                self.grade(low - margin, high + margin)?;
                self.copy_to(nodes, low, high)?;
            }
            nodes.spacing = self.grading.spacing;
        }
        (nodes.axis, nodes.length) = (axis, grading.length);
        if axis != Axis::Linear {
            nodes.mapped.clone_from(&nodes.coordinates);
            axis.to_states(&mut nodes.mapped);
        }
        let ends = [nodes.coordinates[0], nodes.coordinates[nodes.len() - 1]];
        (nodes.len() <= MAX_NODES && ends.map(|end| axis.limit(end)) == ends).then_some(())
    }

    #[inline]
    fn copy_to(&self, nodes: &mut Nodes, low: f64, high: f64) -> Option<()> {
        let first = self.coordinates.partition_point(|&x| x <= low);
        let end = self.coordinates.partition_point(|&x| x < high) + 1;
        let needed = end.checked_sub(first.checked_sub(1)?)?;
        let len = needed.next_multiple_of(LANES).max(MIN_NODES);
        let start = (first - 1).checked_sub((len - needed) / 2)?;
        let coordinates = self.coordinates.get(start..start + len)?;
        coordinates.clone_into(&mut nodes.coordinates);
        self.widths[start..start + len].clone_into(&mut nodes.widths);
        Some(())
    }

    /// Finds the coordinates at which u is whole, with half a vector to spare beyond either end.
    fn grade(&mut self, low: f64, high: f64) -> Option<()> {
        self.coordinates.clear();
        self.set_brackets(low, high);
        numerics::dispatch!(simd => {
            for start in starts(simd, self.brackets.len()) {
                let (rank, _) = self.grading.rank(simd, load(simd, &self.brackets, start));
                store(simd, rank, &mut self.ranks, start);
            }
        });
        let rank_of = |x: f64| self.ranks[self.brackets.partition_point(|&bracket| bracket < x)];
        let spare = (LANES / 2) as f64;
        let first = rank_of(low).floor() - spare;
        let count = rank_of(high).ceil() + spare + 1.0 - first;
        let len =
            (count <= (2 * MAX_NODES) as f64).then(|| (count as usize).next_multiple_of(LANES))?;
        let mut bracket = 1;
        self.coordinates.extend((0..len).map(|node| {
            let rank = first + node as f64;
            while self.ranks[bracket] < rank && bracket + 1 < self.ranks.len() {
                bracket += 1;
            }
            let share =
                (rank - self.ranks[bracket - 1]) / (self.ranks[bracket] - self.ranks[bracket - 1]);
            self.brackets[bracket - 1]
                + share * (self.brackets[bracket] - self.brackets[bracket - 1])
        }));
        zero(&mut self.widths, len);
        numerics::dispatch!(simd => self.refine(simd, first));
        if !self.coordinates.is_sorted_by(|a, b| a < b) {
            self.coordinates.clear();
        }
        Some(())
    }

    fn set_brackets(&mut self, low: f64, high: f64) {
        let beyond = (2 * LANES) as f64 * self.grading.spacing;
        let (bottom, top) = (low - beyond, high + beyond);
        self.brackets.clear();
        self.brackets.extend([bottom, low, high, top]);
        for &NodeCluster { centre, width, .. } in self.grading.clusters() {
            let furthest = (centre - bottom).max(top - centre);
            let distances = std::iter::successors(Some(width), |distance| Some(3.0 * distance));
            let distances = distances
                .take(64)
                .take_while(|&distance| distance < furthest);
            let brackets = distances.flat_map(|distance| [centre - distance, centre + distance]);
            self.brackets
                .extend(brackets.filter(|bracket| (bottom..top).contains(bracket)));
        }
        self.brackets.sort_unstable_by(f64::total_cmp);
        let len = self.brackets.len().next_multiple_of(LANES);
        self.brackets.resize(len, top);
        zero(&mut self.ranks, len);
    }

    #[inline(always)]
    fn refine<S: Simd>(&mut self, simd: S, first: f64) {
        for _ in 0..NEWTON_STEPS {
            for start in starts(simd, self.coordinates.len()) {
                let x = load(simd, &self.coordinates, start);
                let (rank, density) = self.grading.rank(simd, x);
                let (wanted, width) = (indices(simd) + (first + start as f64), density.recip());
                let moved = (wanted - rank).mul_add(width, x);
                store(simd, moved, &mut self.coordinates, start);
                store(simd, width, &mut self.widths, start);
            }
        }
    }
}
