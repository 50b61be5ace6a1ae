//! A formula of the state at one row.

use std::f64::consts::PI;

use formula::{Expr, Function, power};

/// The variables of a formula. A model of one state has only the first.
pub(crate) const VARIABLES: [&str; 4] = ["x", "z", "v", "w"];
/// A line at least this steep inside a function makes a feature that nodes could miss.
const STEEP: f64 = 8.0;
/// Where such a feature is cut, in its widths from its middle.
const FEATURE_CUTS: [f64; 9] = [-8.0, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0, 8.0];
/// A wave is cut at each half turn up to this distance from zero, which no random belief passes.
const WAVE_REACH: f64 = 250.0;

/// A formula of the [`VARIABLES`] alone.
#[derive(Clone, Debug)]
pub(crate) enum Curve {
    Number(f64),
    State(usize),
    Sum(Vec<Curve>),
    Product(Vec<Curve>),
    Quotient(Box<[Curve; 2]>),
    Power(Box<[Curve; 2]>),
    Call(Function, Vec<Curve>),
}

impl Curve {
    /// Gives every other name its value. Panics on a name that has none.
    pub(crate) fn new(formula: &Expr, values: &[(&str, f64)]) -> Self {
        let variable = |name: &&str| formula.contains(name);
        let Some(first) = VARIABLES.iter().position(variable) else {
            return Self::Number(formula.evaluate(values).expect("a known name"));
        };
        let bind = |part: &Expr| Self::new(part, values);
        let parts = || formula.children().map(bind).collect();
        match formula {
            Expr::Number(_) | Expr::Pi | Expr::Name(_) => Self::State(first),
            Expr::Neg(operand) => Self::Product(vec![Self::Number(-1.0), bind(operand)]),
            Expr::Sum(_) => Self::Sum(parts()),
            Expr::Product(_) => Self::Product(parts()),
            Expr::Div(top, bottom) => Self::Quotient(Box::new([bind(top), bind(bottom)])),
            Expr::Pow(base, exponent) => Self::Power(Box::new([bind(base), bind(exponent)])),
            Expr::Call(function, _) => Self::Call(*function, parts()),
        }
    }

    pub(crate) fn at(&self, x: f64) -> f64 {
        self.at_point(&[x])
    }

    pub(crate) fn at_point(&self, point: &[f64]) -> f64 {
        let at = |part: &Self| part.at_point(point);
        match self {
            Self::Number(value) => *value,
            Self::State(index) => point[*index],
            Self::Sum(terms) => terms.iter().map(at).sum(),
            Self::Product(factors) => factors.iter().map(at).product(),
            Self::Quotient(parts) => at(&parts[0]) / at(&parts[1]),
            Self::Power(parts) => power(at(&parts[0]), at(&parts[1])),
            Self::Call(function, parts) => {
                let arguments = [0, 1, 2].map(|k| parts.get(k).map_or(0.0, at));
                function.apply(&arguments[..parts.len()])
            }
        }
    }

    fn parts(&self) -> &[Curve] {
        match self {
            Self::Number(_) | Self::State(_) => &[],
            Self::Sum(parts) | Self::Product(parts) | Self::Call(_, parts) => parts,
            Self::Quotient(parts) | Self::Power(parts) => &parts[..],
        }
    }

    /// The degree in the state, where 2 stands for anything but a line.
    fn degree(&self) -> usize {
        match self {
            Self::Number(_) => 0,
            Self::State(_) => 1,
            Self::Sum(terms) => terms.iter().map(Self::degree).fold(0, usize::max),
            Self::Product(factors) => factors.iter().map(Self::degree).sum::<usize>().min(2),
            Self::Quotient(parts) if parts[1].degree() == 0 => parts[0].degree(),
            _ => 2,
        }
    }

    /// Places that split each bump and each wave into parts which nodes cannot miss.
    pub(crate) fn landmarks(&self) -> Vec<f64> {
        let mut places: Vec<f64> = self.parts().iter().flat_map(Self::landmarks).collect();
        let Some(line) = self.parts().first().filter(|part| part.degree() == 1) else {
            return places;
        };
        let slope = line.at(1.0) - line.at(0.0);
        let place = |value: f64| (value - line.at(0.0)) / slope;
        match self {
            Self::Power(_) if slope.abs() > STEEP => places.extend(FEATURE_CUTS.map(place)),
            Self::Call(Function::Sin | Function::Cos, _) => {
                let turns = (WAVE_REACH * slope.abs() / PI) as i32;
                places.extend((-turns..=turns).map(|turn| place(PI * f64::from(turn))));
            }
            _ => {}
        }
        places
    }

    /// Pairs of curves that cross where this one may have a kink.
    pub(crate) fn kinks(&self) -> Vec<[&Curve; 2]> {
        const ZERO: &Curve = &Curve::Number(0.0);
        let parts = self.parts();
        let mut kinks: Vec<_> = parts.iter().flat_map(Self::kinks).collect();
        match self {
            Self::Call(Function::Abs, _) => kinks.push([&parts[0], ZERO]),
            Self::Call(Function::Min | Function::Max | Function::Clamp, _) => {
                kinks.extend(parts[1..].iter().map(|other| [&parts[0], other]));
            }
            _ => {}
        }
        kinks
    }
}
