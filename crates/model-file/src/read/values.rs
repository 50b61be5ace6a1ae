//! TOML values of an expected type, with their places.

use formula::{Expr, Rational};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::error::{Checked, ErrorKind, Fault};
use crate::source::Span;

pub(super) type Value<'a> = Spanned<DeValue<'a>>;

pub(super) fn parse(text: &str) -> Checked<DeTable<'_>> {
    crate::footprint::check_containers(text)?;
    let error = match DeTable::parse(text) {
        Ok(table) => return Ok(table.into_inner()),
        Err(error) => error,
    };
    let fault = Fault::from(ErrorKind::Toml {
        message: error.message().to_owned(),
    });
    let Some(span) = error.span() else {
        return Err(fault);
    };
    let (before, after) = text.split_at_checked(span.start).unwrap_or_default();
    let start = before.rfind('\n').map_or(0, |end| end + 1);
    let line = &text[start..before.len() + after.find('\n').unwrap_or(after.len())];
    let code = line.split('#').next().unwrap_or(line);
    if let Some((offset, odd, help)) = code
        .char_indices()
        .find_map(|(at, c)| Some((at, c, typographic(c)?)))
    {
        return Err(fault
            .at(&(start + offset..start + offset + odd.len_utf8()))
            .help(help));
    }
    Err(fault
        .at(&span)
        .maybe_help(likely_slip(code, error.message()).map(str::to_owned)))
}

/// The fix for a character that word processors put in place of a plain one.
fn typographic(character: char) -> Option<&'static str> {
    match character {
        '“' | '”' | '„' | '‘' | '’' | '«' | '»' => {
            Some("replace the curly quotes with straight ones: \"")
        }
        '\u{a0}' | '\u{202f}' | '\u{200b}' | '\u{3000}' => {
            Some("replace this special space with a plain one")
        }
        '−' | '–' => Some("replace this dash with a plain `-`"),
        _ => None,
    }
}

fn likely_slip(line: &str, message: &str) -> Option<&'static str> {
    let Some((key, value)) = line.split_once('=') else {
        return match line {
            _ if line.starts_with("```") => Some("remove the lines of backticks"),
            _ if line.contains('~') => Some("write an entry as x = \"normal(0, 1)\""),
            _ if line.contains([',', ';']) => {
                Some("is this a data file? A model is made of `key = value` lines")
            }
            _ => None,
        };
    };
    let value = value.trim();
    let is_numeric = value
        .chars()
        .all(|c| c.is_ascii_digit() || ",.-".contains(c));
    if message.contains("duplicate") || value.is_empty() {
        None
    } else if !key.contains(['"', '\''])
        && (key.contains(',') || !key.is_ascii() || key.trim().contains(' '))
    {
        Some("put this key in quotes, as in \"a, b\" = …")
    } else if is_numeric {
        Some("write a number with a point that has a digit on each side, as in 0.5")
    } else if !value.contains(['"', '\'', '{']) {
        Some("put a formula or a name in quotes, as in x = \"normal(0, 1)\"")
    } else {
        None
    }
}

pub(super) fn expected(expected: &'static str, span: &Span) -> Fault {
    ErrorKind::Expected { expected }.at(span)
}

pub(super) fn table<'v, 'a>(value: &'v Value<'a>, what: &'static str) -> Checked<&'v DeTable<'a>> {
    value
        .get_ref()
        .as_table()
        .ok_or_else(|| expected(what, &value.span()))
}

pub(super) fn string<'v>(value: &'v Value<'_>, what: &'static str) -> Checked<&'v str> {
    value
        .get_ref()
        .as_str()
        .ok_or_else(|| expected(what, &value.span()))
}

/// The items of an array. Any other value stands for an array of itself alone.
pub(super) fn items<'v, 'a>(value: &'v Value<'a>) -> &'v [Value<'a>] {
    value
        .get_ref()
        .as_array()
        .map_or(std::slice::from_ref(value), |array| array)
}

/// The number as it was written, if the value is a finite number.
pub(super) fn exact_number(value: &Value<'_>) -> Option<Rational> {
    let text = match value.get_ref() {
        DeValue::Integer(integer) if integer.radix() != 10 => {
            return Some(
                u128::from_str_radix(integer.as_str(), integer.radix())
                    .ok()?
                    .into(),
            );
        }
        DeValue::Integer(integer) => integer.as_str(),
        DeValue::Float(float) => float.as_str(),
        _ => return None,
    };
    text.parse::<Expr>().ok()?.simplified().as_number().cloned()
}

pub(super) fn refuse_unknown_keys(table: &DeTable<'_>, known: &[&str]) -> Checked<()> {
    let Some((key, value)) = table
        .iter()
        .find(|(key, _)| !known.contains(&key.get_ref().as_ref()))
    else {
        return Ok(());
    };
    let role = if value.get_ref().is_table() {
        "table"
    } else {
        "key"
    };
    Err(Fault::unknown(role, key.get_ref(), known).at(&key.span()))
}

pub(super) fn check_length(
    items: &'static str,
    expected: usize,
    found: usize,
    span: &Span,
) -> Checked<()> {
    match expected == found {
        true => Ok(()),
        false => Err(ErrorKind::Length {
            items,
            expected,
            found,
        }
        .at(span)),
    }
}
