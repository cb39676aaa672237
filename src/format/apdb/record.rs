//! The two kinds of entry in a database, and the check of a package record's signature.

use serde::{Deserialize, Serialize};

use crate::format::apkg::{self, MAX_METADATA};
use crate::format::signature::{self, SignedError};
use crate::format::{Cursor, FormatError, put_varblob};
use crate::name::{FullName, NameError};
use crate::trust::{Digest, Keyring, Verified};

/// The Go daemon's limit on every field but the metadata.
pub const MAX_FIELD: usize = 256;
/// No entry is longer than this.
pub(super) const MAX_ITEM: usize = 2 * MAX_METADATA + 8 * MAX_FIELD;

const PACKAGE: u8 = 0;
const PIN: u8 = 1;

/// One entry of a database.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    Package(Record),
    Pin(Pin),
}

/// A package as a database lists it: all of its file but the hash table and the image.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// The hash of `header`.
    pub id: Digest,
    /// The length of the whole package file.
    pub size: u64,
    pub inodes: u32,
    pub name: FullName,
    /// The file's path below `dist/DB/`. It is not validated here, and may contain `..`.
    pub path: String,
    #[serde(with = "base64_bytes")]
    pub header: Vec<u8>,
    #[serde(with = "base64_bytes")]
    pub signature: Vec<u8>,
    #[serde(with = "base64_bytes")]
    pub metadata: Vec<u8>,
}

impl Record {
    /// Checks that a trusted key signed this package, under this name.
    pub fn verify(&self, keys: &Keyring) -> Result<Verified<apkg::Header>, SignedError> {
        #[derive(Deserialize)]
        struct SignedName {
            full_name: String,
        }

        let require =
            |holds: bool, otherwise| holds.then_some(()).ok_or(SignedError::Mismatch(otherwise));
        require(
            Digest::of(&self.header) == self.id,
            "its id is not the hash of its header",
        )?;
        let header = keys
            .verify(&self.header, &signature::parse(&self.signature)?)?
            .parse(apkg::Header::parse)?;
        require(
            Digest::of(&self.metadata) == header.metadata.hash,
            "its metadata was altered after signing",
        )?;
        require(
            serde_json::from_slice(&self.metadata)
                .is_ok_and(|signed: SignedName| signed.full_name == self.name.as_str()),
            "it was signed under another name",
        )?;
        require(
            header.fits(self.size),
            "its size does not agree with its hash table: it is cut short or was added to",
        )?;
        Ok(header)
    }

    /// The inner error is for a name that we cannot serve; the rest of the database still counts.
    pub(super) fn read(
        input: &mut Cursor,
        format: u32,
    ) -> Result<Result<Self, NameError>, FormatError> {
        expect_kind(input, PACKAGE, "package")?;
        let id = Digest(input.array()?);
        let size = input.u64_be()?;
        let inodes = input.u32_be()?;
        let name = text(input)?;
        let path = text(input)?;
        let header = input.varblob(MAX_FIELD)?.to_vec();
        let signature = input.varblob(MAX_FIELD)?.to_vec();
        let metadata = input.varblob(MAX_METADATA)?.to_vec();
        if format == 2 {
            let _database_metadata = input.varblob(MAX_METADATA)?;
        }
        Ok(name.parse().map(|name| Self {
            id,
            size,
            inodes,
            name,
            path,
            header,
            signature,
            metadata,
        }))
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut out = vec![PACKAGE];
        out.extend(self.id.0);
        out.extend(self.size.to_be_bytes());
        out.extend(self.inodes.to_be_bytes());
        put_varblob(&mut out, self.name.as_str().as_bytes());
        put_varblob(&mut out, self.path.as_bytes());
        put_varblob(&mut out, &self.header);
        put_varblob(&mut out, &self.signature);
        put_varblob(&mut out, &self.metadata);
        out
    }
}

/// In `channel`, the name `prefix` means the newest package that starts with `prefix.version.`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Pin {
    pub channel: String,
    pub prefix: String,
    pub version: String,
}

impl Pin {
    pub(super) fn read(input: &mut Cursor) -> Result<Self, FormatError> {
        expect_kind(input, PIN, "pin")?;
        Ok(Self {
            channel: text(input)?,
            prefix: text(input)?,
            version: text(input)?,
        })
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut out = vec![PIN];
        for field in [&self.channel, &self.prefix, &self.version] {
            put_varblob(&mut out, field.as_bytes());
        }
        out
    }
}

fn expect_kind(input: &mut Cursor, kind: u8, what: &str) -> Result<(), FormatError> {
    let offset = input.offset();
    match input.u8()? {
        found if found == kind => Ok(()),
        found => Err(FormatError::new(
            offset,
            format!("an entry of type {found} in place of a {what}"),
        )),
    }
}

fn text(input: &mut Cursor) -> Result<String, FormatError> {
    Ok(String::from_utf8_lossy(input.varblob(MAX_FIELD)?).into_owned())
}

/// Serialises bytes as base64.
mod base64_bytes {
    use base64::Engine;
    use base64::engine::general_purpose::STANDARD;
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub fn serialize<S: Serializer>(bytes: &[u8], out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<u8>, D::Error> {
        STANDARD
            .decode(String::deserialize(input)?)
            .map_err(de::Error::custom)
    }
}
