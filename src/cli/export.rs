//! `apkg export`.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use clap::Args;
use serde_json::json;

use super::Context;
use super::backend::unexpected;
use crate::atomic;
use crate::install::History;
use crate::service::{Request, Response, Service};
use crate::views::Builtin;

/// Write what a view shows as a file in that format
///
/// commando, eix and Perl's Data::CompactReadonly read their exports. ebakup does not read the EDB
/// export, which holds apkg's history and no backup.
#[derive(Args)]
#[command(after_help = "Example:\n  apkg export cdb commands.db && commando -p commands.db hello")]
pub struct Export {
    /// The view, which is also the format
    view: Builtin,
    /// It is replaced in one step; - is standard output
    file: PathBuf,
}

impl Export {
    pub(super) fn run(self, context @ Context { options, out, .. }: &Context) -> Result<()> {
        // The file is the caller's, so this process writes it, with a daemon's settings.
        let Response::Settings(settings) = context.ask(Request::Settings)? else {
            return Err(unexpected());
        };
        let history = History::new(&settings.data);
        let service = Service::open(settings)?;
        let bytes = (self.view).write(service.database(options.db.as_deref())?, &history)?;
        if self.file == Path::new("-") {
            return out.bytes(&bytes);
        }
        let file = self.file.to_string_lossy();
        save(&self.file, &bytes).with_context(|| format!("cannot write {file}"))?;
        let report = json!({ "format": self.view.name(), "file": file, "bytes": bytes.len() });
        out.report(&report, || Ok(()))
    }
}

/// Replaces a regular file, also behind a symlink. A pipe or a device is written to instead.
fn save(path: &Path, bytes: &[u8]) -> io::Result<()> {
    match fs::metadata(path) {
        Ok(found) if found.is_file() => atomic::write(&fs::canonicalize(path)?, bytes),
        Ok(_) => fs::write(path, bytes),
        Err(error) if error.kind() == io::ErrorKind::NotFound => atomic::write(path, bytes),
        Err(error) => Err(error),
    }
}
