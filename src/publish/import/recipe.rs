//! A recipe: where a tool's releases come from, their hashes, and how they are packed.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};

use crate::name::{FullName, Platform};
use crate::publish::download::Source;
use crate::publish::pack;
use crate::publish::versions::respell_version;
use crate::trust::Digest;

/// A recipe file's content. Its texts still hold `{version}`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Recipe {
    /// Without version and platform.
    pub name: String,
    pub description: Option<String>,
    pub homepage: Option<String>,
    pub license: Option<String>,
    pub root: Option<String>,
    pub compressor: Option<String>,
    pub commands: Vec<(String, String)>,
    pub env: Vec<(String, String)>,
    /// Shell lines that change the unpacked files before they are packed.
    pub prepare: Vec<String>,
    pub warm: Vec<String>,
    pub relocate: bool,
    /// Several sources of one platform are unpacked over each other.
    pub sources: BTreeMap<Platform, Vec<String>>,
    /// In the file's order.
    pub releases: Vec<Release>,
}

/// One version for one platform.
#[derive(Clone, Debug, PartialEq)]
pub struct Release {
    /// As upstream spells it.
    pub version: String,
    pub platform: Platform,
    /// One for each of the platform's sources. Empty while `--add` has not fetched them yet.
    pub hashes: Vec<Digest>,
}

impl Release {
    /// Replaces `{version}` in one of the recipe's texts.
    pub fn fill(&self, text: &str) -> String {
        text.replace("{version}", &self.version)
    }
}

impl Recipe {
    /// The name of a release's package.
    pub fn full_name(&self, release: &Release) -> Result<FullName> {
        // An epoch, as in `1:2.39`, is the registry's own, and a colon would split `PATH`.
        let version = release
            .version
            .rsplit([':', '!'])
            .next()
            .unwrap_or_default();
        let version = respell_version(version);
        pack::full_name(&format!("{}.{version}.{}", self.name, release.platform))
    }

    /// A release's sources. A relative path starts at `folder`, which holds the recipe.
    pub fn sources_of(&self, release: &Release, folder: &Path) -> Result<Vec<Source>> {
        let platform = release.platform;
        let texts = self.sources.get(&platform);
        let texts = texts.with_context(|| format!("[source] has no {platform}"))?;
        let parse = |text: &String| match Source::parse(release.fill(text).as_ref())? {
            Source::Path(path) => Ok(Source::Path(folder.join(path))),
            source => Ok(source),
        };
        texts.iter().map(parse).collect()
    }
}

/// A version goes into URLs, paths and shell lines, so it may hold nothing that is special there.
pub fn check_version(version: &str) -> Result<()> {
    anyhow::ensure!(
        version.starts_with(|c: char| c.is_ascii_digit())
            && (version.chars()).all(|c| c.is_ascii_alphanumeric() || ".-_+~:!".contains(c)),
        "a version starts with a digit, and has only letters, digits and .-_+~:!"
    );
    Ok(())
}
