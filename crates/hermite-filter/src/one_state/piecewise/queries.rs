//! Quantiles, densities and expectations of a piecewise density of mass 1.

use numerics::{Integrator, find_root};
use state_space::{ErrorKind, Result};

use super::chebyshev::{self, NODES, Span, largest, smallest};
use super::density::{PiecewiseLogDensity, Samples};
use super::integral::Integral;
use super::quadrature::{Quadrature, QuadratureCell};
use crate::one_state::axis::Axis;
use crate::one_state::report::{RealFunction, common_value};
use crate::roots;

impl PiecewiseLogDensity {
    /// The least and the greatest state of a quadrature.
    pub(crate) fn state_range(&self, quadrature: &Quadrature) -> (f64, f64) {
        let mode = quadrature.mode.1;
        let ends = quadrature
            .cells
            .iter()
            .flat_map(|cell| [smallest(&cell.offsets), largest(&cell.offsets)]);
        let (low, high) = ends.fold((mode, mode), |(low, high), offset| {
            (low.min(mode + offset), high.max(mode + offset))
        });
        (
            if self.axis == Axis::Linear || self.is_mapped() {
                low
            } else {
                0.0
            },
            high,
        )
    }

    /// The mass at or below `value`, or else above it, and that mass's error.
    pub(crate) fn tail_mass(
        &self,
        quadrature: &Quadrature,
        value: f64,
        is_upper: bool,
    ) -> (f64, f64) {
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
            return vec![self.axis.coordinate(value)];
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

    /// Whether the map has a flat stretch with mass, which leaves the state without a density.
    pub(crate) fn has_atom(&self) -> bool {
        self.is_mapped() && {
            let quadrature = self.quadrature();
            quadrature.cells.iter().any(|cell| {
                largest(&cell.offsets) == smallest(&cell.offsets)
                    && cell.masses.iter().sum::<f64>() > 1e-9 * quadrature.bulk_width()
            })
        }
    }

    /// The log-density of the state itself, summed over the labels that lead to it, and its relative error.
    pub(crate) fn log_density_of_state(&self, state: f64) -> (f64, f64) {
        let mut sum = Integral::ZERO;
        let mut add = |label: f64, slope: f64| {
            let log_value = self.log_density(label) - slope.abs().ln();
            if log_value.is_finite() {
                sum.add(Integral {
                    log_value,
                    inherited: self.error(label),
                    ..Integral::ZERO
                });
            }
        };
        if !self.is_mapped() {
            add(self.axis.coordinate(state), self.axis.jacobian(state));
        }
        for (panel, positions) in self
            .panels
            .iter()
            .filter_map(|panel| Some((panel, panel.positions.as_ref()?)))
        {
            // Panels meet where their polynomials are 1 less a sliver.
            let places = chebyshev::points()
                .map(|place| place * 0.5 * panel.span.width() / panel.span.radius());
            let gaps = positions.at(&places).map(|position| position - state);
            let gap = &mut |places: &[f64], out: &mut Vec<f64>| {
                out.push(positions.at(&[places[0]])[0] - state)
            };
            for root in roots::locate((&places, &gaps), (gap, 0), f64::EPSILON, &mut Vec::new()) {
                add(
                    panel.span.middle() + root.at * panel.span.radius(),
                    positions.slope(root.at) / panel.span.radius(),
                );
            }
        }
        (sum.log_value, sum.inherited)
    }

    /// `tolerance` is the share of the mass on which `function` may be undefined, and `max_error` the
    /// relative error that the density's own may cause.
    pub(crate) fn expectation(
        &self,
        function: &mut RealFunction<'_>,
        tolerance: f64,
        max_error: f64,
    ) -> Result<f64> {
        let quadrature = self.quadrature();
        let spans = chebyshev::cut(
            self.spans(),
            quadrature.cells.iter().map(|cell| cell.span.low),
        );
        let (size, common) = self.check_expectation(&spans, function, tolerance, max_error)?;
        let rounding = f64::EPSILON * quadrature.mode.1.abs()
            / quadrature.average(|offset, _| offset.abs().sqrt()).powi(2);
        let mut breaks: Vec<f64> = spans
            .iter()
            .flat_map(|span| [span.low, span.high])
            .collect();
        breaks.dedup();
        let mut integrator = Integrator::new()
            .with_tolerance(rounding.clamp(1e-11, 1e-3))
            .with_absolute_tolerance(4.0 * f64::EPSILON * common.abs())
            .with_end_checks()
            .with_budget(20_000 + 50 * breaks.len());
        let outcome = integrator.integrate(&breaks, 1, |labels: &[f64], out: &mut [f64]| {
            function(&self.positions(labels), out);
            for (value, &label) in out.iter_mut().zip(labels) {
                let density = self.log_density(label).exp();
                *value = if density > 0.0 && !value.is_nan() {
                    (*value - common) * density
                } else {
                    0.0
                };
            }
        });
        let has_converged = outcome.is_ok();
        match (&integrator.last().values[..], &integrator.last().errors[..]) {
            // The rounding of a large state can keep the quadrature from converging.
            (&[value], &[error])
                if value.is_finite()
                    && (has_converged || error < (100.0 * rounding).max(1e-6) * size) =>
            {
                Ok(common + value)
            }
            _ => Err(ErrorKind::DoesNotExist {
                quantity: "the expectation",
            }
            .into()),
        }
    }

    /// The rough expectation of the function's size, and its [`common_value`], unless it is undefined, or lies where the belief is unsure.
    fn check_expectation(
        &self,
        spans: &[Span],
        function: &mut RealFunction<'_>,
        tolerance: f64,
        max_error: f64,
    ) -> Result<(f64, f64)> {
        let (mut samples, mut values) = (Samples::default(), [0.0; NODES]);
        let (mut at_mode, mut deviation) = ([0.0], 0.0);
        function(&[self.position(self.mode_panel().peak_label)], &mut at_mode);
        let (mut size, mut uncertainty, mut undefined, floor) =
            (0.0, 0.0, 0.0, self.mode_panel().peak - 500.0);
        for span in spans {
            self.sample(&span.nodes(), &mut samples);
            function(&samples.position, &mut values);
            for (node, value) in values.iter().enumerate() {
                let mass =
                    span.width() * chebyshev::weights()[node] * samples.log_density[node].exp();
                if value.is_nan() {
                    undefined += mass;
                } else if mass > 0.0 && (value.is_finite() || node % (NODES - 1) != 0) {
                    size += mass * value.abs();
                    deviation += mass * (value - at_mode[0]).abs();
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
            || uncertainty > max_error * size && uncertainty > tolerance * self.bulk_size(function)
        {
            return Err(ErrorKind::DoesNotExist {
                quantity: "an expectation that the belief's tails leave finite and sure",
            }
            .into());
        }
        Ok((size, common_value(at_mode[0], deviation)))
    }

    /// The largest size of a function near the mode, or 1 if it vanishes there.
    fn bulk_size(&self, function: &mut RealFunction<'_>) -> f64 {
        let mut values = [0.0; NODES];
        function(
            &self.positions(&self.mode_panel().span.nodes()),
            &mut values,
        );
        let size = largest(&values.map(f64::abs));
        if size > 1e-100 { size } else { 1.0 }
    }
}
