//! Expectation propagation: each factor is matched in turn to its tilted law, until none moves.

use kalman_core::covariance::{correct, correct_with_gain, project};
use kalman_core::dense::dot;
use kalman_core::{Innovation, diffuse};
use state_space::{EntryId, Result, Row};

use super::{Chain, Head, Marginal, Node};
use crate::sensor::{Cavity, Profile, Quadrature, Sensors};
use crate::site::{Factor, Site};

/// Speed settings: what is left unconverged is part of the stated error.
const MOST_SWEEPS: usize = 60;
const DAMPING_RATIO: f64 = 0.7;
const LEAST_DAMPING: f64 = 0.2;
/// Small moves add up where the sites share a slow state, but over no more than about so many sites.
const COHERENT_SITES: f64 = 300.0;
/// A site is passed over if its match would move less than its share of the tolerance, and its signal has
/// moved less than so many sds, which keeps its coefficients good to a few per cent.
const SKIPPED_MOVE: f64 = 0.01;
/// A shift of one sd moves a site's match by about this many times its strength: √3 a₃ and √4 a₄.
const SENSITIVITY: f64 = 3.0;
/// The evidence has lost no digit that matters while its terms are below this.
const HARMLESS_MAGNITUDE: f64 = 1e4;

/// The outcome of sweeps over a chain.
#[derive(Clone, Debug)]
pub(crate) struct Fit {
    pub head: Head,
    /// The law of the last row.
    pub last: Marginal,
    /// EP's log-likelihood of the chain's rows, before any correction.
    pub log_evidence: f64,
    /// How far more sweeps might yet move a mean, in sds.
    pub remainder: f64,
    /// How far rounding may have moved one.
    pub rounding: f64,
}

/// What a sweep adds up.
#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    log_mass: f64,
    largest_move: f64,
    moves: f64,
    strength: f64,
    rounding: f64,
}

/// Matches factors.
#[derive(Clone, Debug)]
pub(crate) struct Solver<'m> {
    pub sensors: Sensors<'m>,
    /// The largest [ambiguity](Cavity::ambiguity) of any reading. Once the posterior has split between a
    /// sensor's peaks, nothing tells when the other branch has died.
    pub ambiguity: f64,
    quadrature: Quadrature,
    work: Vec<f64>,
    damping: f64,
    /// Each site's share of the tolerance.
    tolerance: f64,
}

impl<'m> Solver<'m> {
    pub(crate) fn new(sensors: Sensors<'m>) -> Self {
        Self {
            sensors,
            ambiguity: 0.0,
            quadrature: Quadrature::default(),
            work: Vec::new(),
            damping: 1.0,
            tolerance: 0.0,
        }
    }

    /// Matches a new row's factors once, from the law of the row before.
    pub(crate) fn introduce(&mut self, node: &mut Node, mut marginal: Marginal) -> Result<()> {
        (self.damping, self.tolerance) = (1.0, 0.0);
        self.visit_row(node, &mut marginal, &mut Tally::default(), &|_| false)
    }

    /// Sweeps until more sweeps would move no mean by `tolerance` sds, or the sweeps run out.
    pub(crate) fn converge(&mut self, chain: &mut Chain, tolerance: f64) -> Result<Fit> {
        let sites = (chain.sites().count() as f64).min(COHERENT_SITES);
        (self.damping, self.tolerance) = (1.0, tolerance / sites);
        let mut before = f64::INFINITY;
        for sweep in 1.. {
            let fit = self.sweep(chain, &|_| false)?;
            let is_centred = sweep > 1 || fit.head.magnitude < HARMLESS_MAGNITUDE;
            if (fit.remainder <= tolerance.max(fit.rounding) && is_centred) || sweep == MOST_SWEEPS
            {
                return Ok(fit);
            }
            if sweep > 3 && fit.remainder > 0.9 * before {
                self.damping = (DAMPING_RATIO * self.damping).max(LEAST_DAMPING);
            }
            before = fit.remainder;
        }
        unreachable!("the last sweep returns")
    }

