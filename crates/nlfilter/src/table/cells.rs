//! From a line to its cells, and from a cell's bytes to text.

use std::borrow::Cow;
use std::ops::Range;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::Encoding;
use unicode_normalization::UnicodeNormalization;

use super::Problem;

/// The cells of one line, unquoted and trimmed, in storage that is reused.
#[derive(Default)]
pub(super) struct Cells {
    bytes: Vec<u8>,
    spans: Vec<Range<usize>>,
}

impl Cells {
    /// Splits `line`. Without a separator it is one cell, and spaces separate in runs.
    #[inline]
    pub(crate) fn split(&mut self, line: &[u8], separator: Option<u8>) -> Result<(), Problem> {
        self.bytes.clear();
        self.spans.clear();
        let mut rest = match separator {
            Some(b' ') => line.trim_ascii(),
            Some(_) => line,
            None => {
                let last = line.iter().rposition(|byte| !b",;\t ".contains(byte));
                &line[..last.map_or(0, |last| last + 1)]
            }
        };
        loop {
            while let [b' ', after @ ..] = rest {
                rest = after;
            }
            let (start, is_quoted) = (self.bytes.len(), rest.first() == Some(&b'"'));
            if is_quoted {
                rest = self.take_quoted(&rest[1..])?;
            }
            let length = separator.and_then(|it| rest.iter().position(|&byte| byte == it));
            let plain = rest[..length.unwrap_or(rest.len())].trim_ascii();
            if is_quoted && !plain.is_empty() {
                return Err(Problem::TextAfterQuote);
            }
            self.bytes.extend_from_slice(plain);
            if is_quoted {
                let trimmed = self.bytes[start..].trim_ascii().len();
                let end = start + self.bytes[start..].trim_ascii_end().len();
                self.bytes.copy_within(end - trimmed..end, start);
                self.bytes.truncate(start + trimmed);
            }
            self.spans.push(start..self.bytes.len());
            match length {
                Some(length) => rest = &rest[length + 1..],
                None => return Ok(()),
            }
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.spans.len()
    }

    /// Whether no cell holds anything.
    #[inline]
    pub(crate) fn is_blank(&self) -> bool {
        self.bytes.is_empty()
    }

    /// A cell, which is empty past the end of the line.
    #[inline]
    pub(crate) fn get(&self, column: usize) -> &[u8] {
        (self.spans.get(column)).map_or(&[], |span| &self.bytes[span.clone()])
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|column| self.get(column))
    }

    /// Copies a quoted cell, and returns what follows its closing quote.
    fn take_quoted<'a>(&mut self, mut rest: &'a [u8]) -> Result<&'a [u8], Problem> {
        loop {
            let quote = rest.iter().position(|&byte| byte == b'"');
            let quote = quote.ok_or(Problem::UnclosedQuote)?;
            self.bytes.extend_from_slice(&rest[..quote]);
            if rest.get(quote + 1) != Some(&b'"') {
                return Ok(&rest[quote + 1..]);
            }
            self.bytes.push(b'"');
            rest = &rest[quote + 2..];
        }
    }
}

/// The likeliest code page of text that is not UTF-8.
pub(super) fn guess_code_page(sample: &[u8]) -> &'static Encoding {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample[..sample.len().min(1 << 16)], false);
    detector.guess(None, Utf8Detection::Deny)
}

/// A cell as UTF-8 if it is that, else in `code_page`, with accents composed and odd spaces made plain.
pub(super) fn decode<'a>(cell: &'a [u8], code_page: &'static Encoding) -> Cow<'a, str> {
    let text = match str::from_utf8(cell) {
        Ok(text) if text.is_ascii() => return text.trim_matches('\0').into(),
        Ok(text) => text.into(),
        Err(_) => code_page.decode_without_bom_handling(cell).0,
    };
    let plain = text.nfc().map(|letter| match letter {
        '\0' | '\u{a0}' | '\u{2009}' | '\u{202f}' | '\u{feff}' => ' ',
        letter => letter,
    });
    plain.collect::<String>().trim().to_owned().into()
}
