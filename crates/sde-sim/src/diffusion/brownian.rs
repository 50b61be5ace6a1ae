//! Brownian increments, with the integrals that the higher orders need.

use rand::RngExt;
use state_space::{ErrorKind, Generator, Model, Result, Row, Stage};

use super::edges::EdgeSearch;
use super::{Scheme, Stepper, check_positive};
use crate::{fill_normal, stream};

/// What a scheme needs of the Brownian motions, besides their increments.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Needs {
    pub(super) noises: usize,
    pub(super) integrals: bool,
    pub(super) areas: bool,
}

/// One step of several Brownian motions along a batch of paths, a column for each quantity.
#[derive(Clone, Debug, Default)]
pub(crate) struct Increment {
    pub(super) step: f64,
    len: usize,
    /// Whether what the increments leave open is drawn, or put at its mean.
    pub(super) is_random: bool,
    /// ΔW for each noise.
    changes: Vec<f64>,
    /// ∫(W − W₀) dt for each noise.
    integrals: Vec<f64>,
    /// Lévy's area ½(∫Wⁱ dWʲ − ∫Wʲ dWⁱ) for each i < j.
    areas: Vec<f64>,
}

impl Increment {
    pub(crate) fn sample(&mut self, needs: Needs, len: usize, step: f64, rng: &mut Generator) {
        self.changes.resize(needs.noises * len, 0.0);
        fill_normal(&mut self.changes, rng);
        self.complete(needs, len, step, Some(rng));
    }

    /// Takes the increments, in sds, from `normals`.
    pub(crate) fn set(
        &mut self,
        needs: Needs,
        (normals, len): (&[f64], usize),
        step: f64,
        rng: Option<&mut Generator>,
    ) {
        self.changes.clear();
        self.changes
            .extend_from_slice(&normals[..needs.noises * len]);
        self.complete(needs, len, step, rng);
    }

    /// Scales the increments to the step, and adds the integrals and areas.
    fn complete(&mut self, needs: Needs, len: usize, step: f64, mut rng: Option<&mut Generator>) {
        (self.step, self.len, self.is_random) = (step, len, rng.is_some());
        let (count, root) = (needs.noises * len, step.sqrt());
        self.changes.iter_mut().for_each(|change| *change *= root);
        self.integrals
            .resize(if needs.integrals { count } else { 0 }, 0.0);
        match &mut rng {
            Some(rng) => fill_normal(&mut self.integrals, rng),
            None => self.integrals.fill(0.0),
        }
        let bridge_sd = step * root / 12_f64.sqrt();
        for (integral, change) in self.integrals.iter_mut().zip(&self.changes) {
            *integral = 0.5 * step * change + bridge_sd * *integral;
        }
        // A random sign gives an area its variance, which is all that weak order 2 asks.
        let areas = usize::from(needs.areas) * count * needs.noises.saturating_sub(1) / 2;
        self.areas.clear();
        match rng {
            Some(rng) => self
                .areas
                .resize_with(areas, || (f64::from(rng.random::<bool>()) - 0.5) * step),
            None => self.areas.resize(areas, 0.0),
        }
    }

    /// Extends this step by the one that follows it.
    pub(super) fn join(&mut self, later: &Self) {
        let len = self.len;
        let pairs = (1..).flat_map(|j| (0..j).map(move |i| (i, j)));
        let columns = self
            .areas
            .chunks_exact_mut(len)
            .zip(later.areas.chunks_exact(len));
        for ((areas, more), (i, j)) in columns.zip(pairs) {
            for path in 0..len {
                let swept = |i: usize, j: usize| {
                    self.changes[i * len + path] * later.changes[j * len + path]
                };
                areas[path] += more[path] + 0.5 * (swept(i, j) - swept(j, i));
            }
        }
        for (at, integral) in self.integrals.iter_mut().enumerate() {
            *integral += later.integrals[at] + later.step * self.changes[at];
        }
        for (change, more) in self.changes.iter_mut().zip(&later.changes) {
            *change += more;
        }
        self.step += later.step;
    }

    pub(super) fn change(&self, noise: usize) -> &[f64] {
        &self.changes[noise * self.len..][..self.len]
    }

    pub(super) fn integral(&self, noise: usize) -> &[f64] {
        &self.integrals[noise * self.len..][..self.len]
    }

