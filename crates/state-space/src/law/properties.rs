//! What each law is like. Every match here is exhaustive, so a new law must state each property.

use std::f64::consts::TAU;

use numerics::Scalar;

use super::{Distribution, Law, Shape};

/// The kind of set that a law's values lie in, whatever its arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Support {
    /// The real line.
    Line,
    /// From zero up.
    Positive,
    /// An interval that [`Distribution::support`] gives. With limits, an end may be infinite.
    Interval,
    /// Angles.
    Circle,
    /// Whole numbers from zero up.
    Counts,
}

/// How slowly the heavier tail of a law may fall, lightest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Tails {
    /// The support is bounded.
    Bounded,
    /// Like exp(−x²).
    Gaussian,
    /// Like exp(−x), or somewhat faster.
    Exponential,
    /// More slowly, but every moment exists.
    Subexponential,
    /// Like a power of x, or in an unknown way: see [`Distribution::tail_index`].
    Power,
}

/// A place where the density is not smooth: where the value equals one of the arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Corner {
    /// The position of that argument.
    pub argument: usize,
    /// Whether the density jumps there. Otherwise it has a kink.
    pub is_jump: bool,
}

impl Law {
    /// The kind of set that the values lie in.
    #[inline]
    pub fn support(self) -> Support {
        use Law::*;
        match self {
            Normal | StudentT | Cauchy | Laplace | LogDensity => Support::Line,
            LogNormal | Gamma | Exponential | Weibull => Support::Positive,
            Uniform | Beta => Support::Interval,
            VonMises | WrappedNormal => Support::Circle,
            Poisson | Bernoulli | Binomial | NegativeBinomial | BetaBinomial => Support::Counts,
            Compound(compound) => compound.shape().support(),
        }
    }

    /// Whether the law gives whole numbers.
    #[inline]
    pub fn is_discrete(self) -> bool {
        self.support() == Support::Counts
    }

    /// Whether the law gives angles, equal when a full turn apart.
    #[inline]
    pub fn is_angular(self) -> bool {
        self.support() == Support::Circle
    }

    /// The period with which the density, or a part of a mixture, repeats in the value and the location.
    pub fn period(self) -> Option<f64> {
        self.has_part(&Law::is_angular).then_some(TAU)
    }

    /// How slowly the heavier tail may fall.
    pub fn tails(self) -> Tails {
        use Law::*;
        match self {
            Uniform | Beta | VonMises | WrappedNormal | Bernoulli | Binomial | BetaBinomial => {
                Tails::Bounded
            }
            Normal => Tails::Gaussian,
            Laplace | Gamma | Exponential | Poisson | NegativeBinomial => Tails::Exponential,
            LogNormal | Weibull => Tails::Subexponential,
            StudentT | Cauchy | LogDensity => Tails::Power,
            Compound(compound) => {
                let tails = compound.children().map(|(law, _)| law.tails());
                tails.max().unwrap_or(Tails::Bounded)
            }
        }
    }

    /// The corners that move with an argument. [`Distribution::corners`] adds the fixed ends.
    pub fn corners(self) -> Vec<Corner> {
        let mut corners = Vec::new();
        self.visit_corners(0, &mut |corner| corners.push(corner));
        corners
    }

    pub(crate) fn visit_corners(self, first: usize, visit: &mut dyn FnMut(Corner)) {
        use Law::*;
        let (arguments, is_jump) = match self {
            Laplace => (0..1, false),
            Uniform => (0..2, true),
            Normal | StudentT | Cauchy | LogNormal | Gamma | Exponential | Weibull | Beta
            | VonMises | WrappedNormal | Poisson | Bernoulli | Binomial | NegativeBinomial
            | BetaBinomial | LogDensity => return,
            Compound(compound) => {
                for (law, offset) in compound.children() {
                    law.visit_corners(first + offset, visit);
                }
                match compound.shape() {
                    Shape::Categorical(_) | Shape::Mixture(_) | Shape::ZeroInflated(_) => return,
                    Shape::Truncated(law) | Shape::Censored(law) => {
                        (law.argument_count()..self.argument_count(), true)
                    }
                }
            }
        };
        for argument in arguments.map(|position| first + position) {
            visit(Corner { argument, is_jump });
        }
    }

