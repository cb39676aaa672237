//! `apkg keygen`, and the option through which other commands get the key.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::{Context, Usage};
use crate::publish::keys;
use crate::trust::PrivateKey;

/// Make a key for signing packages and databases
///
/// Writes the private key to FILE, readable only by you, and the public key to FILE.pub. Prints
/// the public key, which is what clients pass to --key. Never overwrites a file.
#[derive(Args)]
#[command(after_help = "Example:\n  apkg keygen team.key")]
pub struct Keygen {
    /// Where to write the private key
    file: PathBuf,
}

impl Keygen {
    pub(super) fn run(self, Context { out, .. }: &Context) -> Result<()> {
        let (key, public_file) = keys::generate(&self.file)?;
        let (private, public) = (self.file.to_string_lossy(), public_file.to_string_lossy());
        out.note(format_args!(
            "Keep {private} secret. Clients need {public}, or the key in it."
        ));
        let report = json!({ "key": key, "private_file": private, "public_file": public });
        out.report(&report, || out.line(key))
    }
}

/// The option `--sign`.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct Signing {
    /// The private key's file; without it, the key is the text of APKG_SIGNING_KEY
    #[arg(long, value_name = "FILE")]
    pub sign: Option<PathBuf>,
}

impl Signing {
    /// The key from the file, else from the environment.
    pub fn key(&self) -> Result<PrivateKey> {
        if let Some(file) = &self.sign {
            return keys::from_file(file);
        }
        keys::from_environment()?.ok_or_else(|| {
            let variable = keys::VARIABLE;
            Usage(format!(
                "no key to sign with; pass --sign FILE, or put the key in {variable}"
            ))
            .into()
        })
    }
}
