//! Conditioning the belief on a row's observations.

use state_space::{Differentiable, Evaluator, Layout, Result, Row, Stage};

use super::applicability::{is_additive, is_linear};
use super::expansion::Expansion;
use super::likelihood::{LocalLikelihood, Setting};
use super::modes::ModeSearch;
use super::remainder::Remainder;
use super::unroll::unroll_for_one;
use crate::algebra::{Shape, UpdateProgram};
use crate::expander::Expander;

/// How many sds the posterior mean may lie from the point of expansion before that moves. Under additive
/// noise small moves do harm: over many weak observations they mix the orders and leave a bias.
const ADDITIVE_SLACK: f64 = 1.0;
const OTHER_SLACK: f64 = 0.15;
/// How many more sds are allowed once the point has moved.
const MARGIN: f64 = 0.35;
const MAX_MOVES: usize = 200;

/// What an update found.
pub(super) struct Outcome {
    pub log_likelihood: f64,
    /// The highest order that could be trusted, or `None` if even the Gaussian is in doubt.
    pub order: Option<usize>,
    pub has_second_mode: bool,
    /// What the series leaves out of the log-likelihood, in sds.
    pub remainder: f64,
}

#[derive(Clone)]
pub(super) struct Updater {
    likelihood: LocalLikelihood,
    program: UpdateProgram,
    expander: Expander,
    slack: f64,
    evaluator: Evaluator,
    pub modes: ModeSearch,
    remainder: Remainder,
    /// Whether the expansion is made at the predicted mean, as the extended Kalman filter's is.
    stays_put: bool,
    /// The point of expansion, then the g with point = prior mean + P g.
    trial: Vec<f64>,
    /// The same for the highest point so far.
    best: Vec<f64>,
}

impl Updater {
    pub(crate) fn new(layout: &Layout, shape: &Shape) -> Self {
        let (n, entries) = (shape.states, layout.entries(Stage::Observation));
        let (is_additive, is_linear) = (
            entries.iter().all(is_additive),
            entries.iter().all(is_linear),
        );
        let stays_put = is_linear || (is_additive && shape.order == 0);
        Self {
            likelihood: LocalLikelihood::new(shape, layout.observations().len()),
            program: UpdateProgram::new(shape, is_linear),
            expander: Expander::new(n, if stays_put { 1 } else { shape.order + 2 }),
            slack: if is_additive {
                ADDITIVE_SLACK
            } else {
                OTHER_SLACK
            },
            evaluator: Evaluator::default(),
            modes: ModeSearch::new(n),
            remainder: Remainder::new(shape.order + 2),
            stays_put,
            trial: vec![0.0; 2 * n],
            best: vec![0.0; 2 * n],
        }
    }

    /// Conditions a settled belief in place, and settles it again.
    pub(crate) fn update(
        &mut self,
        model: &dyn Differentiable,
        shape: &Shape,
        row: &Row<'_>,
        belief: &mut Expansion,
    ) -> Result<Outcome> {
        let n = shape.states;
        self.evaluator.prepare(model, Stage::Observation, row);
        let is_found = self.find_peak(model, shape, row, belief)?;
        let has_second_mode = !self.stays_put
            && self.modes.finds_another(
                model,
                &mut self.evaluator,
                row,
                &self.likelihood.gaussian,
                belief,
            );

        let LocalLikelihood {
            gaussian,
            log_density,
            misfit,
            ..
        } = &self.likelihood;
        if belief.doubt > 0.0 {
            let kept = (0..n).map(|i| gaussian.variance(i) / belief.variance(i));
            belief.doubt *= kept.fold(0.0, f64::max).min(1.0).sqrt();
        }
        unroll_for_one!(n, {
            for i in 0..n {
                belief.centre[i] = self.trial[i] + gaussian.offset[i];
                belief.cumulants[1 + i] = gaussian.offset[i];
            }
            belief.factor[..n * n].copy_from_slice(&gaussian.factor);
        });
        belief.square_factor()?;
        shape.set_hessian(&belief.covariance, &mut belief.cumulants);
        let rest = [
            &gaussian.retained,
            &gaussian.score,
            &gaussian.information,
            log_density,
            misfit,
        ];
        self.program
            .run(&mut belief.cumulants, rest.map(Vec::as_slice));
        let (order, correction) = belief.settle(shape, if is_found { shape.order } else { 0 });
        let remainder = match self.stays_put || shape.order == 0 {
            true => 0.0,
            false => (self.remainder).of_likelihood(model, &mut self.evaluator, row, belief),
        };
        belief.add_doubt(remainder);
        if has_second_mode {
            belief.doubt = 1.0;
        }
        let log_likelihood = gaussian.log_mass + correction;
        Ok(Outcome {
            log_likelihood,
            order: is_found.then_some(order),
            has_second_mode,
            remainder,
        })
    }

    /// Expands the likelihood near the peak of its product with the prior's Gaussian, and says whether
    /// there was one. A series about the predicted mean alone would fail whenever the sensor is precise.
    #[inline]
    fn find_peak(
        &mut self,
        model: &dyn Differentiable,
        shape: &Shape,
        row: &Row<'_>,
        prior: &Expansion,
    ) -> Result<bool> {
        let n = shape.states;
        let context = self.evaluator.context(Stage::Observation, row);
        let setting = Setting {
            model,
            context,
            shape,
            prior,
            has_rest: !self.stays_put,
        };
        for i in 0..n {
            (self.trial[i], self.trial[n + i]) = (prior.centre[i], 0.0);
        }
        self.likelihood
            .expand(setting, &mut self.expander, &prior.centre)?;
        // The first move fades in, so that the log-likelihood is continuous in the model's parameters.
        let mut share =
            (self.likelihood.gaussian.distance(&prior.centre) / self.slack - 1.0).min(1.0);
        if self.stays_put || share <= 0.0 {
            return Ok(self.likelihood.has_peak);
        }
        // The height leaves out exact observations, which the predicted mean has yet to meet.
        let mut highest = if self.likelihood.has_exact {
            f64::NEG_INFINITY
        } else {
            self.likelihood.height
        };
        let mut is_higher = true;
        for _ in 0..MAX_MOVES {
            let gaussian = &self.likelihood.gaussian;
            if is_higher {
                std::mem::swap(&mut self.best, &mut self.trial);
                for i in 0..n {
                    self.trial[i] = self.best[i] + share * gaussian.offset[i];
                    self.trial[n + i] = share * gaussian.score[i];
                }
                share = 1.0;
            } else {
                self.trial
                    .iter_mut()
                    .zip(&self.best)
                    .for_each(|(trial, best)| *trial = 0.5 * (*trial + best));
            }
            let (point, pull) = self.trial.split_at(n);
            if self
                .likelihood
                .expand(setting, &mut self.expander, point)
                .is_err()
            {
                is_higher = false;
                continue;
            }
            if self.likelihood.gaussian.distance(point) <= self.slack + MARGIN {
                return Ok(self.likelihood.has_peak);
            }
            let moved: f64 = (0..n).map(|i| pull[i] * (point[i] - prior.centre[i])).sum();
            let height = self.likelihood.height - 0.5 * moved;
            is_higher = height >= highest;
            highest = highest.max(height);
        }
        self.trial.copy_from_slice(&self.best);
        self.likelihood
            .expand(setting, &mut self.expander, &self.best[..n])?;
        self.likelihood.gaussian.offset.fill(0.0);
        Ok(false)
    }
}
