//! Integrals of a density against the transition's kernel, in logarithms.
//!
//! Forwards, the density is a belief and each query is a place that it may move to. Backwards, the
//! density is what the later rows say of the next state, and each query is a transition. Either way the
//! quadrature is fitted to each query, so a kernel may be far narrower than the density, or have
//! kinks, and far tails keep their relative accuracy. Queries share the cells that they halve.

use super::chebyshev::{self, Block, NODES, Span, largest, relative, smallest};
use super::density::Samples;
use super::fit::Density;
use crate::one_state::model::kernel::{Family, Kernel};
use crate::one_state::model::row::RowModel;

/// The most cells that one query splits.
const SPLIT_BUDGET: usize = 400;
/// The most that it splits for accuracy alone, when it is so many nats below an earlier query. There
/// the density is often rounding noise beside a zero, which no splitting follows.
const FAINT_QUERY: (usize, f64) = (24, 12.0);
/// The most cells kept from query to query.
const CELL_BUDGET: usize = 4000;
/// When a knot moves this many scales between nodes, cutting at the peak is quicker than halving.
const NARROW_STRIDE: f64 = 12.0;

/// Margin: the error of the Clenshaw–Curtis rule for values near 1 whose last Chebyshev terms have the size
/// `tail`. Integrating divides the first neglected terms by about the square of their degree, but only once
/// the function is resolved.
fn quadrature_error(tail: f64) -> f64 {
    if tail < 1e-6 { 0.02 * tail } else { tail }
}

/// One integral.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Integral {
    pub log_value: f64,
    /// The relative error that came with the density.
    pub inherited: f64,
    /// The relative error of the quadrature.
    pub own: f64,
    /// The relative error that rounding can cause.
    pub rounding: f64,
}

impl Integral {
    pub(crate) const ZERO: Self = Self {
        log_value: f64::NEG_INFINITY,
        inherited: 0.0,
        own: 0.0,
        rounding: 0.0,
    };
}

#[derive(Clone, Copy)]
enum Query<'k> {
    To(f64),
    From(&'k Kernel, usize),
}

struct Cell {
    span: Span,
    samples: Samples,
    /// Forwards, the knots of the transition from each node. Backwards, each node's coordinate.
    knots: [Block; 2],
    /// The lowest and highest of each knot.
    ranges: [(f64, f64); 2],
    /// The largest change of a knot between nodes, and the least for each unit of label.
    stride: f64,
    least_slope: f64,
    /// Forwards, the least and the largest scale of the transitions.
    scales: (f64, f64),
    /// A bound on the logarithm of the density's integral.
    log_mass: f64,
    /// The integrand's logarithm for the current query, once [sampled](Knowledge::Sampled).
    log_values: Block,
    halves: Option<usize>,
    /// Whether the kernel's kinks for the current query lie outside.
    is_cut: bool,
}

struct Piece {
    cell: usize,
    state: Knowledge,
    /// A bound on the logarithm of the cell's integral.
    bound: f64,
}

/// How much is known of a piece.
#[derive(Clone, Copy, PartialEq)]
enum Knowledge {
    /// Only its distance from the kernel's peak.
    Unseen,
    /// A kink of the kernel, or a peak that the nodes miss, lies inside.
    HidesKnot,
    /// The integrand at its nodes, whose logarithms are in its cell.
    Sampled,
}

/// Running sums, in units of the exponential of `unit`.
struct RunningSums {
    unit: f64,
    value: f64,
    inherited: f64,
    own: f64,
    rounding: f64,
}

pub(crate) struct Convolution<'a, 'm> {
    /// The model, when the integral runs forwards. Backwards, the density's positions are coordinates.
    model: Option<&'a mut RowModel<'m>>,
    density: &'a mut Density<'a>,
    position: &'a dyn Fn(f64) -> f64,
    tolerance: f64,
    /// Forwards, the transitions from every cell's nodes.
    kernel: Kernel,
    probe: Kernel,
    cells: Vec<Cell>,
    roots: usize,
    pending: Vec<Piece>,
    /// The logarithm of the largest integral so far.
    highest: f64,
    /// How many cells the current query has split for accuracy alone.
    refinements: usize,
}

