use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;

fn write(value: &Value) -> Vec<u8> {
    let mut writer = Writer::default();
    let value = writer.json(value);
    writer.finish(vec![("top", value)]).unwrap()
}

fn expand(database: &Database, node: Node<'_>) -> Result<Value, FormatError> {
    let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
    Ok(match node {
        Node::Scalar(Scalar::Text(bytes)) => text(bytes).into(),
        Node::Scalar(Scalar::Int(number)) => serde_json::Number::from_i128(number).into(),
        Node::Scalar(Scalar::Float(number)) => number.into(),
        Node::Scalar(Scalar::Bool(value)) => value.into(),
        Node::Scalar(Scalar::Null) => Value::Null,
        Node::Collection(items) => {
            let values = (0..items.len)
                .map(|index| expand(database, database.value(items, index)?))
                .collect::<Result<Vec<_>, _>>()?;
            if !items.is_dictionary {
                return Ok(values.into());
            }
            let keys = (0..items.len)
                .map(|index| Ok(text(&database.name(items, index)?)))
                .collect::<Result<Vec<_>, _>>()?;
            assert!(keys.is_sorted());
            keys.into_iter().zip(values).collect()
        }
    })
}

fn any_value() -> impl Strategy<Value = Value> {
    let scalar = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        (any::<i64>(), 0..64).prop_map(|(number, shift)| Value::from(number >> shift)),
        any::<u64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        "(?s).{0,3}|.{300}".prop_map(Value::from),
    ];
    scalar.prop_recursive(4, 60, 6, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..6).prop_map(Value::from),
            btree_map("(?s).{0,3}", inner, 0..6).prop_map(Value::from_iter),
        ]
    })
}

proptest! {
    #![proptest_config(crate::format::seeded())]

    #[test]
    fn what_is_written_reads_back(value in any_value()) {
        let database = Database::parse(write(&value)).unwrap();
        prop_assert_eq!(database.visit_collections(|_| {}), None);
        let read = expand(&database, database.root().unwrap()).unwrap();
        prop_assert_eq!(read, json!({"top": value}));
    }
}

#[test]
fn every_truncation_is_noticed() {
    let bytes = write(&json!({"a": [1, -300, 0.5, null], "b": {"c": "text", "d": true}}));
    for len in 0..bytes.len() {
        if let Ok(database) = Database::parse(bytes[..len].to_vec()) {
            assert!(database.visit_collections(|_| {}).is_some(), "cut at {len}");
            assert!(expand(&database, database.root().unwrap()).is_err());
        }
    }
}

#[test]
fn a_collection_inside_itself_is_visited_once() {
    let database = Database::parse(b"CROD\0\x40\x02\x05\x05".to_vec()).unwrap();
    let mut visits = 0;
    assert_eq!(database.visit_collections(|_| visits += 1), None);
    assert_eq!(visits, 1);
}

#[test]
fn a_count_is_checked_against_the_bytes_that_are_there() {
    assert!(Database::parse(b"CROD\x07\x98\xff\xff\xff\xff\0".to_vec()).is_err());
}
