//! What happens when this program is started through a shim.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context as _, Result};
use clap::Args;

use super::{Context, run};
use crate::error::Failure;
use crate::launch::NotStarted;
use crate::shims;

/// Executes the shim's command. Returns only with the reason why that failed.
pub fn start(shim: shims::Shim) -> anyhow::Error {
    let arguments = Vec::from_iter(std::env::args_os().skip(1));
    shim.execute_if_cached(&arguments);
    // Under its own name, so that a daemon that it starts is not taken for a shim.
    let mut apkg = Command::new(std::env::current_exe().unwrap_or("/proc/self/exe".into()));
    apkg.arg("shim").arg("--data").arg(&shim.data).arg("--");
    let error = apkg.arg(&shim.command).args(arguments).exec();
    NotStarted::unavailable(Failure::other(error).about("cannot start apkg")).into()
}

/// Does a shim's work when no earlier result is cached.
#[derive(Args)]
#[command(hide = true)]
pub struct Shim {
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

impl Shim {
    pub fn run(self, context: &Context) -> Result<()> {
        let (command, arguments) = run::split_command(&self.command)?;
        let mut launcher = run::launcher(context)?;
        let shim = shims::Shim {
            data: launcher.data.clone(),
            command: command.to_owned(),
        };
        let ask = |request| context.ask(request);
        let prepared = context.with_progress(|watch| shim.prepare(&mut launcher, &ask, watch));
        let result = match prepared.with_context(|| command.display().to_string()) {
            Ok(None) => return Err(shim.execute_from_system(arguments)),
            Ok(Some(prepared)) => prepared.run(command, arguments, true).map(drop),
            Err(error) => Err(error),
        };
        result.map_err(|error| NotStarted::unavailable(Failure::of(&error)).into())
    }
}
