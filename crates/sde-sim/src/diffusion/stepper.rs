//! One step of each scheme, for a batch of paths.

use state_space::{Model, Row};

use super::brownian::{Increment, Needs};
use super::edges::Edge;
use super::field::{Coefficients, Field, has_nan};
use super::square_root::SquareRootStep;
use super::{Scheme, boundary::Boundary};

#[derive(Clone, Debug, Default)]
pub(crate) struct Stepper {
    scheme: Scheme,
    len: usize,
    field: Field,
    boundary: Boundary,
    pub(super) square_root: SquareRootStep,
    /// The coefficients at the start of the step, which the step before left if `is_current`.
    here: Coefficients,
    is_current: bool,
    /// The coefficients at supporting points.
    there: [Coefficients; 2],
    start: Vec<f64>,
    support: Vec<f64>,
    /// What the scheme adds to Euler's step.
    correction: Vec<f64>,
    iterated: Vec<f64>,
}

fn column(values: &[f64], index: usize, len: usize) -> &[f64] {
    &values[index * len..][..len]
}

/// `out += factor · a`.
fn add_scaled(out: &mut [f64], factor: f64, a: &[f64]) {
    out.iter_mut()
        .zip(a)
        .for_each(|(out, a)| *out += factor * a);
}

/// `out += factor · a · b`.
fn add_product(out: &mut [f64], factor: f64, a: &[f64], b: &[f64]) {
    out.iter_mut()
        .zip(a)
        .zip(b)
        .for_each(|((out, a), b)| *out += factor * a * b);
}

impl Stepper {
    /// Starts `len` paths at the row before `row`.
    pub(crate) fn begin(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        (scheme, edges): (Scheme, &[Edge]),
        len: usize,
    ) {
        self.square_root.edges.clear();
        self.square_root.edges.extend_from_slice(edges);
        (self.scheme, self.len, self.is_current) = (scheme, len, false);
        self.field.begin(model, row);
    }

    /// Says that the next step does not start where the last one ended.
    pub(super) fn jump(&mut self) {
        self.is_current = false;
    }

    pub(super) fn drift(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        elapsed: f64,
        states: &[f64],
    ) -> &[f64] {
        self.field
            .evaluate(model, row, elapsed, states, &mut self.there[0]);
        &self.there[0].drift
    }

    pub(crate) fn needs(&self) -> Needs {
        Needs {
            noises: self.field.noises,
            integrals: self.scheme == Scheme::Roessler,
            areas: matches!(self.scheme, Scheme::Milstein | Scheme::Platen),
        }
    }

    /// Moves `states` one step on from the time `elapsed` after the row before.
    pub(crate) fn advance(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        elapsed: f64,
        increment: &Increment,
        states: &mut [f64],
    ) {
        let (len, step) = (self.len, increment.step);
        if !self.is_current {
            self.field
                .evaluate(model, row, elapsed, states, &mut self.here);
        }
        self.start.clear();
        self.start.extend_from_slice(states);
        if !self
            .square_root
            .select(&self.field, &self.here, states, step)
        {
            self.apply_scheme(model, row, elapsed, increment, states);
        }
        self.square_root.advance(
            &mut self.field,
            (model, row, elapsed),
            &self.here,
            increment,
            states,
        );

        self.field
            .evaluate(model, row, elapsed + step, states, &mut self.here);
        if !self.here.is_defined() {
            for path in (0..len).filter(|&path| !self.here.is_defined_at(path, len)) {
                let place = (model, row, elapsed + step);
                self.boundary
                    .project(&mut self.field, place, step, &self.start, states, path);
            }
            self.field
                .evaluate(model, row, elapsed + step, states, &mut self.here);
        }
        self.is_current = true;
    }

