//! One filter's belief at one row: its integrand, its support, and the moments from nodes laid there.

use std::borrow::Cow;

use state_space::{ErrorKind, Result};

use crate::control::RowEvidence;
use crate::grid::geometry::chart::Chart;
use crate::grid::geometry::panel::{PANEL, PANEL_LENGTH};
use crate::grid::geometry::vector::{BoundingBox, Matrix, Vector, to_vector};
use crate::grid::model::row::SharedRow;
use crate::grid::model::step::TransitionStep;
use crate::grid::model::warp::Warp;
use crate::grid::model::warped::WarpedModel;
use crate::grid::precision::{NODE_BUDGET, Precision};
use crate::grid::quadrature::nodes::{NestedMesh, QuadratureNodes};
use crate::grid::quadrature::pushforward::{Pushforward, SupportedBelief};
use crate::grid::support::kinks::{KinkSurface, NESTINGS, Switches, nesting};
use crate::grid::support::support_grid::SupportGrid;
use crate::grid::update::integrand::Integrand;

/// Speed: nodes are used again if they are at most this much farther apart than is asked.
const REUSE_SLACK: f64 = 1.02;
/// Speed: the cost of passing over a place without mass, in nodes.
const EMPTY_NODE_COST: f64 = 1.0 / 30.0;
/// Margin: a rotated mesh is closer by this factor, as curvature was measured only along the grid's axes.
const ROTATED_SPACING: f64 = 0.8;

/// An integrand that has its support found, so that nodes can be laid on it at any spacing.
#[derive(Debug)]
pub(crate) struct GridPosterior {
    pub integrand: Integrand,
    pub support: SupportGrid,
    pub kinks: Vec<KinkSurface>,
    pub precision: Precision,
    /// The nodes that gave the summary, which the next step reuses if they are close enough.
    nodes: Option<QuadratureNodes>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct PosteriorMoments {
    pub mean: Vector,
    pub covariance: Matrix,
    /// Apart from the covariance, whose entries can leave the range of `f64`.
    pub sd: Vector,
    pub ln_mass: f64,
    /// As [`GridPosterior::rounding`] gives it.
    pub rounding: f64,
    pub is_over_budget: bool,
}

impl GridPosterior {
    pub(crate) fn supported(&self) -> SupportedBelief<'_> {
        SupportedBelief {
            support: &self.support,
            chart: &self.integrand.prior.chart,
            kinks: &self.kinks,
            precision: &self.precision,
        }
    }

    pub(crate) fn new(
        model: &WarpedModel<'_>,
        integrand: Integrand,
        precision: &Precision,
    ) -> Result<Self> {
        let next = integrand
            .future
            .last()
            .and_then(|term| term.step.row())
            .cloned();
        Self::before(model, integrand, next.as_ref(), precision)
    }

    /// A belief whose nodes also see the features of the transition to `next`.
    pub(crate) fn before(
        model: &WarpedModel<'_>,
        integrand: Integrand,
        next: Option<&SharedRow>,
        precision: &Precision,
    ) -> Result<Self> {
        let precision = &match integrand.future.is_empty() {
            true => *precision,
            false => precision.smoothed(),
        };
        let mut switches = Switches::new(model, &integrand, None);
        let support = SupportGrid::new(model, &integrand, next, precision, !switches.is_empty())?;
        let kinks = switches.kinks(&support);
        Ok(Self {
            integrand,
            support,
            kinks,
            precision: *precision,
            nodes: None,
        })
    }

    /// The spacing that integrates the belief itself, in steps of the support grid.
    pub(crate) fn spacing(&self) -> Vector {
        self.support.spacing(&self.precision)
    }

