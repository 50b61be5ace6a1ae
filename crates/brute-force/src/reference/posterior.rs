//! A row's posterior, as polynomials on panels.

use std::array::from_fn;

use numerics::find_root;

use super::rule::{NODES, RULE, Values, add_rows, dot, ln_add, range, scaled};
use super::stretch::{Axis, Stretch};
use crate::Moments;

/// An interval of the variable, with the order of the break at each end.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    pub(super) ends: [f64; 2],
    pub(super) orders: [i32; 2],
}

impl Span {
    pub(super) fn width(self) -> f64 {
        self.ends[1] - self.ends[0]
    }

    pub(super) fn nodes(self) -> Values {
        RULE.nodes(self.ends[0], self.ends[1])
    }

    pub(super) fn split(self, at: f64, order: i32) -> [Self; 2] {
        let (Self { ends, orders }, span) = (self, |ends, orders| Self { ends, orders });
        [
            span([ends[0], at], [orders[0], order]),
            span([at, ends[1]], [order, orders[1]]),
        ]
    }
}

/// The density on a span, before it is normalised.
pub(super) struct Panel {
    pub(super) span: Span,
    /// The logarithm of the greatest density at a node, by which the values are divided.
    top: f64,
    values: Values,
    /// Their logarithms, if those are closer to a polynomial.
    logarithms: Option<Values>,
    /// For each node, the conditional moments of each state before the stretch.
    history: Vec<f64>,
    /// The relative error of integrating or interpolating, beyond what rounding explains.
    pub(super) error: f64,
    pub(super) ln_mass: f64,
}

impl Panel {
    pub(super) fn new(span: Span, ln_density: &Values, history: Vec<f64>) -> Self {
        let (top, values) = scaled(ln_density);
        let (logarithms, mean) = (
            ln_density.map(|value| value - top),
            dot(&values, &RULE.weights),
        );
        let (plain, logarithmic) = (RULE.roughness(&values) / mean, RULE.roughness(&logarithms));
        let slope = -range(logarithms).0.max(-1e3) / span.width();
        let rounding = 1e-14 * (10.0 + top.abs() + slope * (1.0 + span.ends[0].abs()));
        Self {
            span,
            top,
            values,
            logarithms: (logarithmic < plain).then_some(logarithms),
            history,
            error: plain.min(logarithmic).max(plain * plain) - rounding.min(1e-8),
            ln_mass: top + (mean * span.width()).ln(),
        }
    }

    /// Counts in the error how far the polynomial is from the density at `v`, past the outermost node.
    pub(super) fn check_edge(&mut self, v: f64, ln_density: f64) {
        /// The share of a panel that lies there.
        const EDGE: f64 = 0.005;
        let [found, exact] = [self.ln_density(&self.basis(v)), ln_density]
            .map(|value| (value - self.ln_mass).exp() * self.span.width());
        self.error = self.error.max(EDGE * (found - exact).abs());
    }

    fn basis(&self, v: f64) -> Values {
        RULE.basis((v - self.span.ends[0]) / self.span.width())
    }

    fn ln_density(&self, basis: &Values) -> f64 {
        self.top
            + match &self.logarithms {
                Some(logarithms) => dot(basis, logarithms),
                None => dot(basis, &self.values).max(0.0).ln(),
            }
    }
}

pub(super) struct Posterior<'c> {
    pub(super) stretch: Stretch<'c>,
    pub(super) panels: Vec<Panel>,
    /// The log-likelihood of the stretch's rows, given the earlier ones.
    pub(super) ln_mass: f64,
}

impl<'c> Posterior<'c> {
    pub(super) fn new(stretch: Stretch<'c>, panels: Vec<Panel>) -> Self {
        let ln_mass = panels
            .iter()
            .map(|panel| panel.ln_mass)
            .fold(f64::NEG_INFINITY, ln_add);
        Self {
            stretch,
            panels,
            ln_mass,
        }
    }

