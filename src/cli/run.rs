//! `run`.

use std::env;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result, anyhow};
use clap::{Args, ValueHint};

use super::{Context, Exit, Usage, output};
use crate::daemon::{Client, RunNamespace};

/// What a shell searches when there is no `PATH`.
const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// Run a command with packages on PATH and the tree at /pkg/main, without installing or root
#[derive(Args)]
#[command(after_help = "\
Examples:
  apkg run app-misc.hello -- hello
  apkg run dev-lang.python.core dev-vcs.git.core -- bash
  apkg run -- hello      # with the installed packages")]
pub struct Run {
    /// The packages [default: the installed ones]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    #[arg(last = true, required = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Run {
    pub fn run(self, context: &Context) -> Result<()> {
        let options = &context.options;
        context.refuse_other_channel()?;
        let namespace =
            match Client::if_running(&options.data()?, RunNamespace::with_daemon)?.flatten() {
                Some(namespace) => namespace,
                None => RunNamespace::with_own_server(
                    options.settings()?,
                    super::daemon::verbosity(options),
                    None,
                )?,
            };
        let mut command = command_in(namespace, context, self.names, &self.command)?;
        // The command takes this process's place, so its status, signals and terminal are ours.
        let error = command.exec();
        Err(not_started(&command, error))
    }
}

/// Says why, and gives the exit status that a shell would.
pub fn not_started(command: &Command, error: io::Error) -> anyhow::Error {
    let program = command.get_program().display();
    let (status, error) = match error.kind() {
        ErrorKind::NotFound if let Some(file) = file_of(command) => (
            127,
            anyhow!(
                "{}: its interpreter is missing\n  `apkg info NAME` shows what its package lacks",
                file.display()
            ),
        ),
        ErrorKind::NotFound => (
            127,
            anyhow!("{program}: no such command\n  `apkg which {program}` finds its package"),
        ),
        _ => (126, anyhow!("{program}: {error}")),
    };
    output::print_error(&error);
    Exit(status).into()
}

/// The file that the command's name leads to.
fn file_of(command: &Command) -> Option<PathBuf> {
    let program = Path::new(command.get_program());
    if program.components().count() > 1 {
        return program.is_file().then(|| program.to_owned());
    }
    let (_, path) = command.get_envs().find(|&(name, _)| name == "PATH")?;
    let mut candidates = env::split_paths(path?).map(|folder| folder.join(program));
    candidates.find(|file| file.is_file())
}

/// Mounts the packages in the namespace, and makes the command that runs there.
pub fn command_in(
    namespace: RunNamespace,
    context: &Context,
    names: Vec<String>,
    words: &[OsString],
) -> Result<Command> {
    let Some((program, arguments)) = words.split_first() else {
        return Err(Usage("a command must follow `--`".into()).into());
    };
    let db = context.options.db.as_deref();
    let environment = context.with_progress(|watch| namespace.environment(db, names, watch))?;
    namespace.mount_packages(&environment)?;

    let inherited = env::var_os("PATH").unwrap_or(DEFAULT_PATH.into());
    let path = environment
        .path
        .into_iter()
        .chain(env::split_paths(&inherited));
    let mut command = Command::new(program);
    command.env("PATH", env::join_paths(path).context("PATH")?);
    command.args(arguments);
    Ok(command)
}
