//! One line of a model.

use super::structure::Structure;
use super::{Dependence, Form};
use crate::{Bounds, Row};

/// One line of a model: the law of some states or observations. Entries are independent given the state.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub(super) form: Form,
    pub(super) targets: Vec<usize>,
    pub(super) dependence: Vec<Dependence>,
    pub(super) varies_by_row: Vec<bool>,
    is_only_shifted: bool,
    pub(super) inputs: Vec<usize>,
    switch_count: usize,
    has_kinks: bool,
    has_only_polar_kinks: bool,
    pub(super) is_increment: bool,
    takes_censored_readings: bool,
    reading_limits: Bounds,
    pub(super) structure: Structure,
}

impl Entry {
    /// An entry for the states or observations numbered `targets`, whose arguments are smooth but may
    /// depend on the state and the row in any way.
    pub fn new(form: Form, targets: impl Into<Vec<usize>>) -> Self {
        let targets = targets.into();
        let count = form.argument_count(targets.len());
        Self {
            form,
            targets,
            dependence: vec![Dependence::General; count],
            varies_by_row: vec![true; count],
            is_only_shifted: false,
            inputs: Vec::new(),
            switch_count: 0,
            has_kinks: false,
            has_only_polar_kinks: false,
            is_increment: false,
            takes_censored_readings: false,
            reading_limits: Bounds::ALL,
            structure: Structure::default(),
        }
    }

    /// States how each argument depends on the state.
    #[must_use]
    pub fn with_dependence(mut self, dependence: impl Into<Vec<Dependence>>) -> Self {
        self.dependence = dependence.into();
        self
    }

    /// States for each argument whether it uses the row's index, time, step or inputs.
    #[must_use]
    pub fn with_row_variation(mut self, varies: impl Into<Vec<bool>>) -> Self {
        self.varies_by_row = varies.into();
        self
    }

    /// Lists the inputs that must be present whenever the entry is evaluated.
    #[must_use]
    pub fn with_inputs(mut self, inputs: impl Into<Vec<usize>>) -> Self {
        self.inputs = inputs.into();
        self
    }

    /// States how many functions [`Model::switches`](crate::Model::switches) gives, and whether any of
    /// them marks a kink, as opposed to the edge of a formula's domain.
    #[must_use]
    pub fn with_switches(mut self, count: usize, has_kinks: bool) -> Self {
        self.switch_count = count;
        self.has_kinks = has_kinks;
        self
    }

    /// States whether every kink is [one of polar coordinates](Self::has_only_polar_kinks).
    #[must_use]
    pub fn with_only_polar_kinks(mut self, are_polar: bool) -> Self {
        self.has_only_polar_kinks = are_polar;
        self
    }

    /// Marks a normal observation as the increment of a path dY = h dt + s dW. The model gives the
    /// arguments h·dt and s·√dt, and a [`Timeline`](crate::Timeline) turns the path into increments.
    #[must_use]
    pub fn with_increments(mut self) -> Self {
        self.is_increment = true;
        self
    }

    /// States that the law is [censored](crate::Law::censored) at the row's own
    /// [limits](Row::limits), so that a row may hold a censored reading.
    #[must_use]
    pub fn with_censored_readings(mut self) -> Self {
        self.takes_censored_readings = true;
        self
    }

    /// States fixed limits that no reading can pass, so that one which does is reported as such.
    #[must_use]
    pub fn with_reading_limits(mut self, limits: Bounds) -> Self {
        self.reading_limits = limits;
        self
    }

    /// Whether a row may hold a censored reading for this entry.
    pub fn takes_censored_readings(&self) -> bool {
        self.takes_censored_readings
    }

    /// The limits that no reading can pass.
    pub fn reading_limits(&self) -> Bounds {
        self.reading_limits
    }

    /// How the targets come from the arguments.
    pub fn form(&self) -> Form {
        self.form
    }

    /// The numbers of the states or observations that the entry gives.
    pub fn targets(&self) -> &[usize] {
        &self.targets
    }

    /// How each argument depends on the state.
    pub fn dependence(&self) -> &[Dependence] {
        &self.dependence
    }

    /// Says whether each argument is a function of the state plus a function of the row.
    #[must_use]
    pub fn with_only_row_shifts(mut self, is_only_shifted: bool) -> Self {
        self.is_only_shifted = is_only_shifted;
        self
    }

    /// Whether rows only add to the arguments, so that their derivatives in the state are the same at every row.
    pub fn has_only_row_shifts(&self) -> bool {
        self.is_only_shifted
    }

    /// For each argument, whether it can differ between rows at one state.
    pub fn varies_by_row(&self) -> &[bool] {
        &self.varies_by_row
    }

    /// The inputs that the entry needs.
    pub fn inputs(&self) -> &[usize] {
        &self.inputs
    }

    /// The number of functions that [`Model::switches`](crate::Model::switches) gives.
    pub fn switch_count(&self) -> usize {
        self.switch_count
    }

    /// Whether an argument has a kink or a jump inside its domain.
    pub fn has_kinks(&self) -> bool {
        self.has_kinks
    }

    /// Whether the entry has kinks, and each is the origin of a distance or the jump of an angle. A belief
    /// seldom comes near those.
    pub fn has_only_polar_kinks(&self) -> bool {
        self.has_kinks && self.has_only_polar_kinks
    }

    /// Whether the observation is the increment of a path.
    pub fn is_increment(&self) -> bool {
        self.is_increment
    }

    /// Whether `row` holds a value for any target of this observation entry.
    #[inline]
    pub fn is_observed(&self, row: &Row<'_>) -> bool {
        self.targets
            .iter()
            .any(|&target| row.observations()[target].is_some())
    }
}
