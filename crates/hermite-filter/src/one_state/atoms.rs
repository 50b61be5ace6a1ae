//! Beliefs that are a few states of positive probability: a known state, or the roots of an exact observation.

use super::report::{Moments, log_sum};

/// A state that has positive probability.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Atom {
    /// Where the atom lay in the density that it came from, if any. It stays as the atom moves.
    pub label: f64,
    pub position: f64,
    pub weight: f64,
    /// The relative error of the weight.
    pub error: f64,
}

impl Atom {
    /// A state known for certain.
    pub(crate) fn certain(position: f64) -> Self {
        Self {
            label: 0.0,
            position,
            weight: 1.0,
            error: 0.0,
        }
    }
}

impl Moments {
    /// The moments of a few atoms.
    pub(crate) fn of_atoms(atoms: &[Atom]) -> Self {
        let origin = atoms[0].position;
        let shift: f64 = atoms
            .iter()
            .map(|atom| atom.weight * (atom.position - origin))
            .sum();
        let square = |atom: &Atom| (atom.position - origin - shift).powi(2);
        let variance: f64 = atoms.iter().map(|atom| atom.weight * square(atom)).sum();
        let weighted =
            |atom: &Atom| 0.5 * atom.weight * atom.error * (1.0 + square(atom) / variance);
        let error = if variance > 0.0 {
            atoms.iter().map(weighted).sum()
        } else {
            0.0
        };
        Self {
            mean: origin + shift,
            has_mean: true,
            variance,
            width: variance.sqrt(),
            error,
        }
    }
}

/// Gives atoms the normalised weights with these logarithms, drops those of none, and returns the
/// logarithm of the total. `None` if no weight is left.
pub(crate) fn reweigh(atoms: &mut Vec<Atom>, logs: &[f64]) -> Option<f64> {
    let peak = logs
        .iter()
        .copied()
        .filter(|log| log.is_finite())
        .reduce(f64::max)?;
    for (atom, log) in atoms.iter_mut().zip(logs) {
        // A atom stays possible however unlikely it gets, as later rows may rule out the others.
        atom.weight = if log.is_finite() {
            (log - peak).exp().max(1e-300)
        } else {
            0.0
        };
    }
    atoms.retain(|atom| atom.weight > 0.0);
    let total: f64 = atoms.iter().map(|atom| atom.weight).sum();
    atoms.iter_mut().for_each(|atom| atom.weight /= total);
    Some(peak + total.ln())
}

/// Whether two positions differ only by rounding.
pub(crate) fn coincide(a: f64, b: f64) -> bool {
    (a - b).abs() <= 16.0 * f64::EPSILON * a.abs().max(b.abs())
}

/// Normalised, ascending atoms from some with the logarithms of their weights, joined where they coincide,
/// and the logarithm of their total. `None` if there are none.
pub(crate) fn merge_atoms(mut weighted: Vec<(Atom, f64)>) -> Option<(Vec<Atom>, f64)> {
    weighted.sort_by(|a, b| a.0.position.total_cmp(&b.0.position));
    weighted.dedup_by(|later, kept| {
        let is_same = coincide(later.0.position, kept.0.position);
        if is_same {
            (kept.1, kept.0.error) = (log_sum(kept.1, later.1), kept.0.error.max(later.0.error));
        }
        is_same
    });
    let (mut atoms, logs): (Vec<Atom>, Vec<f64>) = weighted.into_iter().unzip();
    atoms.iter_mut().for_each(|atom| atom.label = atom.position);
    reweigh(&mut atoms, &logs).map(|total| (atoms, total))
}
