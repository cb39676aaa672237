//! The requests that wait for the network, and answering early those of programs being killed.
//!
//! The kernel keeps a killed program until its request is answered. Its `INTERRUPT` request does
//! not help: `fuser` does not deliver it, and it is sent only for the first signal, which may be a
//! harmless one. So a thread looks at the waiting programs' signals, for as long as any waits.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::Errno;

use super::{Connection, signals};

/// The pause between two checks doubles from the first to the second.
const MIN_PAUSE: Duration = Duration::from_millis(10);
const MAX_PAUSE: Duration = Duration::from_millis(160);
/// How often all processes are searched for one that is blocked behind a lookup.
const SEARCH_INTERVAL: Duration = Duration::from_millis(400);
/// How long after its last wait a thread may still be in the system call that was restarted.
const RESTART_MEMORY: Duration = Duration::from_secs(60);

/// Who waits for an answer.
#[derive(Clone, Copy)]
pub struct Waiter {
    /// Zero if it is outside the mount's PID namespace.
    pub thread: u32,
    /// Whether the request is a lookup, which the kernel sends again after one `ESTALE`.
    pub is_restartable: bool,
}

/// The waiting requests of one mount.
pub struct WaitingRequests {
    connection: Connection,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    by_id: HashMap<u64, Waiter>,
    /// The threads that have had an `ESTALE`, and when each was last seen waiting.
    restarted: HashMap<u32, Instant>,
    is_watched: bool,
}

impl WaitingRequests {
    pub fn new(connection: Connection) -> Arc<Self> {
        let state = Mutex::default();
        Arc::new(Self { connection, state })
    }

    pub fn add(self: &Arc<Self>, id: u64, waiter: Waiter) {
        let mut state = self.state.lock();
        state.by_id.insert(id, waiter);
        if !state.is_watched {
            let waiting = Arc::clone(self);
            let thread = thread::Builder::new().name("interrupts".into());
            state.is_watched = thread.spawn(move || waiting.watch()).is_ok();
        }
    }

    /// Takes the right to answer the request. False if it has been answered early.
    pub fn take(&self, id: u64) -> bool {
        self.state.lock().by_id.remove(&id).is_some()
    }

    fn watch(&self) {
        let (mut pause, mut searched) = (MIN_PAUSE, Instant::now());
        let mut blocked_before = HashSet::new();
        loop {
            thread::sleep(pause);
            let Some(waiters) = self.waiters_or_stop() else {
                return;
            };
            // When a whole job is killed, the next of its programs starts to wait at once.
            pause = match self.interrupt_dying(&waiters) {
                true => MIN_PAUSE,
                false => MAX_PAUSE.min(pause * 2),
            };
            if searched.elapsed() >= SEARCH_INTERVAL
                && waiters.values().any(|waiter| waiter.is_restartable)
            {
                let blocked = signals::dying_and_blocked();
                // One that is seen only once may just have been on its way out.
                if !blocked.is_disjoint(&blocked_before) {
                    self.restart_lookups(&waiters);
                }
                (blocked_before, searched) = (blocked, Instant::now());
            }
        }
    }

    fn waiters_or_stop(&self) -> Option<HashMap<u64, Waiter>> {
        let state = &mut *self.state.lock();
        for waiter in state.by_id.values() {
            if let Some(seen) = state.restarted.get_mut(&waiter.thread) {
                *seen = Instant::now();
            }
        }
        (state.restarted).retain(|_, seen| seen.elapsed() < RESTART_MEMORY);
        state.is_watched = !state.by_id.is_empty();
        state.is_watched.then(|| state.by_id.clone())
    }

    /// Returns whether there was a dying program.
    fn interrupt_dying(&self, waiters: &HashMap<u64, Waiter>) -> bool {
        let mut dying: HashSet<_> = waiters.values().map(|waiter| waiter.thread).collect();
        dying.retain(|&thread| signals::is_dying(thread));
        for (&id, _) in waiters.iter().filter(|(_, it)| dying.contains(&it.thread)) {
            self.answer_early(id, Errno::INTR);
        }
        !dying.is_empty()
    }

    /// The kernel sends one lookup for a name, and blocks other programs that want the name until
    /// it is answered, killed or not. `ESTALE` releases them, and makes the kernel repeat the lookup.
    /// A second one in the same system call would reach the program.
    fn restart_lookups(&self, waiters: &HashMap<u64, Waiter>) {
        let is_candidate = |waiter: &Waiter| waiter.is_restartable && waiter.thread != 0;
        for (&id, waiter) in waiters.iter().filter(|(_, it)| is_candidate(it)) {
            let earlier = (self.state.lock().restarted).insert(waiter.thread, Instant::now());
            if earlier.is_none() {
                self.answer_early(id, Errno::STALE);
            }
        }
    }

    fn answer_early(&self, id: u64, error: Errno) {
        if self.take(id)
            && let Err(error) = self.connection.fail_request(id, error)
        {
            log::error!("cannot interrupt a request: {error}");
        }
    }
}
