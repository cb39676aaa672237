//! `apkg import`.

use std::cell::RefCell;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, ValueHint};
use serde::Serialize;

use super::keygen::Signing;
use super::output::{self, Output};
use super::pack_progress::with_progress;
use super::{Context, Exit};
use crate::name::{FullName, Platform};
use crate::publish::Repository;
use crate::publish::download::Downloader;
use crate::publish::import::{self, Outcome};
use crate::publish::pack::{Packed, Packer, source_date_epoch};

const EXAMPLES: &str = "\
Examples:
  apkg import recipes/ --sign team.key --out repo
  apkg import recipes/node.toml --add 22.23.5 --sign team.key --out repo";

/// Download and pack the releases that recipes list
///
/// Packs each version and platform that the repository lacks, and prints the new packages' names.
/// Clients see them after the next `apkg publish`. A failure stops only its own package.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Import {
    /// Recipe files, or folders of them
    #[arg(required = true, value_name = "RECIPE|FOLDER", value_hint = ValueHint::AnyPath)]
    recipes: Vec<PathBuf>,
    #[command(flatten)]
    signing: Signing,
    /// The repository's directory; it is created if it is missing
    #[arg(long, value_name = "REPO", value_hint = ValueHint::DirPath)]
    out: PathBuf,
    /// Fetch this version, write its hashes into the recipe, and pack it
    #[arg(long, value_name = "VERSION")]
    add: Option<String>,
    /// Import only this platform; repeatable
    #[arg(long, value_name = "OS.ARCH")]
    platform: Vec<Platform>,
    /// Also pack what the repository has already, as after a change to a recipe
    #[arg(long)]
    force: bool,
}

/// What `--json` prints.
#[derive(Default, Serialize)]
struct Summary {
    packed: Vec<Packed>,
    present: Vec<FullName>,
    failed: Vec<FailedImport>,
}

#[derive(Serialize)]
struct FailedImport {
    recipe: String,
    name: Option<FullName>,
    error: String,
}

impl Import {
    pub(super) fn run(self, Context { options, out, .. }: &Context) -> Result<()> {
        let (key, epoch) = (self.signing.key()?, source_date_epoch()?);
        let repository = Repository::new(&self.out, options.database());
        let summary = RefCell::new(Summary::default());
        with_progress(out, |progress| {
            let import = import::Import {
                packer: Packer {
                    repository: &repository,
                    key: &key,
                    progress,
                },
                platforms: &self.platform,
                add: self.add.as_deref().map(str::trim),
                force: self.force,
                epoch,
                report: &|outcome| summary.borrow_mut().record(outcome, out),
            };
            let mut downloader = Downloader::new(&repository, options.timeout()?, progress);
            import.run(&self.recipes, &mut downloader)
        })?;
        let summary = summary.into_inner();
        out.report(&summary, || {
            out.note(format_args!(
                "{} packed, {} already in the repository, {} failed",
                summary.packed.len(),
                summary.present.len(),
                summary.failed.len()
            ));
            Ok(())
        })?;
        ensure!(summary.failed.is_empty(), Exit(1));
        Ok(())
    }
}

impl Summary {
    /// Also prints the outcome at once, since an import can take minutes.
    fn record(&mut self, outcome: Outcome, out: &Output) {
        match outcome {
            Outcome::Present(name) => self.present.push(name),
            Outcome::Packed(packed) => {
                if !out.json {
                    // The import goes on if nobody reads its output.
                    let _ = out.line(&packed.name);
                }
                self.packed.push(packed);
            }
            Outcome::Failed {
                recipe,
                name,
                error,
            } => {
                let (recipe, text) = (recipe.display().to_string(), format!("{error:#}"));
                let subject = name
                    .as_ref()
                    .map_or(recipe.clone(), |name| format!("{recipe}: {name}"));
                output::print_error(&error.context(subject));
                self.failed.push(FailedImport {
                    recipe,
                    name,
                    error: text,
                });
            }
        }
    }
}
