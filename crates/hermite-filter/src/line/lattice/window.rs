//! Finding where the next belief lies, before any node is laid.
//!
//! The search is in logarithms, where a narrow peak shows from afar. The prediction is sketched by the
//! largest term of its mixture, which is right to a nat or two.

use numerics::normal::LN_SQRT_2PI;
use numerics::simd::{self, prelude::*};
use state_space::{Law, Values};

use super::nodes::{Focus, write_evenly};
use super::source::Source;
use super::vectors::{load, splat, starts, store};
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
pub const SHARP_BEND: f64 = 1.5;

/// Where the next belief lies.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub low: f64,
    pub high: f64,
    /// The first and the last of the scout's probes that enclose it.
    probes: (usize, usize),
    /// The highest log-density before normalising.
    pub peak: f64,
    /// How far below that the window reaches.
    pub depth: f64,
}

/// The depth that keeps every separate mode among `scores` in view. Later rows may bring one back.
pub fn depth_of_modes(scores: &[f64], best: f64) -> f64 {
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
                depth = depth.max(if mode > best - LATTICE_DEPTH + 15.0 {
                    best - mode + 15.0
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
pub struct Scout {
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
    pub fn find(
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
            let (best, summit) = self.probe(model, source, axis, negligible)?;
            if self
                .scores
                .windows(2)
                .enumerate()
                .any(|(index, pair)| (pair[1] > pair[0]) != (index < summit))
            {
                depth = depth.max(depth_of_modes(&self.scores, best));
            }
            let (first, last) = self.view(model, best - depth, summit);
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
                peak: best,
                depth,
            });
        }
        None
    }

    /// The coordinates and the states of the probes that enclose `window`.
    #[inline]
    pub fn probes(&self, window: Window) -> (&[f64], &[f64]) {
        let range = window.probes.0..window.probes.1 + 1;
        (&self.coordinates[range.clone()], &self.states[range])
    }

    /// The log-likelihood's largest second derivative in the bulk, negated, away from `peaks`.
    #[inline]
    pub fn curvature(&self, window: Window, peaks: &[Focus]) -> f64 {
        let spacing = self.coordinates[1] - self.coordinates[0];
        let is_bulk = |&index: &usize| {
            let depth = window.peak - self.scores[index];
            let is_at = |peak: &Focus| {
                (self.coordinates[index] - peak.centre).abs() < 3.0 * peak.width + 1.5 * spacing
            };
            (depth < 6.0 || depth < 20.0 && self.is_sharp(index)) && !peaks.iter().any(is_at)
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
    pub fn depth_at(&self, window: Window, coordinate: f64) -> f64 {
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

    /// Scores each probe by its log-density, and returns the best score and its place.
    #[inline]
    fn probe(
        &mut self,
        model: &mut RowModel<'_>,
        source: &Source,
        axis: Axis,
        negligible: f64,
    ) -> Option<(f64, usize)> {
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
        let (mut best, mut summit) = (f64::NEG_INFINITY, 0);
        for (index, (score, log_likelihood)) in self
            .scores
            .iter_mut()
            .zip(&self.log_likelihoods)
            .enumerate()
        {
            *score += log_likelihood;
            if *score > best {
                (best, summit) = (*score, index);
            }
        }
        best.is_finite().then_some((best, summit))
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
        let (scales, mut common) = (source.kernel.scales(), shape(source.spread.scale));
        for (&index, &log_mass) in self.moves.iter().zip(&self.log_masses) {
            if let Values::Varying(scales) = scales {
                common = shape(scales[index]);
            }
            let (centre, height) = (source.centres[index], splat(simd, log_mass + common.1));
            for start in starts(simd, self.scores.len()) {
                let gap = load(simd, &self.coordinates, start) - centre;
                let term = (gap * common.0).mul_add(gap, height);
                store(
                    simd,
                    term.max(load(simd, &self.scores, start)),
                    &mut self.scores,
                    start,
                );
            }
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

    /// The first and the last probe that are above `floor`, or beside a peak that may be.
    #[inline]
    fn view(&self, model: &mut RowModel<'_>, floor: f64, summit: usize) -> (usize, usize) {
        let prior = |index: usize| self.scores[index] - self.log_likelihoods[index];
        let mut counts = |&index: &usize| {
            self.scores[index] > floor
                || self.is_sharp(index) && {
                    let highest_prior = prior(index - 1).max(prior(index)).max(prior(index + 1));
                    highest_prior + model.outlook(self.states[index]).ceiling > floor
                }
        };
        let first = (0..summit).find(&mut counts).unwrap_or(summit);
        (
            first,
            (summit..self.scores.len())
                .rfind(&mut counts)
                .unwrap_or(summit),
        )
    }
}
