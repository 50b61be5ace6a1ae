//! Finding where the next belief lies, before any node is laid.
//!
//! The search is in logarithms, where a narrow peak shows from afar. The prediction is sketched by the
//! largest term of its mixture, which is right to a nat or two.

use numerics::normal::LN_SQRT_2PI;
use numerics::simd::{self, prelude::*};
use state_space::{Law, Values};

use super::nodes::{Focus, write_evenly};
use super::source::Source;
use super::vectors::{load, neighbourhood, splat, starts, store};
use super::{LANES, zero};
use crate::line::effort::LATTICE_DEPTH;
use crate::line::kernel::Family;
use crate::line::level::Axis;
use crate::line::row_model::RowModel;

const LEAST_PROBES: usize = 32;
const MOST_PROBES: usize = 1024;
/// The search closes in until the belief covers this many probes.
const PROBES_IN_VIEW: usize = 10;
const MOST_ROUNDS: usize = 20;
/// A peak of the log-likelihood that bends more than this between probes may be far higher than it looks.
pub(crate) const SHARP_BEND: f64 = 1.5;
/// The bulk lies within so many nats of the peak.
const BULK: f64 = 6.0;
/// A separate mode is kept to so many nats below its own peak.
const MODE_DEPTH: f64 = 15.0;

/// Where the next belief lies.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Window {
    pub low: f64,
    pub high: f64,
    /// The first and the last of the scout's probes that enclose it.
    probes: (usize, usize),
    /// The highest log-density before normalising.
    pub peak: f64,
    /// How far below that the window reaches.
    pub depth: f64,
    relief: Relief,
}

/// What one pass over the probes shows.
#[derive(Clone, Copy, Debug)]
struct Relief {
    /// The largest [`bend`](Scout::bend) in the bulk.
    bend: f64,
    /// Whether any probe [is sharp](Scout::is_sharp).
    is_sharp: bool,
    /// Whether the scores peak anywhere so low that the depth may need to grow.
    has_deep_mode: bool,
}

