//! CompactReadonly version 0: a graph of dictionaries, arrays and scalars, joined by file offsets.
//!
//! Nodes can be shared and can contain themselves, so the reader decodes one node at a time.

mod scalar;
#[cfg(test)]
mod tests;
mod writer;

use std::borrow::Cow;

use super::{Cursor, FormatError};
pub use scalar::Scalar;
pub use writer::Writer;

pub const MAGIC: &[u8; 4] = b"CROD";

/// The root node's offset.
pub const ROOT: u32 = 5;

// The top two bits of a type byte.
const TEXT: u8 = 0;
const ARRAY: u8 = 1;
const DICTIONARY: u8 = 2;
const SCALAR: u8 = 3;

// The next four bits. Below `NULL` they are twice an index into `WIDTHS`, plus one for a negative.
const WIDTHS: [u8; 5] = [1, 2, 3, 4, 8];
const NULL: u8 = 10;
const FLOAT: u8 = 11;
const TRUE: u8 = 12;
const FALSE: u8 = 13;

/// A CROD file in memory.
pub struct Database {
    bytes: Vec<u8>,
    pointer_size: u8,
}

/// One decoded node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Node<'a> {
    Scalar(Scalar<'a>),
    Collection(Collection),
}

/// An array or a dictionary whose pointers all lie within the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Collection {
    /// Where the node starts, which is its only identity.
    pub offset: u32,
    pub is_dictionary: bool,
    pub len: u32,
    pointers: u32,
}

impl Database {
    /// Checks the header and the root node only.
    pub fn parse(bytes: Vec<u8>) -> Result<Self, FormatError> {
        let mut input = Cursor::whole_file(&bytes)?;
        if input.array()? != *MAGIC {
            return Err(FormatError::new(0, "no CROD magic"));
        }
        let layout = input.u8()?;
        let (version, pointer_size) = (layout >> 3, (layout & 7) + 1);
        if version != 0 {
            let problem = format!("CROD version {version}, where only 0 is known,");
            return Err(FormatError::new(MAGIC.len() as u64, problem));
        }
        let database = Self {
            bytes,
            pointer_size,
        };
        database.root()?;
        Ok(database)
    }

    pub fn pointer_size(&self) -> u8 {
        self.pointer_size
    }

    pub fn root(&self) -> Result<Node<'_>, FormatError> {
        self.node(ROOT)
    }

    pub fn node(&self, offset: u32) -> Result<Node<'_>, FormatError> {
        let mut input = Cursor::at(&self.bytes, offset.into())?;
        let type_byte = input.u8()?;
        let scalar = match (type_byte >> 6, type_byte >> 2 & 0xf) {
            (SCALAR, NULL) => Scalar::Null,
            (SCALAR, TRUE) => Scalar::Bool(true),
            (SCALAR, FALSE) => Scalar::Bool(false),
            (SCALAR, FLOAT) => Scalar::Float(f64::from_bits(input.u64_be()?)),
            (SCALAR, subtype @ ..NULL) => {
                let magnitude = i128::from(input.uint_be(width(subtype))?);
                Scalar::Int(if subtype & 1 == 0 {
                    magnitude
                } else {
                    -magnitude
                })
            }
            (TEXT, subtype @ (0 | 2 | 4 | 6)) => {
                let len = input.uint_be(width(subtype))?;
                Scalar::Text(input.take(len)?)
            }
            (kind @ (ARRAY | DICTIONARY), subtype @ (0 | 2 | 4 | 6)) => {
                let collection = Collection {
                    offset,
                    is_dictionary: kind == DICTIONARY,
                    len: input.uint_be(width(subtype))? as u32,
                    pointers: input.offset() as u32,
                };
                input.take(collection.pointer_count() * u64::from(self.pointer_size))?;
                return Ok(Node::Collection(collection));
            }
            _ => {
                let problem = format!("a node of the unknown type {type_byte:#04x}");
                return Err(FormatError::new(offset.into(), problem));
            }
        };
        Ok(Node::Scalar(scalar))
    }

    /// Where the value of a collection's item `index` starts.
    pub fn value_offset(&self, collection: Collection, index: u32) -> Result<u32, FormatError> {
        let index = u64::from(index);
        let slot = if collection.is_dictionary {
            2 * index + 1
        } else {
            index
        };
        self.pointer(collection, slot)
    }

    pub fn value(&self, collection: Collection, index: u32) -> Result<Node<'_>, FormatError> {
        self.node(self.value_offset(collection, index)?)
    }

    pub fn key(&self, dictionary: Collection, index: u32) -> Result<Scalar<'_>, FormatError> {
        let offset = self.pointer(dictionary, 2 * u64::from(index))?;
        match self.node(offset)? {
            Node::Scalar(Scalar::Null) | Node::Collection(_) => Err(FormatError::new(
                offset.into(),
                "a key that is neither text nor a number",
            )),
            Node::Scalar(key) => Ok(key),
        }
    }

    /// The key in the form that the format sorts and searches by.
    pub fn name(&self, dictionary: Collection, index: u32) -> Result<Cow<'_, [u8]>, FormatError> {
        self.key(dictionary, index).map(Scalar::as_key)
    }

    fn pointer(&self, collection: Collection, slot: u64) -> Result<u32, FormatError> {
        if slot >= collection.pointer_count() {
            return Err(FormatError::new(collection.offset.into(), "no such item"));
        }
        let place = u64::from(collection.pointers) + slot * u64::from(self.pointer_size);
        match Cursor::at(&self.bytes, place)?.uint_be(self.pointer_size)? {
            target if (ROOT.into()..self.bytes.len() as u64).contains(&target) => Ok(target as u32),
            _ => Err(FormatError::new(place, "a pointer that leads to no node")),
        }
    }

    /// Visits each collection that the root reaches, once, and returns the earliest damage met.
    pub fn visit_collections(&self, mut visit: impl FnMut(Collection)) -> Option<FormatError> {
        let mut seen = vec![0u8; self.bytes.len().div_ceil(8)];
        let mut mark_visited = |offset: u32| {
            let bit = 1 << (offset % 8);
            seen.get_mut(offset as usize / 8)
                .is_some_and(|byte| std::mem::replace(byte, *byte | bit) & bit == 0)
        };
        mark_visited(ROOT);
        let mut pending = vec![ROOT];
        let mut damage = None;
        // Nodes that do not overlap cannot hold more pointers than this, so the walk is linear.
        let mut pointers_left = self.bytes.len() as u64;
        while let Some(offset) = pending.pop() {
            let Ok(Node::Collection(collection)) = self.node(offset) else {
                continue;
            };
            let Some(rest) = pointers_left.checked_sub(collection.pointer_count()) else {
                return damage.or(Some(FormatError::new(offset.into(), "nodes that overlap")));
            };
            pointers_left = rest;
            visit(collection);
            for index in 0..collection.len {
                if collection.is_dictionary
                    && let Err(error) = self.key(collection, index)
                {
                    error.keep_earliest(&mut damage);
                }
                match self.value(collection, index) {
                    Ok(Node::Collection(inner)) if mark_visited(inner.offset) => {
                        pending.push(inner.offset);
                    }
                    Ok(_) => {}
                    Err(error) => error.keep_earliest(&mut damage),
                }
            }
        }
        damage
    }
}

impl Collection {
    fn pointer_count(self) -> u64 {
        u64::from(self.len) << u8::from(self.is_dictionary)
    }
}

/// The bytes of an integer or a length whose subtype is below `NULL`.
fn width(subtype: u8) -> u8 {
    WIDTHS[usize::from(subtype / 2)]
}
