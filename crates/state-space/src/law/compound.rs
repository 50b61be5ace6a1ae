//! Laws made of other laws, and the categorical law, whose number of arguments is not fixed.

use std::collections::HashMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{LazyLock, Mutex, PoisonError};

use super::Law;
use super::range::Range;
use crate::ErrorKind;

/// How a [`Compound`] law is put together, and the order of its arguments.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Shape {
    /// The whole numbers below this one. The arguments are their probabilities.
    Categorical(usize),
    /// One of these laws. The arguments are their weights, then the arguments of each.
    Mixture(Vec<Law>),
    /// Zero, or else this law. The arguments are the probability of the first, then the law's.
    ZeroInflated(Law),
    /// This law, given that it lies between two limits or on one. They follow its own arguments.
    Truncated(Law),
    /// This law, with a value beyond a limit moved onto it. The limits follow its own arguments.
    Censored(Law),
}

struct Record {
    shape: Shape,
    names: Vec<&'static str>,
    ranges: Vec<Range>,
}

/// A law with a [`Shape`]. Each shape is stored once for the life of the program, which keeps a
/// [`Law`] a small value that can be copied.
#[derive(Clone, Copy)]
pub struct Compound(&'static Record);

impl Compound {
    /// How the law is put together.
    #[inline]
    pub fn shape(self) -> &'static Shape {
        &self.0.shape
    }

    pub(super) fn signature(self) -> (&'static str, &'static [&'static str]) {
        let name = match self.shape() {
            Shape::Categorical(_) => "categorical",
            Shape::Mixture(_) => "mixture",
            Shape::ZeroInflated(_) => "zero_inflated",
            Shape::Truncated(_) => "truncated",
            Shape::Censored(_) => "censored",
        };
        (name, &self.0.names)
    }

    pub(super) fn ranges(self) -> &'static [Range] {
        &self.0.ranges
    }

    /// The laws directly inside, each with the position of its first argument.
    pub(super) fn children(self) -> impl Iterator<Item = (Law, usize)> {
        self.shape().children()
    }

    fn of(shape: Shape) -> Result<Law, ErrorKind> {
        static KNOWN: LazyLock<Mutex<HashMap<Shape, Compound>>> = LazyLock::new(Mutex::default);
        let (name, leading) = match &shape {
            Shape::Categorical(count) => ("probability", *count),
            Shape::Mixture(laws) => ("weight", laws.len()),
            Shape::ZeroInflated(_) => ("p", 1),
            Shape::Truncated(_) | Shape::Censored(_) => ("", 0),
        };
        let inner = shape.children().map(|(law, _)| law.argument_count());
        let has_limits = matches!(shape, Shape::Truncated(_) | Shape::Censored(_));
        let needed = leading.saturating_add(inner.sum::<usize>() + 2 * usize::from(has_limits));
        if needed > Law::MAX_ARGUMENTS {
            return Err(ErrorKind::TooLarge {
                quantity: "the number of a law's arguments",
                needed,
                limit: Law::MAX_ARGUMENTS,
            });
        }
        let range = match shape {
            Shape::ZeroInflated(_) => Range::Probability,
            _ => Range::Weight,
        };
        let (mut names, mut ranges) = (vec![name; leading], vec![range; leading]);
        for (law, _) in shape.children() {
            names.extend(law.argument_names());
            ranges.extend(law.ranges());
        }
        if has_limits {
            names.extend(["low limit", "high limit"]);
            ranges.extend([Range::Limit; 2]);
        }
        let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
        let compound = known.entry(shape).or_insert_with_key(|shape| {
            let shape = shape.clone();
            Self(Box::leak(Box::new(Record {
                shape,
                names,
                ranges,
            })))
        });
        Ok(Law::Compound(*compound))
    }
}

impl Shape {
    fn children(&self) -> impl Iterator<Item = (Law, usize)> {
        let (laws, first) = match self {
            Self::Categorical(_) => (&[][..], 0),
            Self::Mixture(laws) => (&laws[..], laws.len()),
            Self::ZeroInflated(law) => (std::slice::from_ref(law), 1),
            Self::Truncated(law) | Self::Censored(law) => (std::slice::from_ref(law), 0),
        };
        laws.iter().scan(first, |next, &law| {
            Some((law, std::mem::replace(next, *next + law.argument_count())))
        })
    }
}

impl PartialEq for Compound {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl Eq for Compound {}

impl Hash for Compound {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.shape().hash(state);
    }
}

impl fmt::Debug for Compound {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shape().fmt(formatter)
    }
}

fn require(holds: bool, rule: &'static str) -> Result<(), ErrorKind> {
    if holds {
        Ok(())
    } else {
        Err(ErrorKind::Malformed { rule })
    }
}

impl Law {
    /// The most arguments of one law.
    pub const MAX_ARGUMENTS: usize = 32;

    /// The law of 0, 1, … below `count`, whose arguments are their probabilities.
    pub fn categorical(count: usize) -> Result<Law, ErrorKind> {
        require(count > 0, "a categorical law needs a category")?;
        Compound::of(Shape::Categorical(count))
    }

    /// A mixture, whose arguments are the weights and then those of each law.
    ///
    /// ```
    /// use state_space::Law;
    ///
    /// let clutter = Law::mixture(&[Law::Normal, Law::Uniform])?;
    /// let reading = clutter.with(&[0.8, 0.2, 0.0, 0.3, -8.0, 8.0])?;
    /// assert!((reading.survival(4.0) - 0.2 * 0.25).abs() < 1e-15);
    /// # Ok::<(), state_space::ErrorKind>(())
    /// ```
    pub fn mixture(laws: &[Law]) -> Result<Law, ErrorKind> {
        require(!laws.is_empty(), "a mixture needs a law")?;
        require(
            laws.iter()
                .all(|law| law.is_discrete() == laws[0].is_discrete()),
            "a mixture's laws are all of counts, or none is",
        )?;
        Compound::of(Shape::Mixture(laws.to_vec()))
    }

    /// Zero with the probability of a new first argument, and otherwise this law.
    pub fn zero_inflated(self) -> Result<Law, ErrorKind> {
        require(self.period().is_none(), "an angle cannot be zero-inflated")?;
        Compound::of(Shape::ZeroInflated(self))
    }

    /// This law cut to lie between two more arguments, `low` and `high`, which may be infinite.
    pub fn truncated(self) -> Result<Law, ErrorKind> {
        self.require_tails()?;
        Compound::of(Shape::Truncated(self))
    }

    /// This law as read by an instrument whose range is two more arguments, `low` and `high`, which
    /// may be infinite. A reading at a limit means at or beyond it.
    pub fn censored(self) -> Result<Law, ErrorKind> {
        self.require_tails()?;
        Compound::of(Shape::Censored(self))
    }

    fn require_tails(self) -> Result<(), ErrorKind> {
        require(
            self.period().is_none(),
            "an angle has no order, so it cannot have limits",
        )?;
        require(
            self.has_distribution(),
            "limits need a distribution function, and `log_density` has none",
        )
    }
}