    /// One pass each way. The forward one matches every factor that is not `held`, and since its steps
    /// depend on later factors alone, each match sees all those before it.
    pub(super) fn sweep(&mut self, chain: &mut Chain, held: &dyn Fn(&Site) -> bool) -> Result<Fit> {
        let head = chain.backward(chain.nodes.len())?;
        let (mut last, mut tally) = (head.marginal.clone(), Tally::default());
        for node in &mut chain.nodes {
            self.visit_row(node, &mut last, &mut tally, held)?;
        }
        let coupling = match self.damping < 1.0 {
            true => self.damping.recip(),
            false => (SENSITIVITY * tally.strength).min(1.0),
        };
        let moved = tally.moves.min(COHERENT_SITES * tally.largest_move);
        Ok(Fit {
            log_evidence: head.log_evidence + tally.log_mass,
            head,
            last,
            // Past a small move, the coefficients say nothing of what the next one will be.
            remainder: moved * coupling.max(moved.min(1.0)),
            rounding: tally.rounding,
        })
    }

    fn visit_row(
        &mut self,
        node: &mut Node,
        marginal: &mut Marginal,
        tally: &mut Tally,
        held: &dyn Fn(&Site) -> bool,
    ) -> Result<()> {
        node.advance(marginal, &mut self.work);
        self.sensors.work += node.cost();
        let (row, n) = (node.data.row(0), marginal.mean.len());
        for site in &mut node.sites {
            site.variance = project(&marginal.covariance, &site.weights, &mut site.cross);
            let (mut spread, mut level) = (0.0, 0.0);
            for (i, weight) in site.weights.iter().enumerate().filter(|it| *it.1 != 0.0) {
                spread += weight * weight * marginal.covariance[i * (n + 1)];
                level += (weight * marginal.mean[i]).abs();
            }
            if site.factor.precision != 0.0 {
                // The signal's variance is what is left of `spread`. A sharp factor's precision is what
                // the backward pass subtracts from.
                let noise = node
                    .step
                    .iter()
                    .flat_map(|step| step.0.noise.chunks_exact(n));
                let noise: f64 = noise.map(|it| dot(it, &site.weights).powi(2)).sum();
                let lost = (spread + noise) * site.factor.precision.abs()
                    + level * site.factor.precision.abs().sqrt();
                tally.rounding = tally.rounding.max(4.0 * f64::EPSILON * lost);
            }
            if let Some(entry) = site.entry.filter(|_| !held(site)) {
                self.visit(site, (entry, row), marginal, tally)?;
            }
        }
        node.mean.copy_from_slice(&marginal.mean);
        Ok(())
    }

