//! TOML to a [`Document`]: everything that can be checked without the parameters' values.

mod components;
mod entry;
mod expand;
mod header;
mod laws;
mod names;
mod scalar_law;
mod starts;
mod values;

use formula::{Expr, nearest_name};
use state_space::{Form, Stage};
use toml::Spanned;
use toml::de::{DeString, DeTable};

use crate::Parameter;
use crate::document::{Definition, Document, WrittenEntry};
use crate::error::{Checked, ErrorKind};
use crate::footprint::footprint;
use crate::source::{Source, Span};
use entry::EntryReader;
use expand::Expander;
use names::{Names, Role};
use values::Value;

const KEYS: [&str; 9] = [
    "format",
    "time",
    "time_unit",
    "inputs",
    "parameters",
    "definitions",
    "initial",
    "transition",
    "observation",
];

/// An entry whose value is not read yet.
struct Line<'v, 'a> {
    targets: Vec<(&'v str, Span)>,
    key_span: Span,
    value: &'v Value<'a>,
}

/// `values` replace the first values of the parameters.
pub(crate) fn read(source: &Source, values: &[f64]) -> Checked<(Document, Vec<Parameter>)> {
    let root = values::parse(&source.text)?;
    // First, because a newer format may have keys that this one lacks.
    root.get("format").map(header::check_format).transpose()?;
    values::refuse_unknown_keys(&root, &KEYS)?;
    refuse_late_header_keys(&root)?;
    let time_unit = root.get("time_unit").map(header::time_unit).transpose()?;

    let mut names = Names::default();
    if let Some(time) = root.get("time") {
        names.declare(
            Role::Time,
            values::string(time, "a column's name in quotes")?.trim(),
            &time.span(),
        )?;
    }
    for input in root.get("inputs").map_or(&[][..], values::items) {
        names.declare(
            Role::Input,
            values::string(input, "a column's name in quotes")?,
            &input.span(),
        )?;
    }
    let (mut parameters, mut priors) = (Vec::new(), Vec::new());
    if let Some(table) = root.get("parameters") {
        for (key, value) in values::table(table, "a table of parameters")? {
            names.declare(Role::Parameter, key.get_ref(), &key.span())?;
            parameters.push(header::parameter(key.get_ref(), value)?);
            priors.push(
                value
                    .get_ref()
                    .as_table()
                    .and_then(|table| table.get("prior")),
            );
        }
    }
    (parameters.iter_mut().zip(values)).try_for_each(|(parameter, &value)| parameter.set(value))?;
    let definitions = root
        .get("definitions")
        .map(|table| values::table(table, "a table of definitions"));
    let definitions: Vec<_> = definitions.transpose()?.into_iter().flatten().collect();
    for (key, _) in &definitions {
        names.declare(Role::Definition, key.get_ref(), &key.span())?;
    }

    let transition = lines(source, &root, Stage::Transition)?;
    let initial = lines(source, &root, Stage::Initial)?;
    let observation = lines(source, &root, Stage::Observation)?;
    for (role, lines) in [
        (Role::State, &transition),
        (Role::Observation, &observation),
    ] {
        for (name, span) in targets(lines) {
            names.declare(role, name, span)?;
        }
    }
    check_starts(&names, &initial, &transition)?;

    let document = Document {
        time_column: names.in_order(Role::Time).pop(),
        time_unit,
        states: names.in_order(Role::State),
        observations: names.in_order(Role::Observation),
        inputs: names.in_order(Role::Input),
        scope: names.scope(),
        ..Document::default()
    };
    let mut reader = EntryReader::new(Expander::new(source, &parameters, document));
    for (key, value) in definitions {
        let formula = reader.formula(value, false)?;
        reader.check_tables(&formula.expr, &formula.span)?;
        let (name, size) = (key.get_ref().to_string(), footprint(&formula.expr));
        (reader.expander.document.definitions).push(Definition {
            name,
            expr: formula.expr,
            size,
        });
    }
    let prior = |(parameter, value): (&Parameter, Option<_>)| {
        value
            .map(|own| reader.prior(parameter.name(), own))
            .transpose()
    };
    let priors: Vec<_> = parameters
        .iter()
        .zip(priors)
        .map(prior)
        .collect::<Checked<_>>()?;
    for (stage, lines) in Stage::ALL
        .into_iter()
        .zip([initial, transition, observation])
    {
        let role = if stage == Stage::Observation {
            Role::Observation
        } else {
            Role::State
        };
        for line in lines {
            let targets = line
                .targets
                .iter()
                .filter_map(|(name, _)| names.number(role, name));
            reader.line(stage, &line, targets.collect())?;
        }
    }
    refuse_mixed_transition(&reader.expander.document.stages[Stage::Transition as usize])?;
    reader.expander.complete_starts(&reader.components)?;
    let document = reader.expander.document;
    (parameters.iter_mut().zip(priors)).for_each(|(parameter, prior)| parameter.prior = prior);
    Ok((document, parameters))
}

/// Reads a source that is one formula over a model's names, as an observation would see them.
pub(crate) fn read_formula(
    source: &Source,
    model: &Document,
    parameters: &[Parameter],
) -> Checked<(Expr, Document)> {
    let names = Document {
        stages: Default::default(),
        checks: Vec::new(),
        ..model.clone()
    };
    let mut reader = EntryReader::new(Expander::new(source, parameters, names));
    let formula = reader.text(&source.text, false)?;
    reader.check_formula(&formula)?;
    let document = reader.expander.document;
    if document.scope.len() > model.scope.len() {
        return Err(
            values::expected("only lags that the model has", &formula.span)
                .help("give the formula a name under [definitions]"),
        );
    }
    Ok((
        document.with_first_values(&formula.expr, Stage::Observation),
        document,
    ))
}

/// TOML puts a key written below a table's heading into that table.
fn refuse_late_header_keys(root: &DeTable<'_>) -> Checked<()> {
    for (heading, table) in root {
        for (key, value) in table.get_ref().as_table().into_iter().flatten() {
            let is_parameter = heading.get_ref() == "parameters";
            let is_late = match key.get_ref().as_ref() {
                "inputs" => value.get_ref().is_array(),
                "time" | "time_unit" => is_parameter && value.get_ref().is_str(),
                _ => false,
            };
            if is_late {
                return Err(
                    values::expected("this key above the first table", &key.span())
                        .help("move the line to the top of the file"),
                );
            }
        }
    }
    Ok(())
}

fn lines<'v, 'a>(
    source: &Source,
    root: &'v DeTable<'a>,
    stage: Stage,
) -> Checked<Vec<Line<'v, 'a>>> {
    let (key, what, example) = match stage {
        Stage::Initial => ("initial", "the table [initial]", "x = \"normal(0, 1)\""),
        Stage::Transition => (
            "transition",
            "the table [transition]",
            "x = \"normal(x, 1)\"",
        ),
        Stage::Observation => (
            "observation",
            "the table [observation]",
            "y = \"normal(x, 1)\"",
        ),
    };
    let help = format!("write [{key}], and under it a line such as {example}");
    let Some(value) = root.get(key) else {
        return match stage {
            // The missing starts are reported by name.
            Stage::Initial => Ok(Vec::new()),
            _ => Err(crate::error::Fault::from(ErrorKind::Missing { what }).help(help)),
        };
    };
    let table = values::table(value, "a table of entries").map_err(|fault| fault.help(&help))?;
    if table.is_empty() && stage != Stage::Initial {
        return Err(values::expected("at least one entry", &value.span()).help(help));
    }
    let line = |(key, value): (&'v Spanned<DeString<'a>>, _)| Line {
        targets: split_key(source, key),
        key_span: key.span(),
        value,
    };
    Ok(table.iter().map(line).collect())
}

fn split_key<'v>(source: &Source, key: &'v Spanned<DeString<'_>>) -> Vec<(&'v str, Span)> {
    let (literal, mut start) = (source.literal(&key.span()), 0);
    let target = |part: &'v str| {
        let name = part.trim();
        let offset = start + part.len() - part.trim_start().len();
        start += part.len() + 1;
        (name, literal.locate(&(offset..offset + name.len())))
    };
    // One name past the limit is enough for the refusal.
    key.get_ref()
        .split(',')
        .take(crate::MAX_NAMES + 1)
        .map(target)
        .collect()
}

