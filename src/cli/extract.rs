//! `apkg extract`.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::{Args, ValueHint};
use indicatif::HumanBytes;

use super::Context;
use super::backend::unexpected;
use super::output::counted;
use crate::install::{self, Mode, Reporter};
use crate::service::{Request, Response, Service};
use crate::wait::Wait;

/// Copy a package's files into a directory, without mounting
///
/// Nothing is overwritten, and nothing is written outside DIR. Devices, sockets and set-id bits are
/// left out.
#[derive(Args)]
#[command(after_help = "Example:\n  apkg extract sys-libs.tz.data ./tz")]
pub struct Extract {
    /// A short name such as node or node@22, a full name, or its start up to a dot
    name: String,
    /// It is created if it is missing
    #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
    target: PathBuf,
}

impl Extract {
    pub fn run(self, context: &Context) -> Result<()> {
        // The files are the caller's, so this process writes them, with a daemon's settings.
        let Response::Settings(settings) = context.ask(Request::Settings)? else {
            return Err(unexpected());
        };
        let service = Service::open(settings)?;
        let database = service.database(context.options.db.as_deref())?;
        let extracted = context.with_progress(|progress| {
            let reporter = &mut Reporter::new(progress);
            let found = install::select(database, &self.name, Mode::Mounted, reporter)?;
            let package = database.package(&install::record_of(database, &found)?, Wait::Yes)?;
            install::extract(
                &found.name,
                package.image(Wait::Yes),
                &self.target,
                reporter,
            )
            .with_context(|| format!("cannot extract {}", found.name))
        })?;
        if extracted.skipped > 0 {
            log::warn!(
                "left out {}",
                counted(extracted.skipped, "device or socket file")
            );
        }
        context.out.report(&extracted, || {
            let (size, target) = (HumanBytes(extracted.bytes), self.target.display());
            context.out.line(format!(
                "extracted {}, {size}, to {target}",
                counted(extracted.entries, "file")
            ))
        })
    }
}
