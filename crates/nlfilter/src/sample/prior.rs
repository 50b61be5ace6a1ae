//! A parameter's prior, cut to its bounds.

use model_file::{ModelFile, Parameter};
use state_space::Distribution;

use crate::fit::axis::{self, Axis};
use crate::{Error, Result};

/// A proper law between the ends of an axis.
#[derive(Clone, Debug)]
pub(super) struct Prior {
    /// `None` is flat.
    law: Option<Distribution>,
    min: f64,
    max: f64,
    /// The law's probability between the ends, or for a flat one their distance.
    mass: f64,
}

impl Prior {
    /// The prior of a free parameter, whose ends are its bounds or the law's, whichever are nearer.
    fn of(parameter: &Parameter) -> Result<Self, String> {
        let (name, min, max) = (parameter.name(), parameter.min(), parameter.max());
        let Some(law) = parameter.prior() else {
            let (law, mass) = (None, max - min);
            let prior = mass.is_finite().then_some(Self {
                law,
                min,
                max,
                mass,
            });
            return prior.ok_or(format!(
                "`{name}` has no prior, and a flat one over an endless range is improper: give it a `prior`, or both `min` and `max`"
            ));
        };
        let (low, high) = law.support();
        let (min, max) = (min.max(low), max.min(high));
        let mass = match law.cdf(min) > 0.5 {
            true => law.survival(min) - law.survival(max),
            false => law.cdf(max) - law.cdf(min),
        };
        let law = Some(law);
        let prior = (min < max && mass > 1e-300).then_some(Self {
            law,
            min,
            max,
            mass,
        });
        prior.ok_or(format!(
            "the prior of `{name}` is impossible: it has no density between the parameter's bounds"
        ))
    }

    pub(super) fn log_density(&self, value: f64) -> f64 {
        (self.law.as_ref()).map_or(0.0, |law| law.log_density(value)) - self.mass.ln()
    }

    pub(super) fn quantile(&self, probability: f64) -> f64 {
        let part = probability * self.mass;
        let value = match &self.law {
            None => self.min + part,
            Some(law) if law.cdf(self.min) > 0.5 => {
                law.upper_quantile(law.survival(self.min) - part)
            }
            Some(law) => law.quantile(law.cdf(self.min) + part),
        };
        value.clamp(self.min, self.max)
    }
}

/// The free parameters' priors, their axes between the priors' ends, and the model at the axes' starts.
pub(super) fn priors(model: &ModelFile) -> Result<(Vec<Prior>, Vec<Axis>, ModelFile)> {
    let (mut axes, _) = axis::free_axes(model)?;
    let free = model
        .parameters()
        .iter()
        .filter(|it| Axis::of(it).is_some());
    let mut priors = Vec::new();
    for (parameter, axis) in free.zip(&mut axes) {
        let prior = Prior::of(parameter).map_err(|problem| Error::Inference {
            problem: model.annotate_parameter(parameter.name(), &problem),
        })?;
        (axis.min, axis.max) = (prior.min, prior.max);
        axis.start = axis.position(parameter.value());
        if !(axis.start + prior.log_density(parameter.value())).is_finite() {
            axis.start = axis.position(prior.quantile(0.5)).clamp(-1e300, 1e300);
        }
        priors.push(prior);
    }
    let model = axis::model_at(model, &axes, &axis::values(&axes, &axis::starts(&axes)))?;
    Ok((priors, axes, model))
}
