//! Conditioning a belief on a row's readings, one at a time.

use std::f64::consts::TAU;

use kalman_core::dense::{LANES, dot};
use kalman_core::exact::{judge, subtract_scaled};
use kalman_core::sqrt::gather;
use kalman_core::{Real, diffuse};
use numerics::normal::LN_SQRT_2PI;
use state_space::ErrorKind;

use super::{Form, Linearisation, OLD_SHARE, SqrtGaussian, diffuse_terms, larger, two_sum};

/// How an observation differed from its prediction.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Innovation {
    /// The observation less its mean given the earlier rows; for an angle, the short way round.
    pub value: f64,
    /// The sd of that difference. It is infinite if the observation sees a state that is still diffuse.
    pub sd: f64,
    /// The difference in sds, given also the observations before it in its row. Under the model these
    /// are independent standard normals. It is 0 for an observation that was already known exactly, and
    /// for one that is spent on fixing a diffuse state.
    pub standardised: f64,
}

/// How well a row's readings were predicted.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Evidence {
    pub log_likelihood: f64,
    /// The sum of the squared standardised innovations.
    pub squared_distance: f64,
}

/// Scratch space for an update. A *variable* is a row of the factor: a state, a part of the link, or a
/// coupled target that has yet to be read.
#[derive(Clone, Debug, Default)]
pub(crate) struct Workspace {
    /// The loadings of the reading in hand.
    own: Vec<f64>,
    /// For each variable, how far its mean has moved, and the summed size of those moves.
    moves: Vec<[f64; 2]>,
    slope: Vec<f64>,
    gain: Vec<f64>,
    pub spare: Vec<f64>,
    pub keeps_gains: bool,
    /// If so, for each reading, the states' covariances with its standardised innovation.
    pub gains: Vec<f64>,
}

impl Workspace {
    pub(crate) fn new(states: usize) -> Self {
        Self {
            own: Vec::with_capacity(super::usual_width(states)),
            ..Self::default()
        }
    }
}

impl SqrtGaussian {
    /// Becomes `prior` conditioned on those targets of `map` that have `observations`. `innovations` may
    /// be empty, if they are not wanted. A failure comes with the target at fault.
    pub(crate) fn update(
        &mut self,
        prior: &Self,
        map: &Linearisation,
        observations: &[Option<f64>],
        innovations: &mut [Option<Innovation>],
        work: &mut Workspace,
    ) -> Result<Evidence, (usize, ErrorKind)> {
        numerics::dispatch!(_simd => self.update_inline(prior, map, observations, innovations, work))
    }

