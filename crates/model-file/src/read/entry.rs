//! Reads the value of one entry.

use std::collections::BTreeMap;

use formula::{Argument, Call, Expr, Function, ParseError, ParseErrorKind, Parser, is_name};
use state_space::{Distribution, Form, Law, Stage};
use toml::de::DeTable;

use super::components::Component;
use super::expand::Expander;
use super::scalar_law::exactly;
use super::values::{self, Value, check_length, expected};
use super::{Line, laws};
use crate::Variable;
use crate::check::{Check, Requirement, check_law};
use crate::document::{Meaning, OBSERVED, WrittenEntry, WrittenFormula};
use crate::error::{Checked, ErrorKind, Fault};
use crate::footprint::footprint;
use crate::program::Graph;
use crate::source::Span;

type Body = (Form, Vec<WrittenFormula>);

pub(super) struct EntryReader<'a> {
    pub expander: Expander<'a>,
    /// By each one's own state.
    pub components: BTreeMap<usize, Component>,
    parser: Parser,
}

impl<'a> EntryReader<'a> {
    pub(super) fn new(expander: Expander<'a>) -> Self {
        let names = expander.document.scope.keys().filter(|name| is_name(name));
        Self {
            parser: Parser::new().with_names(names),
            components: BTreeMap::new(),
            expander,
        }
    }

    /// Adds the entries that a line stands for to the document.
    pub(super) fn line(
        &mut self,
        stage: Stage,
        line: &Line<'_, '_>,
        targets: Vec<usize>,
    ) -> Checked<()> {
        let value = line.value;
        let name = value
            .get_ref()
            .as_str()
            .and_then(leading_call)
            .filter(|name| laws::is_law(name));
        let is_joint = value.get_ref().is_table()
            || matches!(name, Some(laws::JOINT_NORMAL | "diffuse" | "stationary"));
        let count = targets.len();
        let mut entries = match (value.get_ref().as_table(), name) {
            (Some(table), _) => {
                let (form, arguments) = self.diffusion(stage, table, &value.span(), count)?;
                let entry = WrittenEntry::new(form, targets, arguments, &value.span());
                vec![WrittenEntry {
                    is_path: stage == Stage::Observation,
                    ..entry
                }]
            }
            (_, Some(name)) => self.call_entries(stage, name, value, targets)?,
            _ => vec![WrittenEntry::new(
                Form::Exact,
                targets,
                vec![self.formula(value, true)?],
                &value.span(),
            )],
        };
        if count > 1 && !is_joint {
            return Err(expected("one name for this kind of entry", &line.key_span)
                .help("give each name its own line, or use `mvnormal` for a joint law"));
        }
        for entry in &mut entries {
            entry.span = line.key_span.start..value.span().end.max(line.key_span.end);
            for argument in &entry.arguments {
                self.check_formula(argument)?;
                if stage == Stage::Initial {
                    self.refuse_states(argument)?;
                }
            }
        }
        self.expander.document.stages[stage as usize].extend(entries);
        Ok(())
    }

    pub(super) fn formula(
        &mut self,
        value: &Value<'_>,
        is_whole_entry: bool,
    ) -> Checked<WrittenFormula> {
        let span = value.span();
        if let Some(number) = values::exact_number(value) {
            return Ok(WrittenFormula {
                expr: number.into(),
                span,
            });
        }
        let text = values::string(value, "a formula or a law, in quotes")?;
        self.expander.literal = Some(self.expander.source.literal(&span));
        self.text(text, is_whole_entry)
    }

    pub(super) fn text(&mut self, text: &str, is_whole_entry: bool) -> Checked<WrittenFormula> {
        self.expander.nested_laws = None;
        let expr = (self.parser.formula_with(text, &mut self.expander)).map_err(|error| {
            match &error.kind {
                ParseErrorKind::UnknownFunction { name, nearest }
                    if is_whole_entry && text[..error.span.start].trim().is_empty() =>
                {
                    laws::unknown(name, nearest.as_ref().and(error.kind.help()))
                        .at(&self.expander.locate(&error.span))
                }
                _ => self.formula_fault(error),
            }
        })?;
        Ok(WrittenFormula {
            expr,
            span: self.expander.locate(&(0..text.len())),
        })
    }

