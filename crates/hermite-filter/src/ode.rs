//! The flow of a drift for a batch of states, by the Gragg–Bulirsch–Stoer method.
//!
//! The midpoint rule's error is a series in the square of its step, so results for 2, 4, 6, … steps
//! extrapolate to high order. The states that this leaves unsettled go on alone, over each half of the
//! interval. So a state that meets a kink, is stiff or explodes does not hold back the others, as it would
//! with one Runge–Kutta step for the whole batch.

use state_space::{Evaluator, Model, Row, Stage, States, Values};

/// Speed: the most results that are extrapolated. More would amplify rounding over a hundredfold.
const MAX_COLUMNS: usize = 7;
/// Margin: fewer results could agree by chance.
const MIN_COLUMNS: usize = 3;
/// Speed: a state is worth another column if the last one left less than this share of its error, and the
/// batch is if more than this share of its states are.
const PROGRESS: f64 = 0.25;
const WORTHWHILE_SHARE: f64 = 0.125;
/// Mathematics: after so many halvings an interval is near the rounding of its ends.
pub(crate) const MAX_HALVINGS: i32 = 48;
/// Speed: the relative error that is allowed in an interval which may not be halved again.
const LAST_RESORT: f64 = 1e-3;
/// Margin: where a drift that changes with time is first cut, so that the steps do not keep in phase with
/// a season whose period divides the interval.
const GOLDEN_CUT: f64 = 0.381_966_011_250_105;

/// Writes the rate at a time, for some number of states stored by coordinate.
pub(crate) type Rate<'a> = dyn FnMut(f64, States<'_>, &mut [f64]) + 'a;

/// How closely a flow is followed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FlowAccuracy<'a> {
    /// The error allowed in an interval, relative to the size of a coordinate or to its change, if that is less.
    pub relative: f64,
    /// An error that is allowed besides, for each of the first coordinates.
    pub absolute: &'a [f64],
    /// The most intervals for one batch, and the most times that one is halved.
    pub intervals: usize,
    pub halvings: i32,
    /// Whether to give the result of the order below, whose error is the one that was estimated. Beside a
    /// flow that gives the better one, that shows what the errors grow to.
    pub is_lower_order: bool,
}

