//! Recognising a row of totals, which would otherwise pass for an observation.

const LABELS: [&str; 12] = [
    "total",
    "totals",
    "grand total",
    "subtotal",
    "sum",
    "average",
    "mean",
    "summe",
    "gesamt",
    "totale",
    "totaal",
    "somme",
];

#[inline]
pub(super) fn is_label(cell: &[u8]) -> bool {
    let word = cell.strip_suffix(b":").unwrap_or(cell);
    word.first().is_some_and(u8::is_ascii_alphabetic)
        && (LABELS.iter()).any(|label| word.eq_ignore_ascii_case(label.as_bytes()))
}

/// Follows one column, to tell whether its last value is the sum of the others.
#[derive(Default)]
pub(super) struct RunningTotal {
    count: usize,
    sum: f64,
    largest: f64,
    last: f64,
}

impl RunningTotal {
    #[inline]
    pub(crate) fn add(&mut self, value: f64) {
        self.count += 1;
        self.sum += self.last;
        self.largest = self.largest.max(self.last.abs());
        self.last = value;
    }

    /// Short or sparse counts can end in their own sum by chance, so it must also stand out.
    pub(crate) fn ends_in_total(&self) -> bool {
        self.count > 5
            && self.last.abs() > 3.0 * self.largest
            && (self.last - self.sum).abs() <= 1e-6 * self.sum.abs()
    }
}
