//! Choosing the steps between two rows.
//!
//! A few trial paths take each step whole and in halves, and the step shrinks until the two agree. The
//! real paths then follow the mesh with noise of their own, so rejecting a step biases nothing.

use state_space::{ErrorKind, Generator, Model, Result, Row, States};

use super::edges::EdgeSearch;
use super::{Increment, Mesh, Scheme, Stepper, Stepping};

/// Speed settings: more paths judge a step better, and cost more.
const PATHS: usize = 32;
/// The most steps, and the most trials, between two rows.
const MAX_STEPS: usize = 200_000;
/// A trial path beyond this is taken to have exploded.
const BOUND: f64 = 1e150;
/// The share of the time between two rows down to which steps shorten at a turning time.
const FINEST: f64 = 1e-6;

/// A margin: a sum of gaps counts as a bias beyond this many of its standard errors.
const SIGNIFICANT: f64 = 3.0;

/// Platen's scheme is less accurate path by path than in law, so its paths are held to this power of the
/// tolerance. It is a margin, under which the tests find a bias of the order of the tolerance.
const PLATEN_POWER: f64 = 0.85;

/// The factor for the next step, given this one's error over the tolerance. It is a speed setting: a step is
/// judged by its own error. It assumes an error that grows as the step's square, and leaves some room.
fn step_factor(excess: f64) -> f64 {
    (0.8 / excess.sqrt()).clamp(0.1, if excess <= 1.0 { 2.0 } else { 0.8 })
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Pilot {
    edge_search: EdgeSearch,
    /// For each state, the sum over the steps of the mean gap between the two results, and its variance.
    gaps: Vec<[f64; 2]>,
    /// The least spread against which each state's error is judged in this step.
    least_spreads: Vec<f64>,
    /// For each coordinate of a path near an edge, the defects of its mean and variance, and its variance rate.
    defects: Vec<Option<[f64; 3]>>,
    /// The model's turning times on the way to this row.
    pub(crate) turns: Vec<f64>,
    stepper: Stepper,
    halves: [Increment; 2],
    states: Vec<f64>,
    fine: Vec<f64>,
    coarse: Vec<f64>,
    /// Whether each coordinate's error is overlooked in this step.
    is_excused: Vec<bool>,
}

impl Pilot {
    /// The bias that the last mesh leaves in a state's mean, as far as it stands out from the trial
    /// paths' noise. Halving the steps removes at least half of it.
    pub(crate) fn bias(&self, state: usize) -> f64 {
        let [sum, variance] = self.gaps.get(state).copied().unwrap_or_default();
        2.0 * (sum * sum - SIGNIFICANT * SIGNIFICANT * variance)
            .max(0.0)
            .sqrt()
    }

    pub(crate) fn lay_mesh(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        stepping: Stepping,
        from: States<'_>,
        mesh: &mut Mesh,
        rng: &mut Generator,
    ) -> Result<()> {
        mesh.ends.clear();
        mesh.edges.clear();
        self.gaps.clear();
        let span = row.dt();
        if !from.is_empty() {
            self.choose_starts(model.layout().states().len(), from);
            let columns = self.states.chunks_exact(PATHS);
            let centre: Vec<f64> = columns
                .map(|it| it.iter().sum::<f64>() / PATHS as f64)
                .collect();
            self.gaps.resize(centre.len(), [0.0; 2]);
            self.edge_search.find(model, row, &centre, &mut mesh.edges);
            self.stepper
                .begin(model, row, (stepping.scheme, &mesh.edges), PATHS);
        }
        if let Some(step) = stepping.step {
            let count = (span / step * (1.0 - 1e-12)).ceil() as usize;
            check_steps(count)?;
            mesh.divide(span, count);
            // Measuring the bias would cost a few paths many times their own work.
            for (start, step) in mesh.steps().take_while(|_| from.len() >= PATHS) {
                self.try_step(model, row, (start, step, step), rng);
                if !matches!(self.keep_survivors(), Ok(true)) {
                    break;
                }
            }
            return Ok(());
        }
        if from.is_empty() {
            return Ok(());
        }
        let tolerance = match stepping.scheme {
            Scheme::Platen => stepping.tolerance.powf(PLATEN_POWER),
            _ => stepping.tolerance,
        };
        // Near an edge, states that share the noise have an error that no defect shows, and that falls
        // with the square of this step.
        let (coupled_step, mut is_coupled) = (span * stepping.tolerance.sqrt().min(1.0), false);
        // Starting short lets the paths meet a force that a long step would jump over.
        let (mut elapsed, mut step, mut trials) = (0.0, span / 3.0, 0);
        while elapsed < span {
            trials += 1;
            check_steps(trials)?;
            let left = span - elapsed;
            step = step.min(self.longest_step(elapsed, span));
            if is_coupled {
                step = step.min(coupled_step);
            }
            step = left / (left / step).ceil().max(1.0);
            if elapsed + step == elapsed {
                return Err(ErrorKind::Explodes.into());
            }
            is_coupled = self.try_step(model, row, (elapsed, step, coupled_step), rng)
                && self.gaps.len() > 1;
            if is_coupled && step > 1.01 * coupled_step {
                continue;
            }
            let is_tiny = step <= FINEST * span;
            self.is_excused.fill(false);
            if is_tiny {
                self.excuse_resting(model, row, elapsed);
            }
            let excess = self.error(tolerance, is_tiny, span / step) / tolerance;
            if excess <= 1.0 {
                elapsed = if step == left { span } else { elapsed + step };
                mesh.ends.push(elapsed);
                if !self.keep_survivors()? {
                    // Every path is undefined, as the real ones will show.
                    mesh.ends.extend((elapsed < span).then_some(span));
                    break;
                }
            }
            step *= step_factor(excess);
        }
        Ok(())
    }

    /// Steps shorten towards each turning time, so that one of them matches the width of its event.
    fn longest_step(&self, elapsed: f64, span: f64) -> f64 {
        let next = self.turns.partition_point(|&turn| turn <= elapsed);
        (self.turns.get(next)).map_or(span, |turn| (0.5 * (turn - elapsed)).max(FINEST * span))
    }

    /// Takes an even sample of the batch, and the extremes of each coordinate, where it may be stiffest.
    fn choose_starts(&mut self, dimension: usize, from: States<'_>) {
        let mut chosen: [usize; PATHS] = std::array::from_fn(|path| path * from.len() / PATHS);
        self.is_excused.resize(dimension, false);
        for state in 0..dimension.min(PATHS / 4) {
            let values = from.coordinate(state);
            let order = |a: &usize, b: &usize| values[*a].total_cmp(&values[*b]);
            let ends = [
                (0..values.len()).min_by(order),
                (0..values.len()).max_by(order),
            ]
            .map(|end| end.unwrap_or(0));
            [chosen[4 * state], chosen[4 * state + 2]] = ends;
        }
        self.states.clear();
        for state in 0..dimension {
            self.states
                .extend(chosen.map(|index| from.coordinate(state)[index]));
        }
    }

    /// Excuses the coordinates that have neither spread nor speed yet. Noise on its way down a chain of
    /// integrators looks the same however short the step is.
    fn excuse_resting(&mut self, model: &dyn Model, row: &Row<'_>, elapsed: f64) {
        let drifts = self.stepper.drift(model, row, elapsed, &self.states);
        let columns = self
            .states
            .chunks_exact(PATHS)
            .zip(drifts.chunks_exact(PATHS));
        for (is_excused, (values, drifts)) in self.is_excused.iter_mut().zip(columns) {
            *is_excused = values == [values[0]; PATHS] && drifts == [0.0; PATHS];
        }
    }

    /// Takes a step whole and in halves, and says whether any path was near an edge. There the noise of a
    /// step of length `usual` is the least that errors are judged against.
    fn try_step(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        (elapsed, step, usual): (f64, f64, f64),
        rng: &mut Generator,
    ) -> bool {
        self.defects.clear();
        self.defects.resize(self.states.len(), None);
        self.fine.clone_from(&self.states);
        self.stepper.jump();
        for (half, start) in self.halves.iter_mut().zip([elapsed, elapsed + 0.5 * step]) {
            half.sample(self.stepper.needs(), PATHS, 0.5 * step, rng);
            self.stepper
                .advance(model, row, start, half, &mut self.fine);
            note_defects(&self.stepper, &mut self.defects);
        }
        let [whole, second] = &mut self.halves;
        whole.join(second);
        self.coarse.clone_from(&self.states);
        self.stepper.jump();
        self.stepper
            .advance(model, row, elapsed, whole, &mut self.coarse);
        note_defects(&self.stepper, &mut self.defects);
        self.least_spreads.clear();
        self.least_spreads.resize(self.gaps.len(), 0.0);
        let has_edge = self.defects.iter().any(Option::is_some);
        if has_edge {
            self.substitute_defects(usual);
        }
        has_edge
    }

    /// Near an edge the two results are draws from nearly one law, but far apart. So their gap becomes the
    /// step's own defect. Most paths may sit on the edge, so the spread is an sd and no quartile's.
    fn substitute_defects(&mut self, usual_step: f64) {
        for (state, least) in self.least_spreads.iter_mut().enumerate() {
            let range = state * PATHS..(state + 1) * PATHS;
            let (fine, defects) = (&self.fine[range.clone()], &self.defects[range.clone()]);
            let finite = || fine.iter().filter(|value| value.is_finite());
            let mean = finite().sum::<f64>() / finite().count() as f64;
            let squares: f64 = finite().map(|value| (value - mean).powi(2)).sum();
            let rates: f64 = defects
                .iter()
                .flatten()
                .map(|[.., rate]| rate.max(0.0))
                .sum();
            *least = ((squares + usual_step * rates) / PATHS as f64).sqrt();
            for ((coarse, fine), defects) in self.coarse[range].iter_mut().zip(fine).zip(defects) {
                if let Some([of_mean, of_variance, _]) = defects {
                    *coarse = fine + of_mean + 0.5 * of_variance / least.max(f64::MIN_POSITIVE);
                }
            }
        }
    }

    /// The root mean square gap between the two results, as a share of the spread, in the worst coordinate.
    /// `steps` of this length would fill the time between the rows.
    fn error(&self, tolerance: f64, is_tiny: bool, steps: f64) -> f64 {
        let mut worst: f64 = 0.0;
        for (state, fine) in self.fine.chunks_exact(PATHS).enumerate() {
            let (coarse, start) = (&self.coarse[state * PATHS..], &self.states[state * PATHS..]);
            let mut sorted: [f64; PATHS] = std::array::from_fn(|path| match fine[path] {
                value if value.is_finite() => value,
                _ => start[path],
            });
            sorted.sort_unstable_by(f64::total_cmp);
            let (median, spread) = (
                sorted[PATHS / 2],
                (0.75 * (sorted[3 * PATHS / 4] - sorted[PATHS / 4])).max(self.least_spreads[state]),
            );
            let (mut sum, mut squares) = (0.0, 0.0);
            for path in 0..PATHS {
                let gap = fine[path] - coarse[path];
                let overflows = fine[path].is_infinite() || coarse[path].is_infinite();
                if overflows || (gap.is_nan() && !is_tiny) {
                    return f64::INFINITY;
                }
                // Outliers are judged by their distance, and a coordinate without noise by its move. Where
                // there is a little noise, the error must stay small beside that, not beside the move.
                let moved = 0.01 * (fine[path] - start[path]).abs();
                let is_noisy = spread > 1e-7 * moved;
                let scale = spread
                    + 0.1 * (fine[path] - median).abs()
                    + if is_noisy {
                        spread.max(1e-3 * moved).min(moved)
                    } else {
                        moved
                    }
                    + 16.0 * f64::EPSILON / tolerance * fine[path].abs();
                let share = if gap.abs() > 0.0 { gap / scale } else { 0.0 };
                (sum, squares) = (sum + share, squares + share * share);
            }
            // An error that all paths share adds up from step to step, where others would cancel.
            if spread > 0.0 && sum * sum > 0.9 * PATHS as f64 * squares {
                squares *= (0.2 * steps).clamp(1.0, 50.0).powi(2);
            }
            if !self.is_excused[state] {
                worst = worst.max(if squares.is_nan() {
                    f64::INFINITY
                } else {
                    squares
                });
            }
        }
        (worst / PATHS as f64).sqrt()
    }

    /// Accepts the step, with a copy of a defined path in place of each undefined one, if there is any.
    fn keep_survivors(&mut self) -> Result<bool> {
        let results = self
            .fine
            .chunks_exact(PATHS)
            .zip(self.coarse.chunks_exact(PATHS));
        for ([sum, variance], (fine, coarse)) in self.gaps.iter_mut().zip(results) {
            let gaps = || {
                fine.iter()
                    .zip(coarse)
                    .map(|(a, b)| a - b)
                    .filter(|gap| gap.is_finite())
            };
            let mean = gaps().sum::<f64>() / PATHS as f64;
            *sum += mean;
            *variance += gaps()
                .map(|gap| ((gap - mean) / PATHS as f64).powi(2))
                .sum::<f64>();
        }
        std::mem::swap(&mut self.states, &mut self.fine);
        if self.states.iter().any(|value| value.abs() > BOUND) {
            return Err(ErrorKind::Explodes.into());
        }
        let is_lost: [bool; PATHS] = std::array::from_fn(|path| {
            self.states[path..]
                .iter()
                .step_by(PATHS)
                .any(|value| value.is_nan())
        });
        let Some(survivor) = is_lost.iter().position(|is_lost| !is_lost) else {
            return Ok(false);
        };
        for column in self.states.chunks_exact_mut(PATHS) {
            for path in (0..PATHS).filter(|&path| is_lost[path]) {
                column[path] = column[survivor];
            }
        }
        Ok(true)
    }
}

fn note_defects(stepper: &Stepper, defects: &mut [Option<[f64; 3]>]) {
    let step = &stepper.square_root;
    for (state, column) in defects.chunks_exact_mut(PATHS).enumerate() {
        for (at, &path) in (state * step.paths.len()..).zip(&step.paths) {
            column[path] = Some([
                step.mean_defects[at],
                step.variance_defects[at],
                step.variances[at],
            ]);
        }
    }
}

fn check_steps(needed: usize) -> Result<()> {
    if needed <= MAX_STEPS {
        return Ok(());
    }
    let quantity = "the steps of the diffusion between two rows";
    Err(ErrorKind::TooLarge {
        quantity,
        needed,
        limit: MAX_STEPS,
    }
    .into())
}
