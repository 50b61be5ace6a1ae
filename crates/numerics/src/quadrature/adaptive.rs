//! Adaptive quadrature by halving the panels that hold the most error.

use super::QuadratureError;
use super::panel::{POINTS, Panel, Share};
use crate::dispatch;
use crate::simd::prelude::Simd;

/// The integrand sees at most this many panels in one call.
const BATCH: usize = 12;
/// The relative error that rounding alone can leave in a sum of panels.
const ROUNDING: f64 = 8.0 * f64::EPSILON;

/// The result of [`Integrator::integrate`].
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Integral {
    /// The integral of each component.
    pub values: Vec<f64>,
    /// An estimate of each one's absolute error, usually far too large.
    pub errors: Vec<f64>,
    /// The integral of each one's absolute value, to a digit or two.
    pub sizes: Vec<f64>,
    /// The number of points at which the integrand was evaluated.
    pub evaluations: usize,
}

/// Adaptive Gauss–Kronrod quadrature of several integrands at once. It keeps its memory between calls.
///
/// No quadrature sees a peak that falls between its nodes: put break points at and around narrow ones.
#[derive(Debug, Clone)]
pub struct Integrator {
    tolerance: f64,
    absolute_tolerance: f64,
    budget: usize,
    tail_scale: f64,
    checks_ends: bool,
    integral: Integral,
    /// The error allowed in each component.
    allowances: Vec<f64>,
    panels: Vec<Panel>,
    /// Panel by panel, one for each component.
    shares: Vec<Share>,
    pending: Vec<usize>,
    nodes: Vec<f64>,
    stretches: Vec<f64>,
    samples: Vec<f64>,
}

impl Default for Integrator {
    fn default() -> Self {
        Self::new()
    }
}

impl Integrator {
    /// An integrator with tolerance 1e-10 and a budget of 100,000 evaluations.
    pub fn new() -> Self {
        Self {
            tolerance: 1e-10,
            absolute_tolerance: 0.0,
            budget: 100_000,
            tail_scale: 1.0,
            checks_ends: false,
            integral: Integral::default(),
            allowances: Vec::new(),
            panels: Vec::new(),
            shares: Vec::new(),
            pending: Vec::new(),
            nodes: Vec::new(),
            stretches: Vec::new(),
            samples: Vec::new(),
        }
    }

    /// The error allowed in each component, relative to the integral of its absolute value.
    #[must_use]
    pub fn with_tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    /// An error that is small enough whatever the size of the integral; zero by default.
    #[must_use]
    pub fn with_absolute_tolerance(self, absolute_tolerance: f64) -> Self {
        Self {
            absolute_tolerance,
            ..self
        }
    }

    /// The number of evaluations at which refinement stops.
    #[must_use]
    pub fn with_budget(self, budget: usize) -> Self {
        Self { budget, ..self }
    }

    /// The distance over which an infinite tail decays, if there are fewer than two finite points
    /// (1 by default). With more, their span is taken.
    #[must_use]
    pub fn with_tail_scale(self, tail_scale: f64) -> Self {
        Self { tail_scale, ..self }
    }

    /// Also samples just inside the ends of each finite panel, for an integrand with jumps or kinks at
    /// unknown places. Otherwise one in the outer 0.2% of a panel goes unseen.
    #[must_use]
    pub fn with_end_checks(self) -> Self {
        Self {
            checks_ends: true,
            ..self
        }
    }

    /// The latest estimate, also after [`QuadratureError::NotConverged`].
    pub fn last(&self) -> &Integral {
        &self.integral
    }

