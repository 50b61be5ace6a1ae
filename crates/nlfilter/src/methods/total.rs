//! The log-likelihood of a whole series, which some methods find faster than by filtering it.

use std::any::Any;

use state_space::{Error, ErrorKind, Filter, Series, Warning};

/// One pass over a series.
#[derive(Clone, Debug, Default)]
pub(crate) struct Total {
    pub log_likelihood: f64,
    /// How far that may be from the exact value, if the method can tell.
    pub error: Option<f64>,
    /// Each row's part of the total.
    pub terms: Vec<f64>,
    /// The first warning, with its row's position.
    pub warning: Option<(usize, Warning)>,
    /// The cost, counted in roughly nanoseconds, or 0 if the method does not count.
    pub work: u64,
}

/// When a pass may be given up. A method is free to finish it all the same.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limits<'a> {
    /// For each row, the least sum of the terms up to it that is still of interest.
    pub floor: Option<&'a [f64]>,
    /// The most [work](Total::work).
    pub work: Option<u64>,
}

impl Total {
    /// Steps `filter` through `rows`. An error names its row.
    pub(crate) fn by_steps(
        filter: &mut dyn Filter,
        rows: &Series,
        limits: &Limits<'_>,
    ) -> Result<Self, Error> {
        let mut total = Self {
            error: Some(0.0),
            terms: Vec::with_capacity(rows.len()),
            ..Self::default()
        };
        // Kahan's sum: differences of totals are the derivatives, so their rounding matters.
        let mut lost = 0.0;
        for (position, row) in rows.rows().enumerate() {
            let fail = |kind| Error::from(kind).at_row(row.index());
            let estimate = (filter.step(&row)).map_err(|error| error.at_row(row.index()))?;
            let term = estimate.log_likelihood() - lost;
            let sum = total.log_likelihood + term;
            if !sum.is_finite() {
                let quantity = "the log-likelihood";
                return Err(fail(ErrorKind::NotFinite { quantity }));
            }
            (lost, total.log_likelihood) = (sum - total.log_likelihood - term, sum);
            total.terms.push(estimate.log_likelihood());
            total.error = estimate.log_likelihood_error();
            if total.warning.is_none() {
                total.warning = estimate.warning().map(|it| (position, it.clone()));
            }
            let floor = limits.floor.and_then(|floor| floor.get(position));
            if floor.is_some_and(|&floor| sum < floor) {
                let quantity = "a log-likelihood above its floor";
                return Err(fail(ErrorKind::Unavailable { quantity }));
            }
        }
        Ok(total)
    }
}

trait Memory: Any + Send + Sync {
    fn duplicate(&self) -> Box<dyn Memory>;
}

impl<T: Any + Clone + Send + Sync> Memory for T {
    fn duplicate(&self) -> Box<dyn Memory> {
        Box::new(self.clone())
    }
}

/// What a method keeps from one pass over a series to speed up the next, at other parameter values.
#[derive(Default)]
pub(crate) struct Warm(Option<Box<dyn Memory>>);

impl Warm {
    /// What was kept, or a blank `T` if that was of another type.
    pub(crate) fn get<T: Any + Clone + Default + Send + Sync>(&mut self) -> &mut T {
        if !(self.0.as_deref()).is_some_and(|kept| (kept as &dyn Any).is::<T>()) {
            self.0 = None;
        }
        let kept = self.0.get_or_insert_with(|| Box::new(T::default()));
        (&mut **kept as &mut dyn Any)
            .downcast_mut()
            .expect("any other type was just replaced")
    }
}

impl Clone for Warm {
    fn clone(&self) -> Self {
        Self(self.0.as_deref().map(Memory::duplicate))
    }
}
