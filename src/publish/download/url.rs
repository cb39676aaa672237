//! Downloads a URL, with the retries, proxies and certificates that a repository gets.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow};

use super::ReportBytes;
use crate::remote::{Fault, MirrorFile, Remote, RemoteError};

const MAX_LEN: u64 = 64 << 30;

/// A file being downloaded, kept from one try to the next.
struct Partial {
    file: File,
    received: u64,
    /// The length that the server has announced.
    total: Option<u64>,
}

pub fn download(url: &str, timeout: Duration, into: &Path, report: ReportBytes) -> Result<PathBuf> {
    let path = into.join("download");
    let mut partial = Partial {
        file: File::options().append(true).create_new(true).open(&path)?,
        received: 0,
        total: None,
    };
    match Remote::of_file(url, timeout)?.attempt("download", |file| partial.complete(file, report))
    {
        Ok(()) => Ok(path),
        // The caller names the URL, and there is only one fault.
        Err(RemoteError::Failed { mut faults, .. }) if faults.len() == 1 => {
            Err(anyhow!(faults.remove(0).1))
        }
        Err(error) => Err(error.into()),
    }
}

impl Partial {
    /// Asks for the rest of the file, or for all of it if its length is unknown.
    fn complete(&mut self, remote: &MirrorFile, report: ReportBytes) -> Result<(), Fault> {
        let cannot_write = |error| Fault::stop(format!("cannot write the file: {error}"));
        let mut body = match self.total {
            Some(total) => remote.range(self.received..total)?,
            None => {
                self.file.set_len(0).map_err(cannot_write)?;
                let body = remote.whole()?;
                (self.received, self.total) = (0, body.end());
                body
            }
        };
        let mut buffer = vec![0; 128 << 10];
        loop {
            if self.total.unwrap_or(self.received) > MAX_LEN {
                return Err(Fault::stop("it is over the limit of 64 GiB"));
            }
            let count = body.read(&mut buffer)?;
            if count == 0 {
                return Ok(());
            }
            self.file
                .write_all(&buffer[..count])
                .map_err(cannot_write)?;
            self.received += count as u64;
            report(self.received, self.total);
        }
    }
}