    /// Nodes no farther apart than `spacing`, as far as the budget allows, that break at the kinks of `step` too.
    pub(crate) fn nodes(
        &self,
        model: &WarpedModel<'_>,
        spacing: &Vector,
        step: Option<&TransitionStep>,
    ) -> Result<Cow<'_, QuadratureNodes>> {
        let mut switches = Switches::new(model, &self.integrand, step);
        let kinks = if step.is_some() {
            switches.kinks(&self.support)
        } else {
            self.kinks.clone()
        };
        let mut spacing = spacing.inf(&self.spacing());
        if let Some(nodes) = &self.nodes
            && nodes.kink_count == kinks.len()
            && (nodes.is_over_budget || nodes.spacing <= spacing * REUSE_SLACK)
        {
            return Ok(Cow::Borrowed(nodes));
        }
        let (used, rank) = (self.support.lattice.used(), self.support.lattice.rank);
        let bounds = BoundingBox {
            low: self.support.bounds.low - used,
            high: self.support.bounds.high + used,
        };
        let panels = (PANEL.nodes().len() as f64 / PANEL_LENGTH).powi(kinks.len().min(rank) as i32);
        let count = self.support.node_count(&spacing) * panels;
        // Most of a thin curved belief's box is empty, and passing over it costs a little too.
        let candidates: f64 = (0..rank)
            .map(|axis| bounds.extent()[axis] / spacing[axis])
            .product();
        let excess = count.max(candidates * EMPTY_NODE_COST) / self.precision.allowed(NODE_BUDGET);
        if excess > 1.0 {
            spacing = spacing.zip_map(&used, |spacing, used| {
                spacing * excess.powf(used / rank as f64)
            });
        }
        let (support, frame, nesting) = (
            &self.support,
            Matrix::identity(),
            nesting(&kinks, &spacing, &NESTINGS),
        );
        let mesh = NestedMesh {
            support,
            switches,
            kinks,
            frame,
            bounds,
            spacing,
            nesting,
            is_fine: self.precision.is_fine(),
        };
        QuadratureNodes::new(model, &self.integrand, mesh, excess > 1.0, &self.precision)
            .map(Cow::Owned)
    }

    /// A mesh in units of the belief's finest detail. Only its first axis changes the linear function
    /// whose change over a step along each axis of the support grid is `gradient`.
    pub(crate) fn rotated_mesh<'a>(
        &'a self,
        model: &'a WarpedModel<'a>,
        gradient: &Vector,
        orders: [[usize; 3]; 2],
    ) -> NestedMesh<'a> {
        let (support, used) = (&self.support, self.support.lattice.used());
        let widths = support.curvature.map(|curvature| {
            if curvature > 0.0 {
                curvature.sqrt().recip()
            } else {
                1.0
            }
        });
        let direction = gradient.component_mul(&widths);
        let direction = (direction / direction.amax()).normalize();
        let sign = 1.0_f64.copysign(direction[0]);
        let mirror = (direction + Vector::x() * sign).normalize();
        let turn = (2.0 * mirror * mirror.transpose() - Matrix::identity()) * sign;
        let frame = Matrix::from_diagonal(&widths) * turn;
        let inverse = turn * Matrix::from_diagonal(&widths.map(f64::recip));
        let (mut bounds, radius) = (BoundingBox::empty(), inverse.abs() * used * 0.5);
        for (index, _) in support
            .lattice
            .indices()
            .zip(&support.mask)
            .filter(|(_, is_kept)| **is_kept)
        {
            bounds.include(&(inverse * to_vector(index)), &radius);
        }
        let turned = |kink: &KinkSurface| KinkSurface {
            normal: frame.tr_mul(&kink.normal),
            ..kink.clone()
        };
        let kinks: Vec<KinkSurface> = self.kinks.iter().map(turned).collect();
        // A sinc's ripples in a message need the spacing that the moments had.
        let laid = self
            .nodes
            .as_ref()
            .filter(|_| !self.integrand.future.is_empty());
        let spacing = laid
            .map_or(self.spacing(), |nodes| nodes.spacing)
            .component_div(&widths);
        let spacing = Vector::repeat(
            ROTATED_SPACING
                * spacing
                    .iter()
                    .take(support.lattice.rank)
                    .fold(1.0, |least, &h| h.min(least)),
        );
        let (switches, nesting) = (
            Switches::new(model, &self.integrand, None),
            nesting(&kinks, &spacing, &orders),
        );
        NestedMesh {
            support,
            switches,
            kinks,
            frame,
            bounds,
            spacing,
            nesting,
            is_fine: self.precision.is_fine(),
        }
    }

    /// Finds the moments. `spacing_hint` is the share of the spacing that the next step is likely to want.
    pub(crate) fn summarise(
        &mut self,
        model: &WarpedModel<'_>,
        spacing_hint: &Vector,
    ) -> Result<PosteriorMoments> {
        let mut spacing = self.spacing().component_mul(spacing_hint);
        for future in &self.integrand.future {
            // A sinc leaves ripples in a message that cancel only if the nodes resolve them.
            let (chart, cells) = (&future.message.chart, &future.message.cell_density.cells);
            if cells.has_sinc() {
                spacing = spacing.inf(
                    &Pushforward::new(model, &self.supported(), &future.step)?.spacing(
                        chart,
                        cells,
                        &self.precision,
                    ),
                );
            }
        }
        let nodes = self.nodes(model, &spacing, None)?.into_owned();
        let (mean, units, scatter) = self.moments(&nodes, &model.warps);
        let summary = PosteriorMoments {
            mean,
            covariance: scatter.component_mul(&(units * units.transpose())),
            sd: scatter
                .diagonal()
                .zip_map(&units, |square, unit| square.max(0.0).sqrt() * unit),
            ln_mass: nodes.ln_mass,
            rounding: self.rounding(),
            is_over_budget: nodes.is_over_budget
                || self.support.is_over_budget
                || self.integrand.prior.is_over_budget
                || self.loosest().is_loosened,
        };
        if !(summary.mean.sum() + summary.covariance.sum()).is_finite() {
            return Err(ErrorKind::NotFinite {
                quantity: "the belief's mean or covariance",
            }
            .into());
        }
        self.nodes = Some(nodes);
        Ok(summary)
    }

    /// The mean of the model's states, a unit for each, and their covariance in those units.
    fn moments(&self, nodes: &QuadratureNodes, warps: &[Warp; 3]) -> (Vector, Vector, Matrix) {
        let (chart, lattice) = (&self.integrand.prior.chart, &self.support.lattice);
        let centre = lattice.point(&self.support.bounds.centre());
        let (mut base, steps) = (chart.state(&centre), chart.axes * lattice.steps);
        let mut units = Vector::from_fn(|state, _| steps.row(state).amax());
        let offset = |point: &Vector| chart.axes * (point - centre);
        let mut offsets: Vec<Vector> = nodes.points.iter().map(offset).collect();
        for (state, warp) in warps.iter().enumerate() {
            if *warp != Warp::Identity {
                let (value, mut spread) = (base[state], 0.0);
                base[state] = warp.state(value);
                for (offset, weight) in offsets.iter_mut().zip(&nodes.weights) {
                    offset[state] = warp.state(value + offset[state]) - base[state];
                    spread += (offset[state] * weight).abs();
                }
                units[state] = spread;
            }
        }
        let weighted = || offsets.iter().zip(&nodes.weights);
        let shift: Vector = weighted().map(|(offset, w)| offset * *w).sum();
        let units = units.map(|unit| unit.max(f64::MIN_POSITIVE));
        let scales = units.map(f64::recip);
        let squares = weighted().map(|(offset, w)| {
            let deviation = (offset - shift).component_mul(&scales);
            deviation * *w * deviation.transpose()
        });
        (base + shift, units, squares.sum())
    }

    /// What the row adds to the bound on cut tails.
    pub(crate) fn evidence(&self, model: &WarpedModel<'_>) -> RowEvidence {
        let (row, prior) = (self.integrand.row.as_ref(), &self.integrand.prior);
        let peak = prior.chart.state(&self.support.peak);
        RowEvidence {
            cut_depth: self.precision.depth,
            // The initial density has no cut that the row could lift.
            surprise: row
                .filter(|_| prior.cell_density().is_some())
                .map_or(0.0, |row| {
                    row.misfit(model, &peak) + self.support.prior_drop
                }),
            observations: row.map_or(0, |row| row.get().observations().iter().flatten().count()),
            has_heavy_tails: self.integrand.least_freedom(model).is_some(),
        }
    }

    /// The belief's own settings, unless a budget loosened those of a cell density that it reads.
    pub(crate) fn loosest(&self) -> &Precision {
        let messages = self
            .integrand
            .future
            .iter()
            .map(|future| &future.message.precision);
        let fields = messages.chain([&self.integrand.prior.precision]);
        let loosened = fields.filter(|precision| precision.is_loosened);
        loosened
            .min_by(|a, b| a.accuracy.total_cmp(&b.accuracy))
            .unwrap_or(&self.precision)
    }

    /// The rounding of a state, as a share of the belief's narrowest width.
    pub(crate) fn rounding(&self) -> f64 {
        let (chart, lattice) = (&self.integrand.prior.chart, &self.support.lattice);
        let centre = lattice.point(&self.support.bounds.centre());
        let sizes = chart.origin.abs() + chart.axes.abs() * (centre.abs() + lattice.used());
        let to_steps = lattice
            .steps
            .solve_lower_triangular(&chart.inverse)
            .unwrap_or_default();
        f64::EPSILON * (to_steps.abs() * sizes).dot(&self.support.curvature.map(f64::sqrt))
    }

    /// A rough mean and sd, from the support grid alone.
    pub(crate) fn rough_moments(&self) -> (Vector, Vector) {
        let (chart, lattice) = (&self.integrand.prior.chart, &self.support.lattice);
        let states: Vec<Vector> = lattice
            .points()
            .iter()
            .map(|point| chart.state(point))
            .collect();
        let weights: Vec<f64> = self
            .support
            .drops
            .iter()
            .map(|drop| (-drop).exp())
            .collect();
        let fitted = Chart::fit(&states, &weights, &Matrix::zeros(), &Vector::zeros());
        (
            fitted.origin,
            Vector::from_fn(|state, _| fitted.axes.row(state).norm()),
        )
    }

    pub(crate) fn bytes(&self) -> usize {
        let messages = self
            .integrand
            .future
            .iter()
            .map(|future| future.message.cell_density.bytes());
        let nodes = self
            .nodes
            .as_ref()
            .map_or(0, |nodes| 40 * nodes.points.len());
        nodes
            + 9 * self.support.drops.len()
            + self.integrand.prior.bytes()
            + messages.sum::<usize>()
    }
}
