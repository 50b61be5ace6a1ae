//! Figures 2 and 4: a path on which the perturbation passes 1.

use std::ops::Range;

use model_file::ModelFile;
use state_space::{Filter, Series};

use super::experiment::trials;
use super::{
    ADDED, DAMPING, DT, EPSILON, added_filters, against_time, means, papers_filter, peak,
    squared_gap, style_of,
};
use crate::Result;
use crate::figure::{Figure, Panel, Style};
use crate::reproduce::{Claim, Section};

/// The rows shown on each side of the perturbation's peak.
const SIDE: usize = 500;

/// A path up to the end of the rows that are shown.
pub(super) struct Path<'m> {
    pub model: &'m ModelFile,
    pub series: Series,
    pub shown: Range<usize>,
    /// The state, and each added filter's mean, at the rows that are shown.
    pub states: Vec<f64>,
    added: Vec<Vec<f64>>,
}

pub(super) fn reproduce(section: &mut Section, model: &ModelFile) -> Result {
    section.heading("Figures 2 and 4: one path, without and with damping");
    let path = Path::find(model)?;
    let (undamped, damped) = (path.orders(f64::INFINITY)?, path.orders(DAMPING)?);
    check_divergence(section, &path, &undamped, &damped);
    let sizes: Vec<f64> = path.states.iter().map(|&x| perturbation(x)).collect();
    let sizes = Panel::new("The perturbation", "time", "εX³").with_curve(
        "εX³",
        Style::Line,
        against_time(&sizes, path.shown.start),
    );
    let figure = Figure::new([path.means_panel("No damping", &undamped), sizes]);
    let caption = "The first path of Table 1 on which |εX³| passes 1, around its peak.";
    section.figure("figure-2", caption, &figure.with_columns(1))?;
    let title = format!("Damped with r = {DAMPING}");
    let figure = Figure::new([path.means_panel(&title, &damped), path.gaps_panel(&damped)]);
    let caption = "The same path with damping, and each filter's distance from the exact one.";
    section.figure("figure-4", caption, &figure.with_columns(1))?;
    super::density::reproduce(section, &path)
}

fn perturbation(state: f64) -> f64 {
    EPSILON * state.powi(3)
}

impl<'m> Path<'m> {
    fn find(model: &'m ModelFile) -> Result<Self> {
        for seed in 0..100 {
            let (states, mut series) = trials(seed)?.path(&mut papers_filter(model, 0)?, 0)?;
            let middle = peak(states.iter().map(|x| x.abs()));
            let is_inside = (SIDE..states.len() - SIDE).contains(&middle);
            if !is_inside || perturbation(states[middle]).abs() <= 1.0 {
                continue;
            }
            let shown = middle - SIDE..middle + SIDE + 1;
            series.truncate(shown.end);
            let mut added = Vec::new();
            for mut filter in added_filters(model)? {
                added.push(means(&filter.run(&series)?[shown.clone()]));
            }
            let states = states[shown.clone()].to_vec();
            return Ok(Self {
                model,
                series,
                shown,
                states,
                added,
            });
        }
        Err("the perturbation passes 1 on no path".into())
    }

    fn exact(&self) -> &[f64] {
        &self.added[2]
    }

    /// The means of the paper's filter at orders 0, 1 and 2.
    fn orders(&self, damping: f64) -> Result<Vec<Vec<f64>>> {
        let at_order = |order| {
            let mut filter = papers_filter(self.model, order)?.with_damping(damping)?;
            Ok(means(&filter.run(&self.series)?[self.shown.clone()]))
        };
        (0..=2).map(at_order).collect()
    }

    fn labelled<'a>(
        &'a self,
        orders: &'a [Vec<f64>],
    ) -> impl Iterator<Item = (&'a str, &'a Vec<f64>)> {
        let labels = ["order 0", "order 1", "order 2"].into_iter().chain(ADDED);
        labels.zip(orders.iter().chain(&self.added))
    }

    fn means_panel(&self, title: &str, orders: &[Vec<f64>]) -> Panel {
        let mut panel = Panel::new(title, "time", "state");
        for (label, path) in self.labelled(orders) {
            let style = style_of(label);
            panel = panel.with_curve(label, style, against_time(path, self.shown.start));
        }
        let states = against_time(&self.states, self.shown.start);
        panel.with_curve("the state", Style::Dots, states)
    }

    fn gaps_panel(&self, orders: &[Vec<f64>]) -> Panel {
        let mut panel = Panel::new("The mean less the exact filter's", "time", "gap");
        for (label, path) in self
            .labelled(orders)
            .filter(|(label, _)| *label != ADDED[2])
        {
            let gaps: Vec<f64> = path.iter().zip(self.exact()).map(|(a, b)| a - b).collect();
            panel = panel.with_curve(label, Style::Line, against_time(&gaps, self.shown.start));
        }
        panel
    }
}

fn check_divergence(
    section: &mut Section,
    path: &Path<'_>,
    undamped: &[Vec<f64>],
    damped: &[Vec<f64>],
) {
    let gaps = undamped[2]
        .iter()
        .zip(path.exact())
        .map(|(a, b)| (a - b).abs());
    let gaps: Vec<f64> = gaps.collect();
    let worst = peak(gaps.iter().copied());
    let (lag, last) = ((worst as f64 - SIDE as f64) * DT, gaps[2 * SIDE]);
    section.claim(Claim::new(
        "Order 2 leaves the exact filter",
        "where |εX³| passes 1, and then returns",
        format!(
            "its gap peaks at {:.2}, {lag:+.2} in time from the peak of |εX³|, and ends at {last:.3}",
            gaps[worst]
        ),
        lag.abs() < 1.5 && last < 0.1 * gaps[worst],
    ));
    let [before, after] = [undamped, damped].map(|paths| squared_gap(&paths[2], &path.states));
    section.claim(Claim::new(
        "Damping brings order 2",
        "nearer the state",
        format!("from {:.3} to {:.3}, RMS", before.sqrt(), after.sqrt()),
        after < before,
    ));
}
