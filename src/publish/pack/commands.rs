//! A package's commands: the links in `bin/` that `--command` asks for, or that a flat release needs.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::paths::{normalize, relative_path};
use super::program::{ProgramKind, has_library_name};
use super::tree::{Tree, set_mode};
use crate::error::Failure;
use crate::publish::repository::names_in;
use crate::text::acts_on_terminal;

/// Command names, each with its program's path in the package.
pub type Commands = BTreeMap<String, PathBuf>;

/// `NAME=PATH`.
pub fn parse_command(text: &str) -> Result<(String, PathBuf)> {
    let (name, path) = text
        .split_once('=')
        .context("write NAME=PATH, such as rg=tools/rg")?;
    check_command_name(name.trim())?;
    Ok((name.trim().to_owned(), path.trim().into()))
}

pub fn check_command_name(name: &str) -> Result<()> {
    ensure!(
        is_command_name(name),
        "a command's name has no space, slash or control character, and does not start with a dot"
    );
    Ok(())
}

/// Links the commands. With none given and no `bin/`, links the programs that are easy to find.
pub fn link(tree: &mut Tree, given: &Commands) -> Result<()> {
    let has = |folder: &str| Ok::<_, anyhow::Error>(tree.entry_at(folder.as_ref())?.is_some());
    let commands = if given.is_empty() && !has("bin")? && !has("sbin")? {
        &default_commands(tree)?
    } else {
        given
    };
    for (name, path) in commands {
        link_one(tree, name, path).with_context(|| format!("the command {name}"))?;
    }
    Ok(())
}

/// The programs at the top, and those that a wheel would install from `NAME.data/scripts`.
fn default_commands(tree: &Tree) -> Result<Commands> {
    let mut folders = vec![PathBuf::new()];
    for name in names_in(tree.root())? {
        let scripts = Path::new(&name).join("scripts");
        if name.ends_with(".data") && tree.entry_at(&scripts)?.is_some_and(|it| it.is_dir()) {
            folders.push(scripts);
        }
    }
    let mut commands = Commands::new();
    for folder in folders {
        for name in names_in(&tree.root().join(&folder))? {
            let path = folder.join(&name);
            if is_command_name(&name) && is_program(tree, &path)? {
                commands.insert(name, path);
            }
        }
    }
    Ok(commands)
}

/// Archives can lose modes, so a file need not be executable, unless it is a script like `setup.py`.
fn is_program(tree: &Tree, path: &Path) -> Result<bool> {
    let Some(file) = tree.resolve(path)?.map(|file| tree.root().join(file)) else {
        return Ok(false);
    };
    let status = file.metadata()?;
    if !status.is_file() || has_library_name(path) {
        return Ok(false);
    }
    let kind = ProgramKind::of_file(&file).with_context(|| path.display().to_string())?;
    Ok(match kind {
        Some(ProgramKind::Binary) => true,
        Some(ProgramKind::Script) => status.mode() & 0o111 != 0 || path.extension().is_none(),
        None => false,
    })
}

/// Whether this can be a file in `bin/` that people type.
fn is_command_name(name: &str) -> bool {
    (1..=255).contains(&name.len())
        && !name.starts_with('.')
        && !name.contains(|c: char| c == '/' || c.is_whitespace() || acts_on_terminal(c))
}

fn link_one(tree: &mut Tree, name: &str, given: &Path) -> Result<()> {
    let path = normalize(given).with_context(|| {
        format!(
            "{} is not a path inside the package, without `..`",
            given.display()
        )
    })?;
    if tree.entry_at(&path)?.is_none() {
        let failure = Failure::other(format!("the package has no {}", path.display()));
        let hint =
            same_name(tree, &path)?.map(|other| format!("did you mean {}?", other.display()));
        bail!(hint.iter().fold(failure, Failure::hint));
    }
    // A symlink can lead to another package, whose modes are not ours to change.
    let program = tree.resolve(&path)?;
    if let Some(program) = &program {
        make_executable(tree, program)?;
    }
    let bin = bin_folder(tree)?;
    let folder = tree
        .resolve(path.parent().unwrap_or(&path))?
        .unwrap_or_default();
    let path = folder.join(path.file_name().unwrap_or_default());
    let link = bin.join(name);
    if let Some(existing) = tree.entry_at(&link)? {
        if link == path || program.is_some() && tree.resolve(&link)? == program {
            return Ok(());
        }
        ensure!(
            existing.is_symlink(),
            Failure::other(format!("the package has another bin/{name} already"))
                .hint("give the command another name")
        );
        tree.edit(&link, |link| Ok(fs::remove_file(link)?))?;
    }
    tree.edit(&link, |link| Ok(symlink(relative_path(&bin, &path), link)?))
}

/// For the owner, and for whoever else can read it.
fn make_executable(tree: &mut Tree, program: &Path) -> Result<()> {
    let status = tree.root().join(program).metadata()?;
    ensure!(status.is_file(), "{} is not a file", program.display());
    let mode = status.mode() | 0o100 | (status.mode() & 0o044) >> 2;
    if mode != status.mode() {
        tree.make_private()?;
        set_mode(&tree.root().join(program), mode)?;
    }
    Ok(())
}

/// `bin`, or the folder that it links to. It is created if it is missing.
fn bin_folder(tree: &mut Tree) -> Result<PathBuf> {
    let bin = Path::new("bin");
    if tree.entry_at(bin)?.is_none() {
        tree.edit(bin, |bin| {
            Ok(fs::create_dir(bin).and_then(|()| set_mode(bin, 0o755))?)
        })?;
    }
    let folder = tree
        .resolve(bin)?
        .filter(|folder| tree.root().join(folder).is_dir());
    folder.context("bin is not a folder of the package")
}

/// The shortest path with the same file name.
fn same_name(tree: &Tree, missing: &Path) -> Result<Option<PathBuf>> {
    let mut found = Vec::new();
    tree.walk(|path, entry| {
        if path.file_name() == missing.file_name() && !entry.file_type()?.is_dir() {
            found.push(path.to_owned());
        }
        Ok(())
    })?;
    let shortest = found
        .iter()
        .min_by_key(|path| (path.as_os_str().as_bytes().len(), *path));
    Ok(shortest.cloned())
}
