//! Integrals of a density against the transition's kernel, in logarithms.
//!
//! Forwards, the density is a belief and each query is a place that it may move to. Backwards, the
//! density is what the later rows say of the next state, and each query is a transition. Either way the
//! quadrature is fitted to each query, so a kernel may be far narrower than the density, or have
//! kinks, and far tails keep their relative accuracy. Queries share the cells that they halve.

use state_space::Values;

use super::chebyshev::{self, Block, NODES, Span, largest, relative, smallest};
use super::density::Samples;
use super::fit::Density;
use super::integral::{CLEARANCE, Integral, integrate_peak};
use crate::one_state::model::kernel::{Family, Kernel};
use crate::one_state::model::row::RowModel;
use crate::roots;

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
    /// For a kernel that [separates](Convolution::separable_side), the integral on each side of its knots.
    whole: [Option<WholeIntegral>; 2],
}

/// A cell's integral for one query, with that query's knot and scale.
#[derive(Clone, Copy)]
struct WholeIntegral {
    integral: Integral,
    knot: f64,
    scale: f64,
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

impl RunningSums {
    const EMPTY: Self = Self {
        unit: f64::NEG_INFINITY,
        value: 0.0,
        inherited: 0.0,
        own: 0.0,
        rounding: 0.0,
    };

    fn add(&mut self, integral: &Integral) {
        let unit = self.unit.max(integral.log_value);
        let kept = (self.unit - unit).exp();
        let [value, inherited, own, rounding] =
            [self.value, self.inherited, self.own, self.rounding].map(|sum| kept * sum);
        *self = Self {
            unit,
            value,
            inherited,
            own,
            rounding,
        };
        self.add_scaled(integral, (integral.log_value - unit).exp());
    }

    /// Adds an integral of this `size` in the unit.
    #[inline]
    fn add_scaled(&mut self, integral: &Integral, size: f64) {
        self.value += size;
        self.inherited += size * integral.inherited;
        self.own += size * integral.own;
        self.rounding += size * integral.rounding;
    }
}

pub(crate) struct Convolution<'a, 'm> {
    /// The model, when the integral runs forwards. Backwards, the density's positions are coordinates.
    model: Option<&'a mut RowModel<'m>>,
    density: Box<Density<'a>>,
    position: Box<dyn Fn(f64) -> f64 + 'a>,
    tolerance: f64,
    /// Forwards, the transitions from every cell's nodes.
    kernel: Kernel,
    probe: Kernel,
    cells: Vec<Cell>,
    roots: usize,
    pending: Vec<Piece>,
    /// The integrals of the cells that are known without sampling, and their logarithms.
    known: (Vec<Integral>, Vec<f64>),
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
        density: Box<Density<'a>>,
        position: Box<dyn Fn(f64) -> f64 + 'a>,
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
            known: Default::default(),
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
                samples.log_density[node] += self.kernel.log_weight(index);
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
            whole: [None; 2],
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

    #[inline(always)]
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

