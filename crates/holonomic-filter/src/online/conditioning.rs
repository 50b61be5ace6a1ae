//! The linear Gaussian part of a step, in square-root form.
//!
//! Each variable is a row: a constant, its slopes in `δ = s − E s` and in `η`, and its loadings on
//! independent standard normals. To condition on a row being 0 is to project it out of the others.

use numerics::normal::LN_SQRT_2PI;
use state_space::{ErrorKind, Estimate, Layout, Result, Row, factor_semidefinite};

use crate::integrand::{Moments, Query};
use crate::plan::{Block, Coupling, Parameter, Plan, RowFormula};

const CONSTANT: usize = 0;
const DELTA: usize = 1;
const ETA: usize = 2;
const LOADINGS: usize = 3;

/// What a step asks of its core.
pub(crate) type Request<'a> = dyn FnMut(&Query<'_>) -> Result<Moments, ErrorKind> + 'a;

#[derive(Clone, Debug, Default)]
pub(crate) struct Conditioning {
    states: usize,
    width: usize,
    /// The previous states, the new ones, and one spare row for what is being conditioned on.
    table: Vec<f64>,
    /// The rows of the linear sensors.
    sensors: Vec<f64>,
    factoriser: Factoriser,
    parameters: Vec<f64>,
    /// What has been learnt of `η` and `δ`: two rows of unit variance, the second free of `η`.
    evidence: [[f64; LOADINGS]; 2],
    log_likelihood: f64,
}

impl Conditioning {
    /// Writes to `next` the moments after `row`. `previous` is `None` at the first row.
    pub fn step(
        &mut self,
        layout: &Layout,
        plan: &Plan,
        row: &Row<'_>,
        previous: Option<&Estimate>,
        request: &mut Request<'_>,
        next: &mut Estimate,
    ) -> Result<bool> {
        self.start(plan, previous)?;
        // The mean of `s`, from which δ is measured.
        let (mut origin, mut variance) = (0.0, 0.0);
        if let Coupling::Drift { direction } = &plan.coupling {
            (origin, variance) = self.fix(0, direction, row);
            if variance > 0.0 {
                self.learn([0.0, -1.0, 0.0], variance);
            }
        }
        self.advance(layout, plan, row)?;
        self.observe(layout, plan, row)?;
        let mut moments = Moments::default();
        let [[reading, slope, gain], [offset, weight, _]] = self.evidence;
        let (mean, columns): (f64, &[usize]) = match &plan.coupling {
            Coupling::Gaussian => (0.0, &[]),
            Coupling::Sensor { direction, shift } => {
                (origin, variance) = self.fix(self.states, direction, row);
                origin -= shift.value(row);
                (origin, &[DELTA])
            }
            Coupling::Drift { .. } => {
                let mut mean = origin;
                if variance > 0.0 {
                    (mean, variance) = (origin - offset / weight, weight.powi(-2));
                    self.log_likelihood += LN_SQRT_2PI - weight.ln();
                }
                (
                    mean,
                    if self.states == 1 {
                        &[ETA]
                    } else {
                        &[DELTA, ETA]
                    },
                )
            }
            Coupling::Noise => {
                variance = gain.powi(-2);
                self.log_likelihood += LN_SQRT_2PI - gain.ln();
                (-reading / gain, &[ETA])
            }
            Coupling::Joint => {
                variance = previous.map_or(0.0, |previous| previous.covariance()[0]);
                (previous.map_or(0.0, |previous| previous.mean()[0]), &[ETA])
            }
        };
        if let Some(core) = &plan.core {
            let slope = if gain > 0.0 { slope / gain } else { 0.0 };
            self.parameters.clear();
            self.parameters
                .extend(core.parameters.iter().map(|parameter| match parameter {
                    Parameter::Row(formula) => formula.value(row),
                    Parameter::Reading if gain > 0.0 => slope * origin - reading / gain,
                    Parameter::Reading => 0.0,
                    Parameter::Slope => slope,
                    Parameter::Precision => gain * gain,
                }));
            let mut floors = [0.0; 2];
            floors
                .iter_mut()
                .zip(columns)
                .for_each(|(floor, &column)| *floor = self.floor(column));
            let is_finite = self
                .parameters
                .iter()
                .chain([&mean, &variance])
                .all(|value| value.is_finite());
            let answer = match is_finite {
                true => request(&Query {
                    parameters: &self.parameters,
                    mean,
                    variance,
                    floors,
                }),
                false => Err(ErrorKind::NotFinite {
                    quantity: "an argument, or one over a scale,",
                }),
            };
            moments = answer.map_err(|kind| layout.error_in(core.entry, kind))?;
            if columns[0] == DELTA {
                moments.means[0] -= origin;
            }
        }
        self.finish(&moments, columns, row.is_observed(), next)?;
        Ok(moments.is_rough)
    }

