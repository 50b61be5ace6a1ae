//! Estimation Lie algebras with checkable proofs, and exact finite filters.
