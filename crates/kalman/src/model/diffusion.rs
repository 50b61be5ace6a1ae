//! The image of a belief under a diffusion, from one row to the next.

use state_space::{ErrorKind, LinearStep, Result, Row};

use super::moment_equations::MomentEquations;
use super::part::Factor;
use super::stage::{Approximation, StageImage};
use crate::root::{Columns, Image, Root, Terms};

/// The number of times between two rows at which a linear diffusion is examined for change.
const SAMPLES: usize = 16;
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
    pub image: Image,
    all_states: Vec<usize>,
    /// The drift at the mean, and the slope and noise for which `solved` holds.
    drift: Vec<f64>,
    slope: Columns,
    noise: Columns,
    solved: Vec<Solved>,
    equations: MomentEquations,
    /// The times since the row before at which the solver stops.
    stops: Vec<f64>,
}

impl Diffusion {
    pub(crate) fn new(states: usize) -> Self {
        Self {
            image: Image::new(states, states),
            all_states: (0..states).collect(),
            drift: Vec::new(),
            slope: Columns::default(),
            noise: Columns::default(),
            solved: Vec::new(),
            equations: MomentEquations::new(states),
            stops: Vec::new(),
        }
    }

    /// Fills `image` with the state at `row`, from the belief at the row before.
    pub(crate) fn advance(
        &mut self,
        approximation: &mut Approximation<'_>,
        stage: &mut StageImage,
        row: &Row<'_>,
        belief: &Root,
        terms: &mut Terms,
    ) -> Result<()> {
        self.image.begin();
        self.image.base.copy_from_slice(&belief.mean);
        approximation.model.turning_times(row, &mut self.stops);
        if stage.is_linear()
            && self.stops.is_empty()
            && self.is_steady(approximation, stage, row, belief)?
        {
            self.take_exact_step(row.dt())?;
            self.image.apply_slope(belief, terms);
            return Ok(());
        }
        let pieces = if stage.is_linear() { SAMPLES } else { 1 };
        (self.stops).extend((1..=pieces).map(|piece| row.dt() * (piece as f64 / pieces as f64)));
        self.stops.sort_unstable_by(f64::total_cmp);
        let (stops, image) = (&self.stops, &mut self.image);
        (self.equations).solve(approximation, stage, row, belief, stops, image)
    }

    /// Reads the coefficients, and says whether they hold still between the rows. A layout does not tell
    /// the running time from the inputs, which do hold still.
    fn is_steady(
        &mut self,
        approximation: &mut Approximation<'_>,
        stage: &mut StageImage,
        row: &Row<'_>,
        belief: &Root,
    ) -> Result<bool> {
        approximation.linearise(stage, row, belief)?;
        self.drift.clone_from(&stage.image.base);
        if !self.has_coefficients_of(&stage.image) {
            self.slope.clone_from(&stage.image.slope);
            self.noise.clone_from(&stage.image.columns);
            self.solved.clear();
        }
        if (stage.parts.iter()).any(|part| part.mean_varies_by_row || part.noise_varies_by_row) {
            for sample in 1..SAMPLES {
                // Steps of the golden ratio keep time with no period.
                let back = (sample as f64 * 0.618_033_988_749_895).fract() * row.dt();
                approximation.linearise(
                    stage,
                    &row.with_time(row.time() - back, row.dt()),
                    belief,
                )?;
                if self.drift != stage.image.base || !self.has_coefficients_of(&stage.image) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    fn has_coefficients_of(&self, rates: &Image) -> bool {
        self.slope == rates.slope && self.noise == rates.columns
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
            for (j, drift) in self.drift.iter().enumerate() {
                self.image.slope[(i, j)] = step.transition()[i * n + j];
                self.image.shift[i] += step.forcing()[i * n + j] * drift;
            }
        }
        self.image
            .push_noise(&self.all_states, &factor.values, factor.rank);
        Ok(())
    }

    fn solve(&self, dt: f64) -> Result<Solved> {
        let n = self.drift.len();
        let by_row = |matrix: &Columns, first: usize| -> Vec<f64> {
            let row = |i| (first..matrix.width()).map(move |j| matrix[(i, j)]);
            (0..n).flat_map(row).collect()
        };
        let step = LinearStep::exact(
            &by_row(&self.slope, 0),
            &vec![0.0; n],
            &by_row(&self.noise, n),
            dt,
        )?;
        let mut factor = Factor::default();
        if !factor.set(step.covariance(), n) {
            let quantity = "the noise that the diffusion gathers between the rows";
            return Err(ErrorKind::NotSemidefinite { quantity }.into());
        }
        Ok(Solved { dt, step, factor })
    }
}
