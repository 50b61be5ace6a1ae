//! The step of a diffusion from one row to the next, as a linearisation about the belief.

use kalman_core::dense::dot;
use state_space::{ErrorKind, LinearStep, Result, Row};

use super::moment_equations::MomentEquations;
use super::part::Factor;
use super::stage::{Approximation, LinearisedStage};
use crate::sqrt::{Array, Linearisation, SparseRow, SqrtGaussian, set_sparse};

/// The number of times between two rows at which a linear diffusion that is solved by its moment equations stops.
const PIECES: usize = 16;
/// Evenly spaced times give a few steps that differ in their last bits, so several are remembered.
const REMEMBERED: usize = 4;

#[derive(Clone, Debug)]
struct Solved {
    dt: f64,
    step: LinearStep,
    factor: Factor,
}

/// Moves linear diffusions exactly, and others by their moment equations.
#[derive(Clone, Debug)]
pub(crate) struct Diffusion {
    pub map: Linearisation,
    all_states: Vec<usize>,
    /// The drift at the mean, and the slope and noise for which `solved` holds.
    drift: Vec<f64>,
    slopes: Vec<SparseRow>,
    shared: Array,
    sds: Vec<f64>,
    solved: Vec<Solved>,
    equations: MomentEquations,
    /// The times since the row before at which the solver stops.
    stops: Vec<f64>,
}

impl Diffusion {
    pub(crate) fn new(states: usize) -> Self {
        Self {
            map: Linearisation::new(states),
            all_states: (0..states).collect(),
            drift: Vec::new(),
            slopes: Vec::new(),
            shared: Array::default(),
            sds: Vec::new(),
            solved: Vec::new(),
            equations: MomentEquations::new(states),
            stops: Vec::new(),
        }
    }

    /// Fills `map` with the state at `row`, from the belief at the row before.
    pub(crate) fn advance(
        &mut self,
        approximation: &mut Approximation<'_>,
        stage: &mut LinearisedStage,
        row: &Row<'_>,
        belief: &SqrtGaussian,
    ) -> Result<()> {
        self.map.begin();
        self.map.base.copy_from_slice(&belief.mean);
        approximation.model.turning_times(row, &mut self.stops);
        if stage.is_linear()
            && self.stops.is_empty()
            && (approximation.evaluator).is_steady(&*approximation.model, row)
        {
            approximation.linearise(stage, row, belief)?;
            self.take_coefficients(&stage.map);
            return self.take_exact_step(row.dt());
        }
        let pieces = if stage.is_linear() { PIECES } else { 1 };
        (self.stops).extend((1..=pieces).map(|piece| row.dt() * (piece as f64 / pieces as f64)));
        self.stops.sort_unstable_by(f64::total_cmp);
        let (stops, map) = (&self.stops, &mut self.map);
        (self.equations).solve(approximation, stage, row, belief, stops, map)
    }

    fn take_coefficients(&mut self, rates: &Linearisation) {
        self.drift.clone_from(&rates.base);
        if !(self.slopes == rates.slopes && self.shared == rates.shared && self.sds == rates.sds) {
            self.slopes.clone_from(&rates.slopes);
            self.shared.clone_from(&rates.shared);
            self.sds.clone_from(&rates.sds);
            self.solved.clear();
        }
    }

    fn take_exact_step(&mut self, dt: f64) -> Result<()> {
        let n = self.drift.len();
        let place = match self.solved.iter().position(|solved| solved.dt == dt) {
            Some(place) => place,
            None => {
                let solved = self.solve(dt)?;
                self.solved.truncate(REMEMBERED - 1);
                self.solved.insert(0, solved);
                0
            }
        };
        let Solved { step, factor, .. } = &self.solved[place];
        for i in 0..n {
            set_sparse(
                &mut self.map.slopes[i],
                step.transition()[i * n..][..n].iter().copied(),
            );
            self.map.shift[i] = dot(&step.forcing()[i * n..], &self.drift);
        }
        self.map
            .push_noise(&self.all_states, &factor.values, factor.rank);
        Ok(())
    }

    fn solve(&self, dt: f64) -> Result<Solved> {
        let n = self.drift.len();
        let width = n + self.shared.rows();
        let (mut slope, mut noise) = (vec![0.0; n * n], vec![0.0; n * width]);
        for i in 0..n {
            self.slopes[i]
                .iter()
                .for_each(|&(j, value)| slope[i * n + j] = value);
            noise[i * width + i] = self.sds[i];
            (n..width).for_each(|j| noise[i * width + j] = self.shared[(j - n, i)]);
        }
        let step = LinearStep::exact(&slope, &vec![0.0; n], &noise, dt)?;
        let mut factor = Factor::default();
        if !factor.set(step.covariance(), n) {
            let quantity = "the noise that the diffusion gathers between the rows";
            return Err(ErrorKind::NotSemidefinite { quantity }.into());
        }
        Ok(Solved { dt, step, factor })
    }
}
