//! What the publisher can choose for a new package.

use std::collections::BTreeMap;
use std::env;

use anyhow::{Context, Result, ensure};

use super::{About, Profile};
use crate::format::metadata::is_variable_name;
use crate::name::FullName;

/// The options of `pack`, from the command line or from a recipe.
#[derive(Clone)]
pub struct PackOptions {
    pub name: FullName,
    pub about: About,
    /// One of [`COMPRESSORS`](super::COMPRESSORS); the default is gzip.
    pub compressor: Option<String>,
    /// Whether an archive's single top folder stays in the package.
    pub keep_top_folder: bool,
    /// Variables for the package's commands. In a value, `{root}` is its folder on the mount.
    pub env: BTreeMap<String, String>,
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
            env: BTreeMap::new(),
            profile: Profile::default(),
            epoch: None,
        }
    }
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
