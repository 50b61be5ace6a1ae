//! Recursive descent over tokens, with the depth of both the descent and the tree bounded.

use std::collections::BTreeSet;

use super::token::{Kind, Token, tokenise};
use super::{Argument, ArgumentValue, Call, MAX_DEPTH, MAX_DIGITS, Macros};
use super::{ParseError, ParseErrorKind, nearest_name};
use crate::number::from_decimal;
use crate::{Expr, Function};

type Parsed<T> = Result<T, ParseError>;

/// A formula and the longest chain of divisions in it: `a/b/c/…` deepens the tree without
/// deepening the descent.
struct Tree {
    expr: Expr,
    divisions: usize,
}

impl Tree {
    fn leaf(expr: Expr) -> Self {
        Self { expr, divisions: 0 }
    }

    fn node(children: Vec<Self>, join: impl FnOnce(Vec<Expr>) -> Expr) -> Self {
        let divisions = children
            .iter()
            .map(|child| child.divisions)
            .max()
            .unwrap_or(0);
        let mut exprs: Vec<_> = children.into_iter().map(|child| child.expr).collect();
        exprs.shrink_to_fit();
        let expr = join(exprs);
        Self { expr, divisions }
    }

    /// Like [`node`](Self::node), but a lone child stands for itself.
    fn chain(mut children: Vec<Self>, join: fn(Vec<Expr>) -> Expr) -> Self {
        match children.len() {
            1 => children.remove(0),
            _ => Self::node(children, join),
        }
    }

    fn pair(self, other: Self, join: fn(Box<Expr>, Box<Expr>) -> Expr) -> Self {
        Self {
            divisions: self.divisions.max(other.divisions),
            expr: join(Box::new(self.expr), Box::new(other.expr)),
        }
    }

    fn negated(self) -> Self {
        Self {
            expr: Expr::Neg(Box::new(self.expr)),
            ..self
        }
    }
}

pub(super) struct Grammar<'a> {
    tokens: Vec<Token<'a>>,
    position: usize,
    depth: usize,
    names: Option<&'a BTreeSet<String>>,
    macros: &'a mut dyn Macros,
    /// The longest chain of divisions in any argument of the call being read.
    argument_divisions: usize,
}

impl<'a> Grammar<'a> {
    pub(crate) fn new(
        text: &'a str,
        names: Option<&'a BTreeSet<String>>,
        macros: &'a mut dyn Macros,
    ) -> Parsed<Self> {
        Ok(Self {
            tokens: tokenise(text)?,
            position: 0,
            depth: 0,
            names,
            macros,
            argument_divisions: 0,
        })
    }

    pub(crate) fn whole_formula(mut self) -> Parsed<Expr> {
        let tree = self.comparison()?;
        match self.peek().kind {
            Kind::End => Ok(tree.expr),
            _ => Err(self.unexpected_after_operand("an operator")),
        }
    }

    pub(crate) fn whole_call(mut self) -> Parsed<Call> {
        let name = self.peek();
        if !self.eat(Kind::Name) || self.peek().kind != Kind::Symbol('(') {
            return Err(self.unexpected("a name and its arguments in brackets"));
        }
        let arguments = self.list(')', Self::argument)?;
        match self.peek().kind {
            Kind::End => Ok(Call {
                name: name.text.to_owned(),
                arguments,
            }),
            Kind::Symbol('+' | '-' | '*' | '/' | '^' | '<' | '>' | '≤' | '≥' | '=') => {
                Err(ParseErrorKind::AfterCall.at(self.peek().span()))
            }
            _ => Err(self.unexpected("the end of the formula")),
        }
    }

    fn argument(&mut self) -> Parsed<Argument> {
        let first = self.peek();
        let value = match first.kind {
            Kind::Symbol('[') => {
                ArgumentValue::List(self.nested(|own| own.list(']', Self::argument))?)
            }
            _ => {
                let tree = self.comparison()?;
                self.argument_divisions = self.argument_divisions.max(tree.divisions);
                ArgumentValue::Formula(tree.expr)
            }
        };
        Ok(Argument {
            value,
            span: first.start..self.previous().span().end,
        })
    }

    /// Like [`argument`](Self::argument), but a lone name straight after the bracket is left as it is.
    fn name_or_argument(&mut self) -> Parsed<Argument> {
        let token = self.peek();
        let is_lone = token.kind == Kind::Name
            && self.previous().kind == Kind::Symbol('(')
            && matches!(self.tokens[self.position + 1].kind, Kind::Symbol(',' | ')'));
        if !is_lone {
            return self.argument();
        }
        self.position += 1;
        Ok(Argument {
            value: ArgumentValue::Formula(Expr::name(token.text)),
            span: token.span(),
        })
    }

