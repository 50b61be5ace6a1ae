//! Paths that a step has carried out of the model's domain.
//!
//! Where the noise dies away at the edge and the drift does not push outwards, as with `sqrt(x)` at 0,
//! the true path stays inside and only the step overshot. Any other crossing is the model's own.

use state_space::{Model, Row};

use super::field::{Coefficients, Field};

/// A model, a row, and the time elapsed since the row before.
type Place<'a, 'r> = (&'a dyn Model, &'a Row<'r>, f64);

#[derive(Clone, Debug, Default)]
pub(super) struct Boundary {
    state: Vec<f64>,
    coefficients: Coefficients,
}

impl Boundary {
    /// Puts a path that overshot on the edge. One that truly left becomes NaN, and one that
    /// overflowed becomes infinite.
    pub(super) fn project(
        &mut self,
        field: &mut Field,
        place: Place<'_, '_>,
        step: f64,
        start: &[f64],
        end: &mut [f64],
        path: usize,
    ) {
        let states = place.0.layout().states().len();
        let len = end.len() / states;
        let places = (path..end.len()).step_by(len);
        if places
            .clone()
            .any(|at| start[at].is_infinite() || end[at].is_infinite())
        {
            return places.for_each(|at| end[at] = f64::INFINITY);
        }
        if places.clone().any(|at| end[at].is_nan()) {
            return;
        }
        // The coordinates take their moves one after another, so that only those at fault are cut short.
        self.state.clear();
        self.state.extend(places.clone().map(|at| start[at]));
        for (state, at) in places.enumerate() {
            end[at] = self.reach(field, place, step, state, end[at]);
            if end[at].is_nan() {
                return;
            }
            self.state[state] = end[at];
        }
    }

    /// How far one coordinate gets towards `goal`, or NaN if it truly leaves the domain.
    fn reach(
        &mut self,
        field: &mut Field,
        place: Place<'_, '_>,
        step: f64,
        state: usize,
        goal: f64,
    ) -> f64 {
        let (mut inside, mut outside) = (self.state[state], goal);
        // The coordinate's drift, and the size of its noise, if they are defined.
        let mut probe = |value: f64| {
            self.state[state] = value;
            field.evaluate(
                place.0,
                place.1,
                place.2,
                &self.state,
                &mut self.coefficients,
            );
            let sizes = field.elements.iter().zip(&self.coefficients.noise);
            let own = sizes.filter(|((target, _), _)| *target == state);
            let noise: f64 = own.map(|(_, size)| size.abs()).sum();
            self.coefficients
                .is_defined()
                .then_some((self.coefficients.drift[state], noise))
        };
        if probe(goal).is_some() {
            return goal;
        }
        let Some(first) = probe(inside) else {
            return f64::NAN;
        };
        let mut edge = first;
        let beyond_zero = f64::MIN_POSITIVE.copysign(goal);
        match probe(0.0) {
            Some(at_zero) if inside * goal <= 0.0 && probe(beyond_zero).is_none() => {
                (inside, edge) = (0.0, at_zero)
            }
            _ => {
                for _ in 0..64 {
                    let middle = inside.midpoint(outside);
                    match probe(middle) {
                        Some(there) => (inside, edge) = (middle, there),
                        None => outside = middle,
                    }
                }
            }
        }
        let (drift, noise) = edge;
        let moves = (goal - inside).abs() + first.0.abs() * step;
        let dies_away = noise <= 1e-3 * first.1 || noise * step.sqrt() <= 1e-6 * moves;
        let outwards = drift * step * (goal - inside).signum();
        if dies_away && outwards <= 1e-6 * moves {
            inside
        } else {
            f64::NAN
        }
    }
}
