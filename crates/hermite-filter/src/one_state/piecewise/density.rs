//! A density as polynomials of its logarithm on panels, with its relative error.

use super::chebyshev::{self, Block, Interpolant, NODES, Span, relative};
use crate::one_state::axis::Axis;

/// Margin: the relative error given to the last node before a cut. It stands for all the mass beyond.
pub(crate) const CUT_ERROR: f64 = 100.0;

/// A density at a block of labels.
#[derive(Clone, Debug)]
pub(crate) struct Samples {
    pub log_density: Block,
    /// The relative error of each density.
    pub error: Block,
    pub position: Block,
    /// How much the log-densities may jitter from label to label, which no polynomial can follow.
    pub noise_level: f64,
}

impl Default for Samples {
    fn default() -> Self {
        Self {
            log_density: [0.0; NODES],
            error: [0.0; NODES],
            position: [0.0; NODES],
            noise_level: 0.0,
        }
    }
}

impl Samples {
    /// Sets the jitter from that of each log-density. Each counts by its density, so that a noisy node
    /// at the edge of the support does not excuse a poor fit to the rest.
    pub(crate) fn set_noise_level(&mut self, noise_levels: &Block) {
        let peak = chebyshev::largest(&self.log_density).max(f64::MIN);
        let densities = relative(&self.log_density, peak);
        self.noise_level =
            chebyshev::dot(&densities, noise_levels) / densities.iter().sum::<f64>().max(1.0);
    }
}

/// The density on one span.
#[derive(Clone, Debug)]
pub(crate) struct Panel {
    pub span: Span,
    /// The log-density, or where `is_linear` the density in units of its peak.
    pub curve: Interpolant,
    /// Set beside a zero of the density, where the logarithm is no polynomial.
    pub is_linear: bool,
    /// The highest log-density at a node, and that node's label.
    pub peak: f64,
    pub peak_label: f64,
    pub log_errors: Block,
    pub positions: Option<Box<Interpolant>>,
}

impl Panel {
    /// The log-density at places on [−1, 1].
    #[inline(always)]
    pub(crate) fn log_density<const N: usize>(&self, places: &[f64; N]) -> [f64; N] {
        let values = self.curve.at(places);
        if self.is_linear {
            values.map(|value| self.peak + value.max(0.0).ln())
        } else {
            values
        }
    }

    #[inline(always)]
    pub(crate) fn places<const N: usize>(&self, labels: &[f64; N]) -> [f64; N] {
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
pub(crate) struct PiecewiseLogDensity {
    /// Ascending, and never empty in a belief.
    pub panels: Vec<Panel>,
    /// How labels give states, unless the panels hold positions of their own.
    pub axis: Axis,
    pub kinks: Vec<Kink>,
    /// Whether a tail may be so heavy that it was cut at the horizon.
    pub may_be_heavy: bool,
}

impl PiecewiseLogDensity {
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
    pub(crate) fn mode_panel(&self) -> &Panel {
        self.panels.iter().fold(&self.panels[0], |best, panel| {
            if panel.peak > best.peak { panel } else { best }
        })
    }

    /// The panel that holds `label`, or else a neighbour.
    pub(crate) fn panel_near(&self, label: f64) -> &Panel {
        let index = self.panels.partition_point(|panel| panel.span.high < label);
        &self.panels[index.min(self.panels.len() - 1)]
    }

    /// Evaluates the density at ascending labels.
    pub(crate) fn sample(&self, labels: &Block, out: &mut Samples) {
        out.noise_level = 0.0;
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

    pub(crate) fn sample_panel(
        &self,
        panel: &Panel,
        places: &Block,
        labels: &Block,
        out: &mut Samples,
    ) {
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

    /// Takes over the kinks and the heavy tails of a density that this one was made from.
    pub(crate) fn inherit(&mut self, parent: &PiecewiseLogDensity) {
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
            if !panel.is_linear {
                panel.curve.add(log_factor);
            }
        }
    }

    /// Adds a relative error everywhere.
    pub(crate) fn add_error(&mut self, error: f64) {
        if error == 0.0 {
            return;
        }
        for log_error in self
            .panels
            .iter_mut()
            .flat_map(|panel| &mut panel.log_errors)
        {
            *log_error = (log_error.exp() + error).ln();
        }
    }

    /// Says at which ends the density goes on beyond a cut.
    pub(crate) fn mark_ends_as_cut(&mut self, is_cut: [bool; 2]) {
        let ends = [(0, 0), (self.panels.len() - 1, NODES - 1)];
        for ((panel, node), _) in ends.into_iter().zip(is_cut).filter(|(_, is_cut)| *is_cut) {
            self.panels[panel].log_errors[node] = CUT_ERROR.ln();
        }
    }

    /// Centres and stretches a mapped density's labels once they cluster together, as they do under a
    /// chaotic map. Returns the way back to the old labels.
    pub(crate) fn spread_labels(&mut self) -> LabelMap {
        let extent = self.extent();
        if extent.width() > 0.25 * extent.middle().abs() && extent.width() > 1e-30 {
            return LabelMap::NONE;
        }
        let back = LabelMap {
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

/// An exact change from one density's labels to those of a density before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LabelMap {
    pub shift: f64,
    pub factor: f64,
}

impl LabelMap {
    pub(crate) const NONE: Self = Self {
        shift: 0.0,
        factor: 1.0,
    };

    #[inline]
    pub(crate) fn apply(self, label: f64) -> f64 {
        self.shift + self.factor * label
    }

    /// This change, followed by `earlier`.
    pub(crate) fn then(self, earlier: Self) -> Self {
        Self {
            shift: earlier.apply(self.shift),
            factor: self.factor * earlier.factor,
        }
    }
}
