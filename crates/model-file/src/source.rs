//! The text of a model file, and places in it.

use std::ops::Range;
use std::sync::Arc;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// A range of bytes in a [`Source`].
pub(crate) type Span = Range<usize>;

/// A place in a model file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// The line, from 1.
    pub line: usize,
    /// The character within the line, from 1.
    pub column: usize,
}

/// A TOML string in a [`Source`].
pub(crate) struct Literal {
    span: Span,
    /// Where its value starts, if that stands in the source byte for byte.
    start: Option<usize>,
}

impl Literal {
    /// Where the bytes `inner` of the value stand.
    pub(crate) fn locate(&self, inner: &Span) -> Span {
        (self.start).map_or(self.span.clone(), |start| {
            start + inner.start..start + inner.end
        })
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub name: Arc<str>,
    pub text: Arc<str>,
}

impl Source {
    pub(crate) fn new(name: &str, text: &str) -> Self {
        let text = text
            .trim_start_matches('\u{feff}')
            .trim_end_matches('\u{1a}');
        let text = match text.contains('\n') {
            true => text.into(),
            false => text.replace('\r', "\n").into(),
        };
        Self {
            name: name.into(),
            text,
        }
    }

    /// Reads UTF-8, UTF-16 or a legacy code page, with or without a byte-order mark.
    pub(crate) fn decode(name: &str, bytes: &[u8]) -> Self {
        Self::new(name, &unmarked_encoding(bytes).decode(bytes).0)
    }

    pub(crate) fn place(&self, offset: usize) -> Place {
        let before = &self.text[..self.boundary(offset)];
        let line_start = before.rfind('\n').map_or(0, |end| end + 1);
        Place {
            line: 1 + before.matches('\n').count(),
            column: 1 + before[line_start..].chars().count(),
        }
    }

    /// `message`, then the file's name and the line with `span` underlined, then `help`.
    pub(crate) fn annotate(&self, span: &Span, message: &str, help: Option<&str>) -> String {
        let span = self.boundary(span.start)..self.boundary(span.end.max(span.start));
        let snippet = Snippet::source(&*self.text)
            .path(&*self.name)
            .annotation(AnnotationKind::Primary.span(span));
        let report = (Level::ERROR.no_name().primary_title(message))
            .element(snippet)
            .elements(help.map(|help| Level::HELP.message(help)));
        Renderer::plain().render(&[report])
    }

    /// Finds the value of the TOML string at `span`. This reads it all, so keep the result.
    pub(crate) fn literal(&self, span: &Span) -> Literal {
        let raw = &self.text[span.clone()];
        let is_long = raw.starts_with("\"\"\"") || raw.starts_with("'''");
        let body = raw.strip_prefix(['"', '\'']).map(|body| match is_long {
            true => (body[2..]
                .strip_prefix("\r\n")
                .or(body[2..].strip_prefix('\n')))
            .unwrap_or(&body[2..]),
            false => body,
        });
        // Escapes shift everything after them.
        let plain = body.filter(|body| !(raw.starts_with('"') && body.contains('\\')));
        Literal {
            span: span.clone(),
            start: plain.map(|body| span.end - body.len()),
        }
    }

    fn boundary(&self, offset: usize) -> usize {
        let offsets = 0..=offset.min(self.text.len());
        offsets
            .rev()
            .find(|&at| self.text.is_char_boundary(at))
            .unwrap_or(0)
    }
}

fn unmarked_encoding(bytes: &[u8]) -> &'static Encoding {
    // A model is mostly ASCII, which in UTF-16 has a zero in every other byte.
    let zeros = |parity: usize| {
        bytes
            .iter()
            .skip(parity)
            .step_by(2)
            .filter(|&&byte| byte == 0)
            .count()
    };
    if zeros(1) > bytes.len() / 4 {
        UTF_16LE
    } else if zeros(0) > bytes.len() / 4 {
        UTF_16BE
    } else if str::from_utf8(bytes).is_ok() {
        UTF_8
    } else {
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(bytes, true);
        detector.guess(None, Utf8Detection::Deny)
    }
}
