//! One path's draws at one row: its next state, and the readings that the row lacks.

use nalgebra::{DMatrix, DVector};
use rand::RngExt;
use sde_sim::{Plan, Sampler, Stepping};
use state_space::{
    Censoring, EntryId, Evaluator, Features, Form, Generator, Law, Model, Result, Row, Shape,
    Stage, States,
};

use crate::table::{Clock, Record};

/// Scratch space for drawing from one model.
pub(super) struct Forward<'m> {
    model: &'m dyn Model,
    plan: Plan,
    sampler: Sampler,
    evaluator: Evaluator,
    drawn: Vec<f64>,
    readings: Vec<Option<f64>>,
    /// The readings of the row before, to which a path's increment adds.
    before: Vec<Option<f64>>,
}

impl<'m> Forward<'m> {
    pub(super) fn new(model: &'m dyn Model) -> Self {
        Self {
            model,
            plan: Plan::new(Stepping::default()),
            sampler: Sampler::default(),
            evaluator: Evaluator::default(),
            drawn: Vec::new(),
            readings: vec![None; model.layout().observations().len()],
            before: Vec::new(),
        }
    }

    /// Advances `clock` to `record`, and gives its readings with the missing ones drawn. They feed the lags
    /// of later rows. With `moves`, `state` is that of the row before, and is first drawn anew.
    ///
    /// A reading stays missing where its law lacks an input, or cannot be drawn from.
    pub(super) fn next(
        &mut self,
        clock: &mut Clock,
        record: &Record<'_>,
        state: &mut [f64],
        moves: bool,
        rng: &mut Generator,
    ) -> Result<&[Option<f64>]> {
        let row = clock.advance(record)?;
        self.before.clone_from(&self.readings);
        self.readings.copy_from_slice(record.observations);
        if moves {
            let stage = if row.index() == 0 {
                Stage::Initial
            } else {
                Stage::Transition
            };
            (self.model.layout()).check_row_accepting(&row, stage, Features::ALL)?;
            let from = if row.index() == 0 { &[] } else { &*state };
            self.draw(stage, &row, from, state.len(), rng)?;
            if let Some(target) = self.drawn.iter().position(|value| !value.is_finite()) {
                return Err(self.explain(&row, from, target));
            }
            state.copy_from_slice(&self.drawn);
        }
        if self.readings.contains(&None) || row.is_censored() {
            self.complete(&row, state, rng)?;
            // A limit is no reading for a lag, in the filter or here.
            let known = self.readings.iter().enumerate();
            let known =
                known.map(|(index, it)| it.filter(|_| row.censoring(index) == Censoring::None));
            let known: Vec<Option<f64>> = known.collect();
            clock.record(&known);
        }
        Ok(&self.readings)
    }

    fn draw(
        &mut self,
        stage: Stage,
        row: &Row<'_>,
        from: &[f64],
        len: usize,
        rng: &mut Generator,
    ) -> Result<()> {
        let from = States::single(from);
        self.drawn.resize(len, 0.0);
        self.plan.prepare(self.model, stage, row, from, rng)?;
        (self.sampler).draw(&self.plan, self.model, row, from, &mut self.drawn, rng);
        Ok(())
    }

    fn explain(&mut self, row: &Row<'_>, from: &[f64], target: usize) -> state_space::Error {
        (self.sampler).explain(
            &self.plan,
            self.model,
            row,
            from,
            (target, self.drawn[target]),
        )
    }

