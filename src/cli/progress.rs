//! Shows the progress of a request on a terminal.

use std::io::IsTerminal;
use std::ops::ControlFlow;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use super::Context;
use crate::service::Progress;

const TICK: Duration = Duration::from_millis(100);

impl Context {
    /// Shows `work`'s progress on a terminal, and clears it afterwards.
    pub fn with_progress<T>(
        &self,
        work: impl FnOnce(&mut dyn FnMut(Progress) -> ControlFlow<()>) -> T,
    ) -> T {
        let shown = std::io::stderr().is_terminal() && !self.out.quiet;
        let mut display = ProgressDisplay::default();
        work(&mut |progress| {
            if shown {
                display.show(progress);
            }
            ControlFlow::Continue(())
        })
    }
}

#[derive(Default)]
struct ProgressDisplay {
    /// With its subject, and whether it counts bytes.
    current: Option<(ProgressBar, String, bool)>,
}

impl ProgressDisplay {
    fn show(&mut self, progress: Progress) {
        let (what, bytes) = match progress {
            Progress::Busy { what } => (what, None),
            Progress::Bytes { what, done, total } => (what, Some((done, total))),
        };
        let is_same =
            |(_, old, counts): &(_, String, bool)| *old == what && *counts == bytes.is_some();
        if !self.current.as_ref().is_some_and(is_same) {
            self.clear();
            self.current = Some((bar(&what, bytes), what, bytes.is_some()));
        }
        if let (Some((bar, ..)), Some((done, _))) = (&self.current, bytes) {
            bar.set_position(done);
        }
    }

    fn clear(&mut self) {
        if let Some((bar, ..)) = self.current.take() {
            bar.finish_and_clear();
        }
    }
}

impl Drop for ProgressDisplay {
    fn drop(&mut self) {
        self.clear();
    }
}

/// A spinner, or with `bytes` done and in all, a progress bar.
pub fn bar(what: &str, bytes: Option<(u64, u64)>) -> ProgressBar {
    let plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    let colour = if plain { "" } else { ".cyan" };
    let (bar, template) = match bytes {
        None => (
            ProgressBar::new_spinner(),
            format!("{{spinner:{colour}}} {{wide_msg}}"),
        ),
        Some((done, total)) => (
            ProgressBar::new(total).with_position(done),
            format!(
                "{{wide_msg}} {{bar:12{colour}}} {{bytes:>10}}/{{total_bytes}} {{bytes_per_sec:>12}}"
            ),
        ),
    };
    let style =
        ProgressStyle::with_template(&template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = bar.with_style(style).with_message(what.to_owned());
    bar.tick();
    bar.enable_steady_tick(TICK);
    bar
}
