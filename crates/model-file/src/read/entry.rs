//! Reads the value of one entry.

use formula::{Argument, ArgumentValue, ParseError, ParseErrorKind, Parser, is_name};
use state_space::{Form, Law, Stage};
use toml::de::DeTable;

use super::names::{Names, Role};
use super::values::{self, Value, expected};
use super::{Line, laws};
use crate::document::{WrittenEntry, WrittenFormula};
use crate::error::{Checked, ErrorKind, Fault};
use crate::source::{Source, Span};

/// Turns a span within a string into a span of the file.
type Locate<'a> = &'a dyn Fn(&Span) -> Span;
type Body = (Form, Vec<WrittenFormula>);

pub(super) struct EntryReader<'a> {
    source: &'a Source,
    names: &'a Names,
    parser: Parser,
}

impl<'a> EntryReader<'a> {
    pub(crate) fn new(source: &'a Source, names: &'a Names) -> Self {
        Self {
            source,
            names,
            parser: Parser::new().with_names(names.scope().into_keys()),
        }
    }

    pub(crate) fn entry(&self, stage: Stage, line: &Line<'_, '_>) -> Checked<WrittenEntry> {
        let (value, count) = (line.value, line.targets.len());
        let table = value.get_ref().as_table();
        let (form, arguments) = match (table, value.get_ref().as_str().and_then(leading_call)) {
            (Some(table), _) => self.diffusion(stage, table, &value.span(), count)?,
            (_, Some(name)) if laws::is_law(name) => self.law(stage, value, count)?,
            _ => (Form::Exact, vec![self.formula(value, true)?]),
        };
        if count > 1 && matches!(form, Form::Draw(_) | Form::Exact) {
            return Err(expected("one name for this kind of entry", &line.key_span)
                .help("give each name its own line, or use `mvnormal` for a joint law"));
        }
        if stage == Stage::Initial {
            arguments
                .iter()
                .try_for_each(|argument| self.refuse_states(argument))?;
        }
        let role = if stage == Stage::Observation {
            Role::Observation
        } else {
            Role::State
        };
        Ok(WrittenEntry {
            form,
            targets: line
                .targets
                .iter()
                .filter_map(|(name, _)| self.names.number(role, name))
                .collect(),
            arguments,
            is_path: table.is_some() && stage == Stage::Observation,
            span: line.key_span.start..value.span().end.max(line.key_span.end),
        })
    }

    fn formula(&self, value: &Value<'_>, is_whole_entry: bool) -> Checked<WrittenFormula> {
        let span = value.span();
        if let Some(number) = values::exact_number(value) {
            return Ok(WrittenFormula {
                expr: number.into(),
                span,
            });
        }
        let text = values::string(value, "a formula or a law, in quotes")?;
        let locate = |inner: &Span| self.source.span_in_string(&span, inner);
        let expr = self
            .parser
            .formula(text)
            .map_err(|error| match &error.kind {
                ParseErrorKind::UnknownFunction { name, nearest }
                    if is_whole_entry && text[..error.span.start].trim().is_empty() =>
                {
                    laws::unknown(name, nearest.as_ref().and(error.kind.help()))
                        .at(&locate(&error.span))
                }
                _ => self.formula_fault(error, &locate),
            })?;
        Ok(WrittenFormula {
            expr,
            span: locate(&(0..text.len())),
        })
    }

    fn formula_fault(&self, error: ParseError, locate: Locate<'_>) -> Fault {
        let span = locate(&error.span);
        let is = |role, name| self.names.number(role, name).is_some();
        let help = match &error.kind {
            ParseErrorKind::UnknownFunction { name, .. } if laws::is_law(name) => return law_in_formula(&span),
            ParseErrorKind::AfterCall => return law_in_formula(&span),
            ParseErrorKind::UnknownName { name, .. } if is(Role::Time, name) => {
                Some("formulas call the time `t`".to_owned())
            }
            ParseErrorKind::UnknownName { name, .. } if is(Role::Observation, name) => {
                Some("formulas cannot use an observation; copy its column and list the copy in `inputs`".to_owned())
            }
            ParseErrorKind::UnknownName { name, .. } => (laws::named(name).map(laws::usage))
                .or(error.kind.help())
                .or_else(|| Some("define it under [parameters], or list it in `inputs` if it is a data column".to_owned())),
            kind => kind.help(),
        };
        ErrorKind::Formula(error.kind).at(&span).maybe_help(help)
    }

