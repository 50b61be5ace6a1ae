//! Independent streams of random numbers from one seed.

use rand::{Rng, SeedableRng};
use rand_distr::{Distribution, StandardNormal};
use state_space::Generator;

/// The generator that a seed gives to the piece of work named by `labels`, such as a row and a block.
///
/// Work that takes its numbers this way gives the same result in any order and on any thread.
pub fn stream(seed: u64, labels: &[u64]) -> Generator {
    let start = Generator::seed_from_u64(seed);
    labels.iter().fold(start, |mut parent, label| {
        Generator::seed_from_u64(parent.next_u64() ^ label)
    })
}

/// Fills `values` with independent standard normal draws.
pub fn fill_normal(values: &mut [f64], rng: &mut Generator) {
    // A local copy stays in registers.
    let mut local = rng.clone();
    values.fill_with(|| StandardNormal.sample(&mut local));
    *rng = local;
}
