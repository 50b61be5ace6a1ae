//! Tabulating a log-density, by halving spans until a polynomial follows it.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::chebyshev::{self, Block, Interpolant, NODES, Span, largest, smallest};
use super::{CUT_ERROR, Kink, Panel, Samples, Table};
use crate::line::effort::Effort;
use crate::line::level::Axis;

/// Past this many blocks of samples, panels are taken as they are, with their errors.
const BLOCK_BUDGET: usize = 3000;
/// The error allowed in the log-density of a tail that is kept only in case of a surprise.
const ROUGH: f64 = 0.02;
/// How many times a span in such a tail is halved before it is given up.
const DEEP_HALVINGS: u32 = 6;
/// The least error recorded, which keeps its logarithm finite and flat.
const LEAST_ERROR: f64 = 1e-17;

/// Writes a density at ascending labels. It gives −∞, never NaN, where the density is zero.
pub(crate) type Density<'a> = dyn FnMut(&Block, &mut Samples) + 'a;

/// How to tabulate.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fit {
    pub effort: Effort,
    /// The relative error allowed in the bulk.
    pub tolerance: f64,
    pub axis: Axis,
    /// Whether to tabulate the positions too.
    pub is_mapped: bool,
}

impl Fit {
    /// Settings for a table with the labels of `table`.
    pub(crate) fn like(table: &Table, effort: Effort, tolerance: f64) -> Self {
        Self {
            effort,
            tolerance,
            axis: table.axis,
            is_mapped: table.is_mapped(),
        }
    }

    /// Tabulates `density` on ascending spans. `None` if it is zero on all of them.
    pub(crate) fn run(self, spans: &[Span], density: &mut Density<'_>) -> Option<Table> {
        let mut work = Work {
            fit: self,
            density,
            blocks: 0,
            summit: Summit {
                peak: f64::NEG_INFINITY,
                position: 0.0,
                slope: 0.0,
                log_mass: f64::NEG_INFINITY,
            },
            pending: BinaryHeap::new(),
            table: Table {
                axis: self.axis,
                ..Table::default()
            },
            dropped: Vec::new(),
        };
        for &span in spans {
            let trial = work.try_span(span, Lineage::default());
            work.pending.push(trial);
        }
        while let Some(trial) = work.pending.pop() {
            work.settle(trial);
        }
        work.finish()
    }
}

/// What a span's ancestors went through.
#[derive(Clone, Copy, Default)]
struct Lineage {
    deep_halvings: u32,
    /// Halvings in a row that helped neither half, the sign of noise in the function.
    vain_halvings: u32,
}

struct Trial {
    span: Span,
    samples: Box<Samples>,
    peak: f64,
    peak_node: usize,
    ceiling: f64,
    /// The error of the log-density's polynomial: infinite if the density is zero at a node.
    misfit: f64,
    lineage: Lineage,
}

impl PartialEq for Trial {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Trial {}

impl PartialOrd for Trial {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Trial {
    fn cmp(&self, other: &Self) -> Ordering {
        self.ceiling.total_cmp(&other.ceiling)
    }
}

/// The highest place found so far. Spans are settled from the highest down, so it is soon final.
struct Summit {
    peak: f64,
    position: f64,
    /// How fast positions change with labels there.
    slope: f64,
    log_mass: f64,
}

struct Work<'a, 'd> {
    fit: Fit,
    density: &'a mut Density<'d>,
    blocks: usize,
    summit: Summit,
    pending: BinaryHeap<Trial>,
    table: Table,
    dropped: Vec<Span>,
}

impl Work<'_, '_> {
    fn try_span(&mut self, span: Span, lineage: Lineage) -> Trial {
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
        if peak > self.summit.peak {
            let slope = (largest(&samples.position) - smallest(&samples.position)) / span.width();
            self.summit = Summit {
                peak,
                position: samples.position[peak_node],
                slope,
                ..self.summit
            };
        }
        if peak - lowest < 60.0 {
            let mean = chebyshev::dot(&relative(values, peak), chebyshev::weights());
            self.summit.log_mass = self.summit.log_mass.max(peak + (mean * span.width()).ln());
        }
        Trial {
            span,
            ceiling: safe_ceiling(values, misfit),
            samples,
            peak,
            peak_node,
            misfit,
            lineage,
        }
    }

    /// The width that the density would have if it were as high everywhere as at its summit.
    fn bulk_width(&self, span: Span) -> f64 {
        let width = (self.summit.log_mass - self.summit.peak).exp();
        if width > 1e-300 { width } else { span.width() }
    }

