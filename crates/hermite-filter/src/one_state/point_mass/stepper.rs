//! One row of the point-mass filter: find the support, place nodes, predict, update, and check the spacing.

use std::f64::consts::TAU;

use state_space::Result;

use super::direct::DirectSum;
use super::features::TransitionFeatures;
use super::gauss_transform::{Expansion, GaussTransform};
use super::grid::PointMassGrid;
use super::kinks::{find_features, has_unresolved_kink, kink_cluster};
use super::nodes::{Grading, KINK_STRENGTH, MAX_CLUSTERS, NodeBuilder, NodeCluster};
use super::source::Source;
use super::spacing::{coarsening, gaussian_fineness, moment_target, prediction_target, shrinkage};
use super::support::{SupportSearch, Window};
use super::update::{self, Product, SHARP_SECOND_DIFFERENCE};
use super::vectors::zero;
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::atoms::Atom;
use crate::one_state::model::kernel::Family;
use crate::one_state::model::row::RowModel;
use crate::one_state::piecewise::density::PiecewiseLogDensity;
use crate::one_state::report::RowReport;
use crate::roots::RootScanner;

/// How often a step places finer nodes before it gives up.
const MAX_TRIES: usize = 5;
/// The most pairs of nodes for which a kernel that is not normal is evaluated.
const MAX_PAIRS: usize = 1 << 20;

/// Margin: a mass below this share of a step's target is left out of its error.
const NEGLIGIBLE_SHARE: f64 = 0.01;

/// Why a step gave no grid.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Refusal {
    /// The belief before needs nodes this close for this row's transition.
    SourceTooCoarse { spacing: f64 },
    /// The row needs a density.
    Unsuited,
}

type Stepped = Result<(Box<PointMassGrid>, RowReport), Refusal>;

/// What is asked of a step.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub accuracy: AccuracyTarget,
    pub max_spacing: f64,
    /// Whether the belief before can be placed again. If not, its error is taken as it comes.
    pub may_refine_source: bool,
}

/// Steps grids. It learns how fine they must be, and reuses their memory.
#[derive(Clone, Debug, Default)]
pub(crate) struct PointMassStepper {
    pub(crate) source: Source,
    search: SupportSearch,
    pub(crate) transform: GaussTransform,
    pub(crate) direct: DirectSum,
    builder: NodeBuilder,
    features: TransitionFeatures,
    scanner: RootScanner,
    pub(crate) logs: Vec<f64>,
    pub(crate) aliases: Vec<f64>,
    #[expect(clippy::vec_box, reason = "the boxes are what is reused")]
    spare: Vec<Box<PointMassGrid>>,
    /// The spacing, in units of the narrowest width that the likelihood and the noise allow.
    pub fineness: f64,
}

impl PointMassStepper {
    pub(crate) fn new() -> Self {
        Self {
            fineness: 1.0,
            ..Self::default()
        }
    }

    /// Forgets what the rows so far have taught.
    pub(crate) fn reset(&mut self) {
        self.fineness = 1.0;
        self.features.clear();
    }

    /// Takes back a grid that is no longer needed.
    #[inline]
    pub(crate) fn recycle(&mut self, grid: Box<PointMassGrid>) {
        self.spare.push(grid);
    }

    #[inline]
    pub(crate) fn step_from_grid(
        &mut self,
        model: &mut RowModel<'_>,
        before: &PointMassGrid,
        request: Request,
    ) -> Stepped {
        self.source.set_grid(before);
        self.step_from_source(model, request)
    }

    pub(crate) fn step_from_atoms(
        &mut self,
        model: &mut RowModel<'_>,
        before: &[Atom],
        request: Request,
    ) -> Stepped {
        self.source.set_atoms(before);
        self.step_from_source(model, request)
    }

