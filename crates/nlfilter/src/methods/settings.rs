//! The options of methods, and the values given to them.

use std::path::Path;

use crate::{Error, Result};

/// The values that an option takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OptionKind {
    Number,
    Positive,
    /// A whole number, from zero.
    Whole,
    /// A whole number, from one.
    Count,
    Path,
    /// One of these words.
    Word(&'static [&'static str]),
}

/// An option of one method or of several.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct MethodOption {
    /// Its name after `--`.
    pub name: &'static str,
    /// What stands for its value in the help, such as `N`.
    pub placeholder: &'static str,
    /// One line on what it does, with its default.
    pub help: &'static str,
    pub(crate) kind: OptionKind,
}

impl MethodOption {
    pub(crate) const TOLERANCE: Self = Self {
        name: "tolerance",
        placeholder: "SDS",
        help: "The error allowed in a mean, in posterior sds [default: 1e-8]",
        kind: OptionKind::Positive,
    };

    fn check(&self, value: &str) -> Result<()> {
        let number = value.parse().ok().filter(|value: &f64| value.is_finite());
        let (is_valid, expected) = match self.kind {
            OptionKind::Number => (number.is_some(), "a number"),
            OptionKind::Positive => (number > Some(0.0), "a positive number"),
            OptionKind::Whole => (whole(value).is_some(), "a whole number, not negative"),
            OptionKind::Count => (whole(value) > Some(0), "a whole number, at least 1"),
            OptionKind::Path => (!value.is_empty(), "a path"),
            OptionKind::Word(words) if words.contains(&value) => return Ok(()),
            OptionKind::Word(words) => {
                return Err(Error::UnknownName {
                    kind: self.name,
                    name: value.into(),
                    known: words.iter().map(|&word| word.into()).collect(),
                });
            }
        };
        is_valid.then_some(()).ok_or_else(|| Error::BadOption {
            option: self.name,
            expected,
            value: value.into(),
        })
    }
}

/// Reads `100000` or `1e5`.
fn whole(text: &str) -> Option<u64> {
    let is_whole = |value: &f64| value.fract() == 0.0 && (0.0..1e15).contains(value);
    let from_float = || Some(text.parse().ok().filter(is_whole)? as u64);
    text.parse().ok().or_else(from_float)
}

/// The options that were given, each checked against its kind. `None` asks for the default.
#[derive(Clone, Debug, Default)]
pub(crate) struct Settings(Vec<(&'static str, String)>);

impl Settings {
    pub(crate) fn number(&self, option: &MethodOption) -> Option<f64> {
        self.text(option)?.parse().ok()
    }

    pub(crate) fn whole(&self, option: &MethodOption) -> Option<u64> {
        whole(self.text(option)?)
    }

    pub(crate) fn count(&self, option: &MethodOption) -> Option<usize> {
        Some(self.whole(option)?.try_into().unwrap_or(usize::MAX))
    }

    pub(crate) fn path(&self, option: &MethodOption) -> Option<&Path> {
        self.text(option).map(Path::new)
    }

    pub(crate) fn word(&self, option: &MethodOption) -> Option<&str> {
        self.text(option)
    }

    pub(crate) fn set(&mut self, option: &MethodOption, value: &str) -> Result<()> {
        option.check(value)?;
        self.0.push((option.name, value.into()));
        Ok(())
    }

    /// These, with a number that is known to suit its option.
    pub(crate) fn with_number(&self, option: &MethodOption, value: f64) -> Self {
        let mut settings = self.clone();
        settings.0.push((option.name, value.to_string()));
        settings
    }

    fn text(&self, option: &MethodOption) -> Option<&str> {
        let (_, value) = self.0.iter().rfind(|(name, _)| *name == option.name)?;
        Some(value)
    }
}