    /// How many nats below the bulk a span's share of the variance lies.
    fn depth(&self, trial: &Trial) -> f64 {
        let bulk = self.bulk_width(trial.span);
        let distances = trial
            .samples
            .position
            .map(|position| (position - self.summit.position).abs());
        let reach = (largest(&distances) / (bulk * self.summit.slope)).min(1e30);
        self.summit.peak
            - trial.ceiling
            - (trial.span.width() / bulk).max(1.0).ln()
            - 2.0 * reach.ln_1p()
    }

    fn allowed_misfit(&self, trial: &Trial, depth: f64) -> f64 {
        let Fit {
            effort, tolerance, ..
        } = self.fit;
        let narrowness =
            self.bulk_width(trial.span) / trial.span.width() * (-0.25 * effort.extra_depth()).exp();
        let lightness = (depth - effort.depth - effort.tolerance.ln()).exp();
        (tolerance * narrowness.max(1.0) * lightness.max(1.0)).min(ROUGH)
    }

    /// The misfit that rounding alone can cause, given how much the logarithm varies on the span.
    fn rounding(trial: &Trial, variation: f64) -> f64 {
        let own = 4.0 * f64::EPSILON * (1.0 + trial.peak.abs());
        own + 2.0 * variation * trial.span.grain() / trial.span.width() + trial.samples.jitter
    }

    fn position_misfit(&self, trial: &Trial) -> f64 {
        if !self.fit.is_mapped {
            return 0.0;
        }
        let positions = &trial.samples.position;
        let (low, high) = (smallest(positions), largest(positions));
        let rounding = 4.0 * f64::EPSILON * low.abs().max(high.abs())
            + 2.0 * (high - low) * trial.span.grain() / trial.span.width();
        let excess = chebyshev::tail(&positions.map(|position| position - low)) - rounding;
        let unit = (self.bulk_width(trial.span) * self.summit.slope).max(1e-3 * (high - low));
        if excess <= 0.0 {
            0.0
        } else {
            (excess / unit).min(f64::INFINITY)
        }
    }

    /// Keeps a span, drops it, or queues its parts.
    fn settle(&mut self, trial: Trial) {
        if trial.peak == f64::NEG_INFINITY {
            return;
        }
        let (depth, effort) = (self.depth(&trial), self.fit.effort);
        if depth > effort.table_depth() {
            return self.dropped.push(trial.span);
        }
        let (values, is_deep) = (&trial.samples.log_density, depth > effort.depth);
        let variation = trial.peak - smallest(values);
        // No polynomial need be much better than the values that it goes through.
        let inherited = (0.1 * smallest(&trial.samples.error)).min(1.0);
        let allowed = self.allowed_misfit(&trial, depth).max(inherited);
        let is_last = trial.span.is_tiny() || self.blocks > BLOCK_BUDGET;
        let is_noisy = trial.lineage.vain_halvings >= 3;
        let position_misfit = self.position_misfit(&trial);
        let positions_fit = position_misfit <= allowed || is_last || is_noisy;
        // Where the mass is, panels stay short enough for their nodes to see the next row's features.
        let is_short = is_deep || variation <= 40.0 + 4.0 * (self.summit.peak - trial.peak);
        let rounding = Self::rounding(&trial, variation) + 4.0 * f64::EPSILON * variation;
        let log_fits = trial.misfit <= allowed.max(rounding) || is_noisy;
        if trial.misfit.is_finite()
            && positions_fit
            && (log_fits && is_short || is_last && trial.misfit < 1.0)
        {
            let misfit = discount(trial.misfit, rounding) + position_misfit;
            return self.keep(&trial, None, misfit);
        }
        let plain = relative(values, trial.peak);
        let inner_fall = trial.peak
            - values[1..NODES - 1]
                .iter()
                .fold(f64::INFINITY, |low, &value| low.min(value));
        let (plain_misfit, plain_rounding) = (chebyshev::tail(&plain), Self::rounding(&trial, 2.0));
        let plain_fits = plain_misfit <= (0.1 * allowed).max(plain_rounding) && inner_fall < 18.0;
        if positions_fit && (plain_fits || is_last) {
            return self.keep(
                &trial,
                Some(&plain),
                discount(plain_misfit, plain_rounding) + position_misfit,
            );
        }
        if trial.lineage.deep_halvings
            >= DEEP_HALVINGS + (effort.extra_depth() > 0.0) as u32 * DEEP_HALVINGS
        {
            return self.dropped.push(trial.span);
        }
        let lineage = Lineage {
            deep_halvings: trial.lineage.deep_halvings + u32::from(is_deep),
            ..trial.lineage
        };
        if values.contains(&f64::NEG_INFINITY) {
            self.split_at_edges(&trial, lineage);
        } else {
            self.halve(&trial, variation, lineage);
        }
    }

