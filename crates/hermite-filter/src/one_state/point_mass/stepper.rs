//! One row of the point-mass filter: find the support, place nodes, predict, update, and check the spacing.

use std::f64::consts::TAU;

use state_space::{Result, Stage, Values};

use super::aliasing::{CHECKS, MIN_WAVE_NODES, band_aliasing, checkpoints, is_wavy, strays};
use super::direct::DirectSum;
use super::features::TransitionFeatures;
use super::gauss_transform::{Expansion, GaussTransform};
use super::grid::PointMassGrid;
use super::kinks::{find_features, has_unresolved_kink, kink_cluster};
use super::nodes::{Grading, KINK_STRENGTH, MAX_CLUSTERS, NodeBuilder, NodeCluster, Nodes};
use super::source::{Source, combined_summary};
use super::spacing::{coarsening, gaussian_fineness, moment_target, prediction_target, shrinkage};
use super::support::{SupportSearch, Window};
use super::update::{self, Product, SHARP_SECOND_DIFFERENCE};
use super::vectors::zero;
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::atoms::Atom;
use crate::one_state::model::features::SearchRange;
use crate::one_state::model::kernel::Family;
use crate::one_state::model::row::RowModel;
use crate::one_state::piecewise::density::PiecewiseLogDensity;
use crate::one_state::report::{RowReport, log_sum};
use crate::roots::{Root, RootScanner};

/// How often a step places finer nodes before it gives up.
const MAX_TRIES: usize = 5;
/// The most pairs of nodes for which a kernel that is not normal is evaluated.
const MAX_PAIRS: usize = 1 << 20;

/// Margin: a mass below this share of a step's target is left out of its error.
const NEGLIGIBLE_SHARE: f64 = 0.01;

/// Why a step gave no grid.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Refusal {
    /// The belief before needs closer nodes for this row's transition. The stepper has noted how close.
    SourceTooCoarse,
    /// The row needs a piecewise density.
    Unsuited,
}

/// What is asked of a step.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub accuracy: AccuracyTarget,
    /// Whether the grids before can be computed again. If not, their error is taken as it comes.
    pub may_refine_source: bool,
    /// Whether this is such a grid, computed again.
    pub is_refinement: bool,
}

