//! The keys above the entries: format, time and parameters.

use toml::de::DeTable;

use super::values::{self, Value, expected};
use crate::error::{Checked, ErrorKind, Fault};
use crate::{FORMAT, Parameter, TimeUnit};

pub(super) fn check_format(value: &Value<'_>) -> Checked<()> {
    let version = value
        .get_ref()
        .as_integer()
        .and_then(|integer| integer.as_str().parse().ok());
    match version {
        Some(1..=FORMAT) => Ok(()),
        Some(0) | None => Err(expected("a format version, such as 1", &value.span())),
        Some(found) => Err(ErrorKind::NewerFormat { found }
            .at(&value.span())
            .help("install a newer version")),
    }
}

pub(super) fn time_unit(value: &Value<'_>) -> Checked<TimeUnit> {
    let name = values::string(value, "a unit in quotes, such as \"days\"")?;
    let is_named =
        |unit: &TimeUnit| unit.name() == name || unit.name().strip_suffix('s') == Some(name);
    (TimeUnit::ALL.into_iter().find(is_named)).ok_or_else(|| {
        Fault::unknown("time unit", name, &TimeUnit::ALL.map(TimeUnit::name)).at(&value.span())
    })
}

pub(super) fn parameter(name: &str, line: &Value<'_>) -> Checked<Parameter> {
    let (value, bounds) = match line.get_ref().as_table() {
        None => (line, None),
        Some(table) => {
            values::refuse_unknown_keys(table, &["value", "min", "max", "prior"])?;
            let value = table.get("value").ok_or_else(|| {
                (ErrorKind::Missing { what: "`value`" }.at(&line.span()))
                    .help("a free parameter needs a value to start from: { value = 1, min = 0 }")
            })?;
            let min = bound(table, "min", f64::NEG_INFINITY)?;
            let max = bound(table, "max", f64::INFINITY)?;
            if min > max {
                return Err(ErrorKind::CrossedBounds { min, max }.at(&line.span()));
            }
            (value, Some((min, max)))
        }
    };
    let exact = values::exact_number(value).ok_or_else(|| {
        expected("a finite number", &value.span())
            .help("write `a = 0.5`, or `a = { value = 0.5, min = 0 }` for one to be fitted")
    })?;
    let parameter = Parameter {
        name: name.to_owned(),
        value: exact.to_f64().value(),
        written: exact,
        prior: None,
        line: line.span(),
        bounds,
        span: value.span(),
        is_changed: false,
    };
    parameter.check_bounds()?;
    Ok(parameter)
}

fn bound(table: &DeTable<'_>, key: &str, absent: f64) -> Checked<f64> {
    let Some(value) = table.get(key) else {
        return Ok(absent);
    };
    let number = match value.get_ref().as_float() {
        Some(float) => float
            .as_str()
            .parse()
            .ok()
            .filter(|bound: &f64| !bound.is_nan()),
        None => values::exact_number(value).map(|exact| exact.to_f64().value()),
    };
    number.ok_or_else(|| expected("a number", &value.span()))
}
