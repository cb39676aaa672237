//! Makes a tree. One process unpacks it while the others wait, and an interruption leaves none.

use std::fs;
use std::io::ErrorKind;
use std::ops::ControlFlow;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::grouping::{TreePackage, prefixes, tree_name};
use super::{LOCK_FILE, PARTIAL_EXTENSION, contents, folder, hold, remove_if_unused, try_lock};
use crate::database::Package;
use crate::error::Failure;
use crate::format::ldso;
use crate::format::metadata::Metadata;
use crate::install::{self, Installer, Permissions, Reporter};
use crate::wait::Wait;

const LOCK_RETRY: Duration = Duration::from_millis(10);

/// Returns the tree of `packages`, unpacking it if need be, and [holds](hold) it.
pub fn ensure(
    data: &Path,
    installer: &Installer,
    packages: &[TreePackage<'_>],
    reporter: &mut Reporter<'_>,
) -> Result<PathBuf> {
    let tree = folder(data).join(tree_name(packages));
    let partial = tree.with_extension(PARTIAL_EXTENSION);
    let cannot_write = || format!("cannot unpack into {}", folder(data).display());
    loop {
        if contents::is_complete(&tree) {
            match hold(&tree) {
                // `gc` has just removed it.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                held => return held.map(|()| tree).with_context(cannot_write),
            }
        }
        fs::create_dir_all(&partial).with_context(cannot_write)?;
        let Some(_lock) = try_lock(&partial).with_context(cannot_write)? else {
            reporter.busy("waiting for another command to unpack".into())?;
            thread::sleep(LOCK_RETRY);
            continue;
        };
        if contents::is_complete(&tree) {
            _ = fs::remove_dir_all(&partial);
            continue;
        }
        if tree.exists()
            && remove_if_unused(&tree)
                .with_context(cannot_write)?
                .is_none()
        {
            let cause = format!(
                "{} has lost files, and a program still uses it",
                tree.display()
            );
            bail!(Failure::other(cause).hint("end that program, and try again"));
        }
        fill(&partial, installer, packages, reporter)
            .inspect_err(|_| _ = fs::remove_dir_all(&partial))?;
        fs::rename(&partial, &tree).with_context(cannot_write)?;
    }
}

fn fill(
    partial: &Path,
    installer: &Installer,
    packages: &[TreePackage<'_>],
    reporter: &mut Reporter<'_>,
) -> Result<()> {
    // An interrupted command may have left files.
    for entry in fs::read_dir(partial)? {
        let path = entry?.path();
        if !path.ends_with(LOCK_FILE) {
            fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path))?;
        }
    }
    let (mut paths, mut libraries) = (Vec::new(), Vec::new());
    for TreePackage { key, id, .. } in packages {
        let record = installer.record(key, id)?;
        let package = installer.open(key, &record)?;
        download_in_background(&package);
        let root = Path::new(&key.database).join(key.name.as_str());
        let mut unpack = || -> Result<()> {
            let image = package.image(Wait::Yes);
            fs::create_dir_all(partial.join(&root))?;
            let copied = install::copy_image(
                &key.name,
                image,
                &partial.join(&root),
                Permissions::ReadOnlyFiles,
                reporter,
            )?;
            paths.extend(copied.paths.iter().map(|path| root.join(path)));
            Ok(())
        };
        unpack().with_context(|| format!("cannot unpack {}", key.name))?;
        paths.push(root);
        libraries.extend(Metadata::parse(&record.metadata).libraries());
    }
    for (prefix, target) in prefixes(packages) {
        let link = Path::new(&target.database).join(prefix);
        symlink(target.name.as_str(), partial.join(&link))?;
        paths.push(link);
    }
    // A loader that comes from a package looks for this, as on the mount.
    if let Some(first) = packages.first().filter(|_| !libraries.is_empty()) {
        fs::write(
            partial.join(&first.key.database).join("ld.so.cache"),
            ldso::write(libraries),
        )?;
    }
    Ok(contents::write(
        partial,
        &Vec::from_iter(packages.iter().map(|package| package.id)),
        &paths,
    )?)
}

/// Keeps the link full while the files are written. Reading does not depend on it: a reader fetches
/// and checks any block that has not arrived, and reports any failure.
fn download_in_background(package: &Arc<Package>) {
    let package = Arc::clone(package);
    if package.missing_bytes() > 0 {
        _ = thread::Builder::new()
            .spawn(move || package.download(&mut |_| ControlFlow::Continue(())));
    }
}
