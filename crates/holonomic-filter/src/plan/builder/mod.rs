//! Turns formulas into the rational functions of an integrand.
//!
//! While it is built, the variables 0 and 1 are those of integration and the parameters follow.

mod formulas;

use formula::Expr;
use holonomic::{MAX_VARIABLES, Polynomial, Rational, RationalFunction, Variables};
use state_space::{EntryId, Error, ErrorKind, Layout, Result};

use super::draw::{Draw, constant, is_free_of};
use super::row_formula::{RowFormula, observed};
use super::{Core, Parameter};
use crate::integrand::{Factor, INNER, Integrand, Prior, moved};
use formulas::has_real_zero;

const FIRST_PARAMETER: usize = 2;
/// What is left after two variables of integration and two of the prior.
const MAX_PARAMETERS: usize = MAX_VARIABLES - 4;

pub(super) struct Builder<'a> {
    layout: &'a Layout,
    /// The entry that errors name.
    pub entry: EntryId,
    /// Each parameter's name, meaning and source.
    parameters: Vec<(String, String, Parameter)>,
    pub factors: Vec<Factor>,
}

impl<'a> Builder<'a> {
    pub(crate) fn new(layout: &'a Layout, entry: EntryId) -> Self {
        Self {
            layout,
            entry,
            parameters: Vec::new(),
            factors: Vec::new(),
        }
    }

    pub(crate) fn unsupported(&self, requirement: &'static str) -> Error {
        self.layout
            .error_in(self.entry, ErrorKind::Unsupported { requirement })
    }

    fn refuse(&self, part: &Expr, reason: &'static str) -> Error {
        self.layout.error_in(
            self.entry,
            ErrorKind::UnsupportedFormula {
                part: part.to_string(),
                reason,
            },
        )
    }

    /// The number of the parameter with this meaning, which is named `letter`, `letter2`, ….
    fn number(&mut self, letter: &str, meaning: String, source: Parameter) -> Result<usize> {
        if let Some(known) = self
            .parameters
            .iter()
            .position(|(_, own, _)| *own == meaning)
        {
            return Ok(known);
        }
        if self.parameters.len() == MAX_PARAMETERS {
            let (quantity, limit) = (
                "the number of values that a row gives the integral",
                MAX_PARAMETERS,
            );
            return Err(self.layout.error_in(
                self.entry,
                ErrorKind::TooLarge {
                    quantity,
                    needed: limit + 1,
                    limit,
                },
            ));
        }
        let name = match self
            .parameters
            .iter()
            .filter(|(name, ..)| name.starts_with(letter))
            .count()
        {
            0 => letter.to_owned(),
            earlier => format!("{letter}{}", earlier + 1),
        };
        self.parameters.push((name, meaning, source));
        Ok(self.parameters.len() - 1)
    }

    pub(crate) fn parameter(
        &mut self,
        letter: &str,
        meaning: &str,
        source: Parameter,
    ) -> Result<RationalFunction> {
        Ok(RationalFunction::variable(
            FIRST_PARAMETER + self.number(letter, meaning.to_owned(), source)?,
        ))
    }

    /// A formula free of the state, as a number or as a new parameter.
    pub(crate) fn free(&mut self, letter: &str, formula: &Expr) -> Result<RationalFunction> {
        if formula.names().is_empty() {
            return constant(formula)
                .map(RationalFunction::constant)
                .ok_or_else(|| self.refuse(formula, "it has no finite value"));
        }
        self.parameter(
            letter,
            &formula.to_string(),
            Parameter::Row(RowFormula::new(formula, self.layout)),
        )
    }

    /// One over a variance that may depend on the state.
    pub(crate) fn precision(
        &mut self,
        variance: &Expr,
        direction: &[Rational],
        variable: usize,
    ) -> Result<RationalFunction> {
        if is_free_of(variance, self.layout.states()) && !variance.names().is_empty() {
            return self.free("p", &(Expr::ONE / variance.clone()));
        }
        let function = self.function(variance, direction, variable)?;
        self.invert(&function, variable)
    }

    fn invert(&self, variance: &RationalFunction, variable: usize) -> Result<RationalFunction> {
        let precision = variance
            .recip()
            .filter(|precision| !has_real_zero(precision.denominator(), variable));
        precision
            .ok_or_else(|| self.unsupported("a density here, so noise that vanishes at no state"))
    }

