//! The predicted density p(xₖ | earlier rows), or the initial one, which can be evaluated anywhere.

use state_space::{Distribution, ErrorKind, Model, Result, Stage};

use crate::grid::cells::density::{CellDensity, ChartPoints};
use crate::grid::geometry::chart::Chart;
use crate::grid::geometry::sheared_grid::{ShearedGrid, base_count, fit_budget};
use crate::grid::geometry::vector::{BoundingBox, Matrix, Vector};
use crate::grid::model::row::{SharedRow, entry_at_fault};
use crate::grid::model::step::TransitionStep;
use crate::grid::model::warp::Warp;
use crate::grid::model::warped::WarpedModel;
use crate::grid::precision::{NODE_BUDGET, Precision};

/// Speed: the first search grid has this many times the fewest points, and reaches a little past a bounded law.
const START_FINENESS: f64 = 1.5;
const BOUNDED_REACH: f64 = 1.15;

#[derive(Debug)]
#[allow(
    clippy::large_enum_variant,
    reason = "all but the first row hold the large one"
)]
pub(crate) enum PriorDensity {
    /// Independent coordinates: standard normal, or following the law of the state that they move.
    Start(Box<[Option<(usize, Distribution, Warp)>; 3]>),
    Predicted(CellDensity),
}

/// A density of unit mass on a chart.
#[derive(Debug)]
pub(crate) struct GridPrior {
    pub chart: Chart,
    pub density: PriorDensity,
    /// A grid that covers the mass and sees each mode.
    pub search_grid: ShearedGrid,
    /// The settings that made the density.
    pub precision: Precision,
    /// Whether a budget thinned the nodes that made it.
    pub is_over_budget: bool,
    /// Whether those nodes may have missed a feature of the model, at this row or an earlier one.
    pub hides_feature: bool,
    /// The drop of the deepest separate mode that is kept, or 0.
    pub deepest_mode: f64,
}

impl GridPrior {
    /// The model's initial stage.
    pub(crate) fn start(
        model: &WarpedModel<'_>,
        row: &SharedRow,
        precision: &Precision,
    ) -> Result<Self> {
        let (stage, mut centre) = (Stage::Initial, [Vector::zeros()]);
        let step = TransitionStep::of_entries(model, row, stage, &centre[0])?;
        let laws = step
            .laws(model, &centre)
            .map(|laws| laws.first().copied().flatten());
        step.apply(model, &mut centre)?;
        if !centre[0].iter().all(|value| value.is_finite()) {
            let id = entry_at_fault(model, stage, &centre[0]);
            row.evaluator(model, stage)
                .check_arguments(model, id, &row.get(), &[0.0; 3])?;
            return Err(model.layout().error_in(
                id,
                ErrorKind::NotFinite {
                    quantity: "the start",
                },
            ));
        }
        let scales = Vector::from(laws.map(|law| law.map_or(0.0, |law| law.scale())));
        let chart = Chart::fit(&centre, &[1.0], &step.noise, &scales);
        let by_axis: [Option<(usize, Distribution, Warp)>; 3] = std::array::from_fn(|axis| {
            let mut moved = (0..3).filter(|&state| chart.axes[(state, axis)] != 0.0);
            moved.find_map(|state| {
                let law = laws[state].or(model.starts[state])?;
                Some((state, law, model.warps[state]))
            })
        });
        let (mut bounds, mut counts) = (
            BoundingBox::empty(),
            Vector::repeat(START_FINENESS * base_count(chart.rank)),
        );
        let mut reach = Vector::repeat(precision.reach(-4.0));
        for (axis, (state, law, _)) in by_axis.iter().enumerate().filter_map(|(axis, start)| {
            Some((
                axis,
                start.as_ref().filter(|start| start.2 == Warp::Identity)?,
            ))
        }) {
            // The grid spans each component of a mixture, and sees the narrowest.
            let (unit, components) = (chart.axes[(*state, axis)], law.components());
            let reach_of = |(_, part): &(f64, Distribution)| {
                let (centre, (low, high)) = (chart.origin[*state], part.support());
                ((part.centre() - centre).abs() + reach[axis] * part.scale())
                    .min(BOUNDED_REACH * (centre - low).max(high - centre))
            };
            let widest = components.iter().map(reach_of).fold(0.0, f64::max);
            let narrowest = components
                .iter()
                .map(|(_, part)| part.scale())
                .fold(unit, f64::min);
            (reach[axis], counts[axis]) =
                (widest / unit, counts[axis].max(2.0 * widest / narrowest));
        }
        bounds.include(&Vector::zeros(), &reach);
        let hides_feature = fit_budget(&mut counts, chart.rank, precision.allowed(NODE_BUDGET));
        let search_grid =
            ShearedGrid::unit(chart.rank).cover(&Matrix::identity(), &bounds, &counts);
        Ok(Self {
            chart,
            density: PriorDensity::Start(Box::new(by_axis)),
            search_grid,
            precision: *precision,
            is_over_budget: false,
            hides_feature,
            deepest_mode: 0.0,
        })
    }