    fn complete(&mut self, row: &Row<'_>, state: &[f64], rng: &mut Generator) -> Result<()> {
        let (model, stage, blank) = (
            self.model,
            Stage::Observation,
            vec![None; self.readings.len()],
        );
        let unread = row.with_observations(&blank).with_censoring(&[]);
        self.draw(stage, &unread, state, blank.len(), rng)?;
        for (id, entry) in model.layout().entries_with_ids(stage) {
            let has_inputs = (entry.inputs().iter()).all(|&input| row.inputs()[input].is_finite());
            if !has_inputs || matches!(entry.form(), Form::Draw(law) if !law.has_distribution()) {
                continue;
            }
            if entry.form() == Form::JointNormal && entry.is_observed(row) {
                self.condition(id, row, state);
            }
            for &target in entry.targets() {
                if let (Form::Draw(law), Some(limit)) = (entry.form(), row.observations()[target])
                    && row.censoring(target) != Censoring::None
                {
                    self.readings[target] = self.beyond(
                        (id, law),
                        &unread,
                        state,
                        (row.censoring(target), limit),
                        rng,
                    );
                }
                if self.readings[target].is_some() || row.censoring(target) != Censoring::None {
                    continue;
                }
                if !self.drawn[target].is_finite() {
                    return Err(self.explain(&unread, state, target));
                }
                self.readings[target] = match (entry.is_increment(), row.index()) {
                    (false, _) => Some(self.drawn[target]),
                    (true, 0) => Some(0.0),
                    (true, _) => self.before[target].map(|level| level + self.drawn[target]),
                };
            }
        }
        Ok(())
    }

    /// Moves a joint normal draw by its regression on the miss of the parts that were read, which makes it
    /// a draw given those.
    fn condition(&mut self, id: EntryId, row: &Row<'_>, state: &[f64]) {
        let targets = self.model.layout().entry(id).targets();
        self.evaluator.prepare(self.model, id.stage, row);
        let arguments = self
            .evaluator
            .arguments(self.model, id, row, States::single(state));
        let covariance = |i: usize, j: usize| arguments.get(targets.len() * (1 + i) + j).at(0);
        let miss = |(i, &target): (usize, &usize)| {
            Some((i, row.observations()[target]? - self.drawn[target]))
        };
        let read: Vec<(usize, f64)> = targets.iter().enumerate().filter_map(miss).collect();
        let sd = |i: usize| {
            covariance(read[i].0, read[i].0)
                .sqrt()
                .max(f64::MIN_POSITIVE)
        };
        let correlation = DMatrix::from_fn(read.len(), read.len(), |i, j| {
            covariance(read[i].0, read[j].0) / sd(i) / sd(j)
        });
        let misses = DVector::from_fn(read.len(), |i, _| read[i].1 / sd(i));
        let decomposed = correlation.try_svd(true, true, f64::EPSILON, 1000);
        let pulls = decomposed.and_then(|it| it.solve(&misses, 1e-12).ok());
        for (i, &target) in targets.iter().enumerate() {
            let terms = |pulls: &DVector<f64>| {
                (0..read.len())
                    .map(|j| covariance(i, read[j].0) * pulls[j] / sd(j))
                    .sum()
            };
            self.drawn[target] += pulls.as_ref().map_or(f64::NAN, terms);
        }
    }

    /// A reading that is known only to be at or beyond a limit.
    fn beyond(
        &mut self,
        (id, law): (EntryId, Law),
        row: &Row<'_>,
        state: &[f64],
        (side, limit): (Censoring, f64),
        rng: &mut Generator,
    ) -> Option<f64> {
        let law = match law {
            Law::Compound(compound) => match *compound.shape() {
                Shape::Censored(inner) => inner,
                _ => law,
            },
            _ => law,
        };
        self.evaluator.prepare(self.model, id.stage, row);
        let arguments = self
            .evaluator
            .arguments(self.model, id, row, States::single(state));
        let (law, share) = (law.at(arguments, 0).ok()?, 1.0 - rng.random::<f64>());
        let drawn = match side {
            Censoring::Below => law.quantile(share * law.cdf(limit)).min(limit),
            _ => law
                .upper_quantile(share * (law.survival(limit) + law.atom(limit)))
                .max(limit),
        };
        Some(if drawn.is_finite() { drawn } else { limit })
    }
}
