//! The picture of `sample`: each parameter's posterior density over its prior's.

use super::{Axis, Figure, MOST_SERIES, Mark, Panel, PlotFormat, Shape, colours};
use crate::sample::{Marginal, Posterior};
use crate::{BySeries, Result};

const MOST_PARAMETERS: usize = 12;

impl BySeries<Posterior> {
    /// Draws each parameter's posterior density, with its central 90% and its prior.
    pub fn plot(&self, format: PlotFormat) -> Result<Vec<u8>> {
        let column = |(series, posterior): (Option<&str>, &Posterior)| {
            let drawn = posterior.parameters.iter().take(MOST_PARAMETERS);
            drawn.map(|marginal| panel(series, marginal)).collect()
        };
        let mut figure = Figure {
            columns: self.iter().take(MOST_SERIES).map(column).collect(),
            footnotes: Vec::new(),
        };
        figure.note_share(MOST_SERIES, self.iter().count(), "series");
        let count = self.iter().next().map_or(0, |(_, it)| it.parameters.len());
        figure.note_share(MOST_PARAMETERS, count, "parameters");
        if self
            .iter()
            .any(|(_, posterior)| !posterior.warnings.is_empty())
        {
            (figure.footnotes).push("This posterior has warnings, and may be wrong.".into());
        }
        figure.render(format)
    }
}

fn panel(series: Option<&str>, marginal: &Marginal) -> Panel {
    let (name, curve) = (&marginal.name, &marginal.curve);
    let line = |column: usize| {
        Shape::Line(
            curve
                .iter()
                .map(|it| [it[0], it[column], it[column]])
                .collect(),
        )
    };
    let central = curve
        .iter()
        .filter(|it| (marginal.lower..=marginal.upper).contains(&it[0]));
    let band = Shape::Band(central.map(|it| [it[0], 0.0, it[1]]).collect());
    let heights = curve.iter().map(|it| 1.05 * it[1]).chain([0.0]);
    Panel {
        title: series.map_or(name.clone(), |series| format!("{series}: {name}")),
        height: 150.0,
        x: Axis::linear(name).covering(curve.iter().map(|it| it[0]), 0.0),
        y: Axis::linear("density").covering(heights.filter(|it| it.is_finite()), 0.0),
        marks: vec![
            Mark::new("5% to 95%", colours::PALE_BLUE, band),
            Mark::new("prior", colours::GREY, line(2)),
            Mark::new("posterior", colours::BLUE, line(1)),
        ],
    }
}
