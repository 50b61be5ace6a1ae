//! Beliefs as piecewise polynomials of the log-density, which suit any model.
//!
//! A table is a density over *labels*. After a noisy move a label is the state's coordinate on an
//! [`Axis`]. A move without noise keeps the labels and changes only their positions, so folds and
//! flat stretches need no special care.

pub(crate) mod backward;
pub(crate) mod chebyshev;
pub(crate) mod convolution;
pub(crate) mod fit;
pub(crate) mod landmarks;
mod moments;
mod outline;
mod predict;
mod queries;
mod update;

use super::diffusion::Measure;
use super::diffusion::forward::{self, Diffused};
use super::effort::Effort;
use super::level::{Axis, Level, Relabel, Shape};
use super::row_model::RowModel;
use chebyshev::{Block, Interpolant, NODES, Span};
use predict::Prediction;
use state_space::Result;

/// The relative error given to the last node before a cut. It stands for all the mass beyond.
const CUT_ERROR: f64 = 100.0;

/// Computes a row's belief as a table, or as points, from the belief before it.
pub(crate) fn step(model: &mut RowModel<'_>, before: &Shape, effort: Effort) -> Result<Level> {
    if model.is_diffusing()
        && let Some(belief) = Measure::of(before)
        && let Some(Diffused {
            table,
            mixing,
            depth,
        }) = forward::predict(model, belief, effort)?
    {
        let mut level = update::update(model, Prediction::Spread { table, mixing }, effort)?;
        level.report.cut_depth = level.report.cut_depth.min(depth);
        return Ok(level);
    }
    let prediction = predict::predict(model, before, effort)?;
    update::update(model, prediction, effort)
}

/// A density at a block of labels.
#[derive(Clone, Debug)]
pub(crate) struct Samples {
    pub log_density: Block,
    /// The relative error of each density.
    pub error: Block,
    pub position: Block,
    /// How much the log-densities may jitter from label to label, which no polynomial can follow.
    pub jitter: f64,
}

impl Default for Samples {
    fn default() -> Self {
        Self {
            log_density: [0.0; NODES],
            error: [0.0; NODES],
            position: [0.0; NODES],
            jitter: 0.0,
        }
    }
}

impl Samples {
    /// Sets the jitter from that of each log-density. Each counts by its density, so that a noisy node
    /// at the edge of the support does not excuse a poor fit to the rest.
    pub(crate) fn set_jitter(&mut self, jitters: &Block) {
        let peak = chebyshev::largest(&self.log_density).max(f64::MIN);
        let densities = fit::relative(&self.log_density, peak);
        self.jitter = chebyshev::dot(&densities, jitters) / densities.iter().sum::<f64>().max(1.0);
    }
}

/// The density on one span.
#[derive(Clone, Debug)]
pub(crate) struct Panel {
    pub span: Span,
    /// The log-density, or where `is_plain` the density in units of its peak.
    curve: Interpolant,
    /// Set beside a zero of the density, where the logarithm is no polynomial.
    is_plain: bool,
    /// The highest log-density at a node, and that node's label.
    pub peak: f64,
    pub peak_label: f64,
    log_errors: Block,
    positions: Option<Box<Interpolant>>,
}

impl Panel {
    /// The log-density at places on [−1, 1].
    #[inline(always)]
    fn log_density<const N: usize>(&self, places: &[f64; N]) -> [f64; N] {
        let values = self.curve.at(places);
        if self.is_plain {
            values.map(|value| self.peak + value.max(0.0).ln())
        } else {
            values
        }
    }

    #[inline(always)]
    fn places<const N: usize>(&self, labels: &[f64; N]) -> [f64; N] {
        let (middle, inverse) = (self.span.middle(), self.span.radius().recip());
        labels.map(|label| (label - middle) * inverse)
    }
}

/// A place where the density is not smooth.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Kink {
    pub label: f64,
    /// The first derivative that jumps: 0 for the density itself.
    pub order: i32,
}

/// A density, zero outside its panels.
#[derive(Clone, Debug, Default)]
pub(crate) struct Table {
    /// Ascending, and never empty in a belief.
    pub panels: Vec<Panel>,
    /// How labels give states, unless the panels hold positions of their own.
    pub axis: Axis,
    pub kinks: Vec<Kink>,
    /// Whether a tail may be so heavy that it was cut at the horizon.
    pub may_be_heavy: bool,
}

