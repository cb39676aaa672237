//! A dictionary or an array is a directory, and anything else a file.

use std::borrow::Cow;
use std::iter::successors;
use std::sync::Arc;

use super::Parsed;
use crate::format::FormatError;
use crate::format::crod::{self, Collection, Database, Scalar};
use crate::tree::{Result, TreeError, Wait};
use crate::views::node::{Content, Directory, Naming, Node, clamped_slice};

pub const DICTIONARY_TAG: &str = "dict";

/// A collection, as reached along one path. A shared one is a directory at each of its places.
struct CollectionDirectory {
    database: Arc<Database>,
    collection: Collection,
    parent: Option<Arc<CollectionDirectory>>,
    /// The highest offset on the path. A collection at a higher one cannot be an ancestor.
    highest: u32,
}

/// A scalar's text and a newline, read from the database so that a long text is never copied.
struct ScalarFile {
    database: Arc<Database>,
    offset: u32,
}

pub fn parse(bytes: Vec<u8>) -> std::result::Result<Parsed, FormatError> {
    let database = Arc::new(Database::parse(bytes)?);
    let root = node(&database, crod::ROOT, None)?;
    Ok(Parsed {
        damage: database.visit_collections(|_| {}),
        root: match database.root()? {
            crod::Node::Collection(_) => root,
            crod::Node::Scalar(_) => Node::fixed(vec![("value", root)]),
        },
    })
}

fn node(
    database: &Arc<Database>,
    offset: u32,
    parent: Option<&Arc<CollectionDirectory>>,
) -> std::result::Result<Node, FormatError> {
    let (node, tag) = match database.node(offset)? {
        crod::Node::Scalar(scalar) => {
            let database = database.clone();
            let tag = match scalar {
                Scalar::Text(_) => "text",
                Scalar::Int(_) => "int",
                Scalar::Float(_) => "float",
                Scalar::Bool(_) => "bool",
                Scalar::Null => "null",
            };
            (Node::file(ScalarFile { database, offset }), tag)
        }
        crod::Node::Collection(collection) => {
            if let Some(target) = parent.and_then(|parent| parent.path_up_to(offset)) {
                return Ok(Node::symlink(target.into_bytes()));
            }
            let items = CollectionDirectory {
                database: database.clone(),
                collection,
                parent: parent.cloned(),
                highest: parent.map_or(offset, |parent| parent.highest.max(offset)),
            };
            let tag = if collection.is_dictionary {
                DICTIONARY_TAG
            } else {
                "array"
            };
            (Node::directory(items), tag)
        }
    };
    let tag = Some(tag);
    Ok(Node { tag, ..node })
}

impl CollectionDirectory {
    /// The relative path from this directory to the collection at `offset`, if that encloses it.
    fn path_up_to(&self, offset: u32) -> Option<String> {
        let levels = successors(Some(self), |items| items.parent.as_deref())
            .take_while(|items| items.highest >= offset)
            .position(|items| items.collection.offset == offset)?;
        Some(match levels {
            0 => ".".into(),
            _ => vec![".."; levels].join("/"),
        })
    }
}

/// Nesting has no limit, so the chain of parents must not be dropped by recursion.
impl Drop for CollectionDirectory {
    fn drop(&mut self) {
        let mut parent = self.parent.take();
        while let Some(mut items) = parent.and_then(Arc::into_inner) {
            parent = items.parent.take();
        }
    }
}

impl Directory for CollectionDirectory {
    fn count(&self) -> usize {
        self.collection.len as usize
    }

    fn naming(&self) -> Naming {
        match self.collection.is_dictionary {
            true => Naming::FromFile,
            false => Naming::Numbered,
        }
    }

    fn name(&self, position: usize) -> Option<Cow<'_, [u8]>> {
        self.database.name(self.collection, position as u32).ok()
    }

    fn child(self: Arc<Self>, position: usize) -> Result<Node> {
        let offset = self
            .database
            .value_offset(self.collection, position as u32)?;
        Ok(node(&self.database, offset, Some(&self))?)
    }
}

impl ScalarFile {
    fn text(&self) -> Result<Cow<'_, [u8]>> {
        match self.database.node(self.offset)? {
            crod::Node::Scalar(scalar) => Ok(scalar.as_text()),
            crod::Node::Collection(_) => Err(TreeError::WrongKind),
        }
    }
}

impl Content for ScalarFile {
    fn size(&self, _: Wait) -> Result<u64> {
        Ok(self.text()?.len() as u64 + 1)
    }

    fn read(&self, offset: u64, len: usize, _: Wait, out: &mut Vec<u8>) -> Result<()> {
        let text = self.text()?;
        let part = clamped_slice(&text, offset, len);
        out.extend(part);
        if part.len() < len && offset <= text.len() as u64 {
            out.push(b'\n');
        }
        Ok(())
    }
}
