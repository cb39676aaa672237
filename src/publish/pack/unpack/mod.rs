//! Unpacking archives and single programs into a [`Tree`]. Nothing of them is run.
//!
//! [`Format::of`] tells a file's format, and a module for each format hands entries to `writer`.

mod compression;
mod deb;
mod limits;
mod sparse;
mod tarball;
mod writer;
mod zip;

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use self::compression::{Compression, Decompressor};
use self::limits::Limits;
use self::writer::{Entry, EntryKind, TreeWriter};
use super::program::{ProgramKind, read_head};
use super::{PackOptions, Scratch, Tree, bytecode};
use crate::error::Failure;
use crate::publish::{OnProgress, Progress};

const DAMAGED: &str = "it is damaged or cut short";
/// Alone at the top, these are the package's content and not a folder around it.
const CONTENT_FOLDERS: [&str; 4] = ["bin", "sbin", "lib", "lib64"];
const BUFFER_LEN: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Tarball,
    Zip,
    Deb,
    Program,
}

impl Format {
    /// By content, since downloads are often misnamed.
    fn of(path: &Path) -> Result<Self> {
        ensure!(
            path.metadata()?.is_file(),
            "it is neither a directory nor a regular file"
        );
        let head = read_head(File::open(path)?, tarball::BLOCK)?;
        if zip::is_zip(&head) {
            return Ok(Self::Zip);
        } else if deb::is_deb(&head) {
            return Ok(Self::Deb);
        }
        let content = decompress(File::open(path)?)?;
        let content_head = read_head(content, tarball::BLOCK).context(DAMAGED)?;
        if tarball::is_header(&content_head) {
            return Ok(Self::Tarball);
        } else if ProgramKind::of(&content_head).is_some() {
            return Ok(Self::Program);
        }
        ensure!(
            Compression::of(&head).is_none(),
            "what it compresses is not a tarball with files in it, and not a program"
        );
        let cause = "it is not a SquashFS image, a tarball (plain, gzip, bzip2, xz or zstd), a zip, \
                     a .deb or a program";
        bail!(Failure::other(cause).hint("put its files in a directory, and pack that"))
    }
}

impl<'a> Tree<'a> {
    /// Unpacks files of any format over one another, drops the single top folder of each, and applies `--root`.
    pub fn unpack(
        files: &[&Path],
        options: &PackOptions,
        scratch: &'a Scratch,
        progress: OnProgress,
    ) -> Result<Self> {
        let len = files.iter().map(|file| Ok(file.metadata()?.len()));
        let limits = Limits::for_len(len.sum::<io::Result<u64>>()?);
        Self::unpack_within(limits, files, options, scratch, progress)
    }

    fn unpack_within(
        limits: Limits,
        files: &[&Path],
        options: &PackOptions,
        scratch: &'a Scratch,
        progress: OnProgress,
    ) -> Result<Self> {
        let directory = scratch.path().join("tree");
        let mut writer = TreeWriter::new(&directory, limits)?;
        let mut formats = Vec::new();
        for file in files {
            let mut unpack = || {
                if files.len() > 1 {
                    writer.dropped_folder =
                        top_folder_of(file, limits, options, scratch, progress)?;
                }
                unpack_file(file, options, &mut writer, progress)
            };
            let unpacked = unpack();
            progress(Progress::Finished);
            formats.push(match (files.len(), file.file_name()) {
                (2.., Some(name)) => unpacked.with_context(|| name.display().to_string())?,
                _ => unpacked?,
            });
        }

        let mut tree = Self::of_unpacked(&directory, scratch)?;
        let has_deb = formats.contains(&Format::Deb);
        if has_deb {
            deb::make_links_relative(&mut tree)?;
        }
        if formats.contains(&Format::Zip) {
            bytecode::restore_source_times(&tree)?;
        }
        let top = match has_deb || files.len() > 1 || options.keep_top_folder {
            true => PathBuf::new(),
            false => single_top_folder(&directory)?.unwrap_or_default(),
        };
        match options.root_path()? {
            None => tree.descend(&[&top])?,
            Some(root) if has_deb => tree.descend(&[&root, deb::without_usr(&root)])?,
            Some(root) => tree.descend(&[&top.join(&root), &root])?,
        }
        Ok(tree)
    }
}

