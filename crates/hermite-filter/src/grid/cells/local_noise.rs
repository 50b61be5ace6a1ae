//! Kernels for local noise, which is not Gaussian or depends on the state, so that each node has its own.
//!
//! A law that the cells resolve is sampled at them. Any other is integrated against the cells' sinc kernel.

use state_space::{Distribution, Law, Tails};

use crate::grid::cells::cell_grid::CellGrid;
use crate::grid::cells::kernel::{SpreadingKernel, Taps};
use crate::grid::geometry::chart::Chart;
use crate::grid::geometry::panel::{PANEL, PANEL_LENGTH};
use crate::grid::precision::Precision;

/// For each state with such noise, its law at each point. The lists of the other states are empty.
pub(crate) type LocalLaws = [Vec<Option<Distribution>>; 3];

/// The laws of a list of points, laid along the axes of a cell density.
pub(crate) struct LocalKernels {
    axes: [Option<NoiseAxis>; 3],
    precision: Precision,
}

/// An axis along which one state moves alone: cell = (state − origin) · cells_per_unit + offset.
struct NoiseAxis {
    laws: Vec<Option<Distribution>>,
    origin: f64,
    cells_per_unit: f64,
}

impl LocalKernels {
    /// `None` if no state has laws.
    pub(crate) fn new(
        laws: LocalLaws,
        chart: &Chart,
        cells: &CellGrid,
        precision: &Precision,
    ) -> Option<Self> {
        let to_cells = cells.to_cells * chart.inverse;
        let mut axes = [None, None, None];
        for (state, laws) in laws.into_iter().enumerate() {
            let axis = to_cells.column(state).iamax();
            if !laws.is_empty() && to_cells[(axis, state)] > 0.0 {
                let (origin, cells_per_unit) = (chart.origin[state], to_cells[(axis, state)]);
                axes[axis] = Some(NoiseAxis {
                    laws,
                    origin,
                    cells_per_unit,
                });
            }
        }
        axes.iter().any(Option::is_some).then_some(Self {
            axes,
            precision: *precision,
        })
    }

    /// Writes the taps of a point's law, and returns false if the axis has no laws.
    pub(crate) fn taps(
        &self,
        cells: &CellGrid,
        axis: usize,
        index: usize,
        taps: &mut Taps,
    ) -> bool {
        let Some(NoiseAxis {
            laws,
            origin,
            cells_per_unit,
        }) = &self.axes[axis]
        else {
            return false;
        };
        let (kernel, count) = (cells.kernels[axis], cells.counts[axis]);
        let Some(law) = &laws[index] else {
            taps.clear(0.0, 0.0, count);
            return true;
        };
        let cell_of = |state: f64| (state - origin) * cells_per_unit + cells.offset[axis];
        let state_of = |cell: f64| (cell - cells.offset[axis]) / cells_per_unit + origin;
        let (low, high) = span(law, self.precision.depth);
        let (low, high) = (low.max(state_of(0.0)), high.min(state_of(count as f64)));
        let smoothness = smoothness(law, &self.precision) * cells_per_unit;
        if smoothness * self.precision.interpolation_spacing() >= 1.0 {
            taps.clear(cell_of(low), cell_of(high), count);
            let states: Vec<f64> = (taps.start..)
                .take(taps.len)
                .map(|i| state_of(i as f64))
                .collect();
            densities(law, &states, &mut taps.values);
            taps.values
                .iter_mut()
                .for_each(|tap| *tap /= cells_per_unit);
        } else {
            taps.clear(
                cell_of(low) - kernel.radius(),
                cell_of(high) + kernel.radius(),
                count,
            );
            let (states, masses) = quadrature(law, (low, high), PANEL_LENGTH / cells_per_unit);
            let positions = states.into_iter().map(cell_of);
            smooth(kernel, count, positions.zip(masses), taps);
        }
        true
    }
}

fn smooth(
    kernel: SpreadingKernel,
    count: usize,
    masses: impl Iterator<Item = (f64, f64)>,
    sum: &mut Taps,
) {
    let mut taps = Taps::default();
    numerics::dispatch!(simd => for (position, mass) in masses {
        kernel.taps(simd, position, count, false, &mut taps);
        sum.add(mass, &taps);
    });
}

