//! Channels: named sets of pins, each of which ties a prefix to a version.

use rusqlite::{OptionalExtension, Transaction};

use super::{Catalog, Result};
use crate::name::Platform;
use crate::text::Escaped;

/// The channel that is followed unless another is named. A catalog need not have pins for it.
pub const DEFAULT_CHANNEL: &str = "stable";
/// The channel that never has pins.
const UNPINNED_CHANNEL: &str = "latest";
const MAX_WARNINGS: usize = 1024;
const MAX_CHANNELS_LISTED: u32 = 50;

impl Catalog {
    /// A warning if this machine's catalog is stored and has no such channel.
    pub fn unknown_channel_warning(&self, channel: &str) -> Result<Option<String>> {
        let (mut known, host) = (
            vec![DEFAULT_CHANNEL.to_owned(), UNPINNED_CHANNEL.to_owned()],
            Platform::host(),
        );
        if known.iter().any(|name| name == channel) {
            return Ok(None);
        }
        self.read(|db| {
            let mut has_pins =
                db.prepare_cached("SELECT 1 FROM pins WHERE platform = ? AND channel = ?")?;
            if self.state_in(db, host)?.is_none() || has_pins.exists((host, channel))? {
                return Ok(None);
            }
            let mut channels =
                db.prepare("SELECT DISTINCT channel FROM pins WHERE platform = ? LIMIT ?")?;
            for name in channels.query_map((host, MAX_CHANNELS_LISTED), |row| row.get(0))? {
                known.push(name?);
            }
            known.sort();
            known.dedup();
            Ok(Some(format!(
                "the database {} has no channel \"{}\", so no pin applies; its channels are {}",
                self.name,
                Escaped(channel),
                Escaped(&known.join(", "))
            )))
        })
    }

    /// Logs [`Self::unknown_channel_warning`], once for each process.
    pub fn warn_of_unknown_channel(&self, channel: &str) -> Result<()> {
        if let Some(warning) = self.unknown_channel_warning(channel)? {
            self.warn_once(warning);
        }
        Ok(())
    }

    pub(super) fn warn_of_unmatched_pin(&self, channel: &str, prefix: &str, version: &str) {
        self.warn_once(format!(
            "the channel {channel} pins {prefix} at {}, which no package has; the pin is ignored",
            Escaped(version)
        ));
    }

    /// Once, because the kernel repeats its lookups for as long as a name is in use.
    pub(super) fn warn_once(&self, message: String) {
        let mut given = self.warnings_given.lock();
        if given.len() < MAX_WARNINGS && given.insert(message.clone()) {
            log::warn!("{message}");
        }
    }
}

/// The version at which `channel` pins `prefix`.
pub(super) fn pin(
    db: &Transaction<'_>,
    platform: Platform,
    channel: &str,
    prefix: &str,
) -> Result<Option<String>> {
    if channel == UNPINNED_CHANNEL {
        return Ok(None);
    }
    let mut query = db.prepare_cached(
        "SELECT version FROM pins WHERE platform = ? AND channel = ? AND prefix = ?",
    )?;
    Ok(query
        .query_row((platform, channel, prefix), |row| row.get(0))
        .optional()?)
}
