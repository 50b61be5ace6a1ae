//! The arena that holds coefficients, and the three operations that write to it.

use super::{Monomials, Taylor, TaylorSizeError};
use std::cell::RefCell;

/// Storage for [`Taylor`] series of one degree in one set of variables.
///
/// Arithmetic appends to it. [`clear`](Self::clear) it between evaluations: the memory is kept,
/// so that repeating a computation does not allocate.
///
/// ```
/// use numerics::{Scalar, TaylorSpace};
///
/// let space = TaylorSpace::new(2, 3)?;
/// let (x, y) = (space.variable(0, 0.0), space.variable(1, 2.0));
/// let f = x.sin() * y;
/// assert_eq!(f.partial(0), 2.0);
/// let x_cubed = space.monomials().index_of(&[3, 0]).unwrap();
/// assert_eq!(f.coefficient(x_cubed), -2.0 / 6.0);
/// # Ok::<(), numerics::TaylorSizeError>(())
/// ```
#[derive(Debug, Clone)]
pub struct TaylorSpace {
    monomials: Monomials,
    arena: RefCell<Arena>,
}

#[derive(Debug, Clone)]
struct Arena {
    /// Starts with `0, …, 0, 1`, whose suffixes are the variables.
    coefficients: Vec<f64>,
    used: usize,
    /// The expansion of the outer function in a composition.
    outer: Vec<f64>,
}

/// The terms of a series after the constant: `scale` times a stretch of the arena, then zeros.
///
/// With the scale kept apart, multiplying by a number writes nothing, and at degree 1 neither
/// does any function of one argument.
#[derive(Clone, Copy)]
pub(super) struct Tail<'a> {
    pub space: &'a TaylorSpace,
    pub scale: f64,
    start: u32,
    len: u32,
}

impl Arena {
    /// Everything written so far, and `len` free places after it.
    #[inline]
    fn split(&mut self, len: usize) -> (&[f64], &mut [f64]) {
        if self.used + len > self.coefficients.len() {
            self.grow(len);
        }
        let (written, free) = self.coefficients.split_at_mut(self.used);
        (written, &mut free[..len])
    }

    #[cold]
    fn grow(&mut self, len: usize) {
        let size = 2 * (self.used + len);
        assert!(
            u32::try_from(size).is_ok(),
            "a TaylorSpace must be cleared between evaluations"
        );
        self.coefficients.resize(size, 0.0);
    }

    /// Keeps the first `len` free places as a new tail.
    #[inline]
    fn keep<'a>(&mut self, space: &'a TaylorSpace, len: usize) -> Tail<'a> {
        let start = self.used as u32;
        self.used += len;
        Tail {
            space,
            scale: 1.0,
            start,
            len: len as u32,
        }
    }
}

impl TaylorSpace {
    /// A space for series cut after total degree `degree`, within the limits of [`Monomials`].
    pub fn new(variables: usize, degree: usize) -> Result<Self, TaylorSizeError> {
        let monomials = Monomials::new(variables, degree)?;
        let coefficients = (1..=variables).map(|i| f64::from(i == variables)).collect();
        let arena = Arena {
            coefficients,
            used: variables,
            outer: vec![0.0; degree + 1],
        };
        Ok(Self {
            monomials,
            arena: RefCell::new(arena),
        })
    }

    /// The number of variables.
    #[inline]
    pub fn variables(&self) -> usize {
        self.monomials.variables()
    }

    /// The total degree after which series are cut.
    #[inline]
    pub fn degree(&self) -> usize {
        self.monomials.degree()
    }

    /// The numbering of coefficients.
    #[inline]
    pub fn monomials(&self) -> &Monomials {
        &self.monomials
    }

    /// Variable number `index`, expanded about `value`.
    ///
    /// # Panics
    /// If the space has no such variable.
    #[inline]
    pub fn variable(&self, index: usize, value: f64) -> Taylor<'_> {
        assert!(
            index < self.variables(),
            "no variable {index} in this TaylorSpace"
        );
        let (start, len) = ((self.variables() - 1 - index) as u32, index as u32 + 1);
        let tail = (self.degree() > 0).then_some(Tail {
            space: self,
            scale: 1.0,
            start,
            len,
        });
        Taylor { value, tail }
    }

    /// The series with these coefficients, in the order of [`Monomials`]. Missing ones are zero,
    /// and those past the degree are cut.
    pub fn series(&self, coefficients: &[f64]) -> Taylor<'_> {
        let value = coefficients.first().copied().unwrap_or(0.0);
        let kept = &coefficients[..coefficients.len().min(self.monomials.count())];
        let len = kept.iter().rposition(|&c| c != 0.0).unwrap_or(0);
        let tail = (len > 0).then(|| {
            let mut arena = self.arena.borrow_mut();
            arena.split(len).1.copy_from_slice(&kept[1..=len]);
            arena.keep(self, len)
        });
        Taylor { value, tail }
    }

    /// Forgets every series and keeps the memory.
    #[inline]
    pub fn clear(&mut self) {
        self.arena.get_mut().used = self.monomials.variables();
    }
}

impl<'a> Tail<'a> {
    #[inline]
    fn within(self, arena: &[f64]) -> &[f64] {
        &arena[self.start as usize..][..self.len as usize]
    }

    #[inline]
    fn degree(self) -> usize {
        self.space.monomials.degree_of(self.len as usize)
    }

    #[inline]
    fn assert_same_space(self, other: Self) {
        assert!(
            std::ptr::eq(self.space, other.space),
            "series of different TaylorSpaces"
        );
    }

