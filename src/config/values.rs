//! Values that are written alike in the file and on the command line.

use std::env;
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};

use crate::remote::Location;

const MAX_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

/// The name becomes a directory's, and must fit a database header.
pub fn database_name(name: &str) -> Result<String, &'static str> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.+".contains(c);
    if (1..=32).contains(&name.len()) && name.chars().all(plain) && !name.starts_with('.') {
        Ok(name.to_owned())
    } else {
        Err("use 1 to 32 letters, digits or -_.+ and no dot at the start")
    }
}

/// A URL as it is, or a directory made absolute, since the daemon works from `/`.
pub fn mirror(place: &str, base: &Path) -> Result<String> {
    if place.contains("://") {
        Location::parse(place)?;
        return Ok(place.trim().to_owned());
    }
    match path_from(place, base)?.into_os_string().into_string() {
        Ok(directory) => Ok(directory),
        Err(_) => bail!("{place}: the directory's path is not UTF-8 text"),
    }
}

/// A mirror as it may be shown.
pub fn without_credentials(mirror: &str) -> String {
    Location::parse(mirror).map_or_else(|_| "a malformed URL".into(), |place| place.to_string())
}

/// The absolute form of a path that can start with `~/`, or be relative to `base`.
pub fn path_from(text: &str, base: &Path) -> Result<PathBuf> {
    let path = match (text.strip_prefix("~/"), env::home_dir()) {
        _ if text.is_empty() => bail!("a value is empty"),
        (Some(rest), Some(home)) => home.join(rest),
        _ => base.join(text),
    };
    path::absolute(path).with_context(|| format!("\"{text}\""))
}

pub fn on_or_off(value: &str) -> Result<bool, &'static str> {
    match value.trim().to_ascii_lowercase().as_str() {
        "on" | "true" | "yes" | "1" => Ok(true),
        "off" | "false" | "no" | "0" => Ok(false),
        _ => Err("use on or off"),
    }
}

pub fn seconds(value: &str) -> Result<Duration, &'static str> {
    let seconds = value.trim().trim_end_matches('s').parse().ok();
    (seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()))
        .filter(|time| !time.is_zero() && *time <= MAX_TIMEOUT)
        .ok_or("use a number of seconds above 0, up to 86400")
}

/// Bytes, from a number with an optional binary unit.
pub fn size(value: &str) -> Result<u64, &'static str> {
    const ADVICE: &str = "use a number with K, M, G or T, as in 64M";
    let value = value.trim().to_ascii_uppercase();
    let number = value.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let power = match value
        .split_at(number.len())
        .1
        .trim_end_matches('B')
        .trim_end_matches('I')
    {
        "" => 0,
        "K" => 1,
        "M" => 2,
        "G" => 3,
        "T" => 4,
        _ => return Err(ADVICE),
    };
    let bytes = number.trim().parse::<f64>().map_err(|_| ADVICE)? * 1024_f64.powi(power);
    (0.0..i64::MAX as f64)
        .contains(&bytes)
        .then_some(bytes as u64)
        .ok_or(ADVICE)
}
