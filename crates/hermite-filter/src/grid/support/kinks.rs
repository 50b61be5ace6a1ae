//! The surfaces on which an integrand has a kink or a jump, where its quadrature must break.

use state_space::{Bounds, Entry, EntryId, Evaluator, Model, Stage};

use crate::grid::geometry::chart::Chart;
use crate::grid::geometry::sheared_grid::ShearedGrid;
use crate::grid::geometry::vector::{Columns, Vector};
use crate::grid::model::row::SharedRow;
use crate::grid::model::step::TransitionStep;
use crate::grid::model::warped::WarpedModel;
use crate::grid::support::support_grid::SupportGrid;
use crate::grid::update::integrand::Integrand;

/// The functions that change sign on those surfaces.
pub(crate) struct Switches<'a> {
    model: &'a WarpedModel<'a>,
    chart: &'a Chart,
    breaks: Vec<(usize, f64, f64)>,
    stages: Vec<(Stage, &'a SharedRow, Evaluator)>,
}

/// A surface that passes through a belief.
#[derive(Clone, Debug)]
pub(crate) struct KinkSurface {
    /// Its place among the switches.
    pub switch: usize,
    /// The RMS change of the switch over a step along each axis of the support grid, with the mean's sign.
    pub normal: Vector,
    /// The least drop beside the surface.
    pub drop: f64,
    /// Whether the integrand may be a fractional power on its positive side.
    pub is_singular: bool,
}

