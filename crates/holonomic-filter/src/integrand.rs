//! The integral that is left of a step once its Gaussian parts are done in closed form.

use holonomic::{Hyperexponential, Rational, RationalFunction, Variables};

/// The variable of the only integral, or of the inner one, which is over the new state.
pub(crate) const INNER: usize = 0;
/// The variable of the outer integral, over the previous state, if there are two.
pub(crate) const OUTER: usize = 1;

/// How a density depends on `w = residual² · precision`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Shape {
    Normal,
    /// With these degrees of freedom. Cauchy's law has 1.
    Student(Rational),
    /// `exp(−w/2)`, not normalised.
    Penalty,
}

/// One density in the integrand.
#[derive(Clone, Debug)]
pub(crate) struct Factor {
    pub shape: Shape,
    pub residual: RationalFunction,
    /// One over the square of the scale.
    pub precision: RationalFunction,
}

pub(crate) fn product_of(factors: &[Factor]) -> Hyperexponential {
    (factors.iter()).fold(Hyperexponential::default(), |product, factor| {
        product * factor.function()
    })
}

impl Factor {
    /// The density, up to a constant.
    pub(crate) fn function(&self) -> Hyperexponential {
        let power = |base: &RationalFunction, exponent: Rational| {
            Hyperexponential::power(base, &exponent).unwrap_or_default()
        };
        let square = self.residual.pow(2) * &self.precision;
        let kernel = match &self.shape {
            Shape::Student(freedom) => power(
                &(square + RationalFunction::constant(freedom.clone())),
                -(freedom + Rational::ONE) * half(),
            ),
            _ => Hyperexponential::exp(square.scale(&-half())),
        };
        match self.shape {
            Shape::Penalty => kernel,
            _ => kernel * power(&self.precision, half()),
        }
    }

    /// The same density, with `inner` in place of the inner variable.
    pub(crate) fn at(&self, inner: &RationalFunction) -> Self {
        Self {
            shape: self.shape.clone(),
            residual: moved(&self.residual, inner),
            precision: moved(&self.precision, inner),
        }
    }
}

/// A function with `inner`, which must be a shift of the inner variable, in place of that variable.
pub(crate) fn moved(function: &RationalFunction, inner: &RationalFunction) -> RationalFunction {
    function
        .substitute(INNER, inner)
        .expect("a shift takes no denominator to 0")
}

/// How the last two variables give the Gaussian prior of the last variable of integration, `s`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Prior {
    /// As `exp(a·s − b·s²/2)`, not normalised.
    Natural,
    /// As the normal density with mean `m` and variance `v`.
    Moments,
}

impl Prior {
    #[inline]
    pub(crate) fn variables(self, mean: f64, variance: f64) -> [f64; 2] {
        match self {
            Self::Natural => [mean / variance, 1.0 / variance],
            Self::Moments => [mean, variance],
        }
    }

    pub(crate) fn moments(self, [first, second]: [f64; 2]) -> (f64, f64) {
        match self {
            Self::Natural => (first / second, 1.0 / second),
            Self::Moments => (first, second),
        }
    }

    /// The factor that normalises the prior, up to a constant: `exp(−.0) · .1`.
    #[inline]
    pub(crate) fn normaliser(self, [first, second]: [f64; 2]) -> (f64, f64) {
        match self {
            Self::Natural => (0.5 * first * first / second, second.sqrt()),
            Self::Moments => (0.0, 1.0),
        }
    }
}

/// A prior times some densities. A step needs its mass, and the mean and covariance of one or two
/// statistics under it.
#[derive(Clone, Debug)]
pub(crate) struct Integrand {
    /// The variables of integration, the row's parameters, and the two of the prior.
    pub variables: Variables,
    /// The number of variables of integration: 1 or 2.
    pub integrals: usize,
    pub prior: Prior,
    pub factors: Vec<Factor>,
    pub statistics: Vec<RationalFunction>,
    /// A variance whose mean is added to that of the last statistic.
    pub extra_variance: RationalFunction,
}

