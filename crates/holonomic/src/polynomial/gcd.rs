//! Greatest common divisors.
//!
//! Most pairs are coprime, or share a factor in few variables. Images modulo a prime prove that
//! cheaply; what is left goes to the heuristic of Char, Geddes and Gonnet, whose answer is
//! confirmed by division.

use dashu_int::ops::{RemEuclid, UnsignedAbs};
use dashu_int::{IBig, UBig};

use super::{Polynomial, content};
use crate::{MAX_VARIABLES, Monomial, Rational};

const PRIME: u64 = (1 << 31) - 1;

impl Polynomial {
    /// The greatest common divisor, in [primitive](Self::primitive) form.
    #[must_use]
    pub fn gcd(&self, other: &Self) -> Self {
        if self.is_zero() || other.is_zero() {
            return (self + other).primitive().1;
        }
        if self.is_constant() || other.is_constant() {
            return Self::one();
        }
        let (own_monomial, own) = self.without_monomial();
        let (other_monomial, other) = other.without_monomial();
        let monomial = own_monomial.combine(&other_monomial, u32::min);
        gcd_of_primitive(&own, &other) * Self::term(monomial, Rational::ONE)
    }

    /// The least common multiple, in [primitive](Self::primitive) form.
    #[must_use]
    pub fn lcm(&self, other: &Self) -> Self {
        if self.is_zero() || other.is_zero() {
            return Self::zero();
        }
        (self * other.without(&self.gcd(other))).primitive().1
    }

    /// The product of the distinct irreducible factors, in [primitive](Self::primitive) form.
    #[must_use]
    pub fn squarefree(&self) -> Self {
        if self.is_zero() {
            return Self::zero();
        }
        let repeated = (0..MAX_VARIABLES)
            .filter(|&variable| self.contains(variable))
            .fold(self.clone(), |common, variable| {
                common.gcd(&self.derivative(variable))
            });
        self.without(&repeated).primitive().1
    }

    /// The product of the factors in which a variable occurs, in [primitive](Self::primitive) form.
    #[must_use]
    pub fn factors_with(&self, variable: usize) -> Self {
        if self.is_zero() {
            return Self::zero();
        }
        self.without(&gcd_of_all(self.coefficients_in(variable)))
            .primitive()
            .1
    }

    /// The largest monomial factor, and the primitive form of the rest.
    fn without_monomial(&self) -> (Monomial, Self) {
        let mut rest = self.primitive().1;
        let mut common = rest
            .terms
            .last()
            .map_or(Monomial::ONE, |(monomial, _)| *monomial);
        for (monomial, _) in &rest.terms {
            if !common.divides(monomial) {
                common = common.combine(monomial, u32::min);
            }
        }
        rest.terms
            .iter_mut()
            .for_each(|(monomial, _)| *monomial = monomial.over(&common));
        (common, rest)
    }
}

/// The greatest common divisor of many, in primitive form.
pub(crate) fn gcd_of_all(mut polynomials: Vec<Polynomial>) -> Polynomial {
    polynomials.sort_by_key(|polynomial| polynomial.terms.len());
    let mut common = Polynomial::zero();
    for polynomial in &polynomials {
        common = common.gcd(polynomial);
        if !common.is_zero() && common.is_constant() {
            break;
        }
    }
    common
}

fn gcd_of_primitive(a: &Polynomial, b: &Polynomial) -> Polynomial {
    if a.is_constant() || b.is_constant() {
        return Polynomial::one();
    }
    if a == b {
        return a.clone();
    }
    let occurring: Vec<_> = (0..MAX_VARIABLES)
        .filter(|&at| a.contains(at) || b.contains(at))
        .collect();
    let (shared, absent): (Vec<usize>, Vec<usize>) = occurring
        .iter()
        .partition(|&&variable| may_share(a, b, variable));
    if shared.is_empty() {
        return Polynomial::one();
    }
    let (small, large) = if a.degree() <= b.degree() {
        (a, b)
    } else {
        (b, a)
    };
    if shared
        .iter()
        .filter(|&&variable| small.contains(variable))
        .count()
        == occurring
            .iter()
            .filter(|&&variable| small.contains(variable))
            .count()
        && large.divide(small).is_some()
    {
        return small.clone();
    }
    if let Some(&variable) = absent.first() {
        let mut coefficients = a.coefficients_in(variable);
        coefficients.extend(b.coefficients_in(variable));
        return gcd_of_all(coefficients);
    }
    by_evaluation(a, b, shared[0])
}

