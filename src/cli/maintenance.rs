//! `apkg update`, `gc` and `verify`.

use anyhow::{Result, bail};
use clap::Args;
use indicatif::HumanBytes;

use super::Context;
use super::backend::unexpected;
use super::install::print_outcome;
use super::output::counted;
use crate::service::{Request, Response};
use crate::shims;

/// Fetch the newest catalog; returns when the mounts show it
///
/// Where a name moves that an installed package uses, its new target is installed too.
#[derive(Args)]
#[command(after_help = "Example:\n  apkg update")]
pub struct Update {}

impl Update {
    pub fn run(self, context: &Context) -> Result<()> {
        let Response::Updated(updated) = context.ask(Request::Update)? else {
            return Err(unexpected());
        };
        context.out.warn(&updated.warnings);
        context.out.report(&updated, || {
            for catalog in &updated.catalogs {
                let changes = &catalog.changes;
                let (version, added, removed) = (&changes.version, changes.added, changes.removed);
                let summary = match (version.is_empty(), changes.changed, changes.delta) {
                    (true, ..) => "nothing is published yet".to_owned(),
                    (_, false, _) => format!("version {version} is up to date"),
                    (_, _, true) => format!("version {version} by delta, {added} added"),
                    (_, _, false) => format!("version {version}, {added} added, {removed} removed"),
                };
                context.out.line(format!(
                    "{} {}: {summary}",
                    catalog.database, changes.platform
                ))?;
            }
            updated
                .installed
                .iter()
                .try_for_each(|outcome| print_outcome(context, outcome))
        })
    }
}

/// Free the disk of all that no generation and no running program needs
#[derive(Args)]
#[command(after_help = "Examples:\n  apkg gc\n  apkg gc --keep 1    # also give up rollback")]
pub struct Gc {
    /// First drop all generations but the newest N and the current one
    #[arg(long, value_name = "N")]
    keep: Option<usize>,
}

impl Gc {
    pub fn run(self, context: &Context) -> Result<()> {
        let Response::Collected(collected) = context.ask(Request::Collect { keep: self.keep })?
        else {
            return Err(unexpected());
        };
        shims::forget_removed_projects(&context.options.data()?);
        context.out.report(&collected, || {
            if self.keep.is_some() {
                let dropped = counted(collected.dropped_generations.len() as u64, "generation");
                context.out.line(format!("dropped {dropped}"))?;
            }
            context
                .out
                .line(format!("freed {}", HumanBytes(collected.freed)))
        })
    }
}

/// Check every block on disk against its signature, and fetch again what is damaged
#[derive(Args)]
#[command(after_help = "Examples:\n  apkg verify\n  apkg verify app-misc.hello")]
pub struct Verify {
    /// Only these packages; the default is all, with the catalogs and the profile
    #[arg(value_name = "NAME")]
    names: Vec<String>,
}

impl Verify {
    pub fn run(self, context: &Context) -> Result<()> {
        let Response::Verdicts(results) = context.ask(Request::Verify(self.names))? else {
            return Err(unexpected());
        };
        let failures: Vec<_> = results
            .iter()
            .filter_map(|result| result.error.as_deref())
            .collect();
        context.out.report(&results, || {
            let repaired = results.iter().filter(|result| result.repaired > 0);
            (context.out).lines(repaired.map(|result| {
                format!(
                    "{}: repaired {}",
                    result.name,
                    counted(result.repaired, "block")
                )
            }))?;
            let sound = results.len() - failures.len();
            context.out.line(format!(
                "checked {}: {sound} sound",
                counted(results.len() as u64, "package")
            ))
        })?;
        if !failures.is_empty() {
            bail!(
                "cannot repair {}\n  {}",
                counted(failures.len() as u64, "package"),
                failures.join("\n  ")
            );
        }
        Ok(())
    }
}
