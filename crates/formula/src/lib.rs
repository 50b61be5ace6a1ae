//! Formulas with exact literals: parse, print, differentiate, substitute.