/// The depth that keeps every separate mode among `scores` in view. Later rows may bring one back.
pub(crate) fn depth_of_modes(scores: &[f64], best: f64) -> f64 {
    const VALLEY: f64 = 5.0;
    let summit = scores.iter().position(|&score| score == best).unwrap_or(0);
    let mut depth = 0.0_f64;
    let mut descend = |scores: &mut dyn Iterator<Item = &f64>| {
        let (mut valley, mut mode) = (best, f64::NEG_INFINITY);
        for &score in scores.chain([&f64::NEG_INFINITY]) {
            if score > valley + VALLEY {
                mode = mode.max(score);
            }
            if score < mode - VALLEY {
                depth = depth.max(if mode > best - LATTICE_DEPTH + MODE_DEPTH {
                    best - mode + MODE_DEPTH
                } else {
                    0.0
                });
                (valley, mode) = (score, f64::NEG_INFINITY);
            }
            valley = if score < valley { score } else { valley };
        }
    };
    descend(&mut scores[summit..].iter());
    descend(&mut scores[..summit].iter().rev());
    depth
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Scout {
    /// A few of the moves, and the logarithm of the mass that each stands for.
    moves: Vec<usize>,
    log_masses: Vec<f64>,
    coordinates: Vec<f64>,
    states: Vec<f64>,
    log_likelihoods: Vec<f64>,
    scores: Vec<f64>,
    terms: Vec<f64>,
}

impl Scout {
    /// `None` if the belief cannot be found, or the likelihood is undefined at more than `negligible` mass.
    #[inline]
    pub(crate) fn find(
        &mut self,
        model: &mut RowModel<'_>,
        source: &Source,
        depth: f64,
        negligible: f64,
    ) -> Option<Window> {
        let (mut low, mut high) = self.choose_moves(source, depth);
        let (mut depth, mut has_zoomed) = (depth, false);
        for _ in 0..MOST_ROUNDS {
            let wanted = if source.kernel.family == Family::Student {
                0.0
            } else {
                (high - low) / (2.0 * source.spread.scale)
            };
            let len = (wanted as usize)
                .clamp(LEAST_PROBES, MOST_PROBES)
                .next_multiple_of(LANES);
            let axis = source.kernel.axis;
            write_evenly(
                low,
                (high - low) / (len - 1) as f64,
                len,
                &mut self.coordinates,
            );
            let best = self.probe(model, source, axis, negligible)?;
            let relief = numerics::dispatch!(simd => self.relief(simd, best, depth));
            if relief.has_deep_mode {
                depth = depth.max(depth_of_modes(&self.scores, best));
            }
            let (first, last) = self.view(model, best - depth, relief.is_sharp)?;
            let (first, last) =
                self.widen_to_hidden_peaks(model, axis, best - depth, (first, last));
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
            if after - before < PROBES_IN_VIEW {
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
                relief,
                peak: best,
                depth,
            });
        }
        None
    }

    /// The coordinates and the states of the probes that enclose `window`.
    #[inline]
    pub(crate) fn probes(&self, window: Window) -> (&[f64], &[f64]) {
        let range = window.probes.0..window.probes.1 + 1;
        (&self.coordinates[range.clone()], &self.states[range])
    }

    /// The log-likelihood's largest second derivative in the bulk, negated, away from `peaks`.
    #[inline]
    pub(crate) fn curvature(&self, window: Window, peaks: &[Focus]) -> f64 {
        let spacing = self.coordinates[1] - self.coordinates[0];
        if peaks.is_empty() && !window.relief.is_sharp && window.relief.bend.is_finite() {
            return window.relief.bend / (spacing * spacing);
        }
        let is_bulk = |&index: &usize| {
            let depth = window.peak - self.scores[index];
            let is_at = |peak: &Focus| {
                (self.coordinates[index] - peak.centre).abs() < 3.0 * peak.width + 1.5 * spacing
            };
            (depth < BULK || depth < 20.0 && self.is_sharp(index)) && !peaks.iter().any(is_at)
        };
        let bends = (window.probes.0 + 1..window.probes.1)
            .filter(is_bulk)
            .map(|index| self.bend(index));
        let is_larger = |most: f64, bend: f64| bend > most && bend.is_finite();
        bends.fold(
            0.0,
            |most, bend| if is_larger(most, bend) { bend } else { most },
        ) / (spacing * spacing)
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

    /// Picks the moves that sketch the prediction, and returns the interval that they reach.
    #[inline]
    fn choose_moves(&mut self, source: &Source, depth: f64) -> (f64, f64) {
        self.moves.clear();
        self.log_masses.clear();
        let group = if !source.is_lattice {
            1
        } else if source.spread.stride > 0.3 {
            LANES / 2
        } else {
            LANES
        };
        for index in (group / 2..source.weights.len())
            .step_by(group)
            .filter(|&index| source.weights[index] > 0.0)
        {
            self.moves.push(index);
            self.log_masses.push(source.weights[index] * group as f64);
        }
        simd::ln(&mut self.log_masses);
        let (kernel, spread) = (&source.kernel, source.spread);
        let (mut low, mut high) = (spread.lowest_centre, spread.highest_centre);
        if let (Family::Normal | Family::Student, Values::Uniform(_)) =
            (kernel.family, kernel.scales())
        {
            let (below, above) =
                kernel.reach(self.moves.first().copied().unwrap_or(0), depth + 8.0);
            (low, high) = (low - below, high + above);
        } else {
            for (&index, log_mass) in self.moves.iter().zip(&self.log_masses) {
                let (below, above) = kernel.reach(index, (depth + 12.0 + log_mass).max(1.0));
                (low, high) = (
                    low.min(kernel.centre(index) - below),
                    high.max(kernel.centre(index) + above),
                );
            }
        }
        (kernel.axis.limit(low), kernel.axis.limit(high))
    }

    /// Scores each probe by its log-density, and returns the best score.
    #[inline]
    fn probe(
        &mut self,
        model: &mut RowModel<'_>,
        source: &Source,
        axis: Axis,
        negligible: f64,
    ) -> Option<f64> {
        self.sketch_prediction(source);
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
            let floor = (negligible / source.spread.variance.sqrt()).ln();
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
    fn relief<S: Simd>(&self, simd: S, best: f64, depth: f64) -> Relief {
        let (scores, len) = (&self.scores, self.scores.len());
        let [mut bulk_bend, mut peak_bend, mut deepest] = [splat(simd, 0.0); 3];
        for start in starts(simd, len) {
            let start = start.clamp(1, len - 1 - S::f64s::LEN);
            let (_, rise, fall) = neighbourhood(simd, &self.log_likelihoods, start);
            let (score, score_rise, score_fall) = neighbourhood(simd, scores, start);
            let bend = rise + fall;
            bulk_bend =
                (score.simd_gt(best - BULK) & bend.simd_gt(bulk_bend)).select(bend, bulk_bend);
            peak_bend =
                (rise.simd_ge(0.0) & fall.simd_ge(0.0)).select(peak_bend.max(bend), peak_bend);
            deepest = (score_rise.simd_ge(0.0) & score_fall.simd_ge(0.0))
                .select(deepest.max(-score + best), deepest);
        }
        Relief {
            bend: bulk_bend.reduce_max(),
            is_sharp: peak_bend.reduce_max() > SHARP_BEND,
            has_deep_mode: deepest.reduce_max() > depth - MODE_DEPTH
                || scores[0] > scores[1]
                || scores[len - 1] > scores[len - 2],
        }
    }

    #[inline]
    fn sketch_prediction(&mut self, source: &Source) {
        let (kernel, len) = (&source.kernel, self.coordinates.len());
        zero(&mut self.scores, len).fill(f64::NEG_INFINITY);
        if kernel.family == Family::Normal {
            return numerics::dispatch!(simd => self.sketch_normal(simd, source));
        }
        if let (Family::Student, Values::Uniform(freedom)) = (kernel.family, kernel.shapes()) {
            return self.sketch_student(source, freedom);
        }
        for (&index, &log_mass) in self.moves.iter().zip(&self.log_masses) {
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
        let (scales, common) = (source.kernel.scales(), shape(source.spread.scale));
        self.terms.clear();
        for (&index, &log_mass) in self.moves.iter().zip(&self.log_masses) {
            let (bend, peak) = match scales {
                Values::Uniform(_) => common,
                Values::Varying(scales) => shape(scales[index]),
            };
            self.terms
                .extend([source.centres[index], bend, log_mass + peak]);
        }
        for start in starts(simd, self.scores.len()) {
            let (probes, mut scores) = (
                load(simd, &self.coordinates, start),
                splat(simd, f64::NEG_INFINITY),
            );
            for &[centre, bend, height] in self.terms.as_chunks().0 {
                let gap = probes - centre;
                scores = (gap * bend).mul_add(gap, height).max(scores);
            }
            store(simd, scores, &mut self.scores, start);
        }
    }

    /// The largest term has the least value of a quadratic, so only that needs a logarithm.
    fn sketch_student(&mut self, source: &Source, freedom: f64) {
        let power = -0.5 * (freedom + 1.0);
        self.scores.fill(f64::INFINITY);
        for (&index, &log_mass) in self.moves.iter().zip(&self.log_masses) {
            let (centre, scale) = (source.centres[index], source.kernel.scale(index));
            let least = ((log_mass + (source.spread.scale / scale).ln()) / power).exp();
            let (inverse, factor) = (scale.recip(), least / freedom);
            for (score, coordinate) in self.scores.iter_mut().zip(&self.coordinates) {
                let term = least + factor * ((coordinate - centre) * inverse).powi(2);
                *score = if term < *score { term } else { *score };
            }
        }
        simd::ln(&mut self.scores);
        let peak = Law::StudentT.log_density(0.0, &[freedom, 0.0, source.spread.scale]);
        (self.scores.iter_mut()).for_each(|score| *score = peak + power * *score);
    }

    /// The log-likelihood's second difference at an inner probe, negated.
    #[inline]
    fn bend(&self, index: usize) -> f64 {
        2.0 * self.log_likelihoods[index]
            - self.log_likelihoods[index - 1]
            - self.log_likelihoods[index + 1]
    }

    /// Whether the likelihood peaks near a probe too sharply for the probes to tell how high.
    #[inline]
    fn is_sharp(&self, index: usize) -> bool {
        let logs = &self.log_likelihoods;
        let is_peak = || logs[index] >= logs[index - 1] && logs[index] >= logs[index + 1];
        (1..logs.len() - 1).contains(&index) && is_peak() && self.bend(index) > SHARP_BEND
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

    /// Whether the likelihood peaks between a probe and the one before, where the prediction could
    /// carry it above `floor`.
    #[cold]
    fn peaks_in(&self, model: &mut RowModel<'_>, axis: Axis, gap: usize, floor: f64) -> bool {
        let prior = |index: usize| self.scores[index] - self.log_likelihoods[index];
        let ceiling = model.outlook(self.states[gap]).ceiling;
        if prior(gap - 1).max(prior(gap)) + ceiling < floor {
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
    fn view(&self, model: &mut RowModel<'_>, floor: f64, is_sharp: bool) -> Option<(usize, usize)> {
        if !is_sharp {
            let is_above = |&score: &f64| score > floor;
            return self
                .scores
                .iter()
                .position(is_above)
                .zip(self.scores.iter().rposition(is_above));
        }
        let prior = |index: usize| self.scores[index] - self.log_likelihoods[index];
        let mut counts = |&index: &usize| {
            self.scores[index] > floor
                || self.is_sharp(index) && {
                    let highest_prior = prior(index - 1).max(prior(index)).max(prior(index + 1));
                    highest_prior + model.outlook(self.states[index]).ceiling > floor
                }
        };
        let first = (0..self.scores.len()).find(&mut counts)?;
        Some((first, (first..self.scores.len()).rfind(&mut counts)?))
    }
}