/// The single top folder of one of several files. It is known only after a trial.
fn top_folder_of(
    file: &Path,
    limits: Limits,
    options: &PackOptions,
    scratch: &Scratch,
    progress: OnProgress,
) -> Result<PathBuf> {
    if matches!(Format::of(file)?, Format::Deb | Format::Program) {
        return Ok(PathBuf::new());
    }
    let trial = Scratch::new(scratch.path())?;
    let directory = trial.path().join("tree");
    unpack_file(
        file,
        options,
        &mut TreeWriter::new(&directory, limits)?,
        progress,
    )?;
    Ok(single_top_folder(&directory)?.unwrap_or_default())
}

fn unpack_file(
    path: &Path,
    options: &PackOptions,
    writer: &mut TreeWriter,
    progress: OnProgress,
) -> Result<Format> {
    let format = Format::of(path)?;
    let whole = 0..path.metadata()?.len();
    let open = |range: &Range<u64>| {
        let mut file = ReportingFile::open(path, progress)?;
        file.seek(SeekFrom::Start(range.start))?;
        decompress(file.take(range.end - range.start))
    };
    match format {
        Format::Tarball => tarball::unpack(|| open(&whole), |entry| Some(entry), writer)?,
        Format::Deb => {
            let data = deb::find_data(&File::open(path)?)?;
            tarball::unpack(|| open(&data), deb::merge_usr, writer)?;
        }
        Format::Zip => {
            let contents = BufReader::new(ReportingFile::open(path, progress)?);
            zip::unpack(
                BufReader::with_capacity(512, File::open(path)?),
                contents,
                writer,
            )?;
        }
        Format::Program => writer.add(Entry {
            name: Path::new("bin").join(options.package_section()),
            mode: 0o755,
            mtime: 0,
            kind: EntryKind::File(&mut open(&whole)?, None),
        })?,
    }
    Ok(format)
}

/// The input's content, whether or not it is compressed.
fn decompress<'a>(mut input: impl Read + 'a) -> Result<Box<dyn Read + 'a>> {
    let head = read_head(&mut input, tarball::BLOCK)?;
    // A tarball starts with a file's name, which can look like any magic.
    let compression = Compression::of(&head).filter(|_| !tarball::is_header(&head));
    let input = BufReader::with_capacity(BUFFER_LEN, io::Cursor::new(head).chain(input));
    Ok(match compression {
        None => Box::new(input),
        Some(compression) => Box::new(BufReader::with_capacity(
            BUFFER_LEN,
            Decompressor::new(compression, input)?,
        )),
    })
}

/// The name of the one folder that holds everything, if there is one.
fn single_top_folder(directory: &Path) -> Result<Option<PathBuf>> {
    let top = fs::read_dir(directory)?
        .take(2)
        .collect::<io::Result<Vec<_>>>()?;
    let [only] = &top[..] else {
        return Ok(None);
    };
    let is_content = CONTENT_FOLDERS.iter().any(|&name| only.file_name() == name);
    Ok((only.file_type()?.is_dir() && !is_content).then(|| only.file_name().into()))
}

/// A file that reports how far it has been read.
struct ReportingFile<'a> {
    file: File,
    position: u64,
    len: u64,
    progress: OnProgress<'a>,
}

impl<'a> ReportingFile<'a> {
    fn open(path: &Path, progress: OnProgress<'a>) -> io::Result<Self> {
        let file = File::open(path)?;
        Ok(Self {
            len: file.metadata()?.len(),
            file,
            position: 0,
            progress,
        })
    }
}

impl Read for ReportingFile<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        self.position += count as u64;
        (self.progress)(Progress::Bytes {
            step: "unpacking",
            done: self.position,
            total: Some(self.len),
        });
        Ok(count)
    }
}

impl Seek for ReportingFile<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = self.file.seek(to)?;
        Ok(self.position)
    }
}

/// Unpacks any bytes as a source, and checks that nothing was written beside the tree.
#[cfg(fuzzing)]
pub fn fuzz(input: &[u8]) {
    let parent = tempfile::tempdir().unwrap();
    let scratch = Scratch::new(parent.path()).unwrap();
    let source = scratch.path().join("source");
    fs::write(&source, input).unwrap();
    let options = PackOptions::new(super::full_name("a.b.1").unwrap());
    if let Ok(tree) = Tree::unpack_within(Limits::TINY, &[&source], &options, &scratch, &|_| ()) {
        bytecode::Bytecode::find(&tree).ok();
    }
    assert!(fs::read_dir(scratch.path()).unwrap().count() <= 2);
    assert_eq!(fs::read_dir(parent.path()).unwrap().count(), 1);
}