    /// The position of the argument that shifts the law, if it has one.
    pub fn location(self) -> Option<usize> {
        self.location_and_scale().0
    }

    /// The position of the argument that stretches the law about its [`location`](Self::location).
    pub fn scale(self) -> Option<usize> {
        self.location_and_scale().1
    }

    fn location_and_scale(self) -> (Option<usize>, Option<usize>) {
        use Law::*;
        match self {
            Normal | Cauchy | Laplace | WrappedNormal => (Some(0), Some(1)),
            StudentT => (Some(1), Some(2)),
            VonMises => (Some(0), None),
            LogNormal | Gamma | Exponential | Weibull | Uniform | Beta | Poisson | Bernoulli
            | Binomial | NegativeBinomial | BetaBinomial | LogDensity | Compound(_) => (None, None),
        }
    }

    /// Whether the log-density is concave in the value, whatever the arguments.
    pub fn is_log_concave(self) -> bool {
        use Law::*;
        match self {
            Normal | Laplace | Exponential | Uniform | Poisson | Bernoulli | Binomial => true,
            StudentT | Cauchy | LogNormal | Gamma | Weibull | Beta | VonMises | WrappedNormal
            | NegativeBinomial | BetaBinomial | LogDensity => false,
            Compound(compound) => match compound.shape() {
                Shape::Truncated(law) => law.is_log_concave(),
                Shape::Categorical(_)
                | Shape::Mixture(_)
                | Shape::ZeroInflated(_)
                | Shape::Censored(_) => false,
            },
        }
    }

    /// Whether the law is a normal one about its location, with a variance that may itself be random.
    pub fn is_normal_scale_mixture(self) -> bool {
        use Law::*;
        match self {
            Normal | StudentT | Cauchy | Laplace => true,
            LogNormal | Gamma | Exponential | Weibull | Uniform | Beta | VonMises
            | WrappedNormal | Poisson | Bernoulli | Binomial | NegativeBinomial | BetaBinomial
            | LogDensity | Compound(_) => false,
        }
    }

    /// Whether it has draws, moments and a distribution function, and so makes a [`Distribution`].
    pub fn has_distribution(self) -> bool {
        !self.has_part(&|law| law == Law::LogDensity)
    }

    /// Whether single values have a probability of their own, at arguments that are not degenerate.
    pub fn has_atoms(self) -> bool {
        self.has_part(&|law| {
            law.is_discrete()
                || matches!(
                    law.shape(),
                    Some(Shape::ZeroInflated(_) | Shape::Censored(_))
                )
        })
    }

    /// Whether a state may have this law. States are counts or lie on the line, and need draws.
    pub fn suits_states(self) -> bool {
        self.has_distribution()
            && self.period().is_none()
            && (self.is_discrete() || !self.has_atoms())
    }

    /// The number of values of a law that only ever gives 0, 1, … below that number.
    pub fn categories(self) -> Option<usize> {
        match self.shape() {
            Some(Shape::Categorical(count)) => Some(*count),
            Some(Shape::Mixture(laws)) => {
                (laws.iter()).try_fold(0, |most: usize, law| Some(most.max(law.categories()?)))
            }
            _ => (self == Law::Bernoulli).then_some(2),
        }
    }

    /// Whether filters may not know it by name, and must opt in to it through [`Features`](crate::Features).
    pub(crate) fn is_general(self) -> bool {
        use Law::*;
        match self {
            Normal | StudentT | Cauchy | Laplace | LogNormal | Gamma | Exponential | Uniform
            | VonMises | WrappedNormal | Poisson | Bernoulli | Binomial | NegativeBinomial => false,
            Beta | Weibull | BetaBinomial | LogDensity | Compound(_) => true,
        }
    }

