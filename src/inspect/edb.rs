//! An EDB file's settings, blocks and entries.

use std::sync::Arc;

use serde::ser::SerializeMap;

use super::json::{Fields, LazyArray, text};
use super::{Report, Summary};
use crate::format::FormatError;
use crate::format::edb::{Backup, Container};
use crate::trust::Digest;

pub struct EdbReport {
    container: Arc<Container>,
    damage: Option<FormatError>,
}

impl EdbReport {
    pub fn new(bytes: Vec<u8>) -> Result<Self, FormatError> {
        let container = Arc::new(Container::parse(bytes)?);
        let damage = match Backup::index(&container) {
            Some(backup) => backup.damage().cloned(),
            None => container.damage().cloned(),
        };
        Ok(Self { container, damage })
    }
}

impl Report for EdbReport {
    fn summary(&self) -> Summary {
        let file = &self.container;
        let mut summary = vec![
            ("format", "EDB".into()),
            ("magic", text(file.magic()).into()),
        ];
        summary.extend(
            file.settings()
                .map(|(key, value)| ("setting", format!("{}: {}", text(key), text(value)))),
        );
        summary.push(("blocks", file.block_count().to_string()));
        if file.kind().is_some() {
            summary.push((
                "entries",
                file.entries_from(0).flatten().count().to_string(),
            ));
        }
        summary
    }

    fn details(&self, fields: &mut Fields<'_, '_>) -> serde_json::Result<()> {
        let file = &self.container;
        let settings = || file.settings().map(|(key, value)| [text(key), text(value)]);
        let digests = || (0..file.block_count()).map(|block| file.data(block).map(Digest::of).ok());
        let entries = file
            .kind()
            .map(|_| LazyArray(|| file.entries_from(0).flatten()));
        fields.serialize_entry("magic", &text(file.magic()))?;
        fields.serialize_entry("settings", &LazyArray(settings))?;
        fields.serialize_entry("block_size", &file.block_size())?;
        fields.serialize_entry("checksum_size", &file.checksum_size())?;
        fields.serialize_entry("block_count", &file.block_count())?;
        fields.serialize_entry("block_sha256", &LazyArray(digests))?;
        fields.serialize_entry("entries", &entries)
    }

    fn damage(&self) -> Option<String> {
        self.damage.as_ref().map(ToString::to_string)
    }
}
