//! The picture of a run: a panel for each state and each observation.

use formula::Expr;
use model_file::ModelFile;
use state_space::{Form, Law, Model, Stage};

use super::Plan;
use super::sketch::{Bin, Extent, Lane, MOST_LANES, Sketch};
use crate::plot::{Axis, Figure, Mark, Panel, Shape, Stripe, TimeAxis, colours};

/// `sketches` are the first few of `total` series.
pub(super) fn figure(plan: &Plan, sketches: &[Sketch], total: usize) -> Figure {
    let layout = plan.model.layout();
    let column = |sketch| Painter { plan, sketch }.panels();
    let mut figure = Figure {
        columns: sketches.iter().map(column).collect(),
        footnotes: Vec::new(),
    };
    figure.note_share(sketches.len(), total, "series");
    figure.note_share(MOST_LANES, layout.states().len(), "states");
    figure.note_share(MOST_LANES, layout.observations().len(), "observations");
    if let Some(rows @ 2..) = sketches.iter().map(|it| it.rows_in_bin).max() {
        figure.footnotes.push(format!(
            "Up to {rows} rows are merged: their extremes are drawn, and the first one's density."
        ));
    }
    figure
}

struct Painter<'a> {
    plan: &'a Plan,
    sketch: &'a Sketch,
}

