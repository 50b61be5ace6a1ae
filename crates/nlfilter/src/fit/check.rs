//! The check of an approximate likelihood's maximum by a method that can tell its error.

use rayon::prelude::*;

use super::axis;
use super::likelihood::{Filtered, Likelihood, Request};
use super::optimum::Optimum;
use super::uncertainty::Uncertainty;
use crate::methods::{Choice, Outputs};
use crate::text::significant;

/// Log-likelihoods, in nats, and maxima, in standard errors, that differ by less lead to the same conclusions.
const HARMLESS: f64 = 0.5;

/// What `auto` finds at the maximum of `rough`: `Ok` if it agrees, and otherwise a warning.
pub(super) fn check(
    rough: &Filtered<'_>,
    optimum: &Optimum,
    uncertainty: &Uncertainty,
) -> Result<String, String> {
    let lead = format!(
        "{} cannot tell the error of its likelihood",
        rough.chosen.name()
    );
    let unchecked = || format!("{lead}, and no method that can was able to check the fit");
    let chosen = Choice::default().resolve(rough.model, Outputs::default());
    let judge = Filtered {
        chosen: chosen.map_err(|_| unchecked())?,
        ..rough.clone()
    };
    let judge = judge.loosened(1e-3).unwrap_or(judge);
    let judge = (judge.settled_at(&optimum.here.position)).map_err(|_| unchecked())?;
    let (name, here) = (judge.chosen.name(), &optimum.here);
    let request = Request {
        work: Some(2_000_000_000 + 30_000_000 * rough.rows()),
        ..Request::default()
    };
    let at = |position: &[f64]| {
        judge
            .evaluate(&axis::values(rough.axes, position), request)
            .ok()
    };
    let there = at(&here.position).ok_or_else(unchecked)?;
    let is_exact = judge.chosen.method.about().is_exact && !judge.is_random();
    let error = (there.error.or(is_exact.then_some(0.0))).ok_or_else(unchecked)?;
    let (ours, theirs) = (here.pass.total, there.total);
    let advice = format!("so the fit may be wrong: try --method {name}");
    let verdict = format!("{name} gives {theirs:.2} at these values");
    if (ours - theirs).abs() > HARMLESS + 3.0 * error {
        return Err(format!("{lead}: {verdict}, not {ours:.2}, {advice}"));
    }
    if error > HARMLESS || there.warning.is_some() {
        return Err(unchecked());
    }
    // The slope across a standard error either way is the distance to the judge's maximum.
    let shift = |index: usize| {
        let along = uncertainty.covariance.column(index);
        let step = along / along[index].sqrt();
        let (above, below) = (at(&here.after(&step))?, at(&here.after(&-&step))?);
        let own = |step| {
            rough
                .evaluate(&axis::values(rough.axes, &here.after(&step)), request)
                .ok()
        };
        let skew = own(step.clone())?.total - own(-step)?.total;
        Some((index, 0.5 * (above.total - below.total - skew).abs()))
    };
    let determined = (0..rough.axes.len()).filter(|&index| uncertainty.is_determined[index]);
    let shifts: Vec<_> = determined
        .collect::<Vec<_>>()
        .into_par_iter()
        .filter_map(shift)
        .collect();
    match shifts.into_iter().max_by(|a, b| a.1.total_cmp(&b.1)) {
        Some((index, shift)) if shift > HARMLESS + 2.0 * error => Err(format!(
            "{lead}: {name} puts `{}` about {} standard errors away, {advice}",
            rough.axes[index].name,
            significant(shift, 2)
        )),
        _ => Ok(format!("{lead}; {verdict}, and agrees with the fit")),
    }
}