    #[inline(always)]
    fn update_inline(
        &mut self,
        prior: &Self,
        map: &Linearisation,
        observations: &[Option<f64>],
        innovations: &mut [Option<Innovation>],
        work: &mut Workspace,
    ) -> Result<Evidence, (usize, ErrorKind)> {
        self.stack(prior, map, observations, work);
        innovations.fill(None);
        let (mut evidence, mut sds) = (Evidence::default(), 1.0);
        for (target, observation) in observations.iter().enumerate() {
            let Some(observation) = observation else {
                continue;
            };
            let (kind, slope) = (map.kinds[target], &map.slopes[target][..]);
            let difference = (observation - map.base[target]) - map.offset(target, prior);
            let coupled = [(self.factor.rows() - 1, 1.0)];
            let terms = if kind.is_coupled { &coupled } else { slope };
            let mut innovation = innovations.get_mut(target);
            if let Some(place) = &mut innovation {
                **place = Some(Innovation {
                    value: short_way(difference, kind.is_angle),
                    sd: prior.sd_of(map, target, work),
                    standardised: 0.0,
                });
            }
            let [moved, explained] = terms.iter().fold([0.0; 2], |[sum, size], &(row, weight)| {
                let [change, sizes] = work.moves[row];
                [sum + weight * change, size + weight.abs() * sizes]
            });
            // Wrapped in turn, so that two readings of one angle are compared with each other.
            let surprise = short_way(difference - moved, kind.is_angle);
            self.factor.combine(terms, f64::CANCELLED, &mut work.own);
            work.own[0] = map.sds[target];
            let fixed = match self.flat.rows() {
                0 => None,
                _ => self.fix_direction(terms, surprise, work),
            };
            self.factor
                .set_rows(self.factor.rows() - usize::from(kind.is_coupled));
            let sd = if let Some(weight) = fixed {
                weight.sqrt()
            } else {
                if kind.is_exact || work.own[0] == 0.0 {
                    let left = dot(&work.own, &work.own).sqrt();
                    let spread = if kind.is_exact {
                        prior.spread_of(map, target)
                    } else {
                        0.0
                    };
                    let level = prior.level_of(map, target) + explained;
                    if !judge(surprise, left, spread, level)
                        .map_err(|error| (target, error.into()))?
                    {
                        continue;
                    }
                }
                let sd = gather(&mut work.own, self.factor.values_mut(), 0);
                let source = surprise / sd;
                if work.keeps_gains {
                    (work.gains).extend((0..self.mean.len()).map(|state| self.factor[(state, 0)]));
                }
                for (row, [change, sizes]) in (0..self.factor.rows()).zip(&mut work.moves) {
                    let step = source * std::mem::take(&mut self.factor[(row, 0)]);
                    (*change, *sizes) = (*change + step, *sizes + step.abs());
                }
                evidence.squared_distance += source * source;
                if let Some(Some(innovation)) = innovation {
                    innovation.standardised = source;
                }
                sd
            };
            // One logarithm serves for as many sds as a float can hold the product of.
            if (1e-150..1e150).contains(&(sds * sd)) {
                sds *= sd;
            } else {
                evidence.log_likelihood -= sd.ln();
            }
            evidence.log_likelihood -= LN_SQRT_2PI;
            if !(evidence.log_likelihood - evidence.squared_distance).is_finite() {
                let quantity = "the log-likelihood";
                return Err((target, ErrorKind::NotFinite { quantity }));
            }
        }
        evidence.log_likelihood -= 0.5 * evidence.squared_distance + sds.ln();
        let (states, links) = work.moves.split_at(self.mean.len());
        for (i, &[change, sizes]) in states.iter().enumerate() {
            (self.mean[i], self.residue[i]) = two_sum(prior.mean[i], prior.residue[i] + change);
            self.peaks[i] = larger(prior.peaks[i], sizes);
        }
        self.link.clear();
        (self.link).extend(
            prior
                .link
                .iter()
                .zip(links)
                .map(|(mean, moves)| mean + moves[0]),
        );
        self.flat.set_rows(prior.flat.rows());
        if self.form != Form::Wide {
            self.narrow();
        }
        Ok(evidence)
    }

    /// Copies `prior`, and appends a variable for each coupled target that is observed, the first last.
    #[inline(always)]
    fn stack(
        &mut self,
        prior: &Self,
        map: &Linearisation,
        observations: &[Option<f64>],
        work: &mut Workspace,
    ) {
        let targets = (0..observations.len()).rev();
        let coupled = targets.filter(|&at| map.kinds[at].is_coupled && observations[at].is_some());
        let (kept, span) = (
            prior.factor.rows(),
            (1 + prior.sources).next_multiple_of(LANES),
        );
        self.sources = prior.sources + map.shared.rows();
        // Each diffuse direction takes up the noise of the reading that fixes it.
        let width = 1 + self.sources + prior.flat.stride();
        self.factor.reset(kept + coupled.clone().count(), width);
        for row in 0..kept {
            self.factor.row_mut(row)[..span].copy_from_slice(&prior.factor.row(row)[..span]);
        }
        self.flat.clone_from(&prior.flat);
        for (row, target) in (kept..).zip(coupled) {
            let (slope, loadings) = (&map.slopes[target], self.factor.row_mut(row));
            prior
                .factor
                .combine(slope, f64::CANCELLED, &mut loadings[..span]);
            map.add_coupled(target, loadings, 1 + prior.sources);
            if prior.flat.rows() > 0 {
                self.flat.set_rows(row + 1);
                prior.carry_flat(slope, self.flat.row_mut(row));
            }
        }
        work.own.clear();
        work.own.resize(self.factor.stride(), 0.0);
        work.gains.clear();
        work.moves.clear();
        work.moves.resize(self.factor.rows(), [0.0; 2]);
    }

