//! Cutting the time between two rows where the coefficients change.

use super::field::{Field, Local};

/// The Gauss points of a leg lie this share of it from its middle.
pub(crate) const GAUSS: f64 = 0.288_675_134_594_812_9;
/// The most legs between two rows. Past that they stay too long, which the error shows.
const MOST_LEGS: usize = 1000;
/// How far the rules of Gauss and Simpson may differ on a leg, in sds of the noise.
const AGREEMENT: f64 = 1e-6;

/// The start and the end of each of the legs that end at `stops`.
pub(crate) fn between(stops: &[f64]) -> impl Iterator<Item = (f64, f64)> {
    let ends = stops.iter().copied();
    std::iter::once(0.0).chain(ends.clone()).zip(ends)
}

/// The ends of legs on which the coefficients at `probes` are nearly cubic in time. `None` if they hold still.
pub(crate) fn find(field: &mut Field<'_>, probes: [f64; 3]) -> Option<Vec<f64>> {
    let read = |field: &mut Field<'_>| {
        let mut locals = [Local::default(); 3];
        field.at_each(&probes, |index, local| locals[index] = local);
        locals
    };
    if field.is_steady(read) {
        return None;
    }
    let (gap, mut pending) = (field.gap(), field.stops(3));
    let (mut stops, mut start, mut sd) = (Vec::new(), 0.0, 0.0_f64);
    pending.reverse();
    while let Some(&end) = pending.last() {
        let (length, mut gaps) = (end - start, [Local::default(); 3]);
        // A jump at either end belongs to the next leg.
        let inset = (4.0 * field.time_grain() / length).clamp(1e-9, 0.1);
        let simpson = [
            (inset, 1.0 / 6.0),
            (0.5, 4.0 / 6.0),
            (1.0 - inset, 1.0 / 6.0),
        ];
        for (share, weight) in simpson
            .into_iter()
            .chain([(0.5 - GAUSS, -0.5), (0.5 + GAUSS, -0.5)])
        {
            field.set_time(start + share * length);
            for (sum, local) in gaps.iter_mut().zip(read(field)) {
                sum.drift += weight * length * local.drift;
                sum.diffusivity += weight * length * local.diffusivity;
                sd = sd
                    .max((local.diffusivity * gap).sqrt())
                    .max(1e-4 * local.drift.abs() * length);
            }
        }
        let differs = |sum: &Local| {
            sum.drift.abs() > AGREEMENT * sd || sum.diffusivity.abs() > AGREEMENT * sd * sd
        };
        if gaps.iter().any(differs)
            && length > 1e-10 * gap
            && inset < 0.1
            && stops.len() + pending.len() < MOST_LEGS
        {
            pending.push(start + 0.5 * length);
        } else {
            stops.extend(pending.pop());
            start = end;
        }
    }
    Some(stops)
}
