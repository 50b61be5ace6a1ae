//! How a formula depends on the state, however it is spelled.

use std::collections::{BTreeMap, HashMap};

use formula::{Expr, Function, Rational};
use state_space::Dependence::{self, Affine, Constant, General};

use super::Analyser;

/// Multiplying out gives up after so many steps more than the formula has nodes, or at this power.
const EXTRA_STEPS: usize = 2000;
const MAX_POWER: usize = 8;
/// The extra steps of all the formulas of a model together.
pub(super) const SPARE_STEPS: usize = 1000 * EXTRA_STEPS;

impl Analyser<'_> {
    /// The dependence that shows without any algebra.
    pub(super) fn plain_dependence(&self, expr: &Expr) -> Dependence {
        let of_children = expr.children().map(|child| self.plain_dependence(child));
        match expr {
            Expr::Name(name) if self.is_state(name) => Affine,
            Expr::Neg(_) | Expr::Sum(_) => of_children.max().unwrap_or(Constant),
            Expr::Product(_) => of_children.fold(Constant, |a, b| {
                if a.min(b) == Constant {
                    a.max(b)
                } else {
                    General
                }
            }),
            Expr::Div(top, bottom) => match self.plain_dependence(bottom) {
                Constant => self.plain_dependence(top),
                _ => General,
            },
            Expr::Call(Function::If, parts) if self.plain_dependence(&parts[0]) == Constant => {
                of_children.skip(1).max().unwrap_or(Constant)
            }
            _ if of_children.max().is_some_and(|worst| worst > Constant) => General,
            _ => Constant,
        }
    }

    /// The formula as written, which keeps its rounding, unless algebra shows that it uses fewer
    /// names or depends more simply on the state.
    pub(super) fn reduced(&mut self, written: Expr) -> Expr {
        if matches!(written, Expr::Number(_) | Expr::Name(_)) {
            return written;
        }
        let simplified = written.simplified();
        let dependence = self.plain_dependence(&simplified);
        if dependence > Constant
            && let Some(expanded) = expand(&simplified, &mut self.spare_steps)
            && self.plain_dependence(&expanded) < dependence
        {
            return expanded;
        }
        let is_simpler =
            dependence < self.plain_dependence(&written) || simplified.names() != written.names();
        if is_simpler { simplified } else { written }
    }
}

/// The formula multiplied out, if that is quick.
fn expand(expr: &Expr, spare_steps: &mut usize) -> Option<Expr> {
    let extra = EXTRA_STEPS.min(*spare_steps);
    let mut expander = Expander {
        atoms: Vec::new(),
        numbers: HashMap::new(),
        steps_left: extra,
    };
    let term = |(monomial, coefficient): (Vec<usize>, Rational), atoms: &[Expr]| {
        Expr::product(
            monomial
                .iter()
                .map(|&atom| atoms[atom].clone())
                .chain([coefficient.into()]),
        )
    };
    let polynomial = expander.polynomial(expr);
    *spare_steps -= extra.saturating_sub(expander.steps_left);
    let polynomial = polynomial?;
    let size = |monomial: &Vec<usize>| {
        monomial
            .iter()
            .map(|&atom| super::size(&expander.atoms[atom]))
            .sum::<usize>()
    };
    if polynomial.keys().map(size).sum::<usize>() > extra + 4 * super::size(expr) {
        return None;
    }
    Some(Expr::sum(
        polynomial
            .into_iter()
            .map(|entry| term(entry, &expander.atoms)),
    ))
}

/// Coefficients by monomial, a monomial being a sorted list of atoms.
type Polynomial = BTreeMap<Vec<usize>, Rational>;

/// Treats every name, and every part that is not a polynomial, as an unknown of its own: an atom.
struct Expander {
    atoms: Vec<Expr>,
    numbers: HashMap<Expr, usize>,
    steps_left: usize,
}

impl Expander {
    fn polynomial(&mut self, expr: &Expr) -> Option<Polynomial> {
        self.steps_left += 4;
        let constant = |value: Rational| Polynomial::from([(Vec::new(), value)]);
        match expr {
            Expr::Number(value) => Some(constant(value.clone())),
            Expr::Neg(operand) => Some(
                self.polynomial(operand)?
                    .into_iter()
                    .map(|(monomial, value)| (monomial, -value))
                    .collect(),
            ),
            Expr::Sum(terms) => terms.iter().try_fold(Polynomial::new(), |mut sum, term| {
                for (monomial, value) in self.polynomial(term)? {
                    add_term(&mut sum, monomial, value)?;
                }
                Some(sum)
            }),
            Expr::Product(factors) => {
                factors
                    .iter()
                    .try_fold(constant(Rational::ONE), |product, factor| {
                        let factor = self.polynomial(factor)?;
                        self.product(&product, &factor)
                    })
            }
            Expr::Div(top, bottom) => {
                let top = self.polynomial(top)?;
                let reciprocal = self.atom(Expr::ONE / (**bottom).clone());
                self.product(&top, &reciprocal)
            }
            Expr::Pow(base, exponent) => {
                let whole = exponent
                    .as_number()
                    .and_then(|value| usize::try_from(value.clone()).ok());
                let Some(count) = whole.filter(|&count| count <= MAX_POWER) else {
                    return Some(self.atom(expr.clone()));
                };
                let base = self.polynomial(base)?;
                (0..count).try_fold(constant(Rational::ONE), |power, _| {
                    self.product(&power, &base)
                })
            }
            Expr::Call(Function::Log, arguments) => match &arguments[0] {
                Expr::Call(Function::Exp, inner) => self.polynomial(&inner[0]),
                _ => Some(self.atom(expr.clone())),
            },
            _ => Some(self.atom(expr.clone())),
        }
    }

    fn atom(&mut self, expr: Expr) -> Polynomial {
        let number = *self.numbers.entry(expr).or_insert_with_key(|expr| {
            self.atoms.push(expr.clone());
            self.atoms.len() - 1
        });
        Polynomial::from([(vec![number], Rational::ONE)])
    }

    fn product(&mut self, a: &Polynomial, b: &Polynomial) -> Option<Polynomial> {
        let mut product = Polynomial::new();
        for (left, x) in a {
            for (right, y) in b {
                let mut monomial = [left.as_slice(), right].concat();
                monomial.sort_unstable();
                self.steps_left = self.steps_left.checked_sub(1 + monomial.len())?;
                add_term(&mut product, monomial, x * y)?;
            }
        }
        Some(product)
    }
}

/// Fails when a coefficient grows long enough to make the arithmetic slow.
fn add_term(sum: &mut Polynomial, monomial: Vec<usize>, value: Rational) -> Option<()> {
    const MAX_WORDS: usize = 64;
    let total = sum.remove(&monomial).unwrap_or_default() + value;
    let words = total.numerator().as_sign_words().1.len() + total.denominator().as_words().len();
    if !total.is_zero() {
        sum.insert(monomial, total);
    }
    (words <= MAX_WORDS).then_some(())
}
