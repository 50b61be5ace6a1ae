//! The picture of a run: a panel for each state, expectation and observation.

use formula::Expr;
use model_file::ModelFile;
use state_space::{Domain, Form, Model, Stage};

use super::Plan;
use super::sketch::{Bin, Extent, MOST_OF_A_KIND, Sketch, Subject, Trace};
use crate::plot::{Axis, Figure, Mark, Panel, Shape, Stripe, TimeAxis, colours};

/// A band at the start is vague if it is so many times wider than the usual one.
const VAGUE: f64 = 3.0;

/// `sketches` are the first few of `total` series.
pub(super) fn figure(plan: &Plan, sketches: &[Sketch], total: usize) -> Figure {
    let layout = plan.model.layout();
    let column = |sketch| Painter { plan, sketch }.panels();
    let mut figure = Figure {
        columns: sketches.iter().map(column).collect(),
        footnotes: Vec::new(),
    };
    figure.note_share(sketches.len(), total, "series");
    if plan.options.panels.is_empty() {
        figure.note_share(MOST_OF_A_KIND, layout.visible_states().len(), "states");
        figure.note_share(MOST_OF_A_KIND, layout.observations().len(), "observations");
        figure.note_share(
            MOST_OF_A_KIND,
            plan.options.expectations.len(),
            "expectations",
        );
    }
    if let Some(rows @ 2..) = sketches.iter().map(|it| it.rows_in_bin).max() {
        figure.footnotes.push(format!(
            "Up to {rows} rows are merged: their extremes are drawn, and the first one's density."
        ));
    }
    figure
}

/// A title, after the name of its series if it has one.
pub(super) fn titled(sketch: &Sketch, title: String) -> String {
    (sketch.name.as_ref()).map_or(title.clone(), |name| format!("{name}: {title}"))
}

/// Draws one series. A subject is named by its position among the plan's.
pub(super) struct Painter<'a> {
    pub plan: &'a Plan,
    pub sketch: &'a Sketch,
}

