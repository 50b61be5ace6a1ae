//! Reads a model as a linear one whose sensor has a polynomial perturbation.

use numerics::Taylor;
use state_space::{
    Dependence, Differentiable, EntryId, ErrorKind, Evaluator, Form, Law, Result, Row, Stage,
    States,
};

use crate::expander::{Expander, check_arguments};
use crate::flow::Flow;

/// The highest degree of a sensor.
pub(super) const MAX_DEGREE: usize = 12;
const NEEDS_POLYNOMIAL: ErrorKind = ErrorKind::Unsupported {
    requirement: "a sensor that is a polynomial in the state, of degree 12 at most",
};

/// The step x′ = `slope`·x + `offset` + noise of this `variance`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Move {
    pub slope: f64,
    pub offset: f64,
    pub variance: f64,
}

/// The observation y = Σ `coefficients`ₙ xⁿ + noise of this `sd`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sensor<'a> {
    pub coefficients: &'a [f64],
    pub sd: f64,
}

impl Sensor<'_> {
    #[inline]
    pub(crate) fn mean_at(&self, state: f64) -> f64 {
        self.coefficients
            .iter()
            .rev()
            .fold(0.0, |sum, c| sum * state + c)
    }
}

#[derive(Clone)]
pub(super) struct Reader {
    evaluator: Evaluator,
    expander: Expander,
    flow: Flow,
    coefficients: Vec<f64>,
    /// The index, time and step of the row that `coefficients` are for, and the sensor's sd there.
    sensor_row: Option<((usize, f64, f64), f64)>,
    /// The last `dt` of a steady diffusion, and its step.
    last_span: Option<(f64, Move)>,
    /// The transition's arguments, once read, if they are the same at every row.
    steady: Option<Move>,
    is_steady: bool,
}

const fn only_entry(stage: Stage) -> EntryId {
    EntryId { stage, index: 0 }
}

impl Reader {
    pub(crate) fn new(model: &dyn Differentiable) -> Result<Self> {
        let layout = model.layout();
        if layout.states().len() != 1 || layout.observations().len() != 1 {
            return Err(ErrorKind::Unsupported {
                requirement: "one state and one observation",
            }
            .into());
        }
        for id in Stage::ALL.map(only_entry) {
            let entry = layout.entry(id);
            let (location, spread) = entry.dependence().split_at(1);
            let requirement = match (id.stage, entry.form()) {
                (Stage::Observation, _) if entry.has_kinks() => {
                    "a polynomial sensor, and this one has a kink"
                }
                (Stage::Observation, form) if form != Form::Draw(Law::Normal) => {
                    "a normal law for the observation"
                }
                (_, Form::Draw(law)) if law != Law::Normal => "a normal law for the state",
                (Stage::Initial, _) => continue,
                (Stage::Transition, _) if location[0] == Dependence::General => {
                    "dynamics that are linear in the state"
                }
                _ if spread
                    .iter()
                    .any(|&argument| argument != Dependence::Constant) =>
                {
                    "noise whose size does not depend on the state"
                }
                _ => continue,
            };
            return Err(layout.error_in(id, ErrorKind::Unsupported { requirement }));
        }
        let mut reader = Self {
            evaluator: Evaluator::default(),
            expander: Expander::new(1, MAX_DEGREE),
            flow: Flow::default(),
            sensor_row: None,
            last_span: None,
            coefficients: vec![0.0; MAX_DEGREE + 1],
            steady: None,
            is_steady: !layout
                .entry(only_entry(Stage::Transition))
                .varies_by_row()
                .contains(&true),
        };
        let degree = reader.find_degree(model);
        let degree = degree
            .ok_or_else(|| layout.error_in(only_entry(Stage::Observation), NEEDS_POLYNOMIAL))?;
        reader.coefficients.truncate(degree + 1);
        reader.expander = Expander::new(1, degree);
        Ok(reader)
    }

    /// The sensor's degree, and at least 1.
    pub(crate) fn degree(&self) -> usize {
        self.coefficients.len() - 1
    }

    /// Tries made-up rows. Each real row is checked again, as an input may switch a term on.
    fn find_degree(&mut self, model: &dyn Differentiable) -> Option<usize> {
        let mut degree = None;
        for value in [0.731, 7.31, 2731.1, -1.37] {
            let inputs = vec![value; model.layout().inputs().len()];
            let row = Row::new(1, &[Some(0.0)])
                .with_time(value, value.abs())
                .with_inputs(&inputs);
            if self.expand_sensor(model, &row).is_err() {
                continue;
            }
            if ![0.37, -2.9, 4.1e3, -1.3e6]
                .into_iter()
                .all(|state| self.agrees_at(model, &row, state))
            {
                return None;
            }
            degree = degree.max(Some(
                self.coefficients
                    .iter()
                    .rposition(|&c| c != 0.0)
                    .unwrap_or(0)
                    .max(1),
            ));
        }
        degree
    }

