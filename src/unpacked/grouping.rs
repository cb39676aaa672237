//! Decides which packages share a tree, and names the tree.

use std::collections::BTreeSet;

use crate::install::{Edge, Key};
use crate::references::Via;
use crate::trust::Digest;

/// A package to unpack.
#[derive(Clone, Copy)]
pub struct TreePackage<'a> {
    pub key: &'a Key,
    pub id: Digest,
    pub uses: &'a BTreeSet<Edge>,
    /// It has to appear below `/pkg`, which can show only one tree.
    pub is_below_pkg: bool,
}

impl TreePackage<'_> {
    /// An interpreter that is found on `PATH` can be anywhere.
    fn must_be_beside(&self, other: &Self) -> bool {
        let reaches =
            |edge: &Edge| edge.target == *other.key && !matches!(edge.via, Via::Command(_));
        self.is_below_pkg && other.is_below_pkg || self.uses.iter().any(reaches)
    }
}

/// The smallest possible trees, so that a tool is unpacked once for all the projects that lock it.
pub fn group<'a>(packages: impl IntoIterator<Item = TreePackage<'a>>) -> Vec<Vec<TreePackage<'a>>> {
    let mut trees: Vec<Vec<TreePackage<'a>>> = Vec::new();
    for package in packages {
        let is_joined = |tree: &mut Vec<TreePackage<'_>>| {
            (tree.iter())
                .any(|other| package.must_be_beside(other) || other.must_be_beside(&package))
        };
        let mut joined = Vec::from_iter(trees.extract_if(.., is_joined).flatten());
        joined.push(package);
        joined.sort_by_key(|package| package.key);
        trees.push(joined);
    }
    trees
}

/// The prefixes through which the packages reach each other, and their targets.
pub(super) fn prefixes<'a>(packages: &[TreePackage<'a>]) -> BTreeSet<(&'a str, &'a Key)> {
    let prefix = |edge: &'a Edge| match &edge.via {
        Via::Name(name) if name != edge.target.name.as_str() => Some((name.as_str(), &edge.target)),
        _ => None,
    };
    packages
        .iter()
        .flat_map(|package| package.uses)
        .filter_map(prefix)
        .collect()
}

/// Differs for trees whose files differ. It is short, because `#!` lines and sockets limit a path's length.
pub(super) fn tree_name(packages: &[TreePackage<'_>]) -> String {
    let mut lines = Vec::from_iter(
        packages
            .iter()
            .map(|it| format!("{}/{} {}", it.key.database, it.key.name, it.id)),
    );
    let links = prefixes(packages).into_iter();
    lines.extend(
        links.map(|(prefix, target)| format!("{}/{prefix} {}", target.database, target.name)),
    );
    Digest::of(lines.join("\n").as_bytes())
        .to_string()
        .chars()
        .take(32)
        .collect()
}