    fn formula_fault(&mut self, error: ParseError) -> Fault {
        if let Some(fault) = self.expander.fault.take() {
            return fault;
        }
        let (span, document) = (self.expander.locate(&error.span), &self.expander.document);
        let help = match &error.kind {
            ParseErrorKind::UnknownFunction { name, .. } if laws::is_law(name) => {
                return laws::law_in_formula(&span);
            }
            ParseErrorKind::AfterCall => return laws::law_in_formula(&span),
            ParseErrorKind::UnknownName { name, .. }
                if document.time_column.as_ref() == Some(name) =>
            {
                Some("formulas call the time `t`".to_owned())
            }
            ParseErrorKind::UnknownName { name, .. } if document.observations.contains(name) => {
                Some(format!(
                    "for the row before, write `lag({name}, 1)`; for this row, copy its column and list the copy in `inputs`"
                ))
            }
            ParseErrorKind::UnknownName { name, .. } => (laws::is_law(name)
                .then(|| laws::signature(name).1))
            .or(error.kind.help())
            .or_else(|| {
                Some(
                    "define it under [parameters], or list it in `inputs` if it is a data column"
                        .to_owned(),
                )
            }),
            kind => kind.help(),
        };
        ErrorKind::Formula(error.kind).at(&span).maybe_help(help)
    }

    /// A value that is one call, with the span of its text.
    fn call(&mut self, value: &Value<'_>) -> Checked<(Call, Span)> {
        let text = values::string(value, "a law in quotes")?;
        self.expander.literal = Some(self.expander.source.literal(&value.span()));
        self.expander.nested_laws = leading_call(text)
            .is_some_and(laws::is_compound)
            .then(Vec::new);
        let call = (self.parser.call_with(text, &mut self.expander))
            .map_err(|error| self.formula_fault(error))?;
        Ok((call, self.expander.locate(&(0..text.len()))))
    }

    fn call_entries(
        &mut self,
        stage: Stage,
        name: &str,
        value: &Value<'_>,
        targets: Vec<usize>,
    ) -> Checked<Vec<WrittenEntry>> {
        let (call, span) = self.call(value)?;
        if let Some(own) = laws::only_stage(name).filter(|&own| own != stage) {
            let form = laws::signature(name).0;
            return Err(ErrorKind::MisplacedForm { form, stage }
                .at(&span)
                .help(format!("it belongs in [{own}]")));
        }
        let entry = match name {
            laws::JOINT_NORMAL => {
                let arguments = self.joint_normal(exactly(call, &span)?, targets.len())?;
                WrittenEntry::new(Form::JointNormal, targets, arguments, &span)
            }
            "diffuse" | "stationary" => {
                let [] = exactly(call, &span)?;
                let entry = WrittenEntry::new(Form::Diffuse, targets, Vec::new(), &span);
                WrittenEntry {
                    is_stationary: name == "stationary",
                    ..entry
                }
            }
            "markov" => self.expander.markov(call, targets[0], &span)?,
            _ if !laws::is_scalar_law(name) => {
                let (entries, component) = self.expander.component(call, targets[0], &span)?;
                self.components.insert(targets[0], component);
                return Ok(entries);
            }
            _ => {
                let observation = (stage == Stage::Observation).then_some(targets[0]);
                let written = self.expander.law(call, &span, observation)?;
                if observation.is_none() && !written.law.suits_states() {
                    return Err(laws::not_for_states(written.law, &span));
                }
                let entry =
                    WrittenEntry::new(written.law.into(), targets, written.arguments, &span);
                WrittenEntry {
                    takes_censored_readings: written.takes_censored_readings,
                    ..entry
                }
            }
        };
        Ok(vec![entry])
    }

