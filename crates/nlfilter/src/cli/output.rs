//! Output files, which take their place only once they are whole.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use same_file::Handle;

use super::draft::Draft;
use super::error::{CommandError, Outcome};

/// The files that a command reads or has begun to write, and so must not write over.
#[derive(Default)]
pub(super) struct Files {
    read: Vec<(Handle, &'static str)>,
    written: Vec<PathBuf>,
}

pub(super) enum Output {
    /// Standard output, and whether its reader has stopped.
    Standard {
        is_closed: bool,
    },
    /// A device, a pipe, or a new file that is watched as it grows.
    Direct(Box<dyn Write>),
    Staged(Draft),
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
            return Ok(Output::Standard { is_closed: false });
        };
        let failed = |source| cannot_write(given, source);
        let existing = fs::metadata(given).ok();
        // Opening one of these again would give it a second position in its file.
        let descriptor = descriptor(given);
        match descriptor {
            Some(1) => return Ok(Output::Standard { is_closed: false }),
            Some(2) => return Ok(Output::Direct(Box::new(io::stderr()))),
            _ => {}
        }
        if existing.as_ref().is_some_and(|file| !file.is_file()) || descriptor.is_some() {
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
        Ok(Output::Staged(Draft::new(path).map_err(failed)?))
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
            Self::Standard { .. } | Self::Direct(_) => Ok(()),
            Self::Staged(mut draft) => {
                (draft.commit()).map_err(|error| cannot_write(&draft.path, error))
            }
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
            Self::Staged(mut draft) if draft.path.exists() => {
                let path = &draft.path;
                let extension = path.extension().unwrap_or_default().to_string_lossy();
                let numbered =
                    |copy: u32| path.with_extension(format!("partial{copy}.{extension}"));
                let free = (1..).map(numbered).find(|path| !path.exists());
                draft.path = free.unwrap_or_default();
                let kept = Some(draft.path.clone());
                Self::Staged(draft).commit().map(|()| kept)
            }
            other => other.commit().map(|()| None),
        }
    }
}

impl Output {
    fn with_writer<T>(
        &mut self,
        discarded: T,
        act: impl FnOnce(&mut dyn Write) -> io::Result<T>,
    ) -> io::Result<T> {
        match self {
            Self::Standard { is_closed: true } => Ok(discarded),
            Self::Standard { is_closed } => match act(&mut io::stdout()) {
                // A reader such as `head` ends the command, unless it has files to finish.
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe && Draft::is_any_open() => {
                    *is_closed = true;
                    Ok(discarded)
                }
                outcome => outcome,
            },
            Self::Direct(writer) => act(writer).map_err(|error| match error.kind() {
                // Nor may another pipe end it with success while files are unfinished.
                io::ErrorKind::BrokenPipe if Draft::is_any_open() => io::Error::other(error),
                _ => error,
            }),
            Self::Staged(draft) => act(draft),
        }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.with_writer(bytes.len(), |writer| writer.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.with_writer((), |writer| writer.flush())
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

/// The path, then each path that its symbolic links lead to in turn. The last need not exist.
fn links_from(path: &Path) -> impl Iterator<Item = PathBuf> {
    /// Linux gives up after so many too.
    const MOST_LINKS: usize = 40;
    let next = |link: &PathBuf| Some(link.parent()?.join(fs::read_link(link).ok()?));
    std::iter::successors(Some(path.to_owned()), next).take(MOST_LINKS + 1)
}

/// The number of the open descriptor that the path stands for, if it does.
fn descriptor(path: &Path) -> Option<u32> {
    let own = format!("/proc/{}/fd", std::process::id());
    links_from(path).find_map(|link| {
        match (link.parent()?.to_str()?, link.file_name()?.to_str()?) {
            ("/dev", "stdout") => Some(1),
            ("/dev", "stderr") => Some(2),
            (folder, number) if ["/dev/fd", "/proc/self/fd", &own].contains(&folder) => {
                number.parse().ok()
            }
            _ => None,
        }
    })
}

/// The absolute path, through any links, of a file that need not exist.
fn resolve(given: &Path) -> io::Result<PathBuf> {
    given.canonicalize().or_else(|error| {
        let path = links_from(given).last().filter(|last| !last.is_symlink());
        let Some((path, name)) = path.as_ref().and_then(|it| Some((it, it.file_name()?))) else {
            return Err(error);
        };
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty());
        Ok(folder.unwrap_or(Path::new(".")).canonicalize()?.join(name))
    })
}
