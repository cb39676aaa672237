//! Downloads a `.deb` with `apt-get download`.
//!
//! The machine's own package lists are tried first. They can be old, missing, or for another
//! architecture. Then new lists are fetched from the machine's sources into a temporary directory,
//! which needs no root and changes nothing of the machine.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use super::ReportBytes;
use super::folder::{only_file, run_client};
use crate::error::Failure;
use crate::name::Platform;
use crate::publish::subprocess::NotInstalled;

/// Keeps `apt-get update` from running the machine's hooks, and from fetching what we do not need.
const PRIVATE_CONFIG: &str = "\
#clear APT::Architectures;
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
#clear APT::Update::Post-Invoke-Stats;
#clear Acquire::IndexTargets::deb::DEP-11;
#clear Acquire::IndexTargets::deb::Contents-deb;
Acquire::Languages \"none\";
";

/// The private package lists that have been fetched, by architecture.
#[derive(Default)]
pub struct Apt(HashMap<&'static str, PrivateLists>);

/// A directory with package lists for one architecture.
struct PrivateLists {
    directory: TempDir,
    architecture: &'static str,
    /// Why some of the lists are missing. The others may be enough.
    update_error: Option<anyhow::Error>,
}

impl Apt {
    pub fn download(
        &mut self,
        name: &str,
        version: Option<&str>,
        platform: Platform,
        into: &Path,
        report: ReportBytes,
    ) -> Result<PathBuf> {
        let architecture = debian_architecture(platform)?;
        let wanted = match version {
            Some(version) => format!("{name}:{architecture}={version}"),
            None => format!("{name}:{architecture}"),
        };
        let download_with = |mut apt: Command| {
            run_client(
                apt.args(["download", &wanted]).current_dir(into),
                into,
                report,
            )?;
            only_file(into, ".deb")
        };
        let lists = match self.0.entry(architecture) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => match download_with(Command::new("apt-get")) {
                Err(error) if !error.is::<NotInstalled>() => {
                    log::info!("fetching new package lists for {architecture}: {error:#}");
                    entry.insert(PrivateLists::fetch(architecture, report)?)
                }
                result => return result,
            },
        };
        download_with(lists.command("apt-get")).map_err(|error| {
            let hint = match (lists.newest_version(name), &lists.update_error) {
                (Some(newest), _) if version.is_some_and(|version| version != newest) => {
                    format!("the version that apt has now is {newest}")
                }
                (None, Some(cause)) => format!("updating the package lists: {cause:#}"),
                _ => return error,
            };
            Failure::of(&error).hint(hint).into()
        })
    }
}

impl PrivateLists {
    fn fetch(architecture: &'static str, report: ReportBytes) -> Result<Self> {
        let directory = tempfile::tempdir().context("cannot create a temporary directory")?;
        fs::create_dir_all(directory.path().join("lists/partial"))?;
        fs::write(directory.path().join("apt.conf"), PRIVATE_CONFIG)?;
        let mut lists = Self {
            directory,
            architecture,
            update_error: None,
        };
        let mut update = lists.command("apt-get");
        update.args(["update", "-qq", "-o", "APT::Update::Error-Mode=any"]);
        lists.update_error = run_client(&mut update, lists.directory.path(), report).err();
        Ok(lists)
    }

    /// One of apt's programs, set to use these lists and to know of no installed package.
    fn command(&self, program: &str) -> Command {
        let (directory, architecture) = (self.directory.path().display(), self.architecture);
        let mut command = Command::new(program);
        command.args(["-c", &format!("{directory}/apt.conf")]);
        for option in [
            format!("APT::Architecture={architecture}"),
            format!("APT::Architectures::={architecture}"),
            format!("Dir::State::Lists={directory}/lists"),
            format!("Dir::Cache={directory}"),
            "Dir::State::status=/dev/null".to_owned(),
        ] {
            command.args(["-o", &option]);
        }
        command
    }

    /// For an error's hint, so a failure here is left out.
    fn newest_version(&self, name: &str) -> Option<String> {
        let mut show = self.command("apt-cache");
        let output = show
            .args(["show", "--no-all-versions", name])
            .output()
            .ok()?;
        let text = String::from_utf8_lossy(&output.stdout);
        let version = text.lines().find_map(|line| line.strip_prefix("Version: "));
        version.map(str::to_owned)
    }
}

/// A package for every architecture is in the lists of each, so `any` uses this machine's.
fn debian_architecture(platform: Platform) -> Result<&'static str> {
    let arch = match platform.arch() {
        "any" => Platform::host().arch(),
        arch => arch,
    };
    match (platform.os(), arch) {
        ("linux" | "any", "386") => Ok("i386"),
        ("linux" | "any", "arm") => Ok("armhf"),
        ("linux" | "any", same) => Ok(same),
        _ => bail!("Debian has no packages for {platform}"),
    }
}
