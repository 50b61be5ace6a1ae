//! The support of a belief, on a grid that is fine enough to see every feature of the model's formulas.

use state_space::{Bounds, Model, Result, Stage};

use crate::features::{FeatureSearch, NodeBox};
use crate::grid::geometry::chart::Chart;
use crate::grid::geometry::sheared_grid::{ShearedGrid, fit_budget};
use crate::grid::geometry::vector::{BoundingBox, Matrix, Vector, to_vector};
use crate::grid::model::row::SharedRow;
use crate::grid::model::warped::WarpedModel;
use crate::grid::precision::{NODE_BUDGET, Precision};
use crate::grid::support::support_grid::{RESOLVED, SupportGrid};
use crate::grid::update::integrand::Integrand;

/// Speed: the most times that a grid or its nodes are made twice as fine.
const MAX_DOUBLINGS: usize = 24;
/// Speed: the factor is a little over two, so that the new points do not keep in phase with a wave.
const DOUBLING: f64 = 2.07;
/// Margin: the nodes of a belief that had a hidden feature are closer again by this factor, since a feature
/// that can just be seen is not yet integrated, and the two filters could then err alike.
const FEATURE_FINENESS: f64 = 4.0;

/// A box of a grid's indices in the model's states, and the distance in each state between nodes that are
/// `spacing` steps apart along each axis.
struct StateBox {
    region: [Bounds; 3],
    distances: Matrix,
}

impl StateBox {
    fn new(chart: &Chart, grid: &ShearedGrid, indices: &BoundingBox, spacing: &Vector) -> Self {
        let (centre, steps) = (
            chart.state(&grid.point(&indices.centre())),
            (chart.axes * grid.steps).abs(),
        );
        let radius = steps * indices.extent() / 2.0;
        let region = [0, 1, 2]
            .map(|state| Bounds::new(centre[state] - radius[state], centre[state] + radius[state]));
        Self {
            region,
            distances: steps * Matrix::from_diagonal(spacing),
        }
    }

    /// The factor by which each axis must be finer to see a feature that these stages hide, if they do.
    fn refinement(
        &self,
        model: &WarpedModel<'_>,
        stages: &[(Stage, Option<&SharedRow>)],
        except: Option<(&Self, f64)>,
        tolerance: f64,
    ) -> Option<Vector> {
        let (count, spacing) = (
            model.layout().states().len(),
            [0, 1, 2].map(|state| self.distances.row(state).max()),
        );
        let except = except.map(|(seen, least)| (&seen.region[..count], least));
        let nodes = NodeBox {
            region: &self.region[..count],
            spacing: &spacing[..count],
            except,
        };
        let state_of = |state: usize, value: f64| model.warps[state].state(value);
        let state = stages.iter().find_map(|&(stage, row)| {
            FeatureSearch::new(&*model.inner, row?.get(), &state_of, tolerance).find(
                stage,
                nodes,
                |_| true,
            )
        })?;
        Some(Vector::from_fn(|axis, _| {
            if DOUBLING * self.distances[(state, axis)] > spacing[state] {
                DOUBLING
            } else {
                1.0
            }
        }))
    }
}

fn all_indices(grid: &ShearedGrid) -> BoundingBox {
    BoundingBox {
        low: Vector::zeros(),
        high: to_vector(grid.counts).add_scalar(-1.0),
    }
}

/// A grid that is finer by these factors, unless the budget forbids it.
fn refined(grid: &ShearedGrid, factors: &Vector, precision: &Precision) -> Option<ShearedGrid> {
    let mut counts = to_vector(grid.counts).component_mul(factors);
    let is_over_budget = fit_budget(&mut counts, grid.rank, precision.allowed(NODE_BUDGET));
    (!is_over_budget).then(|| grid.cover(&Matrix::identity(), &all_indices(grid), &counts))
}

impl SupportGrid {
    /// The support of an integrand, whose nodes will go through the transition to `next`. `has_jumps` says
    /// that refining may never resolve it.
    pub(crate) fn new(
        model: &WarpedModel<'_>,
        integrand: &Integrand,
        next: Option<&SharedRow>,
        precision: &Precision,
        has_jumps: bool,
    ) -> Result<Self> {
        let (chart, tolerance) = (&integrand.prior.chart, precision.tolerance);
        let stages = [
            (Stage::Observation, integrand.row.as_ref()),
            (Stage::Transition, next),
        ];
        let search = |grid: &ShearedGrid, prior_top| {
            Self::search(
                model,
                integrand,
                (grid.clone(), prior_top),
                precision,
                has_jumps,
            )
        };
        let mut first = integrand.prior.search_grid.clone();
        let mut support = search(&first, f64::NEG_INFINITY)?;
        // The factor on the curvature along each axis: more than one where a feature has been found.
        let mut margins = Vector::repeat(1.0);
        for _ in 0..MAX_DOUBLINGS {
            let inner = support.state_box(chart, precision);
            let whole = StateBox::new(chart, &first, &all_indices(&first), &first.used());
            let least = support.peak_likelihood - support.prior_drop - precision.depth;
            let finer = if let Some(factors) = inner.refinement(model, &stages, None, tolerance) {
                margins = margins.zip_map(&factors, |margin, factor| {
                    if factor > 1.0 {
                        FEATURE_FINENESS.powi(2)
                    } else {
                        margin
                    }
                });
                support
                    .curvature
                    .component_mul_assign(&factors.component_mul(&factors));
                if (0..3).all(|axis| factors[axis] == 1.0 || support.curvature[axis] <= RESOLVED) {
                    continue;
                }
                refined(&support.lattice, &factors, precision)
            } else if let Some(factors) =
                whole.refinement(model, &stages[..1], Some((&inner, least)), tolerance)
            {
                refined(&first, &factors, precision).inspect(|finer| first = finer.clone())
            } else {
                support.curvature.component_mul_assign(&margins);
                return Ok(support);
            };
            let Some(finer) = finer else { break };
            let spacing = (support.lattice.steps
                * Matrix::from_diagonal(&support.spacing(precision)))
            .diagonal();
            support = search(&finer, support.prior_top)?;
            if margins.max() > 1.0 {
                // The nodes stay at least as close as they have been found to need.
                let ratios = support
                    .lattice
                    .steps
                    .diagonal()
                    .component_mul(&support.spacing(precision))
                    .component_div(&spacing);
                support.curvature = support.curvature.zip_map(&ratios, |curvature, ratio| {
                    curvature * ratio.max(1.0).powi(2)
                });
            }
        }
        support.hides_feature = true;
        Ok(support)
    }

    /// Whether the nodes could miss a feature of the transition to a row.
    pub(crate) fn misses_transition(
        &self,
        model: &WarpedModel<'_>,
        chart: &Chart,
        next: &SharedRow,
        precision: &Precision,
    ) -> bool {
        let stages = [(Stage::Transition, Some(next))];
        self.state_box(chart, precision)
            .refinement(model, &stages, None, precision.tolerance)
            .is_some()
    }

    fn state_box(&self, chart: &Chart, precision: &Precision) -> StateBox {
        let used = self.lattice.used();
        let indices = BoundingBox {
            low: self.bounds.low - used,
            high: self.bounds.high + used,
        };
        StateBox::new(
            chart,
            &self.lattice,
            &indices,
            &self.spacing(precision).sup(&used),
        )
    }
}