impl Table {
    pub(crate) fn spans(&self) -> impl Iterator<Item = Span> + '_ {
        self.panels.iter().map(|panel| panel.span)
    }

    /// The smallest span that holds every panel.
    pub(crate) fn extent(&self) -> Span {
        Span {
            low: self.panels[0].span.low,
            high: self.panels[self.panels.len() - 1].span.high,
        }
    }

    /// Whether positions have parted from labels.
    pub(crate) fn is_mapped(&self) -> bool {
        self.panels[0].positions.is_some()
    }

    /// The panel with the highest density.
    pub(crate) fn summit(&self) -> &Panel {
        self.panels.iter().fold(&self.panels[0], |best, panel| {
            if panel.peak > best.peak { panel } else { best }
        })
    }

    /// The panel that holds `label`, or else a neighbour.
    fn panel_near(&self, label: f64) -> &Panel {
        let index = self.panels.partition_point(|panel| panel.span.high < label);
        &self.panels[index.min(self.panels.len() - 1)]
    }

    /// Evaluates the table at ascending labels.
    pub(crate) fn sample(&self, labels: &Block, out: &mut Samples) {
        out.jitter = 0.0;
        let mut done = 0;
        while done < NODES {
            let panel = self.panel_near(labels[done]);
            let Span { low, high } = panel.span;
            let count = labels[done..]
                .iter()
                .take_while(|&&label| label <= high)
                .count();
            let run = done..if count == 0 { NODES } else { done + count };
            let mut part = Samples::default();
            let inside = labels.map(|label| label.clamp(low, high));
            self.sample_panel(panel, &panel.places(&inside), &inside, &mut part);
            for index in run.clone() {
                let is_inside = inside[index] == labels[index];
                out.log_density[index] = if is_inside {
                    part.log_density[index]
                } else {
                    f64::NEG_INFINITY
                };
                (out.error[index], out.position[index]) = (part.error[index], part.position[index]);
            }
            done = run.end;
        }
    }

    fn sample_panel(&self, panel: &Panel, places: &Block, labels: &Block, out: &mut Samples) {
        numerics::dispatch!(_simd => {
            out.log_density = panel.log_density(places);
            out.error = chebyshev::join(&panel.log_errors, places);
            out.position = match &panel.positions {
                Some(positions) => positions.at(places),
                None => *labels,
            };
        });
        numerics::simd::exp(&mut out.error);
        if panel.positions.is_none() {
            self.axis.to_states(&mut out.position);
        }
    }

    pub(crate) fn log_density(&self, label: f64) -> f64 {
        let panel = self.panel_near(label);
        if !(panel.span.low..=panel.span.high).contains(&label) {
            return f64::NEG_INFINITY;
        }
        panel.log_density(&panel.places(&[label]))[0]
    }

    /// The relative error of the density at a label.
    pub(crate) fn error(&self, label: f64) -> f64 {
        let panel = self.panel_near(label);
        chebyshev::join(&panel.log_errors, &panel.places(&[label]))[0].exp()
    }

    /// The state that a label stands for.
    pub(crate) fn position(&self, label: f64) -> f64 {
        let panel = self.panel_near(label);
        match (&panel.positions, self.axis) {
            (Some(positions), _) => {
                positions.at(&panel.places(&[label.clamp(panel.span.low, panel.span.high)]))[0]
            }
            (None, axis) => axis.state(label),
        }
    }

    /// The states that labels stand for.
    pub(crate) fn positions(&self, labels: &[f64]) -> Vec<f64> {
        if self.is_mapped() {
            return labels.iter().map(|&label| self.position(label)).collect();
        }
        let mut positions = labels.to_vec();
        self.axis.to_states(&mut positions);
        positions
    }

    /// Takes over the kinks and the heavy tails of a table that this one was made from.
    pub(crate) fn inherit(&mut self, parent: &Table) {
        let extent = self.extent();
        let margin = 1e-9 * extent.width();
        self.kinks.extend(&parent.kinks);
        self.kinks
            .retain(|kink| (extent.low - margin..=extent.high + margin).contains(&kink.label));
        self.kinks
            .sort_by(|a, b| a.label.total_cmp(&b.label).then(a.order.cmp(&b.order)));
        self.kinks.dedup_by(|later, kept| {
            let is_same = later.label - kept.label <= 1e-13 * kept.label.abs();
            kept.order = if is_same {
                kept.order.min(later.order)
            } else {
                kept.order
            };
            is_same
        });
        self.may_be_heavy = parent.may_be_heavy;
    }

    /// Multiplies the density by the exponential of `log_factor`.
    pub(crate) fn rescale(&mut self, log_factor: f64) {
        for panel in &mut self.panels {
            panel.peak += log_factor;
            if !panel.is_plain {
                panel.curve.add(log_factor);
            }
        }
    }

    /// Adds a relative error everywhere.
    pub(crate) fn add_error(&mut self, error: f64) {
        for log_error in self
            .panels
            .iter_mut()
            .flat_map(|panel| &mut panel.log_errors)
        {
            *log_error = (log_error.exp() + error).ln();
        }
    }

    /// Says that the density goes on beyond both ends, where it was cut.
    pub(crate) fn mark_ends_as_cut(&mut self) {
        let last = self.panels.len() - 1;
        self.panels[0].log_errors[0] = CUT_ERROR.ln();
        self.panels[last].log_errors[NODES - 1] = CUT_ERROR.ln();
    }

    /// Normalises a prediction, and says whether that worked. A mode that its fit missed shows as
    /// missing mass, which is added to the error.
    pub(crate) fn close_prediction(&mut self) -> bool {
        let (log_mass, quadrature) = self.normalise();
        let unexplained = log_mass.abs() - 2.0 * quadrature.average(|_, error| error) - 1e-14;
        if unexplained > 0.0 {
            self.add_error(unexplained);
        }
        log_mass.is_finite()
    }

    /// Centres and stretches a mapped table's labels once they crowd together, as they do under a
    /// chaotic map. Returns the way back to the old labels.
    fn spread_labels(&mut self) -> Relabel {
        let extent = self.extent();
        if extent.width() > 0.25 * extent.middle().abs() && extent.width() > 1e-30 {
            return Relabel::NONE;
        }
        let back = Relabel {
            shift: extent.middle(),
            factor: extent.width().log2().round().exp2(),
        };
        let spread = |label: &mut f64| *label = (*label - back.shift) / back.factor;
        for panel in &mut self.panels {
            [
                &mut panel.span.low,
                &mut panel.span.high,
                &mut panel.peak_label,
            ]
            .into_iter()
            .for_each(spread);
        }
        self.kinks
            .iter_mut()
            .for_each(|kink| spread(&mut kink.label));
        self.rescale(back.factor.ln());
        back
    }
}
