//! Rao-Blackwellised particles: each carries a Kalman filter for the states that are linear and Gaussian given
//! the rest, and given the precisions of Student's laws.
//!
//! Such a particle has more coordinates than the model has states. The first are a draw from its Gaussian, so
//! it also serves as an ordinary particle.

mod equation;
mod partition;

pub(crate) use equation::STILL_VAGUE;
use equation::{Component, Equation, Precision, VAGUE};
use kalman_core::dense::dot;
use kalman_core::{Reading, sqrt};
use partition::Noise;
pub(crate) use partition::is_linear;
use partition::linear_states;
use rand::RngExt;
use rand_distr::StandardNormal;
use state_space::{Entry, Evaluator, Form, Generator, Layout, Model, Row, Stage, States};

/// Where a particle keeps what: a draw, the mean, the factor's rows for the linear states, and the precision
/// that each Student transition had.
#[derive(Clone, Debug)]
pub(crate) struct Columns {
    states: usize,
    pub(crate) linear: Vec<usize>,
    precisions: usize,
    /// Whether some linear states have a diffuse start, and no drawn state depends on a linear one.
    pub(crate) carries_diffuse: bool,
}

impl Columns {
    /// `None` if no state is linear.
    pub(crate) fn new(layout: &Layout, excluded: &[usize]) -> Option<Self> {
        let is_student = |entry: &&_| matches!(Noise::of(entry), Some(Noise::Student { .. }));
        let linear = linear_states(layout, excluded);
        let is_carried = |entry: &Entry| entry.targets().iter().all(|state| linear.contains(state));
        let mut diffuse = layout
            .entries(Stage::Initial)
            .iter()
            .filter(|it| it.form() == Form::Diffuse)
            .peekable();
        let mut moves = layout.entries_with_ids(Stage::Transition);
        let columns = Self {
            states: layout.states().len(),
            carries_diffuse: diffuse.peek().is_some()
                && diffuse.all(is_carried)
                && moves.all(|(id, entry)| {
                    is_carried(entry)
                        || !layout.states_read(id).iter().any(|it| linear.contains(it))
                }),
            linear,
            precisions: layout
                .entries(Stage::Transition)
                .iter()
                .filter(is_student)
                .count(),
        };
        (!columns.linear.is_empty()).then_some(columns)
    }

    pub(crate) fn mean(&self, state: usize) -> usize {
        self.states + state
    }

    /// The columns of a state's row of the factor, which is lower triangular. A drawn state has none.
    pub(crate) fn factor_row(&self, state: usize) -> std::ops::Range<usize> {
        let before = self.linear.partition_point(|&other| other < state);
        let start = (2 + before) * self.states;
        start
            ..start
                + if self.linear.get(before) == Some(&state) {
                    state + 1
                } else {
                    0
                }
    }

    fn precision(&self, number: usize) -> usize {
        (2 + self.linear.len()) * self.states + number
    }

    pub(crate) fn width(&self) -> usize {
        self.precision(self.precisions)
    }
}

/// A batch of particles, which are ordinary ones unless they have `columns`.
#[derive(Clone, Copy)]
pub(crate) struct Batch<'a> {
    pub(crate) particles: States<'a>,
    pub(crate) columns: Option<&'a Columns>,
}

/// Scratch space for a block of particles.
#[derive(Clone, Debug, Default)]
pub(crate) struct Marginaliser {
    evaluator: Evaluator,
    equations: Vec<Equation>,
    component: Component,
    /// The means by coordinate, and the factors one particle after another.
    means: Vec<f64>,
    factors: Vec<f64>,
    matrix: Vec<f64>,
    noise: Vec<f64>,
    work: Vec<f64>,
    /// The observations that are left to the ordinary likelihood.
    pub(crate) remaining: Vec<Option<f64>>,
    pub(crate) point_masses: Vec<u32>,
}

