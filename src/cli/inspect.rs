//! `apkg inspect`.

use std::path::PathBuf;

use anyhow::{Context as _, Result, bail};
use clap::Args;

use super::Context;
use crate::inspect::Inspection;

/// Check a file and show what it holds
///
/// Reads CDB, CROD, eix, EDB, APDB and APKG, told apart by their content. Prints a summary, or
/// everything with --json. Exits with 1 if the file is damaged.
#[derive(Args)]
#[command(after_help = "Examples:
  apkg inspect /var/cache/eix/portage.eix
  apkg inspect --json repo/db/main/linux/amd64/20240301101500.bin")]
pub struct Inspect {
    /// The file to look into
    file: PathBuf,
}

impl Inspect {
    pub(super) fn run(self, Context { options, out, .. }: &Context) -> Result<()> {
        let name = self.file.display();
        let inspection = Inspection::of(&self.file, || Ok(options.settings()?.databases))
            .with_context(|| name.to_string())?;
        if out.json {
            out.stream_json(|sink| inspection.write_json(sink))?;
        } else {
            let summary = inspection.summary().into_iter();
            out.table(summary.map(|(label, value)| [label.into(), value]))?;
        }
        if let Some(damage) = inspection.damage() {
            bail!("{name} is damaged: {damage}");
        }
        Ok(())
    }
}
