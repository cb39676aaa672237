//! The hidden command by which apkg starts a daemon's processes.

use anyhow::Result;
use clap::{Args, ValueEnum};

use super::{Context, Options, logger};
use crate::daemon::{self, LogFile};
use crate::launch;

#[derive(Args)]
#[command(hide = true)]
pub struct Daemon {
    role: Role,
    /// For a keeper that must not stay a child of the process that starts it
    #[arg(long)]
    orphan: bool,
}

#[derive(Clone, ValueEnum)]
enum Role {
    Keeper,
    Server,
    #[value(name = "guest")]
    PrivateServer,
    Unmounter,
}

impl Daemon {
    pub fn run(self, context: &Context) -> Result<()> {
        logger::keep_in(LogFile::of(&context.options.data()?));
        match self.role {
            Role::Keeper => daemon::keeper_main(self.orphan),
            Role::Server => daemon::server_main(),
            Role::PrivateServer => daemon::private_server_main(),
            Role::Unmounter => launch::unmount_when_unused(&context.options.data()?),
        }
    }
}

/// The flags that give a child process the same log level as this one.
pub fn verbosity(options: &Options) -> Vec<String> {
    match options.quiet {
        true => vec!["-q".into()],
        false => vec!["-v".into(); options.verbose.into()],
    }
}
