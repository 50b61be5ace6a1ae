//! A file that is written out of sight, and takes its place only once it is whole.
//!
//! A draft has no name until then, so the system removes it however the process ends.

use std::fs::{self, File, Metadata};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};

use tempfile::NamedTempFile;

/// The number of drafts in this process.
static OPEN: AtomicUsize = AtomicUsize::new(0);

pub(super) struct Draft {
    file: File,
    /// Where it will stand, after any links.
    pub path: PathBuf,
}

impl Draft {
    /// Fails now if the file could not be written later.
    pub(super) fn new(path: PathBuf) -> io::Result<Self> {
        let existing = fs::metadata(&path).ok();
        if let Some(existing) = &existing {
            if existing.permissions().readonly() {
                return Err(io::ErrorKind::PermissionDenied.into());
            }
            File::options().append(true).open(&path)?;
        }
        let file = match system::unnamed_file(folder_of(&path)) {
            // A file may be writable in a folder that is not.
            Err(_) if existing.is_some() => tempfile::tempfile()?,
            outcome => outcome?,
        };
        OPEN.fetch_add(1, Ordering::Relaxed);
        Ok(Self { file, path })
    }

    /// Whether some file is still being written.
    pub(super) fn is_any_open() -> bool {
        OPEN.load(Ordering::Relaxed) > 0
    }

    /// Puts the file in its place in one step, with the owner and the mode of the file that it replaces.
    /// Where a new file cannot have those, or the old one has other names, it is copied into the old one.
    pub(super) fn commit(&mut self) -> io::Result<()> {
        let existing = fs::metadata(&self.path).ok();
        if !existing.as_ref().is_some_and(system::has_other_names) {
            match self.named_like(existing.as_ref()) {
                Ok(named) => return named.persist(&self.path).map(drop).map_err(|it| it.error),
                Err(error)
                    if existing.is_some() && error.kind() == io::ErrorKind::PermissionDenied => {}
                Err(error) => return Err(error),
            }
        }
        // Space is claimed before any old byte is lost, so that a full disk harms nothing.
        let mut old = File::options().write(true).open(&self.path)?;
        let (old_length, length) = (old.metadata()?.len(), self.file.metadata()?.len());
        if let Err(error) = self.copy_into(&mut old, old_length) {
            return old.set_len(old_length).and(Err(error));
        }
        self.copy_into(&mut old, 0)?;
        old.set_len(length)
    }

    /// The draft under a temporary name beside its place.
    fn named_like(&mut self, existing: Option<&Metadata>) -> io::Result<NamedTempFile<File>> {
        let (mut builder, folder) = (tempfile::Builder::new(), folder_of(&self.path).to_owned());
        let builder = builder.prefix(".nlfilter-");
        let link =
            |name: &Path| system::link(&self.file, name).and_then(|()| self.file.try_clone());
        let (mut named, is_linked) = match builder.make_in(&folder, link) {
            Ok(named) => (named, true),
            Err(_) => (
                builder.make_in(&folder, |name| File::create_new(name))?,
                false,
            ),
        };
        if let Some(existing) = existing {
            system::take_owner(named.as_file(), existing)?;
            named.as_file().set_permissions(existing.permissions())?;
        }
        if !is_linked {
            self.copy_into(named.as_file_mut(), 0)?;
        }
        Ok(named)
    }

    /// Copies what follows `start` to the same place in `target`.
    fn copy_into(&mut self, target: &mut File, start: u64) -> io::Result<()> {
        self.file.seek(io::SeekFrom::Start(start))?;
        target.seek(io::SeekFrom::Start(start))?;
        io::copy(&mut self.file, target).map(drop)
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Ordering::Relaxed);
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(Path::new("."))
}

/// What differs between systems. Only Linux can give a name to a file that has none: elsewhere the
/// draft is copied.
mod system {
    use std::fs::{File, Metadata};
    use std::io;
    use std::path::Path;

    pub(super) fn unnamed_file(folder: &Path) -> io::Result<File> {
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{Mode, OFlags, open};
            // Unlike `tempfile`'s, this mode is that of any new file.
            let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
            if let Ok(file) = open(folder, flags, Mode::from(0o666)) {
                return Ok(file.into());
            }
        }
        tempfile::tempfile_in(folder)
    }

    #[cfg(target_os = "linux")]
    pub(super) fn link(file: &File, name: &Path) -> io::Result<()> {
        use rustix::fs::{AtFlags, CWD, linkat};
        use std::os::fd::AsRawFd;
        let descriptor = format!("/proc/self/fd/{}", file.as_raw_fd());
        Ok(linkat(CWD, descriptor, CWD, name, AtFlags::SYMLINK_FOLLOW)?)
    }

    #[cfg(not(target_os = "linux"))]
    pub(super) fn link(_: &File, _: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    #[cfg(unix)]
    pub(super) fn has_other_names(file: &Metadata) -> bool {
        std::os::unix::fs::MetadataExt::nlink(file) > 1
    }

    #[cfg(not(unix))]
    pub(super) fn has_other_names(_: &Metadata) -> bool {
        false
    }

    #[cfg(unix)]
    pub(super) fn take_owner(file: &File, other: &Metadata) -> io::Result<()> {
        use std::os::unix::fs::{MetadataExt, fchown};
        let own = file.metadata()?;
        match (own.uid(), own.gid()) == (other.uid(), other.gid()) {
            true => Ok(()),
            false => fchown(file, Some(other.uid()), Some(other.gid())),
        }
    }

    #[cfg(not(unix))]
    pub(super) fn take_owner(_: &File, _: &Metadata) -> io::Result<()> {
        Ok(())
    }
}