    fn comparison(&mut self) -> Parsed<Tree> {
        let left = self.sum()?;
        let Some((function, is_reversed)) = comparison_of(self.peek().kind) else {
            return Ok(left);
        };
        self.position += 1;
        let right = self.sum()?;
        if comparison_of(self.peek().kind).is_some() {
            return Err(ParseErrorKind::ChainedComparison.at(self.peek().span()));
        }
        let sides = if is_reversed {
            vec![right, left]
        } else {
            vec![left, right]
        };
        Ok(Tree::node(sides, |sides| Expr::Call(function, sides)))
    }

    fn sum(&mut self) -> Parsed<Tree> {
        let mut terms = vec![self.product()?];
        loop {
            if self.eat(Kind::Symbol('+')) {
                terms.push(self.product()?);
            } else if self.eat(Kind::Symbol('-')) {
                terms.push(self.product()?.negated());
            } else {
                return Ok(Tree::chain(terms, Expr::Sum));
            }
        }
    }

    fn product(&mut self) -> Parsed<Tree> {
        let mut factors = vec![self.signed()?];
        loop {
            let operator = self.peek();
            if self.eat(Kind::Symbol('*')) {
                factors.push(self.signed()?);
            } else if self.eat(Kind::Symbol('/')) {
                let mut ratio = Tree::chain(factors, Expr::Product).pair(self.signed()?, Expr::Div);
                ratio.divisions += 1;
                if ratio.divisions > MAX_DEPTH {
                    return Err(ParseErrorKind::TooDeep.at(operator.span()));
                }
                factors = vec![ratio];
            } else {
                return Ok(Tree::chain(factors, Expr::Product));
            }
        }
    }

    fn signed(&mut self) -> Parsed<Tree> {
        if self.eat(Kind::Symbol('-')) {
            return Ok(self.nested(Self::signed)?.negated());
        }
        if self.eat(Kind::Symbol('+')) {
            return self.nested(Self::signed);
        }
        let base = self.atom()?;
        if self.eat(Kind::Symbol('^')) {
            return Ok(base.pair(self.nested(Self::signed)?, Expr::Pow));
        }
        Ok(base)
    }

    fn atom(&mut self) -> Parsed<Tree> {
        let token = self.peek();
        if self.eat(Kind::Number) {
            number(token).map(Tree::leaf)
        } else if self.eat(Kind::Name) {
            match self.peek().kind {
                Kind::Symbol('(') => self.function_call(token),
                _ => self.variable(token).map(Tree::leaf),
            }
        } else if self.eat(Kind::Symbol('(')) {
            let inner = self.nested(Self::comparison)?;
            self.close(token, ')', "an operator or `)`")?;
            Ok(inner)
        } else {
            Err(self.unexpected("a number, a name or `(`"))
        }
    }

    fn is_declared(&self, name: &str) -> bool {
        self.names.is_some_and(|names| names.contains(name))
    }

    fn variable(&mut self, token: Token<'_>) -> Parsed<Expr> {
        match self.names.filter(|names| !names.contains(token.text)) {
            _ if token.text == "pi" && !self.is_declared("pi") => Ok(Expr::Pi),
            None => (self.macros.variable(token.text, token.span()))
                .ok_or_else(|| ParseErrorKind::Refused.at(token.span())),
            Some(names) => {
                let candidates = names.iter().map(String::as_str).chain(["pi"]);
                let nearest = nearest_name(token.text, candidates).map(str::to_owned);
                let name = token.text.to_owned();
                Err(ParseErrorKind::UnknownName { name, nearest }.at(token.span()))
            }
        }
    }

    /// A call whose arguments may be lists: a macro, or `interp`.
    fn call_with_lists(&mut self, name: Token<'_>) -> Parsed<Tree> {
        let item = if self.macros.takes_name(name.text) {
            Self::name_or_argument
        } else {
            Self::argument
        };
        let outer = std::mem::take(&mut self.argument_divisions);
        let arguments = self.nested(|own| own.list(')', item))?;
        let divisions = std::mem::replace(&mut self.argument_divisions, outer);
        let span = name.start..self.previous().span().end;
        let expr = if self.macros.has_call(name.text) {
            let call = Call {
                name: name.text.to_owned(),
                arguments,
            };
            (self.macros.call(call, span.clone())).ok_or(ParseErrorKind::Refused)
        } else {
            interpolation(arguments).ok_or(ParseErrorKind::BadTable)
        };
        Ok(Tree {
            expr: expr.map_err(|kind| kind.at(span))?,
            divisions,
        })
    }

    fn function_call(&mut self, name: Token<'_>) -> Parsed<Tree> {
        if self.macros.has_call(name.text) || name.text == Function::Interp.name() {
            return self.call_with_lists(name);
        }
        let Some(function) = Function::from_name(name.text) else {
            if self.is_declared(name.text) {
                return Err(ParseErrorKind::MissingOperator.at(self.peek().span()));
            }
            return Err(unknown_function(name.text).at(name.span()));
        };
        let arguments = self.nested(|own| own.list(')', Self::comparison))?;
        if arguments.len() != function.arity() {
            let span = name.start..self.previous().span().end;
            return Err(ParseErrorKind::ArgumentCount {
                function,
                found: arguments.len(),
            }
            .at(span));
        }
        Ok(Tree::node(arguments, |all| Expr::Call(function, all)))
    }

