//! Whether a belief reaches the origin of a distance or the jump of an angle, which no series can see.

use std::f64::consts::TAU;

use state_space::{Differentiable, Entry, Evaluator, Form, Layout, Row, Stage, States, Values};

use super::expansion::Expansion;

/// How far the belief is taken to reach, in sds.
const REACH: f64 = 4.0;
/// Across a jump, the second difference is as large as the first. Where all is smooth it is far less.
const ROUGHNESS: f64 = 0.8;

/// Watches the entries of one stage.
#[derive(Clone)]
pub(super) struct KinkWatch {
    stage: Stage,
    is_needed: bool,
    evaluator: Evaluator,
    /// The centre, then for each state the likeliest points at which it is [`REACH`] sds up and down.
    points: Vec<f64>,
}

impl KinkWatch {
    pub(crate) fn new(layout: &Layout, stage: Stage) -> Self {
        let n = layout.states().len();
        Self {
            stage,
            is_needed: layout.entries(stage).iter().any(Entry::has_kinks),
            evaluator: Evaluator::default(),
            points: vec![0.0; n * (2 * n + 1)],
        }
    }

    /// Whether the stage is not smooth at `row` within reach of the `belief` that it acts on.
    #[inline]
    pub(crate) fn is_reached(
        &mut self,
        model: &dyn Differentiable,
        row: &Row<'_>,
        belief: &Expansion,
    ) -> bool {
        self.is_needed && self.search(model, row, belief)
    }

    fn search(&mut self, model: &dyn Differentiable, row: &Row<'_>, belief: &Expansion) -> bool {
        let n = belief.centre.len();
        for (i, coordinate) in self.points.chunks_exact_mut(2 * n + 1).enumerate() {
            coordinate.fill(belief.centre[i]);
            for j in (0..n).filter(|&j| belief.variance(j) > 0.0) {
                let step = REACH * belief.covariance[i * n + j] / belief.variance(j).sqrt();
                coordinate[1 + 2 * j] += step;
                coordinate[2 + 2 * j] -= step;
            }
        }
        let states = States::new(&self.points, 2 * n + 1);
        self.evaluator.prepare(model, self.stage, row);
        let is_used = |entry: &Entry| {
            entry.has_kinks() && (self.stage != Stage::Observation || entry.is_observed(row))
        };
        let entries = model.layout().entries_with_ids(self.stage);
        entries.filter(|(_, e)| is_used(e)).any(|(id, entry)| {
            let switches = self.evaluator.switches(model, id, row, states);
            if !(0..switches.count()).any(|k| changes_sign(switches.get(k), n)) {
                return false;
            }
            // A switch also changes sign on the half of an axis where an angle does not jump.
            let is_angular = matches!(entry.form(), Form::Draw(law) if law.is_angular());
            let arguments = self.evaluator.arguments(model, id, row, states);
            (0..arguments.count()).any(|k| is_rough(arguments.get(k), n, is_angular && k == 0))
        })
    }
}

fn changes_sign(values: Values<'_>, states: usize) -> bool {
    (1..=2 * states).any(|at| (values.at(at) < 0.0) != (values.at(0) < 0.0))
}

fn is_rough(values: Values<'_>, states: usize, is_angle: bool) -> bool {
    let change = |at: usize| {
        let change = values.at(at) - values.at(0);
        change - f64::from(is_angle) * TAU * (change / TAU).round()
    };
    let (mut first, mut second) = (0.0_f64, 0.0_f64);
    for j in 0..states {
        let (up, down) = (change(1 + 2 * j), change(2 + 2 * j));
        first = first.max((up - down).abs());
        second = second.max((up + down).abs());
    }
    second > ROUGHNESS * first
}
