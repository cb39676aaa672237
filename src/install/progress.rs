//! Progress reports from long operations, through which the caller can also cancel them.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use crate::error::Failure;

const INTERVAL: Duration = Duration::from_millis(80);

/// One progress report.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Progress {
    /// Work of unknown length.
    Busy {
        what: String,
    },
    Bytes {
        what: String,
        done: u64,
        total: u64,
    },
}

/// Passes progress to a listener, with byte counts limited to one for each [`INTERVAL`].
pub struct Reporter<'a> {
    listener: &'a mut dyn FnMut(Progress) -> ControlFlow<()>,
    last: Option<Instant>,
}

impl<'a> Reporter<'a> {
    pub fn new(listener: &'a mut dyn FnMut(Progress) -> ControlFlow<()>) -> Self {
        Self {
            listener,
            last: None,
        }
    }

    /// Reports work of unknown length. Fails if the listener cancels.
    pub fn busy(&mut self, what: String) -> Result<()> {
        self.last = None;
        if (self.listener)(Progress::Busy { what }).is_break() {
            bail!(Failure::cancelled());
        }
        Ok(())
    }

    pub fn bytes(&mut self, what: &str, done: u64, total: u64) -> ControlFlow<()> {
        if done < total && self.last.is_some_and(|last| last.elapsed() < INTERVAL) {
            return ControlFlow::Continue(());
        }
        self.last = (done < total).then(Instant::now);
        let what = what.to_owned();
        (self.listener)(Progress::Bytes { what, done, total })
    }

    /// For work that reports how many more of `total` bytes are done.
    pub fn counting(&mut self, what: &str, total: u64) -> impl FnMut(u64) -> ControlFlow<()> {
        let mut done = 0;
        move |more| {
            done += more;
            self.bytes(what, done, total)
        }
    }
}
