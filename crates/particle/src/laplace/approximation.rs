//! The most likely path through some rows, and the Gaussian around it.
//!
//! The unknowns are the standard normals that drive the path, so singular noise, other laws and diffusions
//! need no special care. Each iteration is a backward information filter, then a forward pass of the true
//! model under the feedback that it gives. That is Newton's method in the sensors and Gauss–Newton's in the
//! transitions, in time linear in the rows.

use nalgebra::{DMatrix, DVector};
use sde_sim::{Plan, Sampler, Stepping, fill_normal, stream};
use state_space::{ErrorKind, Evaluator, Model, Result, Row, Stage, States, factor_semidefinite};

use super::quadratic::{Expansion, Quadratic, Sensors};
use super::step::Step;
use crate::twist::Twist;

/// The shares of a step that are tried, side by side.
const STRIDES: [f64; 8] = [1.0, 0.6, 0.3, 0.15, 0.05, 0.015, 0.003, 0.0003];
/// A rise of the log-density below this is within the error of the differences, and is taken on trust.
const TINY_RISE: f64 = 1e-7;
/// A search that ends with more than this still to gain has not converged.
const UNSETTLED: f64 = 0.01;
/// A first guess needs no more accuracy than this rise. It is a speed setting, as are the next two.
pub(crate) const ROUGH: f64 = 1e-3;
const MOST_ITERATIONS: usize = 80;
/// A scattered guess widens each row's prior sds by this factor.
const SCATTER: f64 = 5.0;
/// Paths this many sds apart at some row belong to different modes.
const APART: f64 = 3.0;

/// How the search finds its first path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Guess {
    /// By the iterated extended Kalman filter.
    Filtered,
    /// By one that trusts the model far less than the readings, and so may reach another mode.
    Scattered,
}

/// The part of the path that ends at one row.
#[derive(Clone, Debug)]
pub(crate) struct Segment {
    pub(crate) plan: Plan,
    pub(crate) steps: Vec<Step>,
    sensors: Expansion,
    /// The log-likelihood of the later rows, as a function of this row's state.
    pub(crate) future: Quadratic,
    /// The moments of this row's state, given all rows.
    pub(crate) mean: DVector<f64>,
    pub(crate) covariance: DMatrix<f64>,
}

/// The Laplace approximation for a run of rows.
#[derive(Clone, Debug)]
pub(crate) struct Approximation {
    /// The mean of the state before the first row, whose factor is the B of `start`. `None` before a series.
    prior_mean: Option<DVector<f64>>,
    start: Step,
    /// The log-likelihood of all the rows, as a function of the state before them.
    pub(crate) future: Quadratic,
    pub(crate) segments: Vec<Segment>,
    pub(crate) log_likelihood: f64,
    /// Whether the path is a maximum, as far as the search can tell.
    pub(crate) is_settled: bool,
    /// The steps linearised so far, as a measure of work.
    pub(crate) work: usize,
}

/// A model, and scratch space for searching its paths.
#[derive(Clone)]
pub(crate) struct Solver<'a> {
    model: &'a dyn Model,
    plan: Plan,
    sampler: Sampler,
    sensors: Sensors,
}

/// Paths tried side by side: each step's normals and result, by coordinate.
struct Trials {
    steps: Vec<(Vec<f64>, Vec<f64>)>,
    log_densities: [f64; STRIDES.len()],
}

fn factor(covariance: &DMatrix<f64>) -> Result<DMatrix<f64>> {
    let n = covariance.nrows();
    let (mut root, mut pivots) = (vec![0.0; n * n], vec![0; n]);
    let quantity = "the covariance";
    let rank = factor_semidefinite(
        covariance.symmetric_part().as_slice(),
        &mut root,
        &mut pivots,
    )
    .ok_or(ErrorKind::NotSemidefinite { quantity })?;
    Ok(DMatrix::from_fn(n, rank, |i, j| root[i * n + j]))
}

impl Approximation {
    /// No rows, before the start of a series.
    pub(crate) fn new(states: usize) -> Self {
        Self {
            prior_mean: None,
            start: Step::new(states, 0),
            future: Quadratic::zero(DVector::zeros(states)),
            segments: Vec::new(),
            log_likelihood: 0.0,
            is_settled: true,
            work: 0,
        }
    }

