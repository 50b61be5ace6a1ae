//! Adaptive Chebyshev interpolation of a log-density: spans are halved, the highest first, until a polynomial
//! follows each. Every panel records its misfit as error, so the rules for halving are speed settings.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::chebyshev::{self, Block, Interpolant, NODES, Span, largest, relative, smallest};
use super::density::{CUT_ERROR, Kink, Panel, PiecewiseLogDensity, Samples};
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::axis::Axis;

/// Past this many blocks of samples, panels are taken as they are, with their errors.
const BLOCK_BUDGET: usize = 3000;
/// The error allowed in the log-density of a tail that is kept only in case of a surprise.
const DEEP_TAIL_MISFIT: f64 = 0.02;
/// How many times a span in such a tail is halved before it is given up.
const DEEP_HALVINGS: u32 = 6;
/// The least error recorded, which keeps its logarithm finite and flat.
const MIN_ERROR: f64 = 1e-17;

/// Writes a density at ascending labels. It gives −∞, never NaN, where the density is zero.
pub(crate) type Density<'a> = dyn FnMut(&Block, &mut Samples) + 'a;

/// How to fit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fit {
    pub accuracy: AccuracyTarget,
    /// The relative error allowed in the bulk.
    pub tolerance: f64,
    pub axis: Axis,
    /// Whether to fit the positions too.
    pub is_mapped: bool,
}

impl Fit {
    /// Settings for a density with the labels of `piecewise`.
    pub(crate) fn like(
        piecewise: &PiecewiseLogDensity,
        accuracy: AccuracyTarget,
        tolerance: f64,
    ) -> Self {
        Self {
            accuracy,
            tolerance,
            axis: piecewise.axis,
            is_mapped: piecewise.is_mapped(),
        }
    }

    /// Fits `density` on ascending spans. `None` if it is zero on all of them.
    pub(crate) fn run(
        self,
        spans: &[Span],
        density: &mut Density<'_>,
    ) -> Option<PiecewiseLogDensity> {
        let mut subdivision = Subdivision {
            fit: self,
            density,
            blocks: 0,
            mode: Mode {
                peak: f64::NEG_INFINITY,
                position: 0.0,
                slope: 0.0,
                log_mass: f64::NEG_INFINITY,
            },
            pending: BinaryHeap::new(),
            piecewise: PiecewiseLogDensity {
                axis: self.axis,
                ..PiecewiseLogDensity::default()
            },
            dropped: Vec::new(),
        };
        for &span in spans {
            let candidate = subdivision.try_span(span, SplitCounts::default());
            subdivision.pending.push(candidate);
        }
        while let Some(candidate) = subdivision.pending.pop() {
            subdivision.resolve(candidate);
        }
        subdivision.finish()
    }
}

/// What a span's ancestors went through.
#[derive(Clone, Copy, Default)]
struct SplitCounts {
    deep_halvings: u32,
    /// Halvings in a row that helped neither half, the sign of noise in the function.
    stagnant_halvings: u32,
}

struct Candidate {
    span: Span,
    samples: Box<Samples>,
    peak: f64,
    peak_node: usize,
    upper_bound: f64,
    /// The error of the log-density's polynomial: infinite if the density is zero at a node.
    misfit: f64,
    splits: SplitCounts,
}

