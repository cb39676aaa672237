//! What the publisher can choose for a new package.

use std::collections::BTreeMap;
use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use super::commands::Commands;
use super::paths::normalize;
use super::{About, Profile};
use crate::error::Failure;
use crate::format::metadata::is_variable_name;
use crate::name::{FullName, Platform};

/// The options of `pack`, from the command line or from a recipe.
#[derive(Clone)]
pub struct PackOptions {
    pub name: FullName,
    pub about: About,
    /// One of [`COMPRESSORS`](super::COMPRESSORS); the default is gzip.
    pub compressor: Option<String>,
    /// Whether an archive's single top folder stays in the package.
    pub keep_top_folder: bool,
    /// The folder of the source that becomes the package.
    pub root: Option<PathBuf>,
    pub commands: Commands,
    pub relocate: bool,
    /// Whether to let all users read every file.
    pub world_readable: bool,
    /// Shell lines whose reads become the start-up profile.
    pub warm: Vec<String>,
    /// Whether to pack without that profile on a machine that cannot mount.
    pub warm_is_optional: bool,
    /// Variables for the package's commands. In a value, `{root}` is its folder on the mount.
    pub env: BTreeMap<String, String>,
    /// Whether to add the block index, with which an upgrade fetches only what changed.
    pub index: bool,
    /// A start-up profile that was recorded earlier.
    pub profile: Profile,
    /// `SOURCE_DATE_EPOCH`: the package's creation time, and the latest that a file in it gets.
    pub epoch: Option<u32>,
}

impl PackOptions {
    /// The defaults.
    pub fn new(name: FullName) -> Self {
        Self {
            name,
            about: About::default(),
            compressor: None,
            keep_top_folder: false,
            root: None,
            commands: Commands::new(),
            relocate: false,
            world_readable: false,
            warm: Vec::new(),
            warm_is_optional: false,
            env: BTreeMap::new(),
            profile: Profile::default(),
            index: true,
            epoch: None,
        }
    }

    /// Finds the mistakes that need no source, so that they do not cost a download.
    pub fn check(&self) -> Result<()> {
        self.root_path()?;
        let platform = self.name.platform();
        ensure!(
            self.warm.is_empty() || runs_here(platform),
            "--warm runs the package, and this machine cannot run one for {platform}"
        );
        Ok(())
    }

    /// Refuses the options that would change an image's files.
    pub(super) fn check_for_image(&self) -> Result<()> {
        let options = [
            ("--compressor", self.compressor.is_some()),
            ("--root", self.root.is_some()),
            ("--command", !self.commands.is_empty()),
            ("--relocate", self.relocate),
            ("--world-readable", self.world_readable),
            ("--warm", !self.warm.is_empty()),
        ];
        if let Some((option, _)) = options.iter().find(|(_, is_given)| *is_given) {
            let cause = format!("an image is packed as it is, so {option} cannot apply");
            bail!(
                Failure::other(cause).hint("unpack it with `unsquashfs`, and pack the directory")
            );
        }
        Ok(())
    }

    /// `root`, as a plain relative path.
    pub(super) fn root_path(&self) -> Result<Option<PathBuf>> {
        let plain = |root: &PathBuf| {
            normalize(root.strip_prefix("/").unwrap_or(root))
                .with_context(|| format!("the root {} would leave the source", root.display()))
        };
        self.root.as_ref().map(plain).transpose()
    }

    /// `node` in `dev-lang.node.core.22`.
    pub(super) fn package_section(&self) -> &str {
        self.name.as_str().split('.').nth(1).unwrap_or_default()
    }
}

/// Whether this machine can run a package of that platform.
pub fn runs_here(platform: Platform) -> bool {
    let host = Platform::host();
    [host.os(), "any"].contains(&platform.os()) && [host.arch(), "any"].contains(&platform.arch())
}

/// `NAME=VALUE`. The value is kept exactly as it is.
pub fn parse_variable(text: &str) -> Result<(String, String)> {
    let (name, value) = text.split_once('=').context("write NAME=VALUE")?;
    check_variable(name.trim(), value)?;
    Ok((name.trim().to_owned(), value.to_owned()))
}

pub fn check_variable(name: &str, value: &str) -> Result<()> {
    ensure!(
        is_variable_name(name),
        "a variable's name has only letters, digits and _, and does not start with a digit"
    );
    ensure!(!value.contains('\0'), "a variable cannot hold a NUL");
    Ok(())
}

/// The variable `SOURCE_DATE_EPOCH`, unless it is unset or empty.
pub fn source_date_epoch() -> Result<Option<u32>> {
    let value = env::var_os("SOURCE_DATE_EPOCH").unwrap_or_default();
    match value.to_string_lossy().trim() {
        "" => Ok(None),
        text => text.parse().ok().map(Some).with_context(|| {
            format!(
                "SOURCE_DATE_EPOCH is \"{text}\"; set it to seconds since 1970, at most {}",
                u32::MAX
            )
        }),
    }
}