    /// `None` at the start.
    pub(crate) fn cell_density(&self) -> Option<&CellDensity> {
        match &self.density {
            PriorDensity::Start(_) => None,
            PriorDensity::Predicted(cell_density) => Some(cell_density),
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.cell_density().map_or(0, CellDensity::bytes)
    }

    /// The logarithm of the density below which its detail is only error, and not worth resolving.
    pub(crate) fn ripple(&self) -> f64 {
        match &self.density {
            PriorDensity::Start(_) => f64::NEG_INFINITY,
            PriorDensity::Predicted(cell_density) => cell_density.ripple + 3.0,
        }
    }

    /// Writes the logarithm of the density at each point: exact at the start, and otherwise rough.
    pub(crate) fn rough_logs(&self, points: &[Vector], logs: &mut [f64]) {
        let laws = match &self.density {
            PriorDensity::Predicted(cell_density) => return cell_density.rough_logs(points, logs),
            PriorDensity::Start(laws) => laws,
        };
        for (log, point) in logs.iter_mut().zip(points) {
            let along = |axis: usize| match &laws[axis] {
                None => -0.5 * point[axis] * point[axis] - numerics::normal::LN_SQRT_2PI,
                Some((state, law, warp)) => match warp
                    .log_density(law, self.chart.state(point)[*state])
                {
                    value if value < f64::INFINITY => value + self.chart.axes[(*state, axis)].ln(),
                    // A pole at the very edge of the support holds no mass.
                    _ => f64::NEG_INFINITY,
                },
            };
            *log = (0..self.chart.rank).map(along).sum();
        }
    }

    /// The density at each point. Where the rough logarithm is exact it is added to `logs` instead, which keeps
    /// the farthest tails in range, and the densities are one.
    pub(crate) fn evaluate(&self, points: &[Vector], logs: &mut [f64]) -> Vec<f64> {
        let mut densities = vec![0.0; points.len()];
        if let PriorDensity::Predicted(cell_density) = &self.density {
            cell_density.gather(ChartPoints::plain(points), &mut densities);
        } else {
            self.rough_logs(points, &mut densities);
            for (log, density) in logs.iter_mut().zip(&mut densities) {
                *log += std::mem::replace(density, 1.0);
            }
        }
        densities
    }

    /// Each state and value at which the density has a kink or an edge, and the side on which it may be
    /// singular there: 1, −1, or 0 for neither.
    pub(crate) fn breaks(&self) -> Vec<(usize, f64, f64)> {
        let PriorDensity::Start(laws) = &self.density else {
            return Vec::new();
        };
        let mut breaks = Vec::new();
        for (state, law, warp) in laws.iter().flatten() {
            // A corner that an argument places is a plain kink or jump. A law's own edge can be a power.
            let placed: Vec<f64> = law
                .law()
                .corners()
                .iter()
                .map(|corner| law.arguments()[corner.argument])
                .collect();
            for corner in law
                .corners()
                .into_iter()
                .filter(|&corner| warp.value(corner).is_finite())
            {
                let side = if placed.contains(&corner) {
                    0.0
                } else if corner > 0.0 {
                    -1.0
                } else {
                    1.0
                };
                breaks.push((*state, warp.value(corner), side));
            }
        }
        breaks
    }
}