impl<'a, 'm> Convolution<'a, 'm> {
    /// `position` gives the position that `density` would, at one label. Both it and the knots of the
    /// kernel should be smooth and monotone on each span.
    pub(crate) fn new(
        model: Option<&'a mut RowModel<'m>>,
        density: &'a mut Density<'a>,
        position: &'a dyn Fn(f64) -> f64,
        spans: &[Span],
        tolerance: f64,
    ) -> Self {
        let (kernel, probe) = Default::default();
        let mut this = Self {
            model,
            density,
            position,
            tolerance,
            kernel,
            probe,
            cells: Vec::new(),
            roots: spans.len(),
            pending: Vec::new(),
            highest: f64::NEG_INFINITY,
            refinements: 0,
        };
        spans.iter().for_each(|&span| this.add_cell(span, false));
        this
    }

    /// The density of the next state at `target`.
    pub(crate) fn to(&mut self, target: f64) -> Integral {
        self.integrate(Query::To(target))
    }

    /// The density's expectation after the transition `index` of `kernel`.
    pub(crate) fn after(&mut self, kernel: &Kernel, index: usize) -> Integral {
        self.integrate(Query::From(kernel, index))
    }

    fn add_cell(&mut self, span: Span, is_cut: bool) {
        let (nodes, mut samples) = (span.nodes(), Samples::default());
        (self.density)(&nodes, &mut samples);
        let (mut knots, mut scales) = ([samples.position; 2], (f64::INFINITY, 0.0_f64));
        if let Some(model) = &mut self.model {
            let moves = self.kernel.extend(model, &samples.position);
            for (node, index) in moves.enumerate() {
                knots[0][node] = self.kernel.knot(0, index);
                knots[1][node] = self.kernel.knot(self.kernel.knot_count() - 1, index);
                scales = (
                    scales.0.min(self.kernel.scale(index)),
                    scales.1.max(self.kernel.scale(index)),
                );
            }
        }
        let (mut stride, mut least_slope) = (0.0_f64, f64::INFINITY);
        for node in 1..NODES {
            let change = (knots[0][node] - knots[0][node - 1]).abs();
            (stride, least_slope) = (
                stride.max(change),
                least_slope.min(change / (nodes[node] - nodes[node - 1])),
            );
        }
        let ranges = knots
            .each_ref()
            .map(|knots| (smallest(knots), largest(knots)));
        self.cells.push(Cell {
            span,
            log_mass: chebyshev::upper_estimate(&samples.log_density) + span.width().ln(),
            log_values: [0.0; NODES],
            samples,
            knots,
            ranges,
            stride,
            least_slope,
            scales,
            halves: None,
            is_cut,
        });
    }

    fn kernel_of<'k>(&'k self, query: Query<'k>) -> &'k Kernel {
        match query {
            Query::To(_) => &self.kernel,
            Query::From(kernel, _) => kernel,
        }
    }

    /// The value that a cell's knot has where the query's kernel peaks or has an edge.
    fn knot_value(query: Query<'_>, knot: usize) -> f64 {
        match query {
            Query::To(target) => target,
            Query::From(kernel, index) => kernel.knot(knot, index),
        }
    }

    fn scale(query: Query<'_>, cell: &Cell) -> f64 {
        match query {
            Query::To(_) => cell.scales.0,
            Query::From(kernel, index) => kernel.scale(index),
        }
    }

