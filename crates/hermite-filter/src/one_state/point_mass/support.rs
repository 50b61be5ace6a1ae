//! The search for the posterior's support, before any node is placed.
//!
//! It probes the log-density, where a narrow peak shows from afar. The prediction is sketched by the largest
//! term of its mixture, which is right to a nat or two.

use numerics::normal::LN_SQRT_2PI;
use numerics::simd::{self, prelude::*};
use state_space::{Law, Stage, Values};

use super::nodes::{NodeCluster, write_evenly};
use super::source::{Source, combined_summary};
use super::update::SHARP_SECOND_DIFFERENCE;
use super::vectors::{LANES, load, neighbourhood, splat, starts, store, zero};
use crate::control::{TailBound, depth_of_modes};
use crate::one_state::accuracy::MAX_GRID_DEPTH;
use crate::one_state::axis::Axis;
use crate::one_state::model::features::{NarrowFeature, SearchRange};
use crate::one_state::model::kernel::Family;
use crate::one_state::model::row::RowModel;

const MIN_PROBES: usize = 32;
const MAX_PROBES: usize = 1024;
/// Margin: the search closes in until the belief covers this many probes.
const MIN_PROBES_IN_SUPPORT: usize = 10;
const MAX_ROUNDS: usize = 20;
/// The bulk lies within so many nats of the peak.
const BULK: f64 = 6.0;

/// Where the next belief lies.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Window {
    pub low: f64,
    pub high: f64,
    /// The first and the last of the search's probes that enclose it.
    probes: (usize, usize),
    /// The highest log-density before normalising.
    pub peak: f64,
    /// How far below that the window reaches.
    pub depth: f64,
    summary: ProbeSummary,
}

