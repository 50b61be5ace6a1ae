//! What is drawn inside the axes.

use super::canvas::{Canvas, Colour, Point};
use super::panel::Frame;
use super::{Stripe, heat};

/// A shape, with its line in the legend.
pub(crate) struct Mark {
    pub label: String,
    pub colour: Colour,
    pub shape: Shape,
}

/// A span is `[x, lowest y, highest y]`, for a row or for several that were merged. One that is not
/// finite leaves a gap.
pub(crate) enum Shape {
    /// A line through both ends of each span.
    Line(Vec<[f64; 3]>),
    /// The area between the spans' ends.
    Band(Vec<[f64; 3]>),
    /// Thin lines along the edges of that area, which leave what is behind in view.
    Edges(Vec<[f64; 3]>),
    /// A dot or a stroke for each span.
    Dots(Vec<[f64; 3]>),
    /// One large dot.
    Spot([f64; 2]),
    /// The whole height, from one x to the right edge.
    Backdrop(f64),
    Heat(Vec<Stripe>),
}

impl Mark {
    pub(crate) fn new(label: &str, colour: Colour, shape: Shape) -> Self {
        let label = label.into();
        Self {
            label,
            colour,
            shape,
        }
    }

    /// The finite values of y that the mark reaches.
    pub(crate) fn heights(&self) -> impl Iterator<Item = f64> + use<> {
        self.heights_from(f64::NEG_INFINITY)
    }

    /// The same without what a line, a band or a density reaches before `start`. Dots always count.
    pub(crate) fn heights_from(&self, start: f64) -> impl Iterator<Item = f64> + use<> {
        let ends = |spans: &[[f64; 3]], start: f64| {
            let later = spans.iter().filter(|span| span[0] >= start);
            later.flat_map(|span| [span[1], span[2]]).collect()
        };
        let heights: Vec<f64> = match &self.shape {
            Shape::Line(spans) | Shape::Band(spans) | Shape::Edges(spans) => ends(spans, start),
            Shape::Dots(spans) => ends(spans, f64::NEG_INFINITY),
            Shape::Spot([_, y]) => vec![*y],
            Shape::Backdrop(_) => Vec::new(),
            Shape::Heat(stripes) => (stripes
                .iter()
                .filter(|it| it.times[0].midpoint(it.times[1]) >= start))
            .flat_map(|it| it.marginal.bulk)
            .collect(),
        };
        heights.into_iter().filter(|height| height.is_finite())
    }

    pub(super) fn draw(&self, canvas: &mut Canvas, frame: &Frame<'_>) {
        let ends = |&[x, low, high]: &[f64; 3]| [frame.at(x, low), frame.at(x, high)];
        let colour = self.colour;
        match &self.shape {
            Shape::Line(spans) => {
                for stretch in unbroken(spans) {
                    let mut points: Vec<Point> = stretch.iter().flat_map(ends).collect();
                    points.dedup();
                    match points[..] {
                        [point] => canvas.dot(point, 2.0, colour),
                        _ => canvas.line(&points, colour, 1.5),
                    }
                }
            }
            Shape::Band(spans) => {
                for stretch in unbroken(spans) {
                    let lower = stretch.iter().map(|span| ends(span)[0]);
                    let upper = stretch.iter().rev().map(|span| ends(span)[1]);
                    match stretch {
                        [span] => canvas.line(&ends(span), colour, 3.0),
                        _ => canvas.polygon(lower.chain(upper), colour),
                    }
                }
            }
            Shape::Edges(spans) => {
                for (stretch, side) in unbroken(spans).flat_map(|it| [(it, 0), (it, 1)]) {
                    let edge: Vec<Point> = stretch.iter().map(|span| ends(span)[side]).collect();
                    canvas.line(&edge, colour, 0.9);
                }
            }
            Shape::Dots(spans) => {
                let radius = if spans.len() > 150 { 1.4 } else { 2.4 };
                for [low, high] in unbroken(spans).flatten().map(ends) {
                    match low == high {
                        true => canvas.dot(low, radius, colour),
                        false => canvas.line(&[low, high], colour, 2.0),
                    }
                }
            }
            Shape::Spot([x, y]) => canvas.dot(frame.at(*x, *y), 5.0, colour),
            Shape::Backdrop(from) => {
                let corners = [[frame.x(*from), frame.top], [frame.right, frame.bottom]];
                canvas.rectangles([corners], colour);
            }
            Shape::Heat(stripes) => heat::draw(canvas, frame, stripes, colour),
        }
    }

    /// Draws the mark's sample for the legend.
    pub(super) fn draw_key(&self, canvas: &mut Canvas, [x, y]: Point) {
        let patch = |from: f64, to: f64| [[[x + from, y - 6.0], [x + to, y + 6.0]]];
        match self.shape {
            Shape::Line(_) => canvas.line(&[[x - 10.0, y], [x + 10.0, y]], self.colour, 2.0),
            Shape::Edges(_) => {
                for y in [y - 4.0, y + 4.0] {
                    canvas.line(&[[x - 10.0, y], [x + 10.0, y]], self.colour, 1.0);
                }
            }
            Shape::Dots(_) => canvas.dot([x, y], 2.4, self.colour),
            Shape::Spot(_) => canvas.dot([x, y], 5.0, self.colour),
            Shape::Band(_) | Shape::Backdrop(_) => {
                canvas.rectangles(patch(-10.0, 10.0), self.colour);
            }
            Shape::Heat(_) => {
                for step in 0..10 {
                    let from = f64::from(2 * step - 10);
                    let colour = heat::tint(self.colour, f64::from(step + 1) / 10.0);
                    canvas.rectangles(patch(from, from + 2.0), colour);
                }
            }
        }
    }
}

fn unbroken(spans: &[[f64; 3]]) -> impl Iterator<Item = &[[f64; 3]]> {
    let stretches = spans.split(|span| span.iter().any(|value| !value.is_finite()));
    stretches.filter(|stretch| !stretch.is_empty())
}
