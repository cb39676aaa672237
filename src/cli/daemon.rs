//! The hidden command by which apkg starts a daemon's processes.

use anyhow::Result;
use clap::{Args, ValueEnum};

use super::{Context, Options, logger};
use crate::daemon::{self, LogFile};

#[derive(Args)]
#[command(hide = true)]
pub struct Daemon {
    role: Role,
}

#[derive(Clone, ValueEnum)]
enum Role {
    Keeper,
    Server,
    Guest,
}

impl Daemon {
    pub fn run(self, context: &Context) -> Result<()> {
        logger::keep_in(LogFile::of(&context.options.data()?));
        match self.role {
            Role::Keeper => daemon::be_keeper(),
            Role::Server => daemon::be_server(),
            Role::Guest => daemon::be_guest(),
        }
    }
}

/// The flags that make those processes log as much as this one.
pub fn verbosity(options: &Options) -> Vec<String> {
    match options.quiet {
        true => vec!["-q".into()],
        false => vec!["-v".into(); options.verbose.into()],
    }
}
