//! The functions that a formula may call.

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
}

impl Function {
    /// Every function.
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
    ];

    /// The function that a formula calls by this name.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|own| own.name() == name)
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
        }
    }

    /// How many arguments it takes.
    pub fn arity(self) -> usize {
        self.argument_names().len()
    }

    pub(crate) fn argument_names(self) -> &'static [&'static str] {
        match self {
            Self::Atan2 => &["y", "x"],
            Self::Min | Self::Max => &["a", "b"],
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
            _ => f64::NAN,
        }
    }
}
