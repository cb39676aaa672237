//! Changing an ELF file's run path with `patchelf`, unless that could break the file.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::rc::Rc;

use anyhow::Result;

use super::run_path::RunPath;
use crate::error::{Failure, WithHint};
use crate::format::elf::{self, Linkage};
use crate::publish::pack::tree::set_mode;
use crate::publish::subprocess::{self, NotInstalled};
use crate::references::linkage_of_file;

/// What to change in one ELF file.
pub struct ObjectChange {
    pub old: Rc<Linkage>,
    pub run_path: RunPath,
    /// Whether the run path is a `DT_RPATH`, and not a `DT_RUNPATH`.
    pub as_rpath: bool,
    /// Needed libraries that lose their folder, which is on the run path instead.
    pub needed_by_path: Vec<PathBuf>,
}

pub enum Patched {
    Yes,
    /// With the reason.
    No(String),
}

impl ObjectChange {
    pub fn is_needed(&self) -> bool {
        self.run_path.0 != self.old.run_path() || !self.needed_by_path.is_empty()
    }

    fn is_done_in(&self, new: &Linkage) -> bool {
        new.run_path() == self.run_path.0
            && (&new.interpreter, &new.soname) == (&self.old.interpreter, &self.old.soname)
            && new.needed.len() == self.old.needed.len()
    }
}

/// Writes the changed `file` to `new`.
pub fn write_changed(file: &Path, change: &ObjectChange, new: &Path) -> Result<Patched> {
    if has_payload(&File::open(file)?)? {
        return Ok(Patched::No(
            "data is appended to it, which patching could break".into(),
        ));
    }
    fs::copy(file, new)?;
    set_mode(new, 0o600)?;
    // Some versions damage a file if they make two kinds of change in one run.
    let mut runs = Vec::new();
    for path in &change.needed_by_path {
        let mut command = Command::new("patchelf");
        command
            .arg("--replace-needed")
            .arg(path)
            .args(path.file_name());
        runs.push(command);
    }
    let mut command = Command::new("patchelf");
    command.args(change.as_rpath.then_some("--force-rpath"));
    command.arg("--set-rpath").arg(change.run_path.joined());
    runs.push(command);
    for mut command in runs {
        match subprocess::run(command.arg(new), new.parent().unwrap_or(new), &|_| ()) {
            Err(error) if error.is::<NotInstalled>() => return Err(error).hint("install patchelf"),
            Err(error) => {
                let Failure {
                    cause, mut hints, ..
                } = Failure::of(&error);
                return Ok(Patched::No(hints.pop().unwrap_or(cause)));
            }
            Ok(_) => {}
        }
    }
    Ok(match linkage_of_file(new)? {
        Some(linkage) if change.is_done_in(&linkage) => Patched::Yes,
        _ => Patched::No("patchelf did not give the expected result".into()),
    })
}

/// Whether anything but zeros follows what the headers describe. Such a program, as from
/// PyInstaller or an AppImage, finds its data by its distance from the file's start or end.
fn has_payload(file: &File) -> io::Result<bool> {
    let Some(end) = elf::described_len(file) else {
        return Ok(false);
    };
    let mut rest = BufReader::new(file);
    rest.seek(SeekFrom::Start(end.min(file.metadata()?.len())))?;
    loop {
        let bytes = rest.fill_buf()?;
        let len = bytes.len();
        if len == 0 || bytes.iter().any(|&byte| byte != 0) {
            return Ok(len != 0);
        }
        rest.consume(len);
    }
}
