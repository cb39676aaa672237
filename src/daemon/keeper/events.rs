//! The keeper's one place of waiting: for its server, for signals, and for its caller.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Instant;

use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR2};
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::SignalOnly;

use super::child::ServerProcess;
use crate::daemon::link::{Link, Report};
use crate::daemon::waiting::await_any;

pub enum Event {
    Report(Report),
    ServerDied,
    /// Look at [`Events::asked`].
    Signal,
    Deadline,
}

/// What signals have asked for and has not been done yet.
#[derive(Default)]
pub struct Asked {
    pub stop: bool,
    pub update: bool,
    pub replace: bool,
}

pub struct Events {
    signals: SignalDelivery<UnixStream, SignalOnly>,
    pub asked: Asked,
    /// The `apkg mount` that waits for the mounts. If it is interrupted, nobody wants them.
    pub caller: Option<Arc<Link>>,
}

impl Events {
    pub fn new(caller: Option<Arc<Link>>) -> io::Result<Self> {
        let (read, write) = UnixStream::pair()?;
        let signals = [SIGTERM, SIGINT, SIGHUP, SIGUSR2, SIGCHLD];
        Ok(Self {
            signals: SignalDelivery::with_pipe(read, write, SignalOnly, signals)?,
            asked: Asked::default(),
            caller,
        })
    }

    pub fn next(&mut self, server: &ServerProcess, deadline: Option<Instant>) -> io::Result<Event> {
        let [link, lifeline] = server.descriptors();
        let signals = self.signals.get_read().as_fd();
        let caller = self.caller.as_ref().map_or(signals, AsFd::as_fd);
        Ok(
            match await_any([signals, link, lifeline, caller], deadline)? {
                [true, ..] => {
                    self.note_signals();
                    Event::Signal
                }
                [_, true, _, _] | [_, _, true, _] => {
                    server.report().map_or(Event::ServerDied, Event::Report)
                }
                [.., true] => {
                    self.asked.stop |= self.caller.take().is_some();
                    Event::Signal
                }
                _ => Event::Deadline,
            },
        )
    }

    fn note_signals(&mut self) {
        for signal in self.signals.pending() {
            match signal {
                SIGTERM | SIGINT => self.asked.stop = true,
                SIGHUP => self.asked.update = true,
                SIGUSR2 => self.asked.replace = true,
                _ => {}
            }
        }
    }
}
