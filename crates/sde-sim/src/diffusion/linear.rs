//! Recognising a linear diffusion, and standing its exact step in for it.

use std::sync::Arc;

use state_space::{
    Arguments, Context, Dependence, Entry, EntryId, Evaluator, Form, Layout, LinearStep, Model,
    Result, Row, Stage, States,
};

use super::field::row_at;
use super::first_beyond;

/// dx = (A x + b) dt + G dW, with matrices row by row.
#[derive(Clone, Debug, Default, PartialEq)]
struct Equation {
    slope: Vec<f64>,
    intercept: Vec<f64>,
    diffusion: Vec<f64>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct LinearRoute {
    evaluator: Evaluator,
    coefficients: Vec<f64>,
    equation: Equation,
    solved: Option<Arc<Solved>>,
}

impl LinearRoute {
    /// Solves the diffusion into `row`, and says whether it could.
    pub(crate) fn prepare(&mut self, model: &dyn Model, row: &Row<'_>) -> Result<bool> {
        let layout = model.layout();
        let is_solvable = first_beyond(layout, Dependence::Affine).is_none()
            && self.evaluator.is_steady(model, row)
            && self.read(model, &row_at(row, 0.0));
        if !is_solvable {
            return Ok(false);
        }
        let (equation, dt) = (&self.equation, row.dt());
        if !matches!(&self.solved, Some(solved) if solved.dt == dt && solved.equation == *equation)
        {
            let step = LinearStep::exact(
                &equation.slope,
                &equation.intercept,
                &equation.diffusion,
                dt,
            )?;
            let layout = match self.solved.take() {
                Some(solved) if solved.layout.states() == layout.states() => solved.layout.clone(),
                _ => joint_layout(layout)?,
            };
            self.solved = Some(Arc::new(Solved {
                layout,
                equation: equation.clone(),
                dt,
                step,
            }));
        }
        Ok(true)
    }

    pub(crate) fn model(&self) -> Option<&dyn Model> {
        Some(self.solved.as_deref()?)
    }

    /// A copy with no scratch space.
    pub(crate) fn solution(&self) -> Self {
        Self {
            solved: self.solved.clone(),
            ..Self::default()
        }
    }

    /// Reads the equation at one time, and says whether it is finite.
    fn read(&mut self, model: &dyn Model, row: &Row<'_>) -> bool {
        let (layout, equation) = (model.layout(), &mut self.equation);
        let noises_of = |entry: &Entry| entry.dependence().len() / entry.targets().len() - 1;
        let n = layout.states().len();
        let width: usize = layout
            .entries(Stage::Transition)
            .iter()
            .map(noises_of)
            .sum();
        equation.slope.resize(n * n, 0.0);
        equation.intercept.resize(n, 0.0);
        equation.diffusion.clear();
        equation.diffusion.resize(n * width, 0.0);
        self.evaluator.prepare(model, Stage::Transition, row);
        let (mut first, mut is_finite) = (0, true);
        for (id, entry) in layout.entries_with_ids(Stage::Transition) {
            self.evaluator
                .affine_coefficients(model, id, row, &mut self.coefficients);
            is_finite &= self.coefficients.iter().all(|value| value.is_finite());
            let (size, noises) = (entry.targets().len(), noises_of(entry));
            let argument = |index: usize| &self.coefficients[index * (n + 1)..][..=n];
            for (place, &state) in entry.targets().iter().enumerate() {
                equation.intercept[state] = argument(place)[0];
                equation.slope[state * n..][..n].copy_from_slice(&argument(place)[1..]);
                for noise in 0..noises {
                    equation.diffusion[state * width + first + noise] =
                        argument(size + place * noises + noise)[0];
                }
            }
            first += noises;
        }
        is_finite
    }
}

fn joint_layout(original: &Layout) -> Result<Layout> {
    let names = original.states().to_vec();
    let n = names.len();
    let mut dependence = vec![Dependence::Constant; n * (n + 1)];
    dependence[..n].fill(Dependence::Affine);
    let start = Entry::new(Form::JointNormal, (0..n).collect::<Vec<_>>());
    let step = start.clone().with_dependence(dependence);
    Layout::new(names, vec![], vec![], [vec![start], vec![step], vec![]])
}

/// A model in discrete time whose transition is the exact step.
#[derive(Clone, Debug)]
struct Solved {
    layout: Layout,
    equation: Equation,
    dt: f64,
    step: LinearStep,
}

impl Model for Solved {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn arguments(&self, entry: EntryId, _: Context<'_>, states: States<'_>, out: &mut Arguments) {
        let (n, len) = (self.layout.states().len(), states.len());
        out.begin(n * (n + 1), len);
        if entry.stage != Stage::Transition {
            return;
        }
        for (target, slopes) in self.step.transition().chunks_exact(n).enumerate() {
            let means = &mut out.columns_mut(n)[target * len..][..len];
            means.fill(self.step.offset()[target]);
            for (state, &slope) in slopes
                .iter()
                .enumerate()
                .filter(|(_, slope)| **slope != 0.0)
            {
                means
                    .iter_mut()
                    .zip(states.coordinate(state))
                    .for_each(|(mean, x)| *mean += slope * x);
            }
            out.set_column(target, target);
        }
        for (at, &value) in self.step.covariance().iter().enumerate() {
            out.set_uniform(n + at, value);
        }
    }
}
