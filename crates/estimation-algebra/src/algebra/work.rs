//! A budget that is counted and not timed, so that a verdict is the same on every machine.

use holonomic::{Monomial, Operator, Rational};

/// A bracket of operators whose degrees add up to more is never affordable.
const MAX_DEGREE: u32 = 2000;

/// The work that is left, in operations on terms with short coefficients.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Work(u64);

impl Work {
    pub(crate) fn new(operations: u64) -> Self {
        Self(operations)
    }

    /// `None` once the budget is spent, and ever after.
    pub(crate) fn spend(&mut self, operations: u64) -> Option<()> {
        self.0 = self.0.saturating_sub(operations);
        (self.0 > 0).then_some(())
    }

    /// Pays for arithmetic that gave this number.
    pub(crate) fn spend_on(&mut self, value: &Rational) -> Option<()> {
        let words = words(value);
        self.spend(if words <= 2 {
            1
        } else {
            words + words * words / 32
        })
    }

    /// The bracket, which is paid for before it is computed.
    pub(crate) fn bracket(&mut self, left: &Operator, right: &Operator) -> Option<Operator> {
        self.pay_for_product(left, right)?;
        self.pay_for_product(right, left)?;
        Some(left.bracket(right))
    }

    pub(crate) fn product(&mut self, left: &Operator, right: &Operator) -> Option<Operator> {
        self.pay_for_product(left, right)?;
        Some(left * right)
    }

    fn pay_for_product(&mut self, left: &Operator, right: &Operator) -> Option<()> {
        if left.degree() + right.degree() > MAX_DEGREE {
            self.0 = 0;
        }
        let pairs = left.terms().len() as u64 * right.terms().len() as u64;
        self.spend(2 + pairs / 4)?;
        let ((lefts, left_words), (rights, right_words)) = (survey(left), survey(right));
        let mut terms = 0_u64;
        for left in &lefts {
            let variables = 0..holonomic::MAX_VARIABLES;
            let orders = variables.map(|variable| (variable, left.order(variable)));
            let orders: Vec<_> = orders.filter(|&(_, order)| order > 0).collect();
            for right in &rights {
                let choices = (orders.iter()).map(|&(at, order)| 1 + order.min(right.power(at)));
                let all = choices.map(u64::from).fold(1, u64::saturating_mul);
                terms = terms.saturating_add(all - 1);
            }
        }
        let each = 1 + left_words * right_words / 32 + (left_words + right_words) / 8;
        self.spend((pairs / 4).saturating_add(terms).saturating_mul(each))
    }
}

fn words(value: &Rational) -> u64 {
    let top = value.numerator().as_sign_words().1;
    ((size_of_val(top) + size_of_val(value.denominator().as_words())) as u64).div_ceil(8)
}

/// The monomials, and the length of the longest coefficient.
fn survey(operator: &Operator) -> (Vec<Monomial>, u64) {
    let mut longest = 0;
    let monomials = operator.terms().map(|(monomial, coefficient)| {
        longest = longest.max(words(&coefficient));
        monomial
    });
    (monomials.collect(), longest)
}
