//! Beliefs that are a few states of positive probability: a known state, or the roots of an exact observation.

use super::report::Moments;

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
