//! Arithmetic on paths, without a look at the disk.

use std::path::{Component, Path, PathBuf};

/// The path without any `.`. `None` if it is absolute or has `..`.
pub fn normalize(path: &Path) -> Option<PathBuf> {
    let steps = path.components().filter(|&step| step != Component::CurDir);
    steps
        .map(|step| matches!(step, Component::Normal(_)).then_some(step))
        .collect()
}

/// Where `path` leads from `folder`, if no step is a symlink. `..` stops at the top.
pub fn follow(folder: &Path, path: &Path) -> PathBuf {
    let mut result = PathBuf::new();
    for step in folder.join(path).components() {
        match step {
            Component::ParentDir => _ = result.pop(),
            Component::CurDir => {}
            _ => result.push(step),
        }
    }
    result
}

/// The way from `folder` to `target`. Both start at the same place, and have no `..`.
pub fn relative_path(folder: &Path, target: &Path) -> PathBuf {
    let shared = folder
        .iter()
        .zip(target)
        .take_while(|(a, b)| a == b)
        .count();
    let up = folder.iter().skip(shared).map(|_| "..".as_ref());
    let path: PathBuf = up.chain(target.iter().skip(shared)).collect();
    if path.as_os_str().is_empty() {
        ".".into()
    } else {
        path
    }
}