    fn law(&self, stage: Stage, value: &Value<'_>, count: usize) -> Checked<Body> {
        let text = values::string(value, "a law in quotes")?;
        let locate = |inner: &Span| self.source.span_in_string(&value.span(), inner);
        let call = self
            .parser
            .call(text)
            .map_err(|error| self.formula_fault(error, &locate))?;
        let (whole, found) = (locate(&(0..text.len())), call.arguments.len());
        let Some(law) = laws::named(&call.name) else {
            let Ok(arguments) = call.arguments.try_into() else {
                let kind = ErrorKind::ArgumentCount {
                    law: laws::JOINT_NORMAL,
                    expected: 2,
                    found,
                };
                return Err(kind.at(&whole).help(laws::JOINT_NORMAL_USAGE));
            };
            return joint_normal(arguments, count, &locate);
        };
        let expected = law.argument_names().len();
        if found != expected {
            return Err(ErrorKind::ArgumentCount {
                law: law.name(),
                expected,
                found,
            }
            .at(&whole)
            .help(laws::usage(law)));
        }
        if stage != Stage::Observation && (law.is_discrete() || law.is_angular()) {
            let help = match law.is_angular() {
                true => "let the angle run on with `normal`, and wrap it where it is observed",
                false => "give the state a continuous law, and draw the count where it is observed",
            };
            return Err(ErrorKind::LawNotForStates { law: law.name() }
                .at(&whole)
                .help(help));
        }
        let arguments = call
            .arguments
            .into_iter()
            .map(|argument| scalar(argument, &locate));
        Ok((Form::Draw(law), arguments.collect::<Checked<_>>()?))
    }

    fn diffusion(
        &self,
        stage: Stage,
        table: &DeTable<'_>,
        span: &Span,
        count: usize,
    ) -> Checked<Body> {
        if stage == Stage::Initial {
            return Err((ErrorKind::MisplacedForm {
                form: "a diffusion",
                stage,
            }
            .at(span))
            .help("a start is a law or a value, such as \"normal(0, 1)\""));
        }
        values::refuse_unknown_keys(table, &["drift", "diffusion"])?;
        let part = |key: &str, what: &'static str, items: &'static str| {
            let missing = || {
                ErrorKind::Missing { what }
                    .at(span)
                    .help("write { drift = \"-x\", diffusion = \"1\" }")
            };
            let value = table.get(key).ok_or_else(missing)?;
            check_length(items, count, values::items(value).len(), &value.span())?;
            Ok::<_, Fault>(value)
        };
        let drift = values::items(part("drift", "`drift`", "drifts")?);
        let matrix = part("diffusion", "`diffusion`", "rows of the diffusion")?;
        let rows = values::items(matrix);
        // A flat list could mean a diagonal or one shared noise.
        if count > 1 && !rows.iter().all(|row| row.get_ref().is_array()) {
            return Err(expected("a list of rows", &matrix.span())
                .help("give each state a row, with a column for each noise: [[\"1\", \"0\"], [\"0\", \"1\"]]"));
        }
        let noises = values::items(&rows[0]).len().max(1);
        for row in rows {
            check_length("noises", noises, values::items(row).len(), &row.span())?;
        }
        let form = match stage {
            Stage::Observation if count * noises > 1 => {
                return Err((ErrorKind::MisplacedForm {
                    form: "a diffusion with shared or several noises",
                    stage,
                }
                .at(span))
                .help("give each path its own line, with one noise"));
            }
            Stage::Observation => Form::Draw(Law::Normal),
            _ => Form::Diffusion { noises },
        };
        let formulas = drift.iter().chain(rows.iter().flat_map(values::items));
        Ok((
            form,
            formulas
                .map(|value| self.formula(value, false))
                .collect::<Checked<_>>()?,
        ))
    }

    fn refuse_states(&self, argument: &WrittenFormula) -> Checked<()> {
        match argument
            .expr
            .names()
            .into_iter()
            .find(|name| self.names.number(Role::State, name).is_some())
        {
            None => Ok(()),
            Some(name) => Err((ErrorKind::StateInStart {
                name: name.to_owned(),
            }
            .at(&argument.span))
            .help("use `mvnormal` for starts that are correlated")),
        }
    }
}

/// The name in a text that starts with `name(`.
fn leading_call(text: &str) -> Option<&str> {
    Some(text.split_once('(')?.0.trim()).filter(|name| is_name(name))
}

fn law_in_formula(span: &Span) -> Fault {
    (ErrorKind::LawInFormula.at(span))
        .help("move the formula into the law's arguments: `normal(x, 1)`, not `x + normal(0, 1)`")
}

fn check_length(items: &'static str, expected: usize, found: usize, span: &Span) -> Checked<()> {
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

fn scalar(argument: Argument, locate: Locate<'_>) -> Checked<WrittenFormula> {
    let span = locate(&argument.span);
    match argument.value {
        ArgumentValue::Formula(expr) => Ok(WrittenFormula { expr, span }),
        ArgumentValue::List(_) => Err(expected("a formula, not a list", &span)),
    }
}

fn joint_normal(
    [means, covariance]: [Argument; 2],
    count: usize,
    locate: Locate<'_>,
) -> Checked<Body> {
    let list = |argument: Argument, items: &'static str| {
        let span = locate(&argument.span);
        let ArgumentValue::List(list) = argument.value else {
            return Err(expected("a list in square brackets", &span).help(laws::JOINT_NORMAL_USAGE));
        };
        check_length(items, count, list.len(), &span)
            .map_err(|fault| fault.help("give one for each name in the key"))?;
        Ok(list)
    };
    let mut arguments = list(means, "means")?;
    for row in list(covariance, "rows of the covariance")? {
        arguments.extend(list(row, "columns of the covariance")?);
    }
    let arguments = arguments
        .into_iter()
        .map(|argument| scalar(argument, locate));
    Ok((Form::JointNormal, arguments.collect::<Checked<_>>()?))
}
