//! What `apkg inspect` finds in a file: a summary, the whole content as JSON, and any damage.

mod apdb;
mod apkg;
mod cdb;
mod crod;
mod edb;
mod eix;
mod json;

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use serde::Serializer as _;
use serde::ser::SerializeMap;

use crate::format::detect::{Detected, Format};
use crate::settings::DatabaseSettings;
use crate::trust::{Keyring, PublicKey};
use json::Fields;

/// Labels and values, for people.
type Summary = Vec<(&'static str, String)>;

/// What each format reports about a file.
trait Report {
    fn summary(&self) -> Summary;

    /// Adds the file's whole content to the JSON object.
    fn details(&self, fields: &mut Fields<'_, '_>) -> serde_json::Result<()>;

    /// The first thing that is wrong.
    fn damage(&self) -> Option<String>;
}

/// A file that has been read and checked.
pub struct Inspection {
    format: Format,
    report: Box<dyn Report>,
}

impl Inspection {
    /// Fails if nothing at all can be read. `databases` is asked only about a signed file.
    pub fn of(
        path: &Path,
        databases: impl FnOnce() -> Result<Vec<DatabaseSettings>>,
    ) -> Result<Self> {
        let detected = Detected::open(path)?;
        let trusted = |role: fn(DatabaseSettings) -> Keyring| -> Result<Keyring> {
            Ok(Keyring(
                databases()?
                    .into_iter()
                    .flat_map(|database| role(database).0)
                    .collect(),
            ))
        };
        let format = detected.format;
        let report: Box<dyn Report> = match format {
            Format::Cdb => Box::new(cdb::Database::parse(detected.read()?)?),
            Format::Crod => Box::new(crod::CrodReport::new(detected.read()?)?),
            Format::Eix => Box::new(eix::Index::parse(detected.read()?)?),
            Format::Edb => Box::new(edb::EdbReport::new(detected.read()?)?),
            Format::Apdb => {
                let keys = trusted(|database| database.database_keys)?;
                Box::new(apdb::ApdbReport::check(detected.file, &keys)?)
            }
            Format::Apkg => {
                let keys = trusted(|database| database.package_keys)?;
                Box::new(apkg::ApkgReport::check(path, &keys)?)
            }
        };
        Ok(Self { format, report })
    }

    pub fn summary(&self) -> Summary {
        self.report.summary()
    }

    pub fn damage(&self) -> Option<String> {
        self.report.damage()
    }

    /// Streams one object: it can be many times the size of the file.
    pub fn write_json(&self, out: &mut dyn Write) -> serde_json::Result<()> {
        let mut serializer = serde_json::Serializer::pretty(out);
        let mut fields = serializer.serialize_map(None)?;
        fields.serialize_entry("format", &self.format)?;
        fields.serialize_entry("damage", &self.damage())?;
        self.report.details(&mut fields)?;
        fields.end()
    }
}

/// Who signed a file. An untrusted signer is reported, and does not count as damage.
#[derive(serde::Serialize)]
struct Signer {
    key: PublicKey,
    trusted: bool,
}

impl Signer {
    fn new(key: PublicKey, keys: &Keyring) -> Self {
        let trusted = keys.0.contains(&key);
        Self { key, trusted }
    }

    fn summary(&self) -> (&'static str, String) {
        let trust = if self.trusted {
            "trusted"
        } else {
            "not trusted"
        };
        ("signed by", format!("{} ({trust})", self.key))
    }
}
