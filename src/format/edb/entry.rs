//! The entries in data blocks: ebakup's, and those of our history of installs.

use std::time::{Duration, SystemTime};

use serde::ser::{Serialize, SerializeMap, Serializer};

use super::split_at_colon;
use crate::format::{Cursor, FormatError};

pub(super) const HISTORY_MAGIC: &[u8] = b"apkg history v1";
pub(super) const INSTALL: u8 = 0x01;
pub(super) const REMOVE: u8 = 0x02;

/// The kinds of file whose entries we can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Main,
    Content,
    Backup,
    History,
}

/// One entry of a data block. Field names are ebakup's: `cid` is a content's id, `kvid` a
/// key-value entry's, `xid` that of a set of them, and `dirid` a directory's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry<'a> {
    Content {
        cid: &'a [u8],
        checksum: &'a [u8],
        first: u32,
    },
    KeyValue {
        kvid: u64,
        key: &'a [u8],
        value: &'a [u8],
    },
    /// A set of key-value entries, which files and directories name by its `xid`.
    Extra {
        xid: u64,
        kvids: Vec<u64>,
    },
    Directory {
        dirid: u64,
        parent: u64,
        name: &'a [u8],
        xid: u64,
    },
    File(FileEntry<'a>),
    Change(Change<'a>),
}

/// Anything in a backup that is not a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileEntry<'a> {
    pub file_type: FileType,
    pub parent: u64,
    pub name: &'a [u8],
    /// Names the content in the storage. It starts with the content's SHA-256.
    pub cid: &'a [u8],
    pub size: u64,
    /// The year, the second of that year, and the nanosecond.
    pub mtime: [u32; 3],
    pub xid: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileType {
    Regular,
    Symlink,
    Pipe,
    Socket,
    Device,
    Unknown,
}

/// One package installed or removed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change<'a> {
    pub installed: bool,
    /// Unix seconds.
    pub time: u64,
    pub generation: u64,
    pub package: &'a [u8],
}

impl Kind {
    pub(super) fn of(magic: &[u8]) -> Option<Self> {
        match magic {
            b"ebakup database v1" => Some(Self::Main),
            b"ebakup content data" => Some(Self::Content),
            b"ebakup backup data" => Some(Self::Backup),
            HISTORY_MAGIC => Some(Self::History),
            _ => None,
        }
    }
}

impl<'a> Entry<'a> {
    pub(super) fn parse(kind: Kind, input: &mut Cursor<'a>) -> Result<Self, FormatError> {
        Ok(match (kind, input.u8()?) {
            (Kind::Content, 0xdd) => Self::content(input)?,
            (Kind::Backup, 0x21) => {
                let mut inner = Cursor::new(blob(input)?);
                let kvid = inner.varint()?;
                let (key, value) = split_at_colon(inner.rest())
                    .ok_or_else(|| input.error("a key has no value"))?;
                Self::KeyValue { kvid, key, value }
            }
            (Kind::Backup, 0x22) => {
                let mut inner = Cursor::new(blob(input)?);
                let xid = inner.varint()?;
                let mut kvids = Vec::new();
                while !inner.is_empty() {
                    kvids.push(inner.varint()?);
                }
                Self::Extra { xid, kvids }
            }
            (Kind::Backup, tag @ (0x90 | 0x92)) => Self::Directory {
                dirid: input.varint()?,
                parent: input.varint()?,
                name: blob(input)?,
                xid: if tag == 0x92 { input.varint()? } else { 0 },
            },
            (Kind::Backup, tag @ (0x91 | 0x93 | 0x94)) => Self::File(FileEntry::parse(tag, input)?),
            (Kind::History, tag @ (INSTALL | REMOVE)) => Self::Change(Change {
                installed: tag == INSTALL,
                time: input.varint()?,
                generation: input.varint()?,
                package: blob(input)?,
            }),
            (_, tag) => return Err(input.error(format!("the tag {tag:#04x} is unknown"))),
        })
    }

    fn content(input: &mut Cursor<'a>) -> Result<Self, FormatError> {
        let (cid_len, checksum_len) = (input.varint()?, input.varint()?);
        // Both are prefixes of the same bytes.
        let (cid, checksum) = (
            input.clone().take(cid_len)?,
            input.clone().take(checksum_len)?,
        );
        input.take(cid_len.max(checksum_len))?;
        let (first, _last) = (input.u32_le()?, input.u32_le()?);
        Ok(Self::Content {
            cid,
            checksum,
            first,
        })
    }
}