    /// The finite ends of the panels that the latest integral settled on, in no order and with
    /// repeats. As break points they spare a similar integrand the refinement.
    pub fn last_points(&self) -> impl Iterator<Item = f64> + '_ {
        self.panels
            .iter()
            .filter_map(|panel| panel.ends())
            .flatten()
    }

    /// Integrates from the first of `points` to the last, breaking at those between.
    ///
    /// The points ascend, and the ends may be infinite. `integrand(xs, values)` writes component
    /// `c` at `xs[i]` to `values[c * xs.len() + i]`. It is not evaluated at the points themselves,
    /// unless two of them are within rounding of each other.
    pub fn integrate(
        &mut self,
        points: &[f64],
        components: usize,
        mut integrand: impl FnMut(&[f64], &mut [f64]),
    ) -> Result<&Integral, QuadratureError> {
        self.start(points, components)?;
        loop {
            self.evaluate_pending(&mut integrand)?;
            if self.add_up() {
                return Ok(&self.integral);
            }
            if !self.split_worst() {
                return Err(QuadratureError::NotConverged {
                    evaluations: self.integral.evaluations,
                });
            }
        }
    }

    fn start(&mut self, points: &[f64], components: usize) -> Result<(), QuadratureError> {
        for (name, value, least) in [
            ("tolerance", self.tolerance, 0.0),
            ("absolute tolerance", self.absolute_tolerance, 0.0),
            ("tail scale", self.tail_scale, f64::MIN_POSITIVE),
        ] {
            if !(least..f64::INFINITY).contains(&value) {
                return Err(QuadratureError::Setting { name, value });
            }
        }
        if points.len() < 2 || !points.is_sorted() {
            return Err(QuadratureError::Range);
        }
        let mut finite = points.iter().filter(|x| x.is_finite());
        let span = finite
            .next()
            .zip(finite.next_back())
            .map_or(0.0, |(first, last)| last - first);
        let reach = if span > 0.0 { span } else { self.tail_scale };
        self.panels.clear();
        for pair in points.windows(2).filter(|pair| pair[0] < pair[1]) {
            match (pair[0].is_finite(), pair[1].is_finite()) {
                (true, true) => self.panels.push(Panel::finite(pair[0], pair[1])),
                (true, false) => self.push_tail(pair[0], reach),
                (false, true) => self.push_tail(pair[1], -reach),
                (false, false) => {
                    self.push_tail(0.0, -reach);
                    self.push_tail(0.0, reach);
                }
            }
        }
        self.pending.clear();
        self.pending.extend(0..self.panels.len());
        for totals in [
            &mut self.integral.values,
            &mut self.integral.errors,
            &mut self.integral.sizes,
            &mut self.allowances,
        ] {
            totals.clear();
            totals.resize(components, 0.0);
        }
        self.integral.evaluations = 0;
        Ok(())
    }

    /// The first stretch is left unmapped, so that a singularity at `origin` can be resolved.
    fn push_tail(&mut self, origin: f64, reach: f64) {
        let joint = origin + reach;
        self.panels.extend([
            Panel::finite(origin.min(joint), origin.max(joint)),
            Panel::tail(joint, reach),
        ]);
    }

    fn evaluate_pending(
        &mut self,
        integrand: &mut dyn FnMut(&[f64], &mut [f64]),
    ) -> Result<(), QuadratureError> {
        let components = self.allowances.len();
        self.shares
            .resize(self.panels.len() * components, Share::default());
        for batch in self.pending.chunks(BATCH) {
            self.nodes.clear();
            self.stretches.clear();
            for &panel in batch {
                let pairs = self.panels[panel].nodes();
                self.nodes.extend(pairs.iter().map(|pair| pair.0));
                self.stretches.extend(pairs.iter().map(|pair| pair.1));
            }
            if self.checks_ends {
                self.nodes.extend(
                    batch
                        .iter()
                        .flat_map(|&panel| self.panels[panel].near_ends()),
                );
            }
            let count = self.nodes.len();
            self.samples.clear();
            self.samples.resize(count * components, 0.0);
            integrand(&self.nodes, &mut self.samples);
            self.integral.evaluations += count;
            let is_finite = dispatch!(simd => {
                let (nodes, panels) = ((count, &self.stretches[..]), (batch, &self.panels[..]));
                share_out(simd, panels, nodes, &self.samples, &mut self.shares)
            });
            let is_bad =
                |&i: &usize| i % count < self.stretches.len() && !self.samples[i].is_finite();
            if !is_finite && let Some(bad) = (0..self.samples.len()).find(is_bad) {
                return Err(QuadratureError::NotFinite {
                    component: bad / count,
                    at: self.nodes[bad % count],
                });
            }
        }
        Ok(())
    }

    /// Whether every component is within its allowance. Those that are get an infinite one, so
    /// that they ask for no more panels.
    fn add_up(&mut self) -> bool {
        let (components, mut converged) = (self.allowances.len(), true);
        for component in 0..components {
            let mut total = Share::default();
            for share in self.shares.iter().skip(component).step_by(components) {
                total.value += share.value;
                total.error += share.error;
                total.size += share.size;
            }
            let allowance =
                (self.tolerance.max(ROUNDING) * total.size).max(self.absolute_tolerance);
            let met = total.error <= allowance && total.size.is_finite();
            self.integral.values[component] = total.value;
            self.integral.sizes[component] = total.size;
            self.integral.errors[component] = total.error + ROUNDING * total.size;
            self.allowances[component] = if met { f64::INFINITY } else { allowance };
            converged &= met;
        }
        converged
    }

    /// Halves the panels that hold more than an even part of some allowance and are not dwarfed
    /// by the average panel. Returns whether there were any.
    fn split_worst(&mut self) -> bool {
        let (count, components) = (self.panels.len(), self.allowances.len());
        self.pending.clear();
        for panel in 0..count {
            let shares = &self.shares[panel * components..][..components];
            let limits = self.allowances.iter().zip(&self.integral.errors);
            let coarse = shares
                .iter()
                .zip(limits)
                .any(|(share, (allowance, total))| {
                    share.error * count as f64 > allowance.max(0.1 * total)
                });
            let affordable =
                self.integral.evaluations + (self.pending.len() + 2) * POINTS <= self.budget;
            if coarse
                && affordable
                && let Some([left, right]) = self.panels[panel].halves()
            {
                self.pending.extend([panel, self.panels.len()]);
                self.panels[panel] = left;
                self.panels.push(right);
            }
        }
        !self.pending.is_empty()
    }
}

/// Applies the rule to each component on each panel of a batch. Returns whether every sum is finite.
///
/// Each component has `count` samples: one for each stretch, and then any that are near the ends.
#[inline(always)]
fn share_out<S: Simd>(
    simd: S,
    (batch, panels): (&[usize], &[Panel]),
    (count, stretches): (usize, &[f64]),
    samples: &[f64],
    shares: &mut [Share],
) -> bool {
    let (components, mut is_finite) = (samples.len() / count, true);
    for (place, &panel) in batch.iter().enumerate() {
        let shares = &mut shares[panel * components..][..components];
        let (nodes, ends) = (
            place * POINTS..(place + 1) * POINTS,
            stretches.len() + 2 * place,
        );
        for (share, samples) in shares.iter_mut().zip(samples.chunks_exact(count)) {
            let values = &samples[nodes.clone()];
            *share = Share::new(simd, values, &stretches[nodes.clone()]);
            if let Some(near_ends) = samples.get(ends..ends + 2) {
                share.error += panels[panel].hidden_error(simd, values, near_ends);
            }
            is_finite &= share.size.is_finite();
        }
    }
    is_finite
}