fn targets<'l, 'v>(lines: &'l [Line<'v, '_>]) -> impl Iterator<Item = &'l (&'v str, Span)> {
    lines.iter().flat_map(|line| &line.targets)
}

fn check_starts(
    names: &Names,
    initial: &[Line<'_, '_>],
    transition: &[Line<'_, '_>],
) -> Checked<()> {
    let states = || targets(transition).map(|(name, _)| *name);
    let mut has_start = vec![false; states().count()];
    for (name, span) in targets(initial) {
        let Some(state) = names.number(Role::State, name) else {
            let help = match nearest_name(name, states()) {
                Some(nearest) => format!("did you mean `{nearest}`?"),
                None => {
                    format!("a state that never changes has the transition {name} = \"{name}\"")
                }
            };
            return Err(ErrorKind::NoTransition {
                name: name.to_string(),
            }
            .at(span)
            .help(help));
        };
        if std::mem::replace(&mut has_start[state], true) {
            return Err(ErrorKind::Duplicate {
                name: name.to_string(),
            }
            .at(span));
        }
    }
    match targets(transition)
        .zip(has_start)
        .find(|(_, has_start)| !has_start)
    {
        None => Ok(()),
        Some(((name, span), _)) => Err((ErrorKind::NoStart {
            name: name.to_string(),
        }
        .at(span))
        .help(format!(
            "under [initial], add a line such as {name} = \"normal(0, 1)\""
        ))),
    }
}

fn refuse_mixed_transition(entries: &[WrittenEntry]) -> Checked<()> {
    let is_diffusion = |entry: &WrittenEntry| matches!(entry.form, Form::Diffusion { .. });
    match entries.iter().find(|entry| !is_diffusion(entry)) {
        Some(entry) if entries.iter().any(is_diffusion) => Err((ErrorKind::MixedTransition
            .at(&entry.span))
        .help("a state without noise is { drift = \"…\", diffusion = \"0\" }")),
        _ => Ok(()),
    }
}
