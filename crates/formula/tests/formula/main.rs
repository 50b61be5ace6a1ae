//! Tests of the `formula` crate.

mod algebra;
mod enclosure;
mod parse;
mod random;

fn parsed(text: &str) -> formula::Expr {
    text.parse()
        .unwrap_or_else(|error| panic!("{text}: {error}"))
}
