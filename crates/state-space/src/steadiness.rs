//! Whether a diffusion's coefficients hold still between two rows.

use crate::{Evaluator, Model, Row, Stage, States};

/// The times at which closures are compared. A pulse that lies between them all, and that the model does
/// not list as a turning time, is missed.
const TIMES: usize = 16;
/// The states at which they are compared: the time may multiply a function that is zero at some.
const STATES: usize = 4;
/// Steps of the golden ratio keep time with no period.
const GOLDEN: f64 = 0.618_033_988_749_895;

impl Evaluator {
    /// Whether the transition's arguments stay the same, at every state, from the row before to `row`.
    /// This leaves the transition stage prepared for `row`.
    ///
    /// The layout answers where it [knows](crate::Entry::uses_time). Only closures that see the row are
    /// tried at a few times.
    pub fn is_steady<M: Model + ?Sized>(&mut self, model: &M, row: &Row<'_>) -> bool {
        let entries = model.layout().entries(Stage::Transition);
        let is_steady =
            if entries.iter().all(|entry| entry.uses_time() == Some(false)) || row.dt() == 0.0 {
                true
            } else {
                entries.iter().all(|entry| entry.uses_time() != Some(true))
                    && self.seems_steady(model, row)
            };
        self.prepare(model, Stage::Transition, row);
        is_steady
    }

    fn seems_steady<M: Model + ?Sized>(&mut self, model: &M, row: &Row<'_>) -> bool {
        let [mut points, mut first, mut other] = std::mem::take(&mut self.probes);
        model.turning_times(row, &mut points);
        let has_turns = !points.is_empty();
        points.clear();
        // Two states lie between 0 and 1, where most models are defined, and two lie far out on each side.
        let coordinate =
            |k: usize| (0.1 + k as f64 * GOLDEN).fract() * [1.0, 1.0, 30.0, -30.0][k % STATES];
        points.extend((0..STATES * model.layout().states().len()).map(coordinate));
        let mut read = |time: f64, out: &mut Vec<f64>| {
            let row = row.with_time(time, row.dt());
            self.prepare(model, Stage::Transition, &row);
            out.clear();
            for (id, _) in model.layout().entries_with_ids(Stage::Transition) {
                let values = self.arguments(model, id, &row, States::new(&points, STATES));
                for argument in (0..values.count()).map(|argument| values.get(argument)) {
                    out.extend((0..STATES).map(|index| argument.at(index)));
                }
            }
        };
        read(row.time(), &mut first);
        let is_steady = !has_turns
            && (0..TIMES).all(|k| {
                let elapsed = (1e-6 + k as f64 * GOLDEN).fract() * row.dt();
                read(row.time() - row.dt() + elapsed, &mut other);
                (first.iter().zip(&other)).all(|(a, b)| a == b || (a.is_nan() && b.is_nan()))
            });
        self.probes = [points, first, other];
        is_steady
    }
}