impl Painter<'_> {
    fn panels(&self) -> Vec<Panel> {
        let (model, has_forecast) = (&self.plan.model, self.plan.options.forecast.is_some());
        let (states, observations) = (model.layout().states(), model.layout().observations());
        let readings: Vec<Option<usize>> = (0..states.len().min(MOST_LANES))
            .map(|state| direct_reading(model, state))
            .collect();
        let mut panels = Vec::new();
        for (state, &reading) in readings.iter().enumerate() {
            let marks = self.state_marks(state, reading);
            let title = format!("state {}, by {}", states[state], self.plan.chosen.name());
            panels.push(self.panel(title, &states[state], 300.0, marks));
        }
        for (column, name) in observations.iter().enumerate().take(MOST_LANES) {
            if has_forecast || !readings.contains(&Some(column)) {
                let height = if has_forecast { 220.0 } else { 130.0 };
                let marks = self.observation_marks(column);
                panels.push(self.panel(format!("observation {name}"), name, height, marks));
            }
        }
        panels
    }

    fn state_marks(&self, state: usize, reading: Option<usize>) -> Vec<Mark> {
        let spans = |pick: fn(&Lane) -> Extent| self.spans(|bin| pick(&bin.states[state]));
        let (band, density, filtered) = match self.plan.options.smooth {
            true => ("smoothed ± 2 sds", "smoothed density", colours::GREEN),
            false => ("mean ± 2 sds", "density", colours::VERMILION),
        };
        let (stripes, limits) = (self.stripes(state), spans(|it| it.band));
        let band = match stripes.is_empty() {
            true => Mark::new(band, colours::PALE_BLUE, Shape::Band(limits)),
            false => Mark::new(band, colours::SALMON, Shape::Edges(limits)),
        };
        let mut marks = vec![
            Mark::new(density, colours::DEEP_BLUE, Shape::Heat(stripes)),
            band,
            Mark::new("filtered mean", filtered, self.line(spans(|it| it.mean))),
            Mark::new(
                "smoothed mean",
                colours::VERMILION,
                self.line(spans(|it| it.smoothed_mean)),
            ),
        ];
        let truth = Shape::Dots(spans(|it| it.data));
        let truth = Mark::new("true state", colours::INK, truth);
        let has_truth = truth.heights().next().is_some();
        self.add_data(&mut marks, truth);
        if let Some(column) = reading {
            let name = &self.plan.model.layout().observations()[column];
            let colour = if has_truth {
                colours::GREY
            } else {
                colours::INK
            };
            let data = Shape::Dots(self.spans(|bin| bin.observations[column].data));
            self.add_data(&mut marks, Mark::new(name, colour, data));
        }
        marks
    }

    fn observation_marks(&self, column: usize) -> Vec<Mark> {
        let band = Shape::Band(self.spans(|bin| bin.observations[column].band));
        let mean = self.line(self.spans(|bin| bin.observations[column].mean));
        let data = Shape::Dots(self.spans(|bin| bin.observations[column].data));
        let mut marks = vec![
            Mark::new("mean ± 2 sds", colours::PALE_BLUE, band),
            Mark::new("predicted mean", colours::BLUE, mean),
        ];
        self.add_data(&mut marks, Mark::new("data", colours::INK, data));
        marks
    }

    /// A line through both extremes of many rows would paint over all between them.
    fn line(&self, spans: Vec<[f64; 3]>) -> Shape {
        match self.sketch.rows_in_bin {
            ..=4 => Shape::Line(spans),
            _ => Shape::Edges(spans),
        }
    }

    /// Single rows are dots in front. Merged ones are strokes, which would hide the rest, so go behind.
    fn add_data(&self, marks: &mut Vec<Mark>, mut data: Mark) {
        if self.sketch.rows_in_bin == 1 {
            return marks.push(data);
        }
        data.colour = data.colour.map(|part| part / 4 + 180);
        marks.insert(0, data);
    }

    fn panel(&self, title: String, label: &str, height: f64, mut marks: Vec<Mark>) -> Panel {
        let sketch = self.sketch;
        marks.retain(|mark| mark.heights().next().is_some());
        if let (Some(1..), Some(start)) = (self.plan.options.forecast, sketch.last_observed) {
            let backdrop = Shape::Backdrop(start);
            marks.insert(0, Mark::new("forecast", colours::CREAM, backdrop));
        }
        let half_row = 0.5 / sketch.bins.len().max(5) as f64;
        let x = TimeAxis::named(self.plan.model.time_column(), sketch.first_time);
        Panel {
            title: (sketch.name.as_ref()).map_or(title.clone(), |name| format!("{name}: {title}")),
            height,
            x: x.covering(
                sketch.bins.iter().flat_map(|bin| bin.times.0),
                half_row.max(0.008),
            ),
            y: self.value_axis(label, &marks),
            marks,
        }
    }

    /// Covers the marks, unless a vague start would flatten all that follows it.
    fn value_axis(&self, label: &str, marks: &[Mark]) -> Axis {
        let from = |bin: usize| {
            let start = (self.sketch.bins.get(bin)).map_or(f64::NEG_INFINITY, |it| it.times.0[0]);
            let heights = marks.iter().flat_map(|mark| mark.heights_from(start));
            Axis::linear(label).covering(heights, 0.04)
        };
        let (whole, settled) = (from(0), from((self.sketch.bins.len() / 10).min(4)));
        if whole.length() > 3.0 * settled.length() {
            settled
        } else {
            whole
        }
    }

    fn spans(&self, pick: impl Fn(&Bin) -> Extent) -> Vec<[f64; 3]> {
        let span = |bin: &Bin| {
            let (Extent([from, to]), Extent([low, high])) = (bin.times, pick(bin));
            [from.midpoint(to), low, high]
        };
        self.sketch.bins.iter().map(span).collect()
    }

    /// Each density reaches halfway to its neighbours, but does not spread across a long gap in time.
    fn stripes(&self, state: usize) -> Vec<Stripe> {
        let bins = &self.sketch.bins;
        let gap_after = |at: usize| Some(bins.get(at + 1)?.times.0[0] - bins[at].times.0[1]);
        let mut gaps: Vec<f64> = (0..bins.len()).filter_map(gap_after).collect();
        gaps.retain(|&gap| gap > 0.0);
        gaps.sort_by(f64::total_cmp);
        let usual = gaps.get(gaps.len() / 2).copied().unwrap_or(f64::MAX);
        let reach = |gap: Option<f64>| 0.5 * gap.unwrap_or(usual).min(4.0 * usual);
        let stripe = |(at, bin): (usize, &Bin)| {
            let Extent([from, to]) = bin.times;
            let before = at.checked_sub(1).and_then(gap_after);
            Some(Stripe {
                times: [from - reach(before), to + reach(gap_after(at))],
                marginal: bin.states[state].marginal.clone()?,
            })
        };
        bins.iter().enumerate().filter_map(stripe).collect()
    }
}

/// The first observation that is a state plus noise, and so can share that state's panel.
fn direct_reading(model: &ModelFile, state: usize) -> Option<usize> {
    let layout = model.layout();
    let state = Expr::Name(layout.states()[state].clone());
    let mut entries = layout.entries_with_ids(Stage::Observation);
    entries.find_map(|(id, entry)| {
        let skipped = match entry.form() {
            _ if entry.is_increment() => return None,
            Form::Draw(Law::StudentT) => 1,
            Form::Draw(Law::Normal | Law::Cauchy | Law::Laplace) => 0,
            Form::Exact | Form::JointNormal => 0,
            _ => return None,
        };
        let centres = model.formulas(id).into_iter().skip(skipped);
        let mut pairs = entry.targets().iter().copied().zip(centres);
        let (column, _) =
            pairs.find(|(column, centre)| *centre == state && *column < MOST_LANES)?;
        Some(column)
    })
}
