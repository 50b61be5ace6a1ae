//! The functions that a formula may call.

use crate::special::{interpolate, modulo, polygamma};

/// A built-in function.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Function {
    /// The exponential.
    Exp,
    /// The natural logarithm.
    Log,
    /// The square root.
    Sqrt,
    /// The absolute value.
    Abs,
    /// The sine, of radians.
    Sin,
    /// The cosine, of radians.
    Cos,
    /// The tangent, of radians.
    Tan,
    /// The hyperbolic sine.
    Sinh,
    /// The hyperbolic cosine.
    Cosh,
    /// The hyperbolic tangent.
    Tanh,
    /// The inverse tangent.
    Atan,
    /// `atan2(y, x)`: the angle of the point (x, y), from −π to π.
    Atan2,
    /// The smaller of two.
    Min,
    /// The larger of two.
    Max,
    /// `clamp(x, low, high)`, which is `min(max(x, low), high)`.
    Clamp,
    /// `1/(1 + exp(-x))`.
    Logistic,
    /// The standard normal distribution function.
    NormalCdf,
    /// The error function.
    Erf,
    /// The logarithm of the gamma function, of a positive number.
    Lgamma,
    /// `polygamma(n, x)`: the derivative of `lgamma` of order n + 1, for a whole n up to 100.
    Polygamma,
    /// `log(1 + x)`, accurate near zero.
    Log1p,
    /// `exp(x) - 1`, accurate near zero.
    Expm1,
    /// `log(x/(1 - x))`.
    Logit,
    /// The inverse sine.
    Asin,
    /// The inverse cosine.
    Acos,
    /// `hypot(x, y)`: `sqrt(x^2 + y^2)`.
    Hypot,
    /// `sin(x)/x`, which is 1 at zero.
    Sinc,
    /// The largest whole number not above x.
    Floor,
    /// `mod(x, m)`: `x - m*floor(x/m)`.
    Mod,
    /// `if(condition, a, b)`: a unless the condition is 0, and otherwise b. The other may be undefined.
    If,
    /// `interp(x, [xs], [ys])`: linear between the points, and constant outside them. Its arguments in a
    /// tree are x, x₀, y₀, x₁, y₁, …, and the xs must ascend.
    Interp,
    /// `a < b`, as 1 or 0. `b > a` is read as this.
    Less,
    /// `a <= b`, as 1 or 0. `b >= a` is read as this.
    LessOrEqual,
    /// `a == b`, as 1 or 0.
    Equal,
}

