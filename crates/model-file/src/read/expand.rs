//! Expands definitions, `lag` and `pick` while a formula is parsed.

use formula::{Argument, ArgumentValue, Call, Expr, Function, Macros};
use state_space::{Lag, LagPart, Lagged};

use super::laws;
use super::values::expected;
use crate::document::{Document, Meaning, OBSERVED, Pick, StateLag, WrittenFormula};
use crate::error::{Checked, ErrorKind, Fault};
use crate::footprint::{footprint, of_name};
use crate::source::{Literal, Source, Span};
use crate::{MAX_EXPANSION, MAX_NAMES, MAX_STATES, Parameter, Variable};

/// The deepest tree that a definition or a `pick` may expand to. Every walk of a tree recurses.
const MAX_EXPANDED_DEPTH: usize = 200;
/// Starts the name that stands for a law inside another, before its number.
const NESTED_LAW: &str = "#law";

pub(super) struct Expander<'a> {
    pub source: &'a Source,
    pub parameters: &'a [Parameter],
    pub document: Document,
    /// The TOML string being parsed, or `None` if the source is one formula.
    pub literal: Option<Literal>,
    /// The laws met inside a law that may hold them, until it takes them. `None` anywhere else.
    pub nested_laws: Option<Vec<Option<(Call, Span)>>>,
    /// Why the last expansion was refused.
    pub fault: Option<Fault>,
    /// The nodes that expansions have added.
    added: usize,
}

impl Macros for Expander<'_> {
    fn variable(&mut self, name: &str, span: Span) -> Option<Expr> {
        let expanded = match self.document.scope[name] {
            Meaning::Definition(number) => self.definition(name, number),
            Meaning::Variable(Variable::Reading(_)) => Ok(Expr::name(OBSERVED)),
            _ => Ok(Expr::name(name)),
        };
        let span = self.locate(&span);
        self.keep_fault(expanded.map_err(|fault| fault.at(&span)))
    }

    fn has_call(&self, name: &str) -> bool {
        matches!(name, "lag" | "pick") || (self.nested_laws.is_some() && laws::is_scalar_law(name))
    }

    fn takes_name(&self, call: &str) -> bool {
        call == "lag"
    }

    fn call(&mut self, call: Call, span: Span) -> Option<Expr> {
        let span = self.locate(&span);
        let expanded = match (call.name.as_str(), &mut self.nested_laws) {
            ("lag", _) => self.lag(call.arguments, &span),
            ("pick", _) | (_, None) => self.pick_call(call.arguments, &span),
            (_, Some(laws)) => {
                laws.push(Some((call, span)));
                Ok(Expr::name(format!("{NESTED_LAW}{}", laws.len() - 1)))
            }
        };
        self.keep_fault(expanded)
    }
}

impl<'a> Expander<'a> {
    pub(super) fn new(source: &'a Source, parameters: &'a [Parameter], document: Document) -> Self {
        Self {
            source,
            parameters,
            document,
            literal: None,
            nested_laws: None,
            fault: None,
            added: 0,
        }
    }

    /// Turns a span within the text being parsed into a span of the source.
    pub(super) fn locate(&self, inner: &Span) -> Span {
        match &self.literal {
            Some(literal) => literal.locate(inner),
            None => inner.clone(),
        }
    }

    fn keep_fault(&mut self, expanded: Checked<Expr>) -> Option<Expr> {
        expanded.map_err(|fault| self.fault = Some(fault)).ok()
    }

    /// Counts nodes that the file does not spell out against the limit.
    pub(super) fn charge(&mut self, nodes: usize) -> Checked<()> {
        self.added = self.added.saturating_add(nodes);
        if self.added <= MAX_EXPANSION {
            return Ok(());
        }
        let quantity = "operations in expanded definitions and components";
        Err(ErrorKind::TooLarge {
            quantity,
            limit: MAX_EXPANSION,
        }
        .into())
    }

    /// An argument that must be a formula.
    pub(super) fn scalar(&self, argument: Argument) -> Checked<WrittenFormula> {
        let span = self.locate(&argument.span);
        match argument.value {
            ArgumentValue::Formula(expr) if self.nested_laws.is_some() && holds_law(&expr) => {
                Err(laws::law_in_formula(&span))
            }
            ArgumentValue::Formula(expr) => Ok(WrittenFormula { expr, span }),
            ArgumentValue::List(_) => Err(expected("a formula, not a list", &span)),
        }
    }

    /// An argument that must be a list.
    pub(super) fn list(&self, argument: Argument) -> Checked<(Vec<Argument>, Span)> {
        let span = self.locate(&argument.span);
        match argument.value {
            ArgumentValue::List(items) => Ok((items, span)),
            ArgumentValue::Formula(_) => Err(expected("a list in square brackets", &span)),
        }
    }

    /// An argument that must be a list of formulas.
    pub(super) fn scalars(&self, argument: Argument) -> Checked<(Vec<WrittenFormula>, Span)> {
        let (items, span) = self.list(argument)?;
        Ok((
            items
                .into_iter()
                .map(|item| self.scalar(item))
                .collect::<Checked<_>>()?,
            span,
        ))
    }

