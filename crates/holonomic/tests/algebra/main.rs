//! The algebra against its axioms, closed forms and independently computed cases.

mod cases;
mod hermite;
mod ideals;
mod polynomials;
mod random;
mod text;
mod weyl;
