//! One row's step on a lattice, and the choice of its spacing.

use std::f64::consts::{PI, TAU};

use super::direct::Direct;
use super::features::{MoveFeatures, Roots, has_bare_kink, kink_focus};
use super::hermite::{Expansion, Transform};
use super::nodes::{Grader, Grading, MOST_FOCI};
use super::source::Source;
use super::weigh::{self, Product};
use super::window::{SHARP_BEND, Scout, Window};
use super::{Lattice, zero};
use crate::line::effort::Effort;
use crate::line::kernel::Family;
use crate::line::level::{Level, Link, Report, Shape};
use crate::line::row_model::RowModel;

/// How often a step lays finer nodes before it gives up.
const MOST_TRIES: usize = 5;
/// The most pairs of nodes for which a kernel that is not normal is evaluated.
const MOST_PAIRS: usize = 1 << 20;
/// The least error that is asked of a sum, well above its rounding.
const LEAST_TARGET: f64 = 3e-14;

/// Why a step gave no lattice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Refusal {
    /// The belief before needs nodes this close for this row's move.
    SourceTooCoarse { spacing: f64 },
    /// The row needs a table.
    Unsuited,
}

/// What is asked of a step.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub effort: Effort,
    pub most_spacing: f64,
    /// Whether the belief before can be laid again. If not, its error is taken as it comes.
    pub may_refine_source: bool,
}

/// Steps lattices. It learns how fine they must be, and reuses their memory.
#[derive(Clone, Debug, Default)]
pub(crate) struct Stepper {
    pub(super) source: Source,
    scout: Scout,
    pub(super) transform: Transform,
    pub(super) direct: Direct,
    grader: Grader,
    features: MoveFeatures,
    roots: Roots,
    pub(super) logs: Vec<f64>,
    pub(super) aliases: Vec<f64>,
    #[expect(clippy::vec_box, reason = "the boxes are what is reused")]
    spare: Vec<Box<Lattice>>,
    /// The spacing, in units of the narrowest width that the likelihood and the noise allow.
    pub fineness: f64,
}

/// The fineness at which a Gaussian integrand's two half rules differ by `target`.
fn gaussian_fineness(target: f64) -> f64 {
    PI / (2.0 * (2.0 - target.ln())).sqrt()
}

/// By how much to shrink a spacing whose error is `error`, if the error falls geometrically.
fn shrinkage(error: f64, target: f64) -> f64 {
    (error.min(0.3).ln() / (0.1 * target).ln()).clamp(0.3, 0.92)
}

impl Stepper {
    pub(crate) fn new() -> Self {
        Self {
            fineness: 1.0,
            ..Self::default()
        }
    }

    /// Forgets what the rows so far have taught.
    pub(crate) fn forget_model(&mut self) {
        self.fineness = 1.0;
        self.features.clear();
    }

    /// Takes back a belief that is no longer needed.
    #[inline]
    pub(crate) fn recycle(&mut self, level: Option<Level>) {
        if let Some(Level {
            shape: Shape::Lattice(lattice),
            ..
        }) = level
        {
            self.spare.push(lattice);
        }
    }

    #[inline]
    pub(crate) fn step(
        &mut self,
        model: &mut RowModel<'_>,
        before: &Shape,
        request: Request,
    ) -> Result<Level, Refusal> {
        if model.scratch.sensor.has_edges && model.row.is_observed() {
            return Err(Refusal::Unsuited);
        }
        let Shape::Table(table) = before else {
            match before {
                Shape::Lattice(lattice) => self.source.set_lattice(lattice),
                Shape::Points(points) => self.source.set_points(points),
                Shape::Table(_) => {}
            }
            return self.step_from_source(model, request);
        };
        let mut most_spacing = f64::INFINITY;
        for _ in 0..MOST_TRIES {
            self.source
                .set_table(
                    table,
                    (&mut self.grader, &self.features),
                    request.effort,
                    most_spacing,
                )
                .ok_or(Refusal::Unsuited)?;
            match self.step_from_source(
                model,
                Request {
                    may_refine_source: true,
                    ..request
                },
            ) {
                Err(Refusal::SourceTooCoarse { spacing }) => most_spacing = spacing,
                outcome => return outcome,
            }
        }
        Err(Refusal::Unsuited)
    }

