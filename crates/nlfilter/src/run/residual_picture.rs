//! The picture of the residuals: along the series, their autocorrelation, and against normal quantiles.

use numerics::normal;
use state_space::Model;

use super::Plan;
use super::picture::{Painter, titled};
use super::sketch::{Sketch, Subject};
use crate::plot::{Axis, Figure, Mark, Panel, Shape, colours};

const MOST_LAGS: usize = 36;

/// The most dots of a normal plot, besides the outermost ones, of which all are drawn.
const MOST_DOTS: usize = 300;
const OUTERMOST: usize = 20;

/// Standard normal draws stay within this 95% of the time.
const LIMIT: f64 = 1.96;

/// `sketches` are the first few of `total` series.
pub(super) fn figure(plan: &Plan, sketches: &[Sketch], total: usize) -> Figure {
    let column = |sketch: &Sketch| {
        let subjects = plan.subjects.iter().enumerate();
        let observations = subjects.filter_map(|(at, subject)| match *subject {
            Subject::Observation(column) => Some((at, &plan.model.layout().observations()[column])),
            _ => None,
        });
        observations
            .flat_map(|(at, name)| panels(&Painter { plan, sketch }, at, name))
            .collect()
    };
    let mut figure = Figure {
        columns: sketches.iter().map(column).collect(),
        footnotes: vec![
            "If the model is right, residuals are independent standard normal draws.".into(),
        ],
    };
    figure.note_share(sketches.len(), total, "series");
    figure
}

fn panels(painter: &Painter<'_>, subject: usize, name: &str) -> [Panel; 3] {
    let sketch = painter.sketch;
    let all: Vec<f64> = (sketch.residuals.get(subject).into_iter().flatten())
        .map(|&it| it.into())
        .collect();
    let mut sorted: Vec<f64> = all.iter().copied().filter(|it| it.is_finite()).collect();
    sorted.sort_by(f64::total_cmp);
    let range = |from: f64, to: f64, limit: f64| {
        let band = Shape::Band(vec![[from, -limit, limit], [to, -limit, limit]]);
        Mark::new("95% if right", colours::PALE_BLUE, band)
    };
    let panel = |title: &str, x: Axis, y: &str, marks: Vec<Mark>| Panel {
        title: titled(sketch, format!("{name}: {title}")),
        height: 190.0,
        x,
        y: Axis::linear(y).covering(marks.iter().flat_map(Mark::heights), 0.05),
        marks,
    };

    let dots = Shape::Dots(painter.spans(subject, |trace| trace.residual));
    let marks = vec![
        range(f64::MIN, f64::MAX, LIMIT),
        Mark::new("residual", colours::INK, dots),
    ];
    let series = panel("residuals", painter.time_axis(), "normal score", marks);

    let lags = (sorted.len() / 4).clamp(1, MOST_LAGS);
    let stem = |lag: usize| [lag as f64, 0.0, autocorrelation(&all, lag)];
    let marks = vec![
        range(0.0, f64::MAX, LIMIT / (sorted.len() as f64).sqrt()),
        Mark::new(
            "correlation",
            colours::INK,
            Shape::Dots((1..=lags).map(stem).collect()),
        ),
    ];
    let x = Axis::linear("lag, in rows").covering([0.0, lags as f64 + 1.0].into_iter(), 0.0);
    let correlations = panel("autocorrelation", x, "correlation", marks);

    let (count, stride) = (sorted.len(), sorted.len().div_ceil(MOST_DOTS).max(1));
    let is_drawn =
        |rank: &usize| rank.is_multiple_of(stride) || (*rank).min(count - 1 - rank) < OUTERMOST;
    let dot = |rank: usize| {
        [
            normal::quantile((rank as f64 + 0.5) / count as f64),
            sorted[rank],
            sorted[rank],
        ]
    };
    let dots: Vec<[f64; 3]> = (0..count).filter(is_drawn).map(dot).collect();
    let reach = dots.last().map_or(1.0, |dot| dot[0].max(1.0));
    let marks = vec![
        Mark::new(
            "if right",
            colours::BLUE,
            Shape::Line(vec![[-reach; 3], [reach; 3]]),
        ),
        Mark::new("residual", colours::INK, Shape::Dots(dots)),
    ];
    let x = Axis::linear("standard normal quantile").covering([-reach, reach].into_iter(), 0.03);
    [
        series,
        correlations,
        panel("normal plot", x, "sorted residual", marks),
    ]
}

/// Over the pairs of rows that both have a residual.
fn autocorrelation(residuals: &[f64], lag: usize) -> f64 {
    let known = || residuals.iter().filter(|it| it.is_finite());
    let mean = known().sum::<f64>() / known().count() as f64;
    let products =
        (residuals.iter().zip(residuals.iter().skip(lag))).map(|(a, b)| (a - mean) * (b - mean));
    products.filter(|it| it.is_finite()).sum::<f64>()
        / known().map(|it| (it - mean).powi(2)).sum::<f64>()
}

#[cfg(test)]
mod tests {
    #[test]
    fn alternating_residuals_have_the_textbook_autocorrelation() {
        let residuals = [3.0, 1.0, 3.0, 1.0, f64::NAN, 1.0, 3.0];
        assert_eq!(super::autocorrelation(&residuals, 1), -4.0 / 6.0);
        assert_eq!(super::autocorrelation(&residuals, 2), 3.0 / 6.0);
    }
}
