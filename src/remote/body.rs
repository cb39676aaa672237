//! Reads the requested bytes from a mirror's responses: skips what precedes them, and requests the
//! rest again when a response ends early.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Instant;

use super::MirrorFile;
use super::error::{Fault, FaultKind};
use super::link::MeteredResponse;
use super::location::Location;

/// What a mirror sends in answer to one request.
pub struct Stream {
    pub reader: Box<dyn Read + Send>,
    /// The offset in the file of the reader's next byte.
    pub position: u64,
    pub file_len: Option<u64>,
    /// The server sends the whole file, whatever range was requested.
    pub ignores_range: bool,
}

/// A reader of the requested bytes. It never ends early: a transfer that breaks off is resumed, or
/// is an error.
pub struct Body<'a> {
    file: &'a MirrorFile<'a>,
    stream: Stream,
    position: u64,
    /// Unknown for a whole file whose length the server does not tell.
    end: Option<u64>,
    /// Whether the current stream has delivered any of the requested bytes.
    has_advanced: bool,
    meter: Option<MeteredResponse<'a>>,
}

impl<'a> Body<'a> {
    pub(super) fn open(file: &'a MirrorFile<'a>, bytes: Option<Range<u64>>) -> Result<Self, Fault> {
        let sent = Instant::now();
        let stream = request(file, bytes.clone())?;
        let is_range = bytes.as_ref().is_some_and(|bytes| !bytes.is_empty());
        Ok(Self {
            meter: is_range
                .then(|| file.meter(sent.elapsed(), stream.ignores_range))
                .flatten(),
            file,
            position: bytes.as_ref().map_or(0, |bytes| bytes.start),
            end: bytes.map(|bytes| bytes.end).or(stream.file_len),
            stream,
            has_advanced: false,
        })
    }

    /// The file offset at which reading ends. `None` for a whole file of unknown length.
    pub fn end(&self) -> Option<u64> {
        self.end
    }

    /// Whether the server sends the file from its start, although a range was asked for.
    pub fn is_whole(&self) -> bool {
        self.stream.ignores_range
    }

    /// Reads the whole file from such a server, not only the range. Call it before reading.
    pub fn into_whole(mut self) -> Self {
        self.position = 0;
        self.end = self.stream.file_len;
        self
    }

    /// Reads from the current stream, after skipping what precedes the requested bytes.
    fn read_requested(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.stream.position < self.position {
            let mut unwanted = [0; 16 << 10];
            if self.read_stream(&mut unwanted, self.position)? == 0 {
                return Ok(0);
            }
        }
        self.read_stream(buffer, self.end.unwrap_or(u64::MAX))
    }

    /// Reads from the current stream, no further than the file offset `until`.
    fn read_stream(&mut self, buffer: &mut [u8], until: u64) -> io::Result<usize> {
        let stream = &mut self.stream;
        let count = stream
            .reader
            .by_ref()
            .take(until - stream.position)
            .read(buffer)?;
        if count > 0 {
            stream.position += count as u64;
            self.file.record_progress(count, stream.position);
            if let Some(meter) = &self.meter {
                meter.received(count);
            }
        }
        Ok(count)
    }

    /// Asks for the rest. Some servers and proxies cap every response, perhaps below one block.
    fn resume(&mut self, end: u64) -> Result<(), Fault> {
        if self
            .stream
            .file_len
            .is_some_and(|len| len <= self.stream.position)
        {
            return Err(Fault::too_short());
        }
        if !std::mem::take(&mut self.has_advanced) {
            return Err(Fault::new(
                FaultKind::Transient,
                "the response was cut short",
            ));
        }
        self.stream = request(self.file, Some(self.position..end))?;
        Ok(())
    }
}

impl Read for Body<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() || self.end.is_some_and(|end| self.position >= end) {
            return Ok(0);
        }
        loop {
            match (self.read_requested(buffer), self.end) {
                (Ok(count @ 1..), _) => {
                    self.position += count as u64;
                    self.has_advanced = true;
                    return Ok(count);
                }
                (Err(error), _) if error.kind() == ErrorKind::TimedOut || !self.has_advanced => {
                    return Err(error);
                }
                (_, Some(end)) => self.resume(end).map_err(io::Error::other)?,
                (end_or_error, None) => return end_or_error,
            }
        }
    }
}

/// Sends one request for `bytes`, or for the whole file.
fn request(file: &MirrorFile, bytes: Option<Range<u64>>) -> Result<Stream, Fault> {
    let start = bytes.as_ref().map_or(0, |bytes| bytes.start);
    if bytes.as_ref().is_some_and(Range::is_empty) {
        return Ok(Stream {
            reader: Box::new(io::empty()),
            position: start,
            file_len: None,
            ignores_range: false,
        });
    }
    let stream = match &file.mirror.location {
        Location::Web(address) => {
            file.remote
                .client
                .get(address, file.path, bytes, file.silence_limit)?
        }
        Location::Directory(root) => open_file(&root.join(file.path.as_str()), start)
            .map_err(|error| file_fault(root, error))?,
    };
    if stream.position > start {
        return Err(Fault::wrong(
            "the server sent another range than was asked for",
        ));
    }
    Ok(stream)
}

fn open_file(path: &Path, start: u64) -> io::Result<Stream> {
    // Opening a named pipe would otherwise wait for a writer.
    let mut file = File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    Ok(Stream {
        position: file.seek(SeekFrom::Start(start))?,
        reader: Box::new(file),
        file_len: Some(metadata.len()),
        ignores_range: false,
    })
}

fn file_fault(root: &Path, error: io::Error) -> Fault {
    match error.kind() {
        // A network share that is not mounted is an outage, and does not show that the file is absent.
        _ if !root.is_dir() => Fault::new(
            FaultKind::Refused,
            "there is no such directory; check the repository's path",
        ),
        ErrorKind::NotFound => Fault::new(FaultKind::Missing, "there is no such file"),
        _ => Fault::new(FaultKind::Refused, error),
    }
}
