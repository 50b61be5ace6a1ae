//! Exact quantiles and forecasts.

use numerics::{find_root, normal};

use crate::case::RowEntry;
use crate::{Family, Moments, Units};

/// The probabilities of the quantiles that are judged.
pub const PROBABILITIES: [f64; 3] = [0.01, 0.5, 0.95];

/// What a [`Figure`] is of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quantity {
    /// The first state's filtered quantile.
    Quantile(f64),
    /// The first observation's mean, given the earlier rows.
    ForecastMean,
    /// Its sd.
    ForecastSd,
    /// Its quantile.
    ForecastQuantile(f64),
}

/// An exact number besides the moments of the states, in the units in which it is written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Figure {
    /// What it is.
    pub quantity: Quantity,
    /// Its value.
    pub value: f64,
    /// How far it moves for a unit of error in the belief: an sd, plus 1/density for a quantile.
    pub scale: f64,
    /// How far it may be from the truth.
    pub error: f64,
}

impl Figure {
    fn new(quantity: Quantity, value: f64, scale: f64, units: Units) -> Self {
        let value = match quantity {
            Quantity::ForecastSd => units.unit * value,
            _ => units.written(value),
        };
        Self {
            quantity,
            value,
            scale: units.unit * scale,
            error: f64::INFINITY,
        }
    }

    /// The quantiles of a state, from a function that gives each with the density there.
    pub(crate) fn quantiles(
        quantile: impl Fn(f64) -> Option<(f64, f64)>,
        moments: Moments,
        units: Units,
    ) -> Vec<Self> {
        let figure = |probability: f64| {
            let (value, density) = quantile(probability)?;
            let scale = moments.scale() + density.abs().recip();
            Some(Self::new(
                Quantity::Quantile(probability),
                value,
                scale,
                units,
            ))
        };
        PROBABILITIES.into_iter().filter_map(figure).collect()
    }

    /// The forecasts of a sensor, from the predicted state's points and their weights.
    pub(crate) fn forecasts<'p>(
        sensor: &RowEntry,
        points: impl Iterator<Item = (&'p [f64], f64)>,
        units: Units,
    ) -> Vec<Self> {
        let law = |(point, weight)| {
            (
                sensor.centre.at_point(point),
                sensor.spread.at_point(point),
                weight,
            )
        };
        let laws: Vec<(f64, f64, f64)> = points.filter(|point| point.1 > 0.0).map(law).collect();
        let moments = |&(centre, spread, weight): &(f64, f64, f64)| {
            Some((sensor.family.moments(centre, spread)?, weight))
        };
        let Some(each) = laws.iter().map(moments).collect::<Option<Vec<_>>>() else {
            return Vec::new();
        };
        let means = Moments::of(each.iter().map(|(law, weight)| (law.mean, *weight)));
        let noise = Moments::of(each.iter().map(|(law, weight)| (law.sd.powi(2), *weight)));
        let (mean, sd) = (means.mean, means.sd.hypot(noise.mean.sqrt()));
        let mut figures = vec![
            Self::new(Quantity::ForecastMean, mean, sd, units),
            Self::new(Quantity::ForecastSd, sd, sd, units),
        ];
        if sensor.family == Family::Normal {
            let average = |term: &dyn Fn(f64, f64) -> f64| {
                Moments::of(
                    laws.iter()
                        .map(|&(centre, sd, weight)| (term(centre, sd), weight)),
                )
                .mean
            };
            let quantile = |probability: f64| {
                let below = |y: f64| average(&|centre, sd| normal::cdf((y - centre) / sd));
                // Chebyshev's inequality puts these quantiles within ten sds.
                let y = find_root(
                    |y| below(y) - probability,
                    mean - 11.0 * sd,
                    mean + 11.0 * sd,
                    0.0,
                )
                .ok()?;
                let density = average(&|centre, sd| normal::pdf((y - centre) / sd) / sd);
                Some(Self::new(
                    Quantity::ForecastQuantile(probability),
                    y,
                    sd + density.recip(),
                    units,
                ))
            };
            figures.extend(PROBABILITIES.into_iter().filter_map(quantile));
        }
        figures
    }

    /// Takes its error from the same figure of a coarser run. False if the two do not settle it.
    pub(crate) fn compare(&mut self, coarser: &[Self]) -> bool {
        /// Refinement is steered by the moments, so two runs may be alike in a figure's error.
        const MARGIN: f64 = 10.0;
        /// Runs that differ by more may both have cut a tail that the figure rests on.
        const USABLE: f64 = 1e-4;
        let same = coarser.iter().find(|other| other.quantity == self.quantity);
        self.error = same.map_or(f64::NAN, |same| MARGIN * (same.value - self.value).abs());
        self.scale.is_finite() && self.error <= USABLE * self.scale
    }
}
