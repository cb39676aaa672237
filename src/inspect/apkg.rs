//! A package file, checked down to every block and every directory of its image.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::ser::SerializeMap;
use serde_json::Value;

use super::json::{Fields, LazyArray};
use super::{Report, Signer, Summary};
use crate::format::apdb::Record;
use crate::format::apkg::Header;
use crate::format::metadata::Metadata;
use crate::format::signature;
use crate::publish::PackageFile;
use crate::trust::Keyring;

pub struct ApkgReport {
    record: Record,
    header: Header,
    signer: Signer,
    paths: Vec<PathBuf>,
    damage: Option<String>,
}

impl ApkgReport {
    pub fn check(path: &Path, keys: &Keyring) -> Result<Self> {
        let file = PackageFile::open(path)?;
        let record = file.check("")?;
        let (mut paths, mut damage) = (Vec::new(), None);
        for step in file.image()?.walk()? {
            match step {
                Ok((path, _)) => paths.push(path),
                Err(error) => damage = Some(error.to_string()),
            }
        }
        Ok(Self {
            signer: Signer::new(signature::parse(&record.signature)?.key, keys),
            header: file.header,
            record,
            paths,
            damage,
        })
    }
}

impl Report for ApkgReport {
    fn summary(&self) -> Summary {
        let record = &self.record;
        let metadata = Metadata::parse(&record.metadata);
        let mut summary = vec![
            ("format", "APKG, version 1".into()),
            ("name", record.name.to_string()),
            ("id", record.id.to_string()),
            ("created", format!("{:.0}", self.header.created)),
            ("size", format!("{} bytes", record.size)),
            ("entries", self.paths.len().to_string()),
            ("commands", metadata.commands().join(" ")),
            ("description", metadata.description.unwrap_or_default()),
            self.signer.summary(),
        ];
        summary.retain(|(_, value)| !value.is_empty());
        summary
    }

    fn details(&self, fields: &mut Fields<'_, '_>) -> serde_json::Result<()> {
        let record = &self.record;
        let metadata = serde_json::from_slice::<Value>(&record.metadata).ok();
        let paths = || self.paths.iter().map(|path| path.to_string_lossy());
        fields.serialize_entry("name", &record.name)?;
        fields.serialize_entry("id", &record.id)?;
        fields.serialize_entry("created", &self.header.created.to_string())?;
        fields.serialize_entry("size", &record.size)?;
        fields.serialize_entry("block_size", &self.header.block_size)?;
        fields.serialize_entry("inodes", &record.inodes)?;
        fields.serialize_entry("signer", &self.signer)?;
        fields.serialize_entry("metadata", &metadata)?;
        fields.serialize_entry("paths", &LazyArray(paths))
    }

    fn damage(&self) -> Option<String> {
        self.damage.clone()
    }
}
