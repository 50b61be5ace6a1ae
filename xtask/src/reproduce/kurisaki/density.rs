//! Figure 6: the density at order 1.

use hermite_poly::Series;
use numerics::normal;
use state_space::{Estimate, Filter, States};

use super::one_path::Path;
use super::{ADDED, DT, added_filters, papers_filter, peak, style_of};
use crate::Result;
use crate::figure::{Figure, Panel, Style};
use crate::reproduce::{Claim, Section};

/// Rows where order 1 leaves less of order 0's variance have too narrow a density to draw.
const LEAST_VARIANCE: f64 = 0.25;

/// The Edgeworth series about the first-order mean and variance, with the next two cumulants.
struct CumulantForm {
    mean: f64,
    sd: f64,
    series: Series<f64>,
}

impl CumulantForm {
    /// To first order, the n-th cumulant gains sdⁿ E Heₙ(u), for u standardised by order 0's `linear`.
    fn new(first_order: &dyn Filter, linear: &Estimate) -> Result<Option<Self>> {
        let belief = first_order.belief().ok_or("the filter has seen no row")?;
        let (mean, sd) = (linear.mean()[0], linear.sd(0));
        let gain = |degree| {
            let hermite: Series<f64> = Series::term(degree);
            belief.expectation(&mut |states: States<'_>, out: &mut [f64]| {
                for (out, x) in out.iter_mut().zip(states.coordinate(0)) {
                    *out = hermite.evaluate((x - mean) / sd);
                }
            })
        };
        let variance = 1.0 + gain(2)?;
        if variance < LEAST_VARIANCE {
            return Ok(None);
        }
        let (skew, kurtosis) = (gain(3)? / variance.powf(1.5), gain(4)? / variance.powi(2));
        Ok(Some(Self {
            mean: mean + sd * gain(1)?,
            sd: sd * variance.sqrt(),
            series: Series::new([1.0, 0.0, 0.0, skew / 6.0, kurtosis / 24.0]),
        }))
    }

    fn density(&self, points: &[f64]) -> Vec<f64> {
        let standardised = points.iter().map(|x| (x - self.mean) / self.sd);
        standardised
            .map(|u| normal::pdf(u) * self.series.evaluate(u) / self.sd)
            .collect()
    }
}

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

/// The shown row at which the cumulant form's second mode is highest beside its first, and that form.
fn most_bimodal(path: &Path<'_>) -> Result<(usize, CumulantForm)> {
    let (mut linear, mut first_order) =
        (papers_filter(path.model, 0)?, papers_filter(path.model, 1)?);
    let mut forms = Vec::new();
    for row in path.series.rows() {
        let linear = linear.step(&row)?;
        first_order.step(&row)?;
        if path.shown.contains(&row.index()) && row.index() % 5 == 0 {
            forms.extend(CumulantForm::new(&first_order, linear)?.map(|form| (row.index(), form)));
        }
    }
    let shares = forms.iter().map(|(_, form)| {
        let modes = modes(&form.density(&around(form.mean)));
        modes.get(1).map_or(0.0, |second| second / modes[0])
    });
    let place = peak(shares);
    Ok(forms
        .into_iter()
        .nth(place)
        .ok_or("no row has a variance at order 1")?)
}

pub(super) fn reproduce(section: &mut Section, path: &Path<'_>) -> Result {
    section.heading("Figure 6: the density");
    let (last, form) = most_bimodal(path)?;
    let (points, mut series) = (around(form.mean), path.series.clone());
    series.truncate(last + 1);
    let papers = [papers_filter(path.model, 0)?, papers_filter(path.model, 1)?];
    let filters = papers.into_iter().map(|filter| Box::new(filter) as _);
    let labels = ["order 0", "order 1"].into_iter().chain(ADDED);
    let mut curves = Vec::new();
    for (label, mut filter) in labels.zip(filters.chain(added_filters(path.model)?)) {
        filter.run(&series)?;
        let mut density = vec![0.0; points.len()];
        let belief = filter.belief().ok_or("the filter has seen no row")?;
        belief.density(0, &points, &mut density)?;
        curves.push((label, density));
    }
    curves.push(("order 1, from its cumulants", form.density(&points)));

    let [direct, exact, from_cumulants] = [1, 4, 5].map(|curve| modes(&curves[curve].1).len());
    section.claim(Claim::new(
        "The modes of the density at order 1",
        2,
        format!("{from_cumulants} from its cumulants; {direct} from its characteristic function"),
        from_cumulants == 2,
    ));
    let claim = Claim::equal("The modes of the conditional density itself", 2, exact);
    section.claim(
        claim.with_erratum("the second mode comes from cutting a series that diverges there"),
    );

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
    let caption = "Section 3.3 gives two forms of the density at order 1, which part where the series \
                   fails. This is the row of Figure 2 with the clearest second mode.";
    section.figure("figure-6", caption, &figure)
}
