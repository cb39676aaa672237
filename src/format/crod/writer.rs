//! Writes a database from its leaves up, so that no tree of values is held in memory.

use std::collections::HashMap;
use std::ops::Range;

use serde_json::Value;

use super::{
    ARRAY, DICTIONARY, FALSE, FLOAT, MAGIC, NULL, ROOT, SCALAR, Scalar, TEXT, TRUE, WIDTHS,
};

const POINTER_SIZE: usize = size_of::<u32>();

// Equal scalars are written once. Only the first few short ones are remembered for that, because
// keys and small values are the ones that repeat.
const MAX_SHARED_LEN: usize = 32;
const MAX_SHARED_COUNT: usize = 4096;

#[derive(Debug, thiserror::Error)]
#[error("the data does not fit in the 4 GiB of a CROD file")]
pub struct TooLarge;

/// A node that has been written: its place in the body.
#[derive(Clone, Copy, Debug)]
pub struct NodeId(usize);

/// Builds a CROD file. A collection's items are written before the collection.
#[derive(Default)]
pub struct Writer {
    /// Nodes in the order written, with pointers counted from the body's start.
    body: Vec<u8>,
    pointer_tables: Vec<Range<usize>>,
    shared: HashMap<Vec<u8>, NodeId>,
}

impl Writer {
    /// Writes a JSON value and all that it contains.
    pub fn json(&mut self, value: &Value) -> NodeId {
        match value {
            Value::Null => self.scalar(Scalar::Null),
            Value::Bool(value) => self.scalar(Scalar::Bool(*value)),
            Value::String(text) => self.scalar(Scalar::Text(text.as_bytes())),
            Value::Number(number) => self.scalar(match number.as_i128() {
                Some(integer) => Scalar::Int(integer),
                None => number.as_f64().map_or(Scalar::Null, Scalar::Float),
            }),
            Value::Array(items) => {
                let items: Vec<_> = items.iter().map(|item| self.json(item)).collect();
                self.collection(ARRAY, items.len(), &items)
            }
            Value::Object(fields) => {
                let pairs = fields.iter().map(|(key, value)| (key, self.json(value)));
                let pairs = pairs.collect();
                self.dictionary(pairs)
            }
        }
    }

    /// Ends the file with a dictionary as its root.
    pub fn finish(mut self, root: Vec<(impl AsRef<str>, NodeId)>) -> Result<Vec<u8>, TooLarge> {
        let NodeId(root) = self.dictionary(root);
        let Self {
            body: mut bytes,
            pointer_tables,
            ..
        } = self;

        // The root must come first, which moves every other node by its length.
        let shift = bytes.len() - root + ROOT as usize;
        u32::try_from(root + shift).map_err(|_| TooLarge)?;
        for table in pointer_tables {
            for pointer in bytes[table].as_chunks_mut().0 {
                *pointer = (u32::from_be_bytes(*pointer) + shift as u32).to_be_bytes();
            }
        }
        let layout = POINTER_SIZE as u8 - 1;
        bytes.splice(root..root, MAGIC.iter().copied().chain([layout]));
        bytes.rotate_right(shift);
        Ok(bytes)
    }

    fn dictionary(&mut self, mut pairs: Vec<(impl AsRef<str>, NodeId)>) -> NodeId {
        pairs.sort_by(|(a, _), (b, _)| a.as_ref().cmp(b.as_ref()));
        let pointers: Vec<_> = pairs
            .iter()
            .flat_map(|(key, value)| [self.scalar(Scalar::Text(key.as_ref().as_bytes())), *value])
            .collect();
        self.collection(DICTIONARY, pairs.len(), &pointers)
    }

    fn collection(&mut self, kind: u8, len: usize, pointers: &[NodeId]) -> NodeId {
        let id = NodeId(self.body.len());
        self.number(kind, len as u64, false);
        let table = self.body.len();
        for NodeId(target) in pointers {
            self.body.extend((*target as u32).to_be_bytes());
        }
        self.pointer_tables.push(table..self.body.len());
        id
    }

    fn scalar(&mut self, scalar: Scalar<'_>) -> NodeId {
        let start = self.body.len();
        match scalar {
            Scalar::Text(text) => {
                self.number(TEXT, text.len() as u64, false);
                self.body.extend(text);
            }
            Scalar::Int(number) => self.number(SCALAR, number.unsigned_abs() as u64, number < 0),
            Scalar::Float(number) => {
                self.type_byte(SCALAR, FLOAT);
                self.body.extend(number.to_be_bytes());
            }
            Scalar::Bool(value) => self.type_byte(SCALAR, if value { TRUE } else { FALSE }),
            Scalar::Null => self.type_byte(SCALAR, NULL),
        }
        let node = &self.body[start..];
        if let Some(&earlier) = self.shared.get(node) {
            self.body.truncate(start);
            return earlier;
        }
        if node.len() <= MAX_SHARED_LEN && self.shared.len() < MAX_SHARED_COUNT {
            self.shared.insert(node.to_vec(), NodeId(start));
        }
        NodeId(start)
    }

    /// A type byte, then an integer or a length in the narrowest width.
    fn number(&mut self, kind: u8, magnitude: u64, negative: bool) {
        let needed = (u64::BITS - magnitude.leading_zeros()).div_ceil(8) as u8;
        let index = WIDTHS.partition_point(|&width| width < needed);
        self.type_byte(kind, 2 * index as u8 + u8::from(negative));
        let unused = usize::from(8 - WIDTHS[index]);
        self.body.extend(&magnitude.to_be_bytes()[unused..]);
    }

    fn type_byte(&mut self, kind: u8, subtype: u8) {
        self.body.push(kind << 6 | subtype << 2);
    }
}
