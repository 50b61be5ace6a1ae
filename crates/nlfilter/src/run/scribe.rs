//! From beliefs to text.

use model_file::Function;
use state_space::{Belief, ErrorKind, Model, Row};

use super::Plan;
use super::columns::{Absence, Block};
use super::density::Curve;
use super::pass::Fault;
use super::sketch::Sketch;
use super::summary::Tally;
use crate::plot::MOST_SERIES;
use crate::table::{Place, Time, quote, write};

/// Where a series' output goes.
pub(super) trait Sheet {
    fn add_row(&mut self, prefix: &[u8], time: Time, cells: &[f64]);

    /// The text of the table of densities.
    fn density(&mut self) -> &mut Vec<u8>;
}

/// What starts each line of a series: its name and a comma, or nothing.
pub(super) fn prefix_of(name: Option<&str>) -> Vec<u8> {
    let mut prefix = Vec::new();
    if let Some(name) = name {
        write::text(&mut prefix, name);
        prefix.push(b',');
    }
    prefix
}

#[inline]
pub(super) fn write_line(out: &mut Vec<u8>, prefix: &[u8], time: Time, cells: &[f64]) {
    if !prefix.is_empty() {
        out.extend_from_slice(prefix);
    }
    time.write(out);
    write::rest_of_line(out, cells);
}

/// Turns beliefs into cells, curves and warnings.
pub(super) struct Scribe<'p> {
    plan: &'p Plan<'p>,
    prefix: Vec<u8>,
    functions: Vec<Function>,
    /// The cells of this row that are left empty.
    pub absent: Vec<Absence>,
    curve: Curve,
    /// What the plot shows of this series, if it is drawn.
    pub sketch: Option<Sketch>,
}

impl<'p> Scribe<'p> {
    pub(crate) fn new(plan: &'p Plan<'p>) -> Self {
        Self {
            plan,
            prefix: Vec::new(),
            functions: plan.columns.functions.clone(),
            absent: Vec::new(),
            curve: Curve::default(),
            sketch: None,
        }
    }

    pub(crate) fn begin(&mut self, series: usize, name: Option<&str>) {
        self.prefix = prefix_of(name);
        self.sketch = (self.plan.has_plot && series < MOST_SERIES).then(|| Sketch::new(name));
    }

    pub(crate) fn fill_queries(
        &mut self,
        block: Block,
        belief: &dyn Belief,
        row: &Row<'_>,
        cells: &mut [f64],
    ) -> Result<(), Fault> {
        let (functions, absent) = (&mut self.functions, &mut self.absent);
        (self.plan.columns).fill_queries(block, belief, row, functions, cells, absent)
    }

    /// Fills a row's smoothed cells, and returns its curves if they are wanted.
    pub(crate) fn smoothed(
        &mut self,
        belief: &dyn Belief,
        row: &Row<'_>,
        place: &Place<'_>,
        cells: &mut [f64],
        tally: &mut Tally,
    ) -> Result<Option<Vec<u8>>, Fault> {
        let columns = &self.plan.columns;
        let block: Block = columns.smoothed;
        columns.fill_moments(block, belief.estimate(), cells)?;
        self.fill_queries(block, belief, row, cells)?;
        tally.add_estimate(belief.estimate(), place);
        self.warn_of_absent(place, tally);
        if let Some(sketch) = &mut self.sketch {
            sketch.add_smoothed(self.plan, place.row, cells);
            if sketch.wants_belief(place.row) {
                sketch.add_belief(place.row, belief);
            }
        }
        let mut curves = Vec::new();
        self.write_density(belief, place, "_smooth", tally, &mut curves)?;
        Ok(self.plan.has_density.then_some(curves))
    }

    #[inline]
    pub(crate) fn write_row(
        &self,
        row: usize,
        time: Option<Time>,
        cells: &[f64],
        sheet: &mut impl Sheet,
    ) {
        sheet.add_row(&self.prefix, Time::or_row(time, row), cells);
    }

    pub(crate) fn write_density(
        &mut self,
        belief: &dyn Belief,
        place: &Place<'_>,
        twin: &str,
        tally: &mut Tally,
        out: &mut Vec<u8>,
    ) -> Result<(), Fault> {
        if !self.plan.has_density {
            return Ok(());
        }
        for (state, name) in self.plan.model.layout().states().iter().enumerate() {
            match self.curve.trace(belief, state) {
                Ok(()) => {}
                Err(error) if matches!(error.kind(), ErrorKind::DoesNotExist { .. }) => {
                    tally.warn(
                        place,
                        &format_args!("`{name}` has no density, so none is written"),
                    );
                    continue;
                }
                Err(error) => return Err(Fault::in_output("density", error)),
            }
            let mut keys = self.prefix.clone();
            Time::or_row(place.time, place.row).write(&mut keys);
            keys.push(b',');
            write::text(&mut keys, &format!("{name}{twin}"));
            for point in self.curve.points() {
                out.extend_from_slice(&keys);
                write::rest_of_line(out, &point);
            }
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn warn_of_absent(&mut self, place: &Place<'_>, tally: &mut Tally) {
        for (cell, cause) in self.absent.drain(..) {
            let name = quote(self.plan.columns.cell_name(cell));
            tally.warn(place, &format_args!("{name} {cause}"));
        }
    }
}
