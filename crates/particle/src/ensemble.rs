//! The ensemble square-root filter, and its smoother.
//!
//! Members move by the model itself. Each reading then shifts them all by a regression on what they predict,
//! and narrows them to the Kalman filter's covariance with no random numbers. Nothing is weighted, so nothing
//! collapses, and no covariance of the states is formed to update them.

use std::sync::Arc;

use kalman_core::dense::{add_scaled, dot};
use kalman_core::{Innovation, exact};
use nalgebra::{DMatrix, DMatrixView};
use sde_sim::{Plan, Sampler, Stepping, stream};
use state_space::{
    Belief, Error, ErrorKind, Estimate, Evaluator, Features, Filter, Form, Gaussian, Model, Result,
    Row, SavedBelief, Series, Smoother, Stage, StateLaw, States, factor_semidefinite,
};

use crate::settings::check_room;
use crate::sums::all_finite;

const FEATURES: Features = Features::GENERAL_SENSORS.union(Features::GENERAL_STATE_LAWS);
/// The default ensemble has this many members for each state, within these limits: enough that chance
/// correlations do little harm without localisation.
const MEMBERS_A_STATE: usize = 10;
const MEMBERS: [usize; 2] = [1000, 5000];
/// The tolerance of a diffusion's steps, which is far below what assuming a Gaussian costs.
const STEP_TOLERANCE: f64 = 0.01;

/// An ensemble Kalman filter, for tens to hundreds of states. It cannot tell its own error.
///
/// A law that is not normal enters through its mean and variance given the state.
#[derive(Clone)]
pub struct EnsembleFilter<'m> {
    model: Arc<dyn Model + 'm>,
    count: usize,
    seed: u64,
    inflation: Option<f64>,
    steps: u64,
    time: Option<f64>,
    /// By coordinate.
    members: Vec<f64>,
    belief: Option<Gaussian>,
    /// Each row's members before and after its readings, if they are kept.
    history: Option<Vec<[Vec<f64>; 2]>>,
    plan: Plan,
    sampler: Sampler,
    evaluator: Evaluator,
}

impl std::fmt::Debug for EnsembleFilter<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (formatter
            .debug_struct("EnsembleFilter")
            .field("members", &self.count))
        .field("belief", &self.belief)
        .finish_non_exhaustive()
    }
}

fn average(values: &[f64]) -> f64 {
    values[0] + values.iter().map(|value| value - values[0]).sum::<f64>() / values.len() as f64
}

/// The members less their mean, a column for each state.
fn anomalies(members: &[f64], count: usize) -> DMatrix<f64> {
    let mut matrix = DMatrixView::from_slice(members, count, members.len() / count).into_owned();
    for mut column in matrix.column_iter_mut() {
        column.add_scalar_mut(-average(column.as_slice()));
    }
    matrix
}

fn summarise(members: &[f64], count: usize) -> Result<Gaussian> {
    let anomalies = anomalies(members, count);
    let mut estimate = Estimate::new(anomalies.ncols());
    let (mean, covariance) = estimate.moments_mut();
    mean.iter_mut()
        .zip(members.chunks_exact(count))
        .for_each(|(mean, values)| *mean = average(values));
    covariance
        .copy_from_slice((anomalies.transpose() * &anomalies / (count - 1) as f64).as_slice());
    if !all_finite(covariance) {
        return Err(ErrorKind::NotFinite {
            quantity: "the ensemble's covariance",
        }
        .into());
    }
    Ok(estimate.into())
}

impl<'m> EnsembleFilter<'m> {
    /// A filter before its first row. It refuses discrete states, and sensors with no variance.
    pub fn new(model: impl Model + 'm) -> Result<Self> {
        let layout = model.layout();
        layout.check_features(FEATURES)?;
        for (id, entry) in Stage::ALL
            .into_iter()
            .flat_map(|stage| layout.entries_with_ids(stage))
        {
            if matches!(entry.form(), Form::Draw(law) if law == state_space::Law::Cauchy || !law.has_distribution())
            {
                let requirement = "laws with a mean and a variance";
                return Err(layout.error_in(id, ErrorKind::Unsupported { requirement }));
            }
        }
        Ok(Self {
            count: (MEMBERS_A_STATE * layout.states().len()).clamp(MEMBERS[0], MEMBERS[1]),
            model: Arc::new(model),
            seed: 0,
            inflation: None,
            steps: 0,
            time: None,
            members: Vec::new(),
            belief: None,
            history: None,
            plan: Plan::new(Stepping::default().with_tolerance(STEP_TOLERANCE)),
            sampler: Sampler::default(),
            evaluator: Evaluator::default(),
        })
    }

