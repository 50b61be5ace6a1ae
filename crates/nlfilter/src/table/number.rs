//! Numbers as people write them.

/// The mark between a number's whole part and its fraction. The other one may group thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMark {
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

impl DecimalMark {
    /// The mark's name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Point => "point",
            Self::Comma => "comma",
        }
    }
}

/// What a cell means under each decimal mark.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reading {
    NotANumber,
    Plain(f64),
    /// A number under one mark alone, which shows that the file uses that mark.
    Only(DecimalMark, f64),
    Either {
        point: f64,
        comma: f64,
    },
}

pub(super) fn read(text: &str) -> Reading {
    match (read_with(text, '.', ','), read_with(text, ',', '.')) {
        (None, None) => Reading::NotANumber,
        (Some(value), None) => Reading::Only(DecimalMark::Point, value),
        (None, Some(value)) => Reading::Only(DecimalMark::Comma, value),
        (Some(point), Some(comma)) if point == comma => Reading::Plain(point),
        (Some(point), Some(comma)) => Reading::Either { point, comma },
    }
}

/// Reads the commonest kind of number in one pass: at most 15 digits, with no exponent. The digits and
/// the power of ten are then exact, so their quotient is correctly rounded.
#[inline]
pub(super) fn read_short(cell: &[u8], mark: Option<DecimalMark>) -> Option<f64> {
    const POWERS: [f64; 16] = [
        1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
    ];
    let is_negative = *cell.first()? == b'-';
    let text = &cell[usize::from(is_negative)..];
    if !(1..POWERS.len()).contains(&text.len()) {
        return None;
    }
    let (mut digits, mut decimals) = (0_i64, 0);
    for (position, &byte) in text.iter().enumerate() {
        match (byte, mark) {
            (b'0'..=b'9', _) => digits = 10 * digits + i64::from(byte - b'0'),
            (b'.', Some(DecimalMark::Point)) | (b',', Some(DecimalMark::Comma))
                if decimals == 0 && position + 1 < text.len() =>
            {
                decimals = text.len() - position - 1;
            }
            _ => return None,
        }
    }
    Some(digits as f64 / POWERS[decimals] * [1.0, -1.0][usize::from(is_negative)])
}

pub(super) fn means_missing(cell: &[u8]) -> bool {
    let words = ["", "NA", "NaN", "null", "#N/A", "N/A"];
    (words.iter()).any(|word| cell.eq_ignore_ascii_case(word.as_bytes()))
}

fn read_with(text: &str, decimal: char, grouping: char) -> Option<f64> {
    let unsigned = text.strip_prefix(['-', '\u{2212}', '+']).unwrap_or(text);
    let is_negative = text.starts_with(['-', '\u{2212}']);
    let whole_length = unsigned.find([decimal, 'e', 'E']);
    let (whole, rest) = unsigned.split_at(whole_length.unwrap_or(unsigned.len()));
    let groups: Vec<&str> = whole.split([grouping, ' ', '\'', '\u{2019}']).collect();
    let (first, later) = groups.split_first()?;
    let is_digits = |group: &&str| group.bytes().all(|byte| byte.is_ascii_digit());
    let is_well_grouped = (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && later.iter().all(|group| group.len() == 3)
        && !rest.starts_with(['e', 'E']);
    if !groups.iter().all(is_digits) || !(later.is_empty() || is_well_grouped) {
        return None;
    }
    let plain = groups.concat() + &rest.replace(decimal, ".").replace('\u{2212}', "-");
    let value: f64 = plain.parse().ok()?;
    Some(if is_negative { -value } else { value })
}
