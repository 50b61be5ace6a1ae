//! The linear Gaussian part of a step, in square-root form.
//!
//! Each variable is a row of [loadings](super::loadings).

use numerics::normal::LN_SQRT_2PI;
use state_space::{ErrorKind, Estimate, Layout, Result, Row};

use super::loadings::{
    CONSTANT, DELTA, ETA, Factoriser, LOADINGS, combine, condition, covariance_of, fill,
};
use crate::integrand::{Moments, Query};
use crate::plan::{Core, Coupling, Parameter, Plan, RowFormula};

/// What a step asks of its core.
pub(crate) type Request<'a> = dyn FnMut(&Query<'_>) -> Result<Moments, ErrorKind> + 'a;

#[derive(Clone, Debug, Default)]
pub(crate) struct Conditioning {
    states: usize,
    width: usize,
    /// The previous states, the new ones, and the linear sensors.
    table: Vec<f64>,
    /// The row that is being conditioned on.
    known: Vec<f64>,
    factoriser: Factoriser,
    parameters: Vec<f64>,
    /// What has been learnt of `η` and `δ`: two rows of unit variance, the second free of `η`.
    evidence: [[f64; LOADINGS]; 2],
    log_likelihood: f64,
}

/// The Gaussian factor of the core's integrand, and what its statistics are.
struct CorePrior {
    /// The value of `s` from which `δ` is measured.
    origin: f64,
    mean: f64,
    variance: f64,
    columns: &'static [usize],
}

impl Conditioning {
    /// Writes to `next` the moments after `row`, and says whether quadrature fell short of its
    /// tolerance. `previous` is `None` at the first row.
    pub(crate) fn step(
        &mut self,
        layout: &Layout,
        plan: &Plan,
        row: &Row<'_>,
        previous: Option<&Estimate>,
        request: &mut Request<'_>,
        next: &mut Estimate,
    ) -> Result<bool> {
        self.start(plan, previous)?;
        let earlier = match (&plan.coupling, previous) {
            (Coupling::Drift { direction }, _) => {
                let (mean, variance) = self.fix(0, direction, row);
                if variance > 0.0 {
                    self.learn([0.0, -1.0, 0.0], variance);
                }
                (mean, variance)
            }
            (Coupling::Joint, Some(previous)) => (previous.mean()[0], previous.covariance()[0]),
            _ => (0.0, 0.0),
        };
        self.advance(layout, plan, row)?;
        self.observe(layout, plan, row)?;
        let prior = self.core_prior(&plan.coupling, earlier, row);
        let moments = match &plan.core {
            Some(core) => (self.ask(core, &prior, row, request))
                .map_err(|kind| layout.error_in(core.entry, kind))?,
            None => Moments::default(),
        };
        self.finish(&moments, prior.columns, row.is_observed(), next)?;
        Ok(moments.is_rough)
    }

    /// `earlier` holds the moments that `s` had before the row, if it belongs to the previous state.
    fn core_prior(&mut self, coupling: &Coupling, earlier: (f64, f64), row: &Row<'_>) -> CorePrior {
        let [[reading, _, gain], [offset, weight, _]] = self.evidence;
        let (mut origin, mut variance) = earlier;
        let mut mean = origin;
        let columns: &[usize] = match coupling {
            Coupling::Gaussian => &[],
            Coupling::Sensor { direction, shift } => {
                (origin, variance) = self.fix(self.states, direction, row);
                origin -= shift.value(row);
                mean = origin;
                &[DELTA]
            }
            Coupling::Drift { .. } => {
                if variance > 0.0 {
                    (mean, variance) = (origin - offset / weight, weight.powi(-2));
                    self.log_likelihood += LN_SQRT_2PI - weight.ln();
                }
                if self.states == 1 {
                    &[ETA]
                } else {
                    &[DELTA, ETA]
                }
            }
            Coupling::Noise => {
                (mean, variance) = (-reading / gain, gain.powi(-2));
                self.log_likelihood += LN_SQRT_2PI - gain.ln();
                &[ETA]
            }
            Coupling::Joint => &[ETA],
        };
        CorePrior {
            origin,
            mean,
            variance,
            columns,
        }
    }

