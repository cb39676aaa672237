//! The bytes that were asked for, cut from whatever a mirror sends.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::Mirror;
use super::error::{Fault, Kind};
use super::location::Location;

/// What a mirror sends in answer to one request.
pub struct Stream {
    pub reader: Box<dyn Read + Send>,
    /// The offset in the file of the reader's next byte.
    pub position: u64,
    pub file_len: Option<u64>,
    pub ignores_range: bool,
}

/// Ends only where it should: a transfer that breaks off is resumed, or is an error.
pub struct Body<'a> {
    mirror: &'a Mirror<'a>,
    stream: Stream,
    position: u64,
    /// Unknown for a whole file whose length the server does not tell.
    end: Option<u64>,
    /// Whether the present stream has brought a wanted byte.
    has_advanced: bool,
}

impl<'a> Body<'a> {
    pub(super) fn open(mirror: &'a Mirror<'a>, bytes: Option<Range<u64>>) -> Result<Self, Fault> {
        let stream = request(mirror, bytes.clone())?;
        Ok(Self {
            mirror,
            position: bytes.as_ref().map_or(0, |bytes| bytes.start),
            end: bytes.map(|bytes| bytes.end).or(stream.file_len),
            stream,
            has_advanced: false,
        })
    }

    /// Whether the server sends the file from its start, although a range was asked for.
    pub fn is_whole(&self) -> bool {
        self.stream.ignores_range
    }

    /// All that such a server sends. Call it before reading.
    pub fn into_whole(mut self) -> Self {
        self.position = 0;
        self.end = self.stream.file_len;
        self
    }

    /// Reads from the present stream, passing over what precedes the wanted bytes.
    fn pull(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.stream.position < self.position {
            let mut unwanted = [0; 16 << 10];
            if self.receive(&mut unwanted, self.position)? == 0 {
                return Ok(0);
            }
        }
        self.receive(buffer, self.end.unwrap_or(u64::MAX))
    }

    fn receive(&mut self, buffer: &mut [u8], until: u64) -> io::Result<usize> {
        let stream = &mut self.stream;
        let count = stream
            .reader
            .by_ref()
            .take(until - stream.position)
            .read(buffer)?;
        if count > 0 {
            stream.position += count as u64;
            self.mirror.received(count, stream.position);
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
            return Err(Fault::new(Kind::Passing, "the response was cut short"));
        }
        self.stream = request(self.mirror, Some(self.position..end))?;
        Ok(())
    }
}

impl Read for Body<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() || self.end.is_some_and(|end| self.position >= end) {
            return Ok(0);
        }
        loop {
            match (self.pull(buffer), self.end) {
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

fn request(mirror: &Mirror, bytes: Option<Range<u64>>) -> Result<Stream, Fault> {
    let start = bytes.as_ref().map_or(0, |bytes| bytes.start);
    if bytes.as_ref().is_some_and(Range::is_empty) {
        return Ok(Stream {
            reader: Box::new(io::empty()),
            position: start,
            file_len: None,
            ignores_range: false,
        });
    }
    let stream = match mirror.location {
        Location::Web(url) => mirror
            .remote
            .client
            .get(url, mirror.path, bytes, mirror.patience)?,
        Location::Directory(root) => open_file(&root.join(mirror.path.as_str()), start)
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
        // A share that is not mounted must not pass for a repository that lacks the file.
        _ if !root.is_dir() => Fault::new(
            Kind::Refused,
            "there is no such directory; check the repository's path",
        ),
        ErrorKind::NotFound => Fault::new(Kind::Missing, "there is no such file"),
        _ => Fault::new(Kind::Refused, error),
    }
}
