//! An eix index's overlays, categories and packages.

use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::json;

use super::json::{Fields, LazyArray, LazyObject, text};
use super::{Report, Summary};
pub use crate::format::eix::Index;
use crate::format::eix::{Layout, Package, Value, Version};

struct PackageJson<'a>(&'a Index, Package<'a>);

struct VersionJson<'a>(&'a Index, Version<'a>);

fn format_25_layout(index: &Index) -> Option<&'static str> {
    match index.header().layout {
        Layout::Released => Some("released"),
        Layout::Spec => Some("spec"),
        Layout::Tables => None,
    }
}

/// Each package under the name `CATEGORY/PACKAGE`.
fn packages(index: &Index) -> impl Iterator<Item = (String, PackageJson<'_>)> {
    index.categories().flat_map(move |category| {
        category.packages.filter_map(move |number| {
            let package = index.package(number)?;
            let name = format!("{}/{}", text(category.name), text(package.name));
            Some((name, PackageJson(index, package)))
        })
    })
}

/// A text that is not UTF-8 has its exact bytes beside it.
fn add_field<M: SerializeMap>(map: &mut M, name: &str, value: Value<'_>) -> Result<(), M::Error> {
    match value {
        Value::Number(number) => map.serialize_entry(name, &number),
        Value::List(items) => {
            map.serialize_entry(name, &LazyArray(|| items.iter().copied().map(text)))
        }
        Value::Text(bytes) => {
            map.serialize_entry(name, &text(&bytes))?;
            match str::from_utf8(&bytes) {
                Ok(_) => Ok(()),
                Err(_) => map.serialize_entry(&format!("{name}_hex"), &hex::encode(bytes)),
            }
        }
    }
}

impl Serialize for PackageJson<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self(index, package) = self;
        let mut map = serializer.serialize_map(None)?;
        for name in index.package_fields() {
            if let Some(value) = package.field(name) {
                add_field(&mut map, name, value)?;
            }
        }
        let versions = || {
            package
                .versions()
                .map(|version| VersionJson(index, version))
        };
        map.serialize_entry("versions", &LazyArray(versions))?;
        map.end()
    }
}

impl Serialize for VersionJson<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self(index, version) = self;
        let mut map = serializer.serialize_map(None)?;
        for name in index.version_fields() {
            add_field(
                &mut map,
                name,
                version.field(name).map_err(serde::ser::Error::custom)?,
            )?;
        }
        map.end()
    }
}

impl Report for Index {
    fn summary(&self) -> Summary {
        let layout = format_25_layout(self).map(|layout| format!(", {layout} layout"));
        let versions: u64 = packages(self)
            .map(|(_, package)| package.1.version_count)
            .sum();
        let format = format!(
            "eix, version {}{}",
            self.header().format,
            layout.unwrap_or_default()
        );
        vec![
            ("format", format),
            ("overlays", self.overlays().count().to_string()),
            ("categories", self.category_count().to_string()),
            ("packages", self.package_count().to_string()),
            ("versions", versions.to_string()),
        ]
    }

    fn details(&self, fields: &mut Fields<'_, '_>) -> serde_json::Result<()> {
        fields.serialize_entry("format_version", &self.header().format)?;
        match format_25_layout(self) {
            Some(layout) => fields.serialize_entry("version_layout", layout)?,
            None => {
                fields.serialize_entry("stored", &self.header().stored)?;
                fields.serialize_entry("world_sets", &LazyArray(|| self.world_sets().map(text)))?;
            }
        }
        let overlay = |(path, label)| json!({"path": text(path), "label": text(label)});
        let categories = || self.categories().map(|category| text(category.name));
        fields.serialize_entry("overlays", &LazyArray(|| self.overlays().map(overlay)))?;
        fields.serialize_entry("categories", &LazyArray(categories))?;
        fields.serialize_entry("packages", &LazyObject(|| packages(self)))
    }

    fn damage(&self) -> Option<String> {
        self.damage().map(ToString::to_string)
    }
}
