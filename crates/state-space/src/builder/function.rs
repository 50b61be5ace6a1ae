//! Closures as arguments of an entry.

use std::sync::Arc;

use numerics::Taylor;

use super::Numbers;
use crate::{Arguments, Dependence, Row, States};

/// Sets arguments across a batch, from the given position on. Argument k uses column k.
pub(super) type Batch<'a> =
    Arc<dyn Fn(&Row<'_>, States<'_>, &mut Arguments, usize) + Send + Sync + 'a>;
/// Writes one series for each argument.
pub(super) type Expansion<'a> =
    Arc<dyn for<'s> Fn(&Row<'_>, &[Taylor<'s>], &mut [Taylor<'s>]) + Send + Sync + 'a>;

/// One or more consecutive arguments of an entry, as a function of `N` states and the row.
#[derive(Clone)]
#[must_use]
pub struct Function<'a, const N: usize>(pub(super) Piece<'a>);

/// A [`Function`] that has forgotten its number of states.
#[derive(Clone)]
pub(super) struct Piece<'a> {
    pub count: usize,
    pub dependence: Dependence,
    pub sees_row: bool,
    /// The inputs that it needs, if not all that it sees.
    pub inputs: Option<Vec<String>>,
    pub source: Source<'a>,
    /// Each set of switches, with their number.
    pub switches: Vec<(usize, Batch<'a>)>,
}

#[derive(Clone)]
pub(super) enum Source<'a> {
    Number(f64),
    Closure(Batch<'a>, Option<Expansion<'a>>),
}

impl<'a> Piece<'a> {
    fn new(count: usize, dependence: Dependence, sees_row: bool, source: Source<'a>) -> Self {
        Self {
            count,
            dependence,
            sees_row,
            inputs: None,
            source,
            switches: Vec::new(),
        }
    }
}

/// The loop is compiled for each closure, so that the closure is inlined into it.
fn batch<'a, const N: usize, R: Numbers<f64>>(
    function: impl Fn([f64; N], &Row<'_>) -> R + Send + Sync + 'a,
) -> Batch<'a> {
    Arc::new(move |row, states, out, first| {
        let len = states.len();
        let coordinates: [&[f64]; N] = std::array::from_fn(|j| states.coordinate(j));
        let columns = &mut out.columns_mut(first + R::COUNT)[first * len..][..R::COUNT * len];
        for i in 0..len {
            let state = std::array::from_fn(|j| coordinates[j][i]);
            function(state, row).visit(0, &mut |k, value| columns[k * len + i] = value);
        }
        (first..first + R::COUNT).for_each(|k| out.set_column(k, k));
    })
}

/// Arguments that depend on the state alone, as in `of_state(|[x, v]| x + v.sin())`.
pub fn of_state<'a, const N: usize, R: Numbers<f64>>(
    function: impl Fn([f64; N]) -> R + Send + Sync + 'a,
) -> Function<'a, N> {
    let source = Source::Closure(batch(move |state, _| function(state)), None);
    Function(Piece::new(R::COUNT, Dependence::General, false, source))
}

/// Arguments that depend on both, as in `of_state_and_row(|[x], row| x + row.inputs()[0])`.
pub fn of_state_and_row<'a, const N: usize, R: Numbers<f64>>(
    function: impl Fn([f64; N], &Row<'_>) -> R + Send + Sync + 'a,
) -> Function<'a, N> {
    Function(Piece::new(
        R::COUNT,
        Dependence::General,
        true,
        Source::Closure(batch(function), None),
    ))
}

/// Arguments that depend on the row alone, as in `of_row(|row| 0.3 * row.dt().sqrt())`.
pub fn of_row<'a, const N: usize, R: Numbers<f64>>(
    function: impl Fn(&Row<'_>) -> R + Send + Sync + 'a,
) -> Function<'a, N> {
    let function = Arc::new(function);
    let same = Arc::clone(&function);
    let source = Source::Closure(
        Arc::new(move |row, _, out, first| {
            function(row).visit(first, &mut |k, value| out.set_uniform(k, value))
        }),
        Some(Arc::new(move |row, _, out| {
            same(row).visit(0, &mut |k, value| out[k] = value.into())
        })),
    );
    Function(Piece::new(R::COUNT, Dependence::Constant, true, source))
}

/// The product of `matrix` and the state: one argument for each of its rows.
pub fn linear<'a, const N: usize, const K: usize>(matrix: [[f64; N]; K]) -> Function<'a, N> {
    fn dot<S: numerics::Scalar, const N: usize>(weights: &[f64; N], state: &[S; N]) -> S {
        let terms = weights
            .iter()
            .zip(state)
            .filter(|(weight, _)| **weight != 0.0);
        terms.fold(S::constant(0.0), |sum, (&weight, &x)| sum + x * weight)
    }
    crate::generic!(|state| matrix.each_ref().map(|weights| dot(weights, &state))).assume_affine()
}

