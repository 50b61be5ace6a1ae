//! The search for a density's support and peaks, which tells the quadrature where to break.
//!
//! Quadrature cannot see a peak between its nodes. In logarithms a likelihood shows its peaks from
//! afar, so the search halves every cell where the logarithm moves enough to hide some mass.

use super::density::Density;
use super::kernel::SeparableKernel;
use super::row_model::sort_points;
use state_space::{EntryId, ErrorKind, Result};

/// Margin: the cells between two of the prior's points.
const CELLS: usize = 8;
/// Margin: a density this many nats below the highest is dropped. The kernel is at most exp(A²/2) times its
/// hull, so at any allowed reach A the loss stays under the envelope's allowance for rounding.
const NEGLIGIBLE: f64 = 80.0;
/// Margin: the most that the log-likelihood may change across a cell that matters.
const RESOLVED: f64 = 8.0;
const MAX_SAMPLES: usize = 20_000;

#[derive(Clone, Copy)]
struct Sample {
    state: f64,
    ln_factor: f64,
    /// The size of the prior, less what `ln_factor` holds of it.
    prior: f64,
    hull: f64,
    /// The logarithm of the most that the exact density can be.
    ln_upper_bound: f64,
}

/// Rough figures for a density.
#[derive(Clone, Copy)]
pub(super) struct RoughMoments {
    pub ln_mass: f64,
    pub centre: f64,
    pub sd: f64,
    /// The share of the mass by which the latest move can be wrong.
    pub fresh_error: f64,
    /// The relative error that comes of rounding the log-likelihood and the nodes.
    pub rounding: f64,
    /// The size at the outermost samples of what the mass, mean and variance integrate, times the
    /// distance to there. Unless it is small, that moment has not converged.
    pub edges: [f64; 3],
    pub is_resolved: bool,
}

#[derive(Clone, Default)]
pub(super) struct SupportSearch {
    samples: Vec<Sample>,
    pending: Vec<f64>,
    kinks: Vec<f64>,
    undefined: Option<EntryId>,
    impossible: Option<EntryId>,
}

impl SupportSearch {
    /// Replaces `points` by break points that span all of the density that matters. The likelihood
    /// may be undefined on a share `tolerance` of the prior.
    pub(crate) fn run<K: SeparableKernel>(
        &mut self,
        density: &mut Density<'_, K>,
        tolerance: f64,
        points: &mut Vec<f64>,
    ) -> Result<RoughMoments> {
        self.samples.clear();
        self.kinks.clear();
        (self.undefined, self.impossible) = (None, None);
        points.clear();
        density.prior_points(points);
        self.subdivide(points);
        density.find_kinks(&self.pending, &mut self.kinks);
        sort_points(&mut self.kinks);
        points.extend(&self.kinks);
        self.subdivide(points);
        while !self.pending.is_empty() && self.samples.len() + self.pending.len() <= MAX_SAMPLES {
            self.evaluate(density);
            self.mark_coarse_cells();
        }
        self.check_defined(density, tolerance)?;
        let highest = self.highest();
        if !highest.is_finite() {
            let kind = ErrorKind::ImpossibleObservation;
            return Err(match self.impossible {
                Some(id) => density.prepared.model.layout().error_in(id, kind),
                None => kind.into(),
            });
        }
        let rough = self.rough(density, highest);
        self.write_panels(highest, rough, points);
        Ok(rough)
    }

    fn subdivide(&mut self, points: &mut Vec<f64>) {
        sort_points(points);
        self.pending.clear();
        for pair in points.windows(2) {
            self.pending.extend(
                (0..CELLS).map(|i| pair[0] + (pair[1] - pair[0]) * (i as f64 / CELLS as f64)),
            );
        }
        self.pending.extend(points.last());
        self.pending.dedup();
    }

    fn evaluate<K: SeparableKernel>(&mut self, density: &mut Density<'_, K>) {
        let faults = density.evaluate_factors(&self.pending);
        self.undefined = self.undefined.or(faults.undefined);
        self.impossible = self.impossible.or(faults.impossible);
        self.samples
            .extend(self.pending.drain(..).enumerate().map(|(i, state)| {
                let (ln_factor, prior) = (density.ln_factors[i], density.values[i].abs());
                let ln_upper_bound = ln_factor + (prior + density.envelope[i]).ln();
                Sample {
                    state,
                    ln_factor,
                    prior,
                    hull: density.hull[i],
                    ln_upper_bound,
                }
            }));
        self.samples
            .sort_unstable_by(|a, b| a.state.total_cmp(&b.state));
    }

