//! The Monte Carlo error of a mean, from the particles' family tree.
//!
//! Particles that descend from different ancestors err nearly independently, so the variance of a mean
//! is the sum of the squares of each family's share in it (Chan and Lai). Recent ancestors miss the
//! noise of earlier rows, and remote ones are too few to measure anything (Olsson and Douc). So
//! generations of doubling ages are kept, and the one that shows the most variance beyond its own
//! uncertainty is believed.

use crate::sums;

/// How many of its own standard errors, roughly, count against a generation's estimate.
const CAUTION: f64 = 1.0;

#[derive(Clone, Copy, Debug)]
struct Generation {
    /// The number of the resampling at which these ancestors had their children, from 1.
    number: u64,
    families: usize,
}

/// Since children keep their parents' order, each family is a run of neighbours.
#[derive(Clone, Debug, Default)]
pub(crate) struct Genealogy {
    resamplings: u64,
    generations: Vec<Generation>,
    /// Where each family ends, one generation after another.
    ends: Vec<u32>,
}

impl Genealogy {
    pub(crate) fn clear(&mut self) {
        self.resamplings = 0;
        self.generations.clear();
        self.ends.clear();
    }

    pub(crate) fn copy(&mut self, other: &Self) {
        self.resamplings = other.resamplings;
        self.generations.clone_from(&other.generations);
        self.ends.clone_from(&other.ends);
    }

    /// Becomes `before` followed by a resampling, given by the running count of children.
    pub(crate) fn descend(&mut self, before: &Self, children: &[u32]) {
        self.generations.clear();
        self.resamplings = before.resamplings + 1;
        self.ends.resize(before.ends.len() + children.len(), 0);
        let mut used = 0;
        for (generation, ends) in before.families() {
            // The rounder a generation's number, the longer it is kept.
            let life = 2 << generation.number.trailing_zeros();
            if generation.number == 1 || self.resamplings - generation.number < life {
                let ends = ends.iter().map(|&end| children[end as usize - 1]);
                used += self.add(generation.number, ends, used);
            }
        }
        used += self.add(self.resamplings, children.iter().copied(), used);
        self.ends.truncate(used);
    }

    /// Records a generation's surviving families from position `start`, and returns their number.
    fn add(&mut self, number: u64, ends: impl Iterator<Item = u32>, start: usize) -> usize {
        let (out, mut families, mut last) = (&mut self.ends[start..], 0, 0);
        for end in ends {
            out[families] = end;
            families += usize::from(end != last);
            last = end;
        }
        if families < 2 {
            return 0;
        }
        self.generations.push(Generation { number, families });
        families
    }

    fn families(&self) -> impl Iterator<Item = (Generation, &[u32])> {
        self.generations.iter().scan(0, |start, &generation| {
            *start += generation.families;
            Some((generation, &self.ends[*start - generation.families..*start]))
        })
    }

    /// The variance of the weighted mean of `values`, in units of their variance `sd²`.
    pub(crate) fn relative_variance(
        &self,
        weights: &[f64],
        values: &[f64],
        (mean, sd): (f64, f64),
        running: &mut Vec<f64>,
    ) -> f64 {
        let unit = sd.recip();
        let score = |[squares, fourths]: [f64; 2]| squares - CAUTION * fourths.sqrt();
        let alone = sums::even_powers(weights, values, mean, unit);
        if self.generations.is_empty() {
            return alone[0];
        }
        running.clear();
        running.extend(
            weights
                .iter()
                .zip(values)
                .map(|(weight, value)| weight * (value - mean) * unit),
        );
        accumulate(running);
        let mut best = alone;
        for (_, ends) in self.families() {
            let powers = family_powers(running, ends);
            if score(powers) > score(best) {
                best = powers;
            }
        }
        best[0].max(alone[0])
    }
}

/// Replaces values by their running sum. Only one addition in four waits for the one before.
fn accumulate(values: &mut [f64]) {
    let ((fours, rest), mut total) = (values.as_chunks_mut::<4>(), 0.0);
    for four in fours {
        let [a, b, c, d] = *four;
        *four = [a, a + b, a + b + c, (a + b) + (c + d)].map(|part| total + part);
        total = four[3];
    }
    for value in rest {
        total += *value;
        *value = total;
    }
}

/// The sums of the second and the fourth powers of the families' totals, in four chains side by side.
fn family_powers(running: &[f64], ends: &[u32]) -> [f64; 2] {
    let (mut squares, mut fourths, mut before) = ([0.0; 4], [0.0; 4], 0.0);
    let mut add = |ends: [u32; 4]| {
        let reached = ends.map(|end| running[end as usize - 1]);
        let starts = [before, reached[0], reached[1], reached[2]];
        for lane in 0..4 {
            let square = (reached[lane] - starts[lane]).powi(2);
            squares[lane] += square;
            fourths[lane] += square * square;
        }
        before = reached[3];
    };
    let (fours, rest) = ends.as_chunks::<4>();
    for &four in fours {
        add(four);
    }
    // A repeated end is an empty family.
    if let Some(&last) = rest.last() {
        add(std::array::from_fn(|lane| {
            rest.get(lane).copied().unwrap_or(last)
        }));
    }
    [squares.iter().sum(), fourths.iter().sum()]
}
