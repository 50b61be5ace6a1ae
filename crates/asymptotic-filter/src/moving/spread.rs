//! A check of order 1, whose series has no term for the variance that a curved transition gives.

use kalman_core::dense::dot;
use state_space::{Dependence, Differentiable, Evaluator, Row, Stage, States};

use super::expansion::Expansion;
use super::sources::is_skewed;
use crate::LARGEST_CORRECTION;

/// Compares the linearised variance with the one that divided differences give.
#[derive(Clone, Default)]
pub(super) struct SpreadCheck {
    /// The centre, then the points √3 sds up and down each column of the factor.
    points: Vec<f64>,
}

impl SpreadCheck {
    /// Whether the two agree for the step from `last` to `next`, whose noise has the square root `noise`.
    /// The `evaluator` is prepared for that transition.
    pub(crate) fn holds(
        &mut self,
        model: &dyn Differentiable,
        evaluator: &mut Evaluator,
        row: &Row<'_>,
        [last, next]: [&Expansion; 2],
        noise: &[f64],
    ) -> bool {
        let n = last.centre.len();
        self.points.clear();
        for (&centre, factor) in last.centre.iter().zip(last.factor.chunks_exact(n)) {
            let steps = factor.iter().map(|element| 3_f64.sqrt() * element);
            self.points.push(centre);
            self.points
                .extend(steps.flat_map(|step| [centre + step, centre - step]));
        }
        for (id, entry) in model.layout().entries_with_ids(Stage::Transition) {
            let means = &entry.dependence()[..entry.targets().len()];
            if is_skewed(entry) || !means.contains(&Dependence::General) {
                continue;
            }
            let states = States::new(&self.points, 2 * n + 1);
            let arguments = evaluator.arguments(model, id, row, states);
            for (place, &state) in entry.targets().iter().enumerate() {
                let (values, noise) = (arguments.get(place), &noise[state * n..][..n]);
                let mut variance = dot(noise, noise);
                for j in 0..n {
                    let [up, down] = [1, 2].map(|at| values.at(at + 2 * j) - values.at(0));
                    variance += (up - down).powi(2) / 12.0 + (up + down).powi(2) / 18.0;
                }
                // Where the formula is undefined at a point, the comparison is false.
                let linear = next.variance(state);
                if (variance - linear).abs() > LARGEST_CORRECTION * linear {
                    return false;
                }
            }
        }
        true
    }
}
