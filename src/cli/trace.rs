//! `apkg trace`.

use std::ffi::OsString;
use std::ops::ControlFlow;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::{fs, io, thread};

use anyhow::{Context as _, Result};
use clap::{Args, ValueHint};
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::backend::unexpected;
use super::{Context, Exit, run};
use crate::daemon::{Client, Recording, RunNamespace};
use crate::service::{Request, Response};
use crate::settings::Settings;

/// Record what a command reads of a package, as a start-up profile for `pack --prefetch`
///
/// The command runs as under `apkg run`, on a new mount that also covers the daemon's. The exit
/// status is the command's. Ctrl-C or SIGTERM ends the command, and the profile is still written.
#[derive(Args)]
#[command(after_help = "\
Example:
  apkg trace dev-lang.python.core -- python3 -c 'import json' > python.profile")]
pub struct Trace {
    /// A short name such as node or node@22, a full name, or its start up to a dot
    name: String,
    /// Write the profile here. Without this it is printed, and what the command prints goes to
    /// standard error
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    output: Option<PathBuf>,
    #[arg(last = true, required = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Trace {
    pub fn run(self, context: &Context) -> Result<()> {
        let options = &context.options;
        let (settings, covered) = match Client::if_running(&options.data()?, settings_and_mounts)? {
            Some(theirs) => theirs,
            None => (options.settings()?, Vec::new()),
        };
        // Before the command runs, so that a wrong path does not cost a run.
        let write = |profile: &str, file: &PathBuf| {
            let written = fs::File::options()
                .create(true)
                .write(true)
                .truncate(!profile.is_empty())
                .open(file);
            written
                .and_then(|mut file| io::Write::write_all(&mut file, profile.as_bytes()))
                .with_context(|| format!("cannot write {}", file.display()))
        };
        self.output.iter().try_for_each(|file| write("", file))?;
        let lines = tempfile::NamedTempFile::new().context("cannot make a temporary file")?;
        let recording = Recording {
            database: options.db.clone(),
            name: self.name.clone(),
            file: lines.path().to_owned(),
        };
        let namespace = RunNamespace::with_own_server(
            settings,
            super::daemon::verbosity(options),
            Some(recording),
        )?;
        namespace.mount_over(&covered)?;
        let launch = run::launch_in(namespace, context, vec![self.name.clone()])?;
        let (program, arguments) = run::split_command(&self.command)?;
        let program = launch.find(program)?;
        let mut command = Command::new(&program.path);
        command
            .arg0(&program.name)
            .args(arguments)
            .envs(launch.variables()?);
        if self.output.is_none() {
            command.stdout(io::stderr());
        }
        let signals = Signals::new([SIGINT, SIGTERM])?;
        let mut child = command
            .spawn()
            .map_err(|error| program.not_started(error))?;
        pass_on_termination(signals, &child);
        let status = child.wait()?;

        let profile = fs::read_to_string(lines.path())?;
        if profile.is_empty() {
            log::warn!("the command read nothing of {}", self.name);
        }
        match &self.output {
            Some(file) => write(&profile, file)?,
            None if context.out.json => context
                .out
                .json(&serde_json::json!({ "profile": profile }))?,
            None => context.out.bytes(profile.as_bytes())?,
        }
        match status.code().or(status.signal().map(|signal| 128 + signal)) {
            Some(0) => Ok(()),
            code => Err(Exit(code.unwrap_or(1) as u8).into()),
        }
    }
}

/// A terminal sends its interrupt to the command itself; `kill` reaches only this process.
fn pass_on_termination(mut signals: Signals, child: &Child) {
    let child = Pid::from_child(child);
    thread::spawn(move || {
        for _ in signals.forever().filter(|&signal| signal == SIGTERM) {
            let _ = kill_process(child, Signal::TERM);
        }
    });
}

fn settings_and_mounts(daemon: Client) -> Result<(Settings, Vec<(String, PathBuf)>)> {
    match daemon.execute(None, Request::Settings, &mut |_| ControlFlow::Continue(()))? {
        Response::Settings(settings) => Ok((settings, daemon.describe()?.mount_points())),
        _ => Err(unexpected()),
    }
}
