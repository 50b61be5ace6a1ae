//! Random numbers that are short to write, and random formulas of a few shapes.

use rand::RngExt;
use state_space::Generator;

pub(super) struct Dice(pub(super) Generator);

fn rounded(value: f64) -> f64 {
    format!("{value:.2e}").parse().unwrap_or(value)
}

impl Dice {
    /// Uniform, to three digits.
    pub(super) fn between(&mut self, low: f64, high: f64) -> f64 {
        rounded(self.0.random_range(low..high))
    }

    /// Uniform in the logarithm, to three digits.
    pub(super) fn size(&mut self, low: f64, high: f64) -> f64 {
        rounded(self.0.random_range(low.ln()..high.ln()).exp())
    }

    /// A standard normal draw.
    pub(super) fn score(&mut self) -> f64 {
        self.0.sample(rand_distr::StandardNormal)
    }

    pub(super) fn below(&mut self, count: usize) -> usize {
        self.0.random_range(0..count as u32) as usize
    }

    pub(super) fn chance(&mut self, probability: f64) -> bool {
        self.0.random_bool(probability)
    }

    pub(super) fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// One of some formulas, with each `{low..high}` in it replaced by a number from that range.
    /// A range above zero is drawn from as by [`size`](Self::size).
    pub(super) fn formula(&mut self, templates: &[&str]) -> String {
        let mut text = String::new();
        for (index, part) in self.pick(templates).split(['{', '}']).enumerate() {
            let ends = part.split_once("..").filter(|_| index % 2 == 1);
            match ends.and_then(|(low, high)| low.parse().ok().zip(high.parse().ok())) {
                Some((low, high)) if low > 0.0 => text += &self.size(low, high).to_string(),
                Some((low, high)) => text += &self.between(low, high).to_string(),
                None => text += part,
            }
        }
        text.replace("+ -", "- ")
    }
}
