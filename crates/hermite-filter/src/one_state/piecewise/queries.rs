//! Quantiles, densities and expectations of a piecewise density of mass 1.

use numerics::{Integrator, find_root};
use state_space::{ErrorKind, Result, StateFunction, States};

use super::chebyshev::{self, NODES, Span, largest, smallest};
use super::density::{PiecewiseLogDensity, Samples};
use super::quadrature::{Quadrature, QuadratureCell};
use crate::one_state::axis::Axis;

/// Margin: an answer is refused if the belief's own error could change it by more than this share.
const MAX_RELATIVE_ERROR: f64 = 1e-4;

impl PiecewiseLogDensity {
    pub(crate) fn quantile(&self, probability: f64) -> Result<f64> {
        let (tail, is_upper) = (probability.min(1.0 - probability), probability > 0.5);
        let quadrature = self.quadrature_for(tail);
        let (mode, cells) = (quadrature.mode.1, &quadrature.cells);
        let ends = cells
            .iter()
            .flat_map(|cell| [smallest(&cell.offsets), largest(&cell.offsets)]);
        let (low, high) = ends.fold((mode, mode), |(low, high), offset| {
            (low.min(mode + offset), high.max(mode + offset))
        });
        let low = if self.axis == Axis::Log && !self.is_mapped() {
            0.0
        } else {
            low
        };
        let resolution = if low >= 0.0 {
            0.0
        } else {
            1e-14 * quadrature.average(|offset, _| offset.abs().sqrt()).powi(2)
        };
        let excess = |value: f64| self.tail_mass(&quadrature, value, is_upper).0 - tail;
        // Without a change of sign, the mass piles up at an end.
        let quantile = find_root(excess, low, high, resolution).unwrap_or(
            if (excess(low) > 0.0) != is_upper {
                low
            } else {
                high
            },
        );
        if self.tail_mass(&quadrature, quantile, is_upper).1 > MAX_RELATIVE_ERROR * tail {
            return Err(ErrorKind::Unavailable {
                quantity: "a quantile this far in the tail at this tolerance",
            }
            .into());
        }
        Ok(quantile)
    }

    /// The mass at or below `value`, or else above it, and that mass's error.
    fn tail_mass(&self, quadrature: &Quadrature, value: f64, is_upper: bool) -> (f64, f64) {
        let (offset, mut mass, mut error) = (value - quadrature.mode.1, 0.0, 0.0);
        let mut samples = Samples::default();
        for cell in &quadrature.cells {
            let below = cell
                .offsets
                .iter()
                .filter(|&&other| other <= offset)
                .count();
            if below == if is_upper { 0 } else { NODES } {
                mass += cell.masses.iter().sum::<f64>() / quadrature.bulk_width();
                error += chebyshev::dot(&cell.masses, &cell.errors) / quadrature.bulk_width();
            } else if below % NODES != 0 {
                cell.span
                    .pieces(&self.crossings(cell, offset, value), |piece| {
                        self.sample(&piece.nodes(), &mut samples);
                        if (samples.position[NODES / 2] > value) == is_upper {
                            let masses = std::array::from_fn(|node| {
                                piece.width()
                                    * chebyshev::weights()[node]
                                    * samples.log_density[node].exp()
                            });
                            error += chebyshev::dot(&masses, &samples.error);
                            mass += masses.iter().sum::<f64>();
                        }
                    });
            }
        }
        (mass, error)
    }

    /// The labels in a cell whose position is `value`, which lies `offset` from the mode.
    fn crossings(&self, cell: &QuadratureCell, offset: f64, value: f64) -> Vec<f64> {
        if !self.is_mapped() {
            return vec![if self.axis == Axis::Log {
                value.ln()
            } else {
                value
            }];
        }
        let crossed = (1..NODES)
            .filter(|&node| (cell.offsets[node - 1] <= offset) != (cell.offsets[node] <= offset));
        let root = |node: usize| {
            let (low, high) = (cell.labels[node - 1], cell.labels[node]);
            find_root(
                |label| self.position(label) - value,
                low,
                high,
                1e-15 * (high - low),
            )
            .unwrap_or(low)
        };
        crossed.map(root).collect()
    }