    fn start(&mut self, plan: &Plan, previous: Option<&Estimate>) -> Result<()> {
        let states = plan.gains.len();
        let sensors: usize = plan.sensors.iter().map(|block| block.targets.len()).sum();
        let width = LOADINGS + 2 * states + sensors;
        (self.states, self.width, self.evidence, self.log_likelihood) =
            (states, width, Default::default(), 0.0);
        for (rows, count) in [
            (&mut self.table, 2 * states + 1),
            (&mut self.sensors, sensors),
        ] {
            rows.clear();
            rows.resize(count * width, 0.0);
        }
        let Some(previous) = previous else {
            return Ok(());
        };
        let factor = self
            .factoriser
            .factor(previous.covariance().iter().copied(), states);
        let factor = factor.ok_or(ErrorKind::NotSemidefinite {
            quantity: "the belief's covariance",
        })?;
        for (state, own) in self.table.chunks_exact_mut(width).take(states).enumerate() {
            own[CONSTANT] = previous.mean()[state];
            (0..states).for_each(|at| own[LOADINGS + at] = factor[state * states + at]);
        }
        Ok(())
    }

    /// Conditions the states from row `first` on `direction · state = E s + δ`, and returns the mean
    /// and the variance that `s` had.
    fn fix(&mut self, first: usize, direction: &[RowFormula], row: &Row<'_>) -> (f64, f64) {
        let (rows, spare) = self.table.split_at_mut(2 * self.states * self.width);
        let rows = &mut rows[first * self.width..][..self.states * self.width];
        spare.fill(0.0);
        combine(spare, direction, rows, row);
        let (mean, variance) = (spare[CONSTANT], dot(spare, spare));
        (spare[CONSTANT], spare[DELTA]) = (0.0, -1.0);
        if variance > 0.0 {
            project(rows, spare, variance);
        }
        (mean, variance)
    }

    fn advance(&mut self, layout: &Layout, plan: &Plan, row: &Row<'_>) -> Result<()> {
        let (previous, next) = self.table.split_at_mut(self.states * self.width);
        let mut column = LOADINGS + self.states;
        for block in &plan.moves {
            let factor = self.factoriser.of_block(layout, block, row)?;
            for (at, &state) in block.targets.iter().enumerate() {
                fill(
                    &mut next[state * self.width..][..self.width],
                    block,
                    at,
                    previous,
                    factor,
                    column,
                    row,
                );
            }
            column += block.targets.len();
        }
        next.chunks_exact_mut(self.width)
            .zip(&plan.gains)
            .for_each(|(own, gain)| own[ETA] = *gain);
        Ok(())
    }

    fn observe(&mut self, layout: &Layout, plan: &Plan, row: &Row<'_>) -> Result<()> {
        let (width, new_states) = (
            self.width,
            self.states * self.width..2 * self.states * self.width,
        );
        let mut done = 0;
        for block in &plan.sensors {
            let (factor, column) = (
                self.factoriser.of_block(layout, block, row)?,
                LOADINGS + 2 * self.states + done,
            );
            for at in 0..block.targets.len() {
                fill(
                    &mut self.sensors[done * width..][..width],
                    block,
                    at,
                    &self.table[new_states.clone()],
                    factor,
                    column,
                    row,
                );
                done += 1;
            }
        }
        let entries = plan
            .sensors
            .iter()
            .flat_map(|block| block.targets.iter().map(|_| block.entry));
        for (at, entry) in entries.enumerate() {
            let (own, later) = self.sensors[at * width..].split_at_mut(width);
            let (variance, head) = (dot(own, own), [own[CONSTANT], own[DELTA], own[ETA]]);
            if !(variance.is_finite() && head.iter().all(|value| value.is_finite())) {
                return Err(layout.error_in(
                    entry,
                    ErrorKind::NotFinite {
                        quantity: "the predicted observation",
                    },
                ));
            }
            if variance == 0.0 {
                return Err(layout.error_in(
                    entry,
                    ErrorKind::Unsupported {
                        requirement: "Gaussian noise between the belief and a linear observation",
                    },
                ));
            }
            project(later, own, variance);
            project(&mut self.table[new_states.clone()], own, variance);
            self.learn(head, variance);
        }
        Ok(())
    }

    /// Takes in that `head · (1, δ, η)` is normal about 0, by Givens rotations.
    fn learn(&mut self, head: [f64; LOADINGS], variance: f64) {
        let scale = variance.sqrt().recip();
        let mut head = head.map(|value| value * scale);
        for (kept, pivot) in self.evidence.iter_mut().zip([ETA, DELTA]) {
            if head[pivot] == 0.0 {
                continue;
            }
            let inverse = (kept[pivot].powi(2) + head[pivot].powi(2)).sqrt().recip();
            let (cosine, sine) = (kept[pivot] * inverse, head[pivot] * inverse);
            for (kept, own) in kept.iter_mut().zip(&mut head) {
                (*kept, *own) = (cosine * *kept + sine * *own, cosine * *own - sine * *kept);
            }
            head[pivot] = 0.0;
        }
        self.log_likelihood += scale.ln() - LN_SQRT_2PI - 0.5 * head[CONSTANT].powi(2);
    }

