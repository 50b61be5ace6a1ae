//! A move as a smooth function of standard normal numbers.
//!
//! Whatever its laws, a planned move is a chain of steps x′ = F(x, z) with z standard normal. An optimiser can
//! then search for the likeliest z, and a particle filter can draw z from a better law.

use state_space::{
    Arguments, Distribution, Entry, Form, Generator, Law, Model, Row, Stage, States, Support,
};

use crate::plan::Route;
use crate::sampler::copy;
use crate::{Plan, Sampler};

/// A variance left below this share of the whole is the rounding of a singular covariance.
const ROUNDING: f64 = 1e-13;
/// One more negative than this share is an error in the model.
const SLACK: f64 = 1e-10;

/// How many normals an entry takes in a step, if it is a smooth function of some.
fn normals_of(entry: &Entry) -> Option<usize> {
    match entry.form() {
        Form::Exact => Some(0),
        Form::JointNormal => Some(entry.targets().len()),
        Form::Diffusion { noises } => Some(noises),
        Form::Draw(law) => (!law.has_atoms() && law.support() != Support::Circle).then_some(1),
        _ => None,
    }
}

impl Plan {
    /// The number of steps in the planned move: 1, unless a diffusion is crossed in several.
    pub fn step_count(&self) -> usize {
        match self.route {
            Route::Stepped(_) => self.mesh.len().max(1),
            _ => 1,
        }
    }

    /// How many normals [`Sampler::transform`] takes in each step. `None` if a law has atoms, so that
    /// its draw is not a smooth function of any.
    pub fn normal_count(&self, model: &dyn Model) -> Option<usize> {
        let (model, stage) = self.law(model).unwrap_or((model, Stage::Transition));
        model.layout().entries(stage).iter().map(normals_of).sum()
    }
}

impl Sampler {
    /// Fills `to` with the result of one step of the planned move, driven by `normals`. Both are stored by
    /// coordinate. With standard normal draws, the steps in turn give the law of [`draw`](Self::draw).
    ///
    /// A diffusion's step has finer randomness too, which comes from `rng`, or is at its mean without one.
    pub fn transform(
        &mut self,
        (plan, step): (&Plan, usize),
        (model, row): (&dyn Model, &Row<'_>),
        (from, normals): (States<'_>, &[f64]),
        to: &mut [f64],
        rng: Option<&mut Generator>,
    ) {
        let len = to.len() / model.layout().states().len();
        if let Some((model, stage)) = plan.law(model) {
            self.evaluator.prepare(model, stage, row);
            let mut first = 0;
            for (id, entry) in model.layout().entries_with_ids(stage) {
                let arguments = self.evaluator.arguments(model, id, row, from);
                let normals = (&normals[first * len..], len);
                transform_entry(entry, arguments, normals, to, &mut self.normals);
                first += normals_of(entry).unwrap_or(0);
            }
        } else if let Route::Stepped(scheme) = plan.route {
            self.begin_paths(plan, (model, row, scheme), from, to);
            if let Some((start, length)) = plan.mesh.step(step) {
                (self.increment).set(self.stepper.needs(), (normals, len), length, rng);
                self.stepper.advance(model, row, start, &self.increment, to);
            }
        }
    }
}

fn transform_entry(
    entry: &Entry,
    arguments: &Arguments,
    (normals, len): (&[f64], usize),
    to: &mut [f64],
    factor: &mut Vec<f64>,
) {
    let (targets, is_single) = (entry.targets(), arguments.batch_len() == 1);
    let place = |index: usize| if is_single { 0 } else { index };
    if let Form::Draw(law) = entry.form() {
        let pairs = to[targets[0] * len..][..len].iter_mut().zip(normals);
        for (index, (value, &normal)) in pairs.enumerate() {
            *value = match law {
                Law::Normal | Law::LogNormal => {
                    let [mean, sd] =
                        [0, 1].map(|argument| arguments.get(argument).at(place(index)));
                    let drawn = if sd < 0.0 {
                        f64::NAN
                    } else {
                        mean + sd * normal
                    };
                    if law == Law::Normal {
                        drawn
                    } else {
                        drawn.exp()
                    }
                }
                _ => (law.at(arguments, place(index))).map_or(f64::NAN, |law| invert(&law, normal)),
            };
        }
        return;
    }
    for (argument, &target) in targets.iter().enumerate() {
        copy(
            crate::sampler::broadcast(arguments, argument),
            &mut to[target * len..][..len],
        );
    }
    if entry.form() != Form::JointNormal {
        return;
    }
    let size = targets.len();
    let run = if crate::loadings::shares_covariance(size, arguments) {
        len
    } else {
        1
    };
    for start in (0..len).step_by(run.max(1)) {
        factor_in_order(
            size,
            |i, j| arguments.get(size + i * size + j).at(place(start)),
            factor,
        );
        for (&target, loadings) in targets.iter().zip(factor.chunks_exact(size)) {
            for (noise, &loading) in loadings.iter().enumerate().filter(|(_, it)| **it != 0.0) {
                let out = &mut to[target * len + start..][..run];
                kalman_core::dense::add_scaled(
                    out,
                    loading,
                    &normals[noise * len + start..][..run],
                );
            }
        }
    }
}

/// The value with the rank that `normal` has under the standard normal law.
fn invert(law: &Distribution, normal: f64) -> f64 {
    let tail = numerics::normal::cdf(-normal.abs());
    if normal > 0.0 {
        law.upper_quantile(tail)
    } else {
        law.quantile(tail)
    }
}

/// Cholesky's factor of a semidefinite matrix. Pivoting would make it jump as the matrix changes.
fn factor_in_order(size: usize, element: impl Fn(usize, usize) -> f64, factor: &mut Vec<f64>) {
    factor.clear();
    factor.resize(size * size, 0.0);
    for j in 0..size {
        let rest = |factor: &[f64], i: usize| {
            element(i, j)
                - kalman_core::dense::dot(&factor[i * size..][..j], &factor[j * size..][..j])
        };
        let (left, whole) = (rest(factor, j), element(j, j));
        if (-SLACK * whole..=ROUNDING * whole).contains(&left) {
            continue;
        }
        for i in j..size {
            factor[i * size + j] = rest(factor, i) / left.sqrt();
        }
    }
}
