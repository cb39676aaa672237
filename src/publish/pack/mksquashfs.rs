//! Running `mksquashfs`.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, bail, ensure};

use super::libraries::CACHE_FILE;
use super::scratch::Scratch;
use super::{PackOptions, Profile, Tree};
use crate::publish::keys;

pub const COMPRESSORS: [&str; 7] = ["gzip", "zstd", "xz", "lz4", "lzo", "lzma", "none"];

/// For its queues. By itself it takes a quarter of the machine's memory, and is no faster for it.
const MEMORY: &str = "64M";

/// Writes an image of `tree` in `scratch`, with `ld_so_cache` added to it as a file.
pub fn build(
    tree: &Tree,
    ld_so_cache: Option<&[u8]>,
    options: &PackOptions,
    scratch: &Scratch,
) -> Result<File> {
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
    command.args(["-mem", MEMORY]);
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
        name => command.args(["-comp", name]),
    };
    // A user's id means nothing on other machines. Only root can have chosen owners on purpose.
    if tree.is_from_archive() || !rustix::process::geteuid().is_root() {
        command.arg("-all-root");
    }
    if tree.is_from_archive() {
        command.arg("-no-xattrs");
    }
    let order = sort_file(tree.root(), &options.profile);
    if !order.is_empty() {
        fs::write(scratch.path().join("order"), order)?;
        command.args(["-sort", "order"]);
    }
    match options.epoch {
        Some(seconds) => command.env("SOURCE_DATE_EPOCH", seconds.to_string()),
        None => command.env_remove("SOURCE_DATE_EPOCH"),
    };
    command
        .env_remove(keys::VARIABLE)
        .current_dir(scratch.path())
        .stdin(Stdio::null());

    log::debug!("running {command:?}");
    let output = match command.output() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("mksquashfs is not on PATH; install squashfs-tools")
        }
        output => output?,
    };
    let stderr = String::from_utf8_lossy(&output.stderr);
    let lines = stderr
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty());
    ensure!(
        output.status.success(),
        "mksquashfs failed ({}){}",
        output.status,
        lines
            .take(10)
            .map(|line| format!("\n  {line}"))
            .collect::<String>()
    );
    lines
        .take(10)
        .for_each(|line| log::warn!("mksquashfs: {line}"));
    Ok(File::open(image)?)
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
fn sort_file(root: &Path, profile: &Profile) -> Vec<u8> {
    let files = profile.files().map(|path| root.join(path)).filter(|path| {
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