    /// Writes Itô's ∫(Wⁱ − Wⁱ₀) dWʲ for each path.
    pub(super) fn write_iterated(&self, i: usize, j: usize, out: &mut [f64]) {
        let correction = if i == j { self.step } else { 0.0 };
        for ((out, a), b) in out.iter_mut().zip(self.change(i)).zip(self.change(j)) {
            *out = 0.5 * (a * b - correction);
        }
        if i != j {
            let (low, high, sign) = if i < j { (i, j, 1.0) } else { (j, i, -1.0) };
            let areas = &self.areas[(high * (high - 1) / 2 + low) * self.len..];
            out.iter_mut()
                .zip(areas)
                .for_each(|(out, area)| *out += sign * area);
        }
    }
}

/// A batch of Brownian paths on an even mesh, kept so that several solutions can share them.
#[derive(Clone, Debug)]
pub struct Brownian {
    noises: usize,
    paths: usize,
    increments: Vec<Increment>,
}

impl Brownian {
    /// The most numbers that a batch may hold.
    const LIMIT: usize = 1 << 28;

    /// Draws `paths` paths of `noises` independent motions, in `steps` steps over `duration`.
    pub fn new(
        noises: usize,
        paths: usize,
        steps: usize,
        duration: f64,
        seed: u64,
    ) -> Result<Self> {
        check_positive("the duration", duration)?;
        check_positive("the number of paths", paths as f64)?;
        check_positive("the number of steps", steps as f64)?;
        let columns = noises.saturating_mul(noises.saturating_add(3)) / 2;
        let needed = columns
            .saturating_mul(paths)
            .saturating_add(11)
            .saturating_mul(steps);
        if needed > Self::LIMIT {
            let quantity = "the numbers in the Brownian paths";
            return Err(ErrorKind::TooLarge {
                quantity,
                needed,
                limit: Self::LIMIT,
            }
            .into());
        }
        let needs = Needs {
            noises,
            integrals: true,
            areas: true,
        };
        let (mut increments, mut rng) = (vec![Increment::default(); steps], stream(seed, &[]));
        for increment in &mut increments {
            increment.sample(needs, paths, duration / steps as f64, &mut rng);
        }
        Ok(Self {
            noises,
            paths,
            increments,
        })
    }

    /// The same paths with neighbouring steps joined in pairs.
    #[must_use]
    pub fn coarsened(&self) -> Self {
        let join = |pair: &[Increment]| {
            let mut joined = pair[0].clone();
            pair[1..].iter().for_each(|later| joined.join(later));
            joined
        };
        let increments = self.increments.chunks(2).map(join).collect();
        Self {
            increments,
            ..*self
        }
    }

    /// Where one of the motions ends, on each path.
    pub fn ends(&self, noise: usize) -> Vec<f64> {
        let end = |path| {
            self.increments
                .iter()
                .map(|step| step.change(noise)[path])
                .sum()
        };
        (0..self.paths).map(end).collect()
    }

    /// Solves the model's diffusion along every path from `start`, to end at the time of `row`.
    ///
    /// The noises are those of the model's entries, in order. The result is stored by coordinate, and
    /// is NaN on a path where the model was undefined.
    pub fn solve(
        &self,
        model: &dyn Model,
        scheme: Scheme,
        row: &Row<'_>,
        start: &[f64],
    ) -> Result<Vec<f64>> {
        let layout = model.layout();
        if !layout.is_diffusion() {
            return Err(ErrorKind::Unsupported {
                requirement: "a diffusion",
            }
            .into());
        }
        let duration: f64 = self.increments.iter().map(|increment| increment.step).sum();
        let unobserved = vec![None; layout.observations().len()];
        let row = &row
            .with_time(row.time(), duration)
            .with_observations(&unobserved);
        layout.check_row(row, Stage::Transition)?;
        let mut stepper = Stepper::default();
        let mut edges = Vec::new();
        if start.len() == layout.states().len() {
            EdgeSearch::default().find(model, row, start, &mut edges);
        }
        stepper.begin(
            model,
            row,
            (scheme.for_stepping(layout)?, &edges),
            self.paths,
        );
        for (quantity, expected, found) in [
            ("the start", layout.states().len(), start.len()),
            ("the noises", stepper.needs().noises, self.noises),
        ] {
            if expected != found {
                return Err(ErrorKind::SizeMismatch {
                    quantity,
                    expected,
                    found,
                }
                .into());
            }
        }
        let columns = start
            .iter()
            .map(|&value| std::iter::repeat_n(value, self.paths));
        let (mut states, mut elapsed) = (columns.flatten().collect::<Vec<_>>(), 0.0);
        for increment in &self.increments {
            stepper.advance(model, row, elapsed, increment, &mut states);
            elapsed += increment.step;
        }
        Ok(states)
    }
}