    /// Items between the bracket that comes next and `closer`. A comma may follow the last.
    fn list<T>(&mut self, closer: char, item: fn(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let opener = self.peek();
        self.position += 1;
        let mut items = Vec::new();
        while self.peek().kind != Kind::Symbol(closer) {
            items.push(item(self)?);
            if !self.eat(Kind::Symbol(',')) {
                break;
            }
        }
        items.shrink_to_fit();
        self.close(
            opener,
            closer,
            if closer == ')' {
                "`,` or `)`"
            } else {
                "`,` or `]`"
            },
        )?;
        Ok(items)
    }

    fn close(&mut self, opener: Token<'_>, closer: char, expected: &'static str) -> Parsed<()> {
        match (self.peek().kind, opener.kind) {
            _ if self.eat(Kind::Symbol(closer)) => Ok(()),
            (Kind::End, Kind::Symbol(open)) => {
                Err(ParseErrorKind::Unclosed(open).at(opener.span()))
            }
            _ => Err(self.unexpected_after_operand(expected)),
        }
    }

    fn nested<T>(&mut self, inner: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        if self.depth == MAX_DEPTH {
            return Err(ParseErrorKind::TooDeep.at(self.previous().span()));
        }
        self.depth += 1;
        let result = inner(self);
        self.depth -= 1;
        result
    }

    fn peek(&self) -> Token<'a> {
        self.tokens[self.position]
    }

    fn previous(&self) -> Token<'a> {
        self.tokens[self.position - 1]
    }

    fn eat(&mut self, kind: Kind) -> bool {
        let found = self.peek().kind == kind;
        self.position += usize::from(found);
        found
    }

    fn unexpected(&self, expected: &'static str) -> ParseError {
        let token = self.peek();
        let found = match token.kind {
            Kind::End => "the end of the formula".to_owned(),
            _ => format!("`{}`", token.text),
        };
        ParseErrorKind::Unexpected { expected, found }.at(token.span())
    }

    fn unexpected_after_operand(&self, expected: &'static str) -> ParseError {
        match self.peek().kind {
            Kind::Number | Kind::Name | Kind::Symbol('(') => {
                ParseErrorKind::MissingOperator.at(self.peek().span())
            }
            _ => self.unexpected(expected),
        }
    }
}

/// The function of a comparison's symbol, and whether it takes the sides in reverse.
fn comparison_of(kind: Kind) -> Option<(Function, bool)> {
    match kind {
        Kind::Symbol(side @ ('<' | '>')) => Some((Function::Less, side == '>')),
        Kind::Symbol(side @ ('≤' | '≥')) => Some((Function::LessOrEqual, side == '≥')),
        Kind::Symbol('=') => Some((Function::Equal, false)),
        _ => None,
    }
}

fn interpolation(arguments: Vec<Argument>) -> Option<Expr> {
    use ArgumentValue::{Formula, List};
    let [Formula(x), List(xs), List(ys)] = <[_; 3]>::try_from(arguments).ok()?.map(|own| own.value)
    else {
        return None;
    };
    if xs.is_empty() || xs.len() != ys.len() {
        return None;
    }
    let points = xs
        .into_iter()
        .zip(ys)
        .flat_map(<[_; 2]>::from)
        .map(|item| match item.value {
            Formula(expr) => Some(expr),
            List(_) => None,
        });
    Some(Expr::Call(
        Function::Interp,
        [Some(x)].into_iter().chain(points).collect::<Option<_>>()?,
    ))
}

fn number(token: Token<'_>) -> Parsed<Expr> {
    if token.text.len() > MAX_DIGITS {
        return Err(ParseErrorKind::NumberTooLong.at(token.span()));
    }
    let value = from_decimal(token.text).map(Expr::Number);
    value.ok_or_else(|| ParseErrorKind::NumberOutOfRange.at(token.span()))
}

fn unknown_function(name: &str) -> ParseErrorKind {
    let nearest = match name {
        "ln" => Some("log"),
        "log10" => Some("log(x)/log(10)"),
        "log2" => Some("log(x)/log(2)"),
        "pnorm" | "Phi" | "norm_cdf" => Some("normal_cdf"),
        "ifelse" | "where" => Some("if"),
        "arcsin" => Some("asin"),
        "arccos" => Some("acos"),
        "gammaln" => Some("lgamma"),
        "digamma" => Some("polygamma(0, x)"),
        "ceil" | "ceiling" => Some("-floor(-x)"),
        "arctan" => Some("atan"),
        "arctan2" => Some("atan2"),
        "clip" => Some("clamp"),
        "sigmoid" | "expit" | "inv_logit" | "plogis" => Some("logistic"),
        "pow" | "power" => Some("x^y"),
        _ => nearest_name(name, Function::named().map(Function::name)),
    };
    ParseErrorKind::UnknownFunction {
        name: name.to_owned(),
        nearest: nearest.map(str::to_owned),
    }
}
