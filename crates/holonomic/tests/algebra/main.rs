//! The algebra against its axioms, closed forms and independently computed cases.

mod polynomials;
mod random;
mod text;
mod weyl;
