//! The drift and the diffusivity of dx = f dt + g dW between two rows.

use state_space::{Arguments, EntryId, Evaluator, Model, Row, Stage, States};

use super::frame::Frame;
use super::row::RowModel;

const ENTRY: EntryId = EntryId {
    stage: Stage::Transition,
    index: 0,
};

/// The coefficients of dx = f dt + g dW at one state and time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct LocalCoefficients {
    /// f.
    pub drift: f64,
    /// g²/2, summed over the noises.
    pub diffusivity: f64,
}

impl LocalCoefficients {
    pub(crate) fn is_defined(&self) -> bool {
        (self.drift + self.diffusivity).is_finite()
    }
}

/// A diffusion between two rows. Times count from the row before, and states from the frame's origin.
pub(crate) struct Coefficients<'a> {
    model: &'a dyn Model,
    row: Row<'a>,
    now: Row<'a>,
    evaluator: &'a mut Evaluator,
    frame: &'a Frame,
    /// The frame's shift and speed at the current time.
    motion: (f64, f64),
}

impl<'a> Coefficients<'a> {
    /// Starts at the row's own time. The evaluator is left prepared for that time again on drop.
    pub(crate) fn new(model: &'a mut RowModel<'_>) -> Self {
        Self {
            model: model.model,
            row: model.row,
            now: model.row,
            evaluator: &mut model.scratch.evaluator,
            frame: &model.scratch.frame,
            motion: model.scratch.frame.at(model.row.dt()),
        }
    }

    /// The time between the rows.
    pub(crate) fn gap(&self) -> f64 {
        self.row.dt()
    }

    /// The spacing of the times that the model can be given.
    pub(crate) fn time_ulp(&self) -> f64 {
        f64::EPSILON * self.row.time().abs()
    }

    pub(crate) fn varies_by_row(&self) -> bool {
        let entry = self.model.layout().entry(ENTRY);
        entry.varies_by_row().contains(&true)
    }

    /// The ends of `pieces` equal parts of the time, and of the parts between the model's sharp turns.
    pub(crate) fn stops(&self, pieces: usize) -> Vec<f64> {
        let (mut stops, gap) = (Vec::new(), self.gap());
        self.model.turning_times(&self.row, &mut stops);
        stops.extend(self.frame.times());
        stops.retain(|&time| time > 0.0 && time < gap);
        stops.extend((1..=pieces).map(|piece| gap * (piece as f64 / pieces as f64)));
        stops.sort_by(f64::total_cmp);
        stops.dedup_by(|later, kept| *later - *kept < 1e-14 * gap);
        stops
    }

    pub(crate) fn set_time(&mut self, elapsed: f64) {
        self.motion = self.frame.at(elapsed);
        self.set_clock(self.row.time() - (self.gap() - elapsed));
    }

    fn set_clock(&mut self, time: f64) {
        if time != self.now.time() && self.varies_by_row() {
            self.now = self.row.with_time(time, self.gap());
            self.evaluator
                .prepare(self.model, Stage::Transition, &self.now);
        }
    }

    fn arguments(&mut self, states: &[f64]) -> &Arguments {
        let shifted: Vec<f64>;
        let states = if self.frame.is_moving() {
            shifted = states.iter().map(|state| state + self.motion.0).collect();
            &shifted
        } else {
            states
        };
        let states = States::new(states, states.len());
        self.evaluator
            .arguments(self.model, ENTRY, &self.now, states)
    }

    pub(crate) fn at(&mut self, state: f64) -> LocalCoefficients {
        let mut found = LocalCoefficients::default();
        self.at_each(&[state], |_, local| found = local);
        found
    }

    /// Gives `visit` the coefficients at each of `states`, with its index.
    #[inline]
    pub(crate) fn at_each(
        &mut self,
        states: &[f64],
        mut visit: impl FnMut(usize, LocalCoefficients),
    ) {
        let (speed, arguments) = (self.motion.1, self.arguments(states));
        let (drifts, noises) = (arguments.get(0), arguments.get(arguments.count() - 1));
        for index in 0..states.len() {
            let squares = match arguments.count() {
                2 => noises.at(index).powi(2),
                count => (1..count)
                    .map(|noise| arguments.get(noise).at(index).powi(2))
                    .sum(),
            };
            visit(
                index,
                LocalCoefficients {
                    drift: drifts.at(index) - speed,
                    diffusivity: 0.5 * squares,
                },
            );
        }
    }

    /// Appends g at each of `states`, with its sign, if there is just one noise.
    pub(crate) fn append_noise(&mut self, states: &[f64], out: &mut Vec<f64>) {
        let arguments = self.arguments(states);
        if arguments.count() == 2 {
            out.extend((0..states.len()).map(|index| arguments.get(1).at(index)));
        }
    }

    /// The slope of an affine drift, and the coefficients at zero.
    pub(crate) fn affine(&mut self, buffer: &mut Vec<f64>) -> (f64, LocalCoefficients) {
        self.evaluator
            .affine_coefficients(self.model, ENTRY, &self.now, buffer);
        let squares = buffer.iter().step_by(2).skip(1).map(|noise| noise * noise);
        let at_zero = LocalCoefficients {
            drift: buffer[0],
            diffusivity: 0.5 * squares.sum::<f64>(),
        };
        (buffer[1], at_zero)
    }

    /// Whether the coefficients stay the same between the rows.
    pub(crate) fn is_steady(&mut self) -> bool {
        self.now = self.row;
        self.evaluator.is_steady(self.model, &self.row) && !self.frame.is_moving()
    }
}

impl Drop for Coefficients<'_> {
    fn drop(&mut self) {
        self.set_clock(self.row.time());
    }
}

/// The start and the end of each of the subintervals that end at `stops`.
pub(crate) fn intervals_ending_at(stops: &[f64]) -> impl Iterator<Item = (f64, f64)> {
    let ends = stops.iter().copied();
    std::iter::once(0.0).chain(ends.clone()).zip(ends)
}
