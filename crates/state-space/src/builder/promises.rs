//! Tries what a closure was promised to be at a few states, since a false promise would make a filter
//! silently wrong.

use nalgebra::DVector;

use super::function::{Piece, Source};
use crate::{Arguments, Dependence, ErrorKind, Result, Row, States};

/// Places along a line. The first two fix an affine function, and the rest test it.
const POSITIONS: [f64; 5] = [-50.0, 50.0, -1.0, 0.3, 7.0];
/// The share of a value that rounding may explain.
const SLACK: f64 = 1e-9;

impl Piece<'_> {
    /// `read` lists the states that it was said to read.
    pub(super) fn try_promises(
        &self,
        states: usize,
        read: Option<&[usize]>,
        row: &Row<'_>,
    ) -> Result<()> {
        let Source::Closure(batch, _) = &self.source else {
            return Ok(());
        };
        let oblique = DVector::from_fn(states, |j, _| (1.0 + j as f64).cos());
        let holds_along = |direction: &DVector<f64>, is_flat: bool| {
            let coordinate =
                |j: usize| POSITIONS.map(|t| t * direction[j] + (1.0 + j as f64).sqrt());
            let line: Vec<f64> = (0..states).flat_map(coordinate).collect();
            let mut out = Arguments::default();
            out.begin(self.count, POSITIONS.len());
            batch(row, States::new(&line, POSITIONS.len()), &mut out, 0);
            !(0..self.count).map(|k| out.get(k)).any(|values| {
                let (left, right) = (values.at(0), values.at(1));
                let slope = if is_flat {
                    0.0
                } else {
                    (right - left) / (POSITIONS[1] - POSITIONS[0])
                };
                let gap =
                    |i: usize| (values.at(i) - left - slope * (POSITIONS[i] - POSITIONS[0])).abs();
                let size = left.abs() + right.abs() + f64::from(is_flat);
                (1..POSITIONS.len()).any(|i| gap(i) > SLACK * size)
            })
        };
        let unread = |read: &[usize]| {
            oblique.map_with_location(|j, _, step| step * f64::from(!read.contains(&j)))
        };
        let unseen = |(_, write): &(usize, super::function::Weights<'_>)| {
            let mut weights = Vec::new();
            write(row, &mut weights);
            across(oblique.clone(), &weights)
        };
        let rule = if self.dependence == Dependence::Affine && !holds_along(&oblique, false) {
            "an argument that was assumed affine in the state is not"
        } else if read.is_some_and(|read| !holds_along(&unread(read), true)) {
            "an argument reads a state that `with_states` leaves out"
        } else if self.dependence == Dependence::General
            && self
                .signals
                .as_ref()
                .is_some_and(|signals| !holds_along(&unseen(signals), true))
        {
            "an argument depends on the state other than through its signal"
        } else {
            return Ok(());
        };
        Err(ErrorKind::Malformed { rule }.into())
    }
}

/// The part of `direction` along which no signal changes.
fn across(mut direction: DVector<f64>, weights: &[f64]) -> DVector<f64> {
    let mut basis: Vec<DVector<f64>> = Vec::new();
    for signal in weights.chunks(direction.len()) {
        let mut signal = DVector::from_row_slice(signal);
        let size = signal.norm();
        for known in &basis {
            signal -= known * known.dot(&signal);
        }
        if let Some(unit) = signal.try_normalize(SLACK * size) {
            direction -= &unit * unit.dot(&direction);
            basis.push(unit);
        }
    }
    direction
}
