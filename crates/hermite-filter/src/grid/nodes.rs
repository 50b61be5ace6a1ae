//! Quadrature nodes for a belief: the trapezoid rule, with Gauss–Legendre panels on lines that meet a kink.

use std::sync::LazyLock;

use numerics::{GaussLegendre, find_root};
use state_space::{ErrorKind, Model, Result};

use super::integrand::Integrand;
use super::kinks::{Kink, Switches, crosses};
use super::precision::Precision;
use super::space::{Bounds, Matrix, Vector};
use super::survey::Survey;

/// The rule on each panel.
pub(super) static PANEL: LazyLock<GaussLegendre> =
    LazyLock::new(|| GaussLegendre::new(16).expect("sixteen points are within the limit"));
/// A panel of this many spacings is as accurate as the trapezoid rule.
const PANEL_LENGTH: f64 = 7.0;

/// Nested lines through a survey's lattice: index = frame · coordinates.
pub(super) struct Mesh<'a> {
    pub survey: &'a Survey,
    pub switches: Switches<'a>,
    /// Their normals are in the mesh's coordinates.
    pub kinks: Vec<Kink>,
    pub frame: Matrix,
    pub bounds: Bounds,
    pub spacing: Vector,
    /// The axes, outermost first.
    pub nesting: [usize; 3],
}

/// Points of a chart, and the volume that each stands for.
#[derive(Default)]
pub(super) struct Rule {
    pub points: Vec<Vector>,
    pub volumes: Vec<f64>,
}

impl Mesh<'_> {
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
    pub(crate) fn lay(&mut self, level: usize, at: Vector, rule: &mut Rule) {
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

    /// Adds a node at a fractional index of the survey, unless that found no mass near it.
    #[inline(always)]
    pub(crate) fn add(&self, index: &Vector, volume: f64, rule: &mut Rule) {
        if self.survey.covers(index) {
            rule.points.push(self.survey.lattice.point(index));
            rule.volumes.push(volume);
        }
    }

    /// Positions along one axis, with their lengths.
    fn line(&mut self, axis: usize, at: Vector) -> Vec<(f64, f64)> {
        if axis >= self.survey.lattice.rank {
            return vec![(0.0, 1.0)];
        }
        let (low, high, spacing) = (
            self.bounds.low[axis],
            self.bounds.high[axis],
            self.spacing[axis],
        );
        let mut ends = self.breaks(axis, at);
        if ends.is_empty() {
            // Nodes placed evenly about the mean would hide the rule's error from the other twin.
            let count = ((high - low) / spacing - 0.3).ceil() as u32;
            let node = |k: u32| (low + (f64::from(k) + 0.3) * spacing, spacing);
            return (0..count).map(node).collect();
        }
        ends.extend([low, high]);
        ends.sort_by(f64::total_cmp);
        let mut line = Vec::new();
        for piece in ends.windows(2).filter(|piece| piece[1] > piece[0]) {
            let panels = ((piece[1] - piece[0]) / (PANEL_LENGTH * spacing)).ceil();
            let edge = |k: usize| piece[0] + (piece[1] - piece[0]) * k as f64 / panels;
            (0..panels as usize).for_each(|k| line.extend(PANEL.on(edge(k), edge(k + 1))));
        }
        line
    }

    /// Where the kinks that belong to an axis cross the line through `at`.
    pub(crate) fn breaks(&mut self, axis: usize, mut at: Vector) -> Vec<f64> {
        let mut breaks = Vec::new();
        let kinks: Vec<&Kink> = self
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
            self.survey.lattice.point(&(self.frame * at))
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
                    let graded = (0..18).map(|k| root + first * 0.2_f64.powi(k));
                    breaks.extend(graded.filter(|position| (low..high).contains(position)));
                }
            }
        }
        breaks
    }
}

/// Weighted points that integrate smooth functions against a belief.
#[derive(Clone, Debug)]
pub(super) struct Nodes {
    pub points: Vec<Vector>,
    /// They sum to one. Some far in the tails may be negative.
    pub weights: Vec<f64>,
    /// The prior's density at each point.
    pub prior: Vec<f64>,
    /// The logarithm of the integrand's integral.
    pub ln_mass: f64,
    /// The spacing along each axis, in steps of the survey.
    pub spacing: Vector,
    pub kink_count: usize,
    pub is_clipped: bool,
}

impl Rule {
    /// The integrand over exp(top) times the volume, and the prior's density, at the points that matter.
    pub(crate) fn weigh(
        &mut self,
        model: &dyn Model,
        integrand: &Integrand,
        top: f64,
        precision: &Precision,
    ) -> Result<(Vec<f64>, Vec<f64>)> {
        let sketch = integrand.sketch(model, &self.points)?;
        let (mut logs, mut kept) = (sketch.likelihood, 0);
        for (at, log) in sketch.whole.iter().enumerate() {
            (self.points[kept], self.volumes[kept]) = (self.points[at], self.volumes[at]);
            logs[kept] = logs[at] - top;
            kept += usize::from(top - log <= precision.depth);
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

impl Nodes {
    pub(crate) fn new(
        model: &dyn Model,
        integrand: &Integrand,
        mut mesh: Mesh<'_>,
        is_clipped: bool,
        precision: &Precision,
    ) -> Result<Self> {
        let (mut rule, survey) = (Rule::default(), mesh.survey);
        let centre = mesh.bounds.centre();
        let expected = 1.5 * survey.node_count(&mesh.spacing);
        rule.points.reserve(expected as usize);
        rule.volumes.reserve(expected as usize);
        mesh.lay(0, centre, &mut rule);
        let (mut weights, prior) = rule.weigh(model, integrand, survey.top, precision)?;
        let mass: f64 = weights.iter().sum();
        if !(mass > 0.0 && mass.is_finite()) {
            return Err(ErrorKind::NoConvergence {
                procedure: "the quadrature of the belief",
            }
            .into());
        }
        weights.iter_mut().for_each(|weight| *weight /= mass);
        let ln_volume: f64 = survey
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
            ln_mass: survey.top + mass.ln() + ln_volume,
            spacing: mesh.spacing,
            kink_count: mesh.kinks.len(),
            is_clipped,
        })
    }
}