/// What one pass over the probes shows.
#[derive(Clone, Copy, Debug)]
struct ProbeSummary {
    /// The largest [`second_difference`](SupportSearch::second_difference) in the bulk.
    second_difference: f64,
    /// Whether any probe [is sharp](SupportSearch::is_sharp).
    is_sharp: bool,
    /// Whether the scores peak anywhere so low that the depth may need to grow.
    has_deep_mode: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct SupportSearch {
    coordinates: Vec<f64>,
    states: Vec<f64>,
    /// The sketch of the prediction, the likelihood and their product, all in logarithms.
    priors: Vec<f64>,
    log_likelihoods: Vec<f64>,
    scores: Vec<f64>,
    terms: Vec<f64>,
}

impl SupportSearch {
    /// `None` if the belief cannot be found, or the likelihood is undefined at more than `negligible` mass.
    #[inline]
    pub(crate) fn find(
        &mut self,
        model: &mut RowModel<'_>,
        sources: &mut [Source],
        depth: f64,
        negligible: f64,
    ) -> Option<Window> {
        let reaches = sources.iter_mut().map(|source| source.choose_sketch(depth));
        let (mut low, mut high) = reaches.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))?;
        let (axis, scale) = (sources[0].kernel.axis, combined_summary(sources).scale);
        let is_heavy = sources
            .iter()
            .any(|source| source.kernel.family == Family::Student);
        let (mut depth, mut has_zoomed) = (depth, false);
        for _ in 0..MAX_ROUNDS {
            let wanted = if is_heavy {
                0.0
            } else {
                (high - low) / (2.0 * scale)
            };
            let len = (wanted as usize)
                .clamp(MIN_PROBES, MAX_PROBES)
                .next_multiple_of(LANES);

            write_evenly(
                low,
                (high - low) / (len - 1) as f64,
                len,
                &mut self.coordinates,
            );
            let best = self.probe(model, sources, axis, negligible)?;
            let summary = numerics::dispatch!(simd => self.summary(simd, best, depth));
            if summary.has_deep_mode {
                depth = depth.max(depth_of_modes(&self.scores, best, MAX_GRID_DEPTH));
            }
            let (first, last) = self.above_floor(model, best - depth, summary.is_sharp)?;
            let (first, last) =
                self.widen_to_hidden_peaks(model, axis, best - depth, (first, last));
            let (first, last) =
                self.widen_to_narrow_features(model, axis, best - depth, (first, last));
            if !has_zoomed && (first == 0 || last == len - 1) {
                let width = high - low;
                let widened = (
                    low - if first == 0 { width } else { 0.0 },
                    high + if last == len - 1 { width } else { 0.0 },
                );
                (low, high) = (axis.limit(widened.0), axis.limit(widened.1));
                continue;
            }
            let (before, after) = (first.saturating_sub(1), (last + 1).min(len - 1));
            if after - before < MIN_PROBES_IN_SUPPORT {
                (low, high, has_zoomed) = (self.coordinates[before], self.coordinates[after], true);
                continue;
            }
            let edge = |inner: usize, outer: usize| {
                let share = (self.scores[inner] - (best - depth))
                    / (self.scores[inner] - self.scores[outer]);
                let share = if share > 0.0 && !self.is_sharp(inner) {
                    (share + 0.1).min(1.0)
                } else {
                    1.0
                };
                self.coordinates[inner]
                    + share * (self.coordinates[outer] - self.coordinates[inner])
            };
            return Some(Window {
                low: edge(first, before),
                high: edge(last, after),
                probes: (before, after),
                summary,
                peak: best,
                depth,
            });
        }
        None
    }

    /// The coordinates of the probes that enclose `window`.
    #[inline]
    pub(crate) fn probes(&self, window: Window) -> &[f64] {
        &self.coordinates[window.probes.0..=window.probes.1]
    }

    /// The log-likelihood's largest second derivative in the bulk, negated, away from `peaks`.
    #[inline]
    pub(crate) fn curvature(&self, window: Window, peaks: &[NodeCluster]) -> f64 {
        let spacing = self.coordinates[1] - self.coordinates[0];
        if peaks.is_empty()
            && !window.summary.is_sharp
            && window.summary.second_difference.is_finite()
        {
            return window.summary.second_difference / (spacing * spacing);
        }
        let is_bulk = |&index: &usize| {
            let depth = window.peak - self.scores[index];
            let is_at = |peak: &NodeCluster| {
                (self.coordinates[index] - peak.centre).abs() < 3.0 * peak.width + 1.5 * spacing
            };
            (depth < BULK || depth < 20.0 && self.is_sharp(index)) && !peaks.iter().any(is_at)
        };
        let bends = (window.probes.0 + 1..window.probes.1)
            .filter(is_bulk)
            .map(|index| self.second_difference(index));
        let is_larger = |most: f64, second_difference: f64| {
            second_difference > most && second_difference.is_finite()
        };
        bends.fold(0.0, |most, second_difference| {
            if is_larger(most, second_difference) {
                second_difference
            } else {
                most
            }
        }) / (spacing * spacing)
    }

    /// Whether a stretch can hold a density that counts in `window`.
    pub(crate) fn may_matter(
        &self,
        model: &mut RowModel<'_>,
        window: Window,
        axis: Axis,
        feature: &NarrowFeature,
    ) -> bool {
        let [first, last] = [feature.low, feature.high]
            .map(|end| self.coordinates.partition_point(|&probe| probe < end));
        let near = &self.priors[first.max(1) - 1..=last.min(self.priors.len() - 1)];
        let highest =
            model.enclosed_log_likelihood(axis.state(feature.low), axis.state(feature.high));
        highest.is_none_or(|highest| {
            near.iter()
                .any(|prior| prior + highest > window.peak - window.depth)
        })
    }

    /// How many nats, at least, the density at a coordinate lies below the peak of `window`.
    pub(crate) fn depth_at(&self, window: Window, coordinate: f64) -> f64 {
        let after = self
            .coordinates
            .partition_point(|&probe| probe < coordinate);
        let after = after.clamp(1, self.coordinates.len() - 1);
        if self.is_sharp(after - 1) || self.is_sharp(after) {
            return 0.0;
        }
        window.peak - self.scores[after - 1].max(self.scores[after])
    }

    /// Scores each probe by its log-density, and returns the best score.
    #[inline]
    fn probe(
        &mut self,
        model: &mut RowModel<'_>,
        sources: &[Source],
        axis: Axis,
        negligible: f64,
    ) -> Option<f64> {
        zero(&mut self.scores, self.coordinates.len()).fill(f64::NEG_INFINITY);
        sources
            .iter()
            .for_each(|source| self.sketch_prediction(source));
        self.priors.clone_from(&self.scores);
        self.states.clone_from(&self.coordinates);
        axis.to_states(&mut self.states);
        let faults = model.add_log_likelihood(
            &self.states,
            zero(&mut self.log_likelihoods, self.states.len()),
        );
        if model.point_masses().is_some() {
            return None;
        }
        if faults.undefined.is_some() {
            let floor = (negligible / combined_summary(sources).variance.sqrt()).ln();
            for (log_likelihood, &prior) in self
                .log_likelihoods
                .iter_mut()
                .zip(&self.scores)
                .filter(|(log, _)| log.is_nan())
            {
                *log_likelihood = (prior < floor).then_some(f64::NEG_INFINITY)?;
            }
        }
        let best = numerics::dispatch!(simd => {
            let mut best = splat(simd, f64::NEG_INFINITY);
            for start in starts(simd, self.scores.len()) {
                let score = load(simd, &self.scores, start) + load(simd, &self.log_likelihoods, start);
                best = best.max(score);
                store(simd, score, &mut self.scores, start);
            }
            best.reduce_max()
        });
        best.is_finite().then_some(best)
    }

    #[inline(always)]
    fn summary<S: Simd>(&self, simd: S, best: f64, depth: f64) -> ProbeSummary {
        let (scores, len) = (&self.scores, self.scores.len());
        let [mut bulk_bend, mut peak_bend, mut deepest] = [splat(simd, 0.0); 3];
        for start in starts(simd, len) {
            let start = start.clamp(1, len - 1 - S::f64s::LEN);
            let (_, rise, fall) = neighbourhood(simd, &self.log_likelihoods, start);
            let (score, score_rise, score_fall) = neighbourhood(simd, scores, start);
            let second_difference = rise + fall;
            bulk_bend = (score.simd_gt(best - BULK) & second_difference.simd_gt(bulk_bend))
                .select(second_difference, bulk_bend);
            peak_bend = (rise.simd_ge(0.0) & fall.simd_ge(0.0))
                .select(peak_bend.max(second_difference), peak_bend);
            deepest = (score_rise.simd_ge(0.0) & score_fall.simd_ge(0.0))
                .select(deepest.max(-score + best), deepest);
        }
        ProbeSummary {
            second_difference: bulk_bend.reduce_max(),
            is_sharp: peak_bend.reduce_max() > SHARP_SECOND_DIFFERENCE,
            has_deep_mode: deepest.reduce_max() > depth - TailBound::MODE_DEPTH
                || scores[0] > scores[1]
                || scores[len - 1] > scores[len - 2],
        }
    }

    #[inline]
    fn sketch_prediction(&mut self, source: &Source) {
        let (kernel, len) = (&source.kernel, self.coordinates.len());

        if kernel.family == Family::Normal {
            return numerics::dispatch!(simd => self.sketch_normal(simd, source));
        }
        if let (Family::Student, Values::Uniform(freedom)) = (kernel.family, kernel.shapes()) {
            return self.sketch_student(source, freedom);
        }
        for (&index, &log_mass) in source.sketched.iter().zip(&source.log_masses) {
            zero(&mut self.terms, len).fill(log_mass);
            kernel.add_from(index, &self.coordinates, &mut self.terms);
            self.scores
                .iter_mut()
                .zip(&self.terms)
                .for_each(|(score, &term)| *score = if term > *score { term } else { *score });
        }
    }

    #[inline(always)]
    fn sketch_normal<S: Simd>(&mut self, simd: S, source: &Source) {
        let shape = |scale: f64| (-0.5 / (scale * scale), -scale.ln() - LN_SQRT_2PI);
        let (scales, common) = (source.kernel.scales(), shape(source.summary.scale));
        self.terms.clear();
        for (&index, &log_mass) in source.sketched.iter().zip(&source.log_masses) {
            let (second_difference, peak) = match scales {
                Values::Uniform(_) => common,
                Values::Varying(scales) => shape(scales[index]),
            };
            self.terms
                .extend([source.centres[index], second_difference, log_mass + peak]);
        }
        for start in starts(simd, self.scores.len()) {
            let (probes, mut scores) = (
                load(simd, &self.coordinates, start),
                load(simd, &self.scores, start),
            );
            for &[centre, second_difference, height] in self.terms.as_chunks().0 {
                let gap = probes - centre;
                scores = (gap * second_difference).mul_add(gap, height).max(scores);
            }
            store(simd, scores, &mut self.scores, start);
        }
    }

    /// The largest term has the least value of a quadratic, so only that needs a logarithm.
    fn sketch_student(&mut self, source: &Source, freedom: f64) {
        let power = -0.5 * (freedom + 1.0);
        zero(&mut self.terms, self.scores.len()).fill(f64::INFINITY);
        for (&index, &log_mass) in source.sketched.iter().zip(&source.log_masses) {
            let (centre, scale) = (source.centres[index], source.kernel.scale(index));
            let least = ((log_mass + (source.summary.scale / scale).ln()) / power).exp();
            let (inverse, factor) = (scale.recip(), least / freedom);
            for (score, coordinate) in self.terms.iter_mut().zip(&self.coordinates) {
                let term = least + factor * ((coordinate - centre) * inverse).powi(2);
                *score = if term < *score { term } else { *score };
            }
        }
        simd::ln(&mut self.terms);
        let peak = Law::StudentT.log_density(0.0, &[freedom, 0.0, source.summary.scale]);
        (self.scores.iter_mut().zip(&self.terms))
            .for_each(|(score, log)| *score = score.max(peak + power * log));
    }

    /// The log-likelihood's second difference at an inner probe, negated.
    #[inline]
    fn second_difference(&self, index: usize) -> f64 {
        2.0 * self.log_likelihoods[index]
            - self.log_likelihoods[index - 1]
            - self.log_likelihoods[index + 1]
    }

    /// Whether the likelihood peaks near a probe too sharply for the probes to tell how high.
    #[inline]
    fn is_sharp(&self, index: usize) -> bool {
        let logs = &self.log_likelihoods;
        let is_peak = || logs[index] >= logs[index - 1] && logs[index] >= logs[index + 1];
        (1..logs.len() - 1).contains(&index)
            && is_peak()
            && self.second_difference(index) > SHARP_SECOND_DIFFERENCE
    }

    /// Widens a view to every gap between probes in which a peak of the likelihood may rise above `floor`.
    ///
    /// The root of the likelihood's fall is the sensor's distance from the observation, which is as
    /// smooth as the sensor however small the noise. A gap that it could cross zero in is looked into.
    #[inline]
    fn widen_to_hidden_peaks(
        &mut self,
        model: &mut RowModel<'_>,
        axis: Axis,
        floor: f64,
        (mut first, mut last): (usize, usize),
    ) -> (usize, usize) {
        if model.scratch.sensor.has_one_peak {
            return (first, last);
        }
        let len = self.scores.len();
        let highest = (self.log_likelihoods[first..=last].iter())
            .fold(f64::NEG_INFINITY, |most, &log| most.max(log));
        self.terms.clear();
        self.terms.extend(
            (self.log_likelihoods.iter()).map(|log| (2.0 * (highest - log)).max(0.0).sqrt()),
        );
        for gap in (1..first.max(1)).chain((last + 2..len).rev()) {
            let distances = &self.terms;
            let change = |gap: usize| (distances[gap] - distances[gap - 1]).abs();
            let steepest = change(gap)
                .max(change((gap - 1).max(1)))
                .max(change((gap + 1).min(len - 1)));
            let may_cross = steepest > 2.0 && distances[gap - 1] + distances[gap] < 3.0 * steepest;
            if may_cross
                && !(first..=last + 1).contains(&gap)
                && self.peaks_in(model, axis, gap, floor)
            {
                (first, last) = (first.min(gap), last.max(gap - 1));
            }
        }
        (first, last)
    }

    /// Widens a view to every gap between probes that holds a feature too narrow for them, unless an enclosure
    /// proves that the density there stays below `floor`.
    #[inline]
    fn widen_to_narrow_features(
        &mut self,
        model: &mut RowModel<'_>,
        axis: Axis,
        floor: f64,
        (mut first, mut last): (usize, usize),
    ) -> (usize, usize) {
        let (len, low, spacing) = (
            self.scores.len(),
            self.coordinates[0],
            self.coordinates[1] - self.coordinates[0],
        );
        let range = SearchRange::new(axis, low, self.coordinates[len - 1]);
        // The search for hidden peaks needs only the sensor's slope to show, not its curvature.
        for feature in model.narrow_features(Stage::Observation, range, 0.5 * spacing) {
            let [start, end] = [feature.low, feature.high]
                .map(|end| (((end - low) / spacing) as usize + 1).min(len - 1));
            for gap in (start..first.min(end + 1)).chain((start.max(last + 2)..=end).rev()) {
                let prior = self.priors[gap - 1].max(self.priors[gap]);
                let mut highest = || {
                    let enclosed =
                        model.enclosed_log_likelihood(self.states[gap - 1], self.states[gap]);
                    enclosed.unwrap_or_else(|| {
                        model.likelihood_bound(self.states[gap]).peak_log_likelihood
                    })
                };
                if !(first..=last + 1).contains(&gap) && prior + highest() > floor {
                    (first, last) = (first.min(gap), last.max(gap - 1));
                }
            }
        }
        (first, last)
    }

    /// Whether the likelihood peaks between a probe and the one before, where the prediction could
    /// carry it above `floor`.
    #[cold]
    fn peaks_in(&self, model: &mut RowModel<'_>, axis: Axis, gap: usize, floor: f64) -> bool {
        let prior = |index: usize| self.priors[index];
        let peak_log_likelihood = model.likelihood_bound(self.states[gap]).peak_log_likelihood;
        if prior(gap - 1).max(prior(gap)) + peak_log_likelihood < floor {
            return false;
        }
        let (low, high) = (self.coordinates[gap - 1], self.coordinates[gap]);
        let mut states: [f64; 24] =
            std::array::from_fn(|node| low + (high - low) * (node as f64 - 1.0) / 21.0);
        let mut logs = [0.0; 24];
        axis.to_states(&mut states);
        model.add_log_likelihood(&states, &mut logs);
        logs.windows(3)
            .any(|logs| logs[1] > logs[0] && logs[1] >= logs[2])
    }

    /// The first and the last probe that are above `floor`, or beside a peak that may be.
    #[inline]
    fn above_floor(
        &self,
        model: &mut RowModel<'_>,
        floor: f64,
        is_sharp: bool,
    ) -> Option<(usize, usize)> {
        if !is_sharp {
            let is_above = |&score: &f64| score > floor;
            return self
                .scores
                .iter()
                .position(is_above)
                .zip(self.scores.iter().rposition(is_above));
        }
        let prior = |index: usize| self.priors[index];
        let mut counts = |&index: &usize| {
            self.scores[index] > floor
                || self.is_sharp(index) && {
                    let highest_prior = prior(index - 1).max(prior(index)).max(prior(index + 1));
                    highest_prior
                        + model
                            .likelihood_bound(self.states[index])
                            .peak_log_likelihood
                        > floor
                }
        };
        let first = (0..self.scores.len()).find(&mut counts)?;
        Some((first, (first..self.scores.len()).rfind(&mut counts)?))
    }
}
