//! Stops a session's threads from reading further requests, which `fuser` has no call for.

use std::thread;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

/// A stop flag, and a count of the threads that have not obeyed it yet.
pub struct ThreadStop {
    state: Mutex<State>,
    thread_parked: Condvar,
}

struct State {
    requested: bool,
    running: usize,
}

impl ThreadStop {
    pub fn new(threads: usize) -> Self {
        Self {
            state: Mutex::new(State {
                requested: false,
                running: threads,
            }),
            thread_parked: Condvar::new(),
        }
    }

    /// Sets the flag, and returns how many threads are still running.
    pub fn request(&self) -> usize {
        let mut state = self.state.lock();
        state.requested = true;
        state.running
    }

    /// Called by a session's thread between two requests. Never returns if the flag is set.
    pub fn park_if_requested(&self) {
        let mut state = self.state.lock();
        if state.requested {
            state.running -= 1;
            self.thread_parked.notify_all();
            drop(state);
            loop {
                thread::park();
            }
        }
    }

    /// Returns false if the deadline came first.
    pub fn wait_until_all_parked(&self, deadline: Instant) -> bool {
        let mut state = self.state.lock();
        self.thread_parked
            .wait_while_until(&mut state, |state| state.running > 0, deadline);
        state.running == 0
    }
}
