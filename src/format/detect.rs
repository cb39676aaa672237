//! Tells a file's format from its content.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use rustix::fs::{Mode, OFlags};

use super::{apdb, apkg, cdb, crod, edb, eix};

/// The largest file that is read into memory.
pub const MAX_FILE: u64 = 1 << 30;

/// How many bytes are read to detect the format. EDB's settings need not be near the start.
const DETECTION_LEN: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Cdb,
    Crod,
    Eix,
    Edb,
    Apdb,
    Apkg,
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is not a regular file")]
    NotAFile,
    #[error("it is of no known format: not CDB, CROD, eix, EDB, APDB or APKG")]
    Unknown,
    #[error("it is over the limit of 1 GiB")]
    TooLarge,
}

/// An open file of a known format.
pub struct Detected {
    pub format: Format,
    pub file: File,
}

impl Format {
    /// The format of a file that starts with `head`.
    pub fn of(head: &[u8]) -> Option<Self> {
        let magics: [(&[u8], Self); 4] = [
            (cdb::MAGIC, Self::Cdb),
            (crod::MAGIC, Self::Crod),
            (apdb::MAGIC.as_bytes(), Self::Apdb),
            (apkg::MAGIC.as_bytes(), Self::Apkg),
        ];
        let claimed = magics
            .into_iter()
            .find_map(|(magic, format)| head.starts_with(magic).then_some(format))
            .or_else(|| eix::recognises(head).then_some(Self::Eix));
        // An EDB file can start with any text, and any file can quote EDB's settings. The checksum
        // of the settings block decides.
        match claimed {
            Some(_) if edb::has_valid_settings_block(head) => Some(Self::Edb),
            Some(format) => Some(format),
            None => edb::recognises(head).then_some(Self::Edb),
        }
    }
}

/// Opens a file for reading, without waiting on a pipe or a device in its place.
pub fn open_regular(path: &Path) -> Result<File, OpenError> {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty()).map_err(io::Error::from)?);
    match file.metadata()?.is_file() {
        true => Ok(file),
        false => Err(OpenError::NotAFile),
    }
}

impl Detected {
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let mut file = open_regular(path)?;
        let mut head = Vec::new();
        file.by_ref().take(DETECTION_LEN).read_to_end(&mut head)?;
        file.rewind()?;
        match Format::of(&head) {
            Some(format) => Ok(Self { format, file }),
            None if file.metadata()?.len() > MAX_FILE => Err(OpenError::TooLarge),
            None => Err(OpenError::Unknown),
        }
    }

    /// Reads the whole file. It is not mapped, because the programs that own it rewrite it in place.
    pub fn read(&self) -> Result<Vec<u8>, OpenError> {
        let len = self.file.metadata()?.len();
        if len > MAX_FILE {
            return Err(OpenError::TooLarge);
        }
        let mut bytes = Vec::new();
        bytes
            .try_reserve_exact(len as usize)
            .map_err(io::Error::from)?;
        (&self.file).take(len).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}
