//! Waits for the keeper's next event: from its server, a signal, or `apkg mount`.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Instant;

use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR2};
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::SignalOnly;

use super::server_process::ServerProcess;
use crate::daemon::message_socket::MessageSocket;
use crate::daemon::messages::ToKeeper;
use crate::daemon::poll::wait_readable;

/// Why [`Events::next`] returned.
pub enum Event {
    Message(ToKeeper),
    ServerDied,
    /// [`Events::pending`] may have changed.
    Signal,
    Deadline,
}

/// Requests made by signals that the keeper has not yet carried out.
#[derive(Default)]
pub struct PendingRequests {
    pub stop: bool,
    pub update: bool,
    pub handover: bool,
}

/// The keeper's sources of events, apart from its server.
pub struct Events {
    signals: SignalDelivery<UnixStream, SignalOnly>,
    pub pending: PendingRequests,
    /// The `apkg mount` that waits for the mounts. If it exits early, the keeper stops.
    pub caller: Option<Arc<MessageSocket>>,
}

impl Events {
    pub fn new(caller: Option<Arc<MessageSocket>>) -> io::Result<Self> {
        let (read, write) = UnixStream::pair()?;
        let signals = [SIGTERM, SIGINT, SIGHUP, SIGUSR2, SIGCHLD];
        Ok(Self {
            signals: SignalDelivery::with_pipe(read, write, SignalOnly, signals)?,
            pending: PendingRequests::default(),
            caller,
        })
    }

    pub fn next(&mut self, server: &ServerProcess, deadline: Option<Instant>) -> io::Result<Event> {
        let [socket, exit_pipe] = server.descriptors();
        let signals = self.signals.get_read().as_fd();
        let caller = self.caller.as_ref().map_or(signals, AsFd::as_fd);
        Ok(
            match wait_readable([signals, socket, exit_pipe, caller], deadline)? {
                [true, ..] => {
                    self.record_signals();
                    Event::Signal
                }
                [_, true, _, _] | [_, _, true, _] => {
                    server.receive().map_or(Event::ServerDied, Event::Message)
                }
                [.., true] => {
                    self.pending.stop |= self.caller.take().is_some();
                    Event::Signal
                }
                _ => Event::Deadline,
            },
        )
    }

    fn record_signals(&mut self) {
        for signal in self.signals.pending() {
            match signal {
                SIGTERM | SIGINT => self.pending.stop = true,
                SIGHUP => self.pending.update = true,
                SIGUSR2 => self.pending.handover = true,
                _ => {}
            }
        }
    }
}
