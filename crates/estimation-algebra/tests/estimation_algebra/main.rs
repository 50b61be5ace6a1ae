//! Tests of the estimation algebra, its certificates and the finite filters.

mod benes;
mod certificates;
mod functionals;
mod joint_gaussian;
mod paper;
mod properties;
mod refusals;
mod section_two;
mod support;
mod verdicts;
