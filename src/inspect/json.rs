//! JSON that is produced while it is written.

use std::borrow::Cow;
use std::io::Write;

use serde::{Serialize, Serializer};

/// The open object that a report adds its fields to.
pub type Fields<'a, 'w> = <&'a mut serde_json::Serializer<
    &'w mut dyn Write,
    serde_json::ser::PrettyFormatter<'static>,
> as Serializer>::SerializeMap;

/// An array of what a function's iterator yields.
pub struct LazyArray<F>(pub F);

/// An object of the keys and values that a function's iterator yields.
pub struct LazyObject<F>(pub F);

impl<F: Fn() -> I, I: Iterator<Item: Serialize>> Serialize for LazyArray<F> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0())
    }
}

impl<F: Fn() -> I, I: Iterator<Item = (K, V)>, K: Serialize, V: Serialize> Serialize
    for LazyObject<F>
{
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0())
    }
}

/// JSON has no bytes: what is not UTF-8 becomes U+FFFD.
pub fn text(bytes: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(bytes)
}