    /// A piecewise density is sampled as finely as the step turns out to need.
    pub(crate) fn step_from_density(
        &mut self,
        model: &mut RowModel<'_>,
        before: &PiecewiseLogDensity,
        request: Request,
    ) -> Stepped {
        let (request, mut max_spacing) = (
            Request {
                may_refine_source: true,
                ..request
            },
            f64::INFINITY,
        );
        for _ in 0..MAX_TRIES {
            let tools = (&mut self.builder, &self.features);
            self.source
                .set_density(before, tools, request.accuracy, max_spacing)
                .ok_or(Refusal::Unsuited)?;
            match self.step_from_source(model, request) {
                Err(Refusal::SourceTooCoarse { spacing }) => max_spacing = spacing,
                outcome => return outcome,
            }
        }
        Err(Refusal::Unsuited)
    }

    #[inline]
    fn step_from_source(&mut self, model: &mut RowModel<'_>, request: Request) -> Stepped {
        if model.scratch.sensor.has_edges && model.row.is_observed() {
            return Err(Refusal::Unsuited);
        }
        let (accuracy, may_refine) = (
            request.accuracy,
            request.may_refine_source && self.source.is_grid,
        );
        let request = Request {
            may_refine_source: may_refine,
            ..request
        };
        if self
            .source
            .has_unresolved_kink(model, accuracy.negligible())
        {
            if !may_refine {
                return Err(Refusal::Unsuited);
            }
            self.features.learn_kinks(model, &self.source);
            let spacing = self.source.nodes.spacing;
            return Err(Refusal::SourceTooCoarse { spacing });
        }
        self.source
            .set_transitions(model, 1e-3 * accuracy.tolerance)
            .ok_or(Refusal::Unsuited)?;
        if self.source.kernel.family.roughness().is_some() {
            return Err(Refusal::Unsuited);
        }
        let summary = self.source.summary;
        let target = prediction_target(accuracy.tolerance, summary.mixing());
        let coarsest = gaussian_fineness(target);
        if may_refine && summary.stride > 1.1 * coarsest {
            return Err(self.refine_source(0.85 * coarsest / summary.stride, 1.0, target));
        }
        self.source.contract_errors();
        let window = self
            .search
            .find(
                model,
                &self.source,
                accuracy.depth,
                1e-3 * accuracy.tolerance,
            )
            .ok_or(Refusal::Unsuited)?;
        self.fineness = self.fineness.min(coarsest);
        let mut grid = self.spare.pop().unwrap_or_default();
        match self.fill(model, &mut grid, window, request, target) {
            Ok(report) => Ok((grid, report)),
            Err(refusal) => {
                self.spare.push(grid);
                Err(refusal)
            }
        }
    }

    /// Asks for a source whose spacing is less by `shrinkage`, or else whose nodes cluster where the transition
    /// is steep. In the first case, later rows' spacing is less by `lasting_shrinkage`.
    #[cold]
    fn refine_source(&mut self, shrinkage: f64, lasting_shrinkage: f64, target: f64) -> Refusal {
        let spacing = if self.features.learn_steepness(&self.source, target) {
            self.fineness = gaussian_fineness(target);
            f64::INFINITY
        } else {
            self.fineness *= lasting_shrinkage;
            self.source.nodes.spacing * shrinkage
        };
        Refusal::SourceTooCoarse { spacing }
    }

    /// The length over which the belief on `window` changes, and the clusters where it changes faster.
    #[inline]
    fn grading(
        &mut self,
        model: &mut RowModel<'_>,
        window: Window,
        accuracy: AccuracyTarget,
    ) -> Option<Grading> {
        let (scale, axis) = (self.source.summary.scale, self.source.kernel.axis);
        let (mut grading, sensor, search) =
            (Grading::default(), model.scratch.sensor, &self.search);
        if sensor.has_heavy_tails {
            let peaks = find_features(
                &mut self.scanner,
                (axis, search.probes(window)),
                &mut |states, out| model.sensor_peaks(states, out),
            );
            if peaks.len() <= MAX_CLUSTERS / 2 {
                (peaks.iter().filter(|peak| peak.width < scale)).try_for_each(|peak| {
                    grading.add(NodeCluster {
                        centre: peak.at,
                        width: peak.width,
                        strength: KINK_STRENGTH,
                    })
                })?;
            }
        }
        let curvature = search.curvature(window, grading.clusters());
        grading.length = (curvature + scale.powi(-2)).sqrt().recip();
        let depth_at = |coordinate| search.depth_at(window, coordinate) - accuracy.extra_depth();
        if sensor.has_kinks {
            for kink in find_features(
                &mut self.scanner,
                (axis, search.probes(window)),
                &mut |states, out| model.sensor_kinks(states, out),
            ) {
                let cluster = kink_cluster(
                    kink.at,
                    depth_at(kink.at),
                    grading.length,
                    accuracy.negligible(),
                );
                cluster.map_or(Some(()), |cluster| grading.add(cluster))?;
            }
        }
        self.features.add_to(
            &mut grading,
            (axis, window.low, window.high),
            depth_at,
            accuracy.negligible(),
        )?;
        Some(grading)
    }

