//! Reading a tarball's entries.

use std::cell::Cell;
use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use tar::{Archive, EntryType};

use super::DAMAGED;
use super::limits::Limits;
use super::sparse::SparseReader;
use super::writer::{Entry, EntryKind, TreeWriter};
use crate::error::Failure;
use crate::publish::pack::program::read_head;

/// The length of a header, and the unit of a tarball.
pub const BLOCK: usize = 512;
/// The most bytes between two entries' contents. The `tar` crate holds them in memory.
const MAX_HEADERS: u64 = 4 << 20;
/// After this many entries, the whole tarball is counted before more is written. Counting is far
/// quicker than creating files, so a tarball beyond the limit is refused early.
const COUNT_AFTER: u64 = 50_000;

/// The oldest tarballs have no magic, but all have a checksum.
pub fn is_header(block: &[u8]) -> bool {
    if block.len() != BLOCK {
        return false;
    }
    let stated = tar::Header::from_byte_slice(block);
    let mut computed = stated.clone();
    computed.set_cksum();
    stated
        .cksum()
        .is_ok_and(|sum| computed.cksum().ok() == Some(sum))
}

/// Writes the entries that `adapt` returns. `open` gives the decompressed tarball from its start.
pub fn unpack<'a>(
    open: impl Fn() -> Result<Box<dyn Read + 'a>>,
    adapt: fn(Entry) -> Option<Entry>,
    writer: &mut TreeWriter,
) -> Result<()> {
    let (limits, mut count) = (writer.limits, 0);
    for_each_entry(open()?, limits, &mut |entry| {
        count += 1;
        if count == COUNT_AFTER {
            for_each_entry(open()?, limits, &mut |_| Ok(()))?;
        }
        let name = entry.name.clone();
        let added = adapt(entry).map_or(Ok(()), |entry| writer.add(entry));
        added.with_context(|| format!("its entry {}", name.display()))
    })
}

/// Reads to the end of the input, where a compressor's checksum is. Tarballs that were joined with
/// `cat` count as one.
fn for_each_entry(
    mut input: impl Read,
    mut limits: Limits,
    visit: &mut dyn FnMut(Entry) -> Result<()>,
) -> Result<()> {
    let mut has_end_mark = false;
    let mut in_padding = true;
    loop {
        let block = read_head(&mut input, BLOCK).context(DAMAGED)?;
        if block.is_empty() {
            ensure!(has_end_mark, "it is cut short");
            return Ok(());
        }
        let is_zero = block == [0; BLOCK];
        // The crate reads only the first of the end mark's two blocks.
        has_end_mark = is_zero || !in_padding || !is_header(&block);
        if has_end_mark {
            in_padding &= is_zero;
            limits = limits.after(0, BLOCK as u64)?;
        } else {
            read_archive(block.as_slice().chain(&mut input), &mut limits, visit)?;
        }
    }
}

/// Reads entries up to an end mark.
fn read_archive(
    input: impl Read,
    limits: &mut Limits,
    visit: &mut dyn FnMut(Entry) -> Result<()>,
) -> Result<()> {
    let allowed = Cell::new(MAX_HEADERS);
    let mut archive = Archive::new(LimitedReader {
        input,
        allowed: &allowed,
    });
    for entry in archive.entries()? {
        let mut entry = entry.context(DAMAGED)?;
        let name = entry.path()?.into_owned();
        let context = || format!("its entry {}", name.display());
        *limits = limits.after(1, entry.size()).with_context(context)?;
        allowed.set(entry.size().saturating_add(MAX_HEADERS));
        visit_entry(name.clone(), &mut entry, visit)?;
        io::copy(&mut entry, &mut io::sink()).context(DAMAGED)?;
        allowed.set(MAX_HEADERS);
    }
    Ok(())
}

fn visit_entry(
    name: PathBuf,
    entry: &mut tar::Entry<impl Read>,
    visit: &mut dyn FnMut(Entry) -> Result<()>,
) -> Result<()> {
    let entry_type = entry.header().entry_type();
    // `V` is a volume's label.
    if entry_type.is_pax_global_extensions() || entry_type.as_byte() == b'V' {
        return Ok(());
    }
    let context = || format!("its entry {}", name.display());
    let pax = PaxRecords::of(entry).with_context(context)?;
    let header = entry.header();
    let mode = header.mode().with_context(context)?;
    let mtime = pax.mtime.or(header.mtime().ok()).unwrap_or(0);
    let target = entry.link_name()?.unwrap_or_default().into_owned();
    let len = entry.size();
    let mut expanded;
    let kind = match entry_type {
        EntryType::Directory => EntryKind::Directory,
        EntryType::Regular if entry.path_bytes().ends_with(b"/") => EntryKind::Directory,
        EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => match pax.sparse_len {
            None => EntryKind::File(entry, Some(len)),
            Some(len) => {
                expanded = SparseReader::new(entry, len).with_context(context)?;
                EntryKind::File(&mut expanded, Some(len))
            }
        },
        EntryType::Symlink => EntryKind::Symlink(target),
        EntryType::Link => EntryKind::HardLink(target),
        EntryType::Fifo => EntryKind::Fifo,
        EntryType::Char | EntryType::Block => EntryKind::Device,
        other => bail!(
            "{} is of the unknown type {:?}",
            context(),
            char::from(other.as_byte())
        ),
    };
    visit(Entry {
        name: pax.sparse_name.unwrap_or(name),
        mode,
        mtime: u32::try_from(mtime).unwrap_or(0),
        kind,
    })
}

/// The records of a pax header that the `tar` crate does not apply.
#[derive(Default)]
struct PaxRecords {
    /// Whole seconds. Python's `tarfile` rounds the plain header's time, so that can be one more.
    mtime: Option<u64>,
    sparse_name: Option<PathBuf>,
    sparse_len: Option<u64>,
}

impl PaxRecords {
    fn of(entry: &mut tar::Entry<impl Read>) -> Result<Self> {
        let mut records = Self::default();
        // The crate cannot parse some binary extended attributes, which are not packed anyway.
        for record in entry.pax_extensions()?.into_iter().flatten().flatten() {
            let number = || record.value().ok()?.split('.').next()?.parse().ok();
            match record.key_bytes() {
                b"mtime" => records.mtime = number(),
                b"GNU.sparse.name" => {
                    records.sparse_name = Some(OsStr::from_bytes(record.value_bytes()).into());
                }
                b"GNU.sparse.realsize" => records.sparse_len = Some(number().context(DAMAGED)?),
                b"GNU.sparse.size" | b"GNU.sparse.numblocks" => bail!(
                    Failure::other("it is a sparse file in a format older than pax 1.0")
                        .hint("unpack the tarball with `tar`, and pack the directory")
                ),
                _ => {}
            }
        }
        Ok(records)
    }
}

/// Fails once more than `allowed` bytes have been read.
struct LimitedReader<'a, R> {
    input: R,
    allowed: &'a Cell<u64>,
}

impl<R: Read> Read for LimitedReader<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        let left = self.allowed.get().checked_sub(count as u64);
        self.allowed
            .set(left.ok_or_else(|| io::Error::other("an entry's headers are over 4 MiB"))?);
        Ok(count)
    }
}