    fn halve(&mut self, trial: &Trial, variation: f64, lineage: Lineage) {
        // A steep fall from one end is followed faster by an uneven cut.
        let share = match trial.peak_node {
            0 if variation > 4.0 * self.fit.effort.table_depth() => 0.125,
            node if node == NODES - 1 && variation > 4.0 * self.fit.effort.table_depth() => 0.875,
            _ => 0.5,
        };
        let parts = trial
            .span
            .split_at(trial.span.low + share * trial.span.width());
        let parts = parts.map(|span| self.try_span(span, lineage));
        let is_vain =
            trial.misfit < 1e-5 && parts.iter().all(|part| part.misfit > 0.25 * trial.misfit);
        for mut part in parts {
            part.lineage.vain_halvings = if is_vain {
                lineage.vain_halvings + 1
            } else {
                0
            };
            self.pending.push(part);
        }
    }

    /// Queues the stretches of a span where the density is positive.
    fn split_at_edges(&mut self, trial: &Trial, lineage: Lineage) {
        let (nodes, is_positive) = (
            trial.span.nodes(),
            trial.samples.log_density.map(f64::is_finite),
        );
        let mut low = trial.span.low;
        let mut stretches = Vec::new();
        for node in (1..NODES).filter(|&node| is_positive[node] != is_positive[node - 1]) {
            let gap = Span {
                low: nodes[node - 1],
                high: nodes[node],
            };
            let label = self.find_edge(gap, is_positive[node], 1e-14 * trial.span.width());
            self.table.kinks.push(Kink { label, order: 0 });
            if is_positive[node] {
                low = label;
            } else {
                stretches.push(Span { low, high: label });
            }
        }
        stretches.extend(is_positive[NODES - 1].then_some(Span {
            low,
            high: trial.span.high,
        }));
        for span in stretches
            .into_iter()
            .filter(|span| span.width() > 8.0 * span.grain())
        {
            let part = self.try_span(span, lineage);
            self.pending.push(part);
        }
    }

    /// The last label in `gap` on the side where the density is positive.
    fn find_edge(&mut self, mut gap: Span, is_positive_above: bool, resolution: f64) -> f64 {
        let mut samples = Samples::default();
        while gap.width() > resolution.max(2.0 * gap.grain()) {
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

    fn keep(&mut self, trial: &Trial, plain: Option<&Block>, misfit: f64) {
        let samples = &trial.samples;
        let mut log_errors: Block = std::array::from_fn(|node| {
            let own = plain.map_or(misfit, |plain| misfit / plain[node].max(1e-8));
            let error = (samples.error[node] + own).min(10.0 * CUT_ERROR);
            error.max(LEAST_ERROR)
        });
        numerics::simd::ln(&mut log_errors);
        self.table.panels.push(Panel {
            span: trial.span,
            curve: Interpolant::through(plain.unwrap_or(&samples.log_density)),
            is_plain: plain.is_some(),
            peak: trial.peak,
            peak_label: trial.span.nodes()[trial.peak_node],
            log_errors,
            positions: self
                .fit
                .is_mapped
                .then(|| Box::new(Interpolant::through(&samples.position))),
        });
    }

    fn finish(mut self) -> Option<Table> {
        let panels = &mut self.table.panels;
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
        (!panels.is_empty()).then_some(self.table)
    }
}

/// The highest that a log-density may get between its nodes. Where it bends sharply, or the nodes do not
/// follow it, a parabola through three of them says little, and a whole mode can hide.
fn safe_ceiling(values: &Block, misfit: f64) -> f64 {
    let is_sharp = |nats: f64| (10.0..f64::INFINITY).contains(&nats);
    let mut ceiling = chebyshev::ceiling(values);
    for (values, points) in values.windows(3).zip(chebyshev::points().windows(3)) {
        let (before, after) = (points[1] - points[0], points[2] - points[1]);
        let turn = (values[1] - values[0]) / before - (values[2] - values[1]) / after;
        let bend = turn * before.max(after);
        if is_sharp(bend) {
            ceiling = ceiling.max(values[0].max(values[1]).max(values[2]) + bend);
        }
    }
    ceiling + if is_sharp(misfit) { 10.0 * misfit } else { 0.0 }
}

/// Rounding has no common sign, so most of it cancels in an integral.
fn discount(misfit: f64, rounding: f64) -> f64 {
    if misfit <= rounding {
        0.1 * misfit
    } else {
        misfit
    }
}

/// Densities in units of the one whose logarithm is `peak`.
#[inline]
pub(crate) fn relative(log_values: &Block, peak: f64) -> Block {
    let mut values = log_values.map(|value| value - peak);
    numerics::simd::exp(&mut values);
    values
}
