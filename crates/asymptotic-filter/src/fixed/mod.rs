//! Kurisaki's filter: a power series about one linear model.

mod reader;
mod recursion;
mod summary;
mod trials;

use std::sync::Arc;

use state_space::{
    Belief, Differentiable, EntryId, ErrorKind, Estimate, Filter, Result, Row, Stage,
};

use crate::Edgeworth;
use reader::Reader;
use recursion::{Density, Scratch};
use summary::Summary;
pub use summary::damp;
pub use trials::{SquaredErrors, Trials};

const MAX_ORDER: usize = 24;
/// The highest degree of the density's Hermite series: the order times the sensor's degree plus 1.
const MAX_SERIES_DEGREE: usize = 120;
const SENSOR: EntryId = EntryId {
    stage: Stage::Observation,
    index: 0,
};

/// Kurisaki's filter for dX = aX dt + b dV, dY = (cX + εg(X)) dt + σ dW with a polynomial g: the
/// Kalman–Bucy filter for ε = 0, plus a correction for each power of ε.
///
/// It takes any model of one state with linear Gaussian dynamics, in discrete or continuous time, and one
/// polynomial sensor with Gaussian noise. The series is that of the model as it is sampled, so the time
/// between rows adds no error.
///
/// Where the series diverges, the mean is still the paper's, and the estimate has a warning.
/// [`AsymptoticFilter`](crate::AsymptoticFilter) takes the same models and is more accurate.
#[derive(Clone)]
pub struct FixedAsymptoticFilter<'m> {
    model: Arc<dyn Differentiable + 'm>,
    reader: Reader,
    damping: f64,
    gain: Option<f64>,
    has_started: bool,
    /// The time of the last row, if a row led to the belief.
    time: Option<f64>,
    last: (Density, Summary),
    /// A step works here, so that its failure leaves `last` alone.
    next: (Density, Summary),
    scratch: Scratch,
}

impl<'m> FixedAsymptoticFilter<'m> {
    /// The filter of order 2, without damping. Refuses a model of any other form.
    pub fn new(model: impl Differentiable + 'm) -> Result<Self> {
        model.layout().check_features(state_space::Features::NONE)?;
        let reader = Reader::new(&model)?;
        let order = crate::DEFAULT_ORDER;
        let next = (Density::new(order, reader.degree()), Summary::new(order));
        Ok(Self {
            model: Arc::new(model),
            reader,
            damping: f64::INFINITY,
            gain: None,
            has_started: false,
            time: None,
            scratch: next.0.scratch(),
            last: next.clone(),
            next,
        })
    }

    /// Sets the highest power of ε, and forgets every row.
    ///
    /// Refuses an order above 24, or above 120 / (1 + the sensor's degree).
    pub fn with_order(self, order: usize) -> Result<Self> {
        let limit = MAX_ORDER.min(MAX_SERIES_DEGREE / (self.reader.degree() + 1));
        if order > limit {
            return Err(ErrorKind::TooLarge {
                quantity: "the order",
                needed: order,
                limit,
            }
            .into());
        }
        let next = (
            Density::new(order, self.reader.degree()),
            Summary::new(order),
        );
        Ok(Self {
            has_started: false,
            time: None,
            scratch: next.0.scratch(),
            last: next.clone(),
            next,
            ..self
        })
    }

    /// Sets the paper's r, by which the terms of the mean are [damped](damp). [`Trials`] chooses one.
    pub fn with_damping(self, damping: f64) -> Result<Self> {
        Ok(Self {
            damping: check_damping(damping)?,
            ..self
        })
    }

    /// Sets the paper's c, the slope of the linear sensor about which the series is made, and forgets
    /// every row. By default it is the sensor's own slope at 0. For a path it is per unit of time.
    pub fn with_gain(self, gain: f64) -> Result<Self> {
        if !gain.is_finite() {
            return Err(ErrorKind::BadOption {
                option: "the gain",
                expected: "finite",
                value: gain,
            }
            .into());
        }
        Ok(Self {
            gain: Some(gain),
            has_started: false,
            time: None,
            ..self
        })
    }

    /// The terms of the mean after the last step, from order 0 on and before damping; none before the
    /// first step. A filter of lower order would give the first few of them.
    pub fn terms(&self) -> &[f64] {
        if self.has_started {
            &self.last.1.terms
        } else {
            &[]
        }
    }

    /// The state's law after the last step, or `None` before the first.
    pub fn marginal(&self) -> Option<Edgeworth> {
        self.has_started
            .then(|| self.last.1.belief(&self.last.0).law)
    }

    #[inline]
    fn advance(&mut self, row: &Row<'_>, observes: bool) -> Result<()> {
        let (model, (density, summary)) = (&*self.model, &mut self.next);
        let stage = if self.has_started {
            Stage::Transition
        } else {
            Stage::Initial
        };
        model.layout().check_row(row, stage)?;
        row.check_follows(self.time)?;
        density.predict(&self.last.0, self.reader.step(model, stage, row)?);
        let Some(value) = row.observations()[0].filter(|_| observes) else {
            return summary.fill(density, &[], self.damping);
        };
        let sensor = self.reader.sensor(model, row, density.mean + density.sd)?;
        if sensor.sd == 0.0 {
            let requirement = "noise on the observation";
            return Err(model
                .layout()
                .error_in(SENSOR, ErrorKind::Unsupported { requirement }));
        }
        let per_row = |gain: f64| {
            if model.layout().entry(SENSOR).is_increment() {
                gain * row.dt()
            } else {
                gain
            }
        };
        density.update(
            sensor,
            self.gain.map_or(sensor.coefficients[1], per_row),
            value,
            &mut self.scratch,
        );
        summary.fill(density, &self.scratch.log_mass, self.damping)
    }
}

impl std::fmt::Debug for FixedAsymptoticFilter<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (formatter.debug_struct("FixedAsymptoticFilter"))
            .field("damping", &self.damping)
            .field("terms", &self.terms())
            .finish_non_exhaustive()
    }
}

impl Filter for FixedAsymptoticFilter<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.advance(row, true)
            .map_err(|error| error.at_row(row.index()))?;
        std::mem::swap(&mut self.last, &mut self.next);
        (self.has_started, self.time) = (true, Some(row.time()));
        Ok(&self.last.1.estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        self.advance(row, false)
            .map_err(|error| error.at_row(row.index()))?;
        Ok(Box::new(self.next.1.belief(&self.next.0)))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        self.has_started
            .then(|| Box::new(self.last.1.belief(&self.last.0)) as Box<dyn Belief>)
    }

    fn reset(&mut self) {
        (self.has_started, self.time) = (false, None);
    }
}

fn check_damping(damping: f64) -> Result<f64> {
    if damping >= 0.0 {
        return Ok(damping);
    }
    Err(ErrorKind::BadOption {
        option: "the damping",
        expected: "zero or more",
        value: damping,
    }
    .into())
}
