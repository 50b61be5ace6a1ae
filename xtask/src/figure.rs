//! Plots, each saved with the data that it shows.

use std::path::Path;
use std::sync::Arc;

use kuva::plot::{BandPlot, LinePlot, LineStyle, ScatterPlot};
use kuva::prelude::{Layout, Plot, PngBackend, SvgBackend, TickFormat};

use crate::table::Table;
use crate::{Result, write};

/// Okabe and Ito's colours, which colour-blind readers can tell apart, then some of Tol's.
const COLOURS: [&str; 12] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#882255",
    "#999933", "#888888", "#332288", "#44aa99",
];

/// How a curve is drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// A solid line.
    Line,
    /// A dashed line.
    Dashed,
    /// A dot at each point.
    Dots,
    /// Dots joined by a line.
    JoinedDots,
}

#[derive(Clone, Debug)]
enum Marks {
    Curve(Style, Vec<(f64, f64)>),
    Band(Vec<(f64, f64, f64)>),
}

#[derive(Clone, Debug)]
struct Axis {
    label: String,
    is_log: bool,
}

impl Axis {
    /// Where a value is drawn. kuva's own log axes stop at 1e-10, so it is given exponents.
    fn place(&self, value: f64) -> f64 {
        if self.is_log { value.log10() } else { value }
    }
}

/// The ends of a log axis that holds these exponents, and the decades between its ticks.
fn decades(exponents: impl Iterator<Item = f64> + Clone) -> (f64, f64, f64) {
    let low = exponents.clone().fold(f64::INFINITY, f64::min).floor();
    let high = exponents.fold(low + 1.0, f64::max).ceil();
    let step = ((high - low) / 8.0).ceil();
    (
        (low / step).floor() * step,
        (high / step).ceil() * step,
        step,
    )
}

fn power_of_ten() -> TickFormat {
    TickFormat::Custom(Arc::new(|exponent| match exponent.round() as i32 {
        exponent @ -2..=3 => 10_f64.powi(exponent).to_string(),
        exponent => format!("1e{exponent}"),
    }))
}

/// One pair of axes. Points that cannot be drawn, such as NaN or a zero on a log axis, are left out.
#[derive(Clone, Debug)]
pub struct Panel {
    title: String,
    x: Axis,
    y: Axis,
    /// The names of the places 1, 2, … on the horizontal axis, if it has any.
    names: Vec<String>,
    marks: Vec<(String, Marks)>,
}

impl Panel {
    /// Empty linear axes.
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        let [x, y] = [x_label, y_label].map(|label| Axis {
            label: label.into(),
            is_log: false,
        });
        Self {
            title: title.into(),
            x,
            y,
            names: Vec::new(),
            marks: Vec::new(),
        }
    }

    /// Makes the horizontal axis logarithmic.
    #[must_use]
    pub fn with_log_x(mut self) -> Self {
        self.x.is_log = true;
        self
    }

    /// Makes the vertical axis logarithmic.
    #[must_use]
    pub fn with_log_y(mut self) -> Self {
        self.y.is_log = true;
        self
    }

    /// Names the places 1, 2, … on the horizontal axis.
    #[must_use]
    pub fn with_x_names<'a>(mut self, names: impl IntoIterator<Item = &'a str>) -> Self {
        self.names = names.into_iter().map(String::from).collect();
        self
    }

    /// Adds a curve. A label has one colour throughout a figure.
    #[must_use]
    pub fn with_curve(
        mut self,
        label: &str,
        style: Style,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        let curve = Marks::Curve(style, points.into_iter().collect());
        self.marks.push((label.into(), curve));
        self
    }

    /// Adds a shaded band through points (x, low, high).
    #[must_use]
    pub fn with_band(
        mut self,
        label: &str,
        points: impl IntoIterator<Item = (f64, f64, f64)>,
    ) -> Self {
        let band = Marks::Band(points.into_iter().collect());
        self.marks.push((label.into(), band));
        self
    }

    /// The drawable points of some marks, as (x, low, high).
    fn placed(&self, marks: &Marks) -> Vec<(f64, f64, f64)> {
        let mut points = match marks {
            Marks::Curve(_, points) => points.iter().map(|&(x, y)| (x, y, y)).collect(),
            Marks::Band(points) => points.clone(),
        };
        for (x, low, high) in &mut points {
            (*x, *low, *high) = (self.x.place(*x), self.y.place(*low), self.y.place(*high));
        }
        points.retain(|(x, low, high)| (x + low + high).is_finite());
        points
    }

    fn plots(&self, labels: &[&str]) -> Vec<Plot> {
        let mut plots = Vec::new();
        for (label, marks) in &self.marks {
            let points = self.placed(marks);
            if points.is_empty() {
                continue;
            }
            let position = labels.iter().position(|known| known == label);
            let colour = COLOURS[position.unwrap_or(0) % COLOURS.len()];
            let lows = || points.iter().map(|&(x, low, _)| (x, low));
            let dots = || ScatterPlot::new().with_data(lows()).with_color(colour);
            let line = |style| {
                let line = LinePlot::new().with_data(lows()).with_color(colour);
                let line = line.with_stroke_width(1.5).with_line_style(style);
                Plot::Line(line.with_legend(label))
            };
            match marks {
                Marks::Curve(Style::Line, _) => plots.push(line(LineStyle::Solid)),
                Marks::Curve(Style::Dashed, _) => plots.push(line(LineStyle::Dashed)),
                Marks::Curve(Style::Dots, _) => {
                    let size = if points.len() > 50 { 2.0 } else { 4.0 };
                    plots.push(Plot::Scatter(dots().with_size(size).with_legend(label)));
                }
                Marks::Curve(Style::JoinedDots, _) => {
                    plots.extend([line(LineStyle::Solid), Plot::Scatter(dots())]);
                }
                Marks::Band(_) => {
                    let (xs, lows): (Vec<_>, Vec<_>) = lows().unzip();
                    let band = BandPlot::new(xs, lows, points.iter().map(|point| point.2));
                    plots.push(Plot::Band(band.with_color(colour).with_legend(label)));
                }
            }
        }
        plots
    }

    fn layout(&self, plots: &[Plot]) -> Layout {
        let marks = self.marks.iter();
        let points: Vec<_> = marks.flat_map(|(_, marks)| self.placed(marks)).collect();
        let mut layout = Layout::auto_from_plots(plots)
            .with_title(&self.title)
            .with_title_size(15)
            .with_x_label(&self.x.label)
            .with_y_label(&self.y.label);
        if !self.names.is_empty() {
            layout = (layout.with_x_categories(self.names.clone()))
                .with_x_axis_min(0.5)
                .with_x_axis_max(self.names.len() as f64 + 0.5)
                .with_x_tick_rotate(-35.0);
        }
        if self.x.is_log {
            let (low, high, step) = decades(points.iter().map(|point| point.0));
            layout = layout.with_x_axis_min(low).with_x_axis_max(high);
            layout = layout
                .with_x_tick_step(step)
                .with_x_tick_format(power_of_ten());
        }
        if self.y.is_log {
            let (low, high, step) = decades(points.iter().flat_map(|point| [point.1, point.2]));
            layout = layout.with_y_axis_min(low).with_y_axis_max(high);
            layout = layout
                .with_y_tick_step(step)
                .with_y_tick_format(power_of_ten());
        }
        layout
    }
}

