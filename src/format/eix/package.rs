//! A package's record.

use super::encoding::Encoding;
use super::{Index, Layout, Value, Version};
use crate::format::{Cursor, FormatError};

pub struct Package<'a> {
    index: &'a Index,
    pub name: &'a [u8],
    description: &'a [u8],
    homepage: &'a [u8],
    licenses: &'a [u8],
    provide: &'a [u8],
    iuse: &'a [u8],
    pub version_count: u64,
    /// The rest of the record.
    versions: Cursor<'a>,
}

impl Index {
    /// The names that [`Package::field`] answers to in this file.
    pub fn package_fields(&self) -> &'static [&'static str] {
        match self.header.layout {
            Layout::Tables => &["description", "homepage", "licenses"],
            _ => &["description", "homepage", "licenses", "provide", "iuse"],
        }
    }
}

impl<'a> Package<'a> {
    pub(super) fn parse(index: &'a Index, file: &mut Cursor<'a>) -> Result<Self, FormatError> {
        let len = file.number()?;
        let start = file.offset();
        let mut input = Cursor::within(file.take(len)?, start);
        let name = input.string()?;
        let description = input.string()?;
        let (provide, homepage, licenses, iuse) = match index.header.layout {
            Layout::Tables => (
                &[][..],
                input.string()?,
                index.table_entry(&index.header.licenses, &mut input)?,
                &[][..],
            ),
            _ => (
                input.string()?,
                input.string()?,
                input.string()?,
                input.string()?,
            ),
        };
        Ok(Self {
            index,
            name,
            description,
            homepage,
            licenses,
            provide,
            iuse,
            version_count: input.number()?,
            versions: input,
        })
    }

    /// Checks that the versions are well-formed and fill the record exactly.
    pub(super) fn check(mut self) -> Result<(), FormatError> {
        for _ in 0..self.version_count {
            Version::parse(self.index, &mut self.versions)?;
        }
        if !self.versions.is_empty() {
            return Err(self.versions.error("it is longer than its versions"));
        }
        Ok(())
    }

    pub fn field(&self, name: &str) -> Option<Value<'a>> {
        Some(match name {
            "description" => Value::text(self.description),
            "homepage" => Value::text(self.homepage),
            "licenses" => Value::text(self.licenses),
            "provide" => Value::text(self.provide),
            "iuse" => Value::words(self.iuse),
            _ => return None,
        })
    }

    /// From the lowest to the highest. One version can occur once for each overlay.
    pub fn versions(&self) -> impl Iterator<Item = Version<'a>> + use<'a> {
        let (index, mut input) = (self.index, self.versions.clone());
        (0..self.version_count).map_while(move |_| Version::parse(index, &mut input).ok())
    }
}
