//! Writing CSV.

/// Appends the shortest text that reads back as `value`, or nothing if it is not finite.
#[inline]
pub(crate) fn number(out: &mut Vec<u8>, value: f64) {
    if value.is_finite() {
        let mut buffer = zmij::Buffer::new();
        // Adding zero turns -0 into 0.
        let text = buffer.format_finite(value + 0.0).as_bytes();
        out.extend_from_slice(text.strip_suffix(b".0").unwrap_or(text));
    }
}

/// The same, quicker for whole numbers.
#[inline]
pub(crate) fn likely_whole(out: &mut Vec<u8>, value: f64) {
    match value as i32 {
        whole if f64::from(whole) == value => {
            out.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
        }
        _ => number(out, value),
    }
}

/// Appends a cell that stays text: what a spreadsheet would run as a formula gets an apostrophe.
#[inline]
pub(crate) fn text(out: &mut Vec<u8>, text: &str) {
    let is_formula = text.starts_with(['=', '+', '-', '@', '\t', '\r'])
        && !text.parse::<f64>().is_ok_and(f64::is_finite);
    let guard = if is_formula { "'" } else { "" };
    if text
        .bytes()
        .any(|byte| matches!(byte, b',' | b'"' | b'\n' | b'\r' | b';' | b'\t'))
    {
        let quoted = format!("\"{guard}{}\"", text.replace('"', "\"\""));
        return out.extend_from_slice(quoted.as_bytes());
    }
    out.extend_from_slice(guard.as_bytes());
    out.extend_from_slice(text.as_bytes());
}

/// A line of column names.
pub(crate) fn header<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<u8> {
    let mut out = Vec::new();
    for (position, name) in names.into_iter().enumerate() {
        if position > 0 {
            out.push(b',');
        }
        text(&mut out, name);
    }
    out.push(b'\n');
    out
}
