//! The law of one observation given the earlier rows: its law at each state, averaged over the belief.

use std::f64::consts::{PI, TAU};

use model_file::ModelFile;
use numerics::{find_root, normal};
use state_space::{
    Arguments, Belief, Censoring, Dependence, Distribution, Entry, EntryId, ErrorKind, Evaluator,
    Form, Law, Model, Result, Row, States, Tails,
};

/// A quantile is found once its probability is right to this, as a normal score. The error of a quantile
/// rests on it.
const SCORE_TOLERANCE: f64 = 1e-8;

/// A law is far from zero if its centre is so many times its width. Any value near this would do.
const HIGH_LEVEL: f64 = 30.0;

/// One target of an observation entry, under a predicted belief.
pub(super) struct Predictive<'a> {
    model: &'a ModelFile,
    /// Prepared for the observation stage of `row`.
    evaluator: &'a mut Evaluator,
    row: &'a Row<'a>,
    belief: &'a dyn Belief,
    entry: EntryId,
    /// The target's place in its entry.
    target: usize,
    /// The mean and variance, where they follow from the belief's own.
    linear: Option<(f64, f64)>,
    is_normal: bool,
    /// The mean and the sd, once they have been found.
    moments: Option<(f64, f64)>,
}

impl<'a> Predictive<'a> {
    pub(crate) fn new(
        model: &'a ModelFile,
        evaluator: &'a mut Evaluator,
        row: &'a Row<'a>,
        belief: &'a dyn Belief,
        (entry, target): (EntryId, usize),
        is_belief_gaussian: bool,
    ) -> Self {
        let mut predictive = Self {
            model,
            evaluator,
            row,
            belief,
            entry,
            target,
            linear: None,
            is_normal: false,
            moments: None,
        };
        predictive.linear = predictive.linear_moments();
        predictive.is_normal = is_belief_gaussian && predictive.linear.is_some();
        predictive
    }

    /// Whether it depends on a state that the data have not yet fixed, and so is not known.
    pub(super) fn is_diffuse(&self) -> bool {
        self.linear.is_none() && self.belief.estimate().has_diffuse()
    }

    pub(super) fn mean(&mut self) -> Result<f64> {
        if let Some((mean, _)) = self.linear {
            return Ok(mean);
        }
        let (law, typical) = (self.law(), self.typical().ok());
        let is_located =
            |position: usize| self.description().dependence()[position] == Dependence::Constant;
        let is_symmetric = law.is_normal_scale_mixture() && law.tails() < Tails::Power;
        let origin = typical.as_ref().map_or(0.0, Distribution::centre);
        let is_scalar = self.description().targets().len() == 1;
        if is_symmetric && is_scalar && typical.is_some() && law.location().is_some_and(is_located)
        {
            return Ok(origin);
        }
        // At a high level the integral is of the difference from a typical mean, to keep its digits.
        // Near zero there are no digits to save, and a positive integrand is the easier one.
        let origin = if typical.is_some_and(|law| origin.abs() > HIGH_LEVEL * law.scale()) {
            origin
        } else {
            0.0
        };
        Ok(origin + self.moment(&|law| Some(law.mean()? - origin))?)
    }

    pub(super) fn sd(&mut self, mean: f64) -> Result<f64> {
        let spread = |law: &Distribution| {
            (law.tail_index() > 2.0).then_some(law.variance() + (law.mean()? - mean).powi(2))
        };
        let sd = match self.linear {
            Some((_, variance)) => variance.sqrt(),
            None if mean.is_nan() => return Err(does_not_exist()),
            None => self.moment(&spread)?.sqrt(),
        };
        self.moments = Some((mean, sd));
        Ok(sd)
    }

