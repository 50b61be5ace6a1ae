//! A diffusion's drift, split into an affine part that is solved exactly with the noise, and the rest.

use numerics::DormandPrince;
use state_space::{ErrorKind, Evaluator, Form, LinearStep, Model, Result, Stage, States, Values};

use crate::grid::geometry::vector::{Columns, Matrix, Vector};
use crate::grid::model::row::{SharedRow, entry_at_fault, square_root};
use crate::grid::model::warped::WarpedModel;

/// The drift and the diffusion on the way to one row. Times count from the row before.
#[derive(Clone, Debug)]
pub(crate) struct LinearisedDrift {
    row: SharedRow,
    /// The affine part is slope · (state − centre) + intercept.
    pub slope: Matrix,
    centre: Vector,
    pub intercept: Vector,
    /// The error allowed in each state when following the rest.
    allowed: Vector,
}

/// A flow along the rest of the drift, and then the mean of a linear step.
#[derive(Clone, Debug)]
pub(crate) struct SplitFlow {
    drift: LinearisedDrift,
    flow: (f64, f64),
    transition: Matrix,
    offset: Vector,
}

/// Writes the drift at a time to `out`, by coordinate.
fn evaluate(
    model: &WarpedModel<'_>,
    row: &SharedRow,
    time: f64,
    states: States<'_>,
    evaluator: &mut Evaluator,
    out: &mut [f64],
) {
    let row = row.get();
    let row = row.with_time(row.time() - row.dt() + time, row.dt());
    evaluator.prepare(model, Stage::Transition, &row);
    for (id, entry) in model.layout().entries_with_ids(Stage::Transition) {
        let arguments = evaluator.arguments(model, id, &row, states);
        for (place, &state) in entry.targets().iter().enumerate() {
            let out = &mut out[state * states.len()..][..states.len()];
            match arguments.get(place) {
                Values::Uniform(value) => out.fill(value),
                Values::Varying(values) => out.copy_from_slice(values),
            }
        }
    }
}

/// The matrix G at a time, row by row, with a column for each noise of every entry.
pub(crate) fn diffusion(
    model: &WarpedModel<'_>,
    row: &SharedRow,
    time: f64,
    state: &Vector,
) -> Vec<f64> {
    let (layout, row, mut evaluator) = (model.layout(), row.get(), Evaluator::default());
    let row = row.with_time(row.time() - row.dt() + time, row.dt());
    evaluator.prepare(model, Stage::Transition, &row);
    let mut rows = vec![Vec::new(); layout.states().len()];
    for (id, entry) in layout.entries_with_ids(Stage::Transition) {
        let (Form::Diffusion { noises }, targets) = (entry.form(), entry.targets()) else {
            continue;
        };
        let arguments = evaluator.arguments(model, id, &row, States::single(state.as_slice()));
        for (state, row) in rows.iter_mut().enumerate() {
            let first = targets
                .iter()
                .position(|&target| target == state)
                .map(|place| targets.len() + place * noises);
            row.extend(
                (0..noises)
                    .map(|noise| first.map_or(0.0, |first| arguments.get(first + noise).at(0))),
            );
        }
    }
    rows.concat()
}

/// The times at which a step must end, so that none passes over a short event. The last is the row's.
pub(crate) fn stops(model: &WarpedModel<'_>, row: &SharedRow) -> Vec<f64> {
    let (mut times, dt) = (Vec::new(), row.get().dt());
    model.turning_times(&row.get(), &mut times);
    times.retain(|&time| time > 0.0 && time < dt);
    times.dedup();
    times.push(dt);
    times
}

impl LinearisedDrift {
    /// Linearises at a time, by differences over `widths` on each side of `centre`.
    pub(crate) fn new(
        model: &WarpedModel<'_>,
        row: &SharedRow,
        time: f64,
        centre: Vector,
        widths: &Vector,
        accuracy: f64,
    ) -> Result<Self> {
        let shift = |k: usize| {
            if k == 6 {
                Vector::zeros()
            } else {
                Vector::ith(k / 2, widths[k / 2] * [1.0, -1.0][k % 2])
            }
        };
        let (columns, mut values) = (Columns::new((0..7).map(|k| centre + shift(k))), [0.0; 21]);
        evaluate(
            model,
            row,
            time,
            columns.states(),
            &mut Evaluator::default(),
            &mut values,
        );
        let intercept = Vector::from_fn(|state, _| values[7 * state + 6]);
        if !intercept.sum().is_finite() {
            let id = entry_at_fault(model, Stage::Transition, &intercept);
            return Err(model.layout().error_in(
                id,
                ErrorKind::NotFinite {
                    quantity: "the drift",
                },
            ));
        }
        let slope = Matrix::from_fn(|state, by| {
            let slope =
                (values[7 * state + 2 * by] - values[7 * state + 2 * by + 1]) / (2.0 * widths[by]);
            if slope.is_finite() { slope } else { 0.0 }
        });
        let allowed = widths * (-accuracy).exp() + centre.abs() * f64::EPSILON;
        Ok(Self {
            row: row.clone(),
            slope,
            centre,
            intercept,
            allowed,
        })
    }

