//! Drawing a move's Gaussian noise in the light of the observations.
//!
//! A move is x = m + L z. The linear Gaussian observations, with their own noises appended to z, are
//! linear equations in a standard normal vector, which is conditioned on them exactly. The other
//! observations then shift and narrow it along one direction.

mod laplace;
mod linear;

use laplace::Laplace;
use linear::Constraints;
use sde_sim::{Loadings, fill_normal};
use state_space::{Evaluator, Generator, Likelihood, Model, Row, Stage, States};

/// How much of the row a guide heeds, and what it is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Guidance {
    /// Draw, heeding only the linear Gaussian observations.
    Linear,
    /// Draw, heeding all of them.
    Full,
    /// Only weigh each state by how well it predicts the row.
    LookAhead,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Guide {
    evaluator: Evaluator,
    likelihood: Likelihood,
    constraints: Constraints,
    laplace: Laplace,
    means: Vec<f64>,
    noise: Vec<f64>,
    conditioned: Vec<f64>,
}

impl Guide {
    /// Adds noise to `states`, which hold the means, and adds to `log_weights` the likelihood of the
    /// observations that were conditioned on and the correction for the guidance.
    pub(crate) fn draw(
        &mut self,
        (model, row, guidance): (&dyn Model, &Row<'_>, Guidance),
        loadings: &Loadings,
        states: &mut [f64],
        log_weights: &mut [f64],
        rng: &mut Generator,
    ) {
        let len = log_weights.len();
        self.evaluator.prepare(model, Stage::Observation, row);
        self.constraints.read(
            model,
            &mut self.evaluator,
            row,
            States::new(states, len),
            loadings.noises(),
        );
        self.constraints.solve(loadings, log_weights);
        self.means.clear();
        self.means.extend_from_slice(states);
        self.noise.resize(self.constraints.width() * len, 0.0);
        if guidance != Guidance::LookAhead {
            fill_normal(&mut self.noise, rng);
        }
        let mut place = |noise: &[f64], states: &mut [f64]| {
            self.conditioned.clear();
            self.conditioned.extend_from_slice(noise);
            self.constraints.condition(&mut self.conditioned, len);
            states.copy_from_slice(&self.means);
            loadings.apply(&self.conditioned, states);
        };
        let rest = row.with_observations(self.constraints.remaining());
        if guidance != Guidance::Linear && rest.is_observed() {
            self.laplace
                .fit(self.constraints.width(), len, |noise, out| {
                    place(noise, states);
                    out.fill(0.0);
                    self.likelihood.add(
                        model,
                        &mut self.evaluator,
                        &rest,
                        States::new(states, len),
                        out,
                    );
                });
            if guidance == Guidance::LookAhead {
                return self.laplace.add_evidence(log_weights);
            }
            self.laplace.bend(&mut self.noise, log_weights, rng);
        }
        place(&self.noise, states);
    }

    /// The observations of the last draw whose likelihood is still to be added.
    pub(crate) fn remaining(&self) -> &[Option<f64>] {
        self.constraints.remaining()
    }

    /// For each state of the last draw, how many exact observations it met with no help from noise.
    pub(crate) fn point_masses(&self) -> &[u32] {
        self.constraints.point_masses()
    }
}
