//! Arguments in, text or JSON out.

mod arguments;
mod backend;
mod completions;
mod daemon;
mod env;
mod export;
mod extract;
mod find;
mod ignored_options;
mod import;
mod inspect;
mod install;
mod keygen;
mod logger;
mod maintenance;
mod manual;
mod mirror;
mod mount;
mod options;
mod output;
mod pack;
mod pack_progress;
mod progress;
mod project;
mod publish;
mod repo;
mod run;
mod shim;
mod status;
mod trace;

use std::cell::OnceCell;
use std::process::ExitCode;

use anyhow::Result;
use clap::Subcommand;

use crate::launch::NotStarted;
use crate::shims::Shim;
use options::Options;
use output::Output;

/// Each command's arguments, help and `run` stand together in a file of their own.
#[derive(Subcommand)]
enum Command {
    Use(project::Use),
    Lock(project::Lock),
    Mount(mount::Mount),
    Unmount(mount::Unmount),
    Daemon(daemon::Daemon),
    Launch(run::Launch),
    Shim(shim::Shim),
    Status(status::Status),
    Update(maintenance::Update),
    Search(find::Search),
    Which(find::Which),
    Resolve(find::Resolve),
    Info(find::Info),
    Run(run::Run),
    Install(install::Install),
    Remove(install::Remove),
    Upgrade(install::Upgrade),
    List(install::List),
    History(install::History),
    Rollback(install::Rollback),
    Env(env::Env),
    Extract(extract::Extract),
    Gc(maintenance::Gc),
    Verify(maintenance::Verify),
    Repo(repo::Repo),
    Export(export::Export),
    Inspect(inspect::Inspect),
    Keygen(keygen::Keygen),
    Pack(Box<pack::Pack>),
    Import(import::Import),
    Trace(trace::Trace),
    Publish(publish::Publish),
    Pin(publish::Pin),
    Unpin(publish::Unpin),
    Withdraw(publish::Withdraw),
    Mirror(mirror::Mirror),
    Completions(completions::Completions),
    Manual(manual::Manual),
}

impl Command {
    fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Use(command) => command.run(context),
            Self::Lock(command) => command.run(context),
            Self::Mount(command) => command.run(context),
            Self::Unmount(command) => command.run(context),
            Self::Daemon(command) => command.run(context),
            Self::Launch(command) => command.run(),
            Self::Shim(command) => command.run(context),
            Self::Status(command) => command.run(context),
            Self::Update(command) => command.run(context),
            Self::Search(command) => command.run(context),
            Self::Which(command) => command.run(context),
            Self::Resolve(command) => command.run(context),
            Self::Info(command) => command.run(context),
            Self::Run(command) => command.run(context),
            Self::Install(command) => command.run(context),
            Self::Remove(command) => command.run(context),
            Self::Upgrade(command) => command.run(context),
            Self::List(command) => command.run(context),
            Self::History(command) => command.run(context),
            Self::Rollback(command) => command.run(context),
            Self::Env(command) => command.run(context),
            Self::Extract(command) => command.run(context),
            Self::Gc(command) => command.run(context),
            Self::Verify(command) => command.run(context),
            Self::Repo(command) => command.run(context),
            Self::Export(command) => command.run(context),
            Self::Inspect(command) => command.run(context),
            Self::Keygen(command) => command.run(context),
            Self::Pack(command) => command.run(context),
            Self::Import(command) => command.run(context),
            Self::Trace(command) => command.run(context),
            Self::Publish(command) => command.run(context),
            Self::Pin(command) => command.run(context),
            Self::Unpin(command) => command.run(context),
            Self::Withdraw(command) => command.run(context),
            Self::Mirror(command) => command.run(context),
            Self::Completions(command) => command.run(context),
            Self::Manual(command) => command.run(context),
        }
    }
}

/// What every command is run with.
struct Context {
    options: Options,
    out: Output,
    /// See [`Self::other_channel_of_daemon`].
    daemon_channel: OnceCell<Option<String>>,
}

impl Context {
    fn new(options: Options, out: Output) -> Self {
        Self {
            options,
            out,
            daemon_channel: OnceCell::new(),
        }
    }
}

/// Wrong usage that the argument parser cannot see. The exit status is 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// Ends the program with this status and no further message.
#[derive(Debug, thiserror::Error)]
#[error("exit status {0}")]
struct Exit(u8);

/// Runs the `apkg` program with this process's arguments.
pub fn main() -> ExitCode {
    if let Some(shim) = Shim::of_this_process() {
        return exit_with(&shim::start(shim));
    }
    if std::env::var_os(completions::VARIABLE).is_some() {
        completions::print_names(std::env::args_os());
        return ExitCode::SUCCESS;
    }
    let (options, command) = arguments::parse(std::env::args_os());
    logger::init(options.log_level());
    let out = Output::new(options.json, options.quiet);
    match command.run(&Context::new(options, out)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => exit_with(&error),
    }
}

fn exit_with(error: &anyhow::Error) -> ExitCode {
    if let Some(&Exit(status)) = error.downcast_ref() {
        return ExitCode::from(status);
    }
    output::print_error(error);
    ExitCode::from(match error.downcast_ref() {
        Some(NotStarted { status, .. }) => *status,
        None if error.is::<Usage>() => 2,
        None => 1,
    })
}
