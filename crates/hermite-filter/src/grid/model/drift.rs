//! A diffusion's drift, split into an affine part that is solved exactly with the noise, and the rest.

use numerics::DormandPrince;
use state_space::{ErrorKind, Evaluator, Form, LinearStep, Model, Result, Stage, States};

use crate::grid::geometry::vector::{Columns, Matrix, Vector};
use crate::grid::model::row::{SharedRow, entry_at_fault, square_root};
use crate::grid::model::warped::WarpedModel;
use crate::ode::{self, FlowAccuracy};

/// Margin: a coefficient is smooth on a piece if its fourth difference is below this share of its range. A
/// pulse at one end has all of it.
const CUBIC_SHARE: f64 = 0.25;
/// Margin: a change below this share of the tolerance times a coefficient's size is no pulse.
const PULSE_SHARE: f64 = 1e-3;
/// Speed: pieces are not halved below this share of the time between two rows.
const SHORTEST_PIECE: f64 = 1e-7;
/// Margin: the equations of a linear diffusion's moments are solved to near rounding, as both filters share them.
const MOMENT_ERROR: f64 = 1e-13;
const MOMENT_INTERVALS: usize = 2000;
/// Roughly the nanoseconds of one state's drift, with the solver's own work.
const DRIFT_COST: usize = 6;

