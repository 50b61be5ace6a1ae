//! The particles between two rows, and their saved form.

use state_space::{Domain, Filter, Model, Result, SavedBelief, Series, StateLaw};

use crate::resampling::gather;
use crate::sums::normalise;
use crate::{Cloud, ParticleFilter};

/// All that one row hands to the next.
#[derive(Clone, Debug)]
pub(crate) struct Population {
    pub(crate) cloud: Cloud,
    pub(crate) log_weights: Vec<f64>,
    /// The rows so far.
    pub(crate) steps: u64,
    pub(crate) time: Option<f64>,
}

impl Population {
    pub(crate) fn blank(model: &dyn Model, angles: &[usize]) -> Self {
        let layout = model.layout();
        let domains: Vec<Domain> = (0..layout.states().len())
            .map(|state| layout.domain(state))
            .collect();
        Self {
            cloud: Cloud::new(&domains, angles),
            log_weights: Vec::new(),
            steps: 0,
            time: None,
        }
    }

    /// The particles as points, with the errors that they already have, and then `rows`.
    pub(crate) fn save(&self, rows: Series) -> SavedBelief {
        let (cloud, count) = (&self.cloud, self.log_weights.len());
        if self.steps == 0 {
            return SavedBelief::new(None, rows);
        }
        let living: Vec<u32> = (0..count as u32)
            .filter(|&index| cloud.weights[index as usize] > 0.0)
            .collect();
        let mut states = Vec::new();
        gather(
            &cloud.states[..cloud.dimension() * count],
            count,
            &living,
            &mut states,
        );
        let log_weights = living
            .iter()
            .map(|&index| self.log_weights[index as usize])
            .collect();
        let errors = (0..cloud.dimension()).map(|state| cloud.estimate.error(state).unwrap_or(0.0));
        SavedBelief::new(
            Some(StateLaw::Points {
                states,
                log_weights,
            }),
            rows,
        )
        .with_hint("rows", [self.steps as f64])
        .with_hint("errors", errors.collect::<Vec<_>>())
        .with_hint("harm", cloud.health.harm.clone())
    }
}

impl ParticleFilter<'_> {
    /// Takes the law of a saved belief, and leaves its rows to the caller.
    pub(crate) fn restore(&mut self, saved: &SavedBelief) -> Result<()> {
        self.reset();
        let Some(law) = saved.law() else {
            return Ok(());
        };
        let mut population = self.current.clone();
        let (blank, cloud) = (&self.current.cloud, &mut population.cloud);
        law.check(blank.dimension())?;
        let StateLaw::Points {
            states,
            log_weights,
        } = law
        else {
            return Err(law.unsupported());
        };
        (cloud.states, population.log_weights) = (states.clone(), log_weights.clone());
        cloud.weights.resize(log_weights.len(), 0.0);
        (_, cloud.effective_size) = normalise(&mut population.log_weights, &mut cloud.weights)
            .ok_or_else(|| law.unsupported())?;
        cloud.genealogy.start(log_weights.len());
        cloud.follow(blank, 0.0, |_| f64::INFINITY, &mut Vec::new())?;
        let hint = |name| {
            saved
                .hint(name)
                .unwrap_or_default()
                .iter()
                .map(|value| value.abs())
        };
        (cloud.health.carried.iter_mut().zip(hint("errors"))).for_each(|(out, error)| *out = error);
        if let Some(harm) = hint("harm").reduce(f64::max) {
            cloud.health.carry_harm(harm);
        }
        cloud.report();
        population.steps = hint("rows")
            .next()
            .map_or(1, |rows| (rows as u64).clamp(1, 1 << 60));
        self.current = population;
        Ok(())
    }
}