    fn apply_scheme(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        elapsed: f64,
        increment: &Increment,
        states: &mut [f64],
    ) {
        let (len, step) = (self.len, increment.step);
        add_scaled(states, step, &self.here.drift);
        for (element, &(state, noise)) in self.field.elements.iter().enumerate() {
            let size = column(&self.here.noise, element, len);
            add_product(
                &mut states[state * len..],
                1.0,
                size,
                increment.change(noise),
            );
        }

        self.correction.clear();
        self.correction.resize(states.len(), 0.0);
        match self.scheme {
            Scheme::Roessler => self.correct_additive(model, row, elapsed, increment, states),
            Scheme::Milstein => self.correct_noise(model, row, elapsed, increment),
            Scheme::Platen => {
                self.correct_noise(model, row, elapsed, increment);
                self.field
                    .evaluate(model, row, elapsed + step, states, &mut self.there[0]);
                self.correct_drift(0.5 * step);
            }
            _ => {}
        }
        // Where a supporting point fell outside the model's domain, Euler's step stands alone.
        if has_nan(&self.correction) {
            self.correction
                .iter_mut()
                .filter(|term| term.is_nan())
                .for_each(|term| *term = 0.0);
        }
        add_scaled(states, 1.0, &self.correction);
    }

    /// Moves `weight` of the step from the drift here to the drift at the first supporting point.
    fn correct_drift(&mut self, weight: f64) {
        let drifts = self.there[0].drift.iter().zip(&self.here.drift);
        for (term, (there, here)) in self.correction.iter_mut().zip(drifts) {
            *term += weight * (there - here);
        }
    }

    fn correct_additive(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        elapsed: f64,
        increment: &Increment,
        states: &[f64],
    ) {
        let (len, step) = (self.len, increment.step);
        let noise_at_end = if self.field.may_use_time {
            self.field
                .evaluate(model, row, elapsed + step, states, &mut self.there[1]);
            &self.there[1].noise
        } else {
            &self.here.noise
        };
        self.support.clone_from(&self.start);
        add_scaled(&mut self.support, 0.75 * step, &self.here.drift);
        for (element, &(state, noise)) in self.field.elements.iter().enumerate() {
            // The noise is the same on every path.
            let (early, late) = (self.here.noise[element * len], noise_at_end[element * len]);
            add_scaled(
                &mut self.support[state * len..],
                1.5 * late / step,
                increment.integral(noise),
            );
            if late != early {
                let terms = &mut self.correction[state * len..];
                add_scaled(terms, late - early, increment.change(noise));
                add_scaled(terms, (early - late) / step, increment.integral(noise));
            }
        }
        self.field.evaluate(
            model,
            row,
            elapsed + 0.75 * step,
            &self.support,
            &mut self.there[0],
        );
        self.correct_drift(step / 1.5);
    }

    /// Adds Milstein's terms and, for weak order 2, the change of G under the generator.
    ///
    /// Each noise has two supporting points. Platen's scheme has four; here the noises share the drift
    /// and the time equally instead, so that their second differences still add up to the generator.
    fn correct_noise(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        elapsed: f64,
        increment: &Increment,
    ) {
        let (len, root) = (self.len, increment.step.sqrt());
        let share = increment.step / self.field.noises as f64;
        let bend = if self.scheme == Scheme::Platen {
            0.25
        } else {
            0.0
        };
        self.iterated.resize(len, 0.0);
        for pushed in 0..self.field.noises {
            for (there, reach) in self.there.iter_mut().zip([root, -root]) {
                self.support.clone_from(&self.start);
                add_scaled(&mut self.support, share, &self.here.drift);
                for (element, &(state, noise)) in self.field.elements.iter().enumerate() {
                    if noise == pushed {
                        let size = column(&self.here.noise, element, len);
                        add_scaled(&mut self.support[state * len..], reach, size);
                    }
                }
                self.field
                    .evaluate(model, row, elapsed + share, &self.support, there);
            }
            for (element, &(state, noise)) in self.field.elements.iter().enumerate() {
                let [up, down, here] = [&self.there[0], &self.there[1], &self.here]
                    .map(|coefficients| column(&coefficients.noise, element, len));
                if up == here && down == here {
                    continue;
                }
                increment.write_iterated(pushed, noise, &mut self.iterated);
                let (terms, change) = (
                    &mut self.correction[state * len..][..len],
                    increment.change(noise),
                );
                for (path, iterated) in self.iterated[..len].iter().enumerate() {
                    terms[path] += (up[path] - down[path]) * iterated * (0.5 / root)
                        + (up[path] + down[path] - 2.0 * here[path]) * change[path] * bend;
                }
            }
        }
    }
}