impl Integrand {
    pub(crate) fn count(&self) -> usize {
        self.variables.names().len()
    }

    /// The whole integrand.
    pub(crate) fn function(&self) -> Hyperexponential {
        let [s, first, second] = [self.integrals - 1, self.count() - 2, self.count() - 1]
            .map(RationalFunction::variable);
        let prior = match self.prior {
            Prior::Natural => {
                Hyperexponential::exp(first * &s - (second * s.pow(2)).scale(&half()))
            }
            Prior::Moments => {
                let height = Hyperexponential::power(&second, &-half()).unwrap_or_default();
                Hyperexponential::exp(((s - first).pow(2) / second).scale(&-half())) * height
            }
        };
        prior * product_of(&self.factors)
    }

    /// What is integrated against the integrand: 1, the statistics, then their products by [`pairs`].
    pub(crate) fn weights(&self) -> Vec<RationalFunction> {
        let mut weights = vec![RationalFunction::one()];
        weights.extend(self.statistics.iter().cloned());
        weights.extend(
            pairs(self.statistics.len())
                .iter()
                .map(|&(i, j)| &self.statistics[i] * &self.statistics[j]),
        );
        weights
            .last_mut()
            .into_iter()
            .for_each(|last| *last = &*last + &self.extra_variance);
        weights
    }

    /// Whether the integrand falls faster than any exponential in the inner variable.
    pub(crate) fn decays(&self) -> bool {
        let degree = |function: &RationalFunction| {
            i64::from(function.numerator().degree_in(INNER))
                - i64::from(function.denominator().degree_in(INNER))
        };
        let confines = |factor: &Factor| {
            factor.shape == Shape::Normal
                && 2 * degree(&factor.residual) + degree(&factor.precision) > 1
        };
        self.integrals == 1 || self.factors.iter().any(confines)
    }

    /// A text that two integrands share only if one derivation serves both.
    pub(crate) fn key(&self) -> String {
        let show = |function: &RationalFunction| function.display(&self.variables).to_string();
        let factors = self.factors.iter().map(|factor| {
            let shape = match &factor.shape {
                Shape::Normal => "normal".to_owned(),
                Shape::Student(freedom) => format!("student {freedom}"),
                Shape::Penalty => "penalty".to_owned(),
            };
            format!(
                "{shape}({}, {})",
                show(&factor.residual),
                show(&factor.precision)
            )
        });
        let (over, parameters) = self.variables.names().split_at(self.integrals);
        let (factors, weights): (Vec<_>, Vec<_>) =
            (factors.collect(), self.weights().iter().map(show).collect());
        format!(
            "over {}; in {}; of {}; for {}",
            over.join(" "),
            parameters.join(" "),
            factors.join(" "),
            weights.join(", ")
        )
    }
}

pub(crate) fn half() -> Rational {
    Rational::from_parts(1.into(), 2_u8.into())
}

/// The products that the covariance of one or two statistics needs. The last is the last one's square.
#[inline]
pub(crate) fn pairs(statistics: usize) -> &'static [(usize, usize)] {
    if statistics == 1 {
        &[(0, 0)]
    } else {
        &[(0, 0), (0, 1), (1, 1)]
    }
}

/// The values that a row gives an integrand.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Query<'a> {
    pub parameters: &'a [f64],
    pub mean: f64,
    pub variance: f64,
    /// For each statistic, the variance that the state has apart from it, in its units. Errors are
    /// judged against this and its own variance together.
    pub floors: [f64; 2],
}

/// The answer to a [`Query`].
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Moments {
    /// With the prior normalised.
    pub log_mass: f64,
    pub means: [f64; 2],
    pub covariance: [[f64; 2]; 2],
    /// Whether quadrature stopped short of its tolerance.
    pub is_rough: bool,
}
