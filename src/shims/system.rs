//! The command that would run if there were no shims.

use std::env;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use super::folder::shim_at;
use crate::error::Failure;
use crate::launch::{self, NotStarted, Program};

/// `PID:PATH` of another version manager's shim that this process has been through.
///
/// pyenv and its like also pass a command on to the rest of `PATH`, which leads back here.
const TRIED_VARIABLE: &str = "APKG_SHIM_TRIED";

/// The first file of that name on `PATH` that is not one of apkg's shims.
pub fn find(command: &OsStr) -> Option<PathBuf> {
    let candidates = Vec::from_iter(
        launch::inherited_path()
            .into_iter()
            .map(|folder| Path::new(".").join(folder).join(command)),
    );
    let tried = env::var_os(TRIED_VARIABLE).and_then(|value| {
        candidates
            .iter()
            .rposition(|path| tried_value(path) == value)
    });
    let mut rest = candidates
        .into_iter()
        .skip(tried.map_or(0, |position| position + 1));
    rest.find(|path| launch::is_executable(path) && shim_at(path).is_none())
}

/// Replaces this process. Returns only if that fails.
pub fn execute(command: &OsStr, arguments: &[OsString]) -> NotStarted {
    let Some(path) = find(command) else {
        let command = command.display();
        let cause = format!(
            "{command}: no project here has this command, and it is neither installed nor on PATH"
        );
        let hint =
            format!("`apkg which {command}` finds its package, for `apkg use` or `apkg install`");
        return NotStarted::unavailable(Failure::other(cause).hint(hint));
    };
    let is_foreign_shim = path
        .parent()
        .is_some_and(|folder| folder.ends_with("shims"));
    let tried = is_foreign_shim.then(|| (TRIED_VARIABLE.to_owned(), tried_value(&path)));
    // By its full path: Python would look for its bare name on `PATH`, and find the shim.
    launch::execute(&Program::at(path), arguments, tried.as_slice())
}

fn tried_value(path: &Path) -> OsString {
    [std::process::id().to_string().as_ref(), path.as_os_str()].join(OsStr::new(":"))
}
