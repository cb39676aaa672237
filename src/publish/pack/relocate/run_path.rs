//! An ELF file's run path, while folders are replaced and added.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::publish::pack::paths::relative_path;

/// Its folders, with their tokens, in the order in which the loader searches them.
#[derive(Clone, PartialEq, Eq)]
pub struct RunPath(pub Vec<OsString>);

impl RunPath {
    /// Puts `entry` before the system's folders, and after those that are there already.
    pub fn add(&mut self, entry: OsString) {
        let is_system = |folder: &OsString| Path::new(folder).is_absolute();
        let position = self.0.iter().position(is_system).unwrap_or(self.0.len());
        if !self.0.iter().take(position).any(|folder| *folder == entry) {
            self.0.retain(|folder| *folder != entry);
            self.0.insert(position, entry);
        }
    }

    pub fn replace(&mut self, old: &Path, entry: OsString) {
        self.0.retain(|folder| Path::new(folder) != old);
        self.add(entry);
    }

    pub fn joined(&self) -> OsString {
        self.0.join(OsStr::new(":"))
    }
}

/// The entry that leads from `origin` to `folder`. `None` if the loader would split or expand it.
pub fn entry(origin: &Path, folder: &Path) -> Option<OsString> {
    let way = relative_path(origin, folder);
    if way
        .as_os_str()
        .as_bytes()
        .iter()
        .any(|byte| b":$".contains(byte))
    {
        return None;
    }
    Some(match way == Path::new(".") {
        true => "$ORIGIN".into(),
        false => Path::new("$ORIGIN").join(way).into(),
    })
}