    #[inline]
    fn step_from_source(
        &mut self,
        model: &mut RowModel<'_>,
        request: Request,
    ) -> Result<Level, Refusal> {
        let (effort, may_refine) = (
            request.effort,
            request.may_refine_source && self.source.is_lattice,
        );
        let request = Request {
            may_refine_source: may_refine,
            ..request
        };
        if self.source.has_bare_kink(model, effort.negligible()) {
            if !may_refine {
                return Err(Refusal::Unsuited);
            }
            self.features.learn_kinks(model, &self.source);
            let spacing = self.source.nodes.spacing;
            return Err(Refusal::SourceTooCoarse { spacing });
        }
        self.source
            .set_moves(model, 1e-3 * effort.tolerance)
            .ok_or(Refusal::Unsuited)?;
        if self.source.kernel.family.roughness().is_some() {
            return Err(Refusal::Unsuited);
        }
        let spread = self.source.spread;
        let target = (effort.tolerance * spread.mixing() / 6.0).clamp(LEAST_TARGET, 1e-4);
        let coarsest = gaussian_fineness(target);
        if may_refine && spread.stride > 1.1 * coarsest {
            return Err(self.refine_source(0.85 * coarsest / spread.stride, 1.0, target));
        }
        self.source.forget();
        let window = self
            .scout
            .find(model, &self.source, effort.depth, 1e-3 * effort.tolerance)
            .ok_or(Refusal::Unsuited)?;
        self.fineness = self.fineness.min(coarsest);
        let mut lattice = self.spare.pop().unwrap_or_default();
        match self.lay(model, &mut lattice, window, request, target) {
            Ok(report) => Ok(Level {
                shape: Shape::Lattice(lattice),
                link: Link::Summed,
                report,
            }),
            Err(refusal) => {
                self.spare.push(lattice);
                Err(refusal)
            }
        }
    }

    /// Asks for a source whose spacing is less by `shrinkage`, or else whose nodes crowd where the move
    /// is steep. In the first case, later rows' spacing is less by `lesson`.
    #[cold]
    fn refine_source(&mut self, shrinkage: f64, lesson: f64, target: f64) -> Refusal {
        let spacing = if self.features.learn_steepness(&self.source, target) {
            self.fineness = gaussian_fineness(target);
            f64::INFINITY
        } else {
            self.fineness *= lesson;
            self.source.nodes.spacing * shrinkage
        };
        Refusal::SourceTooCoarse { spacing }
    }

    /// The length over which the belief on `window` changes, and the foci where it changes faster.
    #[inline]
    fn grading(
        &mut self,
        model: &mut RowModel<'_>,
        window: Window,
        effort: Effort,
    ) -> Option<Grading> {
        let (scale, axis) = (self.source.spread.scale, self.source.kernel.axis);
        let (mut grading, sensor, scout) = (Grading::default(), model.scratch.sensor, &self.scout);
        if sensor.has_heavy_tails {
            let peaks = self
                .roots
                .find(axis, scout.probes(window), &mut |states, out| {
                    model.sensor_peaks(states, out)
                });
            if peaks.len() <= MOST_FOCI / 2 {
                (peaks.iter().filter(|peak| peak.width < scale))
                    .try_for_each(|&peak| grading.add(peak))?;
            }
        }
        let curvature = scout.curvature(window, grading.foci());
        grading.length = (curvature + scale.powi(-2)).sqrt().recip();
        let depth_at = |coordinate| scout.depth_at(window, coordinate) - effort.extra_depth();
        if sensor.has_kinks {
            for kink in self
                .roots
                .find(axis, scout.probes(window), &mut |states, out| {
                    model.sensor_kinks(states, out)
                })
            {
                let focus = kink_focus(
                    kink.centre,
                    depth_at(kink.centre),
                    grading.length,
                    effort.negligible(),
                );
                focus.map_or(Some(()), |focus| grading.add(focus))?;
            }
        }
        self.features.add_to(
            &mut grading,
            (axis, window.low, window.high),
            depth_at,
            effort.negligible(),
        )?;
        Some(grading)
    }

