//! A belief put aside, from which a filter can go on later.

mod format;
mod law;

use std::collections::BTreeMap;

pub use law::{StateLaw, Warp};

use crate::{Filter, Result, Series};

/// The law of the state at some row, and the rows after it that the belief is also conditioned on.
///
/// A filter that revisits its recent rows saves the law from before them, so that it can revisit them
/// after it has [resumed](Filter::resume) too. With no law, the rows are a series from its start.
#[derive(Clone, Debug, PartialEq)]
pub struct SavedBelief {
    law: Option<StateLaw>,
    rows: Series,
    hints: BTreeMap<String, Vec<f64>>,
    labels: BTreeMap<String, String>,
}

impl SavedBelief {
    /// The belief that results from filtering `rows`, from `law` or else from the model's initial stage.
    pub fn new(law: Option<StateLaw>, rows: Series) -> Self {
        Self {
            law,
            rows,
            hints: BTreeMap::new(),
            labels: BTreeMap::new(),
        }
    }

    /// Adds numbers that help a filter to go on, such as the error that the law carries.
    #[must_use]
    pub fn with_hint(mut self, name: &str, values: impl Into<Vec<f64>>) -> Self {
        self.hints.insert(name.into(), values.into());
        self
    }

    /// Adds text of the caller's own, such as what model the belief is for. Filters ignore it.
    #[must_use]
    pub fn with_label(mut self, name: &str, text: impl Into<String>) -> Self {
        self.labels.insert(name.into(), text.into());
        self
    }

    /// The law of the state at the row before [`rows`](Self::rows), unless they start the series.
    pub fn law(&self) -> Option<&StateLaw> {
        self.law.as_ref()
    }

    /// The rows that the law is still to be conditioned on.
    pub fn rows(&self) -> &Series {
        &self.rows
    }

    /// The hint of this name.
    pub fn hint(&self, name: &str) -> Option<&[f64]> {
        self.hints.get(name).map(Vec::as_slice)
    }

    /// The label of this name.
    pub fn label(&self, name: &str) -> Option<&str> {
        self.labels.get(name).map(String::as_str)
    }

    /// Steps a filter that holds the [law](Self::law) through the [rows](Self::rows).
    pub fn replay<F: Filter + ?Sized>(&self, filter: &mut F) -> Result<()> {
        (self.rows.rows()).try_for_each(|row| filter.step(&row).map(drop))
    }
}
