//! Unpacking a tarball so that nothing in it can reach outside the tree.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::{self, BufReader, ErrorKind, Read};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::fs::{CWD, FileType, Mode};
use tar::{Archive, Entry, EntryType};

/// The most bytes between two entries' contents. The `tar` crate holds them in memory.
const MAX_HEADERS: u64 = 4 << 20;
/// The most memory that a compressed stream may ask for, as a power of two: 1 GiB.
const MAX_WINDOW_LOG: u32 = 30;
/// Alone at the top, these are the package's content and not a wrapper around it.
const CONTENT_FOLDERS: [&str; 4] = ["bin", "sbin", "lib", "lib64"];

#[derive(Clone, Copy)]
pub enum Compression {
    Plain,
    Gzip,
    Xz,
    Zstd,
}

impl Compression {
    /// From a file's first 512 bytes.
    pub fn of(head: &[u8]) -> Option<Self> {
        match head {
            _ if is_tar_header(head) => Some(Self::Plain),
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    fn decode(self, file: File) -> Result<Box<dyn Read>> {
        use liblzma::stream::{CONCATENATED, Stream};

        let input = BufReader::with_capacity(1 << 16, file);
        Ok(match self {
            Self::Plain => Box::new(input),
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
            Self::Xz => {
                let stream = Stream::new_stream_decoder(1 << MAX_WINDOW_LOG, CONCATENATED)?;
                Box::new(liblzma::bufread::XzDecoder::new_stream(input, stream))
            }
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?;
                decoder.window_log_max(MAX_WINDOW_LOG)?;
                Box::new(decoder)
            }
        })
    }
}

/// The oldest tarballs have no magic, but all have a checksum.
fn is_tar_header(head: &[u8]) -> bool {
    if head.len() != 512 {
        return false;
    }
    let stated = tar::Header::from_byte_slice(head);
    let mut computed = stated.clone();
    computed.set_cksum();
    stated
        .cksum()
        .is_ok_and(|sum| computed.cksum().ok() == Some(sum))
}

/// Unpacks into the new directory `tree`, and returns the package's root: that, or its one folder.
pub fn unpack(
    tarball: &Path,
    compression: Compression,
    tree: &Path,
    keep_top_folder: bool,
) -> Result<PathBuf> {
    let mut input = compression.decode(File::open(tarball)?)?;
    let mut head = Vec::new();
    input
        .by_ref()
        .take(512)
        .read_to_end(&mut head)
        .context("it is damaged")?;
    ensure!(
        is_tar_header(&head),
        "what it compresses is not a tarball with files in it"
    );

    let allowance = Cell::new(MAX_HEADERS);
    let mut archive = Archive::new(Metered {
        input: head.as_slice().chain(input),
        allowance: &allowance,
    });
    fs::create_dir(tree)?;
    let mut unpacker = Unpacker {
        tree,
        directories: BTreeMap::from([(PathBuf::new(), Attributes::IMPLIED)]),
    };
    for entry in archive.entries()? {
        let mut entry = entry.context("it is damaged or cut short")?;
        let name = entry.path()?.into_owned();
        allowance.set(entry.size().saturating_add(MAX_HEADERS));
        unpacker
            .add(&name, &mut entry)
            .with_context(|| format!("its entry {}", name.display()))?;
        allowance.set(MAX_HEADERS);
    }
    // A compressor's checksum comes last, and so does the second block of tar's end mark.
    let rest = io::copy(&mut archive.into_inner().input, &mut io::sink());
    ensure!(
        rest.context("it is damaged or cut short")? > 0,
        "it is cut short"
    );

    // Innermost first: a directory may lose the permissions that its children need.
    for (path, attributes) in unpacker.directories.iter().rev() {
        attributes.apply(&tree.join(path), 0o500)?;
    }
    let top = fs::read_dir(tree)?
        .take(2)
        .collect::<io::Result<Vec<_>>>()?;
    match &top[..] {
        [only]
            if !keep_top_folder
                && only.file_type()?.is_dir()
                && !CONTENT_FOLDERS.iter().any(|&name| only.file_name() == name) =>
        {
            Ok(only.path())
        }
        _ => Ok(tree.to_owned()),
    }
}

struct Metered<'a, R> {
    input: R,
    allowance: &'a Cell<u64>,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        let left = self.allowance.get().checked_sub(count as u64);
        self.allowance
            .set(left.ok_or_else(|| io::Error::other("an entry's headers are over 4 MiB"))?);
        Ok(count)
    }
}

#[derive(Clone, Copy)]
struct Attributes {
    mode: u32,
    mtime: u32,
}

