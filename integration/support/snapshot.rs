//! The names, attributes and content hashes of a directory tree, for comparing two trees.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use rustix::fs::{FileType, lgetxattr, llistxattr, major, minor};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// From percent-encoded paths, with `.` for the root, to that entry's attributes.
pub type Snapshot = BTreeMap<String, Value>;

pub fn snapshot(root: &Path) -> Snapshot {
    let mut found = Snapshot::from([(".".to_owned(), describe(root))]);
    let mut folders = vec![root.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            let path = entry.path();
            let repeated = found.insert(escape(path.strip_prefix(root).unwrap()), describe(&path));
            assert!(repeated.is_none(), "{path:?} is listed twice");
            if entry.file_type().unwrap().is_dir() {
                folders.push(path);
            }
        }
    }
    found
}

/// Names the first path that differs, where `assert_eq!` would print both trees.
#[track_caller]
pub fn assert_same_tree(what: &str, found: &Snapshot, expected: &Snapshot) {
    for path in expected.keys().chain(found.keys()) {
        assert_eq!(found.get(path), expected.get(path), "{what}: {path}");
    }
}

fn describe(path: &Path) -> Value {
    let stat = fs::symlink_metadata(path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    let device = [major(stat.rdev()), minor(stat.rdev())];
    let mut entry = match FileType::from_raw_mode(stat.mode()) {
        FileType::RegularFile => {
            json!({"type": "file", "size": stat.len(), "sha256": sha256(path)})
        }
        FileType::Symlink => {
            json!({"type": "symlink", "target": escape(&fs::read_link(path).unwrap())})
        }
        FileType::Directory => json!({"type": "dir"}),
        FileType::BlockDevice => json!({"type": "block", "rdev": device}),
        FileType::CharacterDevice => json!({"type": "char", "rdev": device}),
        FileType::Fifo => json!({"type": "fifo"}),
        FileType::Socket => json!({"type": "socket"}),
        FileType::Unknown => panic!("{path:?} is of no known type"),
    };
    entry["mode"] = json!(format!("{:04o}", stat.mode() & 0o7777));
    (entry["uid"], entry["gid"]) = (json!(stat.uid()), json!(stat.gid()));
    (entry["mtime"], entry["nlink"]) = (json!(stat.mtime()), json!(stat.nlink()));

    let (mut names, mut value) = (vec![0u8; 1 << 16], vec![0u8; 1 << 16]);
    let len = llistxattr(path, &mut names[..]).unwrap();
    for name in str::from_utf8(&names[..len])
        .unwrap()
        .split_terminator('\0')
    {
        let len = lgetxattr(path, name, &mut value[..]).unwrap();
        entry["xattrs"][name] = json!(hex::encode(&value[..len]));
    }
    entry
}

fn sha256(path: &Path) -> String {
    let (mut file, mut hasher) = (File::open(path).unwrap(), Sha256::new());
    let mut buffer = vec![0; 128 << 10];
    loop {
        match file.read(&mut buffer) {
            Ok(0) => return hex::encode(hasher.finalize()),
            Ok(count) => hasher.update(&buffer[..count]),
            Err(error) => panic!("{path:?}: {error}"),
        }
    }
}

fn escape(path: &Path) -> String {
    percent_encode(path.as_os_str().as_bytes(), ESCAPED).to_string()
}