    #[inline]
    pub(crate) fn times(self, factor: f64) -> Self {
        Self {
            scale: self.scale * factor,
            ..self
        }
    }

    /// Fills `out` with the coefficients from monomial `1 + skip` on.
    #[inline]
    pub(crate) fn read(self, skip: usize, out: &mut [f64]) {
        let arena = self.space.arena.borrow();
        let stored = self.within(&arena.coefficients);
        for (i, out) in out.iter_mut().enumerate() {
            *out = stored.get(skip + i).map_or(0.0, |&c| scaled(self.scale, c));
        }
    }

    #[inline]
    pub(crate) fn plus(self, other: Self) -> Self {
        self.assert_same_space(other);
        if (self.start, self.len) == (other.start, other.len) {
            return Self {
                scale: self.scale + other.scale,
                ..self
            };
        }
        self.stored_sum(other)
    }

    fn stored_sum(self, other: Self) -> Self {
        let len = self.len.max(other.len) as usize;
        let mut arena = self.space.arena.borrow_mut();
        let (written, sum) = arena.split(len);
        write_sum(sum, self, other, written);
        arena.keep(self.space, len)
    }

    /// The tail of `(value + self) · (other_value + other)`.
    #[inline]
    pub(crate) fn product(self, value: f64, other: Self, other_value: f64) -> Self {
        if self.space.degree() == 1 {
            return self.times(other_value).plus(other.times(value));
        }
        self.stored_product(value, other, other_value)
    }

    fn stored_product(self, value: f64, other: Self, other_value: f64) -> Self {
        self.assert_same_space(other);
        let monomials = &self.space.monomials;
        let degree = monomials.degree().min(self.degree() + other.degree());
        let len = monomials.count_up_to(degree) - 1;
        let mut arena = self.space.arena.borrow_mut();
        let (written, sum) = arena.split(len);
        write_sum(sum, self.times(other_value), other.times(value), written);
        let scale = self.scale * other.scale;
        monomials.add_product(
            sum,
            scale,
            self.within(written),
            other.within(written),
            degree,
        );
        arena.keep(self.space, len)
    }

    /// `f(a + self)`, where `expand(s, c)` writes the coefficients of `t ↦ f(a + s·t)` to `c`.
    #[inline]
    pub(crate) fn compose(self, expand: impl Fn(f64, &mut [f64])) -> Taylor<'a> {
        if self.space.degree() == 1 {
            let mut outer = [0.0; 2];
            expand(self.scale, &mut outer);
            return Taylor {
                value: outer[0],
                tail: Some(Self {
                    scale: outer[1],
                    ..self
                }),
            };
        }
        let mut arena = self.space.arena.borrow_mut();
        let mut outer = std::mem::take(&mut arena.outer);
        expand(self.scale, &mut outer);
        let result = Taylor {
            value: outer[0],
            tail: Some(self.substitute(&outer, &mut arena)),
        };
        arena.outer = outer;
        result
    }

    /// `Σ outer[k] uᵏ` over k ≥ 1, for the stored (unscaled) series u.
    fn substitute(self, outer: &[f64], arena: &mut Arena) -> Self {
        let monomials = &self.space.monomials;
        let last = outer.iter().rposition(|&c| c != 0.0).unwrap_or(0).max(1);
        if monomials.variables() == 1 && self.len == 1 {
            let (written, result) = arena.split(last);
            let (slope, mut power) = (self.within(written)[0], 1.0);
            for (result, c) in result.iter_mut().zip(&outer[1..]) {
                power *= slope;
                *result = c * power;
            }
            return arena.keep(self.space, last);
        }
        // Horner's rule. The partial sum from outer[k] on is yet to be multiplied by u^(k−1), so
        // it is needed to a lower degree only.
        let degree_at = |k: usize| (monomials.degree() + 1 - k).min((last + 1 - k) * self.degree());
        let len = monomials.count_up_to(degree_at(1)) - 1;
        let (written, free) = arena.split(2 * len);
        let inner = self.within(written);
        let (mut next, mut previous) = free.split_at_mut(len);
        if last.is_multiple_of(2) {
            // The final pass must write to the half that is kept.
            std::mem::swap(&mut next, &mut previous);
        }
        let mut previous_len = 0;
        for k in (1..=last).rev() {
            let degree = degree_at(k);
            let sum = &mut next[..monomials.count_up_to(degree) - 1];
            for (i, total) in sum.iter_mut().enumerate() {
                *total = inner.get(i).map_or(0.0, |&u| scaled(outer[k], u));
            }
            monomials.add_product(sum, 1.0, inner, &previous[..previous_len], degree);
            previous_len = sum.len();
            std::mem::swap(&mut next, &mut previous);
        }
        arena.keep(self.space, len)
    }
}

/// Keeps an infinite derivative in one variable out of the derivatives in the others.
#[inline]
fn scaled(scale: f64, coefficient: f64) -> f64 {
    if coefficient == 0.0 {
        0.0
    } else {
        scale * coefficient
    }
}

#[inline]
fn write_sum(sum: &mut [f64], a: Tail, b: Tail, arena: &[f64]) {
    let (long, short) = if a.len >= b.len { (a, b) } else { (b, a) };
    let (head, rest) = sum.split_at_mut(long.len as usize);
    for (total, &c) in head.iter_mut().zip(long.within(arena)) {
        *total = scaled(long.scale, c);
    }
    for (total, &c) in head.iter_mut().zip(short.within(arena)) {
        *total += scaled(short.scale, c);
    }
    if !rest.is_empty() {
        rest.fill(0.0);
    }
}