impl<'a> FileEntry<'a> {
    fn parse(tag: u8, input: &mut Cursor<'a>) -> Result<Self, FormatError> {
        Ok(Self {
            parent: input.varint()?,
            name: blob(input)?,
            cid: blob(input)?,
            size: input.varint()?,
            mtime: {
                let m = input.array::<9>()?.map(u32::from);
                [
                    m[0] | m[1] << 8,
                    m[2] | m[3] << 8 | m[4] << 16 | m[5] >> 7 << 24,
                    m[5] & 0x3f | m[6] << 6 | m[7] << 14 | m[8] << 22,
                ]
            },
            file_type: match (tag == 0x94).then(|| input.u8()).transpose()? {
                None => FileType::Regular,
                Some(b'L') => FileType::Symlink,
                Some(b'P') => FileType::Pipe,
                Some(b'S') => FileType::Socket,
                Some(b'D') => FileType::Device,
                Some(b'?') => FileType::Unknown,
                Some(_) => return Err(input.error("the type of file is unknown")),
            },
            xid: if tag == 0x91 { 0 } else { input.varint()? },
        })
    }

    /// `None` for year 0, which stands for an unknown time, and for years past 9999.
    pub fn modified(&self) -> Option<SystemTime> {
        let [year, second, nanosecond] = self.mtime;
        let year = i16::try_from(year).ok().filter(|&year| year > 0)?;
        let start = jiff::civil::Date::new(year, 1, 1).ok()?;
        let since_epoch = start.duration_since(jiff::civil::Date::new(1970, 1, 1).ok()?);
        let start = match since_epoch.is_negative() {
            true => SystemTime::UNIX_EPOCH.checked_sub(since_epoch.unsigned_abs()),
            false => SystemTime::UNIX_EPOCH.checked_add(since_epoch.unsigned_abs()),
        };
        start?.checked_add(Duration::new(second.into(), nanosecond))
    }
}

impl FileType {
    fn entry_kind(self) -> &'static str {
        match self {
            Self::Regular => "file",
            Self::Symlink => "file-symlink",
            Self::Pipe => "file-pipe",
            Self::Socket => "file-socket",
            Self::Device => "file-device",
            Self::Unknown => "file-unknown",
        }
    }
}

fn blob<'a>(input: &mut Cursor<'a>) -> Result<&'a [u8], FormatError> {
    input.varblob(usize::MAX)
}

/// Binary values are hex. A name is given as text, if it is UTF-8, and always as hex.
impl Serialize for Entry<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        macro_rules! fields {
            ($($key:literal: $value:expr),+ $(,)?) => {{
                $(map.serialize_entry($key, &$value)?;)+
            }};
        }
        let lossy = String::from_utf8_lossy;
        match self {
            Self::Content {
                cid,
                checksum,
                first,
            } => fields! {
                "kind": "content",
                "cid": hex::encode(cid),
                "checksum": hex::encode(checksum),
                "first": first,
            },
            Self::KeyValue { kvid, key, value } => fields! {
                "kind": "key-value",
                "kvid": kvid,
                "key": lossy(key),
                "value": lossy(value),
            },
            Self::Extra { xid, kvids } => fields! {
                "kind": "extradef",
                "xid": xid,
                "kvids": kvids,
            },
            Self::Directory {
                dirid,
                parent,
                name,
                xid,
            } => fields! {
                "kind": "directory",
                "dirid": dirid,
                "parent": parent,
                "name": str::from_utf8(name).ok(),
                "name_hex": hex::encode(name),
                "xid": xid,
            },
            Self::File(file) => fields! {
                "kind": file.file_type.entry_kind(),
                "parent": file.parent,
                "name": str::from_utf8(file.name).ok(),
                "name_hex": hex::encode(file.name),
                "cid": hex::encode(file.cid),
                "size": file.size,
                "mtime": file.mtime,
                "xid": file.xid,
            },
            Self::Change(change) => fields! {
                "kind": if change.installed { "install" } else { "remove" },
                "package": lossy(change.package),
                "time": change.time,
                "generation": change.generation,
            },
        }
        map.end()
    }
}
