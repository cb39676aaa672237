//! The result of the last check for a release. It has a file of its own, because a failed update
//! must not touch the catalog.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::Catalog;
use crate::atomic::Draft;
use crate::name::Platform;
use crate::text::Escaped;

const OLD: SignedDuration = SignedDuration::from_hours(24);

/// The last check of one platform's catalog.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Check {
    /// When the repository last confirmed the catalog, in Unix seconds.
    pub succeeded: Option<i64>,
    /// Why the last update failed, if it did.
    pub error: Option<String>,
    pub mirrors: Vec<MirrorCheck>,
}

/// What one mirror answered in the last check.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MirrorCheck {
    /// Without credentials.
    pub mirror: String,
    /// The version that it offers, which is empty if it has published nothing.
    pub version: Option<String>,
    /// Whether another mirror offers a newer version, or a newer one is stored.
    pub behind: bool,
    /// Why it gave no version.
    pub error: Option<String>,
}

impl Catalog {
    /// A missing or damaged record counts as no check, which only brings the next one forward.
    pub fn last_check(&self, platform: Platform) -> Check {
        let path = self.check_path(platform);
        match fs::read(&path) {
            Ok(bytes) => serde_json::from_slice(&bytes).unwrap_or_default(),
            Err(error) if error.kind() == ErrorKind::NotFound => Check::default(),
            Err(error) => Check {
                error: Some(format!("cannot read {}: {error}", path.display())),
                ..Check::default()
            },
        }
    }

    /// Warns if the stored catalog may not be what `mirrors` offer, because it came from other ones.
    pub fn warn_of_other_mirrors(&self, platform: Platform, mirrors: &[String]) {
        let mut answered = self.last_check(platform).mirrors;
        answered.retain(|check| check.version.is_some());
        if let Some(first) = answered.first()
            && !answered.iter().any(|check| mirrors.contains(&check.mirror))
        {
            self.warn_once(format!(
                "using the stored catalog, which came from {}; run `apkg update` if the repository has moved, \
                 or give another repository its own --data",
                Escaped(&first.mirror)
            ));
        }
    }

    /// Warns if the stored catalog has not been checked for a day or more.
    pub fn warn_if_old(&self, platform: Platform) {
        let checked = self.last_check(platform).succeeded;
        let checked = checked.and_then(|seconds| Timestamp::from_second(seconds).ok());
        if let Some(checked) = checked.filter(|&it| Timestamp::now().duration_since(it) > OLD) {
            self.warn_once(format!(
                "the catalog was last checked on {}; `apkg update` finds newer versions",
                checked.strftime("%F")
            ));
        }
    }

    pub(super) fn record_check(
        &self,
        platform: Platform,
        error: Option<String>,
        mirrors: Vec<MirrorCheck>,
    ) {
        let succeeded = match error {
            Some(_) => self.last_check(platform).succeeded,
            None => Some(Timestamp::now().as_second()),
        };
        let path = self.check_path(platform);
        let check = Check {
            succeeded,
            error,
            mirrors,
        };
        if let Err(error) = save(&check, &path) {
            log::info!("{}: {error}", path.display());
        }
    }

    fn check_path(&self, platform: Platform) -> PathBuf {
        self.directory.join(format!("checked.{platform}.json"))
    }
}

/// Does not wait for the disk: a first mount would wait too, and the record may be lost.
fn save(check: &Check, path: &Path) -> io::Result<()> {
    let draft = Draft::beside(path)?;
    draft.file().write_all(&serde_json::to_vec(check)?)?;
    draft.commit_unsynced(path)
}