    pub(super) fn quantile(&mut self, probability: f64) -> Result<f64> {
        if let Some((mean, variance)) = self.linear.filter(|_| self.is_normal) {
            return Ok(mean + variance.sqrt() * normal::quantile(probability));
        }
        if let Some(atom) = self.atom_at(probability)? {
            return Ok(atom);
        }
        let (centre, scale) = self.bulk()?;
        let is_discrete = self.law().is_discrete();
        // A positive quantity is sought by its logarithm, so that a quantile beside a pole keeps its digits.
        let is_positive = self.typical().is_ok_and(|law| law.support().0 == 0.0);
        let is_logarithmic =
            is_positive && !is_discrete && centre > 0.0 && centre < HIGH_LEVEL * scale;
        let value_at = |position: f64| match is_logarithmic {
            true => position.exp(),
            false if is_discrete => position.floor(),
            false => position,
        };
        let (middle, width) = match is_logarithmic {
            true => {
                let variance = (scale / centre).powi(2).ln_1p();
                (centre.ln() - 0.5 * variance, variance.sqrt())
            }
            false => (centre, scale),
        };
        let (mut failure, mut known) = (None, Vec::new());
        let mut excess = |position: f64| {
            let value = value_at(position).min(f64::MAX);
            if let Some(&(_, excess)) = known.iter().find(|(at, _)| *at == value) {
                return excess;
            }
            let excess = match self.excess(value, centre, probability) {
                // A count's quantile is the first value that reaches the probability.
                Ok(0.0) if is_discrete => f64::EPSILON,
                Ok(excess) if excess.abs() < SCORE_TOLERANCE && !is_discrete => 0.0,
                outcome => (outcome.map_err(|error| failure = Some(error))).unwrap_or(f64::NAN),
            };
            known.push((value, excess));
            excess
        };
        // The sd may dwarf the bulk of the law, so it is the probability that ends the search.
        let tolerance = if is_discrete { 0.25 } else { 1e-14 * width };
        let guess = middle + width * normal::quantile(probability);
        let mut near = (guess, excess(guess));
        let length = (1.2 * width * near.1.abs().min(1.0)).max(tolerance);
        let mut stride = -length.copysign(near.1);
        let far = loop {
            let far = (near.0 + stride, excess(near.0 + stride));
            if far.1 * near.1 <= 0.0 || far.1.is_nan() || !far.0.is_finite() {
                break far.0;
            }
            (near, stride) = (far, 4.0 * stride);
        };
        let root = find_root(&mut excess, near.0.min(far), near.0.max(far), tolerance);
        let procedure = "the search for the quantile";
        match (failure, root) {
            (Some(error), _) => Err(error),
            (None, Ok(root)) if is_discrete => Ok(root.round()),
            (None, Ok(root)) => Ok(value_at(root)),
            (None, Err(_)) => Err(ErrorKind::NoConvergence { procedure }.into()),
        }
    }

    /// The normal score of a reading's predictive probability. A count, an atom or a censored reading has
    /// a range of probabilities: the first score is at its middle, and the second a share `jitter` through it.
    pub(super) fn scores(&mut self, value: f64, side: Censoring, jitter: f64) -> Result<[f64; 2]> {
        if let Some((mean, variance)) = self
            .linear
            .filter(|_| self.is_normal && side == Censoring::None)
        {
            let score = (value - mean) / variance.sqrt();
            return (variance > 0.0)
                .then_some([score; 2])
                .ok_or_else(does_not_exist);
        }
        let law = self.law();
        let (centre, value) = match law.is_angular() {
            true => {
                (self.bulk()).map(|(at, _)| (at, value - TAU * ((value - at) / TAU).round()))?
            }
            false => (0.0, value),
        };
        let atom = match law.has_atoms() {
            true => self.average(&mut |law| law.atom(value))?,
            false => 0.0,
        };
        let within =
            |start: f64, end: f64| [0.5, jitter].map(|share| start + share * (end - start));
        let below = self.below(value, centre)?;
        // The smaller tail keeps its digits.
        let mut above = || self.above(value, centre);
        Ok(match side {
            Censoring::Below => within(0.0, below).map(score),
            Censoring::Above => within(above()? + atom, 0.0).map(|tail| -score(tail)),
            Censoring::None if below < 0.99 => within((below - atom).max(0.0), below).map(score),
            Censoring::None => above()
                .map(|above| within(above + atom, above))?
                .map(|tail| -score(tail)),
        })
    }

