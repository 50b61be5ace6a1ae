//! The predicted density p(xₖ | earlier rows), or the initial one, which can be evaluated anywhere.

use state_space::{Distribution, ErrorKind, Law, Model, Result, Stage};

use crate::grid::cells::density::{CellDensity, ChartPoints};
use crate::grid::geometry::chart::Chart;
use crate::grid::geometry::sheared_grid::{ShearedGrid, base_count};
use crate::grid::geometry::vector::{BoundingBox, Matrix, Vector};
use crate::grid::model::row::{SharedRow, entry_at_fault};
use crate::grid::model::step::TransitionStep;
use crate::grid::model::warp::Warp;
use crate::grid::model::warped::WarpedModel;
use crate::grid::precision::Precision;

#[derive(Debug)]
pub(crate) enum PriorDensity {
    /// Independent coordinates: standard normal, or following the law of the state that they move.
    Start([Option<(usize, Distribution, Warp)>; 3]),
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
        let by_axis = std::array::from_fn(|axis| {
            let mut moved = (0..3).filter(|&state| chart.axes[(state, axis)] != 0.0);
            moved.find_map(|state| {
                let law = laws[state].or(model.starts[state])?;
                Some((state, law, model.warps[state]))
            })
        });
        let mut bounds = BoundingBox::empty();
        let reach = |axis: usize| match by_axis[axis] {
            Some((_, law, Warp::Identity)) if Distribution::law(&law) == Law::Uniform => 2.0,
            _ => precision.reach(-4.0),
        };
        bounds.include(&Vector::zeros(), &Vector::from_fn(|axis, _| reach(axis)));
        let counts = Vector::repeat(1.5 * base_count(chart.rank));
        let search_grid =
            ShearedGrid::unit(chart.rank).cover(&Matrix::identity(), &bounds, &counts);
        Ok(Self {
            chart,
            density: PriorDensity::Start(by_axis),
            search_grid,
            precision: *precision,
            is_over_budget: false,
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

    /// Each state and value at which the density has a kink or an edge, and whether it may be singular there.
    pub(crate) fn breaks(&self) -> Vec<(usize, f64, bool)> {
        let PriorDensity::Start(laws) = &self.density else {
            return Vec::new();
        };
        let mut breaks = Vec::new();
        for (state, law, warp) in laws.iter().flatten() {
            let (low, high) = law.support();
            let peak = if law.law() == Law::Laplace {
                law.centre()
            } else {
                f64::NAN
            };
            let is_singular = matches!(law.law(), Law::Gamma | Law::LogNormal);
            let finite = [low, peak, high]
                .into_iter()
                .filter(|value| value.is_finite())
                .map(|value| warp.value(value))
                .filter(|value| value.is_finite());
            breaks.extend(finite.map(|value| (*state, value, is_singular)));
        }
        breaks
    }
}
