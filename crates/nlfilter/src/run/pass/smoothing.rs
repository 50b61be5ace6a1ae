//! The backward pass over a series' rows.

use state_space::{Belief, ErrorKind};

use super::{Fault, Pass};
use crate::run::row_sink::RowSink;
use crate::run::summary::Tally;
use crate::table::Batch;
use crate::{Failure, Observer};

impl Pass {
    /// Adds the smoothed cells to the rows that were held, and writes them.
    pub(super) fn smooth(
        &mut self,
        out: &mut impl RowSink,
        observer: &dyn Observer,
    ) -> Result<(), Failure> {
        let (plan, width) = (&*self.plan, self.plan.columns.width());
        let mut held = std::mem::take(&mut self.held);
        let last = held.rows.len() - 1;
        let (mut fault, mut reached) = (None, last);
        // The smoother goes backwards, so each row's densities wait for those before them.
        let (no_densities, mut densities) =
            (out.density().map(|it| it.empty_like()), Vec::<Batch>::new());
        let mut tally = Tally::backwards();
        let mut fill = |position: usize, belief: &dyn Belief| {
            let place = self.names.place(position, held.stamps[position]);
            let (row, cells) = (held.rows.row(position), &mut held.cells[position * width..]);
            (plan.columns).fill_moments(plan.columns.smoothed, belief.estimate(), cells)?;
            (self.queries).fill(plan, plan.columns.smoothed, belief, &row, cells)?;
            if held.simulated.contains(&position) {
                // Nothing is observed after such a row, so smoothing changes nothing.
                plan.columns.copy_expectations_to_smoothed(cells);
            }
            tally.add_estimate(belief.estimate(), plan.columns.states, &place);
            self.queries.warn_of_absent(plan, &place, &mut tally);
            if let Some(sketch) = &mut self.sketch {
                sketch.add_smoothed(plan, position, cells);
                if sketch.wants_belief(plan, position) {
                    sketch.add_belief(plan, position, belief);
                }
            }
            if let Some(mut batch) = no_densities.clone() {
                (self.queries)
                    .add_densities(plan, belief, &place, "_smooth", &mut tally, &mut batch)?;
                densities.push(batch);
            }
            Ok::<(), Fault>(())
        };
        let quantity = "smoothed estimates";
        let stop = || state_space::Error::from(ErrorKind::Unavailable { quantity });
        let mut visit = |position: usize, belief: &dyn Belief| {
            (reached, fault) = (position, fill(position, belief).err());
            match fault.is_some() || observer.is_cancelled() {
                true => Err(stop()),
                false => Ok(()),
            }
        };
        let outcome = match self.engine.smoother() {
            Some(smoother) => smoother.smooth(&mut visit),
            None => Err(stop()),
        };
        if let Err(error) = outcome {
            let row = error.row().unwrap_or(reached).min(last);
            return Err(self.failure(fault.unwrap_or(error.into()), row, held.stamps[row]));
        }
        self.tally.add_smoothed(tally);
        if let Some(out) = out.density() {
            densities
                .iter_mut()
                .rev()
                .for_each(|batch| out.append(batch));
        }
        for (row, (cells, stamp)) in held.cells.chunks(width).zip(held.stamps).enumerate() {
            out.add_row(&self.names.place(row, stamp), cells);
        }
        Ok(())
    }
}