/// False only if the variable does not occur in the greatest common divisor.
fn may_share(a: &Polynomial, b: &Polynomial, variable: usize) -> bool {
    if !(a.contains(variable) && b.contains(variable)) {
        return false;
    }
    let (mut a, mut b) = (image(a, variable), image(b, variable));
    if a.last() == Some(&0) || b.last() == Some(&0) {
        return true;
    }
    while let Some(&leading) = b.last() {
        while a.len() >= b.len() {
            let (top, offset) = (a[a.len() - 1], a.len() - b.len());
            a.iter_mut()
                .for_each(|entry| *entry = *entry * leading % PRIME);
            for (entry, other) in a[offset..].iter_mut().zip(&b) {
                *entry = (*entry + (PRIME - top) * other) % PRIME;
            }
            while a.last() == Some(&0) {
                a.pop();
            }
        }
        std::mem::swap(&mut a, &mut b);
    }
    a.len() > 1
}

/// The coefficients in one variable modulo the prime, with the others at arbitrary fixed values.
fn image(polynomial: &Polynomial, kept: usize) -> Vec<u64> {
    let mut coefficients = vec![0; polynomial.degree_in(kept) as usize + 1];
    for (monomial, coefficient) in &polynomial.terms {
        let mut value = (coefficient % PRIME as i64).rem_euclid(PRIME as i64) as u64;
        for variable in (0..MAX_VARIABLES).filter(|&variable| variable != kept) {
            let point = (0x9e37_79b9_7f4a_7c15_u64.rotate_left(4 * variable as u32 + 1)) % PRIME;
            (0..monomial.power(variable)).for_each(|_| value = value * point % PRIME);
        }
        let entry = &mut coefficients[monomial.power(kept) as usize];
        *entry = (*entry + value) % PRIME;
    }
    coefficients
}

/// Puts a large integer in place of a variable, and reads the divisor off the digits of the images'
/// divisor. Past twice the smaller height, a candidate that divides both is the greatest; and only
/// finitely many integers fail to give one.
fn by_evaluation(a: &Polynomial, b: &Polynomial, variable: usize) -> Polynomial {
    let height = |polynomial: &Polynomial| {
        polynomial
            .terms
            .iter()
            .map(|(_, coefficient)| coefficient.unsigned_abs())
            .max()
            .unwrap_or_default()
    };
    let mut base: IBig = IBig::from(height(a).min(height(b))) * 2 + 1009;
    loop {
        let point = Polynomial::constant(base.clone());
        let (left, right) = (
            a.substitute(variable, &point),
            b.substitute(variable, &point),
        );
        if let (Some((_, first)), false) = (left.terms.first(), right.is_zero()) {
            let whole = content(content(first.unsigned_abs(), &left.terms), &right.terms);
            let image = left.gcd(&right).scale(&whole.into());
            let candidate = from_digits(image, &base, variable).primitive().1;
            if a.divide(&candidate).is_some() && b.divide(&candidate).is_some() {
                return candidate;
            }
        }
        base = &base * IBig::from((&base).unsigned_abs().nth_root(4) + 2_u8) + 1;
    }
}

/// The polynomial with coefficients in `(-base/2, base/2]` whose value at `base` is `image`.
fn from_digits(image: Polynomial, base: &IBig, variable: usize) -> Polynomial {
    let mut terms = Vec::new();
    for (monomial, mut rest) in image.terms {
        let mut power = 0;
        while !rest.is_zero() {
            let mut digit = IBig::from((&rest).rem_euclid(base));
            if &digit * 2 > *base {
                digit -= base;
            }
            rest = (rest - &digit) / base;
            terms.push((monomial.with_power(variable, power), digit));
            power += 1;
        }
    }
    Polynomial::collect(terms, UBig::ONE)
}
