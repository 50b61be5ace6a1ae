//! What a paper says, beside what we find.

use crate::table::significant;

/// How a claim came out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// We find what was published.
    Agrees,
    /// We find otherwise, for a reason that is listed.
    Erratum,
    /// We find otherwise, and should not.
    Differs,
    /// We find what was published, though it is listed as an erratum.
    ErratumNotFound,
}

impl Verdict {
    /// Whether this makes the command fail.
    pub fn is_failure(self) -> bool {
        matches!(self, Self::Differs | Self::ErratumNotFound)
    }

    pub(super) fn word(self) -> &'static str {
        match self {
            Self::Agrees => "agrees",
            Self::Erratum => "erratum",
            Self::Differs => "DIFFERS",
            Self::ErratumNotFound => "ERRATUM NOT FOUND",
        }
    }
}

/// One statement of a paper, checked.
#[derive(Clone, Debug)]
pub struct Claim {
    pub(super) subject: String,
    pub(super) published: String,
    pub(super) ours: String,
    pub(super) erratum: Option<String>,
    agrees: bool,
}

impl Claim {
    /// A claim about `subject`, with the outcome of our check of it.
    pub fn new(
        subject: impl ToString,
        published: impl ToString,
        ours: impl ToString,
        agrees: bool,
    ) -> Self {
        Self {
            subject: subject.to_string(),
            published: published.to_string(),
            ours: ours.to_string(),
            erratum: None,
            agrees,
        }
    }

    /// A published number, which agrees if ours is no farther from it than `within`.
    pub fn close(subject: impl ToString, published: f64, ours: f64, within: f64) -> Self {
        let agrees = (ours - published).abs() <= within;
        let (ours, within) = (significant(ours, 6), significant(within, 2));
        let ours = format!("{ours} (allowed gap {within})");
        Self::new(subject, significant(published, 6), ours, agrees)
    }

    /// A published value, which agrees if ours is the same.
    pub fn equal<T: PartialEq + ToString>(subject: impl ToString, published: T, ours: T) -> Self {
        let agrees = published == ours;
        Self::new(subject, published, ours, agrees)
    }

    /// Lists the claim as the paper's mistake, so that the check must now disagree.
    #[must_use]
    pub fn with_erratum(mut self, reason: impl ToString) -> Self {
        self.erratum = Some(reason.to_string());
        self
    }

    /// How the claim came out.
    pub fn verdict(&self) -> Verdict {
        match (self.agrees, self.erratum.is_some()) {
            (true, false) => Verdict::Agrees,
            (false, true) => Verdict::Erratum,
            (false, false) => Verdict::Differs,
            (true, true) => Verdict::ErratumNotFound,
        }
    }
}
