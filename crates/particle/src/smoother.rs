//! Smoothing by drawing trajectories backwards through the filter's clouds.

use sde_sim::{Plan, stream};
use state_space::{
    Belief, Estimate, Filter, Result, Row, Series, Smoother, Stage, States, Warning,
};

use crate::backward::Link;
use crate::belief::View;
use crate::heavy_tails::Rays;
use crate::resampling::Selection;
use crate::settings::{Purpose, check_room};
use crate::{Cloud, ParticleFilter, Resampling};

/// A particle filter that keeps every cloud, and smooths by backward sampling in linear time.
///
/// A transition with no density (a singular covariance, or a nonlinear diffusion) leaves only the
/// particles' own ancestry to follow. Early rows then rest on few ancestors, and their errors show it.
#[derive(Clone)]
pub struct ParticleSmoother<'m> {
    filter: ParticleFilter<'m>,
    rows: Series,
    /// Each row's cloud, and its particles' parents if it resampled.
    history: Vec<(Cloud, Option<Vec<u32>>)>,
}

impl<'m> ParticleSmoother<'m> {
    /// A smoother with the model and the options of `filter`, before its first row.
    pub fn new(mut filter: ParticleFilter<'m>) -> Self {
        filter.reset();
        Self {
            filter,
            rows: Series::new(),
            history: Vec::new(),
        }
    }

    /// Takes trajectories from their particles at `position + 1` to particles at `position`.
    fn step_back(&self, position: usize, children: &[u32], plan: &mut Plan) -> Result<Vec<u32>> {
        let (model, row) = (&*self.filter.model, &self.rows.row(position + 1));
        let (earlier, (later, ancestry)) = (&self.history[position].0, &self.history[position + 1]);
        let mut parents = match ancestry {
            Some(ancestry) => children
                .iter()
                .map(|&child| ancestry[child as usize])
                .collect(),
            None => children.to_vec(),
        };
        let rng = &mut stream(
            self.filter.settings.seed,
            &[position as u64, Purpose::Backward as u64],
        );
        plan.prepare(model, Stage::Transition, row, States::new(&[], 0), rng)?;
        if let Some((law, _)) = plan.law(model) {
            Link {
                law,
                row,
                earlier,
                later,
            }
            .redraw(children, &mut parents, rng);
        }
        Ok(parents)
    }
}

/// The filtered cloud, weighted by how many trajectories pass through each particle.
fn reweighted(filtered: &Cloud, trajectories: &[u32]) -> Cloud {
    let (mut cloud, share) = (filtered.clone(), (trajectories.len() as f64).recip());
    cloud.weights.fill(0.0);
    for &particle in trajectories {
        cloud.weights[particle as usize] += share;
    }
    cloud.effective_size = cloud
        .weights
        .iter()
        .map(|weight| weight * weight)
        .sum::<f64>()
        .recip();
    cloud.measure();
    cloud
}

/// The order from which a state's moments do not exist, as far as an estimate tells.
fn tail_index(estimate: &Estimate, state: usize) -> f64 {
    match estimate.sd(state) {
        _ if !estimate.has_mean(state) => 1.0,
        f64::INFINITY => 2.0,
        _ => f64::INFINITY,
    }
}

impl Filter for ParticleSmoother<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        let each = (self.history.len() + 1) * (self.filter.model.layout().states().len() + 2);
        check_room(
            "the numbers held for smoothing",
            self.filter.settings.count,
            each,
        )
        .map_err(|error| error.at_row(row.index()))?;
        self.filter.step(row)?;
        let cloud = self.filter.cloud().expect("a step has succeeded");
        self.history
            .push((cloud.clone(), self.filter.parents().map(<[u32]>::to_vec)));
        self.rows.push(row);
        Ok(&cloud.estimate)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        self.filter.predict(row)
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        self.filter.belief()
    }

    fn reset(&mut self) {
        self.filter.reset();
        self.rows.truncate(0);
        self.history.clear();
    }
}

impl Smoother for ParticleSmoother<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        let Some(((last, _), earlier)) = self.history.split_last() else {
            return Ok(());
        };
        visit(earlier.len(), &View::new(last))?;
        let settings = &self.filter.settings;
        let rng = &mut stream(
            settings.seed,
            &[earlier.len() as u64, Purpose::Backward as u64],
        );
        let mut selection = Selection::default();
        selection.draw(Resampling::Systematic, &last.weights, rng);
        let mut trajectories = selection.parents().to_vec();
        let (mut plan, mut scratch) = (Plan::new(settings.stepping()), Vec::new());
        let mut later = last.estimate.clone();
        for (position, (filtered, _)) in earlier.iter().enumerate().rev() {
            trajectories = self.step_back(position, &trajectories, &mut plan)?;
            let mut cloud = reweighted(filtered, &trajectories);
            // A heavy tail lasts only if nothing later cuts it off.
            let index =
                |state| tail_index(&filtered.estimate, state).max(tail_index(&later, state));
            if (0..cloud.dimension()).all(|state| index(state).is_infinite()) {
                cloud.rays = Rays::default();
            }
            cloud
                .judge(index, &mut scratch)
                .map_err(|error| error.at_row(self.rows.row(position).index()))?;
            // Every trajectory has just passed through the next row's particles.
            let inherited = self.history[position + 1].0.estimate.warning();
            if let (None, Some(collapse @ Warning::Collapse { .. })) =
                (cloud.estimate.warning(), inherited)
            {
                cloud.estimate.set_warning(Some(collapse.clone()));
            }
            visit(position, &View::new(&cloud))?;
            later = cloud.estimate;
        }
        Ok(())
    }
}