    /// The sensor at `row`, checked against the model itself at the state `near`.
    #[inline]
    pub(crate) fn sensor(
        &mut self,
        model: &dyn Differentiable,
        row: &Row<'_>,
        near: f64,
    ) -> Result<Sensor<'_>> {
        let in_entry = |kind| {
            model
                .layout()
                .error_in(only_entry(Stage::Observation), kind)
        };
        // A simulation reads each row twice: to draw it, and to filter it.
        let place = (row.index(), row.time(), row.dt());
        let sd = match self.sensor_row.take() {
            Some((last, sd)) if last == place && row.inputs().is_empty() => sd,
            _ => self.expand_sensor(model, row).map_err(in_entry)?,
        };
        self.sensor_row = Some((place, sd));
        if !self.agrees_at(model, row, near) {
            return Err(in_entry(NEEDS_POLYNOMIAL));
        }
        Ok(Sensor {
            coefficients: &self.coefficients,
            sd,
        })
    }

    #[inline]
    fn expand_sensor(
        &mut self,
        model: &dyn Differentiable,
        row: &Row<'_>,
    ) -> Result<f64, ErrorKind> {
        let id = only_entry(Stage::Observation);
        self.evaluator.prepare(model, id.stage, row);
        let context = self.evaluator.context(id.stage, row);
        self.expander
            .expand(model, (id, context), &[0.0], |arguments| {
                check_arguments(model.layout().entry(id), arguments)?;
                arguments[0].write_coefficients(&mut self.coefficients);
                Ok(arguments[1].value())
            })
    }

    #[inline]
    fn agrees_at(&mut self, model: &dyn Differentiable, row: &Row<'_>, state: f64) -> bool {
        let id = only_entry(Stage::Observation);
        let found = self
            .evaluator
            .arguments(model, id, row, States::single(&[state]))
            .get(0)
            .at(0);
        let add =
            |(sum, size): (f64, f64), c: &f64| (sum * state + c, size * state.abs() + c.abs());
        let (expected, size) = self.coefficients.iter().rev().fold((0.0, 0.0), add);
        // Overflow is reported as such by the step that follows.
        (found - expected).abs() <= 1e-9 * size || size == f64::INFINITY
    }

    /// The step into `row`. The initial stage is a step of slope 0.
    #[inline]
    pub(crate) fn step(
        &mut self,
        model: &dyn Differentiable,
        stage: Stage,
        row: &Row<'_>,
    ) -> Result<Move> {
        let is_diffusion = stage == Stage::Transition && model.layout().is_diffusion();
        let rates = match (stage, self.steady) {
            (Stage::Transition, Some(steady)) => steady,
            (Stage::Transition, None) if self.is_steady => {
                let steady = read_move(model, stage, row, &mut self.evaluator, &mut self.expander)?;
                *self.steady.insert(steady)
            }
            _ if is_diffusion => return self.integrate(model, row),
            _ => read_move(model, stage, row, &mut self.evaluator, &mut self.expander)?,
        };
        if !is_diffusion {
            return Ok(rates);
        }
        if let Some((_, step)) = self.last_span.filter(|(dt, _)| *dt == row.dt()) {
            return Ok(step);
        }
        let exponent = rates.slope * row.dt();
        let (slope, span) = (
            exponent.exp(),
            if exponent == 0.0 {
                row.dt()
            } else {
                exponent.exp_m1() / rates.slope
            },
        );
        let step = Move {
            slope,
            offset: rates.offset * span,
            variance: rates.variance * span * 0.5 * (1.0 + slope),
        };
        self.last_span = Some((row.dt(), step));
        Ok(step)
    }

    /// The step of a linear diffusion whose coefficients change between rows.
    fn integrate(&mut self, model: &dyn Differentiable, row: &Row<'_>) -> Result<Move> {
        let mut step = [1.0, 0.0, 0.0];
        let (evaluator, expander) = (&mut self.evaluator, &mut self.expander);
        let rate = |now: &Row<'_>, step: &[f64], out: &mut [f64]| {
            let rates = read_move(model, Stage::Transition, now, evaluator, expander)?;
            out.copy_from_slice(&[
                rates.slope * step[0],
                rates.slope * step[1] + rates.offset,
                2.0 * rates.slope * step[2] + rates.variance,
            ]);
            Ok(())
        };
        let allowed = |step: &[f64], out: &mut [f64]| {
            let sizes = [
                step[0].abs() + 1e-6,
                step[1].abs() + step[2].abs().sqrt(),
                step[2].abs(),
            ];
            out.copy_from_slice(&sizes.map(|size| 1e-11 * size));
        };
        self.flow.solve(model, row, &mut step, rate, allowed)?;
        Ok(Move {
            slope: step[0],
            offset: step[1],
            variance: step[2].max(0.0),
        })
    }
}

/// A stage's arguments; for a diffusion, the rates.
fn read_move(
    model: &dyn Differentiable,
    stage: Stage,
    row: &Row<'_>,
    evaluator: &mut Evaluator,
    expander: &mut Expander,
) -> Result<Move> {
    let (id, layout) = (only_entry(stage), model.layout());
    evaluator.prepare(model, stage, row);
    let read = |arguments: &mut [Taylor]| {
        check_arguments(layout.entry(id), arguments)?;
        let variance = match layout.entry(id).form() {
            Form::JointNormal if arguments[1].value() < 0.0 => {
                return Err(ErrorKind::NotSemidefinite {
                    quantity: "the covariance",
                });
            }
            Form::JointNormal => arguments[1].value(),
            _ => arguments[1..]
                .iter()
                .fold(0.0, |sum, sd| sum + sd.value().powi(2)),
        };
        Ok(Move {
            slope: arguments[0].partial(0),
            offset: arguments[0].value(),
            variance,
        })
    };
    let step = expander.expand(model, (id, evaluator.context(stage, row)), &[0.0], read);
    step.map_err(|kind| layout.error_in(id, kind))
}