/// Writes the drift of a diffusion at a time since the row before, by coordinate.
pub(crate) fn drift(
    model: &dyn Model,
    evaluator: &mut Evaluator,
    (row, time): (&Row<'_>, f64),
    states: States<'_>,
    out: &mut [f64],
) {
    let row = row.with_time(row.time() - row.dt() + time, row.dt());
    evaluator.prepare(model, Stage::Transition, &row);
    first_arguments(model, evaluator, &row, states, out);
}

/// Writes the first argument of each state's prepared transition: its drift, or its mean.
pub(crate) fn first_arguments(
    model: &dyn Model,
    evaluator: &mut Evaluator,
    row: &Row<'_>,
    states: States<'_>,
    out: &mut [f64],
) {
    for (id, entry) in model.layout().entries_with_ids(Stage::Transition) {
        let arguments = evaluator.arguments(model, id, row, states);
        for (place, &state) in entry.targets().iter().enumerate() {
            let out = &mut out[state * states.len()..][..states.len()];
            match arguments.get(place) {
                Values::Uniform(value) => out.fill(value),
                Values::Varying(values) => out.copy_from_slice(values),
            }
        }
    }
}

/// The times since the row before at which an interval must end, so that none passes over a short event.
/// The last is the row's.
pub(crate) fn turning_stops(model: &dyn Model, row: &Row<'_>) -> Vec<f64> {
    let mut times = Vec::new();
    model.turning_times(row, &mut times);
    times.retain(|&time| time > 0.0 && time < row.dt());
    times.dedup();
    times.push(row.dt());
    times
}

/// The same, for [`flow`]. There are several unless the diffusion stays the same all the way.
pub(crate) fn stops(model: &dyn Model, row: &Row<'_>) -> Vec<f64> {
    let mut times = turning_stops(model, row);
    if times.len() == 1 && !Evaluator::default().is_steady(model, row) {
        times.insert(0, GOLDEN_CUT * row.dt());
    }
    times
}

/// Carries `len` states from one time to another, and returns how many rates of one state that took.
///
/// A state whose rate is undefined becomes NaN, and one that cannot be followed becomes infinite.
pub(crate) fn flow(
    states: &mut [f64],
    len: usize,
    span: (f64, f64),
    accuracy: FlowAccuracy<'_>,
    rate: &mut Rate<'_>,
) -> usize {
    let mut solver = Extrapolation {
        rate,
        accuracy,
        evaluations: 0,
    };
    if len > 0 && span.1 > span.0 {
        let all: Vec<usize> = (0..len).collect();
        solver.cross_some(states, len, &all, &[span], 0);
    }
    solver.evaluations
}

struct Extrapolation<'a, 'r> {
    rate: &'a mut Rate<'r>,
    accuracy: FlowAccuracy<'a>,
    evaluations: usize,
}

impl Extrapolation<'_, '_> {
    fn evaluate(&mut self, time: f64, states: &[f64], len: usize, out: &mut [f64]) {
        /// Speed: a call costs as much as so many more states.
        const CALL_COST: usize = 16;
        self.evaluations += len + CALL_COST;
        (self.rate)(time, States::new(states, len), out);
    }

    /// Carries the finite ones among the `chosen` states across each of `spans`.
    fn cross_some(
        &mut self,
        states: &mut [f64],
        len: usize,
        chosen: &[usize],
        spans: &[(f64, f64)],
        halvings: i32,
    ) {
        for &span in spans {
            let is_finite =
                |&index: &usize| states[index..].iter().step_by(len).all(|x| x.is_finite());
            let chosen: Vec<usize> = chosen.iter().copied().filter(is_finite).collect();
            if chosen.is_empty() {
                return;
            }
            let coordinates = states.chunks_exact(len);
            let mut some: Vec<f64> = coordinates
                .flat_map(|values| chosen.iter().map(|&index| values[index]))
                .collect();
            if halvings > self.accuracy.halvings || self.accuracy.intervals == 0 {
                some.fill(f64::INFINITY);
            } else {
                self.accuracy.intervals -= 1;
                self.cross(&mut some, chosen.len(), span, halvings);
            }
            for (values, new) in states
                .chunks_exact_mut(len)
                .zip(some.chunks_exact(chosen.len()))
            {
                chosen
                    .iter()
                    .zip(new)
                    .for_each(|(&index, &new)| values[index] = new);
            }
        }
    }

    fn cross(&mut self, states: &mut [f64], len: usize, (from, to): (f64, f64), halvings: i32) {
        let mut first_rate = vec![0.0; states.len()];
        self.evaluate(from, states, len, &mut first_rate);
        // The changes of the states in the last row of Neville's table, by rising order.
        let mut table: Vec<Vec<f64>> = Vec::with_capacity(MAX_COLUMNS);
        let (mut excesses, mut before) = (vec![f64::INFINITY; len], vec![0.0; len]);
        for column in 1..=MAX_COLUMNS {
            let mut change = self.midpoint(states, len, &first_rate, (from, to), 2 * column);
            for (order, lower) in table.iter_mut().enumerate() {
                let factor = ((column as f64 / (column - order - 1) as f64).powi(2) - 1.0).recip();
                for (change, lower) in change.iter_mut().zip(lower) {
                    let old = std::mem::replace(lower, *change);
                    *change += (*change - old) * factor;
                }
            }
            table.push(change);
            if let [.., lower, change] = &table[..] {
                std::mem::swap(&mut excesses, &mut before);
                self.measure(states, (lower, change), halvings, &mut excesses);
                let is_promising =
                    |(now, before): &(&f64, &f64)| **now > 1.0 && **now < PROGRESS * **before;
                let promising = excesses.iter().zip(&before).filter(is_promising).count();
                if column >= MIN_COLUMNS && promising as f64 <= WORTHWHILE_SHARE * len as f64 {
                    break;
                }
            }
        }
        let change = &table[table.len() - 1 - usize::from(self.accuracy.is_lower_order)];
        for ((states, change), rates) in states
            .chunks_exact_mut(len)
            .zip(change.chunks_exact(len))
            .zip(first_rate.chunks_exact(len))
        {
            for (((state, change), rate), excess) in
                states.iter_mut().zip(change).zip(rates).zip(&excesses)
            {
                if *excess <= 1.0 {
                    *state += change;
                } else if !rate.is_finite() {
                    *state = *rate;
                }
            }
        }
        let unsettled: Vec<usize> = (0..len).filter(|&index| excesses[index] > 1.0).collect();
        let middle = from.midpoint(to);
        self.cross_some(
            states,
            len,
            &unsettled,
            &[(from, middle), (middle, to)],
            halvings + 1,
        );
    }

    /// The change of the states after an even number of midpoint steps, with Gragg's smoothing.
    fn midpoint(
        &mut self,
        states: &[f64],
        len: usize,
        first_rate: &[f64],
        (from, to): (f64, f64),
        steps: usize,
    ) -> Vec<f64> {
        let step = (to - from) / steps as f64;
        let mut now: Vec<f64> = first_rate.iter().map(|rate| step * rate).collect();
        let [mut before, mut moved, mut rate] = [(); 3].map(|()| vec![0.0; states.len()]);
        for k in 1..=steps {
            (moved.iter_mut().zip(states).zip(&now))
                .for_each(|((moved, state), change)| *moved = state + change);
            self.evaluate(from + k as f64 * step, &moved, len, &mut rate);
            if k < steps {
                before
                    .iter_mut()
                    .zip(&rate)
                    .for_each(|(change, rate)| *change += 2.0 * step * rate);
                std::mem::swap(&mut before, &mut now);
            }
        }
        (now.iter_mut().zip(&before).zip(&rate))
            .for_each(|((now, before), rate)| *now = 0.5 * (*now + before + step * rate));
        now
    }

    /// Writes each state's largest error over the allowed one: infinite where a change is not finite.
    fn measure(
        &self,
        states: &[f64],
        (lower, change): (&[f64], &[f64]),
        halvings: i32,
        excesses: &mut [f64],
    ) {
        let (len, whole, relative) = (
            excesses.len(),
            2.0_f64.powi(halvings),
            self.accuracy.relative,
        );
        let relative = if halvings == self.accuracy.halvings {
            LAST_RESORT
        } else {
            relative
        };
        excesses.fill(0.0);
        let coordinates = states
            .chunks_exact(len)
            .zip(lower.chunks_exact(len).zip(change.chunks_exact(len)));
        for (coordinate, (states, (lower, change))) in coordinates.enumerate() {
            let absolute =
                self.accuracy.absolute.get(coordinate).unwrap_or(&0.0) + f64::MIN_POSITIVE;
            for (excess, (state, (lower, change))) in excesses
                .iter_mut()
                .zip(states.iter().zip(lower.iter().zip(change)))
            {
                let size = (state.abs() + change.abs()).min(whole * change.abs());
                let ratio = (change - lower).abs()
                    / (relative * size + f64::EPSILON * state.abs() + absolute);
                *excess = if ratio.is_nan() {
                    f64::INFINITY
                } else {
                    excess.max(ratio)
                };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn solve<const N: usize>(
        mut states: [f64; N],
        span: f64,
        rate: fn(f64, f64) -> f64,
    ) -> [f64; N] {
        let accuracy = FlowAccuracy {
            relative: 1e-12,
            absolute: &[],
            intervals: 2000,
            halvings: MAX_HALVINGS,
            is_lower_order: false,
        };
        flow(
            &mut states,
            N,
            (0.0, span),
            accuracy,
            &mut |time, states, out| {
                out.iter_mut()
                    .zip(states.coordinate(0))
                    .for_each(|(out, &x)| *out = rate(time, x));
            },
        );
        states
    }

    #[test]
    fn a_state_that_explodes_leaves_the_others_exact() {
        let [falling, rising, exploding] = solve([-3.0, 0.9, 2.0], 1.0, |_, x| x * x);
        assert!((falling + 0.75).abs() < 1e-11 && (rising - 9.0).abs() < 1e-9);
        assert_eq!(exploding, f64::INFINITY);
    }

    #[test]
    fn kinks_and_times_are_followed() {
        // From 2 the state falls at unit rate to 1, and then decays.
        let [kinked] = solve([2.0], 2.7, |_, x| -x.min(1.0));
        assert!((kinked - (-1.7_f64).exp()).abs() < 1e-10);
        let [driven] = solve([0.0], 20.0, |time, _| time.cos());
        assert!((driven - 20_f64.sin()).abs() < 1e-10);
    }

    #[test]
    fn an_undefined_rate_is_told_from_a_step_that_overshoots() {
        let [undefined, draining] = solve([-1.0, 1.0], 1.9, |_, x| -x.sqrt());
        assert!(undefined.is_nan() && (draining - 0.0025).abs() < 1e-11);
    }
}
