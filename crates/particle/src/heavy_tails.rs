//! Which moments exist, which no finite sample can show.
//!
//! Each draw with power-law tails sends out rays: a state far along its tail, another much farther, and
//! the power by which the mass falls between the two. Transitions carry the rays along, and
//! likelihoods steepen their fall until they no longer matter.

use sde_sim::{Plan, Sampler};
use state_space::{
    Evaluator, Form, Generator, Likelihood, Model, Row, Stage, StateFunction, States, Tails,
};

use crate::Cloud;

/// How many scales out the two states of a ray start.
const REACHES: [f64; 2] = [1e20, 1e30];
/// A tail that falls by a higher power than this is forgotten.
const LIGHT: f64 = 8.0;
const MAX_RAYS: usize = 64;
/// Rounding must not lift a tail index of exactly 1 or 2 over the line.
const MARGIN: f64 = 1e-6;

#[derive(Clone, Debug, Default)]
pub(crate) struct Rays {
    /// The nearer state and then the farther one, for each ray.
    points: Vec<f64>,
    powers: Vec<f64>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct RayTracer {
    evaluator: Evaluator,
    likelihood: Likelihood,
    sampler: Sampler,
    centre: Vec<f64>,
    source: Vec<f64>,
    pair: Vec<f64>,
}

fn is_heavy(form: Form) -> bool {
    matches!(form, Form::Draw(law) if law.tails() == Tails::Power)
}

/// The power of the ray's length by which a coordinate grows along it, or 0 if it stays behind.
fn growth(near: f64, far: f64, centre: f64) -> f64 {
    let power = ((far - centre) / (near - centre)).abs().ln() / (REACHES[1] / REACHES[0]).ln();
    match power {
        _ if far.is_infinite() => f64::INFINITY,
        0.4..f64::INFINITY => power,
        _ => 0.0,
    }
}

impl Rays {
    pub(crate) fn clear(&mut self) {
        self.points.clear();
        self.powers.clear();
    }

    /// The lowest order at which a state's moments fail to exist.
    pub(crate) fn tail_index(&self, state: usize, centre: &[f64]) -> f64 {
        let n = centre.len().max(1);
        let rays = self.points.chunks_exact(2 * n).zip(&self.powers);
        let indices =
            rays.map(|(pair, power)| power / growth(pair[state], pair[n + state], centre[state]));
        indices.fold(f64::INFINITY, f64::min) - MARGIN
    }

    /// Whether a function of `n` states grows along some ray as fast as the mass falls, so that it has
    /// no expectation.
    pub(crate) fn are_outgrown_by(&self, n: usize, function: &mut StateFunction<'_>) -> bool {
        let mut rays = self.points.chunks_exact(2 * n).zip(&self.powers);
        rays.any(|(pair, power)| {
            let [near, far] = [&pair[..n], &pair[n..]].map(|point| {
                let mut value = [0.0];
                function(States::single(point), &mut value);
                value[0]
            });
            power / growth(near, far, 0.0) - MARGIN <= 1.0
        })
    }
}

impl RayTracer {
    /// A typical particle of the last cloud traced, from which rays are measured.
    pub(crate) fn centre(&self) -> &[f64] {
        &self.centre
    }

    /// Adds to `after` the rays of `cloud`, which `plan` drew from `sources`, given those of the row before.
    pub(crate) fn trace(
        &mut self,
        (model, plan, stage, row): (&dyn Model, &Plan, Stage, &Row<'_>),
        (sources, cloud): (&[f64], &Cloud),
        before: &Rays,
        after: &mut Rays,
        rng: &mut Generator,
    ) {
        let (layout, n) = (model.layout(), cloud.dimension());

        self.centre.resize(n, 0.0);
        if before.powers.is_empty()
            && !layout
                .entries(stage)
                .iter()
                .any(|entry| is_heavy(entry.form()))
        {
            return;
        }
        let (typical, count) = (cloud.typical(), cloud.weights.len());
        for (out, states) in [
            (&mut self.centre, &cloud.states[..]),
            (&mut self.source, sources),
        ] {
            out.clear();
            out.extend(states.iter().skip(typical).step_by(count).take(n));
        }
        self.pair.resize(2 * n, 0.0);
        self.evaluator.prepare(model, stage, row);
        self.evaluator.prepare(model, Stage::Observation, row);
        for (id, entry) in layout
            .entries_with_ids(stage)
            .filter(|(_, entry)| is_heavy(entry.form()))
        {
            let Form::Draw(law) = entry.form() else {
                continue;
            };
            let arguments = self
                .evaluator
                .arguments(model, id, row, States::single(&self.source));
            let Ok(draw) = law.at(arguments, 0) else {
                continue;
            };
            let (power, (low, high)) = (draw.tail_index(), draw.support());
            for (side, _) in [(-draw.scale(), low), (draw.scale(), high)]
                .into_iter()
                .filter(|(_, end)| end.is_infinite())
            {
                for (point, reach) in self.pair.chunks_exact_mut(n).zip(REACHES) {
                    point.copy_from_slice(&self.centre);
                    point[entry.targets()[0]] += side * reach;
                }
                self.keep_if_heavy(model, row, power, after);
            }
        }
        // A nonlinear diffusion cannot be followed so far out.
        if stage == Stage::Initial || plan.law(model).is_none() {
            return;
        }
        for (pair, &power) in before.points.chunks_exact(2 * n).zip(&before.powers) {
            // Both states take the same noise, so that only their distance tells them apart.
            for (from, to) in pair.chunks_exact(n).zip(self.pair.chunks_exact_mut(n)) {
                self.sampler
                    .draw(plan, model, row, States::single(from), to, &mut rng.clone());
            }
            self.keep_if_heavy(model, row, power, after);
        }
    }

    fn keep_if_heavy(&mut self, model: &dyn Model, row: &Row<'_>, power: f64, rays: &mut Rays) {
        let (near, far) = self.pair.split_at(self.centre.len());
        let [at_near, at_far] = [near, far].map(|point| {
            let mut log_likelihood = [0.0];
            self.likelihood.add(
                model,
                &mut self.evaluator,
                row,
                States::single(point),
                &mut log_likelihood,
            );
            log_likelihood[0]
        });
        // A bounded likelihood stops falling and leaves the tail as heavy as it was, but may leave it
        // too little mass for any number to show.
        let fall = (at_near - at_far) / (REACHES[1] / REACHES[0]).ln();
        let power = if at_far > -700.0 {
            power + fall
        } else {
            f64::INFINITY
        };
        let reaches_out =
            (0..near.len()).any(|state| growth(near[state], far[state], self.centre[state]) > 0.0);
        if power <= LIGHT && reaches_out && rays.powers.len() < MAX_RAYS {
            rays.points.extend_from_slice(&self.pair);
            rays.powers.push(power);
        }
    }
}
