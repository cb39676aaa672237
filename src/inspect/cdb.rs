//! A CDB file's commands.

use std::collections::HashSet;

use serde::ser::SerializeMap;

use super::json::{Fields, LazyArray, LazyObject, text};
use super::{Report, Summary};
pub use crate::format::cdb::Database;
use crate::format::cdb::Record;

/// The records that commando first_records with: the first of each name.
fn first_records(database: &Database) -> impl Iterator<Item = Record<'_>> {
    let mut seen = HashSet::new();
    database
        .records()
        .filter(move |record| seen.insert(record.command))
}

impl Report for Database {
    fn summary(&self) -> Summary {
        vec![
            ("format", format!("CDB, version {}", self.version())),
            ("records", self.record_count().to_string()),
            ("commands", first_records(self).count().to_string()),
        ]
    }

    fn details(&self, fields: &mut Fields<'_, '_>) -> serde_json::Result<()> {
        let commands = || {
            first_records(self).map(|record| {
                (
                    text(record.command),
                    LazyArray(move || record.packages().map(text)),
                )
            })
        };
        fields.serialize_entry("version", &self.version())?;
        fields.serialize_entry("records", &self.record_count())?;
        fields.serialize_entry("commands", &LazyObject(commands))
    }

    fn damage(&self) -> Option<String> {
        self.damage().map(ToString::to_string)
    }
}
