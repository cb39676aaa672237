//! A running daemon keeps its own settings. This says which of a command's options it overrides.

use std::ops::ControlFlow;

use anyhow::Result;

use super::Context;
use crate::error::Failure;
use crate::service::{Request, Response};

impl Context {
    /// For commands that would run or lock other versions than `--channel` asks for.
    pub fn refuse_other_channel(&self) -> Result<()> {
        let Some(followed) = self.other_channel_of_daemon()? else {
            return Ok(());
        };
        let cause = format!("--channel cannot apply: the running daemon follows {followed}");
        let hint = "name the version, as in node@22, or pass another --data, or run `apkg unmount`";
        Err(Failure::other(cause).hint(hint).into())
    }

    /// The running daemon's channel, if `--channel` names another. The first call also warns of the
    /// other options that the daemon overrides.
    pub fn other_channel_of_daemon(&self) -> Result<Option<&String>> {
        if self.daemon_channel.get().is_none() {
            self.warn_of_other_repository();
            _ = self.daemon_channel.set(self.compare_with_status()?);
        }
        Ok(self.daemon_channel.get().and_then(Option::as_ref))
    }

    /// Warns if the daemon uses none of the given mirrors, or trusts none of the given keys.
    fn warn_of_other_repository(&self) {
        // Beside a daemon these options are not used, so their errors are no reason to fail.
        let mirrors = self.options.mirrors().unwrap_or_default();
        let keys = self.options.keys().map_or(Vec::new(), |keys| keys.0);
        if mirrors.is_empty() && keys.is_empty() {
            return;
        }
        // Another user's daemon does not tell its settings.
        let answer = self.ask_daemon(&Request::Settings, &mut |_| ControlFlow::Continue(()));
        let Ok(Some(Response::Settings(settings))) = answer else {
            return;
        };
        if settings.databases.is_empty() {
            return;
        }
        let databases = || settings.databases.iter();
        let is_used = |given: &String| {
            let mut used = databases().flat_map(|database| &database.mirrors);
            used.any(|used| used.trim_end_matches('/') == given.trim_end_matches('/'))
        };
        let is_trusted = |key| databases().any(|database| database.database_keys.0.contains(key));
        let ignored = if !mirrors.is_empty() && !mirrors.iter().any(is_used) {
            "--repo or APKG_REPO is ignored: the running daemon uses another repository"
        } else if !keys.is_empty() && !keys.iter().any(is_trusted) {
            "--key or APKG_KEY is ignored: the running daemon trusts other keys"
        } else {
            return;
        };
        let hint = "run `apkg unmount` first, or pass another --data";
        log::warn!("{}", Failure::other(ignored).hint(hint));
    }

    /// Warns if the daemon fetches ahead although this command was told not to. Returns its channel,
    /// if `--channel` names another.
    fn compare_with_status(&self) -> Result<Option<String>> {
        let is_metered = self.options.fetch_ahead()? == Some(false);
        if self.options.channel.is_none() && !is_metered {
            return Ok(None);
        }
        let answer = self.ask_daemon(&Request::Status, &mut |_| ControlFlow::Continue(()))?;
        let Some(Response::Status(status)) = answer else {
            return Ok(None);
        };
        if is_metered && status.fetch_ahead {
            log::warn!(
                "the running daemon fetches ahead; to stop that, unmount and mount again with --fetch-ahead off"
            );
        }
        let Some(channel) = &self.options.channel else {
            return Ok(None);
        };
        let (db, mut databases) = (self.options.db.as_deref(), status.databases.into_iter());
        let Some(database) = databases.find(|known| db.is_none_or(|db| known.name == db)) else {
            return Ok(None);
        };
        self.out.warn(database.channel_warning.as_slice());
        Ok((database.channel != *channel).then_some(database.channel))
    }
}