    /// The `prior` of the parameter `name`.
    pub(super) fn prior(&mut self, name: &str, value: &Value<'_>) -> Checked<Distribution> {
        let refusal = |expected| {
            (ErrorKind::BadPrior { name: name.to_owned(), expected }.at(&value.span()))
                .help("write a law such as prior = \"normal(0, 1)\"; between finite bounds, no prior means a flat one")
        };
        let proper = "a proper law with a density";
        let law = value
            .get_ref()
            .as_str()
            .and_then(leading_call)
            .and_then(|name| {
                let is_proper =
                    laws::is_scalar_law(name) && laws::named(name) != Some(Law::LogDensity);
                (is_proper || !laws::is_law(name)).then_some(name)
            });
        match law {
            None => return Err(refusal(proper)),
            Some(law) if !laws::is_law(law) => {
                return Err(refusal(proper).maybe_help(laws::unknown(law, None).into_help()));
            }
            Some(_) => {}
        }
        let (call, span) = self.call(value)?;
        let written = self.expander.law(call, &span, None)?;
        let scope = &self.expander.document.scope;
        let mut graph = Graph::new(scope, &[]);
        let number = |formula: &WrittenFormula| {
            let is_plain = formula
                .expr
                .names()
                .iter()
                .all(|&name| scope.get(name) == Some(&Meaning::Infinity));
            is_plain.then(|| graph.constant(&formula.expr)).flatten()
        };
        let numbers: Vec<_> = written.arguments.iter().map(number).collect();
        let values: Option<Vec<_>> = numbers.iter().copied().collect();
        let values = values.ok_or_else(|| refusal("a law of plain numbers"))?;
        let law = written.law;
        check_law(
            law,
            &WrittenEntry::new(law.into(), Vec::new(), written.arguments, &span),
            &numbers,
        )
        .map_err(|fault| {
            fault.help(format!(
                "this is the prior of `{name}`, which must be {proper}"
            ))
        })?;
        let prior = law
            .with(&values)
            .ok()
            .filter(|prior| prior.point_mass().is_none() && !law.has_atoms());
        prior.ok_or_else(|| refusal(proper))
    }

    /// Refuses a stray `observed`, and has the tables of `interp` checked.
    pub(super) fn check_formula(&mut self, formula: &WrittenFormula) -> Checked<()> {
        if formula.expr.contains(OBSERVED) {
            return Err(expected(
                "`observed` only inside `log_density`",
                &formula.span,
            ));
        }
        self.check_tables(&formula.expr, &formula.span)
    }

    pub(super) fn check_tables(&mut self, expr: &Expr, span: &Span) -> Checked<()> {
        let document = &mut self.expander.document;
        if let Expr::Call(Function::Interp, arguments) = expr {
            let is_fixed = |(place, own): (usize, &Expr)| {
                own.names()
                    .into_iter()
                    .all(|name| match document.scope.get(name) {
                        Some(Meaning::Parameter(_)) => true,
                        Some(Meaning::Variable(Variable::State(_))) | None => false,
                        _ => place % 2 == 1,
                    })
            };
            if !arguments[1..].iter().enumerate().all(is_fixed) {
                return Err(expected(
                    "an `interp` whose xs use only parameters, and whose ys use no state",
                    span,
                ));
            }
            let formulas: Vec<_> = arguments[1..].iter().step_by(2).cloned().collect();
            let copied = formulas.iter().map(footprint).sum();
            let requirement = Requirement::Ascend("points of `interp`");
            document.checks.push(Check {
                requirement,
                formulas,
                span: span.clone(),
            });
            self.expander
                .charge(copied)
                .map_err(|fault| fault.at(span))?;
        }
        expr.children()
            .try_for_each(|child| self.check_tables(child, span))
    }

    fn joint_normal(
        &self,
        [means, covariance]: [Argument; 2],
        count: usize,
    ) -> Checked<Vec<WrittenFormula>> {
        let list = |argument: Argument, items: &'static str| {
            let usage = |fault: Fault| fault.help(laws::signature(laws::JOINT_NORMAL).1);
            let (list, span) = self.expander.list(argument).map_err(usage)?;
            check_length(items, count, list.len(), &span)
                .map_err(|fault| fault.help("give one for each name in the key"))?;
            Ok::<_, Fault>(list)
        };
        let mut rows = vec![list(means, "means")?];
        for row in list(covariance, "rows of the covariance")? {
            rows.push(list(row, "columns of the covariance")?);
        }
        let mut arguments = Vec::with_capacity(count * (1 + count));
        for argument in rows.into_iter().flatten() {
            arguments.push(self.expander.scalar(argument)?);
        }
        Ok(arguments)
    }

    fn diffusion(
        &mut self,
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
            .find(|name| self.expander.document.state_number(name).is_some())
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
