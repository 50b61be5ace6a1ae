//! Where a table's bytes come from.

use std::fs::{File, Metadata};
use std::io::{self, BufRead, BufReader, Cursor, Read, Seek};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SendError, SyncSender};
use std::thread;
use std::time::Duration;

use flate2::bufread::MultiGzDecoder;

use super::archive::{GZIP_SIGNATURE, MAX_UNPACKED_BYTES, gunzip};
use super::{Problem, TableError};

const CHUNK_BYTES: usize = 1 << 16;

/// How long to wait for a stream that has nothing ready.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Patience {
    None,
    /// Long enough for a program that is copying a file, and short enough for a person not to notice.
    Brief,
    Endless,
}

/// What came of asking for more.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Arrival {
    Ready,
    /// A stream is open but silent.
    Waiting,
    End,
}

/// Bytes that can be read twice.
trait Stored: Read + Seek + Send {}

impl<T: Read + Seek + Send> Stored for T {}

enum Feed {
    Stored(Box<dyn Stored>),
    Live(Receiver<io::Result<Vec<u8>>>),
    /// A stream for which no thread could be started. It is taken to be silent unless it is waited for.
    Blocking(Box<dyn Read + Send>),
}

/// The bytes of a table: a file, or a stream whose rows are answered as they arrive. Either may be packed
/// with gzip, and a file may be an `.xlsx` or `.ods` workbook.
pub struct Source {
    name: String,
    size: Option<u64>,
    feed: Feed,
}

impl Source {
    /// Opens a file or a named pipe. The path `-` means standard input.
    pub fn open(path: &Path) -> Result<Self, TableError> {
        if path == Path::new("-") {
            const NAME: &str = "standard input";
            return Ok(match standard_input() {
                Some(file) => Self::from_file(NAME, file),
                None => Self::from_stream(NAME, io::stdin()),
            });
        }
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| TableError::new(&name, Problem::Io(error)))?;
        Ok(Self::from_file(&name, file))
    }

    /// A table held in memory. `name` stands for it in messages.
    pub fn from_bytes(name: &str, bytes: impl Into<Vec<u8>>) -> Self {
        let bytes = bytes.into();
        Self {
            name: name.into(),
            size: Some(bytes.len() as u64),
            feed: Feed::Stored(Box::new(Cursor::new(bytes))),
        }
    }

    /// A stream that may fall silent between rows.
    pub fn from_stream(name: &str, reader: impl Read + Send + 'static) -> Self {
        // Only a second thread can tell, on every system, that a read would block.
        let (sender, receiver) = mpsc::sync_channel(4);
        let (handover, awaited) = mpsc::channel();
        let pump = move || awaited.recv().map(|reader| pump(reader, &sender));
        // A thread that cannot start drops its end, so the reader comes back.
        _ = thread::Builder::new().spawn(pump);
        let feed = match handover.send(Box::new(reader) as Box<dyn Read + Send>) {
            Ok(()) => Feed::Live(receiver),
            Err(SendError(reader)) => Feed::Blocking(reader),
        };
        Self {
            name: name.into(),
            size: None,
            feed,
        }
    }

    /// The source's name in messages.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether this is a stream, whose end may be far in the future.
    pub fn is_live(&self) -> bool {
        !matches!(self.feed, Feed::Stored(_))
    }

    pub(super) fn size(&self) -> Option<u64> {
        self.size
    }

    /// Appends the next bytes to `out`.
    pub(super) fn read(&mut self, out: &mut Vec<u8>, patience: Patience) -> io::Result<Arrival> {
        let before = out.len();
        match &mut self.feed {
            Feed::Stored(reader) => read_chunk(reader, out)?,
            Feed::Blocking(reader) if patience == Patience::Endless => read_chunk(reader, out)?,
            Feed::Blocking(_) => return Ok(Arrival::Waiting),
            Feed::Live(receiver) => {
                let received = match patience {
                    Patience::None => receiver.recv_timeout(Duration::ZERO),
                    Patience::Brief => receiver.recv_timeout(Duration::from_millis(200)),
                    Patience::Endless => receiver.recv().map_err(RecvTimeoutError::from),
                };
                match received {
                    Ok(chunk) => out.extend_from_slice(&chunk?),
                    Err(RecvTimeoutError::Timeout) => return Ok(Arrival::Waiting),
                    Err(RecvTimeoutError::Disconnected) => {}
                }
            }
        }
        Ok(if out.len() == before {
            Arrival::End
        } else {
            Arrival::Ready
        })
    }

    /// Unpacks a stored gzip file, and leaves any other source as it is.
    pub(super) fn unpacked(mut self) -> Result<Self, TableError> {
        let Some(packed) = self.take_if_starts_with(GZIP_SIGNATURE)? else {
            return Ok(self);
        };
        let text = gunzip(&packed).map_err(|problem| TableError::new(&self.name, problem))?;
        Ok(Self::from_bytes(&self.name, text))
    }

    /// All the bytes of a stored source, if they start with `signature`.
    pub(super) fn take_if_starts_with(
        &mut self,
        signature: &[u8],
    ) -> Result<Option<Vec<u8>>, TableError> {
        let Feed::Stored(reader) = &mut self.feed else {
            return Ok(None);
        };
        let mut bytes = Vec::new();
        let mut take = || {
            reader
                .take(signature.len() as u64)
                .read_to_end(&mut bytes)?;
            match bytes == signature {
                true => reader
                    .take(MAX_UNPACKED_BYTES)
                    .read_to_end(&mut bytes)
                    .map(|_| true),
                false => reader.seek_relative(-(bytes.len() as i64)).map(|()| false),
            }
        };
        match take() {
            Ok(true) if bytes.len() as u64 > MAX_UNPACKED_BYTES => Err(Problem::UnpacksTooFar),
            Ok(is_taken) => Ok(is_taken.then_some(bytes)),
            Err(error) => Err(Problem::Io(error)),
        }
        .map_err(|problem| TableError::new(&self.name, problem))
    }

    /// Whether `test` holds for some chunk of what is left of a stored source, which stays unread.
    pub(super) fn has_ahead(&mut self, test: impl Fn(&[u8]) -> bool) -> bool {
        let Feed::Stored(reader) = &mut self.feed else {
            return false;
        };
        let (mut chunk, mut passed) = (Vec::new(), 0);
        // An error here is met again, and reported, by the reading proper.
        while read_chunk(reader, &mut chunk).is_ok() && !chunk.is_empty() && !test(&chunk) {
            passed += chunk.len();
            chunk.clear();
        }
        if let Err(error) = reader.seek_relative(-((passed + chunk.len()) as i64)) {
            let (sender, receiver) = mpsc::sync_channel(1);
            _ = sender.send(Err(error));
            self.feed = Feed::Live(receiver);
        }
        !chunk.is_empty()
    }

    fn from_file(name: &str, file: File) -> Self {
        match file.metadata().ok().filter(Metadata::is_file) {
            Some(metadata) => Self {
                name: name.into(),
                size: Some(metadata.len()),
                feed: Feed::Stored(Box::new(file)),
            },
            None => Self::from_stream(name, file),
        }
    }
}