impl PartialEq for Candidate {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Candidate {}

impl PartialOrd for Candidate {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Candidate {
    fn cmp(&self, other: &Self) -> Ordering {
        self.upper_bound.total_cmp(&other.upper_bound)
    }
}

/// The highest place found so far. Spans are settled from the highest down, so it is soon final.
struct Mode {
    peak: f64,
    position: f64,
    /// How fast positions change with labels there.
    slope: f64,
    log_mass: f64,
}

struct Subdivision<'a, 'd> {
    fit: Fit,
    density: &'a mut Density<'d>,
    blocks: usize,
    mode: Mode,
    pending: BinaryHeap<Candidate>,
    piecewise: PiecewiseLogDensity,
    dropped: Vec<Span>,
}

impl Subdivision<'_, '_> {
    fn try_span(&mut self, span: Span, splits: SplitCounts) -> Candidate {
        let mut samples = Box::<Samples>::default();
        self.blocks += 1;
        (self.density)(&span.nodes(), &mut samples);
        let values = &samples.log_density;
        let (peak, lowest) = (largest(values), smallest(values));
        let peak_node = values.iter().position(|&value| value == peak).unwrap_or(0);
        let misfit = if lowest > -1e300 {
            chebyshev::tail(&values.map(|value| value - peak))
        } else {
            f64::INFINITY
        };
        if peak > self.mode.peak {
            let slope = (largest(&samples.position) - smallest(&samples.position)) / span.width();
            self.mode = Mode {
                peak,
                position: samples.position[peak_node],
                slope,
                ..self.mode
            };
        }
        if peak - lowest < 60.0 {
            let mean = chebyshev::dot(&relative(values, peak), chebyshev::weights());
            self.mode.log_mass = self.mode.log_mass.max(peak + (mean * span.width()).ln());
        }
        Candidate {
            span,
            upper_bound: safe_upper_bound(values, misfit),
            samples,
            peak,
            peak_node,
            misfit,
            splits,
        }
    }

    /// The width that the density would have if it were as high everywhere as at its mode.
    fn bulk_width(&self, span: Span) -> f64 {
        let width = (self.mode.log_mass - self.mode.peak).exp();
        if width > 1e-300 { width } else { span.width() }
    }

    /// How many nats below the bulk a span's share of the variance lies.
    fn depth(&self, candidate: &Candidate) -> f64 {
        let bulk = self.bulk_width(candidate.span);
        let distances = candidate
            .samples
            .position
            .map(|position| (position - self.mode.position).abs());
        let reach = (largest(&distances) / (bulk * self.mode.slope)).min(1e30);
        self.mode.peak
            - candidate.upper_bound
            - (candidate.span.width() / bulk).max(1.0).ln()
            - 2.0 * reach.ln_1p()
    }

    fn allowed_misfit(&self, candidate: &Candidate, depth: f64) -> f64 {
        let Fit {
            accuracy,
            tolerance,
            ..
        } = self.fit;
        let narrowness = self.bulk_width(candidate.span) / candidate.span.width()
            * (-0.25 * accuracy.extra_depth()).exp();
        let tail_relief = (depth - accuracy.depth - accuracy.tolerance.ln()).exp();
        (tolerance * narrowness.max(1.0) * tail_relief.max(1.0)).min(DEEP_TAIL_MISFIT)
    }

    /// The misfit that rounding alone can cause, given how much the logarithm varies on the span.
    fn rounding(candidate: &Candidate, variation: f64) -> f64 {
        let own = 4.0 * f64::EPSILON * (1.0 + candidate.peak.abs());
        own + 2.0 * variation * candidate.span.ulp() / candidate.span.width()
            + candidate.samples.noise_level
    }

    fn position_misfit(&self, candidate: &Candidate) -> f64 {
        if !self.fit.is_mapped {
            return 0.0;
        }
        let positions = &candidate.samples.position;
        let (low, high) = (smallest(positions), largest(positions));
        let rounding = 4.0 * f64::EPSILON * low.abs().max(high.abs())
            + 2.0 * (high - low) * candidate.span.ulp() / candidate.span.width();
        let excess = chebyshev::tail(&positions.map(|position| position - low)) - rounding;
        let unit = (self.bulk_width(candidate.span) * self.mode.slope).max(1e-3 * (high - low));
        if excess <= 0.0 {
            0.0
        } else {
            (excess / unit).min(f64::INFINITY)
        }
    }