    /// The logarithm of the highest density seen.
    fn highest(&self) -> f64 {
        self.samples
            .iter()
            .fold(f64::NEG_INFINITY, |highest, sample| {
                if sample.ln_upper_bound > highest {
                    highest.max(sample.ln_factor + sample.prior.ln())
                } else {
                    highest
                }
            })
    }

    fn mark_coarse_cells(&mut self) {
        let (samples, floor) = (&self.samples, self.highest() - NEGLIGIBLE);
        let rise = |cell: usize| match samples.get(cell..cell.saturating_add(2)) {
            Some([left, right]) if (right.ln_factor - left.ln_factor).is_finite() => {
                right.ln_factor - left.ln_factor
            }
            _ => 0.0,
        };
        // Under a heavy-tailed law a narrow peak stands only a little above its neighbours.
        let is_peak = |up: f64, down: f64| up >= 0.0 && down <= 0.0 && up.max(-down) > 1.0;
        for (cell, ends) in samples.windows(2).enumerate() {
            let [before, across, after] = [cell.wrapping_sub(1), cell, cell + 1].map(rise);
            let variation = before.abs().max(across.abs()).max(after.abs());
            let is_coarse =
                variation > RESOLVED || is_peak(before, across) || is_peak(across, after);
            // A cell can rise above its ends only if the slope turns in or beside it.
            let turns = before * across <= 0.0 || across * after <= 0.0;
            let matters = ends[0].ln_upper_bound.max(ends[1].ln_upper_bound)
                + if turns { variation } else { 0.0 }
                > floor;
            let (middle, width) = (
                0.5 * (ends[0].state + ends[1].state),
                ends[1].state - ends[0].state,
            );
            if is_coarse && matters && width > (64.0 * f64::EPSILON * middle.abs()).max(1e-290) {
                self.pending.push(middle);
            }
        }
    }

    /// The samples with their weights in the trapezoid rule, cut back beside a far narrower cell,
    /// where a pole or a peak would otherwise count for too much.
    fn weighted(&self) -> impl Iterator<Item = (&Sample, f64)> {
        let state = |i: usize| self.samples[i.min(self.samples.len() - 1)].state;
        self.samples.iter().enumerate().map(move |(i, sample)| {
            let (left, right) = (
                sample.state - state(i.saturating_sub(1)),
                state(i + 1) - sample.state,
            );
            (sample, (0.5 * (left + right)).min(4.0 * left.min(right)))
        })
    }

    fn check_defined<K: SeparableKernel>(
        &self,
        density: &mut Density<'_, K>,
        tolerance: f64,
    ) -> Result<()> {
        let Some(id) = self.undefined else {
            return Ok(());
        };
        let (mut share, mut worst) = (0.0, (0.0, 0.0));
        // A lone undefined point, such as the edge of a domain, has no mass.
        for cell in self
            .samples
            .windows(2)
            .filter(|cell| cell.iter().all(|end| end.ln_factor.is_nan()))
        {
            let mass = match density.initial {
                Some(law) => law.cdf(cell[1].state) - law.cdf(cell[0].state),
                None => 0.5 * (cell[0].prior + cell[1].prior) * (cell[1].state - cell[0].state),
            };
            share += mass;
            if mass > worst.0 {
                worst = (mass, cell[0].state);
            }
        }
        if share <= tolerance {
            return Ok(());
        }
        let prepared = &mut density.prepared;
        prepared.evaluator.check_arguments(
            &*prepared.model,
            id,
            &prepared.rows.row(0),
            &[worst.1],
        )?;
        Err(prepared
            .model
            .layout()
            .error_in(id, ErrorKind::Undefined { share }))
    }

