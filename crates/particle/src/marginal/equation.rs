//! An entry as linear equations in the Gaussian states, with coefficients of its own for each particle.

use kalman_core::dense::{add_scaled, dot};
use kalman_core::{Reading, sqrt};
use numerics::normal::LN_SQRT_2PI;
use rand::RngExt;
use rand_distr::Gamma;
use state_space::{
    Arguments, EntryId, Evaluator, Generator, Law, Model, Row, States, Values, factor_semidefinite,
};

use super::partition::Noise;

/// 2²⁰⁰: so far out that no intercept blurs a slope, and exact to divide by.
const FAR: f64 = f64::from_bits((1023 + 200) << 52);

/// A diffuse start is normal with this sd, 2¹⁰⁰: the factors keep their digits beside it, and the limit is reached
/// to rounding. An sd above the second number, 2⁷⁰, still has some of it.
pub(super) const VAGUE: f64 = f64::from_bits((1023 + 100) << 52);
pub(crate) const STILL_VAGUE: f64 = f64::from_bits((1023 + 70) << 52);

/// One particle's Gaussian, as a shift from the point at which the equations were read.
#[derive(Clone, Debug, Default)]
pub(super) struct Component {
    pub(super) shift: Vec<f64>,
    pub(super) factor: Vec<f64>,
    pub(super) log_density: f64,
    /// The readings that it met with no help from noise.
    pub(super) point_masses: u32,
    pub(super) may_be_diffuse: bool,
    gain: Vec<f64>,
}

impl Component {
    pub(super) fn begin(&mut self, n: usize) {
        for (values, len) in [
            (&mut self.shift, n),
            (&mut self.factor, n * n),
            (&mut self.gain, n),
        ] {
            values.clear();
            values.resize(len, 0.0);
        }
        (self.log_density, self.point_masses) = (0.0, 0);
    }

    pub(super) fn observe(&mut self, reading: Reading<'_, f64>) {
        match sqrt::observe(&mut self.shift, &mut self.factor, reading, &mut self.gain) {
            Ok(innovation) if innovation.variance == 0.0 => self.point_masses += 1,
            Ok(innovation)
                if self.may_be_diffuse && innovation.variance > STILL_VAGUE * STILL_VAGUE =>
            {
                self.log_density += innovation.log_density() + VAGUE.ln();
            }
            Ok(innovation) => self.log_density += innovation.log_density(),
            Err(kalman_core::Error::ImpossibleObservation) => self.log_density += f64::NEG_INFINITY,
            Err(_) => self.log_density = f64::NAN,
        }
    }

    fn variance_of(&mut self, slope: &[f64]) -> f64 {
        kalman_core::dense::multiply_transposed(&self.factor, slope, &mut self.gain);
        dot(&self.gain, &self.gain)
    }
}

/// Where a Student's precision comes from.
pub(super) enum Precision<'a> {
    Known(f64),
    /// It is drawn in the light of the reading, and the density is corrected for that.
    Drawn(&'a mut Generator),
}

#[derive(Clone, Debug, Default)]
pub(super) struct Equation {
    /// `None` for an entry that is not Gaussian, and so reads no Gaussian state.
    pub(super) noise: Option<Noise>,
    pub(super) targets: Vec<usize>,
    pub(super) arguments: Arguments,
    first_mean: usize,
    /// The states that it reads, and for each of them and each target a column of slopes.
    along: Vec<usize>,
    slopes: Vec<f64>,
    len: usize,
    /// The targets that `root` is for, and whether it serves every particle.
    present: Vec<usize>,
    is_factored: bool,
    covariance: Vec<f64>,
    root: Vec<f64>,
    pivots: Vec<usize>,
    /// For each reading, its slopes and then its surprise.
    rows: Vec<f64>,
    /// The last degrees of freedom, and the peak of that standard Student's log-density.
    peak: (f64, f64),
}

