//! The mass and the moments of a piecewise density, by adaptive Clenshaw–Curtis quadrature.

use super::chebyshev::{self, Block, NODES, Span, largest, relative};
use super::density::{Panel, PiecewiseLogDensity, Samples};
use crate::one_state::axis::Axis;
use crate::one_state::report::Moments;

/// Margin: the share of the mass or the variance below which a cell is left out.
const NEGLIGIBLE: f64 = 1e-22;

/// Quadrature nodes on part of a panel.
pub(crate) struct QuadratureCell {
    pub span: Span,
    pub labels: Block,
    /// Each node's mass, in units of the density's highest density.
    pub masses: Block,
    /// Each position less that of the highest density, free of the rounding of a large state.
    pub offsets: Block,
    pub errors: Block,
}

/// A quadrature of a density that is good for its mass, mean and variance.
pub(crate) struct Quadrature {
    pub cells: Vec<QuadratureCell>,
    peak: f64,
    /// The label and the position of the highest density.
    pub mode: (f64, f64),
    mass: f64,
    /// The second moment about the mode, times the mass.
    spread: f64,
    /// The smallest share of the mass that must have full relative accuracy.
    share: f64,
}

impl PiecewiseLogDensity {
    pub(crate) fn quadrature(&self) -> Quadrature {
        self.quadrature_for(1.0)
    }

    /// A quadrature that is also good for a tail that holds `share` of the mass.
    pub(crate) fn quadrature_for(&self, share: f64) -> Quadrature {
        let mode_panel = self.mode_panel();
        let mode = (mode_panel.peak_label, self.position(mode_panel.peak_label));
        let mut quadrature = Quadrature {
            cells: Vec::new(),
            peak: mode_panel.peak,
            mode,
            mass: 0.0,
            spread: 0.0,
            share,
        };
        let mut panels: Vec<&Panel> = self.panels.iter().collect();
        panels.sort_by(|a, b| b.peak.total_cmp(&a.peak));
        for panel in panels {
            quadrature.add(
                self,
                panel,
                Span {
                    low: -1.0,
                    high: 1.0,
                },
            );
        }
        quadrature
    }

    /// Scales the density to mass 1. Returns the logarithm of the mass that it had, and its quadrature.
    pub(crate) fn normalise(&mut self) -> (f64, Quadrature) {
        let quadrature = self.quadrature();
        self.rescale(-quadrature.log_mass());
        (quadrature.log_mass(), quadrature)
    }

    /// Normalises a whole prediction, and says whether that worked.
    pub(crate) fn normalise_prediction(&mut self) -> bool {
        let (log_mass, quadrature) = self.normalise();
        self.add_error(unexplained_mass(
            log_mass,
            quadrature.average(|_, error| error),
        ));
        log_mass.is_finite()
    }

    /// The highest moment that exists, up to the second, judged by how the tails fall near the horizon.
    /// `None` if neither tail is heavy.
    pub(crate) fn heavy_tails(&self, quadrature: &Quadrature) -> Option<u32> {
        let ((label, position), extent) = (quadrature.mode, self.extent());
        let side = |reach: f64| {
            let is_far = reach.abs() > 1e6 * quadrature.mass;
            let is_heavy =
                is_far && self.log_density(label + 0.1 * reach) > self.mode_panel().peak - 300.0;
            let [near, far] = [1e-4, 1e-3].map(|share| label + share * reach);
            let growth = ((self.position(far) - position) / (self.position(near) - position))
                .abs()
                .ln();
            let change = self.log_density(far) - self.log_density(near) + 10_f64.ln();
            is_heavy.then(|| {
                (1..=2)
                    .take_while(|&power| change + f64::from(power) * growth.max(0.0) < -0.01)
                    .count() as u32
            })
        };
        let sides = [extent.low - label, extent.high - label];
        sides
            .into_iter()
            .filter(|_| self.may_be_heavy)
            .filter_map(side)
            .min()
    }