    /// Fills `lattice` with the belief on `window`, at a spacing that keeps the errors below `target`.
    #[inline]
    fn lay(
        &mut self,
        model: &mut RowModel<'_>,
        lattice: &mut Lattice,
        window: Window,
        request: Request,
        target: f64,
    ) -> Result<Report, Refusal> {
        let (spread, axis) = (self.source.spread, self.source.kernel.axis);
        let mut grading = self
            .grading(model, window, request.effort)
            .ok_or(Refusal::Unsuited)?;
        grading.spacing = (self.fineness * grading.length).min(request.most_spacing);
        for _ in 0..MOST_TRIES {
            self.grader
                .lay(
                    &mut lattice.nodes,
                    axis,
                    (window.low, window.high),
                    &grading,
                )
                .ok_or(Refusal::Unsuited)?;
            let Weighed {
                product,
                highest,
                is_sharp,
            } = self.weigh(model, lattice, window, target)?;
            weigh::add_cut_tails(&lattice.weights, &mut lattice.errors);
            let (weights, errors) = (&mut lattice.weights, &mut lattice.errors);
            let (mut moments, own_alias) = numerics::dispatch!(simd => weigh::normalise(simd, weights, errors, lattice.nodes.states(), product.mass));
            let log_likelihood = highest + product.mass.ln();
            let outlook = model.outlook(moments.mean);
            let rounding = 0.5
                * (f64::EPSILON * moments.mean.abs() / moments.width + outlook.rounding)
                + f64::EPSILON * highest.abs();
            let jitter = rounding
                .max(0.5 * f64::EPSILON * window.low.abs().max(window.high.abs()) / spread.scale);
            let (target, own_target) = (
                target.max(jitter),
                (0.1 * request.effort.tolerance)
                    .clamp(LEAST_TARGET, 1e-4)
                    .max(jitter),
            );
            let source_alias = product.alias / product.mass;
            if !(moments.error + own_alias + log_likelihood).is_finite()
                || model.scratch.sensor.has_kinks && self.meets_kink(model, lattice, request.effort)
            {
                return Err(Refusal::Unsuited);
            }
            if is_sharp && self.hides_peak(lattice, outlook.ceiling, target) {
                grading.spacing = 0.3 * lattice.nodes.spacing;
                continue;
            }
            if request.may_refine_source && source_alias > target.max(own_alias) {
                let shrinkage = shrinkage(source_alias, target);
                return Err(self.refine_source(shrinkage, shrinkage.max(0.7), target));
            }
            if own_alias > own_target {
                let shrinkage = shrinkage(own_alias, own_target);
                self.fineness *= shrinkage.max(0.7);
                grading.spacing = lattice.nodes.spacing * shrinkage;
                continue;
            }
            if request.may_refine_source && source_alias > target {
                return Err(self.refine_source(shrinkage(source_alias, target), 1.0, target));
            }
            let slack = (source_alias / target).max(own_alias / own_target);
            self.fineness *= if slack < 1e-4 {
                1.02
            } else if slack < 0.05 || jitter >= target {
                1.002
            } else {
                1.0
            };

            moments.error += own_alias;
            let prior_peak = product
                .largest_factor
                .max((TAU * spread.variance).sqrt().recip());
            let surprise = outlook.ceiling - highest + (prior_peak / product.largest).ln();
            let ends = [self.logs[0], self.logs[self.logs.len() - 1]];
            return Ok(Report {
                moments,
                log_likelihood: if model.row.is_observed() {
                    log_likelihood
                } else {
                    0.0
                },
                mixing: spread.mixing(),
                surprise: if model.row.is_observed() {
                    model
                        .scratch
                        .sensor
                        .limit_surprise(surprise, ends, highest, log_likelihood)
                } else {
                    0.0
                },
                cut_depth: window.depth,
                rounding,
            });
        }
        Err(Refusal::Unsuited)
    }

