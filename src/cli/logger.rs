//! Where `log` lines go: to the user's standard error, or with the time into a daemon's log.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, LevelFilter};
use parking_lot::Mutex;

use super::output::escape_message;

static LOG: Mutex<Option<Box<dyn Write + Send>>> = Mutex::new(None);
static REDIRECTED: AtomicBool = AtomicBool::new(false);

pub fn init(level: LevelFilter) {
    // Libraries stay silent: their lines can hold URLs with credentials.
    env_logger::Builder::new()
        .filter_module("apkg", LevelFilter::Debug)
        .target(env_logger::Target::Pipe(Box::new(Destination)))
        .format(|out, record| {
            let kind = match record.level() {
                Level::Error => "error: ",
                Level::Warn => "warning: ",
                _ => "",
            };
            let message = escape_message(&record.args().to_string());
            if REDIRECTED.load(Ordering::Relaxed) {
                writeln!(out, "{:.0} {kind}{message}", jiff::Timestamp::now())
            } else {
                writeln!(out, "apkg: {kind}{message}")
            }
        })
        .init();
    log::set_max_level(level);
}

/// Sends all later lines, each in one write and with the time, to `log`.
pub fn redirect(log: impl Write + Send + 'static, level: LevelFilter) {
    *LOG.lock() = Some(Box::new(log));
    REDIRECTED.store(true, Ordering::Relaxed);
    log::set_max_level(level);
}

struct Destination;

impl Write for Destination {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match &mut *LOG.lock() {
            Some(log) => log.write(line),
            None => io::stderr().write(line),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        LOG.lock().as_mut().map_or(Ok(()), Write::flush)
    }
}