impl Painter<'_> {
    fn panels(&self) -> Vec<Panel> {
        let (plan, layout) = (self.plan, self.plan.model.layout());
        let has_forecast = plan.options.forecast.is_some();
        let reading_of = |subject: &Subject| match *subject {
            Subject::State(state) => {
                let reading = Subject::Observation(direct_reading(&plan.model, state)?);
                plan.subjects.iter().position(|it| *it == reading)
            }
            _ => None,
        };
        let readings: Vec<Option<usize>> = plan.subjects.iter().map(reading_of).collect();
        let panel = |(at, subject): (usize, &Subject)| match *subject {
            Subject::State(state) => {
                let (name, method) = (&layout.states()[state], plan.chosen.name());
                Some(match layout.domain(state) {
                    Domain::Regime(_) => self.regime_panel(at, name),
                    _ => {
                        let marks = self.state_marks(at, readings[at]);
                        self.panel(at, format!("state {name}, by {method}"), name, 260.0, marks)
                    }
                })
            }
            Subject::Expectation(position) => {
                let name = &plan.options.expectations[position].0;
                Some(self.panel(
                    at,
                    format!("expectation {name}"),
                    name,
                    160.0,
                    self.means(at),
                ))
            }
            Subject::Observation(_) if !has_forecast && readings.contains(&Some(at)) => None,
            Subject::Observation(column) => {
                let (name, height) = (
                    &layout.observations()[column],
                    if has_forecast { 220.0 } else { 130.0 },
                );
                Some(self.panel(
                    at,
                    format!("observation {name}"),
                    name,
                    height,
                    self.observation_marks(at),
                ))
            }
        };
        plan.subjects.iter().enumerate().filter_map(panel).collect()
    }

    fn means(&self, at: usize) -> Vec<Mark> {
        let filtered = if self.plan.options.smooth {
            colours::GREEN
        } else {
            colours::VERMILION
        };
        vec![
            Mark::new(
                "filtered mean",
                filtered,
                self.line(self.spans(at, |it| it.mean)),
            ),
            Mark::new(
                "smoothed mean",
                colours::VERMILION,
                self.line(self.spans(at, |it| it.smoothed_mean)),
            ),
        ]
    }

    fn state_marks(&self, at: usize, reading: Option<usize>) -> Vec<Mark> {
        let (band, density) = match self.plan.options.smooth {
            true => ("smoothed ± 2 sds", "smoothed density"),
            false => ("mean ± 2 sds", "density"),
        };
        let (stripes, truth) = (self.stripes(at), Shape::Dots(self.spans(at, |it| it.data)));
        let spread = self.spread(at, band, stripes.is_empty());
        let mut marks = vec![Mark::new(density, colours::DEEP_BLUE, Shape::Heat(stripes))];
        marks.extend(spread.into_iter().chain(self.means(at)));
        let truth = Mark::new("true state", colours::INK, truth);
        let colour = if truth.heights().next().is_some() {
            colours::GREY
        } else {
            colours::INK
        };
        self.add_data(&mut marks, truth);
        if let Some((reading, Subject::Observation(column))) =
            reading.map(|it| (it, self.plan.subjects[it]))
        {
            let name = &self.plan.model.layout().observations()[column];
            let data = Shape::Dots(self.spans(reading, |it| it.data));
            self.add_data(&mut marks, Mark::new(name, colour, data));
        }
        marks
    }

    fn observation_marks(&self, at: usize) -> Vec<Mark> {
        let mut marks = self.spread(at, "mean ± 2 sds", true);
        marks.push(Mark::new(
            "predicted mean",
            colours::BLUE,
            self.line(self.spans(at, |it| it.mean)),
        ));
        let data = Shape::Dots(self.spans(at, |it| it.data));
        self.add_data(&mut marks, Mark::new("data", colours::INK, data));
        marks
    }

    fn regime_panel(&self, at: usize, name: &str) -> Panel {
        let values = self
            .sketch
            .bins
            .iter()
            .map(|bin| bin.traces[at].lines.len())
            .max();
        let mark = |(value, colour)| {
            Mark::new(
                &format!("{name} = {value}"),
                colour,
                self.line(self.line_spans(at, value)),
            )
        };
        let marks = (0..values.unwrap_or(0).min(colours::DISTINCT.len())).zip(colours::DISTINCT);
        let (kind, method) = (
            if self.plan.options.smooth {
                "smoothed"
            } else {
                "filtered"
            },
            self.plan.chosen.name(),
        );
        let title = format!("regime {name}, {kind} by {method}");
        Panel {
            y: Axis::linear("probability").covering([0.0, 1.0].into_iter(), 0.04),
            ..self.panel(at, title, name, 160.0, marks.rev().map(mark).collect())
        }
    }

    /// The band between the outermost quantiles, or else of two sds, and a line for each other quantile.
    /// It is filled only where that hides nothing: neither a density nor the strokes of merged data.
    fn spread(&self, at: usize, label: &str, may_fill: bool) -> Vec<Mark> {
        let probabilities = &self.plan.options.quantiles;
        let mut order: Vec<usize> = (0..probabilities.len()).collect();
        order.sort_by(|&a, &b| probabilities[a].total_cmp(&probabilities[b]));
        let (label, limits, inner) = match order[..] {
            [low, ref inner @ .., high] => {
                let ends = self
                    .line_spans(at, low)
                    .into_iter()
                    .zip(self.line_spans(at, high));
                let label = format!("q{} to q{}", probabilities[low], probabilities[high]);
                (
                    label,
                    ends.map(|(low, high)| [low[0], low[1], high[2]]).collect(),
                    inner,
                )
            }
            _ => (label.into(), self.spans(at, |it| it.band), &order[..]),
        };
        let band = match may_fill && self.sketch.rows_in_bin == 1 {
            true => Mark::new(&label, colours::PALE_BLUE, Shape::Band(limits)),
            false => Mark::new(&label, colours::SALMON, Shape::Edges(limits)),
        };
        let line = |(&line, &colour): (&usize, _)| {
            Mark::new(
                &format!("q{}", probabilities[line]),
                colour,
                Shape::Edges(self.line_spans(at, line)),
            )
        };
        [band]
            .into_iter()
            .chain(inner.iter().zip(&colours::DISTINCT[7..]).map(line))
            .collect()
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

    fn panel(
        &self,
        at: usize,
        title: String,
        label: &str,
        height: f64,
        mut marks: Vec<Mark>,
    ) -> Panel {
        marks.retain(|mark| mark.heights().next().is_some());
        if let (Some(1..), Some(start)) = (self.plan.options.forecast, self.sketch.last_observed) {
            marks.insert(
                0,
                Mark::new("forecast", colours::CREAM, Shape::Backdrop(start)),
            );
        }
        Panel {
            title: titled(self.sketch, title),
            height,
            x: self.time_axis(),
            y: self.value_axis(at, label, &marks),
            marks,
        }
    }

    pub(super) fn time_axis(&self) -> Axis {
        let (bins, first) = (&self.sketch.bins, self.sketch.first_time);
        let half_row = 0.5 / bins.len().max(5) as f64;
        let times = bins.iter().flat_map(|bin| bin.times.0);
        TimeAxis::named(self.plan.model.time_column(), first).covering(times, half_row.max(0.008))
    }

    /// Covers the marks, unless a vague start would flatten all that follows it.
    fn value_axis(&self, at: usize, label: &str, marks: &[Mark]) -> Axis {
        let bins = &self.sketch.bins;
        let from = |bin: usize| {
            let start = bins.get(bin).map_or(f64::NEG_INFINITY, |it| it.times.0[0]);
            let heights = marks.iter().flat_map(|mark| mark.heights_from(start));
            Axis::linear(label).covering(heights, 0.04)
        };
        // The filter's band is not kept when it is smoothed, so its gap from the smoother stands in.
        let width = |bin: &Bin| {
            let (mut all, trace) = (bin.traces[at].band, &bin.traces[at]);
            all.merge(trace.mean);
            all.merge(trace.smoothed_mean);
            all.0[1] - all.0[0]
        };
        let is_past = |bin: &&Bin| {
            self.sketch
                .last_observed
                .is_none_or(|last| bin.times.0[0] <= last)
        };
        let widths: Vec<f64> = bins.iter().filter(is_past).map(width).collect();
        let mut later: Vec<f64> = (widths[widths.len() / 2..].iter().copied())
            .filter(|it| it.is_finite())
            .collect();
        later.sort_by(f64::total_cmp);
        let usual = later.get(later.len() / 2).copied().unwrap_or(f64::INFINITY);
        let early = &widths[..widths.len() - widths.len().div_ceil(4)];
        let vague = early
            .iter()
            .rposition(|&width| width > VAGUE * usual)
            .map_or(0, |last| last + 1);
        let (whole, settled) = (from(0), from(vague.max((bins.len() / 10).min(4))));
        if whole.length() > 2.0 * settled.length() {
            settled
        } else {
            whole
        }
    }

    pub(super) fn spans(&self, at: usize, pick: impl Fn(&Trace) -> Extent) -> Vec<[f64; 3]> {
        let span = |bin: &Bin| {
            let (Extent([from, to]), Extent([low, high])) = (bin.times, pick(&bin.traces[at]));
            [from.midpoint(to), low, high]
        };
        self.sketch.bins.iter().map(span).collect()
    }

    fn line_spans(&self, at: usize, line: usize) -> Vec<[f64; 3]> {
        self.spans(at, |trace| {
            trace.lines.get(line).copied().unwrap_or_default()
        })
    }

    /// Each density reaches halfway to its neighbours, but does not spread across a long gap in time.
    fn stripes(&self, subject: usize) -> Vec<Stripe> {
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
                marginal: bin.traces[subject].marginal.clone()?,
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
            Form::Draw(law) if !law.is_angular() => law.location()?,
            Form::Exact | Form::JointNormal => 0,
            _ => return None,
        };
        let centres = model.formulas(id).into_iter().skip(skipped);
        let mut pairs = entry.targets().iter().copied().zip(centres);
        let (column, _) = pairs.find(|(_, centre)| *centre == state)?;
        Some(column)
    })
}
