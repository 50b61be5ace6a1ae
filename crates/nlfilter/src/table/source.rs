//! Where a table's bytes come from.

use std::fs::{self, File};
use std::io::{self, Cursor, Read};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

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

enum Feed {
    Stored(Box<dyn Read + Send>),
    Live(Receiver<io::Result<Vec<u8>>>),
}

/// The bytes of a table: a file, or a stream whose rows are answered as they arrive.
pub struct Source {
    name: String,
    size: Option<u64>,
    feed: Feed,
}

impl Source {
    /// Opens a file or a named pipe. The path `-` means standard input.
    pub fn open(path: &Path) -> Result<Self, TableError> {
        if path == Path::new("-") {
            let metadata = fs::metadata("/dev/stdin").ok();
            return Ok(Self::by_kind("standard input", io::stdin(), metadata));
        }
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| TableError::new(&name, Problem::Io(error)))?;
        let metadata = file.metadata().ok();
        Ok(Self::by_kind(&name, file, metadata))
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
    pub fn from_stream(name: &str, mut reader: impl Read + Send + 'static) -> Self {
        // Only a second thread can tell, on every system, that a read would block.
        let (sender, receiver) = mpsc::sync_channel(4);
        thread::spawn(move || {
            loop {
                let mut chunk = Vec::new();
                let outcome = read_chunk(&mut reader, &mut chunk);
                let is_last = outcome.is_err() || chunk.is_empty();
                if sender.send(outcome.map(|()| chunk)).is_err() || is_last {
                    break;
                }
            }
        });
        Self {
            name: name.into(),
            size: None,
            feed: Feed::Live(receiver),
        }
    }

    /// The source's name in messages.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether this is a stream, whose end may be far in the future.
    pub fn is_live(&self) -> bool {
        matches!(self.feed, Feed::Live(_))
    }

    pub(super) fn size(&self) -> Option<u64> {
        self.size
    }

    /// Appends the next bytes to `out`.
    pub(super) fn read(&mut self, out: &mut Vec<u8>, patience: Patience) -> io::Result<Arrival> {
        let before = out.len();
        match &mut self.feed {
            Feed::Stored(reader) => read_chunk(reader, out)?,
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

    fn by_kind(
        name: &str,
        reader: impl Read + Send + 'static,
        metadata: Option<fs::Metadata>,
    ) -> Self {
        match metadata.filter(fs::Metadata::is_file) {
            Some(metadata) => Self {
                name: name.into(),
                size: Some(metadata.len()),
                feed: Feed::Stored(Box::new(reader)),
            },
            None => Self::from_stream(name, reader),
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
