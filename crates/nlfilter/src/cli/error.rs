//! What can go wrong in a command, beyond what the library reports.

use std::io;
use std::path::PathBuf;

pub(super) type Outcome<T = ()> = Result<T, CommandError>;

#[derive(Debug, thiserror::Error)]
pub(super) enum CommandError {
    #[error(transparent)]
    Library(crate::Error),
    #[error("cannot write {}: {source}", path.display())]
    Write { path: PathBuf, source: io::Error },
    #[error("cannot read {}: {error}", path.display())]
    Read { path: PathBuf, error: io::Error },
    #[error("refusing to overwrite {}, which is {role}", path.display())]
    Overwrite { path: PathBuf, role: &'static str },
    #[error("{}: {cause}", path.display())]
    Certificate {
        path: PathBuf,
        cause: Box<dyn std::error::Error>,
    },
    #[error(transparent)]
    Simd(numerics::simd::LevelError),
}

impl<E: Into<crate::Error>> From<E> for CommandError {
    fn from(error: E) -> Self {
        Self::Library(error.into())
    }
}

impl CommandError {
    pub(super) fn help(&self) -> Option<String> {
        match self {
            Self::Library(error) => error.help(),
            Self::Write { .. } => Some("check that the folder exists and can be written".into()),
            Self::Overwrite { .. } => Some("choose another name for the output".into()),
            Self::Read { .. } | Self::Certificate { .. } | Self::Simd(_) => None,
        }
    }

    pub(super) fn is_usage(&self) -> bool {
        match self {
            Self::Library(error) => error.is_usage(),
            Self::Read { .. } | Self::Write { .. } | Self::Certificate { .. } => false,
            Self::Overwrite { .. } | Self::Simd(_) => true,
        }
    }

    /// Whether whoever read the output has stopped, as `head` does.
    pub(super) fn is_closed_pipe(&self) -> bool {
        matches!(self, Self::Library(crate::Error::Write(error)) if error.kind() == io::ErrorKind::BrokenPipe)
    }
}