/// Arguments with derivatives of any order, for [`build_differentiable`](crate::ModelBuilder::build_differentiable).
///
/// Takes `|state| body` or `|state, row| body`, and compiles it both for `f64` and for
/// [`Taylor`](crate::Taylor) series. The body may use operators, the methods of [`Scalar`](crate::Scalar),
/// and functions generic over it. What it captures must be `Copy`; a reference will do.
#[macro_export]
macro_rules! generic {
    ($(move)? |$state:pat_param| $body:expr) => {
        $crate::generic!(@expand $crate::builder::of_state(move |$state| $body), $state, _, $body)
    };
    ($(move)? |$state:pat_param, $row:pat_param| $body:expr) => {
        $crate::generic!(@expand $crate::builder::of_state_and_row(move |$state, $row| $body), $state, $row, $body)
    };
    (@expand $plain:expr, $state:pat, $row:pat, $body:expr) => {{
        #[allow(unused_imports)]
        use $crate::Scalar as _;
        $plain.with_expansion(move |$state, $row, out| {
            $crate::builder::Numbers::visit($body, 0, &mut |k, series| out[k] = series)
        })
    }};
}

impl<'a, const N: usize> Function<'a, N> {
    /// Declares kinks or jumps wherever one of the values of `switches` changes sign, so that exact
    /// filters can break their quadrature there. For `x.clamp(-2.0, 2.0)` give `|[x], _| [x + 2.0, x - 2.0]`.
    pub fn with_kinks<R: Numbers<f64>>(
        mut self,
        switches: impl Fn([f64; N], &Row<'_>) -> R + Send + Sync + 'a,
    ) -> Self {
        self.0.switches.push((R::COUNT, batch(switches)));
        self
    }

    /// Promises a constant plus a linear function of the state at every row, as the Kalman filter needs.
    /// The builder tries the promise at a few states of one row.
    pub fn assume_affine(mut self) -> Self {
        self.0.dependence = self.0.dependence.min(Dependence::Affine);
        self
    }

    /// Names the inputs that it needs, so that a row may lack the others. Otherwise a function that
    /// sees the row needs them all.
    pub fn with_inputs(mut self, names: &[&str]) -> Self {
        self.0.inputs = Some(names.iter().map(|&name| name.to_owned()).collect());
        self
    }

    #[doc(hidden)]
    pub fn with_expansion(
        mut self,
        expand: impl for<'s> Fn([Taylor<'s>; N], &Row<'_>, &mut [Taylor<'s>]) + Send + Sync + 'a,
    ) -> Self {
        if let Source::Closure(_, expansion) = &mut self.0.source {
            *expansion = Some(Arc::new(move |row, state, out| {
                expand(std::array::from_fn(|j| state[j]), row, out)
            }));
        }
        self
    }
}

/// An entry's arguments in order: numbers and [`Function`]s, alone or in tuples, arrays and vectors.
#[diagnostic::on_unimplemented(
    note = "give numbers, or wrap a closure in `of_state`, `of_row`, `of_state_and_row` or `generic!`"
)]
pub trait ArgumentList<'a, const N: usize> {
    /// Appends the arguments to `list`.
    fn append_to(self, list: &mut Vec<Function<'a, N>>);
}

impl<'a, const N: usize> ArgumentList<'a, N> for f64 {
    fn append_to(self, list: &mut Vec<Function<'a, N>>) {
        list.push(Function(Piece::new(
            1,
            Dependence::Constant,
            false,
            Source::Number(self),
        )));
    }
}

impl<'a, const N: usize> ArgumentList<'a, N> for Function<'a, N> {
    fn append_to(self, list: &mut Vec<Self>) {
        list.push(self);
    }
}

impl<'a, const N: usize, T: ArgumentList<'a, N>, const K: usize> ArgumentList<'a, N> for [T; K] {
    fn append_to(self, list: &mut Vec<Function<'a, N>>) {
        self.into_iter().for_each(|item| item.append_to(list));
    }
}

impl<'a, const N: usize, T: ArgumentList<'a, N>> ArgumentList<'a, N> for Vec<T> {
    fn append_to(self, list: &mut Vec<Function<'a, N>>) {
        self.into_iter().for_each(|item| item.append_to(list));
    }
}

macro_rules! tuples {
    ($(($($type:ident $index:tt),*))*) => {$(
        impl<'a, const N: usize, $($type: ArgumentList<'a, N>),*> ArgumentList<'a, N> for ($($type,)*) {
            fn append_to(self, list: &mut Vec<Function<'a, N>>) {
                $(self.$index.append_to(list);)*
            }
        }
    )*};
}

tuples! { (A 0, B 1) (A 0, B 1, C 2) (A 0, B 1, C 2, D 3) }