    /// Adds the densities of an observation entry, as functions of the inner variable.
    pub(crate) fn add_sensor(&mut self, sensor: &Draw, direction: &[Rational]) -> Result<()> {
        self.entry = sensor.id;
        let mut residuals = Vec::new();
        for (&column, location) in sensor.targets.iter().zip(&sensor.locations) {
            let target = self.free(
                "y",
                &(observed(self.layout, column) - location.offset.clone()),
            )?;
            residuals.push(
                target
                    - self.function(&location.varying(self.layout.states()), direction, INNER)?,
            );
        }
        if let [variance] = &sensor.covariance[..] {
            let precision = self.precision(variance, direction, INNER)?;
            self.factors.push(Factor {
                shape: sensor.shape.clone(),
                residual: residuals.remove(0),
                precision,
            });
            return Ok(());
        }
        // Each target given those before it, by Gaussian elimination.
        let size = residuals.len();
        let entries = sensor
            .covariance
            .iter()
            .map(|entry| self.function(entry, direction, INNER));
        let mut covariance = entries.collect::<Result<Vec<_>>>()?;
        for pivot in 0..size {
            let precision = self.invert(&covariance[pivot * size + pivot], INNER)?;
            for row in pivot + 1..size {
                let gain = &covariance[row * size + pivot] * &precision;
                residuals[row] = &residuals[row] - &gain * &residuals[pivot];
                for column in pivot + 1..size {
                    covariance[row * size + column] = &covariance[row * size + column]
                        - &gain * &covariance[pivot * size + column];
                }
            }
            self.factors.push(Factor {
                shape: sensor.shape.clone(),
                residual: residuals[pivot].clone(),
                precision,
            });
        }
        Ok(())
    }

    /// Numbers the variables for good. `subject` says what the prior is a law of.
    pub(crate) fn finish(
        self,
        integrals: usize,
        prior: Prior,
        subject: &str,
        statistics: &[RationalFunction],
        extra_variance: &RationalFunction,
    ) -> Result<Core> {
        let centre = if integrals == 1 {
            self.centre(statistics)
        } else {
            Rational::ZERO
        };
        let subject = match centre.is_zero() {
            true => subject.to_owned(),
            false => format!("{subject} less {centre}"),
        };
        let shifted =
            RationalFunction::variable(INNER) + RationalFunction::constant(centre.clone());
        let renumber = |function: &RationalFunction| {
            moved(function, &shifted).rename(&|at| {
                if at < FIRST_PARAMETER {
                    at
                } else {
                    at + integrals - FIRST_PARAMETER
                }
            })
        };
        let mut statistics: Vec<_> = statistics.iter().map(renumber).collect();
        let mut levels = [0.0; 2];
        if !centre.is_zero() {
            for (statistic, level) in statistics.iter_mut().zip(&mut levels) {
                let at_centre = statistic.substitute(INNER, &RationalFunction::zero());
                let at_centre = at_centre
                    .and_then(|own| own.as_constant())
                    .unwrap_or_default();
                *level = at_centre.to_f64().value();
                *statistic = &*statistic - RationalFunction::constant(at_centre);
            }
        }
        let of_prior = match prior {
            Prior::Natural => [
                ("a", "the mean over the variance"),
                ("b", "one over the variance"),
            ],
            Prior::Moments => [("m", "the mean"), ("v", "the variance")],
        };
        let mut meanings: Vec<_> = self
            .parameters
            .iter()
            .map(|(name, meaning, _)| (name.clone(), meaning.clone()))
            .collect();
        meanings.extend(
            of_prior.map(|(name, meaning)| (name.to_owned(), format!("{meaning} of {subject}"))),
        );
        let over: &[&str] = if integrals == 1 { &["s"] } else { &["x", "t"] };
        let names = over
            .iter()
            .copied()
            .chain(meanings.iter().map(|(name, _)| name.as_str()));
        let factors = self.factors.iter().map(
            |Factor {
                 shape,
                 residual,
                 precision,
             }| Factor {
                shape: shape.clone(),
                residual: renumber(residual),
                precision: renumber(precision),
            },
        );
        let integrand = Integrand {
            variables: Variables::new(names).map_err(|_| self.unsupported("fewer variables"))?,
            integrals,
            prior,
            factors: factors.collect(),
            statistics,
            extra_variance: renumber(extra_variance),
        };
        let parameters = self
            .parameters
            .into_iter()
            .map(|(.., source)| source)
            .collect();
        Ok(Core {
            integrand,
            entry: self.entry,
            parameters,
            centre: centre.to_f64().value(),
            levels,
            meanings,
        })
    }

    /// The mean of the poles, if no row moves it, and else 0. The basis is made of powers of the
    /// variable, which cancel unless it is measured from near where the model acts.
    fn centre(&self, statistics: &[RationalFunction]) -> Rational {
        let functions = self
            .factors
            .iter()
            .flat_map(|factor| [&factor.residual, &factor.precision]);
        let poles = (functions.chain(statistics))
            .fold(Polynomial::one(), |all, own| all.lcm(own.denominator()));
        let coefficients = poles.squarefree().coefficients_in(INNER);
        let [.., next, leading] = &coefficients[..] else {
            return Rational::ZERO;
        };
        let sum = RationalFunction::new(next.clone(), leading.clone())
            .and_then(|ratio| ratio.as_constant());
        -sum.unwrap_or_default() / Rational::from(coefficients.len() - 1)
    }
}
