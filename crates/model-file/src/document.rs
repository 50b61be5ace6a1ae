//! What a model file says, once it is read and its names are resolved.

use std::collections::BTreeMap;

use formula::Expr;
use state_space::Form;

use crate::TimeUnit;
use crate::source::Span;

/// What a name in a model's [formulas](crate::ModelFile::formulas) stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Variable {
    /// The state of this number.
    State(usize),
    /// The input of this number.
    Input(usize),
    /// `k`, the row's index.
    Index,
    /// `t`, the row's time.
    Time,
    /// `dt`, the time since the row before.
    Step,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Meaning {
    Variable(Variable),
    Parameter(usize),
}

/// Every name that a formula may use.
pub(crate) type Scope = BTreeMap<String, Meaning>;

#[derive(Clone, Debug)]
pub(crate) struct WrittenFormula {
    pub expr: Expr,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub(crate) struct WrittenEntry {
    pub form: Form,
    pub targets: Vec<usize>,
    /// In the order of [`Form`]. A path has its drift and diffusion.
    pub arguments: Vec<WrittenFormula>,
    pub is_path: bool,
    pub span: Span,
}

#[derive(Debug)]
pub(crate) struct Document {
    pub time_column: Option<String>,
    pub time_unit: Option<TimeUnit>,
    pub states: Vec<String>,
    pub observations: Vec<String>,
    pub inputs: Vec<String>,
    pub scope: Scope,
    pub stages: [Vec<WrittenEntry>; 3],
}
