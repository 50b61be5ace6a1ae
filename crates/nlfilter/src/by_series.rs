//! One answer for each series of a table.

use std::fmt;

use serde::{Serialize, Serializer};

use crate::table::quote;
use crate::{Error, Observer, Result};

/// The answer for a table of one series, or the answers for those of many that did not fail.
///
/// It serialises as the one answer, or as an object of answers by name.
#[derive(Clone, Debug)]
pub struct BySeries<T> {
    answers: Vec<(Option<String>, T)>,
    failed: usize,
}

impl<T> BySeries<T> {
    /// Each answer, with its series' name in a table of many.
    pub fn iter(&self) -> impl Iterator<Item = (Option<&str>, &T)> {
        (self.answers.iter()).map(|(name, answer)| (name.as_deref(), answer))
    }

    /// The answer for a table of one series.
    pub fn only(&self) -> Option<&T> {
        self.iter()
            .find_map(|(name, answer)| name.is_none().then_some(answer))
    }

    /// Fails if any series did.
    pub fn check(&self) -> Result<()> {
        match self.failed {
            0 => Ok(()),
            failed => Err(Error::SeriesFailed {
                failed,
                total: failed + self.answers.len(),
            }),
        }
    }

    /// The failure of a named series goes to `observer`, and that of an only one is returned.
    pub(crate) fn collect(
        outcomes: impl IntoIterator<Item = (Option<String>, Result<T>)>,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let (mut answers, mut failed) = (Vec::new(), 0);
        for (name, outcome) in outcomes {
            match outcome {
                Ok(answer) => answers.push((name, answer)),
                Err(Error::Cancelled) => return Err(Error::Cancelled),
                Err(error) if name.is_none() || error.is_usage() => return Err(error),
                Err(error) => {
                    observer.series_failed(&error);
                    failed += 1;
                }
            }
        }
        Ok(Self { answers, failed })
    }
}

impl<T: Serialize> Serialize for BySeries<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.only() {
            Some(answer) => answer.serialize(serializer),
            None => serializer.collect_map(self.iter().map(|(name, it)| (name.unwrap_or(""), it))),
        }
    }
}

impl<T: fmt::Display> fmt::Display for BySeries<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().try_for_each(|(name, answer)| match name {
            Some(name) => writeln!(formatter, "series {}\n{answer}", quote(name)),
            None => answer.fmt(formatter),
        })
    }
}