    pub(crate) fn density(&self, values: &[f64], out: &mut [f64]) -> Result<()> {
        if !self.is_mapped() {
            for (slot, &value) in out.iter_mut().zip(values) {
                *slot = match self.axis {
                    Axis::Linear => self.log_density(value).exp(),
                    Axis::Log if value > 0.0 => (self.log_density(value.ln()) - value.ln()).exp(),
                    Axis::Log => 0.0,
                };
            }
            return Ok(());
        }
        let quadrature = self.quadrature();
        let is_flat = |cell: &QuadratureCell| {
            largest(&cell.offsets) == smallest(&cell.offsets)
                && cell.masses.iter().sum::<f64>() > 1e-9 * quadrature.bulk_width()
        };
        if quadrature.cells.iter().any(is_flat) {
            return Err(ErrorKind::DoesNotExist {
                quantity: "the density of a state that takes one value with positive probability",
            }
            .into());
        }
        for (slot, &value) in out.iter_mut().zip(values) {
            let labels = quadrature
                .cells
                .iter()
                .flat_map(|cell| self.crossings(cell, value - quadrature.mode.1, value));
            *slot = labels
                .map(|label| self.log_density(label).exp() / self.position_slope(label).abs())
                .sum::<f64>()
                .abs();
        }
        Ok(())
    }

    fn position_slope(&self, label: f64) -> f64 {
        let panel = self.panel_near(label);
        panel.positions.as_ref().map_or(1.0, |positions| {
            positions.slope(panel.places(&[label])[0]) / panel.span.radius()
        })
    }

    /// `tolerance` is the share of the mass on which `function` may be undefined.
    pub(crate) fn expectation(
        &self,
        function: &mut StateFunction<'_>,
        tolerance: f64,
    ) -> Result<f64> {
        let cells = self.quadrature().cells;
        let spans = chebyshev::cut(self.spans(), cells.iter().map(|cell| cell.span.low));
        let size = self.check_expectation(&spans, function, tolerance)?;
        let mut breaks: Vec<f64> = spans
            .iter()
            .flat_map(|span| [span.low, span.high])
            .collect();
        breaks.dedup();
        let mut integrator = Integrator::new()
            .with_tolerance(1e-11)
            .with_end_checks()
            .with_budget(20_000 + 50 * breaks.len());
        let outcome = integrator.integrate(&breaks, 1, |labels: &[f64], out: &mut [f64]| {
            function(States::new(&self.positions(labels), labels.len()), out);
            for (value, &label) in out.iter_mut().zip(labels) {
                let density = self.log_density(label).exp();
                *value = if density > 0.0 && !value.is_nan() {
                    *value * density
                } else {
                    0.0
                };
            }
        });
        let has_converged = outcome.is_ok();
        match (&integrator.last().values[..], &integrator.last().errors[..]) {
            // The rounding of a large state can keep the quadrature from converging.
            (&[value], &[error]) if value.is_finite() && (has_converged || error < 1e-6 * size) => {
                Ok(value)
            }
            _ => Err(ErrorKind::DoesNotExist {
                quantity: "the expectation",
            }
            .into()),
        }
    }

    /// The rough expectation of the function's size, unless it is undefined, or lies where the belief is unsure.
    fn check_expectation(
        &self,
        spans: &[Span],
        function: &mut StateFunction<'_>,
        tolerance: f64,
    ) -> Result<f64> {
        let (mut samples, mut values) = (Samples::default(), [0.0; NODES]);
        let (mut size, mut uncertainty, mut undefined, floor) =
            (0.0, 0.0, 0.0, self.mode_panel().peak - 500.0);
        for span in spans {
            self.sample(&span.nodes(), &mut samples);
            function(States::new(&samples.position, NODES), &mut values);
            for (node, value) in values.iter().enumerate() {
                let mass =
                    span.width() * chebyshev::weights()[node] * samples.log_density[node].exp();
                if value.is_nan() {
                    undefined += mass;
                } else if mass > 0.0 && (value.is_finite() || node % (NODES - 1) != 0) {
                    size += mass * value.abs();
                    uncertainty += mass
                        * value.abs()
                        * if samples.log_density[node] < floor {
                            1.0
                        } else {
                            samples.error[node]
                        };
                }
            }
        }
        if undefined > tolerance {
            return Err(ErrorKind::Undefined { share: undefined }.into());
        }
        // A function that lives only in a far tail has a tiny expectation, whatever its relative error.
        if !size.is_finite()
            || uncertainty > MAX_RELATIVE_ERROR.max(10.0 * tolerance) * size
                && uncertainty > tolerance * self.bulk_size(function)
        {
            return Err(ErrorKind::DoesNotExist {
                quantity: "an expectation that the belief's tails leave finite and sure",
            }
            .into());
        }
        Ok(size)
    }

    /// The largest size of a function near the mode, or 1 if it vanishes there.
    fn bulk_size(&self, function: &mut StateFunction<'_>) -> f64 {
        let mut values = [0.0; NODES];
        function(
            States::new(&self.positions(&self.mode_panel().span.nodes()), NODES),
            &mut values,
        );
        let size = largest(&values.map(f64::abs));
        if size > 1e-100 { size } else { 1.0 }
    }
}
