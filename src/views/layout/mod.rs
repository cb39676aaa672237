//! Each format's tree.

mod backup;
mod cdb;
mod crod;
mod edb;
mod eix;
mod storage;

use std::path::Path;

use anyhow::{Result, bail};

use super::node::Node;
use crate::format::FormatError;
use crate::format::detect::Format;

pub use crod::DICTIONARY_TAG;

/// A file as a tree.
pub struct Parsed {
    /// A directory.
    pub root: Node,
    /// The first thing that is wrong with the file. The tree has whatever can be read despite it.
    pub damage: Option<FormatError>,
}

/// Parses a file into a tree. `origin` is the file's canonical path, or `None` for a built-in view.
pub fn parse(format: Format, bytes: Vec<u8>, origin: Option<&Path>) -> Result<Parsed> {
    Ok(match format {
        Format::Cdb => cdb::parse(bytes)?,
        Format::Crod => crod::parse(bytes)?,
        Format::Eix => eix::parse(bytes)?,
        Format::Edb => edb::parse(bytes, origin)?,
        Format::Apdb | Format::Apkg => {
            bail!("it is part of a repository, which has no view; try `apkg inspect`, or --repo")
        }
    })
}