    /// Keeps a span, drops it, or queues its parts.
    fn resolve(&mut self, candidate: Candidate) {
        if candidate.peak == f64::NEG_INFINITY {
            return;
        }
        let (depth, accuracy) = (self.depth(&candidate), self.fit.accuracy);
        if depth > accuracy.piecewise_depth() {
            return self.dropped.push(candidate.span);
        }
        let (values, is_deep) = (&candidate.samples.log_density, depth > accuracy.depth);
        let variation = candidate.peak - smallest(values);
        // No polynomial need be much better than the values that it goes through.
        let inherited = (0.1 * smallest(&candidate.samples.error)).min(1.0);
        let allowed = self.allowed_misfit(&candidate, depth).max(inherited);
        let is_last = candidate.span.is_tiny() || self.blocks > BLOCK_BUDGET;
        let is_noisy = candidate.splits.stagnant_halvings >= 3;
        let position_misfit = self.position_misfit(&candidate);
        let positions_fit = position_misfit <= allowed || is_last || is_noisy;
        // Where the mass is, panels stay short enough for their nodes to see the next row's features.
        let is_short = is_deep || variation <= 40.0 + 4.0 * (self.mode.peak - candidate.peak);
        let rounding = Self::rounding(&candidate, variation) + 4.0 * f64::EPSILON * variation;
        let log_fits = candidate.misfit <= allowed.max(rounding) || is_noisy;
        if candidate.misfit.is_finite()
            && positions_fit
            && (log_fits && is_short || is_last && candidate.misfit < 1.0)
        {
            let misfit = discount(candidate.misfit, rounding) + position_misfit;
            return self.keep(&candidate, None, misfit);
        }
        let plain = relative(values, candidate.peak);
        let inner_fall = candidate.peak
            - values[1..NODES - 1]
                .iter()
                .fold(f64::INFINITY, |low, &value| low.min(value));
        let (plain_misfit, plain_rounding) =
            (chebyshev::tail(&plain), Self::rounding(&candidate, 2.0));
        let plain_fits = plain_misfit <= (0.1 * allowed).max(plain_rounding) && inner_fall < 18.0;
        if positions_fit && (plain_fits || is_last) {
            return self.keep(
                &candidate,
                Some(&plain),
                discount(plain_misfit, plain_rounding) + position_misfit,
            );
        }
        if candidate.splits.deep_halvings
            >= DEEP_HALVINGS + (accuracy.extra_depth() > 0.0) as u32 * DEEP_HALVINGS
        {
            return self.dropped.push(candidate.span);
        }
        let splits = SplitCounts {
            deep_halvings: candidate.splits.deep_halvings + u32::from(is_deep),
            ..candidate.splits
        };
        if values.contains(&f64::NEG_INFINITY) {
            self.split_at_edges(&candidate, splits);
        } else {
            self.halve(&candidate, variation, splits);
        }
    }

    fn halve(&mut self, candidate: &Candidate, variation: f64, splits: SplitCounts) {
        // A steep fall from one end is followed faster by an uneven cut.
        let share = match candidate.peak_node {
            0 if variation > 4.0 * self.fit.accuracy.piecewise_depth() => 0.125,
            node if node == NODES - 1 && variation > 4.0 * self.fit.accuracy.piecewise_depth() => {
                0.875
            }
            _ => 0.5,
        };
        let parts = candidate
            .span
            .split_at(candidate.span.low + share * candidate.span.width());
        let parts = parts.map(|span| self.try_span(span, splits));
        let has_stagnated = candidate.misfit < 1e-5
            && parts
                .iter()
                .all(|part| part.misfit > 0.25 * candidate.misfit);
        for mut part in parts {
            part.splits.stagnant_halvings = if has_stagnated {
                splits.stagnant_halvings + 1
            } else {
                0
            };
            self.pending.push(part);
        }
    }

    /// Queues the stretches of a span where the density is positive.
    fn split_at_edges(&mut self, candidate: &Candidate, splits: SplitCounts) {
        let (nodes, is_positive) = (
            candidate.span.nodes(),
            candidate.samples.log_density.map(f64::is_finite),
        );
        let mut low = candidate.span.low;
        let mut stretches = Vec::new();
        for node in (1..NODES).filter(|&node| is_positive[node] != is_positive[node - 1]) {
            let gap = Span {
                low: nodes[node - 1],
                high: nodes[node],
            };
            let label = self.find_edge(gap, is_positive[node], 1e-14 * candidate.span.width());
            self.piecewise.kinks.push(Kink { label, order: 0 });
            if is_positive[node] {
                low = label;
            } else {
                stretches.push(Span { low, high: label });
            }
        }
        stretches.extend(is_positive[NODES - 1].then_some(Span {
            low,
            high: candidate.span.high,
        }));
        for span in stretches
            .into_iter()
            .filter(|span| span.width() > 8.0 * span.ulp())
        {
            let part = self.try_span(span, splits);
            self.pending.push(part);
        }
    }

