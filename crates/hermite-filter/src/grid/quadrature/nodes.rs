//! Quadrature nodes for a belief: the trapezoid rule, with Gauss–Legendre panels on lines that meet a kink.

use numerics::find_root;
use state_space::{ErrorKind, Result};

use crate::grid::geometry::panel::{PANEL, PANEL_LENGTH};
use crate::grid::geometry::vector::{BoundingBox, Matrix, Vector};
use crate::grid::model::warped::WarpedModel;
use crate::grid::precision::Precision;
use crate::grid::support::kinks::{KinkSurface, Switches, crosses};
use crate::grid::support::support_grid::SupportGrid;
use crate::grid::update::integrand::Integrand;

/// Margin: where the first node lies in its spacing. Nodes placed evenly about the mean would give both
/// filters of the pair the same mean, and so hide the rule's error.
const NODE_OFFSET: f64 = 0.3;
/// Margin: the fine filter's panels are uneven by this share, so that none is one of the coarse filter's.
const PANEL_SKEW: f64 = 0.1;
/// Speed: towards a singular edge, so many panels shrink by this factor each, down to rounding.
const GRADED_PANELS: i32 = 18;
const GRADING: f64 = 0.2;

/// Nested lines through a support grid: index = frame · coordinates.
pub(crate) struct NestedMesh<'a> {
    pub support: &'a SupportGrid,
    pub switches: Switches<'a>,
    /// Their normals are in the mesh's coordinates.
    pub kinks: Vec<KinkSurface>,
    pub frame: Matrix,
    pub bounds: BoundingBox,
    pub spacing: Vector,
    /// The axes, outermost first.
    pub nesting: [usize; 3],
    /// Whether it is the fine filter's.
    pub is_fine: bool,
}

/// Points of a chart, and the volume that each stands for.
#[derive(Default)]
pub(crate) struct CubatureRule {
    pub points: Vec<Vector>,
    pub volumes: Vec<f64>,
}

impl NestedMesh<'_> {
    /// A point on each innermost line, with the area that it stands for. The axes outside `level` keep
    /// their coordinates in `at`.
    pub(crate) fn lines(&mut self, level: usize, at: Vector) -> Vec<(Vector, f64)> {
        let (mut lines, nesting) = (vec![(at, 1.0)], self.nesting);
        for &axis in &nesting[level..2] {
            for (mut at, area) in std::mem::take(&mut lines) {
                for (position, length) in self.line(axis, at) {
                    at[axis] = position;
                    lines.push((at, area * length));
                }
            }
        }
        lines
    }

    /// Adds the nodes of those lines.
    pub(crate) fn lay(&mut self, level: usize, at: Vector, rule: &mut CubatureRule) {
        let axis = self.nesting[2];
        let direction = self.frame.column(axis).into_owned();
        for (mut at, area) in self.lines(level, at) {
            at[axis] = 0.0;
            let start = self.frame * at;
            for (position, length) in self.line(axis, at) {
                self.add(&(start + direction * position), area * length, rule);
            }
        }
    }

    /// Adds a node at a fractional index of the support grid, unless that found no mass near it.
    #[inline(always)]
    pub(crate) fn add(&self, index: &Vector, volume: f64, rule: &mut CubatureRule) {
        if self.support.covers(index) {
            rule.points.push(self.support.lattice.point(index));
            rule.volumes.push(volume);
        }
    }

    /// Positions along one axis, with their lengths.
    fn line(&mut self, axis: usize, at: Vector) -> Vec<(f64, f64)> {
        if axis >= self.support.lattice.rank {
            return vec![(0.0, 1.0)];
        }
        let (low, high, spacing) = (
            self.bounds.low[axis],
            self.bounds.high[axis],
            self.spacing[axis],
        );
        let mut ends = self.breaks(axis, at);
        if ends.is_empty() {
            let count = ((high - low) / spacing - NODE_OFFSET).ceil() as u32;
            let node = |k: u32| (low + (f64::from(k) + NODE_OFFSET) * spacing, spacing);
            return (0..count).map(node).collect();
        }
        ends.extend([low, high]);
        ends.sort_by(f64::total_cmp);
        let mut line = Vec::new();
        for piece in ends.windows(2).filter(|piece| piece[1] > piece[0]) {
            // Between two kinks both filters could round to the same panels, and so share their error.
            let length = piece[1] - piece[0];
            let panels = (length / (PANEL_LENGTH * spacing)).ceil()
                + f64::from(self.is_fine && length > spacing);
            let skew = if self.is_fine { PANEL_SKEW } else { 0.0 };
            let edge = |k: usize| {
                let share = k as f64 / panels;
                piece[0] + length * share * (1.0 + skew * (1.0 - share))
            };
            (0..panels as usize).for_each(|k| line.extend(PANEL.on(edge(k), edge(k + 1))));
        }
        line
    }

    /// Where the kinks that belong to an axis cross the line through `at`.
    pub(crate) fn breaks(&mut self, axis: usize, mut at: Vector) -> Vec<f64> {
        let mut breaks = Vec::new();
        let kinks: Vec<&KinkSurface> = self
            .kinks
            .iter()
            .filter(|kink| kink.axis(&self.nesting) == axis)
            .collect();
        if kinks.is_empty() {
            return breaks;
        }
        let (low, high) = (self.bounds.low[axis], self.bounds.high[axis]);
        let count = (high - low).ceil() as usize + 1;
        let position = |k: usize| low + (high - low) * k as f64 / (count - 1) as f64;
        let mut point = |position: f64| {
            at[axis] = position;
            self.support.lattice.point(&(self.frame * at))
        };
        let points: Vec<Vector> = (0..count).map(|k| point(position(k))).collect();
        let values = self.switches.evaluate(&points);
        for kink in kinks {
            let values = &values[kink.switch * count..][..count];
            for k in (1..count).filter(|&k| crosses(values[k - 1], values[k])) {
                let switch = |position| self.switches.evaluate(&[point(position)])[kink.switch];
                let root =
                    find_root(switch, position(k - 1), position(k), 1e-13).unwrap_or(position(k));
                breaks.push(root);
                if kink.is_singular {
                    let first =
                        PANEL_LENGTH * self.spacing[axis] * (values[k] - values[k - 1]).signum();
                    let graded = (0..GRADED_PANELS).map(|k| root + first * GRADING.powi(k));
                    breaks.extend(graded.filter(|position| (low..high).contains(position)));
                }
            }
        }
        breaks
    }
}

