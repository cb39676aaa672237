//! Running `mksquashfs`.

use std::fs::{self, File, Metadata, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

use anyhow::Result;

use super::fragments::FragmentGroups;
use super::libraries::CACHE_FILE;
use super::scratch::Scratch;
use super::{PackOptions, Tree};
use crate::publish::progress::{self, OnProgress, Progress};
use crate::publish::subprocess;

pub const COMPRESSORS: [&str; 7] = ["gzip", "zstd", "xz", "lz4", "lzo", "lzma", "none"];

/// The default of 9 takes over twice as long, for an image that is at most 1% smaller.
const GZIP_LEVEL: &str = "6";
/// More would only cost memory: one thread writes the image.
const MAX_THREADS: usize = 64;
const MIN_MEMORY_MIB: usize = 64;
/// From version 4.7 on, it refuses to start with much less than this for each thread, and one more.
const MIB_PER_THREAD: usize = 8;

/// Writes an image of `tree` in its scratch directory, with `ld_so_cache` added to it as a file.
pub fn build(
    tree: &Tree,
    ld_so_cache: Option<&[u8]>,
    options: &PackOptions,
    progress: OnProgress,
) -> Result<File> {
    let scratch = tree.scratch();
    let image = scratch.path().join("image");
    let mut command = Command::new("mksquashfs");
    match ld_so_cache {
        None => _ = command.arg(tree.root()).arg(&image),
        Some(cache) => {
            let status = tree.root().metadata()?;
            let extra = write_cache_file(cache, &status, scratch)?;
            // Given several sources, it makes a new root for them. A pseudo file would be simpler,
            // but cannot be read together with `-sort`.
            let entries = fs::read_dir(tree.root())?.map(|entry| Ok(entry?.path()));
            let mut sources = entries.collect::<Result<Vec<_>>>()?;
            sources.sort();
            command.args(sources).arg(extra).arg(&image);
            command.args(["-root-mode", &format!("{:o}", status.mode() & 0o7777)]);
            command.args([
                "-root-time",
                &status.mtime().clamp(0, u32::MAX.into()).to_string(),
            ]);
            command.args(["-root-uid", &status.uid().to_string()]);
            command.args(["-root-gid", &status.gid().to_string()]);
        }
    }
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let groups = FragmentGroups::of(tree.root(), &options.profile)?;
    fs::write(scratch.path().join("actions"), groups.actions())?;
    command.args(["-action-file", "actions"]);
    command.args(resource_options(threads, groups.memory()));
    // Without the first, a file that cannot be read is packed as an empty one.
    command.args([
        "-exit-on-error",
        "-noappend",
        "-nopad",
        "-no-progress",
        "-quiet",
    ]);
    match options.compressor.as_deref().unwrap_or("gzip") {
        "none" => command.args(["-noI", "-noD", "-noF", "-noX"]),
        "gzip" => command.args(["-comp", "gzip", "-Xcompression-level", GZIP_LEVEL]),
        name => command.args(["-comp", name]),
    };
    // A user's id means nothing on other machines. Only root can have chosen owners on purpose.
    if tree.is_from_archive() || !rustix::process::geteuid().is_root() {
        command.arg("-all-root");
    }
    if tree.is_from_archive() {
        command.arg("-no-xattrs");
    }
    let order = sort_file(tree.root(), &groups.profile_order);
    if !order.is_empty() {
        fs::write(scratch.path().join("order"), order)?;
        command.args(["-sort", "order"]);
    }
    match options.epoch {
        Some(seconds) => command.env("SOURCE_DATE_EPOCH", seconds.to_string()),
        None => command.env_remove("SOURCE_DATE_EPOCH"),
    };
    command.current_dir(scratch.path());

    let total = content_len(tree)?;
    let step = format!("compressing {}", options.name);
    let report = |pid| {
        if let Some(read) = bytes_read_by(pid) {
            progress(Progress::Bytes {
                step: &step,
                done: read.min(total),
                total: Some(total),
            });
        }
    };
    let output = progress::step(progress, &step, || {
        subprocess::run_with_install_hint("squashfs-tools", &mut command, scratch.path(), &report)
    })?;
    output
        .iter()
        .for_each(|line| log::warn!("mksquashfs: {line}"));
    Ok(File::open(image)?)
}

/// By itself it takes a quarter of the machine's memory for its queues, and is no faster for it.
fn resource_options(cores: usize, extra_mib: usize) -> [String; 4] {
    let threads = cores.min(MAX_THREADS);
    let memory = MIN_MEMORY_MIB.max((threads + 1) * MIB_PER_THREAD) + extra_mib;
    [
        "-processors".into(),
        threads.to_string(),
        "-mem".into(),
        format!("{memory}M"),
    ]
}

fn content_len(tree: &Tree) -> Result<u64> {
    let mut len = 0u64;
    tree.walk(|_, entry| {
        if entry.file_type()?.is_file() {
            len = len.saturating_add(entry.metadata()?.len());
        }
        Ok(())
    })?;
    Ok(len)
}

/// The kernel's count. Before version 4.6, `mksquashfs` has no progress that a program can read.
fn bytes_read_by(pid: u32) -> Option<u64> {
    let counters = fs::read_to_string(format!("/proc/{pid}/io")).ok()?;
    let read = counters
        .lines()
        .find_map(|line| line.strip_prefix("rchar: "));
    read?.parse().ok()
}

fn write_cache_file(cache: &[u8], root: &Metadata, scratch: &Scratch) -> Result<PathBuf> {
    let path = scratch.path().join(CACHE_FILE);
    let mut file = File::create(&path)?;
    file.write_all(cache)?;
    file.set_permissions(Permissions::from_mode(0o644))?;
    file.set_modified(root.modified()?)?;
    Ok(path)
}

/// Puts a profile's files first and in order, so that a client fetches them in a few requests.
fn sort_file(root: &Path, profile_files: &[PathBuf]) -> Vec<u8> {
    let files = profile_files
        .iter()
        .map(|path| root.join(path))
        .filter(|path| {
            // A line of the sort file has no way to hold a line break.
            !path.as_os_str().as_bytes().contains(&b'\n')
                && path.symlink_metadata().is_ok_and(|it| it.is_file())
        });
    let mut lines = Vec::new();
    for (path, priority) in files.zip((1..=i16::MAX).rev()) {
        for &byte in path.as_os_str().as_bytes() {
            if byte <= b' ' || byte == b'\\' {
                lines.push(b'\\');
            }
            lines.push(byte);
        }
        lines.extend(format!(" {priority}\n").bytes());
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_memory_grows_with_the_threads() {
        assert_eq!(resource_options(2, 0), ["-processors", "2", "-mem", "64M"]);
        assert_eq!(
            resource_options(17, 0),
            ["-processors", "17", "-mem", "144M"]
        );
        assert_eq!(
            resource_options(384, 0),
            ["-processors", "64", "-mem", "520M"]
        );
    }
}