impl Function {
    /// Every function that is written as a name and any formulas: all but `interp`, `polygamma` and the
    /// comparisons.
    pub const ALL: &'static [Self] = &[
        Self::Exp,
        Self::Log,
        Self::Sqrt,
        Self::Abs,
        Self::Sin,
        Self::Cos,
        Self::Tan,
        Self::Sinh,
        Self::Cosh,
        Self::Tanh,
        Self::Atan,
        Self::Atan2,
        Self::Min,
        Self::Max,
        Self::Clamp,
        Self::Logistic,
        Self::NormalCdf,
        Self::Erf,
        Self::Lgamma,
        Self::Log1p,
        Self::Expm1,
        Self::Logit,
        Self::Asin,
        Self::Acos,
        Self::Hypot,
        Self::Sinc,
        Self::Floor,
        Self::Mod,
        Self::If,
    ];

    /// The function that a formula calls by this name.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::named().find(|own| own.name() == name)
    }

    pub(crate) fn named() -> impl Iterator<Item = Self> {
        Self::ALL
            .iter()
            .copied()
            .chain([Self::Interp, Self::Polygamma])
    }

    /// Whether it is `<`, `<=` or `==`.
    pub fn is_comparison(self) -> bool {
        matches!(self, Self::Less | Self::LessOrEqual | Self::Equal)
    }

    /// Its name in a formula.
    pub fn name(self) -> &'static str {
        match self {
            Self::Exp => "exp",
            Self::Log => "log",
            Self::Sqrt => "sqrt",
            Self::Abs => "abs",
            Self::Sin => "sin",
            Self::Cos => "cos",
            Self::Tan => "tan",
            Self::Sinh => "sinh",
            Self::Cosh => "cosh",
            Self::Tanh => "tanh",
            Self::Atan => "atan",
            Self::Atan2 => "atan2",
            Self::Min => "min",
            Self::Max => "max",
            Self::Clamp => "clamp",
            Self::Logistic => "logistic",
            Self::NormalCdf => "normal_cdf",
            Self::Erf => "erf",
            Self::Lgamma => "lgamma",
            Self::Polygamma => "polygamma",
            Self::Log1p => "log1p",
            Self::Expm1 => "expm1",
            Self::Logit => "logit",
            Self::Asin => "asin",
            Self::Acos => "acos",
            Self::Hypot => "hypot",
            Self::Sinc => "sinc",
            Self::Floor => "floor",
            Self::Mod => "mod",
            Self::If => "if",
            Self::Interp => "interp",
            Self::Less => "<",
            Self::LessOrEqual => "<=",
            Self::Equal => "==",
        }
    }

    /// How many arguments it takes.
    pub fn arity(self) -> usize {
        self.argument_names().len()
    }

    pub(crate) fn argument_names(self) -> &'static [&'static str] {
        match self {
            Self::Atan2 => &["y", "x"],
            Self::Min | Self::Max | Self::Less | Self::LessOrEqual | Self::Equal => &["a", "b"],
            Self::Polygamma => &["n", "x"],
            Self::Hypot => &["x", "y"],
            Self::Mod => &["x", "m"],
            Self::If => &["condition", "a", "b"],
            Self::Interp => &["x", "[xs]", "[ys]"],
            Self::Clamp => &["x", "low", "high"],
            _ => &["x"],
        }
    }

    /// Its value: NaN outside its domain, for a NaN argument, or for the wrong number of them.
    #[inline]
    pub fn apply(self, arguments: &[f64]) -> f64 {
        // `f64::min` drops a NaN, which would hide an undefined formula.
        let min = |a: f64, b: f64| if a < b || a.is_nan() { a } else { b };
        let max = |a: f64, b: f64| if a > b || a.is_nan() { a } else { b };
        match (self, arguments) {
            (Self::Exp, &[x]) => x.exp(),
            (Self::Log, &[x]) => x.ln(),
            (Self::Sqrt, &[x]) => x.sqrt(),
            (Self::Abs, &[x]) => x.abs(),
            (Self::Sin, &[x]) => x.sin(),
            (Self::Cos, &[x]) => x.cos(),
            (Self::Tan, &[x]) => x.tan(),
            (Self::Sinh, &[x]) => x.sinh(),
            (Self::Cosh, &[x]) => x.cosh(),
            (Self::Tanh, &[x]) => x.tanh(),
            (Self::Atan, &[x]) => x.atan(),
            (Self::Atan2, &[y, x]) => y.atan2(x),
            (Self::Min, &[a, b]) => min(a, b),
            (Self::Max, &[a, b]) => max(a, b),
            (Self::Clamp, &[x, low, high]) => min(max(x, low), high),
            (Self::Logistic, &[x]) => 1.0 / (1.0 + (-x).exp()),
            (Self::NormalCdf, &[x]) => 0.5 * libm::erfc(-x * std::f64::consts::FRAC_1_SQRT_2),
            (Self::Erf, &[x]) => libm::erf(x),
            (Self::Lgamma, &[x]) if x >= 0.0 => libm::lgamma(x),
            (Self::Polygamma, &[order, x]) => polygamma(order, x),
            (Self::Log1p, &[x]) => x.ln_1p(),
            (Self::Expm1, &[x]) => x.exp_m1(),
            (Self::Logit, &[x]) if (0.25..0.75).contains(&x) => {
                ((2.0 * x - 1.0) / (1.0 - x)).ln_1p()
            }
            (Self::Logit, &[x]) => x.ln() - (-x).ln_1p(),
            (Self::Asin, &[x]) => x.asin(),
            (Self::Acos, &[x]) => x.acos(),
            (Self::Sinc, &[x]) if x == 0.0 || x.is_infinite() => f64::from(x == 0.0),
            (Self::Sinc, &[x]) => x.sin() / x,
            (Self::Floor, &[x]) => x.floor(),
            (Self::Mod, &[x, divisor]) => modulo(x, divisor),
            (Self::If, &[0.0, _, b]) => b,
            (Self::If, &[condition, a, _]) if !condition.is_nan() => a,
            (Self::Interp, [x, points @ ..]) => interpolate(*x, points),
            (_, &[a, b]) if a.is_nan() || b.is_nan() => f64::NAN,
            (Self::Hypot, &[x, y]) => x.hypot(y),
            (Self::Less, &[a, b]) => f64::from(a < b),
            (Self::LessOrEqual, &[a, b]) => f64::from(a <= b),
            (Self::Equal, &[a, b]) => f64::from(a == b),
            _ => f64::NAN,
        }
    }
}
