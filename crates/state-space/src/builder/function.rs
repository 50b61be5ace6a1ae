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

/// Appends the weights of some signals.
pub(super) type Weights<'a> = Arc<dyn Fn(&Row<'_>, &mut Vec<f64>) + Send + Sync + 'a>;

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
    /// The states that it reads, if not all.
    pub states: Option<Vec<String>>,
    /// The pairs of an argument and a state that it reads, where the builder made it and knows.
    pub reads: Option<Vec<(usize, usize)>>,
    /// The number of signals through which it sees the state, and their weights.
    pub signals: Option<(usize, Weights<'a>)>,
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
            states: None,
            reads: None,
            signals: None,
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
    let mut function: Function<'a, N> =
        crate::generic!(|state| matrix.each_ref().map(|weights| dot(weights, &state)))
            .assume_affine();
    let cells = (0..K).flat_map(|i| (0..N).map(move |j| (i, j)));
    function.0.reads = Some(cells.filter(|&(i, j)| matrix[i][j] != 0.0).collect());
    function.0.signals = Some((K, Arc::new(move |_, out| out.extend(matrix.as_flattened()))));
    function
}

/// The arguments of a regime's [categorical](crate::Law::categorical) transition: the row of `matrix`
/// for the present value of the state numbered `state`.
///
/// ```
/// use state_space::builder::{markov, of_state};
/// use state_space::functions::pick;
/// use state_space::{Law, ModelBuilder};
///
/// let switching = ModelBuilder::new(["s"])
///     .stationary("s")
///     .transition("s", Law::categorical(2)?, markov(0, [[0.9, 0.1], [0.3, 0.7]]))
///     .observation("y", Law::Normal, (of_state(|[s]| pick(s, &[-1.0, 2.0])), 1.0))
///     .build()?;
/// # Ok::<(), state_space::Error>(())
/// ```
pub fn markov<'a, const N: usize, const K: usize>(
    state: usize,
    matrix: [[f64; K]; K],
) -> Function<'a, N> {
    fn row<S: numerics::Scalar, const K: usize>(
        matrix: &[[f64; K]; K],
        regime: Option<&S>,
    ) -> [f64; K] {
        let regime = regime.map_or(f64::NAN, |regime| regime.value());
        std::array::from_fn(|to| crate::functions::pick(regime, &matrix.map(|from| from[to])))
    }
    let mut function: Function<'a, N> = crate::generic!(|all| row(&matrix, all.get(state)));
    function.0.reads = Some((0..K).map(|to| (to, state)).collect());
    function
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

    /// Names the states that it reads, so that filters can take the model apart. The builder tries the
    /// promise at a few states.
    pub fn with_states(mut self, names: &[&str]) -> Self {
        self.0.states = Some(names.iter().map(|&name| name.to_owned()).collect());
        self
    }

    /// Promises that it sees the state x only through the signal w·x, for the `weights` w of each row.
    /// For `(x + 2.0 * y).exp()` give `|_| [1.0, 2.0]`. The builder tries the promise at a few states.
    pub fn with_signal(
        mut self,
        weights: impl Fn(&Row<'_>) -> [f64; N] + Send + Sync + 'a,
    ) -> Self {
        self.0.signals = Some((1, Arc::new(move |row, out| out.extend(weights(row)))));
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

/// No arguments, as for [`Form::Diffuse`](crate::Form::Diffuse).
impl<'a, const N: usize> ArgumentList<'a, N> for () {
    fn append_to(self, _: &mut Vec<Function<'a, N>>) {}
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

tuples! { (A 0, B 1) (A 0, B 1, C 2) (A 0, B 1, C 2, D 3) (A 0, B 1, C 2, D 3, E 4) (A 0, B 1, C 2, D 3, E 4, F 5) }
