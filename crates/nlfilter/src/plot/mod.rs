//! Pictures: panels of marks in a grid, as SVG or PNG.
//!
//! kuva picks the ticks and renders. Its ready-made axes are not used, since they collapse on a range
//! below 1e-16 and stop a logarithmic scale at 1e-10, and errors and units here go beyond both.

mod axis;
mod canvas;
mod comparison;
mod heat;
mod mark;
mod panel;
mod posterior;

use std::io;
use std::path::Path;

use kuva::RasterBackend;
use kuva::backend::svg::SvgBackend;
use kuva::render::render::TextAnchor;

use crate::{Error, Result};
pub(crate) use axis::{Axis, TimeAxis};
use canvas::Canvas;
pub(crate) use canvas::colours;
pub(crate) use heat::{Marginal, Stripe};
pub(crate) use mark::{Mark, Shape};
pub(crate) use panel::Panel;

/// The most series that one picture shows.
pub(crate) const MOST_SERIES: usize = 4;

/// The kinds of file that a plot can be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PlotFormat {
    /// Scalable vector graphics.
    Svg,
    /// Pixels, two for each unit of the SVG.
    Png,
}

impl PlotFormat {
    /// The format that a file's extension names.
    pub fn of(path: &Path) -> Result<Self> {
        match path.extension() {
            Some(extension) if extension.eq_ignore_ascii_case("svg") => Ok(Self::Svg),
            Some(extension) if extension.eq_ignore_ascii_case("png") => Ok(Self::Png),
            _ => Err(Error::BadOption {
                option: "plot",
                expected: "a file that ends in .svg or .png",
                value: path.display().to_string(),
            }),
        }
    }
}

/// A column of panels for each series.
pub(crate) struct Figure {
    pub columns: Vec<Vec<Panel>>,
    /// Says what was left out or merged.
    pub footnotes: Vec<String>,
}

impl Figure {
    /// Adds a footnote if there are more of `things` than are drawn.
    pub(crate) fn note_share(&mut self, drawn: usize, total: usize, things: &str) {
        if drawn < total {
            (self.footnotes).push(format!("{drawn} of {total} {things} are drawn."));
        }
    }

    pub(crate) fn render(&self, format: PlotFormat) -> Result<Vec<u8>> {
        const FOOTNOTE_HEIGHT: f64 = 18.0;
        let width = if self.columns.len() > 1 { 680.0 } else { 960.0 };
        let height_of = |column: &Vec<Panel>| column.iter().map(Panel::outer_height).sum();
        let height = self.columns.iter().map(height_of).fold(0.0, f64::max);
        let mut canvas = Canvas::new(
            width * self.columns.len().max(1) as f64,
            height + FOOTNOTE_HEIGHT * self.footnotes.len() as f64 + 8.0,
        );
        for (position, column) in self.columns.iter().enumerate() {
            let margin = column.iter().map(Panel::left_margin).fold(0.0, f64::max);
            let mut corner = [width * position as f64, 0.0];
            for panel in column {
                panel.draw(&mut canvas, corner, width, margin);
                corner[1] += panel.outer_height();
            }
        }
        for (line, footnote) in self.footnotes.iter().enumerate() {
            let baseline = height + FOOTNOTE_HEIGHT * (line as f64 + 0.7);
            canvas.text([12.0, baseline], footnote, TextAnchor::Start);
        }
        Ok(match format {
            PlotFormat::Svg => SvgBackend::new().render_scene(&canvas.scene).into_bytes(),
            PlotFormat::Png => {
                (RasterBackend::new().render_scene(&canvas.scene)).map_err(io::Error::other)?
            }
        })
    }
}
