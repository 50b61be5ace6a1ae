//! What the residuals say of a model. Under the model they are independent standard normal draws.

use numerics::normal;

/// How many sds from its expectation a statistic must be. A true model trips one of the four tests about
/// once in a thousand columns.
const THRESHOLD: f64 = 3.6;

/// Sums over one column's normal scores.
#[derive(Clone, Debug, Default)]
pub(super) struct Scores {
    count: f64,
    sum: f64,
    squares: f64,
    /// The sum of products of neighbours.
    products: f64,
    largest: f64,
    last: f64,
}

impl Scores {
    pub(crate) fn add(&mut self, score: f64) {
        self.count += 1.0;
        self.sum += score;
        self.squares += score * score;
        self.products += score * self.last;
        self.largest = self.largest.max(score.abs());
        self.last = score;
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.sum += other.sum;
        self.squares += other.squares;
        self.products += other.products;
        self.largest = self.largest.max(other.largest);
    }

    /// What is wrong with the scores, if anything is.
    pub(crate) fn signs_of_misfit(&self) -> Option<String> {
        let root = self.count.sqrt();
        let (mean, mean_square) = (self.sum / self.count, self.squares / self.count);
        let correlation = self.products / self.squares;
        // Wilson and Hilferty: the cube root of a chi-squared variable is nearly normal.
        let variance = 2.0 / (9.0 * self.count);
        let spread = (mean_square.cbrt() - 1.0 + variance) / variance.sqrt();
        let is_wild = self.count * normal::cdf(-self.largest) < normal::cdf(-THRESHOLD);
        let signs = [
            (mean.abs() * root > THRESHOLD).then(|| format!("a mean of {mean:.2}, not 0")),
            (spread.abs() > THRESHOLD)
                .then(|| format!("a root mean square of {:.2}, not 1", mean_square.sqrt())),
            (correlation.abs() * root > THRESHOLD)
                .then(|| format!("a correlation of {correlation:.2} from row to row, not 0")),
            (is_wild && self.count > 0.0).then(|| format!("an outlier of {:.1} sds", self.largest)),
        ];
        let signs: Vec<String> = signs.into_iter().flatten().collect();
        (!signs.is_empty()).then(|| format!("its residuals have {}", signs.join("; ")))
    }
}
