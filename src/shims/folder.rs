//! The folder of shims: one for each command that is installed or that a project has locked.
//!
//! ```text
//! DATA/shims/COMMAND -> ../shim-program -> the apkg program
//!      projects/HASH   a lock's path, and every command that it has had
//! ```
//!
//! A project's commands are remembered for as long as its lock exists, because another branch may
//! still have them, and without a shim the system's command would run there.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{self, Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Shim;
use crate::atomic;
use crate::install;
use crate::project::Project;
use crate::trust::Digest;

const PROGRAM_LINK: &str = "shim-program";
/// By this target a link is known as a shim.
const SHIM_TARGET: &str = "../shim-program";
const PROJECTS: &str = "projects";
const MAX_LINKS_TO_SHIM: usize = 8;

#[derive(Default, Serialize, Deserialize)]
struct KnownProject {
    lock: OsString,
    commands: BTreeSet<String>,
}

/// The folder that goes on `PATH`.
pub fn folder(data: &Path) -> PathBuf {
    data.join("shims")
}

/// The shim that `path` is, or that it links to.
pub fn shim_at(path: &Path) -> Option<Shim> {
    let mut link = path.to_owned();
    for _ in 0..MAX_LINKS_TO_SHIM {
        let target = fs::read_link(&link).ok()?;
        let link_folder = path::absolute(&link).ok()?.parent()?.to_owned();
        if target == Path::new(SHIM_TARGET) {
            // The folder itself may have been reached through a link of another name.
            let is_plain = link_folder.ends_with("shims") && !link_folder.is_symlink();
            let link_folder = if is_plain {
                link_folder
            } else {
                link_folder.canonicalize().ok()?
            };
            return Some(Shim {
                data: link_folder.parent()?.to_owned(),
                command: link.file_name()?.to_owned(),
            });
        }
        link = link_folder.join(target);
    }
    None
}

/// Brings the shims in line with what is installed, and adds those of `project`.
///
/// A failure is a warning, unless the user may not write to the data directory: it is another's.
pub fn update(data: &Path, project: Option<&Project>) {
    match try_update(data, project)
        .map_err(|error| (error.downcast_ref().map(io::Error::kind), error))
    {
        Ok(()) | Err((Some(ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem), _)) => {}
        Err((_, error)) => log::warn!(
            "cannot update the shims in {}: {error:#}",
            folder(data).display()
        ),
    }
}

/// Removes the shims that only deleted projects had.
pub fn forget_removed_projects(data: &Path) {
    for (file, project) in known_projects(data) {
        if Path::new(&project.lock)
            .try_exists()
            .is_ok_and(|exists| !exists)
        {
            _ = fs::remove_file(file);
        }
    }
    update(data, None);
}

fn try_update(data: &Path, project: Option<&Project>) -> Result<()> {
    let folder = folder(data);
    fs::create_dir_all(&folder)?;
    let lock = File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(data.join("shims.lock"))?;
    lock.lock()?;
    link_program(data)?;
    if let Some(project) = project {
        remember(data, project)?;
    }
    let mut wanted = names_in(&install::profile_path(data).join("bin"))?;
    let locked = known_projects(data).flat_map(|(_, project)| project.commands);
    wanted.extend(
        locked
            .filter(|command| !command.contains('/'))
            .map(OsString::from),
    );
    let present = names_in(&folder)?;
    for command in wanted.difference(&present) {
        symlink(SHIM_TARGET, folder.join(command))?;
    }
    for obsolete in present
        .difference(&wanted)
        .map(|command| folder.join(command))
    {
        if fs::read_link(&obsolete).is_ok_and(|target| target == Path::new(SHIM_TARGET)) {
            fs::remove_file(obsolete)?;
        }
    }
    Ok(())
}

/// Points the shims at this program, which may have moved.
fn link_program(data: &Path) -> io::Result<()> {
    let (program, link) = (std::env::current_exe()?, data.join(PROGRAM_LINK));
    // After an upgrade has replaced the running program, its path ends in "(deleted)".
    if fs::read_link(&link).is_ok_and(|old| old == program) || !program.exists() {
        return Ok(());
    }
    let draft = link.with_extension("new");
    _ = fs::remove_file(&draft);
    symlink(program, &draft)?;
    fs::rename(draft, link)
}

/// A lock that cannot be read adds nothing. The commands that need it say why.
fn remember(data: &Path, project: &Project) -> Result<()> {
    let Ok(Some(lock)) = project.read_lock() else {
        return Ok(());
    };
    let path = project.lock_path().into_os_string();
    let file = data
        .join(PROJECTS)
        .join(Digest::of(path.as_bytes()).to_string());
    let mut commands = load(&file).unwrap_or_default().commands;
    let known = commands.len();
    commands.extend(lock.commands().into_iter().map(String::from));
    if commands.len() > known {
        fs::create_dir_all(data.join(PROJECTS))?;
        atomic::write(
            &file,
            &serde_json::to_vec(&KnownProject {
                lock: path,
                commands,
            })?,
        )?;
    }
    Ok(())
}

fn known_projects(data: &Path) -> impl Iterator<Item = (PathBuf, KnownProject)> {
    let files = fs::read_dir(data.join(PROJECTS))
        .into_iter()
        .flatten()
        .flatten();
    files.filter_map(|file| Some((file.path(), load(&file.path())?)))
}

fn load(file: &Path) -> Option<KnownProject> {
    serde_json::from_slice(&fs::read(file).ok()?).ok()
}

fn names_in(folder: &Path) -> io::Result<BTreeSet<OsString>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(BTreeSet::new()),
        entries => entries?.map(|entry| Ok(entry?.file_name())).collect(),
    }
}