    /// Queues a cell with a bound that costs little, since most cells are too far off to matter.
    #[inline]
    fn queue_unseen(&mut self, query: Query<'_>, index: usize) {
        let (cell, kernel) = (&self.cells[index], self.kernel_of(query));
        let [first, last] = cell.ranges;
        let (distance, scales) = match query {
            Query::To(target) => ((first.0 - target).max(target - last.1), cell.scales),
            Query::From(kernel, index) => {
                let (low, high) = (
                    kernel.knot(0, index),
                    kernel.knot(kernel.knot_count() - 1, index),
                );
                (
                    (first.0 - high).max(low - last.1),
                    (kernel.scale(index), kernel.scale(index)),
                )
            }
        };
        let bound = cell.log_mass + kernel.log_density_bound(distance.max(0.0), scales);
        if bound.is_nan() {
            self.queue(query, index);
        } else if bound > f64::NEG_INFINITY {
            self.pending.push(Piece {
                cell: index,
                state: Knowledge::Unseen,
                bound,
            });
        }
    }

    fn queue(&mut self, query: Query<'_>, index: usize) {
        let (cell, kernel) = (&self.cells[index], self.kernel_of(query));
        let is_inside = |knot: usize| {
            (cell.ranges[knot].0..cell.ranges[knot].1).contains(&Self::knot_value(query, knot))
        };
        let scale = Self::scale(query, cell);
        let is_hard = kernel.family.roughness().is_some() || cell.stride > scale;
        let hides_knot = !cell.is_cut && is_hard && (0..kernel.knot_count()).any(is_inside);
        let mut log_values = cell.samples.log_density;
        let bound = if hides_knot {
            // A kernel's mass is 1 and its height about 1 over its scale.
            largest(&log_values)
                + 1.0
                + (cell.span.width() / scale).min(2.0 / cell.least_slope).ln()
        } else {
            self.add_log_kernel(query, index, &mut log_values);
            chebyshev::upper_estimate(&log_values) + cell.span.width().ln()
        };
        if bound > f64::NEG_INFINITY {
            self.cells[index].log_values = log_values;
            let state = if hides_knot {
                Knowledge::HidesKnot
            } else {
                Knowledge::Sampled
            };
            self.pending.push(Piece {
                cell: index,
                state,
                bound,
            });
        }
    }

    fn add_log_kernel(&self, query: Query<'_>, index: usize, out: &mut Block) {
        let (cell, first) = (&self.cells[index], index * NODES);
        if self.kernel_of(query).family == Family::Uniform {
            // An end node can round to the wrong side of an edge, so the middle decides.
            let gap = |knot: usize| cell.knots[knot][NODES / 2] - Self::knot_value(query, knot);
            let is_inside = (gap(0) <= 0.0) != (gap(1) <= 0.0);
            for (node, sum) in out.iter_mut().enumerate() {
                *sum -= match query {
                    _ if !is_inside => f64::INFINITY,
                    Query::To(_) => self.kernel.scale(first + node).ln(),
                    Query::From(kernel, index) => kernel.scale(index).ln(),
                };
            }
        } else {
            match query {
                Query::To(target) => self.kernel.add_to(target, first..first + NODES, out),
                Query::From(kernel, index) => kernel.add_from(index, &cell.knots[0], out),
            }
        }
        for value in out {
            *value = if *value < f64::INFINITY {
                *value
            } else {
                f64::NEG_INFINITY
            };
        }
    }

    fn integrate(&mut self, query: Query<'_>) -> Integral {
        if self.cells.len() > self.roots + CELL_BUDGET {
            self.cells.truncate(self.roots);
            self.cells.iter_mut().for_each(|cell| cell.halves = None);
            self.kernel
                .truncate(self.kernel.len().min(self.roots * NODES));
        }
        self.pending.clear();
        self.refinements = 0;
        (0..self.roots).for_each(|root| self.queue_unseen(query, root));
        let mut sums = RunningSums {
            unit: f64::NEG_INFINITY,
            value: 0.0,
            inherited: 0.0,
            own: 0.0,
            rounding: 0.0,
        };
        let (mut splits, mut cutoff) = (0, f64::NEG_INFINITY);
        while let Some(piece) = self.take_largest(cutoff) {
            if piece.state == Knowledge::Unseen {
                self.queue(query, piece.cell);
                continue;
            }
            let may_split = splits < SPLIT_BUDGET && !self.cells[piece.cell].span.is_tiny();
            if self.try_to_add(query, &piece, may_split, &mut sums) {
                cutoff = sums.unit + (0.01 * self.tolerance * sums.value).ln();
                self.pending.retain(|piece| piece.bound > cutoff);
            } else {
                splits += 1;
                self.split(query, &piece);
            }
        }
        if sums.value <= 0.0 {
            return Integral::ZERO;
        }
        let [inherited, own, rounding] =
            [sums.inherited, sums.own, sums.rounding].map(|sum| sum / sums.value);
        let log_value = sums.unit + sums.value.ln();
        self.highest = self.highest.max(log_value);
        Integral {
            log_value,
            inherited,
            own: own + 0.01 * self.tolerance,
            rounding,
        }
    }

