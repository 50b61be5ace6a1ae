//! Turns formulas into the rational functions of an integrand.
//!
//! While it is built, the variables 0 and 1 are those of integration and the parameters follow.

use formula::{Expr, Function};
use holonomic::{MAX_VARIABLES, Polynomial, Rational, RationalFunction, Variables};
use state_space::{EntryId, Error, ErrorKind, Layout, Result};

use super::draw::{Draw, constant, is_free_of};
use super::row_formula::{RowFormula, observed};
use super::{Core, Parameter};
use crate::integrand::{Factor, INNER, Integrand, Prior};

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
    pub fn new(layout: &'a Layout, entry: EntryId) -> Self {
        Self {
            layout,
            entry,
            parameters: Vec::new(),
            factors: Vec::new(),
        }
    }

    pub fn unsupported(&self, requirement: &'static str) -> Error {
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

    pub fn parameter(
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
    pub fn free(&mut self, letter: &str, formula: &Expr) -> Result<RationalFunction> {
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

    /// A formula that depends on the states through one combination of them, which becomes `variable`.
    pub fn function(
        &mut self,
        formula: &Expr,
        direction: &[Rational],
        variable: usize,
    ) -> Result<RationalFunction> {
        let pivot = direction
            .iter()
            .position(|weight| !weight.is_zero())
            .unwrap_or(0);
        let in_one = self.with_parameters(formula)?.substitute_with(&|name| {
            let state = self.layout.states().iter().position(|own| own == name)?;
            Some(if state == pivot {
                Expr::name(slot(variable))
            } else {
                Expr::ZERO
            })
        });
        let function = self.expand(&in_one, (0..MAX_VARIABLES).map(slot).collect(), formula)?;
        if has_real_zero(function.denominator(), variable) {
            return Err(self.refuse(formula, "it has a pole at a real state"));
        }
        Ok(function)
    }

    /// The weights, with 1 as the first that is not 0, of the one combination of the states on which
    /// all the formulas depend.
    pub fn direction(&self, formulas: &[(EntryId, Expr)]) -> Result<Vec<Rational>> {
        let states = self.layout.states();
        let mut found: Option<Vec<Rational>> = None;
        for (id, formula) in formulas.iter().filter(|_| states.len() > 1) {
            let mut scratch = Builder::new(self.layout, *id);
            let renamed = scratch.with_parameters(formula)?;
            let names: Vec<String> = renamed.names().into_iter().map(str::to_owned).collect();
            let function = scratch.expand(&renamed, names.clone(), formula)?;
            let slope = |state: &String| {
                names
                    .iter()
                    .position(|name| name == state)
                    .map(|at| function.derivative(at))
            };
            let gradient: Vec<_> = states
                .iter()
                .map(|state| slope(state).unwrap_or_default())
                .collect();
            let Some(first) = gradient.iter().find(|own| !own.is_zero()) else {
                continue;
            };
            let own: Option<Vec<Rational>> = gradient
                .iter()
                .map(|own| (own / first).as_constant())
                .collect();
            if own.is_none()
                || found
                    .as_ref()
                    .is_some_and(|found| Some(found) != own.as_ref())
            {
                return Err(scratch.refuse(formula, "with several states, all that is nonlinear must depend on one fixed linear combination of them"));
            }
            found = own;
        }
        Ok(found.unwrap_or_else(|| {
            (0..states.len())
                .map(|state| u8::from(state == 0).into())
                .collect()
        }))
    }

    /// One over a variance that may depend on the state.
    pub fn precision(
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
    pub fn add_sensor(&mut self, sensor: &Draw, direction: &[Rational]) -> Result<()> {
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
    pub fn finish(
        self,
        integrals: usize,
        prior: Prior,
        subject: &str,
        statistics: &[RationalFunction],
        extra_variance: &RationalFunction,
    ) -> Result<Core> {
        let renumber = |function: &RationalFunction| {
            function.rename(&|at| {
                if at < FIRST_PARAMETER {
                    at
                } else {
                    at + integrals - FIRST_PARAMETER
                }
            })
        };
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
            statistics: statistics.iter().map(renumber).collect(),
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
            meanings,
        })
    }

    /// Replaces each largest part that is free of the state by a number or a parameter's slot.
    fn with_parameters(&mut self, formula: &Expr) -> Result<Expr> {
        let states = self.layout.states();
        if is_free_of(formula, states) {
            let function = self.free("u", formula)?;
            let variable = (0..MAX_VARIABLES).find(|&at| function.contains(at));
            return Ok(variable.map_or_else(
                || function.as_constant().unwrap_or_default().into(),
                |at| Expr::name(slot(at)),
            ));
        }
        let mut grouped = |parts: &[Expr], join: fn(Vec<Expr>) -> Expr| -> Result<Expr> {
            let (free, mut varying): (Vec<Expr>, Vec<Expr>) = parts
                .iter()
                .cloned()
                .partition(|part| is_free_of(part, states));
            varying.push(join(free));
            Ok(join(
                varying
                    .iter()
                    .map(|part| self.with_parameters(part))
                    .collect::<Result<_>>()?,
            ))
        };
        match formula {
            Expr::Sum(terms) => grouped(terms, Expr::sum),
            Expr::Product(factors) => grouped(factors, Expr::product),
            Expr::Neg(operand) => Ok(-self.with_parameters(operand)?),
            Expr::Div(top, bottom) => {
                Ok(self.with_parameters(top)? / self.with_parameters(bottom)?)
            }
            Expr::Pow(base, exponent) => match constant(exponent).filter(Rational::is_int) {
                Some(whole) => Ok(self.with_parameters(base)?.pow(whole.into())),
                None => Err(self.refuse(
                    formula,
                    "a power of the state needs a constant, whole exponent",
                )),
            },
            Expr::Call(Function::Abs | Function::Min | Function::Max | Function::Clamp, _) => {
                Err(self.refuse(formula, "it has a kink, and the densities must be smooth"))
            }
            Expr::Call(..) => Err(self.refuse(
                formula,
                "it is not a rational function of the state, which a holonomic density needs here",
            )),
            _ => Ok(formula.clone()),
        }
    }

    fn expand(
        &self,
        formula: &Expr,
        names: Vec<String>,
        original: &Expr,
    ) -> Result<RationalFunction> {
        Variables::new(names)
            .and_then(|variables| variables.rational_function(formula))
            .map_err(|error| match error {
                holonomic::Error::DivisionByZero { .. } => {
                    self.refuse(original, "it divides by zero")
                }
                _ => self.refuse(original, "it is too large to expand"),
            })
    }
}

/// A variable's name while it is built. No name of a model has a space.
fn slot(variable: usize) -> String {
    format!("slot {variable}")
}

/// Whether a polynomial has a real zero in a variable whatever the parameters, as far as is plain.
fn has_real_zero(polynomial: &Polynomial, variable: usize) -> bool {
    let distinct = polynomial.factors_with(variable).squarefree();
    let fixed =
        (0..MAX_VARIABLES)
            .filter(|&at| at != variable)
            .fold(distinct.clone(), |rest, at| {
                rest.coefficients_in(at)
                    .iter()
                    .fold(Polynomial::zero(), |common, own| common.gcd(own))
            });
    distinct.degree_in(variable) % 2 == 1 || fixed.real_root_count().is_some_and(|count| count > 0)
}