    fn new_states(&self) -> impl Iterator<Item = &[f64]> {
        self.table
            .chunks_exact(self.width)
            .skip(self.states)
            .take(self.states)
    }

    /// The least variance that a state has apart from a statistic, in that statistic's units.
    fn floor(&self, column: usize) -> f64 {
        self.new_states()
            .map(|own| dot(own, own) / own[column].powi(2))
            .fold(f64::MAX.sqrt(), f64::min)
    }

    fn finish(
        &self,
        moments: &Moments,
        columns: &[usize],
        is_observed: bool,
        next: &mut Estimate,
    ) -> Result<()> {
        let (mean, covariance) = next.moments_mut();
        for (i, first) in self.new_states().enumerate() {
            mean[i] = first[CONSTANT]
                + columns
                    .iter()
                    .zip(moments.means)
                    .map(|(&column, own)| first[column] * own)
                    .sum::<f64>();
            for (j, second) in self.new_states().take(i + 1).enumerate() {
                let mut total = dot(first, second);
                for (&a, covariances) in columns.iter().zip(moments.covariance) {
                    total += first[a]
                        * columns
                            .iter()
                            .zip(covariances)
                            .map(|(&b, own)| second[b] * own)
                            .sum::<f64>();
                }
                (
                    covariance[i * self.states + j],
                    covariance[j * self.states + i],
                ) = (total, total);
            }
            // Rounding may leave a known state's variance just below 0.
            covariance[i * (self.states + 1)] = covariance[i * (self.states + 1)].abs();
        }
        let log_likelihood = if is_observed {
            self.log_likelihood + moments.log_mass
        } else {
            0.0
        };
        if !mean
            .iter()
            .chain(&*covariance)
            .chain([&log_likelihood])
            .all(|value| value.is_finite())
        {
            return Err(ErrorKind::NotFinite {
                quantity: "the estimate",
            }
            .into());
        }
        next.set_log_likelihood(log_likelihood);
        Ok(())
    }
}

/// The covariance of two rows, given `δ` and `η`.
#[inline]
fn dot(first: &[f64], second: &[f64]) -> f64 {
    first[LOADINGS..]
        .iter()
        .zip(&second[LOADINGS..])
        .map(|(a, b)| a * b)
        .sum()
}

#[inline]
fn project(rows: &mut [f64], known: &[f64], variance: f64) {
    for own in rows.chunks_exact_mut(known.len()) {
        let gain = dot(own, known) / variance;
        own.iter_mut()
            .zip(known)
            .for_each(|(own, known)| *own -= gain * known);
    }
}

#[inline]
fn combine(total: &mut [f64], weights: &[RowFormula], sources: &[f64], row: &Row<'_>) {
    for (weight, source) in weights.iter().zip(sources.chunks_exact(total.len())) {
        let weight = weight.value(row);
        if weight != 0.0 {
            total
                .iter_mut()
                .zip(source)
                .for_each(|(total, own)| *total += weight * own);
        }
    }
}

/// Writes the row of a block's target number `at`, whose noises start at `column`.
#[inline]
fn fill(
    own: &mut [f64],
    block: &Block,
    at: usize,
    sources: &[f64],
    factor: &[f64],
    column: usize,
    row: &Row<'_>,
) {
    let size = block.targets.len();
    own[CONSTANT] = block.offsets[at].value(row);
    combine(own, &block.slopes[at], sources, row);
    (0..size).for_each(|noise| own[column + noise] = factor[at * size + noise]);
}

#[derive(Clone, Debug, Default)]
struct Factoriser {
    matrix: Vec<f64>,
    factor: Vec<f64>,
    pivots: Vec<usize>,
}

impl Factoriser {
    /// A square root of a covariance, row by row.
    #[inline]
    fn factor(&mut self, mut covariance: impl Iterator<Item = f64>, size: usize) -> Option<&[f64]> {
        self.factor.resize(size * size, 0.0);
        if size == 1 {
            self.factor[0] = covariance.next()?.sqrt();
            return self.factor[0].is_finite().then_some(&self.factor);
        }
        self.matrix.clear();
        self.matrix.extend(covariance);
        self.pivots.resize(size, 0);
        factor_semidefinite(&self.matrix, &mut self.factor, &mut self.pivots)
            .map(|_| &self.factor[..])
    }

    #[inline]
    fn of_block(&mut self, layout: &Layout, block: &Block, row: &Row<'_>) -> Result<&[f64]> {
        let factor = self.factor(
            block.covariance.iter().map(|entry| entry.value(row)),
            block.targets.len(),
        );
        factor.ok_or_else(|| {
            layout.error_in(
                block.entry,
                ErrorKind::NotSemidefinite {
                    quantity: "the noise's covariance",
                },
            )
        })
    }
}