    /// Sets the number of members: by default ten for each state, from 1,000 to 5,000. This restarts the filter.
    #[must_use]
    pub fn with_members(mut self, count: usize) -> Self {
        self.reset();
        Self { count, ..self }
    }

    /// Sets the seed.
    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Sets the factor by which the members are spread before each observed row but the first. The default,
    /// 1 + states / (10 members), makes up for the spread that chance correlations take away.
    #[must_use]
    pub fn with_inflation(self, factor: f64) -> Self {
        Self {
            inflation: Some(factor),
            ..self
        }
    }

    /// Keeps every row's members, as smoothing needs. This restarts the filter.
    #[must_use]
    pub fn with_history(mut self) -> Self {
        self.reset();
        Self {
            history: Some(Vec::new()),
            ..self
        }
    }

    fn forecast(&mut self, row: &Row<'_>) -> Result<Vec<f64>> {
        let (model, count, n) = (&*self.model, self.count, self.model.layout().states().len());
        let inflation = self
            .inflation
            .unwrap_or(1.0 + 0.1 * n as f64 / count.max(n) as f64);
        for (option, expected, value, is_valid) in [
            (
                "the number of members",
                "at least 2",
                count as f64,
                count >= 2,
            ),
            (
                "the inflation",
                "between 1 and 10",
                inflation,
                (1.0..=10.0).contains(&inflation),
            ),
        ] {
            if !is_valid {
                return Err(ErrorKind::BadOption {
                    option,
                    expected,
                    value,
                }
                .into());
            }
        }
        let kept = self.history.as_ref().map_or(0, Vec::len);
        check_room(
            "the numbers held for the members",
            count,
            (2 * kept + 6) * n,
        )?;
        let (stage, from) = match self.steps {
            0 => (Stage::Initial, States::none()),
            _ => (Stage::Transition, States::new(&self.members, count)),
        };
        model.layout().check_row_accepting(row, stage, FEATURES)?;
        row.check_follows(self.time)?;
        let (rng, mut members) = (&mut stream(self.seed, &[self.steps]), vec![0.0; n * count]);
        self.plan.prepare(model, stage, row, from, rng)?;
        self.sampler
            .draw(&self.plan, model, row, from, &mut members, rng);
        if let Some(at) = members.iter().position(|value| !value.is_finite()) {
            let source: Vec<f64> = self
                .members
                .iter()
                .copied()
                .skip(at % count)
                .step_by(count)
                .collect();
            return Err(self.sampler.explain(
                &self.plan,
                model,
                row,
                &source,
                (at / count, members[at]),
            ));
        }
        for values in members
            .chunks_exact_mut(count)
            .filter(|_| self.steps > 0 && row.is_observed())
        {
            let mean = average(values);
            values
                .iter_mut()
                .for_each(|value| *value = mean + inflation * (*value - mean));
        }
        Ok(members)
    }

    /// Appends to `columns` a column for each reading, of the members' predictions less that reading, made
    /// independent of the others. Returns the variances of their noises.
    fn predict_readings(&mut self, row: &Row<'_>, columns: &mut Vec<f64>) -> Result<Vec<f64>> {
        let (model, count, layout) = (&*self.model, self.count, self.model.layout());
        let (states, mut variances) = (columns.clone(), Vec::new());
        self.evaluator.prepare(model, Stage::Observation, row);
        for (id, entry) in layout
            .entries_with_ids(Stage::Observation)
            .filter(|(_, it)| it.is_observed(row))
        {
            let arguments = self
                .evaluator
                .arguments(model, id, row, States::new(&states, count));
            let (size, start) = (entry.targets().len(), columns.len());
            let present: Vec<(usize, f64)> = (entry.targets().iter().enumerate())
                .filter_map(|(place, &target)| Some((place, row.observations()[target]?)))
                .collect();
            let fail = |kind| layout.error_in(id, kind);
            if let Form::Draw(law) = entry.form() {
                let mut variance = 0.0;
                for index in 0..count {
                    let law = law.at(arguments, index).map_err(fail)?;
                    columns.push(law.mean().unwrap_or(f64::NAN) - present[0].1);
                    variance += law.variance() / count as f64;
                }
                if law.is_angular() {
                    crate::cloud::wrap_about_mean(&mut columns[start..], |_| {
                        (count as f64).recip()
                    });
                }
                variances.push(variance);
            } else {
                let element = |i: usize, j: usize| match entry.form() {
                    Form::JointNormal => {
                        (0..count)
                            .map(|at| arguments.get(size + i * size + j).at(at))
                            .sum::<f64>()
                            / count as f64
                    }
                    _ => 0.0,
                };
                let noise: Vec<f64> = present
                    .iter()
                    .flat_map(|i| present.iter().map(|j| element(i.0, j.0)))
                    .collect();
                let (m, quantity) = (present.len(), "the observation's covariance");
                let (mut root, mut pivots) = (vec![0.0; m * m], vec![0; m]);
                factor_semidefinite(&noise, &mut root, &mut pivots)
                    .ok_or_else(|| fail(ErrorKind::NotSemidefinite { quantity }))?;
                for (j, &pivot) in pivots.iter().enumerate() {
                    let (place, value) = present[pivot];
                    columns.extend((0..count).map(|index| arguments.get(place).at(index) - value));
                    let (earlier, own) = columns[start..].split_at_mut(j * count);
                    for (l, known) in earlier
                        .chunks_exact(count)
                        .enumerate()
                        .filter(|(l, _)| root[pivot * m + l] != 0.0)
                    {
                        add_scaled(own, -root[pivot * m + l] / root[pivots[l] * m + l], known);
                    }
                    variances.push(root[pivot * m + j].powi(2));
                }
            }
            if !(all_finite(&columns[start..]) && all_finite(&variances)) || row.is_censored() {
                return Err(fail(ErrorKind::Unsupported {
                    requirement: "readings with a finite mean and variance at every member",
                }));
            }
        }
        Ok(variances)
    }