    /// The posterior of a known state: any one panel will do, since every node gives that state.
    pub(super) fn point(stretch: Stretch<'c>) -> Self {
        // A point is rougher than a jump, and its image under any noise must stay a break.
        let span = Span {
            ends: [0.0, 1.0],
            orders: [-1; 2],
        };
        let panel = Panel::new(span, &[stretch.ln_likelihood(0.0); NODES], Vec::new());
        Self::new(stretch, vec![panel])
    }

    /// The log-density at a point of a panel. The first two moments of each state so far, about its
    /// origin and given that point, are appended to `history`.
    pub(super) fn at(&self, panel: usize, v: f64, origins: &[f64], history: &mut Vec<f64>) -> f64 {
        let panel = &self.panels[panel];
        let basis = panel.basis(v);
        let (start, earlier) = (history.len(), panel.history.len() / NODES);
        history.resize(start + earlier, 0.0);
        add_rows(&mut history[start..], &basis, &panel.history);
        for (x, origin) in self.stretch.states(v).zip(&origins[earlier / 2..]) {
            history.extend([x - origin, (x - origin).powi(2)]);
        }
        panel.ln_density(&basis) - self.ln_mass
    }

    /// Each node's panel, place and probability.
    fn nodes(&self) -> impl Iterator<Item = (usize, f64, f64)> {
        self.panels.iter().enumerate().flat_map(|(index, panel)| {
            let (nodes, scale) = (
                panel.span.nodes(),
                panel.span.width() * (panel.top - self.ln_mass).exp(),
            );
            from_fn::<_, NODES, _>(|i| (index, nodes[i], scale * RULE.weights[i] * panel.values[i]))
        })
    }

    /// The last state at each node, with its probability.
    pub(super) fn last_states(&self) -> Vec<(f64, f64)> {
        let state = |(_, v, mass)| (self.stretch.last_state(v), mass);
        self.nodes().map(state).collect()
    }

    /// The last state's quantile and its density there, if that state is the variable or its exponential.
    pub(super) fn quantile(&self, probability: f64) -> Option<(f64, f64)> {
        if self.stretch.steps.len() != 1 || matches!(self.stretch.axis, Axis::Point(_)) {
            return None;
        }
        let mut panels: Vec<&Panel> = self.panels.iter().collect();
        panels.sort_by(|a, b| a.span.ends[0].total_cmp(&b.span.ends[0]));
        let mut wanted = probability;
        for panel in panels {
            let mass = (panel.ln_mass - self.ln_mass).exp();
            if mass < wanted {
                wanted -= mass;
                continue;
            }
            let [low, high] = panel.span.ends;
            let density = |v: f64| (panel.ln_density(&panel.basis(v)) - self.ln_mass).exp();
            let below = |v: f64| (v - low) * dot(&RULE.nodes(low, v).map(density), &RULE.weights);
            let v = find_root(|v| below(v) - wanted, low, high, 0.0).ok()?;
            let state = self.stretch.last_state(v);
            let stretch = if self.stretch.axis == Axis::Log {
                state
            } else {
                1.0
            };
            return Some((state, density(v) / stretch));
        }
        None
    }

    /// The moments of every state so far. They lose fewest digits if `origins` are near the means.
    pub(super) fn smoothed(&self, origins: &[f64]) -> Vec<Moments> {
        let (mut sums, mut total, mut history) = (vec![0.0; 2 * origins.len()], 0.0, Vec::new());
        for (panel, v, mass) in self.nodes() {
            history.clear();
            self.at(panel, v, origins, &mut history);
            sums.iter_mut()
                .zip(&history)
                .for_each(|(sum, moment)| *sum += mass * moment);
            total += mass;
        }
        let moments = |(sums, origin): (&[f64], &f64)| {
            let (shift, square) = (sums[0] / total, sums[1] / total);
            Moments {
                mean: origin + shift,
                sd: (square - shift * shift).max(0.0).sqrt(),
            }
        };
        sums.chunks(2).zip(origins).map(moments).collect()
    }
}