    /// The last label in `gap` on the side where the density is positive.
    fn find_edge(&mut self, mut gap: Span, is_positive_above: bool, resolution: f64) -> f64 {
        let mut samples = Samples::default();
        while gap.width() > resolution.max(2.0 * gap.ulp()) {
            let labels = std::array::from_fn(|node| {
                gap.low + gap.width() * ((node + 1) as f64 / (NODES + 1) as f64)
            });
            self.blocks += 1;
            (self.density)(&labels, &mut samples);
            let is_above =
                |&node: &usize| samples.log_density[node].is_finite() == is_positive_above;
            let first = (0..NODES).find(is_above).unwrap_or(NODES);
            let low = first.checked_sub(1).map_or(gap.low, |node| labels[node]);
            gap = Span {
                low,
                high: labels.get(first).copied().unwrap_or(gap.high),
            };
        }
        if is_positive_above { gap.high } else { gap.low }
    }

    fn keep(&mut self, candidate: &Candidate, plain: Option<&Block>, misfit: f64) {
        let samples = &candidate.samples;
        let mut log_errors: Block = std::array::from_fn(|node| {
            let own = plain.map_or(misfit, |plain| misfit / plain[node].max(1e-8));
            let error = (samples.error[node] + own).min(10.0 * CUT_ERROR);
            error.max(MIN_ERROR)
        });
        numerics::simd::ln(&mut log_errors);
        self.piecewise.panels.push(Panel {
            span: candidate.span,
            curve: Interpolant::through(plain.unwrap_or(&samples.log_density)),
            is_linear: plain.is_some(),
            peak: candidate.peak,
            peak_label: candidate.span.nodes()[candidate.peak_node],
            log_errors,
            positions: self
                .fit
                .is_mapped
                .then(|| Box::new(Interpolant::through(&samples.position))),
        });
    }

    fn finish(mut self) -> Option<PiecewiseLogDensity> {
        let panels = &mut self.piecewise.panels;
        panels.sort_by(|a, b| a.span.low.total_cmp(&b.span.low));
        for span in &self.dropped {
            let after = panels.partition_point(|panel| panel.span.low < span.high);
            if let Some(panel) = panels
                .get_mut(after)
                .filter(|panel| panel.span.low == span.high)
            {
                panel.log_errors[0] = CUT_ERROR.ln();
            }
            if let Some(panel) = panels[..after]
                .last_mut()
                .filter(|panel| panel.span.high == span.low)
            {
                panel.log_errors[NODES - 1] = CUT_ERROR.ln();
            }
        }
        (!panels.is_empty()).then_some(self.piecewise)
    }
}

/// Margin: the highest that a log-density may get between its nodes. Where it bends sharply, or the nodes do not
/// follow it, a parabola through three of them says little, and a whole mode can hide.
fn safe_upper_bound(values: &Block, misfit: f64) -> f64 {
    let is_sharp = |nats: f64| (10.0..f64::INFINITY).contains(&nats);
    let mut upper_bound = chebyshev::upper_estimate(values);
    for (values, points) in values.windows(3).zip(chebyshev::points().windows(3)) {
        let (before, after) = (points[1] - points[0], points[2] - points[1]);
        let turn = (values[1] - values[0]) / before - (values[2] - values[1]) / after;
        let bend = turn * before.max(after);
        if is_sharp(bend) {
            upper_bound = upper_bound.max(values[0].max(values[1]).max(values[2]) + bend);
        }
    }
    upper_bound + if is_sharp(misfit) { 10.0 * misfit } else { 0.0 }
}

/// Margin: rounding has no common sign, so most of it cancels in an integral.
fn discount(misfit: f64, rounding: f64) -> f64 {
    if misfit <= rounding {
        0.1 * misfit
    } else {
        misfit
    }
}