    /// An argument that must be a law.
    pub(super) fn take_law(&mut self, argument: Argument) -> Checked<(Call, Span)> {
        let number = match &argument.value {
            ArgumentValue::Formula(Expr::Name(name)) => name.strip_prefix(NESTED_LAW),
            _ => None,
        };
        let found = (number.and_then(|number| number.parse::<usize>().ok()))
            .and_then(|number| self.nested_laws.as_mut()?[number].take());
        found.ok_or_else(|| {
            expected(
                "a law, such as `normal(x, 1)`",
                &self.locate(&argument.span),
            )
        })
    }

    /// The value of a formula of numbers and fixed parameters, on which the model's shape then depends.
    pub(super) fn whole_constant(
        &mut self,
        formula: &WrittenFormula,
        least: usize,
        what: &'static str,
    ) -> Checked<usize> {
        let fixed = |name: &str| match self.document.scope.get(name) {
            Some(&Meaning::Parameter(number)) if !self.parameters[number].is_free() => Some(number),
            _ => None,
        };
        let used: Vec<_> = formula.expr.names().into_iter().filter_map(fixed).collect();
        let value = (formula.expr)
            .substitute_with(&|name| Some(self.parameters[fixed(name)?].exact().into()));
        self.document.shaping_parameters.extend(used);
        let whole = (value.simplified().as_number())
            .filter(|number| number.is_int() && **number >= least.into())
            .map(|number| usize::try_from(number.clone()).unwrap_or(usize::MAX));
        whole.ok_or_else(|| {
            expected(what, &formula.span).help("give a number, or a parameter that is not fitted")
        })
    }

    /// Adds a state that the output leaves out, and gives its number.
    pub(super) fn hidden_state(&mut self, name: String) -> Checked<usize> {
        // The name is kept in several lists, and in the formulas that use the state.
        self.charge(8 * (of_name(&name) - 1))?;
        let (number, document) = (self.document.states.len(), &mut self.document);
        if number == MAX_STATES {
            let quantity = "states, with those of components and lags";
            return Err(ErrorKind::TooLarge {
                quantity,
                limit: MAX_STATES,
            }
            .into());
        }
        document
            .scope
            .insert(name.clone(), Meaning::Variable(Variable::State(number)));
        document.states.push(name);
        document.hidden_states += 1;
        Ok(number)
    }

    fn definition(&mut self, name: &str, number: usize) -> Checked<Expr> {
        let Some(definition) = self.document.definitions.get(number) else {
            let name = name.to_owned();
            return Err(match number == self.document.definitions.len() {
                true => Fault::from(ErrorKind::DefinedByItself { name })
                    .help("a quantity that depends on its own past is a state"),
                false => Fault::from(ErrorKind::DefinedLater { name }).help("move its line up"),
            });
        };
        self.charge(definition.size)?;
        let expr = self.document.definitions[number].expr.clone();
        check_depth(&expr)?;
        Ok(expr)
    }

    fn pick_call(&mut self, arguments: Vec<Argument>, span: &Span) -> Checked<Expr> {
        let mut formulas = arguments.into_iter().map(|argument| self.scalar(argument));
        let regime = formulas.next().transpose()?;
        let choices: Vec<_> = formulas
            .map(|formula| Ok(formula?.expr))
            .collect::<Checked<_>>()?;
        match regime {
            Some(regime) if !choices.is_empty() => self.pick(regime.expr, choices, span),
            _ => Err(
                expected("a regime, and a formula for each of its values", span)
                    .help("write `pick(s, a, b)`"),
            ),
        }
    }

    /// The choice for the value of `regime`.
    pub(super) fn pick(
        &mut self,
        regime: Expr,
        mut choices: Vec<Expr>,
        span: &Span,
    ) -> Checked<Expr> {
        self.charge(choices.len().saturating_mul(footprint(&regime) + 3))
            .map_err(|fault| fault.at(span))?;
        let state = match &regime {
            Expr::Name(name) => self.document.state_number(name),
            _ => None,
        };
        let count = choices.len();
        // A state is checked to be a regime with these values, and anything else may have other values.
        let undefined = Expr::Div(Box::new(Expr::ZERO), Box::new(Expr::ZERO));
        let mut expr = state.and_then(|_| choices.pop()).unwrap_or(undefined);
        (self.document.picks).extend(state.map(|state| Pick {
            state,
            count,
            span: span.clone(),
        }));
        if count > MAX_EXPANDED_DEPTH {
            return Err(too_deep().at(span));
        }
        for (value, choice) in choices.into_iter().enumerate().rev() {
            let is_chosen =
                Expr::Call(Function::Equal, vec![regime.clone(), (value as i64).into()]);
            expr = Expr::Call(Function::If, vec![is_chosen, choice, expr]);
        }
        check_depth(&expr).map_err(|fault| fault.at(span))?;
        Ok(expr)
    }

