//! Arguments in, text or JSON out.

mod arguments;
mod daemon;
mod keygen;
mod logger;
mod mirror;
mod mount;
mod options;
mod output;
mod pack;
mod publish;

use std::process::ExitCode;

use anyhow::Result;
use clap::Subcommand;

use options::Options;
use output::Output;

/// Each command's arguments, help and `run` stand together in a file of their own.
#[derive(Subcommand)]
enum Command {
    Mount(mount::Mount),
    Unmount(mount::Unmount),
    Daemon(daemon::Daemon),
    Keygen(keygen::Keygen),
    Pack(pack::Pack),
    Publish(publish::Publish),
    Pin(publish::Pin),
    Unpin(publish::Unpin),
    Withdraw(publish::Withdraw),
    Mirror(mirror::Mirror),
}

impl Command {
    fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Mount(command) => command.run(context),
            Self::Unmount(command) => command.run(context),
            Self::Daemon(command) => command.run(context),
            Self::Keygen(command) => command.run(context),
            Self::Pack(command) => command.run(context),
            Self::Publish(command) => command.run(context),
            Self::Pin(command) => command.run(context),
            Self::Unpin(command) => command.run(context),
            Self::Withdraw(command) => command.run(context),
            Self::Mirror(command) => command.run(context),
        }
    }
}

/// What every command is run with.
struct Context {
    options: Options,
    out: Output,
}

/// Wrong usage that the argument parser cannot see. The exit status is 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// Ends the program with this status and no message: all has been said.
#[derive(Debug, thiserror::Error)]
#[error("exit status {0}")]
struct Exit(u8);

/// Runs the `apkg` program with this process's arguments.
pub fn main() -> ExitCode {
    let (options, command) = arguments::parse(std::env::args_os());
    logger::init(options.log_level());
    let out = Output::new(options.json, options.quiet);
    let Err(error) = command.run(&Context { options, out }) else {
        return ExitCode::SUCCESS;
    };
    if let Some(&Exit(status)) = error.downcast_ref() {
        return ExitCode::from(status);
    }
    output::complain(&error);
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}
