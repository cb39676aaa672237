//! A CROD file's nodes. The JSON is flat, so sharing, cycles and depth cost nothing extra.

use serde::ser::SerializeMap;
use serde_json::{Value, json};

use super::json::{Fields, LazyArray, LazyObject, text};
use super::{Report, Summary};
use crate::format::FormatError;
use crate::format::crod::{Collection, Database, Node, Scalar};

pub struct CrodReport {
    database: Database,
    collections: Vec<Collection>,
    damage: Option<FormatError>,
}

impl CrodReport {
    pub fn new(bytes: Vec<u8>) -> Result<Self, FormatError> {
        let database = Database::parse(bytes)?;
        let mut collections = Vec::new();
        let damage = database.visit_collections(|collection| collections.push(collection));
        collections.sort_unstable_by_key(|collection| collection.offset);
        Ok(Self {
            database,
            collections,
            damage,
        })
    }

    fn item(&self, collection: Collection, index: u32) -> Value {
        let item = value(self.database.value(collection, index));
        match collection.is_dictionary {
            true => json!([
                value(self.database.key(collection, index).map(Node::Scalar)),
                item
            ]),
            false => item,
        }
    }
}

/// Numbers are strings, because few readers of JSON keep 64 bits, and none an infinity.
fn value(node: Result<Node<'_>, FormatError>) -> Value {
    match node {
        Ok(Node::Collection(collection)) => json!({"ref": collection.offset}),
        Ok(Node::Scalar(Scalar::Text(bytes))) => text(bytes).into(),
        Ok(Node::Scalar(Scalar::Int(number))) => json!({"int": number.to_string()}),
        Ok(Node::Scalar(float @ Scalar::Float(number))) => json!({
            "float": text(&float.as_key()),
            "bits": hex::encode(number.to_be_bytes()),
        }),
        Ok(Node::Scalar(Scalar::Bool(value))) => value.into(),
        Ok(Node::Scalar(Scalar::Null)) => Value::Null,
        Err(error) => json!({"damage": error.to_string()}),
    }
}

impl Report for CrodReport {
    fn summary(&self) -> Summary {
        let count = |dictionaries| {
            let collections = self.collections.iter();
            collections
                .filter(|found| found.is_dictionary == dictionaries)
                .count()
                .to_string()
        };
        let root = match self.database.root() {
            Ok(Node::Collection(root)) if root.is_dictionary => {
                format!("a dictionary of {}", root.len)
            }
            Ok(Node::Collection(root)) => format!("an array of {}", root.len),
            _ => "a scalar".into(),
        };
        vec![
            ("format", "CROD, version 0".into()),
            ("pointer size", self.database.pointer_size().to_string()),
            ("root", root),
            ("dictionaries", count(true)),
            ("arrays", count(false)),
        ]
    }

    fn details(&self, fields: &mut Fields<'_, '_>) -> serde_json::Result<()> {
        let collections = || {
            self.collections.iter().map(|&collection| {
                let kind = if collection.is_dictionary {
                    "dict"
                } else {
                    "array"
                };
                let items =
                    move || (0..collection.len).map(move |index| self.item(collection, index));
                (
                    collection.offset,
                    LazyObject(move || [(kind, LazyArray(items))].into_iter()),
                )
            })
        };
        fields.serialize_entry("pointer_size", &self.database.pointer_size())?;
        fields.serialize_entry("root", &value(self.database.root()))?;
        fields.serialize_entry("collections", &LazyObject(collections))
    }

    fn damage(&self) -> Option<String> {
        self.damage.as_ref().map(ToString::to_string)
    }
}