    /// If the reading in hand depends on δ, solves it for one direction of δ, and returns F∞.
    fn fix_direction(
        &mut self,
        terms: &[(usize, f64)],
        surprise: f64,
        work: &mut Workspace,
    ) -> Option<f64> {
        let rows = self.factor.rows();
        self.flat.set_rows(rows);
        work.slope.clear();
        work.slope.resize(rows, 0.0);
        diffuse_terms(terms).for_each(|(row, weight)| work.slope[row] = weight);
        work.gain.resize(rows, 0.0);
        work.spare.resize(self.flat.stride(), 0.0);
        let weight = diffuse::resolve(
            self.flat.values_mut(),
            &work.slope,
            &mut work.gain,
            &mut work.spare,
        )?;
        self.sources += 1;
        work.own.swap(0, self.sources);
        for (row, (&gain, [change, sizes])) in work.gain.iter().zip(&mut work.moves).enumerate() {
            subtract_scaled(self.factor.row_mut(row), gain, &work.own);
            (*change, *sizes) = (*change + gain * surprise, *sizes + (gain * surprise).abs());
        }
        work.own.fill(0.0);
        Some(weight)
    }

    fn sees_flat(&self, terms: &[(usize, f64)], work: &mut Workspace) -> bool {
        work.slope.clear();
        work.slope.resize(self.flat.rows(), 0.0);
        diffuse_terms(terms).for_each(|(row, weight)| work.slope[row] = weight);
        work.spare.resize(self.flat.stride(), 0.0);
        diffuse::project(self.flat.values(), &work.slope, &mut work.spare)
    }

    /// The sd of a target under this belief.
    #[inline(always)]
    fn sd_of(&self, map: &Linearisation, target: usize, work: &mut Workspace) -> f64 {
        if self.flat.rows() > 0 && self.sees_flat(&map.slopes[target], work) {
            return f64::INFINITY;
        }
        work.own.fill(0.0);
        self.factor
            .combine(&map.slopes[target], f64::CANCELLED, &mut work.own);
        map.add_coupled(target, &mut work.own, 1 + self.sources);
        work.own[0] = map.sds[target];
        dot(&work.own, &work.own).sqrt()
    }

    /// The sd that a target would have if none of its terms cancelled.
    fn spread_of(&self, map: &Linearisation, target: usize) -> f64 {
        let terms = map.slopes[target]
            .iter()
            .map(|&(state, slope)| slope.abs() * self.sd(state));
        let regressed = if map.regression.rows() > 0 {
            map.regression.row_norm(target)
        } else {
            0.0
        };
        terms.sum::<f64>() + regressed + map.noise_covariance(target, target).sqrt()
    }

    /// The size of the terms whose rounding is in a target's predicted mean.
    fn level_of(&self, map: &Linearisation, target: usize) -> f64 {
        let size = |state: usize| self.mean[state].abs() + OLD_SHARE * self.peaks[state];
        let terms = map.slopes[target]
            .iter()
            .map(|&(state, slope)| slope.abs() * size(state));
        terms.sum::<f64>() + map.base[target].abs()
    }
}

/// A difference, brought within half a turn if it is one of angles.
#[inline(always)]
pub(crate) fn short_way(difference: f64, is_angle: bool) -> f64 {
    if is_angle {
        difference - TAU * (difference / TAU).round()
    } else {
        difference
    }
}