impl Marginaliser {
    /// Fills `to` with the children of `from` under `stage` of `law`, and weighs them by the Gaussian observations.
    #[allow(
        clippy::too_many_arguments,
        reason = "a move, its observations, and where they go"
    )]
    pub(crate) fn advance(
        &mut self,
        (model, row): (&dyn Model, &Row<'_>),
        (law, stage): (&dyn Model, Stage),
        columns: &Columns,
        from: Batch<'_>,
        to: &mut [f64],
        log_weights: &mut [f64],
        rng: &mut Generator,
    ) {
        let (n, len) = (columns.states, log_weights.len());
        self.component.may_be_diffuse = columns.carries_diffuse;
        self.load(n, len, (stage == Stage::Transition).then_some(from));
        self.read_move((law, stage), row, columns);
        self.predict(stage, (law.layout(), columns), to, rng);
        row.observations().clone_into(&mut self.remaining);
        self.evaluator.prepare(model, Stage::Observation, row);
        // Sensors that are linear in every state come before the draws, which they then guide.
        let all: Vec<usize> = (0..n).collect();
        let has_draws = columns.linear.len() < n;
        self.observe((model, row), &all, has_draws, log_weights, rng);
        if has_draws {
            self.draw_nonlinear(columns, rng);
            self.observe((model, row), &columns.linear, false, log_weights, rng);
        }
        self.store(columns, to, rng);
    }

    /// Conditions each of `parents` on the state in `children` at `row`, and adds its log-density to `out`.
    pub(crate) fn condition_on_children(
        &mut self,
        (law, row): (&dyn Model, &Row<'_>),
        columns: &Columns,
        (parents, children): (Batch<'_>, States<'_>),
        out: &mut [f64],
    ) {
        let (n, len) = (columns.states, out.len());
        self.load(n, len, Some(parents));
        self.read_move((law, Stage::Transition), row, columns);
        let entries = law.layout().entries(Stage::Transition);
        for (index, out) in out.iter_mut().enumerate() {
            self.open(n, index);
            let (value_of, mut students) = (|state: usize| children.coordinate(state)[index], 0);
            for (equation, entry) in self.equations.iter_mut().zip(entries) {
                let mut precision = 1.0;
                match (equation.noise, entry.form()) {
                    (Some(Noise::Student { .. }), _) => {
                        precision = value_of(columns.precision(students));
                        students += 1;
                    }
                    (None, Form::Draw(law)) => {
                        let density = |law: state_space::Distribution| {
                            law.log_density(value_of(entry.targets()[0]))
                        };
                        match law.at(&equation.arguments, index).map_or(f64::NAN, density) {
                            f64::INFINITY => self.component.point_masses += 1,
                            term => self.component.log_density += term,
                        }
                        continue;
                    }
                    _ => {}
                }
                equation.condition(
                    index,
                    |state| Some(value_of(state)),
                    Precision::Known(precision),
                    &mut self.component,
                );
            }
            *out += self.close(n, index);
        }
    }

    /// Writes the Gaussians, each with a fresh draw, to `to`. Its precisions are left alone.
    pub(crate) fn store(&mut self, columns: &Columns, to: &mut [f64], rng: &mut Generator) {
        let (n, len) = (columns.states, self.means.len() / columns.states);
        to[..n * len].copy_from_slice(&self.means);
        to[n * len..2 * n * len].copy_from_slice(&self.means);
        self.work.resize(n, 0.0);
        for (index, factor) in self.factors.chunks_exact_mut(n * n).enumerate() {
            self.work.fill_with(|| rng.sample(StandardNormal));
            for (number, &state) in columns.linear.iter().enumerate() {
                let own = &factor[state * n..][..=state];
                to[state * len + index] += dot(own, &self.work[..=state]);
                for (column, &value) in ((2 + number) * n..).zip(own) {
                    to[column * len + index] = value;
                }
            }
        }
    }

    fn load(&mut self, n: usize, len: usize, from: Option<Batch<'_>>) {
        for (values, size) in [(&mut self.means, n * len), (&mut self.factors, n * n * len)] {
            values.clear();
            values.resize(size, 0.0);
        }
        self.point_masses.clear();
        let Some(Batch { particles, columns }) = from else {
            return;
        };
        for (state, means) in self.means.chunks_exact_mut(len).enumerate() {
            means.copy_from_slice(particles.coordinate(columns.map_or(state, |it| it.mean(state))));
            for (j, column) in columns.map_or(0..0, |it| it.factor_row(state)).enumerate() {
                let places = self.factors[state * n + j..].iter_mut().step_by(n * n);
                places
                    .zip(particles.coordinate(column))
                    .for_each(|(out, value)| *out = *value);
            }
        }
    }

    fn open(&mut self, n: usize, index: usize) {
        self.component.begin(n);
        self.component
            .factor
            .copy_from_slice(&self.factors[index * n * n..][..n * n]);
    }

    /// Puts the open particle back, and returns the log-density of what it was conditioned on.
    fn close(&mut self, n: usize, index: usize) -> f64 {
        let len = self.means.len() / n;
        self.factors[index * n * n..][..n * n].copy_from_slice(&self.component.factor);
        for (state, shift) in self.component.shift.iter().enumerate() {
            self.means[state * len + index] += shift;
        }
        if self.component.point_masses > 0 {
            self.point_masses.resize(len, 0);
            self.point_masses[index] += self.component.point_masses;
        }
        self.component.log_density
    }

    fn read_move(&mut self, (law, stage): (&dyn Model, Stage), row: &Row<'_>, columns: &Columns) {
        self.evaluator.prepare(law, stage, row);
        self.equations
            .resize_with(law.layout().entries(stage).len(), Equation::default);
        let along = if stage == Stage::Initial {
            &[][..]
        } else {
            &columns.linear
        };
        for ((id, _), equation) in law
            .layout()
            .entries_with_ids(stage)
            .zip(&mut self.equations)
        {
            equation.read((law, row, id), &mut self.evaluator, &mut self.means, along);
        }
    }

    fn predict(
        &mut self,
        stage: Stage,
        (layout, columns): (&Layout, &Columns),
        to: &mut [f64],
        rng: &mut Generator,
    ) {
        let (n, len) = (columns.states, self.means.len() / columns.states);
        for values in [&mut self.matrix, &mut self.noise] {
            values.clear();
            values.resize(n * n, 0.0);
        }
        self.work.resize(2 * n * n, 0.0);
        self.component.begin(n);
        let no_offset = vec![0.0; n];
        for (index, factor) in self.factors.chunks_exact_mut(n * n).enumerate() {
            let mut students = 0;
            for (equation, entry) in self.equations.iter_mut().zip(layout.entries(stage)) {
                let (targets, first) = (entry.targets(), entry.targets()[0]);
                match (equation.noise, entry.form()) {
                    (None, Form::Draw(law)) => {
                        let drawn = law
                            .at(&equation.arguments, index)
                            .map(|law| law.sample(rng));
                        self.means[first * len + index] = drawn.unwrap_or(f64::NAN);
                        continue;
                    }
                    (_, Form::Diffuse) => {
                        targets
                            .iter()
                            .for_each(|&state| self.noise[state * n + state] = VAGUE);
                        continue;
                    }
                    (Some(Noise::Covariance), _) => {
                        let rows = equation.root(index, |_| true).chunks_exact(targets.len());
                        for (&i, row) in targets.iter().zip(rows) {
                            (targets.iter().zip(row))
                                .for_each(|(&j, &value)| self.noise[i * n + j] = value);
                        }
                    }
                    (noise, _) => {
                        let precision = equation.draw_precision(index, rng);
                        self.noise[first * n + first] = equation.scale(index) / precision.sqrt();
                        if stage == Stage::Transition
                            && matches!(noise, Some(Noise::Student { .. }))
                        {
                            to[columns.precision(students) * len + index] = precision;
                            students += 1;
                        }
                    }
                }
                for (place, &state) in targets.iter().enumerate() {
                    equation.write_slopes(place, index, &mut self.matrix[state * n..][..n]);
                    // A noise that is undefined leaves its state undefined.
                    let taint = 0.0 * self.noise[state * n + first];
                    self.means[state * len + index] = equation.mean(place, index) + taint;
                }
            }
            self.component.shift.fill(0.0);
            sqrt::predict(
                &mut self.component.shift,
                factor,
                &self.matrix,
                &no_offset,
                &self.noise,
                &mut self.work,
            );
        }
    }

    /// Conditions on the remaining Gaussian observations, or only on those that are linear in all states.
    fn observe(
        &mut self,
        (model, row): (&dyn Model, &Row<'_>),
        along: &[usize],
        only_linear: bool,
        log_weights: &mut [f64],
        rng: &mut Generator,
    ) {
        let (layout, mut count) = (model.layout(), 0);
        let n = layout.states().len();
        for (id, entry) in layout.entries_with_ids(Stage::Observation) {
            let is_left = entry
                .targets()
                .iter()
                .any(|&target| self.remaining[target].is_some());
            if is_left && Noise::of(entry).is_some() && (!only_linear || is_linear(entry)) {
                count += 1;
                self.equations
                    .resize_with(count.max(self.equations.len()), Equation::default);
                self.equations[count - 1].read(
                    (model, row, id),
                    &mut self.evaluator,
                    &mut self.means,
                    along,
                );
                entry
                    .targets()
                    .iter()
                    .for_each(|&target| self.remaining[target] = None);
            }
        }
        for (index, log_weight) in log_weights.iter_mut().enumerate().filter(|_| count > 0) {
            self.open(n, index);
            for equation in &mut self.equations[..count] {
                let value_of = |target: usize| row.observations()[target];
                equation.condition(index, value_of, Precision::Drawn(rng), &mut self.component);
            }
            *log_weight += self.close(n, index);
        }
    }

    /// Draws each state that is not linear, and conditions the others on it.
    fn draw_nonlinear(&mut self, columns: &Columns, rng: &mut Generator) {
        let n = columns.states;
        let drawn: Vec<usize> = (0..n)
            .filter(|state| !columns.linear.contains(state))
            .collect();
        let mut slope = vec![0.0; n];
        for index in 0..self.means.len() / n {
            self.open(n, index);
            for &state in &drawn {
                let own = &self.component.factor[state * n..][..n];
                let sd = dot(own, own).sqrt();
                if sd > 0.0 {
                    let value =
                        self.component.shift[state] + sd * rng.sample::<f64, _>(StandardNormal);
                    slope[state] = 1.0;
                    self.component.observe(Reading::new(&slope, value, 0.0));
                    self.component.factor[state * n..][..n].fill(0.0);
                    slope[state] = 0.0;
                }
            }
            self.component.point_masses = 0;
            self.close(n, index);
        }
    }
}
