//! One installed set: what the user asked for, and every package that this needs.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::name::{FullName, Platform, Selector};
use crate::references::Via;
use crate::trust::Digest;

/// Identifies a package by database and full name. A generation has one package for each key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Key {
    pub database: String,
    pub name: FullName,
}

/// A package that the user asked to install.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wanted {
    /// As the user gave it. Upgrades stay within it.
    pub asked: String,
    pub key: Key,
}

/// A package in a generation, requested or a dependency.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub key: Key,
    pub id: Digest,
    pub size: u64,
    /// Its direct dependencies.
    pub uses: BTreeSet<Edge>,
    /// The references that could not be resolved, as messages.
    pub missing: Vec<String>,
}

/// A dependency on another package.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Edge {
    pub target: Key,
    pub via: Via,
}

/// The requested packages and all their dependencies.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Generation {
    /// In the order of their installation, which decides a clash in the profile.
    pub wanted: Vec<Wanted>,
    #[serde(with = "as_list")]
    members: BTreeMap<Key, Member>,
}

impl Generation {
    pub fn members(&self) -> impl Iterator<Item = (&Key, &Member)> {
        self.members.iter()
    }

    pub fn member(&self, key: &Key) -> Option<&Member> {
        self.members.get(key)
    }

    pub fn insert(&mut self, member: Member) {
        self.members.insert(member.key.clone(), member);
    }

    /// Compares everything except `missing`, which depends on what this machine has.
    pub fn has_same_packages(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.members.values(), other.members.values());
        self.wanted == other.wanted
            && (ours.map(|member| (&member.key, member.id, &member.uses)))
                .eq(theirs.map(|member| (&member.key, member.id, &member.uses)))
    }

    pub fn is_wanted(&self, key: &Key) -> bool {
        self.wanted.iter().any(|wanted| wanted.key == *key)
    }

    /// The other members that use `key` directly.
    pub fn users(&self, key: &Key) -> impl Iterator<Item = &Key> {
        let uses = move |member: &&Member| {
            member.key != *key && member.uses.iter().any(|edge| edge.target == *key)
        };
        self.members.values().filter(uses).map(|member| &member.key)
    }

    /// The member that dependencies on the prefix or full name `name` resolve to.
    pub fn target_of(&self, database: &str, name: &str) -> Option<&Member> {
        let mut edges = self.members.values().flat_map(|member| &member.uses);
        let by_name = |edge: &&Edge| matches!(&edge.via, Via::Name(used) if used == name);
        let edge = edges.find(|edge| edge.target.database == database && by_name(edge))?;
        self.member(&edge.target)
    }

    /// Drops the members that no requested package depends on, directly or indirectly.
    pub fn prune(&mut self) {
        let mut unreached = std::mem::take(&mut self.members);
        let mut pending: Vec<Key> = self
            .wanted
            .iter()
            .map(|wanted| wanted.key.clone())
            .collect();
        while let Some(key) = pending.pop() {
            if let Some(member) = unreached.remove(&key) {
                pending.extend(member.uses.iter().map(|edge| edge.target.clone()));
                self.insert(member);
            }
        }
    }
}

impl Key {
    /// Whether `name` is the full name, a prefix or a short name, with or without the platform.
    pub fn matches(&self, name: &str) -> bool {
        let prefix = match Platform::split_suffix(name) {
            Some((prefix, platform)) if platform == self.name.platform() => prefix,
            _ => name,
        };
        prefix.contains('.') && self.name.has_prefix(prefix)
            || Selector::parse(name).matches(&self.name)
    }
}

/// Stores the members as a list, because a JSON key must be a string.
mod as_list {
    use super::*;

    pub fn serialize<S: serde::Serializer>(
        members: &BTreeMap<Key, Member>,
        out: S,
    ) -> Result<S::Ok, S::Error> {
        out.collect_seq(members.values())
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(
        input: D,
    ) -> Result<BTreeMap<Key, Member>, D::Error> {
        let members = Vec::<Member>::deserialize(input)?.into_iter();
        Ok(members.map(|member| (member.key.clone(), member)).collect())
    }
}
