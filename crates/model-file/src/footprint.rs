//! Measures of what a model costs to hold, which bound what its definitions and components may expand to.

use formula::{Expr, Rational};
use toml_parser::lexer::TokenKind;

use crate::error::{Checked, ErrorKind};

/// The most tables and lists in a file. Each takes up to 600 bytes, and may be written in two. A model
/// at all its other limits has about half as many.
const MAX_CONTAINERS: usize = 100_000;
/// The bytes of a name or a number that take as much memory as one more node.
const BYTES_PER_NODE: usize = 64;
/// A power of numbers may be folded into a number of up to a kilobyte.
const FOLDED_POWER: usize = 1024 / BYTES_PER_NODE;

/// The number of nodes, with more for long names and numbers.
pub(crate) fn footprint(expr: &Expr) -> usize {
    let own = match expr {
        Expr::Name(name) => of_name(name),
        Expr::Number(value) => of_number(value),
        Expr::Pow(base, _) if is_number(base) => FOLDED_POWER,
        _ => 1,
    };
    own + expr.children().map(footprint).sum::<usize>()
}

fn is_number(expr: &Expr) -> bool {
    !matches!(expr, Expr::Name(_)) && expr.children().all(is_number)
}

pub(crate) fn of_name(name: &str) -> usize {
    1 + name.len() / BYTES_PER_NODE
}

fn of_number(value: &Rational) -> usize {
    let words = value.numerator().as_sign_words().1.len() + value.denominator().as_words().len();
    1 + 8 * words / BYTES_PER_NODE
}

/// Counts the tables and lists before the TOML parser makes them.
pub(crate) fn check_containers(text: &str) -> Checked<()> {
    let (mut count, mut dots) = (0, 0_usize);
    for token in toml_parser::Source::new(text).lex() {
        match token.kind() {
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => count += 1,
            TokenKind::Dot => dots += 1,
            // Each dot in a key makes a table, and one dot elsewhere is a number's.
            TokenKind::Equals => count += std::mem::take(&mut dots),
            TokenKind::Comma
            | TokenKind::Newline
            | TokenKind::RightSquareBracket
            | TokenKind::RightCurlyBracket => {
                count += std::mem::take(&mut dots).saturating_sub(1);
            }
            _ => {}
        }
        if count > MAX_CONTAINERS {
            return Err(ErrorKind::TooLarge {
                quantity: "tables and lists",
                limit: MAX_CONTAINERS,
            }
            .into());
        }
    }
    Ok(())
}