    pub(crate) fn moments(&self, quadrature: &Quadrature) -> Moments {
        let existing = self.heavy_tails(quadrature).unwrap_or(2);
        let shift = if existing >= 1 {
            quadrature.average(|offset, _| offset)
        } else {
            0.0
        };
        let variance = if existing >= 2 {
            quadrature.average(|offset, _| (offset - shift).powi(2))
        } else {
            f64::INFINITY
        };
        // The mean fourth root exists for all but the very heaviest tails.
        let width = if existing >= 2 {
            variance.sqrt()
        } else {
            quadrature
                .average(|offset, _| offset.abs().sqrt().sqrt())
                .powi(4)
        };
        let weight =
            |offset: f64| 0.5 * (1.0 + ((offset - shift) / width).abs().powi(existing as i32));
        let error = if width > 0.0 {
            quadrature.average(|offset, error| error * weight(offset))
        } else {
            0.0
        };
        Moments {
            mean: quadrature.mode.1 + shift,
            has_mean: existing >= 1,
            variance,
            width,
            error,
        }
    }
}

impl Quadrature {
    pub(crate) fn log_mass(&self) -> f64 {
        self.peak + self.mass.ln()
    }

    /// The mass over the highest density, in labels.
    pub(crate) fn bulk_width(&self) -> f64 {
        self.mass
    }

    /// The mean of a function of the offset and the relative error.
    pub(crate) fn average(&self, function: impl Fn(f64, f64) -> f64) -> f64 {
        let sum = |cell: &QuadratureCell| {
            let values =
                std::array::from_fn(|node| function(cell.offsets[node], cell.errors[node]));
            chebyshev::dot(&cell.masses, &values)
        };
        self.cells.iter().map(sum).sum::<f64>() / self.mass
    }

    /// Adds the part of a panel that `part` marks on [−1, 1], halving it as needed.
    fn add(&mut self, density: &PiecewiseLogDensity, panel: &Panel, part: Span) {
        let (middle, half) = (panel.span.middle(), 0.5 * panel.span.width());
        let steps =
            chebyshev::points().map(|point| half * (part.middle() + 0.5 * part.width() * point));
        let (labels, places) = (
            steps.map(|step| middle + step),
            // The polynomial of a panel only a few numbers wide would explode beyond its nodes.
            steps.map(|step| (step / panel.span.radius()).clamp(-1.001, 1.001)),
        );
        let mut samples = Samples::default();
        density.sample_panel(panel, &places, &labels, &mut samples);
        let offsets = if density.axis == Axis::Linear && !density.is_mapped() {
            steps.map(|step| (middle - self.mode.0) + step)
        } else {
            samples.position.map(|position| position - self.mode.1)
        };
        let width = half * part.width();
        let densities = relative(&samples.log_density, self.peak);
        let squares = offsets.map(|offset| offset * offset);
        let bound = width * (chebyshev::upper_estimate(&samples.log_density) - self.peak).exp();
        if bound < NEGLIGIBLE * self.share * self.mass
            && bound * largest(&squares) <= NEGLIGIBLE * self.spread
        {
            return;
        }
        let masses: Block =
            std::array::from_fn(|node| width * chebyshev::weights()[node] * densities[node]);
        let (mass, spread) = (
            self.mass + masses.iter().sum::<f64>(),
            self.spread + chebyshev::dot(&masses, &squares),
        );
        let weighted: Block = std::array::from_fn(|node| densities[node] * squares[node]);
        // The rule's own error is about a thousandth of these interpolation errors.
        let rounding = 4.0 * f64::EPSILON * self.mode.1.abs() * (mass * spread).sqrt();
        let is_rough = width * chebyshev::tail(&densities)
            > 1e-12 * (self.share * self.mass + (mass - self.mass).max(bound * 0.1))
            || width * chebyshev::tail(&weighted) > 1e-12 * spread + rounding;
        if is_rough && part.width() > 1e-3 && self.cells.len() < 20 * density.panels.len() + 500 {
            let mut halves = part.halves();
            if samples.log_density[NODES - 1] > samples.log_density[0] {
                halves.reverse();
            }
            return halves
                .into_iter()
                .for_each(|half| self.add(density, panel, half));
        }
        (self.mass, self.spread) = (mass, spread);
        self.cells.push(QuadratureCell {
            span: Span {
                low: labels[0],
                high: labels[NODES - 1],
            },
            labels,
            masses,
            offsets,
            errors: samples.error,
        });
    }
}

/// A mode that a prediction's fit missed shows as missing mass. This is the part of it that the mean relative
/// `error` and rounding do not explain.
pub(crate) fn unexplained_mass(log_mass: f64, error: f64) -> f64 {
    (log_mass.abs() - 2.0 * error - 1e-14).max(0.0)
}
