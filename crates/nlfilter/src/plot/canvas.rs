//! Drawing in the picture's own units, with y downwards.

use std::fmt::Write;

use kuva::render::color::Color;
use kuva::render::render::{PathData, Primitive, Scene, TextAnchor};

pub(super) type Point = [f64; 2];
pub(crate) type Colour = [u8; 3];

/// About the width of a letter or a digit.
pub(super) const LETTER_WIDTH: f64 = 7.7;

/// Hues that readers with any common colour blindness can tell apart, after Okabe and Ito.
pub(crate) mod colours {
    use super::Colour;

    pub(crate) const INK: Colour = [34, 34, 34];
    pub(crate) const GREY: Colour = [140, 140, 140];
    pub(crate) const GRID: Colour = [232, 232, 232];
    pub(crate) const BLUE: Colour = [0, 114, 178];
    pub(crate) const PALE_BLUE: Colour = [214, 230, 244];
    pub(crate) const DEEP_BLUE: Colour = [33, 102, 182];
    pub(crate) const VERMILION: Colour = [213, 94, 0];
    pub(crate) const SALMON: Colour = [240, 176, 128];
    pub(crate) const GREEN: Colour = [0, 158, 115];
    pub(crate) const ORANGE: Colour = [230, 159, 0];
    pub(crate) const CREAM: Colour = [253, 244, 220];

    /// For as many things as there are methods.
    pub(crate) const DISTINCT: [Colour; 12] = [
        BLUE,
        VERMILION,
        GREEN,
        [204, 121, 167],
        ORANGE,
        [86, 180, 233],
        INK,
        [136, 34, 85],
        [153, 153, 51],
        [51, 34, 136],
        GREY,
        [102, 51, 0],
    ];
}

pub(super) struct Canvas {
    pub scene: Scene,
}

impl Canvas {
    pub(crate) fn new(width: f64, height: f64) -> Self {
        let mut scene = Scene::new(width, height);
        scene.font_family = Some("DejaVu Sans, Verdana, Arial, sans-serif".into());
        scene.text_color = Some("#222222".into());
        Self { scene }
    }

    pub(crate) fn text(&mut self, at: Point, text: &str, anchor: TextAnchor) {
        self.write(at, text, 12, anchor, None);
    }

    pub(crate) fn title(&mut self, at: Point, text: &str) {
        self.write(at, text, 15, TextAnchor::Start, None);
    }

    pub(crate) fn upright_text(&mut self, at: Point, text: &str) {
        self.write(at, text, 12, TextAnchor::Middle, Some(-90.0));
    }

    pub(crate) fn line(&mut self, points: &[Point], colour: Colour, width: f64) {
        self.scene.add(Primitive::PolyLine {
            points: points.iter().map(|&[x, y]| (x, y)).collect(),
            stroke: paint(colour),
            stroke_width: width,
            stroke_dasharray: None,
        });
    }

    pub(crate) fn dot(&mut self, [cx, cy]: Point, radius: f64, colour: Colour) {
        self.scene.add(Primitive::Circle {
            cx,
            cy,
            r: radius,
            fill: paint(colour),
            fill_opacity: None,
            stroke: None,
            stroke_width: None,
        });
    }

    pub(crate) fn polygon(&mut self, corners: impl Iterator<Item = Point>, colour: Colour) {
        let mut path = String::new();
        for [x, y] in corners {
            let command = if path.is_empty() { 'M' } else { 'L' };
            _ = write!(path, "{command}{x:.1} {y:.1}");
        }
        self.fill(path + "Z", colour);
    }

    /// Fills rectangles, each given by two opposite corners. Whole units leave no seams between them.
    pub(crate) fn rectangles(&mut self, all: impl IntoIterator<Item = [Point; 2]>, colour: Colour) {
        let mut path = String::new();
        for corners in all {
            let [[left, top], [right, bottom]] = corners.map(|it| it.map(f64::round));
            if left != right && top != bottom {
                _ = write!(path, "M{left} {top}H{right}V{bottom}H{left}Z");
            }
        }
        if !path.is_empty() {
            self.fill(path, colour);
        }
    }

    fn fill(&mut self, path: String, colour: Colour) {
        self.scene.add(Primitive::Path(Box::new(PathData {
            d: path,
            fill: Some(paint(colour)),
            stroke: Color::None,
            stroke_width: 0.0,
            opacity: None,
            stroke_dasharray: None,
        })));
    }

    fn write(&mut self, at: Point, text: &str, size: u32, anchor: TextAnchor, turn: Option<f64>) {
        // XML cannot hold these characters, and kuva would typeset what stands between two dollars.
        let is_barred = |letter: char| letter.is_control() || "\u{fffe}\u{ffff}".contains(letter);
        self.scene.add(Primitive::Text {
            x: at[0],
            y: at[1],
            content: text.replace(is_barred, "").replace('$', "\\$"),
            size,
            anchor,
            rotate: turn,
            bold: false,
            color: None,
        });
    }
}

/// `text`, cut short if it has more than `most` letters.
pub(super) fn abridged(text: &str, most: usize) -> String {
    match text.chars().nth(most) {
        Some(_) => text.chars().take(most - 1).chain(['…']).collect(),
        None => text.into(),
    }
}

fn paint([red, green, blue]: Colour) -> Color {
    Color::Rgb(red, green, blue)
}