    /// Fills `lattice` with the prediction times the likelihood.
    #[inline]
    fn weigh(
        &mut self,
        model: &mut RowModel<'_>,
        lattice: &mut Lattice,
        window: Window,
        target: f64,
    ) -> Result<Weighed, Refusal> {
        let (nodes, source) = (&lattice.nodes, &self.source);
        if source.kernel.family != Family::Normal && nodes.len() * source.weights.len() > MOST_PAIRS
        {
            return Err(Refusal::Unsuited);
        }
        let faults = model.add_log_likelihood(nodes.states(), zero(&mut self.logs, nodes.len()));
        let undefined: Vec<usize> = faults.undefined.map_or(Vec::new(), |_| {
            (0..nodes.len())
                .filter(|&node| self.logs[node].is_nan())
                .collect()
        });
        undefined
            .iter()
            .for_each(|&node| self.logs[node] = f64::NEG_INFINITY);
        let (highest, is_sharp) = numerics::dispatch!(simd => weigh::scan(simd, &self.logs));
        // The density that the prediction may lose, if the likelihood is at its highest there.
        let floor = (window.peak - highest - window.depth - 6.0).exp();
        if !(1e-280..f64::INFINITY).contains(&floor.min(floor * nodes.spacing))
            || model.point_masses().is_some()
        {
            return Err(Refusal::Unsuited);
        }
        let out = [&mut lattice.weights, &mut lattice.errors, &mut self.aliases]
            .map(|values| zero(values, nodes.len()));
        // The expansion's error is absolute, so it cannot serve a likelihood that lifts a far tail.
        let tolerance = 1e7 * floor * source.spread.scale;
        match Expansion::new(source, tolerance.min(100.0 * (-window.depth).exp())) {
            Some(expansion) => self
                .transform
                .forward(&expansion, source, &nodes.coordinates, out),
            None => self.direct.forward(source, &nodes.coordinates, floor, out),
        }
        if undefined
            .iter()
            .any(|&node| lattice.weights[node] * nodes.widths[node] > 0.01 * target)
        {
            return Err(Refusal::Unsuited);
        }
        let product = numerics::dispatch!(simd => weigh::condition(simd, lattice, &self.aliases, &self.logs, highest));
        Ok(Weighed {
            product,
            highest,
            is_sharp,
        })
    }

    fn meets_kink(&mut self, model: &mut RowModel<'_>, lattice: &Lattice, effort: Effort) -> bool {
        self.aliases.clear();
        model.sensor_kinks(lattice.nodes.states(), &mut self.aliases);
        has_bare_kink(
            &self.aliases,
            &lattice.nodes,
            &lattice.weights,
            effort.negligible(),
        )
    }

    /// Whether a peak of the likelihood between two nodes could hold more than `target` of the mass.
    fn hides_peak(&self, lattice: &Lattice, ceiling: f64, target: f64) -> bool {
        self.logs
            .windows(3)
            .zip(&lattice.weights[1..])
            .any(|(logs, weight)| {
                let (rise, fall) = (logs[1] - logs[0], logs[1] - logs[2]);
                let lift = ceiling - logs[1];
                rise >= 0.0
                    && fall >= 0.0
                    && rise + fall > SHARP_BEND
                    && (lift > 600.0 || weight.ln() + lift > (0.01 * target).ln())
            })
    }
}

struct Weighed {
    product: Product,
    /// The highest log-likelihood, which is the product's unit.
    highest: f64,
    is_sharp: bool,
}
