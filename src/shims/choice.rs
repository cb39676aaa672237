//! Whose a command is: the nearest project's, else an installed package's, else the system's.

use std::path::Path;

use anyhow::Result;

use crate::install::{self, Key};
use crate::project::{LockedPackage, Project};
use crate::service::{Request, Response};

/// What a shim starts.
pub enum Choice {
    Project {
        project: Project,
        tool: Box<LockedPackage>,
        dependencies: Vec<LockedPackage>,
    },
    Installed(Key),
    System,
}

/// Fails if the command may be the project's and its files do not say which package to take.
pub fn choose(
    data: &Path,
    command: &str,
    ask: &dyn Fn(Request) -> Result<Response>,
) -> Result<Choice> {
    if let Some(project) = Project::current()? {
        match project.provider(command) {
            Ok(Some((tool, dependencies))) => {
                return Ok(Choice::Project {
                    project,
                    tool: Box::new(tool),
                    dependencies,
                });
            }
            Err(error) if may_provide(&project, command, ask) => return Err(error),
            // Git and the editor have to work while the files are being repaired.
            Ok(None) | Err(_) => {}
        }
    }
    Ok(install::installed_provider(data, command)?.map_or(Choice::System, Choice::Installed))
}

/// Whether the project's files name the command, or any package that has it.
fn may_provide(
    project: &Project,
    command: &str,
    ask: &dyn Fn(Request) -> Result<Response>,
) -> bool {
    project.mentions(&[command])
        || match ask(Request::Which(command.to_owned())) {
            Ok(Response::Names(providers)) => project.mentions(&Vec::from_iter(
                providers.iter().map(|name| name.short_name()),
            )),
            _ => true,
        }
}