    /// Conditions the members on the row, a reading at a time, and returns its log-likelihood.
    fn analyse(&mut self, row: &Row<'_>, members: &mut Vec<f64>) -> Result<f64> {
        let (count, size, freedom) = (self.count, members.len(), (self.count - 1) as f64);
        let noises = self.predict_readings(row, members)?;
        let level = row
            .observations()
            .iter()
            .flatten()
            .fold(0.0, |level: f64, it| level.max(it.abs()));
        let spreads: Vec<f64> = anomalies(&members[size..], count)
            .column_iter()
            .map(|it| it.norm() / freedom.sqrt())
            .collect();
        let mut log_likelihood = 0.0;
        for (noise, spread) in noises.into_iter().zip(spreads).rev() {
            let mut predicted = members.split_off(members.len() - count);
            let surprise = -average(&predicted);
            predicted.iter_mut().for_each(|value| *value += surprise);
            let variance = dot(&predicted, &predicted) / freedom + noise;
            if noise == 0.0
                && !exact::judge(
                    surprise,
                    variance.sqrt(),
                    spread + level * 1e-2,
                    level + spread,
                )
                .map_err(ErrorKind::from)?
            {
                continue;
            }
            log_likelihood += Innovation {
                value: surprise,
                variance,
            }
            .log_density();
            // Potter's factor: this share of the gain, on the anomalies, leaves the Kalman filter's covariance.
            let share = (1.0 + (noise / variance).sqrt()).recip();
            for values in members.chunks_exact_mut(count) {
                let gain =
                    crate::sums::first_moment(&predicted, values, values[0]) / freedom / variance;
                values
                    .iter_mut()
                    .zip(&predicted)
                    .for_each(|(value, own)| *value += gain * (surprise - share * own));
            }
        }
        Ok(log_likelihood)
    }

    fn advance(&mut self, row: &Row<'_>) -> Result<Gaussian> {
        let mut members = self.forecast(row)?;
        let forecast = self.history.is_some().then(|| members.clone());
        let log_likelihood = self.analyse(row, &mut members)?;
        let mut belief = summarise(&members, self.count)?;
        belief.estimate_mut().set_log_likelihood(log_likelihood);
        if let Some((history, forecast)) = self.history.as_mut().zip(forecast) {
            history.push([forecast, members.clone()]);
        }
        (self.members, self.steps, self.time) = (members, self.steps + 1, Some(row.time()));
        Ok(belief)
    }
}

