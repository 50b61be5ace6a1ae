//! Figure 6: the density at order 1.

use state_space::Filter;

use super::one_path::Path;
use super::{ADDED, DT, added_filters, papers_filter, peak, style_of};
use crate::Result;
use crate::figure::{Figure, Panel, Style};
use crate::reproduce::Section;

/// The heights of a curve's peaks that pass a twentieth of the highest, from the highest down.
fn modes(density: &[f64]) -> Vec<f64> {
    let peaks = density.windows(3).filter(|w| w[1] > w[0] && w[1] >= w[2]);
    let mut heights: Vec<f64> = peaks.map(|window| window[1]).collect();
    heights.sort_by(|a, b| b.total_cmp(a));
    let least = 0.05 * heights.first().unwrap_or(&0.0);
    heights.retain(|&height| height > least);
    heights
}

fn around(centre: f64) -> Vec<f64> {
    (-120..=120)
        .map(|step| centre + f64::from(step) / 80.0)
        .collect()
}

fn density_of(filter: &dyn Filter, points: &[f64]) -> Result<Vec<f64>> {
    let mut density = vec![0.0; points.len()];
    let belief = filter.belief().ok_or("the filter has seen no row")?;
    belief.density(0, points, &mut density)?;
    Ok(density)
}

/// A shown row, as order 1 sees it.
struct Look {
    row: usize,
    mean: f64,
    /// The size of the first-order term of the mean.
    correction: f64,
    modes: usize,
}

/// Looks at every fifth of the shown rows.
fn looks(path: &Path<'_>) -> Result<Vec<Look>> {
    let (mut filter, mut looks) = (papers_filter(path.model, 1)?, Vec::new());
    for row in path.series.rows() {
        let mean = filter.step(&row)?.mean()[0];
        if path.shown.contains(&row.index()) && row.index() % 5 == 0 {
            looks.push(Look {
                row: row.index(),
                mean,
                correction: filter.terms()[1].abs(),
                modes: modes(&density_of(&filter, &around(mean))?).len(),
            });
        }
    }
    Ok(looks)
}

pub(super) fn reproduce(section: &mut Section, path: &Path<'_>) -> Result {
    section.heading("Figure 6: the density");
    let looks = looks(path)?;
    let shown = looks.get(peak(looks.iter().map(|look| look.correction)));
    let (last, centre) = shown
        .map(|look| (look.row, look.mean))
        .ok_or("no row is shown")?;
    let (points, mut series) = (around(centre), path.series.clone());
    series.truncate(last + 1);
    let papers = [papers_filter(path.model, 0)?, papers_filter(path.model, 1)?];
    let filters = papers.into_iter().map(|filter| Box::new(filter) as _);
    let labels = ["order 0", "order 1"].into_iter().chain(ADDED);
    let mut curves = Vec::new();
    for (label, mut filter) in labels.zip(filters.chain(added_filters(path.model)?)) {
        filter.run(&series)?;
        curves.push((label, density_of(&*filter, &points)?));
    }
    section.text(&format!(
        "Figure 6 is not reproduced: we do not have the paper's path. Its density at order 1 has two modes. \
         On our path that density has more than one at {} of {} rows. At the row below it has {}, and the \
         exact density has {}.",
        looks.iter().filter(|look| look.modes > 1).count(),
        looks.len(),
        modes(&curves[1].1).len(),
        modes(&curves[4].1).len(),
    ));

    let mut panel = Panel::new(
        &format!("At time {:.2}", last as f64 * DT),
        "state",
        "density",
    );
    for (label, density) in curves {
        panel = panel.with_curve(label, style_of(label), points.iter().copied().zip(density));
    }
    let state = path.states[last - path.shown.start];
    let figure = Figure::new([panel.with_curve("the state", Style::Dots, [(state, 0.0)])]);
    let caption = "The row of Figure 2 at which the first-order term of the mean is largest.";
    section.figure("figure-6", caption, &figure)
}