    /// No rows, after a state with these moments.
    pub(crate) fn after(mean: &[f64], covariance: &[f64]) -> Result<Self> {
        let n = mean.len();
        let root = factor(&DMatrix::from_row_slice(n, n, covariance))?;
        let mut start = Step::new(n, root.ncols());
        (start.to, start.by_noise) = (DVector::from_column_slice(mean), root);
        Ok(Self {
            prior_mean: Some(start.to.clone()),
            start,
            ..Self::new(n)
        })
    }

    /// The mean and a factor of the covariance of the state before the first row, if there is one.
    pub(super) fn prior(&self) -> Option<(&DVector<f64>, &DMatrix<f64>)> {
        Some((self.prior_mean.as_ref()?, &self.start.by_noise))
    }

    /// No rows, after the last of these.
    pub(crate) fn sequel(&self, widening: f64) -> Result<Self> {
        let Some(last) = self.segments.last() else {
            return Ok(self.clone());
        };
        Self::after(
            last.mean.as_slice(),
            (&last.covariance * widening.powi(2)).as_slice(),
        )
    }

    /// Moves the first row into the prior, as it is now linearised, and returns its log-likelihood.
    pub(crate) fn absorb_first(&mut self) -> Result<f64> {
        let rest = self.segments.split_off(1);
        if self.backward(true).is_none() && self.backward(false).is_none() {
            let quantity = "the Laplace approximation";
            return Err(ErrorKind::NotFinite { quantity }.into());
        }
        self.forward();
        let (log_likelihood, is_settled) = (self.log_likelihood, self.is_settled);
        *self = Self {
            segments: rest,
            is_settled,
            ..self.sequel(1.0)?
        };
        Ok(log_likelihood)
    }

    /// How to draw the row at `position`.
    pub(crate) fn twist(&self, position: usize, untwisted: f64) -> Twist<'_> {
        let before = position
            .checked_sub(1)
            .map_or(&self.future, |last| &self.segments[last].future);
        Twist {
            segment: &self.segments[position],
            before,
            is_first: position == 0,
            untwisted,
        }
    }

    /// Each row's part of the log-likelihood.
    pub(crate) fn terms(&self) -> Result<Vec<f64>> {
        self.filter(|_, _| {})
    }

    /// Filters along the path as it is linearised, showing `visit` each row's position and a factor of its
    /// covariance. Returns the rows' parts of the log-likelihood.
    pub(crate) fn filter(&self, mut visit: impl FnMut(usize, &DMatrix<f64>)) -> Result<Vec<f64>> {
        let mut single = Self {
            prior_mean: self.prior_mean.clone(),
            start: self.start.clone(),
            ..Self::new(self.start.to.len())
        };
        let mut terms = Vec::with_capacity(self.segments.len());
        for segment in &self.segments {
            single.segments.push(segment.clone());
            terms.push(single.absorb_first()?);
            visit(terms.len() - 1, &single.start.by_noise);
        }
        // A row that has no maximum until later rows are known was made concave.
        let lack = (self.log_likelihood - terms.iter().sum::<f64>()) / terms.len() as f64;
        Ok(terms.into_iter().map(|term| term + lack).collect())
    }

    /// The last row at which the two are in different modes.
    pub(crate) fn last_apart(&self, other: &Self) -> Option<usize> {
        self.segments
            .iter()
            .zip(&other.segments)
            .rposition(|(a, b)| {
                (0..a.mean.len()).any(|i| {
                    let sd = a.covariance[(i, i)].min(b.covariance[(i, i)]).sqrt();
                    (a.mean[i] - b.mean[i]).abs() > APART * sd + 1e-9 * a.mean[i].abs()
                })
            })
    }

    /// Finds each step's feedback and the log-likelihood, and returns the rise that a full step promises.
    fn backward(&mut self, is_exact: bool) -> Option<f64> {
        let (mut future, mut rise) = (Quadratic::zero(self.start.to.clone()), 0.0);
        for segment in self.segments.iter_mut().rev() {
            let Expansion { exact, concave } = &segment.sensors;
            future.recentre(&exact.centre);
            segment.future.clone_from(&future);
            future.value += exact.value;
            future.slope += &exact.slope;
            future.curvature += concave
                .as_ref()
                .filter(|_| !is_exact)
                .unwrap_or(&exact.curvature);
            for step in segment.steps.iter_mut().rev() {
                rise += step.integrate(&mut future)?;
            }
        }
        self.future.clone_from(&future);
        rise += self.start.integrate(&mut future)?;
        self.log_likelihood = future.value;
        Some(rise)
    }

    fn forward(&mut self) {
        let n = self.start.to.len();
        let (mut mean, mut covariance) = (DVector::zeros(n), DMatrix::zeros(n, n));
        self.start.carry(&mut mean, &mut covariance);
        for segment in &mut self.segments {
            (segment.steps.iter()).for_each(|step| step.carry(&mut mean, &mut covariance));
            segment.mean.copy_from(&mean);
            segment.covariance = covariance.symmetric_part();
        }
    }

    fn steps_mut(&mut self) -> impl Iterator<Item = &mut Step> {
        let later = self
            .segments
            .iter_mut()
            .flat_map(|segment| &mut segment.steps);
        std::iter::once(&mut self.start).chain(later)
    }

    /// Makes one of the trials the path.
    fn adopt(&mut self, trials: &Trials, best: usize) {
        let mut from = self.start.from.clone();
        for (step, (normals, states)) in self.steps_mut().zip(&trials.steps) {
            for (vector, values) in [(&mut step.normals, normals), (&mut step.to, states)] {
                let chosen = values.iter().skip(best).step_by(STRIDES.len());
                vector
                    .iter_mut()
                    .zip(chosen)
                    .for_each(|(out, value)| *out = *value);
            }
            step.from = std::mem::replace(&mut from, step.to.clone());
        }
    }
}

