//! The linear-Gaussian laws of the state, read from a model.

use std::sync::Arc;

use kalman_core::dense::{is_finite, square};
use numerics::DormandPrince;
use state_space::{
    Dependence, Entry, EntryId, ErrorKind, Evaluator, Form, Law, Layout, LinearStep, Model, Result,
    Row, Stage, States,
};

use crate::matrix::{Cholesky, Sparse, product, transposed};

/// The relative error allowed in a step of the equations of a diffusion that changes with time.
const ODE_TOLERANCE: f64 = 1e-10;
/// Those equations stop this often between rows, so that they cannot stride over a slow wave.
const ODE_PIECES: usize = 8;

/// The law x = mean + rootᵀ u + flatᵀ δ, with u standard normal and δ flat.
#[derive(Clone, Debug)]
pub(crate) struct Prior {
    pub mean: Vec<f64>,
    pub root: Vec<f64>,
    pub flat: Vec<f64>,
}

/// The step x′ = F x + c + Gᵀ w with w standard normal, but for its offset c.
#[derive(Debug)]
pub(crate) struct Step {
    pub matrix: Sparse,
    pub transpose: Sparse,
    /// G, with a row for each noise.
    pub noise: Vec<f64>,
}

/// The slopes, offsets and noise covariance of a stage, or of a diffusion's rates.
#[derive(Clone, Debug, Default, PartialEq)]
struct Affine {
    matrix: Vec<f64>,
    offset: Vec<f64>,
    covariance: Vec<f64>,
}

/// Reads the steps of a model, and shares those that repeat.
#[derive(Clone, Debug, Default)]
pub(crate) struct Dynamics {
    evaluator: Evaluator,
    coefficients: Vec<f64>,
    last: Option<(f64, Affine, Arc<Step>)>,
}

/// Whether an entry is normal, with an affine mean and a spread that the state does not move.
pub(crate) fn is_linear_gaussian(entry: &Entry) -> bool {
    let is_normal = match entry.form() {
        Form::Draw(law) => law == Law::Normal,
        Form::Exact | Form::JointNormal | Form::Diffusion { .. } => true,
        Form::Diffuse => return true,
        _ => false,
    };
    is_normal && {
        let (means, spreads) = entry.dependence().split_at(entry.targets().len());
        means.iter().all(|&mean| mean <= Dependence::Affine)
            && spreads.iter().all(|&spread| spread == Dependence::Constant)
    }
}

