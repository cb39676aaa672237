//! Where `log` lines go: to the user's standard error, and with the time into a daemon's log.

use std::io::Write;

use log::{Level, LevelFilter};
use parking_lot::Mutex;

use super::output::escape_message;

static LOG: Mutex<Option<Box<dyn Write + Send>>> = Mutex::new(None);

pub fn init(level: LevelFilter) {
    // Libraries stay silent: their lines can hold URLs with credentials.
    env_logger::Builder::new()
        .filter_module("apkg", LevelFilter::Debug)
        .format(move |out, record| {
            let kind = match record.level() {
                Level::Error => "error: ",
                Level::Warn => "warning: ",
                _ => "",
            };
            let message = escape_message(&record.args().to_string());
            if let Some(log) = &mut *LOG.lock() {
                let line = format!("{:.0} {kind}{message}\n", jiff::Timestamp::now());
                // A full disk must not stop a daemon.
                _ = log.write_all(line.as_bytes());
            }
            if record.level() <= level {
                writeln!(out, "apkg: {kind}{message}")?;
            }
            Ok(())
        })
        .init();
    log::set_max_level(level);
}

/// Also writes all later lines to `log`, each in one write, and those of `-v` in any case.
pub fn keep_in(log: impl Write + Send + 'static) {
    *LOG.lock() = Some(Box::new(log));
    log::set_max_level(log::max_level().max(LevelFilter::Info));
}
