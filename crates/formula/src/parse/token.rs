//! Splits a formula into tokens.

use std::ops::Range;

use winnow::ascii::{digit0, digit1};
use winnow::combinator::{alt, opt};
use winnow::error::EmptyError;
use winnow::prelude::*;
use winnow::token::{one_of, take_while};

use super::{MAX_TOKENS, ParseError, ParseErrorKind};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Number,
    Name,
    Symbol(char),
    End,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub start: usize,
}

impl Token<'_> {
    pub(crate) fn span(&self) -> Range<usize> {
        self.start..self.start + self.text.len()
    }
}

/// Whether a formula can refer to `text`: a letter or `_`, then letters, digits, `_` and `.`.
pub fn is_name(text: &str) -> bool {
    name.parse(text).is_ok()
}

fn name(input: &mut &str) -> Result<(), EmptyError> {
    let starts = |c: char| c.is_alphabetic() || c == '_';
    let continues = move |c: char| starts(c) || matches!(c, '0'..='9' | '₀'..='₉' | '.');
    (one_of(starts), take_while(0.., continues))
        .void()
        .parse_next(input)
}

fn number(input: &mut &str) -> Result<(), EmptyError> {
    let mantissa = alt(((digit1, opt(('.', digit0))).void(), ('.', digit1).void()));
    let exponent = (one_of(['e', 'E']), opt(one_of(['+', '-'])), digit1);
    (mantissa, opt(exponent)).void().parse_next(input)
}

fn kind(input: &mut &str) -> Result<Kind, EmptyError> {
    alt((
        number.value(Kind::Number),
        name.value(Kind::Name),
        "**".value(Kind::Symbol('^')),
        "<=".value(Kind::Symbol('≤')),
        ">=".value(Kind::Symbol('≥')),
        "==".value(Kind::Symbol('=')),
        one_of([
            '+', '-', '*', '/', '^', '(', ')', '[', ']', ',', '<', '>', '≤', '≥',
        ])
        .map(Kind::Symbol),
    ))
    .parse_next(input)
}

/// The tokens of `text`, the last of them [`Kind::End`].
pub(super) fn tokenise(text: &str) -> Result<Vec<Token<'_>>, ParseError> {
    let mut tokens = Vec::new();
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let start = text.len() - rest.len();
        let here = start..start + first.len_utf8();
        if tokens.len() == MAX_TOKENS {
            return Err(ParseErrorKind::TooLong.at(here));
        }
        let (kind, text) = (kind.with_taken().parse_next(&mut rest))
            .map_err(|EmptyError| ParseErrorKind::BadCharacter(first).at(here))?;
        tokens.push(Token { kind, text, start });
        rest = rest.trim_start();
    }
    tokens.push(Token {
        kind: Kind::End,
        text: "",
        start: text.len(),
    });
    Ok(tokens)
}
