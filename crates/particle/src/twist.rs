//! Drawing a move's noise from a Laplace approximation, which has seen this row and later ones.
//!
//! With the approximation's likelihood ψ of the later rows folded into the weights, this is the twisted or
//! ψ-auxiliary particle filter. The likelihood stays unbiased whatever the approximation is, and the weights
//! are equal where it is exact.

use rand::RngExt;
use sde_sim::{Sampler, fill_normal};
use state_space::{Dependence, Generator, Model, Row, Stage, States};

use crate::laplace::{Quadratic, Segment};
use crate::sums::add_product;

/// One row of a twisted run.
#[derive(Clone, Copy)]
pub(crate) struct Twist<'a> {
    pub(crate) segment: &'a Segment,
    /// The log-likelihood of this row and the later ones, at the state before.
    pub(crate) before: &'a Quadratic,
    /// Whether this is the run's first row, so that the parents' weights do not hold `before` yet.
    pub(crate) is_first: bool,
    /// The share of draws left to the model's own law. No weight passes the bootstrap filter's by more than
    /// its inverse, so a Gaussian's thin tails do little harm.
    pub(crate) untwisted: f64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Twister {
    sampler: Sampler,
    from: Vec<f64>,
    gaps: Vec<f64>,
    plain: Vec<f64>,
    normals: Vec<f64>,
    /// The logarithm of the twisted density over the model's.
    log_ratios: Vec<f64>,
    untwisted: Vec<usize>,
}

impl Twister {
    /// Moves `states`, and corrects their weights for the twisting.
    pub(crate) fn draw(
        &mut self,
        (model, row): (&dyn Model, &Row<'_>),
        (segment, untwisted): (&Segment, f64),
        states: &mut [f64],
        log_weights: &mut [f64],
        rng: &mut Generator,
    ) {
        let len = log_weights.len();
        self.untwisted.clear();
        (self.untwisted).extend((0..len).filter(|_| rng.random::<f64>() < untwisted));
        self.log_ratios.clear();
        self.log_ratios.resize(len, 0.0);
        // Where the model is one curved step, the feedback takes each state's own prediction, not the tangent's.
        let is_curved = segment.plan.law(model).is_some_and(|(model, stage)| {
            let mut entries = model.layout().entries(stage).iter();
            stage == Stage::Transition
                && entries.any(|it| it.dependence().contains(&Dependence::General))
        });
        let repeated = |value: f64| std::iter::repeat_n(value, len);
        for (number, step) in segment.steps.iter().enumerate() {
            let (place, k) = ((&segment.plan, number), step.normals.len());
            self.from.clear();
            self.from.extend_from_slice(states);
            let from = States::new(&self.from, len);
            self.normals.clear();
            self.normals
                .extend(step.normals.iter().copied().flat_map(repeated));
            self.gaps.clone_from(&self.from);
            if is_curved {
                (self.sampler).transform(
                    place,
                    (model, row),
                    (from, &self.normals),
                    &mut self.gaps,
                    None,
                );
            }
            let (centre, gain) = match is_curved {
                true => (&step.to, step.gain.clone()),
                false => (&step.from, &step.gain * &step.by_state),
            };
            for (gaps, centre) in self.gaps.chunks_exact_mut(len).zip(centre) {
                gaps.iter_mut().for_each(|gap| *gap -= centre);
            }
            for (normals, shift) in self.normals.chunks_exact_mut(len).zip(&step.shift) {
                normals.iter_mut().for_each(|normal| *normal += shift);
            }
            add_product(&mut self.normals, -1.0, &gain, &self.gaps, len);
            self.plain.resize(k * len, 0.0);
            fill_normal(&mut self.plain, rng);
            // An untwisted draw is the twisted one whose own normals are Uᵀ (z − mean).
            for &index in &self.untwisted {
                for j in 0..k {
                    let term = |i: usize| {
                        step.precision_root[(i, j)]
                            * (self.plain[i * len + index] - self.normals[i * len + index])
                    };
                    self.plain[j * len + index] = (j..k).map(term).sum();
                }
            }
            add_product(&mut self.normals, 1.0, &step.root, &self.plain, len);
            let narrowing = step.log_narrowing();
            self.log_ratios
                .iter_mut()
                .for_each(|ratio| *ratio += narrowing);
            for (normals, plain) in self
                .normals
                .chunks_exact(len)
                .zip(self.plain.chunks_exact(len))
            {
                for ((ratio, z), own) in self.log_ratios.iter_mut().zip(normals).zip(plain) {
                    *ratio += 0.5 * (z * z - own * own);
                }
            }
            (self.sampler).transform(
                place,
                (model, row),
                (from, &self.normals),
                states,
                Some(&mut *rng),
            );
        }
        crate::sums::subtract_log_mixture(log_weights, &mut self.log_ratios, untwisted);
    }
}