    /// The value with a probability of its own, such as a limit of detection, that holds the quantile.
    fn atom_at(&mut self, probability: f64) -> Result<Option<f64>> {
        let law = self.typical().ok().filter(|law| law.law().has_atoms());
        for value in law.map(|law| law.corners()).unwrap_or_default() {
            if value.is_finite() {
                let below = self.below(value, value)?;
                if below >= probability
                    && below - self.average(&mut |law| law.atom(value))? < probability
                {
                    return Ok(Some(value));
                }
            }
        }
        Ok(None)
    }

    /// The law at the belief's mean.
    fn typical(&mut self) -> Result<Distribution, ErrorKind> {
        let (entry, state) = (
            self.description(),
            States::single(self.belief.estimate().mean()),
        );
        let arguments = (self.evaluator).arguments(self.model, self.entry, self.row, state);
        marginal(entry, self.target, arguments, 0)
    }

    fn description(&self) -> &'a Entry {
        self.model.layout().entry(self.entry)
    }

    fn law(&self) -> Law {
        match self.description().form() {
            Form::Draw(law) => law,
            _ => Law::Normal,
        }
    }

    /// How far `value` lies past the quantile, in normal scores. That is nearly linear in the value, so
    /// the search takes few integrals.
    fn excess(&mut self, value: f64, centre: f64, probability: f64) -> Result<f64> {
        Ok(match probability > 0.5 {
            true => score(1.0 - probability) - score(self.above(value, centre)?),
            false => score(self.below(value, centre)?) - score(probability),
        })
    }

    /// The probability of `value` or less. An angle is counted from half a turn below `centre`.
    fn below(&mut self, value: f64, centre: f64) -> Result<f64> {
        if !self.law().is_angular() {
            return self.average(&mut |law| law.cdf(value));
        }
        self.average(&mut |law| {
            let unwound = |angle: f64| {
                let turns = ((angle - law.centre()) / TAU).round();
                turns + law.cdf(angle - TAU * turns)
            };
            unwound(value) - unwound(centre - PI)
        })
    }

    fn above(&mut self, value: f64, centre: f64) -> Result<f64> {
        match self.law().is_angular() {
            true => Ok(1.0 - self.below(value, centre)?),
            false => self.average(&mut |law| law.survival(value)),
        }
    }

    /// A rough centre and width, which exist however heavy the tails.
    fn bulk(&mut self) -> Result<(f64, f64)> {
        let moments = self.moments.or_else(|| {
            let mean = self.mean().ok()?;
            Some((mean, self.sd(mean).ok()?))
        });
        if let Some((mean, sd)) = moments {
            return Ok((
                mean,
                sd.max(f64::EPSILON * mean.abs()).max(f64::MIN_POSITIVE),
            ));
        }
        let law = self.typical()?;
        Ok((
            law.centre(),
            law.scale().max(1e-9 * (1.0 + law.centre().abs())),
        ))
    }

    /// The average of a moment that the law may lack.
    fn moment(&mut self, of_law: &dyn Fn(&Distribution) -> Option<f64>) -> Result<f64> {
        let mut exists = true;
        let average = self.average(&mut |law| {
            let moment = of_law(law);
            exists &= moment.is_some();
            moment.unwrap_or(0.0)
        });
        if exists {
            average
        } else {
            Err(does_not_exist())
        }
    }

    /// The average over the states at which the entry is defined. Whether the rest can be ignored is for
    /// the filter to judge, when it takes the observation.
    fn average(&mut self, of_law: &mut dyn FnMut(&Distribution) -> f64) -> Result<f64> {
        let (sum, is_defined) = self.integrate(of_law)?;
        if is_defined {
            return Ok(sum);
        }
        let share = self.integrate(&mut |_| 1.0)?.0;
        if share < 0.5 {
            let kind = ErrorKind::Undefined { share: 1.0 - share };
            return Err(self.model.layout().error_in(self.entry, kind));
        }
        Ok(sum / share)
    }

    fn integrate(&mut self, of_law: &mut dyn FnMut(&Distribution) -> f64) -> Result<(f64, bool)> {
        let (entry, target, mut is_defined) = (self.description(), self.target, true);
        let sum = self.belief.expectation(&mut |states, out| {
            let arguments = (self.evaluator).arguments(self.model, self.entry, self.row, states);
            for (index, value) in out.iter_mut().enumerate() {
                let law = marginal(entry, target, arguments, index);
                is_defined &= law.is_ok();
                *value = law.map_or(0.0, |law| of_law(&law));
            }
        })?;
        Ok((sum, is_defined))
    }

    /// The moments of a linear function of the state plus normal noise.
    fn linear_moments(&mut self) -> Option<(f64, f64)> {
        let (entry, estimate) = (self.description(), self.belief.estimate());
        let (means, spreads) = entry.dependence().split_at(entry.targets().len());
        let count = estimate.mean().len();
        let is_known = |state| !estimate.is_diffuse(state);
        let has_moments = |state| {
            !is_known(state) || (estimate.has_mean(state) && estimate.sd(state).is_finite())
        };
        let is_linear = self.law() == Law::Normal
            && means[self.target] <= Dependence::Affine
            && spreads.iter().all(|&spread| spread == Dependence::Constant);
        if !is_linear || !(0..count).all(has_moments) {
            return None;
        }
        // The mean, then a long stride along each state, since a short one would lose digits.
        let mean = |state: usize| {
            if is_known(state) {
                estimate.mean()[state]
            } else {
                0.0
            }
        };
        let stride = |state: usize| {
            if is_known(state) {
                estimate.sd(state) + mean(state).abs()
            } else {
                1.0
            }
        };
        let mut points = Vec::with_capacity(count * (count + 1));
        for state in 0..count {
            let shift = |point| {
                if point == state + 1 {
                    stride(state)
                } else {
                    0.0
                }
            };
            points.extend((0..=count).map(|point| mean(state) + shift(point)));
        }
        let states = States::new(&points, count + 1);
        let arguments = (self.evaluator).arguments(self.model, self.entry, self.row, states);
        let noise = marginal(entry, self.target, arguments, 0).ok()?;
        let slopes: Vec<f64> = (0..count)
            .map(|state| {
                let rise = arguments.get(self.target).at(state + 1) - noise.centre();
                rise / stride(state).max(f64::MIN_POSITIVE)
            })
            .collect();
        let read = || (0..count).filter(|&state| slopes[state] != 0.0);
        if !read().all(is_known) {
            return None;
        }
        let term =
            |a: usize, b: usize| slopes[a] * estimate.covariance()[a * count + b] * slopes[b];
        let spread: f64 = read()
            .map(|a| read().map(|b| term(a, b)).sum::<f64>())
            .sum();
        Some((noise.centre(), noise.variance() + spread.max(0.0)))
    }
}

/// The law of one target at one state of a batch.
fn marginal(
    entry: &Entry,
    target: usize,
    arguments: &Arguments,
    index: usize,
) -> Result<Distribution, ErrorKind> {
    let (size, at) = (entry.targets().len(), |position| {
        arguments.get(position).at(index)
    });
    match entry.form() {
        Form::Draw(law) => law.at(arguments, index),
        Form::JointNormal => Law::Normal.with(&[at(target), at(size + target * (size + 1)).sqrt()]),
        _ => Law::Normal.with(&[at(0), 0.0]),
    }
}

fn score(probability: f64) -> f64 {
    normal::quantile(probability.clamp(f64::MIN_POSITIVE, 1.0 - f64::EPSILON))
}

fn does_not_exist() -> state_space::Error {
    let quantity = "the prediction";
    ErrorKind::DoesNotExist { quantity }.into()
}
