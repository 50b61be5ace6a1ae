//! A method's filter or smoother, with its type forgotten.

use state_space::{
    Belief, ErrorKind, Estimate, Filter, Generator, Paths, Result, Row, SavedBelief, Smoother,
};

/// What a filter has to say of its work once it has run.
#[derive(Default)]
pub(crate) struct Report {
    /// The method that did most of it, if that was chosen on the way.
    pub method: Option<&'static str>,
    /// Lines for the summary.
    pub notes: Vec<String>,
}

/// How to read a filter's count of its work, in roughly nanoseconds, and how to limit it.
pub(crate) type Meter<F> = (fn(&F) -> u64, fn(&mut F, u64));

trait Running: Send {
    fn filter(&mut self) -> &mut dyn Filter;

    fn view(&self) -> &dyn Filter;

    fn smoother(&mut self) -> Option<&mut dyn Smoother>;

    fn report(&self) -> Report;

    fn work(&self) -> u64;

    fn limit_work(&mut self, limit: u64);
}

/// A filter, with what it offers besides. It becomes an [`Engine`].
pub(crate) struct Held<F> {
    filter: F,
    as_smoother: fn(&mut F) -> Option<&mut dyn Smoother>,
    report: Box<dyn Fn(&F) -> Report + Send>,
    meter: Meter<F>,
}

impl<F: Filter + Send + 'static> Held<F> {
    pub(crate) fn filter(filter: F) -> Self {
        Self {
            filter,
            as_smoother: |_| None,
            report: Box::new(|_| Report::default()),
            meter: (|_| 0, |_, _| {}),
        }
    }

    pub(crate) fn smoother(smoother: F) -> Self
    where
        F: Smoother,
    {
        Self {
            as_smoother: |smoother| Some(smoother),
            ..Self::filter(smoother)
        }
    }

    pub(crate) fn with_report(self, report: impl Fn(&F) -> Report + Send + 'static) -> Self {
        let report = Box::new(report);
        Self { report, ..self }
    }

    pub(crate) fn with_meter(self, meter: Meter<F>) -> Self {
        Self { meter, ..self }
    }
}

impl<F: Filter + Send> Running for Held<F> {
    fn filter(&mut self) -> &mut dyn Filter {
        &mut self.filter
    }

    fn view(&self) -> &dyn Filter {
        &self.filter
    }

    fn smoother(&mut self) -> Option<&mut dyn Smoother> {
        (self.as_smoother)(&mut self.filter)
    }

    fn report(&self) -> Report {
        (self.report)(&self.filter)
    }

    fn work(&self) -> u64 {
        self.meter.0(&self.filter)
    }

    fn limit_work(&mut self, limit: u64) {
        self.meter.1(&mut self.filter, limit);
    }
}

/// What a [`Method`](super::Method) makes for the commands to step.
pub(crate) struct Engine(Box<dyn Running>);

impl<F: Filter + Send + 'static> From<Held<F>> for Engine {
    fn from(held: Held<F>) -> Self {
        Self(Box::new(held))
    }
}

impl Engine {
    pub(crate) fn from_filter(filter: impl Filter + Send + 'static) -> Self {
        Held::filter(filter).into()
    }

    /// A filter that has lines to add to the summary once it has run.
    pub(crate) fn with_summary<F: Filter + Send + 'static>(
        filter: F,
        summary: fn(&F) -> Vec<String>,
    ) -> Self {
        let report = move |filter: &F| Report {
            method: None,
            notes: summary(filter),
        };
        Held::filter(filter).with_report(report).into()
    }

    pub(crate) fn from_smoother(smoother: impl Smoother + Send + 'static) -> Self {
        Held::smoother(smoother).into()
    }

    #[inline]
    pub(crate) fn filter(&mut self) -> &mut dyn Filter {
        self.0.filter()
    }

    pub(crate) fn smoother(&mut self) -> Option<&mut dyn Smoother> {
        self.0.smoother()
    }

    pub(crate) fn summary(&self) -> Vec<String> {
        self.0.report().notes
    }

    /// The method that did most of the work, if `auto` chose it on the way.
    pub(crate) fn method(&self) -> Option<&'static str> {
        self.0.report().method
    }

    /// The work done so far, in roughly nanoseconds, or 0 if the method does not count it.
    pub(crate) fn work(&self) -> u64 {
        self.0.work()
    }

    /// Makes a step fail once the work passes `limit`, if the method counts it.
    pub(crate) fn limit_work(&mut self, limit: Option<u64>) {
        self.0.limit_work(limit.unwrap_or(u64::MAX));
    }
}

impl Filter for Engine {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        self.filter().step(row)
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        self.filter().predict(row)
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        self.0.view().belief()
    }

    fn reset(&mut self) {
        self.filter().reset();
    }

    fn save(&self) -> Result<SavedBelief> {
        self.0.view().save()
    }

    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        self.filter().resume(saved)
    }
}

/// An engine that was not started for smoothing has none to give.
impl Smoother for Engine {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        self.smoother().ok_or(NO_SMOOTHER)?.smooth(visit)
    }

    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        self.smoother().ok_or(NO_SMOOTHER)?.draw_paths(count, rng)
    }
}

const NO_SMOOTHER: ErrorKind = ErrorKind::Unavailable {
    quantity: "smoothed estimates",
};
