//! An entry as a location plus noise, with the location split by how it depends on the state.

use formula::{Expr, Function, Rational};
use state_space::{EntryId, ErrorKind, Form, Law, Result};

use crate::SymbolicModel;
use crate::integrand::Shape;

/// `offset + slopes · state + rest`, where only `rest` holds states.
#[derive(Clone, Debug)]
pub(super) struct Location {
    pub offset: Expr,
    pub slopes: Vec<Expr>,
    pub rest: Expr,
}

impl Location {
    pub(crate) fn new(formula: &Expr, states: &[String]) -> Self {
        let mut location = Self {
            offset: Expr::ZERO,
            slopes: vec![Expr::ZERO; states.len()],
            rest: Expr::ZERO,
        };
        location.add(Expr::ONE, formula, states);
        location
    }

    fn add(&mut self, factor: Expr, formula: &Expr, states: &[String]) {
        let is_free = |part: &Expr| is_free_of(part, states);
        let add_to = |total: &mut Expr, term: Expr| *total = (total.clone() + term).simplified();
        match formula {
            _ if is_free(formula) => add_to(&mut self.offset, factor * formula.clone()),
            Expr::Name(name) => {
                let own = self
                    .slopes
                    .iter_mut()
                    .zip(states)
                    .filter(|(_, state)| *state == name);
                own.for_each(|(slope, _)| add_to(slope, factor.clone()));
            }
            Expr::Neg(operand) => self.add(-factor, operand, states),
            Expr::Sum(terms) => terms
                .iter()
                .for_each(|term| self.add(factor.clone(), term, states)),
            Expr::Div(top, bottom) if is_free(bottom) => {
                self.add(factor / (**bottom).clone(), top, states)
            }
            Expr::Product(factors) if factors.iter().filter(|own| !is_free(own)).count() == 1 => {
                let (free, varying): (Vec<Expr>, Vec<Expr>) =
                    factors.iter().cloned().partition(is_free);
                self.add(factor * Expr::product(free), &varying[0], states);
            }
            _ => add_to(&mut self.rest, factor * formula.clone()),
        }
    }

    pub(crate) fn is_affine(&self) -> bool {
        self.rest.is_zero()
    }

    /// Everything but the offset.
    pub(crate) fn varying(&self, states: &[String]) -> Expr {
        let linear = self
            .slopes
            .iter()
            .zip(states)
            .map(|(slope, state)| slope.clone() * Expr::name(state));
        Expr::sum(linear.chain([self.rest.clone()]))
    }

    pub(crate) fn uses(&self, state: usize, states: &[String]) -> bool {
        !self.slopes[state].is_zero() || self.rest.contains(&states[state])
    }
}

/// An entry's observed or drawn targets.
#[derive(Clone, Debug)]
pub(super) struct Draw {
    pub id: EntryId,
    pub shape: Shape,
    pub targets: Vec<usize>,
    pub locations: Vec<Location>,
    /// The covariance row by row, or the square of a heavy-tailed law's scale.
    pub covariance: Vec<Expr>,
}

impl Draw {
    /// Keeps only the targets that are `wanted`.
    pub(crate) fn new(
        model: &SymbolicModel,
        id: EntryId,
        wanted: &dyn Fn(usize) -> bool,
    ) -> Result<Self> {
        let (layout, arguments) = (model.layout(), model.arguments(id));
        let refuse = |requirement| Err(layout.error_in(id, ErrorKind::Unsupported { requirement }));
        let entry = layout.entry(id);
        let size = entry.targets().len();
        let (shape, means, covariance) = match entry.form() {
            Form::Draw(Law::Normal) => {
                (Shape::Normal, &arguments[..1], vec![square(&arguments[1])])
            }
            Form::Draw(Law::Cauchy) => (
                Shape::Student(Rational::ONE),
                &arguments[..1],
                vec![square(&arguments[1])],
            ),
            Form::Draw(Law::StudentT) => {
                match constant(&arguments[0]).filter(|freedom| *freedom > Rational::ZERO) {
                    Some(freedom) => (
                        Shape::Student(freedom),
                        &arguments[1..2],
                        vec![square(&arguments[2])],
                    ),
                    None => return refuse("degrees of freedom that are a positive constant"),
                }
            }
            Form::Exact => (Shape::Normal, arguments, vec![Expr::ZERO]),
            Form::JointNormal => (
                Shape::Normal,
                &arguments[..size],
                arguments[size..].to_vec(),
            ),
            Form::Draw(_) => {
                return refuse("a smooth holonomic density: normal, mvnormal, student_t or cauchy");
            }
            _ => return refuse("a transition in discrete time, not a diffusion"),
        };
        let kept: Vec<usize> = (0..size)
            .filter(|&at| wanted(entry.targets()[at]))
            .collect();
        Ok(Self {
            id,
            shape,
            targets: kept.iter().map(|&at| entry.targets()[at]).collect(),
            locations: kept
                .iter()
                .map(|&at| Location::new(&means[at], layout.states()))
                .collect(),
            covariance: kept
                .iter()
                .flat_map(|i| kept.iter().map(move |j| i * size + j))
                .map(|at| covariance[at].clone())
                .collect(),
        })
    }

    pub(crate) fn has_additive_noise(&self, states: &[String]) -> bool {
        self.covariance
            .iter()
            .all(|entry| is_free_of(entry, states))
    }

    pub(crate) fn is_affine(&self, states: &[String]) -> bool {
        self.has_additive_noise(states) && self.locations.iter().all(Location::is_affine)
    }
}

pub(super) fn is_free_of(formula: &Expr, states: &[String]) -> bool {
    !states.iter().any(|state| formula.contains(state))
}

/// The value of a formula without names: exact if it is rational, and else rounded to an `f64`.
pub(super) fn constant(formula: &Expr) -> Option<Rational> {
    let exact = formula.simplified().as_number().cloned();
    exact.or_else(|| formula::shortest_decimal(formula.evaluate(&[]).ok()?))
}

/// Squares a scale, cancelling its square roots.
fn square(scale: &Expr) -> Expr {
    match scale {
        Expr::Call(Function::Sqrt, arguments) if arguments.len() == 1 => arguments[0].clone(),
        Expr::Call(Function::Abs, arguments) if arguments.len() == 1 => square(&arguments[0]),
        Expr::Neg(operand) => square(operand),
        Expr::Product(_) | Expr::Div(..) => scale.map_children(&mut square),
        Expr::Pow(base, exponent) => (**base).clone().pow((**exponent).clone() * Expr::from(2)),
        _ => scale.clone().pow(2.into()),
    }
    .simplified()
}