/// The means and covariance of a prepared linear-Gaussian entry. `means` receives, for each target,
/// its value at the origin and then its slopes. For a diffusion they are rates.
pub(crate) fn read_entry(
    model: &dyn Model,
    evaluator: &mut Evaluator,
    (id, row): (EntryId, &Row<'_>),
    means: &mut Vec<f64>,
) -> Result<Vec<f64>> {
    let layout = model.layout();
    let (entry, n) = (layout.entry(id), layout.states().len());
    let (size, origin) = (entry.targets().len(), vec![0.0; n]);
    evaluator.check_arguments(model, id, row, &origin)?;
    let arguments = evaluator.arguments(model, id, row, States::single(&origin));
    let spreads: Vec<f64> = (size..arguments.count())
        .map(|argument| arguments.get(argument).at(0))
        .collect();
    evaluator.affine_coefficients(model, id, row, means);
    means.truncate(size * (n + 1));
    let mut covariance = vec![0.0; size * size];
    match entry.form() {
        Form::JointNormal => covariance = spreads,
        _ => square(&spreads, size, &mut covariance),
    }
    if is_finite(means) && is_finite(&covariance) {
        return Ok(covariance);
    }
    let quantity = "a slope or a variance";
    Err(layout.error_in(id, ErrorKind::NotFinite { quantity }))
}

impl Dynamics {
    pub(crate) fn check(layout: &Layout) -> Result<()> {
        let mut entries = [Stage::Transition, Stage::Initial]
            .into_iter()
            .flat_map(|stage| layout.entries_with_ids(stage));
        let requirement =
            "states that start normal, and move linearly with normal noise of a known size";
        match entries.find(|(_, entry)| !is_linear_gaussian(entry)) {
            Some((id, _)) => Err(layout.error_in(id, ErrorKind::Unsupported { requirement })),
            None => Ok(()),
        }
    }

    /// The law of the state at the first row.
    pub(crate) fn start(&mut self, model: &dyn Model, row: &Row<'_>) -> Result<Prior> {
        let start = self.read(model, Stage::Initial, row)?;
        let n = start.offset.len();
        let entries = model.layout().entries(Stage::Initial).iter();
        let diffuse = entries.filter(|entry| entry.form() == Form::Diffuse);
        let axis = |&state: &usize| (0..n).map(move |i| f64::from(i == state));
        Ok(Prior {
            root: Cholesky::of_covariance(&start.covariance, n)?.root(),
            flat: diffuse.flat_map(Entry::targets).flat_map(axis).collect(),
            mean: start.offset,
        })
    }

    /// The step from the row before to `row`, and its offset.
    pub(crate) fn step(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
    ) -> Result<(Arc<Step>, Vec<f64>)> {
        let layout = model.layout();
        let varies = |entry: &Entry| entry.varies_by_row().contains(&true);
        if let Some((dt, affine, step)) = &self.last
            && !layout.entries(Stage::Transition).iter().any(varies)
            && (*dt == row.dt() || !layout.is_diffusion())
        {
            return Ok((step.clone(), affine.offset.clone()));
        }
        let affine = match layout.is_diffusion() {
            true => self.integrate(model, row)?,
            false => self.read(model, Stage::Transition, row)?,
        };
        let n = affine.offset.len();
        let step = match self.last.take() {
            Some((_, last, step))
                if last.matrix == affine.matrix && last.covariance == affine.covariance =>
            {
                step
            }
            _ => Arc::new(Step {
                matrix: Sparse::new(n, |i, j| affine.matrix[i * n + j]),
                transpose: Sparse::new(n, |i, j| affine.matrix[j * n + i]),
                noise: Cholesky::of_covariance(&affine.covariance, n)?.root(),
            }),
        };
        let offset = affine.offset.clone();
        self.last = Some((row.dt(), affine, step.clone()));
        Ok((step, offset))
    }

    fn read(&mut self, model: &dyn Model, stage: Stage, row: &Row<'_>) -> Result<Affine> {
        let n = model.layout().states().len();
        let mut affine = Affine {
            matrix: vec![0.0; n * n],
            offset: vec![0.0; n],
            covariance: vec![0.0; n * n],
        };
        self.evaluator.prepare(model, stage, row);
        for (id, entry) in model.layout().entries_with_ids(stage) {
            if entry.form() == Form::Diffuse {
                continue;
            }
            let (targets, means) = (entry.targets(), &mut self.coefficients);
            let covariance = read_entry(model, &mut self.evaluator, (id, row), means)?;
            let rows = means.chunks(n + 1).zip(covariance.chunks(targets.len()));
            for (&i, (mean, covariances)) in targets.iter().zip(rows) {
                affine.offset[i] = mean[0];
                affine.matrix[i * n..][..n].copy_from_slice(&mean[1..]);
                for (&j, &covariance) in targets.iter().zip(covariances) {
                    affine.covariance[i * n + j] = covariance;
                }
            }
        }
        Ok(affine)
    }

    /// The step that a linear diffusion takes between the rows.
    fn integrate(&mut self, model: &dyn Model, row: &Row<'_>) -> Result<Affine> {
        if !self.evaluator.is_steady(model, row) {
            return self.solve_moment_equations(model, row);
        }
        let rates = self.read(model, Stage::Transition, row)?;
        let n = rates.offset.len();
        let noise = Cholesky::of_covariance(&rates.covariance, n)?;
        let loadings = transposed(&noise.root(), noise.rank());
        let step = LinearStep::exact(&rates.matrix, &rates.offset, &loadings, row.dt())?;
        Ok(Affine {
            matrix: step.transition().to_vec(),
            offset: step.offset().to_vec(),
            covariance: step.covariance().to_vec(),
        })
    }

    /// Solves F′ = A F, c′ = A c + b and Q′ = A Q + Q Aᵀ + G Gᵀ, for coefficients that change with time.
    fn solve_moment_equations(&mut self, model: &dyn Model, row: &Row<'_>) -> Result<Affine> {
        let (n, dt) = (model.layout().states().len(), row.dt());
        let mut stops = Vec::new();
        model.turning_times(row, &mut stops);
        stops.extend((1..=ODE_PIECES).map(|piece| dt * piece as f64 / ODE_PIECES as f64));
        stops.sort_unstable_by(f64::total_cmp);
        let mut values = vec![0.0; 2 * n * n + n];
        (0..n).for_each(|i| values[i * (n + 1)] = 1.0);
        let (mut solver, mut reached, mut failure) = (DormandPrince::default(), 0.0, None);
        for stop in stops {
            let span = stop - reached;
            let rate = |time: f64, values: &[f64], out: &mut [f64]| {
                // Just inside the piece, since a coefficient may jump at its ends.
                let time = reached + time.clamp(1e-9 * span, (1.0 - 1e-9) * span);
                let now = row.with_time(row.time() - dt + time, dt);
                match self.read(model, Stage::Transition, &now) {
                    Ok(rates) => rates.moment_rates(values, out),
                    Err(error) => {
                        failure = Some(error);
                        out.fill(f64::NAN);
                    }
                }
            };
            let allowed = |values: &[f64], out: &mut [f64]| {
                let sd = |i: usize| values[n * n + i * (n + 1)].abs().sqrt();
                for (at, (out, value)) in out.iter_mut().zip(values).enumerate() {
                    let scale = match at / (n * n) {
                        0 => 1e-3,
                        1 => sd(at / n - n) * sd(at % n),
                        _ => sd(at % n),
                    };
                    *out = ODE_TOLERANCE * (value.abs() + scale) + f64::MIN_POSITIVE;
                }
            };
            if solver.solve(&mut values, span, rate, allowed).is_err() {
                let procedure = "the integration of the diffusion between the rows";
                return Err(failure.unwrap_or(ErrorKind::NoConvergence { procedure }.into()));
            }
            reached = stop;
        }
        Ok(Affine {
            offset: values.split_off(2 * n * n),
            covariance: values.split_off(n * n),
            matrix: values,
        })
    }
}

impl Affine {
    /// The rates of change of F, Q and c, listed in that order, under these rates of a diffusion.
    fn moment_rates(&self, values: &[f64], out: &mut [f64]) {
        let n = self.offset.len();
        let size = n * n;
        out[..size].copy_from_slice(&product(&self.matrix, &values[..size], n, n));
        let spread = product(&self.matrix, &values[size..2 * size], n, n);
        for (at, out) in out[size..2 * size].iter_mut().enumerate() {
            *out = spread[at] + spread[at % n * n + at / n] + self.covariance[at];
        }
        let drift = product(&self.matrix, &values[2 * size..], n, 1);
        for (out, (drift, offset)) in out[2 * size..]
            .iter_mut()
            .zip(drift.iter().zip(&self.offset))
        {
            *out = drift + offset;
        }
    }
}
