//! From bytes to lines, in any encoding and with any line ends.
//!
//! The `csv` crate drops empty lines, which are missing observations here, and can neither look ahead
//! nor say that it is about to block.

use encoding_rs::{Decoder, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::source::{Arrival, Patience};
use super::{Problem, Source};

/// The longest line that is read, in bytes.
pub const MAX_LINE_BYTES: usize = 4 << 20;

/// How far ahead to look for a cell that settles an ambiguous one.
const PREVIEW_BYTES: usize = 1 << 20;

const SIGNATURES: [(&[u8], &str); 5] = [
    (b"PK\x03\x04", "a workbook or a zip archive in a stream"),
    (b"\xD0\xCF\x11\xE0", "an Excel 97 workbook"),
    (b"\x1F\x8B", "a gzip archive inside another"),
    (b"PAR1\x15", "a Parquet file"),
    (b"\xFF\xFE\0\0", "UTF-32 text"),
];

enum Decoding {
    Undecided,
    /// UTF-8 or a code page: separators, quotes and digits are the same bytes in all of them.
    Bytes,
    Through(Box<Decoder>),
}

/// Splits a source into lines. A line end inside a quoted cell is part of the cell.
pub(super) struct Lines {
    source: Source,
    decoding: Decoding,
    undecoded: Vec<u8>,
    bytes_read: u64,
    is_exhausted: bool,
    text: Vec<u8>,
    start: usize,
    end: usize,
    unread: usize,
    follows_carriage_return: bool,
    number: u64,
    next_number: u64,
    /// The bytes after which a quote opens a cell.
    separators: Vec<u8>,
}

impl Lines {
    pub(crate) fn new(source: Source, encoding: Option<&'static Encoding>) -> Self {
        Self {
            source,
            decoding: encoding.map_or(Decoding::Undecided, through),
            undecoded: Vec::new(),
            bytes_read: 0,
            is_exhausted: false,
            text: Vec::new(),
            start: 0,
            end: 0,
            unread: 0,
            follows_carriage_return: false,
            number: 0,
            next_number: 1,
            separators: b",;\t|".to_vec(),
        }
    }

    pub(crate) fn source(&self) -> &Source {
        &self.source
    }

    pub(crate) fn set_separator(&mut self, separator: Option<u8>) {
        self.separators = separator.into_iter().collect();
    }

    /// Whether either byte occurs in what is left of a stored source.
    pub(super) fn may_hold(&mut self, first: u8, second: u8) -> bool {
        let holds = |bytes: &[u8]| memchr::memchr2(first, second, bytes).is_some();
        holds(&self.text[self.unread..]) || holds(&self.undecoded) || self.source.has_ahead(holds)
    }

    /// The current line, without its end.
    #[inline]
    pub(crate) fn line(&self) -> &[u8] {
        &self.text[self.start..self.end]
    }

    /// The number of the current line, from 1, or of the line that could not be read.
    pub(crate) fn number(&self) -> u64 {
        self.number
    }

    /// The current line and whatever has been read beyond it.
    pub(crate) fn sample(&self) -> &[u8] {
        &self.text[self.start..]
    }

    /// The share of a file that has been read.
    pub(crate) fn progress(&self) -> Option<f64> {
        let done = self.bytes_read as f64 - (self.text.len() - self.unread) as f64;
        let size = self.source.size()?.max(1) as f64;
        Some((done / size).clamp(0.0, 1.0))
    }

    /// Moves to the next line.
    #[inline]
    pub(crate) fn advance(&mut self, patience: Patience) -> Result<Arrival, Problem> {
        loop {
            let is_undecided = self.follows_carriage_return && self.text[self.unread..] == *b"\r";
            if is_undecided && !self.is_exhausted {
                self.fill(Patience::None)?;
            }
            self.skip_rest_of_line_end();
            let rest = &self.text[self.unread..];
            let scan = scan_line(rest, &self.separators);
            self.number = self.next_number;
            let is_last = self.is_exhausted && !rest.is_empty();
            if scan.is_in_quotes && (is_last || scan.length > MAX_LINE_BYTES) {
                return Err(Problem::UnclosedQuote);
            }
            if scan.length > MAX_LINE_BYTES {
                return Err(Problem::LineTooLong);
            }
            if scan.length < rest.len() || is_last {
                self.follows_carriage_return = rest.get(scan.length) == Some(&b'\r');
                self.start = self.unread;
                self.end = self.start + scan.length;
                self.unread = self.text.len().min(self.end + 1);
                self.next_number += 1 + scan.inner_line_ends;
                return Ok(Arrival::Ready);
            }
            if self.is_exhausted {
                return Ok(Arrival::End);
            }
            if self.fill(patience)? == Arrival::Waiting {
                return Ok(Arrival::Waiting);
            }
        }
    }

    /// A reader of the whole lines that follow the current one closely, which leaves this one in place.
    pub(crate) fn preview(&mut self) -> Result<Lines, Problem> {
        // A stream that trickles must not hold up its first row for long.
        let mut patience = Patience::Brief;
        while !self.is_exhausted
            && self.text.len() - self.unread < PREVIEW_BYTES
            && self.fill(patience)? == Arrival::Ready
        {
            patience = Patience::None;
        }
        let mut ahead = &self.text[self.unread..];
        if !self.is_exhausted {
            ahead = &ahead[..ahead.iter().rposition(is_line_end).unwrap_or(0)];
        }
        let mut preview = Lines::new(Source::from_bytes("", ahead), None);
        preview.decoding = Decoding::Bytes;
        preview.follows_carriage_return = self.follows_carriage_return;
        preview.next_number = self.next_number;
        preview.separators.clone_from(&self.separators);
        Ok(preview)
    }

    /// Drops the `\n` of `\r\n`, and the `\r\n` of `\r\r\n`, which text mode on Windows makes of it.
    #[inline]
    fn skip_rest_of_line_end(&mut self) {
        if self.follows_carriage_return {
            self.unread += match self.text[self.unread..] {
                [] => return,
                [b'\n', ..] => 1,
                [b'\r', b'\n', ..] => 2,
                _ => 0,
            };
            self.follows_carriage_return = false;
        }
    }

    #[cold]
    fn fill(&mut self, patience: Patience) -> Result<Arrival, Problem> {
        self.text.drain(..self.start);
        (self.end, self.unread) = (self.end - self.start, self.unread - self.start);
        self.start = 0;
        let before = self.undecoded.len();
        let arrival = (self.source.read(&mut self.undecoded, patience)).map_err(Problem::Io)?;
        self.bytes_read += (self.undecoded.len() - before) as u64;
        self.is_exhausted = arrival == Arrival::End;
        if arrival == Arrival::Waiting {
            return Ok(arrival);
        }
        if matches!(self.decoding, Decoding::Undecided) {
            let may_be_mark = self.undecoded.len() < 3 && !self.undecoded.ends_with(b"\n");
            if may_be_mark && !self.is_exhausted {
                return Ok(arrival);
            }
            self.decoding = detect(&mut self.undecoded)?;
        }
        if let Decoding::Through(decoder) = &mut self.decoding {
            let room = decoder.max_utf8_buffer_length(self.undecoded.len());
            let mut decoded = String::with_capacity(room.ok_or(Problem::LineTooLong)?);
            // With this much room the decoder takes every byte.
            let _ = decoder.decode_to_string(&self.undecoded, &mut decoded, self.is_exhausted);
            self.text.extend_from_slice(decoded.as_bytes());
            self.undecoded.clear();
        } else {
            self.text.append(&mut self.undecoded);
        }
        Ok(arrival)
    }
}

fn through(encoding: &'static Encoding) -> Decoding {
    Decoding::Through(Box::new(encoding.new_decoder()))
}

/// Chooses the decoding from a file's first bytes, and drops a UTF-8 mark from them.
fn detect(start: &mut Vec<u8>) -> Result<Decoding, Problem> {
    if let Some((_, kind)) = SIGNATURES.iter().find(|(sign, _)| start.starts_with(sign)) {
        return Err(Problem::NotText { kind });
    }
    Ok(match (Encoding::for_bom(start), &start[..]) {
        (Some((encoding, length)), _) if encoding == UTF_8 => {
            start.drain(..length);
            Decoding::Bytes
        }
        (Some((encoding, _)), _) => through(encoding),
        (None, [1..=127, 0, ..]) => through(UTF_16LE),
        (None, [0, 1..=127, ..]) => through(UTF_16BE),
        (None, _) => Decoding::Bytes,
    })
}

#[inline]
fn is_line_end(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

struct Scan {
    /// The line's length, which is that of the whole text if no end was found.
    length: usize,
    inner_line_ends: u64,
    is_in_quotes: bool,
}

#[inline]
fn scan_line(text: &[u8], separators: &[u8]) -> Scan {
    let mut scan = Scan {
        length: text.len(),
        inner_line_ends: 0,
        is_in_quotes: false,
    };
    match memchr::memchr3(b'\n', b'\r', b'"', text) {
        Some(first) if text[first] == b'"' => scan_quoted_line(text, separators, &mut scan),
        Some(first) => scan.length = first,
        None => {}
    }
    scan
}

fn scan_quoted_line(text: &[u8], separators: &[u8], scan: &mut Scan) {
    let mut closed_at = None;
    for (position, byte) in text.iter().enumerate() {
        if *byte > b'"' {
            continue;
        }
        if *byte == b'"' && scan.is_in_quotes {
            scan.is_in_quotes = false;
            closed_at = Some(position + 1);
        } else if *byte == b'"' {
            let mut before = text[..position].iter().rev();
            let before = before.find(|&byte| *byte != b' ' || separators.contains(byte));
            let is_doubled = closed_at == Some(position);
            scan.is_in_quotes = is_doubled || before.is_none_or(|byte| separators.contains(byte));
        } else if is_line_end(byte) && scan.is_in_quotes {
            scan.inner_line_ends += u64::from(!text[position..].starts_with(b"\r\n"));
        } else if is_line_end(byte) {
            scan.length = position;
            break;
        }
    }
}
