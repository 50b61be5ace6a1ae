//! What a row asks of its belief beyond the estimate: quantiles, expectations and densities.

use model_file::Function;
use state_space::{Belief, ErrorKind, Model, Row};

use super::Plan;
use super::columns::{Absence, Block};
use super::density::Curve;
use super::pass::Fault;
use super::summary::Tally;
use crate::table::{Batch, Key, Place, Time, quote};

/// The scratch space of one series' queries.
pub(super) struct Queries {
    functions: Vec<Function>,
    /// The cells of this row that are left empty.
    pub absent: Vec<Absence>,
    curve: Curve,
}

impl Queries {
    pub(super) fn new(plan: &Plan) -> Self {
        Self {
            functions: plan.columns.functions.clone(),
            absent: Vec::new(),
            curve: Curve::default(),
        }
    }

    /// Fills a block's quantiles and expectations.
    pub(super) fn fill(
        &mut self,
        plan: &Plan,
        block: Block,
        belief: &dyn Belief,
        row: &Row<'_>,
        cells: &mut [f64],
    ) -> Result<(), Fault> {
        let (functions, absent) = (&mut self.functions, &mut self.absent);
        (plan.columns).fill_queries(block, belief, row, functions, cells, absent)
    }

    /// Adds each state's density to `out`, under its name with `suffix` after it.
    pub(super) fn add_densities(
        &mut self,
        plan: &Plan,
        belief: &dyn Belief,
        place: &Place<'_>,
        suffix: &str,
        tally: &mut Tally,
        out: &mut Batch,
    ) -> Result<(), Fault> {
        for (state, name) in plan.model.layout().visible_states().iter().enumerate() {
            if belief.estimate().is_diffuse(state) {
                continue;
            }
            match self.curve.trace(belief, state) {
                Ok(()) => {}
                Err(error) if matches!(error.kind(), ErrorKind::DoesNotExist { .. }) => {
                    let cause = format_args!("`{name}` has no density, so none is written");
                    tally.warn(place, &cause);
                    continue;
                }
                Err(error) => return Err(Fault::in_output("density", error)),
            }
            let (name, time) = (
                format!("{name}{suffix}"),
                Time::or_row(place.time, place.row),
            );
            let keys = place.series.map(Key::Text).into_iter();
            let keys: Vec<Key<'_>> = keys.chain([Key::Time(time), Key::Text(&name)]).collect();
            self.curve.points().for_each(|point| out.row(&keys, &point));
        }
        Ok(())
    }

    #[inline]
    pub(super) fn warn_of_absent(&mut self, plan: &Plan, place: &Place<'_>, tally: &mut Tally) {
        for (cell, cause) in self.absent.drain(..) {
            let name = quote(plan.columns.cell_name(cell));
            tally.warn(place, &format_args!("{name} {cause}"));
        }
    }
}
