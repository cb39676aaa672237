//! `DATA/apkg.log`, of bounded size.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

/// At this size the log is renamed to `apkg.log.1`, which replaces the previous one.
const MAX_SIZE: u64 = 1 << 20;
const MAX_LINE: usize = 16 << 10;

/// The file is opened for each line, so several processes can write it and any may rotate it.
pub struct LogFile(PathBuf);

impl LogFile {
    pub fn of(data: &Path) -> Self {
        Self(data.join("apkg.log"))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    fn open(&self) -> io::Result<File> {
        (File::options().append(true).create(true).mode(0o640)).open(&self.0)
    }
}

impl Write for LogFile {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let size = fs::metadata(&self.0).map_or(0, |file| file.len());
        if size + line.len().min(MAX_LINE) as u64 > MAX_SIZE {
            fs::rename(&self.0, self.0.with_extension("log.1"))?;
        }
        match line.split_at_checked(MAX_LINE - 1) {
            Some((start, [_, _, ..])) => self.open()?.write_all(&[start, b"\n"].concat())?,
            _ => self.open()?.write_all(line)?,
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Redirects standard error to `/dev/null`. It is inherited from `apkg mount`, whose caller may be
/// reading it until it closes.
pub fn close_standard_error() -> io::Result<()> {
    let null = File::options().write(true).open("/dev/null")?;
    Ok(rustix::stdio::dup2_stderr(null)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_keeps_its_newest_lines_within_its_bound() {
        let data = tempfile::tempdir().unwrap();
        let mut log = LogFile::of(data.path());
        for _ in 0..500 {
            log.write_all(&[b'x'; 100_000]).unwrap();
        }
        log.write_all(b"last\n").unwrap();

        let files = fs::read_dir(data.path()).unwrap();
        let size: u64 = files.map(|f| f.unwrap().metadata().unwrap().len()).sum();
        assert!((MAX_SIZE..=2 * MAX_SIZE).contains(&size), "{size}");
        assert!(fs::read(log.path()).unwrap().ends_with(b"x\nlast\n"));
    }
}