/// Panels in rows, with one legend.
#[derive(Clone, Debug)]
pub struct Figure {
    panels: Vec<Panel>,
    columns: usize,
}

impl Figure {
    /// A figure with two panels to a row.
    pub fn new(panels: impl IntoIterator<Item = Panel>) -> Self {
        let panels: Vec<_> = panels.into_iter().collect();
        let columns = panels.len().clamp(1, 2);
        Self { panels, columns }
    }

    /// Sets the number of panels in a row.
    #[must_use]
    pub fn with_columns(mut self, columns: usize) -> Self {
        self.columns = columns.max(1);
        self
    }

    /// Writes `NAME.svg`, `NAME.png` and `NAME.csv` in a folder.
    pub fn save(&self, folder: &Path, name: &str) -> Result {
        let path = |extension| folder.join(format!("{name}.{extension}"));
        write(&path("csv"), self.data().to_csv())?;
        let mut labels: Vec<&str> = Vec::new();
        for (label, _) in self.panels.iter().flat_map(|panel| &panel.marks) {
            if !labels.contains(&label.as_str()) {
                labels.push(label);
            }
        }
        let (mut plots, mut layouts) = (Vec::new(), Vec::new());
        for panel in &self.panels {
            let drawn = panel.plots(&labels);
            if drawn.is_empty() {
                return Err(format!("{name}: nothing to draw in `{}`", panel.title).into());
            }
            layouts.push(panel.layout(&drawn));
            plots.push(drawn);
        }
        let rows = self.panels.len().div_ceil(self.columns);
        let scene = kuva::prelude::Figure::new(rows, self.columns)
            .with_plots(plots)
            .with_layouts(layouts)
            .with_cell_size([760.0, 480.0, 380.0][self.columns.min(3) - 1], 360.0)
            .with_shared_legend()
            .render();
        write(&path("svg"), SvgBackend::default().render_scene(&scene))?;
        let png = PngBackend::new().with_scale(1.0).render_scene(&scene)?;
        write(&path("png"), png)
    }

    /// A row for each point. A band gives two curves.
    fn data(&self) -> Table {
        let mut table = Table::new(["panel", "curve", "x", "y"]);
        for panel in &self.panels {
            let mut push = |curve: String, x: f64, y: f64| {
                let [x, y] = [x, y].map(|value| match value.is_finite() {
                    true => format!("{value:?}"),
                    false => String::new(),
                });
                table.push([panel.title.clone(), curve, x, y]);
            };
            for (label, marks) in &panel.marks {
                match marks {
                    Marks::Curve(_, points) => {
                        points.iter().for_each(|&(x, y)| push(label.clone(), x, y));
                    }
                    Marks::Band(points) => points.iter().for_each(|&(x, low, high)| {
                        push(format!("{label} (low)"), x, low);
                        push(format!("{label} (high)"), x, high);
                    }),
                }
            }
        }
        table
    }
}
