//! The traits that a method implements.

use crate::{Belief, ErrorKind, Estimate, Generator, Paths, Result, Row, SavedBelief, Series};

/// Turns one belief and one row into the next belief.
pub trait Filter {
    /// Moves the belief to `row` and conditions it on that row's observations. The first row's state
    /// comes from the model's initial stage. A failed step leaves the belief as it was.
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate>;

    /// The belief about the state at the next row, `row`, before its observations. The filter does
    /// not move.
    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>>;

    /// The belief after the last step, or `None` before the first.
    fn belief(&self) -> Option<Box<dyn Belief + '_>>;

    /// Forgets every row, to start another series.
    fn reset(&mut self);

    /// Steps through a series and collects the estimates.
    fn run(&mut self, series: &Series) -> Result<Vec<Estimate>> {
        series.rows().map(|row| self.step(&row).cloned()).collect()
    }

    /// The belief after the last step, in a form that can be stored.
    fn save(&self) -> Result<SavedBelief> {
        let quantity = "a belief to save";
        Err(ErrorKind::Unavailable { quantity }.into())
    }

    /// Forgets every row, and takes up a belief that this method saved for this model. The next step is
    /// the row after the last saved one. After a failure the filter must be [reset](Self::reset).
    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        if let Some(law) = saved.law() {
            return Err(law.unsupported());
        }
        self.reset();
        saved.replay(self)
    }
}

/// A filter that remembers its rows, and so can revise each belief in the light of the later ones.
pub trait Smoother: Filter {
    /// Shows `visit` the belief at each row given all rows so far, with the row's position, from the
    /// last row to the first. An error from `visit` ends the pass.
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()>;

    /// The estimate at each row given all rows so far, from the first row to the last.
    fn smoothed(&mut self) -> Result<Vec<Estimate>> {
        let mut estimates = Vec::new();
        self.smooth(&mut |_, belief| {
            estimates.push(belief.estimate().clone());
            Ok(())
        })?;
        estimates.reverse();
        Ok(estimates)
    }

    /// Draws whole paths of the state given all rows so far. Unlike the smoothed beliefs, they carry
    /// the dependence between rows, which totals and maxima need.
    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        let _ = (count, rng);
        let quantity = "joint paths";
        Err(ErrorKind::Unavailable { quantity }.into())
    }
}
