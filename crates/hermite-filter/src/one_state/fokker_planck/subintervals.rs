//! Cutting the time between two rows into subintervals on which the coefficients are smooth.

use crate::one_state::model::coefficients::{Coefficients, LocalCoefficients};

/// The Gauss points of a subinterval lie this share of it from its middle.
pub(crate) const GAUSS: f64 = 0.288_675_134_594_812_9;
/// The most subintervals between two rows. Past that they stay too long, which the error shows.
const MAX_SUBINTERVALS: usize = 1000;
/// Margin: how far the rules of Gauss and Simpson may differ on a subinterval, in sds of the noise.
const AGREEMENT: f64 = 1e-6;

/// The ends of subintervals on which the coefficients at `probes` are nearly cubic in time. `None` if they are constant.
pub(crate) fn find(coefficients: &mut Coefficients<'_>, probes: [f64; 3]) -> Option<Vec<f64>> {
    let read = |coefficients: &mut Coefficients<'_>| {
        let mut locals = [LocalCoefficients::default(); 3];
        coefficients.at_each(&probes, |index, local| locals[index] = local);
        locals
    };
    if coefficients.is_steady() {
        return None;
    }
    let (gap, mut pending) = (coefficients.gap(), coefficients.stops(3));
    let (mut stops, mut start, mut sd) = (Vec::new(), 0.0, 0.0_f64);
    pending.reverse();
    while let Some(&end) = pending.last() {
        let (length, mut gaps) = (end - start, [LocalCoefficients::default(); 3]);
        // A jump at either end belongs to the next subinterval.
        let inset = (4.0 * coefficients.time_ulp() / length).clamp(1e-9, 0.1);
        let simpson = [
            (inset, 1.0 / 6.0),
            (0.5, 4.0 / 6.0),
            (1.0 - inset, 1.0 / 6.0),
        ];
        for (share, weight) in simpson
            .into_iter()
            .chain([(0.5 - GAUSS, -0.5), (0.5 + GAUSS, -0.5)])
        {
            coefficients.set_time(start + share * length);
            for (sum, local) in gaps.iter_mut().zip(read(coefficients)) {
                sum.drift += weight * length * local.drift;
                sum.diffusivity += weight * length * local.diffusivity;
                sd = sd
                    .max((local.diffusivity * gap).sqrt())
                    .max(1e-4 * local.drift.abs() * length);
            }
        }
        let differs = |sum: &LocalCoefficients| {
            sum.drift.abs() > AGREEMENT * sd || sum.diffusivity.abs() > AGREEMENT * sd * sd
        };
        if gaps.iter().any(differs)
            && length > 1e-10 * gap
            && inset < 0.1
            && stops.len() + pending.len() < MAX_SUBINTERVALS
        {
            pending.push(start + 0.5 * length);
        } else {
            stops.extend(pending.pop());
            start = end;
        }
    }
    Some(stops)
}