/// A part of the belief before a step.
#[derive(Clone, Copy)]
pub(crate) enum Before<'a> {
    Grid(&'a PointMassGrid),
    Density(&'a PiecewiseLogDensity),
    Atoms(&'a [Atom]),
}

/// What has been learnt of the nodes that one regime needs.
#[derive(Clone, Debug)]
struct Tuning {
    /// The spacing, in units of the narrowest width that the likelihood and the noise allow.
    fineness: f64,
    /// That fineness when the row began.
    first_fineness: f64,
    /// The spacing that this row's transition needs of the nodes before it.
    max_spacing: f64,
    features: TransitionFeatures,
}

/// Steps grids. It learns how fine they must be, and reuses their memory.
#[derive(Clone, Debug, Default)]
pub(crate) struct PointMassStepper {
    /// The terms of the prediction in hand, and spare ones after them.
    pub sources: Vec<Source>,
    terms: usize,
    search: SupportSearch,
    pub transform: GaussTransform,
    pub direct: DirectSum,
    builder: NodeBuilder,
    scanner: RootScanner,
    tunings: Vec<Tuning>,
    pub logs: Vec<f64>,
    pub aliases: Vec<f64>,
    term: [Vec<f64>; 3],
    #[expect(clippy::vec_box, reason = "the boxes are what is reused")]
    spare: Vec<Box<PointMassGrid>>,
}

impl PointMassStepper {
    pub(crate) fn new(regimes: usize) -> Self {
        let features = TransitionFeatures::default();
        let tuning = Tuning {
            fineness: 1.0,
            first_fineness: 1.0,
            max_spacing: f64::INFINITY,
            features,
        };
        Self {
            tunings: vec![tuning; regimes],
            sources: vec![Source::default()],
            ..Self::default()
        }
    }

    /// Forgets what the rows so far have taught.
    pub(crate) fn reset(&mut self) {
        self.tunings = Self::new(self.tunings.len()).tunings;
    }

    #[inline]
    pub(crate) fn begin_row(&mut self) {
        for tuning in &mut self.tunings {
            (tuning.first_fineness, tuning.max_spacing) = (tuning.fineness, f64::INFINITY);
        }
    }

    /// A failure that finer nodes did not cure says nothing about how fine they should be.
    pub(crate) fn abandon_row(&mut self) {
        (self.tunings.iter_mut())
            .for_each(|tuning| tuning.fineness = (1.5 * tuning.first_fineness).min(1.0));
    }

    /// Takes back a grid that is no longer needed.
    #[inline]
    pub(crate) fn recycle(&mut self, grid: Box<PointMassGrid>) {
        self.spare.push(grid);
    }

    /// The belief in the regime that `model` goes to, from the parts `before`, each with its regime and the
    /// logarithm of its probability. It comes with that of its own before the row's observations, unless
    /// that is zero.
    #[inline]
    pub(crate) fn step<'b>(
        &mut self,
        model: &mut RowModel<'_>,
        before: impl Iterator<Item = (Before<'b>, usize, f64)> + Clone,
        request: Request,
    ) -> Result<Option<(Box<PointMassGrid>, RowReport, f64)>, Refusal> {
        if model.scratch.sensor.has_edges && model.row.is_observed() {
            return Err(Refusal::Unsuited);
        }
        // A piecewise density is sampled here, as finely as the step turns out to need.
        let is_sampled = before
            .clone()
            .any(|(part, ..)| matches!(part, Before::Density(_)));
        let request = Request {
            may_refine_source: request.may_refine_source || is_sampled,
            ..request
        };
        for _ in 0..MAX_TRIES {
            let outcome = self
                .set_sources(model, before.clone(), request)
                .and_then(|log_prior| match self.terms {
                    0 => Ok(None),
                    _ => self
                        .step_from_sources(model, request)
                        .map(|(grid, report)| Some((grid, report, log_prior))),
                });
            if !is_sampled || !matches!(outcome, Err(Refusal::SourceTooCoarse)) {
                return outcome;
            }
        }
        Err(Refusal::Unsuited)
    }

    /// Sets the terms of the prediction, and returns the logarithm of their mass.
    #[inline]
    fn set_sources<'b>(
        &mut self,
        model: &mut RowModel<'_>,
        before: impl Iterator<Item = (Before<'b>, usize, f64)>,
        request: Request,
    ) -> Result<f64, Refusal> {
        let (accuracy, mut log_total) = (request.accuracy, f64::NEG_INFINITY);
        self.terms = 0;
        for (part, regime, log_weight) in before {
            model.from = regime;
            let branches = if model.is_switch_impossible() {
                0
            } else {
                model.branches().len()
            };
            for branch in 0..branches {
                model.branch = branch;
                self.sources
                    .resize_with(self.sources.len().max(self.terms + 1), Source::default);
                let (source, tuning) = (&mut self.sources[self.terms], &mut self.tunings[regime]);
                match part {
                    Before::Grid(grid) => source.set_grid(grid),
                    Before::Atoms(atoms) => source.set_atoms(atoms),
                    Before::Density(density) => source
                        .set_density(
                            density,
                            (&mut self.builder, &tuning.features),
                            accuracy,
                            tuning.max_spacing,
                        )
                        .ok_or(Refusal::Unsuited)?,
                }
                let is_mapped = matches!(part, Before::Density(density) if density.is_mapped());
                if source.is_grid
                    && branch == 0
                    && tuning
                        .features
                        .misses(model, source, accuracy, is_mapped)
                        .ok_or(Refusal::Unsuited)?
                {
                    tuning.max_spacing = source.nodes.spacing;
                    return Err(if request.may_refine_source {
                        Refusal::SourceTooCoarse
                    } else {
                        Refusal::Unsuited
                    });
                }
                let log_mass = log_weight
                    + source
                        .set_transitions(model, 1e-3 * accuracy.tolerance)
                        .ok_or(Refusal::Unsuited)?;
                (source.regime, source.share) = (regime, log_mass);
                let (family, axis) = (source.kernel.family, source.kernel.axis);
                if family.roughness().is_some() || axis != self.sources[0].kernel.axis {
                    return Err(Refusal::Unsuited);
                }
                self.terms += usize::from(log_mass > f64::NEG_INFINITY);
                log_total = log_sum(log_total, log_mass);
            }
        }
        for source in &mut self.sources[..self.terms] {
            source.share = if self.terms == 1 {
                1.0
            } else {
                (source.share - log_total).exp().max(1e-200)
            };
        }
        Ok(log_total)
    }

    #[inline]
    fn step_from_sources(
        &mut self,
        model: &mut RowModel<'_>,
        request: Request,
    ) -> Result<(Box<PointMassGrid>, RowReport), Refusal> {
        let (accuracy, regime_mixing) = (request.accuracy, model.scratch.regime_mixing);
        let sources = &mut self.sources[..self.terms];
        let request = Request {
            may_refine_source: request.may_refine_source
                && sources.iter().any(|source| source.is_grid),
            ..request
        };
        let mixing = regime_mixing
            * sources
                .iter()
                .map(|source| source.share * source.summary.mixing())
                .sum::<f64>();
        let target = prediction_target(accuracy.tolerance, mixing);
        let (coarsest, stride) = (
            gaussian_fineness(target),
            sources[coarsest_source(sources)].summary.stride,
        );
        if request.may_refine_source && stride > 1.1 * coarsest {
            // The next rows' lengths will allow for this noise, unless another regime has it.
            let shrinkage = 0.85 * coarsest / stride;
            return Err(self.refine_source(
                shrinkage,
                if self.tunings.len() > 1 {
                    shrinkage.max(0.5)
                } else {
                    1.0
                },
                target,
            ));
        }
        for source in sources.iter_mut() {
            source.contract_errors(regime_mixing * source.summary.mixing());
        }
        let window = self
            .search
            .find(model, sources, accuracy.depth, 1e-3 * accuracy.tolerance)
            .ok_or(Refusal::Unsuited)?;
        self.tunings[model.to].fineness = self.tunings[model.to].fineness.min(coarsest);
        let mut grid = self.spare.pop().unwrap_or_default();
        match self.fill(model, &mut grid, window, request, target) {
            Ok(report) => Ok((grid, RowReport { mixing, ..report })),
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
        let source = &self.sources[coarsest_source(&self.sources[..self.terms])];
        let tuning = &mut self.tunings[source.regime];
        (tuning.fineness, tuning.max_spacing) =
            match tuning.features.learn_steepness(source, target) {
                true => (gaussian_fineness(target), f64::INFINITY),
                false => (
                    tuning.fineness * lasting_shrinkage,
                    source.nodes.spacing * shrinkage,
                ),
            };
        Refusal::SourceTooCoarse
    }

    /// How to space the nodes of the belief on `window`.
    #[inline]
    fn grading(
        &mut self,
        model: &mut RowModel<'_>,
        window: Window,
        request: Request,
    ) -> Option<Grading> {
        let (scale, axis) = (
            combined_summary(&self.sources[..self.terms]).scale,
            self.sources[0].kernel.axis,
        );
        let (mut grading, sensor, search) =
            (Grading::default(), model.scratch.sensor, &self.search);
        let (probes, accuracy, tuning) = (
            (axis, search.probes(window)),
            request.accuracy,
            &self.tunings[model.to],
        );
        if sensor.has_heavy_tails {
            let peaks = find_features(&mut self.scanner, probes, &mut |states, out| {
                model.sensor_peaks(states, out)
            });
            if peaks.len() <= MAX_CLUSTERS / 2 {
                let cluster = |peak: &Root| NodeCluster {
                    centre: peak.at,
                    width: peak.width,
                    strength: KINK_STRENGTH,
                };
                (peaks.iter().filter(|peak| peak.width < scale))
                    .try_for_each(|peak| grading.add(cluster(peak)))?;
            }
        }
        grading.length = (search.curvature(window, grading.clusters()) + scale.powi(-2))
            .sqrt()
            .recip();
        let depth_at = |coordinate| search.depth_at(window, coordinate) - accuracy.extra_depth();
        if sensor.has_kinks {
            for kink in find_features(&mut self.scanner, probes, &mut |states, out| {
                model.sensor_kinks(states, out)
            }) {
                let cluster = kink_cluster(
                    kink.at,
                    depth_at(kink.at),
                    grading.length,
                    accuracy.negligible(),
                );
                cluster.map_or(Some(()), |cluster| grading.add(cluster))?;
            }
        }
        let range = (axis, window.low, window.high);
        tuning
            .features
            .add_to(&mut grading, range, depth_at, accuracy.negligible())?;
        let max_spacing = if request.is_refinement {
            tuning.max_spacing
        } else {
            f64::INFINITY
        };
        grading.spacing = (tuning.fineness * grading.length).min(max_spacing);
        let mut narrow = model.narrow_features(
            Stage::Observation,
            SearchRange::new(axis, window.low, window.high),
            grading.spacing,
        );
        narrow.retain(|feature| search.may_matter(model, window, axis, feature));
        tuning.features.append_narrow(range, &mut narrow);
        if !narrow.is_empty() {
            grading.resolve(&narrow, window.high - window.low);
        }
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
        let (summary, axis) = (
            combined_summary(&self.sources[..self.terms]),
            self.sources[0].kernel.axis,
        );
        let mut grading = self
            .grading(model, window, request)
            .ok_or(Refusal::Unsuited)?;
        let source_waves = self.source_band_aliasing(model);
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
            if source_waves > 0.0 {
                (grid.errors.iter_mut().zip(&grid.weights))
                    .for_each(|(error, weight)| *error += source_waves * weight);
            }
            let (weights, errors) = (&mut grid.weights, &mut grid.errors);
            let (mut moments, mut own_alias) = numerics::dispatch!(simd => update::normalise(simd, weights, errors, grid.nodes.states(), product.mass));
            let (log_likelihood, bound) = (
                highest + product.mass.ln(),
                model.likelihood_bound(moments.mean),
            );
            let (sensor, peak_log_likelihood) =
                (model.scratch.sensor, bound.peak_log_likelihood.max(highest));
            if !sensor.has_one_peak && grid.nodes.len() >= MIN_WAVE_NODES && is_wavy(&self.logs) {
                own_alias += band_aliasing(&grid.weights);
            }
            let rounding = 0.5
                * (f64::EPSILON * moments.mean.abs() / moments.width + bound.rounding)
                + f64::EPSILON * highest.abs();
            let roundoff = rounding
                .max(0.5 * f64::EPSILON * window.low.abs().max(window.high.abs()) / summary.scale);
            let (target, own_target) = (
                target.max(roundoff),
                moment_target(request.accuracy.tolerance).max(roundoff),
            );
            let source_alias = product.alias / product.mass + source_waves;
            if !(moments.error + own_alias + log_likelihood).is_finite()
                || sensor.has_kinks && self.meets_kink(model, grid, request.accuracy)
            {
                return Err(Refusal::Unsuited);
            }
            if is_sharp && self.hides_peak(grid, peak_log_likelihood, target)
                || self.likelihood_strays(model, &grid.nodes)
            {
                grading.spacing = 0.3 * grid.nodes.spacing;
                continue;
            }
            if request.may_refine_source && source_alias > target.max(own_alias) {
                let shrinkage = shrinkage(source_alias, target);
                return Err(self.refine_source(shrinkage, shrinkage.max(0.7), target));
            }
            if own_alias > own_target {
                let shrinkage = shrinkage(own_alias, own_target);
                self.tunings[model.to].fineness *= shrinkage.max(0.7);
                grading.spacing = grid.nodes.spacing * shrinkage;
                continue;
            }
            if request.may_refine_source && source_alias > target {
                return Err(self.refine_source(shrinkage(source_alias, target), 1.0, target));
            }
            self.tunings[model.to].fineness *= coarsening(
                (source_alias / target).max(own_alias / own_target),
                roundoff >= target,
            );
            moments.error += own_alias;
            let mut report = RowReport {
                moments,
                cut_depth: window.depth,
                rounding,
                ..RowReport::default()
            };
            if model.row.is_observed() {
                let prior_peak = product
                    .largest_factor
                    .max((TAU * summary.variance).sqrt().recip());
                let surprise = peak_log_likelihood - highest + (prior_peak / product.largest).ln();
                let ends = [self.logs[0], self.logs[self.logs.len() - 1]];
                (report.log_likelihood, report.surprise) = (
                    log_likelihood,
                    sensor.limit_surprise(surprise, ends, highest, log_likelihood),
                );
            }
            return Ok(report);
        }
        Err(Refusal::Unsuited)
    }

    /// The error of the prediction's sums that a wave in the transition causes, at targets on both flanks.
    #[inline]
    fn source_band_aliasing(&mut self, model: &RowModel<'_>) -> f64 {
        let (sources, mut error) = (&self.sources[..self.terms], 0.0);
        let has_waves = |source: &&Source| {
            source.is_grid
                && source.weights.len() >= MIN_WAVE_NODES
                && model.may_have_features(Stage::Transition)
                && (is_wavy(&source.centres)
                    || matches!(source.kernel.scales(), Values::Varying(scales) if is_wavy(scales)))
        };
        for (source, side) in sources
            .iter()
            .filter(has_waves)
            .flat_map(|source| [(source, -1.3), (source, 0.9)])
        {
            let (summary, len) = (source.summary, source.weights.len());
            let terms = zero(&mut self.aliases, len);
            source
                .kernel
                .add_to(summary.mean + side * summary.variance.sqrt(), 0..len, terms);
            numerics::simd::exp(terms);
            terms
                .iter_mut()
                .zip(&source.weights)
                .for_each(|(term, weight)| *term *= weight);
            error += source.share * band_aliasing(terms);
        }
        error
    }

    /// Whether a likelihood without a formula does something between the nodes that they do not show.
    #[inline]
    fn likelihood_strays(&self, model: &mut RowModel<'_>, nodes: &Nodes) -> bool {
        model.is_opaque(Stage::Observation) && {
            let (states, mut logs) = (
                checkpoints(&nodes.coordinates).map(|(_, at)| nodes.axis.state(at)),
                [0.0; CHECKS],
            );
            model.add_log_likelihood(&states, &mut logs);
            strays(&nodes.coordinates, &self.logs, &logs, 1e-7)
        }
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
        model.scratch.work += self.sources[..self.terms]
            .iter()
            .map(|source| {
                source
                    .weights
                    .len()
                    .min(if source.kernel.family == Family::Normal {
                        64
                    } else {
                        usize::MAX
                    })
                    * len
                    / 2
            })
            .sum::<usize>();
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
        let (nodes, floor) = (&grid.nodes, (level - depth - 6.0).exp());
        let mut sums = [&mut grid.weights, &mut grid.errors, &mut self.aliases]
            .map(|values| zero(values, nodes.len()));
        for source in &self.sources[..self.terms] {
            let is_dear = source.kernel.family != Family::Normal
                && nodes.len() * source.weights.len() > MAX_PAIRS;
            if is_dear || !(1e-280..f64::INFINITY).contains(&floor.min(floor * nodes.spacing)) {
                return None;
            }
            let out = match self.terms {
                1 => sums.each_mut().map(|sum| &mut **sum),
                _ => self.term.each_mut().map(|values| zero(values, nodes.len())),
            };
            // The expansion's error is absolute, so it cannot serve a likelihood that lifts a far tail.
            let floor = floor / source.share;
            match Expansion::new(
                source,
                (1e7 * floor * source.summary.scale).min(100.0 * (-depth).exp()),
            ) {
                Some(expansion) => {
                    self.transform
                        .forward(&expansion, source, &nodes.coordinates, out)
                }
                None => self.direct.forward(source, &nodes.coordinates, floor, out),
            }
            for (sum, term) in sums.iter_mut().zip(&self.term).filter(|_| self.terms > 1) {
                sum.iter_mut()
                    .zip(term)
                    .for_each(|(sum, term)| *sum += source.share * term);
            }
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

/// The source whose nodes are furthest apart for its noise.
#[inline]
fn coarsest_source(sources: &[Source]) -> usize {
    (1..sources.len()).fold(0, |best, index| {
        if sources[index].summary.stride > sources[best].summary.stride {
            index
        } else {
            best
        }
    })
}
