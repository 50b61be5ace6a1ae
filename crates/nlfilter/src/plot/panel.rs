//! One pair of axes, with its title, marks and legend.

use kuva::render::render::TextAnchor;

use super::canvas::{Canvas, LETTER_WIDTH, Point, abridged};
use super::{Axis, Mark, colours};

const TOP_MARGIN: f64 = 36.0;
const BOTTOM_MARGIN: f64 = 44.0;
const LEGEND_WIDTH: f64 = 176.0;
const LEGEND_LINE: f64 = 20.0;
const TICK: f64 = 4.0;

pub(crate) struct Panel {
    pub title: String,
    /// The height of the area inside the axes.
    pub height: f64,
    pub x: Axis,
    pub y: Axis,
    /// From back to front.
    pub marks: Vec<Mark>,
}

/// The area inside a panel's axes.
pub(super) struct Frame<'a> {
    pub panel: &'a Panel,
    pub left: f64,
    pub right: f64,
    pub top: f64,
    pub bottom: f64,
}

impl Frame<'_> {
    pub(crate) fn x(&self, value: f64) -> f64 {
        self.left + self.panel.x.share(value) * (self.right - self.left)
    }

    pub(crate) fn y(&self, value: f64) -> f64 {
        self.bottom - self.panel.y.share(value) * (self.bottom - self.top)
    }

    pub(crate) fn at(&self, x: f64, y: f64) -> Point {
        [self.x(x), self.y(y)]
    }
}

impl Panel {
    pub(super) fn outer_height(&self) -> f64 {
        TOP_MARGIN + self.height + BOTTOM_MARGIN
    }

    pub(super) fn left_margin(&self) -> f64 {
        (36.0 + longest_label(&self.y_ticks())).ceil()
    }

    pub(super) fn draw(&self, canvas: &mut Canvas, corner: Point, width: f64, margin: f64) {
        let frame = Frame {
            panel: self,
            left: corner[0] + margin,
            right: corner[0] + width - LEGEND_WIDTH,
            top: corner[1] + TOP_MARGIN,
            bottom: corner[1] + TOP_MARGIN + self.height,
        };
        let Frame {
            left,
            right,
            top,
            bottom,
            ..
        } = frame;
        let room = |length: f64| (length / LETTER_WIDTH) as usize;
        let title = abridged(&self.title, room(0.8 * (width - margin)));
        canvas.title([left, top - 10.0], &title);
        let label = abridged(&self.x.label, room(right - left));
        let below = [left.midpoint(right), bottom + 36.0];
        canvas.text(below, &label, TextAnchor::Middle);
        let label = abridged(&self.y.label, room(self.height + TOP_MARGIN));
        canvas.upright_text([corner[0] + 18.0, top.midpoint(bottom)], &label);
        self.draw_ticks(canvas, &frame);
        for mark in &self.marks {
            mark.draw(canvas, &frame);
        }
        let axes = [[left, top], [left, bottom], [right, bottom]];
        canvas.line(&axes, colours::INK, 1.0);
        for (line, mark) in self.marks.iter().rev().enumerate() {
            let y = top + LEGEND_LINE * (line as f64 + 0.5);
            mark.draw_key(canvas, [right + 26.0, y]);
            let label = abridged(&mark.label, room(LEGEND_WIDTH - 36.0));
            canvas.text([right + 42.0, y + 4.0], &label, TextAnchor::Start);
        }
    }

    fn y_ticks(&self) -> Vec<(f64, String)> {
        self.y.ticks((self.height / 50.0).max(4.0) as usize)
    }

    fn draw_ticks(&self, canvas: &mut Canvas, frame: &Frame<'_>) {
        for (value, label) in self.y_ticks() {
            let y = frame.y(value);
            canvas.line(&[[frame.left, y], [frame.right, y]], colours::GRID, 1.0);
            let tick = [[frame.left - TICK, y], [frame.left, y]];
            canvas.line(&tick, colours::INK, 1.0);
            canvas.text([frame.left - 2.0 * TICK, y + 4.0], &label, TextAnchor::End);
        }
        let length = frame.right - frame.left;
        let choices = (2..=8).rev().map(|count| self.x.ticks(count));
        let mut fitting =
            choices.filter(|it| it.len() as f64 * (longest_label(it) + 24.0) < length);
        for (value, label) in fitting.next().unwrap_or_default() {
            let x = frame.x(value);
            let tick = [[x, frame.bottom], [x, frame.bottom + TICK]];
            canvas.line(&tick, colours::INK, 1.0);
            canvas.text([x, frame.bottom + 18.0], &label, TextAnchor::Middle);
        }
    }
}

fn longest_label(ticks: &[(f64, String)]) -> f64 {
    let letters = ticks.iter().map(|(_, label)| label.len()).max();
    letters.unwrap_or(0) as f64 * LETTER_WIDTH
}