    /// Fills `grid` with the belief on `window`, at a spacing that keeps the errors below `target`.
    #[inline]
    fn fill(
        &mut self,
        model: &mut RowModel<'_>,
        grid: &mut PointMassGrid,
        window: Window,
        request: Request,
        target: f64,
    ) -> Result<RowReport, Refusal> {
        let (summary, axis) = (self.source.summary, self.source.kernel.axis);
        let mut grading = self
            .grading(model, window, request.accuracy)
            .ok_or(Refusal::Unsuited)?;
        grading.spacing = (self.fineness * grading.length).min(request.max_spacing);
        for _ in 0..MAX_TRIES {
            self.builder
                .place(&mut grid.nodes, axis, (window.low, window.high), &grading)
                .ok_or(Refusal::Unsuited)?;
            let Updated {
                product,
                highest,
                is_sharp,
            } = self.predict_and_update(model, grid, window, target)?;
            update::add_cut_tails(&grid.weights, &mut grid.errors);
            let (weights, errors) = (&mut grid.weights, &mut grid.errors);
            let (mut moments, own_alias) = numerics::dispatch!(simd => update::normalise(simd, weights, errors, grid.nodes.states(), product.mass));
            let log_likelihood = highest + product.mass.ln();
            let bound = model.likelihood_bound(moments.mean);
            let rounding = 0.5
                * (f64::EPSILON * moments.mean.abs() / moments.width + bound.rounding)
                + f64::EPSILON * highest.abs();
            let roundoff = rounding
                .max(0.5 * f64::EPSILON * window.low.abs().max(window.high.abs()) / summary.scale);
            let (target, own_target) = (
                target.max(roundoff),
                moment_target(request.accuracy.tolerance).max(roundoff),
            );
            let source_alias = product.alias / product.mass;
            if !(moments.error + own_alias + log_likelihood).is_finite()
                || model.scratch.sensor.has_kinks && self.meets_kink(model, grid, request.accuracy)
            {
                return Err(Refusal::Unsuited);
            }
            if is_sharp && self.hides_peak(grid, bound.peak_log_likelihood, target) {
                grading.spacing = 0.3 * grid.nodes.spacing;
                continue;
            }
            if request.may_refine_source && source_alias > target.max(own_alias) {
                let shrinkage = shrinkage(source_alias, target);
                return Err(self.refine_source(shrinkage, shrinkage.max(0.7), target));
            }
            if own_alias > own_target {
                let shrinkage = shrinkage(own_alias, own_target);
                self.fineness *= shrinkage.max(0.7);
                grading.spacing = grid.nodes.spacing * shrinkage;
                continue;
            }
            if request.may_refine_source && source_alias > target {
                return Err(self.refine_source(shrinkage(source_alias, target), 1.0, target));
            }
            let slack = (source_alias / target).max(own_alias / own_target);
            self.fineness *= coarsening(slack, roundoff >= target);
            moments.error += own_alias;
            let prior_peak = product
                .largest_factor
                .max((TAU * summary.variance).sqrt().recip());
            let surprise =
                bound.peak_log_likelihood - highest + (prior_peak / product.largest).ln();
            let ends = [self.logs[0], self.logs[self.logs.len() - 1]];
            return Ok(RowReport {
                moments,
                log_likelihood: if model.row.is_observed() {
                    log_likelihood
                } else {
                    0.0
                },
                mixing: summary.mixing(),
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

    /// Fills `grid` with the prediction times the likelihood.
    #[inline]
    fn predict_and_update(
        &mut self,
        model: &mut RowModel<'_>,
        grid: &mut PointMassGrid,
        window: Window,
        target: f64,
    ) -> Result<Updated, Refusal> {
        let (len, logs) = (grid.nodes.len(), &mut self.logs);
        // The likelihood comes first, as it tells how far into its tails the prediction must be right.
        let faults = model.add_log_likelihood(grid.nodes.states(), zero(logs, len));
        let undefined: Vec<usize> = faults.undefined.map_or(Vec::new(), |_| {
            (0..len).filter(|&node| logs[node].is_nan()).collect()
        });
        undefined
            .iter()
            .for_each(|&node| logs[node] = f64::NEG_INFINITY);
        let (highest, is_sharp) = numerics::dispatch!(simd => update::scan(simd, logs));
        if model.point_masses().is_some() {
            return Err(Refusal::Unsuited);
        }
        self.predict(grid, window.peak - highest, window.depth)
            .ok_or(Refusal::Unsuited)?;
        let mass = |node: usize| grid.weights[node] * grid.nodes.widths[node];
        if undefined
            .iter()
            .any(|&node| mass(node) > NEGLIGIBLE_SHARE * target)
        {
            return Err(Refusal::Unsuited);
        }
        let product = numerics::dispatch!(simd => update::condition(simd, grid, &self.aliases, &self.logs, highest));
        Ok(Updated {
            product,
            highest,
            is_sharp,
        })
    }

    /// Writes the predicted density and its errors on the nodes of `grid`, down to `depth` nats below the
    /// log-density `level`. What it leaves out is counted in those errors.
    #[inline]
    fn predict(&mut self, grid: &mut PointMassGrid, level: f64, depth: f64) -> Option<()> {
        let (nodes, source, floor) = (&grid.nodes, &self.source, (level - depth - 6.0).exp());
        let is_dear = source.kernel.family != Family::Normal
            && nodes.len() * source.weights.len() > MAX_PAIRS;
        if is_dear || !(1e-280..f64::INFINITY).contains(&floor.min(floor * nodes.spacing)) {
            return None;
        }
        let out = [&mut grid.weights, &mut grid.errors, &mut self.aliases]
            .map(|values| zero(values, nodes.len()));
        // The expansion's error is absolute, so it cannot serve a likelihood that lifts a far tail.
        let tolerance = (1e7 * floor * source.summary.scale).min(100.0 * (-depth).exp());
        match Expansion::new(source, tolerance) {
            Some(expansion) => self
                .transform
                .forward(&expansion, source, &nodes.coordinates, out),
            None => self.direct.forward(source, &nodes.coordinates, floor, out),
        }
        Some(())
    }

    fn meets_kink(
        &mut self,
        model: &mut RowModel<'_>,
        grid: &PointMassGrid,
        accuracy: AccuracyTarget,
    ) -> bool {
        self.aliases.clear();
        model.sensor_kinks(grid.nodes.states(), &mut self.aliases);
        has_unresolved_kink(
            &self.aliases,
            &grid.nodes,
            &grid.weights,
            accuracy.negligible(),
        )
    }

    /// Whether a peak of the likelihood between two nodes could hold more than `target` of the mass.
    fn hides_peak(&self, grid: &PointMassGrid, peak_log_likelihood: f64, target: f64) -> bool {
        self.logs
            .windows(3)
            .zip(&grid.weights[1..])
            .any(|(logs, weight)| {
                let (rise, fall) = (logs[1] - logs[0], logs[1] - logs[2]);
                let lift = peak_log_likelihood - logs[1];
                rise >= 0.0
                    && fall >= 0.0
                    && rise + fall > SHARP_SECOND_DIFFERENCE
                    && (lift > 600.0 || weight.ln() + lift > (NEGLIGIBLE_SHARE * target).ln())
            })
    }
}

struct Updated {
    product: Product,
    /// The highest log-likelihood, which is the product's unit.
    highest: f64,
    is_sharp: bool,
}