    fn take_largest(&mut self, cutoff: f64) -> Option<Piece> {
        let larger = |best: usize, index: usize| {
            if self.pending[index].bound > self.pending[best].bound {
                index
            } else {
                best
            }
        };
        let best = (0..self.pending.len()).reduce(larger)?;
        (self.pending[best].bound > cutoff).then(|| self.pending.swap_remove(best))
    }

    /// Adds a piece to the sums, unless it should be split first.
    fn try_to_add(
        &mut self,
        query: Query<'_>,
        piece: &Piece,
        may_split: bool,
        sums: &mut RunningSums,
    ) -> bool {
        let (cell, mut log_values) = (&self.cells[piece.cell], self.cells[piece.cell].log_values);
        if piece.state == Knowledge::HidesKnot {
            if may_split {
                return false;
            }
            self.add_log_kernel(query, piece.cell, &mut log_values);
        }
        let peak = largest(&log_values);
        let log_size = peak + cell.span.width().ln();
        if may_split && piece.bound > log_size + 2.0 {
            return false;
        }
        if peak == f64::NEG_INFINITY {
            return true;
        }
        let values = relative(&log_values, peak);
        let masses: Block = std::array::from_fn(|node| values[node] * chebyshev::weights()[node]);
        let (mean, inherited) = (
            masses.iter().sum::<f64>(),
            chebyshev::dot(&masses, &cell.samples.error),
        );
        let unit = sums.unit.max(log_size);
        let (kept, size) = ((sums.unit - unit).exp(), (log_size - unit).exp());
        let (value, tail) = (kept * sums.value + size * mean, chebyshev::tail(&values));
        let own = quadrature_error(tail);
        let (low, high) = cell.ranges[0];
        let place_ulp = f64::EPSILON * low.abs().max(high.abs())
            + cell.span.ulp() * (high - low) / cell.span.width();
        let steepness = match self.kernel_of(query).family {
            Family::Student => (Self::knot_value(query, 0) - cell.knots[0][NODES / 2])
                .abs()
                .max(Self::scale(query, cell))
                .recip(),
            _ => Self::scale(query, cell).recip(),
        };
        let rounding = mean
            * (2.0 * place_ulp * steepness
                + 4.0 * f64::EPSILON * peak.abs()
                + 8.0 * cell.span.ulp() / cell.span.width())
            .min(1.0);
        let is_spent =
            self.refinements >= FAINT_QUERY.0 && unit < self.highest - FAINT_QUERY.1 && tail < 0.01;
        if may_split
            && !is_spent
            && size * (own - rounding - 0.01 * inherited.min(mean)) > 0.25 * self.tolerance * value
        {
            self.refinements += 1;
            return false;
        }
        *sums = RunningSums {
            unit,
            value,
            inherited: kept * sums.inherited + size * inherited,
            own: kept * sums.own + size * own,
            rounding: kept * sums.rounding + size * rounding,
        };
        true
    }

