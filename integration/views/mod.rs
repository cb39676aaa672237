//! The views, `export` and `inspect`.

mod backup;
mod builtin;

mod conformance;
mod files;
mod inspect;
mod source_changes;

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::{Client, Mount, Run};

/// A mount of one file, with no repository.
struct MountedView {
    mount: Mount,
    mount_output: Run,
}

impl MountedView {
    #[track_caller]
    fn file(file: &Path) -> Self {
        Self::for_client(&Client::new(), file)
    }

    /// Writes the bytes to `file` in a new home.
    #[track_caller]
    fn bytes(bytes: &[u8]) -> Self {
        let client = Client::new();
        Self::for_client(&client, &client.home().write("file", bytes))
    }

    #[track_caller]
    fn for_client(client: &Client, file: &Path) -> Self {
        crate::support::require_fuse();
        let mount = Mount::adopt(client);
        let mount_output = try_mount(client, file).success();
        Self {
            mount,
            mount_output,
        }
    }

    fn path(&self, path: &str) -> PathBuf {
        self.mount.base().join("v").join(path)
    }

    #[track_caller]
    fn text(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap()
    }

    #[track_caller]
    fn names(&self, path: &str) -> Vec<String> {
        names(&self.path(path))
    }
}

fn try_mount(client: &Client, file: &Path) -> Run {
    let view = format!("v={}", file.display());
    client.apkg(["mount", "pkg", "--views-only", "--view", &view])
}

/// The names in a directory, sorted.
#[track_caller]
fn names(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names: Vec<_> = entries
        .map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned())
        .collect();
    names.sort();
    names
}

fn type_of(path: &Path) -> String {
    let mut value = [0; 16];
    let len = rustix::fs::lgetxattr(path, "user.apkg.type", &mut value).unwrap();
    String::from_utf8(value[..len].to_vec()).unwrap()
}
