//! Replacing a file so that readers, and a crash, see all of the old content or all of the new.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use tempfile::NamedTempFile;

/// Starts the name of every unfinished file, so that what a killed process left can be found.
pub const DRAFT_PREFIX: &str = ".draft-";

/// A file being written. It disappears unless it is committed.
pub struct Draft(NamedTempFile);

impl Draft {
    /// `directory` must be on the filesystem where the file will end up.
    pub fn new(directory: &Path) -> io::Result<Self> {
        tempfile::Builder::new()
            .prefix(DRAFT_PREFIX)
            .make_in(directory, |path| File::create_new(path))
            .map(Self)
    }

    pub fn beside(path: &Path) -> io::Result<Self> {
        Self::new(directory_of(path))
    }

    pub fn file(&self) -> &File {
        self.0.as_file()
    }

    /// Puts the file at `path`, durably. It takes the permissions of a file that it replaces.
    pub fn commit(self, path: &Path) -> io::Result<()> {
        if let Ok(old) = fs::metadata(path) {
            self.file().set_permissions(old.permissions())?;
        }
        self.file().sync_all()?;
        self.0.persist(path)?;
        File::open(directory_of(path))?.sync_all()
    }

    /// Puts the file at `path` without waiting for the disk. After a crash it can be old or empty.
    pub fn commit_unsynced(self, path: &Path) -> io::Result<()> {
        self.0.persist(path)?;
        Ok(())
    }
}

pub fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = Draft::beside(path)?;
    draft.file().write_all(bytes)?;
    draft.commit(path)
}

fn directory_of(path: &Path) -> &Path {
    let parent = path.parent().filter(|parent| *parent != Path::new(""));
    parent.unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use std::fs::Permissions;
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn an_error_does_not_name_the_draft() {
        let directory = tempfile::tempdir().unwrap();
        let error = write(&directory.path().join("no/file"), b"").unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::ENOENT));
    }

    #[test]
    fn a_replaced_file_keeps_its_mode_and_an_abandoned_draft_leaves_nothing() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("file");
        write(&path, b"old").unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        write(&path, b"new").unwrap();
        drop(Draft::beside(&path).unwrap());

        assert_eq!(fs::read(&path).unwrap(), b"new");
        assert_eq!(path.metadata().unwrap().permissions().mode(), 0o100600);
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
    }
}