fn densities(law: &Distribution, states: &[f64], out: &mut [f64]) {
    use state_space::Values::{Uniform, Varying};
    let arguments: Vec<_> = law
        .arguments()
        .iter()
        .map(|&value| Uniform(value))
        .collect();
    out.fill(0.0);
    law.law().add_log_density(Varying(states), &arguments, out);
    numerics::simd::exp(out);
}

/// Nodes and masses for a law between two values, on panels no longer than `longest`.
fn quadrature(law: &Distribution, (low, high): (f64, f64), longest: f64) -> (Vec<f64>, Vec<f64>) {
    let (centre, scale) = (law.centre(), law.scale());
    if scale < 1e-9 * longest || scale < 1e-13 * centre.abs() {
        return (vec![centre], vec![1.0]);
    }
    let (mut states, mut weights, mut start) = (Vec::new(), Vec::new(), low);
    let (corners, components) = (law.corners(), law.components());
    while start < high {
        let lengths = components.iter().map(|(_, part)| panel_length(part, start));
        let length = lengths.fold(f64::INFINITY, f64::min);
        let limit = corners
            .iter()
            .filter(|&&corner| corner > start)
            .fold(high, |limit, &corner| limit.min(corner));
        let end = (start + length.min(longest))
            .max(start.next_up())
            .min(limit);
        for (state, weight) in PANEL.on(start, end) {
            states.push(state);
            weights.push(weight);
        }
        start = end;
    }
    let mut masses = vec![0.0; states.len()];
    densities(law, &states, &mut masses);
    masses
        .iter_mut()
        .zip(weights)
        .for_each(|(mass, weight)| *mass *= weight);
    (states, masses)
}

/// The length of a panel from `start` on which sixteen nodes integrate a law that is no mixture. The factors
/// are margins, each found on the laws that have the property.
fn panel_length(law: &Distribution, start: f64) -> f64 {
    let (distance, scale, (low, high)) = ((start - law.centre()).abs(), law.scale(), law.support());
    let length = match law.law().tails() {
        Tails::Power => (1.5 * scale).max(0.5 * distance),
        Tails::Exponential | Tails::Subexponential => (4.0 * scale).max(0.3 * distance),
        _ => (5.0 * scale).max(0.5 * (distance - 10.0 * scale)),
    };
    // Towards an edge of its own a density can be a power, so the panels shrink geometrically.
    let is_graded = law.law().corners().is_empty() && (low..high).contains(&start);
    if is_graded {
        length
            .min(2.0 * (start - low))
            .min(0.7 * (high - start))
            .max(1e-14 * start.abs())
    } else {
        length
    }
}

/// The values beyond which a law has about exp(−depth) of its mass.
pub(crate) fn span(law: &Distribution, depth: f64) -> (f64, f64) {
    let (depth, (low, high)) = (depth.max(1.0), law.support());
    if law.law() == Law::Normal {
        let reach = (2.0 * depth).sqrt() * law.scale();
        return (law.centre() - reach, law.centre() + reach);
    }
    if let [_, _, ..] = &law.components()[..] {
        let spans = law
            .components()
            .into_iter()
            .filter(|(weight, _)| *weight > 0.0)
            .map(|(weight, part)| span(&part, depth + weight.ln()));
        return spans.fold((f64::INFINITY, f64::NEG_INFINITY), |all, own| {
            (all.0.min(own.0), all.1.max(own.1))
        });
    }
    if (high - low).is_finite() && !law.law().corners().is_empty() {
        return (low, high);
    }
    let (tail, least) = ((-depth).exp(), if low == 0.0 { 1e-300 } else { f64::MIN });
    (law.quantile(tail).max(least), law.upper_quantile(tail))
}

/// The sd of the Gaussian that is as easy to interpolate as this law: zero if it has a kink or an edge.
pub(crate) fn smoothness(law: &Distribution, precision: &Precision) -> f64 {
    if law.law() == Law::Normal {
        return law.scale();
    }
    let of_part = |(_, part): &(f64, Distribution)| match part.law().scale() {
        // The poles of a density with a power tail lie √index scales from the real line.
        Some(scale) if part.law().is_normal_scale_mixture() && part.corners().is_empty() => {
            part.arguments()[scale] / (1.0 + precision.accuracy / part.tail_index()).sqrt()
        }
        _ => 0.0,
    };
    law.components()
        .iter()
        .map(of_part)
        .fold(f64::INFINITY, f64::min)
}
