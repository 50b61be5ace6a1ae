//! Formulas free of the state, compiled to be evaluated on every row.

use formula::{Expr, Function};
use state_space::{Layout, Row};

/// The step between rows, under a name that no model can hide.
pub(crate) const STEP_NAME: &str = "Δ t";

/// The name that stands for an observed value. The brackets keep it apart from a state's.
pub(super) fn observed(layout: &Layout, column: usize) -> Expr {
    Expr::name(format!("[{}]", layout.observations()[column]))
}

#[derive(Clone, Debug)]
pub(crate) enum RowFormula {
    Constant(f64),
    Index,
    Time,
    Step,
    Input(usize),
    Observation(usize),
    Sum(Vec<Self>),
    Product(Vec<Self>),
    Div(Box<[Self; 2]>),
    Pow(Box<[Self; 2]>),
    Call(Function, Vec<Self>),
}

impl RowFormula {
    /// Any state in the formula counts as 0.
    pub(crate) fn new(formula: &Expr, layout: &Layout) -> Self {
        if let Ok(value) = formula.evaluate(&[]) {
            return Self::Constant(value);
        }
        let of = |part: &Expr| Self::new(part, layout);
        let all = |parts: &[Expr]| parts.iter().map(of).collect();
        match formula {
            Expr::Name(name) => Self::named(name, layout),
            Expr::Neg(operand) => Self::Product(vec![Self::Constant(-1.0), of(operand)]),
            Expr::Sum(terms) => Self::Sum(all(terms)),
            Expr::Product(factors) => Self::Product(all(factors)),
            Expr::Div(top, bottom) => Self::Div(Box::new([of(top), of(bottom)])),
            Expr::Pow(base, exponent) => Self::Pow(Box::new([of(base), of(exponent)])),
            Expr::Call(function, arguments) => Self::Call(*function, all(arguments)),
            Expr::Number(_) | Expr::Pi => unreachable!("a number has a value"),
        }
    }

    fn named(name: &str, layout: &Layout) -> Self {
        if let Some(input) = layout.inputs().iter().position(|own| own == name) {
            return Self::Input(input);
        }
        let mut columns = 0..layout.observations().len();
        match name {
            _ if layout.states().iter().any(|own| own == name) => Self::Constant(0.0),
            "k" => Self::Index,
            "t" => Self::Time,
            _ => columns
                .find(|&column| observed(layout, column).contains(name))
                .map_or(Self::Step, Self::Observation),
        }
    }

    #[inline]
    pub(crate) fn value(&self, row: &Row<'_>) -> f64 {
        match self {
            Self::Constant(value) => *value,
            _ => self.varying_value(row),
        }
    }

    fn varying_value(&self, row: &Row<'_>) -> f64 {
        match self {
            Self::Constant(value) => *value,
            Self::Index => row.index() as f64,
            Self::Time => row.time(),
            Self::Step => row.dt(),
            Self::Input(input) => row.inputs()[*input],
            Self::Observation(column) => row.observations()[*column].unwrap_or(f64::NAN),
            Self::Sum(terms) => terms.iter().map(|term| term.value(row)).sum(),
            Self::Product(factors) => factors.iter().map(|factor| factor.value(row)).product(),
            Self::Div(parts) => parts[0].value(row) / parts[1].value(row),
            Self::Pow(parts) => formula::power(parts[0].value(row), parts[1].value(row)),
            Self::Call(function, arguments) => {
                let mut values = [0.0; 3];
                values
                    .iter_mut()
                    .zip(arguments)
                    .for_each(|(value, argument)| *value = argument.value(row));
                function.apply(&values[..arguments.len().min(3)])
            }
        }
    }
}
