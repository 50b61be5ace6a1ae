//! Proves that a drift is of Beneš's kind.
//!
//! Such a drift is f = r + g² h′/h, where r is affine and h is a positive eigenfunction of the linear
//! diffusion with drift r. Then V = f′ + f²/g² is a quadratic. Among rational functions of x and one
//! exponential, h can only be a cosh or a Hermite polynomial, and either shows in the denominator of f.

use formula::Expr;
use holonomic::{Polynomial, RationalFunction};
use state_space::Row;

use super::{Diffusion, Symbols, to_f64};

/// The highest degree of the drift's numerator and denominator.
const MAX_DEGREE: u32 = 65;
/// The most terms in either.
const MAX_TERMS: usize = 100;

/// The function h, of the argument u = `rate` · (x − `centre`).
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Weight {
    /// cosh u, for r = 0.
    Cosh,
    /// E (u + Z)^degree for a standard normal Z, for r = ½ g² `rate`² (x − `centre`). The degree is even.
    Hermite { degree: u32 },
}

/// The diffusion of a model's only state, with a Beneš drift that is not affine.
#[derive(Clone, Debug)]
pub(crate) struct BenesDrift {
    pub weight: Weight,
    pub rate: f64,
    pub centre: f64,
    /// g².
    pub noise: f64,
    /// V, if its coefficients are rational.
    pub potential: Option<Polynomial>,
}

impl BenesDrift {
    pub(crate) fn recognise(model: &Diffusion) -> Option<Self> {
        let [equation] = &model.equations()[..] else {
            return None;
        };
        let squares = equation.loadings.iter().map(|g| g.clone().pow(2.into()));
        let (drift, noise) = (equation.drift, Expr::sum(squares));
        if model.uses_row(drift) || model.uses_row(&noise) {
            return None;
        }
        let mut symbols = Symbols::with_states(1);
        let noise = symbols.expand(model, &noise).ok()?;
        symbols.allow_exponentials(model, drift)?;
        let drift = symbols.expand(model, drift).ok()?;
        let is_small =
            |part: &Polynomial| part.degree() <= MAX_DEGREE && part.terms().len() <= MAX_TERMS;
        let is_suitable = !symbols.uses_state(&noise)
            && !symbols.has_root_of_state(&drift)
            && is_small(drift.numerator())
            && is_small(drift.denominator());
        is_suitable.then_some(())?;
        Calculus { model, symbols }.split(&drift, &noise)
    }
}

/// Exact calculus in the state, which is variable 0.
struct Calculus<'a> {
    model: &'a Diffusion,
    symbols: Symbols,
}

impl Calculus<'_> {
    fn split(&self, drift: &RationalFunction, noise: &RationalFunction) -> Option<BenesDrift> {
        // Whatever factor h has beside the denominator is an exponential, which r takes up.
        let divisor = RationalFunction::from(drift.denominator().clone());
        let (first, over) = (self.derivative(&divisor)?, divisor.recip()?);
        let linear = self.symbols.reduce(&(drift - noise * &first * &over))?;
        let slope = self.constant(&self.derivative(&linear)?)?;
        let image = noise * self.derivative(&first)? + (&linear * first).scale(&2.into());
        let eigenvalue = self.constant(&(image * over))?;

        let intercept = self.at_origin(&linear)?;
        let line = &intercept + &slope * RationalFunction::variable(0);
        let potential = &slope + line.pow(2) * noise.recip()? + eigenvalue;
        let noise = self.value(noise).filter(|&noise| noise > 0.0)?;
        let (weight, rate, centre) = match self.symbols.exponential() {
            Some((variable, exponent)) if divisor.contains(variable) => {
                self.cosh(drift.denominator(), variable, exponent)?
            }
            _ => {
                // The eigenfunction is a Hermite polynomial. Only these have no real root.
                let (degree, growth) = (drift.denominator().degree_in(0), self.value(&slope)?);
                (degree > 0 && degree % 2 == 0 && growth > 0.0).then_some(())?;
                let centre = self.value(&-(intercept * slope.recip()?))?;
                let rate = (2.0 * growth / noise).sqrt();
                (Weight::Hermite { degree }, rate, centre)
            }
        };
        (rate.is_normal() && centre.is_finite()).then_some(BenesDrift {
            weight,
            rate,
            centre,
            noise,
            potential: (self.symbols).rational_polynomial(&self.symbols.reduce(&potential)?),
        })
    }

    /// Reads a divisor a + b·Eᵈ, where a and b have one sign, as a cosh.
    fn cosh(
        &self,
        divisor: &Polynomial,
        variable: usize,
        exponent: &RationalFunction,
    ) -> Option<(Weight, f64, f64)> {
        let coefficients = divisor.coefficients_in(variable);
        let [low, between @ .., high] = &coefficients[..] else {
            return None;
        };
        (!divisor.contains(0) && between.iter().all(Polynomial::is_zero)).then_some(())?;
        let odds = self.value(&RationalFunction::new(high.clone(), low.clone())?)?;
        let slope = exponent.derivative(0);
        let root = self.value(&-(self.at_origin(exponent)? * slope.recip()?))?;
        let rate = 0.5 * divisor.degree_in(variable) as f64 * self.value(&slope)?;
        let centre = root - 0.5 * odds.ln() / rate;
        (odds > 0.0 && odds.is_normal()).then_some((Weight::Cosh, rate.abs(), centre))
    }

    fn derivative(&self, function: &RationalFunction) -> Option<RationalFunction> {
        let mut total = function.derivative(0);
        if let Some((variable, exponent)) = self.symbols.exponential() {
            let inner = exponent.derivative(0) * RationalFunction::variable(variable);
            total = total + function.derivative(variable) * inner;
        }
        self.symbols.reduce(&total)
    }

    /// The function's value, if it does not depend on the state.
    fn constant(&self, function: &RationalFunction) -> Option<RationalFunction> {
        let function = self.symbols.reduce(function)?;
        self.derivative(&function)?.is_zero().then_some(())?;
        self.at_origin(&function)
    }

    /// The value at x = 0 of a function that is a polynomial in x, though roots may hide that.
    fn at_origin(&self, function: &RationalFunction) -> Option<RationalFunction> {
        let mut value = function.substitute(0, &RationalFunction::zero())?;
        if let Some((variable, _)) = self.symbols.exponential() {
            value = value.substitute(variable, &RationalFunction::one())?;
        }
        self.symbols.reduce(&value)
    }

    fn value(&self, constant: &RationalFunction) -> Option<f64> {
        let exact = (self.symbols).at_row(self.model, constant, &Row::new(0, &[]))?;
        Some(to_f64(&exact.as_constant()?)).filter(|value| value.is_finite())
    }
}