impl Equation {
    /// Reads a prepared entry at `points`, with its slopes along `states`. The points are left as they were.
    pub(super) fn read(
        &mut self,
        (model, row, id): (&dyn Model, &Row<'_>, EntryId),
        evaluator: &mut Evaluator,
        points: &mut [f64],
        states: &[usize],
    ) {
        let (entry, len) = (
            model.layout().entry(id),
            points.len() / model.layout().states().len(),
        );
        (self.noise, self.len, self.is_factored) = (Noise::of(entry), len, false);
        entry.targets().clone_into(&mut self.targets);
        self.arguments
            .clone_from(evaluator.arguments(model, id, row, States::new(points, len)));
        self.along.clear();
        self.slopes.clear();
        let Some(means) = self.noise.map(|noise| noise.means(entry)) else {
            return;
        };
        self.first_mean = means.start;
        for &state in states
            .iter()
            .filter(|&&state| means.clone().any(|at| entry.reads(at, state)))
        {
            self.along.push(state);
            self.rows.clear();
            self.rows.extend_from_slice(&points[state * len..][..len]);
            points[state * len..][..len].fill(FAR);
            let far = evaluator.arguments(model, id, row, States::new(points, len));
            for (far, near) in means
                .clone()
                .map(|at| (far.get(at), self.arguments.get(at)))
            {
                (self.slopes).extend((0..len).map(|index| (far.at(index) - near.at(index)) / FAR));
            }
            points[state * len..][..len].copy_from_slice(&self.rows);
        }
    }

    pub(super) fn mean(&self, place: usize, index: usize) -> f64 {
        self.arguments.get(self.first_mean + place).at(index)
    }

    /// Writes a target's slopes along the states that it reads.
    pub(super) fn write_slopes(&self, place: usize, index: usize, out: &mut [f64]) {
        for (number, &state) in self.along.iter().enumerate() {
            out[state] = self.slopes[(number * self.targets.len() + place) * self.len + index];
        }
    }

    /// The sd or the scale of a single target. A negative one is NaN.
    pub(super) fn scale(&self, index: usize) -> f64 {
        match self.noise {
            Some(Noise::None) => 0.0,
            _ => Some(self.arguments.get(self.first_mean + 1).at(index))
                .filter(|it| *it >= 0.0)
                .unwrap_or(f64::NAN),
        }
    }

    fn freedom(&self, index: usize) -> f64 {
        if self.first_mean == 0 {
            1.0
        } else {
            self.arguments.get(0).at(index).min(1e12)
        }
    }

    /// A draw of the factor by which a Student's precision differs from its scale's, and otherwise 1.
    pub(super) fn draw_precision(&self, index: usize, rng: &mut Generator) -> f64 {
        match self.noise {
            Some(Noise::Student { .. }) => {
                gamma(0.5 * self.freedom(index), 0.5 * self.freedom(index), rng)
            }
            _ => 1.0,
        }
    }

    /// A square factor of the covariance of the targets that `is_present`, which is NaN if there is none.
    pub(super) fn root(&mut self, index: usize, is_present: impl Fn(usize) -> bool) -> &[f64] {
        if !self.is_factored {
            let (size, arguments) = (self.targets.len(), &self.arguments);
            self.is_factored =
                (size..arguments.count()).all(|at| matches!(arguments.get(at), Values::Uniform(_)));
            self.present.clear();
            self.present
                .extend((0..size).filter(|&place| is_present(self.targets[place])));
            self.covariance.clear();
            for &i in &self.present {
                (self.covariance).extend(
                    self.present
                        .iter()
                        .map(|j| arguments.get(size + i * size + j).at(index)),
                );
            }
            self.root.resize(self.covariance.len(), 0.0);
            self.pivots.resize(self.present.len(), 0);
            if factor_semidefinite(&self.covariance, &mut self.root, &mut self.pivots).is_none() {
                self.root.fill(f64::NAN);
                self.pivots
                    .iter_mut()
                    .enumerate()
                    .for_each(|(place, pivot)| *pivot = place);
            }
        }
        &self.root
    }

    /// Conditions a particle's Gaussian on the values of the targets, of which at least one is given.
    pub(super) fn condition(
        &mut self,
        index: usize,
        value_of: impl Fn(usize) -> Option<f64>,
        precision: Precision<'_>,
        component: &mut Component,
    ) {
        let width = component.shift.len() + 1;
        let mut rows = std::mem::take(&mut self.rows);
        rows.clear();
        if self.noise == Some(Noise::Covariance) {
            self.root(index, |target| value_of(target).is_some());
            let count = self.present.len();
            rows.resize(count * width, 0.0);
            // Each reading, less what the earlier ones' noise explains of its own, is independent of them.
            for (j, &pivot) in self.pivots.iter().enumerate() {
                let (place, (earlier, later)) = (self.present[pivot], rows.split_at_mut(j * width));
                let (row, value) = (
                    &mut later[..width],
                    value_of(self.targets[place]).unwrap_or(f64::NAN),
                );
                self.write_slopes(place, index, row);
                row[width - 1] = value - self.mean(place, index);
                for (l, known) in earlier.chunks_exact(width).enumerate() {
                    let part = self.root[pivot * count + l];
                    if part != 0.0 {
                        add_scaled(row, -part / self.root[self.pivots[l] * count + l], known);
                    }
                }
                let variance = self.root[pivot * count + j].powi(2);
                component
                    .observe(Reading::new(row, row[width - 1], variance).with_size(value.abs()));
            }
        } else if let Some(value) = value_of(self.targets[0]) {
            rows.resize(width - 1, 0.0);
            self.write_slopes(0, index, &mut rows);
            let (surprise, mut variance) = (value - self.mean(0, index), self.scale(index).powi(2));
            variance /= match precision {
                Precision::Known(precision) => precision,
                Precision::Drawn(rng)
                    if matches!(self.noise, Some(Noise::Student { .. })) && variance > 0.0 =>
                {
                    let square = (surprise - dot(&rows, &component.shift)).powi(2) / variance;
                    let doubt = component.variance_of(&rows) / variance;
                    let (precision, log_ratio) =
                        self.propose_precision(index, (square, doubt), rng);
                    component.log_density -= log_ratio;
                    precision
                }
                Precision::Drawn(_) => 1.0,
            };
            component.observe(Reading::new(&rows, surprise, variance).with_size(value.abs()));
        }
        self.rows = rows;
    }

    /// Draws a Student's precision from its prior, or from its posterior if the state were known, and returns
    /// it with the logarithm of that mixture's density over the prior's. `square` is the squared surprise and
    /// `doubt` the prediction's variance, both in squared scales.
    fn propose_precision(
        &mut self,
        index: usize,
        (square, doubt): (f64, f64),
        rng: &mut Generator,
    ) -> (f64, f64) {
        let freedom = self.freedom(index);
        if self.peak.0 != freedom {
            self.peak = (
                freedom,
                Law::StudentT.log_density(0.0, &[freedom, 0.0, 1.0]),
            );
        }
        // Any shares are right. These favour the posterior where the state is well known or the reading is far out.
        let share = if doubt < 1.0 {
            0.9
        } else if square > 6.0 * doubt {
            0.6
        } else {
            0.05
        };
        let precision = match rng.random::<f64>() < share {
            true => gamma(0.5 * (freedom + 1.0), 0.5 * (freedom + square), rng),
            false => gamma(0.5 * freedom, 0.5 * freedom, rng),
        };
        let student = self.peak.1 - 0.5 * (freedom + 1.0) * (square / freedom).ln_1p();
        let ratio = precision.sqrt() * (-0.5 * square * precision - LN_SQRT_2PI - student).exp();
        (precision, (1.0 - share + share * ratio).ln())
    }
}

/// A gamma draw, kept from underflowing so that a variance divided by it stays finite.
fn gamma(shape: f64, rate: f64, rng: &mut Generator) -> f64 {
    Gamma::new(shape, rate.recip()).map_or(f64::NAN, |law| rng.sample(law).max(1e-100))
}
