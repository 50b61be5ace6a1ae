//! Output files, which take their place only once they are whole.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use same_file::Handle;
use tempfile::NamedTempFile;

use super::error::{CommandError, Outcome};

/// The files that a command reads or has begun to write, and so must not write over.
#[derive(Default)]
pub(super) struct Files {
    read: Vec<(Handle, &'static str)>,
    written: Vec<PathBuf>,
}

pub(super) enum Output {
    /// Standard output, a device, a pipe, or a new file that is watched as it grows.
    Direct(Box<dyn Write>),
    Staged {
        draft: NamedTempFile,
        path: PathBuf,
    },
}

impl Files {
    /// Guards a file that is read. `role` completes "which is".
    pub(super) fn reading(mut self, path: &Path, role: &'static str) -> Self {
        let handle = match path == Path::new("-") {
            true => Handle::stdin().ok(),
            // Opening a named pipe would block, or take its data.
            false => path
                .is_file()
                .then(|| Handle::from_path(path).ok())
                .flatten(),
        };
        self.read.extend(handle.map(|handle| (handle, role)));
        self
    }

    /// Opens `path`, or standard output for `None` or `-`.
    pub(super) fn create(&mut self, path: Option<&Path>) -> Outcome<Output> {
        self.open(path, false)
    }

    pub(super) fn create_if_named(&mut self, path: Option<&Path>) -> Outcome<Option<Output>> {
        path.map(|path| self.create(Some(path))).transpose()
    }

    /// Opens a file for the answers to a stream, which go straight into a file that is new.
    pub(super) fn create_live(&mut self, path: Option<&Path>) -> Outcome<Output> {
        self.open(path, true)
    }

    fn open(&mut self, path: Option<&Path>, is_live: bool) -> Outcome<Output> {
        let Some(given) = path.filter(|path| *path != Path::new("-")) else {
            self.claim(Path::new("standard output"), PathBuf::new())?;
            return Ok(Output::Direct(Box::new(io::stdout())));
        };
        let failed = |source| cannot_write(given, source);
        let existing = fs::metadata(given).ok();
        if existing.as_ref().is_some_and(|file| !file.is_file()) || is_descriptor(given) {
            let device = File::options().append(true).open(given).map_err(failed)?;
            return Ok(Output::Direct(Box::new(device)));
        }
        if let Ok(handle) = Handle::from_path(given)
            && let Some(&(_, role)) = self.read.iter().find(|(read, _)| *read == handle)
        {
            let path = given.into();
            return Err(CommandError::Overwrite { path, role });
        }
        let path = resolve(given).map_err(failed)?;
        self.claim(given, path.clone())?;
        if is_live && existing.is_none() {
            return Ok(Output::Direct(Box::new(
                File::create(given).map_err(failed)?,
            )));
        }
        let draft = draft_beside(&path, existing).map_err(failed)?;
        Ok(Output::Staged { draft, path })
    }

    fn claim(&mut self, given: &Path, resolved: PathBuf) -> Outcome {
        if self.written.contains(&resolved) {
            let (path, role) = (given.into(), "another output of this command");
            return Err(CommandError::Overwrite { path, role });
        }
        self.written.push(resolved);
        Ok(())
    }
}

impl Output {
    /// Puts the file in its place.
    pub(super) fn commit(mut self) -> Outcome {
        self.flush()?;
        match self {
            Self::Direct(_) => Ok(()),
            Self::Staged { draft, path } => match draft.persist(&path) {
                Ok(_) => Ok(()),
                Err(failure) => Err(cannot_write(&path, failure.error)),
            },
        }
    }

    /// Writes the whole file, and puts it in its place.
    pub(super) fn commit_with(mut self, bytes: &[u8]) -> Outcome {
        self.write_all(bytes)?;
        self.commit()
    }

    /// Keeps the output of a run in which some series failed. It replaces no file: if its name is taken
    /// it gets another, which is returned.
    pub(super) fn commit_partial(self) -> Outcome<Option<PathBuf>> {
        match self {
            Self::Staged { draft, path } if path.exists() => {
                let extension = path.extension().unwrap_or_default().to_string_lossy();
                let numbered =
                    |copy: u32| path.with_extension(format!("partial{copy}.{extension}"));
                let free = (1..).map(numbered).find(|path| !path.exists());
                let path = free.unwrap_or_default();
                let kept = Some(path.clone());
                Self::Staged { draft, path }.commit().map(|()| kept)
            }
            other => other.commit().map(|()| None),
        }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Direct(writer) => writer.write(bytes),
            Self::Staged { draft, .. } => draft.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Direct(writer) => writer.flush(),
            Self::Staged { draft, .. } => draft.flush(),
        }
    }
}

/// Writes to standard output.
pub(super) fn print(text: &str) -> Outcome {
    Files::default().create(None)?.commit_with(text.as_bytes())
}

pub(super) fn cannot_write(path: &Path, source: io::Error) -> CommandError {
    let path = path.into();
    CommandError::Write { path, source }
}

/// Whether the path stands for a descriptor that is open already, and may lead to a file.
fn is_descriptor(path: &Path) -> bool {
    ["/dev/stdout", "/dev/stderr", "/dev/fd"]
        .iter()
        .any(|name| path.starts_with(name))
}

/// The absolute path, through any links, of a file that need not exist.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize().or_else(|error| {
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty());
        let folder = folder.unwrap_or(Path::new(".")).canonicalize()?;
        Ok(folder.join(path.file_name().ok_or(error)?))
    })
}

/// A temporary file with the permissions that `path` has, or would get.
fn draft_beside(path: &Path, existing: Option<fs::Metadata>) -> io::Result<NamedTempFile> {
    let folder = path.parent().unwrap_or(Path::new("."));
    let create = |draft: &Path| File::create_new(draft);
    let draft = tempfile::Builder::new()
        .prefix(".nlfilter-")
        .make_in(folder, create)?;
    if let Some(permissions) = existing.map(|file| file.permissions()) {
        if permissions.readonly() {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        draft.as_file().set_permissions(permissions)?;
    }
    Ok(draft)
}
