//! From a far start to the maximum, with as few passes of the dear likelihood as may be.

use super::likelihood::{Filtered, Request};
use super::objective::{Point, Space};
use super::optimum::{self, Optimum};
use super::{quasi_newton, stochastic};
use crate::Result;

/// The tolerance of a search. The log-likelihood is then smooth to about 1e-5, and a grid a few times cheaper.
const LOOSE: f64 = 1e-4;

/// Cheap methods to search with, in the order tried. A poor one costs a few passes, and never the answer.
/// A pass of `laplace` can cost as much as an exact one, so it comes last.
const APPROXIMATIONS: [&str; 4] = ["ep", "ukf", "ekf", "laplace"];

/// The same for a random likelihood, whose own search is so slow that a close start is worth more.
const CLOSE_APPROXIMATIONS: [&str; 4] = ["ep", "laplace", "ukf", "ekf"];

/// An approximation that is this near the exact log-likelihood, and says so, has the same maximum to
/// about so many standard errors.
const SAME: f64 = 5e-3;

/// A maximum, and the likelihoods that belong to it.
pub(crate) struct Found<'a> {
    pub optimum: Optimum,
    /// The likelihood whose cost the optimum holds.
    pub searched: Filtered<'a>,
    /// The likelihood that was asked for.
    pub exact: Filtered<'a>,
}

/// The approximation's maximum, or a point on the way to it.
struct Approach<'a> {
    likelihood: Filtered<'a>,
    position: Vec<f64>,
    optimum: Option<Optimum>,
}

/// Finds a maximum of `exact`, from `start`.
pub(crate) fn search<'a>(
    space: Space<'_>,
    exact: &Filtered<'a>,
    start: &[f64],
) -> Result<Found<'a>> {
    let loosened = |exact: &Filtered<'a>| exact.loosened(LOOSE).unwrap_or_else(|| exact.clone());
    let about = exact.chosen.method.about();
    if about.is_gaussian || !about.is_exact {
        let exact = exact.settled_at(start)?;
        let first = (space.with(&loosened(&exact))).at(start.into(), Request::default())?;
        return polish(space, exact, first, None);
    }
    let may_be_quick = about.is_deterministic && !APPROXIMATIONS.contains(&about.name);
    if let Some(exact) = exact.by_first_choice().filter(|_| may_be_quick) {
        // No approximation is much quicker than this.
        let quick = Request {
            work: Some(5_000_000 + 50_000 * exact.rows()),
            ..Request::default()
        };
        let first = space.with(&loosened(&exact)).at(start.into(), quick).ok();
        if let Some(first) = first.filter(|it| Some(it.pass.work) <= quick.work) {
            return polish(space, exact, first, None);
        }
    }
    let approach = approach(space, exact, start);
    space.observer.check()?;
    let exact = &exact.settled_at(approach.as_ref().map_or(start, |it| &it.position))?;
    let loose = loosened(exact);
    let objective = space.with(&loose);
    let patient = Request {
        work: Some(2_000_000_000 + 30_000_000 * exact.rows()),
        ..Request::default()
    };
    let reached =
        approach.and_then(|it| Some((objective.at(it.position.clone(), patient).ok()?, it)));
    let Some((reached, approach)) = reached else {
        let first = objective.at(start.into(), Request::default())?;
        return polish(space, exact.clone(), first, None);
    };
    if let Some(optimum) = &approach.optimum {
        let stated = optimum
            .here
            .pass
            .error
            .filter(|_| optimum.here.pass.warning.is_none());
        let gap = stated.map(|error| error.max((reached.cost - optimum.here.cost).abs()));
        let is_same_method = approach.likelihood.chosen.name() == exact.chosen.name()
            && (reached.cost - optimum.here.cost).abs() < SAME;
        let is_same = is_same_method || gap.is_some_and(|gap| gap < SAME);
        if optimum.has_converged && !exact.is_random() && is_same {
            return Ok(Found {
                optimum: optimum.clone(),
                searched: approach.likelihood,
                exact: exact.clone(),
            });
        }
        if gap.is_some_and(|gap| gap < 1.0) {
            return polish(space, exact.clone(), reached, Some(optimum));
        }
    }
    // The approximation may have led astray.
    let rival = Request {
        work: Some(2 * reached.pass.work),
        ..reached.rival(0, 0.0)
    };
    match objective.at(start.into(), rival) {
        Ok(first) if first.cost < reached.cost => polish(space, exact.clone(), first, None),
        _ => polish(space, exact.clone(), reached, approach.optimum.as_ref()),
    }
}

fn approach<'a>(space: Space<'_>, exact: &Filtered<'a>, start: &[f64]) -> Option<Approach<'a>> {
    let names = if exact.is_random() {
        CLOSE_APPROXIMATIONS
    } else {
        APPROXIMATIONS
    };
    let mut able = names.iter().filter_map(|name| exact.by_method(name));
    able.find_map(|likelihood| {
        let likelihood = likelihood.loosened(LOOSE).unwrap_or(likelihood);
        let objective = space.with(&likelihood);
        let first = objective.at(start.into(), Request::default()).ok()?;
        let (position, optimum) = if first.pass.error.is_some() || exact.is_random() {
            let optimum = optimum::maximise(&objective, first).ok()?;
            (optimum.here.position.clone(), Some(optimum))
        } else {
            // Small gains in a rough likelihood mean nothing, and would lead far along its level ridges.
            let descent = quasi_newton::descend(&objective, first, None, &|_| 0.1).ok()?;
            (descent.here.position, None)
        };
        Some(Approach {
            likelihood,
            position,
            optimum,
        })
    })
}

/// Finds the maximum from `first`, which is a point of the loosened likelihood.
fn polish<'a>(
    space: Space<'_>,
    exact: Filtered<'a>,
    mut first: Point,
    approximate: Option<&Optimum>,
) -> Result<Found<'a>> {
    let mut searched = exact.clone();
    if let Some(loose) = exact.loosened(LOOSE) {
        let tight = first.is_cheap().then(|| {
            space
                .with(&exact)
                .at(first.position.clone(), first.within(8))
        });
        match tight {
            Some(Ok(tight)) => first = tight,
            _ => searched = loose,
        }
    }
    let objective = space.with(&searched);
    let optimum = match exact.is_random() {
        true => stochastic::maximise(&objective, first, approximate.map(|it| &it.hessian))?,
        false => optimum::maximise(&objective, first)?,
    };
    Ok(Found {
        optimum,
        searched,
        exact,
    })
}