impl Attributes {
    /// For a directory that has no entry of its own. It must not depend on when it is unpacked.
    const IMPLIED: Self = Self {
        mode: 0o755,
        mtime: 0,
    };

    /// `needed` are the permissions without which `mksquashfs` could not read it.
    fn apply(self, path: &Path, needed: u32) -> io::Result<()> {
        let needed = if rustix::process::geteuid().is_root() {
            0
        } else {
            needed
        };
        fs::set_permissions(path, Permissions::from_mode(self.mode | needed))?;
        self.set_time(path)
    }

    fn set_time(self, path: &Path) -> io::Result<()> {
        crate::mtime::set(path, self.mtime)
    }
}

struct Unpacker<'a> {
    tree: &'a Path,
    /// The directories that we made. They are never replaced, and nothing is written elsewhere.
    directories: BTreeMap<PathBuf, Attributes>,
}

impl Unpacker<'_> {
    fn add(&mut self, name: &Path, entry: &mut Entry<impl Read>) -> Result<()> {
        let kind = entry.header().entry_type();
        // The second is a volume's label.
        if kind.is_pax_global_extensions() || kind.as_byte() == b'V' {
            return Ok(());
        }
        let path = inside(name).context("it would leave the tree")?;
        let attributes = Attributes {
            mode: entry.header().mode()? & 0o7777,
            mtime: entry
                .header()
                .mtime()
                .map_or(0, |time| u32::try_from(time).unwrap_or(0)),
        };
        if kind.is_dir() || (kind.is_file() && entry.path_bytes().ends_with(b"/")) {
            self.make_directories(&path)?;
            self.directories.insert(path, attributes);
            return Ok(());
        }
        ensure!(
            !self.directories.contains_key(&path),
            "it would replace a directory"
        );
        self.make_directories(path.parent().unwrap_or(&path))?;
        let place = self.tree.join(&path);
        let target = entry.link_name()?.unwrap_or_default().into_owned();
        // Naming a file twice makes tar store it as a link to itself.
        if kind.is_hard_link() && inside(&target).as_ref() == Some(&path) {
            return Ok(());
        }
        match fs::remove_file(&place) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
        match kind {
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                ensure!(
                    !is_pax_sparse(entry)?,
                    "it is a sparse file in the pax format; unpack the tarball, and pack the directory"
                );
                entry.set_preserve_mtime(false);
                // The crate's own message only repeats the paths.
                entry
                    .unpack(&place)
                    .map_err(|error| anyhow!("{}", anyhow!(error).root_cause()))?;
                attributes.apply(&place, 0o400)?;
            }
            EntryType::Symlink => {
                symlink(target, &place)?;
                attributes.set_time(&place)?;
            }
            EntryType::Link => {
                let target = inside(&target)
                    .filter(|target| {
                        target
                            .parent()
                            .is_some_and(|it| self.directories.contains_key(it))
                    })
                    .context("it is a hard link that would leave the tree")?;
                fs::hard_link(self.tree.join(target), &place).context("its hard link's target")?;
            }
            EntryType::Fifo => {
                rustix::fs::mknodat(CWD, &place, FileType::Fifo, Mode::RUSR, 0)?;
                attributes.apply(&place, 0)?;
            }
            EntryType::Char | EntryType::Block => {
                log::warn!("leaving out the device {}", name.display())
            }
            _ => bail!("it is of the unknown type {:?}", char::from(kind.as_byte())),
        }
        Ok(())
    }

    fn make_directories(&mut self, path: &Path) -> Result<()> {
        let missing: Vec<_> = path
            .ancestors()
            .take_while(|&it| !self.directories.contains_key(it))
            .collect();
        for directory in missing.into_iter().rev() {
            match fs::create_dir(self.tree.join(directory)) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => bail!(
                    "it could leave the tree: {} is a symlink or a file, not a directory",
                    directory.display()
                ),
                created => created?,
            }
            self.directories
                .insert(directory.to_owned(), Attributes::IMPLIED);
        }
        Ok(())
    }
}

/// The path without `.`, unless it is absolute or has `..`.
fn inside(path: &Path) -> Option<PathBuf> {
    let steps = path.components().filter(|&step| step != Component::CurDir);
    steps
        .map(|step| matches!(step, Component::Normal(_)).then_some(step))
        .collect()
}

/// The `tar` crate would take such a file's map of holes for its content.
fn is_pax_sparse(entry: &mut Entry<impl Read>) -> io::Result<bool> {
    let mut extensions = entry.pax_extensions()?.into_iter().flatten().flatten();
    Ok(extensions.any(|extension| extension.key_bytes().starts_with(b"GNU.sparse.")))
}
