//! The log-likelihoods of a whole series, as a fit needs them.
//!
//! A linear model goes in covariance form, which is several times faster, and stops updating the covariance
//! once that has settled. If the form loses digits at some row, every row since it began is taken again in
//! square-root form, so the shortcut changes nothing but rounding.

use state_space::{Result, Row, Series, Stage};

use super::engine::{ACCEPTED, Engine};
use crate::sqrt::CovarianceForm;

/// The covariance form is not worth taking with more shared noises than this many for each state.
const MOST_SHARED: usize = 8;

impl Engine<'_> {
    /// Filters `series` from the present belief, which it leaves at some row of the series.
    pub(crate) fn log_likelihoods(&mut self, series: &Series) -> Result<Vec<f64>> {
        let joint = self.stages[Stage::Observation as usize]
            .parts
            .iter()
            .map(|part| part.targets.len());
        let shared: usize = joint.filter(|&count| count > 1).sum();
        let has_shortcut = self.stages.iter().all(|stage| stage.is_linear())
            && self.gate.is_infinite()
            && shared <= MOST_SHARED * self.states();
        let (mut terms, mut form) = (Vec::with_capacity(series.len()), CovarianceForm::default());
        while terms.len() < series.len() {
            let start = terms.len();
            if has_shortcut && self.has_started && !self.current.belief.is_diffuse() {
                form.start(&self.current.belief, shared);
                self.predicted
                    .mean
                    .copy_from_slice(&self.current.belief.mean);
                self.predicted
                    .residue
                    .copy_from_slice(&self.current.belief.residue);
                let rows = (start..series.len()).map(|at| (series.row(at - 1), series.row(at)));
                terms.extend(
                    rows.map_while(|(before, row)| self.step_covariance(&mut form, &before, &row)),
                );
                if terms.len() == series.len() {
                    break;
                }
            }
            let failed = terms.len();
            terms.truncate(start);
            for at in start..=failed {
                terms.push(self.step_likelihood(&series.row(at))?);
            }
        }
        Ok(terms)
    }

    /// One row in covariance form, with the mean in `predicted`. An error is left for the square-root form
    /// to report.
    fn step_covariance(
        &mut self,
        form: &mut CovarianceForm,
        before: &Row<'_>,
        row: &Row<'_>,
    ) -> Option<f64> {
        self.layout()
            .check_row_accepting(row, Stage::Transition, ACCEPTED)
            .ok()?;
        row.check_follows(Some(before.time())).ok()?;
        let [_, transition, sensors] = &mut self.stages;
        let mut gaps = before.observations().iter().zip(row.observations());
        let repeats = transition.is_constant
            && sensors.is_constant
            && (self.diffusion.is_none() || row.dt() == before.dt())
            && gaps.all(|(before, now)| before.is_some() == now.is_some());
        let holder = &mut self.predicted;
        let map = match &mut self.diffusion {
            Some(diffusion) => {
                diffusion
                    .advance(&mut self.approximation, transition, row, holder)
                    .ok()?;
                // The moment equations give no transition matrix.
                Some(&diffusion.map).filter(|map| map.regression.rows() == 0)?
            }
            None => {
                self.approximation.linearise(transition, row, holder).ok()?;
                &transition.map
            }
        };
        form.predict_mean(holder, map);
        self.approximation.linearise(sensors, row, holder).ok()?;
        form.step(holder, [map, &sensors.map], row.observations(), repeats)
    }
}