    #[inline(always)]
    fn add_log_kernel(&self, query: Query<'_>, index: usize, out: &mut Block) {
        let (cell, first) = (&self.cells[index], index * NODES);
        if self.kernel_of(query).family == Family::Uniform {
            // An end node can round to the wrong side of an edge, so the middle decides.
            let gap = |knot: usize| cell.knots[knot][NODES / 2] - Self::knot_value(query, knot);
            let is_inside = (gap(0) <= 0.0) != (gap(1) <= 0.0);
            let mut log_scales: Block = std::array::from_fn(|node| match query {
                Query::To(_) => self.kernel.scale(first + node),
                Query::From(kernel, index) => kernel.scale(index),
            });
            numerics::simd::ln(&mut log_scales);
            (out.iter_mut().zip(log_scales)).for_each(|(sum, log_scale)| {
                *sum -= if is_inside { log_scale } else { f64::INFINITY }
            });
            match query {
                Query::To(target) => {
                    self.kernel
                        .apply_limits(first..first + NODES, Values::Uniform(target), out)
                }
                Query::From(kernel, index) => {
                    kernel.apply_limits(index..index + 1, Values::Varying(&cell.knots[0]), out)
                }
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
        let sums = self.sum_separable_cells(query);
        self.pending.clear();
        for root in 0..self.roots {
            if self.separable_side(query, root).is_none() {
                self.queue_unseen(query, root);
            }
        }
        let integral = self.add_pending(query, sums);
        self.highest = self.highest.max(integral.log_value);
        if let Some(model) = &mut self.model {
            model.scratch.work += 500 + 10 * self.roots;
        }
        integral
    }

    /// The side of the kernel's knots on which all of a cell lies, if the kernel is there a function of the cell
    /// times one of the query: as a uniform law is between its ends, and a Laplace law on either side.
    #[inline]
    fn separable_side(&self, query: Query<'_>, index: usize) -> Option<usize> {
        let ([first, last], kernel) = (self.cells[index].ranges, self.kernel_of(query));
        let knot = Self::knot_value(query, 0);
        match (kernel.family, query) {
            _ if kernel.is_truncated => None,
            (Family::Uniform, Query::To(_)) => (first.1 < knot && knot < last.0).then_some(0),
            (Family::Uniform, Query::From(..)) => {
                (knot < first.0 && last.1 < Self::knot_value(query, 1)).then_some(0)
            }
            (Family::Laplace, _) if matches!(kernel.scales(), Values::Uniform(_)) => {
                (knot > first.1 || knot < first.0).then_some(usize::from(knot < first.0))
            }
            _ => None,
        }
    }

    /// The sum over the separable cells. Each is integrated once, and rescaled for the later queries.
    fn sum_separable_cells(&mut self, query: Query<'_>) -> RunningSums {
        let family = self.kernel_of(query).family;
        if family.roughness().is_none() {
            return RunningSums::EMPTY;
        }
        let ((mut integrals, mut logs), knot) =
            (std::mem::take(&mut self.known), Self::knot_value(query, 0));
        integrals.clear();
        logs.clear();
        for root in 0..self.roots {
            let Some(side) = self.separable_side(query, root) else {
                continue;
            };
            let scale = Self::scale(query, &self.cells[root]);
            let known = self.cells[root].whole[side]
                .filter(|known| family == Family::Uniform || known.scale == scale);
            let known = known.unwrap_or_else(|| {
                self.pending.clear();
                self.queue(query, root);
                WholeIntegral {
                    integral: self.add_pending(query, RunningSums::EMPTY),
                    knot,
                    scale,
                }
            });
            self.cells[root].whole[side] = Some(known);
            let change = match family {
                Family::Laplace => [-1.0, 1.0][side] * (knot - known.knot) / scale,
                _ if known.scale == scale => 0.0,
                _ => ratio_ln(known.scale / scale),
            };
            integrals.push(known.integral);
            logs.push(known.integral.log_value + change);
        }
        let mut sums = RunningSums {
            unit: logs.iter().copied().fold(f64::NEG_INFINITY, f64::max),
            ..RunningSums::EMPTY
        };
        if sums.unit > f64::NEG_INFINITY {
            logs.iter_mut()
                .for_each(|log| *log = (*log - sums.unit).max(-700.0));
            numerics::simd::exp(&mut logs);
            integrals
                .iter()
                .zip(&logs)
                .for_each(|(integral, &size)| sums.add_scaled(integral, size));
        }
        self.known = (integrals, logs);
        sums
    }

    /// Adds the queued pieces to `sums`, the largest first, until the rest cannot matter.
    fn add_pending(&mut self, query: Query<'_>, mut sums: RunningSums) -> Integral {
        let (mut splits, negligible) = (0, 0.01 * self.tolerance);
        let mut cutoff = sums.unit + (negligible * sums.value).ln();
        self.refinements = 0;
        numerics::dispatch!(_simd => while let Some(piece) = self.take_largest(cutoff) {
            if piece.state == Knowledge::Unseen {
                self.queue(query, piece.cell);
                continue;
            }
            let (may_split, before) = (splits < SPLIT_BUDGET && !self.cells[piece.cell].span.is_tiny(), (sums.unit, sums.value));
            if !(self.try_gauss_hermite(query, &piece, &mut sums) || self.try_to_add(query, &piece, may_split, &mut sums)) {
                splits += 1;
                self.split(query, &piece);
            } else if sums.unit != before.0 || sums.value > 2.0 * before.1 {
                cutoff = sums.unit + (negligible * sums.value).ln();
                self.pending.retain(|piece| piece.bound > cutoff);
            }
        });
        if sums.value <= 0.0 {
            return Integral::ZERO;
        }
        let [inherited, own, rounding] =
            [sums.inherited, sums.own, sums.rounding].map(|sum| sum / sums.value);
        Integral {
            log_value: sums.unit + sums.value.ln(),
            inherited,
            own: own + negligible,
            rounding,
        }
    }

    /// The integral over a cell whose knots are affine, for a kernel of this `width` in labels that is too narrow
    /// for rounded labels to follow: the density at the root, over the slope. Its error is the second-order term.
    fn point_integral(&mut self, query: Query<'_>, index: usize, width: f64) -> Option<Integral> {
        let (cell, Query::To(target)) = (&self.cells[index], query) else {
            return None;
        };
        let (nodes, knots, span) = (cell.span.nodes(), &cell.knots[0], cell.span);
        let slope = (knots[NODES - 1] - knots[0]) / (nodes[NODES - 1] - nodes[0]);
        let on_line = |node: usize| knots[0] + slope * (nodes[node] - nodes[0]);
        let slack = 1e-13 * (cell.ranges[0].1 - cell.ranges[0].0);
        let is_plain = !self.kernel.is_weighted
            && cell.scales.0 == cell.scales.1
            && (0..NODES).all(|node| (knots[node] - on_line(node)).abs() <= slack);
        // Margin: a panel that follows a log-density has slopes of a few times its variation over its width.
        let variation = largest(&cell.samples.log_density) - smallest(&cell.samples.log_density);
        let own = ((1.0 + variation) * 10.0 * width / span.width()).powi(2);
        let root = nodes[0] + (target - knots[0]) / slope;
        let is_inside =
            (span.low + CLEARANCE * width..span.high - CLEARANCE * width).contains(&root);
        (is_plain && is_inside && own < 0.25 * self.tolerance).then_some(())?;
        let mut samples = Samples::default();
        (self.density)(&[root; NODES], &mut samples);
        Some(Integral {
            log_value: samples.log_density[0] - slope.abs().ln(),
            inherited: samples.error[0],
            own,
            rounding: 0.0,
        })
    }

    /// Adds a cell that holds the whole peak of a far narrower normal kernel, by quadrature over the noise.
    fn try_gauss_hermite(
        &mut self,
        query: Query<'_>,
        piece: &Piece,
        sums: &mut RunningSums,
    ) -> bool {
        let (cell, knot) = (&self.cells[piece.cell], Self::knot_value(query, 0));
        let kernel = self.kernel_of(query);
        if piece.state != Knowledge::HidesKnot
            || kernel.family != Family::Normal
            || kernel.is_truncated
        {
            return false;
        }
        let (gaps, nodes, span) = (
            cell.knots[0].map(|own| own - knot),
            cell.span.nodes(),
            cell.span,
        );
        let [node] = roots::sign_changes(&gaps).collect::<Vec<_>>()[..] else {
            return false;
        };
        let slope = (gaps[node] - gaps[node - 1]) / (nodes[node] - nodes[node - 1]);
        let guess = (
            nodes[node] - gaps[node] / slope,
            Self::scale(query, cell) / slope.abs(),
        );
        if let Some(integral) = self.point_integral(query, piece.cell, guess.1) {
            sums.add(&integral);
            return true;
        }
        let integral = integrate_peak(span, guess, self.tolerance, &mut |labels, out| {
            (self.density)(labels, out);
            match (query, &mut self.model) {
                (Query::From(kernel, index), _) => {
                    kernel.add_from(index, &out.position, &mut out.log_density)
                }
                (Query::To(target), Some(model)) => {
                    self.probe.fill(model, &out.position);
                    self.probe.add_to(target, 0..NODES, &mut out.log_density);
                    (out.log_density.iter_mut().enumerate())
                        .for_each(|(node, log)| *log += self.probe.log_weight(node));
                }
                (Query::To(_), None) => out.log_density.fill(f64::NAN),
            }
            // A knot is rounded on its own, however fine the labels are.
            out.noise_level = f64::EPSILON * (knot / (slope * guess.1)).abs();
        });
        integral.inspect(|integral| sums.add(integral)).is_some()
    }

    #[inline(always)]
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
    #[inline(always)]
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
        let gap = (-(sums.unit - log_size).abs()).exp();
        let (kept, size) = if sums.unit > log_size {
            (1.0, gap)
        } else {
            (gap, 1.0)
        };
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
                    Family::Laplace | Family::LogGamma | Family::Gumbel | Family::LogitBeta => {
                        50.0 * width
                    }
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

/// The logarithm of a ratio that is often 1 but for rounding.
#[inline]
fn ratio_ln(ratio: f64) -> f64 {
    if (ratio - 1.0).abs() < 1e-9 {
        ratio - 1.0
    } else {
        ratio.ln()
    }
}
