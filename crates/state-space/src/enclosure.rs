//! What is proved about a model over a whole box of states.

use crate::law::meets;
use crate::{Context, EntryId, Evaluator, Form, Law, Model, Row, Stage, factor_semidefinite};

/// A closed interval, whose ends may be infinite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    /// The lower end.
    pub low: f64,
    /// The upper end.
    pub high: f64,
}

impl Bounds {
    /// The real line.
    pub const ALL: Self = Self::new(f64::NEG_INFINITY, f64::INFINITY);

    /// From `low` to `high`.
    #[inline]
    pub const fn new(low: f64, high: f64) -> Self {
        Self { low, high }
    }

    /// One number.
    #[inline]
    pub const fn point(value: f64) -> Self {
        Self::new(value, value)
    }

    /// Whether `value` lies inside or on an end.
    #[inline]
    pub fn contains(self, value: f64) -> bool {
        self.low <= value && value <= self.high
    }

    /// The largest absolute value.
    #[inline]
    pub fn magnitude(self) -> f64 {
        self.high.max(-self.low)
    }
}

/// Bounds on an argument, and on its derivatives along one state, wherever it is defined in a box.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Enclosure {
    /// The value.
    pub value: Bounds,
    /// The first derivative: the whole line if there may be a jump, or if no state was named.
    pub slope: Bounds,
    /// The second derivative: the whole line if there may be a kink.
    pub curvature: Bounds,
    /// Whether the argument is proved to be defined on the whole box.
    pub is_defined: bool,
}

impl Enclosure {
    /// From the bounds on the value, the slope and the curvature.
    pub fn new([value, slope, curvature]: [Bounds; 3], is_defined: bool) -> Self {
        Self {
            value,
            slope,
            curvature,
            is_defined,
        }
    }
}

impl Evaluator {
    /// [Enclosures](Model::enclose) of a prepared entry's arguments over `region`, which bounds each
    /// state. `None` if the model cannot tell, as one of closures cannot.
    pub fn enclose<M: Model + ?Sized>(
        &mut self,
        model: &M,
        entry: EntryId,
        row: &Row<'_>,
        region: &[Bounds],
        along: Option<usize>,
    ) -> Option<&[Enclosure]> {
        let context = Context::new(row, &self.constants[entry.stage as usize]);
        (model.enclose(entry, context, region, along, &mut self.enclosures))
            .then_some(&self.enclosures)
    }

    /// A number that the log-likelihood of a prepared row does not pass anywhere in `region`. It tends
    /// to the log-likelihood as the region shrinks, but for a covariance that depends on the state.
    /// `None` if the model cannot tell.
    pub fn log_likelihood_bound<M: Model + ?Sized>(
        &mut self,
        model: &M,
        row: &Row<'_>,
        region: &[Bounds],
    ) -> Option<f64> {
        let mut total = 0.0;
        for (id, entry) in model.layout().entries_with_ids(Stage::Observation) {
            let reading = |&target: &usize| row.observations()[target];
            let Some(value) = entry.targets().iter().find_map(reading) else {
                continue;
            };
            let arguments = self.enclose(model, id, row, region, None)?;
            let bound = match entry.form() {
                Form::Draw(law) => {
                    let mut bounds = [Bounds::ALL; Law::MAX_ARGUMENTS];
                    for (bounds, argument) in bounds.iter_mut().zip(arguments) {
                        *bounds = argument.value;
                    }
                    law.log_density_bound(value, &bounds)
                }
                Form::Exact => {
                    let Bounds { low, high } = arguments[0].value;
                    f64::from(meets(value, value.max(low).min(high))).ln()
                }
                Form::JointNormal => joint_bound(
                    &Vec::from_iter(entry.targets().iter().map(reading)),
                    arguments,
                ),
                Form::Diffusion { .. } | Form::Diffuse => f64::INFINITY,
            };
            if bound == f64::NEG_INFINITY {
                return Some(bound);
            }
            total += bound;
        }
        Some(total)
    }
}

/// Encloses the standardised residuals of jointly normal readings with a fixed covariance.
fn joint_bound(readings: &[Option<f64>], arguments: &[Enclosure]) -> f64 {
    /// Covers rounding, for a covariance whose correlations leave half the digits.
    const MARGIN: f64 = 1e-7;
    let size = readings.len();
    let present: Vec<(usize, f64)> = (readings.iter().enumerate())
        .filter_map(|(place, reading)| Some((place, (*reading)?)))
        .collect();
    let cells = present
        .iter()
        .flat_map(|(i, _)| present.iter().map(move |(j, _)| size + i * size + j));
    let fixed = |cell: usize| {
        Some(arguments[cell].value)
            .filter(|own| own.low == own.high)
            .map(|own| own.low)
    };
    let Some(covariance) = cells.map(fixed).collect::<Option<Vec<_>>>() else {
        return f64::INFINITY;
    };
    let count = present.len();
    let (mut factor, mut pivots) = (vec![0.0; count * count], vec![0; count]);
    if factor_semidefinite(&covariance, &mut factor, &mut pivots) != Some(count) {
        return f64::INFINITY;
    }
    let (mut residuals, mut total) = (Vec::<Bounds>::new(), 0.0);
    for (j, &pivot) in pivots.iter().enumerate() {
        let ((place, reading), weights) = (present[pivot], &factor[pivot * count..][..count]);
        let mean = arguments[place].value;
        let (mut low, mut high) = (reading - mean.high, reading - mean.low);
        for (known, &weight) in residuals
            .iter()
            .zip(weights)
            .filter(|(_, weight)| **weight != 0.0)
        {
            let ends = [weight * known.low, weight * known.high];
            (low, high) = (low - ends[0].max(ends[1]), high - ends[0].min(ends[1]));
        }
        let (low, high) = (low / weights[j], high / weights[j]);
        total += Law::Normal.log_density_bound(0.0, &[Bounds::new(low, high), Bounds::point(1.0)])
            - weights[j].ln();
        residuals.push(Bounds::new(low, high));
    }
    if total.is_finite() {
        total + MARGIN * (1.0 + total.abs())
    } else {
        total
    }
}