impl Filter for EnsembleFilter<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        let belief = self
            .advance(row)
            .map_err(|error| error.at_row(row.index()))?;
        Ok(self.belief.insert(belief).estimate_mut())
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        let unobserved = vec![None; row.observations().len()];
        let members = self.forecast(&row.with_observations(&unobserved));
        let belief = members.and_then(|members| summarise(&members, self.count));
        Ok(Box::new(belief.map_err(|error| error.at_row(row.index()))?))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        Some(Box::new(self.belief.clone()?))
    }

    fn reset(&mut self) {
        (self.steps, self.time, self.belief) = (0, None, None);
        self.members.clear();
        self.history.iter_mut().for_each(Vec::clear);
    }

    fn save(&self) -> Result<SavedBelief> {
        let points = || StateLaw::Points {
            states: self.members.clone(),
            log_weights: vec![0.0; self.count],
        };
        Ok(
            SavedBelief::new((self.steps > 0).then(points), Series::new())
                .with_hint("rows", [self.steps as f64]),
        )
    }

    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        self.reset();
        if let Some(law) = saved.law() {
            law.check(self.model.layout().states().len())?;
            let StateLaw::Points {
                states,
                log_weights,
            } = law
            else {
                return Err(law.unsupported());
            };
            check_room(
                "the numbers held for the members",
                self.count,
                6 * self.model.layout().states().len(),
            )?;
            let (mut weights, mut selection) =
                (log_weights.clone(), crate::resampling::Selection::default());
            crate::sums::normalise(&mut log_weights.clone(), &mut weights)
                .ok_or_else(|| law.unsupported())?;
            let count = self.count.max(2);
            selection.draw(
                crate::Resampling::Systematic,
                &weights,
                count,
                &mut stream(self.seed, &[]),
            );
            crate::resampling::gather(
                states,
                weights.len(),
                selection.parents(),
                &mut self.members,
            );
            self.belief = Some(summarise(&self.members, count)?);
            self.steps = saved
                .hint("rows")
                .and_then(|it| it.first())
                .map_or(1, |&rows| (rows as u64).clamp(1, 1 << 60));
        }
        saved.replay(self)
    }
}

impl EnsembleFilter<'_> {
    /// Shows `visit` each row's smoothed members, from the last row to the first. Each member moves by the
    /// regression of its state on its own next forecast: the ensemble form of Rauch, Tung and Striebel's smoother.
    fn smooth_members(&self, mut visit: impl FnMut(usize, &[f64]) -> Result<()>) -> Result<()> {
        let quantity = "smoothed estimates unless it is made `with_history`";
        let history = self
            .history
            .as_ref()
            .ok_or(ErrorKind::Unavailable { quantity })?;
        let (count, n) = (self.count, self.model.layout().states().len());
        let mut members = self.members.clone();
        for (position, [_, filtered]) in history.iter().enumerate().rev() {
            if let Some([forecast, _]) = history.get(position + 1) {
                let mut predictors = anomalies(forecast, count);
                let mut revision = DMatrixView::from_slice(&members, count, n)
                    - DMatrixView::from_slice(forecast, count, n);
                // In units of sds, so that only directions that the members truly lack are dropped.
                for (mut predictor, mut revision) in
                    predictors.column_iter_mut().zip(revision.column_iter_mut())
                {
                    let norm = predictor.norm().max(f64::MIN_POSITIVE.sqrt());
                    predictor /= norm;
                    revision /= norm;
                }
                let transposed = predictors.transpose();
                let inverse = (&transposed * &predictors).pseudo_inverse(1e-10);
                let procedure = "the ensemble smoother's regression";
                let slopes = inverse
                    .map_err(|_| Error::from(ErrorKind::NoConvergence { procedure }))?
                    * (transposed * anomalies(filtered, count));
                members.clone_from(filtered);
                add_scaled(&mut members, 1.0, (revision * slopes).as_slice());
            }
            visit(position, &members)?;
        }
        Ok(())
    }
}

impl Smoother for EnsembleFilter<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        self.smooth_members(|position, members| visit(position, &summarise(members, self.count)?))
    }

    /// The paths are smoothed members, so there can be no more of them than members.
    fn draw_paths(
        &mut self,
        count: usize,
        rng: &mut state_space::Generator,
    ) -> Result<state_space::Paths> {
        if count > self.count {
            return Err(ErrorKind::TooLarge {
                quantity: "the paths, each of which takes a member,",
                needed: count,
                limit: self.count,
            }
            .into());
        }
        let mut chosen: Vec<u32> = (0..self.count as u32).collect();
        rand::seq::SliceRandom::shuffle(&mut chosen[..], rng);
        let rows = self.history.as_ref().map_or(0, Vec::len);
        let (mut paths, mut states) = (
            state_space::Paths::new(rows, self.model.layout().states().len(), count),
            Vec::new(),
        );
        self.smooth_members(|position, members| {
            crate::resampling::gather(members, self.count, &chosen[..count], &mut states);
            paths.at_mut(position).copy_from_slice(&states);
            Ok(())
        })?;
        Ok(paths)
    }
}
