//! The picture of `compare`: each method's error against its running time, and along the series.

use super::{Axis, Figure, MOST_SERIES, Mark, Panel, PlotFormat, Shape, TimeAxis, colours};
use crate::compare::{Comparison, Score};
use crate::{BySeries, Result};

/// Gaps are averaged over stretches of rows, since those of single rows would hide each other.
const MOST_STRETCHES: usize = 50;

/// Smaller gaps are of no account, and would crowd the others together.
const LEAST_GAP: f64 = 1e-8;

impl BySeries<Comparison> {
    /// Draws each method's distance from the reference, against its running time and along the series.
    pub fn plot(&self, format: PlotFormat) -> Result<Vec<u8>> {
        let drawn = self.iter().take(MOST_SERIES);
        let mut figure = Figure {
            columns: drawn.map(|(name, it)| panels(name, it)).collect(),
            footnotes: Vec::new(),
        };
        figure.note_share(MOST_SERIES, self.iter().count(), "series");
        let mut scores =
            (self.iter().take(MOST_SERIES)).flat_map(|(_, it)| it.methods.iter().skip(1));
        if scores.any(|score| score.distance < LEAST_GAP) {
            (figure.footnotes).push(format!("A distance below {LEAST_GAP:e} is drawn there."));
        }
        figure.render(format)
    }
}

fn panels(series: Option<&str>, comparison: &Comparison) -> Vec<Panel> {
    let Comparison {
        reference, rows, ..
    } = *comparison;
    let rivals = (comparison.methods.iter())
        .filter(|score| score.name != reference && !score.distance.is_nan());
    let rivals: Vec<_> = rivals.zip(colours::DISTINCT.into_iter().cycle()).collect();
    let panel = |title: String, x: Axis, shape: &dyn Fn(&Score) -> Shape| {
        let marks = rivals.iter().rev();
        let marks: Vec<Mark> =
            (marks.map(|(score, colour)| Mark::new(score.name, *colour, shape(score)))).collect();
        let y = Axis::logarithmic("distance, in posterior sds");
        Panel {
            title: series.map_or(title.clone(), |name| format!("{name}: {title}")),
            height: 260.0,
            x,
            y: y.covering(marks.iter().flat_map(Mark::heights), 0.06),
            marks,
        }
    };
    let cost = |score: &Score| (1e6 * score.seconds / rows as f64).max(1e-3);
    let costs = comparison.methods.iter().map(cost);
    let costs = Axis::logarithmic("microseconds a row").covering(costs, 0.06);
    let spot = |score: &Score| Shape::Spot([cost(score), score.distance.max(LEAST_GAP)]);
    let mut by_cost = panel(
        format!("distance from {reference}, against running time"),
        costs,
        &spot,
    );
    if let Some(score) = comparison.methods.iter().find(|it| it.name == reference) {
        let upright = Shape::Line(vec![[cost(score), f64::MIN_POSITIVE, f64::MAX]]);
        (by_cost.marks).insert(0, Mark::new("reference's time", colours::GREY, upright));
    }
    let time = |row: usize| TimeAxis::position(row, comparison.times[row]);
    let first = comparison.times.first().copied().flatten();
    let times = TimeAxis::named(comparison.time_column.as_deref(), first);
    let times = times.covering((0..rows).map(time), 0.0);
    let line = |score: &Score| Shape::Line(stretches(&score.gaps, &time));
    vec![by_cost, panel("along the series".into(), times, &line)]
}

/// The root mean square of the gaps that exist in each stretch of rows, at its middle.
fn stretches(gaps: &[f64], time: &dyn Fn(usize) -> f64) -> Vec<[f64; 3]> {
    let length = gaps.len().div_ceil(MOST_STRETCHES).max(1);
    let span = |(position, gaps): (usize, &[f64])| {
        let known = || gaps.iter().filter(|gap| !gap.is_nan());
        let norm = known().fold(0.0, |norm, gap| gap.hypot(norm));
        let size = (norm / (known().count() as f64).sqrt()).clamp(LEAST_GAP, f64::MAX);
        [time(position * length + gaps.len() / 2), size, size]
    };
    gaps.chunks(length).enumerate().map(span).collect()
}
