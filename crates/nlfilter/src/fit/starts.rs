//! Searches from several starts, and the distinct maxima that they find.

use rand::RngExt;
use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::objective::{Objective, Point, Space};
use super::optimum::Optimum;
use crate::Result;
use crate::observer::Muted;

/// `count` rows of probabilities, with one in each `count`th of the range in every column.
pub(crate) fn latin_hypercube(count: usize, columns: usize) -> Vec<Vec<f64>> {
    let (mut rows, rng) = (vec![Vec::new(); count], &mut sde_sim::stream(0, &[]));
    for _ in 0..columns {
        let mut cells: Vec<usize> = (0..count).collect();
        cells.shuffle(rng);
        for (row, cell) in rows.iter_mut().zip(cells) {
            row.push((cell as f64 + rng.random_range(0.1..0.9)) / count as f64);
        }
    }
    rows
}

/// Starts across each interval between two bounds, within a factor of 10 of the model's value where there
/// is one bound, and where there is none, across the size of the value or of its estimate, either way.
fn spread(space: Space<'_>, first: Option<&Optimum>, count: usize) -> Vec<Vec<f64>> {
    let place = |(index, share): (usize, f64)| {
        let (axis, signed) = (&space.axes[index], 2.0 * share - 1.0);
        match (axis.min.is_finite(), axis.max.is_finite()) {
            (true, true) => (share / (1.0 - share)).ln(),
            (false, false) => {
                let estimate = first.map_or(0.0, |it| it.here.position[index].abs());
                let size = Some(axis.start.abs().max(estimate)).filter(|&size| size > 0.0);
                axis.start + 3.0 * signed * size.unwrap_or(1.0)
            }
            _ => axis.start + std::f64::consts::LN_10 * signed,
        }
    };
    let rows = latin_hypercube(count, space.axes.len()).into_iter();
    rows.map(|row| row.into_iter().enumerate().map(place).collect())
        .collect()
}

/// The outcome of `search` from the model's values and from `count` other starts, best first. It fails
/// only if every search does.
pub(super) fn search_all<T: Send>(
    space: Space<'_>,
    count: usize,
    search: &(dyn Fn(Space<'_>, &[f64]) -> Result<T> + Sync),
    optimum: fn(&T) -> &Optimum,
) -> Result<Vec<T>> {
    let first = search(space, &super::axis::starts(space.axes));
    let starts = spread(space, first.as_ref().ok().map(optimum), count);
    let observer = &Muted(space.observer);
    let others = starts.par_iter().enumerate().filter_map(|(number, start)| {
        (space.observer).progress(None, &format_args!("start {} of {count}", number + 1));
        search(Space { observer, ..space }, start).ok()
    });
    let mut found: Vec<T> = others.collect();
    space.observer.check()?;
    match first {
        Ok(first) => found.insert(0, first),
        Err(error) if found.is_empty() => return Err(error),
        Err(_) => {}
    }
    // Among maxima that are as high, such as mirror images, the one from the user's start stays first.
    let cost = |it: &T| optimum(it).here.cost;
    let tie = 1e-3 + optimum(&found[0]).here.margin();
    let keeps_first = found.iter().all(|it| cost(it) > cost(&found[0]) - tie);
    found[usize::from(keeps_first)..].sort_by(|a, b| cost(a).total_cmp(&cost(b)));
    Ok(found)
}

/// The points with a valley between each two, and how many of `points` led to each.
pub(crate) fn distinct<'p>(
    objective: &Objective<'_>,
    points: impl IntoIterator<Item = &'p Point>,
    noise: f64,
) -> Vec<(&'p Point, usize)> {
    let mut maxima: Vec<(&Point, usize)> = Vec::new();
    for point in points {
        let is_joined = |(other, _): &&mut (&Point, usize)| {
            [0.5, 0.15].into_iter().all(|share| {
                let pairs = point.position.iter().zip(&other.position);
                let between = pairs.map(|(from, to)| from + share * (to - from)).collect();
                let between = objective.at(between, point.rival(30, 0.0));
                between.is_ok_and(|it| it.cost < point.cost.max(other.cost) + 0.01 + noise)
            })
        };
        match maxima.iter_mut().find(is_joined) {
            Some((_, count)) => *count += 1,
            None => maxima.push((point, 1)),
        }
    }
    maxima
}
