//! Reading a zip's entries.

use std::ffi::{OsStr, OsString};
use std::io::{Read, Seek};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use jiff::{civil, tz::TimeZone};
use zip::read::{Config, ZipFile, ZipFileEntry};
// Unlike `ZipArchive`, it does not hold the whole directory in memory.
use zip::unstable::read::ZipIterable;
use zip::{ExtraField, System, ZipReadOptions};

use super::DAMAGED;
use super::writer::{Entry, EntryKind, TreeWriter};
use crate::error::Failure;
use crate::publish::pack::program::{HEAD_LEN, ProgramKind, is_in_bin, read_head};

const FILE_TYPE: u32 = 0o170000;
const DIRECTORY: u32 = 0o040000;
const SYMLINK: u32 = 0o120000;
/// What Python's `zipfile` stores when it is given no mode.
const PYTHON_DEFAULT_MODE: u32 = 0o600;
const MAX_LINK_LEN: usize = 4096;

/// From a file's first bytes: an entry, an empty zip, or the mark of a zip that could have been split.
pub fn is_zip(head: &[u8]) -> bool {
    matches!(
        head,
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] | [b'P', b'K', 7, 8, ..]
    )
}

/// `directory` and `contents` are two readers of the same file.
pub fn unpack(
    directory: impl Read + Seek,
    mut contents: impl Read + Seek,
    writer: &mut TreeWriter,
) -> Result<()> {
    let mut archive = ZipIterable::try_new(directory, Config::default()).context(DAMAGED)?;
    // The directory states every size, so a zip beyond the limits is refused before any is written.
    let mut limits = writer.limits.after(archive.len() as u64, 0)?;
    for entry in archive.files().context(DAMAGED)? {
        limits = limits.after(0, entry.context(DAMAGED)?.size())?;
    }
    for entry in archive.files().context(DAMAGED)? {
        let entry = entry.context(DAMAGED)?;
        let name = name_of(&entry)?;
        add(entry, &name, &mut contents, writer)
            .with_context(|| format!("its entry {}", name.display()))?;
    }
    Ok(())
}

fn add(
    entry: ZipFileEntry,
    name: &Path,
    contents: &mut (impl Read + Seek),
    writer: &mut TreeWriter,
) -> Result<()> {
    ensure!(
        !entry.encrypted(),
        Failure::other("it is encrypted")
            .hint("unpack the zip with `unzip`, and pack the directory")
    );
    let (mode, len) = (mode_of(&entry), entry.size());
    let mut file = entry.with_reader(contents, ZipReadOptions::new())?;
    let mtime = time_of(&file);
    let mut add = |default_mode, kind: EntryKind<'_>| {
        writer.add(Entry {
            name: name.to_owned(),
            mode: mode.unwrap_or(default_mode),
            mtime,
            kind,
        })
    };
    let file_type = mode.map(|mode| mode & FILE_TYPE);
    if file_type == Some(DIRECTORY) || name.as_os_str().as_bytes().ends_with(b"/") {
        return add(0o755, EntryKind::Directory);
    }
    if file_type == Some(SYMLINK) {
        let target = read_head(file, MAX_LINK_LEN).context(DAMAGED)?;
        return add(0o777, EntryKind::Symlink(OsString::from_vec(target).into()));
    }
    let head = read_head(&mut file, HEAD_LEN).context(DAMAGED)?;
    let default_mode = match ProgramKind::of(&head) {
        Some(ProgramKind::Binary) => 0o755,
        Some(ProgramKind::Script) if is_in_bin(name) => 0o755,
        _ => 0o644,
    };
    let mut content = head.as_slice().chain(file);
    add(default_mode, EntryKind::File(&mut content, Some(len)))
}

/// Unix stores a name's bytes. Other systems store UTF-8 or code page 437, some with backslashes.
fn name_of(entry: &ZipFileEntry) -> Result<PathBuf> {
    let bytes = entry.name_raw();
    Ok(match (entry.system(), str::from_utf8(bytes)) {
        (System::Unix, _) => OsStr::from_bytes(bytes).into(),
        (_, Ok(text)) => text.replace('\\', "/").into(),
        (_, Err(_)) => entry.name().context(DAMAGED)?.replace('\\', "/").into(),
    })
}

/// The Unix mode with its file type, if the entry has one.
fn mode_of(entry: &ZipFileEntry) -> Option<u32> {
    let mode = entry.external_attributes() >> 16;
    let is_unix = entry.system() == System::Unix || mode & FILE_TYPE != 0;
    let is_set = (mode & 0o777 != 0 || mode & FILE_TYPE == SYMLINK) && mode != PYTHON_DEFAULT_MODE;
    (is_unix && is_set).then_some(mode)
}

/// The exact time if the entry has one. The plain field has no time zone, and is read as UTC.
fn time_of(file: &ZipFile<impl Read>) -> u32 {
    let exact = file.extra_data_fields().find_map(|field| match field {
        ExtraField::ExtendedTimestamp(times) => times.mod_time(),
        _ => None,
    });
    let plain = || {
        let time = file.last_modified()?;
        let [month, day] = [time.month(), time.day()].map(u8::cast_signed);
        let [hour, minute, second] =
            [time.hour(), time.minute(), time.second()].map(u8::cast_signed);
        let time = civil::DateTime::new(
            time.year().cast_signed(),
            month,
            day,
            hour,
            minute,
            second,
            0,
        );
        TimeZone::UTC
            .to_timestamp(time.ok()?)
            .ok()?
            .as_second()
            .try_into()
            .ok()
    };
    exact.or_else(plain).unwrap_or(0)
}