/// The drift and the diffusion on the way to one row. Times count from the row before.
#[derive(Clone, Debug)]
pub(crate) struct LinearisedDrift {
    row: SharedRow,
    /// The affine part is slope · (state − centre) + intercept.
    slope: Matrix,
    centre: Vector,
    intercept: Vector,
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

/// The times at which a subinterval must end. The last is the row's.
///
/// Every splitting sequence would place a short pulse at the end of its subinterval, and so they would agree on
/// the wrong answer. The pieces between turning times are therefore halved until each is smooth at `state`.
pub(crate) fn stops(
    model: &WarpedModel<'_>,
    row: &SharedRow,
    state: &Vector,
    tolerance: f64,
) -> Vec<f64> {
    let turns = ode::turning_stops(model, &row.get());
    if turns.len() == 1 {
        return turns;
    }
    let coefficients = |time: f64| {
        let mut drift = [0.0; 3];
        ode::drift(
            model,
            &mut Evaluator::default(),
            (&row.get(), time),
            States::single(state.as_slice()),
            &mut drift,
        );
        [&drift, &diffusion(model, row, time, state)[..]].concat()
    };
    let (mut stops, mut from, mut pending) = (Vec::new(), 0.0, turns);
    pending.reverse();
    let mut sizes = coefficients(0.0)
        .iter()
        .map(|value| value.abs())
        .collect::<Vec<f64>>();
    for &time in &pending {
        sizes
            .iter_mut()
            .zip(coefficients(time))
            .for_each(|(size, value)| *size = size.max(value.abs()));
    }
    while let Some(&to) = pending.last() {
        // The ends are read just inside, as a jump there belongs to neither piece.
        let values = [1e-9, 0.25, 0.5, 0.75, 1.0 - 1e-9]
            .map(|share| coefficients(from + share * (to - from)));
        let is_rough = |k: usize| {
            !is_smooth(
                values.each_ref().map(|values| values[k]),
                PULSE_SHARE * tolerance * sizes[k],
            )
        };
        if (0..sizes.len()).any(is_rough) && to - from > SHORTEST_PIECE * row.get().dt() {
            pending.push(from.midpoint(to));
        } else {
            from = to;
            stops.extend(pending.pop());
        }
    }
    stops
}

/// Whether five evenly spaced values vary by no more than `negligible`, or lie near a cubic.
fn is_smooth(values: [f64; 5], negligible: f64) -> bool {
    let [a, b, c, d, e] = values;
    let range = values
        .iter()
        .map(|value| (value - c).abs())
        .fold(0.0, f64::max);
    let is_rough = (a - 4.0 * b + 6.0 * c - 4.0 * d + e).abs() > CUBIC_SHARE * range;
    range <= negligible || !is_rough
}

/// The transition matrix, the offset and the covariance of a linear diffusion whose coefficients change with
/// time, from their differential equations. `None` if those are too stiff.
pub(crate) fn linear_moments(
    model: &WarpedModel<'_>,
    row: &SharedRow,
    stops: &[f64],
) -> Option<(SplitFlow, Vec<f64>)> {
    let size = model.layout().states().len();
    let mut moments = [
        Matrix::identity().as_slice(),
        Matrix::zeros().as_slice(),
        Vector::zeros().as_slice(),
    ]
    .concat();
    let parts = |moments: &[f64]| {
        (
            Matrix::from_column_slice(&moments[..9]),
            Matrix::from_column_slice(&moments[9..18]),
            Vector::from_column_slice(&moments[18..]),
        )
    };
    let accuracy = FlowAccuracy {
        relative: MOMENT_ERROR,
        absolute: &[],
        intervals: MOMENT_INTERVALS,
        halvings: ode::MAX_HALVINGS,
        is_lower_order: false,
    };
    let mut from = 0.0;
    for &to in stops {
        ode::flow(
            &mut moments,
            1,
            (from, to),
            accuracy,
            &mut |time, now, out| {
                let Ok(drift) = LinearisedDrift::affine(model, row, time) else {
                    return out.fill(f64::NAN);
                };
                let (transition, covariance, offset) = parts(&Vec::from_iter(
                    (0..out.len()).map(|k| now.coordinate(k)[0]),
                ));
                let noise = diffusion(model, row, time, &Vector::zeros());
                let of_state = |state: usize| {
                    noise
                        .iter()
                        .skip(state * noise.len() / size)
                        .take(noise.len() / size)
                };
                let gained = Matrix::from_fn(|first, second| {
                    of_state(first)
                        .zip(of_state(second))
                        .map(|(a, b)| a * b)
                        .sum()
                });
                let spread = drift.slope * covariance;
                let rates = (
                    (drift.slope * transition),
                    spread + spread.transpose() + gained,
                    drift.slope * offset + drift.intercept,
                );
                out.copy_from_slice(
                    &[rates.0.as_slice(), rates.1.as_slice(), rates.2.as_slice()].concat(),
                );
            },
        );
        from = to;
    }
    let (transition, covariance, offset) = parts(&moments);
    let drift = LinearisedDrift::affine(model, row, 0.0)
        .ok()
        .filter(|_| moments.iter().sum::<f64>().is_finite())?;
    let covariance = covariance
        .view((0, 0), (size, size))
        .iter()
        .copied()
        .collect();
    Some((
        SplitFlow {
            drift,
            flow: (0.0, 0.0),
            transition,
            offset,
        },
        covariance,
    ))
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
        ode::drift(
            model,
            &mut Evaluator::default(),
            (&row.get(), time),
            columns.states(),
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

    /// An affine drift at a time. Differences this wide lose nothing of the slope beside the intercept.
    pub(crate) fn affine(model: &WarpedModel<'_>, row: &SharedRow, time: f64) -> Result<Self> {
        Self::new(
            model,
            row,
            time,
            Vector::zeros(),
            &Vector::repeat(2.0_f64.powi(200)),
            0.0,
        )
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
    /// The row whose drift it follows, if it follows one for any time.
    pub(crate) fn row(&self) -> Option<&SharedRow> {
        (self.flow.1 > self.flow.0).then_some(&self.drift.row)
    }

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
            // Past the limit on work the solver is stopped by a rate that it cannot follow.
            if model.work.charge(DRIFT_COST * states.len()).is_err() {
                return out.fill(f64::NAN);
            }
            ode::drift(
                model,
                &mut evaluator,
                (&row.get(), self.flow.0 + time),
                States::new(states, len),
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
            .or_else(|_| model.work.charge(0).and(Err(ErrorKind::Explodes.into())))?;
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