impl Trials {
    fn best(&self) -> Option<usize> {
        let finite = (0..STRIDES.len())
            .rev()
            .filter(|&k| self.log_densities[k].is_finite());
        finite.max_by(|&a, &b| self.log_densities[a].total_cmp(&self.log_densities[b]))
    }
}

impl<'a> Solver<'a> {
    pub(crate) fn new(model: &'a dyn Model, stepping: Stepping) -> Self {
        Self {
            model,
            plan: Plan::new(stepping),
            sampler: Sampler::default(),
            sensors: Sensors::default(),
        }
    }

    /// Adds `rows` to an approximation that has none, and searches until less than `tolerance` is to gain.
    pub(crate) fn solve(
        &mut self,
        mut whole: Approximation,
        rows: &[Row<'_>],
        guess: Guess,
        tolerance: f64,
    ) -> Result<Approximation> {
        let (mut last, mut steps, n) = (whole.clone(), 0, whole.start.to.len());
        for row in rows {
            last = self
                .follow(&last, row, guess)
                .map_err(|error| error.at_row(row.index()))?;
            steps += last.segments[0].steps.len() + 1;
            crate::settings::check_room(
                "the numbers held for the most likely path",
                steps,
                8 * n * n + 100,
            )?;
            whole.work += last.work;
            whole.segments.extend_from_slice(&last.segments);
        }
        if rows.len() == 1 && guess == Guess::Filtered && tolerance >= ROUGH {
            return Ok(last);
        }
        self.search(&mut whole, rows, tolerance)?;
        Ok(whole)
    }

    /// The approximation for the one row that follows `before`.
    pub(crate) fn follow(
        &mut self,
        before: &Approximation,
        row: &Row<'_>,
        guess: Guess,
    ) -> Result<Approximation> {
        let is_scattered = guess == Guess::Scattered;
        let blank = before.sequel(if is_scattered { SCATTER } else { 1.0 })?;
        let segment = self.blank_segment(&blank, row)?;
        let mut attempt = |is_random: bool| {
            let mut single = Approximation {
                segments: vec![segment.clone()],
                ..blank.clone()
            };
            let rows = std::slice::from_ref(row);
            let trials = self.try_paths(&single, rows, is_random);
            let impossible = ErrorKind::Unsupported {
                requirement: "a model that is defined, and a likelihood that is positive, near the predicted state",
            };
            single.adopt(&trials, trials.best().ok_or(impossible)?);
            self.linearise(&mut single, rows, true)?;
            self.search(&mut single, rows, ROUGH)?;
            Ok(single)
        };
        // The prediction itself may be a saddle, or impossible.
        match attempt(is_scattered && before.segments.is_empty()) {
            Ok(single) if single.is_settled => Ok(single),
            first => attempt(true).or(first),
        }
    }

    fn blank_segment(&mut self, before: &Approximation, row: &Row<'_>) -> Result<Segment> {
        let (model, n) = (self.model, before.start.to.len());
        let stage = if before.prior_mean.is_some() {
            Stage::Transition
        } else {
            Stage::Initial
        };
        let rng = &mut stream(0, &[]);
        let mut sample = Vec::new();
        const SAMPLE: usize = 32;
        if stage == Stage::Transition && model.layout().is_diffusion() {
            // The steps must suit the whole belief, but for any part of the Gaussian outside the domain.
            let (mean, root) = (&before.start.to, &before.start.by_noise);
            let mut normals = vec![0.0; root.ncols() * SAMPLE];
            fill_normal(&mut normals, rng);
            sample.extend(mean.iter().flat_map(|&x| [x; SAMPLE]));
            crate::sums::add_product(&mut sample, 1.0, root, &normals, SAMPLE);
            let mut evaluator = Evaluator::default();
            evaluator.prepare(model, stage, row);
            for (id, _) in model.layout().entries_with_ids(stage) {
                let arguments = evaluator.arguments(model, id, row, States::new(&sample, SAMPLE));
                for path in 0..SAMPLE {
                    if (0..arguments.count()).any(|k| arguments.get(k).at(path).is_nan()) {
                        (0..n).for_each(|i| sample[i * SAMPLE + path] = mean[i]);
                    }
                }
            }
        }
        self.plan.prepare(
            model,
            stage,
            row,
            States::new(&sample, sample.len() / n),
            rng,
        )?;
        let plan = self.plan.evened();
        let requirement = "states with continuous laws";
        let normals = plan
            .normal_count(model)
            .ok_or(ErrorKind::Unsupported { requirement })?;
        let zero = Quadratic::zero(before.start.to.clone());
        Ok(Segment {
            steps: vec![Step::new(n, normals); plan.step_count()],
            plan,
            sensors: Expansion {
                exact: zero.clone(),
                concave: None,
            },
            mean: zero.centre.clone(),
            covariance: zero.curvature.clone(),
            future: zero,
        })
    }

    /// Climbs from linearisations that need not yet join up into a path.
    pub(crate) fn search(
        &mut self,
        whole: &mut Approximation,
        rows: &[Row<'_>],
        tolerance: f64,
    ) -> Result<()> {
        let failure = || ErrorKind::NoConvergence {
            procedure: "the search for the most likely path",
        };
        let (mut height, mut last_rise, mut is_cautious) =
            (f64::NEG_INFINITY, f64::INFINITY, false);
        for iteration in 1..=MOST_ITERATIONS {
            let exact = if is_cautious {
                None
            } else {
                whole.backward(true)
            };
            let rise = exact
                .or_else(|| whole.backward(false))
                .ok_or_else(failure)?;
            whole.forward();
            whole.is_settled = exact.is_some() && rise < UNSETTLED;
            let is_stuck = rise < TINY_RISE && rise >= last_rise;
            if height.is_finite()
                && (rise < tolerance || is_stuck || iteration == MOST_ITERATIONS)
                && !is_cautious
            {
                break;
            }
            let trials = self.try_paths(whole, rows, false);
            let is_trusted = rise < TINY_RISE && trials.log_densities[0] > height - 1e3 * TINY_RISE;
            let best = if is_trusted { Some(0) } else { trials.best() };
            match best.filter(|&best| is_trusted || trials.log_densities[best] > height) {
                Some(best) => {
                    last_rise = if height.is_finite() {
                        rise
                    } else {
                        f64::INFINITY
                    };
                    (height, is_cautious) = (trials.log_densities[best], false);
                    whole.adopt(&trials, best);
                    self.linearise(whole, rows, false)?;
                }
                // Near a saddle Newton's step is wild, where the concave one is not.
                None if exact.is_some() && (rise >= UNSETTLED || !height.is_finite()) => {
                    is_cautious = true
                }
                None if height.is_finite() => break,
                None => return Err(failure().into()),
            }
        }
        Ok(())
    }

    /// Runs the model under the feedback, once for each stride, or with random normals.
    fn try_paths(&mut self, whole: &Approximation, rows: &[Row<'_>], is_random: bool) -> Trials {
        const LEN: usize = STRIDES.len();
        let (n, rng) = (whole.start.to.len(), &mut stream(1, &[]));
        let mut trials = Trials {
            steps: Vec::new(),
            log_densities: [0.0; LEN],
        };
        let mut choose = |step: &Step, from: &[f64], log_densities: &mut [f64; LEN]| {
            let gaps = DMatrix::from_fn(n, LEN, |i, k| from[i * LEN + k] - step.from[i]);
            let feedback = &step.gain * (&step.by_state * gaps);
            let mut normals = vec![0.0; step.normals.len() * LEN];
            if is_random {
                fill_normal(&mut normals, rng);
            }
            for (at, normal) in normals.iter_mut().enumerate() {
                let (j, k) = (at / LEN, at % LEN);
                *normal += step.normals[j] + STRIDES[k] * step.shift[j] - feedback[(j, k)];
                log_densities[k] -= 0.5 * *normal * *normal;
            }
            normals
        };
        let mut states = vec![0.0; n * LEN];
        let normals = choose(&whole.start, &states, &mut trials.log_densities);
        if let Some((mean, root)) = whole.prior() {
            states = mean.iter().flat_map(|&x| [x; LEN]).collect();
            crate::sums::add_product(&mut states, 1.0, root, &normals, LEN);
        }
        trials.steps.push((normals, states.clone()));
        for (segment, row) in whole.segments.iter().zip(rows) {
            for (number, step) in segment.steps.iter().enumerate() {
                let normals = choose(step, &states, &mut trials.log_densities);
                let (from, mut to) = (
                    (States::new(&states, LEN), &normals[..]),
                    vec![0.0; n * LEN],
                );
                self.sampler.transform(
                    (&segment.plan, number),
                    (self.model, row),
                    from,
                    &mut to,
                    None,
                );
                for (at, value) in to.iter().enumerate() {
                    trials.log_densities[at % LEN] += 0.0 * value;
                }
                states.clone_from(&to);
                trials.steps.push((normals, to));
            }
            self.sensors
                .add(self.model, row, &states, &mut trials.log_densities);
        }
        trials
    }

    /// Expands the model along the path. The differences take their scale from the last covariances, or
    /// from the prior's for a fresh row.
    fn linearise(
        &mut self,
        whole: &mut Approximation,
        rows: &[Row<'_>],
        is_fresh: bool,
    ) -> Result<()> {
        let root = &whole.start.by_noise * &whole.start.root;
        let (mut mean, mut covariance) = (whole.start.to.clone(), &root * root.transpose());
        for (segment, row) in whole.segments.iter_mut().zip(rows) {
            for (number, step) in segment.steps.iter_mut().enumerate() {
                let variances = covariance.diagonal().sup(&segment.covariance.diagonal());
                step.linearise(&variances.map(f64::sqrt), |from, normals, to| {
                    let from = (States::new(from, to.len() / mean.len()), normals);
                    self.sampler.transform(
                        (&segment.plan, number),
                        (self.model, row),
                        from,
                        to,
                        None,
                    );
                });
                if is_fresh {
                    step.carry(&mut mean, &mut covariance);
                }
                mean.copy_from(&step.to);
                whole.work += 1;
            }
            if !is_fresh {
                covariance.copy_from(&segment.covariance);
            }
            segment.sensors = (self.sensors.expand(self.model, row, &mean, &covariance))
                .map_err(|error| error.at_row(row.index()))?;
        }
        Ok(())
    }
}