    fn split(&mut self, query: Query<'_>, piece: &Piece) {
        let cell = &self.cells[piece.cell];
        let (span, is_cut, scale) = (cell.span, cell.is_cut, Self::scale(query, cell));
        let is_rough = self.kernel_of(query).family.roughness().is_some();
        let first = self.cells.len();
        if piece.state == Knowledge::HidesKnot && (is_rough || cell.stride > NARROW_STRIDE * scale)
        {
            let cuts = self.cuts(query, piece.cell);
            span.pieces(&cuts, |part| self.add_cell(part, true));
            return (first..self.cells.len()).for_each(|index| self.queue(query, index));
        }
        let first = cell.halves.unwrap_or(first);
        if first == self.cells.len() {
            span.halves()
                .into_iter()
                .for_each(|half| self.add_cell(half, is_cut));
            self.cells[piece.cell].halves = Some(first);
        }
        (first..first + 2).for_each(|index| self.queue(query, index));
    }

    /// Ascending labels at the kernel's knots in a cell, and at growing distances from a narrow peak.
    fn cuts(&mut self, query: Query<'_>, index: usize) -> Vec<f64> {
        let (span, family) = (self.cells[index].span, self.kernel_of(query).family);
        let (nodes, mut cuts) = (span.nodes(), Vec::new());
        for knot in 0..self.kernel_of(query).knot_count() {
            let (knot_value, knots) =
                (Self::knot_value(query, knot), self.cells[index].knots[knot]);
            for node in (1..NODES)
                .filter(|&node| (knots[node - 1] <= knot_value) != (knots[node] <= knot_value))
            {
                let (low, high) = (nodes[node - 1], nodes[node]);
                let gap = |label: f64| self.knot_at(knot, label) - knot_value;
                let root = numerics::find_root(gap, low, high, 1e-15 * span.width()).unwrap_or(low);
                let width = Self::scale(query, &self.cells[index]) * (high - low)
                    / (knots[node] - knots[node - 1]).abs();
                let furthest = match family {
                    Family::Uniform => 0.0,
                    Family::Normal => 10.0 * width,
                    Family::Student => span.width(),
                    Family::Laplace | Family::LogGamma => 50.0 * width,
                };
                let growth = if family == Family::Normal { 2.2 } else { 4.0 };
                let first = if family == Family::Student { 1.5 } else { 4.0 } * width;
                let distances =
                    std::iter::successors(Some(first), |distance| Some(distance * growth));
                let distances = distances
                    .take(40)
                    .take_while(|&distance| distance < furthest);
                cuts.extend(
                    distances
                        .flat_map(|distance| [root - distance, root + distance])
                        .chain([root]),
                );
            }
        }
        cuts.sort_by(f64::total_cmp);
        cuts
    }

    fn knot_at(&mut self, knot: usize, label: f64) -> f64 {
        let position = (self.position)(label);
        let Some(model) = &mut self.model else {
            return position;
        };
        self.probe.fill(model, &[position]);
        self.probe.knot(knot, 0)
    }
}

/// The sum over nodes of the exponentials of `log_terms`, which is overwritten.
///
/// Where the nodes are a grid, the gap between the even and the odd ones is the quadrature's error.
pub(crate) fn sum_over_nodes(log_terms: &mut [f64], errors: &[f64], is_grid: bool) -> Integral {
    let mut peak = f64::NEG_INFINITY;
    for term in log_terms.iter_mut() {
        *term = if *term < f64::INFINITY {
            *term
        } else {
            f64::NEG_INFINITY
        };
        peak = if *term > peak { *term } else { peak };
    }
    if peak == f64::NEG_INFINITY {
        return Integral::ZERO;
    }
    log_terms.iter_mut().for_each(|term| *term -= peak);
    numerics::simd::exp(log_terms);
    let (mut sums, mut inherited) = ([0.0; 2], 0.0);
    for (index, (term, error)) in log_terms.iter().zip(errors).enumerate() {
        sums[index % 2] += term;
        inherited += term * error;
    }
    let sum = sums[0] + sums[1];
    let own = if is_grid {
        (sums[0] - sums[1]).abs() / sum
    } else {
        0.0
    };
    Integral {
        log_value: peak + sum.ln(),
        inherited: inherited / sum,
        own,
        rounding: 0.0,
    }
}
