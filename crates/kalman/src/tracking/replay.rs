//! Measurements that arrive out of order.

use std::collections::VecDeque;

/// Why [`Replay::insert`] changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ReplayError<E> {
    /// The measurement is older than every belief that is remembered, or its time is not finite.
    #[error("a measurement's time must be finite and at least {oldest}, and is {time}")]
    TooLate {
        /// The measurement's time.
        time: f64,
        /// The time of the oldest belief.
        oldest: f64,
    },
    /// A step failed, on this measurement or on a later one that was replayed.
    #[error(transparent)]
    Step(E),
}

/// Any filter `F` with its last few measurements `M`, so that a late one can be put in its place and
/// the later ones applied again. The result is just what their arrival in order would have given.
///
/// ```
/// use kalman::fixed::{Ekf, Noise, Sensor};
/// use kalman::nalgebra::{Matrix1, Vector1};
/// use kalman::tracking::Replay;
///
/// let sensor = Sensor::new(Noise::from_sds([1.0])?);
/// let step = |filter: &mut Ekf<f64, 1>, dt: f64, position: &f64| {
///     filter.predict(&Noise::from_sds([dt.sqrt()])?, |x| x)?;
///     filter.update(&sensor, &Vector1::new(*position), |x| x)
/// };
/// let mut replay = Replay::new(Ekf::new(Vector1::new(0.0), Matrix1::new(1.0))?, 0.0, 8);
/// for (time, position) in [(1.0, 0.9), (3.0, 3.2), (2.0, 2.1)] {
///     replay.insert(time, position, step)?;
/// }
/// assert_eq!(replay.time(), 3.0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Replay<F, M> {
    /// The time and the filter before the oldest measurement.
    start: (f64, F),
    /// Each measurement in order of time, with the filter after it.
    records: VecDeque<(f64, M, F)>,
    depth: usize,
    /// The filters that a replay has made, until all of it has succeeded.
    drafts: Vec<F>,
}

impl<F: Clone, M> Replay<F, M> {
    /// Starts from `filter` at `time`. A measurement may arrive behind as many as `depth` later ones.
    pub fn new(filter: F, time: f64, depth: usize) -> Self {
        Self {
            start: (time, filter),
            records: VecDeque::new(),
            depth,
            drafts: Vec::new(),
        }
    }

    /// The filter after the newest measurement.
    pub fn filter(&self) -> &F {
        self.before(self.records.len()).1
    }

    /// The time of that measurement.
    pub fn time(&self) -> f64 {
        self.before(self.records.len()).0
    }

    fn before(&self, place: usize) -> (f64, &F) {
        match place.checked_sub(1) {
            Some(last) => (self.records[last].0, &self.records[last].2),
            None => (self.start.0, &self.start.1),
        }
    }

    /// Takes in a measurement made at `time`, and returns what `step` gave for it. Those of one time are
    /// applied in the order of their arrival.
    ///
    /// `step(filter, dt, measurement)` moves a filter on by `dt`, which may be 0, and updates it.
    pub fn insert<U, E>(
        &mut self,
        time: f64,
        measurement: M,
        mut step: impl FnMut(&mut F, f64, &M) -> Result<U, E>,
    ) -> Result<U, ReplayError<E>> {
        let oldest = self.start.0;
        if !(time >= oldest && (time - oldest).is_finite()) {
            return Err(ReplayError::TooLate { time, oldest });
        }
        let place = self.records.partition_point(|record| record.0 <= time);
        let (before, mut inserted) = (self.before(place).0, self.before(place).1.clone());
        let outcome =
            step(&mut inserted, time - before, &measurement).map_err(ReplayError::Step)?;
        self.drafts.clear();
        let mut now = time;
        for (later, measurement, _) in self.records.range(place..) {
            let mut filter = self.drafts.last().unwrap_or(&inserted).clone();
            step(&mut filter, later - now, measurement).map_err(ReplayError::Step)?;
            self.drafts.push(filter);
            now = *later;
        }
        for (record, filter) in self.records.range_mut(place..).zip(self.drafts.drain(..)) {
            record.2 = filter;
        }
        self.records.insert(place, (time, measurement, inserted));
        if self.records.len() > self.depth
            && let Some((time, _, filter)) = self.records.pop_front()
        {
            self.start = (time, filter);
        }
        Ok(outcome)
    }
}