    fn rough<K: SeparableKernel>(&self, density: &Density<'_, K>, highest: f64) -> RoughMoments {
        let factor = |sample: &Sample| {
            if sample.ln_factor.is_nan() {
                0.0
            } else {
                (sample.ln_factor - highest).min(600.0).exp()
            }
        };
        let peak = self
            .samples
            .iter()
            .find(|sample| sample.ln_upper_bound >= highest)
            .map_or(0.0, |sample| sample.state);
        let (mut mass, mut first, mut hull) = (0.0, 0.0, 0.0);
        for (sample, width) in self.weighted() {
            let weight = width * factor(sample);
            mass += weight * sample.prior;
            first += weight * sample.prior * (sample.state - peak);
            hull += weight * sample.hull;
        }
        let (centre, sd) = match density.initial {
            // Moments are no guide under heavy tails, so take the quartiles.
            Some(_) => {
                let [low, middle, high] = [0.25, 0.5, 0.75].map(|share| {
                    let mut below = 0.0;
                    let found = self.weighted().find(|(sample, width)| {
                        below += width * factor(sample);
                        below >= share * mass
                    });
                    found.map_or((peak, 0.0), |(sample, width)| (sample.state, width))
                });
                (middle.0, (high.0 - low.0).max(middle.1))
            }
            None => {
                let centre = peak + first / mass;
                let distances = self.weighted().map(|(sample, width)| {
                    width * factor(sample) * sample.prior / mass
                        * (sample.state - centre).abs().max(0.5 * width)
                });
                (centre, distances.sum())
            }
        };
        let ln_mass = highest + mass.ln();
        let (low, high) = density
            .initial
            .map_or((f64::NAN, f64::NAN), |law| law.support());
        let ends = [self.samples[0], self.samples[self.samples.len() - 1]];
        let edges = [0, 1, 2].map(|power| {
            let cut = ends.iter().filter(|end| {
                end.state != low && end.state != high && !end.ln_upper_bound.is_nan()
            });
            let sizes = cut.map(|end| {
                (end.ln_upper_bound - ln_mass).exp()
                    * sd
                    * ((end.state - centre).abs() / sd + 1.0).powi(power + 1)
            });
            sizes.sum()
        });
        let fresh_error = density.prediction.fresh * hull / mass;
        // A node that is off by an ulp sees the density change by that times its slope.
        let variations = self
            .samples
            .windows(2)
            .filter(|cell| cell.iter().all(|end| end.ln_factor.is_finite()))
            .map(|cell| {
                let [left, right] = [&cell[0], &cell[1]].map(|end| factor(end) * end.prior);
                (right - left).abs() * cell[0].state.abs().min(cell[1].state.abs())
            });
        let rounding =
            f64::EPSILON * (8.0 + 2.0 * ln_mass.abs() + 0.5 * variations.sum::<f64>() / mass);
        RoughMoments {
            rounding,
            ln_mass,
            centre,
            sd,
            fresh_error,
            edges,
            is_resolved: self.pending.is_empty(),
        }
    }

    /// Joins the cells that matter into panels, none of them far wider than its finest cell.
    fn write_panels(&self, highest: f64, rough: RoughMoments, points: &mut Vec<f64>) {
        let matters = |sample: &Sample| {
            let distance = (sample.state - rough.centre).abs() / rough.sd;
            // Very far out, a heavy tail still counts towards the variance.
            let leverage = if distance > 1e3 {
                3.0 * distance.ln()
            } else {
                0.0
            };
            sample.ln_upper_bound + leverage > highest - NEGLIGIBLE
        };
        let first = self
            .samples
            .iter()
            .position(matters)
            .unwrap_or(0)
            .saturating_sub(1);
        let last = self
            .samples
            .iter()
            .rposition(matters)
            .map_or(0, |last| last + 1)
            .min(self.samples.len() - 1);
        let (low, high) = (self.samples[first].state, self.samples[last].state);
        points.clear();
        points.extend([low, high]);
        let (mut start, mut cells, mut finest) = (low, 0, f64::INFINITY);
        for cell in self.samples[first..=last].windows(2) {
            let (left, width) = (cell[0].state, cell[1].state - cell[0].state);
            let is_kink = self
                .kinks
                .binary_search_by(|kink| kink.total_cmp(&left))
                .is_ok();
            if is_kink
                || cells == 2 * CELLS
                || cell[1].state - start > 4.0 * CELLS as f64 * finest.min(width)
            {
                points.push(left);
                (start, cells, finest) = (left, 0, f64::INFINITY);
            }
            (cells, finest) = (cells + 1, finest.min(width));
        }
        points.push(rough.centre.clamp(low, high));
        sort_points(points);
    }
}
