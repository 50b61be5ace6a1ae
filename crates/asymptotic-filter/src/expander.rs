//! Taylor series of a model's arguments, without allocating.

use numerics::{Taylor, TaylorSpace};
use state_space::{Context, Differentiable, Entry, EntryId, ErrorKind, Form};

/// A [`TaylorSpace`], and room for a state and an entry's arguments in it.
#[derive(Clone)]
pub(crate) struct Expander {
    space: TaylorSpace,
    /// Memory for series. They cannot be kept themselves, since they borrow the space.
    room: Vec<Blank>,
}

/// As large as a series, so that a vector of one reuses the memory of a vector of the other.
type Blank = [u64; size_of::<Taylor>() / size_of::<u64>()];

impl Expander {
    /// The caller has checked that the size is within the limits of Taylor series.
    pub(crate) fn new(states: usize, degree: usize) -> Self {
        let space = TaylorSpace::new(states, degree).expect("the size was checked");
        Self {
            space,
            room: Vec::new(),
        }
    }

    /// Shows `visit` the arguments of an entry, expanded about `point`.
    #[inline]
    pub(crate) fn expand<T>(
        &mut self,
        model: &dyn Differentiable,
        (id, context): (EntryId, Context<'_>),
        point: &[f64],
        visit: impl for<'s> FnOnce(&mut [Taylor<'s>]) -> T,
    ) -> T {
        self.space.clear();
        let entry = model.layout().entry(id);
        let mut series: Vec<Taylor> = recycle(std::mem::take(&mut self.room));
        series.extend(
            point
                .iter()
                .enumerate()
                .map(|(i, &x)| self.space.variable(i, x)),
        );
        series.resize(point.len() + entry.dependence().len(), Taylor::default());
        let (state, arguments) = series.split_at_mut(point.len());
        model.expand(id, context, state, arguments);
        let result = visit(arguments);
        self.room = recycle(series);
        result
    }
}

#[inline]
fn recycle<A, B: Default>(mut vector: Vec<A>) -> Vec<B> {
    vector.clear();
    vector.into_iter().map(|_| B::default()).collect()
}

/// Refuses arguments that are undefined, or out of their law's range, at the point of expansion.
#[inline]
pub(crate) fn check_arguments(entry: &Entry, arguments: &[Taylor]) -> Result<(), ErrorKind> {
    for (position, series) in arguments.iter().enumerate() {
        let value = series.value();
        let is_first = position < entry.targets().len();
        let argument = match entry.form() {
            Form::Draw(law) => {
                law.check_argument(position, value)?;
                continue;
            }
            _ if value.is_finite() => continue,
            Form::Diffusion { .. } if is_first => "drift",
            Form::Diffusion { .. } => "diffusion",
            Form::JointNormal if is_first => "mean",
            Form::JointNormal => "covariance",
            _ => "value",
        };
        return Err(ErrorKind::BadArgument {
            argument,
            expected: "a finite number",
            value,
        });
    }
    Ok(())
}
