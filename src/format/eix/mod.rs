//! The package index of Gentoo's eix: formats 36 to 39, and both layouts numbered 25.
//!
//! The whole file is checked once; after that only offsets are kept, and records are decoded on
//! demand.

mod encoding;
mod header;
mod package;
#[cfg(test)]
mod tests;
mod version;
mod writer;

use std::ops::Range;

use super::{Cursor, FormatError};
use encoding::Encoding;
pub use header::{Header, Layout, recognises};
pub use package::Package;
pub use version::Version;
pub use writer::{Categories, write};

/// The most bytes in one field. Through its string tables, a small file can describe huge fields.
const MAX_FIELD: usize = 16 << 20;

/// An eix file in memory.
pub struct Index {
    bytes: Vec<u8>,
    header: Header,
    offsets: Offsets,
}

/// A field of a package or a version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Text(Vec<u8>),
    List(Vec<&'a [u8]>),
    Number(u64),
}

#[derive(Clone, Debug)]
pub struct Category<'a> {
    pub name: &'a [u8],
    /// Numbers for [`Index::package`].
    pub packages: Range<usize>,
}

/// Where each category and package starts in the file.
#[derive(Default)]
struct Offsets {
    /// Where each category's name stands, and the number of its first package.
    categories: Vec<(u32, u32)>,
    packages: Vec<u32>,
    damage: Option<FormatError>,
}

impl Index {
    /// Reads the packages up to the end of the file, or up to the first that is damaged.
    pub fn parse(bytes: Vec<u8>) -> Result<Self, FormatError> {
        let mut input = Cursor::whole_file(&bytes)?;
        let header = Header::parse(&mut input)?;
        let body = input.offset();
        let mut index = Self {
            bytes,
            header,
            offsets: Offsets::default(),
        };
        index.offsets = index.scan(body);

        // Nothing in the header tells the two layouts apart: the right one reads further.
        if index.header.layout == Layout::Released && index.offsets.damage.is_some() {
            index.header.layout = Layout::Spec;
            let other = index.scan(body);
            if other.packages.len() > index.offsets.packages.len() {
                index.offsets = other;
            } else {
                index.header.layout = Layout::Released;
            }
        }
        Ok(index)
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn damage(&self) -> Option<&FormatError> {
        self.offsets.damage.as_ref()
    }

    /// Each overlay's path and label. The first is the main tree.
    pub fn overlays(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.header.overlays.iter().filter_map(|&offset| {
            let mut input = self.at(offset).ok()?;
            Some((input.string().ok()?, input.string().ok()?))
        })
    }

    pub fn world_sets(&self) -> impl Iterator<Item = &[u8]> {
        let sets = self.header.world_sets.iter();
        sets.filter_map(|&offset| self.string_at(offset).ok())
    }

    pub fn category_count(&self) -> usize {
        self.offsets.categories.len()
    }

    pub fn category(&self, number: usize) -> Option<Category<'_>> {
        let categories = &self.offsets.categories;
        let &(name, first) = categories.get(number)?;
        let end = categories
            .get(number + 1)
            .map_or(self.package_count(), |&(_, next)| next as usize);
        Some(Category {
            name: self.string_at(name).ok()?,
            packages: first as usize..end,
        })
    }

    pub fn categories(&self) -> impl Iterator<Item = Category<'_>> {
        (0..self.category_count()).filter_map(|number| self.category(number))
    }

    pub fn package_count(&self) -> usize {
        self.offsets.packages.len()
    }

    pub fn package(&self, number: usize) -> Option<Package<'_>> {
        let mut input = self.at(*self.offsets.packages.get(number)?).ok()?;
        Package::parse(self, &mut input).ok()
    }

    /// The version whose [`Version::offset`] this is.
    pub fn version_at(&self, offset: u32) -> Result<Version<'_>, FormatError> {
        Version::parse(self, &mut self.at(offset)?)
    }

    fn at(&self, offset: u32) -> Result<Cursor<'_>, FormatError> {
        Cursor::at(&self.bytes, offset.into())
    }

    fn string_at(&self, offset: u32) -> Result<&[u8], FormatError> {
        self.at(offset)?.string()
    }

    fn scan(&self, body: u64) -> Offsets {
        let mut offsets = Offsets::default();
        offsets.damage = self.scan_categories(body, &mut offsets).err();
        offsets
    }

    fn scan_categories(&self, body: u64, offsets: &mut Offsets) -> Result<(), FormatError> {
        let mut input = Cursor::at(&self.bytes, body)?;
        for _ in 0..self.header.category_count {
            let start = input.offset();
            input.string()?;
            let count = input.number()?;
            let first = offsets.packages.len();
            offsets.categories.push((start as u32, first as u32));
            for _ in 0..count {
                let start = input.offset();
                Package::parse(self, &mut input)
                    .and_then(|package| package.check())
                    .map_err(|error| error.in_record("package", start))?;
                offsets.packages.push(start as u32);
            }
        }
        if !input.is_empty() {
            return Err(input.error("data after the last category"));
        }
        Ok(())
    }
}

impl<'a> Value<'a> {
    fn text(bytes: &[u8]) -> Self {
        Self::Text(bytes.to_vec())
    }

    fn words(text: &'a [u8]) -> Self {
        let words = text.split(u8::is_ascii_whitespace);
        Self::List(words.filter(|word| !word.is_empty()).collect())
    }
}