/// Weighted points that integrate smooth functions against a belief.
#[derive(Clone, Debug)]
pub(crate) struct QuadratureNodes {
    pub points: Vec<Vector>,
    /// They sum to one. Some far in the tails may be negative.
    pub weights: Vec<f64>,
    /// The prior's density at each point.
    pub prior: Vec<f64>,
    /// The logarithm of the integrand's integral.
    pub ln_mass: f64,
    /// The spacing along each axis, in steps of the support grid.
    pub spacing: Vector,
    pub kink_count: usize,
    pub is_over_budget: bool,
}

impl CubatureRule {
    /// The integrand over exp(top) times the volume, and the prior's density, at the points that matter.
    pub(crate) fn weigh(
        &mut self,
        model: &WarpedModel<'_>,
        integrand: &Integrand,
        support: &SupportGrid,
        precision: &Precision,
    ) -> Result<(Vec<f64>, Vec<f64>)> {
        let rough_logs = integrand.rough_logs(model, &self.points)?;
        let (top, depth) = (support.top, precision.depth + support.deepest_mode);
        let (mut logs, mut kept) = (rough_logs.likelihood, 0);
        for (at, log) in rough_logs.whole.iter().enumerate() {
            (self.points[kept], self.volumes[kept]) = (self.points[at], self.volumes[at]);
            logs[kept] = logs[at] - top;
            kept += usize::from(top - log <= depth);
        }
        self.points.truncate(kept);
        self.volumes.truncate(kept);
        logs.truncate(kept);
        let (mut weights, prior) = integrand.evaluate(model, &self.points, logs)?;
        weights
            .iter_mut()
            .zip(&self.volumes)
            .for_each(|(weight, volume)| *weight *= volume);
        Ok((weights, prior))
    }
}

impl QuadratureNodes {
    pub(crate) fn new(
        model: &WarpedModel<'_>,
        integrand: &Integrand,
        mut mesh: NestedMesh<'_>,
        is_over_budget: bool,
        precision: &Precision,
    ) -> Result<Self> {
        let (mut rule, support) = (CubatureRule::default(), mesh.support);
        let centre = mesh.bounds.centre();
        let expected = 1.5 * support.node_count(&mesh.spacing);
        rule.points.reserve(expected as usize);
        rule.volumes.reserve(expected as usize);
        mesh.lay(0, centre, &mut rule);
        let (mut weights, prior) = rule.weigh(model, integrand, support, precision)?;
        let mass: f64 = weights.iter().sum();
        if !(mass > 0.0 && mass.is_finite()) {
            return Err(ErrorKind::NoConvergence {
                procedure: "the quadrature of the belief",
            }
            .into());
        }
        weights.iter_mut().for_each(|weight| *weight /= mass);
        let ln_volume: f64 = support
            .lattice
            .steps
            .diagonal()
            .iter()
            .map(|step| step.ln())
            .sum();
        Ok(Self {
            points: rule.points,
            weights,
            prior,
            ln_mass: support.top + mass.ln() + ln_volume,
            spacing: mesh.spacing,
            kink_count: mesh.kinks.len(),
            is_over_budget,
        })
    }
}