    /// Follows the rest of the drift over `flow`, and then takes a linear step whose middle is where that ends.
    /// Gives that map, and a factor of the covariance of its noise.
    pub(crate) fn split(
        &self,
        model: &WarpedModel<'_>,
        flow: (f64, f64),
        length: f64,
    ) -> Result<(SplitFlow, Matrix)> {
        let size = model.layout().states().len();
        let (mut transition, mut offset, mut noise) =
            (Matrix::identity(), Vector::zeros(), Matrix::zeros());
        if length > 0.0 {
            let slope: Vec<f64> = (0..size * size)
                .map(|at| self.slope[(at / size, at % size)])
                .collect();
            let diffusion = diffusion(model, &self.row, flow.1, &self.centre);
            let step = LinearStep::exact(
                &slope,
                &self.intercept.as_slice()[..size],
                &diffusion,
                length,
            )?;
            (0..size * size)
                .for_each(|at| transition[(at / size, at % size)] = step.transition()[at]);
            offset.as_mut_slice()[..size].copy_from_slice(step.offset());
            noise = square_root(
                step.covariance(),
                &[0, 1, 2][..size],
                "the diffusion's covariance",
            )?;
        }
        Ok((
            SplitFlow {
                drift: self.clone(),
                flow,
                transition,
                offset,
            },
            noise,
        ))
    }
}

impl SplitFlow {
    pub(crate) fn apply(&self, model: &WarpedModel<'_>, points: &mut [Vector]) -> Result<()> {
        if self.flow.1 > self.flow.0 {
            self.follow(model, points)?;
        }
        let centre = self.drift.centre;
        points.iter_mut().for_each(|point| {
            *point = centre + (self.transition * (*point - centre) + self.offset)
        });
        Ok(())
    }

    fn follow(&self, model: &WarpedModel<'_>, points: &mut [Vector]) -> Result<()> {
        let LinearisedDrift {
            row,
            slope,
            centre,
            intercept,
            allowed,
        } = &self.drift;
        let (size, len, mut evaluator) = (
            model.layout().states().len(),
            points.len(),
            Evaluator::default(),
        );
        let mut states: Vec<f64> = (0..size)
            .flat_map(|state| points.iter().map(move |point| point[state]))
            .collect();
        let mut undefined = vec![false; len];
        let rest = |time: f64, states: &[f64], out: &mut [f64]| {
            evaluate(
                model,
                row,
                self.flow.0 + time,
                States::new(states, len),
                &mut evaluator,
                out,
            );
            for (state, out) in out.chunks_exact_mut(len).enumerate() {
                for (by, values) in states.chunks_exact(len).enumerate() {
                    let (slope, centre, share) = (
                        slope[(state, by)],
                        centre[by],
                        if by == 0 { intercept[state] } else { 0.0 },
                    );
                    out.iter_mut()
                        .zip(values)
                        .for_each(|(out, value)| *out -= slope * (value - centre) + share);
                }
                // A state at which the drift is undefined stays put, and is dropped afterwards.
                for (out, undefined) in out.iter_mut().zip(&mut undefined) {
                    *undefined |= time == 0.0 && out.is_nan();
                    *out = if *undefined { 0.0 } else { *out };
                }
            }
        };
        let allow = |_: &[f64], out: &mut [f64]| {
            out.chunks_exact_mut(len)
                .enumerate()
                .for_each(|(state, out)| out.fill(allowed[state]));
        };
        DormandPrince::default()
            .solve(&mut states, self.flow.1 - self.flow.0, rest, allow)
            .map_err(|_| ErrorKind::Explodes)?;
        for (index, point) in points.iter_mut().enumerate() {
            (0..size).for_each(|state| {
                point[state] = if undefined[index] {
                    f64::NAN
                } else {
                    states[state * len + index]
                }
            });
        }
        Ok(())
    }
}
