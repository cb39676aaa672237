//! `CATEGORY/PACKAGE/` with a file for each field, `versions/VERSION/` likewise, and `latest`.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::Parsed;
use crate::format::FormatError;
use crate::format::eix::{Index, Package, Value};
use crate::tree::{Result, TreeError};
use crate::views::naming::file_name;
use crate::views::node::{Directory, Naming, Node};

const OVERLAYS: &str = ".overlays";
const VERSIONS: &str = "versions";
const LATEST: &str = "latest";

/// The root: `.overlays`, then the categories.
struct Root {
    index: Index,
    version_fields: Vec<&'static str>,
}

/// A category: the range of its packages' numbers.
struct Packages(Arc<Root>, Range<usize>);

/// The fields, then `versions`, then `latest` if there is a version.
struct PackageFields(Arc<Root>, usize);

/// Each version's offset.
struct Versions(Arc<Root>, Vec<u32>);

/// The fields of the version at this offset.
struct VersionFields(Arc<Root>, u32);

pub fn parse(bytes: Vec<u8>) -> std::result::Result<Parsed, FormatError> {
    let index = Index::parse(bytes)?;
    Ok(Parsed {
        damage: index.damage().cloned(),
        root: Node::directory(Root {
            version_fields: index.version_fields(),
            index,
        }),
    })
}

fn field_file(value: Value<'_>) -> Node {
    match value {
        Value::Text(text) => Node::text(&text),
        Value::List(items) => Node::lines(items),
        Value::Number(number) => Node::text(number.to_string().as_bytes()),
    }
}

impl Directory for Root {
    fn count(&self) -> usize {
        1 + self.index.category_count()
    }

    fn name(&self, position: usize) -> Option<Cow<'_, [u8]>> {
        Some(match position.checked_sub(1) {
            None => OVERLAYS.as_bytes().into(),
            Some(number) => self.index.category(number)?.name.into(),
        })
    }

    fn child(self: Arc<Self>, position: usize) -> Result<Node> {
        let Some(number) = position.checked_sub(1) else {
            let lines = self
                .index
                .overlays()
                .enumerate()
                .flat_map(|(number, (path, label))| {
                    [
                        number.to_string().as_bytes(),
                        b"\t",
                        label,
                        b"\t",
                        path,
                        b"\n",
                    ]
                    .concat()
                });
            return Ok(Node::file(Vec::from_iter(lines)));
        };
        let packages = self
            .index
            .category(number)
            .ok_or(TreeError::Stale)?
            .packages;
        Ok(Node::directory(Packages(self, packages)))
    }
}

impl Directory for Packages {
    fn count(&self) -> usize {
        self.1.len()
    }

    fn name(&self, position: usize) -> Option<Cow<'_, [u8]>> {
        Some(self.0.index.package(self.1.start + position)?.name.into())
    }

    fn child(self: Arc<Self>, position: usize) -> Result<Node> {
        Ok(Node::directory(PackageFields(
            self.0.clone(),
            self.1.start + position,
        )))
    }
}

impl PackageFields {
    fn package(&self) -> Result<Package<'_>> {
        self.0.index.package(self.1).ok_or(TreeError::Stale)
    }

    fn field(&self, position: usize) -> Option<&'static str> {
        let fields = self.0.index.package_fields().iter();
        fields.chain(&[VERSIONS, LATEST]).nth(position).copied()
    }

    fn latest(&self) -> Result<Node> {
        let names = self.package()?.versions().map(|version| version.name());
        let names = names.collect::<std::result::Result<Vec<_>, _>>()?;
        let last = names.last().ok_or(TreeError::Stale)?;
        let occurrence = names.iter().filter(|&name| name == last).count();
        let name = file_name(last, occurrence as u32);
        Ok(Node::symlink([VERSIONS.as_bytes(), b"/", &name].concat()))
    }
}

impl Directory for PackageFields {
    fn count(&self) -> usize {
        let has_version = self
            .package()
            .is_ok_and(|package| package.version_count > 0);
        self.0.index.package_fields().len() + 1 + usize::from(has_version)
    }

    fn naming(&self) -> Naming {
        Naming::Fixed
    }

    fn name(&self, position: usize) -> Option<Cow<'_, [u8]>> {
        Some(self.field(position)?.as_bytes().into())
    }

    fn child(self: Arc<Self>, position: usize) -> Result<Node> {
        let package = self.package()?;
        match self.field(position).ok_or(TreeError::Stale)? {
            VERSIONS => {
                let offsets = package.versions().map(|version| version.offset).collect();
                Ok(Node::directory(Versions(self.0.clone(), offsets)))
            }
            LATEST => self.latest(),
            field => package.field(field).map(field_file).ok_or(TreeError::Stale),
        }
    }
}

impl Directory for Versions {
    fn count(&self) -> usize {
        self.1.len()
    }

    fn name(&self, position: usize) -> Option<Cow<'_, [u8]>> {
        let version = self.0.index.version_at(*self.1.get(position)?).ok()?;
        Some(version.name().ok()?.into())
    }

    fn child(self: Arc<Self>, position: usize) -> Result<Node> {
        let offset = *self.1.get(position).ok_or(TreeError::Stale)?;
        Ok(Node::directory(VersionFields(self.0.clone(), offset)))
    }
}

impl Directory for VersionFields {
    fn count(&self) -> usize {
        self.0.version_fields.len()
    }

    fn naming(&self) -> Naming {
        Naming::Fixed
    }

    fn name(&self, position: usize) -> Option<Cow<'_, [u8]>> {
        Some(self.0.version_fields.get(position)?.as_bytes().into())
    }

    fn child(self: Arc<Self>, position: usize) -> Result<Node> {
        let field = self
            .0
            .version_fields
            .get(position)
            .ok_or(TreeError::Stale)?;
        Ok(field_file(self.0.index.version_at(self.1)?.field(field)?))
    }
}