    fn lag(&mut self, arguments: Vec<Argument>, span: &Span) -> Checked<Expr> {
        let formulas: Vec<_> = arguments
            .into_iter()
            .map(|own| self.scalar(own))
            .collect::<Checked<_>>()?;
        let ([source, rows] | [source, rows, _]) = &formulas[..] else {
            return Err(expected("a name and a number of rows", span)
                .help("write `lag(y, 1)`, or `lag(y, 1, otherwise)`"));
        };
        let not_lagged = || {
            expected(
                "the name of a state, an input or an observation",
                &source.span,
            )
        };
        let Expr::Name(name) = &source.expr else {
            return Err(not_lagged().help("lag each name in the formula"));
        };
        let count = self.whole_constant(rows, 0, "a whole number of rows")?;
        if count > Lag::MAX_ROWS {
            return Err(ErrorKind::TooLarge {
                quantity: "rows in a lag",
                limit: Lag::MAX_ROWS,
            }
            .at(&rows.span));
        }
        let observation = self
            .document
            .observations
            .iter()
            .position(|own| own == name);
        let column = match (self.document.scope.get(name), observation) {
            (Some(Meaning::Variable(Variable::State(_) | Variable::Input(_))), _) if count == 0 => {
                return Ok(source.expr.clone());
            }
            (Some(Meaning::Variable(Variable::State(_))), _) if formulas.len() == 3 => {
                return Err(expected("no third argument for a state", &formulas[2].span)
                    .help("before the first row a state had its first value"));
            }
            (Some(&Meaning::Variable(Variable::State(state))), _) => {
                return self
                    .state_lag(state, count, span)
                    .map_err(|fault| fault.at(span));
            }
            (Some(&Meaning::Variable(Variable::Input(input))), _) => Lagged::Input(input),
            (_, Some(_)) if count == 0 => {
                return Err(expected("at least 1 row for an observation", &rows.span));
            }
            (_, Some(observation)) => Lagged::Observation(observation),
            (Some(_), None) => return Err(not_lagged()),
            (None, None) => {
                let Document {
                    states,
                    inputs,
                    observations,
                    ..
                } = &self.document;
                let known = states
                    .iter()
                    .chain(inputs)
                    .chain(observations)
                    .map(String::as_str);
                let known: Vec<_> = known.filter(|name| formula::is_name(name)).collect();
                return Err(Fault::unknown("name", name, &known).at(&source.span));
            }
        };
        let mut input = |part, name| self.lag_input(Lag::new(column, count, part), name, span);
        Ok(match formulas.get(2) {
            None => input(LagPart::Value, format!("lag({name}, {count})"))?,
            Some(otherwise) => {
                let is_present = input(LagPart::Presence, format!("has lag({name}, {count})"))?;
                let value = input(LagPart::ValueOrZero, format!("lag({name}, {count}, 0)"))?;
                Expr::Call(
                    Function::If,
                    vec![is_present, value, otherwise.expr.clone()],
                )
            }
        })
    }

    fn lag_input(&mut self, lag: Lag, name: String, span: &Span) -> Checked<Expr> {
        self.charge(4 * (of_name(&name) - 1))
            .map_err(|fault| fault.at(span))?;
        let document = &mut self.document;
        if !document.scope.contains_key(&name) {
            if document.lags.len() == MAX_NAMES {
                return Err(ErrorKind::TooLarge {
                    quantity: "lags",
                    limit: MAX_NAMES,
                }
                .at(span));
            }
            let meaning = Meaning::Variable(Variable::Input(document.inputs.len()));
            document.scope.insert(name.clone(), meaning);
            document.inputs.push(name.clone());
            document.lags.push(lag);
        }
        Ok(Expr::name(name))
    }

    /// Each row back is a hidden state that copies the one before it.
    fn state_lag(&mut self, source: usize, rows: usize, span: &Span) -> Checked<Expr> {
        // A use grows by the test for the first row.
        self.charge(4 + of_name(&self.document.states[source]))?;
        let mut previous = source;
        for back in 1..=rows {
            let name = format!("lag({}, {back})", self.document.states[source]);
            previous = match self.document.state_number(&name) {
                Some(known) => known,
                None => {
                    let state = self.hidden_state(name)?;
                    (self.document.state_lags).push(StateLag {
                        state,
                        source,
                        previous,
                        is_stationary: false,
                        span: span.clone(),
                    });
                    state
                }
            };
        }
        Ok(Expr::name(&self.document.states[previous]))
    }
}

fn holds_law(expr: &Expr) -> bool {
    matches!(expr, Expr::Name(name) if name.starts_with(NESTED_LAW))
        || expr.children().any(holds_law)
}

fn too_deep() -> ErrorKind {
    ErrorKind::TooLarge {
        quantity: "levels in an expanded formula",
        limit: MAX_EXPANDED_DEPTH,
    }
}

fn check_depth(expr: &Expr) -> Checked<()> {
    fn fits(expr: &Expr, room: usize) -> bool {
        room > 0 && expr.children().all(|child| fits(child, room - 1))
    }
    if fits(expr, MAX_EXPANDED_DEPTH) {
        Ok(())
    } else {
        Err(too_deep().into())
    }
}