    /// The moments of `δ` and `η`, as far as the core has them.
    fn ask(
        &mut self,
        core: &Core,
        prior: &CorePrior,
        row: &Row<'_>,
        request: &mut Request<'_>,
    ) -> Result<Moments, ErrorKind> {
        let [reading, slope, gain] = self.evidence[0];
        let slope = if gain > 0.0 { slope / gain } else { 0.0 };
        self.parameters.clear();
        self.parameters
            .extend(core.parameters.iter().map(|parameter| match parameter {
                Parameter::Row(formula) => formula.value(row),
                Parameter::Reading if gain > 0.0 => slope * prior.origin - reading / gain,
                Parameter::Reading => 0.0,
                Parameter::Slope => slope,
                Parameter::Precision => gain * gain,
            }));
        if !(self.parameters.iter().chain([&prior.mean, &prior.variance]))
            .all(|value| value.is_finite())
        {
            let quantity = "an argument, or one over a scale,";
            return Err(ErrorKind::NotFinite { quantity });
        }
        let mut moments = request(&Query {
            parameters: &self.parameters,
            mean: prior.mean - core.centre,
            variance: prior.variance,
            floors: [0, 1].map(|at| {
                prior
                    .columns
                    .get(at)
                    .map_or(0.0, |&column| self.floor(column))
            }),
        })?;
        let origin = if prior.columns[0] == DELTA {
            prior.origin
        } else {
            0.0
        };
        moments.means[0] += core.levels[0] - origin;
        moments.means[1] += core.levels[1];
        Ok(moments)
    }

    fn start(&mut self, plan: &Plan, previous: Option<&Estimate>) -> Result<()> {
        let states = plan.gains.len();
        let sensors: usize = plan.sensors.iter().map(|block| block.targets.len()).sum();
        let width = LOADINGS + 2 * states + sensors;
        (self.states, self.width, self.evidence, self.log_likelihood) =
            (states, width, Default::default(), 0.0);
        self.table.clear();
        self.table.resize((2 * states + sensors) * width, 0.0);
        self.known.resize(width, 0.0);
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
        let rows = &mut self.table[first * self.width..][..self.states * self.width];
        let known = &mut self.known;
        known.fill(0.0);
        combine(known, direction, rows, row);
        let mean = known[CONSTANT];
        (known[CONSTANT], known[DELTA]) = (0.0, -1.0);
        (mean, condition(known, rows).powi(2))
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
        // Sensors are stored from the last to the first, so that each leaves the table at its end.
        let (states, sensors) = self.table.split_at_mut(new_states.end);
        let (mut sensors, mut done) = (sensors.rchunks_exact_mut(width), 0);
        for block in &plan.sensors {
            let (factor, column) = (
                self.factoriser.of_block(layout, block, row)?,
                LOADINGS + 2 * self.states + done,
            );
            for (at, own) in (0..block.targets.len()).zip(&mut sensors) {
                fill(
                    own,
                    block,
                    at,
                    &states[new_states.clone()],
                    factor,
                    column,
                    row,
                );
                done += 1;
            }
        }
        let readings = (plan.sensors.iter())
            .flat_map(|block| (0..block.targets.len()).map(move |place| (block, place)));
        for (at, (block, place)) in readings.enumerate() {
            let entry = block.entry;
            let end = self.table.len() - at * width;
            let (rest, own) =
                self.table[new_states.start..end].split_at_mut(end - width - new_states.start);
            let head = [own[CONSTANT], own[DELTA], own[ETA]];
            let variance = condition(own, rest).powi(2);
            if !(variance.is_finite() && head.iter().all(|value| value.is_finite())) {
                return Err(layout.error_in(
                    entry,
                    ErrorKind::NotFinite {
                        quantity: "the predicted observation",
                    },
                ));
            }
            if variance == 0.0 && head[DELTA] == 0.0 && head[ETA] == 0.0 {
                let terms = block.slopes[place].iter().zip(self.new_states());
                let sizes = terms.map(|(slope, state)| (slope.value(row) * state[CONSTANT]).abs());
                let level = block.offsets[place].value(row).abs() + sizes.sum::<f64>();
                kalman_core::exact::judge(head[CONSTANT], 0.0, 0.0, level)
                    .map_err(|error| layout.error_in(entry, error.into()))?;
                continue;
            }
            if variance == 0.0 {
                return Err(layout.error_in(
                    entry,
                    ErrorKind::Unsupported {
                        requirement: "Gaussian noise between the belief and a linear observation",
                    },
                ));
            }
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
            .map(|own| covariance_of(own, own) / own[column].powi(2))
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
                let mut total = covariance_of(first, second);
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
