//! A repository's database, checked against the signatures that it carries.

use std::fs::File;

use anyhow::Result;
use serde::ser::{Error as _, SerializeMap};
use serde_json::{Value, json};

use super::json::{Fields, LazyArray};
use super::{Report, Signer, Summary};
use crate::format::apdb::{self, Header, Item, Pin, Reader, Record};
use crate::format::signature::{self, SignedError};
use crate::trust::Keyring;

pub struct ApdbReport {
    file: File,
    header: Header,
    signer: Signer,
    pins: Vec<Pin>,
    damage: Option<String>,
}

impl ApdbReport {
    pub fn check(file: File, keys: &Keyring) -> Result<Self> {
        let signer = Signer::new(apdb::signing_key(&file)?, keys);
        let reader = open(&file, &signer)?;
        let header = Header::clone(reader.header());
        let (mut pins, mut damage) = (Vec::new(), None);
        for item in reader {
            match item {
                Ok(Item::Package(record)) if damage.is_none() => {
                    damage = verify(&record)
                        .err()
                        .map(|error| format!("{}: {error}", record.name));
                }
                Ok(Item::Package(_)) => {}
                Ok(Item::Pin(pin)) => pins.push(pin),
                Err(error) => damage = damage.or(Some(error.to_string())),
            }
        }
        Ok(Self {
            file,
            header,
            signer,
            pins,
            damage,
        })
    }
}

fn open<'a>(file: &'a File, signer: &Signer) -> Result<Reader<&'a File>, SignedError> {
    Reader::open(file, &Keyring(vec![signer.key]))
}

fn verify(record: &Record) -> Result<(), SignedError> {
    let key = signature::parse(&record.signature)?.key;
    record.verify(&Keyring(vec![key])).map(drop)
}

fn package(item: Item) -> Option<Value> {
    let Item::Package(record) = item else {
        return None;
    };
    Some(json!({
        "name": record.name,
        "id": record.id,
        "size": record.size,
        "inodes": record.inodes,
        "path": record.path,
        "key": signature::parse(&record.signature).ok().map(|signature| signature.key),
        "metadata": serde_json::from_slice::<Value>(&record.metadata).ok(),
    }))
}

impl Report for ApdbReport {
    fn summary(&self) -> Summary {
        let header = &self.header;
        vec![
            ("format", format!("APDB, version {}", header.format)),
            ("database", header.name.clone()),
            ("platform", header.platform.to_string()),
            ("version", header.version.clone()),
            ("packages", header.packages.to_string()),
            ("pins", self.pins.len().to_string()),
            self.signer.summary(),
        ]
    }

    fn details(&self, fields: &mut Fields<'_, '_>) -> serde_json::Result<()> {
        let header = &self.header;
        let reader = open(&self.file, &self.signer).map_err(serde_json::Error::custom)?;
        let reader = std::cell::Cell::new(Some(reader));
        let packages = || {
            reader
                .take()
                .into_iter()
                .flatten()
                .flatten()
                .filter_map(package)
        };
        fields.serialize_entry("format_version", &header.format)?;
        fields.serialize_entry("database", &header.name)?;
        fields.serialize_entry("platform", &header.platform)?;
        fields.serialize_entry("version", &header.version)?;
        fields.serialize_entry("created", &header.created.to_string())?;
        fields.serialize_entry("signer", &self.signer)?;
        fields.serialize_entry("packages", &LazyArray(packages))?;
        fields.serialize_entry("pins", &self.pins)
    }

    fn damage(&self) -> Option<String> {
        self.damage.clone()
    }
}
