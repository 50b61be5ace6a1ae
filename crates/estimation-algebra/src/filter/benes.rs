//! The Beneš filter: a Kalman filter for the drift's affine part, whose Gaussian is tilted by h.

use state_space::{ErrorKind, Estimate, Result, Row, Stage, StateLaw};

use super::sensors::Sensors;
use super::start::{self, StartKind};
use super::tilted::{Tilted, TiltedBelief};
use crate::model::{BenesDrift, Diffusion, Weight};

#[derive(Clone, Debug)]
pub(super) struct Benes {
    sensors: Sensors,
    /// g².
    noise: f64,
    /// The slope of the drift's affine part.
    growth: f64,
    accepted: Tilted,
    proposed: Tilted,
}

impl Benes {
    pub(crate) fn new(model: &Diffusion, drift: &BenesDrift) -> Result<Self> {
        let (id, kind) = start::kind(model, 0);
        if kind != StartKind::Known {
            let requirement = "a Beneš diffusion to start at a known point";
            return Err(model.blame(id)(ErrorKind::Unsupported { requirement }));
        }
        let law = Tilted {
            weight: drift.weight,
            rate: drift.rate,
            centre: drift.centre,
            mean: 0.0,
            variance: 0.0,
        };
        Ok(Self {
            sensors: Sensors::new(model)?,
            noise: drift.noise,
            growth: match drift.weight {
                Weight::Cosh => 0.0,
                Weight::Hermite { .. } => 0.5 * drift.noise * drift.rate * drift.rate,
            },
            accepted: law,
            proposed: law,
        })
    }

    #[inline]
    pub(crate) fn propose(
        &mut self,
        model: &Diffusion,
        stage: Stage,
        row: &Row<'_>,
        estimate: &mut Estimate,
    ) -> Result<()> {
        let mut law = self.accepted;
        if stage == Stage::Initial {
            (law.mean, law.variance) = (start::moments(model, row)?.0[0], 0.0);
        } else if self.growth == 0.0 {
            law.variance += self.noise * row.dt();
        } else {
            let excess = (self.growth * row.dt()).exp_m1();
            law.mean += excess * (law.mean - law.centre);
            law.variance +=
                excess * (2.0 + excess) * (law.variance + 0.5 * self.noise / self.growth);
        }
        if !(law.mean.is_finite() && law.variance.is_finite()) {
            return Err(ErrorKind::Explodes.into());
        }
        let log_likelihood = self.sensors.read(model, row, |it| law.absorb(&it))?;
        let (mean, variance) = estimate.moments_mut();
        (mean[0], variance[0]) = law.moments();
        estimate.set_error(0, Some(0.0));
        estimate.set_log_likelihood(log_likelihood);
        self.proposed = law;
        Ok(())
    }

    /// The belief, if it is a mixture of two Gaussians.
    pub(crate) fn law(&self) -> Option<StateLaw> {
        let law = &self.accepted;
        let part = |(share, mean): (f64, f64)| {
            let (mean, root, diffuse) = (vec![mean], vec![law.variance.sqrt()], Vec::new());
            (
                share.ln(),
                StateLaw::Gaussian {
                    mean,
                    root,
                    diffuse,
                },
            )
        };
        (law.weight == Weight::Cosh)
            .then(|| StateLaw::Mixture(law.components().into_iter().map(part).collect()))
    }

    /// Takes up what [`law`](Self::law) gave. The model fixes the mixture's weights.
    pub(crate) fn take_law(&mut self, law: &StateLaw, estimate: &mut Estimate) -> Option<()> {
        let (StateLaw::Mixture(parts), Weight::Cosh) = (law, self.accepted.weight) else {
            return None;
        };
        let [
            (
                _,
                StateLaw::Gaussian {
                    mean: low, root, ..
                },
            ),
            (_, StateLaw::Gaussian { mean: high, .. }),
        ] = &parts[..]
        else {
            return None;
        };
        self.accepted.mean = f64::midpoint(low[0], high[0]);
        self.accepted.variance = kalman_core::dense::dot(root, root);
        *estimate = Estimate::new(1);
        let (mean, variance) = estimate.moments_mut();
        (mean[0], variance[0]) = self.accepted.moments();
        estimate.set_error(0, Some(0.0));
        Some(())
    }

    pub(crate) fn accept(&mut self) {
        self.accepted = self.proposed;
    }

    pub(crate) fn accepted<'a>(&self, estimate: &'a Estimate) -> TiltedBelief<'a> {
        self.accepted.belief(estimate)
    }

    pub(crate) fn proposed<'a>(&self, estimate: &'a Estimate) -> TiltedBelief<'a> {
        self.proposed.belief(estimate)
    }
}