impl<'a> Switches<'a> {
    /// Those of an integrand, and of the step that its nodes will take.
    pub(crate) fn new(
        model: &'a WarpedModel<'a>,
        integrand: &'a Integrand,
        step: Option<&'a TransitionStep>,
    ) -> Self {
        let step = step.or(integrand.future.last().map(|future| &future.step));
        let rows = [
            (Stage::Observation, integrand.row.as_ref()),
            (Stage::Transition, step.and_then(TransitionStep::row)),
        ];
        let stages = rows.into_iter().filter_map(|(stage, row)| {
            let has_switches = model
                .layout()
                .entries(stage)
                .iter()
                .any(|entry| switch_count(stage, entry) > 0);
            row.filter(|_| has_switches)
                .map(|row| (stage, row, row.evaluator(model, stage)))
        });
        Self {
            model,
            chart: &integrand.prior.chart,
            breaks: integrand.prior.breaks(),
            stages: stages.collect(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.breaks.is_empty() && self.stages.is_empty()
    }

    /// Each switch at every point, one switch after another.
    pub(crate) fn evaluate(&mut self, points: &[Vector]) -> Vec<f64> {
        let columns = Columns::new(points.iter().map(|point| self.chart.state(point)));
        let (model, states, all) = (self.model, columns.states(), 0..points.len());
        let mut values = Vec::new();
        for &(state, value, side) in &self.breaks {
            let sign = if side < 0.0 { -1.0 } else { 1.0 };
            values.extend(states.coordinate(state).iter().map(|x| sign * (x - value)));
        }
        for (stage, row, evaluator) in &mut self.stages {
            let (row, is_observation) = (row.get(), *stage == Stage::Observation);
            for (id, entry) in model.layout().entries_with_ids(*stage) {
                if is_observation && !entry.is_observed(&row) {
                    continue;
                }
                if switch_count(*stage, entry) > 0 {
                    let switches = match is_observation {
                        true => evaluator.likelihood_switches(model, id, &row, states),
                        false => evaluator.switches(model, id, &row, states),
                    };
                    for switch in 0..switches.count() {
                        values.extend(all.clone().map(|i| switches.get(switch).at(i)));
                    }
                }
            }
        }
        values
    }

    /// For each switch, its stage's place and its entry if that has only the kinks of polar coordinates.
    fn polar_entries(&self) -> Vec<Option<(usize, EntryId)>> {
        let mut owners = vec![None; self.breaks.len()];
        for (place, (stage, row, _)) in self.stages.iter().enumerate() {
            let entries = self.model.inner.layout().entries_with_ids(*stage);
            for (id, entry) in entries
                .filter(|(_, entry)| *stage != Stage::Observation || entry.is_observed(&row.get()))
            {
                owners.extend((0..switch_count(*stage, entry)).map(|k| {
                    (entry.has_only_polar_kinks() && k < entry.switch_count())
                        .then_some((place, id))
                }));
            }
        }
        owners
    }

    /// Whether an entry is proved to be smooth within two steps of a point of a grid. The switches of a distance
    /// are whole lines through its origin, though only that point is a kink.
    fn is_smooth_near(
        &mut self,
        (place, id): (usize, EntryId),
        grid: &ShearedGrid,
        point: &Vector,
    ) -> bool {
        let (model, (_, row, evaluator)) = (self.model, &mut self.stages[place]);
        let (centre, radius) = (
            self.chart.state(point),
            (self.chart.axes * grid.steps).abs() * grid.used() * 2.0,
        );
        let ends = |state: usize| {
            [-1.0, 1.0].map(|side| model.warps[state].state(centre[state] + side * radius[state]))
        };
        let region: Vec<Bounds> = (0..model.layout().states().len())
            .map(ends)
            .map(|[low, high]| Bounds::new(low, high))
            .collect();
        (0..region.len()).all(|state| {
            let enclosures = evaluator.enclose(&*model.inner, id, &row.get(), &region, Some(state));
            enclosures.is_some_and(|all| {
                all.iter()
                    .all(|enclosure| enclosure.curvature.magnitude().is_finite())
            })
        })
    }

    /// The switches that change sign where the support grid found mass.
    pub(crate) fn kinks(&mut self, support: &SupportGrid) -> Vec<KinkSurface> {
        if self.is_empty() {
            return Vec::new();
        }
        let (lattice, strides) = (&support.lattice, support.lattice.strides());
        let points = lattice.points();
        let (mut kinks, polar) = (Vec::new(), self.polar_entries());
        for (switch, values) in self
            .evaluate(&points)
            .chunks_exact(points.len())
            .enumerate()
        {
            let (mut sum, mut squares, mut crossings) = (Vector::zeros(), Vector::zeros(), 0.0);
            let (mut drop, mut is_kinked) = (f64::INFINITY, false);
            for (at, index) in lattice
                .indices()
                .enumerate()
                .filter(|&(at, _)| support.mask[at])
            {
                let next = |axis: usize| {
                    values[at + usize::from(index[axis] + 1 < lattice.counts[axis]) * strides[axis]]
                };
                let changes = Vector::from_fn(|axis, _| next(axis) - values[at]);
                if (0..3).any(|axis| crosses(values[at], next(axis))) && changes.sum().is_finite() {
                    is_kinked = is_kinked
                        || !polar[switch]
                            .is_some_and(|entry| self.is_smooth_near(entry, lattice, &points[at]));
                    let beside = (0..3).filter_map(|axis| support.drops.get(at + strides[axis]));
                    drop = beside.fold(drop.min(support.drops[at]), |least, &drop| least.min(drop));
                    let unit = changes / changes.amax();
                    (sum, squares, crossings) = (
                        sum + unit,
                        squares + unit.component_mul(&unit),
                        crossings + 1.0,
                    );
                }
            }
            if is_kinked {
                let normal = (squares / crossings)
                    .zip_map(&sum, |square: f64, sum| square.sqrt().copysign(sum));
                let is_singular = self
                    .breaks
                    .get(switch)
                    .is_some_and(|&(_, _, side)| side != 0.0);
                kinks.push(KinkSurface {
                    switch,
                    normal,
                    drop,
                    is_singular,
                });
            }
        }
        kinks
    }
}

/// A reading's law has corners too. Those of a state's law are left to its kernel.
fn switch_count(stage: Stage, entry: &Entry) -> usize {
    match stage {
        Stage::Observation => entry.likelihood_switch_count(),
        _ => entry.switch_count(),
    }
}

/// Whether a switch changes sign between two values.
pub(crate) fn crosses(before: f64, after: f64) -> bool {
    (before < 0.0 && after >= 0.0) || (before >= 0.0 && after < 0.0)
}

impl KinkSurface {
    /// The innermost of the nested axes along which the switch changes. Integrating along it, with a
    /// break, leaves a smooth function of the outer ones.
    pub(crate) fn axis(&self, outermost_first: &[usize]) -> usize {
        let moves = |&&axis: &&usize| self.normal[axis].abs() > 1e-7;
        outermost_first
            .iter()
            .rev()
            .find(moves)
            .copied()
            .unwrap_or_default()
    }
}

/// Every nesting of the axes, outermost first. Of equally good ones the last is taken.
pub(crate) const NESTINGS: [[usize; 3]; 6] = [
    [0, 1, 2],
    [0, 2, 1],
    [1, 0, 2],
    [2, 0, 1],
    [1, 2, 0],
    [2, 1, 0],
];

/// The one of `orders` in which lines cross every kink most squarely.
pub(crate) fn nesting(
    kinks: &[KinkSurface],
    spacing: &Vector,
    orders: &[[usize; 3]],
) -> [usize; 3] {
    let squareness = |order: &[usize; 3]| {
        let of_kink = |kink: &KinkSurface| {
            let normal = kink.normal.component_mul(spacing).abs();
            normal[kink.axis(order)] / normal.max()
        };
        kinks.iter().map(of_kink).fold(1.0, f64::min)
    };
    orders
        .iter()
        .copied()
        .max_by(|a, b| squareness(a).total_cmp(&squareness(b)))
        .unwrap_or_default()
}