/// Standard input, where the system can show it as a file.
fn standard_input() -> Option<File> {
    #[cfg(unix)]
    return Some(
        std::os::fd::AsFd::as_fd(&io::stdin())
            .try_clone_to_owned()
            .ok()?
            .into(),
    );
    #[cfg(not(unix))]
    None
}

/// Sends a stream on in chunks, unpacked if it is gzip. The last chunk is empty, or an error.
fn pump(reader: Box<dyn Read + Send>, sender: &SyncSender<io::Result<Vec<u8>>>) {
    let mut plain = BufReader::new(reader);
    // No text starts with this control character, and a stream may be slow to send a second byte.
    let mut reader: Box<dyn Read> = match plain.fill_buf().map(|start| start.first().copied()) {
        Ok(first) if first == Some(GZIP_SIGNATURE[0]) => Box::new(MultiGzDecoder::new(plain)),
        Ok(None) => return,
        Err(error) if error.kind() != io::ErrorKind::Interrupted => {
            return drop(sender.send(Err(error)));
        }
        _ => Box::new(plain),
    };
    loop {
        let mut chunk = Vec::new();
        let outcome = read_chunk(&mut reader, &mut chunk);
        let is_last = outcome.is_err() || chunk.is_empty();
        if sender.send(outcome.map(|()| chunk)).is_err() || is_last {
            break;
        }
    }
}

fn read_chunk(reader: &mut dyn Read, out: &mut Vec<u8>) -> io::Result<()> {
    let mut chunk = [0; CHUNK_BYTES];
    loop {
        match reader.read(&mut chunk) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome.map(|count| out.extend_from_slice(&chunk[..count])),
        }
    }
}
