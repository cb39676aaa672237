//! How the last update went. It is kept beside the catalog, which a failed update must not touch.

use std::fs;
use std::path::PathBuf;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Catalog;
use crate::atomic;
use crate::name::Platform;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Check {
    /// When the repository last confirmed the catalog, in Unix seconds.
    pub succeeded: Option<i64>,
    /// Why the last update failed, if it did.
    pub error: Option<String>,
}

impl Catalog {
    pub fn last_check(&self, platform: Platform) -> Check {
        let bytes = fs::read(self.check_path(platform)).unwrap_or_default();
        serde_json::from_slice(&bytes).unwrap_or_default()
    }

    pub(super) fn note_check(&self, platform: Platform, error: Option<String>) {
        let succeeded = match error {
            Some(_) => self.last_check(platform).succeeded,
            None => Some(Timestamp::now().as_second()),
        };
        let path = self.check_path(platform);
        let saved = serde_json::to_vec(&Check { succeeded, error })
            .map_err(From::from)
            .and_then(|bytes| atomic::write(&path, &bytes));
        if let Err(error) = saved {
            log::info!("{}: {error}", path.display());
        }
    }

    fn check_path(&self, platform: Platform) -> PathBuf {
        self.directory.join(format!("checked.{platform}.json"))
    }
}
