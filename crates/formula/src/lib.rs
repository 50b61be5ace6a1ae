#![doc = include_str!("../README.md")]

mod arithmetic;
mod derivative;
mod evaluate;
mod expr;
mod function;
mod interval;
mod number;
mod parse;
mod print;
mod special;

pub use dashu_ratio::RBig as Rational;
pub use evaluate::{UnboundName, power};
pub use expr::Expr;
pub use function::Function;
pub use interval::Interval;
pub use number::shortest_decimal;
pub use parse::{
    Argument, ArgumentValue, Call, MAX_DEPTH, MAX_DIGITS, MAX_TOKENS, Macros, ParseError,
    ParseErrorKind, Parser, is_name, nearest_name,
};