    fn visit(
        &mut self,
        site: &mut Site,
        (entry, row): (EntryId, Row<'_>),
        marginal: &mut Marginal,
        tally: &mut Tally,
    ) -> Result<()> {
        let (mean, sd) = (
            dot(&site.weights, &marginal.mean),
            site.variance.max(0.0).sqrt(),
        );
        let old = site.factor;
        if old.precision == 0.0 && self.fix_flat_signal(site, (entry, row), marginal)? {
            (tally.largest_move, tally.moves) = (1.0, tally.moves + 1.0);
            return Ok(());
        }
        let moved = ((mean - old.anchor).abs() + (sd - old.sd).abs()) / old.sd;
        if site.profile.is_some()
            && moved < SKIPPED_MOVE
            && (SENSITIVITY * old.strength() * moved + old.residual.powi(2)) < self.tolerance
            && self.damping == 1.0
        {
            tally.strength += old.strength();
            return Ok(());
        }
        let mut signal = self.sensors.along(entry, row, &site.weights);
        if sd <= 16.0 * f64::EPSILON * mean.abs() || sd < f64::MIN_POSITIVE.sqrt() {
            let log_scale = signal.log_likelihoods(&[mean])[0];
            if !log_scale.is_finite() {
                return Err(signal.failure_at(mean));
            }
            tally.log_mass += log_scale - old.log_value(mean);
            site.factor = Factor {
                log_scale,
                ..Factor::default()
            };
            site.variance = 0.0;
            return Ok(());
        }
        let cavity = Cavity::new(mean, sd, &old);
        let profile = match &mut site.profile {
            Some(profile) => profile,
            none => {
                let frame = cavity.moments().filter(|it| it.1 < 1e3 * sd);
                none.insert(Profile::new(
                    &mut signal,
                    frame.unwrap_or((mean, sd)),
                    frame.is_some(),
                )?)
            }
        };
        if !profile.is_concave {
            self.ambiguity = self.ambiguity.max(cavity.ambiguity(profile));
        }
        let first_rule = if old.residual < 0.1 { old.rule } else { 0 };
        let Some(tilted) = (self.quadrature).tilt(&mut signal, &cavity, profile, first_rule) else {
            site.factor.is_unmatched = true;
            return Ok(());
        };
        // The factor changes by exp(constant + pull·z − stiffness·z²/2) in the standardised signal z.
        let (shift, ratio) = ((tilted.mean - mean) / sd, tilted.sd / sd);
        let stiffness = self.damping * (ratio.powi(-2) - 1.0);
        let pull = self.damping * shift / (ratio * ratio);
        let variance = if self.damping == 1.0 {
            ratio * ratio
        } else {
            1.0 / (1.0 + stiffness)
        };
        let anchor = mean + sd * pull * variance;
        let z = pull * variance;
        let residual = shift.abs() + ratio.ln().abs();
        site.factor = Factor {
            anchor,
            log_scale: old.log_value(anchor) + tilted.log_mass - 0.5 * variance.ln() + 0.5 * z * z,
            slope: old.slope_at(anchor) + z / sd,
            precision: old.precision + stiffness / site.variance,
            sd: sd * variance.sqrt(),
            coefficients: tilted.coefficients,
            residual,
            rule: tilted.rule,
            doubt: old.doubt,
            is_unmatched: false,
        };
        let Marginal {
            mean, covariance, ..
        } = marginal;
        correct(
            mean,
            covariance,
            &site.cross,
            z / sd,
            (1.0 - variance) / site.variance,
        );
        site.cross.iter_mut().for_each(|cross| *cross *= variance);
        site.variance *= variance;
        tally.log_mass += tilted.log_mass;
        tally.largest_move = tally.largest_move.max(residual);
        tally.moves += residual;
        tally.strength += site.factor.strength();
        Ok(())
    }

    /// If nothing is yet known of a site's signal, takes the reading at its word, and says so.
    fn fix_flat_signal(
        &mut self,
        site: &mut Site,
        (entry, row): (EntryId, Row<'_>),
        marginal: &mut Marginal,
    ) -> Result<bool> {
        if marginal.flat.is_empty() {
            return Ok(false);
        }
        let n = marginal.mean.len();
        let (mut gain, mut work) = (vec![0.0; n], vec![0.0; marginal.flat.len() / n]);
        if diffuse::resolve(&mut marginal.flat, &site.weights, &mut gain, &mut work).is_none() {
            return Ok(false);
        }
        let mean = dot(&site.weights, &marginal.mean);
        let mut signal = self.sensors.along(entry, row, &site.weights);
        let rough = Profile::new(&mut signal, (mean, 1.0), false)?;
        let frame = (rough.best, rough.width.min(1.0 + rough.best.abs()));
        let profile = site
            .profile
            .insert(Profile::new(&mut signal, frame, false)?);
        site.factor = Factor::believing(profile, 1.0);
        let innovation = Innovation {
            value: site.factor.anchor - mean,
            variance: site.variance + site.factor.precision.recip(),
        };
        let Marginal {
            mean, covariance, ..
        } = marginal;
        correct_with_gain(mean, covariance, &site.cross, &gain, innovation);
        Ok(true)
    }
}

impl Factor {
    /// The factor that takes a reading at its word, with so many times its own precision.
    pub(crate) fn believing(profile: &Profile, weight: f64) -> Self {
        /// A measured width is about half the sd of a bell.
        const SD_PER_WIDTH: f64 = 2.0;
        Self {
            anchor: profile.best,
            log_scale: profile.top,
            precision: weight / (SD_PER_WIDTH * profile.width.min(1e50)).powi(2),
            residual: 1.0,
            ..Self::default()
        }
    }
}
