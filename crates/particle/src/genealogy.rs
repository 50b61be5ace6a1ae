//! The Monte Carlo error of a mean, from the particles' family tree.
//!
//! Particles that descend from different ancestors err nearly independently, so the variance of a mean
//! is the sum of the squares of each family's share in it (Chan and Lai). Recent ancestors miss the
//! noise of earlier rows, and remote ones are too few to measure anything (Olsson and Douc). So
//! generations of doubling ages are kept, and the one that shows the most variance beyond its own
//! uncertainty is believed.
//!
//! The same tree gives the variance of the log-likelihood, from how uneven the families' weights have become,
//! and how fast each state forgets, from how alike relatives still are.

use crate::sums;

/// How many of its own standard errors, roughly, count against a generation's estimate.
const CAUTION: f64 = 1.0;

/// With fewer effective families than this, a generation's growth in unevenness is too noisy to use, and with
/// fewer than the second number, so is the likeness of its relatives.
const ENOUGH_FOR_LIKELIHOOD: f64 = 40.0;
const ENOUGH_FOR_MEMORY: f64 = 20.0;

/// What the families show of one state.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Spread {
    /// The variance of the mean, in units of the values' variance.
    pub(crate) variance: f64,
    /// A bound on the share of an error that survives a row, and whether relatives are measurably alike at all.
    pub(crate) memory: Option<(f64, bool)>,
}

#[derive(Clone, Copy, Debug)]
struct Generation {
    /// The number of the resampling at which these ancestors had their children, from 1.
    number: u64,
    families: usize,
    /// The rows since then.
    age: u32,
    /// The share of an error of theirs that has survived those rows, in the state that forgets most slowly.
    survival: f64,
    /// The sum of the squares of the families' weights.
    concentration: f64,
}

/// Since children keep their parents' order, each family is a run of neighbours.
#[derive(Clone, Debug, Default)]
pub(crate) struct Genealogy {
    resamplings: u64,
    /// The sum of the squares of the particles' weights.
    concentration: f64,
    generations: Vec<Generation>,
    /// Where each family ends, one generation after another.
    ends: Vec<u32>,
}

impl Genealogy {
    /// Starts from `count` unrelated particles.
    pub(crate) fn start(&mut self, count: usize) {
        (self.resamplings, self.concentration) = (0, (count as f64).recip());
        self.generations.clear();
        self.ends.clear();
    }

    pub(crate) fn copy(&mut self, other: &Self) {
        (self.resamplings, self.concentration) = (other.resamplings, other.concentration);
        self.generations.clone_from(&other.generations);
        self.ends.clone_from(&other.ends);
    }

    /// Becomes `before` followed by a resampling, given by the running count of children.
    pub(crate) fn descend(&mut self, before: &Self, children: &[u32]) {
        self.generations.clear();
        (self.resamplings, self.concentration) = (before.resamplings + 1, before.concentration);
        self.ends.resize(before.ends.len() + children.len(), 0);
        let mut used = 0;
        for (generation, ends) in before.families() {
            // The rounder a generation's number, the longer it is kept.
            let life = 2 << generation.number.trailing_zeros();
            if generation.number == 1 || self.resamplings - generation.number < life {
                let ends = ends.iter().map(|&end| children[end as usize - 1]);
                used += self.add(generation, ends, used);
            }
        }
        let parents = Generation {
            number: self.resamplings,
            families: 0,
            age: 0,
            survival: 1.0,
            concentration: before.concentration,
        };
        used += self.add(parents, children.iter().copied(), used);
        self.ends.truncate(used);
    }

    /// Records a generation's surviving families from position `start`, and returns their number.
    fn add(
        &mut self,
        generation: Generation,
        ends: impl Iterator<Item = u32>,
        start: usize,
    ) -> usize {
        let (out, mut families, mut last) = (&mut self.ends[start..], 0, 0);
        for end in ends {
            out[families] = end;
            families += usize::from(end != last);
            last = end;
        }
        if families < 2 {
            return 0;
        }
        self.generations.push(Generation {
            families,
            ..generation
        });
        families
    }

    fn families(&self) -> impl Iterator<Item = (Generation, &[u32])> {
        self.generations.iter().scan(0, |start, &generation| {
            *start += generation.families;
            Some((generation, &self.ends[*start - generation.families..*start]))
        })
    }

    /// Lets a row pass that left these weights, and returns what it adds to the variance of the log-likelihood:
    /// the growth in concentration of the oldest generation that is still numerous.
    pub(crate) fn reweigh(
        &mut self,
        weights: &[f64],
        effective_size: f64,
        running: &mut Vec<f64>,
    ) -> f64 {
        let own = effective_size.recip()
            - std::mem::replace(&mut self.concentration, effective_size.recip());
        if self.generations.is_empty() {
            return own;
        }
        running.clear();
        running.extend_from_slice(weights);
        accumulate(running);
        let (mut start, mut growth, mut is_found) = (0, own, false);
        for generation in &mut self.generations {
            let [concentration, _] =
                family_powers(running, &self.ends[start..][..generation.families]);
            if !is_found {
                growth = concentration - generation.concentration;
                is_found = generation.concentration * ENOUGH_FOR_LIKELIHOOD <= 1.0;
            }
            (generation.concentration, generation.age) =
                (concentration, generation.age.saturating_add(1));
            start += generation.families;
        }
        growth
    }

    /// Lets the ancestors' errors fade by `memory`. Returns the effective number of families, and what survives,
    /// of the youngest generation that has fewer than `few`.
    pub(crate) fn bottleneck(&mut self, memory: f64, few: f64) -> Option<(f64, f64)> {
        self.generations
            .iter_mut()
            .for_each(|it| it.survival *= memory);
        let mut sizes = self
            .generations
            .iter()
            .rev()
            .map(|it| (it.concentration.recip(), it.survival));
        sizes.find(|(size, _)| *size < few)
    }

    /// What the families show of `values`, whose weighted mean and sd are given.
    pub(crate) fn spread(
        &self,
        weights: &[f64],
        values: &[f64],
        (mean, sd): (f64, f64),
        running: &mut Vec<f64>,
    ) -> Spread {
        let unit = sd.recip();
        let score = |[squares, fourths]: [f64; 2]| squares - CAUTION * fourths.sqrt();
        let alone = sums::even_powers(weights, values, mean, unit);
        if self.generations.is_empty() {
            return Spread {
                variance: alone[0],
                memory: None,
            };
        }
        running.clear();
        running.extend(
            weights
                .iter()
                .zip(values)
                .map(|(weight, value)| weight * (value - mean) * unit),
        );
        accumulate(running);
        let (mut best, mut memory) = (alone, None::<(f64, bool)>);
        let enough = ENOUGH_FOR_MEMORY.min(0.2 * weights.len() as f64);
        for (generation, ends) in self.families() {
            let powers = family_powers(running, ends);
            if score(powers) > score(best) {
                best = powers;
            }
            // Relatives correlate by the square of what survives of their ancestor's state.
            let pairs = generation.concentration - self.concentration;
            if generation.concentration * enough <= 1.0 && pairs > 0.1 * self.concentration {
                let (correlation, noise) =
                    ((powers[0] - alone[0]) / pairs, powers[1].sqrt() / pairs);
                let bound = (correlation.max(0.0) + noise)
                    .min(1.0)
                    .powf(0.5 / f64::from(generation.age.max(1)));
                if memory.is_none_or(|(least, _)| bound < least) {
                    memory = Some((bound, correlation > 2.0 * noise));
                }
            }
        }
        Spread {
            variance: best[0].max(alone[0]),
            memory,
        }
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