    /// The mean as a formula of the arguments, where there is one. It does not check them, nor that
    /// a Student t law has enough degrees of freedom.
    pub fn mean<S: Scalar>(self, arguments: &[S]) -> Option<S> {
        use Law::*;
        let a = arguments.get(..self.argument_count())?;
        Some(match self {
            Normal | Laplace | VonMises | WrappedNormal | Poisson | Bernoulli
            | NegativeBinomial => a[0],
            StudentT => a[1],
            LogNormal => (a[0] + a[1] * a[1] * 0.5).exp(),
            Gamma => a[0] / a[1],
            Exponential => a[0].recip(),
            Weibull => a[1] * (a[0].recip() + 1.0).lgamma().exp(),
            Uniform => (a[0] + a[1]) * 0.5,
            Beta => a[0] / (a[0] + a[1]),
            Binomial => a[0] * a[1],
            BetaBinomial => a[0] * (a[1] / (a[1] + a[2])),
            Cauchy | LogDensity => return None,
            Compound(compound) => match compound.shape() {
                Shape::Categorical(_) => {
                    (a.iter().zip(0..)).fold(S::from(0.0), |sum, (&p, k)| sum + p * f64::from(k))
                }
                Shape::Mixture(_) if self.period().is_some() => return None,
                Shape::Mixture(_) => (compound.children().zip(a))
                    .try_fold(S::from(0.0), |sum, ((law, first), &weight)| {
                        Some(sum + weight * law.mean(&a[first..])?)
                    })?,
                Shape::ZeroInflated(law) => (-a[0] + 1.0) * law.mean(&a[1..])?,
                Shape::Truncated(_) | Shape::Censored(_) => return None,
            },
        })
    }

    /// The laws inside that have none inside them, each with the position of its first argument.
    /// Such a law is its own only part.
    pub fn parts(self) -> Vec<(Law, usize)> {
        match self {
            Law::Compound(compound) if compound.children().next().is_some() => (compound
                .children())
            .flat_map(|(law, first)| {
                (law.parts().into_iter()).map(move |(part, offset)| (part, first + offset))
            })
            .collect(),
            _ => vec![(self, 0)],
        }
    }

    /// How a compound law is put together.
    #[inline]
    pub fn shape(self) -> Option<&'static Shape> {
        match self {
            Law::Compound(compound) => Some(compound.shape()),
            _ => None,
        }
    }

    /// Whether this law, or one at any depth inside it, passes a test.
    fn has_part(self, test: &dyn Fn(Law) -> bool) -> bool {
        test(self)
            || matches!(self, Law::Compound(own) if own.children().any(|(law, _)| law.has_part(test)))
    }
}

impl Shape {
    fn support(&self) -> Support {
        let shared = |a: Support, b: Support| if a == b { a } else { Support::Line };
        match self {
            Shape::Categorical(_) => Support::Counts,
            Shape::Mixture(laws) => {
                (laws.iter().map(|law| law.support()).reduce(shared)).unwrap_or(Support::Line)
            }
            Shape::ZeroInflated(law) => law.support(),
            Shape::Truncated(law) | Shape::Censored(law) if law.is_discrete() => Support::Counts,
            Shape::Truncated(_) | Shape::Censored(_) => Support::Interval,
        }
    }
}

impl Distribution {
    /// The order below which moments exist: infinite unless a tail falls like a power.
    pub fn tail_index(&self) -> f64 {
        use Law::*;
        match self.law {
            _ if self.point_mass().is_some() => f64::INFINITY,
            StudentT => self.leading[0],
            Cauchy | LogDensity => 1.0,
            Normal | Laplace | LogNormal | Gamma | Exponential | Weibull | Uniform | Beta
            | VonMises | WrappedNormal | Poisson | Bernoulli | Binomial | NegativeBinomial
            | BetaBinomial => f64::INFINITY,
            Compound(_) => self.compound_tail_index(),
        }
    }

    /// Every value at which the density may have a kink, a jump, a pole or an atom, ascending. A
    /// discrete law has none.
    pub fn corners(&self) -> Vec<f64> {
        if self.law.is_discrete() {
            return Vec::new();
        }
        let (arguments, (low, high)) = (self.arguments(), self.support());
        let moving = self.law.corners().into_iter();
        let mut corners: Vec<f64> = moving.map(|corner| arguments[corner.argument]).collect();
        if (self.law).has_part(&|law| {
            law.support() == Support::Positive
                || law == Law::Beta
                || matches!(law.shape(), Some(Shape::ZeroInflated(_)))
        }) {
            corners.push(0.0);
        }
        corners.extend(self.law.has_part(&|law| law == Law::Beta).then_some(1.0));
        corners.retain(|corner| corner.is_finite() && (low..=high).contains(corner));
        corners.sort_by(f64::total_cmp);
        corners.dedup();
        corners
    }
}
